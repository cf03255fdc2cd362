"""Model risk: what no resampling of one model can see. Errors are origins x replicates, with a mean of zero.

It has two sources. The members disagree, and the right mixture of them is not known. And the tests leave open whether
the business has changed, when, and by how much.
"""

from __future__ import annotations

import numpy as np

from claimlayer.analysis.assumptions.detection import Changes
from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.book.segment import Segment
from claimlayer.changes.restatement import Restatement
from claimlayer.changes.weighing import Kind
from claimlayer.triangles.ladder import develop, link_sums
from claimlayer.triangles.triangle import Triangle

# A case reserve shows anything from all of a period's inflation, if it was just reviewed, to none. So the size of a
# change in inflation is in doubt by about this share of itself, however many claims there are.
_INFLATION_DOUBT = 0.3
_MOST_PATHS = 1000  # that are projected; further replicates take these again
_CELLS_AT_ONCE = 2_000_000


def of_members(rng: np.random.Generator, reserves: Floats, resampled: Floats, weights: Floats, count: int) -> Floats:
    """The error of a weighted mean whose terms each have their own: a member's is its distance from the others' mean.

    Members differ by chance too, and that is in the estimation error already. So only the variance beyond it counts,
    as in DerSimonian and Laird's meta-analysis. `reserves` is members x origins, and `resampled` members x replicates.
    """

    def weighted_distances(figures: Floats) -> Floats:
        return np.asarray(ratio(weights, 1 - weights)[:, None] * (figures - weights @ figures))

    distances = weighted_distances(reserves)
    variance = (distances.sum(axis=1) ** 2).sum()
    by_chance = weighted_distances(resampled).var(axis=1, ddof=1).sum()
    share = np.sqrt(ratio(max(variance - by_chance, 0.0), variance))
    return np.asarray(share * distances.T @ rng.standard_normal((len(weights), count)))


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
    paths = {kind: np.zeros((len(timeline.years), n_paths)) for kind in Kind}
    for kind in changes.restated_kinds:
        if kind in changes.found:
            paths[kind] = changes.found[kind].draw(rng, n_paths)
    paths[Kind.INFLATION] *= rng.normal(1, _INFLATION_DOUBT, n_paths)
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
    before, after = link_sums(paid, usable)
    if incurred is None:
        future = develop(triangle.latest_in(paid), triangle.latest_age, ratio(after, before, 1.0))
    else:
        held = np.nan_to_num(incurred) - paid
        held_before, held_after = link_sums(held, usable)
        future, now_held = np.zeros(shape), triangle.latest_in(held)
        for layer in range(usable.shape[1]):
            is_moving = triangle.latest_age <= layer
            future[is_moving, layer + 1] = now_held[is_moving] * ratio(after[layer] - before[layer], held_before[layer])
            now_held[is_moving] *= ratio(held_after[layer], held_before[layer], 1.0)
    return np.asarray((future * restatement.payments[:, :-1] * horizon[:, :-1, None]).sum(axis=1))
