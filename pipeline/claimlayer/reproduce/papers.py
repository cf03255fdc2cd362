"""The papers' published figures beside ours. Ours are computed on each call; only the papers' are written here."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from claimlayer.analysis.run import run_study
from claimlayer.arrays import Floats
from claimlayer.book.segment import latest_of
from claimlayer.ingest.read import read_data
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import Study
from claimlayer.triangles.constant_inflation import ConstantInflation
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.triangle import Triangle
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


@dataclass(frozen=True)
class Exhibit:
    name: str
    title: str
    table: pl.DataFrame
    decimals: int = 0


@dataclass(frozen=True)
class Request:
    runner: Runner
    seed: int = 0
    replicates: int | None = None
    data: Path | None = None


def figures(table: pl.DataFrame, method: str, column: str) -> Floats:
    """One method's column, by origin and then in total."""
    return table.filter(method=method)[column].to_numpy()


def _table(**columns: Any) -> pl.DataFrame:
    return pl.DataFrame(
        {name: values if isinstance(values[0], str) else np.asarray(values, float) for name, values in columns.items()}
    )


def taylor_ashe() -> Study:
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
    study = taylor_ashe().replace(
        ranges={"methods": ["odp", "odp_analytic"], "replicates": request.replicates or 10_000, "seed": request.seed}
    )
    book = read_data(study)
    found = run_study(study, request.runner, book).tables
    ladder = Ladder(Triangle(book.segments[0]))
    reserve, mean, sd = (
        figures(found[name], method, column)[1:]
        for name, method, column in (
            ("estimates", "chain_ladder", "reserve"),
            ("ranges", "odp", "mean"),
            ("ranges", "odp", "sd"),
        )
    )
    total = found["draws"].filter(origin="total")["reserve"] / 1000
    origins = [*map(str, range(2, 11)), "total"]
    factors = _table(
        link=[f"{age}-{age + 12}" for age in book.ages[:-1]],
        paper=(3.4906, 1.7473, 1.4574, 1.1739, 1.1038, 1.0863, 1.0539, 1.0766, 1.0177),
        ours=ladder.factors[:-1],
    )
    residuals = _table(
        age=list(map(str, book.ages)),
        paper=(208.80, 142.16, -138.36, -385.19, 210.42, 644.02, -291.11, -121.92, -107.42, 0.0),
        ours=found["residuals"]["residual"][:10],
    )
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
        our_analytic=100 * figures(found["ranges"], "odp_analytic", "sd")[1:] / reserve,
        paper_simulated=(117, 47, 37, 31, 27, 23, 21, 25, 44, 16),
        ours=100 * sd / mean,
    )
    summary = _table(
        statistic=["mean", "standard deviation", "p50", "p75", "p90", "p95", "p99"],
        paper=(18688, 2956, 18532, 20640, 22620, 23827, 25967),
        ours=[mean[-1] / 1000, sd[-1] / 1000, *np.percentile(total, (50, 75, 90, 95, 99))],
    )
    shape = _table(
        statistic=["coefficient of variation", "skewness", "excess kurtosis"],
        paper=(0.158, 0.350, 0.229),
        ours=[sd[-1] / mean[-1], total.skew(), total.kurtosis()],
    )
    scale = _table(
        figure=["scale parameter", "chain ladder reserve"],
        paper=(52_601, 18_680_856),
        ours=[found["residual_tests"]["scale"][0], reserve[-1]],
    )
    return [
        Exhibit("factors", "England (2002) on Taylor-Ashe: development factors", factors, 4),
        Exhibit("residuals", "Adjusted Pearson residuals of the first origin", residuals, 2),
        Exhibit("scale", "Scale and reserve", scale),
        Exhibit("table_1", "Table 1: reserves, in thousands", reserves),
        Exhibit("table_2", "Table 2: prediction errors, in % of the reserve", errors),
        Exhibit("table_3", f"Table 3: the total, in thousands (his 1,000 replicates, our {len(total):,})", summary),
        Exhibit("table_3_shape", "Table 3, continued", shape, 3),
    ]


def guszcza_lommele(request: Request) -> list[Exhibit]:
    history = simulate("credit-mix", seed=request.seed)
    ranges = {
        "methods": ["case"],
        "replicates": request.replicates or 500,
        "seed": request.seed,
        "weights": "multinomial",
    }
    found = run_study(Study(**history.study(), ranges=ranges), request.runner).tables
    truth = history.truth()
    ours = {"truth": truth["reserve"].to_numpy()} | {
        method: figures(found["estimates"], method, "reserve") for method in ("chain_ladder", "layered")
    }
    reserves = _table(
        origin=truth["origin"].to_list(),
        paper_truth=(0, 99, 295, 567, 763, 1634, 2217, 3460, 5229, 8105, 22369),
        paper_chain_ladder=(0, 97, 289, 558, 728, 1535, 2097, 3304, 4898, 7466, 20972),
        paper_layered=(0, 99, 294, 572, 765, 1629, 2205, 3475, 5237, 8057, 22333),
        **{f"our_{name}": values / 1000 for name, values in ours.items()},
    )
    mean, sd, median = (figures(found["ranges"], "case", column)[-1] for column in ("mean", "sd", "p50"))
    summary = _table(
        figure=[
            "chain ladder error, %",
            "layered error, %",
            "bootstrap mean, millions",
            "bootstrap median, millions",
            "bootstrap sd, millions",
            "bootstrap CV, %",
        ],
        paper=(-6.25, -0.16, 21.751, 21.746, 0.982, 4.5),
        ours=[
            *(100 * (ours[method][-1] / ours["truth"][-1] - 1) for method in ("chain_ladder", "layered")),
            mean / 1e6,
            median / 1e6,
            sd / 1e6,
            100 * sd / mean,
        ],
    )
    return [
        Exhibit(
            "reserves",
            "Guszcza and Lommele (2006): reserves in thousands. Their book and ours are two draws from one model",
            reserves,
        ),
        Exhibit("summary", "Errors, and the case bootstrap of the layered reserve", summary, 2),
    ]


def larsen(request: Request) -> list[Exhibit]:
    methods, count = ("chain_ladder", "constant_inflation"), request.replicates or 1000
    ranges = {"methods": [f"case_{method}" for method in methods], "replicates": count, "seed": request.seed}
    history = simulate("larsen", seed=request.seed)
    study = Study(**history.study(), ranges=ranges).replace(model={"methods": methods})
    book = read_data(study)
    found = run_study(study, request.runner, book).tables
    bootstraps = [figures(found["draws"].filter(origin="total"), f"case_{method}", "reserve") for method in methods]

    triangle, fresh, future = Triangle(book.segments[0]), [], []
    for number in range(count):
        request.runner.progress("Simulating books", number + 1, count)
        cells = simulate("larsen", seed=(request.seed + 1) * 1_000_003 + number).study("triangle")["losses"]["source"]
        square = cells["paid"].to_numpy().reshape(triangle.observed.shape)
        fresh.append(square * triangle.observed)
        future.append(square[:, -1].sum() - latest_of(np.where(triangle.observed, square, np.nan)).sum())
    real = [
        method.project(np.stack(fresh, axis=2)).future.sum(axis=(0, 1))
        for method in (Ladder(triangle), ConstantInflation(Ladder(triangle)))
    ]

    def described(values: Floats) -> list[float]:
        return [values.mean(), values.std(ddof=1), *np.percentile(values, (50, 75, 95, 98))]

    statistics = ["mean", "standard deviation", "p50", "p75", "p95", "p98"]
    published = (
        ((2253, 214, 2247, 2373, 2622, 2713), (2130, 179, 2118, 2229, 2456, 2508)),
        ((2134, 177, 2137, 2257, 2414, 2505), (2145, 153, 2144, 2244, 2418, 2487)),
    )
    exhibits = [
        Exhibit(
            method,
            f"Larsen (1995), figure 10: {method}, bootstrapped from one book and over {count:,} fresh books",
            _table(
                statistic=statistics,
                paper_bootstrap=paper[0],
                our_bootstrap=described(own),
                paper_real=paper[1],
                our_real=described(many),
            ),
        )
        for method, paper, own, many in zip(methods, published, bootstraps, real, strict=True)
    ]
    outcome = _table(
        figure=["expected reserve", "process standard deviation"],
        paper=(2142, 77),
        ours=described(np.array(future))[:2],
    )
    title = "Figure 9. With the severity CV of 2 that he states, the spreads are wider than he prints; nothing is tuned"
    return [*exhibits, Exhibit("process", title, outcome)]
