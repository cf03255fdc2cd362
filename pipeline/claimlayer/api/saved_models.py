"""A fitted model apart from its Book: saved as JSON, opened again, and applied to new claims.

This module has what every saved model shares. What a segment's entry holds is up to the method, which writes it in
`saved_form` and reads it in `score`.
"""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from claimlayer.book.new_claims import NewClaims
from claimlayer.errors import InputError, as_path, counted, listing
from claimlayer.methods.registry import METHODS
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.numerics.encoding import Encoding

MODEL_FORMAT = 1


def saved_form(segments: Sequence[SegmentAnalysis], method: str) -> dict[str, Any]:
    """What the JSON file holds. A segment whose last origin is a part one also has `part_origin`, the fit for that."""
    grid = segments[0].book.grid
    return {
        "format": MODEL_FORMAT,
        "method": method,
        "valuation_date": str(grid.valuation_date),
        "basis": segments[0].view_of(method).segment.basis,
        "origin_months": grid.calendar.origin_months,
        "ages": grid.ages,
        "last_origin_age": grid.ages[grid.reached[-1] - 1],
        "segments": {work.segment.name: work.fit(method).saved_form() for work in segments},
    }


class _ColumnNames(NamedTuple):
    age: str
    paid: str
    case_reserve: str
    is_open: str


class SavedModel:
    """A fitted model without its Book, as `load_model` returns it. It scores new claims.

    Examples
    --------
    >>> import tempfile
    >>> import claimlayer
    >>> import polars as pl
    >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
    >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
    >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     claimlayer.ChainLadder().fit(book).save(f"{folder}/model.json")
    ...     model = claimlayer.load_model(f"{folder}/model.json")
    >>> model
    <SavedModel chain_ladder, fitted at 2023-12-31>
    """

    def __init__(self, description: dict[str, Any]) -> None:
        self._saved = description

    def predict(
        self,
        claims: Any,
        *,
        age: str = "development_age",
        paid: str = "paid",
        case_reserve: str = "case_reserve",
        is_open: str = "is_open",
        segment: str = "segment",
    ) -> pl.DataFrame:
        """Project claims to their ultimates.

        Parameters
        ----------
        claims : data frame or dict of columns
            One row for each claim, with the model's covariates and the columns below.
        age : str, default "development_age"
            The column of ages in months. Each must be one of the model's.
        paid : str, default "paid"
            The column of paid losses to date.
        case_reserve : str, default "case_reserve"
            The column of case reserves. It is needed only if the model uses them.
        is_open : str, default "is_open"
            The column that says whether a claim is open. It is needed only if the model uses the status.
        segment : str, default "segment"
            The column of segments. It is needed only if the model has several.

        Returns
        -------
        polars.DataFrame
            The claims, with the further columns reserve, ultimate and pooled. The last is true where the claim's
            covariates could not be used, as with a level that the model has not seen.

        Raises
        ------
        InputError
            If a column is missing, or holds a value that the model cannot take.

        Examples
        --------
        >>> import tempfile
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     claimlayer.ChainLadder().fit(book).save(f"{folder}/model.json")
        ...     model = claimlayer.load_model(f"{folder}/model.json")
        >>> model.predict({"development_age": [12, 24], "paid": [10, 10]})["ultimate"].to_list()
        [15.0, 10.0]
        """
        frame, columns = _as_frame(claims), _ColumnNames(age, paid, case_reserve, is_open)
        segment_of_claim = self._segments_of(frame, segment)
        self._new_claims(frame, columns)  # so that a fault names its row in the whole frame
        is_in_last_origin = _numbers(frame, age) <= self._saved["last_origin_age"]
        score = METHODS[self._saved["method"]].score

        ultimate, is_pooled = np.zeros(len(frame)), np.zeros(len(frame), bool)
        for name in sorted(set(segment_of_claim)):
            whole, is_in_segment = self._saved["segments"][name], (segment_of_claim == name).to_numpy()
            for fit, is_chosen in (
                (whole, is_in_segment & ~is_in_last_origin),
                (whole.get("part_origin", whole), is_in_segment & is_in_last_origin),
            ):
                if is_chosen.any():
                    new_claims = self._new_claims(frame.filter(is_chosen), columns)
                    ultimate[is_chosen], is_pooled[is_chosen] = score(fit, new_claims)
                    for message in _range_warnings(fit, new_claims, np.flatnonzero(is_chosen)):
                        warnings.warn(message, stacklevel=2)
        return frame.with_columns(reserve=ultimate - _numbers(frame, paid), ultimate=ultimate, pooled=is_pooled)

    def _segments_of(self, frame: pl.DataFrame, column: str) -> pl.Series:
        known = list(self._saved["segments"])
        if column in frame.columns:
            names = frame[column].cast(pl.String)
            if set(names) <= set(known):
                return names
        elif len(known) == 1:
            return pl.Series(known * len(frame), dtype=pl.String)
        raise InputError(f"The column {column!r} must name one of the model's segments: {listing(known)}.")

    def _new_claims(self, frame: pl.DataFrame, columns: _ColumnNames) -> NewClaims:
        saved = self._saved
        months, paid = _numbers(frame, columns.age), _numbers(frame, columns.paid)
        if unknown := sorted(set(months.tolist()) - set(saved["ages"])):
            raise InputError(f"The model has no age {unknown[0]:g}. Its ages are {listing(saved['ages'])} months.")
        losses, case_reserve = paid, None
        if saved["basis"] == "incurred":
            case_reserve = _numbers(frame, columns.case_reserve)
            losses = paid + case_reserve
        elif columns.case_reserve in frame.columns:
            case_reserve = _numbers(frame, columns.case_reserve)
        origins_from_last = (saved["last_origin_age"] - months) // saved["origin_months"]
        return NewClaims(
            covariates=frame,
            age=np.searchsorted(saved["ages"], months),
            years=origins_from_last * saved["origin_months"] / 12,
            paid=paid,
            losses=losses,
            case_reserve=case_reserve,
            is_open=_numbers(frame, columns.is_open) != 0 if columns.is_open in frame.columns else None,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON again.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.

        Examples
        --------
        >>> import tempfile
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     claimlayer.ChainLadder().fit(book).save(f"{folder}/model.json")
        ...     model = claimlayer.load_model(f"{folder}/model.json")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/copy.json")
        """
        as_path(path, "The model's file").write_text(json.dumps(self._saved, indent=1) + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return f"<SavedModel {self._saved['method']}, fitted at {self._saved['valuation_date']}>"


def _as_frame(claims: Any) -> pl.DataFrame:
    """A list of Python numbers may mix whole ones with others, which polars would refuse."""
    try:
        return pl.DataFrame(claims, strict=False)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The claims must be a data frame, or a dictionary of columns ({cause}).") from None


def _range_warnings(fit: dict[str, Any], claims: NewClaims, rows: Ints) -> list[str]:
    """A warning for each spline that some claims lie beyond, with the rule applied. `rows` are their places, from 0.

    A method saves its one formula under "encoding", or several under "encodings".
    """
    saved_encodings = [fit["encoding"]] if "encoding" in fit else fit.get("encodings", {}).values()
    messages = []
    for encoding in map(Encoding.from_saved, saved_encodings):
        if not encoding.has_splines:
            continue
        for spline in encoding.design_of_new(claims.covariates, len(rows)).outside:
            first = spline.is_outside.argmax()
            rule = "is held at its value at the nearer end" if spline.is_held else "goes on in a straight line"
            messages.append(
                f"{spline.label} was fitted from {spline.lower:g} to {spline.upper:g}. For "
                f"{counted(int(spline.is_outside.sum()), 'claim')} outside that range (first: row {rows[first] + 1}, "
                f"value {spline.values[first]:g}), the curve {rule}."
            )
    return list(dict.fromkeys(messages))


def _numbers(frame: pl.DataFrame, name: str) -> Floats:
    if name not in frame.columns:
        raise InputError(f"The claims have no column {name!r}.")
    values = frame[name].cast(pl.Float64, strict=False).to_numpy()
    if not np.isfinite(values).all():
        row = np.isfinite(values).argmin() + 1
        raise InputError(f"The column {name!r} must hold a number for every claim (first fault: row {row}).")
    return values


def load_model(path: str | os.PathLike[str]) -> SavedModel:
    """Open a model that `FittedModel.save` wrote. The file holds only numbers and names, so opening it runs nothing.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    SavedModel

    Raises
    ------
    InputError
        If the file is no saved model, or needs a later release.

    Examples
    --------
    >>> import tempfile
    >>> import claimlayer
    >>> import polars as pl
    >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
    >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
    >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     claimlayer.ChainLadder().fit(book).save(f"{folder}/model.json")
    ...     model = claimlayer.load_model(f"{folder}/model.json")
    >>> model.predict({"development_age": [12], "paid": [10]})["reserve"].to_list()
    [5.0]
    """
    try:
        saved = json.loads(Path(path).read_text(encoding="utf-8"))
        found, method = saved["format"], saved["method"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a saved claimlayer model: {error}") from None
    if found != MODEL_FORMAT or method not in METHODS:
        raise InputError(
            f"{path} holds a {method} model in format {found}, and this release reads format {MODEL_FORMAT}. Upgrade "
            "claimlayer."
        )
    return SavedModel(saved)
