"""The shapes of a company's daily work: many segments, many covariates, and reruns."""

import tempfile
from pathlib import Path

import polars as pl

import claimlayer
from benchmarks.measure import command, run
from benchmarks.scale import write_warehouse


def _table(costs):
    return pl.DataFrame(
        [(name, *cost[:2]) for name, cost in costs.items()], ["work", "seconds", "peak GB"], orient="row"
    )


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
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for claims, count in ((100_000, 1), (100_000, 200), (10_000, 20)):
            costs[f"{claims:,} claims in {count}"] = run(_in_segments(folder, claims, count), repeats=2)
    (one, *_), (many, many_peak, _), (few, few_peak, _) = costs.values()
    return _table(costs), {
        f"200 segments in at most 3 times the time of one ({many / one:.1f})": many <= 3 * one,
        f"ten times the segments take at most ten times as long ({many / few:.1f})": many <= 10 * few,
        f"and at most ten times the memory ({many_peak / few_peak:.1f})": many_peak <= 10 * few_peak,
    }


def covariates():
    """The whole `claimlayer run` with continuous covariates, beside one categorical."""
    costs = {}
    for claims, count in ((100_000, 0), (100_000, 6), (20_000, 30)):
        with tempfile.TemporaryDirectory() as folder:
            study = claimlayer.simulate(claims=claims, covariates=count, effect=0.05).write(folder, parquet=True)
            costs[f"{claims:,} claims, {count} continuous covariates"] = run(study, repeats=2)
    return _table(costs), {}


def ensemble():
    """The whole `claimlayer run` on claims with case reserves: led by `ensemble`, and with the default methods."""
    rows = []
    for claims in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            study = claimlayer.simulate("claim-lives", claims=claims).write(folder, parquet=True)
            led = _with_settings(study, "led", after='methods = ["ensemble", "layered", "chain_ladder"]')
            rows.append((claims, run(led, repeats=2).seconds, run(study, repeats=2).seconds))
    _, led, default = rows[-1]
    table = pl.DataFrame(rows, ["claims", "ensemble, seconds", "default, seconds"], orient="row")
    return table, {f"a million claims: at most 1.5 times the default run ({led / default:.1f})": led <= 1.5 * default}


def rerun():
    """A million claims, run again after a factor is typed for the chain ladder."""
    with tempfile.TemporaryDirectory() as folder:
        study, cache = write_warehouse(folder, 1_000_000), ("--cache", Path(folder, "cache"))
        typed = [_with_settings(study, f"typed-{link}", after=f"factors = {{ 24 = {link} }}") for link in (1.9, 2.0)]
        costs = {
            "without a cache": run(typed[0]),
            "filling the cache": run(study, *cache),
            "from the cache": min(run(changed, *cache) for changed in typed),
        }
    ratio = costs["from the cache"].seconds / costs["without a cache"].seconds
    return _table(costs), {f"the cache halves the time ({ratio:.2f})": ratio <= 0.5}


def simulator():
    """`claimlayer simulate`, as Parquet."""
    costs = {}
    for claims in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            arguments = "--claims", claims, "--parquet", "--out", Path(folder, "book")
            costs[f"{claims:,} claims"] = command("simulate", "credit-mix", *arguments)
    growth = costs["10,000,000 claims"].peak_gb / costs["1,000,000 claims"].peak_gb
    return _table(costs), {f"ten times the claims take at most ten times the memory ({growth:.1f})": growth <= 10}


STUDIES = (segments, covariates, ensemble, rerun, simulator)
