"""A whole history, future included, and the tables and study file in which an insurer might hold it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
LAYOUTS = ("transactions", "wide", "snapshots", "triangle")
_PERIODS = {12: "year", 6: "half", 3: "quarter", 1: "month"}


@dataclass(frozen=True)
class _Claims:
    """Origins and ages are periods of `months`, counted from 0. The amounts are claims x ages."""

    first_year: int
    months: int
    origin: Array
    report_age: Array
    payments: Array
    covariates: dict[str, Any]
    timing: Array  # claims x 2, uniform: when in their periods the accident and the later events fall
    model: dict[str, Any] = field(default_factory=dict)
    case_reserves: Array | None = None
    policies: pl.DataFrame | None = None
    decimals: int = 2

    @property
    def n_origins(self) -> int:
        return int(self.payments.shape[1])

    def starts(self, period: Array) -> Array:
        first = np.datetime64(f"{self.first_year}-01")
        table = (first + np.arange(2 * self.n_origins + 2) * self.months).astype("datetime64[D]")
        return np.asarray(table[period])

    def dates(self, claim: Array, age: Array) -> Array:
        """The day within an age on which a claim's events happen; never before its accident."""
        start, after = self.starts(self.origin[claim] + age), self.starts(self.origin[claim] + age + 1)
        accident, later = self.timing[claim].T
        share = np.where(age == 0, accident + later * (1 - accident), later)
        return np.asarray(start + (share * (after - start).astype(int)).astype(int))

    def attributes(self) -> pl.DataFrame:
        claim = np.arange(len(self.origin))
        start, after = self.starts(self.origin), self.starts(self.origin + 1)
        accident = start + (self.timing[:, 0] * (after - start).astype(int)).astype(int)
        reported = self.dates(claim, self.report_age)
        return pl.DataFrame(
            {"claim_id": claim + 1, "accident_date": accident, "report_date": reported} | self.covariates
        )


class History:
    """What `simulate` returns."""

    def __init__(self, claims: _Claims) -> None:
        self._claims = claims

    @property
    def valuation_date(self) -> date:
        """The end of the last origin."""
        day: date = (self._claims.starts(np.array(self._claims.n_origins)) - 1).item()
        return day

    def truth(self) -> pl.DataFrame:
        """By origin and in total: paid by the valuation date, and what is paid after it."""
        claims, rows = self._claims, []
        for origin in range(claims.n_origins):
            own, known = claims.origin == origin, claims.n_origins - origin
            future = claims.payments[own, known:].sum(axis=1)
            unreported = future[claims.report_age[own] >= known].sum()
            year, part = divmod(origin, 12 // claims.months)
            suffix = {12: "", 6: f"H{part + 1}", 3: f"Q{part + 1}", 1: f"-{part + 1:02}"}[claims.months]
            amounts = claims.payments[own, :known].sum(), future.sum(), future.sum() - unreported, unreported
            rows.append((f"{claims.first_year + year}{suffix}", *amounts))
        table = pl.DataFrame(rows, ["origin", "latest", "reserve", "reported", "unreported"], orient="row")
        return pl.concat([table, table.sum().with_columns(origin=pl.lit("total"))])

    def study(self, layout: str = "transactions") -> dict[str, Any]:
        """The settings that read this history, with data frames as their sources."""
        if layout not in LAYOUTS:
            raise ValueError(f"There is no layout {layout!r}. Choose from {', '.join(LAYOUTS)}.")
        claims = self._claims
        settings: dict[str, Any] = {"valuation_date": self.valuation_date}
        if claims.months != 12:
            settings["calendar"] = {"origin": _PERIODS[claims.months]}
        table, keys = {"wide": _wide, "triangle": _triangle}.get(layout, lambda own: _dated(own, layout))(claims)
        ids = {} if layout == "triangle" else {"claim_id": "claim_id", "report_date": "report_date"}
        settings["losses"] = {"source": table, "layout": layout, "accident_date": "accident_date"} | ids | keys
        if layout != "triangle":
            if claims.policies is not None:
                settings["exposure"] = {"source": claims.policies, "accident_date": "start_date", "count": "policies"}
            settings["model"] = dict(claims.model)
        return settings

    def write(self, folder: str | Path, *, layout: str = "transactions", parquet: bool = False) -> Path:
        """Write the data, truth.csv and study.toml. Returns the study file."""
        folder, settings = Path(folder), self.study(layout)
        folder.mkdir(parents=True, exist_ok=True)
        for section, name in (("losses", "claims"), ("exposure", "policies")):
            if section in settings:
                table, path = (settings[section]["source"], folder / f"{name}.{'parquet' if parquet else 'csv'}")
                (table.write_parquet if parquet else table.write_csv)(path)
                settings[section]["source"] = path.name
        self.truth().write_csv(folder / "truth.csv", float_precision=2)
        lines = ["format = 1", f"valuation_date = {settings.pop('valuation_date')}"]
        for section, keys in settings.items():
            lines += ["", f"[{section}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
        (folder / "study.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return folder / "study.toml"


def _levels(claims: _Claims) -> dict[str, Array]:
    """The measures that stand at a level, if the scenario has them."""
    if claims.case_reserves is None:
        return {}
    return {"case_reserve": claims.case_reserves, "is_open": (claims.case_reserves > 0).astype(int)}


def _wide(claims: _Claims) -> tuple[pl.DataFrame, dict[str, Any]]:
    measures = {"paid": claims.payments.cumsum(axis=1).round(claims.decimals)} | _levels(claims)
    names = {key: [f"{key}_{(age + 1) * claims.months}" for age in range(claims.n_origins)] for key in measures}
    columns = [pl.Series(name, measures[key][:, age]) for key in measures for age, name in enumerate(names[key])]
    return claims.attributes().hstack(columns), {"cumulative": True} | names


def _dated(claims: _Claims, layout: str) -> tuple[pl.DataFrame, dict[str, Any]]:
    """A row when a claim is reported, and whenever something changes."""
    measures = {"paid": claims.payments} | _levels(claims)
    changed = (claims.payments != 0) | (np.arange(claims.n_origins) == claims.report_age[:, None])
    if claims.case_reserves is not None:
        movement = np.diff(claims.case_reserves, axis=1, prepend=0.0).round(2)
        changed |= movement != 0
        if layout == "transactions":
            measures["case_reserve"] = movement
    if layout == "snapshots":
        measures["paid"] = claims.payments.cumsum(axis=1).round(claims.decimals)
    claim, age = np.nonzero(changed)
    columns = {"date": claims.dates(claim, age)} | {key: values[changed] for key, values in measures.items()}
    return claims.attributes()[claim].hstack(pl.DataFrame(columns)), {key: key for key in columns}


def _triangle(claims: _Claims) -> tuple[pl.DataFrame, dict[str, Any]]:
    sums = np.zeros((claims.n_origins, claims.n_origins))
    np.add.at(sums, claims.origin, claims.payments)
    origin, age = np.indices(sums.shape).reshape(2, -1)
    cells = {
        "accident_date": claims.starts(origin),
        "age": (age + 1) * claims.months,
        "paid": sums.cumsum(axis=1).round(claims.decimals).ravel(),
    }
    return pl.DataFrame(cells), {"age": "age", "paid": "paid", "cumulative": True}
