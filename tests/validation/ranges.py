import itertools

import numpy as np
import polars as pl

import claimlayer
from books import OUTSIDE, column, history_study
from validation.many import mean_and_error, over_books

CASES = {
    "credit-mix": ("credit-mix", {}),
    "credit-mix-late": ("credit-mix-late", {}),
    "larsen": ("larsen", {}),
    "calendar-shocks": ("calendar-shocks", {}),
    "calendar-shocks, persistence 0.8": ("calendar-shocks", {"persistence": 0.8}),
    "heavy-tail": ("heavy-tail", {}),
    "settlement-speed": ("settlement-speed", {}),
}


def _book(seed, scenario, **parameters):
    history = claimlayer.simulate(scenario, seed=seed, **parameters)
    result = claimlayer.run(
        history_study(history, ranges={"methods": ["predictive", "case", "odp"], "seed": seed}), jobs=1
    )
    truth, summary = history.truth()["reserve"][-1], result.range_summary
    return [
        column(result.estimates, "layered")[-1] / truth - 1,
        summary["cv"][0],
        *((summary["p5"] <= truth) & (truth <= summary["p95"])),
    ]


def coverage():
    """How often each 90% range holds the true reserve, in %: 400 books of the first four kinds, 100 of the rest."""
    rows = []
    for place, (name, (scenario, parameters)) in enumerate(CASES.items()):
        error, cv, *held = 100 * over_books(_book, 400 if place < 4 else 100, scenario, **parameters).T
        rows.append((name, *np.mean(held, axis=1), np.median(cv), np.sqrt(np.mean(error**2))))
    table = pl.DataFrame(
        rows, ["books", "predictive", "case", "odp", "median predictive CV", "real error"], orient="row"
    )
    targets = {f"predictive holds 86-94% on {name}": 86 <= held <= 94 for name, held, *_ in rows[:3]}
    return table, targets | {
        "its median CV on credit-mix is under 1.5 times the real error": rows[0][4] < 1.5 * rows[0][5],
        "it holds at least 85% under calendar shocks": rows[3][1] >= 85,
    }


def _part_origin_book(seed, scenario, day):
    history = claimlayer.simulate(scenario, seed=seed)
    ranges = {"methods": ["predictive"], "replicates": 200, "seed": seed}
    scored = claimlayer.backtest(history_study(history, valuation_date=day, ranges=ranges), at=day, jobs=1)
    last = scored.backtest_origins.filter(origin=day[:4])
    return [*last["predicted"][:2], last["actual"][0], 5 <= last["percentile"][2] <= 95]


def part_origin():
    """The last origin, valued inside it: each method's bias and the 90% predictive range's coverage, in %."""
    rows = []
    for scenario, day in itertools.product(("credit-mix-late", "case-reserves"), ("1999-03-31", "1999-09-30")):
        layered, ladder, actual, held = over_books(_part_origin_book, 100, scenario, day).T
        bias, error = mean_and_error(100 * (layered - actual) / actual.mean())
        rows.append((scenario, day, bias, error, 100 * (ladder.sum() / actual.sum() - 1), 100 * held.mean()))
    table = pl.DataFrame(rows, ["books", "date", "layered", "its error", "chain ladder", "held"], orient="row")
    return table, {f"the range holds at least 80% on {name} at {day}": held >= 80 for name, day, *_, held in rows}


def outside_percentiles():
    """The percentile at which the outcome fell, on outside books."""
    studies = {
        "gabrielli_wuthrich/study": (2003, 2004, 2005),
        "splice/steady": (2019,),
        "splice/inflation_shock": (2019,),
    }
    scored = pl.concat(
        claimlayer.backtest(OUTSIDE / f"{name}.toml", at=at).backtest.with_columns(book=pl.lit(name))
        for name, at in studies.items()
    )
    return scored.drop_nulls("percentile").pivot("method", index=["book", "valuation_date"], values="percentile"), {}


def meyers_odp():
    """The ODP bootstrap on Meyers' 200 paid triangles. He found D = 24.1, and 35.5% outside the 90% range."""
    summary = claimlayer.backtest(OUTSIDE / "schedule_p/meyers200.toml").backtest_summary.filter(method="odp")
    table = summary.select("outcomes", "d", outside=100 - 100 * pl.col("coverage_90"))
    return table, {
        "D is within 3 of his": abs(table["d"][0] - 24.1) < 3,
        "the share outside is within 5 points": abs(table["outside"][0] - 35.5) < 5,
    }


STUDIES = (coverage, part_origin, outside_percentiles, meyers_odp)
