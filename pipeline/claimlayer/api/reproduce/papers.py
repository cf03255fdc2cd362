"""The papers' published figures beside ours. Ours are computed on each call; only the papers' are written here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import latest_of
from claimlayer.ingest.read import read_data
from claimlayer.methods.triangles.constant_inflation import ConstantInflation
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Mask
from claimlayer.review.run import run_study
from claimlayer.runtime.runner import Runner
from claimlayer.study.study import Study
from claimlayer_sim import simulate

# Taylor and Ashe (1983), incremental.
TAYLOR_ASHE = (
    (357848, 766940, 610542, 482940, 527326, 574398, 146342, 139950, 227229, 67948),
    (352118, 884021, 933894, 1183289, 445745, 320996, 527804, 266172, 425046),
    (290507, 1001799, 926219, 1016654, 750816, 146923, 495992, 280405),
    (310608, 1108250, 776189, 1562400, 272482, 352053, 206286),
    (443160, 693190, 991983, 769488, 504851, 470639),
    (396132, 937085, 847498, 805037, 705960),
    (440832, 847631, 1131398, 1063269),
    (359480, 1061648, 1443370),
    (376686, 986608),
    (344014,),
)

# The mean, sd, p50, p75, p95 and p98 of each estimate: over resamples of one book, and over fresh books.
_LARSEN_FIGURE_10 = {
    "chain_ladder": {"bootstrap": (2253, 214, 2247, 2373, 2622, 2713), "real": (2130, 179, 2118, 2229, 2456, 2508)},
    "constant_inflation": {
        "bootstrap": (2134, 177, 2137, 2257, 2414, 2505),
        "real": (2145, 153, 2144, 2244, 2418, 2487),
    },
}

# The replicates where the request gives none.
_ENGLAND_REPLICATES = 10_000  # ten times his, so that a difference is mostly his sampling error and not ours
_GUSZCZA_LOMMELE_REPLICATES = 500
_LARSEN_REPLICATES = 1000
_SEED_STRIDE = 1_000_003  # above the limit on replicates, so that no two requests' seeds share a fresh book


@dataclass(frozen=True)
class Exhibit:
    """A table of a paper's figures beside ours. `name` names its file, and `decimals` is for printing it."""

    name: str
    title: str
    table: pl.DataFrame
    decimals: int = 0


@dataclass(frozen=True)
class Request:
    """How to reproduce a paper.

    runner: the workers that take the replicates.
    replicates: their number, if not the default for that paper.
    data: the folder of the paper's data, for a paper whose data is not built in.
    """

    runner: Runner
    seed: int = 0
    replicates: int | None = None
    data: Path | None = None


def figures(table: pl.DataFrame, method: str, column: str) -> Floats:
    """Take one method's column of a table. In a table by origin, the last entry is the total."""
    return table.filter(method=method)[column].to_numpy()


def _table(**columns: Any) -> pl.DataFrame:
    """Make a table in which every column of numbers is of floats, so that they are all printed alike."""
    for name, values in columns.items():
        if not isinstance(values[0], str):
            columns[name] = np.asarray(values, float)
    return pl.DataFrame(columns)


def taylor_ashe() -> Study:
    """Make a study of the Taylor-Ashe triangle, with its origins dated from 2001."""
    cells = [(2001 + origin, age + 1, paid) for origin, row in enumerate(TAYLOR_ASHE) for age, paid in enumerate(row)]
    source = pl.DataFrame(cells, ["origin", "age", "paid"], orient="row")
    return Study(
        losses={
            "source": source,
            "layout": "triangle",
            "accident_date": "origin",
            "age": "age",
            "paid": "paid",
            "cumulative": False,
        }
    )


def england(request: Request) -> list[Exhibit]:
    """Reproduce England's (2002) residual bootstrap of the Taylor-Ashe triangle."""
    replicates = request.replicates or _ENGLAND_REPLICATES
    ranges = {"methods": ["odp", "odp_analytic"], "replicates": replicates, "seed": request.seed}
    study = taylor_ashe().replace(ranges=ranges)
    book = read_data(study)
    tables = run_study(study, request.runner, book).tables
    return [*_england_fit(book, tables), *_england_by_origin(tables), *_england_total(tables)]


def _england_fit(book: BookData, tables: Mapping[str, pl.DataFrame]) -> list[Exhibit]:
    """Compare the figures that need no simulation: the links, the residuals, the scale and the reserve."""
    factors = _table(
        link=[f"{age}-{age + 12}" for age in book.ages[:-1]],
        paper=(3.4906, 1.7473, 1.4574, 1.1739, 1.1038, 1.0863, 1.0539, 1.0766, 1.0177),
        ours=Ladder(Triangle(book.segments[0])).factors[:-1],
    )
    residuals = _table(
        age=[str(age) for age in book.ages],
        paper=(208.80, 142.16, -138.36, -385.19, 210.42, 644.02, -291.11, -121.92, -107.42, 0.0),
        ours=tables["residuals"]["residual"][: len(book.ages)],
    )
    scale = _table(
        figure=["scale parameter", "chain ladder reserve"],
        paper=(52_601, 18_680_856),
        ours=[tables["residual_tests"]["scale"][0], figures(tables["estimates"], "chain_ladder", "reserve")[-1]],
    )
    return [
        Exhibit("factors", "England (2002) on Taylor-Ashe: development factors", factors, decimals=4),
        Exhibit("residuals", "Adjusted Pearson residuals of the first origin", residuals, decimals=2),
        Exhibit("scale", "Scale and reserve", scale),
    ]


def _england_by_origin(tables: Mapping[str, pl.DataFrame]) -> list[Exhibit]:
    """Compare his tables 1 and 2. They number the origins from 1, and leave out the first, which has no reserve."""
    origins = [*map(str, range(2, len(TAYLOR_ASHE) + 1)), "total"]
    reserve = figures(tables["estimates"], "chain_ladder", "reserve")[1:]
    mean = figures(tables["ranges"], "odp", "mean")[1:]
    simulated_sd = figures(tables["ranges"], "odp", "sd")[1:]
    analytic_sd = figures(tables["ranges"], "odp_analytic", "sd")[1:]
    reserves = _table(
        origin=origins,
        paper_chain_ladder=(95, 470, 710, 985, 1419, 2178, 3920, 4279, 4626, 18681),
        our_chain_ladder=reserve / 1000,
        paper_mean=(94, 475, 719, 996, 1422, 2164, 3943, 4246, 4629, 18688),
        our_mean=mean / 1000,
    )
    errors = _table(
        origin=origins,
        paper_analytic=(116, 46, 37, 31, 26, 23, 20, 24, 43, 16),
        our_analytic=100 * analytic_sd / reserve,
        paper_simulated=(117, 47, 37, 31, 27, 23, 21, 25, 44, 16),
        ours=100 * simulated_sd / mean,
    )
    return [
        Exhibit("table_1", "Table 1: reserves, in thousands", reserves),
        Exhibit("table_2", "Table 2: prediction errors, in % of the reserve", errors),
    ]


def _england_total(tables: Mapping[str, pl.DataFrame]) -> list[Exhibit]:
    """Compare his table 3, which describes the distribution of the total reserve."""
    mean = figures(tables["ranges"], "odp", "mean")[-1]
    sd = figures(tables["ranges"], "odp", "sd")[-1]
    totals = tables["draws"].filter(origin="total")["reserve"] / 1000
    summary = _table(
        statistic=["mean", "standard deviation", "p50", "p75", "p90", "p95", "p99"],
        paper=(18688, 2956, 18532, 20640, 22620, 23827, 25967),
        ours=[mean / 1000, sd / 1000, *np.percentile(totals, (50, 75, 90, 95, 99))],
    )
    shape = _table(
        statistic=["coefficient of variation", "skewness", "excess kurtosis"],
        paper=(0.158, 0.350, 0.229),
        ours=[sd / mean, totals.skew(), totals.kurtosis()],
    )
    return [
        Exhibit("table_3", f"Table 3: the total, in thousands (his 1,000 replicates, our {len(totals):,})", summary),
        Exhibit("table_3_shape", "Table 3, continued", shape, decimals=3),
    ]


def guszcza_lommele(request: Request) -> list[Exhibit]:
    """Reproduce Guszcza and Lommele's (2006) study of a changing mix, on a new book from their model."""
    history = simulate("credit-mix", seed=request.seed)
    replicates = request.replicates or _GUSZCZA_LOMMELE_REPLICATES
    ranges = {"methods": ["case"], "replicates": replicates, "seed": request.seed, "weights": "multinomial"}
    tables = run_study(Study(**history.study(), ranges=ranges), request.runner).tables
    truth = history.truth()
    true_reserve = truth["reserve"].to_numpy()
    chain_ladder = figures(tables["estimates"], "chain_ladder", "reserve")
    layered = figures(tables["estimates"], "layered", "reserve")
    reserves = _table(
        origin=truth["origin"].to_list(),
        paper_truth=(0, 99, 295, 567, 763, 1634, 2217, 3460, 5229, 8105, 22369),
        paper_chain_ladder=(0, 97, 289, 558, 728, 1535, 2097, 3304, 4898, 7466, 20972),
        paper_layered=(0, 99, 294, 572, 765, 1629, 2205, 3475, 5237, 8057, 22333),
        our_truth=true_reserve / 1000,
        our_chain_ladder=chain_ladder / 1000,
        our_layered=layered / 1000,
    )
    bootstrap = tables["ranges"].filter(method="case").row(-1, named=True)
    rows = [
        ("chain ladder error, %", -6.25, 100 * (chain_ladder[-1] / true_reserve[-1] - 1)),
        ("layered error, %", -0.16, 100 * (layered[-1] / true_reserve[-1] - 1)),
        ("bootstrap mean, millions", 21.751, bootstrap["mean"] / 1e6),
        ("bootstrap median, millions", 21.746, bootstrap["p50"] / 1e6),
        ("bootstrap sd, millions", 0.982, bootstrap["sd"] / 1e6),
        ("bootstrap CV, %", 4.5, 100 * bootstrap["sd"] / bootstrap["mean"]),
    ]
    summary = pl.DataFrame(rows, ["figure", "paper", "ours"], orient="row")
    title = "Guszcza and Lommele (2006): reserves in thousands. Their book and ours are two draws from one model"
    return [
        Exhibit("reserves", title, reserves),
        Exhibit("summary", "Errors, and the case bootstrap of the layered reserve", summary, decimals=2),
    ]


def larsen(request: Request) -> list[Exhibit]:
    """Reproduce Larsen's (1995) test of the case bootstrap.

    He compares an estimate's spread over resamples of one book with its real spread over fresh books.
    """
    methods = list(_LARSEN_FIGURE_10)
    count = request.replicates or _LARSEN_REPLICATES
    ranges = {"methods": [f"case_{method}" for method in methods], "replicates": count, "seed": request.seed}
    history = simulate("larsen", seed=request.seed)
    study = Study(**history.study(), ranges=ranges).replace(model={"methods": methods})
    book = read_data(study)
    resampled = run_study(study, request.runner, book).tables["draws"].filter(origin="total")

    triangle = Triangle(book.segments[0])
    fresh_triangles, true_reserves = _fresh_larsen_books(request, triangle.observed, count)
    fresh_projections = {
        "chain_ladder": Ladder(triangle).project(fresh_triangles),
        "constant_inflation": ConstantInflation(Ladder(triangle)).project(fresh_triangles),
    }
    exhibits = []
    for method, published in _LARSEN_FIGURE_10.items():
        fresh_estimates = fresh_projections[method].future.sum(axis=(0, 1))
        table = _table(
            statistic=["mean", "standard deviation", "p50", "p75", "p95", "p98"],
            paper_bootstrap=published["bootstrap"],
            our_bootstrap=_larsen_statistics(figures(resampled, f"case_{method}", "reserve")),
            paper_real=published["real"],
            our_real=_larsen_statistics(fresh_estimates),
        )
        title = f"Larsen (1995), figure 10: {method}, bootstrapped from one book and over {count:,} fresh books"
        exhibits.append(Exhibit(method, title, table))
    process = _table(
        figure=["expected reserve", "process standard deviation"],
        paper=(2142, 77),
        ours=[true_reserves.mean(), true_reserves.std(ddof=1)],
    )
    title = "Figure 9. With the severity CV of 2 that he states, the spreads are wider than he prints; nothing is tuned"
    return [*exhibits, Exhibit("process", title, process)]


def _fresh_larsen_books(request: Request, observed: Mask, count: int) -> tuple[Floats, Floats]:
    """Simulate more books. Returns their known losses to date, origins x ages x books, and their true reserves."""
    triangles, true_reserves = [], []
    for number in range(count):
        request.runner.progress("Simulating books", number + 1, count)
        history = simulate("larsen", seed=(request.seed + 1) * _SEED_STRIDE + number)
        square = history.study("triangle")["losses"]["source"]["paid"].to_numpy().reshape(observed.shape)
        triangles.append(square * observed)
        true_reserves.append(square[:, -1].sum() - latest_of(np.where(observed, square, np.nan)).sum())
    return np.stack(triangles, axis=2), np.array(true_reserves)


def _larsen_statistics(reserves: Floats) -> list[float]:
    return [reserves.mean(), reserves.std(ddof=1), *np.percentile(reserves, (50, 75, 95, 98))]
