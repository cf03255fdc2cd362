"""Writes a proposal as a study file, with its reasons as comments."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from claimlayer.errors import listing
from claimlayer.ingest.propose.names import ROW_KIND, TIME, is_named, measure_named
from claimlayer.study.addresses import is_address, with_password_variable
from claimlayer.study.editing import escaped, spelled
from claimlayer.study.saving import relative_source
from claimlayer.study.section import UNKNOWN

if TYPE_CHECKING:
    from claimlayer.ingest.propose.settings import Proposal

_RECOMMENDED_METHODS = ["ensemble", "layered", "chain_ladder"]
_FOR_TRIANGLES = ["ensemble", "chain_ladder"]
_LISTED_COLUMNS = 20  # in the comment that offers covariates
_LISTED_CHOICES = 12
_COMMENT_WIDTH = 110


def study_text(proposal: Proposal, folder: Path | None, *, is_ascii: bool) -> str:
    """`folder` is where the file will be kept, and makes its paths relative.

    With `is_ascii`, other letters are written as escapes, which no shell's code page can spoil.
    """
    lines = ["# Proposed by `claimlayer init`. Look over any line that is marked, then run `claimlayer check`."]
    for note in proposal.notes:
        lines += textwrap.wrap(_on_one_line(note), _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="#   ")
    lines.append("format = 1")
    if "valuation_date" not in proposal.settings:
        example = proposal.valued_at or "2024-12-31"
        lines.append(f"# valuation_date = {example}  # default: where the data ends")
    for section in ("", "calendar", "losses", "incurred", "claims"):
        keys = [key for key in proposal.settings if key.rpartition(".")[0] == section]
        if section and keys:
            lines += ["", f"[{section}]"]
        for key in keys:
            lines += _setting(proposal, key, folder)
    lines += _model(proposal)
    return escaped("\n".join(lines) + "\n", to_ascii=is_ascii)


def _setting(proposal: Proposal, key: str, folder: Path | None) -> Iterator[str]:
    comment = ""
    if key in proposal.guesses:
        comment = f"  # {'' if key in proposal.settled else 'GUESS: '}{_on_one_line(proposal.guesses[key])}"
    yield f"{key.rpartition('.')[2]} = {_value(key, proposal.settings[key], folder)}{comment}"
    for question in proposal.questions:
        for choice in question.choices[:_LISTED_CHOICES] if question.key == key else ():
            yield f"#   {_on_one_line(edits(choice.settings, folder))}: {_on_one_line(choice.shown)}"


def edits(settings: Mapping[str, Any], folder: Path | None = None) -> str:
    """Some settings as they would be typed. A value of None is a line to delete."""
    typed = []
    for key, value in settings.items():
        name = key.removeprefix("losses.")
        typed.append(f"no {name}" if value is None else f"{name} = {_value(key, value, folder)}")
    return ", ".join(typed)


def _value(key: str, value: Any, folder: Path | None) -> str:
    if not key.endswith(".source") or value == UNKNOWN:
        return spelled(value)
    if is_address(value):
        return spelled(with_password_variable(value))
    return spelled(value if folder is None else relative_source(value, folder))


def _model(proposal: Proposal) -> Iterator[str]:
    if proposal.settings["losses.layout"] == "triangle":
        if proposal.unused:
            yield f"# Not read: {_on_one_line(listing(proposal.unused, most=_LISTED_COLUMNS))}"
        yield from ("", "[model]", f"methods = {spelled(_FOR_TRIANGLES)}  # the first is the headline")
        if "segments" in proposal.settings:
            yield "# pool = true  # let segments that are alike learn from each other, or name their columns"
        return
    yield from ("", "[model]", f"methods = {spelled(_RECOMMENDED_METHODS)}  # the first is the headline")
    no_amounts = [
        name for name in proposal.unused if not measure_named(name) and not is_named(name, f"{TIME}|{ROW_KIND}")
    ]
    if names := [name if name.isidentifier() else f"`{name}`" for name in no_amounts]:
        yield "# Add covariates that are known when a claim is reported. These may serve:"
        yield f"# {_on_one_line(listing(names, most=_LISTED_COLUMNS))}"
        yield f"# formula = {spelled(names[0])}"


def _on_one_line(text: str) -> str:
    """Remove line breaks, which a column's name may hold and which would end a comment."""
    return " ".join(text.split())
