"""An earlier run, of any format, as a review needs it: its ultimates, its pattern and its settings."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from claimlayer.analysis.outcome import Outcome
from claimlayer.analysis.output_tables import TOTAL
from claimlayer.analysis.registry import METHODS, SELECTED
from claimlayer.book.segment import ALL
from claimlayer.errors import InputError
from claimlayer.study.study import Study
from claimlayer.study.table_sections import CalendarSection
from claimlayer.triangles.timing import CURVE_YEARS

_METHOD_SECTIONS = ("basis", "model", "judgement", "selection")


def of_whole_book(table: pl.DataFrame, segments: list[str]) -> pl.DataFrame:
    """A table's rows for all segments together. A book with one segment has no such rows but that segment's."""
    return table.with_columns(segment=pl.lit(ALL)) if len(segments) == 1 else table.filter(segment=ALL)


@dataclass(frozen=True)
class PreviousRun:
    """`method` is its headline."""

    outcome: Outcome
    valuation_date: date
    method: str

    @classmethod
    def of(cls, outcome: Outcome, study: Study) -> PreviousRun:
        """Refuse a run that cannot be compared with this study."""
        record = outcome.record
        if record["command"] != "run":
            raise InputError(f"previous: that folder is from `{record['command']}`, and this needs one from `run`.")
        calendar, ours = CalendarSection(**record["settings"]["calendar"]).resolve(), study.calendar.resolve()
        if (calendar.origin_months, calendar.year_end_month) != (ours.origin_months, ours.year_end_month):
            raise InputError("previous: that run has other origin periods, so its ultimates cannot be compared.")
        whole = of_whole_book(outcome.tables["estimates"], record["book"]["segments"])
        if whole.is_empty():
            raise InputError("previous: no method of that run has a figure for the whole book.")
        return cls(outcome, date.fromisoformat(record["settings"]["valuation_date"]), whole["method"][0])

    @property
    def segment_columns(self) -> list[str]:
        return list(self.outcome.record["settings"]["segments"])

    @property
    def segments(self) -> list[str]:
        return list(self.outcome.record["book"]["segments"])

    @property
    def earned_share(self) -> float:
        """Of its last origin's period."""
        return float(self.outcome.record["book"]["earned_share"])

    @property
    def last_origin(self) -> str:
        return str(self.outcome.record["book"]["origins"][-1])

    @cached_property
    def estimates(self) -> pl.DataFrame:
        """The headline's, by segment and origin."""
        return self.outcome.tables["estimates"].filter(pl.col("origin") != TOTAL, method=self.method)

    @property
    def chose_for_itself(self) -> bool:
        """Whether its headline is a method that sets its own weights, or a selection that gives weight to one."""
        methods = {self.method}
        if self.method == SELECTED and "selection" in self.outcome.tables:
            methods |= set(self.outcome.tables["selection"]["method"])
        return any(METHODS[name].chooses_for_itself for name in methods if name in METHODS)

    def at_last_age(self, segment: str) -> list[str]:
        """The origins of a segment that had only the tail ahead of them."""
        if "completed" not in self.outcome.tables:
            return []
        cells = self.outcome.tables["completed"].filter(segment=segment)
        return cells.filter(~pl.col("is_projected").any().over("origin"))["origin"].unique().to_list()

    def basis_of(self, method: str) -> str:
        """The losses that one of its methods developed."""
        return (METHODS[method].basis if method in METHODS else None) or self.outcome.record["settings"]["basis"]

    def settings_for(self, study: Study, origins: list[str]) -> Study:
        """A study that reads today's data, and estimates as the earlier run did.

        Its factors are carried to today's ages. An origin since then takes the loss ratio of the one before.
        """
        stored: dict[str, Any] = {key: self.outcome.record["settings"].get(key) for key in _METHOD_SECTIONS}
        model = stored["model"] | {"screen": [], "what_if": []}
        model, *judgement = [self._carried(keys, origins) for keys in (model, *(stored["judgement"] or []))]
        reading = {key: getattr(study, key) for key in study.model_fields_set - {*_METHOD_SECTIONS, "ranges"}}
        try:
            return Study(
                **reading, basis=stored["basis"], model=model, judgement=judgement, selection=stored["selection"]
            )
        except InputError as error:
            raise InputError(f"its settings do not fit today's study ({error})") from None

    def with_longer_last_origin(self, study: Study, growth: float) -> Study:
        """An ultimate that was typed for a part origin grows with the share of that origin which is covered."""
        if study.selection is None:
            return study
        overrides = [
            entry.model_copy(update={"ultimate": entry.ultimate * growth})
            if entry.ultimate is not None and entry.origin == (self.last_origin,)
            else entry
            for entry in study.selection.override
        ]
        return study.replace(selection={"override": overrides})

    @property
    def has_settings_by_age(self) -> bool:
        settings = self.outcome.record["settings"]
        entries = [settings["model"], *settings.get("judgement", ())]
        return any(entry.get(key) for entry in entries for key in ("factors", "exclude", "windows"))

    def _carried(self, keys: dict[str, Any], origins: list[str]) -> dict[str, Any]:
        factors, loss_ratios, ages = keys.get("factors"), keys.get("loss_ratio"), self.outcome.record["book"]["ages"]
        if loss_ratios and isinstance(loss_ratios, dict):
            later = [origin for origin in origins if origin > self.last_origin]
            keys = keys | {"loss_ratio": dict.fromkeys(later, loss_ratios[max(loss_ratios)]) | loss_ratios}
        if not factors:
            return keys
        start_of = {str(end): start for start, end in pairwise(ages)}
        named = {f"{start_of[link]}-{link}" if link in start_of else link: value for link, value in factors.items()}
        return keys | {"factors": named, "interpolate": True}

    def expected(self, segment: str, months_later: float) -> pl.DataFrame:
        """By origin: its losses to date, and what its own projection adds to them in so many months.

        Between its ages the path is a monotone cubic. The tail comes evenly over its years, or else in one period.
        """
        from scipy.interpolate import PchipInterpolator

        completed = self.outcome.tables.get("completed", pl.DataFrame(schema={"segment": pl.String})).filter(
            segment=segment
        )
        rows = []
        for cells in completed.partition_by("origin") if len(completed) else ():
            method, origin = cells["method"][0], cells["origin"][0]
            known = cells.filter(~pl.col("is_projected"))["losses"].drop_nulls()
            latest = known[-1] if len(known) else 0.0
            ultimate = self.outcome.tables["estimates"].filter(segment=segment, method=method, origin=origin)[
                "ultimate"
            ]
            path = [latest, *cells.filter("is_projected")["losses"].fill_null(latest), ultimate[0], ultimate[0]]
            months = self._development_months * np.arange(len(path))
            months[-2:] += max(12 * self._tail_years(segment) - self._development_months, 0)
            reached = float(PchipInterpolator(months, path)(min(months_later, months[-1])))
            rows.append((origin, self.basis_of(method), latest, reached - latest))
        schema = {"origin": pl.String, "measure": pl.String, "previous": pl.Float64, "expected": pl.Float64}
        return pl.DataFrame(rows, schema, orient="row")

    def _tail_years(self, segment: str) -> int:
        settings, years = self.outcome.record["settings"], 0
        for keys in (settings["model"], *settings.get("judgement", ())):
            if keys.get("segment") in (None, segment):
                years = keys.get("tail_years") or years or (CURVE_YEARS if keys.get("tail_curve") else 0)
        return years

    @property
    def _development_months(self) -> int:
        return CalendarSection(**self.outcome.record["settings"]["calendar"]).resolve().development_months
