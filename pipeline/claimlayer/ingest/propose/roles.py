"""Proposes a column for each key. The values say which keys a column could have, and its name chooses among those.

A column's *role* is the study key that should name it, such as `paid`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from claimlayer.errors import listing
from claimlayer.ingest.parsing.column_parser import CLOSED_WORDS, STATUS_WORDS
from claimlayer.ingest.propose import names
from claimlayer.ingest.propose.names import NAMES, is_named
from claimlayer.ingest.propose.profile import Column, Profile
from claimlayer.ingest.propose.titles import Holds, holds_by

_REQUIRED = ("accident_date", "date", "age", "paid")
_LIFETIME_DAYS = 15 * 365  # a date that is so long before all the others is a birth
_NEARLY_ALWAYS = 0.9
_MOST_REUSED_IDS = 1.05  # accident dates for each id; a few are corrected later
_LEAST_ROWS_AN_ID = 1.1  # a column of plain numbers must repeat to be taken for ids, or any amount would pass
_COUNTS_TO_MONEY = 20  # whole numbers that are so many times smaller than another column are counts
_LEAST_PAID_SHARE = 0.7  # of incurred, which the most mature rows of any book reach


@dataclass(frozen=True)
class Role:
    """The column that is proposed for a key.

    doubt: why it is only a guess; None if its name leaves no doubt.
    is_offer: the study would do without it.
    rivals: the other columns whose names fit as well.
    is_partial: other columns hold more of the same measure, so that only the user can say what is wanted.
    """

    column: Column
    doubt: str | None = None
    is_offer: bool = False
    rivals: Sequence[str] = ()
    is_partial: bool = False


Roles = dict[str, Role]


def free_columns(profile: Profile, roles: Roles) -> list[Column]:
    """The columns that have values and no role yet."""
    taken = {role.column.name for role in roles.values()}
    return [column for column in profile.columns.values() if column.name not in taken and column.n_filled]


def _could_be(key: str, column: Column) -> bool:
    if key == "claim_id" or not column.n_filled:
        return True
    if key == "is_open":
        return {value.lower().removesuffix(".0") for value in column.sample} <= STATUS_WORDS
    if key in ("accident_date", "date"):  # periods may be numbered from 1
        return bool(column.day or (column.counting and not is_named(column.name, NAMES["age"].hinted)))
    if key == "report_date":
        return bool(column.day)
    if key == "age":
        return column.is_amount and column.is_whole
    return bool(column.number)


def roles_by_name(profile: Profile, given: Mapping[str, Any]) -> Roles:
    """Give out the columns that are given, then the names that leave no doubt, and then those that only hint."""
    roles: Roles = {}
    for key in NAMES:
        name = given.get(f"losses.{key}")
        if isinstance(name, str) and name in profile.columns:
            roles[key] = Role(profile.columns[name])
    has_parts_of_paid = any(is_named(name, names.PART_OF_PAID) for name in profile.columns)
    for key, patterns in NAMES.items():
        taken = {role.column.name for role in roles.values()}
        untaken = [column for column in profile.columns.values() if column.name not in taken]
        if key not in roles and (matches := _matching(untaken, key, patterns.certain)):
            has_rival = len(matches) > 1 or (key == "paid" and has_parts_of_paid)
            roles[key] = _by_name(key, matches) if has_rival else Role(matches[0])
    for key, patterns in NAMES.items():
        if key in roles:
            continue
        columns = [column for column in free_columns(profile, roles) if _is_fit_for_a_hint(key, column)]
        if matches := _matching(columns, key, patterns.doubtful):
            roles[key] = _by_name(key, matches)
        elif matches := _matching(columns, key, patterns.hinted):
            roles[key] = replace(_by_name(key, matches), is_offer=key not in _REQUIRED)
    return roles


def _is_fit_for_a_hint(key: str, column: Column) -> bool:
    """A loose name needs more from the values than a certain one does."""
    if key in ("paid", "incurred", "case_reserve", "premium"):
        is_money = not is_named(column.name, f"{names.COUNT}|{names.TIME}|{names.LINK_RATIO}")
        return column.is_amount and not column.counting and is_money
    if key == "age":
        return bool(column.counting)
    if key == "claim_id":
        return not is_named(column.name, names.PAID)
    is_number_of_something = column.number and is_named(column.name, names.LIKE_AN_ID)
    return not is_named(column.name, names.NOT_A_CLAIM_DATE) and not is_number_of_something


def _matching(columns: Sequence[Column], key: str, pattern: str) -> list[Column]:
    """The columns that fit a key and a pattern, the likeliest first. One that is named as the key stands alone."""
    matches = [column for column in columns if is_named(column.name, pattern) and _could_be(key, column)]
    exact = [column for column in matches if names.bare(column.name) == names.bare(key)]
    return exact or sorted(matches, key=lambda column: _rank(key, column))


def _rank(key: str, column: Column) -> tuple[bool, bool, bool, bool]:
    """Lower is likelier. Losses come before expenses, gross before net, and a total before its parts."""
    holds = holds_by([column.name]) if key in ("paid", "incurred", "case_reserve") else Holds.UNNAMED
    is_net = holds in (Holds.OTHER_PAID, Holds.OTHER_INCURRED, Holds.WORKINGS)
    return not column.day, holds >= Holds.EXPENSES, is_net, not is_named(column.name, names.TOTAL)


def _by_name(key: str, matches: Sequence[Column]) -> Role:
    """The first of the matches, with those that rank as high as its rivals."""
    best = _rank(key, matches[0])
    rivals = [column.name for column in matches[1:] if _rank(key, column) == best]
    is_expense, is_total = best[1], not best[-1]
    is_partial = key == "paid" and (is_expense or (len(matches) > 1 and is_total))
    is_partial |= key == "paid" and len(matches) > 1 and is_named(matches[0].name, names.KIND_OF_LOSS)
    return Role(matches[0], _with_others("by its name", matches[1:]), rivals=rivals, is_partial=is_partial)


def _with_others(reason: str, others: Sequence[Column]) -> str:
    return f"{reason}; or {listing([column.name for column in others])}" if others else reason


def add_origin(profile: Profile, roles: Roles) -> None:
    """Without a name to go by, the accident is the earliest date, or else the first column that counts from 1."""
    if "accident_date" in roles:
        return
    dates = _claim_dates(profile, roles)
    while len(dates) > 2 and dates[1].mean - dates[0].mean > _LIFETIME_DAYS:
        dates.pop(0)
    numbered = [column for column in free_columns(profile, roles) if column.counting and column.counting[0] <= 1]
    if dates:
        roles["accident_date"] = Role(dates[0], _with_others("the earliest of the dates", dates[1:]))
    elif "date" in roles and roles["date"].column.day and not is_named(roles["date"].column.name, names.PAYMENT_DATE):
        roles["accident_date"] = Role(roles.pop("date").column, "the only column of dates")
    elif numbered:
        roles["accident_date"] = Role(numbered[0], "its values count the origins")


def _claim_dates(profile: Profile, roles: Roles) -> list[Column]:
    """The dates without a role that could be events of a claim, from the earliest."""
    dates = [column for column in free_columns(profile, roles) if column.day]
    return sorted(
        (column for column in dates if not is_named(column.name, names.NOT_A_CLAIM_DATE)), key=lambda c: c.mean
    )


def add_claim_id(profile: Profile, roles: Roles) -> None:
    """Look for a column that goes with one accident date, and tells more apart than that date does."""
    if "claim_id" in roles or "accident_date" not in roles:
        return
    accident, n_rows, candidates = roles["accident_date"].column, profile.n_rows(), []
    for column in free_columns(profile, roles):
        is_named_so = is_named(column.name, names.LIKE_AN_ID)
        if column.day or (column.number and not column.is_whole) or column.n_filled < _NEARLY_ALWAYS * n_rows:
            continue
        if column.number and not is_named_so and n_rows < _LEAST_ROWS_AN_ID * column.n_distinct:
            continue
        if not any(letter.isdigit() for value in column.sample for letter in value) and not is_named_so:
            continue
        if column.number and names.measure_named(column.name) and not is_named_so:
            continue
        # Where accidents are days, each claim may have its own. Where they are periods, a premium has as many values.
        is_periodic = accident.months_apart or accident.counting
        if is_periodic and not is_named_so and column.n_distinct <= accident.n_distinct:
            continue
        if profile.n_distinct(column, accident) <= _MOST_REUSED_IDS * column.n_distinct:
            candidates.append(column)
    if candidates:
        best = min(candidates, key=lambda column: (is_named(column.name, names.NOT_A_CLAIM_ID), column.n_distinct))
        roles["claim_id"] = Role(best, "each of its values has one accident date", is_offer=True)


def add_evaluation(profile: Profile, roles: Roles) -> None:
    """Find what dates a row: the latest date, one that changes within a claim, or else a column that counts ages."""
    has_sure_age = "age" in roles and roles["age"].doubt is None and "claim_id" not in roles
    if "date" in roles and is_named(roles["date"].column.name, NAMES["age"].certain):  # such as DevelopmentYear
        roles["date"] = Role(roles["date"].column)
    elif has_sure_age and "date" in roles and roles["date"].doubt:
        del roles["date"]
    if "accident_date" not in roles or "date" in roles or has_sure_age:
        return
    origin = roles["accident_date"].column
    dates = [
        column for column in _claim_dates(profile, roles) if not profile.decides([origin], column) or not origin.day
    ]
    dates = dates or [column for column in _claim_dates(profile, roles) if column.n_distinct == 1]
    if "claim_id" in roles:
        changing = [column for column in dates if not profile.decides([roles["claim_id"].column], column)]
        dates = changing or ([] if "age" in roles and roles["age"].doubt is None else dates)
    elif not dates and not origin.months_apart:  # among few rows, each accident date may come once
        dates = [column for column in _claim_dates(profile, roles) if column.mean > origin.mean]
    if dates:
        rivals = [column.name for column in dates[:-1] if not is_named(column.name, names.REPORTED)]
        roles["date"] = Role(dates[-1], _with_others("the latest of the dates", dates[:-1]), rivals=rivals)
    elif "age" not in roles and (counting := [column for column in free_columns(profile, roles) if column.counting]):
        roles["age"] = Role(max(counting, key=lambda column: column.n_distinct), "its values count the ages")
    if "age" in roles and "date" not in roles and origin.counting:
        age = roles["age"].column
        starts_later = profile.value(f"min({age.number}) filter ({origin.number} = {origin.counting[-1]})")
        if starts_later >= origin.counting[-1] > 1 and profile.share(f"{age.number} >= {origin.number}") == 1:
            roles["date"] = Role(roles.pop("age").column, "it counts calendar periods, as it is never below the origin")


def add_report_date(profile: Profile, roles: Roles) -> None:
    """A lone further date that never changes within a claim, and lies between the other two, is its report."""
    if roles.keys() & {"report_date", "report_lag"} or not roles.keys() >= {"accident_date", "date", "claim_id"}:
        return
    accident, row_date = roles["accident_date"].column.day, roles["date"].column.day
    between = [
        column
        for column in _claim_dates(profile, roles)
        if accident
        and row_date
        and not column.period_months
        and profile.share(f"{column.day} between {accident} and {row_date}") > _NEARLY_ALWAYS
        and profile.decides([roles["claim_id"].column], column)
    ]
    if len(between) == 1:
        roles["report_date"] = Role(between[0], "it lies between the other two dates", is_offer=True)


def money_columns(profile: Profile, roles: Roles) -> list[Column]:
    """The columns without a role that could hold losses: not counts, codes, or figures that are fixed for an origin."""
    columns = [
        column
        for column in free_columns(profile, roles)
        if column.is_amount and not column.counting and not (column.is_whole and is_named(column.name, names.COUNT))
    ]
    if len(columns) > 1 and "accident_date" in roles:
        keys = [roles[key].column for key in ("accident_date", "claim_id") if key in roles]
        if profile.n_distinct(*keys) < profile.n_rows():
            columns = [column for column in columns if not profile.decides(keys, column)] or columns
    columns = [
        column for column in columns if not is_named(column.name, names.LIKE_AN_ID) or not column.is_whole
    ] or columns
    largest = max((column.mean for column in columns), default=0.0)
    return [column for column in columns if not column.is_whole or column.mean * _COUNTS_TO_MONEY > largest]


def add_amounts(profile: Profile, roles: Roles) -> None:
    """Find paid and incurred where no name gives them away. Among several columns, no blind choice is made."""
    money = money_columns(profile, roles)
    if "paid" not in roles:
        unnamed = [column for column in money if not names.measure_named(column.name)]
        unnamed = [column for column in unnamed if not is_named(column.name, names.TIME)]
        named_as_money = [column for column in unnamed if is_named(column.name, names.MONEY)]
        if len(named_as_money) == 1 < len(unnamed):
            roles["paid"] = Role(
                named_as_money[0], _with_others("by its name", [c for c in unnamed if c not in named_as_money])
            )
        elif len(unnamed) == 1:
            roles["paid"] = Role(unnamed[0], "the only column that could hold the losses")
        elif len(unnamed) == 2 and "incurred" not in roles:
            smaller, larger = sorted(unnamed, key=lambda column: column.mean)
            if _are_paid_and_incurred(profile, smaller, larger):
                roles["paid"] = Role(smaller, f"it rises towards {larger.name}")
                roles["incurred"] = Role(larger, f"it is never far below {smaller.name}", is_offer=True)
    if roles.keys() >= {"paid", "case_reserve"} and roles["case_reserve"].doubt and "incurred" not in roles:
        paid, reserve = roles["paid"].column, roles["case_reserve"].column
        if _are_paid_and_incurred(profile, paid, reserve) and profile.share(f"{reserve.number} = {paid.number}"):
            del roles["case_reserve"]
            roles["incurred"] = Role(reserve, f"despite its name, it is never far below {paid.name}", is_offer=True)
    if not roles.keys() & {"incurred", "case_reserve"}:
        for column in money_columns(profile, roles):  # to many actuaries, "reported claims" are incurred losses
            is_above_paid = "paid" not in roles or _are_paid_and_incurred(profile, roles["paid"].column, column)
            if is_named(column.name, names.REPORTED) and is_above_paid and holds_by([column.name]) < Holds.EXPENSES:
                roles["incurred"] = Role(column, "by its name and its size", is_offer="paid" in roles)
                return


def _are_paid_and_incurred(profile: Profile, paid: Column, incurred: Column) -> bool:
    is_above = profile.share(f"{incurred.number} >= {paid.number}") >= _NEARLY_ALWAYS
    return is_above and profile.value(f"max({paid.number} / nullif({incurred.number}, 0))") >= _LEAST_PAID_SHARE


def add_counts(profile: Profile, roles: Roles) -> None:
    """Find a triangle's numbers of claims: reported, and closed or open."""
    wholes = [
        column
        for column in free_columns(profile, roles)
        if column.is_amount
        and column.is_whole
        and not is_named(column.name, names.PAID)
        and holds_by([column.name]) != Holds.EXPENSES
    ]
    parts = {
        key: [column for column in wholes if is_named(column.name, pattern)]
        for key, pattern in (("closed_count", names.CLOSED), ("open_count", names.OPEN))
    }
    is_part = {column.name for columns in parts.values() for column in columns}
    reported = [c for c in wholes if is_named(c.name, f"{names.REPORTED}|{names.COUNT}") and c.name not in is_part]
    if not reported:
        return
    roles["reported_count"] = replace(_by_name("reported_count", reported), is_offer=True)
    for key, columns in parts.items():
        if columns:
            roles[key] = replace(_by_name(key, columns), is_offer=True)
            return


def closed_values(column: Column) -> list[str]:
    """The values of a column that are usual words for a closed claim."""
    return [value for value in column.sample if value.lower() in CLOSED_WORDS or is_named(value, names.CLOSED)]


def add_status(profile: Profile, roles: Roles) -> None:
    """Find a status that changes within some claim. One that never does is today's, copied to every earlier row."""
    if "is_open" in roles or "claim_id" not in roles:
        return
    for column in free_columns(profile, roles):
        is_status = is_named(column.name, names.STATUS) and closed_values(column) and not column.number
        if is_status and not profile.decides([roles["claim_id"].column], column):
            roles["is_open"] = Role(column, "by its name and its values", is_offer=True)
            return
