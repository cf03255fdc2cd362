"""The registry. A method listed here can be named in a study, and appears in every table and backtest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from claimlayer.analysis import ranges
from claimlayer.analysis.workbench import Workbench
from claimlayer.errors import MAX_DRAWS, InputError, nearest
from claimlayer.ingest.book import Book
from claimlayer.layers.direct import Direct
from claimlayer.layers.layered import Layered
from claimlayer.resampling.case import Fit, SummedFit
from claimlayer.resampling.distribution import Distribution
from claimlayer.study.study import Study
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.constant_inflation import ConstantInflation


@dataclass(frozen=True)
class Range:
    draw: Callable[[Workbench], Distribution]
    measures: str
    needs_claims: bool = False


CLAIM_METHODS: dict[str, Callable[[Workbench], Fit]] = {
    "layered": lambda work: Layered(work.segment, work.study.model),
    "direct": lambda work: Direct(work.segment, work.study.model),
}
TRIANGLE_METHODS: dict[str, Callable[[Workbench], Fit]] = {
    "chain_ladder": lambda work: SummedFit(work.segment, ChainLadder(work.triangle, work.study.model)),
    "constant_inflation": lambda work: SummedFit(work.segment, ConstantInflation(work.triangle)),
}
ESTIMATES = CLAIM_METHODS | TRIANGLE_METHODS
DEFAULT_ESTIMATES = ("layered", "chain_ladder")
DEFAULT_RANGES = ("predictive", "case", "case_chain_ladder", "odp")


def lead_method(study: Study) -> str:
    """The first claim-level method that the study names. `predictive`, `case` and claims.parquet follow it."""
    return next((name for name in study.model.methods or () if name in CLAIM_METHODS), "layered")


def range_methods(study: Study) -> dict[str, Range]:
    lead = lead_method(study)
    found = {"odp": Range(ranges.odp, "Error of the chain ladder's reserve, judged from the triangle's residuals.")}
    for name, method in [("case", lead), *((f"case_{name}", name) for name in ESTIMATES)]:
        measures = f"How the {method} estimate would vary over other books of this kind; not a range for this one."
        found[name] = Range(partial(ranges.case, method=method), measures, needs_claims=True)
    for name, method in [("predictive", lead), *((f"predictive_{name}", name) for name in CLAIM_METHODS)]:
        measures = f"What this book may cost, around the {method} estimate: estimation, process and systemic risk."
        found[name] = Range(partial(ranges.predictive, method=method), measures, needs_claims=True)
    return found


def with_methods(study: Study) -> Study:
    """The study with its two lists of methods checked, and filled in where they were left out."""
    has_claims, known = study.losses.layout != "triangle", range_methods(study)
    chosen, faults = {}, []
    for key, given, defaults, needs_claims in (
        ("model", study.model.methods, DEFAULT_ESTIMATES, {name: name in CLAIM_METHODS for name in ESTIMATES}),
        ("ranges", study.ranges.methods, DEFAULT_RANGES, {name: own.needs_claims for name, own in known.items()}),
    ):
        for name in given or ():
            if name not in needs_claims:
                faults.append(f"{key}.methods: there is no method {name!r}. {nearest(name, needs_claims)}")
            elif needs_claims[name] and not has_claims:
                faults.append(f"{key}.methods: {name} needs individual claims, and a triangle has none.")
        usual = [name for name in defaults if has_claims or not needs_claims[name]]
        chosen[key] = {"methods": usual if given is None else list(dict.fromkeys(given))}
    if faults:
        raise InputError(*faults)
    return study.replace(**chosen)


def check_size(study: Study, book: Book) -> None:
    draws = study.ranges.replicates * len(study.ranges.methods or ()) * len(book.segments) * (len(book.origins) + 1)
    if draws > MAX_DRAWS:
        raise InputError(
            f"Replicates x range methods x segments x origins is {draws:,}, past the limit of {MAX_DRAWS:,} draws. "
            "Lower ranges.replicates."
        )
