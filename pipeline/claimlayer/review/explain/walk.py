"""The walk from the chain ladder to the layered reserve, in steps that add up."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from claimlayer.methods.protocol import AVERAGE_KEYS, TYPED_KEYS
from claimlayer.methods.registry import CHAIN_LADDER, LAYERED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.frames import Rows
from claimlayer.ranges.case_bootstrap import case_draws
from claimlayer.study.model_section import ModelSection
from claimlayer.study.study import memory_bytes

# The steps before the covariates', as mix.csv names them.
START = CHAIN_LADDER
SELECTED = "without_selected_factors"
PER_EXPOSURE = "without_exposure_weights"
FROM_ZERO = "development_from_zero"

_MOST_EXACT = 5  # covariates; the exact shares take a fit for every subset
_COPIES_OF_DESIGN = 2  # the records that a layer is fitted on, and those that it projects
_LEAST_BYTES_FOR_THREADS = 200_000  # of a replicate; a smaller fit's time goes on Python, which threads cannot share


def walk(work: SegmentAnalysis) -> Rows:
    """Each step's change, and the reserve after it.

    The layers take neither selected factors nor weights by exposure, so the first steps take those out again. The next
    leads to the layers with no covariates, and then each covariate has one.
    """
    model, case_reserve = work.study.model, work.case_reserve.sum()
    covariates = sorted(model.modelled)
    developments = work.kept("walk", lambda: _developments(work, covariates), of=LAYERED)

    def reserve(used: frozenset[str]) -> float:
        return float(developments[tuple(sorted(used))] + case_reserve)

    reached = {START: float(work.reserve(START).sum())}
    defaults = ModelSection()
    selection_keys = [key.removeprefix("model.") for key in TYPED_KEYS | AVERAGE_KEYS]
    plain = {name: getattr(defaults, name) for name in selection_keys}
    if any(getattr(model, name) != default for name, default in plain.items()):
        reached[SELECTED] = float(work.with_model(**plain).reserve(START).sum())
    if model.per_exposure:
        reached[PER_EXPOSURE] = float(work.with_model(**plain, per_exposure=False).reserve(START).sum())
    reached[FROM_ZERO] = reserve(frozenset())
    shares = dict(zip(covariates, _shares(reserve, covariates), strict=True))
    changes = list(np.diff(list(reached.values()), prepend=reached[START]))
    changes += [shares[name] for name in model.modelled]
    return Rows(
        {
            "step": [*reached, *model.modelled],
            "change": np.array(changes),
            "reserve": reached[START] + np.cumsum(changes),
        }
    )


def _sizes(count: int) -> Sequence[int]:
    """To how many others a covariate is added."""
    return range(count) if count <= _MOST_EXACT else (0, count - 1)


def _developments(work: SegmentAnalysis, covariates: Sequence[str]) -> dict[tuple[str, ...], float]:
    """The layers' total development under each subset of the covariates that the shares need, refitted in parallel."""
    layers, count = work.layers(), len(covariates)
    sizes = sorted({0} | {size + added for size in _sizes(count) for added in (0, 1)})
    subsets = [subset for size in sizes for subset in itertools.combinations(covariates, size)]

    def development(used: tuple[str, ...]) -> float:
        fit = layers if len(used) == count else layers.changed(lambda layered: layered.with_only(used))
        return float(fit.point.future.sum())

    # Each refit has designs of its own.
    refit_bytes = _COPIES_OF_DESIGN * layers.replicate_bytes * (count + 1)
    most_jobs = 1
    if layers.replicate_bytes >= _LEAST_BYTES_FOR_THREADS:
        most_jobs = max(1, memory_bytes(work.study) // refit_bytes)
    return dict(zip(subsets, work.runner.on_threads(development, subsets, most_jobs=most_jobs), strict=True))


def _shares(reserve: Callable[[frozenset[str]], float], names: Sequence[str]) -> list[float]:
    """Shapley values: each covariate's effect, averaged over every order in which they could be added.

    With many covariates the average is over adding it first and adding it last. That is exact unless three or more
    interact; what they leave is shared in proportion to size.
    """
    count = len(names)

    def effect(name: str, size: int) -> float:
        """What a covariate adds to `size` others, on average."""
        others = map(frozenset, itertools.combinations([other for other in names if other != name], size))
        return sum(reserve(used | {name}) - reserve(used) for used in others) / math.comb(count - 1, size)

    shares = np.array([np.mean([effect(name, size) for size in _sizes(count)]) for name in names])
    left_over = reserve(frozenset(names)) - reserve(frozenset()) - shares.sum()
    weights = np.abs(shares) + 1e-300
    return list(shares + left_over * weights / weights.sum())


def difference(work: SegmentAnalysis, *, with_interval: bool) -> pl.DataFrame:
    """Layered less chain ladder. Both are refitted on the same resamples, so the book's own noise cancels."""
    gap = float((work.reserve(LAYERED) - work.reserve(START)).sum())
    low = high = could_be_noise = None
    if with_interval:
        gaps = (case_draws(work, LAYERED).development - case_draws(work, START).development).sum(axis=0)
        rounding = 1e-9 * np.abs(work.reserve(START)).sum()
        low, high = np.percentile(np.where(np.abs(gaps) > rounding, gaps, 0.0), (5, 95)).tolist()
        could_be_noise = low <= 0 <= high
    schema = {"difference": pl.Float64, "p5": pl.Float64, "p95": pl.Float64, "could_be_noise": pl.Boolean}
    return pl.DataFrame([(gap, low, high, could_be_noise)], schema, orient="row")


def whole_book_walk(walks: pl.DataFrame) -> pl.DataFrame:
    """Add up the segments' walks. A step that only some of them take, as for a judgement, is no change in the rest."""
    steps = walks["step"].unique(maintain_order=True).to_list()
    first_steps = [step for step in (START, SELECTED, PER_EXPOSURE) if step in steps]
    steps = first_steps + [step for step in steps if step not in first_steps]
    changes = np.array([walks.filter(step=step)["change"].to_numpy().sum() for step in steps])
    start = walks.filter(step=START)["reserve"].to_numpy().sum()
    return pl.DataFrame({"step": steps, "change": changes, "reserve": start + changes.cumsum()})
