"""An earlier run, of any format, as a review needs it: its ultimates, its pattern and its settings."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from claimlayer.book.segment import ALL, Segment
from claimlayer.errors import InputError
from claimlayer.ingest.layouts.exposure import TAKEN_AS_EARNED
from claimlayer.methods.registry import METHODS, SELECTED
from claimlayer.methods.triangles.judgement import BASES
from claimlayer.methods.triangles.timing import CURVE_YEARS
from claimlayer.review.outcome import Outcome, library_versions
from claimlayer.review.output_tables import TOTAL
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.study import TABLES, Study
from claimlayer.study.table_sections import CalendarSection

_READING = ("valuation_date", "history_start", "memory_limit", *TABLES)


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
    def last_age(self) -> int:
        return int(self.outcome.record["book"]["ages"][-1])

    @property
    def release(self) -> str:
        return str(self.outcome.record["versions"]["claimlayer"])

    @property
    def is_of_other_release(self) -> bool:
        return self.release != library_versions()["claimlayer"]

    @property
    def members(self) -> list[str]:
        """Its headline, and any methods to which that gave weight."""
        methods = {self.method}
        if self.method == SELECTED and "selection" in self.outcome.tables:
            methods |= set(self.outcome.tables["selection"]["method"])
        return [name for name in METHODS if name in methods]

    @property
    def chose_for_itself(self) -> bool:
        """Whether its headline is a method that sets its own weights, or a selection that gives weight to one."""
        return any(METHODS[name].chooses_for_itself for name in self.members)

    def took_premium_as_earned(self, segment: Segment) -> bool:
        """Whether its last origin's premium was earned to date, by its study or as the run judged."""
        if stated := self.outcome.record["settings"]["calendar"].get("last_exposure"):
            return bool(stated == "earned")
        warnings = self.outcome.record["warnings"]
        return any(text.startswith(f"{segment.prefix}The ") and TAKEN_AS_EARNED in text for text in warnings)

    def earned_premium(self, segment: str) -> float | None:
        """That of its last origin, if it kept any."""
        if "summary" not in self.outcome.tables:
            return None
        premium = self.outcome.tables["summary"].filter(segment=segment, origin=self.last_origin)["premium"]
        return next(iter(premium), None)

    def links_after(self, age: int) -> list[dict[str, Any]]:
        """Its selected links from an age to its last, as entries of [[judgement]]."""
        if "link_averages" not in self.outcome.tables:
            return []
        links = self.outcome.tables["link_averages"].filter(
            pl.col("age") >= age,
            pl.col("selected") > 0,
            pl.col("measure").is_in(BASES),
            ~pl.col("ages").str.ends_with(ULTIMATE),
        )
        return [
            {"segment": segment, "basis": basis, "factors": dict(rows["ages", "selected"].rows())}
            | {"interpolate": True, "reason": "As in the earlier run."}
            for (segment, basis), rows in links.group_by("segment", "measure", maintain_order=True)
        ]

    def basis_of(self, method: str) -> str:
        """The losses that one of its methods developed."""
        return (METHODS[method].basis if method in METHODS else None) or self.outcome.record["settings"]["basis"]

    def settings_for(self, study: Study, last_origin: str) -> Study:
        """A study that reads today's sources, and divides them, dates them and estimates as the earlier run did."""
        earlier = self.outcome.record["settings"]
        settings: dict[str, Any] = {key: earlier.get(key) for key in ("basis", "segments", "selection")}
        model = earlier["model"] | {"screen": [], "what_if": []}
        settings["model"], *settings["judgement"] = map(self._with_named_links, (model, *earlier.get("judgement", ())))
        settings["calendar"] = dict(earlier["calendar"])
        if last_origin != self.last_origin:  # the earlier run said nothing of this one's premium
            settings["calendar"]["last_exposure"] = study.calendar.last_exposure
        reading = {key: getattr(study, key) for key in _READING if key != "exposure" or earlier.get("exposure")}
        try:
            return Study(**reading, **settings)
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

    def _with_named_links(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Typed links under both their ages, so that they can be placed on any others."""
        start_of = {str(end): start for start, end in pairwise(self.outcome.record["book"]["ages"])}

        def named(links: dict[str, float]) -> dict[str, float]:
            return {f"{start_of[link]}-{link}" if link in start_of else link: value for link, value in links.items()}

        if keys.get("benchmark"):
            keys = keys | {"benchmark": named(keys["benchmark"])}
        if not keys.get("factors"):
            return keys
        return keys | {"factors": named(keys["factors"]), "interpolate": True}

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
