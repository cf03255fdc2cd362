"""The recipe in docs/adding-a-method.md works: its classes, registered as it says, go through the whole pipeline."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import column, history_study, naive_chain_ladder, random_claims
from claimlayer.methods.registry import METHODS

RECIPE = Path(__file__).parents[1] / "docs" / "adding-a-method.md"
CLAIMS = random_claims(0, count=300, size=4, messy=False)
RANGES = {
    "simple_average": ["odp_simple_average", "case_simple_average"],
    "average_increment": ["predictive_average_increment", "case_average_increment"],
}
TITLES = {"simple_average": "Simple-average ladder", "average_increment": "Average increment"}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    text, defined = RECIPE.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, defined)
    for name, class_name in re.findall(r'^"(\w+)": (\w+),$', text, re.MULTILINE):
        monkeypatch.setitem(METHODS, name, defined[class_name])


def naive_reserves(method):
    """By origin, worked out from the claims alone."""
    triangle, size = CLAIMS.triangle(), CLAIMS.size
    if method == "simple_average":
        return naive_chain_ladder(triangle, np.nanmean(triangle[:, 1:] / triangle[:, :-1], axis=0))
    averages = [CLAIMS.payments[CLAIMS.origin + age < size, age].mean() for age in range(size)]
    return np.array([(CLAIMS.origin == origin).sum() * sum(averages[size - origin :]) for origin in range(size)])


@pytest.mark.parametrize("method", RANGES)
def test_method_has_its_estimate_ranges_and_warning_in_a_run_and_its_report(method, tmp_path):
    study = CLAIMS.study(
        model={"methods": [method], "tail": 1.1}, ranges={"methods": RANGES[method], "replicates": 200}
    )
    result = claimlayer.run(study, out=tmp_path / "run")
    np.testing.assert_allclose(column(result.estimates, method)[:-1], naive_reserves(method))
    for name in RANGES[method]:
        mean, error = (column(result.ranges, name, figure)[-1] for figure in ("mean", "mc_error"))
        assert error > 0
        assert mean == pytest.approx(naive_reserves(method).sum(), abs=4 * error)  # a miss by chance is 1 in 15,000
    warning = next(text for text in result.warnings if text.startswith(method))
    assert any(text.startswith("model.tail was not used") for text in result.warnings)
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert TITLES[method] in page
    assert warning in page
    assert (tmp_path / "run" / "average_increments.csv").exists() == (method == "average_increment")


@pytest.mark.parametrize("method", RANGES)
def test_method_is_scored_in_a_backtest(method):
    result = claimlayer.backtest(CLAIMS.study(model={"methods": [method]}), at=[2018])
    assert any(text.startswith(f"At 2018-12-31: {method}") for text in result.warnings)
    assert result.backtest["predicted"].item() == pytest.approx(naive_reserves(method).sum())
    assert result.backtest_claims["predicted"].sum() == pytest.approx(naive_reserves(method).sum())


@pytest.mark.parametrize("method", RANGES)
def test_saved_model_gives_the_books_own_claims_their_reserve(method, tmp_path):
    claimlayer.Model(method).fit(claimlayer.read_book(CLAIMS.study())).save(tmp_path / "model.json")
    age = CLAIMS.size - 1 - CLAIMS.origin
    claims = pl.DataFrame({"development_age": 12 * (age + 1), "paid": CLAIMS.cumulative[np.arange(len(age)), age]})
    scored = claimlayer.load_model(tmp_path / "model.json").predict(claims)
    np.testing.assert_allclose(np.bincount(CLAIMS.origin, scored["reserve"]), naive_reserves(method), atol=1e-6)


def test_triangle_method_that_ignores_a_part_origin_is_not_saved_inside_one(tmp_path):
    book = claimlayer.read_book(history_study(claimlayer.simulate(claims=300), valuation_date="1999-06-30"))
    with pytest.raises(claimlayer.InputError, match="end of an origin"):
        claimlayer.Model("simple_average").fit(book).save(tmp_path / "model.json")
