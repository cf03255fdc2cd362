"""The log densities of Meyers' models, in JAX, on unconstrained numbers.

Given the variances and gamma or rho, a model of losses to date is a Gaussian linear model. Its levels and pattern are
integrated out, so NUTS explores 11 numbers in place of 30, and they are drawn exactly afterwards. A model of
increments has a latent lognormal in each cell; there the linear part and the latents are whitened by their Gaussian
approximation, which is an exact change of variables.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.linalg import cho_solve, solve_triangular

from claimlayer.bayes.inputs import INCREMENTAL, Cells

Array: TypeAlias = Any
_LEAST = 1e-5  # share of its range; a triangle that stops moving would drive a variance step or delta to 0


def starting_point(model: str, cells: Cells, key: Array) -> Array:
    n_ages, incremental = len(cells.variance_step), model in INCREMENTAL
    centre = [jnp.full(n_ages, -2.0 if incremental else -6.0), jnp.zeros(int(model not in ("lcl", "lit")))]
    if incremental:
        centre += [jnp.array([0.0, -5.0]), jnp.zeros(len(cells.prior_mean) + len(cells.losses))]
    start = jnp.concatenate(centre)
    return start + jax.random.uniform(key, start.shape, minval=-1, maxval=1)


def _uniform(free: Array) -> tuple[Array, Array]:
    return _LEAST + (1 - _LEAST) * sigmoid(free), (log_sigmoid(free) + log_sigmoid(-free)).sum()


def _shared(model: str, cells: Cells, free: Array) -> tuple[dict[str, Array], Array]:
    """The variances, which fall with age for losses to date and rise for increments; gamma or rho; and their prior."""
    n_ages = len(cells.variance_step)
    shares, log_prior = _uniform(free[:n_ages])
    steps = shares * cells.variance_step
    found = {"sigma": jnp.sqrt(steps.cumsum() if model in INCREMENTAL else steps[::-1].cumsum()[::-1])}
    if model == "csr":
        found["gamma"] = cells.gamma[0] + cells.gamma[1] * free[n_ages]
        log_prior -= free[n_ages] ** 2 / 2
    if model in ("ccl", "cit"):
        found["rho"] = 2 * sigmoid(free[n_ages]) - 1
        log_prior += cells.rho[0] * log_sigmoid(free[n_ages]) + cells.rho[1] * log_sigmoid(-free[n_ages])
    return found, log_prior


def _down_columns(cells: Cells, carried: Array, values: Array) -> Array:
    """Solves e[w] = values[w] - carried x e[w - 1] down each column."""
    n_origins = len(cells.prior_mean) - len(cells.variance_step) + 1
    powers = jnp.concatenate([jnp.ones(1), jnp.cumprod(jnp.full(n_origins - 1, -carried)), jnp.zeros(1)])
    return powers[cells.lag] @ values


def _regression(cells: Cells, matrix: Array, target: Array, weights: Array) -> tuple[Array, Array]:
    """The Cholesky factor of the linear parameters' posterior precision, and their mean."""
    precision = matrix.T @ (matrix * weights[:, None]) + jnp.diag(cells.prior_precision)
    root = jnp.linalg.cholesky(precision)
    return root, cho_solve((root, True), matrix.T @ (weights * target) + cells.prior_precision * cells.prior_mean)


def _linear_model(model: str, cells: Cells, found: dict[str, Array]) -> tuple[Array, Array, Array]:
    matrix = cells.levels + cells.pattern * ((1 - found["gamma"]) ** cells.origin[:, None] if model == "csr" else 1.0)
    target = cells.losses - cells.log_premium
    if model == "ccl":
        both = _down_columns(cells, found["rho"], jnp.column_stack([target, matrix]))
        target, matrix = both[:, 0], both[:, 1:]
    return matrix, target, found["sigma"][cells.age] ** -2


def _marginal(model: str, cells: Cells, free: Array) -> Array:
    found, log_prior = _shared(model, cells, free)
    matrix, target, weights = _linear_model(model, cells, found)
    root, mean = _regression(cells, *jax.lax.stop_gradient((matrix, target, weights)))
    # The mean is a minimum, and d logdet A = tr(A^-1 dA), so neither factorisation needs differentiating.
    trace = (weights * ((matrix @ cho_solve((root, True), jnp.eye(len(mean)))) * matrix).sum(axis=1)).sum()
    log_determinant = 2 * jnp.log(jnp.diag(root)).sum() + trace - jax.lax.stop_gradient(trace)
    squares = weights @ (target - matrix @ mean) ** 2 + cells.prior_precision @ (mean - cells.prior_mean) ** 2
    return log_prior + (jnp.log(weights).sum() - log_determinant - squares) / 2


def _with_latents(model: str, cells: Cells, free: Array) -> tuple[dict[str, Array], Array]:
    found, log_prior = _shared(model, cells, free)
    n_cells, n_linear = len(cells.losses), len(cells.prior_mean)
    (tau, delta), whitened, latent = jnp.split(free[-n_cells - n_linear - 2 :], [2, 2 + n_linear])
    found["tau"], (found["delta"], delta_prior) = cells.tau[0] + cells.tau[1] * tau, _uniform(delta)
    variance, matrix = found["sigma"][cells.age] ** 2, cells.levels + cells.pattern
    offset = cells.log_premium + found["tau"] * (cells.origin + cells.age + 1)

    rough = jnp.hypot(jnp.maximum(cells.losses, 0), found["delta"] / 3)
    root, mean = _regression(cells, matrix, jnp.log(rough) - offset, 1 / (variance + (found["delta"] / rough) ** 2))
    found["linear"] = mean + solve_triangular(root, whitened, lower=True, trans=1)
    centre, told = offset + matrix @ found["linear"], (jnp.maximum(cells.losses, 0) / found["delta"]) ** 2
    spread = 1 / (1 / variance + told)
    logs = spread * (centre / variance + told * jnp.log(jnp.maximum(cells.losses, 1e-300))) + jnp.sqrt(spread) * latent

    found["noise"] = cells.losses - jnp.exp(logs)
    before = (cells.lag == 1) @ found["noise"] * (found["rho"] * jnp.exp(found["tau"]) if model == "cit" else 0.0)
    squares = (
        tau**2
        + cells.prior_precision @ (found["linear"] - cells.prior_mean) ** 2
        + ((logs - centre) ** 2 / variance).sum()
    )
    squares += (((found["noise"] - before) / found["delta"]) ** 2).sum()
    jacobian = jnp.log(spread / variance).sum() / 2 - jnp.log(jnp.diag(root)).sum()
    return found, log_prior + delta_prior + jacobian - n_cells * jnp.log(found["delta"]) - squares / 2


def log_density(model: str, cells: Cells, free: Array) -> Array:
    return _with_latents(model, cells, free)[1] if model in INCREMENTAL else _marginal(model, cells, free)


def parameters(model: str, cells: Cells, free: Array, key: Array) -> dict[str, Array]:
    """One draw of every parameter."""
    if model in INCREMENTAL:
        return _with_latents(model, cells, free)[0]
    found, _ = _shared(model, cells, free)
    root, mean = _regression(cells, *_linear_model(model, cells, found))
    return found | {"linear": mean + solve_triangular(root, jax.random.normal(key, mean.shape), lower=True, trans=1)}
