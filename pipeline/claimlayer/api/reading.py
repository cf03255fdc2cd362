"""`read_book`, which takes a study, or a table and what its columns mean."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from claimlayer.api.books import Book
from claimlayer.errors import InputError, nearest
from claimlayer.ingest.propose.settings import as_argument
from claimlayer.ingest.read import read_data
from claimlayer.study.chainladder_triangles import is_chainladder_triangle
from claimlayer.study.study import Study, as_study
from claimlayer.study.table_sections import LossesSection, is_frame

# A study file may have any other name.
_DATA_SUFFIXES = (".csv", ".tsv", ".gz", ".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".sas7bdat", ".xpt")
_STATUS_KEYS = ("losses.is_open", "losses.closed_values")  # neither is of use without the other


def read_book(study: Any, *, covariates: Sequence[str] = (), **keys: Any) -> Book:
    """Read and check claims or a triangle, and cut them at the valuation date.

    Nothing is fitted. Read a Book once to look at its triangle and warnings, or to fit several models on it.

    Parameters
    ----------
    study : Study, dict, str, path, data frame or chainladder.Triangle
        A study, a dictionary of its settings, or the path of a study file. Or the table of losses itself: a pandas,
        polars or Arrow frame, a data file, or a Triangle of chainladder-python.
    covariates : sequence of str, optional
        Columns to carry besides those that the study's model names, so that other formulas can be fitted on the Book.
    **keys
        The keys of [losses], such as ``layout``, ``accident_date`` and ``paid``; and any of a study's own, such as
        ``valuation_date`` or ``segments``. Given a table and no key of [losses], it takes what ``claimlayer init`` is
        certain of, and the Book's warnings say what that was.

    Returns
    -------
    Book
        The claims or triangle cells as they were known on the valuation date, with control totals and warnings.

    Raises
    ------
    InputError
        If the settings are invalid or would have to be guessed, a source cannot be read, or the data fails a check.
        Its `faults` lists every cause that was found.

    Examples
    --------
    >>> import claimlayer
    >>> import pandas as pd
    >>> payments = pd.DataFrame(
    ...     {
    ...         "occurred": ["2022-03-05", "2022-03-05", "2023-06-20"],
    ...         "paid_on": ["2022-08-14", "2023-02-27", "2023-11-30"],
    ...         "amount": [10_000, 5_000, 12_000],
    ...     }
    ... )
    >>> keys = dict(layout="transactions", accident_date="occurred", date="paid_on", paid="amount")
    >>> claimlayer.read_book(payments, **keys, valuation_date=2023).triangle()
    segment  origin      12      24
    all      2022    10,000  15,000
    all      2023    12,000
    """
    covariates = _as_names(covariates)
    of_losses, of_study = _sorted_keys(keys)
    remarks: list[str] = []
    if not is_table(study):
        settings = as_study(study)
        if of_losses:
            settings = settings.replace(losses=of_losses)
        settings = settings.replace(**of_study)
    elif "losses" in of_study or "source" in of_losses:
        raise InputError("The table is the source of the losses. Give only the other keys of [losses], one by one.")
    elif of_losses and "layout" not in of_losses and not is_chainladder_triangle(study):
        raise InputError(
            'Give layout too: "transactions" for payments, "snapshots" for loss runs, "wide" for claims with columns '
            'by age, or "triangle". Or give no key of [losses], to have them all proposed.'
        )
    elif of_losses or is_chainladder_triangle(study):
        settings = Study(losses={"source": study, **of_losses}, **of_study)
    else:
        settings, remarks = _inferred(study, of_study)
    data = read_data(settings, covariates)
    return Book(replace(data, warnings=(*data.warnings, *remarks)), covariates)


def is_table(given: object) -> bool:
    """Whether this is the data itself, and not a study of it."""
    if isinstance(given, str | os.PathLike):
        return Path(given).suffix.lower() in _DATA_SUFFIXES
    return is_frame(given) or is_chainladder_triangle(given)


def _as_names(covariates: Any) -> list[str]:
    try:
        names = [covariates] if isinstance(covariates, str) else list(covariates)
    except TypeError:
        names = [covariates]
    if not all(isinstance(name, str) for name in names):
        raise InputError('covariates takes the names of columns, as in covariates=["line", "region"].')
    return names


def _sorted_keys(keys: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Tell the keys of [losses] from the study's own. No name is both."""
    known = [*LossesSection.model_fields, *Study.model_fields, "covariates"]
    if faults := [f"read_book has no key {key!r}. {nearest(key, known)}" for key in keys if key not in known]:
        raise InputError(*faults)
    of_losses = {key: value for key, value in keys.items() if key in LossesSection.model_fields}
    return of_losses, {key: value for key, value in keys.items() if key not in of_losses}


def _inferred(table: Any, given: Mapping[str, Any]) -> tuple[Study, list[str]]:
    """The study that `init` is certain of, under the keys that were given, and remarks on what was and was not read.

    A guess at a key that a study can do without is passed over. Any other guess is for the user to make.
    """
    from claimlayer.ingest.propose.proposal import TO_MEND, propose  # which a study has no need of

    proposal = propose(table)
    for key, value in given.items():
        if key == "calendar" and isinstance(value, Mapping):
            for name, setting in value.items():
                proposal.choose(f"calendar.{name}", setting)
        elif key in proposal.settings:
            proposal.choose(key, value)

    doubts = {key: f"{as_argument(key, proposal.settings[key])} ({why})" for key, why in proposal.guesses.items()}
    optional = [key for key in doubts if key.startswith("losses.") and proposal.offers.get(key, True) is None]
    if needed := [doubt for key, doubt in doubts.items() if key not in optional]:
        raise InputError(
            f"The table cannot be read without keys, as these would be guesses: {'; '.join(needed)}. Check them, and "
            f"call read_book(table, {proposal.as_arguments()})."
        )
    for key in optional:
        proposal.withdraw(key)
    if not set(_STATUS_KEYS).isdisjoint(optional):
        for key in _STATUS_KEYS:
            proposal.withdraw(key)

    remarks = [f"The table's columns were not named, so it was read with {proposal.as_arguments()}."]
    remarks += [note for note in proposal.notes if not note.startswith(TO_MEND)]  # the reading raises any that remain
    if optional:
        remarks.append(f"These would be guesses, and were not used: {'; '.join(doubts[key] for key in optional)}.")
    return proposal.study().replace(**given), remarks
