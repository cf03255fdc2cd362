"""The change in the ultimates since an earlier run, in steps that add up.

    restated_data   the earlier settings at the earlier date, on today's data; less the earlier ultimate
    experience      the earlier settings at today's date; less that
    ensemble_reweighing  what an ensemble changed by itself since: its weights and its restatement. Experience is
                    measured with those as they were. There is no such step unless the earlier headline had one.
    new_origins     today's ultimate for the accidents since then
    assumptions     today's ultimate, less all the above

So experience includes what the new diagonals do to the averages, and assumptions are what the actuary changed. Where
the earlier settings cannot be run again, the first two steps are measured on the losses themselves, and the run says
so.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.analysis.outcome import Findings, Rank
from claimlayer.analysis.output_tables import TOTAL
from claimlayer.analysis.reuse import book_of
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL, Segment, latest_of
from claimlayer.errors import InputError, listing
from claimlayer.frames import Rows, stacked
from claimlayer.periods import is_month_end, month_of
from claimlayer.resampling.runner import Runner
from claimlayer.review.movement_claims import claims_behind
from claimlayer.review.previous import PreviousRun, of_whole_book
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.study import Study

REWEIGHING = "ensemble_reweighing"
STEPS = ("restated_data", "experience", REWEIGHING, "new_origins", "assumptions")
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
        names = [step for step in STEPS if step != REWEIGHING or self.previous.chose_for_itself]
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
        findings.warn(ALL, *self._notes, rank=Rank.DATA)
        self._query(tables["movement"], findings)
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

    # Today's data, read as at the earlier date.

    def _read(self, study: Study, *, at_earlier_date: bool) -> BookData:
        day = self.previous.valuation_date if at_earlier_date else self.book.valuation_date
        if day == self.book.valuation_date:
            is_read = study.basis == self.study.basis and set(study.model.covariates) <= set(
                self.study.model.covariates
            )
            return self.book if is_read else book_of(study.replace(valuation_date=day), self.runner.cache)
        # Today's premium for a part origin covers more of it than had passed then.
        exposure = {"last_exposure": "whole"} if self._is_part_origin_over else {}
        return book_of(study.replace(valuation_date=day, calendar=exposure), self.runner.cache)

    @property
    def _is_part_origin_over(self) -> bool:
        return self.book.origins[-1] != self.previous.last_origin or self.book.grid.elapsed_share == 1

    @cached_property
    def _earlier_study(self) -> Study | None:
        try:
            if not self._has_same_segments:
                raise InputError("it has other segments")
            return self.previous.settings_for(self.study, self.book.origins)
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
        for study in filter(None, (self._earlier_study, self.study)):
            try:
                return self._read(study, at_earlier_date=True)
            except InputError as error:
                cause = error.faults[0]
        self._notes.append(
            f"Today's data cannot be read as at {self.previous.valuation_date}, so the movement counts any restatement "
            f"as experience. ({cause})"
        )
        return None

    def _analysis(self, segment: Segment, book: BookData, study: Study) -> SegmentAnalysis:
        if segment.basis != study.basis or not set(study.model.covariates) <= set(segment.covariates.columns):
            raise InputError("the data lacks a column that it used")
        return SegmentAnalysis(segment, book, study, self.runner)

    def _with_earlier_choices(self, work: SegmentAnalysis) -> SegmentAnalysis:
        """The same analysis, in which each method keeps what it chose for itself at the earlier date."""
        book, study, name = self._cut, self._earlier_study, work.segment.name
        if book is None or study is None or book is work.book or name not in book.segment_names:
            return work
        if not self.previous.chose_for_itself:
            return work
        earlier = self._analysis(book.segments[book.segment_names.index(name)], book, study)
        return replace(work, earlier=earlier, _made={})

    def _refitted(self, book: BookData, study: Study) -> pl.DataFrame:
        """The earlier headline's ultimates by the earlier settings, and the part of each that is from reweighing."""
        parts = []
        for segment in book.segments:
            work = self._analysis(segment, book, study)
            reserve = work.reserve(self.previous.method)
            ultimate = work.triangle.paid_to_date + reserve
            reweighing = reserve - self._with_earlier_choices(work).reserve(self.previous.method)
            # A tail typed from a named age has begun to be paid, and must not be applied again to what it foresaw.
            has_named_tail = ULTIMATE in work.view_of(work.leading(self.previous.method)).study.model.factors
            is_in_tail = has_named_tail & np.isin(segment.grid.origins, self.previous.at_last_age(segment.name))
            columns = {"value": ultimate, "paid_in_tail": np.where(is_in_tail, work.triangle.paid_to_date, np.nan)}
            columns["reweighing"] = reweighing
            parts.append(Rows({"segment": segment.name, "origin": segment.grid.origins} | columns))
        return stacked(parts)

    def _refits(self) -> tuple[pl.DataFrame | None, pl.DataFrame | None]:
        """At the earlier date, and at today's."""
        study = self._earlier_study
        try:
            if study is None:
                return None, None
            longer = self.previous.with_longer_last_origin(study, 1 / (1 - self._later_share))
            now = self._refitted(self._read(study, at_earlier_date=False), longer)
            if (
                self.previous.has_settings_by_age
                and self.previous.outcome.record["book"]["ages"][0] != self.book.ages[0]
            ):
                self._notes.append(
                    "The earlier run's typed factors were interpolated to today's ages where they span a link. Its "
                    "other settings by age have no place at these, so their loss counts as experience."
                )
            if self._cut is None:
                return None, now.drop("paid_in_tail")
            then = self._refitted(self._cut, study).drop("paid_in_tail", "reweighing")
            now = now.join(then, on=_KEYS, how="left", suffix="_then", maintain_order="left")
            held = pl.when(pl.col("paid_in_tail").is_not_null()).then(pl.max_horizontal("value_then", "paid_in_tail"))
            return then, now.select(*_KEYS, "reweighing", value=pl.coalesce(held, "value"))
        except InputError as error:
            self._note_no_refit(error)
            return None, None

    @property
    def _later_share(self) -> float:
        """Of what today's run covers of the earlier one's last origin, the share that came after it."""
        is_whole = self.previous.last_origin != self.book.origins[-1] or self.study.calendar.last_origin == "whole"
        return max(0.0, 1 - self.previous.earned_share / (1.0 if is_whole else self.book.grid.elapsed_share))

    # The tables.

    def _steps(self, today: pl.DataFrame, against: pl.DataFrame) -> pl.DataFrame:
        then, now = self._refits()
        table = self._comparable(self.previous.estimates, self.previous.segments).select(*_KEYS, earlier="ultimate")
        table = today.join(table, on=_KEYS, how="full", coalesce=True).sort(_KEYS).fill_null(0.0)
        measured = against.select(*_KEYS, "restated", surprise=pl.col("actual") - pl.col("expected"))
        for other in (
            measured,
            *(refit.rename({"value": name}) for name, refit in (("then", then), ("now", now)) if refit is not None),
        ):
            table = table.join(other, on=_KEYS, how="left", maintain_order="left").fill_null(0.0)
        if then is None:
            table = table.with_columns(then=pl.col("earlier") + pl.col("restated"))

        last = self.previous.last_origin
        new_share = pl.when(pl.col("origin") == last).then(self._later_share).otherwise(0.0)
        is_new = pl.col("origin") > last
        if now is None:  # the later accidents of a part origin take their share of today's ultimate
            table = table.with_columns(now=pl.col("then") + pl.col("surprise") + new_share * pl.col("ultimate"))
            table = table.with_columns(reweighing=0.0)
            new_origins = new_share * pl.col("ultimate")
        else:
            new_origins = new_share * pl.col("now")
        reweighing = pl.when(is_new).then(0.0).otherwise((1 - new_share) * pl.col("reweighing"))
        table = table.with_columns(
            reweighing.alias(REWEIGHING),
            restated_data=pl.col("then") - pl.col("earlier"),
            experience=pl.when(is_new).then(0.0).otherwise(pl.col("now") - pl.col("then") - new_origins - reweighing),
            new_origins=pl.when(is_new).then("ultimate").otherwise(new_origins),
        )
        table = table.with_columns(assumptions=pl.col("ultimate") - pl.col("earlier") - pl.sum_horizontal(STEPS[:-1]))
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
        return table.with_columns(pl.col("today", "then").fill_null(0.0)).with_columns(
            restated=pl.col("then") - pl.col("previous"), actual=(pl.col("today") - pl.col("then")).fill_nan(None)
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
            own = [block for block in segment.blocks if block.origin == origin]
            losses[origin] = sum(block.losses(measure)[block.accident_day <= last_day, -1].sum() for block in own)
        return losses

    def _query(self, movement: pl.DataFrame, findings: Findings) -> None:
        reserve = abs(of_whole_book(self.previous.estimates, self.previous.segments)["reserve"].to_numpy().sum())
        restated = dict(movement.filter(origin=TOTAL, step=STEPS[0]).select("segment", "change").rows())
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
