"""Drafts the study of a table with a row for each date or age: a triangle's cells, payments or loss runs.

Payments and loss runs look alike until they are read, so both are drafted as transactions.
"""

from __future__ import annotations

from collections.abc import Collection

from claimlayer.ingest.parsing.column_parser import STATUS_WORDS
from claimlayer.ingest.propose import drafting, names
from claimlayer.ingest.propose.profile import Column, Profile
from claimlayer.ingest.propose.roles import (
    Role,
    Roles,
    add_amounts,
    add_claim_id,
    add_counts,
    add_evaluation,
    add_origin,
    add_report_date,
    add_status,
    closed_values,
    free_columns,
    money_columns,
)
from claimlayer.ingest.propose.settings import Proposal
from claimlayer.ingest.propose.titles import Holds, holds_by

_AMOUNTS = ("paid", "incurred", "case_reserve")
_COUNTS = ("reported_count", "closed_count", "open_count")
_FEWEST_MONTHS = 3  # of accidents within one year, for which a finer calendar is proposed


def draft_dated_rows(proposal: Proposal, profile: Profile, roles: Roles, *, is_incurred: bool) -> None:
    """Choose between a triangle and claims, and name the columns. `is_incurred` is what the table's title says."""
    add_origin(profile, roles)
    if "accident_date" in roles:
        origin = roles["accident_date"].column
        profile.keep(f"{origin.day or origin.number or origin.text} is not null")
    drafting.choose_rows_of_paid(proposal, profile, roles)
    add_claim_id(profile, roles)
    add_evaluation(profile, roles)
    segments = _segments_if_triangle(profile, roles)
    if segments is None:
        _draft_claims(proposal, profile, roles)
    else:
        roles = {key: role for key, role in roles.items() if key not in ("claim_id", "report_date", "report_lag")}
        roles |= {f"segment {name}": Role(profile.columns[name]) for name in segments}
        _draft_triangle(proposal, profile, roles, segments, is_incurred)
    if "accident_date" not in roles:
        drafting.ask_for(proposal, "accident_date", free_columns(profile, roles))
    if "paid" not in roles and not (segments is not None and "incurred" in roles and not _may_be_paid(profile, roles)):
        drafting.ask_for(proposal, "paid", [column for column in free_columns(profile, roles) if column.is_amount])
    if not roles.keys() & {"date", "age"}:
        drafting.ask_for(proposal, "date", [column for column in free_columns(profile, roles) if column.day])
    ages = roles["age"].column.counting if "age" in roles and "date" not in roles else []
    if ages and ages[1] - ages[0] > 1:
        proposal.choose_period("calendar.development", ages[1] - ages[0], "from the ages")


def _may_be_paid(profile: Profile, roles: Roles) -> list[Column]:
    return [column for column in money_columns(profile, roles) if holds_by([column.name]) <= Holds.OTHER_PAID]


def _segments_if_triangle(profile: Profile, roles: Roles) -> list[str] | None:
    """A triangle has whole periods, and each origin and date once in a segment. Returns None for any other table."""
    evaluation = roles.get("date") or roles.get("age")
    if "accident_date" not in roles or evaluation is None or "report_date" in roles or "report_lag" in roles:
        return None
    cell = [roles["accident_date"].column, evaluation.column]
    if any(column.day and not column.months_apart for column in cell):
        return None
    if "claim_id" not in roles:
        return drafting.segments_of(profile, roles, cell)
    claim_id = roles["claim_id"]
    # An id that only numbers the cells, or a figure that is fixed for each segment and origin, identifies no claim.
    if profile.n_distinct(*cell) == profile.n_rows() == profile.n_distinct(claim_id.column) > cell[0].n_distinct:
        return []
    if claim_id.is_offer and (segments := drafting.segments_of(profile, roles, cell)) is not None:
        is_named_so = names.is_named(claim_id.column.name, names.LIKE_AN_ID)
        if not is_named_so or profile.n_distinct(claim_id.column) == profile.n_rows():
            return segments
    return None


def _draft_triangle(proposal: Proposal, profile: Profile, roles: Roles, segments: list[str], is_incurred: bool) -> None:
    """Draft a table with one row for each cell of each segment's triangle."""
    dated = roles["date"].column if "date" in roles else None
    may_be_payments = dated and names.is_named(dated.name, names.PAYMENT_DATE)
    proposal.choose("losses.layout", "triangle", "each origin and date has one row" if may_be_payments else None)
    if segments:
        proposal.choose("segments", segments, "these columns tell the triangles apart")
    if "age" in roles and roles["age"].column.name.casefold() == "age":  # here it cannot be a claimant's
        roles["age"] = Role(roles["age"].column)
    if "premium" not in roles and "paid" not in roles:  # a figure that is fixed for an origin is no loss
        keys = [roles["accident_date"].column, *(profile.columns[name] for name in segments)]
        fixed = [column for column in money_columns(profile, roles) if profile.decides(keys, column)]
        if len(fixed) < len(money_columns(profile, roles)):
            roles |= {f"fixed {column.name}": Role(column) for column in fixed}
    add_amounts(profile, roles)
    add_counts(profile, roles)
    is_unnamed = "paid" in roles and names.measure_named(roles["paid"].column.name) is None
    if is_incurred and is_unnamed and not roles.keys() & {"incurred", "case_reserve"}:
        roles["incurred"] = Role(roles.pop("paid").column, "by the title")
    elif "paid" not in roles and "incurred" in roles:
        roles["incurred"] = Role(roles["incurred"].column, "no column seems to hold paid losses")
    drafting.choose_columns(proposal, roles, ("accident_date", "date", "age", *_AMOUNTS, "premium", *_COUNTS))
    months_apart = dated.months_apart if dated and dated.n_distinct > 1 else 0
    drafting.choose_origins(proposal, roles["accident_date"].column, months_apart)
    proposal.choose_period("calendar.development", months_apart, "from the dates", is_offer=True)
    proposal.choose(
        "losses.cumulative", True, "the values do not show whether they are amounts to date", rivals=[False]
    )


def _choose_columns_in_one_currency(proposal: Proposal, profile: Profile, roles: Roles, keys: Collection[str]) -> Roles:
    """Name the columns, and see that no amounts in different currencies are added. Returns the roles as chosen."""
    currencies = [
        column
        for column in free_columns(profile, roles)
        if names.is_named(column.name, names.CURRENCY) and column.n_distinct > 1
    ]
    converted = [
        column
        for column in profile.columns.values()
        if column.is_amount and names.is_named(column.name, names.CONVERTED)
    ]
    if currencies and converted:
        roles = {key: role for key, role in roles.items() if key not in _AMOUNTS or role.column in converted}
        may_be_paid = [column for column in converted if names.measure_named(column.name) in (None, "paid")]
        if may_be_paid:
            roles["paid"] = Role(may_be_paid[0], f"it seems to be in one currency, while {currencies[0].name} varies")
    drafting.choose_columns(proposal, roles, keys)
    if currencies and converted and "paid" not in roles:
        drafting.ask_for(proposal, "paid", converted)
    elif currencies and not converted:
        guess = "amounts in different currencies must not be added, so pass over the total"
        proposal.offer("segments", [currencies[0].name], guess, is_doubt=True)
    return roles


def _draft_claims(proposal: Proposal, profile: Profile, roles: Roles) -> None:
    """Draft a table of claims' dated rows, as payments. A reading may later show that they are loss runs."""
    proposal.choose("losses.layout", "transactions")
    if "date" in roles:
        roles.pop("age", None)
    add_report_date(profile, roles)
    add_amounts(profile, roles)
    add_status(profile, roles)
    if "accident_date" in roles:
        _choose_claim_calendar(proposal, profile, roles)
    keys = ("claim_id", "accident_date", "report_date", "report_lag", "date", "age", *_AMOUNTS, "is_open")
    roles = _choose_columns_in_one_currency(proposal, profile, roles, keys)
    drafting.choose_signs(proposal, profile, roles)
    status = roles.get("is_open")
    if status and status.is_offer and not {value.lower() for value in status.column.sample} <= STATUS_WORDS:
        proposal.offer("losses.closed_values", closed_values(status.column), "any other status counts as open")
    for column in free_columns(profile, roles):
        if names.is_named(column.name, names.ROW_KIND) and "losses.where" not in proposal.settings:
            guess = f"if {column.name} marks rows that are not payments, leave them out here"
            proposal.choose("losses.where", "true", guess, is_doubt=column.n_distinct > 1)


def _choose_claim_calendar(proposal: Proposal, profile: Profile, roles: Roles) -> None:
    """Keep years, unless the claims have only one. Also drop a report lag that is too long to be in periods."""
    origin = roles["accident_date"].column
    if not origin.day:
        drafting.choose_origins(proposal, origin)
        return
    last = roles["date"].column if "date" in roles else origin
    n_years = profile.value(f"max(year({last.day or origin.day})) - min(year({origin.day})) + 1")
    n_months = profile.value(f"count(distinct date_trunc('month', {origin.day}))")
    months = 12
    n_origins = profile.value(f"count(distinct year({origin.day}))")
    if n_origins == 1 and n_months >= _FEWEST_MONTHS:
        months = max(origin.period_months, last.period_months, 1)
        proposal.choose_period("calendar.origin", months, "one year cannot show development by years", is_offer=True)
    elif "date" not in roles:  # ages count from the start of the origin as it is given
        months = origin.months_apart or 12
        proposal.choose_period("calendar.origin", months, "from the origins")
    lag = roles["report_lag"].column if roles.keys() >= {"report_lag", "date"} else None
    if lag and lag.number and profile.value(f"max({lag.number})") > n_years * 12 / months:
        del roles["report_lag"]
        proposal.notes.append(
            f"{lag.name} seems to be in days or months, and is not used: losses.report_lag takes development periods."
        )
