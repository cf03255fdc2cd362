"""What a run or a backtest returns, and how it is saved and opened again."""

from __future__ import annotations

import os
import textwrap
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from pathlib import Path
from typing import Any

import polars as pl

from claimlayer.errors import InputError, as_path, nearest
from claimlayer.report.display import as_plain_text, readable
from claimlayer.report.files import read_outcome, write_record, write_tables
from claimlayer.report.first_release import with_exhibits
from claimlayer.report.folder import whole_folder
from claimlayer.report.front import summary_table
from claimlayer.report.headline import headline, whole_book_totals
from claimlayer.report.page.page import page
from claimlayer.report.page.single_charts import Chart, chart_named
from claimlayer.report.workbook.edited_workbook import WORKBOOK
from claimlayer.report.workbook.workbook import write_workbook
from claimlayer.review.outcome import Outcome

_LINE_WIDTH = 100


class Result:
    """The tables, warnings and record of a run or a backtest. `run`, `backtest` and `open_run` return one.

    Each table is a polars frame under the name of its file: `result["estimates"]`, or `result.estimates`. In a
    notebook, a Result shows the start of the report.

    Examples
    --------
    >>> import claimlayer
    >>> settings = claimlayer.simulate(claims=100, origins=3).study("triangle")
    >>> result = claimlayer.run(claimlayer.Study(**settings, ranges={"methods": []}), jobs=1)
    >>> result.estimates["origin"].to_list()
    ['1990', '1991', '1992', 'total']
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @property
    def reserve(self) -> float:
        """The headline: the whole book's reserve, as selected or else by the study's first method that gives one.

        With incurred losses and no payments, it is the IBNR.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> grid = pl.DataFrame({"year": [2022, 2023], "12": [100, 120], "24": [150, None]})
        >>> claimlayer.run(claimlayer.read_book(grid, layout="triangle", cumulative=True), jobs=1).reserve
        60.0
        """
        if "estimates" not in self._outcome.tables:
            raise InputError("A backtest has no reserve of its own. Its predictions are in the table `backtest`.")
        totals = whole_book_totals(self._outcome.tables)
        if totals.is_empty():
            raise InputError("There is no total, as no method gave a figure for every segment. See the warnings.")
        return float(totals["reserve"][0])

    def chart(self, name: str = "reserves", *, segment: str | None = None) -> Chart:
        """Give one of the report's charts. A notebook shows it, and its `save(path)` writes SVG, PNG or PDF.

        Parameters
        ----------
        name : str, default "reserves"
            Such as "reserves", "walk", "ranges" or "cash_flows". docs/python.md lists them, and so does the error for
            a name that this result does not have.
        segment : str, optional
            One segment, in place of the whole book.

        Returns
        -------
        Chart

        Raises
        ------
        InputError
            If this result has no such chart or segment.

        Examples
        --------
        >>> import claimlayer
        >>> settings = claimlayer.simulate(claims=100, origins=3).study("triangle")
        >>> claimlayer.run(claimlayer.Study(**settings, ranges={"methods": []}), jobs=1).chart("cash_flows")
        <Chart: Payments by future period (Chain ladder)>
        """
        return chart_named(self._outcome, str(name), None if segment is None else str(segment))

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Every table, by name."""
        return {name: readable(table) for name, table in self._outcome.tables.items()}

    @property
    def record(self) -> dict[str, Any]:
        """What run.json holds: versions, settings, input hashes, control totals and warnings."""
        return deepcopy(self._outcome.record)

    @property
    def warnings(self) -> list[str]:
        """The warnings, in the order in which the report lists them."""
        return list(self._outcome.record["warnings"])

    def __getitem__(self, name: str) -> pl.DataFrame:
        if name not in self._outcome.tables:
            raise KeyError(f"This result has no table {name!r}. {nearest(str(name), self._outcome.tables)}")
        return readable(self._outcome.tables[name])

    def __getattr__(self, name: str) -> pl.DataFrame:
        if name.startswith("_"):  # copying and unpickling look for such names before `_outcome` is set
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(error.args[0]) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._outcome.tables]

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the run folder: the tables, report.html, reserves.xlsx and run.json.

        The folder is written whole or not at all. An earlier output of the same command is replaced, and files that
        were added to it are kept.

        Parameters
        ----------
        folder : str or path
            The folder to write.

        Returns
        -------
        pathlib.Path
            The folder.

        Raises
        ------
        InputError
            If the folder holds other work, or cannot be written.

        Examples
        --------
        >>> import tempfile
        >>> import claimlayer
        >>> settings = claimlayer.simulate(claims=100, origins=3).study("triangle")
        >>> result = claimlayer.run(claimlayer.Study(**settings, ranges={"methods": []}), jobs=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     (result.save(folder) / "report.html").is_file()
        True
        """
        record = self._outcome.record
        with (
            whole_folder(as_path(folder, "The run folder"), record["command"]) as draft,
            ThreadPoolExecutor(1) as beside,
        ):
            report = beside.submit(page, self._outcome)  # it mostly waits for the charts
            entries = write_tables(self._outcome.tables, draft)
            write_workbook(self._outcome, draft / WORKBOOK)
            (draft / "report.html").write_text(report.result(), encoding="utf-8")
            write_record(record | {"tables": entries}, draft)
        return Path(folder)

    def _repr_html_(self) -> str:
        return page(self._outcome, for_notebook=True)

    def __repr__(self) -> str:
        """The start of the report as text: its key figures and its summary. Then the names of the tables."""
        outcome = with_exhibits(self._outcome)
        record = outcome.record
        figures = "\n".join(f"{figure.label}: {figure.value}" for figure in headline(outcome))
        summary = summary_table(outcome.tables) if record["command"] == "run" else outcome.tables["backtest_summary"]
        title = f"Result of {record['command']} at {record['settings']['valuation_date']}"
        text = as_plain_text(title, {f"{figures}\n": readable(summary)}, self.warnings)
        return f"{text}\n{textwrap.fill('Tables: ' + ', '.join(self._outcome.tables), _LINE_WIDTH)}"


def open_run(folder: str | os.PathLike[str]) -> Result:
    """Read back a folder that `run` or `backtest` wrote.

    Parameters
    ----------
    folder : str or path
        The run folder.

    Returns
    -------
    Result
        The tables, warnings and record that were saved.

    Raises
    ------
    InputError
        If the folder is not whole, or has a newer format than this release reads.

    Examples
    --------
    >>> import tempfile
    >>> import claimlayer
    >>> settings = claimlayer.simulate(claims=100, origins=3).study("triangle")
    >>> result = claimlayer.run(claimlayer.Study(**settings, ranges={"methods": []}), jobs=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     opened = claimlayer.open_run(result.save(folder))
    >>> opened.estimates.equals(result.estimates)
    True
    """
    return Result(read_outcome(as_path(folder, "The run folder")))
