import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families

import claimlayer
from books import column, naive_chain_ladder, random_claims, refusal, warned
from claimlayer.ranges.weights import MultinomialWeights, PoissonWeights
from claimlayer.runtime.streams import Stream


def statsmodels_layer(claims, layer, formula):
    """The paper's GLM on claim rows, with an offset of 0 and the indicator X0 where nothing is paid."""
    before, after = claims.cumulative[:, layer], claims.cumulative[:, layer + 1]
    rows = (claims.origin + layer + 1 < claims.size) & (claims.lag <= layer)
    frame = claims.wide().with_columns(y=after, X0=(before == 0) * 1.0).filter(rows).to_pandas()
    offset = np.log(np.where(before == 0, 1, before))[rows]
    return smf.glm(f"y ~ {formula}", frame, offset=offset, family=families.Poisson()).fit(tol=1e-13, cov_type="HC0")


def assert_matches(ours, theirs):
    assert len(ours) == len(theirs.params)
    for term, estimate, error in ours.select("term", "estimate", "std_error").rows():
        name = next(name for name in theirs.params.index if set(name.split(":")) == set(term.split(":")))
        assert estimate == pytest.approx(theirs.params[name], rel=1e-8)
        assert error == pytest.approx(theirs.bse[name], rel=1e-7)  # statsmodels' bread lags its last step


@pytest.mark.parametrize("formula", ["kind", "kind * region", "kind + age", "region * age + I(age ** 2)"])
def test_coefficients_and_sandwich_errors_match_statsmodels_on_claim_rows(formula):
    claims = random_claims(1, messy=False)
    ours = claimlayer.run(claims.study(model={"formula": formula})).coefficients
    for layer in range(4):
        assert_matches(ours.filter(layer=f"M{12 * layer + 24}"), statsmodels_layer(claims, layer, formula))


@pytest.mark.parametrize(
    ("interactions", "formula"), [(False, "kind + age + X0"), (True, "(kind + age) * X0"), (["age"], "kind + age * X0")]
)
def test_indicator_and_interactions_match_statsmodels(interactions, formula):
    claims = random_claims(2, count=3000)
    claims.payments = np.abs(claims.payments)  # statsmodels takes no negative offset
    ours = claimlayer.run(claims.study(model={"formula": "kind + age", "interactions": interactions})).coefficients
    for layer in range(2):
        assert_matches(ours.filter(layer=f"M{12 * layer + 24}"), statsmodels_layer(claims, layer, formula))


def test_spline_knots_come_from_claims_and_not_from_distinct_rows():
    claims = random_claims(3, messy=False)
    claims.covariates["age"] = np.maximum(claims.covariates["age"], 35) ** 2 // 50
    age = claims.covariates["age"]
    formula = f"bs(age, knots=[{np.median(age)}], lower_bound={age.min()}, upper_bound={age.max()})"
    ours = claimlayer.run(claims.study(model={"formula": "bs(age, df=4)"})).coefficients.filter(layer="M24")
    np.testing.assert_allclose(ours["estimate"], statsmodels_layer(claims, 0, formula).params, rtol=1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_proportional_layers_without_covariates_equal_the_chain_ladder(seed):
    claims = random_claims(seed, count=[12, 40, 300][seed % 3], size=3 + seed % 5)
    claims.origin[0] = claims.lag[0] = 0
    estimates = claimlayer.run(claims.study(model={"ibnr": "proportional"})).estimates
    for method in ("layered", "chain_ladder"):
        np.testing.assert_allclose(
            column(estimates, method)[:-1], naive_chain_ladder(claims.triangle()), rtol=1e-9, atol=1e-8
        )


def test_proportional_with_one_factor_is_a_chain_ladder_for_each_level():
    claims = random_claims(4, count=2000)
    expected = sum(naive_chain_ladder(claims.take(claims.covariates["kind"] == level).triangle()) for level in "abc")
    estimates = claimlayer.run(claims.study(model={"formula": "kind", "ibnr": "proportional"})).estimates
    np.testing.assert_allclose(column(estimates, "layered")[:-1], expected, rtol=1e-9)


@pytest.mark.parametrize("scheme", ["poisson", "multinomial"])
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "kind + region"},
        {"formula": "kind + age", "interactions": True},
        {"formula": "age", "ibnr": "proportional"},
    ],
)
def test_replicate_matches_a_refit_on_physically_resampled_rows(model, scheme):
    claims = random_claims(5, count=1500)
    claims = claims.take(claims.known)
    fit = claims.layered(**model)
    sizes = fit.segment.block_sizes
    weights = (
        PoissonWeights(Stream(0), range(4)) if scheme == "poisson" else MultinomialWeights(Stream(0), range(4), sizes)
    )
    resampled, _ = fit.resample(weights)
    copies = np.concatenate([weights.of_claims(block, size)[:, 3] for block, size in enumerate(sizes)])
    refit = claims.take(np.repeat(np.arange(len(copies)), copies)).layered(**model)
    np.testing.assert_allclose(resampled.future[:, :, 3].sum(axis=1), refit.point.future.sum(axis=(1, 2)), rtol=1e-9)


def test_claims_add_up_to_the_reported_reserve_and_projections_end_at_their_ultimates():
    for ibnr in ("indicator", "proportional"):
        book = claimlayer.read_book(random_claims(6).study(), covariates=["kind", "age"])
        model = claimlayer.LayeredModel("kind + age", ibnr=ibnr).fit(book)
        assert model.claims["reserve"].sum() == pytest.approx(model.estimates["reported"][-1], rel=1e-10)
        assert model.estimates["unreported"][-1] > 0
        last = model.projections().filter(age=60).join(model.claims, on="claim_id")
        assert len(last) == len(model.claims.filter(pl.col("origin") != "2015"))
        np.testing.assert_allclose(last["projected"], last["ultimate"])


def test_level_unseen_in_a_late_layer_takes_the_pooled_link_with_a_warning():
    claims = random_claims(7, messy=False)
    claims.covariates["kind"] = np.where(
        (claims.origin == 0) & (claims.covariates["kind"] == "a"), "b", claims.covariates["kind"]
    )
    result = claimlayer.run(claims.study(model={"formula": "kind"}))
    assert any("M60" in warning and "never seen (kind = a)" in warning for warning in result.warnings)
    unseen = result.claims.filter(
        pl.col("claim_id").is_in(np.flatnonzero((claims.origin == 1) & (claims.covariates["kind"] == "a")).tolist())
    )
    oldest = claims.triangle()[0]
    np.testing.assert_allclose(unseen["ultimate"] / unseen["latest"], oldest[4] / oldest[3])


def test_level_whose_sum_is_negative_takes_the_pooled_link_with_a_warning():
    claims = random_claims(8, messy=False)
    claims.payments[(claims.origin == 0) & (claims.covariates["kind"] == "c"), 4] -= 5000
    claims.payments[(claims.origin == 0) & (claims.covariates["kind"] == "a"), 4] += 6000
    assert "M60: claims of a level whose sum is zero or negative (kind = c)" in warned(
        claims.study(model={"formula": "kind"})
    )


def test_aliased_column_changes_no_reserve_and_is_named():
    claims = random_claims(9, messy=False)
    claims.covariates["months"] = 12 * claims.covariates["age"]
    plain, aliased = (claimlayer.run(claims.study(model={"formula": formula})) for formula in ("age", "age + months"))
    np.testing.assert_allclose(aliased.estimates["reserve"], plain.estimates["reserve"], rtol=1e-9)
    assert any("months: aliased" in warning for warning in aliased.warnings)


def test_fit_without_a_solution_falls_back_to_the_pooled_link_with_a_warning():
    claims = random_claims(10, messy=False)
    oldest = np.flatnonzero(claims.origin == 0)
    claims.covariates["age"][oldest[0]] = 99
    claims.payments[oldest[1:], 4] = -claims.cumulative[oldest[1:], 3]
    assert "M60: the fit did not converge" in warned(claims.study(model={"formula": "age"}))


def test_missing_covariates_follow_their_rule_and_lose_no_claim():
    claims = random_claims(11, messy=False)
    blank = pl.col("id") % 10 == 0
    holed = claims.wide().with_columns(pl.when(~blank).then(pl.col("age", "kind")))
    filled = holed.with_columns(pl.col("age").fill_null(pl.col("age").median()), pl.col("kind").fill_null("z"))
    ours, expected = (
        claimlayer.run(claims.study(losses={"source": source}, model={"formula": "kind + age"}))
        for source in (holed, filled)
    )
    np.testing.assert_allclose(ours.estimates["reserve"], expected.estimates["reserve"], rtol=1e-9)
    assert len(ours.claims) == 600
    assert sum("60 claims with a missing" in warning for warning in ours.warnings) == 2


def test_base_level_can_be_chosen():
    ours = claimlayer.run(random_claims(1).study(model={"formula": 'C(kind, base="b")'})).coefficients
    assert {"C(kind)[T.a]", "C(kind)[T.c]"} < set(ours["term"])


@pytest.mark.parametrize(
    ("formula", "cause"),
    [("log(age - 18)", "no finite value"), ("log(kind)", "holds levels"), ("kind + + *", "cannot be read")],
)
def test_formula_that_cannot_be_applied_names_the_cause(formula, cause):
    assert cause in refusal(random_claims(1).study(model={"formula": formula}))
