"""Tells a change in claimlayer from a change in the data, where an earlier run was made by another release."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.book.segment import Segment, latest_of
from claimlayer.methods.registry import METHODS
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.numerics.arrays import Floats
from claimlayer.review.exhibits import earned_premium
from claimlayer.review.movement.previous import PreviousRun
from claimlayer.study.model_section import ModelSection

_SAME = 1e-9  # relative; amounts that were written to a CSV file, or added in another order, differ by less


def effect_of_release(previous: PreviousRun, segment: Segment, ultimates: Floats) -> Floats:
    """By origin: the part of the change in the earlier ultimates that is ours.

    `segment` is today's data at the earlier date, and `ultimates` are today's code's for it, by the earlier settings.
    If the data is as it was, all of the change is ours. If not, the earlier code would be needed to say exactly. The
    data's part is then the chain ladder's measure of it for a method that has been changed, and otherwise all.
    """
    origins = segment.grid.origins
    if not previous.is_of_other_release or segment.name not in previous.segments:
        return np.zeros(len(origins))
    change = ultimates - np.nan_to_num(_by_origin(previous.estimates, segment, "ultimate"))
    stored = _stored_triangles(previous, segment)
    if _is_as_it_was(previous, segment, stored):
        return np.asarray(change)
    release = _release_number(previous.release)
    if not stored or all(_release_number(METHODS[name].unchanged_since) <= release for name in previous.members):
        return np.zeros(len(origins))
    basis = "incurred" if "incurred" in stored else "paid"
    today = segment.on_basis(basis).recorded_losses
    return np.asarray(change - (_by_chain_ladder(segment, today) - _by_chain_ladder(segment, stored[basis])))


def _release_number(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in version.split(".") if part.isdigit())


def _by_origin(table: pl.DataFrame, segment: Segment, column: str) -> Floats:
    figures = dict(table.filter(segment=segment.name).select("origin", column).rows())
    return np.array([figures.get(origin) for origin in segment.grid.origins], float)


def _stored_triangles(previous: PreviousRun, segment: Segment) -> dict[str, Floats]:
    """By basis, the earlier run's losses in the cells of `segment`, and NaN where it had none."""
    tables, grid = previous.outcome.tables, segment.grid
    if "triangles" in tables:
        cells = tables["triangles"]
    elif "completed" in tables and not grid.short_months:
        cells = tables["completed"].filter(~pl.col("is_projected"))
        cells = cells.rename({"losses": previous.basis_of(cells["method"][0])})
    else:
        return {}
    cells = cells.filter(pl.col("origin").is_in(grid.origins), pl.col("age").is_in(grid.ages), segment=segment.name)
    places = np.searchsorted(grid.origins, cells["origin"].to_numpy()), np.searchsorted(grid.ages, cells["age"])
    found: dict[str, Floats] = {}
    for basis in ("paid", "incurred"):
        if basis in cells.columns and cells[basis].count() and segment.measure(basis) is not None:
            found[basis] = np.full(segment.paid.shape, np.nan)
            found[basis][places] = cells[basis].cast(pl.Float64).to_numpy()
    return found


def _is_as_it_was(previous: PreviousRun, segment: Segment, stored: dict[str, Floats]) -> bool:
    pairs = [(segment.on_basis(basis).recorded_losses, cells) for basis, cells in stored.items()]
    pairs.append((segment.paid_to_date, _by_origin(previous.estimates, segment, "latest")))
    if segment.premium is not None and "summary" in previous.outcome.tables:
        pairs.append((earned_premium(segment), _by_origin(previous.outcome.tables["summary"], segment, "premium")))
    return all(np.allclose(np.nan_to_num(ours), np.nan_to_num(theirs), _SAME, _SAME) for ours, theirs in pairs)


def _by_chain_ladder(segment: Segment, losses: Floats) -> Floats:
    triangle = Segment(segment.name, segment.grid, "paid", losses, earned=segment.earned)
    future = ChainLadderMethod.fit(triangle, ModelSection()).point.future
    return np.asarray(latest_of(losses) + future.sum(axis=(1, 2)))
