import sys

import jax
import numpy as np
import pytest
from scipy import stats

import claimlayer
from books import column, refusal, triangle_study
from claimlayer.bayes import densities, sampler
from claimlayer.bayes.inputs import prepare
from claimlayer.ingest.read import read_data
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.triangle import Triangle
from meyers_models import PREMIUM, recovery, simulated, study_of
from published import GROUP_353, GROUP_353_PREMIUM, as_array


@pytest.mark.parametrize("model", ["csr", "ccl", "lcl"])
def test_marginal_density_and_its_gradient_match_a_dense_gaussian(model):
    study = study_of(model, simulated(model, 0, size=5)[0])
    cells = prepare(model, Ladder(Triangle(read_data(study).segments[0])), study.ranges.bayes).cells

    def dense(free):
        shares, own = stats.logistic.cdf(free), free[-1]
        gamma, rho = 0.05 * own * (model == "csr"), (2 * shares[-1] - 1) * (model == "ccl")
        variances = (0.004 * (1e-5 + (1 - 1e-5) * shares[:5]))[::-1].cumsum()[::-1][cells.age]
        matrix = cells.levels + cells.pattern * (1 - gamma) ** cells.origin[:, None]
        errors = np.eye(15) + rho * (
            np.equal.outer(cells.age, cells.age) & np.equal.outer(cells.origin, cells.origin + 1)
        )
        law = stats.multivariate_normal(
            np.log(PREMIUM) + matrix @ cells.prior_mean,
            matrix / cells.prior_precision @ matrix.T + errors * variances @ errors.T,
        )
        prior = {
            "csr": stats.norm.logpdf(own),
            "ccl": stats.beta.logpdf(shares[-1], 2, 2) + stats.logistic.logpdf(own),
            "lcl": 0,
        }[model]
        return law.logpdf(cells.losses) + stats.logistic.logpdf(free[:5]).sum() + prior

    first, second = np.random.default_rng(0).normal(size=(2, 5 + (model != "lcl")))
    with jax.enable_x64(True):
        ours = jax.jit(
            jax.value_and_grad(lambda free: densities.log_density(model, jax.tree.map(jax.numpy.asarray, cells), free))
        )
        (value, gradient), (other, _) = ours(first), ours(second)
    assert float(value) - float(other) == pytest.approx(dense(first) - dense(second), abs=1e-8)
    np.testing.assert_allclose(
        gradient,
        [(dense(first + 1e-5 * unit) - dense(first - 1e-5 * unit)) / 2e-5 for unit in np.eye(len(first))],
        atol=1e-5,
    )


@pytest.mark.parametrize("model", ["ccl", "cit"])
def test_model_recovers_its_parameters_and_reports_its_chains(model):
    errors, _, result = recovery(model, 0, size=6)
    assert np.abs(errors).max() < 3.5
    assert result.mcmc_checks["trusted"][0]
    assert set(result.traces["chain"]) == {1, 2, 3, 4}
    assert {name: " ".join(result[name].columns[2:]) for name in ("mcmc", "mcmc_checks", "traces")} == {
        "mcmc": "parameter mean sd p5 p95 r_hat ess",
        "mcmc_checks": "draws divergences worst_r_hat least_ess trusted",
        "traces": "parameter chain draw value",
    }


def test_short_chains_missing_premium_and_zero_losses_are_warned_of_and_compiled_once():
    square = simulated("csr", 1, size=5)[0]
    square[3, 0] = 0
    study, compiled = (
        study_of("csr", square, warmup=10, draws=10).replace(losses={"premium": None}),
        sampler._compiled.cache_info().misses,
    )
    first, second = claimlayer.run(study, jobs=1), claimlayer.run(study, jobs=2)
    assert first.draws.equals(second.draws)
    assert all(
        any(part in warning for warning in first.warnings) for part in ("do not trust", "no premium", "count as 1")
    )
    assert sampler._compiled.cache_info().misses == compiled + 1


def test_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    assert '".[bayes]"' in refusal(study_of("csr", simulated("csr", 0)[0]))


def test_csr_gives_meyers_figures_for_his_example_in_a_backtest_and_a_blend():
    """He has an ultimate of 37,597 with an sd of 2,401, and the outcome at the percentile 86.26."""
    study = triangle_study(as_array(GROUP_353), GROUP_353_PREMIUM, valuation_date=2010)
    study = study.replace(ranges={"methods": ["csr", "odp"], "blend": {"csr": 0.5, "odp": 0.5}, "replicates": 4000})
    scored, latest = (
        claimlayer.backtest(study).backtest,
        claimlayer.run(study.replace(ranges={"methods": [], "blend": {}})).estimates["latest"][-1],
    )
    predicted = [column(scored, method, "predicted")[0] for method in ("csr", "odp", "blend")]
    assert predicted[0] + latest == pytest.approx(37_597, abs=3 * 2401 / np.sqrt(600))
    assert column(scored, "csr", "percentile")[0] == pytest.approx(86.26, abs=4)
    assert predicted[1] > predicted[2] > predicted[0]
