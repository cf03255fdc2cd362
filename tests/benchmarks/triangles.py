"""Many triangles at once, and one small one, beside chainladder-python and prospicio."""

import tempfile
from pathlib import Path

import polars as pl

import claimlayer
from benchmarks.measure import command, process, run
from books import OUTSIDE

MEYERS = OUTSIDE / "schedule_p/meyers200.toml"
_IN_A_WARM_PROCESS = """
import time
times = []
for _ in range(6):
    start = time.perf_counter()
    figure = work()
    times.append(time.perf_counter() - start)
print(min(times), figure)
"""
_OURS = """
import sys, warnings, claimlayer
warnings.simplefilter("ignore")
study = claimlayer.Study.load(sys.argv[1]).replace(ranges={{"methods": ["{kind}"]}})
def work():
    totals = ({ranges}).filter(origin="total")
    return totals.filter(totals["segment"] != "all")["sd"].median()
"""
_FITTED = "claimlayer.ChainLadder().fit(claimlayer.read_book(study)).ranges(study.ranges.methods)"
_WHOLE_RUN = "claimlayer.run(study).ranges"
_CHAINLADDER = """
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
_PROSPICIO = """
import sys, polars
from prospicio import reserving
def work():
    cells = polars.read_csv(sys.argv[1].replace(".toml", ".csv")).filter(polars.col("calendar_year") <= 1997)
    {left_out}
    triangle = reserving.Triangle.from_long(
        cells["accident_year"].to_list(),
        (12 * (cells["calendar_year"] - cells["accident_year"] + 1)).to_list(),
        {{"paid": cells["paid"].cast(float).to_list()}},
        keys={{"line": cells["line"].to_list(), "group": cells["group"].cast(str).to_list()}},
    )
    reserving.{method}.fit(triangle, "paid")
    return "nan"
"""
# Its Mack refuses a triangle that has a cell of zero or less, as a few of them do.
_POSITIVE_ONLY = 'cells = cells.filter((polars.col("paid") > 0).all().over("line", "group"))'


def _timed(scripts):
    """The table, and the seconds of each."""
    rows = []
    for name, script in scripts.items():
        rows.append((name, *map(float, process("-c", script + _IN_A_WARM_PROCESS, MEYERS).lines[-1].split())))
    table = pl.DataFrame(rows, ["work", "seconds", "median standard error"], orient="row")
    return table.with_columns(milliseconds=1000 * pl.col("seconds")).drop("seconds"), table["seconds"]


def mack_200():
    """Mack's errors for Meyers' 200 triangles, from the CSV file, in a process that has done it before."""
    table, (fitted, whole, peer, _) = _timed(
        {
            "read_book, fit and ranges": _OURS.format(kind="mack", ranges=_FITTED),
            "a whole run": _OURS.format(kind="mack", ranges=_WHOLE_RUN),
            "chainladder-python": _CHAINLADDER,
            "prospicio": _PROSPICIO.format(method='Mack(sigma_interpolation="mack")', left_out=_POSITIVE_ONLY),
        }
    )
    return table, {
        f"at most 2 times chainladder-python's time ({fitted / peer:.1f})": fitted <= 2 * peer,
        f"a whole run in at most 5 times ({whole / peer:.1f})": whole <= 5 * peer,
    }


def odp_200():
    """1,000 ODP replicates of each of those triangles, in the same way."""
    table, (fitted, _, peer) = _timed(
        {
            "read_book, fit and ranges": _OURS.format(kind="odp", ranges=_FITTED),
            "a whole run": _OURS.format(kind="odp", ranges=_WHOLE_RUN),
            "prospicio": _PROSPICIO.format(method="OdpBootstrap(n_sims=1000)", left_out=""),
        }
    )
    return table, {f"no slower than prospicio ({fitted / peer:.2f})": fitted <= peer}


def triangles_2000():
    """The whole `claimlayer run` of a pooled ensemble and Mack, on Meyers' triangles and on ten copies of them."""
    rows, cells = [], pl.read_csv(MEYERS.with_suffix(".csv"))
    with tempfile.TemporaryDirectory() as folder:
        study = claimlayer.Study.load(MEYERS).replace(
            losses={"source": Path(folder, "cells.csv")},
            model={"methods": ["ensemble", "chain_ladder"], "pool": ["line"]},
            ranges={"methods": ["predictive", "mack"]},
        )
        study.save(Path(folder, "study.toml"))
        for copies in (1, 10):
            renamed = [cells.with_columns(pl.col("group") + 100_000 * copy) for copy in range(copies)]
            pl.concat(renamed).write_csv(Path(folder, "cells.csv"))
            rows.append((200 * copies, *run(Path(folder, "study.toml"))[:2]))
    (_, few, few_peak), (_, many, many_peak) = rows
    return pl.DataFrame(rows, ["triangles", "seconds", "peak GB"], orient="row"), {
        f"ten times the triangles take at most ten times as long ({many / few:.1f})": many <= 10 * few,
        f"and at most ten times the memory ({many_peak / few_peak:.1f})": many_peak <= 10 * few_peak,
    }


_ONE_BY_CHAINLADDER = """
import chainladder
triangle = chainladder.load_sample("genins")
chainladder.MackChainladder().fit(triangle).total_mack_std_err_
chainladder.Chainladder().fit(chainladder.BootstrapODPSample(n_sims=1000).fit_transform(triangle)).ibnr_.sum("origin")
"""


def small_triangle():
    """The whole `check` and `run` on a triangle of 55 cells, beside a script for Mack and the ODP bootstrap."""
    with tempfile.TemporaryDirectory() as folder:
        study = claimlayer.simulate().write(folder, layout="triangle")
        costs = {
            "check": command("check", study, repeats=5),
            "run": run(study, repeats=5),
            "chainladder-python": min(process("-c", _ONE_BY_CHAINLADDER) for _ in range(3)),
        }
    rows = [(name, *cost[:2]) for name, cost in costs.items()]
    ratio = costs["run"].seconds / costs["chainladder-python"].seconds
    return pl.DataFrame(rows, ["work", "seconds", "peak GB"], orient="row"), {
        f"a run is no slower than the script ({ratio:.2f})": ratio <= 1
    }


def more_replicates():
    """The seconds that 500,000 more ODP replicates add to the whole `claimlayer run` on one triangle."""
    added = {}
    with tempfile.TemporaryDirectory() as folder:
        study = claimlayer.simulate().write(folder, layout="triangle")
        for release in (None, "1.0.0"):
            few, many = (run(study, "--replicates", n, release=release, repeats=3).seconds for n in (1000, 501_000))
            added[release or "this"] = many - few
    ratio = added["this"] / added["1.0.0"]
    table = pl.DataFrame({"release": added.keys(), "seconds": added.values()})
    return table, {f"no slower than 1.0.0 ({ratio:.2f})": ratio <= 1}


STUDIES = (mack_200, odp_200, triangles_2000, small_triangle, more_replicates)
