"""Every layout and source gives the same Book, and zero, missing and future cells are kept apart."""

import sqlite3
from contextlib import closing
from datetime import date

import duckdb
import numpy as np
import polars as pl
import pytest
import xlsxwriter

import claimlayer
from books import (
    END_1999,
    column,
    history_study,
    naive_chain_ladder,
    payments_study,
    random_claims,
    refusal,
    triangle_study,
    warned,
)
from claimlayer.api.books import data_of

# These compare one calculation with the same one in another order, so only the rounding of doubles may differ.
SAME_FIT_RTOL = 1e-10
SAME_RANGE_RTOL = 1e-9  # a standard deviation is a difference of large sums, and loses a digit more
ZERO_RESERVE_ATOL = 1e-6  # far below a cent, for the oldest origin's reserve of zero


def stored(frame, kind, folder):
    """The keys under which a frame can be read back from that kind of source."""
    path = folder / f"data.{kind}"
    if kind in ("csv", "tsv"):
        frame.write_csv(path, separator="," if kind == "csv" else "\t")
    elif kind == "parquet":
        frame.write_parquet(path)
    elif kind == "xlsx":
        frame.write_excel(path, worksheet="Claims")
    elif kind == "duckdb":
        with duckdb.connect(path) as connection:
            connection.from_arrow(frame.to_arrow()).create("Claims")
        return {"source": path, "table": "claims"}
    elif kind == "sqlite":
        with closing(sqlite3.connect(path)) as connection:
            frame.with_columns(pl.selectors.date().cast(pl.String)).to_pandas().to_sql(
                "claims", connection, index=False
            )
        return {"source": path, "query": "select * from claims;"}
    elif kind == "partitioned":
        frame.with_columns(part=pl.col("accident_date").dt.year()).write_parquet(path, partition_by="part")
    elif kind == "glob":
        for number, part in enumerate(frame.iter_slices(len(frame) // 3 + 1)):
            columns = part.columns[::-1] if number == 0 else part.columns  # files are matched by name, not position
            part.select(columns).write_csv(folder / f"part{number}.csv")
        return {"source": folder / "part*.csv"}
    else:
        return {"source": {"pandas": frame.to_pandas(), "arrow": frame.to_arrow(), "lazy": frame.lazy()}[kind]}
    return {"source": path}


SOURCES = ["csv", "tsv", "parquet", "xlsx", "duckdb", "sqlite", "partitioned", "glob", "pandas", "arrow", "lazy"]


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(SOURCES)))
def test_one_book_gives_the_same_figures_in_every_layout_and_source(seed, kind, tmp_path):
    history = claimlayer.simulate("credit-mix-late", seed=seed, claims=400, origins=5, covariates=1)
    ranges = {"methods": ["case", "odp"], "replicates": 20}
    expected = claimlayer.run(history_study(history, ranges=ranges))
    # A reader knows nothing of layouts, so the sources take turns at them, and CSV takes all four.
    layouts = ("transactions", "wide", "snapshots", "triangle")
    for layout in layouts if kind == "csv" else layouts[seed % 2 :: 2]:
        (tmp_path / layout).mkdir()
        methods = ["odp"] if layout == "triangle" else ranges["methods"]  # a triangle has no claims to resample
        study = history_study(history, layout, ranges=ranges | {"methods": methods})
        result = claimlayer.run(study.replace(losses=stored(study.losses.source, kind, tmp_path / layout)))
        for name, figure in (("estimates", "reserve"), ("ranges", "sd")):
            assert not result[name].is_empty()
            for method in result[name]["method"].unique():
                np.testing.assert_allclose(
                    column(result[name], method, figure),
                    column(expected[name], method, figure),
                    rtol=SAME_RANGE_RTOL,
                    atol=ZERO_RESERVE_ATOL,
                )


def test_separate_claims_table_with_a_composite_key_equals_one_table():
    study = history_study(claimlayer.simulate("credit-mix-late", claims=600))
    source = study.losses.source.with_columns(branch=pl.col("claim_id") % 3, number=pl.col("claim_id") // 3)
    claims = source.unique("claim_id").select(
        "accident_date", "report_date", "credit", office="branch", no=pl.col("number").cast(pl.String)
    )
    losses = {
        "source": source.filter(pl.col("paid") != 0).select("branch", "number", "date", "paid"),
        "claim_id": ["branch", "number"],
    }
    apart = study.replace(
        losses=losses | {"accident_date": None, "report_date": None},
        claims={
            "source": claims,
            "claim_id": ["office", "no"],
            "accident_date": "accident_date",
            "report_date": "report_date",
        },
    )
    np.testing.assert_allclose(
        claimlayer.run(apart).estimates["reserve"], claimlayer.run(study).estimates["reserve"], rtol=SAME_FIT_RTOL
    )


def snapshots(rows, **settings):
    names = ["claim", "accident", "date", "paid", "case", "status", "type"][: len(rows[0])]
    keys = {"source": pl.DataFrame(rows, names, orient="row"), "layout": "snapshots"}
    return payments_study([("", "", "", 0)], losses=keys).replace(**settings)


LOSS_RUNS = [
    ("A", "2019-03-01", "2019-06-30", 10, 90, "Open", "minor"),
    ("A", "2019-03-01", "2019-11-15", 40, 80, "Open", "major"),
    ("A", "2019-03-01", "2021-02-01", 100, 0, "Closed", "major"),
    ("B", "2020-05-01", "2020-12-31", 50, 50, "Open", "minor"),
    ("B", "2020-05-01", "2021-12-31", 80, 70, "Re-Open", "major"),
    ("C", "2021-07-01", "2021-12-31", 30, 30, "Open", "minor"),
]


def test_snapshots_take_the_last_value_in_each_age_and_carry_it_forward():
    assert claimlayer.read_book(snapshots(LOSS_RUNS)).triangle().drop("segment", "origin").rows() == [
        (40, 40, 100),
        (50, 80, None),
        (30, None, None),
    ]


def test_covariate_that_changes_is_taken_as_first_reported_and_status_is_read():
    book = claimlayer.read_book(
        snapshots(LOSS_RUNS[::-1], losses={"is_open": "status", "closed_values": "closed"}), covariates=["type"]
    )
    (segment,) = data_of(book).segments
    assert set(segment.covariates["type"]) == {"minor"}
    assert [block.is_open.tolist() for block in segment.blocks] == [[[True, True, False]], [[True, True]], [[True]]]
    assert any("2 claims whose covariates change" in warning for warning in book.warnings)


def test_incurred_basis_gives_ultimate_incurred_less_paid():
    estimates = claimlayer.run(snapshots(LOSS_RUNS, basis="incurred", losses={"case_reserve": "case"})).estimates
    # Read off LOSS_RUNS, in which each claim is an origin.
    paid, case_reserves = [100, 80, 30], np.array([0, 70, 30])
    incurred = np.array([[120, 120, 100], [100, 150, np.nan], [60, np.nan, np.nan]])
    for method in ("layered", "chain_ladder"):
        np.testing.assert_allclose(column(estimates, method)[:-1], naive_chain_ladder(incurred) + case_reserves)
        np.testing.assert_allclose(column(estimates, method, "latest"), [*paid, sum(paid)])


def test_first_loss_run_holding_old_claims_is_an_opening_balance_and_not_an_increment():
    history = claimlayer.simulate(claims=500)
    wide = history_study(history, "wide").losses.source
    runs = [
        wide.filter(pl.col("accident_date").dt.year() == origin).select(
            claim="claim_id", accident="accident_date", date=date(year, 12, 31), paid=f"paid_{12 * (year - origin + 1)}"
        )
        for year in range(1995, 2000)
        for origin in range(1990, year + 1)
    ]
    study = snapshots(LOSS_RUNS, losses={"source": pl.concat(runs)})
    triangle = claimlayer.read_book(history_study(history)).triangle().drop("segment", "origin").to_numpy()
    triangle[np.add.outer(range(10), range(10)) < 5] = np.nan  # the diagonals of 1990 to 1994 have no loss run
    for settings, is_warned in (({}, True), ({"history_start": "1995-12-31"}, False)):
        result = claimlayer.run(study.replace(**settings))
        for method in ("layered", "chain_ladder"):
            np.testing.assert_allclose(
                column(result.estimates, method)[:-1], naive_chain_ladder(triangle), rtol=SAME_FIT_RTOL
            )
        assert any("history seems to start late" in warning for warning in result.warnings) == is_warned


def test_opening_balances_in_transactions_are_not_increments():
    rows = [
        ("A", "2018-02-01", "2020-01-01", 100),
        ("A", "2018-02-01", "2021-05-01", 10),
        ("B", "2020-02-01", "2020-05-01", 50),
        ("C", "2021-02-01", "2021-12-30", 7),
    ]
    book = claimlayer.read_book(payments_study(rows, history_start="2020-01-01", losses={"opening_balances": True}))
    assert book.triangle().drop("segment", "origin").row(0) == (None, None, 100, 110)


def test_segments_are_fitted_apart_and_summed():
    claims = random_claims(1, count=1500)
    estimates = claimlayer.run(claims.study(segments=["region", "kind"])).estimates
    one_segment = claims.take((claims.covariates["region"] == "s") & (claims.covariates["kind"] == "b"))
    np.testing.assert_allclose(
        column(estimates.filter(segment="s/b"), "layered"),
        column(claimlayer.run(one_segment.study()).estimates, "layered"),
    )
    totals = column(estimates.filter(origin="total"), "layered")
    assert len(totals) == 2 * 3 + 1  # regions x kinds, and their sum
    assert totals[-1] == pytest.approx(totals[:-1].sum())


TRIANGLE = np.array(
    [[100, 150, 175, 180], [110, 168, 192, np.nan], [115, 169, np.nan, np.nan], [125, np.nan, np.nan, np.nan]]
)


@pytest.mark.parametrize(
    "header", [["Accident year", 12, 24, 36, 48], ["", 1, 2, 3, 4], ["AY", "Dev 0", "Dev 1", "Dev 2", "Dev 3"]]
)
def test_grid_in_a_workbook_with_a_title_and_a_totals_row(header, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "grid.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Prepared for the year end")
        sheet = book.add_worksheet("Paid")
        sheet.write(0, 0, "Motor, paid to date")
        sheet.write_row(2, 0, header)
        for origin, row in enumerate(TRIANGLE):
            sheet.write_row(3 + origin, 0, [2016 + origin, *row[: 4 - origin]])
        sheet.write_row(7, 0, ["Total", *np.nansum(TRIANGLE, axis=0)])
    result = claimlayer.run(
        {"losses": {"source": tmp_path / "grid.xlsx", "sheet": "Paid", "layout": "triangle", "cumulative": True}}
    )
    np.testing.assert_allclose(column(result.estimates, "chain_ladder")[:-1], naive_chain_ladder(TRIANGLE))


def test_missing_cell_of_a_triangle_is_not_a_zero():
    holed = TRIANGLE.copy()
    holed[0, 1] = np.nan
    result = claimlayer.run(triangle_study(holed))
    np.testing.assert_allclose(column(result.estimates, "chain_ladder")[:-1], naive_chain_ladder(holed))
    assert any("1 cell missing" in warning for warning in result.warnings)


def test_origin_with_no_claims_keeps_its_row_and_no_transaction_is_a_zero():
    rows = [
        ("A", "2018-02-01", "2018-05-01", 100),
        ("A", "2018-02-01", "2020-05-01", 10),
        ("B", "2020-02-01", "2020-05-01", 50),
    ]
    book = claimlayer.read_book(payments_study(rows, valuation_date=2021))
    assert book.triangle().drop("segment").rows() == [
        ("2018", 100, 100, 110, 110),
        ("2019", 0, 0, 0, None),
        ("2020", 50, 50, None, None),
        ("2021", 0, None, None, None),
    ]


def test_blank_in_a_wide_table_is_future_or_a_fault_but_never_a_silent_zero():
    study = history_study(claimlayer.simulate(claims=100), "wide")
    source, year = study.losses.source, pl.col("accident_date").dt.year()
    cut = source.with_columns(pl.when(year + age <= 1999).then(f"paid_{12 * age + 12}") for age in range(10))
    assert claimlayer.read_book(study.replace(losses={"source": cut}, valuation_date=None)).valuation_date == END_1999
    holed = study.replace(losses={"source": cut.with_columns(pl.when(pl.col("claim_id") != 3).then("paid_36"))})
    assert "1 paid amount blank or NA" in refusal(holed)
    assert "counts as no change" in warned(holed.replace(losses={"blanks": "no_change"}))


def test_payment_recovered_in_full_leaves_exactly_zero():
    rows = [
        ("A", "2020-01-05", day, amount)
        for day, amount in (("2020-02-01", 0.1), ("2020-03-01", 0.2), ("2020-04-01", -0.3))
    ]
    assert claimlayer.read_book(payments_study(rows)).triangle()["12"][0] == 0


def test_control_totals_account_for_every_amount():
    rows = [
        ("A", "2020-01-05", "2020-02-01", 100.01),
        ("A", "2020-01-05", "2021-02-01", 20.02),
        ("B", "2020-01-05", "2020-02-01", 3.03),
    ]
    book = claimlayer.read_book(payments_study(rows, valuation_date=2020, losses={"where": "claim = 'a'"}))
    assert dict(book.control_totals.select("item", "amount").rows()) == {
        "source": 123.06,  # 100.01 + 20.02 + 3.03
        "after the valuation date": 20.02,
        "left out by where": 3.03,
        "book": 100.01,
        "difference": 0,
    }
