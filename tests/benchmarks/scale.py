import os
import tempfile
from pathlib import Path

import duckdb
import polars as pl

import claimlayer
from benchmarks.measure import command, run, seconds

_CHUNK = 250_000
_BARE = """
    create table bare as
    select claim_id, year(date) - year(accident_date) as age, sum(paid) from read_parquet(?) group by all
"""


def write_warehouse(folder, claims, *, levels=0, **parameters):
    """Writes the payments known at the valuation date. Returns the study."""
    Path(folder, "payments").mkdir()
    size = min(claims, _CHUNK)
    for seed, first in enumerate(range(0, claims, size)):
        history = claimlayer.simulate(seed=seed, claims=min(size, claims - first), **parameters)
        rows = history.study()["losses"]["source"].filter(pl.col("date") <= history.valuation_date)
        rows = rows.with_columns(pl.col("claim_id") + first)
        if levels:
            rows = rows.with_columns(credit=pl.format("agent {}", pl.col("claim_id").hash() % levels))
        rows.write_parquet(Path(folder, "payments", f"{seed:03}.parquet"))
    study = claimlayer.simulate(claims=200, **parameters).write(folder, parquet=True)
    study.write_text(study.read_text().replace("claims.parquet", "payments"))
    return study


def _rows(study):
    return pl.scan_parquet(study.parent / "payments").select(pl.len()).collect().item()


def ingest():
    """10 million payment rows in Parquet to a checked Book, beside one bare group-by on claim and age."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_warehouse(folder, 1_820_000)
        bare = seconds(lambda: duckdb.connect().execute(_BARE, [f"{folder}/payments/*"]), repeats=3)
        ours = seconds(lambda: claimlayer.read_book(study), repeats=3)
        table = pl.DataFrame({"work": ["bare group-by", "read_book"], "rows": _rows(study), "seconds": [bare, ours]})
    return table, {f"within 3 times the bare query ({ours / bare:.1f})": ours <= 3 * bare}


def warehouse():
    """The whole `claimlayer run`, with the default methods, as claims and replicates grow tenfold."""
    runs = {
        1_000_000: [(1000, "2GB", None), (10_000, "2GB", None)],
        10_000_000: [(1000, "2GB", None), (1000, "2GB", "1.1.0")],
    }
    rows = []
    for claims, settings in runs.items():
        with tempfile.TemporaryDirectory() as folder:
            study = write_warehouse(folder, claims)
            for count, limit, release in settings:
                cost = run(study, "--replicates", count, "--memory-limit", limit, release=release)
                rows.append((release or "this", claims, _rows(study), count, limit, *cost[:2]))
    (*_, base, base_peak), (*_, longer, longer_peak), (*_, large, large_peak), (*_, before, _) = rows
    names = ["release", "claims", "payments", "replicates", "memory_limit", "seconds", "peak GB"]
    return pl.DataFrame(rows, names, orient="row"), {
        f"10 million claims in two thirds of the time of 1.1.0 ({large / before:.2f})": large <= before * 2 / 3,
        f"and within a memory_limit of 2 GB ({large_peak:.2f})": large_peak <= 2,
        f"ten times the claims take at most ten times as long ({large / base:.1f})": large <= 10 * base,
        f"and at most ten times the memory ({large_peak / base_peak:.1f})": large_peak <= 10 * base_peak,
        f"ten times the replicates take at most ten times as long ({longer / base:.1f})": longer <= 10 * base,
        f"and at most a tenth more memory ({longer_peak / base_peak:.2f})": longer_peak <= 1.1 * base_peak,
    }


def shapes():
    """The whole `claimlayer run` on a million claims, each paid in every period, with many periods or levels."""
    cases = {
        "40 x 40 quarters": {"origins": 40, "months": 3},
        "120 x 120 months": {"origins": 120, "months": 1},
        "500 levels": {"levels": 500},
    }
    rows = []
    for name, parameters in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            study = write_warehouse(folder, 1_000_000, **parameters)
            rows.append((name, _rows(study), *run(study)[:2]))
    table = pl.DataFrame(rows, ["book", "payments", "seconds", "peak GB"], orient="row")
    return table, {"each completes under 4 GB": table["peak GB"].max() < 4}


def start_up():
    """The commands that a new user tries first. The first run after installing also compiles the kernels."""
    with tempfile.TemporaryDirectory() as folder:
        demo = ("demo", "--out", Path(folder, "out"))
        os.environ["NUMBA_CACHE_DIR"] = str(Path(folder, "compiled"))
        times = {"demo, first run": command(*demo).seconds, "demo": command(*demo, repeats=2).seconds}
        del os.environ["NUMBA_CACHE_DIR"]
    times["--help"] = command("--help", repeats=3).seconds
    table = pl.DataFrame({"command": times.keys(), "seconds": times.values()})
    return table, {"--help in 0.3 s": times["--help"] <= 0.3, "demo in 5 s": times["demo"] <= 5}


STUDIES = (ingest, warehouse, shapes, start_up)
