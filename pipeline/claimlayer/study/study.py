"""A whole study, from a TOML file or from Python."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

from pydantic import ValidationError, field_validator, model_validator

from claimlayer.errors import FIRST_YEAR, LAST_YEAR, InputError
from claimlayer.study.model_section import ModelSection
from claimlayer.study.ranges_section import RangesSection
from claimlayer.study.report_section import ReportSection
from claimlayer.study.section import Names, Section, When, describe
from claimlayer.study.table_sections import CalendarSection, ClaimsSection, ExposureSection, LossesSection, is_address

FORMAT = 1
_SIZE = re.compile(r"(?i)\s*(\d+(?:\.\d+)?)\s*([MGT])i?B\s*")


class Study(Section):
    """The settings of a study file. Sections may be given as dictionaries, and a source as a data frame."""

    format: int = FORMAT
    valuation_date: When | None = None
    history_start: When | None = None
    segments: Names = ()
    basis: Literal["paid", "incurred"] = "paid"
    memory_limit: str = "4GB"
    calendar: CalendarSection = CalendarSection()
    losses: LossesSection
    claims: ClaimsSection | None = None
    exposure: ExposureSection | None = None
    model: ModelSection = ModelSection()
    ranges: RangesSection = RangesSection()
    report: ReportSection = ReportSection()

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise describe(error, "") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Study:
        """Read a study file. Its paths are taken relative to the file."""
        path = Path(path)
        try:
            settings = tomllib.loads(_decode(path.read_bytes()))
        except OSError as error:
            raise InputError(f"{path}: the study file cannot be read ({error.strerror}).") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path.name}: not valid TOML: {error}. Text goes in quotes, and a Windows path in single "
                "quotes, as in 'C:\\data\\claims.csv'."
            ) from None
        for section in settings.values():
            source = section.get("source") if isinstance(section, dict) else None
            if isinstance(source, str) and not is_address(source):
                section["source"] = str(path.absolute().parent / Path(source.replace("\\", "/")).expanduser())
        try:
            return cls(**settings)
        except InputError as error:
            raise InputError(*(f"{path.name}: {fault}" for fault in error.faults)) from None

    def replace(self, **changes: Any) -> Study:
        """A copy with some settings changed. A dictionary changes only the keys that it names."""
        return Study(**_merged(self, changes))

    @field_validator("format", mode="before")
    @classmethod
    def _format_is_known(cls, value: object) -> object:
        if value != FORMAT:
            raise InputError(f"this release reads format {FORMAT}, not {value}. Upgrade claimlayer.")
        return value

    @field_validator("memory_limit")
    @classmethod
    def _size_is_readable(cls, text: str) -> str:
        if _bytes(text) < 200e6:
            raise InputError('give a size of at least 200MB, such as "500MB" or "8GB".')
        return text

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        losses, claims = self.losses, self.claims
        is_triangle = losses.layout == "triangle"
        rules = [
            (
                not (losses.accident_date or losses.is_grid or (claims and claims.accident_date)),
                "losses: accident_date is required, here or under [claims].",
            ),
            (
                self.basis == "incurred" and not (losses.incurred or losses.case_reserve),
                'basis = "incurred" needs losses.incurred or losses.case_reserve.',
            ),
            (claims and is_triangle, "a triangle has no claims, so it takes no [claims] table."),
            (
                claims and (not losses.claim_id or len(claims.claim_id) not in (0, len(losses.claim_id))),
                "[claims] is joined on losses.claim_id, and claims.claim_id must have as many columns.",
            ),
            (
                is_triangle and self.model.covariates,
                "model: a triangle has no claims, so it takes no covariates. Use segments.",
            ),
            (losses.opening_balances and not self.history_start, "losses: opening_balances needs history_start."),
        ]
        if faults := [message for broken, message in rules if broken]:
            raise InputError(*faults)
        for key in ("valuation_date", "history_start"):
            if text := getattr(self, key):
                span_of(self, text, key)
        return self


StudyLike: TypeAlias = Study | Mapping[str, Any] | str | os.PathLike[str]


def as_study(study: StudyLike) -> Study:
    if isinstance(study, Study):
        return study
    return Study(**study) if isinstance(study, Mapping) else Study.load(study)


def span_of(study: Study, text: str, key: str) -> tuple[date, date]:
    """The first and last day of a date or period that a setting gives."""
    if period := study.calendar.resolve().period(text):
        return period
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise InputError(f"{key}: {text!r} is not a date such as 2019-12-31, or a period such as 2019 or 2019Q3.")
    return day, day


def memory_bytes(study: Study) -> int:
    return int(_bytes(study.memory_limit))


def _bytes(text: str) -> float:
    found = _SIZE.fullmatch(text)
    return float(found[1]) * {"M": 1e6, "G": 1e9, "T": 1e12}[found[2].upper()] if found else 0.0


def _merged(section: Section, changes: Mapping[str, Any]) -> dict[str, Any]:
    settings = {key: getattr(section, key) for key in section.model_fields_set}
    for key, change in changes.items():
        present = getattr(section, key, None)
        is_partial = isinstance(present, Section) and isinstance(change, Mapping)
        settings[key] = _merged(getattr(section, key), change) if is_partial else change
    return settings


def _decode(raw: bytes) -> str:
    """Notepad and PowerShell save UTF-16, UTF-8 with a mark, or the Windows code page."""
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
