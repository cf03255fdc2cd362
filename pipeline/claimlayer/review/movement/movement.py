"""The change in the ultimates since an earlier run, in steps that add up.

    release              the earlier settings at the earlier date, by today's code; less the earlier ultimate. There is
                         no such step unless the earlier run was made by another release.
    restated_data        the same on today's data; less that
    experience           the earlier settings at today's date, for the same accidents; less that
    ensemble_reweighing  what an ensemble changed by itself since: its weights and its restatement. Experience is
                         measured with those as they were. There is no such step unless the earlier headline had one.
    new_origins          the ultimate of the accidents since then, by the earlier settings
    assumptions          today's ultimate, less all the above

So experience includes what the new diagonals do to the averages, and assumptions are what the actuary changed. Where
the earlier settings cannot be run again, the first two steps are measured on the losses themselves, and the run says
so.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL, Segment, latest_of
from claimlayer.errors import InputError, listing
from claimlayer.numerics.arrays import Floats
from claimlayer.periods import is_month_end, month_of
from claimlayer.review.movement.claims import claims_behind
from claimlayer.review.movement.previous import PreviousRun, of_whole_book
from claimlayer.review.movement.refits import Refits, at_earlier_date, later_share, read_as_before
from claimlayer.review.outcome import Findings, Rank, library_versions
from claimlayer.review.output_tables import TOTAL
from claimlayer.review.queries import CARRIED_ULTIMATE
from claimlayer.runtime.runner import Runner
from claimlayer.study.study import Study

RELEASE, REWEIGHING = "release", "ensemble_reweighing"
STEPS = (RELEASE, "restated_data", "experience", REWEIGHING, "new_origins", "assumptions")
_KEYS = ["segment", "origin"]
_ROUNDING = 1e-9  # of the ultimates; a fit that is repeated differs by no more
_NOTABLE = 0.05  # of the earlier reserve


@dataclass
class Movement:
    previous: PreviousRun
    study: Study
    book: BookData
    runner: Runner

    def __post_init__(self) -> None:
        self._notes: list[str] = []
        if self.previous.valuation_date > self.book.valuation_date:
            raise InputError(
                f"previous: that run is valued at {self.previous.valuation_date}, after this one's "
                f"{self.book.valuation_date}."
            )

    def tables(self, summary: pl.DataFrame, findings: Findings) -> dict[str, pl.DataFrame]:
        """`summary` has today's ultimates."""
        today = summary.filter(pl.col("origin") != TOTAL).select(*_KEYS, "ultimate")
        against = self._actual_against_expected()
        steps = self._steps(self._comparable(today, self.book.segment_names), against)
        is_shown = {RELEASE: self.previous.is_of_other_release, REWEIGHING: self.previous.chose_for_itself}
        names = [step for step in STEPS if is_shown.get(step, True)]
        movement = _with_totals(steps, _KEYS).unpivot(names, index=_KEYS, variable_name="step", value_name="change")
        order = pl.int_range(pl.len()) % (pl.len() // len(names))
        tables = {"movement": movement.sort(order, maintain_order=True)}
        if len(against):
            difference = (pl.col("actual") - pl.col("expected")).alias("difference")
            shown = against.select(*_KEYS, "measure", "previous", "restated", "expected", "actual")
            tables["actual_vs_expected"] = _with_totals(shown, _KEYS, known="actual").with_columns(difference)
        if self.book.n_claims and self.study.losses.claim_id and self._cut:
            claims = findings.table("claims") if findings.has("claims") else None
            tables["movement_claims"] = claims_behind(self._cut, self.book, self.previous, claims)
        if not self._has_same_segments:
            self._notes.append("The earlier run has other segments, so the movement is only of the whole book.")
        findings.warn(ALL, *self._notes, rank=Rank.DATA)
        self._query(tables["movement"], findings)
        self._query_typed_ultimates(findings)
        return tables

    @property
    def _has_same_segments(self) -> bool:
        return self.previous.segment_columns == list(self.study.segments)

    def _comparable(self, table: pl.DataFrame, segments: list[str]) -> pl.DataFrame:
        """The rows of single segments; or the whole book's, if the two runs divide it differently."""
        if self._has_same_segments and self.study.segments and (table["segment"] != ALL).any():
            return table.filter(pl.col("segment") != ALL)
        return of_whole_book(table, segments)

    def _summed(self, table: pl.DataFrame) -> pl.DataFrame:
        """Rows by single segments, as `_comparable` would give them."""
        if self._has_same_segments:
            return table
        return _added(table.with_columns(segment=pl.lit(ALL)), _KEYS)

    # Today's data, read as the earlier run would.

    @cached_property
    def _as_before(self) -> tuple[Study, BookData] | None:
        try:
            study = self.previous.settings_for(self.study, self.book.origins[-1])
            return study, read_as_before(study, self.study, self.book, self.runner)
        except InputError as error:
            self._note_no_refit(error)
            return None

    def _note_no_refit(self, error: InputError) -> None:
        self._notes.append(
            f"The earlier run could not be repeated on today's data: {str(error).rstrip('.')}. So in the movement, "
            "experience is only actual less expected losses, and its effect on the reserve is under assumptions."
        )

    @cached_property
    def _cut(self) -> BookData | None:
        study, book = self._as_before or (self.study, self.book)
        try:
            return at_earlier_date(self.previous, study, book, self.runner)
        except InputError as error:
            self._notes.append(
                f"Today's data cannot be read as at {self.previous.valuation_date}, so the movement counts any "
                f"restatement as experience, and divides a part origin by time. ({error.faults[0]})"
            )
            return None

    def _refits(self) -> pl.DataFrame | None:
        if self._as_before is None:
            return None
        refits = Refits(self.previous, *self._as_before, self._cut, self.study, self.runner)
        try:
            ultimates = refits.ultimates()
        except InputError as error:
            self._note_no_refit(error)
            return None
        self._notes += refits.notes
        return self._summed(_added(ultimates, _KEYS))

    # The tables.

    def _steps(self, today: pl.DataFrame, against: pl.DataFrame) -> pl.DataFrame:
        """By segment and origin, each step's change. They are the differences between these ultimates, in turn.

        earlier: as the earlier run gave it.
        then: the earlier settings, on today's data cut at the earlier date.
        now: the earlier settings, on today's data. `new` is its part for accidents since the earlier date.
        ultimate: today's.
        """
        refits = self._refits()
        table = self._comparable(self.previous.estimates, self.previous.segments).select(*_KEYS, earlier="ultimate")
        measured = against.select(*_KEYS, "restated", surprise=pl.col("actual") - pl.col("expected"))
        table = today.join(table, on=_KEYS, how="full", coalesce=True).join(measured, on=_KEYS, how="left")
        if refits is not None:
            table = table.join(refits, on=_KEYS, how="left")
        table = table.sort(_KEYS).fill_null(0.0)
        if refits is None or self._cut is None:
            table = table.with_columns(then=pl.col("earlier") + pl.col("restated"), release=0.0)
        if refits is None:  # the later accidents take their share of today's ultimate
            origin, last = pl.col("origin"), self.previous.last_origin
            new_share = (origin > last) + (origin == last) * later_share(self.previous, self.study, self.book)
            table = table.with_columns(new=new_share * pl.col("ultimate"), reweighing=0.0)
            table = table.with_columns(now=pl.sum_horizontal("then", "surprise", "new"))
        table = table.with_columns(
            pl.col("reweighing").alias(REWEIGHING),
            restated_data=pl.col("then") - pl.col("earlier") - pl.col(RELEASE),
            experience=pl.col("now") - pl.sum_horizontal("then", "new", "reweighing"),
            new_origins="new",
            assumptions=pl.col("ultimate") - pl.col("now"),
        )
        is_rounding = pl.col(*STEPS).abs() <= _ROUNDING * pl.col("ultimate").abs()
        return table.select(*_KEYS, pl.when(~is_rounding).then(pl.col(*STEPS)).otherwise(0.0).name.keep())

    def _actual_against_expected(self) -> pl.DataFrame:
        """By segment and origin, on the losses that the earlier headline developed. `actual` is net of restatements."""
        then, now = self.previous.valuation_date, self.book.valuation_date
        months = (
            month_of(now) - month_of(then) if is_month_end(then) and is_month_end(now) else (now - then).days / 30.4375
        )
        names = self.previous.segments
        expected = pl.concat(self.previous.expected(name, months).with_columns(segment=pl.lit(name)) for name in names)
        measure = next(iter(expected["measure"]), "paid")
        expected = self._summed(expected.filter(measure=measure))
        if measure == "incurred" and self.book.segments[0].incurred is None:
            expected = expected.clear()
        table = expected.join(self._losses(self.book, measure, "today"), on=_KEYS, how="left", maintain_order="left")
        if self._cut and (measure == "paid" or self._cut.segments[0].incurred is not None):
            table = table.join(self._losses(self._cut, measure, "then"), on=_KEYS, how="left", maintain_order="left")
        else:
            table = table.with_columns(then="previous")
        actual = pl.when(pl.col("origin") >= self.book.origins[0]).then(pl.col("today") - pl.col("then"))
        return table.with_columns(pl.col("today", "then").fill_null(0.0)).with_columns(
            restated=pl.col("then") - pl.col("previous"), actual=actual.fill_nan(None)
        )

    def _losses(self, book: BookData, measure: str, name: str) -> pl.DataFrame:
        """Losses to date on the accidents that the earlier run covered."""
        parts = [
            pl.DataFrame(
                {"segment": segment.name, "origin": segment.grid.origins, name: self._covered(segment, measure)}
            )
            for segment in book.segments
        ]
        return self._summed(pl.concat(parts))

    def _covered(self, segment: Segment, measure: str) -> Floats:
        """NaN for an origin that was not over, if its later accidents cannot be told from the earlier ones."""
        previous, grid = self.previous, segment.grid
        losses = latest_of(segment.on_basis(measure).recorded_losses)
        if (
            previous.earned_share == 1
            or grid.valuation_date == previous.valuation_date
            or previous.last_origin not in grid.origins
        ):
            return losses
        origin, last_day = (
            grid.origins.index(previous.last_origin),
            grid.calendar.day_in_origin(previous.valuation_date),
        )
        losses[origin] = np.nan
        is_period_end = (
            is_month_end(previous.valuation_date) and (last_day // 32 + 1) % (segment.accident_months or 1) == 0
        )
        if segment.blocks is not None and (not segment.accident_months or is_period_end):
            blocks = [block for block in segment.blocks if block.origin == origin]
            losses[origin] = sum(block.losses(measure)[block.accident_day <= last_day, -1].sum() for block in blocks)
        return losses

    def _query(self, movement: pl.DataFrame, findings: Findings) -> None:
        """Point out the steps that a reviewer must explain: segments that came or went, restated data, a release."""
        reserve = abs(of_whole_book(self.previous.estimates, self.previous.segments)["reserve"].to_numpy().sum())
        restated = dict(movement.filter(origin=TOTAL, step="restated_data").select("segment", "change").rows())
        change, before, now = restated[ALL], self.previous.segments, self.book.segment_names
        for verb, names, others in (("new", now, before), ("gone", before, now)):
            if self._has_same_segments and (moved := [name for name in names if name not in others]):
                effect = sum(restated.get(name, 0.0) for name in moved)
                change -= effect
                doubt = (
                    f"Some segments are {verb} since the last review ({{}}). The movement has them as restated data."
                )
                findings.query(ALL, doubt, f"{listing(moved)}, for {effect:+,.0f}", effect=effect)
        if abs(change) > _NOTABLE * reserve:
            doubt = "The data up to the last review has been restated since ({}). Find out what was corrected."
            findings.query(ALL, doubt, f"{change:+,.0f} on the ultimates", effect=change)
        change = movement.filter(segment=ALL, origin=TOTAL, step=RELEASE)["change"].to_numpy().sum()
        if abs(change) > _NOTABLE * reserve:
            doubt = (
                f"claimlayer {library_versions()['claimlayer']} gives the last review other figures than "
                f"{self.previous.release} did ({{}}). The manual's page on upgrading says why."
            )
            findings.query(ALL, doubt, f"{change:+,.0f} on the ultimates", effect=change)

    def _query_typed_ultimates(self, findings: Findings) -> None:
        """An ultimate that was typed for the earlier date knows nothing of what came since."""
        earlier = self.previous.outcome.tables.get("selection")
        if earlier is None or not findings.has("selection") or self.previous.valuation_date == self.book.valuation_date:
            return
        typed = findings.table("selection").filter(method="typed")
        for entry in self.study.selection.override if self.study.selection else ():
            if entry.as_at:  # which says for itself whether it was reviewed
                is_named = pl.col("segment") == (entry.segment or pl.col("segment"))
                typed = typed.remove(is_named, origin=entry.origin[0], ultimate=entry.ultimate)
        kept = typed.join(earlier, on=[*_KEYS, "method", "ultimate"], how="semi", maintain_order="left")
        for (segment,), rows in kept.group_by("segment", maintain_order=True):
            detail = f"{listing(rows['origin'].to_list())}, as at {self.previous.valuation_date}"
            findings.query(str(segment), CARRIED_ULTIMATE, detail)


def _added(table: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Sum the amounts by some keys, in one order whatever the threads do."""
    amounts = [name for name, dtype in table.schema.items() if dtype.is_float()]
    others = [name for name in table.columns if name not in keys and name not in amounts]
    grouped = table.group_by(keys, maintain_order=True).agg(pl.col(others).first(), pl.col(amounts))
    return grouped.with_columns(pl.col(amounts).list.sum()).select(table.columns)


def _with_totals(table: pl.DataFrame, keys: list[str], known: str | None = None) -> pl.DataFrame:
    """Add the whole book's rows, and each segment's total. Rows that lack the column `known` are in no sum."""
    summed = table.drop_nulls(known) if known else table
    if (table["segment"] != ALL).any():
        whole = _added(summed.with_columns(segment=pl.lit(ALL)), keys).sort("origin")
        table, summed = pl.concat([table, whole]), pl.concat([summed, whole])
    totals = _added(summed.with_columns(origin=pl.lit(TOTAL)), keys)
    return pl.concat([table, totals]).sort(pl.col("segment") == ALL, "segment", maintain_order=True)
