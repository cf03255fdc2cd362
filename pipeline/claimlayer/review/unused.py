"""The settings that a study gives and a run does not use. None is passed over in silence.

Each method declares the keys that it honours. What is left is reported here, and so is a setting that a method would
honour but that finds nothing to act on in this data.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from claimlayer.book.book import BookData
from claimlayer.book.stacks import Remark
from claimlayer.errors import listing
from claimlayer.methods.incurred import SUFFIX
from claimlayer.methods.protocol import CELL_SETTINGS, LADDER_KEYS, PRIOR_KEYS, Method, keys_of
from claimlayer.methods.registry import METHODS, SELECTED, method_for, named_methods
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.ladder import usable_pairs
from claimlayer.methods.triangles.pools import ages_of_pools
from claimlayer.ranges.catalogue import Range, range_methods
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.section import Section
from claimlayer.study.study import Study

# A user expects a judgement to reach every method, and an option of the layers to reach every claim-level one. So each
# that it misses is named. Any other setting plainly belongs to one method, and is reported only if none uses it.
_JUDGEMENTS = (LADDER_KEYS | PRIOR_KEYS) - keys_of("model", "interpolate", "tail_fit_from", "tail_attach")
_FOR_CLAIM_MODELS = keys_of(
    "model",
    "formula",
    "layer_formulas",
    "ibnr",
    "interactions",
    "learner",
    "shrinkage",
    "inflation",
    "future_inflation",
)


def unused_settings(study: Study, book: BookData) -> Iterator[str]:
    """Warnings about the study as a whole. Its lists of methods must be filled in."""
    estimates = {name: method_for(study, name) for name in study.model.methods or () if name != SELECTED}
    catalogue = range_methods(study)
    ranges = {name: catalogue[name] for name in study.ranges.methods or ()}
    honours = [method.honours for method in estimates.values()] + [method.honours for method in ranges.values()]
    if study.ranges.shift and isinstance(study.ranges.shift.to, str):
        honours.append(METHODS[study.ranges.shift.to].honours)
    honoured = frozenset({"model.tail_years"}).union(*honours)
    if study.model.per_exposure and "model.per_exposure" in honoured:
        honoured |= {"exposure"}

    for key in _given_keys(study):
        missed = _unable_to_take(key, estimates, ranges)
        name = "The [exposure] table" if key == "exposure" else key
        if key.startswith("model.") and key.removeprefix("model.") not in changed_keys(study.model):
            name = key.replace("model.", "judgement.")
        if key == "exposure" and key not in honoured and study.exposure and study.exposure.premium:
            yield f"{name} was not used for any estimate. Its premium gives only a run's loss ratios."
        elif key not in honoured:
            yield f"{name} was not used: none of this run's methods takes it ({listing([*estimates, *ranges])})."
        elif missed:
            yield f"{name} was not used by {listing(missed, most=12)}, which cannot take it."
    yield from _of_other_basis(study, estimates, book.ages[-1])
    for key, reason in _idle_keys(study, book, ranges.values()):
        yield f"{key} was not used: {reason}."


def _unable_to_take(key: str, estimates: Mapping[str, type[Method]], ranges: Mapping[str, Range]) -> list[str]:
    """The methods that a user would expect to obey a key, and that cannot. A range of such an estimate is not named."""
    unable = []
    for name, method in estimates.items():
        is_expected = key in _JUDGEMENTS or (key in _FOR_CLAIM_MODELS and method.needs_claims)
        if is_expected and key not in method.honours:
            unable.append(name)
    if key in _JUDGEMENTS or key == "model.tail_sd":
        unable += [name for name, kind in ranges.items() if key not in kind.honours and kind.estimate not in unable]
    return unable


def _of_other_basis(study: Study, estimates: Mapping[str, type[Method]], last_age: int) -> Iterator[str]:
    """Factors and tails do not cross from one basis to the other, and a judgement needs a method on its basis."""
    others = [
        method
        for method in estimates.values()
        if method.basis not in (None, study.basis) and not method.takes_tail_of_study
    ]
    if others and not any(entry.basis == others[0].basis for entry in study.judgement):
        basis = others[0].basis
        given = list(changed_keys(study.model))
        for entry in study.judgement:
            if not entry.basis:
                given += changed_keys(entry)
        for key in ("factors", "benchmark", "tail", "tail_curve", "tail_sd"):
            if key in given:
                yield (
                    f"model.{key} was not used on {basis} losses, as it is for the study's basis, {study.basis}. "
                    f'Give theirs in a [[judgement]] with basis = "{basis}".'
                )
    of_both = [name for name, method in estimates.items() if method.develops_both_bases]
    for number, entry in enumerate(study.judgement, start=1):
        if entry.basis in (None, study.basis):
            continue
        idle = [key for key in entry.changes if key not in (*CELL_SETTINGS, "benchmark")]
        if any(_ends_after(link, last_age) for link in entry.benchmark):
            idle.append("the benchmark's tail")
        if not (of_both or others):
            yield f"judgement {number} was not used for any estimate: no method develops {entry.basis} losses."
        elif of_both and idle:
            yield (
                f"judgement {number} was not used for {listing(idle)}{f' by {listing(of_both)}' if others else ''}: "
                f"on {entry.basis} losses, {listing(of_both)} takes only exclusions and windows, and a benchmark."
            )
    if study.basis == "incurred" and (twins := [name for name in estimates if name + SUFFIX in estimates]):
        yield f'{listing(twins)} is the same with and without {SUFFIX}. For paid losses beside it, set basis = "paid".'


def unused_by_estimator(study: Study, book: BookData) -> Iterator[str]:
    """Warnings about the keys of [model] that an estimator was given. Its ranges are drawn later, if at all."""
    model = study.model.model_copy(update={"tail_sd": 0.0, "loss_ratio_cv": 0.0})
    bare = Study(
        losses=study.losses,
        claims=study.claims,
        history_start=study.history_start,
        segments=study.segments,
        ranges={"methods": []},
    )
    yield from unused_settings(bare.model_copy(update={"model": model}), book)
    for key in ("screen", "what_if"):
        if getattr(model, key) and f"model.{key}" in METHODS[named_methods(study)[0]].honours:
            yield f"model.{key} was not used: it is for `run`."


def unused_in_backtest(study: Study, book: BookData) -> Iterator[str]:
    """A backtest values other dates, in which the calendar's keys may act, and it neither explains nor reports."""
    for warning in unused_settings(study, book):
        if not warning.startswith("calendar."):
            yield warning
    for_run = [f"model.{key}" for key in ("screen", "what_if") if getattr(study.model, key)]
    for_run += [
        f"report.{key}" for key in changed_keys(study.report) if key in ("discount", "risk_margin", "projections")
    ]
    for_run += [key for key in ("large_losses", "reinsurance") if getattr(study, key)]
    if len(book.segment_names) > 1 and changed_keys(study.ranges.dependence):
        for_run.append("ranges.dependence")
    if for_run:
        yield f"These settings are for `run`, and were not used in the backtest: {', '.join(for_run)}."


def changed_keys(section: Section) -> list[str]:
    """The keys whose values are not the defaults."""
    return [
        key
        for key, field in type(section).model_fields.items()
        if getattr(section, key) != field.get_default(call_default_factory=True)
    ]


def _given_keys(study: Study) -> list[str]:
    """The keys that are for a method to honour, where the study departs from their defaults."""
    keys = [f"model.{key}" for key in changed_keys(study.model) if key != "methods"]
    for entry in study.judgement:
        for name in changed_keys(entry):
            if name in entry.changes and f"model.{name}" not in keys:
                keys.append(f"model.{name}")
    keys += [
        f"ranges.{key}"
        for key in changed_keys(study.ranges)
        if key in ("replicates", "seed", "weights", "systemic", "odp")
    ]
    keys += [f"ranges.bayes.{key}" for key in changed_keys(study.ranges.bayes)]
    if study.report.projections:
        keys.append("report.projections")
    if study.exposure:
        keys.append("exposure")
    return keys


def _idle_keys(study: Study, book: BookData, drawn: Collection[Range]) -> Iterator[tuple[str, str]]:
    """Keys that only act together with something that this study lacks, each with the reason."""
    ranges, calendar = study.ranges, study.calendar
    patterns = [study.model, *study.judgement]
    for key in ("tail_fit_from", "tail_attach"):
        if any(getattr(keys, key) for keys in patterns) and not any(keys.tail_curve for keys in patterns):
            yield f"model.{key}", "there is no tail_curve"
    if study.model.pool:
        with_fellows = ages_of_pools(study, book)
        if alone := [name for name in book.segment_names if name not in with_fellows]:
            yield "model.pool", f"{listing(alone)} has no other segment to learn from"
    has_tail = any(
        keys.tail != 1
        or keys.tail_curve
        or any(_ends_after(link, book.ages[-1]) for link in (*keys.factors, *keys.benchmark))
        for keys in patterns
    )
    has_tail |= any(METHODS[name].takes_tail_of_study for name in study.model.methods or ())  # and one of its own
    if any(keys.tail_years for keys in patterns) and not has_tail:
        yield "model.tail_years", "there is no tail"
    if ranges.odp.cash_flows and any(keys.tail_years or keys.tail_curve for keys in patterns):
        yield "The tail's payout over years", "in cash_flow_ranges the tail is paid at once"
    dependence, odp = changed_keys(ranges.dependence), changed_keys(ranges.odp)
    if dependence and (len(book.segment_names) == 1 or not drawn):
        yield "ranges.dependence", "there are no segments' ranges to add up"
    elif ranges.dependence.method == "synchronised" and not any("ranges.odp" in method.honours for method in drawn):
        yield 'ranges.dependence.method = "synchronised"', "it is for the odp ranges"
    elif "degrees_of_freedom" in dependence and ranges.dependence.method != "t":
        yield "ranges.dependence.degrees_of_freedom", "it is for the t copula"
    if "hetero" in odp and not ranges.odp.hetero_groups:
        yield "ranges.odp.hetero", "there are no hetero_groups"
    if "common_draws" in odp and ranges.dependence.method != "synchronised" and len(drawn) < 2:
        yield "ranges.odp.common_draws", "there is no other range to share draws with"
    if "risk_margin" in changed_keys(study.report) and all(method.kind == "sampling" for method in drawn):
        yield "report.risk_margin", "no range for this book is drawn, so the report has no margin"
    if book.grid.elapsed_share == 1:
        for key in ("last_origin", "last_exposure"):
            if key in changed_keys(calendar):
                yield f"calendar.{key}", "the valuation date does not fall inside an origin"
    elif calendar.last_exposure and not (study.exposure or study.losses.premium):
        yield "calendar.last_exposure", "there is neither premium nor an [exposure] table"


def _ends_after(link: int | str, age: int) -> bool:
    end = str(link).rpartition("-")[2]
    return end == ULTIMATE or int(end) > age


def idle_selections(work: SegmentAnalysis) -> Iterator[str]:
    """Warnings about the exclusions, the window and the factors that leave a segment's links as they were."""
    model = work.study.model
    if model.exclude or model.latest_origins or model.factors:
        for member in work.members():
            yield from (Remark.about(member.segment.name, text) for text in _idle_selections(member))


def _idle_selections(work: SegmentAnalysis) -> Iterator[str]:
    model, triangle = work.study.model, work.triangle
    ages = triangle.grid.ages
    is_needed = triangle.future[:, 1:].any(axis=0)
    for place, cell in enumerate(model.exclude):
        named = triangle.named([cell])
        if not (named & triangle.observed).any():
            continue
        start = f"model.exclude: origin {cell.origin} at age {cell.age} was not used for any link, as"
        others = model.model_copy(update={"exclude": model.exclude[:place] + model.exclude[place + 1 :]})
        if cell.age == ages[0]:
            remedy = f" To leave out the ratio that starts there, write age = {ages[1]}." if len(ages) > 1 else ""
            yield f"{start} no ratio ends at that age; only the cell's residual is left out.{remedy}"
        elif not (named[:, 1:] & usable_pairs(triangle, others)).any():
            yield f"{start} that ratio is missing, excluded twice, or outside model.latest_origins."
        elif cell.age in model.factors:
            yield f"{start} model.factors selects that link. Only claim-level fits and residuals leave it out."
        elif not (named[:, 1:] & is_needed).any() and model.tail != "fitted" and not model.tail_curve:
            yield f"{start} no origin has yet to reach that age. Only residuals and fits to increments leave it out."
    if model.latest_origins:
        everything = usable_pairs(triangle, model.model_copy(update={"latest_origins": None}))
        if (work.ladder.in_window == everything).all():
            yield f"model.latest_origins was not used: no link has more than {model.latest_origins} ratios."
    if late := [age for age in work.ladder.late_links if age in model.factors]:
        yield f"model.factors: the links to {listing(late)} months are past the last age, and so are part of the tail."
    used = [*np.array(ages[1:])[is_needed], *late, ULTIMATE]
    passed = [age for age in model.factors if age not in used]
    if passed:
        yield f"model.factors was not used for ages {listing(passed)}, which no origin has yet to reach."
