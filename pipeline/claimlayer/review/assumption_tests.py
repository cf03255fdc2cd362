"""The tests of the assumptions as output tables, and the warning where one of them contradicts the headline method."""

from __future__ import annotations

from typing import Any

import numpy as np

from claimlayer.book.stacks import At, flagged
from claimlayer.errors import InputError
from claimlayer.methods.changes.detection import Changes, detect
from claimlayer.methods.ensemble.model_risk import SHIFT_DOUBT
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.registry import ENSEMBLE, LAYERED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.trends.weighing import Change, Kind
from claimlayer.numerics.arrays import Ints, Mask
from claimlayer.numerics.frames import Rows
from claimlayer.review.outcome import Findings

TESTS = (Kind.SPEED, Kind.ADEQUACY, Kind.INFLATION, Kind.NUMBER)
_Z_90 = 1.645
# A change is found when it is likelier than not, and its interval is clear of zero. In a vast book any drift is, so
# it must also be large enough to move a reserve by a few percent.
_LEAST_SIZE = {
    Kind.SPEED: 0.02,
    Kind.ADEQUACY: 0.02,
    Kind.INFLATION: 0.01,
    Kind.FORESEEN_INFLATION: 0.01,
    Kind.NUMBER: 0.1,
    Kind.SIZE: 0.1,
}
# Two of the tests have a second form, which is shown only if it alone finds a change.
_SECOND_FORMS = {Kind.INFLATION: Kind.FORESEEN_INFLATION, Kind.NUMBER: Kind.SIZE}

_EVIDENCE_OF_CLAIMS = {
    Kind.SPEED: "How fast open claims close",
    Kind.ADEQUACY: "How open claims' case reserves were revised, against what closing claims cost",
    Kind.INFLATION: "Payments for each open claim, and the revisions of any case reserves",
    Kind.FORESEEN_INFLATION: "Payments for each open claim; the case reserves seem to allow for it",
}
_EVIDENCE_OF_ORIGINS = {
    Kind.NUMBER: "The number of paying claims, by origin",
    Kind.SIZE: "The size of first payments, by origin",
}
_EVIDENCE_OF_LINKS = {
    Kind.SPEED: "The paid links, by origin",
    Kind.ADEQUACY: "How each cell's case reserves were revised",
    Kind.INFLATION: "The paid links, by calendar period",
}
_FOR_TRIANGLES = {
    Kind.SPEED: "Meyers' csr, among the ranges, allows for it, and incurred losses are less affected.",
    Kind.ADEQUACY: 'The chain ladder on basis = "paid" does not use case reserves.',
    Kind.INFLATION: "The method glm allows for it, with model.glm.calendar_trends.",
}


def is_found(change: Change) -> Mask:
    """Whether a test raises its alarm, or in a stack for which segments."""
    low, high = change.interval
    is_likely = (change.probability > 0.5) & (np.abs(change.size) >= _LEAST_SIZE[change.kind])
    return np.asarray(change.is_tested & is_likely & ((low > 0) | (high < 0)))


def add_tests(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """Add a segment's tests. `methods` are those that gave an estimate, the headline first."""
    paid = work.on_basis("paid")

    def layers() -> Layered:
        return paid.layers().whole

    try:
        changes = work.kept("changes", lambda: detect(paid.segment, work.study.model, layers), of=LAYERED)
    except InputError:  # the formula cannot be applied to this segment, as each method that takes it has said
        return
    shown = {kind: shown_change(changes, kind) for kind in TESTS}
    names = work.segment.names
    findings.add(names, "assumptions", *(_row(changes, kind, change, work) for kind, change in shown.items()))
    methods = [work.leading(methods[0]), *methods[1:]]
    misled_by = work.method(methods[0]).misled_by(work.view_of(methods[0]).segment)
    for kind, change in shown.items():
        if change is None:
            continue
        findings.add(names, "assumption_paths", _points(changes, kind, change))
        is_allowed_for = change.kind is Kind.FORESEEN_INFLATION and Kind.ADEQUACY.value in misled_by
        if kind.value in misled_by and not is_allowed_for:
            _contradict(work, methods, kind, changes, change, findings)
        if kind is Kind.NUMBER and methods[0] == ENSEMBLE and is_found(change):
            _query_shift(work, changes, change, findings)


def shown_change(changes: Changes, kind: Kind) -> Change | None:
    """The change that a test's row describes."""
    first = changes.found.get(kind)
    second = changes.found.get(_SECOND_FORMS[kind]) if kind in _SECOND_FORMS else None  # only claims give one
    if second and is_found(second) and not (first and is_found(first)):
        return second
    return first or (second if kind is Kind.NUMBER else None)


def _row(changes: Changes, kind: Kind, change: Change | None, work: SegmentAnalysis) -> Rows:
    reason = "the history is too short or too thin"
    if kind is Kind.ADEQUACY and work.segment.incurred is None:
        reason = "the data has no case reserves"
    if kind is Kind.NUMBER and work.segment.blocks is None:
        reason = "the data has no single claims"
    blanks: dict[str, Any] = dict.fromkeys(("has_changed", "probability", "size", "size_p5", "size_p95"), np.nan)
    blanks |= {"since": np.datetime64("NaT", "D"), "evidence": f"Not tested: {reason}"}
    figures, is_tested = blanks, np.False_
    if change is not None:
        evidence = _EVIDENCE_OF_ORIGINS | (_EVIDENCE_OF_CLAIMS if changes.links is None else _EVIDENCE_OF_LINKS)
        sizes = np.expm1([change.size, *change.interval])
        values = is_found(change), change.probability, *sizes, _since(changes, change), evidence[change.kind]
        figures, is_tested = dict(zip(blanks, values, strict=True)), change.is_tested
    columns = {name: np.where(is_tested, figures[name], blank)[None] for name, blank in blanks.items()}
    columns["has_changed"] = np.ma.masked_array(columns["has_changed"] == 1, np.isnan(columns["has_changed"]))
    return Rows({"test": kind.value} | columns)


def _since(changes: Changes, change: Change) -> Ints:
    """The date on which the change most probably began."""
    dates = [changes.timeline.date_at(start) for start in change.shapes.starts.tolist()]
    return np.asarray(np.array(dates, "M8[D]")[change.likeliest])


def _points(changes: Changes, kind: Kind, change: Change) -> Rows:
    """By period, as shares above the level before the change: what the cells show, and the path of a change."""
    observed, margin, latest = change.observed, _Z_90 * change.errors, changes.timeline.latest
    ends = [changes.timeline.grid.period_end(period - latest) for period in range(len(observed))]
    logs = {"level": observed, "level_p5": observed - margin, "level_p95": observed + margin}
    logs["fitted_level"] = change.path_if_changed[: len(observed)]
    columns = {name: np.expm1(values.clip(max=10)) for name, values in logs.items()}
    return Rows.where(~np.isnan(observed), {"test": kind.value, "period_end": np.array(ends, "M8[D]")} | columns)


def _described(changes: Changes, change: Change, at: At = (...,)) -> str:
    size, low, high = 100 * np.expm1([change.size, *change.interval])[at]
    unit = " points a year" if change.kind in (Kind.INFLATION, Kind.FORESEEN_INFLATION) else "%"
    since = changes.timeline.date_at(float(change.shapes.starts[change.likeliest[at]]))
    return f"{size:+.0f}{unit} since about {since:%B %Y}, with a 90% interval of {low:+.0f} to {high:+.0f}"


def _query_shift(work: SegmentAnalysis, changes: Changes, change: Change, findings: Findings) -> None:
    """The effect is a share of the reserve on the origins since the shift."""
    subject = "number" if change.kind is Kind.NUMBER else "size"
    doubt = (
        f"The {subject} of claims has shifted ({{}}), so the later origins may not develop as the earlier ones did. "
        "The ensemble's range is wider for that. Find out what changed, such as a deductible or a storm."
    )
    shifts = changes.timeline.in_origins(change.path)[:, 0]
    effect = SHIFT_DOUBT * np.abs(shifts).clip(max=1) @ np.abs(work.reserve(ENSEMBLE))
    findings.query(work.segment.name, doubt, _described(changes, change), effect=effect)


def _contradict(
    work: SegmentAnalysis, methods: list[str], kind: Kind, changes: Changes, change: Change, findings: Findings
) -> None:
    """Query each segment that has changed.

    The effect is the gap to the ensemble if there is one, and otherwise the change's size on the reserve.
    """
    if work.segment.blocks is None:
        remedy = _FOR_TRIANGLES[kind]
    elif ENSEMBLE in methods:
        remedy = f"The method {ENSEMBLE} allows for it; consider naming it first."
    else:
        remedy = f"The method {ENSEMBLE} allows for it: add it to model.methods."
    subject = kind.value.replace("_", " ").capitalize()
    doubt = f"{subject} has changed ({{}}), and {methods[0]} assumes that it has not. {remedy}"
    reserve = work.reserve(methods[0]).sum(axis=0)
    effect = change.size * reserve
    if ENSEMBLE in methods and work.segment.blocks is not None:
        effect = work.reserve(ENSEMBLE).sum() - reserve
    for at, name in flagged(work.segment.names, is_found(change)):
        findings.query(name, doubt, _described(changes, change, at), effect=effect[at])
