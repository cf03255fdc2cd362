"""The registry. A method listed here can be named in a study, and appears in every table and backtest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from claimlayer.analysis.ranges import bayes_ranges, claim_ranges, triangle_ranges
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.bayes.meyers import MODELS
from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.claim_models.direct import Direct
from claimlayer.claim_models.estimate import ClaimModel, estimate_with
from claimlayer.errors import InputError, nearest
from claimlayer.layers.layered import Layered
from claimlayer.resampling import combine
from claimlayer.resampling.case_bootstrap import Fit, SummedFit
from claimlayer.resampling.distribution import Distribution
from claimlayer.study.model_section import ModelSection
from claimlayer.study.study import Study
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.constant_inflation import ConstantInflation
from claimlayer.triangles.expected_losses import ExpectedLosses
from claimlayer.triangles.increment_glm import Glm
from claimlayer.triangles.triangle import TriangleMethod
from claimlayer.triangles.unpaid import Unpaid


@dataclass(frozen=True)
class Estimate:
    """`honours` holds the study's keys that the method obeys. The run reports any other that is given."""

    fit: Callable[[SegmentAnalysis], Fit]
    honours: frozenset[str]
    needs_claims: bool = False


@dataclass(frozen=True)
class Range:
    """`estimate` is the method that the range belongs to, if it follows one.

    `kind` is what varies: the `outcome` of this book, the estimate over `one_year`, or the estimate over other books
    (`sampling`), which is no range for this one.
    """

    draw: Callable[[SegmentAnalysis], Distribution]
    measures: str
    honours: frozenset[str]
    estimate: str | None = None
    needs_claims: bool = False
    kind: Literal["outcome", "one_year", "sampling"] = "outcome"


def _keys(section: str, names: str) -> frozenset[str]:
    return frozenset(f"{section}.{name}" for name in names.split())


_CELLS = _keys("model", "exclude latest_origins")
_LADDER = _CELLS | _keys("model", "factors tail per_exposure")
_BY_CLAIM = _CELLS | _keys("model", "formula inflation tail what_if") | {"report.projections"}
_LAYERS = _BY_CLAIM | _keys("model", "layer_formulas ibnr interactions learner shrinkage screen") | {"exposure"}
_DRAWN = _keys("ranges", "replicates seed")
_SAMPLER = _keys("ranges.bayes", "chains warmup draws target_accept logelr alpha_sd beta_sd variance_step")
_OWN_PRIORS = {"csr": "gamma", "ccl": "rho", "lcl": "", "cit": "rho tau", "lit": "tau"}


def _on_claims(model: Callable[[Segment, ModelSection], ClaimModel], honours: frozenset[str]) -> Estimate:
    return Estimate(lambda work: estimate_with(model, work.segment, work.study.model), honours, needs_claims=True)


def _on_triangle(method: Callable[[ChainLadder], TriangleMethod], honours: frozenset[str]) -> Estimate:
    def fit(work: SegmentAnalysis) -> Fit:
        unused = {key: default for key, default in _NEUTRAL.items() if f"model.{key}" not in honours}
        ladder = ChainLadder(work.triangle, work.study.model.model_copy(update=unused)) if unused else work.ladder
        return SummedFit(work.segment, Unpaid(method(ladder), ladder))

    return Estimate(fit, honours)


_NEUTRAL: dict[str, object] = {"factors": {}, "tail": 1.0, "per_exposure": False}
METHODS = {
    "layered": _on_claims(Layered, _LAYERS),
    "direct": _on_claims(Direct, _BY_CLAIM | {"model.direct"}),
    "chain_ladder": _on_triangle(lambda ladder: ladder, _LADDER),
    "bornhuetter_ferguson": _on_triangle(
        partial(ExpectedLosses, is_cape_cod=False), _LADDER | {"model.loss_ratio", "exposure"}
    ),
    "cape_cod": _on_triangle(partial(ExpectedLosses, is_cape_cod=True), _LADDER | {"exposure"}),
    "glm": _on_triangle(lambda ladder: Glm(ladder.triangle, ladder.model), _CELLS | _keys("model", "glm per_exposure")),
    "constant_inflation": _on_triangle(ConstantInflation, _CELLS | {"exposure"}),
}
ESTIMATES = {name: method.fit for name, method in METHODS.items()}
CLAIM_METHODS = [name for name, method in METHODS.items() if method.needs_claims]
DEFAULT_ESTIMATES = ("layered", "chain_ladder")
DEFAULT_RANGES = ("predictive", "case", "case_chain_ladder", "odp")
_VERRALL = {
    "verrall": "negative binomial chain ladder",
    "verrall_normal": "normal chain ladder",
    "verrall_bf": "Bayesian Bornhuetter-Ferguson",
}


def lead_method(study: Study) -> str | None:
    """The first claim-level method that the study names, if it names any. claims.parquet follows it."""
    return next((name for name in study.model.methods or DEFAULT_ESTIMATES if name in CLAIM_METHODS), None)


def _with_opinions(method: str) -> frozenset[str]:
    """What a bootstrap of a triangle method honours: its own settings, and their uncertainties."""
    honours = METHODS[method].honours | _DRAWN
    if not METHODS[method].needs_claims and "model.tail" in honours:
        honours |= {"model.tail_sd"}
    return honours | {"model.loss_ratio_cv"} if "model.loss_ratio" in honours else honours


def _predictive(method: str) -> Range:
    return Range(
        partial(claim_ranges.predictive, method=method),
        f"What this book may cost, around the {method.replace('_', ' ')} estimate: estimation, process and systemic "
        "risk.",
        METHODS[method].honours | _DRAWN | _keys("ranges", "weights systemic"),
        method,
        needs_claims=True,
    )


def _case(method: str) -> Range:
    return Range(
        partial(claim_ranges.case, method=method),
        f"How the {method.replace('_', ' ')} estimate would vary over other books of this kind; not a range for this "
        "one.",
        _with_opinions(method) | {"ranges.weights"},
        method,
        needs_claims=True,
        kind="sampling",
    )


def _odp(method: str) -> Range:
    return Range(
        partial(triangle_ranges.odp, method=method),
        f"The error of the {method.replace('_', ' ')} reserve, judged from the triangle's residuals.",
        _with_opinions(method) | {"ranges.odp"},
        method,
    )


def range_methods(study: Study) -> dict[str, Range]:
    """Every range by name. `predictive` and `case` follow the first claim-level method, or else the first method."""
    named = [name for name in study.model.methods or DEFAULT_ESTIMATES if name in METHODS] or ["layered"]
    lead = lead_method(study)
    ranges = {
        "predictive": _predictive(lead or ("chain_ladder" if "chain_ladder" in named else named[0])),
        **{f"predictive_{method}": _predictive(method) for method in CLAIM_METHODS},
        "case": _case(lead or named[0]),
        **{f"case_{method}": _case(method) for method in METHODS},
        "odp": _odp("chain_ladder"),
        **{f"odp_{method}": _odp(method) for method in METHODS if method not in (*CLAIM_METHODS, "chain_ladder")},
        "odp_analytic": Range(
            triangle_ranges.odp_analytic,
            "The triangle GLM's prediction error, by formula.",
            METHODS["glm"].honours,
            "glm",
        ),
        "mack": Range(
            partial(triangle_ranges.mack, one_year=False),
            "The chain ladder's prediction error, by Mack's formula.",
            _LADDER | {"model.tail_sd"},
            "chain_ladder",
        ),
        "merz_wuthrich": Range(
            partial(triangle_ranges.mack, one_year=True),
            "How far the chain ladder's estimate may move in one year.",
            _LADDER,
            "chain_ladder",
            kind="one_year",
        ),
    }
    for name, title in MODELS.items():
        honours = _keys("model", "exclude tail tail_sd") | _DRAWN | _SAMPLER | _keys("ranges.bayes", _OWN_PRIORS[name])
        measures = f"The outcome under Meyers' {title} model."
        ranges[name] = Range(partial(bayes_ranges.meyers, model=name), measures, honours | {"exposure"})
    for name, title in _VERRALL.items():
        honours = _LADDER | _DRAWN | {"ranges.bayes.factors"}
        honours |= (
            _keys("model", "loss_ratio loss_ratio_cv") | {"exposure"} if name == "verrall_bf" else {"model.tail_sd"}
        )
        ranges[name] = Range(
            partial(bayes_ranges.verrall, variant=name), f"The outcome under Verrall's {title}.", honours
        )
    ranges["blend"] = _derived(_blend, "A weighted mixture of other ranges.", ranges, study.ranges.blend)
    source = [study.ranges.shift.of] if study.ranges.shift else []
    ranges["shifted"] = _derived(_shifted, "Another range, moved to a chosen mean.", ranges, source)
    return ranges


def _derived(
    draw: Callable[[SegmentAnalysis], Distribution], measures: str, ranges: Mapping[str, Range], names: Iterable[str]
) -> Range:
    """A range made of others honours what they do, and is no range for this book if any of them is not."""
    sources = [ranges[name] for name in names if name in ranges]
    honours = frozenset().union(*(source.honours for source in sources))
    is_sampling = any(source.kind == "sampling" for source in sources)
    return Range(draw, measures, honours, kind="sampling" if is_sampling else "outcome")


def draw_range(work: SegmentAnalysis, method: str) -> Distribution:
    distribution = work.once(("range", method), lambda: range_methods(work.study)[method].draw(work))
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(distribution.moments()).all():
            raise InputError("some replicates overflow, so some link must be extreme.")
    return distribution


def _blend(work: SegmentAnalysis) -> Distribution:
    given, n_origins = work.study.ranges.blend, len(work.book.origins)
    if any(isinstance(own, tuple) and len(own) != n_origins for own in given.values()):
        raise InputError(f"a list of weights in ranges.blend needs one for each of the {n_origins} origins.")
    weights = np.array([np.broadcast_to(own, n_origins) for own in given.values()])
    if not np.allclose(weights.sum(axis=0), 1):
        raise InputError("the weights in ranges.blend must add up to 1 for every origin.")
    sources = [draw_range(work, method) for method in given]
    return combine.blended(sources, weights[:, work.place], work.stream("blend").generator())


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


def _default_ranges(study: Study, has_claims: bool) -> list[str]:
    """The usual ranges that can be drawn, and one for the headline if it would otherwise have none."""
    ranges, headline = range_methods(study), (study.model.methods or DEFAULT_ESTIMATES)[0]
    names = [name for name in DEFAULT_RANGES if has_claims or not ranges[name].needs_claims]
    if has_claims and ranges["predictive"].estimate not in (*CLAIM_METHODS, "chain_ladder"):
        names.remove("predictive")
    return [*names, f"odp_{headline}"] if f"odp_{headline}" in ranges else names


def with_methods(study: Study) -> Study:
    """The study with every method's name checked, and the two lists filled in where they were left out."""
    has_claims, ranges = study.losses.layout != "triangle", study.ranges
    estimates = {name: name in CLAIM_METHODS for name in ESTIMATES}
    derived = {"blend": ranges.blend, "shifted": ranges.shift}
    known = {name: own.needs_claims for name, own in range_methods(study).items() if derived.get(name, True)}

    def faults(
        key: str, names: Iterable[str] | None, needs_claims: dict[str, bool], barred: Collection[str] = ()
    ) -> Iterable[str]:
        for name in names or ():
            if name not in needs_claims or name in barred:
                yield (
                    f"{key}: there is no method {name!r} to use here. {nearest(name, set(needs_claims) - set(barred))}"
                )
            elif needs_claims[name] and not has_claims:
                yield f"{key}: {name} needs individual claims, and a triangle has none."

    shift = ranges.shift
    if found := [
        *faults("model.methods", study.model.methods, estimates),
        *faults("ranges.methods", ranges.methods, known),
        *faults("ranges.blend", ranges.blend, known, derived),
        *faults("ranges.shift.of", [shift.of] if shift else (), known, ["shifted"]),
        *faults("ranges.shift.to", [shift.to] if shift and isinstance(shift.to, str) else (), estimates),
    ]:
        raise InputError(*found)
    chosen = study.model.methods or [name for name in DEFAULT_ESTIMATES if has_claims or not estimates[name]]
    study = study.replace(model={"methods": list(dict.fromkeys(chosen))})
    usual = _default_ranges(study, has_claims) if ranges.methods is None else ranges.methods
    drawn = [*usual, *(name for name, settings in derived.items() if settings)]
    if MODELS.keys() & {*drawn, *ranges.blend, *([shift.of] if shift else [])}:
        bayes_ranges.require_sampler()
    return study.replace(ranges={"methods": list(dict.fromkeys(drawn))})
