"""What can be seen of a change without a status: in the paid links, and in the revisions of whole cells."""

from __future__ import annotations

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.methods.changes.claim_evidence import revision_effects
from claimlayer.methods.process import CellHistory
from claimlayer.methods.trends.paths import Timeline
from claimlayer.methods.trends.weighing import Kind, Series, soft_log
from claimlayer.numerics.arrays import Floats, Mask, ratio

_LEAST_LINK = 0.01  # a cell that is wiped out by recoveries counts as if this much were left
_LEAST_GROWTH = 1e-6  # a link nearer 1 than this has no pace to measure


def link_series(segment: Segment, is_used: Mask, links: Floats, history: CellHistory | None) -> Series:
    """The log of each paid link over that which was expected, again in logs.

    An origin that settles faster has less left for every link. Inflation raises a link by as much as its period's
    prices are above those at which the losses before it were paid. `history` is that of the layers, which allow for the
    mix and know the claims' noise. Without it the expectation is that of the chain ladder's `links`.
    """
    timeline, paid = Timeline(segment.grid), np.nan_to_num(segment.losses)
    before = paid[:, :-1]
    if history is None:
        expected, actual = before * (links - 1), np.diff(paid, axis=1)
        noise = expected
    else:
        expected, actual = history.expected, history.expected + history.error
        # A cell's own squared errors see its odd claims, and what is usual at its age is steadier.
        usual_squares = ratio(history.squares.sum(axis=0), np.abs(expected).sum(axis=0)) * np.abs(expected)
        noise = (history.squares + usual_squares) / 2
    says_something = is_used[:, 1:] & (before > 0) & (expected > _LEAST_GROWTH * before)
    growth = np.where(says_something, ratio(expected, before), 1.0)
    expected_log = np.log1p(growth)
    figure = soft_log(np.log1p((ratio(actual, before) * says_something).clip(min=_LEAST_LINK - 1)) / expected_log)
    variance = ratio(noise, ((before + expected) * expected_log) ** 2 * says_something, np.inf)

    pattern = np.cumprod(np.insert(np.where(links > 0, links, 1.0), 0, 1.0, axis=0), axis=0)[..., None]

    def of_prices(paths: Floats) -> Floats:
        prices = timeline.in_cells(paths)
        paid_at = (prices * np.diff(pattern, axis=0, prepend=0.0)).cumsum(axis=1) / pattern
        sensitivity = growth / (1 + growth) / expected_log
        return _from_first_age((prices[:, 1:] - paid_at[:, :-1]) * sensitivity[..., None], 0.0)

    def of_speed(paths: Floats) -> Floats:
        return -timeline.in_origins(paths)

    return Series(
        _from_first_age(figure, np.nan),
        _from_first_age(variance, np.inf),
        {Kind.SPEED: of_speed, Kind.INFLATION: of_prices},
        is_relative=history is None,
    )


def cell_revision_series(segment: Segment, is_used: Mask) -> Series:
    """What each cell paid and then held in case reserves, over what it held before, in logs."""
    assert segment.incurred is not None
    held = np.nan_to_num(segment.incurred - segment.paid)
    before, after = held[:, :-1], held[:, 1:] + np.diff(np.nan_to_num(segment.paid), axis=1)
    says_something = is_used[:, 1:] & (before > 0) & (after > 0)
    held_share = ratio((held[:, 1:] * says_something).sum(axis=0), (after * says_something).sum(axis=0))
    effects = revision_effects(Timeline(segment.grid), np.insert(held_share.clip(0, 1), 0, 0.0, axis=0))
    return Series(
        _from_first_age(np.log(np.where(says_something, ratio(after, before), 1.0)), np.nan),
        _from_first_age(ratio(1.0, before * says_something, np.inf), np.inf),
        {Kind.ADEQUACY: effects[Kind.ADEQUACY]},
        is_relative=True,
    )


def _from_first_age(by_link: Floats, filler: float) -> Floats:
    """Put figures by link at the ages that the links lead to."""
    return np.insert(by_link, 0, filler, axis=1)
