"""The ranges that resample claims."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import polars as pl

from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.claim_models.direct import Direct
from claimlayer.claim_models.estimate import ClaimEstimate
from claimlayer.errors import InputError
from claimlayer.layers.layered import Layered
from claimlayer.layers.process_error import Moments, revision_moments
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.predictive import Risk
from claimlayer.resampling.systemic import PARAMETERS


def case(work: SegmentAnalysis, *, method: str) -> Distribution:
    draws = work.case_draws(method)
    return Distribution(draws.development + draws.case_reserves, work.reserve(method), draws.fallbacks)


def predictive(work: SegmentAnalysis, *, method: str) -> Distribution:
    if method == "chain_ladder":
        return _around_chain_ladder(work)
    fit, ranges = work.fit(method), work.study.ranges
    if not isinstance(fit, ClaimEstimate):
        raise InputError(
            f"it follows a claim-level method or the chain ladder, and the study names neither. Use odp_{method}."
        )
    draws = work.case_draws(method)
    risk = Risk(_with_indicator(work), fit.point, work.horizon, ranges.systemic)
    estimated = draws.actual + work.case_reserve[:, None]
    if method == "layered" and work.study.model.ibnr == "proportional":
        # What is loaded onto known losses does not come from them, so their chance size is an error in it.
        estimated += risk.loaded_share()[:, None] * (draws.development - draws.actual)
    process = risk.process
    if isinstance(history := fit.whole, Direct):
        moments = fit.by_origin(lambda model: revision_moments(cast(Direct, model), history, work.horizon).as_columns())
        process = process | {"reported": Moments(*moments.T)}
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


def _around_chain_ladder(work: SegmentAnalysis) -> Distribution:
    """With no covariates, the proportional layers are the chain ladder claim by claim, so their range is its range.

    They take no selected factors, so the range is moved by whatever those add to the estimate.
    """
    plain = work.with_model(
        formula="",
        layer_formulas={},
        ibnr="proportional",
        interactions=False,
        inflation=0.0,
        learner="glm",
        shrinkage=None,
    )
    layers, estimate = predictive(plain, method="layered"), work.reserve("chain_ladder")
    return replace(layers, draws=layers.draws + (estimate - layers.estimate)[:, None], estimate=estimate)


def _with_indicator(work: SegmentAnalysis) -> ClaimEstimate[Layered]:
    """The layers that keep development from zero apart, whose residuals describe the claims."""
    model = work.study.model
    if model.ibnr != "indicator" or model.learner != "glm":
        changed = work.with_model(ibnr="indicator", interactions=True, inflation="fitted", learner="glm")
        work = work.once("indicator", lambda: changed)
    return cast(ClaimEstimate[Layered], work.fit("layered"))
