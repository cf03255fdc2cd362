"""Every range that a study can name.

A registered method gets its ranges with no more said: `case_<name>`, and `predictive_<name>` if it is fitted on claims
or `odp_<name>` if on a triangle. The other ranges are models in their own right, and are listed here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, TypeAlias

import numpy as np

from claimlayer.book.book import BookData
from claimlayer.book.stacks import refuse
from claimlayer.errors import InputError
from claimlayer.methods.bayes.meyers import MODELS
from claimlayer.methods.ensemble.on_triangles import TriangleEnsemble
from claimlayer.methods.incurred import SUFFIX
from claimlayer.methods.protocol import AVERAGE_KEYS, EXPOSURE, LADDER_KEYS, PRIOR_KEYS, Method, keys_of
from claimlayer.methods.registry import CHAIN_LADDER, ENSEMBLE, LAYERED, METHODS, SELECTED, lead_method, named_methods
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.ranges import bayes_ranges, claim_ranges, combine, triangle_ranges
from claimlayer.ranges.analytic import simulated
from claimlayer.ranges.distribution import Distribution
from claimlayer.ranges.ensemble_on_triangles import ensemble_range
from claimlayer.study.study import Study

Kind: TypeAlias = Literal["outcome", "one_year", "sampling"]
Draw: TypeAlias = Callable[[SegmentAnalysis], Distribution]

SHIFTED = "shifted"
SELECTED_RANGE = "predictive_selected"
NOT_FOR_THIS_BOOK = "not a range for this one."  # how the description of a sampling distribution ends
_DRAW_KEYS = keys_of("ranges", "replicates", "seed")
_TAIL_SD = keys_of("model", "tail_sd")
_SAMPLER_KEYS = keys_of(
    "ranges.bayes", "chains", "warmup", "draws", "target_accept", "logelr", "alpha_sd", "beta_sd", "variance_step"
)
_MEYERS_PRIORS = {
    "csr": ["gamma"],
    "ccl": ["rho"],
    "lcl": [],
    "cit": ["rho", "tau", "falling_from"],
    "lit": ["tau", "falling_from"],
}


@dataclass(frozen=True)
class Range:
    """A range method.

    title: its name in reports.
    measures: a sentence on what it is a range of.
    honours: the study's keys that it obeys.
    estimate: the method that it belongs to, if it follows one.
    kind: what varies. That is the `outcome` of this book, the estimate over `one_year`, or the estimate over other
        books (`sampling`), which is no range for this one.
    takes_stacks: whether it can be drawn for many segments' triangles as one array.
    """

    draw: Draw
    title: str
    measures: str
    honours: frozenset[str]
    estimate: str | None = None
    needs_claims: bool = False
    kind: Kind = "outcome"
    takes_stacks: bool = False


def range_methods(study: Study) -> dict[str, Range]:
    """Every range by name. `predictive` and `case` follow the study's first claim-level method, if it has one."""
    named, lead = named_methods(study) or [LAYERED], lead_method(study)
    with_predictive = [name for name in named if has_predictive_range(name)]
    ranges = _independent_ranges(predictive_of=lead or (with_predictive or named)[0], case_of=lead or named[0])
    if study.losses.layout == "triangle":
        ranges[f"predictive_{ENSEMBLE}"] = _of_ensemble_on_triangles()
        if ENSEMBLE in named:
            ranges["predictive"] = replace(_of_ensemble_on_triangles(), title="Predictive")
    blended, shifted = study.ranges.blend, [study.ranges.shift.of] if study.ranges.shift else []
    ranges["blend"] = _made_of(blended, ranges, _blend, "Blend", "A weighted mixture of other ranges.")
    if study.selection:
        members = [own_range(name, study) for name in [*study.selection.methods, named[0]] if name in METHODS]
        measures = "What this book may cost, around the selection: its methods' ranges, mixed by their weights."
        mixed = _made_of(members, ranges, _selected, "Predictive: Selected", measures)
        ranges[SELECTED_RANGE] = replace(mixed, estimate=SELECTED, honours=mixed.honours | _DRAW_KEYS)
    ranges[SHIFTED] = _made_of(shifted, ranges, _shifted, "Shifted", "Another range, moved to a chosen mean.")
    return ranges


def ranges_of_kind(kind: Kind) -> list[str]:
    """The names of the ranges that are of a kind in any study. A blend or a shift takes its kind from its sources."""
    return [name for name, method in _independent_ranges().items() if method.kind == kind]


def title_of(name: str) -> str | None:
    """The name in reports of a method or a range; None if there is no such one."""
    return _titles(tuple(METHODS)).get(name)


@cache
def _titles(methods: tuple[str, ...]) -> dict[str, str]:
    """Remembered, as a report asks for every heading."""
    of_methods = {name: _method_title(name) for name in methods}
    of_ranges = {name: method.title for name, method in _independent_ranges().items()}
    return of_methods | of_ranges | {SELECTED_RANGE: "Predictive: Selected"}


def has_predictive_range(method: str) -> bool:
    """Whether the method is fitted on claims, or is a special case of the layers, which are."""
    return METHODS[method].needs_claims or METHODS[method].as_layers is not None


def own_range(method: str, study: Study) -> str:
    """The range by which a member of a selection is judged.

    Incurred increments are often near zero or negative, which makes their Pearson residuals enormous. So a triangle
    method on incurred losses takes Mack's errors.
    """
    if METHODS[method].needs_claims:
        return f"predictive_{method}"
    if (METHODS[method].basis or study.basis) == "incurred" and not study.model.per_exposure:
        return "mack_incurred"
    return "odp" if method == CHAIN_LADDER else f"odp_{method}"


def draw_range(work: SegmentAnalysis, method: str) -> Distribution:
    """Draw a range for a segment, once, whether it is wanted for itself or for a blend."""

    chosen = range_methods(work.study)[method]

    def draw() -> Distribution:
        return chosen.draw(work.view_of(chosen.estimate) if chosen.estimate else work)

    if method in ("blend", SHIFTED, SELECTED_RANGE):  # these are quickly made of others, and may follow the selection
        distribution = work.once(("range", method), draw)
    else:
        distribution = work.kept(("range", method, chosen.estimate), draw, of=chosen.estimate)
    with np.errstate(over="ignore", invalid="ignore"):
        overflows = ~np.isfinite(distribution.moments()).all(axis=(0, 1))
    refuse(work.segment.names, overflows, "some replicates overflow, so some link must be extreme.")
    return distribution


def _independent_ranges(predictive_of: str = LAYERED, case_of: str = LAYERED) -> dict[str, Range]:
    """Every range that is not made of others."""
    return dict(_ranges_of(tuple(METHODS.items()), predictive_of, case_of))


@cache
def _ranges_of(methods: tuple[tuple[str, type[Method]], ...], predictive_of: str, case_of: str) -> dict[str, Range]:
    """Remembered, as every segment asks several times."""
    ranges = {
        "predictive": replace(_predictive(predictive_of), title="Predictive"),
        "case": replace(_case(case_of), title="Resampled claims"),
        "odp": replace(_odp(CHAIN_LADDER), title="ODP"),
    }
    for name, method in methods:
        if name == SELECTED:
            continue
        ranges[f"case_{name}"] = _case(name)
        if method.needs_claims:
            ranges[f"predictive_{name}"] = _predictive(name)
        elif name != CHAIN_LADDER:
            ranges[f"odp_{name}"] = _odp(name)
    return ranges | _analytic_ranges() | _meyers_ranges() | _verrall_ranges()


# The ranges that follow a method.


def _method_title(method: str) -> str:
    return METHODS[method].title or method.replace("_", " ").capitalize()


def _bootstrap_keys(method: str) -> frozenset[str]:
    """What a bootstrap of a method honours: the method's settings, and the uncertainty that the user gives them."""
    honours = METHODS[method].honours | _DRAW_KEYS
    if "model.tail" in honours and not METHODS[method].needs_claims:
        honours |= _TAIL_SD
    if "model.loss_ratio" in honours:
        honours |= keys_of("model", "loss_ratio_cv")
    return honours


def _predictive(method: str) -> Range:
    risks = "process, systemic and model" if METHODS[method].has_model_risk else "process and systemic"
    return Range(
        partial(claim_ranges.predictive, method=method),
        f"Predictive: {_method_title(method)}",
        f"What this book may cost, around the {method.replace('_', ' ')} estimate: estimation, {risks} risk.",
        METHODS[method].honours | _DRAW_KEYS | keys_of("ranges", "weights", "systemic"),
        estimate=method,
        needs_claims=True,
    )


@cache
def _of_ensemble_on_triangles() -> Range:
    honours = TriangleEnsemble.honours | _DRAW_KEYS
    return replace(_predictive(ENSEMBLE), draw=ensemble_range, honours=honours, needs_claims=False, takes_stacks=True)


def _case(method: str) -> Range:
    return Range(
        partial(claim_ranges.case, method=method),
        f"Resampled: {_method_title(method)}",
        f"How the {method.replace('_', ' ')} estimate would vary over other books of this kind; {NOT_FOR_THIS_BOOK}",
        _bootstrap_keys(method) | keys_of("ranges", "weights"),
        estimate=method,
        needs_claims=True,
        kind="sampling",
    )


def _odp(method: str) -> Range:
    return Range(
        partial(triangle_ranges.odp, method=method),
        f"ODP: {_method_title(method)}",
        f"The error of the {method.replace('_', ' ')} reserve, judged from the triangle's residuals.",
        _bootstrap_keys(method) | keys_of("ranges", "odp"),
        estimate=method,
        takes_stacks=METHODS[method].takes_stacks,
    )


# The ranges that are models in their own right.


def _analytic_ranges() -> dict[str, Range]:
    return {
        "odp_analytic": Range(
            triangle_ranges.odp_analytic,
            "ODP, analytic",
            "The triangle GLM's prediction error, by formula.",
            METHODS["glm"].honours,
            estimate="glm",
        ),
        "mack": Range(
            partial(triangle_ranges.mack, one_year=False),
            "Mack",
            "The chain ladder's prediction error, by Mack's formula.",
            LADDER_KEYS | PRIOR_KEYS | _TAIL_SD,
            estimate=CHAIN_LADDER,
            takes_stacks=True,
        ),
        "mack_incurred": Range(
            partial(triangle_ranges.mack, one_year=False, method=CHAIN_LADDER + SUFFIX),
            "Mack, incurred",
            "The incurred chain ladder's prediction error, by Mack's formula.",
            LADDER_KEYS | PRIOR_KEYS | _TAIL_SD,
            estimate=CHAIN_LADDER + SUFFIX,
            takes_stacks=True,
        ),
        "merz_wuthrich": Range(
            partial(triangle_ranges.mack, one_year=True),
            "Merz-Wuthrich",
            "How far the chain ladder's estimate may move in one year.",
            LADDER_KEYS | PRIOR_KEYS,
            estimate=CHAIN_LADDER,
            takes_stacks=True,
            kind="one_year",
        ),
    }


def _meyers_ranges() -> dict[str, Range]:
    shared = keys_of("model", "exclude", "exclude_diagonals", "tail") | _TAIL_SD | EXPOSURE | _DRAW_KEYS | _SAMPLER_KEYS
    return {
        name: Range(
            partial(bayes_ranges.meyers, model=name),
            name.upper(),
            f"The outcome under Meyers' {full_name} model.",
            shared | keys_of("ranges.bayes", *_MEYERS_PRIORS[name]),
        )
        for name, full_name in MODELS.items()
    }


def _verrall_ranges() -> dict[str, Range]:
    shared = (LADDER_KEYS - AVERAGE_KEYS - {"model.tail_attach"}) | _DRAW_KEYS | keys_of("ranges.bayes", "factors")
    return {
        "verrall": Range(
            partial(bayes_ranges.verrall, name="verrall", is_normal=False),
            "Verrall",
            "The outcome under Verrall's negative binomial chain ladder.",
            shared | _TAIL_SD,
        ),
        "verrall_normal": Range(
            partial(bayes_ranges.verrall, name="verrall_normal", is_normal=True),
            "Verrall normal",
            "The outcome under Verrall's normal chain ladder.",
            shared | _TAIL_SD,
        ),
        "verrall_bf": Range(
            bayes_ranges.verrall_bornhuetter_ferguson,
            "Verrall BF",
            "The outcome under Verrall's Bayesian Bornhuetter-Ferguson.",
            shared | keys_of("model", "loss_ratio", "loss_ratio_cv") | EXPOSURE,
        ),
    }


# The ranges that are made of others.


def _made_of(names: Iterable[str], ranges: Mapping[str, Range], draw: Draw, title: str, measures: str) -> Range:
    """Such a range honours what its sources do, and is no range for this book if any of them is not."""
    sources = [ranges[name] for name in names if name in ranges]
    honours = frozenset().union(*(source.honours for source in sources))
    if any(source.kind == "sampling" for source in sources):
        return Range(draw, title, f"{measures} It is of other books; {NOT_FOR_THIS_BOOK}", honours, kind="sampling")
    return Range(draw, title, measures, honours)


def _blend(work: SegmentAnalysis) -> Distribution:
    given, n_origins = work.study.ranges.blend, len(work.book.origins)
    if any(isinstance(weight, tuple) and len(weight) != n_origins for weight in given.values()):
        raise InputError(f"a list of weights in ranges.blend needs one for each of the {n_origins} origins.")
    weights = np.array([np.broadcast_to(weight, n_origins) for weight in given.values()])
    if not np.allclose(weights.sum(axis=0), 1):
        raise InputError("the weights in ranges.blend must add up to 1 for every origin.")
    sources = [draw_range(work, method) for method in given]
    return combine.blended(sources, weights[:, work.place], work.stream("blend").generator())


def _selected(work: SegmentAnalysis) -> Distribution:
    """A mixture, so that the members' disagreement widens the range, where an average of draws would narrow it.

    Each member is first centred on its own estimate. A typed ultimate moves its origin's range, and keeps its width.
    """
    whole = work.whole
    members = []
    for method in whole.choices.weights:
        try:
            drawn, reserve = draw_range(whole, own_range(method, whole.study)), whole.reserve(method)
            if not drawn.has_draws:
                drawn = simulated(
                    reserve, drawn.moments()[1], whole.study.ranges.replicates, work.stream(method).generator()
                )
            members.append(combine.shifted(drawn, reserve, "additive"))
        except InputError as error:
            raise InputError(f"{method} has no range: {error}") from None
    weights = np.array(list(whole.choices.weights.values()))
    mixed = combine.blended(members, weights, work.stream("selected").generator())
    selected = combine.shifted(mixed, whole.reserve(SELECTED), "additive")
    return replace(selected, draws=claim_ranges.possible_draws(whole, SELECTED, selected.draws))


def shifts_the_total(study: Study, book: BookData) -> bool:
    """Whether ranges.shift gives amounts that several segments must reach between them."""
    return study.ranges.shift is not None and isinstance(study.ranges.shift.to, dict) and len(book.segment_names) > 1


def _shifted(work: SegmentAnalysis) -> Distribution:
    shift = work.study.ranges.shift
    assert shift is not None
    if shifts_the_total(work.study, work.book):
        raise InputError("the amounts in ranges.shift.to are for all segments together, which are scored apart.")
    source = draw_range(work, shift.of)
    if isinstance(shift.to, str):
        return combine.shifted(source, work.reserve(shift.to), shift.kind)
    targets = np.array([shift.to.get(origin, np.nan) for origin in work.segment.grid.origins])
    return combine.shifted_together([source], targets, shift.kind)[0]
