"""Future losses under Meyers' models, from draws of their parameters. `densities` gives the formulas."""

from __future__ import annotations

import numpy as np

from claimlayer.methods.bayes.inputs import INCREMENTAL, MeyersInputs, linear_design
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats

MODELS = {
    "csr": "changing settlement rate",
    "ccl": "correlated chain ladder",
    "lcl": "levelled chain ladder",
    "cit": "correlated incremental trend",
    "lit": "levelled incremental trend",
}


def future_increments(
    model: str, triangle: Triangle, prepared: MeyersInputs, draws: dict[str, Floats], rng: np.random.Generator
) -> Floats:
    """Simulate the future increments once for each draw of the parameters, as origins x ages x replicates.

    Each parameter's first axis is the replicate. Past cells get 0, and so does an origin with no fitted cell.
    """
    n_origins, n_ages = triangle.cumulative.shape
    origin, age = np.indices((n_origins, n_ages))
    level_design, pattern_design = linear_design(origin, age, (n_origins, n_ages), incremental=model in INCREMENTAL)
    levels = level_design @ draws["linear"].T
    pattern = pattern_design @ draws["linear"].T
    if model == "csr":
        pattern *= (1 - draws["gamma"]) ** origin[:, :, None]
    log_mean = prepared.log_premium[:, None, None] + levels + pattern
    shocks = draws["sigma"].T * rng.standard_normal(log_mean.shape)
    if model in INCREMENTAL:
        latent = np.exp(log_mean + draws["tau"] * (origin + age + 1)[:, :, None] + shocks)
        increments = prepared.unit * (latent + _increment_noise(prepared, draws, rng))
    else:
        simulated = np.exp(_log_losses(prepared, log_mean, shocks, draws.get("rho", np.zeros(1))))
        cumulative = np.where(triangle.future[:, :, None], simulated, triangle.latest[:, None, None])
        increments = np.diff(cumulative, axis=1, prepend=0.0)
    is_projected = triangle.future & prepared.fitted.any(axis=1, keepdims=True)
    return np.asarray(increments * is_projected[:, :, None])


def _log_losses(prepared: MeyersInputs, log_mean: Floats, shocks: Floats, rho: Floats) -> Floats:
    """Give the logs of losses to date, origins x ages x replicates: actual where fitted, and simulated elsewhere.

    Each origin's mean moves by rho times the error of the origin before, whether that was seen or simulated.
    """
    logs, error = np.zeros_like(log_mean), np.zeros_like(log_mean[0])
    logs[prepared.fitted] = prepared.cells.losses[:, None]
    for origin, is_seen in enumerate(prepared.fitted):
        mean = log_mean[origin] + rho * error
        logs[origin, ~is_seen] = (mean + shocks[origin])[~is_seen]
        error = logs[origin] - mean
    return logs


def _increment_noise(prepared: MeyersInputs, draws: dict[str, Floats], rng: np.random.Generator) -> Floats:
    """Give each increment less its latent lognormal, as origins x ages x replicates.

    In a fitted cell it comes from the posterior. Elsewhere it is drawn, and carries a share of the noise above it.
    """
    noise = draws["delta"] * rng.standard_normal((*prepared.fitted.shape, len(draws["delta"])))
    noise[prepared.fitted] = draws["noise"].T
    carried_share = draws.get("rho", 0.0) * np.exp(draws["tau"])
    for origin in range(1, len(noise)):
        noise[origin] += carried_share * noise[origin - 1] * ~prepared.fitted[origin, :, None]
    return noise
