"""Everything that explains a segment's estimates: the walk, the drift, the screen and the diagnostics."""

from __future__ import annotations

from collections.abc import Sequence

from claimlayer.methods.registry import CHAIN_LADDER, ENSEMBLE, LAYERED, SELECTED, lead_method
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.frames import Rows, Table
from claimlayer.ranges.catalogue import range_methods
from claimlayer.review import cash_flows
from claimlayer.review.explain import drift, ensemble_walk, walk
from claimlayer.review.explain.diagnostics import Diagnostics
from claimlayer.review.explain.screen import screen
from claimlayer.review.outcome import Findings

_LARGE_GAP = 0.25  # of the larger reserve
_ROUNDING = 1e-9  # of the losses to date


def explain(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """Add the tables that explain `methods`, those that gave an estimate. A part that is refused costs no other."""
    study, name = work.study, work.segment.names
    if not methods:
        return
    for method in methods:
        findings.add(name, "links", drift.implied_links(work, method))
    with findings.refusing(name, "The completed triangle"):
        findings.add(name, "completed", cash_flows.completed(work, methods[0]))
        findings.add(name, "factors", cash_flows.factors(work))
        if work.segment.earned < 1:
            findings.add(name, "part_origin", cash_flows.part_origin(work))
    if study.model.covariates:
        for table_name, rows in work.kept("drift", lambda: _drift_tables(work), of=LAYERED):
            findings.add(name, table_name, rows)
    if (lead := lead_method(study)) in methods:
        for entry, scenario in enumerate(study.model.what_if):
            with findings.refusing(name, "what_if", entry=entry):
                table, warnings = drift.what_if(work, lead, scenario)
                findings.add(name, "what_if", table)
                findings.warn(name, *warnings)
    if ENSEMBLE in methods:
        is_booked = methods[0] == ENSEMBLE or (methods[0] == SELECTED and ENSEMBLE in work.choices.weights)
        with findings.refusing(name, "The ensemble's walk"):
            ensemble_walk.add_walk(work, findings, is_booked=is_booked)
    if LAYERED in methods:
        _explain_layers(work, methods, findings)


def _bands(work: SegmentAnalysis) -> list[drift.Bands]:
    model = work.study.model
    return work.once(
        "bands", lambda: [drift.Bands.of(work.as_read, covariate, model) for covariate in model.covariates]
    )


def _drift_tables(work: SegmentAnalysis) -> list[tuple[str, Rows]]:
    makers = {"drift": drift.drift, "patterns": drift.patterns}
    return [(name, make(bands)) for bands in _bands(work) for name, make in makers.items()]


def _diagnostic_tables(work: SegmentAnalysis) -> dict[str, Sequence[Table]]:
    if not work.layers().whole.layers:
        return {}
    diagnostics = Diagnostics(work.layers(), _bands(work))
    return {"actual_expected": diagnostics.actual_against_expected(), "influence": [diagnostics.influence()]}


def _explain_layers(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    name = work.segment.name
    for table_name, parts in work.kept("diagnostics", lambda: _diagnostic_tables(work), of=LAYERED).items():
        findings.add(name, table_name, *parts)
    if work.study.model.screen:
        with findings.refusing(name, "screen"):
            findings.add(name, "screen", work.kept("screen", lambda: screen(work.layers()), of=LAYERED))
    with findings.refusing(name, "The walk"):
        _add_walk(work, methods, findings)


def _add_walk(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """The gap gets an interval only in a run that resamples claims anyway."""
    study, name = work.study, work.segment.name
    findings.add(name, "mix", walk.walk(work))
    ranges = range_methods(study)
    is_resampled = any(ranges[method].needs_claims for method in study.ranges.methods or ())
    findings.add(name, "mix_difference", walk.difference(work, with_interval=is_resampled and CHAIN_LADDER in methods))
    layered, ladder = work.reserve(LAYERED).sum(), work.reserve(CHAIN_LADDER).sum()
    rounding = _ROUNDING * abs(work.triangle.latest.sum())
    if abs(layered - ladder) > _LARGE_GAP * max(abs(layered), abs(ladder)) + rounding:
        findings.query(
            name,
            "The layered reserve and the chain ladder's differ by over a quarter ({}). Read the walk, and run a "
            "backtest, before relying on either.",
            f"{layered:,.0f} against {ladder:,.0f}",
            effect=(layered - ladder) * (methods[0] in (LAYERED, CHAIN_LADDER)),
        )
