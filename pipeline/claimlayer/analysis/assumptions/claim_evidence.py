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

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.changes.paths import Timeline
from claimlayer.changes.restatement import prices_of_case_reserves
from claimlayer.changes.weighing import Effect, Kind, Series, soft_log
from claimlayer.glm.encoding import Encoding
from claimlayer.glm.ridge import ScaledDesign
from claimlayer.layers.covariate_rows import covariate_rows
from claimlayer.study.model_section import ModelSection

_MOST_COLUMNS = 50  # of the design, those that most claims have, by which a cell's mix is allowed for
_FEWEST_CLAIMS = 5  # in a cell, or closing at an age; an average of fewer is far from normal
_LEAST_REACH = 0.4  # in logs; a revision counts in full this far from the usual one, or one standard deviation if more
_BIN_EDGES = np.arange(-400.5, 401) / 50  # of the revisions' logs, for their quartiles
_QUARTILES_IN_SDS = 1.35  # the distance between a normal's quartiles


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


class _Averages(NamedTuple):
    """Origins x ages: the number of claims, and their mean value as it would be at the age's usual mix."""

    n_claims: Floats
    mean: Floats
    variance: Floats  # by age, of one claim's value


def _averages(segment: Segment, mix: Mix, is_used: Mask, values_of: Callable[[ClaimBlock], Floats]) -> _Averages:
    """`values_of` gives claims x ages, NaN where a claim has no value. The mix's effects are found within cells."""
    n_columns = mix.design.shape[1]
    count, total, squares = np.zeros((3, *is_used.shape))
    columns, crossed = np.zeros((2, *is_used.shape, n_columns))
    gram = np.zeros((is_used.shape[1], n_columns, n_columns))
    for block in segment.blocks or ():
        values, design = values_of(block), mix.design[mix.row_of_claim[block.claims]]
        cells = block.origin, slice(values.shape[1])
        has_value = ~np.isnan(values) & is_used[cells]
        values = np.where(has_value, values, 0.0)
        count[cells] += has_value.sum(axis=0)
        total[cells] += values.sum(axis=0)
        squares[cells] += (values**2).sum(axis=0)
        if n_columns:
            columns[cells] += has_value.T @ design
            crossed[cells] += values.T @ design
            for age, chosen in enumerate(has_value.T):
                gram[age] += design[chosen].T @ design[chosen]
    mean, mixes = ratio(total, count), ratio(columns, count[..., None])
    gram -= np.einsum("oac,oad->acd", columns, mixes)
    # The ridge is a few claims' worth, so that a level seen once at a late age cannot move its cell.
    score = (crossed - columns * mean[..., None]).sum(axis=0)
    effects = np.linalg.solve(gram + np.eye(n_columns), score[..., None])[..., 0]
    usual_mix = ratio(columns.sum(axis=0), count.sum(axis=0)[:, None])
    variance = ratio((squares - total * mean).sum(axis=0), (count - 1).clip(min=0).sum(axis=0))
    return _Averages(count, mean - ((mixes - usual_mix) * effects).sum(axis=2), variance)


def _closed(block: ClaimBlock) -> Floats:
    """1 where a claim that was open, or newly reported, closed; 0 where it did not."""
    is_open = block.status
    assert is_open is not None
    is_at_risk = np.pad(is_open[:, :-1], ((0, 0), (1, 0))) | (np.arange(is_open.shape[1]) == block.report_age[:, None])
    return np.where(is_at_risk, ~is_open, np.nan)


def closure_series(segment: Segment, mix: Mix, is_used: Mask) -> Series:
    """The log of each cell's closure hazard over that of its age."""
    count, closed, _ = _averages(segment, mix, is_used, _closed)
    usual = ratio((count * closed).sum(axis=0), count.sum(axis=0))
    says_something = (count * np.minimum(usual, 1 - usual) >= 1) & (count >= _FEWEST_CLAIMS)
    usual = np.where(says_something.any(axis=0), usual, 0.5)
    share = (count * closed.clip(0, 1) + usual / 2) / (count + 0.5)  # half a usual claim keeps the hazard finite
    hazard = -np.log1p(-usual)
    return Series(
        figure=soft_log(-np.log1p(-share) / hazard),
        variance=ratio(usual / (1 - usual) / hazard**2, count * says_something, np.inf),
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


def _revisions(block: ClaimBlock, *, stays_open: bool) -> tuple[Floats, Floats]:
    """Claims x ages: the logs of the revisions, and the share of each that is still held. NaN where there is none."""
    held, is_open = block.case_reserve, block.status
    assert held is not None and is_open is not None
    held = held * is_open
    before = np.pad(held[:, :-1], ((0, 0), (1, 0)))
    after = held + np.diff(block.paid, axis=1, prepend=0.0)
    is_chosen = (before > 0) & (after > 0) & (held > 0 if stays_open else ~is_open)
    logs, shares = np.full((2, *held.shape), np.nan)
    logs[is_chosen] = np.log(after[is_chosen] / before[is_chosen])
    shares[is_chosen] = np.minimum(held[is_chosen] / after[is_chosen], 1.0)
    return logs, shares


def revision_series(segment: Segment, mix: Mix, is_used: Mask, speed: Floats, *, stays_open: bool) -> Series:
    """Each cell's typical revision, among the claims that stayed open or among those that closed.

    It is Huber's estimate: a mean in which the few revisions far from the usual one count as if they were nearer. A
    change in `speed` brings revisions forward, which must not be taken for inflation.
    """
    timeline, n_ages = Timeline(segment.grid), segment.grid.n_ages
    histogram, held = np.zeros((n_ages, len(_BIN_EDGES) + 1)), np.zeros(n_ages)
    for block in segment.blocks or ():
        logs, shares = _revisions(block, stays_open=stays_open)
        is_seen = ~np.isnan(logs) & is_used[block.origin, : logs.shape[1]]
        age = np.nonzero(is_seen)[1]
        np.add.at(histogram, (age, np.searchsorted(_BIN_EDGES, logs[is_seen])), 1.0)
        held += np.bincount(age, shares[is_seen], n_ages)
    n_claims, middles = histogram.sum(axis=1), np.append(_BIN_EDGES, _BIN_EDGES[-1]) - np.diff(_BIN_EDGES)[0] / 2
    below = histogram.cumsum(axis=1)
    low, usual, high = (middles[(below >= share * n_claims[:, None]).argmax(axis=1)] for share in (0.25, 0.5, 0.75))
    reach = np.maximum((high - low) / _QUARTILES_IN_SDS, _LEAST_REACH)
    within = ratio((histogram * (np.abs(middles - usual[:, None]) <= reach[:, None])).sum(axis=1), n_claims)

    def bounded(block: ClaimBlock) -> Floats:
        logs = _revisions(block, stays_open=stays_open)[0]
        ages = slice(logs.shape[1])
        return np.asarray(np.clip(logs - usual[ages], -reach[ages], reach[ages]) * ratio(1.0, within[ages]))

    count, mean, variance = _averages(segment, mix, is_used, bounded)
    return Series(
        figure=mean,
        # Handlers' round numbers can make a few claims agree exactly, which is no precision.
        variance=ratio(np.maximum(variance, (reach / 4) ** 2), count * (count >= _FEWEST_CLAIMS), np.inf),
        effects=revision_effects(timeline, ratio(held, n_claims)),
        suspected=timeline.in_cells(speed[:, None]),
    )
