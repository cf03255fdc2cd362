"""Model risk: what no resampling of one model can see. Errors are origins x replicates, with a mean of zero.

of_members      the members disagree, and the right mixture of them is not known
of_restatement  the tests leave open whether the business has changed, when, and by how much
of_shifts       the later origins' claims are fewer, more, smaller or larger, or claims close at another pace
of_tail         nothing has been seen after the last age
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from claimlayer.book.links import link_sums
from claimlayer.book.segment import Segment
from claimlayer.methods.changes.detection import Changes
from claimlayer.methods.changes.restatement import Restatement
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.methods.trends.weighing import Kind
from claimlayer.methods.triangles.ladder import develop
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Mask, ratio

MEMBER_DOUBT = 1.0  # times the members' spread; at 1, any of them may be the right one
# A case reserve shows anything from all of a period's inflation, if it was just reviewed, to none. So the size of a
# change in inflation is in doubt by about this share of itself, however many claims there are.
INFLATION_DOUBT = 0.3
SPEED_DOUBT = 0.2  # the standard deviation of the reserve, for each unit of change in the log of the pace
SHIFT_DOUBT = 0.3  # the standard deviation of an origin's reserve, for each unit of shift in the logs
TAIL_DOUBT = 0.5  # the tail's coefficient of variation
THIN_LAYER = 200  # small amounts, or four typical claims
_MOST_PATHS = 1000  # that are projected; further replicates take these again
_CELLS_AT_ONCE = 2_000_000


def of_members(rng: np.random.Generator, reserves: Floats, weights: Floats, count: int) -> Floats:
    """Each member may be the right one, by its weight. `reserves` is members x origins."""
    distances = np.sqrt(weights)[:, None] * (reserves - weights @ reserves)
    return np.asarray(MEMBER_DOUBT * distances.T @ rng.standard_normal((len(weights), count)))


def of_shifts(rng: np.random.Generator, changes: Changes, count: int) -> Floats:
    """As shares of each origin's reserve. A shift says that the reserve may be out, and not in which direction."""
    first_periods = changes.timeline.period_of[:, 0]
    shares = np.zeros((len(first_periods), count))
    for kind in (Kind.NUMBER, Kind.SIZE):
        if kind in changes.found:
            shifts = changes.found[kind].draw(rng, count)[first_periods].clip(-1, 1)
            shares += SHIFT_DOUBT * shifts * rng.standard_normal(count)
    if Kind.SPEED in changes.found and Kind.SPEED not in changes.restated_kinds:
        paces = changes.found[Kind.SPEED].draw(rng, count)[: changes.timeline.latest + 1]
        shares += SPEED_DOUBT * np.ptp(paces, axis=0).clip(max=1) * rng.standard_normal(count)
    return shares


def of_tail(rng: np.random.Generator, tail: Floats, count: int) -> Floats:
    """One gamma multiplies every origin's tail."""
    return np.outer(tail, rng.gamma(TAIL_DOUBT**-2, TAIL_DOUBT**2, count) - 1)


def adequacy_doubt(segment: Segment, changes: Changes, restated: Mapping[Kind, Floats], usable: Mask) -> float:
    """How far a projection of case reserves may be out through a change in adequacy that is not restated.

    It is the root mean square of the log of the error, over no change and each shape of one. The `restated` paths are
    taken as they are. With few loss runs, a small step is in every link, and so has a large effect.
    """
    if Kind.ADEQUACY not in changes.found or segment.incurred is None:
        return 0.0
    change, everywhere = changes.found[Kind.ADEQUACY], np.ones(changes.timeline.period_of.shape, bool)
    possible = np.column_stack([changes.path(Kind.ADEQUACY), change.shapes.paths * change.sizes])
    paths = {kind: np.broadcast_to(path[:, None], possible.shape) for kind, path in restated.items()}
    reserves = _reserves(segment, changes.restatement_for(paths | {Kind.ADEQUACY: possible}), usable, everywhere)
    sizes = np.abs(reserves).sum(axis=0)
    errors = ratio(sizes[1:] - sizes[0], (sizes[1:] + sizes[0]) / 2)
    return float(np.sqrt(change.chances @ errors**2))


def of_restatement(
    rng: np.random.Generator,
    segment: Segment,
    changes: Changes,
    usable: Mask,
    horizon: Mask,
    count: int,
    prices_are_given: bool,
) -> Floats:
    """As shares of each origin's reserve: how it moves over the paths that the tests allow.

    Refitting every member for each path would be slow, so the move is that of a plain projection of the triangles.
    """
    timeline, n_paths = changes.timeline, min(count, _MOST_PATHS)
    paths = {kind: np.zeros((len(timeline.years), n_paths)) for kind in changes.restated_kinds}
    for kind in paths:
        if kind in changes.found:
            paths[kind] = changes.found[kind].draw(rng, n_paths)
    paths[Kind.INFLATION] *= rng.normal(1, INFLATION_DOUBT, n_paths)
    if prices_are_given:
        paths[Kind.INFLATION][timeline.latest :] = paths[Kind.INFLATION][timeline.latest]
    at_once = max(_CELLS_AT_ONCE // segment.paid.size, 1)
    batches = (
        {kind: drawn[:, start : start + at_once] for kind, drawn in paths.items()}
        for start in range(0, n_paths, at_once)
    )
    reserves = np.hstack([_reserves(segment, changes.restatement_for(batch), usable, horizon) for batch in batches])
    # An origin whose plain reserve is next to nothing, by payments and recoveries that cancel, has no share to go by.
    shares = ratio(reserves - reserves.mean(axis=1, keepdims=True), np.abs(reserves).mean(axis=1, keepdims=True))
    return np.asarray(shares[:, np.arange(count) % n_paths])


def _reserves(segment: Segment, restatement: Restatement, usable: Mask, horizon: Mask) -> Floats:
    """Origins x paths: the payments to the last age, by the case reserves if there are any, or by the chain ladder."""
    triangle, shape = Triangle(segment), restatement.payments[:, :-1].shape
    given = None if segment.incurred is None else np.broadcast_to(segment.incurred[..., None], shape)
    paid, incurred = restatement.restated_triangles(np.broadcast_to(segment.paid[..., None], shape), given)
    paid = np.nan_to_num(paid)
    paid_sums = link_sums(paid, usable)
    before, after = paid_sums
    small_amount = Counting.of(segment).small_amount
    if incurred is None:
        future = develop(triangle.latest_in(paid), triangle.latest_age, paid_sums.links)
    else:
        held = np.nan_to_num(incurred) - paid
        held_before, held_after = link_sums(held, usable)
        future, now_held = np.zeros(shape), triangle.latest_in(held)
        for layer in range(usable.shape[1]):
            is_moving = triangle.latest_age <= layer
            # Case reserves in a thin layer are taken to be right, and to be paid in it.
            lacking = np.maximum(THIN_LAYER * small_amount - held_before[layer], 0.0)
            paid_rate = (after[layer] - before[layer] + lacking) / (held_before[layer] + lacking)
            future[is_moving, layer + 1] = now_held[is_moving] * paid_rate
            now_held[is_moving] *= held_after[layer] / (held_before[layer] + lacking)
    return np.asarray((future * restatement.payments[:, :-1] * horizon[:, :-1, None]).sum(axis=1))
