"""Reads a file by its draft, and corrects the draft by what only a reading shows."""

from __future__ import annotations

import statistics
from collections import Counter
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

from claimlayer.ingest.layouts.records import StagedRecords, stage_records
from claimlayer.ingest.layouts.valuation import end_of_data, kept_days
from claimlayer.ingest.propose import drafting, names
from claimlayer.ingest.propose.settings import Proposal
from claimlayer.ingest.stages import Stages
from claimlayer.periods import MONTHS, Calendar, is_month_end, month_end, month_of

_LEAST_PAIRS = 10  # of successive amounts; with fewer, the share that rises is only a hint
# Amounts to date nearly always rise, and increments about half the time. Between these shares, nothing is certain.
_RISES_IF_CUMULATIVE = 0.9
_RISES_IF_INCREMENTAL = 0.7
_HELD_IF_CUMULATIVE = 0.85  # incurred losses often fall, but end near their peak, while increments die away
_CLAIMS_A_LOSS_RUN = 2  # at least, on the average date; a log of payments has few on any one day
_SQUARE_SHARE = 0.75  # of the older origins' ages, which the last reaches in a file that holds later development


@dataclass(frozen=True)
class _Steps:
    """How successive amounts compare. `held` is the last amounts' share of the largest."""

    n_pairs: int
    n_rises: int
    n_level: int
    held: float

    @property
    def verdict(self) -> bool | None:
        """Whether the amounts are to date; None if they do not show."""
        if self.n_pairs < _LEAST_PAIRS or _RISES_IF_INCREMENTAL < self.n_rises / self.n_pairs < _RISES_IF_CUMULATIVE:
            return None
        return self.n_rises / self.n_pairs >= _RISES_IF_CUMULATIVE

    @property
    def leans_to_date(self) -> bool:
        return self.n_rises >= _RISES_IF_CUMULATIVE * self.n_pairs > 0


def correct_by_reading(stages: Stages, proposal: Proposal) -> bool:
    """Correct the draft. Returns False if the calendar or the sign changed, so that the file must be read again."""
    study = proposal.study()
    calendar, records = study.calendar.resolve(), stage_records(stages, study, study.segments)
    days = kept_days(stages, records.label)
    if not study.losses.negate and stages.row("select sum(paid) < 0 from records where left_out is null")[0]:
        proposal.choose("losses.negate", True, "the amounts are negative in total")
        return False
    examples = [records.losses_parser.ambiguous_number(name) for name in records.losses.paid]
    if not study.losses.decimal and all(example and "." in example for example in examples):
        proposal.offer("losses.decimal", ".", f'"," if the point in {examples[0]} separates thousands')
    dates: list[date] = days["date"].to_list()
    last_ages = _last_ages(stages, calendar)
    if not _ages_fit_the_calendar(proposal, records, calendar, last_ages) or _finds_year_end(proposal, records, dates):
        return False
    _choose_valuation_date(proposal, records, calendar, dates, end_of_data(calendar, records, days), last_ages)
    if "valuation_date" in proposal.doubts and records.n_age_columns and _is_plainly_valued(stages, proposal, calendar):
        proposal.doubts.discard("valuation_date")

    if study.losses.layout == "triangle" and records.first_age < calendar.development_months == calendar.origin_months:
        guess = 'the last origin is not over; "whole" adds its later accidents, as a plain chain ladder does'
        valuation = proposal.settings.get("valuation_date", dates[-1])
        if calendar.origin_of(valuation) in last_ages:
            proposal.offer("calendar.last_origin", "earned", guess, is_doubt=True)

    stages.set(last_day=proposal.settings.get("valuation_date", date.max) if records.n_age_columns else date.max)
    if study.losses.layout in ("wide", "triangle"):
        _choose_cumulative(proposal, _steps(stages, by_claim=study.losses.layout == "wide"))
    else:
        _choose_payments_or_loss_runs(stages, proposal, records, dates)
    is_reused, is_reused_at_once = stages.select_row("marts/any_id_reused")
    # In loss runs, a claim whose accident date was corrected would become two, and be counted twice.
    if study.losses.claim_id and (
        is_reused_at_once if proposal.settings["losses.layout"] == "snapshots" else is_reused
    ):
        key = [*study.losses.claim_id, study.losses.accident_date]
        choose = proposal.offer if "losses.claim_id" in proposal.offers else proposal.choose
        choose("losses.claim_id", key, "some ids have several accident dates")
    return True


def _last_ages(stages: Stages, calendar: Calendar) -> dict[int, int]:
    """The last age in months at which each origin has an amount, from the oldest origin."""
    ages: dict[int, int] = {}
    for accident, last in stages.select("marts/last_dates"):
        origin = calendar.origin_of(accident)
        ages[origin] = max(ages.get(origin, 0), month_of(last) - calendar.origin_start(origin) + 1)
    return ages


def _ages_fit_the_calendar(
    proposal: Proposal, records: StagedRecords, calendar: Calendar, last_ages: dict[int, int]
) -> bool:
    """Each origin of a triangle is one origin period younger than the one before. Correct the calendar if it is not."""
    if not (records.n_age_columns or records.losses.age):
        return True
    drops = Counter(older - younger for older, younger in pairwise(last_ages.values()) if older > younger)
    drop, count = drops.most_common(1)[0] if drops else (calendar.origin_months, 0)
    if drop == calendar.origin_months or count < 2 or 3 * count < 2 * drops.total():
        return True
    before, reason = dict(proposal.settings), "from the shape of the triangle"
    if drop < calendar.origin_months and records.losses.first_origin and drop >= calendar.development_months:
        proposal.choose_period("calendar.origin", drop, reason)
    elif "calendar.development" not in before and calendar.origin_months**2 / drop in MONTHS.values():
        proposal.choose_period("calendar.development", calendar.origin_months**2 // drop, reason)
    return before == proposal.settings


def _finds_year_end(proposal: Proposal, records: StagedRecords, dates: list[date]) -> bool:
    """Take records that all fall on the last day of one month, other than December, to mark the year's end."""
    if (
        len(dates) < 2
        or records.period_months
        or "calendar.year_end_month" in proposal.guesses.keys() - proposal.offers
    ):
        return False
    month = dates[0].month
    if month == 12 or not all(is_month_end(day) and day.month == month for day in dates):
        return False
    proposal.choose("calendar.year_end_month", month, "every date is the end of that month")
    return True


def _choose_valuation_date(
    proposal: Proposal,
    records: StagedRecords,
    calendar: Calendar,
    dates: list[date],
    data_end: date,
    last_ages: dict[int, int],
) -> None:
    """Decide for data that runs on past its last origin: it holds the future, or the book is in run-off."""
    if not last_ages or calendar.origin_of(dates[-1]) <= (last_origin := max(last_ages)):
        return
    origin_end = month_end(calendar.origin_start(last_origin + 1) - 1)
    has_ages = bool(records.n_age_columns or records.losses.age)
    if has_ages:  # it must be one of the evaluation dates
        within = [day for day in dates if calendar.origin_of(day) == last_origin]
        origin_end = within[-1] if within else next(day for day in dates if day > origin_end)
    ages = list(last_ages.values())
    is_square = ages[-1] >= _SQUARE_SHARE * statistics.median(ages[: len(ages) // 2 + 1])
    is_late_extract = not has_ages and month_of(data_end) - month_of(origin_end) < calendar.development_months
    if is_square or (is_late_extract and records.losses.layout != "triangle"):
        proposal.choose(
            "valuation_date", origin_end, f"the end of the last origin; the data runs on to {dates[-1]}", is_doubt=True
        )
    else:
        guess = f"where the data ends, though its last origin is {calendar.label(last_origin)}"
        proposal.choose("valuation_date", data_end, guess, is_doubt=True)


def _is_plainly_valued(stages: Stages, proposal: Proposal, calendar: Calendar) -> bool:
    """Say whether only zeros follow the valuation date, and the last origin has just reached its first age there."""
    valuation = proposal.settings["valuation_date"]
    n_later, last_accident = stages.row(
        "select count(*) filter (date > ? and paid <> 0), max(accident_date) from records where left_out is null",
        [valuation],
    )
    months_since_end = month_of(valuation) + 1 - calendar.origin_start(calendar.origin_of(last_accident) + 1)
    return not n_later and months_since_end < calendar.development_months


def _steps(stages: Stages, *, by_claim: bool) -> _Steps:
    stages.set(by_claim=by_claim)
    return _Steps(*stages.select_row("marts/rises"))


def _choose_cumulative(proposal: Proposal, steps: _Steps) -> None:
    stays_near_peak = steps.held >= _HELD_IF_CUMULATIVE
    is_triangle = proposal.without_offers().settings["losses.layout"] == "triangle"
    if steps.verdict or (steps.verdict is False and not (stays_near_peak and is_triangle)):
        proposal.choose("losses.cumulative", steps.verdict)
    elif steps.n_pairs:
        guess = f"the amounts rise in {steps.n_rises:,} of {steps.n_pairs:,} steps; true if they are totals to date"
        is_to_date = steps.leans_to_date or stays_near_peak
        proposal.choose("losses.cumulative", is_to_date, guess, rivals=[not is_to_date])


def _is_to_date_by_name(date_name: str) -> bool | None:
    """Whether the date's column is named as a loss run's or as a payment's. None if its name says neither."""
    if names.is_named(date_name, names.SNAPSHOT_DATE):
        return True
    if names.is_named(date_name, names.PAYMENT_DATE):
        return False
    return None


def _choose_payments_or_loss_runs(
    stages: Stages, proposal: Proposal, records: StagedRecords, dates: list[date]
) -> None:
    """Weigh how the amounts move against the columns' names. Any disagreement leaves the layout a guess."""
    losses = records.losses
    steps = _steps(stages, by_claim=bool(losses.claim_id))
    is_id_of_rows = False
    if losses.claim_id and not steps.n_pairs:  # the id may number the rows, so look at their sums
        steps = _steps(stages, by_claim=False)
        is_id_of_rows = steps.verdict is True
        if not is_id_of_rows:
            steps = _Steps(0, 0, 0, 0.0)
    date_name = losses.date or ""
    by_name = _is_to_date_by_name(date_name)
    (n_records,) = stages.row("select count(*) from records where left_out is null")
    has_few_dates = n_records >= _CLAIMS_A_LOSS_RUN * len(dates) and (
        bool(records.period_months) or all(map(is_month_end, dates)) or len(dates) == 1
    )
    is_single_run = len(dates) == 1 and has_few_dates
    hints_to_date = names.is_named(date_name, names.LIKE_SNAPSHOT_DATE) or names.is_named(losses.paid[0], names.TO_DATE)

    by_values = steps.verdict
    is_followed = bool(losses.claim_id) and not is_id_of_rows
    if not is_followed and not has_few_dates:  # sums of a few payments a day rise and fall by chance
        by_values = None
    are_instalments = by_values and 2 * steps.n_level > steps.n_pairs and not has_few_dates and not hints_to_date
    if by_values is not None:
        is_to_date = by_values and not (are_instalments and by_name is not True)
    elif by_name is not None:
        is_to_date = by_name
    else:
        is_to_date = is_single_run or (hints_to_date and steps.leans_to_date) or (has_few_dates and steps.leans_to_date)

    has_own_id = bool(losses.claim_id) and "losses.claim_id" not in proposal.offers
    verdicts = {by_values, by_name} - {None}
    # With no verdict, the rows are surely payments only if no claim can be followed from one row to the next.
    is_plainly_payments = not verdicts and not is_to_date and not (steps.n_pairs and has_own_id)
    is_certain = verdicts == {is_to_date} or is_plainly_payments
    guess = '"transactions" if amounts are payments, "snapshots" if they are totals to date'
    layout, other = ("snapshots", "transactions") if is_to_date else ("transactions", "snapshots")
    proposal.choose("losses.layout", layout, None if is_certain else guess, rivals=[other] if is_followed else [])
    is_to_date = proposal.settings["losses.layout"] == "snapshots"
    if is_to_date and not is_followed:
        drafting.ask_for(proposal, "claim_id")
    elif is_to_date and not has_own_id:  # loss runs cannot do without it
        proposal.choose(
            "losses.claim_id", proposal.settings["losses.claim_id"], proposal.guesses.get("losses.claim_id")
        )
