"""The walk from the paid chain ladder to the ensemble, in steps that add up.

The first steps are on the history as it was recorded, and stop at the last age:

    without_selected_factors   the chain ladder's typed links, averages and tail, which the ensemble does not take
    development_from_zero      the layers with no covariates, less that chain ladder
    covariates                 the layers, less those
    case_reserves              weight x (its reserve less the layers'), for each member that goes by case reserves
    open_claims                the same for each that goes by the claims that are open

Each restatement is then turned on in its turn, and the members are fitted and weighed again. Last come the study's
rate of future inflation, and the tail.

On triangles the steps after the first are:

    recent_diagonals           the paid links, with older diagonals counting for less
    premium                    the paid member, less that chain ladder
    case_reserves              the members' mean, less the paid member
    tail

A pool or a benchmark holds at every step.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from claimlayer.book.stacks import flagged
from claimlayer.errors import InputError
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.methods.ensemble.ensemble import EnsembleFit
from claimlayer.methods.ensemble.members import BY_TIME, INCURRED, JOINT
from claimlayer.methods.ensemble.on_triangles import PAID, TriangleEnsembleFit
from claimlayer.methods.incurred import SUFFIX
from claimlayer.methods.protocol import CELL_SETTINGS
from claimlayer.methods.registry import CHAIN_LADDER, ENSEMBLE
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.trends.weighing import Kind
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats
from claimlayer.numerics.frames import Rows
from claimlayer.review.explain.walk import FROM_ZERO, SELECTED
from claimlayer.review.outcome import Findings
from claimlayer.study.judgement_sections import RESTATEMENTS
from claimlayer.study.model_section import ModelSection

# Each step after the first, and what a sentence calls it.
STEPS = {
    SELECTED: "leaving out the chain ladder's selections and tail",
    FROM_ZERO: "projecting claim by claim",
    "covariates": "the covariates",
    "case_reserves": "the case reserves",
    "open_claims": "the number of open claims",
    Kind.SPEED.value: "the restatement for settlement speed",
    Kind.ADEQUACY.value: "the restatement for case adequacy",
    Kind.INFLATION.value: "the restatement for inflation",
    "future_inflation": "the study's rate of future inflation",
    "tail": "the tail",
    "recent_diagonals": "favouring recent diagonals",
    "premium": "the premium",
}
_ONLY_ON_TRIANGLES = ("recent_diagonals", "premium")
_FAR = 0.15  # of a chain ladder's reserve


def add_walk(work: SegmentAnalysis, findings: Findings, *, is_booked: bool) -> None:
    """`is_booked` says that the headline is the ensemble, or gives it weight."""
    start = np.asarray(work.judged_on("paid").reserve(CHAIN_LADDER).sum(axis=0))
    find_changes = _changes if work.method(ENSEMBLE).needs_claims else _changes_on_triangles
    changes: dict[str, Any] = work.kept("ensemble walk", lambda: find_changes(work), of=ENSEMBLE)
    changes = changes | {SELECTED: changes[SELECTED] - start}
    moves = np.array([np.zeros_like(start), *changes.values()])
    rows = Rows({"step": [CHAIN_LADDER, *changes], "change": moves, "reserve": start + moves.cumsum(axis=0)})
    findings.add(work.segment.names, "ensemble_walk", rows)
    if is_booked:
        _query_distance(work, start, changes, findings)


def _to_last_age(future: Floats) -> float:
    return float(future[:, :-1].sum())


def _changes_on_triangles(work: SegmentAnalysis) -> dict[str, Any]:
    """By step, and in a stack by segment. The first is from nothing."""
    fit = cast(TriangleEnsembleFit, work.fit(ENSEMBLE))
    member = fit.members[PAID].ladder
    ladders = replace(member, yearly_weight=1.0), member
    futures = [Unpaid(ChainLadderMethod(ladder)).point.future for ladder in ladders]
    futures += [fit.members[PAID].point.future, fit.point.future]
    reached = [future[:, :-1, ..., 0].sum(axis=(0, 1)) for future in futures]
    reached.append(fit.point.future[..., 0].sum(axis=(0, 1)))
    steps = SELECTED, *_ONLY_ON_TRIANGLES, "case_reserves", "tail"
    changes = np.diff(reached, axis=0, prepend=0.0)
    return dict(zip(steps, changes * (np.abs(changes) > 1e-9 * np.abs(reached).max(axis=0)), strict=True))


def _changes(work: SegmentAnalysis) -> dict[str, Any]:
    """By step. The first is from nothing, as the chain ladder that the walk starts from is not kept with these."""
    final = cast(EnsembleFit, work.fit(ENSEMBLE))
    segment, model = final.segment, final.model
    applied = [name for name in RESTATEMENTS if final.paths.get(Kind(name), np.zeros(1)).any()]

    def restated_for(names: list[str]) -> EnsembleFit:
        if names == applied:
            return final
        ensemble = model.ensemble.model_copy(update={"restate": tuple(names)})
        return EnsembleFit(segment, model.model_copy(update={"ensemble": ensemble}))

    cells = {name: getattr(model.with_cells_of("paid"), name) for name in (*CELL_SETTINGS, "pool", "benchmark")}
    ladder = _to_last_age(ChainLadderMethod.fit(segment, ModelSection().model_copy(update=cells)).point.future)
    recorded = restated_for([])
    changes = (
        {step: 0.0 for step in STEPS if step not in _ONLY_ON_TRIANGLES}
        | {SELECTED: ladder}
        | _of_members(recorded, ladder)
    )

    reached = _to_last_age(recorded.at_fitted_inflation)
    for number, name in enumerate(applied, start=1):
        before, reached = reached, _to_last_age(restated_for(applied[:number]).at_fitted_inflation)
        changes[name] = reached - before
    changes["future_inflation"] = _to_last_age(final.point.future) - reached
    changes["tail"] = float(final.point.future[:, -1].sum())
    rounding = 1e-9 * np.abs(final.point.future).sum()
    return {step: change if abs(change) > rounding else 0.0 for step, change in changes.items()}


def _of_members(recorded: EnsembleFit, ladder: float) -> dict[str, float]:
    """The steps from a plain chain ladder's reserve to the members' weighted mean."""
    members = recorded.members
    reserves = {name: _to_last_age(fit.point.future) for name, fit in members.fits.items()}
    layers, without_covariates = reserves[members.paid], _to_last_age(recorded.without_covariates)
    changes = {
        FROM_ZERO: without_covariates - ladder,
        "covariates": layers - without_covariates,
        "case_reserves": 0.0,
        "open_claims": 0.0,
    }
    reserve_share = Counting.of(recorded.segment).reserve_share
    shares_of_steps = {
        JOINT: {"case_reserves": reserve_share, "open_claims": 1 - reserve_share},
        INCURRED: {"case_reserves": 1.0},
        BY_TIME: {"open_claims": 1.0},
    }
    for name, weight in recorded.weighing.weights.items():
        for step, share in shares_of_steps.get(name, {FROM_ZERO: 1.0}).items():
            changes[step] += share * weight * (reserves[name] - layers)
    return changes


def largest_step(changes: dict[str, float], gap: float) -> str:
    """The step that does most to open a gap between the ensemble and a chain ladder."""
    return max(changes, key=lambda step: changes[step] * np.sign(gap))


def _query_distance(work: SegmentAnalysis, paid_ladder: Floats, changes: dict[str, Any], findings: Findings) -> None:
    """Name the step that takes the ensemble far from both chain ladders, or from the paid one if that is all."""
    reserve, ladders = np.asarray(work.reserve(ENSEMBLE).sum(axis=0)), {"paid": paid_ladder}
    with suppress(InputError):  # the data has no incurred losses, or their settings cannot be applied
        ladders["incurred"] = np.asarray(work.reserve(CHAIN_LADDER + SUFFIX).sum(axis=0))
    rounding = 1e-9 * np.abs(work.triangle.paid_to_date.sum(axis=0))
    of_ladders = np.array(list(ladders.values()))
    gaps = np.abs(reserve - of_ladders)
    for at, name in flagged(work.segment.names, (gaps > _FAR * np.abs(of_ladders) + rounding).all(axis=0)):
        steps = {step: float(np.asarray(change)[at]) for step, change in changes.items()}
        step = largest_step(steps, float(reserve[at] - paid_ladder[at]))
        against = " and ".join(f"{ladder[at]:,.0f} on {basis}" for basis, ladder in ladders.items())
        findings.query(
            name,
            f"The ensemble is far from {'both chain ladders' if len(ladders) > 1 else 'the chain ladder'} ({{}}). Its "
            "walk has every step.",
            f"{reserve[at]:,.0f}, against {against}; the largest step is {STEPS[step]}, at {steps[step]:+,.0f}",
            effect=gaps[at].min(),
        )
