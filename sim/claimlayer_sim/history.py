"""A whole history, future included, and the tables and study file in which an insurer might hold it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl
import tomlkit
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
LAYOUTS = ("transactions", "wide", "snapshots", "triangle")
_BY_CLAIM = ("origin", "report_age", "payments", "timing", "case_reserves", "is_open")
_CELLS_IN_BLOCK = 1_000_000  # claims x ages
_ROWS_IN_GROUP = 250_000  # of a Parquet file, whose groups a reader shares among its threads
_PERIOD_NAMES = {12: "year", 6: "half", 3: "quarter", 1: "month"}


@dataclass(frozen=True)
class SimulatedClaims:
    """What a scenario draws. Origins and ages are periods of `months`, counted from 0; there are as many of each."""

    first_year: int
    months: int
    origin: Array  # by claim
    report_age: Array  # by claim
    payments: Array  # claims x ages, as increments
    covariates: dict[str, Any]  # columns by name
    timing: Array  # claims x 2, uniform: when in their periods the accident and the later events fall
    model: dict[str, Any] = field(default_factory=dict)  # the study's [model] section that suits the scenario
    case_reserves: Array | None = None  # claims x ages, as they stand at the end of each age
    is_open: Array | None = None  # likewise; without it, a claim is open while it has a case reserve
    policies: pl.DataFrame | None = None
    decimals: int = 2  # of the payments, and so of their sums
    first_id: int = 1

    @property
    def n_origins(self) -> int:
        return int(self.payments.shape[1])

    def blocks(self) -> list[SimulatedClaims]:
        """Split the claims, in order, into views that are each small enough to lay out as a table."""
        size, blocks = max(1, _CELLS_IN_BLOCK // self.n_origins), []
        for start in range(0, max(1, len(self.origin)), size):
            rows = slice(start, start + size)
            by_claim = {name: values[rows] for name in _BY_CLAIM if (values := getattr(self, name)) is not None}
            covariates = {name: values[rows] for name, values in self.covariates.items()}
            blocks.append(replace(self, **by_claim, covariates=covariates, first_id=self.first_id + start))
        return blocks

    def starts(self, period: Array) -> Array:
        """Give the first day of each calendar period, where period 0 is the first origin."""
        first_month = np.datetime64(f"{self.first_year}-01")
        first_days = (first_month + np.arange(2 * self.n_origins + 2) * self.months).astype("datetime64[D]")
        return np.asarray(first_days[period])

    def _day_in(self, period: Array, share: Array) -> Array:
        """Give the day that lies a share of the way through each calendar period."""
        start = self.starts(period)
        days = (self.starts(period + 1) - start).astype(int)
        return np.asarray(start + (share * days).astype(int))

    def dates(self, claim: Array, age: Array) -> Array:
        """Give the day within an age on which a claim's events happen. It is never before the accident."""
        accident, later = self.timing[claim].T
        share = np.where(age == 0, accident + later * (1 - accident), later)
        return self._day_in(self.origin[claim] + age, share)

    def attributes(self) -> pl.DataFrame:
        """Make a table with a row for each claim: its id, its accident and report dates, and its covariates."""
        claim = np.arange(len(self.origin))
        columns = {
            "claim_id": claim + self.first_id,
            "accident_date": self._day_in(self.origin, self.timing[:, 0]),
            "report_date": self.dates(claim, self.report_age),
        }
        return pl.DataFrame(columns | self.covariates)

    def origin_label(self, origin: int) -> str:
        """Name an origin, as in 1990, 1990H2, 1990Q3 or 1990-07."""
        year, part = divmod(origin, 12 // self.months)
        suffix = {12: "", 6: f"H{part + 1}", 3: f"Q{part + 1}", 1: f"-{part + 1:02}"}[self.months]
        return f"{self.first_year + year}{suffix}"


class History:
    """A simulated claim history, future included. `simulate` returns one.

    Examples
    --------
    >>> import claimlayer
    >>> history = claimlayer.simulate(claims=100, origins=3)
    >>> claimlayer.read_book(history.study()).n_claims
    100
    """

    def __init__(self, claims: SimulatedClaims) -> None:
        self._claims = claims

    @property
    def valuation_date(self) -> date:
        """The last day of the last origin, at which the study values the book."""
        day: date = (self._claims.starts(np.array(self._claims.n_origins)) - 1).item()
        return day

    def truth(self) -> pl.DataFrame:
        """Give what had been paid by the valuation date, and what was paid after it.

        Returns
        -------
        polars.DataFrame
            A row for each origin and one for the total. `latest` is paid to date. `reserve` is paid later, and is split
            into `reported` and `unreported` by whether the claim had been reported by the valuation date.

        Examples
        --------
        >>> import claimlayer
        >>> truth = claimlayer.simulate(claims=100, origins=3).truth()
        >>> truth["origin"].to_list()
        ['1990', '1991', '1992', 'total']
        >>> (truth["reserve"] > 0).to_list()
        [False, True, True, True]
        """
        claims = self._claims
        rows = []
        for origin in range(claims.n_origins):
            in_origin = claims.origin == origin
            known_ages = claims.n_origins - origin
            latest = claims.payments[in_origin, :known_ages].sum()
            future_by_claim = claims.payments[in_origin, known_ages:].sum(axis=1)
            reserve = future_by_claim.sum()
            unreported = future_by_claim[claims.report_age[in_origin] >= known_ages].sum()
            rows.append((claims.origin_label(origin), latest, reserve, reserve - unreported, unreported))
        table = pl.DataFrame(rows, ["origin", "latest", "reserve", "reported", "unreported"], orient="row")
        return pl.concat([table, table.sum().with_columns(origin=pl.lit("total"))])

    def study(self, layout: str = "transactions") -> dict[str, Any]:
        """Give the settings of a study that reads this history, with data frames as its sources.

        Parameters
        ----------
        layout : str, default "transactions"
            The layout of the losses: "transactions", "wide", "snapshots" or "triangle".

        Returns
        -------
        dict
            Settings for `claimlayer.run` or `claimlayer.Study`. The data includes the future, which the study's
            valuation date cuts off.

        Raises
        ------
        ValueError
            If there is no such layout.

        Examples
        --------
        >>> import claimlayer
        >>> settings = claimlayer.simulate(claims=100, origins=3).study("wide")
        >>> settings["losses"]["paid"]
        ['paid_12', 'paid_24', 'paid_36']
        """
        if layout not in LAYOUTS:
            raise ValueError(f"There is no layout {layout!r}. Choose from {', '.join(LAYOUTS)}.")
        claims = self._claims
        settings: dict[str, Any] = {"valuation_date": self.valuation_date}
        if claims.months != 12:
            settings["calendar"] = {"origin": _PERIOD_NAMES[claims.months]}
        settings["losses"] = _losses_section(claims, layout)
        if layout != "triangle":
            if claims.policies is not None:
                settings["exposure"] = {"source": claims.policies, "accident_date": "start_date", "count": "policies"}
            settings["model"] = dict(claims.model)
        return settings

    def write(self, folder: str | Path, *, layout: str = "transactions", parquet: bool = False) -> Path:
        """Write the data, the true reserve in truth.csv, and a study file that reads the data.

        Parameters
        ----------
        folder : str or path
            The folder to write in. It is made if need be, and files of the same names are replaced.
        layout : str, default "transactions"
            The layout of the losses: "transactions", "wide", "snapshots" or "triangle".
        parquet : bool, default False
            Write the data as Parquet in place of CSV.

        Returns
        -------
        pathlib.Path
            The study file, study.toml.

        Examples
        --------
        >>> import tempfile
        >>> import claimlayer
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study_file = claimlayer.simulate(claims=100, origins=3).write(folder)
        ...     sorted(path.name for path in study_file.parent.iterdir())
        ['claims.csv', 'study.toml', 'truth.csv']
        """
        folder = Path(folder)
        # The table of all the claims' records would be many times the size of the history, so it is never made.
        blocks = [self._claims] if layout == "triangle" else self._claims.blocks()
        settings = History(blocks[0]).study(layout)
        folder.mkdir(parents=True, exist_ok=True)
        later = (_losses_section(block, layout)["source"] for block in blocks[1:])
        for section, name, rest in (("losses", "claims", later), ("exposure", "policies", ())):
            if section in settings:
                tables = chain([settings[section]["source"]], rest)
                settings[section]["source"] = _write_tables(tables, folder, name, parquet=parquet)
        self.truth().write_csv(folder / "truth.csv", float_precision=2)
        study_file = folder / "study.toml"
        study_file.write_text(tomlkit.dumps({"format": 1} | settings), encoding="utf-8")
        return study_file


def _write_tables(tables: Iterator[pl.DataFrame], folder: Path, name: str, *, parquet: bool) -> str:
    """Write some tables one after another as one file, and return its name."""
    path = folder / f"{name}.{'parquet' if parquet else 'csv'}"
    if parquet:
        from pyarrow.parquet import ParquetWriter

        first = next(tables).to_arrow()
        with ParquetWriter(path, first.schema, compression="zstd") as writer:
            for rows in chain([first], (table.to_arrow() for table in tables)):
                writer.write_table(rows, _ROWS_IN_GROUP)
    else:
        with path.open("wb") as file:
            for number, table in enumerate(tables):
                table.write_csv(file, include_header=number == 0)
    return path.name


def _losses_section(claims: SimulatedClaims, layout: str) -> dict[str, Any]:
    """Make a study's [losses] section. Each layout's function gives the table, and the keys that describe it."""
    if layout == "triangle":
        table, keys = _triangle_table(claims)
    elif layout == "wide":
        table, keys = _wide_table(claims)
    else:
        table, keys = _dated_table(claims, layout)
    section = {"source": table, "layout": layout, "accident_date": "accident_date"}
    if layout != "triangle":
        section |= {"claim_id": "claim_id", "report_date": "report_date"}
    return section | keys


def _case_measures(claims: SimulatedClaims) -> dict[str, Array]:
    """Give the case reserves and the open flags, each claims x ages, if the scenario has them."""
    measures = {}
    if claims.case_reserves is not None:
        measures = {"case_reserve": claims.case_reserves, "is_open": (claims.case_reserves > 0).astype(int)}
    if claims.is_open is not None:
        measures["is_open"] = claims.is_open.astype(int)
    return measures


def _wide_table(claims: SimulatedClaims) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Lay out a row for each claim, with a column for each measure and age."""
    measures = {"paid": claims.payments.cumsum(axis=1).round(claims.decimals)} | _case_measures(claims)
    names = {}
    columns = []
    for measure, values in measures.items():
        names[measure] = [f"{measure}_{(age + 1) * claims.months}" for age in range(claims.n_origins)]
        columns += [pl.Series(name, values[:, age]) for age, name in enumerate(names[measure])]
    return claims.attributes().hstack(columns), {"cumulative": True} | names


def _dated_table(claims: SimulatedClaims, layout: str) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Lay out a row when a claim is reported, and another whenever something changes.

    Transactions hold the changes in the amounts, and snapshots hold the amounts as they stand.
    """
    measures = {"paid": claims.payments} | _case_measures(claims)
    changed = (claims.payments != 0) | (np.arange(claims.n_origins) == claims.report_age[:, None])
    if claims.case_reserves is not None:
        movement = np.diff(claims.case_reserves, axis=1, prepend=0.0).round(2)
        changed |= movement != 0
        if layout == "transactions":
            measures["case_reserve"] = movement
    if claims.is_open is not None:
        changed |= np.diff(measures["is_open"], axis=1, prepend=0) != 0
    if layout == "snapshots":
        measures["paid"] = claims.payments.cumsum(axis=1).round(claims.decimals)
    claim, age = np.nonzero(changed)
    columns = {"date": claims.dates(claim, age)} | {key: values[changed] for key, values in measures.items()}
    return claims.attributes()[claim].hstack(pl.DataFrame(columns)), {key: key for key in columns}


def _triangle_table(claims: SimulatedClaims) -> tuple[pl.DataFrame, dict[str, Any]]:
    """Lay out a row for each origin and age of the full square, with the losses paid to date."""
    sums = np.zeros((claims.n_origins, claims.n_origins))
    np.add.at(sums, claims.origin, claims.payments)
    origin, age = np.indices(sums.shape).reshape(2, -1)
    cells = {
        "accident_date": claims.starts(origin),
        "age": (age + 1) * claims.months,
        "paid": sums.cumsum(axis=1).round(claims.decimals).ravel(),
    }
    return pl.DataFrame(cells), {"age": "age", "paid": "paid", "cumulative": True}
