"""A claim-level model's process error, from how its ultimates for past claims were revised.

A claim's error is the sum of the revisions to its ultimate, one at each later age. Their variance grows as a power of
what the claim has still to pay, so one large claim can outweigh the rest of its origin.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.layers.variance import BandSums, fit_law
from claimlayer.methods.process import Moments
from claimlayer.methods.projection import Projection
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.runtime.spillable import SpillableList
from claimlayer.runtime.threads import Additions, add_up

_LEAST_SIZE = 0.01  # of a typical claim
_LARGEST_CLAIMS, _LARGEST_SHARE = 20, 0.05  # of an age's claims, the most that are weighted down for their size
_PAST_ULTIMATES: WeakKeyDictionary[Forecaster, SpillableList[Floats]] = WeakKeyDictionary()


class Forecaster(Protocol):
    """A fitted model that can say what it would have expected of a claim at any of its past ages."""

    segment: Segment
    triangle: Triangle
    usable: Mask

    @property
    def point(self) -> Projection: ...

    def ultimates_at(self, block: ClaimBlock, ages: range) -> Floats: ...


class _Revisions(NamedTuple):
    """One block's claims that were reported by an age: their sizes then, and claims x ages of later revisions.

    `is_seen` marks the later ages that count. The revisions are zero at the others.
    """

    age: int
    size: Floats
    revisions: Floats
    is_seen: Mask


def revision_moments(model: Forecaster, history: Forecaster, horizon: Mask) -> Moments:
    """By origin, for the claims of `model`. `history` gives the moments of a claim of size 1, from each age on."""
    grid = model.segment.grid
    power, per_unit = _revisions_per_unit(history)
    size_sums = np.zeros((2, grid.n_origins))

    def sizes_now(block: ClaimBlock) -> Floats:
        latest = block.paid.shape[1] - 1
        return _sizes(model, block, latest, model.ultimates_at(block, range(latest, latest + 1))[:, 0])

    for block, size in model.segment.blocks_with(sizes_now):
        size_sums[:, block.origin] += (size[size > 0, None] ** np.array([power, 1.5 * power])).sum(axis=0)
    is_ahead = horizon[:, :-1] & model.triangle.future
    second, third = (is_ahead * per_unit[:, grid.reached - 1]).sum(axis=2) * size_sums
    # A revision is of the ultimate, of which only a share falls within a backtest's horizon.
    future = np.abs(model.point.future[:, :, 0])
    share = ratio((future * horizon).sum(axis=1), future.sum(axis=1))
    return Moments(second * share**2, third * share**3)


def _sizes(model: Forecaster, block: ClaimBlock, age: int, ultimate: Floats) -> Floats:
    """Each claim's size at an age: what it was expected to pay later, and never less than its case reserve.

    A claim of which nothing more is expected may still reopen, so each reported one has a small size at least.
    """
    paid = block.paid[:, age]
    size = np.abs(ultimate - paid)
    if block.incurred is not None:
        size = np.maximum(size, np.abs(block.incurred[:, age] - paid))
    return np.asarray(np.maximum(size, _LEAST_SIZE * model.segment.typical_claim) * (block.report_age <= age))


def past_ultimates(model: Forecaster) -> Iterator[tuple[ClaimBlock, Floats]]:
    """Yield each block with claims x ages of ultimates, as the model would have put them at each age so far.

    They are dear and are gone through three times, so they are kept for as long as the model is.
    """
    blocks = model.segment.blocks
    assert blocks is not None
    if model not in _PAST_ULTIMATES:
        kept: SpillableList[Floats] = blocks.sibling()
        for _, found in model.segment.blocks_with(lambda block: model.ultimates_at(block, range(block.paid.shape[1]))):
            kept.append(found, found.nbytes)
        _PAST_ULTIMATES[model] = kept
    return zip(blocks, _PAST_ULTIMATES[model], strict=True)


def _add_revisions(model: Forecaster, additions_of: Callable[[_Revisions], Additions]) -> None:
    """Make the additions of each block, at each age from which the model may learn."""
    n_ages = model.segment.grid.n_ages

    def of_block(with_ultimates: tuple[ClaimBlock, Floats]) -> Additions:
        block, ultimates = with_ultimates
        reached, is_usable = block.paid.shape[1], model.usable[block.origin]
        revisions = np.pad(np.diff(ultimates, axis=1), ((0, 0), (1, n_ages - reached)))
        for age in np.flatnonzero(is_usable).tolist():
            size = _sizes(model, block, age, ultimates[:, age])
            is_seen = np.append(False, is_usable) & (np.arange(n_ages) > age)
            yield from additions_of(_Revisions(age, size[size > 0], revisions[size > 0] * is_seen, is_seen))

    add_up(of_block, past_ultimates(model))


def _revisions_per_unit(model: Forecaster) -> tuple[float, Floats]:
    """The power, and 2 x ages now x later ages: the revisions' second and third moments for a claim of size 1."""
    n_ages, typical_size = model.segment.grid.n_ages, model.segment.typical_claim
    bands = BandSums.zeros(n_ages)

    def to_bands(past: _Revisions) -> Additions:
        added = bands.of_steps(past.age, past.size, past.revisions[:, past.age + 1], typical_size)
        return zip(bands, added, strict=True)

    _add_revisions(model, to_bands)
    law = fit_law(bands)

    # All but the very largest claims count in full, so past origins' variance is matched even if the power is not.
    n_larger = bands.steps[:, ::-1].cumsum(axis=1)[:, ::-1]
    is_bulk = n_larger >= np.minimum(_LARGEST_CLAIMS, _LARGEST_SHARE * n_larger[:, :1])
    caps = np.where(is_bulk & (bands.steps > 0), bands.mean_size, 0.0).max(axis=1)
    moments, units = np.zeros((2, 2, n_ages, n_ages))

    def to_moments(past: _Revisions) -> Additions:
        for place, (order, power) in enumerate([(2, law.power), (3, 1.5 * law.power)]):
            weight = np.minimum(caps[past.age] / past.size, 1.0) ** power
            yield moments[place, past.age], weight @ past.revisions**order
            yield units[place, past.age], (weight @ past.size**power) * past.is_seen

    _add_revisions(model, to_moments)
    return law.power, ratio(moments, units)
