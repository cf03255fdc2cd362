"""The commands that only read the data. They are apart so that they need not load the code that reports."""

from __future__ import annotations

import sys
from pathlib import Path

from claimlayer.cli import show
from claimlayer.errors import InputError, writing
from claimlayer.ingest.read import read_data
from claimlayer.numerics.encoding import check_formula
from claimlayer.review.matching import check_against, with_methods
from claimlayer.review.unused import unused_settings
from claimlayer.study.addresses import is_address, without_password
from claimlayer.study.study import Study


def load_or_infer_study(path: str) -> Study:
    """Load a study file, or infer the study of a data file or a database that leaves nothing to guess."""
    if not is_address(path) and Path(path).suffix.lower() == ".toml":
        return Study.load(path)
    from claimlayer.ingest.propose.proposal import propose  # which a study file has no need of

    proposal = propose(path, is_tried=False).without_offers()
    if proposal.guesses:
        guesses = "; ".join(f"{key} = {proposal.settings[key]} ({reason})" for key, reason in proposal.guesses.items())
        name, typed = (without_password(path), "ADDRESS") if is_address(path) else (Path(path).name, path)
        raise InputError(
            f"{name} needs a study file, as these would be guesses: {guesses}. "
            f'Write one with: claimlayer init "{typed}" --out study.toml'
        )
    return proposal.study()


def init(source: str, out: Path | None, *, sheet: str | None, table: str | None) -> None:
    """Print a proposed study, or write it to a new file."""
    from claimlayer.ingest.propose.proposal import propose

    if out and out.exists():
        raise InputError(f"{out} exists already. Delete it, or give another name.")
    proposal = propose(source, sheet=sheet, table=table)
    folder = out.absolute().parent if out else Path.cwd()
    # A path that was typed in full, to somewhere else, is a fixed place such as a shared drive.
    is_fixed = Path(source).is_absolute() and not Path(source).is_relative_to(folder)
    text = proposal.toml(None if is_fixed else folder, is_ascii=not out and not sys.stdout.isatty())
    if out is None:
        print(text, end="")
        return
    with writing(out):
        folder.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
    show.say(f"Wrote {out}. Look over each line that is marked GUESS, then: claimlayer check {out}")
    for note in proposal.notes:
        show.say(note)


def check(path: str) -> None:
    """Read a study's data, and print its control totals and warnings. Nothing is fitted."""
    study = with_methods(load_or_infer_study(path))
    book = read_data(study)
    check_against(study, book)
    warnings = [
        warning
        for segment in book.segments
        for formula in filter(None, study.model.formulas)
        for warning in check_formula(formula, segment.covariates)
    ]
    show.book(book, [*dict.fromkeys(warnings), *unused_settings(study, book)])
