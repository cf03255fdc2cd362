import json

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import random_claims
from claimlayer import ChainLadder, DirectModel, LayeredModel

CLAIMS = random_claims(2, count=2500)


def known_claims():
    age = CLAIMS.size - 1 - CLAIMS.origin
    paid = CLAIMS.cumulative[np.arange(len(age)), age]
    return CLAIMS.wide().with_columns(development_age=12 * (age + 1), paid=paid).filter(CLAIMS.known)


def saved(estimator, folder):
    book = claimlayer.read_book(CLAIMS.study(model={"formula": "kind + region + age"}))
    fitted = estimator.fit(book)
    fitted.save(folder / "model.json")
    return fitted, claimlayer.load_model(folder / "model.json")


@pytest.mark.parametrize(
    "estimator",
    [
        LayeredModel(),
        LayeredModel("kind * region + bs(age, df=4)", tail=1.02),
        LayeredModel("kind + poly(age, 2)", interactions=True, inflation="fitted"),
        LayeredModel("kind + log(age)", layer_formulas={"M48+": "region"}, shrinkage=True),
        LayeredModel("kind", ibnr="proportional"),
        DirectModel("kind + age"),
    ],
    ids=repr,
)
def test_saved_model_gives_each_claim_the_reserve_that_the_fit_gave_it(estimator, tmp_path):
    fitted, model = saved(estimator, tmp_path)
    ours = fitted.claims.sort(pl.col("claim_id").cast(int))
    np.testing.assert_allclose(model.predict(known_claims())["reserve"], ours["reserve"], rtol=1e-8, atol=1e-6)
    # A few claims alone: splines and scales must be the fit's, not theirs.
    np.testing.assert_allclose(model.predict(known_claims().tail(3))["reserve"], ours["reserve"][-3:], rtol=1e-8)


def test_saved_chain_ladder_scores_claims_that_add_up_to_its_reserve(tmp_path):
    fitted, model = saved(ChainLadder(), tmp_path)
    assert model.predict(known_claims().to_pandas())["reserve"].sum() == pytest.approx(fitted.reserve)


def test_unseen_level_takes_the_pooled_rates_and_is_marked(tmp_path):
    new = {"kind": ["a", "z"], "development_age": [12, 12], "paid": [100.0, 100.0]}
    scored, plain = (saved(LayeredModel(formula), tmp_path)[1].predict(new) for formula in ("kind", ""))
    assert scored["pooled"].to_list() == [False, True]
    assert scored["reserve"][1] == pytest.approx(plain["reserve"][1])


@pytest.mark.parametrize(
    ("change", "fault"),
    [({"development_age": [18]}, "no age 18"), ({"paid": [None]}, "must hold a number"), ({"age": ["x"]}, "numbers")],
)
def test_claims_that_cannot_be_scored_are_refused(change, fault, tmp_path):
    with pytest.raises(claimlayer.InputError, match=fault):
        saved(LayeredModel("age"), tmp_path)[1].predict({"age": [40], "development_age": [12], "paid": [1.0]} | change)


def test_model_of_a_later_format_is_refused(tmp_path):
    saved(ChainLadder(), tmp_path)
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
    with pytest.raises(claimlayer.InputError, match="Upgrade"):
        claimlayer.load_model(path)
