import os
import tempfile
from pathlib import Path

import duckdb
import polars as pl

import claimlayer
from benchmarks.measure import process, seconds

_CHUNK = 250_000
_BARE = """
    create table bare as
    select claim_id, year(date) - year(accident_date) as age, sum(paid) from read_parquet(?) group by all
"""


def _warehouse(folder, claims, *, levels=0, **parameters):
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


def _run(study, *options):
    return process("-m", "claimlayer", "run", study, "--out", study.parent / "out", *options)[:2]


def ingest():
    """10 million payment rows in Parquet to a checked Book, beside one bare group-by on claim and age."""
    with tempfile.TemporaryDirectory() as folder:
        study = _warehouse(folder, 1_820_000)
        bare = seconds(lambda: duckdb.connect().execute(_BARE, [f"{folder}/payments/*"]), repeats=3)
        ours = seconds(lambda: claimlayer.read_book(study), repeats=3)
        table = pl.DataFrame({"work": ["bare group-by", "read_book"], "rows": _rows(study), "seconds": [bare, ours]})
    return table, {f"within 3 times the bare query ({ours / bare:.1f})": ours <= 3 * bare}


def warehouse():
    """The whole `claimlayer run`, with the default methods, as claims and replicates grow tenfold."""
    rows = []
    for claims, runs in ((1_000_000, ((1000, "4GB"), (10_000, "4GB"))), (10_000_000, ((1000, "4GB"), (1000, "2GB")))):
        with tempfile.TemporaryDirectory() as folder:
            study = _warehouse(folder, claims)
            rows += [
                (claims, _rows(study), count, limit, *_run(study, "--replicates", count, "--memory-limit", limit))
                for count, limit in runs
            ]
    (*_, base, base_peak), (*_, longer, longer_peak), (*_, large, large_peak), _ = rows
    table = pl.DataFrame(rows, ["claims", "payments", "replicates", "memory_limit", "seconds", "peak GB"], orient="row")
    return table, {
        "10 million claims in 5 minutes and under 4 GB": large < 300 and large_peak < 4,
        f"ten times the claims take at most 11 times as long ({large / base:.1f})": large <= 11 * base,
        f"ten times the replicates take at most 11 times as long ({longer / base:.1f})": longer <= 11 * base,
        "and at most a tenth more memory": longer_peak <= 1.1 * base_peak,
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
            study = _warehouse(folder, 1_000_000, **parameters)
            rows.append((name, _rows(study), *_run(study)))
    table = pl.DataFrame(rows, ["book", "payments", "seconds", "peak GB"], orient="row")
    return table, {"each completes under 4 GB": table["peak GB"].max() < 4}


def start_up():
    """The commands that a new user tries first. The first run after installing also compiles the kernels."""
    with tempfile.TemporaryDirectory() as folder:
        demo = ("-m", "claimlayer", "demo", "--out", Path(folder, "out"))
        os.environ["NUMBA_CACHE_DIR"] = str(Path(folder, "compiled"))
        times = {"demo, first run": process(*demo)[0], "demo": min(process(*demo)[0] for _ in range(2))}
        del os.environ["NUMBA_CACHE_DIR"]
    times["--help"] = min(process("-m", "claimlayer", "--help")[0] for _ in range(3))
    table = pl.DataFrame({"command": times.keys(), "seconds": times.values()})
    return table, {"--help in 0.3 s": times["--help"] <= 0.3, "demo in 5 s": times["demo"] <= 5}


STUDIES = (ingest, warehouse, shapes, start_up)
