"""What the first page, the workbook's summary and the terminal share: the facts, the table and the matters."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.errors import counted
from claimlayer.ranges.catalogue import title_of
from claimlayer.report.number_formats import figure
from claimlayer.report.views import Tables, without_empty_columns
from claimlayer.report.words import shortened
from claimlayer.review.output_tables import TOTAL

_MOST_ROWS = 12  # of the first page's table, before its total
_STUDY_KEY = re.compile(
    r"\b(model|losses|ranges|calendar|claims|report|selection)\.[a-z]|\w = |\[\[?\w+\]|history_start"
)
_NOT_STATED = "not stated"


def title(record: Mapping[str, Any]) -> str:
    settings = record["settings"]
    if settings["report"]["title"]:
        return str(settings["report"]["title"])
    return "Backtest" if record["command"] == "backtest" else f"Reserve at {settings['valuation_date']}"


def facts(record: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What a reader must know before any figure. What the study leaves out is said to be left out."""
    settings, book = record["settings"], record["book"]
    report = settings["report"]
    size = [counted(book["claims"], "claim")] if book["claims"] else []
    size += [counted(len(book["segments"]), "segment")] if len(book["segments"]) > 1 else []
    data = ", ".join([*size, f"origins {book['origins'][0]} to {book['origins'][-1]}"])
    if record["command"] == "backtest":
        return [("Data", data), ("Basis", settings["basis"])]
    reinsurance = report.get("data_is") or ("gross" if settings.get("reinsurance") else None)
    return [
        ("Valued at", settings["valuation_date"]),
        (
            "Amounts",
            f"{report.get('currency') or f'currency {_NOT_STATED}'}, {report.get('units') or 'as in the data'}",
        ),
        ("Gross or net", f"{reinsurance} of reinsurance" if reinsurance else _NOT_STATED),
        ("Data", data),
        ("Run on", record.get("run_date", _NOT_STATED)),
        ("Prepared by", report.get("preparer") or _NOT_STATED),
    ]


def summary_table(tables: Tables) -> pl.DataFrame:
    """The summary by segment if there are several, and otherwise by origin. Rows that would not fit are added up."""
    summary = tables["summary"]
    if summary["segment"].n_unique() == 1:
        table = summary.drop("segment")
        rows, total = table[:-1], table[-1:]
        n_joined = len(rows) - _MOST_ROWS + 1
        if n_joined > 1:
            rows = pl.concat([_joined(rows[:n_joined], f"to {rows['origin'][n_joined - 1]}"), rows[n_joined:]])
    else:
        table = summary.filter(origin=TOTAL).drop("origin")
        rows, total = table.filter(pl.col("segment") != ALL), table.filter(segment=ALL)
        if len(rows) > _MOST_ROWS:
            rows = rows.sort(
                (pl.col("ultimate") - pl.coalesce("paid", "incurred")).abs(), descending=True, maintain_order=True
            )
            rest = rows[_MOST_ROWS - 1 :]
            rows = pl.concat([rows[: _MOST_ROWS - 1], _joined(rest, counted(len(rest), "other"))])
    return without_empty_columns(pl.concat([rows, total]))


def _joined(rows: pl.DataFrame, label: str) -> pl.DataFrame:
    amounts = pl.exclude(rows.columns[0], "loss_ratio")
    summed = rows.select(pl.lit(label).alias(rows.columns[0]), pl.when(amounts.null_count() == 0).then(amounts.sum()))
    return summed.with_columns(loss_ratio=pl.when(pl.col("premium") > 0).then(pl.col("ultimate") / pl.col("premium")))


@dataclass(frozen=True)
class Matter:
    """A warning that needs judgement. `effect` is roughly how far the reserve may be out, or empty."""

    warning: str
    effect: str

    @property
    def in_plain_words(self) -> str:
        """Without the sentences that speak of the study file, and with each method under its title."""
        first, *later = re.split(r"(?<=[.?]) (?=[A-Z])", self.warning)
        text = " ".join([first, *(sentence for sentence in later if not _STUDY_KEY.search(sentence))])
        return re.sub(r"\b(\w+_\w+|odp|mack)\b", lambda name: title_of(name[0]) or name[0], text)


def matters(record: Mapping[str, Any]) -> list[Matter]:
    """The weightiest first. A stored run that does not rank its warnings gives them all."""
    ranked = record.get("matters", [{"warning": warning, "effect": None} for warning in record["warnings"]])
    return [Matter(shortened(matter["warning"]), figure(_rounded(matter["effect"]))) for matter in ranked]


def _rounded(effect: float | None) -> float | None:
    """To two figures, which is all that it is good for."""
    return None if effect is None else float(f"{effect:.2g}")
