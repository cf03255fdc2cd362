"""A study in the making, with the reason for each guess, and its text as TOML."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from claimlayer.errors import listing
from claimlayer.periods import MONTHS
from claimlayer.study.addresses import is_address, with_password_variable
from claimlayer.study.editing import escaped, spelled
from claimlayer.study.saving import relative_source
from claimlayer.study.study import Study

UNKNOWN = "?"  # in the place of a column that the user must name

_RECOMMENDED_METHODS = ["ensemble", "layered", "chain_ladder"]
_FOR_TRIANGLES = ["ensemble", "chain_ladder"]
_LISTED_COLUMNS = 20  # in the comment that offers covariates
_COMMENT_WIDTH = 110


@dataclass
class Proposal:
    """A study in the making.

    settings: the values, under keys such as "losses.paid".
    guesses: the reason for each setting that is not certain, under the same keys.
    offers: the keys that only the written study has. A run on a bare data file does without them, or takes the value
        given here in their place, so that its figures do not depend on a guess that nobody has seen.
    notes: remarks for the head of the file, such as a fault that is left.
    unused: the columns that no setting names, which may be covariates.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    guesses: dict[str, str] = field(default_factory=dict)
    offers: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)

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

    def choose(self, key: str, value: Any, guess: str | None = None) -> None:
        """Set a key, replacing any earlier choice. `guess` is the reason, where the value is not certain."""
        self.settings[key] = value
        self.guesses.pop(key, None)
        self.offers.pop(key, None)
        if guess:
            self.guesses[key] = guess

    def offer(self, key: str, value: Any, guess: str | None, *, otherwise: Any = None) -> None:
        """Set a key for the written study alone."""
        self.choose(key, value, guess)
        self.offers[key] = otherwise

    def withdraw(self, key: str) -> None:
        for by_key in (self.settings, self.guesses, self.offers):
            by_key.pop(key, None)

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
        """Write the study file, with a comment on each guess.

        `folder` is where the file will be kept, and makes its path relative. With `is_ascii`, other letters are written
        as escapes, which no shell's code page can spoil.
        """
        lines = ["# Proposed by `claimlayer init`. Look over each line that is marked, then run `claimlayer check`."]
        for note in self.notes:
            lines += textwrap.wrap(_on_one_line(note), _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="#   ")
        lines.append("format = 1")
        if "valuation_date" not in self.settings:
            lines.append("# valuation_date = 2024-12-31  # default: the end of the data's last period")
        values = self.settings | {"losses.source": _written_source(self.settings["losses.source"], folder)}
        for section in ("", "calendar", "losses"):
            keys = [key for key in values if key.rpartition(".")[0] == section]
            if section and keys:
                lines += ["", f"[{section}]"]
            for key in keys:
                guess = f"  # GUESS: {_on_one_line(self.guesses[key])}" if key in self.guesses else ""
                lines.append(f"{key.rpartition('.')[2]} = {spelled(values[key])}{guess}")
        if self.settings["losses.layout"] != "triangle":
            lines += ["", "[model]", f"methods = {spelled(_RECOMMENDED_METHODS)}  # the first is the headline"]
            if names := [name if name.isidentifier() else f"`{name}`" for name in self.unused]:
                lines += [
                    "# Add covariates that are known when a claim is reported. The other columns are:",
                    f"# {_on_one_line(listing(names, most=_LISTED_COLUMNS))}",
                    f"# formula = {spelled(names[0])}",
                ]
        else:
            if self.unused:
                lines.append(f"# Not read: {_on_one_line(listing(self.unused, most=_LISTED_COLUMNS))}")
            lines += ["", "[model]", f"methods = {spelled(_FOR_TRIANGLES)}  # the first is the headline"]
            if "segments" in self.settings:
                lines.append(
                    "# pool = true  # let segments that are alike learn from each other, or name their columns"
                )
        return escaped("\n".join(lines) + "\n", to_ascii=is_ascii)


def as_argument(key: str, value: Any) -> str:
    """One setting as it would be typed in Python."""
    shown = str(value) if isinstance(value, date) else value
    return f"{key.removeprefix('losses.')}={shown!r}"


def _written_source(source: str, folder: Path | None) -> str:
    if is_address(source):
        return with_password_variable(source)
    return source if folder is None else relative_source(source, folder)


def _on_one_line(text: str) -> str:
    """Remove line breaks, which a column's name may hold and which would end a comment."""
    return " ".join(text.split())
