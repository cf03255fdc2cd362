"""Everything that explains a segment's estimates: the walk, the drift, the screen and the diagnostics."""

from __future__ import annotations

from claimlayer.analysis import cash_flows, drift, walk
from claimlayer.analysis.diagnostics import Diagnostics
from claimlayer.analysis.methods import lead_method, range_methods
from claimlayer.analysis.outcome import Findings
from claimlayer.analysis.screen import screen
from claimlayer.analysis.workbench import Workbench
from claimlayer.layers.layered import Layered
from claimlayer.resampling.case import SummedFit

_LARGE_GAP = 0.25


def explain(work: Workbench, methods: list[str], findings: Findings) -> None:
    """`methods` are those that gave an estimate."""
    study, name = work.study, work.segment.name
    if not methods:
        return
    findings.add(name, "completed", cash_flows.completed(work, methods[0]))
    findings.add(name, "factors", cash_flows.factors(work))
    for method in methods:
        findings.add(name, "links", drift.implied_links(work, method))
    bands = [drift.Bands.of(work.segment, covariate, study.model) for covariate in study.model.covariates]
    for own in bands:
        findings.add(name, "drift", drift.drift(own))
        findings.add(name, "patterns", drift.patterns(own))
    lead = lead_method(study)
    for scenario in study.model.what_if:
        with findings.refusing(name, "what_if"):
            if not isinstance(fit := work.fit(lead), SummedFit):
                table, warnings = drift.what_if(work, lead, fit, scenario)
                findings.add(name, "what_if", table)
                findings.warn(name, *warnings)
    model = work.fit("layered") if "layered" in methods else None
    if not isinstance(model, Layered):
        return
    if model.layers:
        diagnostics = Diagnostics(model, bands)
        findings.add(name, "actual_expected", diagnostics.actual_against_expected())
        findings.add(name, "influence", diagnostics.influence())
    if study.model.screen:
        with findings.refusing(name, "screen"):
            findings.add(name, "screen", screen(model))
    findings.add(name, "mix", walk.walk(work, model))
    is_resampled = any(range_methods(study)[method].needs_claims for method in study.ranges.methods or ())
    findings.add(name, "mix_difference", walk.difference(work, with_interval=is_resampled and walk.START in methods))
    ours, theirs = (work.reserve(method).sum() for method in ("layered", walk.START))
    if abs(ours - theirs) > _LARGE_GAP * max(abs(ours), abs(theirs)):
        findings.warn(
            name,
            "The layered reserve and the chain ladder's differ by over a quarter. Read the walk, and run a backtest, "
            "before relying on either.",
        )
