"""Triangles simulated under Meyers' models, written from their definitions."""

import numpy as np

import claimlayer
from books import triangle_study

PRIORS = {"logelr": (-0.4, 0.2), "alpha_sd": 0.2, "beta_sd": 0.7, "variance_step": 0.004}
PREMIUM = 10_000.0


def simulated(model, seed, size=10):
    """A full square of losses to date, and the parameters that made it, drawn from PRIORS."""
    rng, is_incremental = np.random.default_rng(seed), model in ("cit", "lit")
    steps = rng.uniform(0, PRIORS["variance_step"], size)
    steps[0] *= 5 if is_incremental else 1
    sigma = np.sqrt(steps.cumsum() if is_incremental else steps[::-1].cumsum()[::-1])
    alpha, beta = rng.normal(0, PRIORS["alpha_sd"], size), rng.normal(0, PRIORS["beta_sd"], size)
    alpha[0] = beta[0 if is_incremental else -1] = 0
    logelr, gamma, tau = (
        rng.normal(*PRIORS["logelr"]),
        rng.normal(0, 0.05) * (model == "csr"),
        rng.normal(0, 0.0316) * is_incremental,
    )
    rho, delta = (2 * rng.beta(2, 2) - 1) * (model in ("ccl", "cit")), 0.1 * PREMIUM
    square, carried = np.empty((size, size)), np.zeros(size)
    for origin in range(size):
        mean = (
            np.log(PREMIUM)
            + logelr
            + alpha[origin]
            + beta * (1 - gamma) ** origin
            + tau * (origin + np.arange(size) + 1)
        )
        if is_incremental:
            carried = rng.normal(rho * np.exp(tau) * carried, delta)
            square[origin] = (rng.lognormal(mean, sigma) + carried).cumsum()
        else:
            error = rng.normal(0, sigma)
            square[origin], carried = np.exp(mean + rho * carried + error), error
    truth = {"logelr": logelr, "gamma": gamma, "tau": tau, "rho": rho, "delta": delta}
    for place in range(size):
        truth |= {
            f"alpha[{2001 + place}]": alpha[place],
            f"beta[{12 * place + 12}]": beta[place],
            f"sigma[{12 * place + 12}]": sigma[place],
        }
    return square, truth


def study_of(model, square, **bayes):
    return triangle_study(
        square,
        np.full(len(square), PREMIUM),
        valuation_date=2000 + len(square),
        ranges={"methods": [model], "bayes": PRIORS | bayes},
    )


def recovery(model, seed, size=10):
    """Each parameter's error in posterior standard deviations, whether its 90% interval holds, and the result."""
    square, truth = simulated(model, seed, size)
    result = claimlayer.run(study_of(model, square))
    found = result.mcmc.filter(result.mcmc["parameter"] != "reserve")
    true = np.array([truth[name] for name in found["parameter"]])
    mean, sd, low, high = found.select("mean", "sd", "p5", "p95").to_numpy().T
    return (mean - true) / sd, (low <= true) & (true <= high), result
