"""What a study found: tables by name, warnings, and the record of how it was run."""

from __future__ import annotations

import platform
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from enum import IntEnum
from functools import cache, cached_property
from importlib import metadata
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.book.stacks import Remark
from claimlayer.errors import GraveWarning, InputError, SettingError, listing
from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.numerics.frames import Rows, Table, stacked, with_first_column
from claimlayer.study.study import Study

Names: TypeAlias = str | tuple[str, ...]

RUN_FORMAT = 1
_MOST_DETAILS = 5
_MATERIAL_SHARE = 0.005  # of paid to date; a doubt about fewer payments than this is only a note
_LIBRARIES = ("claimlayer", "duckdb", "formulaic", "joblib", "numba", "numpy", "polars", "scipy")


@dataclass(frozen=True)
class Outcome:
    """The tables by name, and what run.json holds."""

    tables: dict[str, pl.DataFrame]
    record: dict[str, Any]


class Rank(IntEnum):
    """The order in which warnings are shown."""

    NO_ESTIMATE = 0
    GRAVE = 1  # a sign that the data does not mean what the study says
    QUERY = 2  # a figure that an actuary would question at a glance
    UNUSED_SETTING = 3
    DATA = 4
    METHOD = 5


@dataclass
class Findings:
    """Collects each segment's tables and warnings. Where a segment is named, a stack's tuple of names will do too.

    `order` is that of the Book's segments. Stacks come in another, so their rows and warnings are put back in this one.
    """

    order: Sequence[str] = ()
    _has_stacks: bool = False
    _parts: dict[str, list[Table]] = field(default_factory=lambda: defaultdict(list))
    _details: dict[tuple[Rank, str], dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    _effects: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    _refusals: dict[str, InputError] = field(default_factory=dict)
    _bad_settings: dict[tuple[str, int], list[SettingError]] = field(default_factory=lambda: defaultdict(list))

    def add(self, segment: Names, name: str, *parts: Table) -> None:
        """Add a segment's rows to the table of that name."""
        names = _as_names(segment)
        for part in parts:
            if len(names) == 1:
                self._parts[name].append(with_first_column("segment", names[0], part))
            else:
                assert isinstance(part, Rows)
                self._parts[name].append(part.of_stack(names))
                self._has_stacks = True

    def extend(self, later: Findings) -> None:
        """Add what was found apart, as if it had been added here."""
        for name, parts in later._parts.items():
            self._parts[name] += parts
        for warning, details in later._details.items():
            self._details[warning] |= details
        for doubt, effect in later._effects.items():
            self._effects[doubt] += effect
        for key, errors in later._bad_settings.items():
            self._bad_settings[key] += errors
        self._refusals = later._refusals | self._refusals
        self._has_stacks |= later._has_stacks

    def has(self, name: str) -> bool:
        return name in self._parts

    def warn(self, segment: Names, *warnings: str, rank: Rank = Rank.METHOD) -> None:
        for warning in warnings:
            names = (warning.segment,) if isinstance(warning, Remark) else _as_names(segment)
            self._details[rank, str(warning)] |= dict.fromkeys(names, "")

    def query(self, segment: str, doubt: str, detail: str, *, effect: Floats | float = 0.0) -> None:
        """Question a figure. Segments with the same doubt share one warning, with their details in place of its {}.

        `effect` is roughly how far the reserve may be out if the doubt is right.
        """
        self._effects[doubt] += abs(float(effect))
        self._details[Rank.QUERY, doubt][segment] = detail

    @contextmanager
    def refusing(
        self, segment: Names, method: str, day: date | None = None, *, rank: Rank = Rank.METHOD, entry: int = 0
    ) -> Iterator[None]:
        """A method that cannot be fitted is named with its cause, and the rest go on.

        `entry` tells apart the entries of a setting that is a list.
        """
        try:
            yield
        except InputError as error:
            self._refusals.setdefault(method, error)
            if isinstance(error, SettingError):
                self._bad_settings[method, entry] += [error] * len(_as_names(segment))
            dated: dict[str, Any] = {"valuation_date": day} if day else {}
            self.add(segment, "refusals", Rows(dated | {"method": method, "cause": str(error)}))
            self.warn(segment, f"{method} gives no figure{f' at {day}' if day else ''}: {error}", rank=rank)

    def stop_if_study_is_at_fault(self, methods: Collection[str], n_segments: int) -> None:
        """Raise if every segment refused a setting of one of these methods. That is a mistake, and no thin data."""
        for (method, _), errors in self._bad_settings.items():
            if method in methods and len(errors) == n_segments:
                raise InputError(*(f"{method}: {fault}" for fault in errors[0].faults))

    def refusal_of(self, methods: Iterable[str]) -> InputError:
        """The first cause for which each of these methods gave no figure, for a study that gave none at all."""
        refused = [method for method in methods if method in self._refusals]
        return InputError(*(f"{method}: {fault}" for method in refused for fault in self._refusals[method].faults))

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
        whole = stacked(self._parts[name])
        if self._has_stacks and len(self._parts[name]) > 1:
            whole = self._in_order(whole)
        self._parts[name] = [whole]
        return whole

    def _in_order(self, table: pl.DataFrame) -> pl.DataFrame:
        """Sort a table by segment, keeping the order of each one's rows. The whole book's come last."""
        runs = table["segment"].rle().struct.unnest()
        places = np.array([self._place_of(name) for name in runs["value"].to_list()])
        if (np.diff(places) >= 0).all():
            return table
        lengths = runs["len"].to_numpy().astype(int)
        order = np.argsort(places, kind="stable")
        moves = (lengths.cumsum() - lengths)[order] - (lengths[order].cumsum() - lengths[order])
        rows: Ints = np.arange(len(table)) + np.repeat(moves, lengths[order])
        return table[rows]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.order)}

    def _place_of(self, segment: str) -> int:
        return self._places.get(segment, len(self.order))

    def tables(self) -> dict[str, pl.DataFrame]:
        return {name: self.table(name) for name in self._parts}

    def _ranked(self, book: BookData) -> list[_RankedWarning]:
        ranked = [
            _RankedWarning(Rank.GRAVE if isinstance(warning, GraveWarning) else Rank.DATA, _amount_in(warning), warning)
            for warning in book.warnings
        ]
        for (rank, text), details in self._details.items():
            if self._has_stacks:
                details = {name: details[name] for name in sorted(details, key=self._place_of)}
            ranked.append(_RankedWarning(rank, self._effects.get(text, 0.0), _worded(text, details)))
        return sorted(dict.fromkeys(ranked), key=lambda warning: (warning.rank, -warning.effect))

    def warnings(self, book: BookData) -> list[str]:
        """The Book's warnings and the run's, by rank and then by effect. One that segments share stands once."""
        return list(dict.fromkeys(str(warning.text) for warning in self._ranked(book)))

    def matters(self, book: BookData) -> list[dict[str, Any]]:
        """The warnings that need judgement, the weightiest first: queries, and doubts about much of the data."""
        least = _MATERIAL_SHARE * abs(sum(segment.paid_to_date.sum() for segment in book.segments))
        chosen = [warning for warning in self._ranked(book) if warning.rank <= Rank.QUERY or warning.effect > least]
        chosen.sort(key=lambda warning: (min(warning.rank, Rank.QUERY), -warning.effect))
        return [{"warning": str(warning.text), "effect": warning.effect or None} for warning in chosen]


def _as_names(segment: Names) -> tuple[str, ...]:
    return (segment,) if isinstance(segment, str) else segment


class _RankedWarning(NamedTuple):
    rank: Rank
    effect: float
    text: str


def _amount_in(warning: str) -> float:
    """The payments on the rows that a warning about the data is of, if it states them."""
    stated = re.search(r"(?:for|with) -?([\d,]+\.\d\d) paid", warning)
    return float(stated[1].replace(",", "")) if stated else 0.0


def _worded(text: str, details: dict[str, str]) -> str:
    """A warning with the segments that it is about, and each one's detail if it has any."""
    segments = list(details)
    if any(details.values()):
        parts = [f"{detail} in {segment}" if len(details) > 1 else detail for segment, detail in details.items()]
        more = f"; and {len(parts) - _MOST_DETAILS:,} more" if len(parts) > _MOST_DETAILS else ""
        text = text.replace("{}", "; ".join(parts[:_MOST_DETAILS]) + more, 1)
    if segments == [ALL]:
        return text
    return f"Segment{'s' if len(segments) > 1 else ''} {listing(segments, most=len(segments))}: {text}"


@cache
def library_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES}


def record_of(command: str, study: Study, book: BookData, findings: Findings) -> dict[str, Any]:
    """What run.json holds: enough to say what was run on which data, and to run it again."""
    settings = study.model_dump(mode="json") | {"valuation_date": str(book.valuation_date)}
    return {
        "format": RUN_FORMAT,
        "command": command,
        "versions": dict(library_versions()),
        "settings": settings,
        "inputs": list(book.inputs),
        "book": {
            "claims": book.n_claims,
            "segments": book.segment_names,
            "origins": book.origins,
            "ages": book.ages,
            "earned_share": 1.0 if study.calendar.last_origin == "whole" else book.grid.elapsed_share,
        },
        "control_totals": book.control_totals.to_dicts(),
        "warnings": findings.warnings(book),
        "matters": findings.matters(book),
    }
