import warnings

import numpy as np
import polars as pl
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from joblib import Parallel, cpu_count, delayed
from sklearn.linear_model import PoissonRegressor

import claimlayer
from benchmarks.measure import process, seconds
from books import history_study
from claimlayer.api.books import data_of
from claimlayer.methods.layers.layered import Layered
from claimlayer.ranges.weights import PoissonWeights
from claimlayer.runtime.streams import Stream


def _statsmodels(x, before, after):
    return sm.GLM(after, sm.add_constant(x), sm.families.Poisson(), offset=np.log(before)).fit().params


def _scikit_learn(x, before, after, tol=1e-8):
    fit = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=tol).fit(x, after / before, sample_weight=before)
    return np.r_[fit.intercept_, fit.coef_]


def _glum(x, before, after):
    fit = GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-8).fit(
        x, after / before, sample_weight=before
    )
    return np.r_[fit.intercept_, fit.coef_]


PEERS = {"statsmodels": _statsmodels, "scikit-learn": _scikit_learn, "glum": _glum}


def _refit(fit, x, origin, paid):
    """The reserve from nine layers, each fitted by a library."""
    latest = paid[np.arange(len(paid)), 9 - origin]
    ultimate = latest.copy()
    for layer in range(9):
        seen = origin + layer < 9
        beta = fit(x[seen], paid[seen, layer], paid[seen, layer + 1])
        ultimate[~seen] *= np.exp(beta[0] + x[~seen] @ beta[1:])
    return (ultimate - latest).sum()


def _collapsed(x, origin, paid):
    cell = 2 * origin + x[:, 0].astype(int)
    return (
        np.arange(20)[:, None] % 2.0,
        np.arange(20) // 2,
        np.column_stack([np.bincount(cell, at_age) for at_age in paid.T]),
    )


def _loop(fit, claims, on_cells, seed, count):
    """What a user would write: resample the rows, and refit."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(count):
            rows = rng.integers(len(claims[0]), size=len(claims[0]))
            resampled = [values[rows] for values in claims]
            _refit(fit, *(_collapsed(*resampled) if on_cells else resampled))


def _on_every_core(fit, claims, on_cells):
    """Seconds for a replicate, with a process on each core. The first round starts them, and is never the least."""
    cores, count = cpu_count(), 24 if on_cells else 3
    with Parallel(cores) as parallel:
        tasks = [delayed(_loop)(fit, claims, on_cells, seed, count) for seed in range(cores)]
        return seconds(lambda: parallel(tasks), repeats=3) / (cores * count)


def _against_the_loop(covariates):
    history = claimlayer.simulate(claims=100_000, covariates=covariates, effect=0.05)
    study = history_study(history, "wide", model={"methods": ["layered"]}, ranges={"methods": ["predictive", "case"]})
    wide, book = study.losses.source, claimlayer.read_book(study)
    x = wide.select(pl.col("credit") == "good", pl.selectors.starts_with("x")).to_numpy().astype(float)
    claims = x, wide["accident_date"].dt.year().to_numpy() - 1990, wide.select(study.losses.paid).to_numpy()
    times = {}
    for name, fit in PEERS.items():
        times[f"{name} on rows"] = _on_every_core(fit, claims, on_cells=False)
        if not covariates:
            times[f"{name} on cells"] = _on_every_core(fit, claims, on_cells=True)

    with warnings.catch_warnings(action="ignore"):
        weights = PoissonWeights(Stream(0), range(32))
        ours = Layered(data_of(book).segments[0], study.model).resample(weights)[0].future.sum(axis=(0, 1))
        copies = np.vstack(
            [weights.of_claims(block, size) for block, size in enumerate(data_of(book).segments[0].block_sizes)]
        )
        exact = [
            _refit(
                lambda *values: _scikit_learn(*values, tol=1e-13),
                *(values.repeat(copies[:, r], axis=0) for values in claims),
            )
            for r in range(4)
        ]
    our_time = seconds(lambda: claimlayer.run(book), repeats=3) / study.ranges.replicates
    times["claimlayer"] = our_time
    if not covariates:
        longer = claimlayer.read_book(study.replace(ranges={"replicates": 11_000}))
        times["claimlayer, past the first 1,000"] = (seconds(lambda: claimlayer.run(longer)) - 1000 * our_time) / 10_000
    table = pl.DataFrame(
        [(name, 1000 * time, time / our_time) for name, time in times.items()],
        ["method", "ms a replicate", "times ours"],
        orient="row",
    )
    return (
        table,
        min(time for name, time in times.items() if "rows" in name) / our_time,
        np.abs(ours[:4] / exact - 1).max(),
    )


def categorical():
    """`case` and `predictive` on 100,000 claims: a run of 1,000 replicates from the Book, against a loop."""
    table, speedup, _ = _against_the_loop(0)
    return table, {f"500 times the fastest loop on rows ({speedup:.0f})": speedup >= 500}


def continuous():
    """The same with six continuous covariates added."""
    table, speedup, error = _against_the_loop(6)
    return table, {
        f"40 times the fastest loop ({speedup:.0f})": speedup >= 40,
        f"within 1e-6 of full refits ({error:.0e})": error < 1e-6,
    }


_OURS = """
import time, claimlayer
from claimlayer.api.reproduce.papers import taylor_ashe
book = claimlayer.read_book(taylor_ashe().replace(ranges={"replicates": 100_000}))
claimlayer.run(taylor_ashe().replace(ranges={"replicates": 100}))
start = time.perf_counter()
mean = claimlayer.run(book).ranges["mean"][-1]
print(time.perf_counter() - start, mean)
"""
_THEIRS = """
import time, chainladder
triangle = chainladder.load_sample("genins")
def bootstrap(count):
    resampled = chainladder.BootstrapODPSample(n_sims=count, random_state=1).fit_transform(triangle)
    return chainladder.Chainladder().fit(resampled).ibnr_.sum("origin").mean()
bootstrap(100)
start = time.perf_counter()
mean = bootstrap(100_000)
print(time.perf_counter() - start, float(mean))
"""


def odp():
    """100,000 ODP replicates of Taylor-Ashe. Time leaves out reading, and a small run that loads the code."""
    rows = []
    for name, script in (("claimlayer", _OURS), ("chainladder-python", _THEIRS)):
        _, peak, lines = process("-c", script)
        elapsed, mean = map(float, lines[-1].split())
        rows.append((name, elapsed, peak, mean))
    speedup, share = rows[1][1] / rows[0][1], rows[0][2] / rows[1][2]
    table = pl.DataFrame(rows, ["method", "seconds", "peak GB", "mean reserve"], orient="row")
    return table, {
        f"40 times as fast ({speedup:.0f})": speedup >= 40,
        f"in a tenth of the memory ({share:.3f})": share <= 0.1,
    }


STUDIES = (categorical, continuous, odp)
