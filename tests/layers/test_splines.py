"""Splines score values outside their range by a stated rule, and are not aliased with the intercept."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.interpolate import CubicSpline

import claimlayer
from books import random_claims
from claimlayer.numerics.encoding import Encoding

STORED = Path(__file__).parents[1] / "stored" / "format_1"
AGES = pl.DataFrame({"age": np.arange(10.0, 41), "kind": pl.Series(["a", "b"] * 15 + ["a"], dtype=pl.Enum(["a", "b"]))})
CARDINAL = CubicSpline([10, 20, 30, 40], np.eye(4), bc_type="natural")  # a column for each knot of cr(age, df=4)
ROUNDING = 1e-10


@pytest.fixture(scope="module")
def book():
    """Its ages run from 18 to 69."""
    return claimlayer.read_book(random_claims(0, messy=False).study(model={"formula": "kind + age"}))


def reserves(model, ages):
    claims = pl.DataFrame({"age": ages}).with_columns(kind=pl.lit("a"), development_age=24, paid=500.0)
    return model.predict(claims)["reserve"].to_numpy()


@pytest.mark.filterwarnings("error:bs")
@pytest.mark.parametrize("source", ["layered", "direct", "release 1.0.0"])
def test_b_spline_scores_a_value_outside_its_range_as_the_nearer_end_and_says_so(book, source):
    if source == "release 1.0.0":
        model = claimlayer.load_model(STORED / "layered.json")
    else:
        estimator = claimlayer.LayeredModel if source == "layered" else claimlayer.DirectModel
        model = estimator("kind + bs(age, df=4)").fit(book)
    with pytest.warns(UserWarning, match=r"bs\(age.* 18 to 69\. For 2 claims .*row 2, value 5\).*nearer end"):
        outside = reserves(model, [40, 5, 90])
    np.testing.assert_allclose(outside, reserves(model, [40, 18, 69]), rtol=ROUNDING)


def test_b_spline_whose_stated_range_leaves_out_data_is_refused():
    with pytest.raises(claimlayer.InputError, match="covers 15 to 40, but the data runs from 10 to 40"):
        Encoding.learn("bs(age, df=4, lower_bound=15)", AGES).design(AGES, len(AGES))


def test_b_spline_of_an_expression_covers_the_policies_too():
    policies = pl.DataFrame({"age": [25.5]})
    encoding = Encoding.learn("kind + bs(abs(age - 25.5), df=4)", AGES, policies)
    row = policies.with_columns(kind=AGES["kind"].head(1))
    assert encoding.design(row, 1).matrix.tolist() == [[1, 0, 0, 0, 0, 0]]  # at its lower end a B-spline is zero


def test_b_spline_does_not_take_an_infinite_value_for_its_end():
    with pytest.raises(claimlayer.InputError, match="no finite value"):
        Encoding.learn("bs(log(age), df=4)", AGES).design_of_new(pl.DataFrame({"age": [0]}), 1)


def test_natural_spline_is_the_textbook_one_less_its_last_column():
    matrix = Encoding.learn("cr(age, df=4)", AGES).design(AGES, len(AGES)).matrix
    np.testing.assert_allclose(matrix[:, 1:], CARDINAL(AGES["age"])[:, :3], atol=ROUNDING)


@pytest.mark.parametrize(
    ("formula", "n_columns"), [("cr(age, df=4)", 4), ("kind * cr(age, df=4)", 8), ("kind:cr(age, df=4)", 8)]
)
def test_natural_spline_is_not_aliased(formula, n_columns):
    matrix = Encoding.learn(formula, AGES).design(AGES, len(AGES)).matrix
    assert matrix.shape[1] == np.linalg.matrix_rank(matrix) == n_columns


def test_natural_spline_saved_by_release_1_0_0_keeps_every_column():
    state = {"lower_bound": 10.0, "upper_bound": 40.0, "constraints": None, "cyclic": False, "knots": [10, 20, 30, 40]}
    saved = {"text": "cr(age, df=4)", "levels": {}, "medians": {"v0_": 25.0}, "state": {"cr(v0_, df=4)": state}}
    matrix = Encoding.from_saved(saved).design_of_new(AGES, len(AGES)).design.matrix
    np.testing.assert_allclose(matrix[:, 1:], CARDINAL(AGES["age"]), atol=ROUNDING)


def test_saved_natural_spline_goes_on_in_a_straight_line_and_says_so(book, tmp_path):
    claimlayer.DirectModel("cr(age, df=4)").fit(book).save(tmp_path / "model.json")
    with pytest.warns(UserWarning, match="straight line"):
        low, middle, high = reserves(claimlayer.load_model(tmp_path / "model.json"), [70, 80, 90])
    assert high - middle == pytest.approx(middle - low)
    assert high != pytest.approx(low)
