"""A study file's faults are named with their remedy, and its formula can run no code."""

import pytest

import claimlayer
from books import random_claims, refusal
from claimlayer.formula import parse_formula

STUDY = '[losses]\nsource = "claims.csv"\nlayout = "transactions"\naccident_date = "a"\ndate = "d"\npaid = "p"\n'


def faults(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(claimlayer.InputError) as caught:
        claimlayer.Study.load(tmp_path / "study.toml")
    return str(caught.value)


def test_unknown_keys_are_refused_with_the_nearest_valid_one(tmp_path):
    message = faults(tmp_path, STUDY + "[ranges]\nreplicats = 5\n[model]\nformla = 'x'\n")
    assert "ranges: unknown key 'replicats'. Did you mean 'replicates'?" in message
    assert "model: unknown key 'formla'. Did you mean 'formula'?" in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STUDY.replace("transactions", "wide"), "needs cumulative"),
        ("format = 2\n" + STUDY, "Upgrade claimlayer"),
        ('valuation_date = "soon"\n' + STUDY, "valuation_date: 'soon' is not a date"),
        (STUDY + "[ranges]\nreplicates = 5_000_000\n", "ranges.replicates"),  # the limit is a million
        (STUDY + '[calendar]\norigin = "month"\ndevelopment = "year"\n', "no longer than"),
        ('basis = "incurred"\n' + STUDY, "needs losses.incurred"),
        (STUDY.replace("claims.csv", r"C:\users\claims.csv"), "single quotes"),
        ("", "losses: this key is required"),
    ],
)
def test_faulty_study_names_the_cause(tmp_path, text, cause):
    assert cause in faults(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_study_saved_by_windows_tools_loads_with_paths_relative_to_it(tmp_path, encoding):
    (tmp_path / "study.toml").write_text(STUDY, encoding=encoding)
    assert claimlayer.Study.load(tmp_path / "study.toml").losses.source == str(tmp_path / "claims.csv")


def test_unknown_method_is_refused_with_the_nearest():
    assert "Did you mean 'chain_ladder'?" in refusal(random_claims(0).study(model={"methods": ["chainladder"]}))


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "I(age.__class__())",
        "{open('x', 'w')}",
        "I((lambda: 1)())",
        "I([x for x in age])",
        "I(age + 9 ** 9 ** 9)",
        "I([1] * 999999999 + age)",
        "bs(age, df=100000)",
        "poly(age, 9999)",
        "(a + b + c) ** 30",
        "*".join("abcdefghijklmnop"),
        "y ~ age",
        "age - 1",
    ],
)
def test_formula_runs_no_code_and_cannot_explode(formula):
    with pytest.raises(claimlayer.InputError, match="cannot be used"):
        parse_formula(formula)


def test_formula_lists_its_columns():
    assert parse_formula("C(a) * `b c` + bs(log(d.e + 1), df=4) + I(a > 2e3)").columns == ["a", "b c", "d.e"]
