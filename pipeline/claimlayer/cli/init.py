"""The command `init`: propose a study, ask what is open if there is someone to ask, and show what was read."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

from claimlayer.cli import show
from claimlayer.errors import InputError, counted, writing
from claimlayer.ingest.propose.places import PLACE_KEYS
from claimlayer.ingest.propose.proposal import best_reading
from claimlayer.ingest.propose.readings import Reading
from claimlayer.ingest.propose.settings import Question
from claimlayer.ingest.propose.study_text import edits


def init(sources: Sequence[str], out: Path | None, given: Mapping[str, str | None]) -> None:
    """Print a proposed study, or write it to a new file. `given` has the options, by their keys in [losses].

    Where the study itself goes to standard output, all else goes to standard error.
    """
    if out and out.exists():
        raise InputError(f"{out} exists already. Delete it, or give another name.")
    with nullcontext() if out else redirect_stdout(sys.stderr):
        reading = _answered(sources, {f"losses.{key}": value for key, value in given.items() if value is not None})
    proposal, folder = reading.proposal, out.absolute().parent if out else Path.cwd()
    # A path that was typed in full, to somewhere else, is a fixed place such as a shared drive.
    is_fixed = Path(sources[0]).is_absolute() and not Path(sources[0]).is_relative_to(folder)
    text = proposal.toml(None if is_fixed else folder, is_ascii=not out and not sys.stdout.isatty())
    if out is None:
        print(text, end="", flush=True)
    else:
        with writing(out):
            folder.mkdir(parents=True, exist_ok=True)
            out.write_text(text, encoding="utf-8")
    with nullcontext() if out else redirect_stdout(sys.stderr):
        _say_what_was_read(reading, out)


def _answered(sources: Sequence[str], given: dict[str, Any]) -> Reading:
    """At a terminal, put each question, and read the data again under its answer."""
    reading = best_reading(sources, given)
    while sys.stdin and sys.stdin.isatty() and sys.stdout.isatty():
        question = next((question for question in reading.proposal.questions if question.choices), None)
        answer = _asked(question) if question else None
        if question is None or answer is None:
            break
        # The table stays the one that was asked about, and all else is drafted afresh.
        settings = {**reading.proposal.settings, **answer}
        given |= {key: settings[key] for key in (*PLACE_KEYS, question.key) if settings.get(key) is not None}
        reading = best_reading(sources, given)
    return reading


def _asked(question: Question) -> Mapping[str, Any] | None:
    """The settings of the choice that the user makes; None if they leave it open."""
    show.say(f"Choose {question.wanted}", "bold")
    for number, choice in enumerate(question.choices, start=1):
        show.say(f"  {number}. {edits(choice.settings, Path.cwd())}: {choice.shown}")
    while True:
        print(f"1 to {len(question.choices)}, or Enter to decide later: ", end="", flush=True)
        typed = sys.stdin.readline().strip()
        if not typed:
            return None
        if typed.isdecimal() and 1 <= int(typed) <= len(question.choices):
            return question.choices[int(typed) - 1].settings


def _say_what_was_read(reading: Reading, out: Path | None) -> None:
    proposal = reading.proposal
    if out:
        n_marked = len(proposal.guesses.keys() - proposal.settled)
        marked = f" Look over {counted(n_marked, 'line')} marked GUESS." if n_marked else ""
        show.say(f"Wrote {out}.{marked} Next: claimlayer check {out}")
        for note in proposal.notes:
            show.say(note)
    if reading.book:
        show.say("")
        show.triangle_as_read(reading.book)
