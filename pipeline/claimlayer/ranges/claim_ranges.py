"""The ranges that resample claims."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from claimlayer.errors import InputError
from claimlayer.methods.claim_method import FitOnClaims
from claimlayer.methods.registry import LAYERED, METHODS
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.possible import least_reserves
from claimlayer.numerics.arrays import Floats
from claimlayer.numerics.frames import Rows
from claimlayer.ranges import shape
from claimlayer.ranges.case_bootstrap import case_draws
from claimlayer.ranges.distribution import Distribution
from claimlayer.ranges.predictive import Risk
from claimlayer.ranges.systemic import PARAMETERS


def case(work: SegmentAnalysis, *, method: str) -> Distribution:
    """The paper's bootstrap: the reserve of each resample, by its own fit."""
    draws = case_draws(work, method)
    return Distribution(draws.development + draws.case_reserves, work.reserve(method), draws.fallbacks)


def predictive(work: SegmentAnalysis, *, method: str) -> Distribution:
    """The actual claims' reserve by each resample's fit, with process error and systemic risk added."""
    if (settings := METHODS[method].as_layers) is not None:
        return _by_way_of_layers(work, method, settings)
    fit, ranges = cast(FitOnClaims, work.fit(method)), work.study.ranges
    if not METHODS[method].needs_claims:
        raise InputError(
            f"it follows a claim-level method or the chain ladder, and the study names neither. Use odp_{method}."
        )
    draws = case_draws(work, method)
    risk = Risk(work.layers_with_indicator(), fit, work.horizon, ranges.systemic)
    estimated = draws.actual + work.case_reserve[:, None]
    if fit.loads_known_losses:
        # What is loaded onto known losses does not come from them, so their chance size is an error in it.
        estimated += risk.loaded_share()[:, None] * (draws.development - draws.actual)
    errors = risk.draw(work.stream("predictive"), ranges.replicates)
    model_errors = fit.model_errors(work.stream("model").generator(), work.horizon, ranges.replicates)
    if model_errors is not None:
        errors["model"] = model_errors
    return Distribution(
        possible_draws(work, method, estimated + sum(errors.values())),
        work.reserve(method),
        draws.fallbacks,
        parts={"estimation": estimated} | errors,
        tables={"risk_parameters": _risk_parameters(risk)},
    )


def possible_draws(work: SegmentAnalysis, method: str, draws: Floats) -> Floats:
    """The draws of a method's reserve, in a shape that takes no ultimate below zero.

    A method that projects payments claim by claim has a higher floor: without recoveries, nothing is paid back.
    """
    if METHODS[method].takes_tail_of_study:
        floors = least_reserves(work.segment)
    else:
        floors = -np.abs(work.triangle.paid_to_date)
    estimates = work.reserve(method)
    # An estimate that is itself below the higher floor shows that floor to be wrong.
    floors = np.where(estimates < floors, -np.abs(work.triangle.paid_to_date), floors)
    return shape.above(draws, floors, estimates)


def _risk_parameters(risk: Risk) -> Rows:
    of_power = [np.nan, risk.law.power, np.nan]
    low, middle, high = np.vstack([risk.posterior.quantiles((0.05, 0.5, 0.95)), of_power]).T
    return Rows({"parameter": [*PARAMETERS, "variance power"], "p5": low, "p50": middle, "p95": high})


def _by_way_of_layers(work: SegmentAnalysis, method: str, settings: Mapping[str, object]) -> Distribution:
    """The range of a triangle method that the layers reproduce, claim by claim, under some settings.

    The layers take no selected factors, so their range is moved by whatever those add to the estimate.
    """
    of_layers = predictive(work.with_model(**settings).view_of(LAYERED), method=LAYERED)
    estimate = work.reserve(method)
    draws = possible_draws(work, method, of_layers.draws + (estimate - of_layers.estimate)[:, None])
    return replace(of_layers, draws=draws, estimate=estimate)
