"""Data that cannot mean what the study says is refused, and its sound relatives are not."""

from datetime import date, timedelta

import polars as pl
import pytest

import claimlayer
from small_book import CELLS, claim_rows, grid_rows, increment, incurred, ladder, lines

PAYMENTS = pl.DataFrame(claim_rows(), ["claim", "accident", "date", "paid", "to_date"], orient="row")
INCREMENTS = pl.DataFrame([(*cell, increment(*cell), incurred(*cell)) for cell in CELLS], list("oapi"), orient="row")
AS_PAYMENTS = {
    "layout": "transactions",
    "claim_id": "claim",
    "accident_date": "accident",
    "date": "date",
    "paid": "paid",
}
AS_CELLS = {"layout": "triangle", "accident_date": "o", "age": "a", "paid": "p", "cumulative": False}
DAYS = pl.col("date").cast(pl.Int32)


def reserve(source, keys=AS_PAYMENTS, **study):
    settings = {"model": {"methods": ["chain_ladder"]}, "ranges": {"methods": []}, "valuation_date": 2023} | study
    return claimlayer.run({"losses": {"source": source} | keys, **settings}).reserve


@pytest.mark.parametrize(
    ("change", "keys", "fault"),
    [
        ({"date": pl.col("accident") + timedelta(days=3)}, {}, "every payment is in its origin's first age"),
        ({"paid": (pl.col("date") - pl.col("accident")).dt.total_days()}, {}, "times in days"),
        ({"paid": DAYS / 365.25 - 40}, {}, "times in years"),
        ({"paid": DAYS + 25_569 + pl.col("claim") % 90}, {}, "holds dates"),
        ({"paid": pl.col("date").dt.strftime("%Y%m%d").cast(pl.Int64)}, {}, "holds dates"),
        ({"cost": (pl.col("claim") * 6 + 0.37).round(2)}, {"accident_date": "cost"}, "holds amounts such as"),
        ({"incurred": pl.col("to_date") + 500}, {"incurred": "incurred"}, "already all that the claim has incurred"),
    ],
)
def test_absurd_payments_are_refused(change, keys, fault):
    with pytest.raises(claimlayer.InputError, match=fault):
        reserve(PAYMENTS.with_columns(**change), AS_PAYMENTS | keys)


def test_book_with_no_development_is_read_and_takes_typed_links():
    prompt = PAYMENTS.with_columns(date="accident")
    assert claimlayer.read_book(prompt, **AS_PAYMENTS).triangle()["12"].sum() == pytest.approx(prompt["paid"].sum())
    last_origin = prompt.filter(pl.col("accident").dt.year() == 2023)["paid"].sum()
    model = {"methods": ["chain_ladder"], "factors": {"12-24": 1.5}}
    assert reserve(prompt, model=model) == pytest.approx(last_origin / 2)


def test_true_changes_in_incurred_losses_are_read():
    changes = INCREMENTS.with_columns(pl.col("i") - pl.col("i").shift(fill_value=0).over("o"))
    assert reserve(changes, AS_CELLS | {"incurred": "i"}) == pytest.approx(ladder())
    with pytest.raises(claimlayer.InputError, match="amounts to date already"):
        reserve(INCREMENTS, AS_CELLS | {"incurred": "i"})


def test_triangle_that_ends_early_is_projected_from_its_end_but_a_sparse_one_is_not():
    def with_other(cells):
        both = pl.concat([INCREMENTS.with_columns(line=pl.lit("new")), cells.with_columns(line=pl.lit("old"))])
        return reserve(both, AS_CELLS, segments="line") - ladder()

    earlier = INCREMENTS.with_columns(pl.col("o") - 2)
    assert with_other(earlier) == pytest.approx(ladder())
    sparse = earlier.filter(pl.col("a") != 1)
    with_zeros = pl.DataFrame(
        [(year - 2, age) for year in range(2018, 2024) for age in range(6)], ["o", "a"], orient="row"
    )
    with_zeros = (
        with_zeros.filter(pl.col("o") + pl.col("a") <= 2023).join(sparse, on=["o", "a"], how="left").fill_null(0)
    )
    assert with_other(sparse) == pytest.approx(with_other(with_zeros))


def test_segment_of_claims_whose_payments_stop_is_refused():
    many = pl.concat(PAYMENTS.with_columns(pl.col("claim") + 1000 * copy, line=copy % 2) for copy in range(8))
    with pytest.raises(claimlayer.InputError, match="Segment 1: its payments stop at 2021-12-31"):
        reserve(many.filter((pl.col("line") == 0) | (pl.col("date") < date(2022, 1, 1))), segments="line")


@pytest.mark.parametrize("header", ["AY,,24,36,48,60,72", "AY,0-12,24,36,48,60,72", "AY,12,24,x,48,60,72"])
def test_column_of_amounts_is_not_lost_for_its_header(header, tmp_path):
    (tmp_path / "x.csv").write_text(lines(header, grid_rows()))
    with pytest.raises(claimlayer.InputError, match=r"no header|seems to be one of the ages"):
        claimlayer.read_book(tmp_path / "x.csv", layout="triangle", cumulative=True)
