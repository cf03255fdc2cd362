"""Each option of the residual bootstrap, against statsmodels or a calculation by hand."""

from datetime import date

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import normal_ad

import claimlayer
from books import column, naive_chain_ladder, naive_links, random_claims, refusal
from claimlayer.ingest.read import read_data
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.ranges.odp import OdpBootstrap
from taylor_ashe import AGE, INCREMENTS, LATEST, ORIGIN, PREMIUM, SEEN, TRIANGLE, run, study

FULL = np.concatenate([np.eye(10)[ORIGIN], np.eye(10)[AGE][:, :, 1:]], axis=2)


def bootstrap(model=None, triangle=TRIANGLE, **odp):
    settings = study(model, triangle, odp=odp)
    fit = ChainLadderMethod.fit(read_data(settings).segments[0], settings.model)
    return OdpBootstrap.of(fit.unpaid, settings.ranges.odp)


def rng():
    return np.random.default_rng(0)


def drawn_residuals(odp, count=4000):
    """Origins x ages x replicates."""
    increments = np.diff(odp.pseudo_triangles(rng(), count), axis=1, prepend=0)
    return (increments - odp.residuals.fitted[:, :, None]) / np.sqrt(odp.residuals.variances[:, :, None])


def oracle(matrix=FULL, power=1, y=INCREMENTS, **keys):
    family = sm.families.Poisson() if power == 1 else sm.families.Tweedie(var_power=power)
    return sm.GLM(y[SEEN], matrix[SEEN], family, **keys).fit(tol=1e-12, tol_criterion="params", maxiter=500)


FIT = oracle()
HAT = FIT.get_influence(observed=False).hat_matrix_diag
STANDARDISED = np.where(HAT > 1 - 1e-9, 0, FIT.resid_pearson / np.sqrt(np.abs(1 - HAT) + 1e-30))


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("unscaled", FIT.resid_pearson), ("scaled", FIT.resid_pearson * np.sqrt(55 / 36)), ("standardised", STANDARDISED)],
)
def test_residuals_and_hat_values_match_statsmodels(kind, expected):
    residuals = run(odp={"residuals": kind}).residuals
    np.testing.assert_allclose(residuals["residual"], expected, atol=1e-6)
    np.testing.assert_allclose(residuals["hat"], HAT, atol=1e-9)


def test_scale_from_standardised_residuals():
    assert bootstrap(scale="standardised").residuals.scale == pytest.approx(np.mean(STANDARDISED**2))


def test_singular_design_is_safe():
    triangle = np.where(AGE > 6, TRIANGLE[:, 6:7], TRIANGLE) * np.where(ORIGIN == 4, 0, 1)
    result = run(triangle=np.where(SEEN, triangle, np.nan), odp={"residuals": "standardised"})
    assert result.residuals["hat"].sum() == pytest.approx(9 + 7 - 1)
    assert result.ranges["sd"].is_finite().all()


def test_zero_residuals_can_be_dropped_and_the_rest_centred():
    assert [len(bootstrap(zero_residuals=rule).residuals.pool_for(0)) for rule in ("keep", "drop")] == [55, 53]
    centred = bootstrap(centre=True).residuals.pool_for(0)
    assert (centred.sum(), (centred == 0).sum()) == (pytest.approx(0, abs=1e-9), 2)


@pytest.mark.parametrize("distribution", ["normal", "gamma"])
def test_fitted_distribution_reaches_beyond_the_residuals_seen(distribution):
    odp = bootstrap(distribution=distribution)
    pool, drawn = odp.residuals.pool_for(0), drawn_residuals(odp)[SEEN].ravel()
    assert drawn.max() > 1.2 * pool.max()
    assert drawn.std() == pytest.approx(pool.std(), rel=0.01)
    assert stats.skew(drawn) == pytest.approx(stats.skew(pool) * (distribution == "gamma"), abs=0.03)


@pytest.mark.parametrize("hetero", ["stratified", "variance", "scale"])
def test_hetero_groups_keep_their_own_spread(hetero):
    odp = bootstrap(hetero_groups=[[12, 24, 36]], hetero=hetero)
    freedom = 55 - 19 - (hetero != "stratified")
    adjusted, early = FIT.resid_pearson * np.sqrt(55 / freedom), AGE[SEEN] < 3
    drawn = drawn_residuals(odp)[SEEN]
    for group in (early, ~early):
        assert drawn[group].std() == pytest.approx(adjusted[group].std(), rel=0.02)
    assert np.isin(drawn[early].round(3), adjusted[early].round(3)).all() == (hetero == "stratified")
    means = np.zeros((10, 11, 40_000))
    means[9, [1, 5]] = 1e6
    variances = odp.outcomes(rng(), means)[9, [1, 5]].var(axis=1)
    np.testing.assert_allclose(variances / 1e6, [np.mean(adjusted[group] ** 2) for group in (early, ~early)], rtol=0.05)


def test_averages_exclusions_and_selections_apply_in_every_replicate():
    model = {"latest_origins": 3, "exclude": {"origin": 2008, "age": 24}, "factors": {"48": 1.4}, "tail": 1.05}
    odp = bootstrap(model)
    pseudo = odp.pseudo_triangles(rng(), 3)
    for cumulative, future in (
        (TRIANGLE, odp.unpaid.project(odp.unpaid.triangle.as_replicate).future[..., 0]),
        (np.where(SEEN, pseudo[..., 2], np.nan), odp.unpaid.project(pseudo).future[..., 2]),
    ):
        links = naive_links(np.where(ORIGIN + AGE >= 6, cumulative, np.nan))
        links[0], links[2] = cumulative[[5, 6, 8], 1].sum() / cumulative[[5, 6, 8], 0].sum(), 1.4
        np.testing.assert_allclose(future.sum(axis=1), naive_chain_ladder(cumulative, np.append(links, 1.05)))
    has_residual = SEEN & (ORIGIN + AGE >= 6)  # three ratios rest on four diagonals
    has_residual[7, 1], has_residual[4, 1] = False, True  # the window passes over the excluded cell
    np.testing.assert_array_equal(odp.residuals.cells, has_residual)


@pytest.mark.parametrize(
    "model",
    [
        {"exclude": {"origin": 2010, "age": 24}},
        {"exclude": {"origin": 2003, "age": 24, "segment": "x"}},
        {"factors": {"30": 1.1}},
    ],
)
def test_setting_that_matches_nothing_is_an_error(model):
    assert "matches no" in refusal(study(model))


@pytest.mark.parametrize(
    "cut",
    [
        np.where((ORIGIN == 2) & (AGE == 3), np.nan, TRIANGLE),
        np.where(ORIGIN + AGE < 4, np.nan, TRIANGLE),
        TRIANGLE[:, :6],
        TRIANGLE[:7],
    ],
    ids=["missing cell", "trapezoid", "few ages", "few origins"],
)
def test_any_shape_is_bootstrapped_around_its_chain_ladder(cut):
    result = run(triangle=cut, replicates=4000)
    np.testing.assert_allclose(column(result.estimates, "chain_ladder")[:-1], naive_chain_ladder(cut))
    assert result.ranges["mean"][-1] == pytest.approx(
        naive_chain_ladder(cut).sum(), rel=0.03
    )  # the bootstrap's bias is 1%
    assert len(result.residuals) == np.isfinite(np.diff(cut, prepend=0)).sum()


def test_negative_means_are_shifted_or_flipped_and_increments_can_be_floored():
    means = np.zeros((10, 11, 50_000))
    means[9, 5] = -2e5
    shift, flip = (bootstrap(negative_means=rule).outcomes(rng(), means)[9, 5] for rule in ("shift", "flip"))
    assert (shift.mean(), flip.mean()) == pytest.approx((-2e5, -2e5), rel=0.01)
    assert stats.skew(shift) > 0.9 > -0.9 > stats.skew(flip)
    kept, floored = (
        np.diff(bootstrap(negative_increments=rule).pseudo_triangles(rng(), 500), axis=1) for rule in ("keep", "zero")
    )
    assert kept.min() < 0
    np.testing.assert_allclose(floored, kept.clip(min=0), atol=1e-6)


def test_degenerate_replicates_are_counted_and_can_be_drawn_again():
    thin = (INCREMENTS * np.where(AGE == 0, 0.01, 1)).cumsum(axis=1)
    odp = bootstrap(triangle=thin)
    share = (odp.pseudo_triangles(rng(), 20_000)[:9, 0].sum(axis=0) <= 0).mean()
    kept, redrawn = (run(triangle=thin, odp={"degenerate": rule}, replicates=5000) for rule in ("keep", "redraw"))
    assert kept.range_summary["fallbacks"][0] / 5000 == pytest.approx(share, abs=0.02)
    assert share > 0.05
    assert any("drawn again" in warning for warning in redrawn.warnings)
    means = bootstrap(triangle=thin, degenerate="redraw").means(rng(), rng(), 500)
    assert (means.future[9, 1] / means.latest[9] > 0).all()


def test_exposure_adjustment_is_the_bootstrap_of_losses_per_unit():
    adjusted, per_unit = run({"per_exposure": True}), run(triangle=TRIANGLE / PREMIUM[:, None])
    for figure in ("mean", "sd"):
        np.testing.assert_allclose(adjusted.ranges[figure][:-1], per_unit.ranges[figure][:-1] * PREMIUM, rtol=1e-8)


def test_random_tail_adds_its_variance():
    for method in ("odp", "mack"):
        fixed, varying = (
            run({"tail": 1.05, "tail_sd": sd}, methods=[method], replicates=20_000).ranges["sd"][-1] for sd in (0, 0.1)
        )
        assert np.sqrt(varying**2 - fixed**2) == pytest.approx(
            0.1 * (LATEST + naive_chain_ladder(TRIANGLE)).sum(), rel=0.03
        )


def dated(cells, **losses):
    source = pl.DataFrame(cells, ["origin", "date", "paid"], orient="row")
    return {
        "losses": {
            "source": source,
            "layout": "triangle",
            "accident_date": "origin",
            "date": "date",
            "paid": "paid",
            "cumulative": True,
        }
        | losses
    }


def test_partial_first_period_leaves_out_the_last_origins_later_accidents():
    cells = [
        (2001 + int(origin), date(2001 + origin + age, 6, 30), TRIANGLE[origin, age])
        for origin, age in np.argwhere(SEEN)
    ]
    result = claimlayer.run(dated(cells))
    expected = (LATEST + naive_chain_ladder(TRIANGLE))[-1] / 2 - LATEST[-1]
    assert column(result.estimates, "chain_ladder")[-2] == pytest.approx(expected)
    assert result.ranges["mean"][-2] == pytest.approx(expected, rel=0.06)  # four standard errors


def test_partial_last_period_is_annualised():
    part = np.where(ORIGIN + AGE == 9, INCREMENTS * np.where(AGE == 0, 0.25, 0.5), INCREMENTS).cumsum(axis=1)
    cells = [
        (2001 + int(origin), min(date(2001 + origin + age, 12, 31), date(2010, 6, 30)), part[origin, age])
        for origin, age in np.argwhere(SEEN)
    ]
    estimates = claimlayer.run(dated(cells, short_last_period="annualise")).estimates
    np.testing.assert_allclose(
        estimates["ultimate"][:-1], (LATEST + naive_chain_ladder(TRIANGLE)) * np.where(np.arange(10) == 9, 0.5, 1)
    )
    np.testing.assert_allclose(estimates["latest"][:-1], np.fliplr(part).diagonal())


def test_bornhuetter_ferguson_and_cape_cod_as_estimates_and_in_the_residual_bootstrap():
    unpaid = naive_chain_ladder(TRIANGLE) / (LATEST + naive_chain_ladder(TRIANGLE))
    model = {"methods": ["bornhuetter_ferguson", "cape_cod"], "loss_ratio": 0.55}
    fixed, varying = (
        run(
            model | {"loss_ratio_cv": cv},
            methods=["odp_bornhuetter_ferguson", "odp_cape_cod", "odp"],
            replicates=20_000,
        )
        for cv in (0, 0.2)
    )
    np.testing.assert_allclose(column(fixed.estimates, "bornhuetter_ferguson")[:-1], 0.55 * PREMIUM * unpaid)
    np.testing.assert_allclose(
        column(fixed.estimates, "cape_cod")[:-1], LATEST.sum() / (PREMIUM @ (1 - unpaid)) * PREMIUM * unpaid
    )
    spreads = [column(result.ranges, "odp_bornhuetter_ferguson", "sd")[-1] for result in (fixed, varying)]
    assert np.sqrt(spreads[1] ** 2 - spreads[0] ** 2) == pytest.approx(0.2 * 0.55 * PREMIUM @ unpaid, rel=0.03)
    assert column(fixed.ranges, "odp_cape_cod", "sd")[-2] < column(fixed.ranges, "odp", "sd")[-2] / 2
    assert "model.loss_ratio" in refusal(study({"methods": ["bornhuetter_ferguson"]}))


def test_bornhuetter_ferguson_in_the_case_bootstrap_takes_premium_from_the_exposure_table():
    exposure = {
        "source": pl.DataFrame({"year": range(2015, 2020), "premium": 2e5}),
        "accident_date": "year",
        "premium": "premium",
    }
    model = {"methods": ["layered", "bornhuetter_ferguson"], "loss_ratio": 0.7, "loss_ratio_cv": 0.5}
    result = claimlayer.run(
        random_claims(0).study(
            exposure=exposure,
            model=model,
            ranges={"methods": ["case_bornhuetter_ferguson", "case_cape_cod"], "replicates": 4000},
        )
    )
    assert result.range_summary["cv"][0] == pytest.approx(0.5, rel=0.08)
    assert result.range_summary["cv"][1] < 0.15


def test_incurred_triangle_gives_unpaid_amounts_and_a_payment_stream_that_adds_up_to_them():
    paid_study = study(odp={"cash_flows": True})
    source = paid_study.losses.source.with_columns(incurred=pl.col("paid") + 2e6 / pl.col("age") * 12)
    result = claimlayer.run(paid_study.replace(basis="incurred", losses={"source": source, "incurred": "incurred"}))
    incurred = TRIANGLE + 2e6 / (AGE + 1)
    np.testing.assert_allclose(
        column(result.estimates, "chain_ladder")[:-1],
        naive_chain_ladder(incurred) + np.fliplr(incurred).diagonal() - LATEST,
    )
    assert result.cash_flow_ranges["mean"].sum() == pytest.approx(result.ranges["mean"][-1])
    assert result.cash_flow_ranges["cv"][-1] > result.cash_flow_ranges["cv"][0]


GROUPED = np.stack([ORIGIN < 3, ORIGIN >= 3, AGE, np.maximum(ORIGIN + AGE - 5, 0)], axis=2).astype(float)
GROUPS = {"origins": [[2001, 2002, 2003], list(range(2004, 2011))], "ages": "trend", "calendar_trends": [2007]}


@pytest.mark.parametrize("power", [0, 1, 1.5, 2, 3])
@pytest.mark.parametrize(("matrix", "glm"), [(FULL, {}), (GROUPED, GROUPS)])
def test_glm_matches_statsmodels(matrix, glm, power):
    fit, result = (
        oracle(matrix, power, INCREMENTS / 1e6),
        run({"methods": ["glm"], "glm": glm | {"power": power}}, methods=["odp_glm"], replicates=10),
    )
    assert column(result.estimates, "glm")[-1] == pytest.approx(1e6 * fit.predict(matrix[~SEEN]).sum(), rel=1e-7)
    np.testing.assert_allclose(result.residuals["hat"], fit.get_influence(observed=False).hat_matrix_diag, atol=1e-7)


@pytest.mark.parametrize("power", [1, 2])
def test_glm_bootstrap_agrees_with_the_analytic_error(power):
    ranges = run({"glm": {"power": power}}, methods=["odp_glm", "odp_analytic"], replicates=3000).ranges
    assert column(ranges, "odp_glm", "sd")[-1] == pytest.approx(column(ranges, "odp_analytic", "sd")[-1], rel=0.06)


def test_glm_exposure_tail_and_rules_for_negative_increments():
    def reserve(triangle=TRIANGLE, per_exposure=False, **glm):
        return run({"methods": ["glm"], "glm": glm, "per_exposure": per_exposure}, triangle, methods=[]).estimates[
            "reserve"
        ][-1]

    premium = PREMIUM[ORIGIN]
    weighted = oracle(np.eye(10)[AGE], 2, INCREMENTS / premium, var_weights=premium[SEEN] / 1e7)
    expected = (weighted.predict(np.eye(10)[AGE[~SEEN]]) * premium[~SEEN]).sum()
    assert reserve(per_exposure=True, origins="one", power=2) == pytest.approx(expected)
    last, decay = FIT.predict(FULL[:, 9]).sum(), np.exp(FIT.params[-1] - FIT.params[-2])
    assert reserve(tail_periods=2) - reserve() == pytest.approx(last * (decay + decay**2))
    negative = np.where((ORIGIN == 1) & (AGE == 8), -3e5, INCREMENTS)
    assert "glm.negatives" in refusal(study({"methods": ["glm"]}, negative.cumsum(axis=1)))
    assert reserve(negative.cumsum(axis=1), negatives="shift") == pytest.approx(
        (oracle(y=negative + 3e5).predict(FULL[~SEEN]) - 3e5).sum()
    )
    assert reserve(negative.cumsum(axis=1), negatives="reflect") == pytest.approx(
        oracle(y=np.where(negative < 0, 1 / 3e5, negative)).predict(FULL[~SEEN]).sum()
    )


def test_diagnostics_match_calculations_by_hand():
    result = run()
    values, total = FIT.resid_pearson * np.sqrt(55 / 36), column(result.draws.filter(origin="total"), "odp")
    squares = np.mean(
        (np.sort(values) - stats.norm.ppf((np.arange(55) + 0.5) / 55, values.mean(), values.std(ddof=1))) ** 2
    )
    tests = result.residual_tests.row(0, named=True)
    assert (tests["normality_p"], tests["aic"], tests["bic"]) == pytest.approx(
        (normal_ad(values)[1], 55 * (np.log(2 * np.pi * squares) + 1) + 38, 55 * np.log(squares) + 19 * np.log(55))
    )
    assert result.residual_groups.filter(by="age", group="48")["relative_sd"][0] == pytest.approx(
        values[AGE[SEEN] == 3].std(ddof=1) / values.std(ddof=1)
    )
    np.testing.assert_allclose(
        result.implied_pattern["developed"], (LATEST / (LATEST + naive_chain_ladder(TRIANGLE)))[::-1]
    )
    tail, fitted = (
        result.tail_risk.filter(percentile=99).row(0, named=True),
        result.fitted_distributions.row(0, named=True),
    )
    assert tail["tail_value_at_risk"] == pytest.approx(np.sort(total)[-10:].mean())
    for name, law in (
        ("gamma", stats.gamma(fitted["gamma_shape"], scale=fitted["gamma_scale"])),
        ("lognormal", stats.lognorm(fitted["log_sd"], scale=np.exp(fitted["log_mean"]))),
    ):
        assert (law.mean(), law.std(), law.ppf(0.99)) == pytest.approx((total.mean(), total.std(ddof=1), tail[name]))
    assert any("latest origin is far more uncertain" in warning for warning in result.warnings)
    assert not result.residuals["is_outlier"].any()
    spiked = run(triangle=np.where((ORIGIN == 2) & (AGE == 5), 9e6, INCREMENTS).cumsum(axis=1)).residuals
    assert ("2003", 72) in spiked.filter("is_outlier").select("origin", "age").rows()
