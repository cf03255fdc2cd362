"""The steps that the drafts of every layout share: rows of other measures, segments, the calendar and the columns."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import combinations

from claimlayer.errors import listing
from claimlayer.ingest.propose import names
from claimlayer.ingest.propose.profile import Column, Profile
from claimlayer.ingest.propose.roles import Roles, free_columns
from claimlayer.ingest.propose.settings import Choice, Proposal
from claimlayer.ingest.stages import literal, quoted
from claimlayer.periods import is_month_end

_MOST_MEASURES = 12  # in a column that says what each row's amount is
_MOST_SEGMENT_COLUMNS = 3  # with more, any table's rows could be told apart
_MOST_SEGMENT_CANDIDATES = 8
_FIRST_NUMBERED_ORIGIN = 2001  # so that origin 7 is 2007
_PREFERRED_KEY = {"report_lag": "report_date", "case_reserve": "incurred", "age": "date"}  # a study takes one of each
_WANTED = {
    "accident_date": "the column of accident dates or origin periods",
    "paid": "the column of paid losses",
    "date": "the column that says when each amount was paid or valued; one amount a claim cannot show development",
    "claim_id": "the column that identifies a claim, as the amounts seem to be totals to date",
}


def choose_rows_of_paid(proposal: Proposal, profile: Profile, roles: Roles) -> None:
    """Where a column says which measure each row holds, keep the payments, and look no further at the rest."""
    for column in free_columns(profile, roles):
        if column.number or column.day or column.n_distinct > _MOST_MEASURES:
            continue
        measures = {value: names.measure_named(value) for value in column.sample}
        others = [value for value, measure in measures.items() if measure not in ("paid", "is_open", None)]
        not_gross = [value for value in measures if names.is_named(value, names.NOT_GROSS)]
        is_by_reinsurance = not_gross and any(names.is_named(value, names.GROSS) for value in measures)
        others = not_gross if is_by_reinsurance else others
        if is_by_reinsurance or (others and "paid" in measures.values()):
            earlier = proposal.settings.get("losses.where")
            kept = [value for value in measures if value not in others]
            where = _condition(earlier, column, kept)
            proposal.choose("losses.where", where, f"{listing(others)} must not be added to these")
            profile.keep(_is_among(column, kept))
            for measure, holds in (("case_reserve", "case_reserves"), ("incurred", "incurred")):
                if len(values := [value for value in others if measures[value] == measure]) == 1:
                    proposal.other_rows = {
                        "incurred.where": _condition(earlier, column, values),
                        "incurred.holds": holds,
                    }


def _condition(earlier: str | None, column: Column, values: Sequence[str]) -> str:
    own = f"{quoted(column.name)} in ({', '.join(map(literal, values))})"
    return f"{earlier} and {own}" if earlier else own


def choose_signs(proposal: Proposal, profile: Profile, roles: Roles) -> None:
    """Find a column that marks which amounts are credits or recoveries, where the amounts themselves do not."""
    paid = roles["paid"].column.number if "paid" in roles else ""
    for column in free_columns(profile, roles) if paid else ():
        if column.number or column.day or not 1 < column.n_distinct <= _MOST_MEASURES:
            continue
        credits, debits = (
            [v for v in column.sample if names.is_named(v, side)] for side in (names.CREDIT, names.DEBIT)
        )
        is_spelt_out = all(len(value) > 1 for value in column.sample) or names.is_named(column.name, names.SIGN)
        negative = [value for value in column.sample if names.is_named(value, names.RECOVERY)]
        if credits and debits and len(credits + debits) == len(column.sample) and is_spelt_out:
            negative = min(credits, debits, key=lambda side: profile.share(_is_among(column, side)))
        if negative and profile.value(f"avg(({paid} > 0)::int) filter ({_is_among(column, negative)})") > 1 / 2:
            proposal.choose(
                "losses.sign", column.name, "it seems to mark amounts that are to be taken away", is_doubt=True
            )
            proposal.choose("losses.negative_values", negative)
            return


def _is_among(column: Column, values: Sequence[str]) -> str:
    return f"{column.text} in ({', '.join(map(literal, values))})"


def segments_of(profile: Profile, roles: Roles, cell: Sequence[Column]) -> list[str] | None:
    """The fewest columns that give each cell of a triangle one row; None if no few do.

    A lag follows from the cell, and an amount has nearly as many values as there are rows, so neither is tried.
    """
    n_rows = profile.n_rows()
    if profile.n_distinct(*cell) == n_rows:
        return []
    candidates = [
        column
        for column in free_columns(profile, roles)
        if not column.day
        and (column.is_whole or not column.number)
        and not (column.number and names.measure_named(column.name))
        and 1 < column.n_distinct <= n_rows / 2
    ]
    candidates = sorted(candidates, key=lambda column: (bool(column.number), column.n_distinct))
    for count in range(1, _MOST_SEGMENT_COLUMNS + 1):
        for segments in combinations(candidates[:_MOST_SEGMENT_CANDIDATES], count):
            if profile.n_distinct(*cell, *segments) == n_rows:
                return [name for name in profile.columns if name in {column.name for column in segments}]
    return None


def choose_origins(proposal: Proposal, origin: Column | None, development_months: int = 0) -> None:
    """Take a triangle's periods from its origins. `development_months` is the gap between its dates, if it has any."""
    if origin is None or (not origin.day and not re.search(r"(19|20)\d\d", " ".join(origin.sample))):
        guess = "the origins have no dates; put the period of the first here, which only labels them"
        proposal.choose("losses.first_origin", _FIRST_NUMBERED_ORIGIN, guess)
        return
    months = max(origin.months_apart, development_months)
    proposal.choose_period("calendar.origin", months, "from the origins", is_offer=not origin.period_months)
    if origin.months_apart == 12 and origin.first_day and not origin.period_months:
        first = origin.first_day
        last_month = first.month if is_month_end(first) else (first.month - 2) % 12 + 1
        if last_month != 12:
            proposal.offer("calendar.year_end_month", last_month, "from the origins")


def choose_columns(proposal: Proposal, roles: Roles, keys: Collection[str]) -> None:
    """Name the column of each of `keys` that has one."""
    for key in keys:
        preferred = roles.get(_PREFERRED_KEY.get(key, ""))
        if key not in roles:
            continue
        role = roles[key]
        # Of two keys that exclude each other, one that a bare run has too comes first.
        if preferred and (role.is_offer or not preferred.is_offer):
            continue
        if preferred:
            proposal.withdraw(f"losses.{_PREFERRED_KEY[key]}")
        if role.is_offer:
            proposal.offer(f"losses.{key}", role.column.name, role.doubt, is_doubt=bool(role.rivals))
        else:
            proposal.choose(f"losses.{key}", role.column.name, role.doubt, rivals=role.rivals, is_doubt=role.is_partial)


def ask_for(proposal: Proposal, key: str, candidates: Sequence[Column] = ()) -> None:
    """Leave a key for the user to fill in, and say with what."""
    wanted = _WANTED[key] + (f": {listing([column.name for column in candidates], most=10)}" if candidates else "")
    choices = [Choice({f"losses.{key}": column.name}, column.shown) for column in candidates]
    proposal.ask([f"losses.{key}"], wanted, choices)
    if key == "paid":  # the amounts of each may show which it is
        proposal.rivals["losses.paid"] = [column.name for column in candidates]
