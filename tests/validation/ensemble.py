"""The ensemble and the tests of the assumptions: on the outside league, on our own scenarios, and on real books."""

import numpy as np
import polars as pl
from joblib import Parallel, delayed

import claimlayer
from books import OUTSIDE, history_study
from claimlayer.ingest.read import read_data
from claimlayer.methods.changes.detection import detect
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.ranges.catalogue import draw_range
from claimlayer.review.assumption_tests import TESTS, is_found, shown_change
from claimlayer.runtime.runner import Runner
from claimlayer_sim import SCENARIOS
from validation.many import over_books

METHODS = ["ensemble", "joint", "operational_time", "layered", "chain_ladder"]
# The scenarios in which something changes, and the test that should find it.
CHANGED = {
    "settlement-speed": "settlement_speed",
    "faster-closure": "settlement_speed",
    "case-adequacy": "case_adequacy",
    "inflation-shock": "inflation",
}


def _league_book(name, truth):
    study = claimlayer.Study.load(OUTSIDE / f"league/{name}.toml")
    study = study.replace(model={"methods": METHODS}, ranges={"methods": []})
    book = read_data(study)
    to_last_age = np.tile(np.arange(book.grid.n_ages + 1) < book.grid.n_ages, (book.grid.n_origins, 1))
    work = SegmentAnalysis(book.segments[0], book, study, Runner(1), to_last_age)
    low, high = draw_range(work, "predictive").percentiles((5, 95))[:, -1]
    row = {method: work.reserve(method).sum() / truth - 1 for method in METHODS}
    row |= {"held": bool(low <= truth <= high), "width": (high - low) / truth}
    row |= {f"found {test}": is_alarm for test, is_alarm in _alarms(work).items()}
    if work.segment.incurred is not None:
        scored = claimlayer.backtest(study.replace(model={"methods": ["ensemble", "joint", "layered"]}), jobs=1)
        by_claim = dict(scored.backtest_claim_errors.select("method", "rmse").rows())
        row |= {f"{method} by claim": by_claim[method] / by_claim["layered"] for method in METHODS[:2]}
        is_closed = pl.concat(block.claim_id.filter(~block.status[:, -1]) for block in work.segment.blocks)
        of_claims = scored.backtest_claims.filter(method="ensemble")
        on_closed = of_claims.filter(pl.col("claim_id").is_in(is_closed.implode()))["predicted"].sum()
        row["on closed claims"] = on_closed / of_claims["predicted"].sum()
    return row


def _alarms(work):
    changes = detect(work.segment, work.study.model)
    shown = {kind.value: shown_change(changes, kind) for kind in TESTS}
    return {name: change is not None and is_found(change) for name, change in shown.items()}


def league():
    """The 35 outside books, scored on payments to the last age: mean absolute errors and the 90% range, in %."""
    truths = pl.read_csv(OUTSIDE / "league/truth.csv")
    rows = Parallel(-1)(delayed(_league_book)(name, truth) for name, truth in truths.select("book", "truth").rows())
    books = pl.DataFrame(rows, infer_schema_length=None).with_columns(truths["family"])
    summary = pl.len().alias("books"), pl.selectors.float().abs().mean() * 100, pl.selectors.boolean().sum()
    families, overall = books.group_by("family", maintain_order=True).agg(*summary), books.select(*summary)
    table = pl.concat([families, overall.with_columns(family=pl.lit("all"))], how="diagonal")
    all_books = overall.row(0, named=True)
    return table, {
        "the mean absolute error is at most 7.6%": all_books["ensemble"] <= 7.6,
        "it is at most half the chain ladder's": all_books["ensemble"] <= all_books["chain_ladder"] / 2,
        "no family is over 3 points worse than the chain ladder": (
            families["ensemble"] <= families["chain_ladder"] + 3
        ).all(),
        "at least 30 outcomes are inside the 90% range": all_books["held"] >= 30,
        "its mean width is at most 40% of the truth": all_books["width"] <= 40,
        "closed claims, which here never pay again, carry under 1% of the reserve": all_books["on closed claims"] < 1,
        "with case reserves, the error by claim is at most 60% of the layers'": all_books["ensemble by claim"] <= 60,
    }


def _scenario_book(seed, scenario):
    history = claimlayer.simulate(scenario, seed=seed)
    ranges = {"replicates": 256, "seed": seed}
    study = history_study(history, "wide", model={"methods": ["ensemble"]}, ranges=ranges)
    book, truth = read_data(study), history.truth()["reserve"][-1]
    work = SegmentAnalysis(book.segments[0], book, study, Runner(1))
    low, high = draw_range(work, "predictive").percentiles((5, 95))[:, -1]
    errors = [work.reserve(method).sum() / truth - 1 for method in ("ensemble", "layered", "chain_ladder")]
    return [*errors, low <= truth <= high, (high - low) / truth, *_alarms(work).values()]


def ensemble_scenarios():
    """200 books of each scenario, in %: mean and mean absolute errors, the 90% range, and how often each test fires."""
    rows, targets = [], {}
    for scenario in SCENARIOS:
        ensemble, layered, ladder, held, width, *alarms = 100 * over_books(_scenario_book, 200, scenario).T
        fired = dict(zip((kind.value for kind in TESTS), np.mean(alarms, axis=1), strict=True))
        row = {"books": scenario, "bias": ensemble.mean(), "error": np.abs(ensemble).mean()}
        row |= {"layers": np.abs(layered).mean(), "chain ladder": np.abs(ladder).mean()}
        rows.append(row | {"held": held.mean(), "width": width.mean()} | fired | {"any": np.max(alarms, axis=0).mean()})
        targets[f"the range holds 85% to 95% on {scenario}"] = 85 <= held.mean() <= 95
        if scenario not in CHANGED:
            targets[f"at most one book in ten raises an alarm on {scenario}"] = rows[-1]["any"] <= 10
    targets["the bias on credit-mix is within 1%"] = abs(rows[0]["bias"]) <= 1
    return pl.DataFrame(rows), targets


def real_books():
    """Backtests on the real books: each method's error in %, and the outcome's percentile in the ensemble's range."""
    dates = {"lossrx": range(2014, 2019), "wc_loss_run": range(2010, 2013), "aus_injury": range(1995, 1998)}
    parts = []
    for name, years in dates.items():
        study = claimlayer.Study.load(OUTSIDE / f"{name}/study.toml")
        study = study.replace(model={"methods": [*METHODS, "direct"]}, ranges={"methods": ["predictive"]})
        scored = claimlayer.backtest(study, at=list(years)).backtest
        figure = pl.coalesce("percentile", 100 * (pl.col("predicted") / pl.col("actual") - 1))
        parts.append(scored.select("valuation_date", "method", book=pl.lit(name), figure=figure))
    table = pl.concat(parts).pivot("method", index=["book", "valuation_date"], values="figure")
    return table.rename({"predictive": "percentile"}), {}


STUDIES = (league, ensemble_scenarios, real_books)
