"""The ranges that resample claims."""

from __future__ import annotations

import polars as pl

from claimlayer.analysis.workbench import Workbench
from claimlayer.layers.direct import Direct
from claimlayer.layers.layered import Layered
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.predictive import Risk
from claimlayer.resampling.process import revision_moments
from claimlayer.resampling.systemic import PARAMETERS


def case(work: Workbench, *, method: str) -> Distribution:
    draws = work.case_draws(method)
    return Distribution(draws.development + draws.case_reserves, work.reserve(method), draws.fallbacks)


def predictive(work: Workbench, *, method: str) -> Distribution:
    fit, draws, ranges = work.fit(method), work.case_draws(method), work.study.ranges
    risk = Risk(_with_indicator(work), fit.point, work.horizon, ranges.systemic)
    estimated = draws.actual + work.case_reserve[:, None]
    if method == "layered" and work.study.model.ibnr == "proportional":
        # What is loaded onto known losses does not come from them, so their chance size is an error in it.
        estimated += risk.loaded_share()[:, None] * (draws.development - draws.actual)
    process = risk.process | ({"reported": revision_moments(fit, work.horizon)} if isinstance(fit, Direct) else {})
    parts = risk.draw(work.stream("predictive"), ranges.replicates, process)
    low, middle, high = risk.posterior.quantiles((0.05, 0.5, 0.95)).T
    shocks = pl.DataFrame({"parameter": PARAMETERS, "p5": low, "p50": middle, "p95": high})
    power = pl.DataFrame({"parameter": ["variance power"], "p50": [risk.law.power]})
    return Distribution(
        estimated + sum(parts.values()),
        work.reserve(method),
        draws.fallbacks,
        parts={"estimation": estimated} | parts,
        tables={"risk_parameters": pl.concat([shocks, power], how="diagonal")},
    )


def _with_indicator(work: Workbench) -> Layered:
    """The layers that keep development from zero apart, whose residuals describe the claims."""
    model = work.study.model
    fit = work.fit("layered") if model.ibnr == "indicator" and model.learner == "glm" else None
    if isinstance(fit, Layered):
        return fit
    settings = model.model_copy(
        update={"ibnr": "indicator", "interactions": True, "inflation": "fitted", "learner": "glm"}
    )
    return work.once("indicator", lambda: Layered(work.segment, settings))
