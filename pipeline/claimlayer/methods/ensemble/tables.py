"""The ensemble's own tables: its members, and the triangles that they were fitted on."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from claimlayer.book.segment import Segment
from claimlayer.methods.changes.restatement import Restatement
from claimlayer.methods.ensemble.members import BY_TIME, JOINT, LAYERED, Member, Members
from claimlayer.methods.ensemble.weights import Weighing
from claimlayer.numerics.arrays import Floats
from claimlayer.numerics.frames import Table
from claimlayer.study.judgement_sections import ENSEMBLE_MEMBERS

_FIGURES = ("weight", "to_last_age", "tail", "relative_error")
_SCHEMA = {"method": pl.String, **dict.fromkeys(_FIGURES, pl.Float64), "why": pl.String}
_LAYERS_LEFT_OUT = "claims that cost nothing would move it, so its proportional form takes its place."
_OWN_NAMES = {"operational_time_origins": "origins"}  # a sheet's name has at most 31 characters


def of_members(fits: Mapping[str, Member]) -> dict[str, Table]:
    """The workings of the joint model and of operational time, as fitted on the restated history."""
    workings = [fits[name].tables() for name in (JOINT, BY_TIME) if name in fits]
    return {f"ensemble_{_OWN_NAMES.get(name, name)}": table for own in workings for name, table in own.items()}


def members_table(
    members: Members, weighing: Weighing, payments: Mapping[str, Floats], whole: Floats, why: str
) -> pl.DataFrame:
    """A row for each member, and last the ensemble's. `payments` and `whole` are origins x (ages + 1).

    `relative_error` is a member's distance from the ensemble, as a share of the ensemble's reserve.
    """
    mean = sum(weight * payments[name].sum() for name, weight in weighing.weights.items())
    rows: list[tuple[object, ...]] = []
    for name in ENSEMBLE_MEMBERS:
        if name in members.fits:
            own = payments[name]
            distance = float((own.sum() - mean) / abs(mean)) if mean else None
            amounts = float(own[:, :-1].sum()), float(own[:, -1].sum())
            rows.append((name, weighing.weights[name], *amounts, distance, weighing.reasons[name]))
        elif name in members.refusals or name == LAYERED:
            rows.append((name, 0.0, None, None, None, f"Left out: {members.refusals.get(name, _LAYERS_LEFT_OUT)}"))
    rows.append(("ensemble", 1.0, float(whole[:, :-1].sum()), float(whole[:, -1].sum()), None, why))
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def weights_table(weighing: Weighing) -> pl.DataFrame:
    """A row for each member, with the factors of its weight. They are blank where the data did not set it."""
    factors = ("start", "support", "suitability", "agreement")
    rows = [
        (name, *weighing.factors.get(name, [None] * len(factors)), weight) for name, weight in weighing.weights.items()
    ]
    return pl.DataFrame(rows, {"method": pl.String, **dict.fromkeys((*factors, "weight"), pl.Float64)}, orient="row")


def restated_triangles(segment: Segment, restated: Segment, restatement: Restatement) -> pl.DataFrame:
    """A row for each cell. A future one has only the factor by which the members' payments in it are multiplied."""
    grid = segment.grid

    def case_reserves(of: Segment) -> Floats:
        return np.full(of.paid.size, np.nan) if of.incurred is None else (of.incurred - of.paid).ravel()

    columns = {
        "origin": np.repeat(grid.origins, grid.n_ages),
        "age": grid.ages * grid.n_origins,
        "paid": segment.paid.ravel(),
        "restated_paid": restated.paid.ravel(),
        "case_reserve": case_reserves(segment),
        "restated_case_reserve": case_reserves(restated),
        "payment_factor": restatement.payments[:, :-1].ravel(),
        "case_reserve_factor": restatement.case_reserves[:, :-1].ravel(),
    }
    return pl.DataFrame(columns).fill_nan(None)
