"""`check`, and the study of a bare data file. They are apart so that they need not load the code that reports."""

from __future__ import annotations

from pathlib import Path

from claimlayer.cli import show
from claimlayer.errors import InputError
from claimlayer.ingest.read import read_data
from claimlayer.ingest.sources.cell_ranges import OpenChoice
from claimlayer.numerics.encoding import check_formula
from claimlayer.review.matching import check_against, with_methods
from claimlayer.review.unused import unused_settings
from claimlayer.study.addresses import is_address, without_password
from claimlayer.study.study import Study


def load_or_infer_study(path: str) -> Study:
    """Load a study file, or infer the study of a data file or a database that leaves nothing to guess."""
    if not is_address(path) and Path(path).suffix.lower() == ".toml":
        return Study.load(path)
    from claimlayer.ingest.propose.proposal import plain_proposal  # which a study file has no need of

    name, typed = (without_password(path), "ADDRESS") if is_address(path) else (Path(path).name, path)
    write_one = f'Write one with: claimlayer init "{typed}" --out study.toml'
    try:
        proposal = plain_proposal(path)
    except OpenChoice as choice:
        raise InputError(f"{name} needs a study file, as it holds several tables. {write_one}") from choice
    if proposal.guesses:
        guesses = "; ".join(f"{key} = {proposal.settings[key]} ({reason})" for key, reason in proposal.guesses.items())
        raise InputError(f"{name} needs a study file, as these would be guesses: {guesses}. {write_one}")
    return proposal.study()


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
