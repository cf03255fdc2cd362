"""The registry. A method listed here can be named in a study, and appears in every table and backtest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from claimlayer.analysis import bayes_ranges, claim_ranges, triangle_ranges
from claimlayer.analysis.workbench import Workbench
from claimlayer.bayes.meyers import MODELS
from claimlayer.errors import InputError, nearest
from claimlayer.layers.direct import Direct
from claimlayer.layers.layered import Layered
from claimlayer.resampling import combine
from claimlayer.resampling.case import Fit, SummedFit
from claimlayer.resampling.distribution import Distribution
from claimlayer.study.model import ModelSection
from claimlayer.study.study import Study
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.constant_inflation import ConstantInflation
from claimlayer.triangles.expected_losses import ExpectedLosses
from claimlayer.triangles.glm import Glm
from claimlayer.triangles.triangle import Triangle, TriangleMethod


@dataclass(frozen=True)
class Range:
    draw: Callable[[Workbench], Distribution]
    measures: str
    needs_claims: bool = False


CLAIM_METHODS: dict[str, Callable[[Workbench], Fit]] = {
    "layered": lambda work: Layered(work.segment, work.study.model),
    "direct": lambda work: Direct(work.segment, work.study.model),
}
TRIANGLE_METHODS: dict[str, Callable[[Triangle, ModelSection], TriangleMethod]] = {
    "chain_ladder": ChainLadder,
    "bornhuetter_ferguson": lambda triangle, model: ExpectedLosses(ChainLadder(triangle, model), is_cape_cod=False),
    "cape_cod": lambda triangle, model: ExpectedLosses(ChainLadder(triangle, model), is_cape_cod=True),
    "glm": Glm,
    "constant_inflation": lambda triangle, _: ConstantInflation(triangle),
}
DEFAULT_ESTIMATES = ("layered", "chain_ladder")
DEFAULT_RANGES = ("predictive", "case", "case_chain_ladder", "odp")
_VERRALL = {
    "verrall": "negative binomial chain ladder",
    "verrall_normal": "normal chain ladder",
    "verrall_bf": "Bayesian Bornhuetter-Ferguson",
}


def _summed(work: Workbench, *, name: str) -> Fit:
    return SummedFit(work.segment, TRIANGLE_METHODS[name](work.triangle, work.study.model))


ESTIMATES = CLAIM_METHODS | {name: partial(_summed, name=name) for name in TRIANGLE_METHODS}


def lead_method(study: Study) -> str:
    """The first claim-level method that the study names. `predictive`, `case` and claims.parquet follow it."""
    return next((name for name in study.model.methods or () if name in CLAIM_METHODS), "layered")


def range_methods(study: Study) -> dict[str, Range]:
    def family(
        prefix: str, lead: str, methods: Iterable[str], draw: Callable[..., Distribution], measures: str
    ) -> dict[str, Range]:
        names = {prefix: lead} | {f"{prefix}_{method}": method for method in methods}
        return {
            name: Range(partial(draw, method=method), measures.format(method.replace("_", " ")), prefix != "odp")
            for name, method in names.items()
        }

    lead = lead_method(study)
    return {
        **family(
            "predictive",
            lead,
            CLAIM_METHODS,
            claim_ranges.predictive,
            "What this book may cost, around the {} estimate: estimation, process and systemic risk.",
        ),
        **family(
            "case",
            lead,
            ESTIMATES,
            claim_ranges.case,
            "How the {} estimate would vary over other books of this kind; not a range for this one.",
        ),
        **family(
            "odp",
            "chain_ladder",
            list(TRIANGLE_METHODS)[1:],
            triangle_ranges.odp,
            "The error of the {} reserve, judged from the triangle's residuals.",
        ),
        "odp_analytic": Range(triangle_ranges.odp_analytic, "The triangle GLM's prediction error, by formula."),
        "mack": Range(
            partial(triangle_ranges.mack, one_year=False), "The chain ladder's prediction error, by Mack's formula."
        ),
        "merz_wuthrich": Range(
            partial(triangle_ranges.mack, one_year=True), "How far the chain ladder's estimate may move in one year."
        ),
        **{
            name: Range(partial(bayes_ranges.meyers, model=name), f"The outcome under Meyers' {title} model.")
            for name, title in MODELS.items()
        },
        **{
            name: Range(partial(bayes_ranges.verrall, variant=name), f"The outcome under Verrall's {title}.")
            for name, title in _VERRALL.items()
        },
        "blend": Range(_blend, "A weighted mixture of other ranges."),
        "shifted": Range(_shifted, "Another range, moved to a chosen mean."),
    }


def draw_range(work: Workbench, method: str) -> Distribution:
    distribution = work.once(("range", method), lambda: range_methods(work.study)[method].draw(work))
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(distribution.moments()).all():
            raise InputError("some replicates overflow, so some link must be extreme.")
    return distribution


def _blend(work: Workbench) -> Distribution:
    given, n_origins = work.study.ranges.blend, work.segment.grid.n_origins
    if any(isinstance(own, tuple) and len(own) != n_origins for own in given.values()):
        raise InputError(f"a list of weights in ranges.blend needs one for each of the {n_origins} origins.")
    weights = np.array([np.broadcast_to(own, n_origins) for own in given.values()])
    if not np.allclose(weights.sum(axis=0), 1):
        raise InputError("the weights in ranges.blend must add up to 1 for every origin.")
    return combine.blended([draw_range(work, method) for method in given], weights, work.stream("blend").generator())


def _shifted(work: Workbench) -> Distribution:
    shift = work.study.ranges.shift
    assert shift is not None
    source = draw_range(work, shift.of)
    if isinstance(shift.to, str):
        return combine.shifted(source, work.reserve(shift.to), shift.kind)
    means = [
        shift.to.get(origin, own) for origin, own in zip(work.segment.grid.origins, source.moments()[0], strict=False)
    ]
    return combine.shifted(source, np.array(means), shift.kind)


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
    usual = (
        [name for name in DEFAULT_RANGES if has_claims or not known[name]] if ranges.methods is None else ranges.methods
    )
    drawn = [*usual, *(name for name, settings in derived.items() if settings)]
    if MODELS.keys() & {*drawn, *ranges.blend, *([shift.of] if shift else [])}:
        bayes_ranges.require_sampler()
    return study.replace(model={"methods": list(dict.fromkeys(chosen))}, ranges={"methods": list(dict.fromkeys(drawn))})
