"""What a study found: tables by name, warnings, and the record of how it was run."""

from __future__ import annotations

import platform
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from importlib import metadata
from typing import Any

import polars as pl

from claimlayer.analysis.tables import in_segment
from claimlayer.errors import InputError, listing
from claimlayer.ingest.book import ALL, Book
from claimlayer.study.study import Study

RUN_FORMAT = 1
_LIBRARIES = ("claimlayer", "duckdb", "formulaic", "joblib", "numba", "numpy", "polars", "scipy")


@dataclass(frozen=True)
class Outcome:
    tables: dict[str, pl.DataFrame]
    record: dict[str, Any]


@dataclass
class Findings:
    """Collects each segment's tables and warnings."""

    _parts: dict[str, list[pl.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    _segments_of: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    _refusals: dict[str, list[InputError]] = field(default_factory=lambda: defaultdict(list))

    def add(self, segment: str, name: str, table: pl.DataFrame) -> None:
        self._parts[name].append(in_segment(segment, table))

    def warn(self, segment: str, *warnings: str) -> None:
        for warning in warnings:
            if segment not in self._segments_of[warning]:
                self._segments_of[warning].append(segment)

    @contextmanager
    def refusing(self, segment: str, method: str, day: date | None = None) -> Iterator[None]:
        """A method that cannot be fitted is named with its cause, and the rest go on."""
        try:
            yield
        except InputError as error:
            self._refusals[method].append(error)
            dated: dict[str, Any] = {"valuation_date": day} if day else {}
            self.add(segment, "refusals", pl.DataFrame(dated | {"method": method, "cause": str(error)}))
            self.warn(segment, f"{method} gives no figure{f' at {day}' if day else ''}: {error}")

    def stop_if_refused_everywhere(self, methods: Iterable[str], n_segments: int) -> None:
        """Then the fault is in the study, not in one segment's data."""
        for method in methods:
            if len(self._refusals[method]) >= n_segments:
                raise InputError(*(f"{method}: {fault}" for fault in self._refusals[method][0].faults))

    def add_total(self, name: str, keys: Sequence[str], n_segments: int) -> None:
        """Sum a table over segments, for those values of the first key that all of them have."""
        if name not in self._parts:
            return
        table = self.table(name)
        amounts = pl.selectors.float()
        lists = pl.selectors.list()
        summed = (
            table.filter(pl.col("segment").n_unique().over(keys[0]) == n_segments)
            .group_by(keys, maintain_order=True)
            .agg(amounts.drop_nulls())  # as lists, which add in one order whatever the threads do
            .select(*keys, pl.when(lists.list.len() > 0).then(lists.list.sum()))
        )
        self.add(ALL, name, summed)

    def table(self, name: str) -> pl.DataFrame:
        return pl.concat(self._parts[name], how="vertical_relaxed", rechunk=False)

    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: self.table(name) for name in self._parts}

    def warnings(self) -> list[str]:
        """A warning that several segments share stands once."""
        return [
            warning
            if segments == [ALL]
            else f"Segment{'s' * (len(segments) > 1)} {listing(segments, most=len(segments))}: {warning}"
            for warning, segments in self._segments_of.items()
        ]


def record_of(command: str, study: Study, book: Book, warnings: list[str]) -> dict[str, Any]:
    settings = study.model_dump(mode="json") | {"valuation_date": str(book.valuation_date)}
    return {
        "format": RUN_FORMAT,
        "command": command,
        "versions": {"python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES},
        "settings": settings,
        "inputs": list(book._inputs),
        "book": {
            "claims": book.n_claims,
            "segments": book.segments,
            "origins": book.origins,
            "ages": book.ages,
            "earned_share": book._segments[0].earned,
        },
        "control_totals": book.control_totals.to_dicts(),
        "warnings": list(dict.fromkeys([*book.warnings, *warnings])),
    }
