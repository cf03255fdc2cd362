import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families

import claimlayer
from books import column, history_study, naive_chain_ladder, random_claims, refusal, warned


def rolled_by_hand(claims, policies=None):
    """Each known claim's ultimate, and each origin's from claim-free policies, with no covariates."""
    cumulative, size = claims.cumulative, claims.size
    age = size - 1 - claims.origin
    amount = cumulative[np.arange(len(age)), age]
    nil = (amount == 0) * 1.0
    free = np.zeros(size) if policies is None else policies - np.bincount(claims.origin[claims.known])
    late_amount, late_nil = np.zeros(size), np.zeros(size)
    for layer in range(size - 1):
        before, after, seen = cumulative[:, layer], cumulative[:, layer + 1], age > layer
        paying, waiting = seen & (before != 0), seen & (before == 0) & (claims.lag <= layer)
        link, rate, leaving = (
            after[paying].sum() / before[paying].sum(),
            after[waiting].mean(),
            (after[waiting] != 0).mean(),
        )
        amount, nil = np.where(seen, amount, amount * link + nil * rate), np.where(seen, nil, nil * (1 - leaving))
        if policies is not None:
            moving, new = np.arange(size) >= size - 1 - layer, seen & (claims.lag == layer + 1)
            at_risk = policies[~moving].sum() - (seen & (claims.lag <= layer)).sum()
            late_amount = moving * (late_amount * link + late_nil * rate + free * after[new].sum() / at_risk)
            late_nil = moving * (late_nil * (1 - leaving) + free * (after[new] == 0).sum() / at_risk)
            free = free * (1 - moving * new.sum() / at_risk)
    return amount * claims.known, late_amount


def test_nil_claims_and_report_lags_match_a_calculation_by_hand():
    claims = random_claims(1, count=3000)
    ultimates, _ = rolled_by_hand(claims)
    by_lag = np.zeros((5, 5))
    np.add.at(by_lag, (claims.origin, claims.lag), ultimates)
    estimates = claimlayer.run(claims.study()).estimates
    reported = column(estimates, "layered", "latest") + column(estimates, "layered", "reported")
    np.testing.assert_allclose(reported[:-1], by_lag.sum(axis=1), rtol=1e-10)
    unreported = naive_chain_ladder(np.where(np.isnan(claims.triangle()), np.nan, by_lag.cumsum(axis=1)))
    np.testing.assert_allclose(column(estimates, "layered", "unreported")[:-1], unreported, rtol=1e-10)


def exposure(policies):
    return {"source": pl.DataFrame({"year": range(2015, 2020), "n": policies}), "accident_date": "year", "count": "n"}


def test_claim_free_policies_match_a_calculation_by_hand():
    claims, policies = random_claims(2, count=3000), np.array([4000, 5000, 5500, 7000, 9000])
    estimates = claimlayer.run(claims.study(exposure=exposure(policies))).estimates
    np.testing.assert_allclose(
        column(estimates, "layered", "unreported")[:-1], rolled_by_hand(claims, policies)[1], rtol=1e-10
    )


def test_policies_one_a_row_equal_policies_with_a_count_and_claim_covariates_are_neutralised():
    claims = random_claims(3, count=2000)
    counted = pl.DataFrame(
        {"year": np.repeat(range(2015, 2020), 2), "region": ["n", "s"] * 5, "n": range(900, 1900, 100)}
    )
    single = counted.select(pl.all().repeat_by("n").explode()).drop("n")
    model = {"formula": "region + kind + age", "interactions": ["region"]}
    first = claimlayer.run(
        claims.study(model=model, exposure={"source": counted, "accident_date": "year", "count": "n"})
    )
    second = claimlayer.run(claims.study(model=model, exposure={"source": single, "accident_date": "year"}))
    np.testing.assert_allclose(first.estimates["reserve"], second.estimates["reserve"], rtol=1e-12)
    assert {term for term in first.coefficients["term"] if term.startswith("P0")} == {"P0", "P0:region[T.s]"}


def test_fewer_policies_than_claims_is_refused():
    assert "fewer policies than there are claims" in refusal(random_claims(2).study(exposure=exposure([50] * 5)))


def test_unreported_reserve_is_unbiased_under_a_shifting_policy_mix():
    errors = []
    for seed in range(12):
        history = claimlayer.simulate("credit-mix-late", seed=seed, claims=20_000, log_sd=0.5)
        estimates = claimlayer.run(history_study(history, "wide")).estimates
        errors.append(column(estimates, "layered", "unreported")[-1] / history.truth()["unreported"][-1] - 1)
    assert np.mean(errors) == pytest.approx(0, abs=3 * np.std(errors, ddof=1) / np.sqrt(len(errors)))
    assert np.std(errors) < 0.08  # so that the line above could see the 20% that ignoring the mix costs


def test_file_of_payments_alone_does_not_lose_the_reported_claims_that_it_lacks():
    history = claimlayer.simulate("credit-mix-late", seed=1, claims=20_000, nil=0.5, log_sd=0.5)
    study = history_study(history, exposure=None, model={"formula": ""})
    payments = study.losses.source.filter(pl.col("paid") != 0, pl.col("date") <= history.valuation_date)
    with_dates = claimlayer.run(study.replace(losses={"source": payments}))
    without = claimlayer.run(study.replace(losses={"source": payments, "report_date": None}))
    assert with_dates.estimates.equals(without.estimates)
    assert any("lists a claim only once it has a payment" in warning for warning in with_dates.warnings)


def test_report_lag_is_a_covariate_and_a_warning_says_when_it_is_needed():
    claims = random_claims(4, count=6000, messy=False)
    claims.lag = np.random.default_rng(0).choice(3, 6000, p=[0.5, 0.3, 0.2])
    for lag in (1, 2):  # a late claim starts its own development late
        claims.payments[claims.lag == lag] = np.pad(claims.payments[claims.lag == lag, :-lag], ((0, 0), (lag, 0)))
    truth = claims.cumulative[:, -1].sum() - np.nansum(np.fliplr(claims.triangle()).diagonal())
    plain, by_lag = (claimlayer.run(claims.study(model={"formula": formula})) for formula in ("", "C(report_lag)"))
    assert any("too high. Add C(report_lag)" in warning for warning in plain.warnings)
    assert not any("Add C(report_lag)" in warning for warning in by_lag.warnings)
    errors = [abs(column(result.estimates, "layered")[-1] / truth - 1) for result in (plain, by_lag)]
    assert errors[1] < errors[0] / 2


def test_fitted_inflation_matches_statsmodels_and_a_warning_says_when_it_is_needed():
    history = claimlayer.simulate("larsen", claims=20_000)
    wide = history.study("wide")["losses"]["source"]
    origin = wide["accident_date"].dt.year().to_numpy() - 1985
    lag, paid = (
        wide["report_date"].dt.year().to_numpy() - 1985 - origin,
        wide.select(pl.selectors.starts_with("paid")).to_numpy(),
    )
    claim, layer = np.nonzero(
        (paid[:, :-1] == 0) & (lag[:, None] <= np.arange(9)) & (origin[:, None] + np.arange(9) < 9)
    )
    rows = pl.DataFrame({"y": paid[claim, layer + 1], "layer": layer, "origin": origin[claim]}).filter(
        pl.col("y").sum().over("layer") > 0
    )
    theirs = smf.glm("y ~ C(layer) + origin", rows.to_pandas(), family=families.Poisson()).fit(
        tol=1e-13, cov_type="HC0"
    )
    ours = claimlayer.run(history_study(history)).coefficients.filter(term="inflation")
    assert (ours["estimate"][0], ours["std_error"][0]) == pytest.approx(
        (theirs.params["origin"], theirs.bse["origin"]), rel=1e-6
    )
    assert "Set model.inflation" in warned(history_study(history, model={"inflation": 0}))
