"""Meyers' models against a dense Gaussian, simulated triangles and his published example."""

import sys
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import claimlayer
from books import column, refusal, triangle_study
from claimlayer.ingest.read import read_data
from claimlayer.methods.bayes import densities, sampler
from claimlayer.methods.bayes.inputs import prepare
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from meyers_models import PREMIUM, PRIORS, recovery, simulated, study_of
from published import GROUP_353, GROUP_353_PREMIUM, as_array

SIZE = 5  # origins and ages of the small triangles
GAMMA_SD, RHO_SHAPES = 0.05, (2, 2)  # the default priors, from docs/study-file.md
LEAST_SHARE = 1e-5  # the sampler's floor under a variance step, as a share of its range


def dense_log_density(model, cells, position):
    """The model's log density up to a constant, from the full covariance matrix of the cells."""
    shares = stats.logistic.cdf(position)
    log_prior = stats.logistic.logpdf(position[:SIZE]).sum()
    gamma = rho = 0.0
    if model == "csr":
        gamma = GAMMA_SD * position[-1]
        log_prior += stats.norm.logpdf(position[-1])
    if model == "ccl":
        rho = 2 * shares[-1] - 1
        log_prior += stats.beta.logpdf(shares[-1], *RHO_SHAPES) + stats.logistic.logpdf(position[-1])
    steps = PRIORS["variance_step"] * (LEAST_SHARE + (1 - LEAST_SHARE) * shares[:SIZE])
    variances = steps[::-1].cumsum()[::-1][cells.age]
    design = cells.levels + cells.pattern * (1 - gamma) ** cells.origin[:, None]
    is_cell_above = np.equal.outer(cells.age, cells.age) & np.equal.outer(cells.origin, cells.origin + 1)
    error_loadings = np.eye(len(cells.age)) + rho * is_cell_above
    covariance = design / cells.prior_precision @ design.T + error_loadings * variances @ error_loadings.T
    return (
        stats.multivariate_normal(np.log(PREMIUM) + design @ cells.prior_mean, covariance).logpdf(cells.losses)
        + log_prior
    )


@pytest.mark.parametrize("model", ["csr", "ccl", "lcl"])
def test_marginal_density_and_its_gradient_match_a_dense_gaussian(model):
    study = study_of(model, simulated(model, 0, size=SIZE)[0])
    cells = prepare(model, Ladder(Triangle(read_data(study).segments[0])), study.ranges.bayes).cells
    dense = partial(dense_log_density, model, cells)
    length = SIZE if model == "lcl" else SIZE + 1  # a variance step for each age, and gamma or rho
    first, second = np.random.default_rng(0).normal(size=(2, length))
    with jax.enable_x64(True):
        density = partial(densities.log_density, model, jax.tree.map(jax.numpy.asarray, cells))
        value_and_gradient = jax.jit(jax.value_and_grad(density))
        first_value, gradient = value_and_gradient(first)
        second_value, _ = value_and_gradient(second)
    # The constants cancel in a difference, which leaves the rounding of two factorisations.
    assert float(first_value) - float(second_value) == pytest.approx(dense(first) - dense(second), abs=1e-8)
    step = 1e-5
    differences = [(dense(first + step * unit) - dense(first - step * unit)) / (2 * step) for unit in np.eye(length)]
    np.testing.assert_allclose(gradient, differences, atol=1e-5)  # rounding of up to 1e-10, divided by the step


@pytest.mark.parametrize("model", ["ccl", "cit"])
def test_model_recovers_its_parameters_and_reports_its_chains(model):
    errors, _, result = recovery(model, 0, size=6)
    # In posterior standard deviations. Of about 20 normal errors, the largest is over 3.5 about once in 100 times.
    assert np.abs(errors).max() < 3.5
    assert result.mcmc_checks["trusted"][0]
    assert set(result.traces["chain"]) == {1, 2, 3, 4}  # the default is four chains
    assert {name: " ".join(result[name].columns[2:]) for name in ("mcmc", "mcmc_checks", "traces")} == {
        "mcmc": "parameter mean sd p5 p95 r_hat ess",
        "mcmc_checks": "draws divergences worst_r_hat least_ess trusted",
        "traces": "parameter chain draw value",
    }


def test_short_chains_missing_premium_and_zero_losses_are_warned_of_and_compiled_once():
    square = simulated("csr", 1, size=SIZE)[0]
    square[3, 0] = 0
    study = study_of("csr", square, warmup=10, draws=10).replace(losses={"premium": None})
    compilations_before = sampler._compiled.cache_info().misses
    first, second = claimlayer.run(study, jobs=1), claimlayer.run(study, jobs=2)
    assert first.draws.equals(second.draws)
    for part in ("do not trust", "no premium", "count as 1"):
        assert part in "\n".join(first.warnings)
    assert sampler._compiled.cache_info().misses == compilations_before + 1


def test_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    assert '".[bayes]"' in refusal(study_of("csr", simulated("csr", 0)[0]))


def test_csr_gives_meyers_figures_for_his_example_in_a_backtest_and_a_blend():
    """He has an ultimate of 37,597 with an sd of 2,401, and the outcome at the percentile 86.26."""
    study = triangle_study(as_array(GROUP_353), GROUP_353_PREMIUM, valuation_date=2010)
    study = study.replace(ranges={"methods": ["csr", "odp"], "blend": {"csr": 0.5, "odp": 0.5}, "replicates": 4000})
    scored = claimlayer.backtest(study).backtest
    latest = claimlayer.run(study.replace(ranges={"methods": [], "blend": {}})).estimates["latest"][-1]
    predicted = {method: column(scored, method, "predicted")[0] for method in ("csr", "odp", "blend")}
    # Each tolerance is about three Monte Carlo errors, if the 1,000 posterior draws are worth 600 independent ones.
    assert predicted["csr"] + latest == pytest.approx(37_597, abs=3 * 2401 / np.sqrt(600))
    assert column(scored, "csr", "percentile")[0] == pytest.approx(86.26, abs=4)
    assert predicted["odp"] > predicted["blend"] > predicted["csr"]


def test_falling_betas_are_in_order_and_their_jacobian_is_exact():
    study = study_of("lit", simulated("lit", 0, size=SIZE)[0]).replace(ranges={"bayes": {"falling_from": 24}})
    cells = prepare("lit", Ladder(Triangle(read_data(study).segments[0])), study.ranges.bayes).cells
    linear = np.random.default_rng(0).normal(size=2 * SIZE - 1)
    with jax.enable_x64(True):
        in_order = partial(densities._in_falling_order, jax.tree.map(jax.numpy.asarray, cells))
        bent, log_jacobian = in_order(jax.numpy.asarray(linear))
        jacobian = np.asarray(jax.jacobian(lambda values: in_order(values)[0])(linear))
    assert (np.diff(bent[SIZE:]) < 0).all()  # the betas at 24 months and after
    np.testing.assert_array_equal(bent[: SIZE + 1], linear[: SIZE + 1])
    assert float(log_jacobian) == pytest.approx(np.linalg.slogdet(jacobian)[1])
