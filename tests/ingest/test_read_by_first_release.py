"""Files that release 1.0.0 read rightly are read with a warning. Their relatives that it misread stay refused."""

import polars as pl
import pytest

import claimlayer

ROWS = pl.DataFrame(
    {
        "claim": [f"C{number}" for number in range(12)],
        "accident": [f"{13 + number}/01/{2020 + number % 2}" for number in range(12)],
        "date": [f"{13 + number}/11/2021" for number in range(12)],
        "paid": [f"{100 + number},25" for number in range(12)],
        "status": ["Open"] * 12,
        "code": ["10", "20", "2A", "30"] * 3,
    }
)
ALL_PAID = sum(100.25 + number for number in range(12))
NUMBER = pl.int_range(pl.len())
LONG_IDS = (pl.lit("20200000000") + (NUMBER + 10).cast(pl.String) + "000").alias("claim")


def read(tmp_path, change, keys):
    ROWS.with_columns(*change).write_csv(tmp_path / "rows.csv", separator=";")
    losses = {"source": tmp_path / "rows.csv", "layout": "transactions", "claim_id": "claim", "date": "date"}
    losses |= {"accident_date": "accident", "paid": "paid"} | keys
    return claimlayer.read_book({"losses": losses, "valuation_date": 2021})


def in_first_row(column, value):
    return pl.when(NUMBER == 0).then(pl.lit(value)).otherwise(column).alias(column)


@pytest.mark.parametrize(
    ("change", "keys", "warning", "paid"),
    [
        ([], {"is_open": "status", "closed_values": ["Closed"]}, "no status is 'closed'", ALL_PAID),
        ([], {"decimal": "."}, "plainly has ',' as its decimal mark", ALL_PAID),
        ([pl.col("date").str.replace(r"(\d+)/11", "11/$1")], {"date_order": "dmy"}, "plainly month-first", ALL_PAID),
        ([LONG_IDS], {}, "ids that look rounded", ALL_PAID),
        ([in_first_row("date", "31/12/2099")], {}, "2099-12-31, which seems to stand", ALL_PAID - 100.25),
        ([], {"where": "code >= '20'"}, "compares code as text", ALL_PAID - 312.75),
    ],
)
def test_file_is_read_with_a_warning(change, keys, warning, paid, tmp_path):
    book = read(tmp_path, change, keys)
    assert any(warning in text for text in book.warnings)
    assert book.triangle()["24"][0] + book.triangle()["12"][1] == pytest.approx(paid)


@pytest.mark.parametrize(
    ("change", "keys", "fault"),
    [
        ([in_first_row("status", "Done")], {"is_open": "status", "closed_values": ["Closed"]}, "no status is"),
        ([in_first_row("paid", "100.25")], {"decimal": ","}, "cannot be read as a number"),
        ([in_first_row("date", "11/13/2021")], {"date_order": "dmy"}, "cannot be read as a day-first"),
        ([LONG_IDS.str.replace(r"\d000$", "0000")], {}, "look rounded"),
        ([in_first_row("date", "01/01/1900")], {}, "stand for no date"),
        ([], {"where": "code >= 20"}, "which losses.where needs"),
    ],
)
def test_file_that_would_be_misread_is_refused(change, keys, fault, tmp_path):
    with pytest.raises(claimlayer.InputError, match=fault):
        read(tmp_path, change, keys)
