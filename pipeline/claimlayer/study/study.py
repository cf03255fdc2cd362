"""A whole study, from a TOML file or from Python."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

from pydantic import Field, FieldSerializationInfo, ValidationError, field_serializer, field_validator, model_validator

from claimlayer.errors import FIRST_YEAR, LAST_YEAR, InputError, as_path, writing
from claimlayer.study.addresses import is_address, without_password
from claimlayer.study.chainladder_triangles import with_triangle_as_frame
from claimlayer.study.judgement_sections import JudgementSection, LargeLossesSection, SelectionSection, TreatySection
from claimlayer.study.model_section import ModelSection
from claimlayer.study.ranges_section import RangesSection
from claimlayer.study.report_section import ReportSection
from claimlayer.study.saving import given_keys, study_file
from claimlayer.study.section import UNKNOWN, Names, Section, When, as_input_error, refuse_broken
from claimlayer.study.table_sections import (
    CalendarSection,
    ClaimsSection,
    ExposureSection,
    IncurredSection,
    LossesSection,
)

FORMAT = 1
TABLES = ("losses", "incurred", "claims", "exposure")  # the sections that have a source
_SIZE = re.compile(r"(?i)\s*(\d+(?:\.\d+)?)\s*([MGT])i?B\s*")
_MARKED = re.compile(r"\s*([^#\s].*?=.*?)\s*#\s*GUESS\b:?\s*(.*?)\s*")
_BYTES_BY_UNIT = {"M": 1e6, "G": 1e9, "T": 1e12}
_LEAST_MEMORY = 200e6  # bytes; reading the data needs some room even when the claims go to disk


class Study(Section):
    """The checked settings of a study: what to read, what to fit and which ranges to draw.

    A Study cannot be changed; `replace` gives a changed copy. Making one reads no data.

    Parameters
    ----------
    **settings
        The keys of a study file. A section is given as a dictionary, and a `source` may be a data frame. Only `losses`
        is required.

    Raises
    ------
    InputError
        If a key is unknown, a value is not valid, or the keys contradict one another.

    Examples
    --------
    >>> import claimlayer
    >>> columns = {"accident_date": "loss_date", "date": "paid_on", "paid": "amount"}
    >>> study = claimlayer.Study(losses={"source": "payments.csv", "layout": "transactions", **columns})
    >>> study.basis, study.ranges.replicates
    ('paid', 1000)
    """

    format: int = Field(default=FORMAT, description="The version of the study file's format.")
    valuation_date: When | None = Field(
        default=None,
        description="The date at which the data is cut, or a period such as 2019Q3 for its last day. By default, "
        "the end of the data's last period.",
    )
    history_start: When | None = Field(
        default=None, description="The first date that the records cover, if they start after the first origin."
    )
    segments: Names = Field(default=(), description="Columns. Each combination of their values is fitted separately.")
    basis: Literal["paid", "incurred"] = Field(
        default="paid",
        description="The losses that are developed. On both bases, a reserve is ultimate less paid to date.",
    )
    memory_limit: str = Field(default="4GB", description="Beyond this size, claims go to disk. At least 200MB.")
    calendar: CalendarSection = Field(
        default=CalendarSection(), description="The lengths of the periods, and the end of the year."
    )
    losses: LossesSection = Field(description="The table of losses: its source, layout and columns.")
    incurred: IncurredSection | None = Field(
        default=None, description="A triangle of incurred losses in another grid, sheet or file than the paid one."
    )
    claims: ClaimsSection | None = Field(
        default=None, description="A table of the claims' dates and covariates, joined to the losses on claim_id."
    )
    exposure: ExposureSection | None = Field(default=None, description="A table of policies or premium.")
    model: ModelSection = Field(
        default=ModelSection(), description="The methods that estimate the reserve, and their settings."
    )
    judgement: tuple[JudgementSection, ...] = Field(
        default=(), description="Changes to [model] for a segment or a basis, each with its reason."
    )
    selection: SelectionSection | None = Field(
        default=None, description="The ultimates to book, by weights on methods."
    )
    large_losses: LargeLossesSection | None = Field(default=None, description="Splits claims into capped and excess.")
    reinsurance: tuple[TreatySection, ...] = Field(
        default=(), description="Treaties, in the order in which they apply."
    )
    ranges: RangesSection = Field(
        default=RangesSection(), description="The methods that give ranges, and their settings."
    )
    report: ReportSection = Field(
        default=ReportSection(), description="The title, the discounting and the optional outputs."
    )

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**with_triangle_as_frame(settings))
        except ValidationError as error:
            raise as_input_error(error) from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Study:
        """Read a study file.

        Parameters
        ----------
        path : str or path
            The TOML file. The paths in it are taken relative to its folder.

        Returns
        -------
        Study
            The checked settings.

        Raises
        ------
        InputError
            If the file cannot be read, or its settings have a fault.

        Examples
        --------
        >>> import tempfile
        >>> import claimlayer
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = claimlayer.Study.load(claimlayer.simulate(claims=100, origins=3).write(folder))
        >>> study.valuation_date
        '1992-12-31'
        """
        as_path(path, "The study file")
        if is_address(path) and not Path(path).is_file():
            raise InputError(f"{without_password(str(path))} is a database's address. Give it as a study's source.")
        path = Path(path)
        return study_in(study_bytes(path), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a study file with the keys that were set, for the command line or for `Study.load`.

        The paths in it lead from its folder. A password is written as the name of an environment variable, with a
        Python warning that gives the name.

        Parameters
        ----------
        path : str or path
            The TOML file to write. One that exists is replaced, with any comments in it.

        Raises
        ------
        InputError
            If a source is a data frame, a setting is a Python object, or the file cannot be written.

        Examples
        --------
        >>> import tempfile
        >>> import claimlayer
        >>> grid = {"source": "paid.csv", "layout": "triangle", "cumulative": True}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     claimlayer.Study(losses=grid, model={"tail": 1.05}).save(f"{folder}/study.toml")
        ...     claimlayer.Study.load(f"{folder}/study.toml").model.tail
        1.05
        """
        file = as_path(path, "The study file")
        text = study_file(self, file.absolute().parent)
        with writing(file):
            file.write_text(text, encoding="utf-8")

    def __repr__(self) -> str:
        """Only the keys that were set, and of the sources no data and no password."""
        keys = given_keys(self)
        for name in TABLES:
            if (table := getattr(self, name)) and "source" in keys[name]:
                keys[name]["source"] = table.model_dump(include={"source"})["source"]
        return f"Study({', '.join(f'{key}={value!r}' for key, value in keys.items())})"

    def __str__(self) -> str:
        return repr(self)

    def replace(self, **changes: Any) -> Study:
        """Make a copy with some settings changed.

        Parameters
        ----------
        **changes
            Top-level keys and their new values. A dictionary for a section changes only the keys that it names.

        Returns
        -------
        Study
            The copy, checked as a new study is.

        Examples
        --------
        >>> import claimlayer
        >>> study = claimlayer.Study(**claimlayer.simulate(claims=100, origins=3).study(), ranges={"seed": 7})
        >>> changed = study.replace(ranges={"replicates": 200})
        >>> changed.ranges.replicates, changed.ranges.seed, study.ranges.replicates
        (200, 7, 1000)
        """
        return Study(**_merged(self, changes))

    @field_validator("format", mode="before")
    @classmethod
    def _format_is_known(cls, value: object) -> object:
        if value != FORMAT:
            raise InputError(f"this release reads format {FORMAT}, not {value}. Upgrade claimlayer.")
        return value

    @field_validator("judgement", "reinsurance", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return value if isinstance(value, list | tuple) else [value]

    @field_serializer("judgement")
    def _as_given(self, entries: tuple[JudgementSection, ...], info: FieldSerializationInfo) -> list[dict[str, Any]]:
        """An entry changes only the keys that it gives, so its defaults must not be written as if it gave them."""
        return [entry.model_dump(mode=info.mode, exclude_unset=True) for entry in entries]

    @field_validator("memory_limit")
    @classmethod
    def _size_is_readable(cls, text: str) -> str:
        if _bytes(text) < _LEAST_MEMORY:
            raise InputError('give a size of at least 200MB, such as "500MB" or "8GB".')
        return text

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        """Check the rules that involve more than one section."""
        losses, claims = self.losses, self.claims
        is_triangle = losses.layout == "triangle"
        rules = [
            (
                not (losses.accident_date or losses.is_grid or (claims and claims.accident_date)),
                "losses: accident_date is required, here or under [claims].",
            ),
            (
                self.basis == "incurred" and not (losses.incurred or losses.case_reserve or self.incurred),
                'basis = "incurred" needs losses.incurred or losses.case_reserve.',
            ),
            (self.incurred and not is_triangle, "[incurred] is for triangles. For claims, give losses.incurred."),
            (
                self.incurred and (losses.incurred or losses.case_reserve),
                "give [incurred], or else losses.incurred or losses.case_reserve, not both.",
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
            (
                not isinstance(self.model.pool, bool) and not set(self.model.pool) <= set(self.segments),
                f"model.pool names columns among segments, which are {list(self.segments)}. To pool all, write true.",
            ),
            (is_triangle and self.large_losses, "large_losses: a triangle has no claims to split."),
            (
                is_triangle and any(treaty.retention is not None for treaty in self.reinsurance),
                "reinsurance: a retention applies to each claim, and a triangle has none. It takes only quota_share.",
            ),
            (losses.opening_balances and not self.history_start, "losses: opening_balances needs history_start."),
        ]
        refuse_broken(rules)
        for key in ("valuation_date", "history_start"):
            if text := getattr(self, key):
                span_of(self, text, key)  # refuses text that is neither a date nor a period
        for number, override in enumerate(self.selection.override if self.selection else (), start=1):
            if override.as_at:
                span_of(self, override.as_at, f"selection.override {number}.as_at")
        return self


StudyLike: TypeAlias = Study | Mapping[str, Any] | str | os.PathLike[str]


def as_study(study: StudyLike) -> Study:
    """Make a Study from a dictionary of settings or the path of a study file. A Study is returned as it is."""
    if isinstance(study, Study):
        return study
    if isinstance(study, Mapping):
        return Study(**{str(key): value for key, value in study.items()})
    if not isinstance(study, str | os.PathLike):
        raise InputError(
            "This needs a Study, a dictionary of its settings, a study file or a data frame. It was given an object of "
            f"type {type(study).__name__}."
        )
    return Study.load(study)


def span_of(study: Study, text: str, key: str) -> tuple[date, date]:
    """Give the first and last day of the date or period in `text`. `key` names the setting in a refusal."""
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
    """Give the study's memory limit in bytes."""
    return int(_bytes(study.memory_limit))


def _bytes(text: str) -> float:
    """Read a size such as "4GB" as bytes. Other text gives 0, which is refused as too small."""
    size = _SIZE.fullmatch(text)
    if size is None:
        return 0.0
    return float(size[1]) * _BYTES_BY_UNIT[size[2].upper()]


def _resolve_sources(settings: dict[str, Any], folder: Path) -> None:
    """Make each source's path absolute, in place, by taking it from the study file's folder."""
    for section in settings.values():
        source = section.get("source") if isinstance(section, dict) else None
        if isinstance(source, str) and source != UNKNOWN and not is_address(source):
            section["source"] = str(folder / Path(source.replace("\\", "/")).expanduser())


def _merged(section: Section, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay changes over the keys that were given for a section, and likewise within its subsections.

    Defaults are not copied, so that the new study still knows which keys the user gave.
    """
    settings = {key: getattr(section, key) for key in section.model_fields_set}
    for key, change in changes.items():
        current = getattr(section, key, None)
        if isinstance(current, Section) and isinstance(change, Mapping):
            settings[key] = _merged(current, change)
        else:
            settings[key] = change
    return settings


def study_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: the study file cannot be read ({error.strerror}).") from None


def study_in(content: bytes, path: Path) -> Study:
    """The study that a file at `path` would be, with this content."""
    try:
        settings = tomllib.loads(_decode(content))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name}: not valid TOML: {error}. Text goes in quotes, and a Windows path in single "
            "quotes, as in 'C:\\data\\claims.csv'."
        ) from None
    _resolve_sources(settings, path.absolute().parent)
    try:
        return Study(**settings)
    except InputError as error:
        raise InputError(*(f"{path.name}: {fault}" for fault in error.faults)) from None


def _decode(raw: bytes) -> str:
    """Decode a study file. Notepad and PowerShell save UTF-16, UTF-8 with a mark, or the Windows code page."""
    try:
        return raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        # An edit in another editor may have touched only some lines.
        lines = raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        return "".join(map(_decode, lines)) if len(lines) > 1 else raw.decode("cp1252", errors="replace")


def without_sources(study: Study) -> Study:
    """The study less its data frames and addresses, which another process has no need of."""
    tables = {name: section for name in TABLES if (section := getattr(study, name))}
    return study.model_copy(update={name: table.model_copy(update={"source": ""}) for name, table in tables.items()})


def marked_guesses(study: object) -> list[str]:
    """The settings of a study file that still carry `init`'s mark, each with its reason. Other studies have none."""
    if not isinstance(study, str | os.PathLike) or Path(study).suffix.lower() != ".toml":
        return []
    lines = map(_MARKED.fullmatch, _decode(study_bytes(Path(study))).splitlines())
    return [f"{line[1]} ({line[2]})" if line[2] else line[1] for line in lines if line]
