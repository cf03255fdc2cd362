"""`read_book` takes a table as it is: a frame with or without keys, or a Triangle of chainladder-python."""

import subprocess
import sys

import chainladder as cl
import numpy as np
import pandas as pd
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, naive_chain_ladder, random_claims

PAYMENT_KEYS = {
    "layout": "transactions",
    "claim_id": "claim_id",
    "accident_date": "accident_date",
    "date": "payment_date",
}


@pytest.fixture(scope="module")
def lives():
    """The settings of a simulated book, and its rows up to the valuation date as a pandas frame."""
    settings = claimlayer.simulate("claim-lives", claims=400, origins=5).study()
    rows = settings["losses"]["source"].filter(pl.col("date") <= pl.date(2014, 12, 31))
    return settings, rows.rename({"date": "payment_date"}).to_pandas()


def test_frame_with_keys_is_read_as_a_study_of_it_is():
    claims = random_claims(1)
    keys = {"accident_date": "year", "paid": [f"p{age}" for age in range(5)], "cumulative": False}
    book = claimlayer.read_book(claims.wide().to_pandas(), layout="wide", valuation_date=2019, **keys)
    assert claimlayer.ChainLadder().fit(book).reserve == pytest.approx(naive_chain_ladder(claims.triangle()).sum())


def test_frame_without_keys_takes_what_is_certain_and_says_so(lives):
    settings, frame = lives
    book, by_study = claimlayer.read_book(frame), claimlayer.read_book(settings)
    for measure in ("paid", "incurred", "open_count"):
        assert book.triangle(measure).equals(by_study.triangle(measure))
    assert any("was read with layout='transactions'" in warning for warning in book.warnings)


def test_keys_of_the_study_go_with_inferred_columns(lives):
    book = claimlayer.read_book(lives[1], segments="kind", valuation_date="2014-06-30")
    assert (len(book.segments), str(book.valuation_date)) == (2, "2014-06-30")


def test_guess_is_refused_with_a_call_that_works():
    frame = claimlayer.simulate(claims=300, origins=4).study()["losses"]["source"]  # it runs past its last origin
    with pytest.raises(claimlayer.InputError, match="would be guesses: valuation_date='1993-12-31'") as refusal:
        claimlayer.read_book(frame)
    call = str(refusal.value).rpartition("call ")[2].removesuffix(".")
    assert eval(call, {"read_book": claimlayer.read_book, "table": frame}).n_claims == 300


def test_data_file_is_a_table_and_keys_change_a_study(tmp_path, lives):
    settings, frame = lives
    frame.to_csv(tmp_path / "payments.csv", index=False)
    from_file = claimlayer.read_book(tmp_path / "payments.csv", paid="paid", **PAYMENT_KEYS, valuation_date=2013)
    from_study = claimlayer.read_book(settings, valuation_date=2013)
    np.testing.assert_allclose(
        from_file.triangle().drop("segment", "origin"), from_study.triangle().drop("segment", "origin")
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda frame: claimlayer.read_book(frame, layot="wide"), "Did you mean 'layout'"),
        (lambda frame: claimlayer.read_book(frame, paid="paid"), "Give layout too"),
        (lambda frame: claimlayer.read_book(frame, losses={}), "one by one"),
        (lambda frame: claimlayer.read_book(frame, covariates=3), "names of columns"),
        (lambda frame: claimlayer.read_book(frame[["kind", "claim_id"]]), "paid='\\?'"),
        (lambda frame: claimlayer.read_book(pd.DataFrame()), "no columns"),
        (lambda frame: claimlayer.read_book(frame.to_numpy()), "type ndarray"),
        (lambda frame: claimlayer.run(None), "type NoneType"),
        (lambda frame: claimlayer.run(frame, jobs="2"), "number of cores"),
        (lambda frame: claimlayer.backtest(frame, out=3), "out must be given as a path"),
        (lambda frame: claimlayer.open_run(None), "as a path"),
    ],
)
def test_wrong_argument_is_refused_with_its_cause(lives, call, cause):
    with pytest.raises(claimlayer.InputError, match=cause):
        call(lives[1])


def test_backtest_of_a_book_is_that_of_its_study_while_its_source_is_unchanged(lives):
    frame = lives[1].copy()
    keys = PAYMENT_KEYS | {"paid": "paid"}
    book = claimlayer.read_book(frame, **keys, ranges=NO_RANGES, covariates=["kind"])
    of_study = claimlayer.backtest({"losses": keys | {"source": frame}, "ranges": NO_RANGES}, at=2012, jobs=1)
    of_book = claimlayer.backtest(book, at=pd.Timestamp("2012-12-31"), jobs=1)
    assert of_book.backtest.equals(of_study.backtest)
    frame.loc[0, "paid"] += 1
    with pytest.raises(claimlayer.InputError, match="has changed since the Book was read"):
        claimlayer.backtest(book, jobs=1)


def by_line():
    return cl.load_sample("clrd").groupby("LOB").sum()[["CumPaidLoss", "IncurLoss"]]


def fiscal_years():
    """Origins that end in June."""
    origins = ["2018-07-01"] * 3 + ["2019-07-01"] * 2 + ["2020-07-01"]
    valued = ["2019-06-30", "2020-06-30", "2021-06-30", "2020-06-30", "2021-06-30", "2021-06-30"]
    cells = pd.DataFrame({"origin": origins, "valued": valued, "paid": [10.0, 25, 30, 20, 35, 12]})
    return cl.Triangle(cells, origin="origin", development="valued", columns="paid", cumulative=True, trailing=True)


def without_early_diagonals():
    whole = cl.load_sample("raa")
    return whole[whole.valuation > "1985-06-01"]


@pytest.mark.filterwarnings("ignore")  # the peer's own
@pytest.mark.parametrize(
    "make",
    [
        lambda: cl.load_sample("raa"),
        lambda: cl.load_sample("genins").cum_to_incr(),
        lambda: cl.load_sample("ukmotor").dev_to_val(),
        lambda: cl.load_sample("quarterly")["paid"],
        lambda: cl.load_sample("quarterly")["incurred"].grain("OYDY"),
        by_line,
        fiscal_years,
        without_early_diagonals,
    ],
)
def test_triangle_of_chainladder_python_gives_that_librarys_reserve(make):
    triangle = make()
    book = claimlayer.read_book(triangle, calendar={"last_origin": "whole"})
    losses = triangle[triangle.columns[0]].incr_to_cum()
    theirs = np.nansum(cl.Chainladder().fit(losses).ibnr_.values)
    assert claimlayer.ChainLadder().fit(book).reserve == pytest.approx(theirs, rel=1e-12)
    assert len(book.segments) == triangle.shape[0]


@pytest.mark.filterwarnings("ignore")
def test_triangle_is_a_studys_source_and_keeps_its_incurred_losses():
    triangle = cl.load_sample("mcl")
    result = claimlayer.run({"losses": {"source": triangle}, "ranges": NO_RANGES}, jobs=1)
    assert result.summary["incurred"][-1] == triangle["incurred"].latest_diagonal.sum()


@pytest.mark.filterwarnings("ignore")
def test_triangle_that_is_not_plainly_losses_is_refused():
    raa = cl.load_sample("raa")
    with pytest.raises(claimlayer.InputError, match="pattern or a projection"):
        claimlayer.read_book(raa.link_ratio)
    raa["other"] = raa["values"] * 2
    with pytest.raises(claimlayer.InputError, match=r"with paid= or incurred=\. It has values, other"):
        claimlayer.read_book(raa)
    assert claimlayer.read_book(raa, paid="other").triangle()["12"][0] == 2 * 5012


def test_a_fit_imports_neither_statsmodels_nor_chainladder():
    code = (
        "import sys, claimlayer;"
        "book = claimlayer.read_book(claimlayer.simulate(claims=100, origins=3).study());"
        "print(claimlayer.LayeredModel().fit(book));"
        "sys.exit(len({'statsmodels', 'chainladder'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.parametrize(
    "as_origins", [int, str, lambda year: pd.Period(str(year), "Y"), lambda year: pd.Timestamp(year, 1, 1)]
)
@pytest.mark.parametrize("name", ["accident year", None])
def test_pivot_table_is_read_with_its_index(as_origins, name):
    origins = pd.Index([as_origins(year) for year in (2021, 2022, 2023)], name=name)
    grid = pd.DataFrame({12: [100.0, 110, 120], 24: [150, 165, None], 36: [180, None, None]}, index=origins)
    book = claimlayer.read_book(grid, layout="triangle", cumulative=True)
    assert book.origins == ["2021", "2022", "2023"]
    assert claimlayer.ChainLadder().fit(book).reserve == pytest.approx(165 * 0.2 + 120 * 0.8)


def test_named_index_is_a_column_and_row_numbers_are_not(lives):
    frame = lives[1].assign(remarks=[1, "a"] * (len(lives[1]) // 2) + [None] * (len(lives[1]) % 2))
    n_claims = claimlayer.read_book(frame).n_claims
    assert claimlayer.read_book(frame.set_index("claim_id")).n_claims == n_claims
    assert claimlayer.read_book(frame.sample(frac=1, random_state=0)).n_claims == n_claims


@pytest.mark.parametrize("length", ["D", "W", "M", "Q", "Y"])
def test_periods_of_pandas_are_read_as_what_they_name(length):
    frame = pd.DataFrame({"accident": ["2022-05-17", "2023-08-09"], "on": ["2022-06-01", "2023-09-01"], "paid": [1, 2]})
    frame["accident"] = pd.to_datetime(frame["accident"]).dt.to_period(length)
    keys = {"layout": "transactions", "accident_date": "accident", "date": "on", "paid": "paid"}
    book = claimlayer.read_book(frame, **keys, valuation_date=np.int64(2023))
    assert book.triangle().select("origin", "12").rows() == [("2022", 1), ("2023", 2)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_development_that_was_fitted_to_a_triangle_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="Only the Triangle's amounts"):
        claimlayer.read_book(cl.Development(n_periods=3).fit_transform(cl.load_sample("raa")))
