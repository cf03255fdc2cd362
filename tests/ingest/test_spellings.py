"""Each form in which people save a file gives the clean file's result, or a message that names the cause."""

import csv
import gzip
import io
from datetime import date

import polars as pl
import pytest

import claimlayer
from books import history_study, payments_study, refusal
from claimlayer.ingest.sources.text_files import TextFile

STUDY = history_study(claimlayer.simulate(claims=60, origins=4, first_year=2016))
# A level with an accent tests the encodings, and a recovery in every sixteenth row the negative amounts.
FRAME = STUDY.losses.source.with_columns(
    pl.col("credit").replace("bad", "médiocre"),
    paid=pl.when(pl.int_range(pl.len()) % 16 == 1).then(-pl.col("paid")).otherwise("paid"),
)
HEADER, ROWS = FRAME.columns, FRAME.rows()
EXPECTED = claimlayer.run(STUDY.replace(losses={"source": FRAME})).estimates


def text(*, delimiter=",", header=HEADER, before=(), after=(), ending="\n", **spell):
    """The payments as a delimited file. `spell` gives, by column, the function that writes its values."""
    out = io.StringIO()
    rows = [[spell.get(name, str)(value) for name, value in zip(HEADER, row, strict=True)] for row in ROWS]
    csv.writer(out, delimiter=delimiter, lineterminator=ending).writerows([*before, header, *rows, *after])
    return out.getvalue()


def european(amount):
    return f"{amount:,.2f}".translate(str.maketrans(",.", ".,"))


def dated(form):
    return dict.fromkeys(("accident_date", "report_date", "date"), lambda day: day.strftime(form))


TOTAL = f"{FRAME['paid'].sum():.2f}"
FORMS = {
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(delimiter="\t", ending="\r\n").encode("utf-16"),
    "UTF-16 with no mark": text().encode("utf-16-be"),
    "Windows code page": text(paid=lambda amount: f"€{amount}").encode("cp1252"),
    "two encodings in one file": text().encode().replace("é".encode(), b"\xe9", 5),
    "decimal commas": text(delimiter=";", paid=european),
    "Excel's sep line": "sep=;\n" + text(delimiter=";"),
    "thousands": text(paid="{:,.2f}".format),
    "spaces in thousands": text(delimiter=";", paid=lambda amount: european(amount).replace(".", "\xa0") + " EUR"),
    "brackets": text(paid=lambda amount: f"(${-amount:,.2f})" if amount < 0 else f" ${amount:,.2f} "),
    "trailing minus": text(paid=lambda amount: f"{-amount}-" if amount < 0 else str(amount)),
    "titles": text(before=[["Motor claims, all years"], ["Run on", "2020-01-15"], []]),
    "blank rows": text(after=[[], [""] * 6, [" "] * 6]).replace("\n1,", "\n\n1,"),
    "totals row": text(after=[["Total", "", "", "", "", TOTAL]]),
    "totals row with no label": text(after=[["", "", "", "", "", TOTAL]]),
    "totals row with dates": text(after=[["Total", "2019-12-31", "", "", "2019-12-31", TOTAL]]),
    "footnote": text(after=[[], ["Exported on 2020-01-15 by the claims system"]]),
    "repeated header": text(after=[HEADER]),
    "headers": text(header=[f" {name.replace('_', ' ').title()} " for name in HEADER]),
    "levels": text().replace(",good,", ",Good ,", 5).replace(",good,", ", GOOD ,", 5),
    "leading zeros": text(claim_id="{:06}".format),
    "mixed line ends": text().replace("\n", "\r\n", 7),
    "trailing delimiter": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "day first": text(**dated("%d/%m/%Y")),
    "month first": text(**dated("%m/%d/%y")),
    "dotted": text(**dated("%d.%m.%Y")),
    "month names": text(**dated("%d-%b-%y")),
    "long dates": text(**dated("%A, %B %d, %Y")),
    "SAS dates": text(**dated("%d%b%Y:00:00:00")),
    "compact dates": text(**dated("%Y%m%d")),
    "times": text(**dated("%Y-%m-%dT23:59:00Z")),
    "Excel serials": text(**dict.fromkeys(dated(""), lambda day: (day - date(1899, 12, 30)).days)),
    "a spelling for each column": text(
        accident_date=dated("%m/%d/%Y")["date"], date=dated("%d/%m/%Y %I:%M %p")["date"]
    ),
    "gzip": gzip.compress(text().encode()),
}


def saved(tmp_path, content, name="claims.csv", **losses):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return STUDY.replace(losses={"source": tmp_path / name} | losses)


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_files_result(form, tmp_path):
    # Every form spells the same cents, so the tolerance need allow only for the last digits of a double.
    result = claimlayer.run(saved(tmp_path, FORMS[form], "claims.csv.gz" if form == "gzip" else "claims.csv"))
    assert result.estimates["reserve"].to_list() == pytest.approx(EXPECTED["reserve"].to_list(), rel=1e-12)
    assert any("médiocre" in term for term in result.coefficients["term"])


def test_clean_file_stays_on_duckdbs_reader(tmp_path, monkeypatch):
    monkeypatch.setattr(TextFile, "rows", lambda _: pytest.fail("the slow reader was used"))
    assert claimlayer.run(saved(tmp_path, text())).estimates.equals(EXPECTED)


def test_ids_that_differ_by_leading_zeros_are_different_claims():
    book = claimlayer.read_book(
        payments_study([(claim, "2020-01-05", "2020-02-01", 1) for claim in ("7", "07", "007")])
    )
    assert claimlayer.run(book).claims["claim_id"].to_list() == ["7", "07", "007"]


def test_ambiguous_dates_name_the_setting_that_decides():
    study = payments_study([("A", "03/04/2020", "05/06/2020", 1)], calendar={"origin": "month"})
    assert "03/04/2020" in refusal(study)
    assert "losses.date_order" in refusal(study)
    for order, origin in (("dmy", "2020-04"), ("mdy", "2020-03")):
        assert claimlayer.read_book(study.replace(losses={"date_order": order})).origins[0] == origin


def test_ambiguous_numbers_name_the_setting_that_decides(tmp_path):
    study = saved(tmp_path, text(delimiter=";", paid=lambda _: "1.234"))
    assert "losses.decimal" in refusal(study)
    for mark, amount in ((".", 1.234), (",", 1234)):
        totals = claimlayer.read_book(study.replace(losses={"decimal": mark})).control_totals
        assert totals.filter(item="source")["amount"].item() == round(amount * len(ROWS), 2)


def test_totals_row_that_disagrees_is_warned_of(tmp_path):
    book = claimlayer.read_book(saved(tmp_path, text(after=[["Grand Total", "", "", "", "", "999"]])))
    assert any("extract is complete" in warning for warning in book.warnings)


def with_paid(value):
    """The file with this amount on line 5: below the header, two rows and an empty line."""
    lines = text().split("\n")
    return "\n".join([*lines[:3], "", lines[3].rpartition(",")[0] + f",{value}", *lines[4:]])


@pytest.mark.parametrize("value", ["abc", "12 kg", "1.2.3", "inf", "5%"])
def test_unreadable_amount_is_named_with_its_line(value, tmp_path):
    message = refusal(saved(tmp_path, with_paid(value)))
    assert all(part in message for part in ("claims.csv", "'paid'", "line 5", repr(value)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_paid("1,200"), "line 5 has 7 fields"),
        (with_paid('"12'), "quotation mark"),
        (with_paid("n/a"), "blank or NA"),
        (text(paid=lambda amount: f"£{amount}" if amount < 0 else f"${amount}"), "mixes currencies"),
        (text(date=lambda day: day.strftime("%d/%m/%Y" if day.year % 2 else "%m/%d/%Y")), "mixes day-first"),
        ("", "empty"),
        (",".join(HEADER), "no rows"),
        (text(header=[*HEADER[:-1], "payd"]), "no column 'paid' (losses.paid). Did you mean 'payd'?"),
    ],
    ids=lambda value: value[:20],
)
def test_broken_file_names_the_cause(content, cause, tmp_path):
    assert cause in refusal(saved(tmp_path, content))


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_names_with_quotes_and_sql_stay_names(kind, tmp_path):
    names = {"paid": 'paid"; drop table claims; --', "credit": "it's __import__('os')", "claim_id": "row_id"}
    path = tmp_path / f"it's [here].{kind}"
    getattr(FRAME.rename(names), f"write_{kind}")(path)
    study = STUDY.replace(
        losses={"source": path, "paid": names["paid"], "claim_id": "row_id"}, model={"formula": f"`{names['credit']}`"}
    )
    assert claimlayer.run(study).estimates.equals(EXPECTED)


def test_where_compares_numbers_and_dates_in_their_own_spelling(tmp_path):
    where = "paid > 1000 and accident_date >= '2017-01-01' and credit = 'GOOD'"
    book = claimlayer.read_book(saved(tmp_path, text(delimiter=";", paid=european, **dated("%d/%m/%Y")), where=where))
    kept = FRAME.filter(
        pl.col("paid") > 1000,
        pl.col("accident_date").dt.year().is_between(2017, 2019),
        pl.col("date").dt.year() < 2020,
        credit="good",
    )
    assert book.control_totals.filter(item="book")["amount"][0] == pytest.approx(kept["paid"].sum())


@pytest.mark.parametrize("where", ["true); drop table claims; select (1", "paid in (select 1)", "paid >"])
def test_where_is_one_condition(where):
    assert "losses.where" in refusal(STUDY.replace(losses={"where": where}))
