"""The log densities of Meyers' models, in JAX.

For origin w and age d, both from 0, the models of losses to date C are

    log C[w, d] = log premium[w] + logelr + alpha[w] + beta[d] (1 - gamma)^w + rho e[w - 1, d] + e[w, d]

where e[w, d] is normal with standard deviation sigma[d]. Only csr has gamma, only ccl has rho, and lcl has neither.
Given sigma and gamma or rho, this is a Gaussian linear model. Its linear parameters (logelr, alpha and beta) are
integrated out, so that on ten origins NUTS explores 11 numbers in place of 30. They are drawn exactly afterwards.

The models of increments I, which may be negative, are

    I[w, d] = Z[w, d] + noise[w, d]
    log Z[w, d] ~ normal(log premium[w] + logelr + alpha[w] + beta[d] + tau (w + d + 1), sigma[d])
    noise[w, d] ~ normal(rho exp(tau) noise[w - 1, d], delta)

where only cit has rho. Here the linear parameters and the latents Z are whitened by their Gaussian approximation. That
is an exact change of variables, which leaves NUTS a posterior that is close to a standard normal.

NUTS moves a vector of unconstrained numbers, `position`. In order, it holds one for each age's step in variance; one
for gamma or rho, if the model has either; and for increments, one each for tau and delta, one for each linear
parameter, and one for each cell's latent. The densities leave out constants.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.linalg import cho_solve, solve_triangular

from claimlayer.methods.bayes.inputs import INCREMENTAL, FittedCells

Array: TypeAlias = Any

# The least share of its range that a variance step or delta takes. A triangle that stops moving would drive it to 0.
_LEAST_SHARE = 1e-5
_ORDER_SOFTNESS = 0.2  # about a late beta's posterior standard deviation
_TINY = 1e-300  # keeps a log finite where its weight is zero

# Chains start near these logits, at the low end of each uniform prior, where a real triangle's posterior lies.
_START_CUMULATIVE_STEP = -6.0
_START_INCREMENTAL_STEP = -2.0
_START_DELTA = -5.0


def starting_point(model: str, cells: FittedCells, key: Array) -> Array:
    """Draw a chain's first position, within 1 of a plausible one in each number so that the chains start apart."""
    incremental = model in INCREMENTAL
    step = _START_INCREMENTAL_STEP if incremental else _START_CUMULATIVE_STEP
    parts = [jnp.full(len(cells.variance_step), step)]
    if model not in ("lcl", "lit"):
        parts.append(jnp.zeros(1))  # gamma or rho
    if incremental:
        parts.append(jnp.array([0.0, _START_DELTA]))  # tau and delta
        parts.append(jnp.zeros(len(cells.prior_mean) + len(cells.losses)))
    centre = jnp.concatenate(parts)
    return centre + jax.random.uniform(key, centre.shape, minval=-1, maxval=1)


def log_density(model: str, cells: FittedCells, position: Array) -> Array:
    """Give the log posterior density at a position."""
    if model in INCREMENTAL:
        _, density = _incremental_model(model, cells, position)
        return density
    return _marginal_log_density(model, cells, position)


def parameters(model: str, cells: FittedCells, position: Array, key: Array) -> dict[str, Array]:
    """Turn a position into one draw of every parameter, by name. Those that were integrated out are drawn here."""
    if model in INCREMENTAL:
        values, _ = _incremental_model(model, cells, position)
        return values
    values, _ = _variances_and_dependence(model, cells, position)
    cholesky, mean = _linear_posterior(cells, *_weighted_regression(model, cells, values))
    deviation = solve_triangular(cholesky, jax.random.normal(key, mean.shape), lower=True, trans=1)
    return values | {"linear": mean + deviation}


def _uniform_share(logits: Array) -> tuple[Array, Array]:
    """Map unconstrained numbers to shares from 0 to 1. Returns them, and the log density that makes them uniform."""
    shares = _LEAST_SHARE + (1 - _LEAST_SHARE) * sigmoid(logits)
    return shares, (log_sigmoid(logits) + log_sigmoid(-logits)).sum()


def _variances_and_dependence(model: str, cells: FittedCells, position: Array) -> tuple[dict[str, Array], Array]:
    """Read sigma, and gamma or rho, from a position. Returns them by name, and their log prior density.

    The variances are sums of positive steps, so that they fall with age for losses to date and rise for increments.
    """
    n_ages = len(cells.variance_step)
    shares, log_prior = _uniform_share(position[:n_ages])
    steps = shares * cells.variance_step
    variances = steps.cumsum() if model in INCREMENTAL else steps[::-1].cumsum()[::-1]
    values = {"sigma": jnp.sqrt(variances)}
    if model == "csr":
        values["gamma"] = cells.gamma[0] + cells.gamma[1] * position[n_ages]
        log_prior -= position[n_ages] ** 2 / 2
    if model in ("ccl", "cit"):
        values["rho"] = 2 * sigmoid(position[n_ages]) - 1
        log_prior += cells.rho[0] * log_sigmoid(position[n_ages]) + cells.rho[1] * log_sigmoid(-position[n_ages])
    return values, log_prior


def _remove_carried_errors(cells: FittedCells, rho: Array, values: Array) -> Array:
    """Solve e[w] = values[w] - rho e[w - 1] down each column of the triangle. `values` has a row for each cell.

    The solution is the sum over lags k of (-rho)^k values[w - k]. A lag of -1 picks the zero that ends `powers`.
    """
    n_origins = len(cells.prior_mean) - len(cells.variance_step) + 1
    powers = jnp.concatenate([jnp.ones(1), jnp.cumprod(jnp.full(n_origins - 1, -rho)), jnp.zeros(1)])
    return powers[cells.lag] @ values


def _linear_posterior(cells: FittedCells, design: Array, target: Array, weights: Array) -> tuple[Array, Array]:
    """Give the linear parameters' normal posterior: the lower Cholesky factor of its precision, and its mean.

    With design X (cells x parameters), target y, weights W, and a prior of mean m and precision P, the precision is
    A = X'WX + P and the mean is A^-1 (X'Wy + Pm).
    """
    precision = design.T @ (design * weights[:, None]) + jnp.diag(cells.prior_precision)
    cholesky = jnp.linalg.cholesky(precision)
    mean = cho_solve((cholesky, True), design.T @ (weights * target) + cells.prior_precision * cells.prior_mean)
    return cholesky, mean


def _weighted_regression(model: str, cells: FittedCells, values: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Write a model of losses to date as a regression with independent errors: its design, target and weights."""
    settlement = (1 - values["gamma"]) ** cells.origin[:, None] if model == "csr" else 1.0
    design = cells.levels + cells.pattern * settlement
    target = cells.losses - cells.log_premium
    if model == "ccl":
        independent = _remove_carried_errors(cells, values["rho"], jnp.column_stack([target, design]))
        target, design = independent[:, 0], independent[:, 1:]
    return design, target, values["sigma"][cells.age] ** -2


def _marginal_log_density(model: str, cells: FittedCells, position: Array) -> Array:
    """Give the log density of a model of losses to date, with the linear parameters integrated out.

    In the terms of `_linear_posterior`, with b the posterior mean, the log likelihood is

        (log det W - log det A - (y - Xb)'W(y - Xb) - (b - m)'P(b - m)) / 2

    Neither the factorisation nor the solve is differentiated, which would be slow. b minimises the sum of squares, so
    its movement adds nothing to the gradient. And d log det A = tr(A^-1 dA), which is the gradient of `trace` with
    A^-1 held fixed; adding `trace` and taking away its value leaves just that gradient.
    """
    values, log_prior = _variances_and_dependence(model, cells, position)
    design, target, weights = _weighted_regression(model, cells, values)
    cholesky, mean = _linear_posterior(cells, *jax.lax.stop_gradient((design, target, weights)))
    covariance = cho_solve((cholesky, True), jnp.eye(len(mean)))
    trace = (weights * ((design @ covariance) * design).sum(axis=1)).sum()
    log_determinant = 2 * jnp.log(jnp.diag(cholesky)).sum() + trace - jax.lax.stop_gradient(trace)
    squares = weights @ (target - design @ mean) ** 2 + cells.prior_precision @ (mean - cells.prior_mean) ** 2
    return log_prior + (jnp.log(weights).sum() - log_determinant - squares) / 2


def _incremental_model(model: str, cells: FittedCells, position: Array) -> tuple[dict[str, Array], Array]:
    """Read every parameter of a model of increments from a position. Returns them by name, and the log density."""
    values, log_prior = _variances_and_dependence(model, cells, position)
    n_cells, n_linear = len(cells.losses), len(cells.prior_mean)
    scalars, whitened_linear, whitened_latents = jnp.split(position[-n_cells - n_linear - 2 :], [2, 2 + n_linear])
    standard_tau, delta_logit = scalars
    values["tau"] = cells.tau[0] + cells.tau[1] * standard_tau
    delta, delta_log_prior = _uniform_share(delta_logit)
    variance = values["sigma"][cells.age] ** 2
    design = cells.levels + cells.pattern
    offset = cells.log_premium + values["tau"] * (cells.origin + cells.age + 1)

    cholesky, mean = _approximate_linear_posterior(cells, design, offset, variance, delta)
    linear = mean + solve_triangular(cholesky, whitened_linear, lower=True, trans=1)
    linear, order_jacobian = _in_falling_order(cells, linear)
    log_mean = offset + design @ linear
    log_latents, latent_variance = _unwhiten_latents(cells, whitened_latents, log_mean, variance, delta)

    noise = cells.losses - jnp.exp(log_latents)
    noise_above = (cells.lag == 1) @ noise
    carried_share = values["rho"] * jnp.exp(values["tau"]) if model == "cit" else 0.0
    carried_noise = noise_above * carried_share
    squares = (
        standard_tau**2
        + cells.prior_precision @ (linear - cells.prior_mean) ** 2
        + ((log_latents - log_mean) ** 2 / variance).sum()
    )
    squares += (((noise - carried_noise) / delta) ** 2).sum()
    # The Jacobians of the two whitenings, with the normalising constant of the latents' prior.
    log_jacobian = jnp.log(latent_variance / variance).sum() / 2 - jnp.log(jnp.diag(cholesky)).sum()
    density = log_prior + delta_log_prior + log_jacobian + order_jacobian - n_cells * jnp.log(delta) - squares / 2
    return values | {"delta": delta, "linear": linear, "noise": noise}, density


def _in_falling_order(cells: FittedCells, linear: Array) -> tuple[Array, Array]:
    """Bend each late beta to lie below the one before. Returns the parameters, and the log Jacobian of that.

    The bend hardly moves a beta that is in order already, so the whitening still suits it. It is an exact change of
    variables, under which the prior is the normal one cut off at the beta before.
    """
    first_beta, log_jacobian = len(linear) - len(cells.variance_step) + 1, 0.0
    for place in cells.falling:
        before = jnp.where(place == first_beta, 0.0, linear[place - 1])
        room = (before - linear[place]) / _ORDER_SOFTNESS
        linear = linear.at[place].set(before - _ORDER_SOFTNESS * jax.nn.softplus(room))
        log_jacobian += log_sigmoid(room)
    return linear, log_jacobian


def _approximate_linear_posterior(
    cells: FittedCells, design: Array, offset: Array, variance: Array, delta: Array
) -> tuple[Array, Array]:
    """Approximate the linear parameters' posterior, by taking each increment as a measurement of its latent.

    The log of an increment I then has variance sigma^2 + (delta / I)^2. I is kept smoothly above a third of delta, so
    that one of zero or less has a log, and little weight. The approximation affects only how fast the chains mix.
    """
    positive_losses = jnp.hypot(jnp.maximum(cells.losses, 0), delta / 3)
    target = jnp.log(positive_losses) - offset
    weights = 1 / (variance + (delta / positive_losses) ** 2)
    return _linear_posterior(cells, design, target, weights)


def _unwhiten_latents(
    cells: FittedCells, whitened: Array, log_mean: Array, variance: Array, delta: Array
) -> tuple[Array, Array]:
    """Give each cell's log latent, and the variance of the normal approximation by which it was whitened.

    That normal weighs the prior, of mean `log_mean`, against the log of the increment I, of precision (I / delta)^2.
    """
    data_precision = (jnp.maximum(cells.losses, 0) / delta) ** 2
    latent_variance = 1 / (1 / variance + data_precision)
    latent_mean = latent_variance * (log_mean / variance + data_precision * jnp.log(jnp.maximum(cells.losses, _TINY)))
    return latent_mean + jnp.sqrt(latent_variance) * whitened, latent_variance
