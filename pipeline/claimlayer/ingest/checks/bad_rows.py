"""Sets aside the rows that have a fault, where the study allows so many, and lists them.

A fault that belongs to some rows records them in the table `faulty_rows`. If the study allows, they move to
`rows_set_aside`, and the data is staged again with them marked as left out. So they pass through the control totals
like any other row that is not in the Book, and every other check sees the data without them.

A payment whose only fault is to have no real id loses nothing: it is kept, as a claim of its own.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date

import polars as pl

from claimlayer.book.segment import Segment
from claimlayer.errors import GraveWarning, InputError, counted, listing
from claimlayer.ingest.sources.table import LoadedTable
from claimlayer.ingest.stages import Stages, literal
from claimlayer.study.study import Study
from claimlayer.study.table_sections import TableSection

SET_ASIDE = "set aside for a fault"  # the reason in `left_out`, as the control totals show it
SCHEMA = {"source": pl.String, "place": pl.String, "reason": pl.String, "detail": pl.String, "paid": pl.Float64}
SCHEMA |= {"origin": pl.String, "share_of_origin": pl.Float64}
_GRAVE_SHARE = 0.02  # of an origin's payments; its reserve is lower by about as much
_MOST_SHARE = 0.5  # of the rows, for set_aside_up_to
_WITHOUT_ID = "rows_without_id"


def ways_round(key: str, share: float = 0.01) -> str:
    """End the remedy for a fault in a `share` of the rows of the table under `key`."""
    return f"leave these rows out with {key}.where{_allowing(key, share)}."


def _allowing(key: str, share: float) -> str:
    enough = math.ceil(100 * share - 1e-9) / 100
    return f", or allow a few with {key}.set_aside_up_to = {enough:g}" if enough <= _MOST_SHARE else ""


def record_faulty(stages: Stages, key: str, select: str) -> None:
    """Record the rows of the table under `key` that a select of (row_id, reason, detail) gives."""
    stages.run(f"insert into faulty_rows select {literal(key)}, * from ({select})")


def set_aside_reason(stages: Stages, key: str) -> str | None:
    """Return SQL for the reason of a row that was set aside, if any of that table's was."""
    rows = f"select row_id from rows_set_aside where section = {literal(key)}"
    return f"case when row_id in ({rows}) then {literal(SET_ASIDE)} end" if stages.run(f"{rows} limit 1") else None


def with_own_ids(stages: Stages, claim_id: str) -> str:
    """Return SQL for the losses' ids, in which each row that is kept without a real one has its own."""
    if not stages.has(_WITHOUT_ID):
        return claim_id
    return f"if(row_id in (from {_WITHOUT_ID}), '(no id) ' || (row_id + 1), ({claim_id})::varchar)"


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
        if self._keeps_rows_without_id():
            self.stages.run("delete from faulty_rows")
            self.stages.start_again()
            return
        self.stages.run("insert into rows_set_aside from faulty_rows; delete from faulty_rows")
        counts = dict(self.stages.select("marts/counts_set_aside"))
        if not counts:
            raise error
        if counts == self._counts or not all(self._section(key).set_aside_up_to for key in counts):
            raise InputError(*self._with_shares_needed(error.faults, counts)) from None
        self._counts = counts
        for key, count in counts.items():
            n_rows, allowed = self._n_rows(key), self._section(key).set_aside_up_to
            if count > allowed * n_rows * (1 + 1e-12):
                raise InputError(
                    *self._with_shares_needed(error.faults, counts),
                    f"{self._table(key).label}: {count:,} of its {n_rows:,} rows have faults, which is "
                    f"{count / n_rows:.2%}, and {key}.set_aside_up_to allows {allowed:.2%}.",
                )
        self.stages.start_again()

    def _with_shares_needed(self, faults: Sequence[str], counts: dict[str, int]) -> list[str]:
        """Each fault's remedy names a share of the rows, which can be put right only once all have been counted."""
        reworded = list(faults)
        for key, count in counts.items():
            needed = _allowing(key, count / self._n_rows(key))
            reworded = [re.sub(rf", or allow a few with {key}\S+ = [\d.]*\d", needed, fault) for fault in reworded]
        return reworded

    def _keeps_rows_without_id(self) -> bool:
        """Note the payments that lack only an id, if there are any, and no more than may be set aside."""
        stages, losses = self.stages, self.study.losses
        if losses.layout != "transactions" or self.study.claims or not losses.set_aside_up_to:
            return False
        of_ids = "from faulty_rows where reason in ('no claim id', 'accident dates in different origins') limit 1"
        if stages.has(_WITHOUT_ID) or not stages.run(of_ids):
            return False
        stages.table("marts/rows_without_id")
        count, first = stages.row(f"select count(*), min(row_id) from {_WITHOUT_ID}")
        if not 0 < count <= losses.set_aside_up_to * self._n_rows("losses") * (1 + 1e-12):
            return False
        table = self._table("losses")
        kept = (
            f"{table.label}: {counted(count, 'row')} with a blank or a placeholder for the claim id (first: "
            f"{table.describe_row(first)}). Each is kept, as a claim of its own."
        )
        stages.once(_WITHOUT_ID, lambda: stages.warnings.append(kept))
        return True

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

    def listed(
        self, segments: Sequence[Segment], accident_of: Callable[[int], date | None]
    ) -> tuple[pl.DataFrame, list[str]]:
        """The rows that were set aside, each with its place and first fault; and a warning for each table.

        `accident_of` reads the accident date of a row of the losses, if it can.
        """
        if not self._counts:
            return pl.DataFrame(schema=SCHEMA), []
        self.stages.set(amounts_are_to_date=self.study.losses.to_date)
        calendar, rows = self.study.calendar.resolve(), []
        for key, row_id, reason, detail, paid, accident in self.stages.select("marts/rows_set_aside"):
            accident = accident or (accident_of(row_id) if paid else None)
            origin = calendar.label(calendar.origin_of(accident)) if accident else None
            rows.append(
                (key, self._table(key).label, self._table(key).describe_row(row_id), reason, detail, paid, origin)
            )
        in_book: Counter[str] = Counter()
        for segment in segments:
            in_book.update(dict(zip(segment.grid.origins, segment.paid_to_date.tolist(), strict=True)))
        schema = {"key": pl.String} | {name: kind for name, kind in SCHEMA.items() if name != "share_of_origin"}
        of_origin = pl.col("origin").replace_strict(in_book, default=0.0, return_dtype=pl.Float64)
        share = pl.col("paid") / (of_origin + pl.col("paid").sum().over("origin"))
        listed = pl.DataFrame(rows, schema, orient="row").with_columns(
            share_of_origin=pl.when(pl.col("origin").is_not_null() & share.is_finite()).then(share)
        )
        return listed.drop("key"), [self._warning(key, listed.filter(key=key)) for key in self._counts]

    def _warning(self, key: str, rows: pl.DataFrame) -> str:
        label, place, reason = rows.select("source", "place", "reason").row(0)
        paid = float(rows["paid"].sum())
        by_origin = rows.drop_nulls("share_of_origin").group_by("origin").agg(share=pl.col("share_of_origin").sum())
        largest_first = by_origin.filter(pl.col("share") != 0).sort(-pl.col("share").abs(), "origin").rows()
        warning = f"{label}: {counted(len(rows), 'row')} of {self._n_rows(key):,} set aside for a fault"
        warning += f", with {paid:,.2f} paid" if paid else ""
        warning += f" (first: {place}, {reason}). "
        if largest_first:
            shares = listing([f"{share:.1%} of origin {origin}" for origin, share in largest_first], most=3)
            warning += f"They are {shares}. "
        warning += "They are in no figure; the table set_aside lists them."
        return GraveWarning(warning) if largest_first and abs(largest_first[0][1]) > _GRAVE_SHARE else warning
