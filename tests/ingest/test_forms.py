"""One table, written in many forms, always gives the same Book; and every row of it is accounted for."""

import csv
import io
import tempfile
from datetime import date
from pathlib import Path

import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import claimlayer

HEADER = ["claim no", "loss date", "paid on", "amount", "remark"]
PAYMENTS = [
    ("A1", date(2021, 3, 14), date(2021, 6, 15), 9000.5),
    ("A1", date(2021, 3, 14), date(2022, 2, 16), 500.25),
    ("A1", date(2021, 3, 14), date(2023, 1, 17), 200.75),
    ("B2", date(2022, 5, 18), date(2022, 7, 19), 1200.5),
    ("B2", date(2022, 5, 18), date(2023, 8, 20), -60.25),
    ("C3", date(2023, 9, 21), date(2023, 12, 22), 1500.5),
]
TRIANGLE = [[9000.5, 9500.75, 9701.5], [1200.5, 1140.25, None], [1500.5, None, None]]
COLUMNS = {"claim_id": "claim no", "accident_date": "loss date", "date": "paid on", "paid": "amount"}
PLAIN = "\n".join([",".join(HEADER[:4]), *(",".join(map(str, row)) for row in PAYMENTS)]) + "\n"

remarks = st.lists(
    st.sampled_from(["", "late", 'said "no"', "a, b; c", "two\nlines", "Zürich"]), min_size=6, max_size=6
)
titles = st.lists(st.sampled_from(["Claims listing", "", "Run on\nMonday", "Motor, all regions"]), max_size=3)


def book_of(path, **keys):
    losses = {"source": path, "layout": "transactions"} | COLUMNS | keys
    return claimlayer.read_book({"losses": losses, "valuation_date": 2023})


def assert_whole(book, n_other_rows=0):
    assert book.triangle().drop("segment", "origin").rows() == [tuple(row) for row in TRIANGLE]
    counts = dict(book.control_totals.select("item", "rows").rows())
    assert (counts["book"], counts["difference"]) == (len(PAYMENTS), 0)
    assert counts["source"] >= len(PAYMENTS) + n_other_rows


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    delimiter=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    header_break=st.sampled_from([" ", "\n", "\r\n"]),
    date_form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%y"]),
    has_decimal_comma=st.booleans(),
    blank_after=st.sets(st.integers(0, 5), max_size=2),
    has_total=st.booleans(),
    titles=titles,
    remarks=remarks,
)
def test_text_file_in_any_form(
    delimiter,
    ending,
    encoding,
    quoting,
    header_break,
    date_form,
    has_decimal_comma,
    blank_after,
    has_total,
    titles,
    remarks,
):
    def amount(value):
        return str(value).replace(".", "," if has_decimal_comma else ".")

    rows = [*([title] if title else [] for title in titles), [name.replace(" ", header_break) for name in HEADER]]
    for place, ((claim, accident, day, paid), remark) in enumerate(zip(PAYMENTS, remarks, strict=True)):
        rows.append([claim, accident.strftime(date_form), day.strftime(date_form), amount(paid), remark])
        rows += [[]] * (place in blank_after)
    rows += [["Total", "", "", amount(12342.25), ""]] * has_total
    records = []
    for row in rows:  # one at a time, so that a line break in a cell is quoted whatever ends the lines
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, quoting=quoting).writerow(row)
        records.append(text.getvalue().removesuffix("\r\n"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "x.csv").write_bytes((ending.join(records) + ending).encode(encoding))
        assert_whole(book_of(Path(folder, "x.csv")), has_total)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    left=st.integers(0, 2),
    titles=titles,
    has_two_header_rows=st.booleans(),
    is_text=st.booleans(),
    other_sheet=st.sampled_from([None, "hidden copy", "errors"]),
    is_by_range=st.booleans(),
)
def test_sheet_in_any_form(left, titles, has_two_header_rows, is_text, other_sheet, is_by_range):
    workbook = openpyxl.Workbook()
    header = [[name.split()[part] if " " in name else [None, name][part] for name in HEADER[:4]] for part in (0, 1)]
    body = [[str(cell) if is_text else cell for cell in row] for row in PAYMENTS]
    table = [*(header if has_two_header_rows else [HEADER[:4]]), *body]
    for row in [*([title or None] for title in titles), *table]:
        workbook.active.append([None] * left + row)
    if other_sheet:
        other = workbook.create_sheet("Other", 0)
        for row in table[:-2] if other_sheet == "hidden copy" else [["ratio", "note"], ["#DIV/0!", "x"]]:
            other.append(row)
        other.sheet_state = "hidden" if other_sheet == "hidden copy" else "visible"
        workbook.active = 1
    keys = {"cells": f"{'ABC'[left]}{len(titles) + 1}:{'DEF'[left]}{len(titles) + len(table)}"} if is_by_range else {}
    with tempfile.TemporaryDirectory() as folder:
        workbook.save(Path(folder, "x.xlsx"))
        book = book_of(Path(folder, "x.xlsx"), **keys)
    assert_whole(book)
    assert not any("#DIV/0!" in warning for warning in book.warnings)


def test_every_sheet_is_read_as_one_table_when_asked(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes", "on the data"])
    for year in (2021, 2022, 2023):
        sheet = workbook.create_sheet(str(year))
        for row in [HEADER[:4], *(row for row in PAYMENTS if row[2].year == year)]:
            sheet.append(row)
    workbook.save(tmp_path / "x.xlsx")
    with pytest.raises(claimlayer.InputError, match=r'or to "\*" for them all'):
        book_of(tmp_path / "x.xlsx")
    assert_whole(book_of(tmp_path / "x.xlsx", sheet="*"))


BAD_ROWS = {
    "D4,2022-01-05,2022-02-06,oops": "cannot be read as a number",
    "D4,2022-01-05,2022-02-06,inf": "cannot be read as a number",
    "D4,1900-01-01,2022-02-06,70": "stand for no date",
    "D4,2022-01-05,2021-02-06,70": "before the accident",
    "D4,2022-01-05,2022-02-06,70,extra": "has 5 fields",
    "1.2E+11,2022-01-05,2022-02-06,70": "look rounded",
}


@pytest.mark.parametrize("row", BAD_ROWS)
def test_bad_row_is_a_fault_with_its_line_or_is_set_aside_and_listed(row, tmp_path):
    (tmp_path / "x.csv").write_text(PLAIN + row + "\n")
    with pytest.raises(claimlayer.InputError, match=r"line 8") as refusal:
        book_of(tmp_path / "x.csv")
    assert BAD_ROWS[row] in str(refusal.value)
    book = book_of(tmp_path / "x.csv", set_aside_up_to=0.15)
    assert_whole(book, 1)
    assert book.control_totals.filter(item="set aside for a fault")["rows"].to_list() == [1]
    assert book.control_totals["amount"].is_finite().all()


@pytest.mark.parametrize("claim", ["", "TBA", "99999"])
def test_payments_with_no_real_id_are_kept_and_other_faults_are_given_as_a_share_of_their_origin(claim, tmp_path):
    rows = [f"{claim},2022-01-05,2022-02-06,70", f"{claim},2023-01-05,2023-02-06,30", "D4,2023-03-03,soon,500"]
    (tmp_path / "x.csv").write_text(PLAIN + "\n".join(rows))
    book = book_of(tmp_path / "x.csv", set_aside_up_to=0.25)
    assert book.triangle()["12"].to_list() == [9000.5, 1270.5, 1530.5]
    assert f"They are {500 / 2030.5:.1%} of origin 2023" in " ".join(book.warnings)


def test_rows_set_aside_reach_the_folder_and_the_report_and_are_limited(tmp_path):
    (tmp_path / "x.csv").write_text(PLAIN + "D4,2022-01-05,2021-02-06,70\n")
    with pytest.raises(claimlayer.InputError, match=r"14\.29%, and losses.set_aside_up_to allows 10\.00%"):
        book_of(tmp_path / "x.csv", set_aside_up_to=0.1)
    losses = {"source": tmp_path / "x.csv", "layout": "transactions", "set_aside_up_to": 0.15} | COLUMNS
    claimlayer.run({"losses": losses, "ranges": {"methods": []}}, out=tmp_path / "out")
    assert pl.read_csv(tmp_path / "out/set_aside.csv").select("place", "paid").rows() == [("line 8", 70.0)]
    assert "dated before the accident" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "row", "cause"),
    [
        ({"decimal": "."}, 'D4,2022-01-05,2022-02-06,"12,50"', "with '.' as its decimal mark"),
        ({"date_order": "dmy"}, "D4,2022-01-05,02/16/2022,70", "day-first"),
        ({"where": "\"paid on\" > '2020-01-01'"}, "D4,2022-01-05,TBC,70", "where needs"),
    ],
)
def test_one_odd_value_never_overrides_the_study(keys, row, cause, tmp_path):
    (tmp_path / "x.csv").write_text(PLAIN + row + "\n")
    with pytest.raises(claimlayer.InputError, match="line 8") as refusal:
        book_of(tmp_path / "x.csv", **keys)
    assert cause in str(refusal.value)


def test_where_keeps_every_digit_of_a_long_id(tmp_path):
    text = (
        PLAIN.replace("A1", "90071992547409931").replace("B2", "90071992547409933").replace("C3", "90071992547409935")
    )
    (tmp_path / "x.csv").write_text(text + "90071992547409932,2022-01-05,2022-02-06,70\n")
    assert_whole(book_of(tmp_path / "x.csv", where='"claim no" <> 90071992547409932'), 1)


def test_time_zone_and_day_numbers_are_obeyed(tmp_path):
    (tmp_path / "zoned.csv").write_text(PLAIN.replace("2021-03-14", "2020-12-31T20:00:00Z"))
    assert book_of(tmp_path / "zoned.csv").origins[0] == "2020"
    assert_whole(book_of(tmp_path / "zoned.csv", time_zone="+05:30"))
    rows = [(claim, *((day - date(1960, 1, 1)).days for day in days), paid) for claim, *days, paid in PAYMENTS]
    pl.DataFrame(rows, HEADER[:4], orient="row").write_csv(tmp_path / "sas.csv")
    with pytest.raises(claimlayer.InputError, match="day_numbers"):
        book_of(tmp_path / "sas.csv")
    assert_whole(book_of(tmp_path / "sas.csv", day_numbers="sas"))
