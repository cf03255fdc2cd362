"""The ensemble where it is hardest to sign: awkward and cut-down books, successive loss runs, and its constants."""

from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl
from joblib import Parallel, delayed

import claimlayer
from awkward import FURTHER_KINDS, KINDS, awkward_book
from books import OUTSIDE
from claimlayer.ingest.read import read_data
from claimlayer.methods.ensemble.ensemble import Ensemble
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.ranges.catalogue import draw_range
from claimlayer.runtime.runner import Runner
from constants import CONSTANTS, RANGE_CONSTANTS, changed, value_of
from league import CUTS, recut_book
from validation.many import FIRST_SEED, over_books

_UNSEEN = 100_000  # added to the seeds of awkward books, as those from the usual first seed informed the design


def _analysis(study, *, to_last_age=False, seed=0):
    study = study.replace(model={"methods": ["ensemble"]}, ranges={"replicates": 200, "seed": seed})
    book, horizon = read_data(study), None
    if to_last_age:
        horizon = np.tile(np.arange(book.grid.n_ages + 1) < book.grid.n_ages, (book.grid.n_origins, 1))
    return SegmentAnalysis(book.segments[0], book, study, Runner(1), horizon)


def _usual_estimate(work):
    """The mean of the incurred chain ladder and the paid one with a fitted tail, or else the paid one alone."""
    if work.segment.incurred is None:
        return work.reserve("chain_ladder").sum()
    with_tail = work.with_model(tail="fitted").reserve("chain_ladder").sum()
    return (with_tail + work.reserve("chain_ladder_incurred").sum()) / 2


def _scores(work, truth, usual):
    low, high = draw_range(work, "predictive").percentiles((5, 95))[:, -1]
    errors = [(estimate - truth) / abs(truth) for estimate in (work.reserve("ensemble").sum(), usual)]
    return [*errors, low <= truth <= high, (high - low) / abs(truth)]


def _summary(scores):
    ensemble, usual, held, width = 100 * np.array(scores).T
    errors = {"bias": ensemble.mean(), "error": np.abs(ensemble).mean(), "usual": np.abs(usual).mean()}
    return errors | {"held": held.mean(), "width": np.median(width)}


def _awkward_scores(seed, kind, case_reserves):
    seed += _UNSEEN
    settings, truth = awkward_book(kind, seed, case_reserves=case_reserves)
    work = _analysis(claimlayer.Study(**settings), seed=seed)
    return _scores(work, truth, _usual_estimate(work))


def awkward_books():
    """30 books of each kind, in both forms: errors in % of the ultimate reserve, and the 90% range."""
    rows = [
        {"kind": kind, "data": data} | _summary(over_books(_awkward_scores, 30, kind, data == "case reserves"))
        for kind in KINDS
        for data in ("case reserves", "status")
    ]
    table = pl.DataFrame(rows)
    first = table.filter(~pl.col("kind").is_in(FURTHER_KINDS))
    means = [
        books.select(pl.selectors.float().mean()).with_columns(kind=pl.lit(name))
        for name, books in (("the first kinds", first), ("all", table))
    ]
    by_kind = table.group_by("kind").agg(pl.col("held").mean())
    return pl.concat([table, *means], how="diagonal"), {
        "the error is at most 0.6 of the usual estimate's": first["error"].mean() <= 0.6 * first["usual"].mean(),
        "no kind is over 5 points worse than the usual estimate": (table["error"] <= table["usual"] + 5).all(),
        "the range holds 87% to 95% overall": 87 <= table["held"].mean() <= 95,
        "it holds at least 80% in each kind": by_kind["held"].min() >= 80,
        "it holds at least 80% in each form of each kind": table["held"].min() >= 80,
    }


def _recut_scores(name, cut):
    study, truth = recut_book(name, cut)
    work = _analysis(study, to_last_age=True)
    return _scores(work, truth, work.reserve("chain_ladder").sum())


def league_cut_down():
    """The league's 27 books of snapshots, cut four ways and scored to the last age. Here "usual" is the paid ladder."""
    names = [name for name in pl.read_csv(OUTSIDE / "league/truth.csv")["book"] if "casualty" not in name]
    rows = [{"cut": cut} | _summary(Parallel(-1)(delayed(_recut_scores)(name, cut) for name in names)) for cut in CUTS]
    table = pl.DataFrame(rows)
    return table, {"no cut is worse than the chain ladder": (table["error"] <= table["usual"]).all()}


def _lossrx(coverage, day):
    study = claimlayer.Study.load(OUTSIDE / "lossrx/study.toml")
    where = f"{study.losses.where} and coverage = '{coverage}'"
    return _analysis(study.replace(valuation_date=day, losses={"where": where}, model={"formula": ""}))


def _ultimates(coverage, day):
    work = _lossrx(coverage, day)
    reserves = [work.reserve(method) for method in ("ensemble", "chain_ladder_incurred")]
    return work.triangle.paid_to_date + np.array(reserves)


def steadiness():
    """lossrx by coverage, from 2016: how far the finished origins' ultimates move at each loss run, on average."""
    days = [date(year, month, day) for year in range(2015, 2020) for month, day in ((4, 30), (8, 31), (12, 31))][2:]
    rows = []
    for coverage in ("AL", "WC"):
        ultimates = Parallel(-1)(delayed(_ultimates)(coverage, day) for day in days)
        moves = []
        for day, (before, after) in zip(days, pairwise(ultimates), strict=False):
            n_finished = before.shape[1] - (day.month != 12)
            moves.append(np.abs((after[:, :n_finished] - before[:, :n_finished]).sum(axis=1)))
        ensemble, ladder = np.mean(moves, axis=0)
        rows.append({"coverage": coverage, "ensemble": ensemble, "incurred ladder": ladder, "times": ensemble / ladder})
    table = pl.DataFrame(rows)
    return table, {"it moves at most 1.25 times as far as the incurred chain ladder": table["times"].max() <= 1.25}


def _figure(work, is_of_range):
    """Without anything that was remembered under other constants."""
    segment = replace(work.segment)
    if not is_of_range:
        return Ensemble.fit(segment, work.study.model).point.future.sum()
    return draw_range(SegmentAnalysis(segment, work.book, work.study, Runner(1)), "predictive").moments()[1][-1]


def _moves_under_constants(book):
    """Constants x 2: how far the reserve, or the range's standard deviation, moves if each is halved and doubled."""
    if book in ("AL", "WC"):
        work = _lossrx(book, date(2019, 12, 31))
    else:
        kind, case_reserves = book
        work = _analysis(claimlayer.Study(**awkward_book(kind, FIRST_SEED, case_reserves=case_reserves)[0]))
    usual, moves = [_figure(work, is_of_range) for is_of_range in (False, True)], []
    for name in CONSTANTS:
        is_of_range = name in RANGE_CONSTANTS
        for factor in (0.5, 2.0):
            with changed(name, factor * value_of(name)):
                moves.append(abs(_figure(work, is_of_range) / usual[is_of_range] - 1))
    return np.reshape(moves, (-1, 2))


def constants():
    """Each constant halved and doubled, on twelve awkward books and lossrx's two coverages: the moves in %."""
    with_case_reserves = ("steady", "stepped reserves", "few and large", "more inflation", "stronger reserves")
    with_case_reserves += ("faster handling", "recoveries")
    with_status = ("clean-up", "deductible", "pensions", "catastrophe", "slow year")
    books = [*((kind, True) for kind in with_case_reserves), *((kind, False) for kind in with_status), "AL", "WC"]
    moves = 100 * np.array(Parallel(-1)(delayed(_moves_under_constants)(book) for book in books))
    means, largest = moves.mean(axis=0), moves.max(axis=(0, 2))
    columns = {"constant": list(CONSTANTS), "halved": means[:, 0], "doubled": means[:, 1], "at most": largest}
    return pl.DataFrame(columns), {}


STUDIES = (awkward_books, league_cut_down, steadiness, constants)
