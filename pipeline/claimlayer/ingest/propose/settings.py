"""A study in the making, with the reason for each guess."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from claimlayer.ingest.propose.study_text import study_text
from claimlayer.periods import MONTHS
from claimlayer.study.section import UNKNOWN
from claimlayer.study.study import Study


class Choice(NamedTuple):
    """One answer to a question: the settings that it makes, and a few of its values by which to know it."""

    settings: Mapping[str, Any]
    shown: str


@dataclass(frozen=True)
class Question:
    """What the user must decide, as the readings differ or none was found. `key` is the first that is left "?"."""

    key: str
    wanted: str
    choices: Sequence[Choice]


@dataclass
class Proposal:
    """A study in the making.

    settings: the values, under keys such as "losses.paid".
    guesses: the reason for each setting that is not certain, under the same keys.
    given: the settings that were fixed beforehand, which no draft may change.
    rivals: for some guesses, the other values that are worth trying.
    doubts: the guesses that no reading can bear out, and so stay marked.
    settled: the guesses that the reading has borne out. Their reasons are written without the mark.
    questions: for the keys that are left "?".
    offers: the keys that only the written study has. A run on a bare data file does without them, or takes the value
        given here in their place, so that its figures do not depend on a guess that nobody has seen.
    other_rows: the keys of [incurred], if other rows of the table seem to hold that.
    notes: remarks for the head of the file, such as a fault that is left.
    valued_at: the valuation date of its reading, if there was one.
    headers: the table's columns, other than any series by age.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    guesses: dict[str, str] = field(default_factory=dict)
    given: Mapping[str, Any] = field(default_factory=dict)
    rivals: dict[str, Sequence[Any]] = field(default_factory=dict)
    doubts: set[str] = field(default_factory=set)
    settled: set[str] = field(default_factory=set)
    questions: list[Question] = field(default_factory=list)
    offers: dict[str, Any] = field(default_factory=dict)
    other_rows: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    valued_at: date | None = None
    headers: list[str] = field(default_factory=list)

    @property
    def unused(self) -> list[str]:
        """The columns that no setting names, which may be covariates."""
        used = self.texts()
        return [name for name in self.headers if name not in used]

    def texts(self) -> set[str]:
        """Every text among the values. The columns that are used are among these."""
        texts = set()
        for value in self.settings.values():
            items = value if isinstance(value, list) else [value]
            texts |= {item for item in items if isinstance(item, str)}
        return texts

    @property
    def has_blanks(self) -> bool:
        """Whether any key is left for the user to fill in."""
        return UNKNOWN in self.texts()

    def choose(
        self, key: str, value: Any, guess: str | None = None, *, rivals: Sequence[Any] = (), is_doubt: bool = False
    ) -> None:
        """Set a key, replacing any earlier choice. `guess` is the reason, where the value is not certain."""
        if key in self.given:
            return
        self.settings[key] = value
        self._forget(key)
        if guess:
            self.guesses[key] = guess
            self.rivals[key] = rivals
        if guess and is_doubt:
            self.doubts.add(key)

    def offer(self, key: str, value: Any, guess: str | None, *, otherwise: Any = None, is_doubt: bool = False) -> None:
        """Set a key for the written study alone."""
        if key not in self.given:
            self.choose(key, value, guess, is_doubt=is_doubt)
            self.offers[key] = otherwise

    def withdraw(self, key: str) -> None:
        self.settings.pop(key, None)
        self._forget(key)

    def _forget(self, key: str) -> None:
        for by_key in (self.guesses, self.offers, self.rivals):
            by_key.pop(key, None)
        self.doubts.discard(key)
        self.settled.discard(key)
        self.questions = [question for question in self.questions if question.key != key]

    def explain(self, key: str, reason: str, *, is_doubt: bool = False) -> None:
        """Give the reason for a setting that was fixed beforehand, as one reading among others."""
        self.guesses[key] = reason
        if is_doubt:
            self.doubts.add(key)

    def ask(self, keys: Sequence[str], wanted: str, choices: Sequence[Choice]) -> None:
        """Leave some keys for the user to fill in."""
        for key in keys:
            self._forget(key)
            self.settings[key] = UNKNOWN
        self.explain(keys[0], f"put here {wanted}", is_doubt=True)
        self.questions.append(Question(keys[0], wanted, choices))

    def copy(self) -> Proposal:
        """A copy that can be changed. A source that is a frame is shared."""
        return replace(self, **{one.name: copy(getattr(self, one.name)) for one in fields(self)})

    def choose_period(self, key: str, months: int, guess: str, *, is_offer: bool = False) -> None:
        """Choose the period of this length, if there is one and it is not what the key would be anyway."""
        period = next((period for period, length in MONTHS.items() if length == months), None)
        default = self.settings.get("calendar.origin", "year") if key == "calendar.development" else "year"
        if period and months < MONTHS[default]:
            (self.offer if is_offer else self.choose)(key, period, guess)

    def without_offers(self) -> Proposal:
        """The proposal for a run on a bare data file."""
        plain = Proposal(dict(self.settings), dict(self.guesses))
        for key, otherwise in self.offers.items():
            if otherwise is None:
                plain.withdraw(key)
            else:
                plain.choose(key, otherwise)
        return plain

    def study(self) -> Study:
        return Study(**self._by_section())

    def as_arguments(self) -> str:
        """The settings as they would be typed in a call of `read_book`, after the table."""
        keys = self._by_section()
        losses = keys.pop("losses")
        del losses["source"]
        return ", ".join(as_argument(key, value) for key, value in (losses | keys).items())

    def _by_section(self) -> dict[str, Any]:
        nested: dict[str, Any] = {}
        for key, value in self.settings.items():
            section, _, name = key.rpartition(".")
            if section:
                nested.setdefault(section, {})[name] = value
            else:
                nested[name] = value
        return nested

    def toml(self, folder: Path | None = None, *, is_ascii: bool = False) -> str:
        """Write the study file. See `study_text`."""
        return study_text(self, folder, is_ascii=is_ascii)


def as_argument(key: str, value: Any) -> str:
    """One setting as it would be typed in Python."""
    shown = str(value) if isinstance(value, date) else value
    return f"{key.removeprefix('losses.')}={shown!r}"
