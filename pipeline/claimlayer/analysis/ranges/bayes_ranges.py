"""The Bayesian ranges, with the checks that say whether a chain can be trusted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import polars as pl

from claimlayer.analysis.ranges.triangle_ranges import rest_variances
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats
from claimlayer.bayes import verrall as opinion
from claimlayer.bayes.inputs import INCREMENTAL, prepare
from claimlayer.bayes.meyers import future_increments
from claimlayer.errors import InputError
from claimlayer.resampling.case_bootstrap import within
from claimlayer.resampling.distribution import Distribution
from claimlayer.study.ranges_section import OdpSection
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.residuals import Residuals
from claimlayer.triangles.triangle import Projection

MOST_R_HAT, LEAST_EFFECTIVE, MOST_DIVERGED = 1.05, 100, 0.01
_BLOCK_CELLS, _TRACE_LENGTH = 2_000_000, 250


def require_sampler() -> None:
    try:
        import numpyro  # noqa: F401
    except ImportError:
        raise InputError('Meyers\' models need the extra `bayes`. In the checkout: pip install ".[bayes]"') from None


def _developed(work: SegmentAnalysis, steps: Floats, rng: np.random.Generator | None) -> Projection:
    """Whole origins' future increments (origins x ages x replicates), with the study's tail added."""
    ladder, latest = work.ladder, work.triangle.latest[:, None]
    tail = ladder.factors[-1] + (ladder.model.tail_sd * rng.standard_normal(steps.shape[2]) if rng else 0.0)
    steps = np.concatenate([steps, ((latest + steps.sum(axis=1)) * (tail - 1))[:, None]], axis=1)
    return Projection(latest, steps, np.zeros(1, bool))


def _reserves(work: SegmentAnalysis, whole: Projection, rng: np.random.Generator | None) -> Floats:
    """Origins x replicates. A part origin takes the chain ladder's shares; with `rng`, a short period its error."""
    unpaid = work.unpaid("chain_ladder")
    future = unpaid.adjusted(whole, work.triangle.as_replicate, unpaid.shares).future
    reserves = within(future, work.horizon) + work.case_reserve[:, None]
    if rng and work.segment.grid.short_months:
        reserves += np.sqrt(rest_variances(work))[:, None] * rng.standard_normal(reserves.shape)
    return np.asarray(reserves)


def _in_blocks(work: SegmentAnalysis, draw: Callable[[slice], Floats], count: int) -> Floats:
    size = max(1, _BLOCK_CELLS // work.horizon.size)
    return np.hstack([draw(slice(start, min(start + size, count))) for start in range(0, count, size)])


def meyers(work: SegmentAnalysis, *, model: str) -> Distribution:
    from claimlayer.bayes.sampler import Chains

    options, count, rng = work.study.ranges.bayes, work.study.ranges.replicates, work.stream(model).generator()
    ladder = work.ladder
    prepared = prepare(model, ladder, options)
    task = Chains(model, prepared.cells, options, int(rng.integers(2**31)))
    chains = [own for _, own in work.runner.map(f"Sampling {model}", task, options.chains, 1)]
    draws = {name: np.stack([own[name] for own in chains]) for name in chains[0]}
    flat, sampled = ({name: own.reshape(-1, *own.shape[2:]) for name, own in draws.items()}, draws["diverged"].size)
    # Each posterior draw is used equally often, with fresh process error each time.
    chosen = np.arange(max(count, sampled)) % sampled

    def reserves(part: slice) -> Floats:
        parameters = {name: values[chosen[part]] for name, values in flat.items()}
        with np.errstate(over="ignore", invalid="ignore"):
            steps = future_increments(model, work.triangle, prepared, parameters, rng)
            return _reserves(work, _developed(work, steps, rng), rng)

    found = _in_blocks(work, reserves, len(chosen))
    if not np.abs(found).max() < 1e100:
        raise InputError("some draws overflow: the triangle says too little about some origin or age.")
    named = _named(work, model, draws, prepared.unit) | {
        "reserve": found[:, :sampled].sum(axis=0).reshape(options.chains, -1)
    }
    tables, warnings, effective = _convergence(named, draws["diverged"])
    kept = found[:, rng.permutation(len(chosen))[:count]]
    return Distribution(
        kept, work.reserve("chain_ladder"), warnings=prepared.warnings + warnings, tables=tables, effective=effective
    )


def _named(work: SegmentAnalysis, model: str, draws: dict[str, Floats], unit: float) -> dict[str, Floats]:
    """Chains x draws, for each parameter."""
    grid = work.segment.grid
    ages = grid.ages[1:] if model in INCREMENTAL else grid.ages[:-1]
    linear = ["logelr", *(f"alpha[{origin}]" for origin in grid.origins[1:]), *(f"beta[{age}]" for age in ages)]
    found: dict[str, Floats] = {
        name: draws[name] * (unit if name == "delta" else 1)
        for name in ("gamma", "rho", "tau", "delta")
        if name in draws
    }
    found |= dict(zip(linear, np.moveaxis(draws["linear"], 2, 0), strict=True))
    return found | dict(zip((f"sigma[{age}]" for age in grid.ages), np.moveaxis(draws["sigma"], 2, 0), strict=True))


def _convergence(named: dict[str, Floats], diverged: Floats) -> tuple[dict[str, pl.DataFrame], list[str], float]:
    """The tables, any warning, and the reserve's effective sample size."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    values = np.stack(list(named.values()), axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.nan_to_num(split_gelman_rubin(values), nan=1.0, posinf=99.0)
        effective = np.nan_to_num(effective_sample_size(values), nan=diverged.size)
    effective = np.where(effective > 0, np.minimum(effective, diverged.size), diverged.size)
    low, high = np.percentile(values, (5, 95), axis=(0, 1))
    summary = {
        "parameter": list(named),
        "mean": values.mean(axis=(0, 1)),
        "sd": values.std(axis=(0, 1)),
        "p5": low,
        "p95": high,
    }
    is_sound = bool(
        r_hat.max() <= MOST_R_HAT and effective.min() >= LEAST_EFFECTIVE and diverged.mean() <= MOST_DIVERGED
    )
    checks = {
        "draws": diverged.size,
        "divergences": int(diverged.sum()),
        "worst_r_hat": r_hat.max(),
        "least_ess": effective.min(),
        "trusted": is_sound,
    }
    traced, stride = [name for name in named if "[" not in name], -(-diverged.shape[1] // _TRACE_LENGTH)
    chain, draw = (own[:, ::stride].ravel() for own in np.indices((len(diverged), diverged.shape[1])))
    traces = pl.concat(
        pl.DataFrame({"parameter": name, "chain": chain + 1, "draw": draw, "value": named[name][chain, draw]})
        for name in traced
    )
    warning = (
        f"do not trust this fit: R-hat is over {MOST_R_HAT}, an effective sample is under {LEAST_EFFECTIVE}, or over "
        f"{MOST_DIVERGED:.0%} of draws diverged. See mcmc_checks, and raise bayes.warmup, bayes.draws or "
        "bayes.target_accept."
    )
    tables = {
        "mcmc": pl.DataFrame(summary | {"r_hat": r_hat, "ess": effective}),
        "mcmc_checks": pl.DataFrame(checks),
        "traces": traces,
    }
    return tables, [warning] * (not is_sound), float(effective[-1])


def verrall(work: SegmentAnalysis, *, variant: str) -> Distribution:
    ladder, rng = work.ladder, work.stream(variant).generator()
    if work.study.model.per_exposure:
        raise InputError("it weights by losses, so it takes no model.per_exposure.")
    # The scale is that of the data, so it follows the cells that are left in, and not the factors that are selected.
    unselected = ChainLadder(work.triangle, ladder.model.model_copy(update={"factors": {}}))
    scale = None if variant == "verrall_normal" else Residuals.of_ladder(unselected, OdpSection()).scale
    model, tables = opinion.Verrall(ladder, work.study.ranges.bayes.factors, scale), {}
    if variant == "verrall_bf":
        _, means, credibility = opinion.bornhuetter_ferguson(model, rng, 1)
        tables["credibility"] = pl.DataFrame({"origin": work.segment.grid.origins, "credibility": credibility})
    else:
        means = _developed(work, model.future(rng, 1)[1][:, :, None], None)

    def reserves(part: slice) -> Floats:
        count = part.stop - part.start
        if variant == "verrall_bf":
            return _reserves(work, opinion.bornhuetter_ferguson(model, rng, count)[0], rng)
        return _reserves(work, _developed(work, model.future(rng, count)[0], rng), rng)

    draws = _in_blocks(work, reserves, work.study.ranges.replicates)
    return Distribution(draws, _reserves(work, means, None)[:, 0], warnings=ladder.link_warnings, tables=tables)
