"""The Bayesian ranges, with the checks that say whether a chain can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from claimlayer.errors import InputError
from claimlayer.methods.bayes.inputs import INCREMENTAL, prepare
from claimlayer.methods.bayes.meyers import future_increments
from claimlayer.methods.bayes.verrall import Verrall, bornhuetter_ferguson
from claimlayer.methods.projection import Projection, within
from claimlayer.methods.registry import CHAIN_LADDER
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.residuals import Residuals
from claimlayer.numerics.arrays import Floats
from claimlayer.ranges.distribution import Distribution
from claimlayer.ranges.triangle_ranges import rest_variances
from claimlayer.study.ranges_section import OdpSection

# A fit is trusted if it is within all three of these.
MOST_R_HAT = 1.05
LEAST_EFFECTIVE = 100
MOST_DIVERGED = 0.01

_CELLS_AT_ONCE = 2_000_000
_TRACE_LENGTH = 250  # draws of each chain that are kept for its chart
_OVERFLOW = 1e100


def require_sampler() -> None:
    """Refuse a study that needs NumPyro where it is not installed, before any work is done."""
    try:
        import numpyro  # noqa: F401
    except ImportError:
        raise InputError('Meyers\' models need the extra `bayes`. In the checkout: pip install ".[bayes]"') from None


def meyers(work: SegmentAnalysis, *, model: str) -> Distribution:
    """Sample one of Meyers' models, and simulate the outcome from each draw of its parameters."""
    from claimlayer.methods.bayes.sampler import Chains

    options, n_replicates = work.study.ranges.bayes, work.study.ranges.replicates
    rng = work.stream(model).generator()
    prepared = prepare(model, work.ladder, options)
    task = Chains(model, prepared.cells, options, int(rng.integers(2**31)))
    chains = list(work.runner.map(f"Sampling {model}", task, options.chains, 1))
    by_chain = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
    pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in by_chain.items()}
    n_sampled = by_chain["diverged"].size
    # Each posterior draw is used equally often, with fresh process error each time.
    chosen = np.arange(max(n_replicates, n_sampled)) % n_sampled

    def simulate(replicates: slice) -> Floats:
        parameters = {name: values[chosen[replicates]] for name, values in pooled.items()}
        with np.errstate(over="ignore", invalid="ignore"):
            increments = future_increments(model, work.triangle, prepared, parameters, rng)
            return _reserves(work, _with_tail(work, increments, rng), rng)

    reserves = _in_blocks(work, simulate, len(chosen))
    if not np.abs(reserves).max() < _OVERFLOW:  # NaN fails this too
        raise InputError("some draws overflow: the triangle says too little about some origin or age.")
    named = _named_parameters(work, model, by_chain, prepared.unit)
    named["reserve"] = reserves[:, :n_sampled].sum(axis=0).reshape(options.chains, -1)
    convergence = _convergence(named, by_chain["diverged"])
    return Distribution(
        reserves[:, rng.permutation(len(chosen))[:n_replicates]],
        work.reserve(CHAIN_LADDER),
        warnings=prepared.warnings + convergence.warnings,
        tables=dict(convergence.tables),
        effective=convergence.effective_reserves,
    )


def verrall(work: SegmentAnalysis, *, name: str, is_normal: bool) -> Distribution:
    """Verrall's chain ladder with priors on its links. Its posterior is conjugate, so it needs no chains."""
    model, rng = _verrall_model(work, is_normal=is_normal), work.stream(name).generator()
    means = _with_tail(work, model.future(rng, 1)[1][:, :, None], None)

    def simulate(replicates: slice) -> Floats:
        increments, _ = model.future(rng, replicates.stop - replicates.start)
        return _reserves(work, _with_tail(work, increments, rng), rng)

    draws = _in_blocks(work, simulate, work.study.ranges.replicates)
    return Distribution(draws, _reserves(work, means, None)[:, 0], warnings=work.ladder.warnings())


def verrall_bornhuetter_ferguson(work: SegmentAnalysis) -> Distribution:
    """Verrall's model with a prior on each origin's ultimate, which lies between the chain ladder and the BF."""
    model, rng = _verrall_model(work, is_normal=False), work.stream("verrall_bf").generator()
    _, means, credibility = bornhuetter_ferguson(model, rng, 1)

    def simulate(replicates: slice) -> Floats:
        outcomes, _, _ = bornhuetter_ferguson(model, rng, replicates.stop - replicates.start)
        return _reserves(work, outcomes, rng)

    return Distribution(
        _in_blocks(work, simulate, work.study.ranges.replicates),
        _reserves(work, means, None)[:, 0],
        warnings=work.ladder.warnings(),
        tables={"credibility": pl.DataFrame({"origin": work.segment.grid.origins, "credibility": credibility})},
    )


def _verrall_model(work: SegmentAnalysis, *, is_normal: bool) -> Verrall:
    if work.study.model.per_exposure:
        raise InputError("it weights by losses, so it takes no model.per_exposure.")
    plain = {"average": "volume", "drop_high": 0, "drop_low": 0, "tail_attach": None, "pool": False, "benchmark": {}}
    ladder = Ladder(work.triangle, work.study.model.model_copy(update=plain))
    scale = None if is_normal else float(Residuals.of_ladder(ladder, OdpSection()).scale)
    return Verrall(ladder, work.study.ranges.bayes.factors, scale)


# From a model's increments to reserves. Without `rng` they are the means.


def _with_tail(work: SegmentAnalysis, increments: Floats, rng: np.random.Generator | None) -> Projection:
    """Add the study's tail to whole origins' future increments, origins x ages x replicates."""
    latest, tail = work.triangle.latest[:, None], work.ladder.factors[-1]
    if rng:
        tail = tail + work.study.model.tail_sd * rng.standard_normal(increments.shape[2])
    beyond_last_age = (latest + increments.sum(axis=1)) * (tail - 1)
    return Projection(latest, np.concatenate([increments, beyond_last_age[:, None]], axis=1), np.zeros(1, bool))


def _reserves(work: SegmentAnalysis, whole: Projection, rng: np.random.Generator | None) -> Floats:
    """Origins x replicates. A part origin takes the chain ladder's shares, and the rest of a short period its error."""
    unpaid = work.on_triangle(CHAIN_LADDER)
    future = unpaid.adjusted(whole, work.triangle.as_replicate, unpaid.shares).future
    reserves = within(future, work.horizon) + work.case_reserve[:, None]
    if rng and work.segment.grid.short_months:
        reserves += np.sqrt(rest_variances(work))[:, None] * rng.standard_normal(reserves.shape)
    return np.asarray(reserves)


def _in_blocks(work: SegmentAnalysis, simulate: Callable[[slice], Floats], count: int) -> Floats:
    """Simulate `count` replicates, only so many at a time as keep the memory small."""
    size = max(1, _CELLS_AT_ONCE // work.horizon.size)
    return np.hstack([simulate(slice(start, min(start + size, count))) for start in range(0, count, size)])


# Whether the chains can be trusted.


class _Convergence(NamedTuple):
    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    effective_reserves: float  # how many independent draws those of the reserve are worth


def _named_parameters(work: SegmentAnalysis, model: str, draws: dict[str, Floats], unit: float) -> dict[str, Floats]:
    """Chains x draws for each single parameter, under Meyers' name for it, and with delta in the user's currency."""
    grid = work.segment.grid
    named: dict[str, Floats] = {name: draws[name] for name in ("gamma", "rho", "tau") if name in draws}
    if "delta" in draws:
        named["delta"] = draws["delta"] * unit
    ages = grid.ages[1:] if model in INCREMENTAL else grid.ages[:-1]
    linear = ["logelr", *(f"alpha[{origin}]" for origin in grid.origins[1:]), *(f"beta[{age}]" for age in ages)]
    named.update(zip(linear, np.moveaxis(draws["linear"], 2, 0), strict=True))
    named.update(zip((f"sigma[{age}]" for age in grid.ages), np.moveaxis(draws["sigma"], 2, 0), strict=True))
    return named


def _convergence(named: dict[str, Floats], diverged: Floats) -> _Convergence:
    """Judge the chains of each parameter, of which the reserve is the last. One that never moves counts as sound."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    values, n_draws = np.stack(list(named.values()), axis=2), diverged.size
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.nan_to_num(split_gelman_rubin(values), nan=1.0, posinf=99.0)
        effective = np.nan_to_num(effective_sample_size(values), nan=n_draws)
    effective = np.where(effective > 0, np.minimum(effective, n_draws), n_draws)
    is_trusted = r_hat.max() <= MOST_R_HAT and effective.min() >= LEAST_EFFECTIVE and diverged.mean() <= MOST_DIVERGED

    low, high = np.percentile(values, (5, 95), axis=(0, 1))
    summary = {
        "parameter": list(named),
        "mean": values.mean(axis=(0, 1)),
        "sd": values.std(axis=(0, 1)),
        "p5": low,
        "p95": high,
        "r_hat": r_hat,
        "ess": effective,
    }
    checks = {
        "draws": n_draws,
        "divergences": int(diverged.sum()),
        "worst_r_hat": r_hat.max(),
        "least_ess": effective.min(),
        "trusted": bool(is_trusted),
    }
    warnings = []
    if not is_trusted:
        warnings.append(
            f"do not trust this fit: R-hat is over {MOST_R_HAT}, an effective sample is under {LEAST_EFFECTIVE}, or "
            f"over {MOST_DIVERGED:.0%} of draws diverged. See mcmc_checks, and raise ranges.bayes.warmup, "
            "ranges.bayes.draws or ranges.bayes.target_accept."
        )
    tables = {"mcmc": pl.DataFrame(summary), "mcmc_checks": pl.DataFrame(checks), "traces": _traces(named)}
    return _Convergence(tables, warnings, float(effective[-1]))


def _traces(named: dict[str, Floats]) -> pl.DataFrame:
    """Evenly spaced draws of the parameters that belong to no one origin or age."""
    n_chains, n_draws = named["reserve"].shape
    kept = np.arange(0, n_draws, math.ceil(n_draws / _TRACE_LENGTH))
    chain, draw = np.arange(n_chains).repeat(len(kept)), np.tile(kept, n_chains)
    return pl.concat(
        pl.DataFrame({"parameter": name, "chain": chain + 1, "draw": draw, "value": values[chain, draw]})
        for name, values in named.items()
        if "[" not in name
    )
