"""Sets aside the rows that have a fault, where the study allows so many, and lists them.

A fault that belongs to some rows records them in the table `faulty_rows`. If the study allows, they move to
`rows_set_aside`, and the data is staged again with them marked as left out. So they pass through the control totals
like any other row that is not in the Book, and every other check sees the data without them.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import polars as pl

from claimlayer.errors import InputError, counted
from claimlayer.ingest.sources.table import LoadedTable
from claimlayer.ingest.stages import Stages, literal
from claimlayer.study.study import Study
from claimlayer.study.table_sections import TableSection

SET_ASIDE = "set aside for a fault"  # the reason in `left_out`, as the control totals show it
SCHEMA = {"source": pl.String, "place": pl.String, "reason": pl.String, "detail": pl.String, "paid": pl.Float64}


def ways_round(key: str) -> str:
    """End the remedy for a fault in some rows of the table under `key`."""
    return f"leave these rows out with {key}.where, or allow a few with {key}.set_aside_up_to = 0.01."


def record_faulty(stages: Stages, key: str, select: str) -> None:
    """Record the rows of the table under `key` that a select of (row_id, reason, detail) gives."""
    stages.run(f"insert into faulty_rows select {literal(key)}, * from ({select})")


def set_aside_reason(stages: Stages, key: str) -> str | None:
    """Return SQL for the reason of a row that was set aside, if any of that table's was."""
    rows = f"select row_id from rows_set_aside where section = {literal(key)}"
    return f"case when row_id in ({rows}) then {literal(SET_ASIDE)} end" if stages.run(f"{rows} limit 1") else None


@dataclass
class BadRows:
    """The rows that one reading has set aside."""

    stages: Stages
    study: Study
    _counts: dict[str, int] = field(default_factory=dict)

    def _section(self, key: str) -> TableSection:
        section: TableSection = getattr(self.study, key)
        return section

    def _table(self, key: str) -> LoadedTable:
        table: LoadedTable = self.stages.remembered(f"{key}_source")
        return table

    def set_aside_after(self, error: InputError) -> None:
        """Set aside the rows behind an error, or raise it again if they are not all allowed."""
        self.stages.run("insert into rows_set_aside from faulty_rows; delete from faulty_rows")
        counts = dict(self.stages.select("marts/counts_set_aside"))
        if counts == self._counts or not all(self._section(key).set_aside_up_to for key in counts):
            raise error
        self._counts = counts
        for key, count in counts.items():
            n_rows, allowed = self._n_rows(key), self._section(key).set_aside_up_to
            if count > allowed * n_rows * (1 + 1e-12):
                raise InputError(
                    *error.faults,
                    f"{self._table(key).label}: {count:,} of its {n_rows:,} rows have faults, which is "
                    f"{count / n_rows:.2%}, and {key}.set_aside_up_to allows {allowed:.2%}.",
                )
        self.stages.start_again()

    def _n_rows(self, key: str) -> int:
        return int(self.stages.row(f"select count(*) from {self._table(key).relation}")[0])

    def counts_of_other_tables(self) -> pl.DataFrame:
        """Rows for the control totals, for any that were set aside from [claims] or [exposure]."""
        rows = [
            (key, item, None, n_rows)
            for key, count in self._counts.items()
            if key != "losses"
            for item, n_rows in (("source", self._n_rows(key)), (SET_ASIDE, count), ("kept", self._n_rows(key) - count))
        ]
        return pl.DataFrame(rows, ["measure", "item", "amount", "rows"], orient="row")

    def listed(self) -> tuple[pl.DataFrame, list[str]]:
        """The rows that were set aside, each with its place and first fault; and a warning for each table."""
        if not self._counts:
            return pl.DataFrame(schema=SCHEMA), []
        self.stages.set(amounts_are_to_date=self.study.losses.to_date)
        rows = self.stages.select("marts/rows_set_aside")
        described = [
            (self._table(key).label, self._table(key).describe_row(row_id), *rest) for key, row_id, *rest in rows
        ]
        warnings = []
        for key, count in self._counts.items():
            of_table = [row for row, (section, *_) in zip(described, rows, strict=True) if section == key]
            label, place, reason, *_ = of_table[0]
            paid = sum(float(row[-1] or 0.0) for row in of_table)
            warnings.append(
                f"{label}: {counted(count, 'row')} of {self._n_rows(key):,} set aside for a fault"
                + (f", with {paid:,.2f} paid" if paid else "")
                + f" (first: {place}, {reason}). They are in no figure; the table set_aside lists them."
            )
        return pl.DataFrame(described, SCHEMA, orient="row"), warnings
