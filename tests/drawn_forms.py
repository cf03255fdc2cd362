"""Other ways to write the same book, each with the keys that read it.

A form of the records changes a study's settings. A form of a file takes one table's keys, whose source is a frame, and
writes that in a folder.
"""

from datetime import date

import duckdb
import openpyxl
import polars as pl

from claimlayer.study.table_sections import IncurredSection
from drawn_options import merged
from generated import day_of

DATES, AMOUNTS = pl.selectors.date(), pl.selectors.float()


def _text_file(keys, path):
    table = keys["source"].with_columns(DATES.dt.strftime("%m/%d/%Y"), remark=pl.lit("déjà vu"))
    path.with_suffix(".csv").write_bytes(table.write_csv(separator=";", decimal_comma=True).encode("cp850"))
    return keys | {"source": path.with_suffix(".csv"), "encoding": "cp850", "decimal": ",", "date_order": "mdy"}


def _among_other_rows(keys, path):
    table = keys["source"].with_columns(
        (DATES | pl.selectors.by_name(keys["accident_date"])).cast(pl.String), company=pl.lit("ours")
    )
    unreadable = table.head(1).with_columns(pl.lit("soon").alias(keys["accident_date"]))
    if "claim" in table.columns:
        unreadable = unreadable.with_columns(claim=pl.lit("stray"))
    rows = pl.concat([table, table.with_columns(company=pl.lit("theirs")), unreadable])
    return keys | {"source": rows, "where": "company = 'ours'", "set_aside_up_to": 0.4}


def _day_numbers(keys, path):
    days = (DATES - date(1960, 1, 1)).dt.total_days()
    return keys | {"source": keys["source"].with_columns(days), "day_numbers": "sas"}


def _moments(keys, path):
    moments = DATES.cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo").dt.convert_time_zone("UTC")
    return keys | {"source": keys["source"].with_columns(moments), "time_zone": "Asia/Tokyo"}


def _workbook(rows, path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(list(row))
    book.save(path.with_suffix(".xlsx"))
    return {"source": path.with_suffix(".xlsx"), "sheet": "Data"}


def _range_of_cells(keys, path):
    table = keys["source"].sort("line", maintain_order=True)
    table = table.with_columns(pl.when(pl.col("line").is_first_distinct()).then("line"))
    corner = f"{openpyxl.utils.get_column_letter(table.width)}{len(table) + 3}"
    sheet = _workbook([["An extract"], [], table.columns, *table.rows()], path)
    return keys | sheet | {"cells": f"A3:{corner}", "header_rows": 1, "fill_down": ["line"]}


def _under_a_title(keys, path):
    rows = [["Other figures"], ["a", "b"], [1, 2], [], ["The extract"], keys["source"].columns, *keys["source"].rows()]
    return keys | _workbook(rows, path) | {"title": "The extract"}


def _across(keys, path):
    return keys | _workbook(([column.name, *column] for column in keys["source"]), path) | {"transposed": True}


def _in_database(keys, path):
    with duckdb.connect(path.with_suffix(".duckdb")) as connection:
        connection.register("given", keys["source"].to_arrow())
        connection.execute("create table records as from given; create table other as select 1 as one")
    return keys | {"source": path.with_suffix(".duckdb"), "table": "records"}


def _by_query(keys, path):
    return _in_database(keys, path) | {"table": None, "query": "select * from records"}


FILE_FORMS = (
    *(_text_file, _among_other_rows, _day_numbers, _moments),
    *(_range_of_cells, _under_a_title, _across, _in_database, _by_query),
)


def _with_losses(settings, source, *, without=(), **keys):
    losses = {key: value for key, value in settings["losses"].items() if key not in without}
    return settings | {"losses": losses | keys | {"source": source}}


def _months_after(later, earlier):
    return 12 * (later.dt.year() - earlier.dt.year()) + later.dt.month().cast(pl.Int32) - earlier.dt.month()


def _incurred(shape, settings):
    source = settings["losses"]["source"].with_columns(incurred=pl.col("paid") + pl.col("case"))
    return _with_losses(settings, source, without=["case_reserve"], incurred="incurred")


def _status(shape, settings):
    source = settings["losses"]["source"].with_columns(state=pl.when(pl.col("case") > 0).then(7).otherwise(9))
    return _with_losses(settings, source, is_open="state", closed_values=["9"], blanks="no_change")


def _as_credits(shape, settings):
    source = settings["losses"]["source"].with_columns(side=pl.lit("Cr"))
    return _with_losses(settings, source, sign="side", negative_values=["Cr"], negate=True, lists_unpaid_claims=False)


def _from_the_start(shape, settings):
    start = {"history_start": day_of(shape.start_of(0), 1)}
    return merged(settings, start, {"losses": {"opening_balances": True}})


def _by_age(shape, settings):
    source = settings["losses"]["source"].with_columns(
        age=_months_after(pl.col("date"), pl.col("accident")) + 1, number=pl.col("accident").rank("dense")
    )
    keys = {"age": "age", "first_age": shape.first_age, "accident_date": "number", "first_origin": shape.origins[0]}
    return _with_losses(settings, source.drop("date", "accident"), without=["date"], **keys)


def _premium_beside(shape, settings):
    premium = settings["exposure"]["source"].select("line", "premium", accident="start")
    source = settings["losses"]["source"].join(premium, on=["line", "accident"])
    return _with_losses(settings | {"exposure": None}, source, premium="premium", short_last_period="annualise")


def _incurred_apart(shape, settings):
    """The case reserves are in a table of their own, which `written` puts in the same form of file."""
    keys = settings["losses"]
    table = keys["source"].drop("paid").rename({"accident": "origin"})
    apart = keys | {"source": table, "accident_date": "origin", "columns": "case", "holds": "case_reserves"}
    return _with_losses(settings, keys["source"], without=["case_reserve"]) | {"incurred": apart | {"cumulative": True}}


def _counts(key):
    def with_counts(shape, settings):
        source = settings["losses"]["source"].with_columns(reported=20, some=5)
        return _with_losses(settings, source, reported_count="reported", **{key: "some"})

    return with_counts


def _lags(shape, table):
    """Development periods from the accident's own to the report's. Only for a valuation at a period's end."""
    start = pl.lit(day_of(shape.start_of(0), 1))
    period = {name: _months_after(pl.col(name), start) // shape.development_months for name in ("accident", "reported")}
    return table.with_columns(lag=period["reported"] - period["accident"]).drop("reported")


def _by_lag(shape, settings):
    if shape.months_elapsed < shape.origin_months or shape.development_months < shape.origin_months:
        return settings
    return _with_losses(settings, _lags(shape, settings["losses"]["source"]), without=["report_date"], report_lag="lag")


def _claims_apart(shape, settings):
    losses = settings["losses"]
    report = {key: losses[key] for key in ("report_date", "report_lag") if key in losses}
    columns = ["line", "kind", "accident", *report.values()]
    claims = {"source": losses["source"].select("claim", *columns).unique(maintain_order=True), "claim_id": "claim"}
    settings = _with_losses(settings, losses["source"].drop(columns), without=["accident_date", *report])
    return settings | {"claims": claims | report | {"accident_date": "accident"}}


def _claims_apart_by_lag(shape, settings):
    return _claims_apart(shape, _by_lag(shape, settings))


RECORD_FORMS = {
    "transactions": (_incurred, _from_the_start, _claims_apart),
    "payments": (_as_credits, _claims_apart),
    "snapshots": (_incurred, _status),
    "wide": (_by_lag, _claims_apart_by_lag),
    "triangle": (_incurred, _incurred_apart, _by_age, _premium_beside, _counts("closed_count"), _counts("open_count")),
}


def written(shape, settings, record_form, file_form, folder):
    """The settings in a form of the records, with each table that has the lines and the dates in a form of file."""
    settings = record_form(shape, settings)
    for name in ("losses", "incurred", "claims", "exposure"):
        keys = settings.get(name)
        if keys and {"line", keys.get("accident_date")} <= set(keys["source"].columns):
            settings = settings | {name: file_form(keys, folder / name)}
    if apart := settings.get("incurred"):  # it takes its other keys from the losses
        own = {key: value for key, value in apart.items() if key in IncurredSection.model_fields}
        settings = settings | {"incurred": own if "query" not in apart else own | {"table": "records"}}
    return settings
