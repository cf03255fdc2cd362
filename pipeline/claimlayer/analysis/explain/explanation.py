"""Everything that explains a segment's estimates: the walk, the drift, the screen and the diagnostics."""

from __future__ import annotations

from typing import cast

from claimlayer.analysis import cash_flows
from claimlayer.analysis.explain import drift, walk
from claimlayer.analysis.explain.diagnostics import Diagnostics
from claimlayer.analysis.explain.screen import screen
from claimlayer.analysis.outcome import Findings
from claimlayer.analysis.registry import lead_method, range_methods
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.claim_models.estimate import ClaimEstimate
from claimlayer.layers.layered import Layered

_LARGE_GAP = 0.25


def explain(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """`methods` are those that gave an estimate. A part that is refused costs none of the others."""
    study, name = work.study, work.segment.name
    if not methods:
        return
    for method in methods:
        findings.add(name, "links", drift.implied_links(work, method))
    with findings.refusing(name, "The completed triangle"):
        findings.add(name, "completed", cash_flows.completed(work, methods[0]))
        findings.add(name, "factors", cash_flows.factors(work))
        if work.segment.earned < 1:
            findings.add(name, "part_origin", cash_flows.part_origin(work))
    bands = [drift.Bands.of(work.segment, covariate, study.model) for covariate in study.model.covariates]
    for banded in bands:
        findings.add(name, "drift", drift.drift(banded))
        findings.add(name, "patterns", drift.patterns(banded))
    lead = lead_method(study)
    if lead in methods and isinstance(fit := work.fit(lead), ClaimEstimate):
        for entry, scenario in enumerate(study.model.what_if):
            with findings.refusing(name, "what_if", entry=entry):
                table, warnings = drift.what_if(work, lead, fit, scenario)
                findings.add(name, "what_if", table)
                findings.warn(name, *warnings)
    if "layered" in methods:
        layers = cast(ClaimEstimate[Layered], work.fit("layered"))
        if layers.whole.layers:
            diagnostics = Diagnostics(layers, bands)
            findings.add(name, "actual_expected", diagnostics.actual_against_expected())
            findings.add(name, "influence", diagnostics.influence())
        if study.model.screen:
            with findings.refusing(name, "screen"):
                findings.add(name, "screen", screen(layers))
        with findings.refusing(name, "The walk"):
            _add_walk(work, layers, methods, findings)


def _add_walk(work: SegmentAnalysis, layers: ClaimEstimate[Layered], methods: list[str], findings: Findings) -> None:
    study, name = work.study, work.segment.name
    findings.add(name, "mix", walk.walk(work, layers))
    is_resampled = any(range_methods(study)[method].needs_claims for method in study.ranges.methods or ())
    findings.add(name, "mix_difference", walk.difference(work, with_interval=is_resampled and walk.START in methods))
    ours, theirs = (work.reserve(method).sum() for method in ("layered", walk.START))
    if abs(ours - theirs) > _LARGE_GAP * max(abs(ours), abs(theirs)) + 1e-9 * abs(work.triangle.latest.sum()):
        findings.query(
            name,
            "The layered reserve and the chain ladder's differ by over a quarter ({}). Read the walk, and run a "
            "backtest, before relying on either.",
            f"{ours:,.0f} against {theirs:,.0f}",
        )
