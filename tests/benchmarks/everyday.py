"""The shapes of a company's daily work: many segments, small triangles, many covariates, and reruns."""

import tempfile
from pathlib import Path

import polars as pl

import claimlayer
from benchmarks.measure import command, process, run
from benchmarks.scale import write_warehouse
from books import OUTSIDE

_BESIDE_RELEASE = ["work", "seconds", "peak GB", "1.0.0 seconds", "1.0.0 peak GB"]


def _beside_release(name, measure):
    """`measure` takes `released`. Returns a row of `_BESIDE_RELEASE`."""
    return name, *measure(released=False)[:2], *measure(released=True)[:2]


def _with_settings(study, name, *, before="", after=""):
    """A copy of a study file whose last section is [model], with lines added at either end."""
    copy = study.with_name(f"{name}.toml")
    copy.write_text(f"{before}\n{study.read_text()}{after}\n")
    return copy


def _in_segments(folder, claims, count):
    study = claimlayer.simulate(claims=claims).write(Path(folder, f"{claims}-{count}"), parquet=True)
    rows = study.with_name("claims.parquet")
    pl.read_parquet(rows).with_columns(line=pl.col("claim_id") % count).write_parquet(rows)
    return _with_settings(study, "segments", before='segments = "line"') if count > 1 else study


def segments():
    """The whole `claimlayer run` on the same claims in one segment and in 200, and on a tenth of those segments."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for claims, count in ((100_000, 1), (100_000, 200), (10_000, 20)):
            study = _in_segments(folder, claims, count)
            name, repeats = f"{claims:,} claims in {count}", 1 if count == 200 else 3
            rows.append(_beside_release(name, lambda study=study, n=repeats, **on: run(study, repeats=n, **on)))
    (_, one, *_), (_, many, many_peak, *_), (_, few, few_peak, *_) = rows
    return pl.DataFrame(rows, _BESIDE_RELEASE, orient="row"), {
        f"200 segments in at most 4 times the time of one ({many / one:.1f})": many <= 4 * one,
        f"ten times the segments take at most ten times as long ({many / few:.1f})": many <= 10 * few,
        f"and at most ten times the memory ({many_peak / few_peak:.1f})": many_peak <= 10 * few_peak,
    }


_WARM = """
import time
times = []
for _ in range(4):
    start = time.perf_counter()
    total = work()
    times.append(time.perf_counter() - start)
print(min(times), total)
"""
_OUR_MACK = """
import sys, claimlayer
study = claimlayer.Study.load(sys.argv[1]).replace(model={"methods": ["chain_ladder"]}, ranges={"methods": ["mack"]})
def work():
    totals = claimlayer.run(study).ranges.filter(origin="total")
    return totals.filter(totals["segment"] != "all")["sd"].median()
"""
_THEIR_MACK = """
import sys, warnings, chainladder, numpy, pandas
warnings.simplefilter("ignore")
def work():
    cells = pandas.read_csv(sys.argv[1].replace(".toml", ".csv")).query("calendar_year <= 1997")
    triangle = chainladder.Triangle(
        cells, "accident_year", "calendar_year", columns="paid", index=["line", "group"], cumulative=True
    )
    developed = chainladder.Development(sigma_interpolation="mack").fit_transform(triangle)
    return numpy.median(chainladder.MackChainladder().fit(developed).total_mack_std_err_)
"""


def mack_200():
    """Mack's errors for Meyers' 200 triangles, from the CSV file, in a process that has done it before."""
    rows, study = [], OUTSIDE / "schedule_p/meyers200.toml"
    for name, script in (("claimlayer", _OUR_MACK), ("1.0.0", _OUR_MACK), ("chainladder-python", _THEIR_MACK)):
        lines = process("-c", script + _WARM, study, released=name == "1.0.0").lines
        rows.append((name, *map(float, lines[-1].split())))
    ratio = rows[0][1] / rows[2][1]
    table = pl.DataFrame(rows, ["tool", "seconds", "median standard error"], orient="row")
    return table, {f"at most 3 times chainladder-python's time ({ratio:.1f})": ratio <= 3}


def covariates():
    """The whole `claimlayer run` with continuous covariates, beside one categorical."""
    rows = []
    for claims, count in ((100_000, 6), (20_000, 30)):
        with tempfile.TemporaryDirectory() as folder:
            study = claimlayer.simulate(claims=claims, covariates=count, effect=0.05).write(folder, parquet=True)
            name = f"{claims:,} claims, {count} covariates"
            rows.append(_beside_release(name, lambda study=study, **on: run(study, repeats=2, **on)))
    return pl.DataFrame(rows, _BESIDE_RELEASE, orient="row"), _in_half_the_time(rows)


def small_triangle():
    """The whole `check` and `run` on a triangle of 55 cells."""
    with tempfile.TemporaryDirectory() as folder:
        study = claimlayer.simulate().write(folder, layout="triangle")
        rows = [
            _beside_release("check", lambda **on: command("check", study, repeats=5, **on)),
            _beside_release("run", lambda **on: run(study, repeats=5, **on)),
        ]
    return pl.DataFrame(rows, _BESIDE_RELEASE, orient="row"), _in_half_the_time(rows)


def _in_half_the_time(rows):
    return {f"{name}: half the time of 1.0.0 ({now / then:.2f})": now <= then / 2 for name, now, _, then, _ in rows}


def ensemble():
    """The whole `claimlayer run` on claims with case reserves: led by `ensemble`, and with the default methods."""
    rows = []
    for claims in (5000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            study = claimlayer.simulate("claim-lives", claims=claims).write(folder, parquet=True)
            led = _with_settings(study, "led", after='methods = ["ensemble", "layered", "chain_ladder"]')
            rows.append((claims, run(led, repeats=2).seconds, run(study, repeats=2).seconds))
    table = pl.DataFrame(rows, ["claims", "ensemble, seconds", "default, seconds"], orient="row")
    return table, {
        f"{claims:,} claims: at most 3 times the default run ({led / default:.1f})": led <= 3 * default
        for claims, led, default in rows
    }


def rerun():
    """A million claims, run again after a factor is typed for the chain ladder."""
    with tempfile.TemporaryDirectory() as folder:
        study, cache = write_warehouse(folder, 1_000_000), ("--cache", Path(folder, "cache"))
        typed = [_with_settings(study, f"typed-{link}", after=f"factors = {{ 24 = {link} }}") for link in (1.9, 2.0)]
        costs = {
            "release 1.0.0": run(typed[0], released=True),
            "without a cache": run(typed[0]),
            "filling the cache": run(study, *cache),
            "from the cache": min(run(changed, *cache) for changed in typed),
        }
    ratio = costs["from the cache"].seconds / costs["release 1.0.0"].seconds
    table = pl.DataFrame(
        [(name, *cost[:2]) for name, cost in costs.items()], ["run", "seconds", "peak GB"], orient="row"
    )
    return table, {f"a quarter of the time of 1.0.0 ({ratio:.2f})": ratio <= 0.25}


def simulator():
    """`claimlayer simulate` of 10 million claims, as Parquet."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = "simulate", "credit-mix", "--claims", 10_000_000, "--parquet", "--out", Path(folder, "book")
        row = _beside_release("10 million claims", lambda **on: command(*arguments, **on))
    _, _, now, _, then = row
    table = pl.DataFrame([row], _BESIDE_RELEASE, orient="row")
    return table, {f"in a third of the memory of 1.0.0 ({now / then:.2f})": now <= then / 3}


STUDIES = (segments, mack_200, covariates, small_triangle, ensemble, rerun, simulator)
