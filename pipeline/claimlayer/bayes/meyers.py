"""The future under Meyers' models, from draws of their parameters."""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats
from claimlayer.bayes.inputs import INCREMENTAL, Prepared, linear_design
from claimlayer.triangles.triangle import Triangle

MODELS = {
    "csr": "changing settlement rate",
    "ccl": "correlated chain ladder",
    "lcl": "levelled chain ladder",
    "cit": "correlated incremental trend",
    "lit": "levelled incremental trend",
}


def future_increments(
    model: str, triangle: Triangle, prepared: Prepared, draws: dict[str, Floats], rng: np.random.Generator
) -> Floats:
    """Origins x ages x replicates. Each parameter's first axis is the replicate."""
    n_origins, n_ages = triangle.cumulative.shape
    origin, age = np.indices((n_origins, n_ages))
    levels, pattern = (
        own @ draws["linear"].T
        for own in linear_design(origin, age, (n_origins, n_ages), incremental=model in INCREMENTAL)
    )
    if model == "csr":
        pattern *= (1 - draws["gamma"]) ** origin[:, :, None]
    centre = prepared.log_premium[:, None, None] + levels + pattern
    shocks = draws["sigma"].T * rng.standard_normal(centre.shape)
    if model in INCREMENTAL:
        latent = np.exp(centre + draws["tau"] * (origin + age + 1)[:, :, None] + shocks)
        steps = prepared.unit * (latent + _noise(prepared, draws, rng))
    else:
        cumulative = np.exp(_logs(prepared, centre, shocks, draws.get("rho", np.zeros(1))))
        steps = np.diff(
            np.where(triangle.future[:, :, None], cumulative, triangle.latest[:, None, None]), axis=1, prepend=0.0
        )
    return np.asarray(steps * (triangle.future & prepared.fitted.any(axis=1, keepdims=True))[:, :, None])


def _logs(prepared: Prepared, centre: Floats, shocks: Floats, rho: Floats) -> Floats:
    """Each origin's mean moves with the error of the origin before, seen or simulated."""
    logs, error = np.zeros_like(centre), np.zeros_like(centre[0])
    logs[prepared.fitted] = prepared.cells.losses[:, None]
    for origin, is_seen in enumerate(prepared.fitted):
        mean = centre[origin] + rho * error
        logs[origin, ~is_seen] = (mean + shocks[origin])[~is_seen]
        error = logs[origin] - mean
    return logs


def _noise(prepared: Prepared, draws: dict[str, Floats], rng: np.random.Generator) -> Floats:
    """An increment less its latent lognormal, carried down each column."""
    noise = draws["delta"] * rng.standard_normal((*prepared.fitted.shape, len(draws["delta"])))
    noise[prepared.fitted] = draws["noise"].T
    carried = draws.get("rho", 0.0) * np.exp(draws["tau"])
    for origin in range(1, len(noise)):
        noise[origin] += carried * noise[origin - 1] * ~prepared.fitted[origin, :, None]
    return noise
