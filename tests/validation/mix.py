import numpy as np
import polars as pl
from sklearn.linear_model import PoissonRegressor

import claimlayer
from books import NO_RANGES, OUTSIDE, column, history_study
from claimlayer.ingest.read import read_data
from validation.many import mean_and_error, over_books

NOISE = [f"x{number}" for number in range(1, 21)]


def _screened(seed):
    study = history_study(claimlayer.simulate(seed=seed, covariates=10), "wide")
    screen = claimlayer.run(study.replace(model={"formula": "", "screen": [*NOISE[:10], "credit"]})).screen
    walk = claimlayer.run(study.replace(model={"formula": "credit + x1 + x2"})).mix
    return (
        screen["covariate"][0] == "credit",
        screen["matters"].sum() - 1,
        walk.filter(step="credit")["change"][0] / walk["change"].sum(),
    )


def screening():
    """100 credit-mix books with ten noise columns."""
    first, false, share = over_books(_screened, 100).T
    figures = {
        "books in which credit ranks first": first.sum(),
        "noise columns said to matter, of 1,000": false.sum(),
        "credit's mean share of the walk, %": 100 * share.mean(),
    }
    return pl.DataFrame({"figure": figures.keys(), "value": figures.values()}), {
        "credit ranks first in 95 of 100": first.mean() >= 0.95,
        "the walk gives credit the gap": abs(share.mean() - 1) < 0.02,
    }


def _constant(seed):
    ranges = {"methods": ["case"], "seed": seed}
    return claimlayer.run(history_study(claimlayer.simulate(seed=seed, mix=0.5), ranges=ranges), jobs=1).mix_difference[
        "could_be_noise"
    ][0]


def constant_mix():
    """How often the 90% interval of the difference holds zero, over 300 books whose mix is constant, in %."""
    held, error = mean_and_error(100.0 * over_books(_constant, 300))
    return pl.DataFrame({"holds zero": held, "standard error": error}), {"within 5 points of 90%": abs(held - 90) <= 5}


def _shrunk(seed):
    history = claimlayer.simulate(seed=seed, claims=2000, covariates=20, shock=0.5)
    truth, wide = history.truth()["reserve"][-1], history.study("wide")["losses"]["source"]
    book, errors = claimlayer.read_book(history_study(history, "wide")), []
    for names, shrinkage in (([], False), (NOISE, False), (NOISE, True)):
        model = claimlayer.LayeredModel(" + ".join(["credit", *names]), shrinkage=shrinkage).fit(book)
        errors += [
            np.sqrt(((model.claims["ultimate"] - wide["paid_120"]) ** 2).mean()),
            100 * (model.reserve / truth - 1),
        ]
    return errors


def shrinkage():
    """Errors on the future, over 200 books of 2,000 claims with a shock of 0.5."""
    found = over_books(_shrunk, 200)
    by_claim, total = found[:, ::2], found[:, 1::2]
    models = ["credit alone", "with 20 noise covariates", "with them, shrunk"]
    table = pl.DataFrame(
        {
            "model": models,
            "RMSE by claim": by_claim.mean(axis=0),
            "RMSE of the total, %": np.sqrt((total**2).mean(axis=0)),
        }
    )
    gain, error = mean_and_error(100 * (1 - by_claim[:, 2] / by_claim[:, 1]))
    return table, {f"shrinkage lowers the error by claim ({gain:.1f}%, standard error {error:.1f})": gain > 2 * error}


BOOKS = {
    "gabrielli_wuthrich/study": 2005,
    "splice/steady": 2019,
    "splice/inflation_shock": 2019,
    "wc_loss_run/study": 2012,
    "aus_injury/study": 1997,
}
METHODS = {
    "chain_ladder": {"methods": "chain_ladder"},
    "layered": {"methods": "layered"},
    "layered, proportional": {"methods": "layered", "ibnr": "proportional"},
    "layered, boosted": {"methods": "layered", "learner": "boosting"},
    "direct": {"methods": "direct"},
    "direct, equal weights": {"methods": "direct", "direct": {"weights": "equal"}},
    "direct, trend": {"methods": "direct", "direct": {"trend": True}},
}


def outside_errors():
    """Each method's backtest on the outside claim data: the total's error in %, and the RMSE by claim."""
    rows, rmse = [], {}
    for method, model in METHODS.items():
        cells = []
        for book, at in BOOKS.items():
            scored = claimlayer.backtest(
                claimlayer.Study.load(OUTSIDE / f"{book}.toml").replace(model=model, ranges=NO_RANGES), at=at
            )
            rmse[method, book] = scored.backtest_claim_errors["rmse"][0]
            cells.append(f"{scored.backtest_summary['bias'][0]:+.1%} / {rmse[method, book]:,.0f}")
        rows.append((method, *cells))
    table = pl.DataFrame(
        rows, ["method", *(f"{book.removesuffix('/study')} {at}" for book, at in BOOKS.items())], orient="row"
    )
    return table, {
        f"direct beats the layers by claim on {book}": rmse["direct", book] < rmse["layered", book]
        for book in list(BOOKS)[:3]
    }


def _with_log_link(segment):
    """The reported reserve of the backward model with a Poisson loss and a log link, on open claims."""
    blocks, ultimates = list(segment.blocks), {}

    def features(block, age):
        return np.log1p(np.column_stack([block.paid[:, age], np.maximum(block.incurred - block.paid, 0)[:, age]]))

    for block in blocks:
        age, older = block.paid.shape[1] - 1, [past for past in blocks if past.origin < block.origin]
        ultimates[block.origin] = block.paid[:, age].copy()
        if older:
            x = np.vstack([features(past, age)[past.is_open[:, age]] for past in older])
            y = np.concatenate([(ultimates[past.origin] - past.paid[:, age])[past.is_open[:, age]] for past in older])
            fit = PoissonRegressor(alpha=1e-8, solver="newton-cholesky").fit(x, y / y.mean())
            ultimates[block.origin] += y.mean() * fit.predict(features(block, age)) * block.is_open[:, age]
    return sum((ultimates[block.origin] - block.paid[:, -1]).sum() for block in blocks)


def direct_under_inflation():
    """The error of the reported reserve, in %, under each remedy."""
    rows = []
    for book in ("splice/steady", "splice/inflation_shock"):
        study = claimlayer.Study.load(OUTSIDE / f"{book}.toml").replace(ranges=NO_RANGES)
        truth = claimlayer.backtest(study).backtest_claims.filter(method="layered")["actual"].sum()
        found = [
            column(claimlayer.run(study.replace(model=METHODS[name])).estimates, "direct", "reported")[-1]
            for name in ("direct, equal weights", "direct", "direct, trend")
        ]
        rows.append(
            (
                book,
                *(100 * (reserve / truth - 1) for reserve in (*found, _with_log_link(read_data(study).segments[0]))),
            )
        )
    return pl.DataFrame(rows, ["book", "equal weights", "size weights", "trend", "log link"], orient="row"), {}


STUDIES = (screening, constant_mix, shrinkage, outside_errors, direct_under_inflation)
