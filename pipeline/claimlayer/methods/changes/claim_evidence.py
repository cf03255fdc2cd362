"""What a cell's claims show of a change, each claim counting once.

A triangle's cell is at the mercy of its largest claim. An average over claims of something that is free of their size
is many times more precise, and that is what lets ten diagonals show a change of a few percent.

Two things are averaged. One is whether an open claim closed. The other is its revision: what it paid in the period and
then held, over what it held before. Stronger case reserves raise the revisions of the claims that stay open, once, and
lower those of the claims that close ever after. Inflation raises both, every period.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.changes.restatement import prices_of_case_reserves
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.methods.layers.covariate_rows import covariate_rows
from claimlayer.methods.trends.paths import Timeline
from claimlayer.methods.trends.weighing import Effect, Kind, Series, soft_log
from claimlayer.numerics.arrays import Floats, Ints, Mask, ramp, ratio
from claimlayer.numerics.encoding import Encoding
from claimlayer.numerics.ridge import ScaledDesign
from claimlayer.runtime.threads import Additions, add_up
from claimlayer.study.model_section import ModelSection

_MOST_COLUMNS = 50  # of the design, those that most claims have, by which a cell's mix is allowed for
FEWEST_CLAIMS = 5.0  # a cell counts in full from this many, and not at all with half; an average of few is not normal
LEAST_SPREAD = 0.4  # in logs; a revision counts in full this far from the usual one, or by their mean distance if more
_BINS = np.linspace(-8, 8, 801)  # of the revisions' logs
_HUBER_STEPS = 20


class Mix(NamedTuple):
    """The covariates as rows x columns, without an intercept, and each claim's row."""

    design: Floats
    row_of_claim: Ints

    @classmethod
    def of(cls, segment: Segment, model: ModelSection) -> Mix:
        rows = covariate_rows(segment, model.modelled, with_policies=False, by_origin=False)
        raw = Encoding.learn(model.formula, segment.covariates).design(rows.frame, rows.count).matrix[:, 1:]
        commonest = np.argsort(-np.bincount(rows.of_claim) @ (raw != 0), kind="stable")[:_MOST_COLUMNS]
        return cls(ScaledDesign(raw[:, commonest]).dense(), rows.of_claim)


class Averages(NamedTuple):
    """Origins x ages: the number of claims, and their mean value as it would be at the age's usual mix."""

    n_claims: Floats
    mean: Floats
    variance: Floats  # by age, of one claim's value

    @property
    def n_counted(self) -> Floats:
        """The number of claims, fading to none in a thin cell."""
        return np.asarray(self.n_claims * ramp(self.n_claims, FEWEST_CLAIMS / 2, FEWEST_CLAIMS))


def averages(
    segment: Segment, mix: Mix, is_used: Mask, values_of: Callable[[ClaimBlock], tuple[Floats, Floats]]
) -> Averages:
    """`values_of` gives claims x ages of values, and how far each counts. The mix's effects are found within cells."""
    n_columns = mix.design.shape[1]
    count, total, squares = np.zeros((3, *is_used.shape))
    columns, crossed = np.zeros((2, *is_used.shape, n_columns))
    gram = np.zeros((is_used.shape[1], n_columns, n_columns))

    def additions(block: ClaimBlock) -> Additions:
        values, weights = values_of(block)
        cells = block.origin, slice(values.shape[1])
        weights = weights * is_used[cells]
        weighted = weights * values
        yield count[cells], weights.sum(axis=0)
        yield total[cells], weighted.sum(axis=0)
        yield squares[cells], (weighted * values).sum(axis=0)
        if n_columns:
            design = mix.design[mix.row_of_claim[block.claims]]
            yield columns[cells], weights.T @ design
            yield crossed[cells], weighted.T @ design
            for age, of_age in enumerate(weights.T):
                counted = design[of_age > 0]
                yield gram[age], (counted.T * of_age[of_age > 0]) @ counted

    add_up(additions, segment.blocks or ())
    mean, mixes = ratio(total, count), ratio(columns, count[..., None])
    gram -= np.einsum("oac,oad->acd", columns, mixes)
    # The ridge is a few claims' worth, so that a level seen once at a late age cannot move its cell.
    score = (crossed - columns * mean[..., None]).sum(axis=0)
    effects = np.linalg.solve(gram + np.eye(n_columns), score[..., None])[..., 0]
    usual_mix = ratio(columns.sum(axis=0), count.sum(axis=0)[:, None])
    variance = (squares - total * mean).sum(axis=0) / np.maximum((count - 1).clip(min=0).sum(axis=0), 1.0)
    return Averages(count, mean - ((mixes - usual_mix) * effects).sum(axis=2), variance)


def closure_series(segment: Segment, mix: Mix, is_used: Mask) -> Series:
    """The log of each cell's closure hazard over that of its age, among the claims that have had money."""
    counting = Counting.of(segment)

    def closed(block: ClaimBlock) -> tuple[Floats, Floats]:
        shares = counting.shares(block)
        has_had_money = np.maximum.accumulate(shares.has_money, axis=1)
        is_open = np.minimum(shares.is_open, has_had_money)
        at_risk = np.pad(is_open[:, :-1], ((0, 0), (1, 0))) + np.diff(has_had_money, axis=1, prepend=0.0)
        return 1 - np.minimum(ratio(is_open, at_risk), 1.0), at_risk

    cells = averages(segment, mix, is_used, closed)
    count = cells.n_claims
    usual = ratio((count * cells.mean).sum(axis=0), count.sum(axis=0)).clip(1e-6, 1 - 1e-6)
    # A cell says nothing unless some of its claims are expected to close, and some to stay open.
    n_counted = cells.n_counted * ramp(count * np.minimum(usual, 1 - usual), 0.5, 1.0)
    share = (count * cells.mean.clip(0, 1) + usual / 2) / (count + 0.5)  # half a usual claim keeps the hazard finite
    hazard = -np.log1p(-usual)
    return Series(
        figure=soft_log(-np.log1p(-share) / hazard),
        variance=ratio(usual / (1 - usual) / hazard**2, n_counted, np.inf),
        effects={Kind.SPEED: Timeline(segment.grid).in_cells},
    )


def revision_effects(timeline: Timeline, held_share: Floats | float) -> dict[Kind, Effect]:
    """How the changes move a revision, of which `held_share` is case reserve and the rest payment."""
    share = np.asarray(held_share)[..., None]

    def of_case_reserves(paths: Floats) -> Floats:
        return np.asarray(share * timeline.in_cells(paths) - timeline.in_cells(paths, periods_before=1))

    def of_prices(paths: Floats) -> Floats:
        return np.asarray((1 - share) * timeline.in_cells(paths) + of_case_reserves(prices_of_case_reserves(paths)))

    return {Kind.ADEQUACY: of_case_reserves, Kind.INFLATION: of_prices}


class _Revisions(NamedTuple):
    """Claims x ages: the logs of the revisions, how far each counts, and the share of each that is still held."""

    logs: Floats
    weights: Floats
    held_share: Floats


def _revisions(block: ClaimBlock, counting: Counting, *, stays_open: bool) -> _Revisions:
    held = counting.shares(block).held.clip(min=0)
    before = np.pad(held[:, :-1], ((0, 0), (1, 0)))
    after = (held + np.diff(block.paid, axis=1, prepend=0.0)).clip(min=0)
    still_open = counting.share_for(held)
    weights = counting.share_for(np.minimum(before, after)) * (still_open if stays_open else 1 - still_open)
    is_counted = weights > 0
    logs, held_share = np.zeros((2, *held.shape))
    logs[is_counted] = np.log(after[is_counted] / before[is_counted])
    held_share[is_counted] = np.minimum(held[is_counted] / after[is_counted], 1.0)
    return _Revisions(logs, weights, held_share)


def revision_series(segment: Segment, mix: Mix, is_used: Mask, speed: Floats, *, stays_open: bool) -> Series:
    """Each cell's typical revision, among the claims that stayed open or among those that closed.

    It is Huber's estimate: a mean in which the few revisions far from the usual one count as if they were nearer. A
    change in `speed` brings revisions forward, which must not be taken for inflation.
    """
    timeline, counting, n_ages = Timeline(segment.grid), Counting.of(segment), segment.grid.n_ages
    histogram, held = np.zeros((n_ages, len(_BINS))), np.zeros(n_ages)

    def additions(block: ClaimBlock) -> Additions:
        revisions = _revisions(block, counting, stays_open=stays_open)
        is_seen = (revisions.weights > 0) & is_used[block.origin, : block.paid.shape[1]]
        age, weights = np.nonzero(is_seen)[1], revisions.weights[is_seen]
        yield histogram, _binned(age, revisions.logs[is_seen], weights, n_ages)
        yield held, np.bincount(age, weights * revisions.held_share[is_seen], n_ages)

    add_up(additions, segment.blocks or ())
    usual, spread, within = _huber_centre(histogram)

    def bounded(block: ClaimBlock) -> tuple[Floats, Floats]:
        revisions, ages = _revisions(block, counting, stays_open=stays_open), slice(block.paid.shape[1])
        return np.clip(revisions.logs - usual[ages], -spread[ages], spread[ages]) / within[ages], revisions.weights

    cells = averages(segment, mix, is_used, bounded)
    return Series(
        figure=cells.mean,
        # Handlers' round numbers can make a few claims agree exactly, which is no precision.
        variance=ratio(np.maximum(cells.variance, (spread / 4) ** 2), cells.n_counted, np.inf),
        effects=revision_effects(timeline, ratio(held, histogram.sum(axis=1))),
        suspected=timeline.in_cells(speed[:, None]),
    )


def _binned(age: Ints, logs: Floats, weights: Floats, n_ages: int) -> Floats:
    """Ages x bins. A value is shared between the two bins beside it, and so moves smoothly from one to the next."""
    place = np.interp(logs, _BINS, np.arange(len(_BINS)))
    lower = np.minimum(place.astype(int), len(_BINS) - 2)
    first, size = age * len(_BINS) + lower, n_ages * len(_BINS)
    in_upper = weights * (place - lower)
    return (np.bincount(first, weights - in_upper, size) + np.bincount(first + 1, in_upper, size)).reshape(n_ages, -1)


def _huber_centre(histogram: Floats) -> tuple[Floats, Floats, Floats]:
    """By age: the usual revision, how far from it one counts in full, and the share that is within that distance."""
    shares = ratio(histogram, histogram.sum(axis=1, keepdims=True))
    usual = shares @ _BINS
    for _ in range(_HUBER_STEPS):
        distances = _BINS - usual[:, None]
        spread = np.maximum((shares * np.abs(distances)).sum(axis=1), LEAST_SPREAD)
        usual = usual + (shares * distances.clip(-spread[:, None], spread[:, None])).sum(axis=1)
    is_within = 1 - ramp(np.abs(distances) / spread[:, None], 0.9, 1.1)
    return usual, spread, np.maximum((shares * is_within).sum(axis=1), 0.25)
