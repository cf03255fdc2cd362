import numpy as np
import pytest
from scipy import stats

import claimlayer
from books import CREDIT_MIX_LINKS, Claims, column, history_study, naive_chain_ladder
from claimlayer.methods.layers.variance import BandSums, fit_law
from claimlayer.methods.process import CellHistory, Moments
from claimlayer.ranges.systemic import SystemicShocks
from claimlayer.study.ranges_section import SystemicSection


def predicted(history, systemic=True, **settings):
    return claimlayer.run(
        history_study(
            history, "wide", ranges={"methods": ["predictive"], "replicates": 4000, "systemic": systemic}, **settings
        )
    )


def part(result, name):
    return result.risk_parts[name][-1]


def parameter(result, name, level="p50"):
    return result.risk_parameters.filter(parameter=name)[level][0]


def test_process_error_matches_the_simulators_own_variance():
    history = claimlayer.simulate(claims=20_000, slowdown=1, shock=0.3, log_sd=1)
    wide = history.study("wide")["losses"]["source"]
    links = CREDIT_MIX_LINKS
    variance = 0.0
    for age in range(9):
        squares = (wide.filter(wide["accident_date"].dt.year() == 1999 - age)[f"paid_{12 * age + 12}"] ** 2).sum()
        variance += squares * (np.prod(links[age:] ** 2 + (0.3 * (links[age:] - 1)) ** 2) - np.prod(links[age:] ** 2))
    result = predicted(history)
    assert parameter(result, "variance power") == pytest.approx(2, abs=0.05)
    # The standard error is 1% from the draws, and 2% from the fit.
    assert part(result, "process_reported") == pytest.approx(np.sqrt(variance), rel=0.06)


def test_process_error_of_nil_and_unreported_claims_matches_larsens_model():
    history = claimlayer.simulate("larsen", claims=50_000)
    result = predicted(history)
    reported, unreported = (column(result.estimates, "layered", name)[:-1] for name in ("reported", "unreported"))
    # Larsen's claims grow by 5% a year. With a CV of 2, their variance is 4 and their second moment 5 means squared.
    severity = 1.05 ** np.arange(10)
    assert part(result, "process_reported") == pytest.approx(np.sqrt(4 * reported @ severity), rel=0.06)
    assert part(result, "process_unreported") == pytest.approx(np.sqrt(5 * unreported @ severity), rel=0.06)


def test_parts_add_up_and_the_range_is_far_narrower_than_the_case_bootstrap():
    result = claimlayer.run(history_study(claimlayer.simulate(), ranges={"methods": None, "replicates": 4000}))
    parts = [part(result, name) for name in ("estimation", "process_reported", "process_unreported", "systemic")]
    assert np.hypot.reduce(parts) == pytest.approx(column(result.ranges, "predictive", "sd")[-1], rel=0.04)
    assert result.range_summary["method"].to_list() == ["predictive", "case", "case_chain_ladder", "odp"]
    assert result.range_summary["sd"][1] > 5 * result.range_summary["sd"][0]


def test_calendar_shocks_are_found_and_can_be_set_or_turned_off():
    history = claimlayer.simulate("calendar-shocks", calendar_sd=0.1)
    found = predicted(history)
    assert parameter(found, "calendar", "p5") <= 0.11
    assert parameter(found, "calendar", "p95") >= 0.09
    assert parameter(found, "calendar", "p5") > 0.03
    assert parameter(predicted(claimlayer.simulate()), "calendar", "p95") < 0.02
    assert part(predicted(history, False), "systemic") == 0


def test_given_shocks_give_the_error_that_such_shocks_cause():
    errors = []
    for seed in range(400):
        history = claimlayer.simulate("calendar-shocks", seed=seed, claims=10, shock=0, log_sd=0, slowdown=1)
        square = history.study("triangle")["losses"]["source"]["paid"].to_numpy().reshape(10, 10)
        known = np.where(np.add.outer(range(10), range(10)) < 10, square, np.nan)
        errors.append(history.truth()["reserve"][-1] / naive_chain_ladder(known).sum() - 1)
    result = predicted(
        claimlayer.simulate(log_sd=0, slowdown=1), {"calendar": 0.05, "origin": 0, "cell": 0, "persistence": 0}
    )
    assert part(result, "systemic") / column(result.estimates, "layered")[-1] == pytest.approx(
        np.std(errors), rel=0.11
    )  # three standard errors


def test_posterior_matches_a_dense_restricted_likelihood():
    rng = np.random.default_rng(0)
    period = np.maximum(np.add.outer(range(5), range(6)) - 1, 0)
    size = (period[:, 1:-1] < 4) * rng.uniform(1, 2, (5, 4))
    error, noise = size * rng.normal(0, 0.05, size.shape), size * rng.uniform(1e-4, 1e-3, size.shape)
    history = CellHistory(size, error, noise, churn=np.zeros(4), squares=noise)
    posterior = SystemicShocks(history, size, period).posterior(
        SystemicSection(origin=0.02, cell=0.01, persistence=0.5)
    )
    origin, layer = np.nonzero(size)
    carry = np.tril(0.5 ** np.abs(np.subtract.outer(range(4), range(4))))[origin + layer]
    fixed = np.diag(history.noise[size > 0] / size[size > 0] ** 2 + 0.01**2) + 0.02**2 * np.equal.outer(origin, origin)
    fixed += 1e3 * np.equal.outer(layer, layer)  # a vague prior on each layer's mean
    dense = np.array(
        [
            stats.multivariate_normal.pdf(history.error[size > 0] / size[size > 0], cov=fixed + sd**2 * carry @ carry.T)
            for sd in posterior.values[:, 0]
        ]
    )
    dense[0] *= 9  # the prior at zero is a half, and at each of the nine other values an eighteenth
    np.testing.assert_allclose(posterior.weights, dense / dense.sum(), rtol=1e-3)


@pytest.mark.parametrize("third", [-12.0, 0.0, 12.0])
def test_process_draws_have_the_moments(third):
    draws = Moments(np.array([4.0]), np.array([third])).draw(np.random.default_rng(0), 400_000)[0]
    assert (draws.mean(), draws.var(), (draws**3).mean()) == pytest.approx((0, 4, third), rel=0.04, abs=0.15)


def test_proportional_range_carries_the_chain_ladders_own_error():
    result = predicted(claimlayer.simulate("larsen", claims=50_000), False, model={"ibnr": "proportional"})
    # Over simulated books of Larsen's 5,000 claims, the chain ladder's sd is 310, and the process's 123.
    # Both grow with the root of the count.
    assert column(result.ranges, "predictive", "sd")[-1] == pytest.approx(np.hypot(310, 123) * np.sqrt(10), rel=0.15)


def test_direct_process_error_sees_one_large_claim():
    rng, links = np.random.default_rng(0), np.array([1.8, 1.3, 1.1, 1.05])
    first = np.append(rng.lognormal(7, 1, 2499), 1e6)
    paid = first[:, None] * np.cumprod(
        np.column_stack([np.ones(2500), 1 + (links - 1) * rng.gamma(4, 0.25, (2500, 4))]), axis=1
    )
    claims = Claims(np.repeat(range(5), 500), np.zeros(2500, int), np.diff(paid, prepend=0), {})
    result = claimlayer.run(claims.study(model={"methods": "direct"}, ranges={"methods": "predictive"}))
    exact = np.sqrt((first[-500:] ** 2).sum() * (np.prod(links**2 + (links - 1) ** 2 / 4) - np.prod(links**2)))
    # The claim is 500 times the usual size, so an error of 0.1 in the fitted power is one of 30% here.
    assert result.risk_parts["process_reported"][4] == pytest.approx(exact, rel=0.3)


def test_rounding_left_by_an_exact_fit_does_not_steer_the_variance_power():
    rng, powers = np.random.default_rng(0), []
    size = rng.lognormal(6, 1, 200)
    error = np.sqrt(size) * rng.standard_normal(200)
    for rounding in (0.0, 1e-15 * size**2 / size.max()):
        bands = BandSums.zeros(2)
        first = bands.of_steps(0, size, error, np.median(size))
        second = bands.of_steps(1, size, rounding * np.ones(200), np.median(size))
        powers.append(fit_law(BandSums(*np.add(first, second))).power)
    assert powers[0] == powers[1]


def test_origin_whose_variance_is_only_rounding_leaves_the_others_draws_alone():
    exact, rounded = (
        Moments(np.array([variance, 4.0]), np.array([third, 12.0])).draw(np.random.default_rng(0), 100)
        for variance, third in ((0.0, 0.0), (1e-26, 1e-38))
    )
    np.testing.assert_array_equal(rounded[1], exact[1])
