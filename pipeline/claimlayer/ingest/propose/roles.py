"""Guesses what a column holds from its name.

A column's *role* is the study key that should name it, such as `paid`. The patterns here match a whole name in lower
case, without spaces or punctuation.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

_WHEN = "(date|dt|on|year|yr|period|quarter|qtr|month)"
PAYMENT_DATE = rf"(payment|paid|pay|trans|transaction|txn){_WHEN}|date(of)?(payment|paid)"
SNAPSHOT_DATE = rf"(evaluation|eval|valuation|snapshot|asof|asat|lossrun){_WHEN}?"
ROW_KIND = r"(trans|transaction|txn|movement|record|amount)(type|kind|code)"
_PART_OF_PAID = "paid(alae|expenses?|medical|indemnity)"  # beside one of these, no column is surely the whole
_LEAST_AGE_COLUMNS = 3  # two numbered columns, such as address1 and address2, are no sign of ages


@dataclass(frozen=True)
class Role:
    """The column that is proposed for a key, and whether its name leaves no doubt."""

    column: str
    is_certain: bool


@dataclass(frozen=True)
class _NamePatterns:
    """The names that leave no doubt of a role, and those that only suggest it."""

    certain: str
    suggestive: str = "(?!)"  # which matches nothing


# A column takes one role, so where it fits two the earlier wins.
_NAMES = {
    "claim_id": _NamePatterns(
        r"(claim|clm|cl)(id|no|number|num|nr|ref|reference|key)|claim|id", r".*claim.*(id|no|number|ref)"
    ),
    "accident_date": _NamePatterns(
        rf"(accident|acc|loss|incident|occurrence|injury|origin){_WHEN}|dateof(loss|accident)|dol|ay|origin|accident",
        r".*(accident|incident|occur|origin).*|year|uwyear|uy",
    ),
    "report_date": _NamePatterns(
        rf"(report|reported|notification|notified|rpt){_WHEN}|reported|datereported",
        r".*(reported|notif).*",
    ),
    "report_lag": _NamePatterns(r"(report|reporting|rep)(lag|delay|del)"),
    "date": _NamePatterns(
        rf"{PAYMENT_DATE}|{SNAPSHOT_DATE}|date|calendar{_WHEN}", r"(fin|settle|post|book|process).*(date|on)"
    ),
    "age": _NamePatterns(r"dev|development|(dev|development)(age|lag|months?|period|year)|lag", r"age|months|maturity"),
    "paid": _NamePatterns(
        r"(total|cum|cumulative|incremental)?(paid|payments?)(amount|amt|loss|losses|todate)?|amount(paid)?|amt|values?",
        r".*(paid|pay|amount|cost|loss|losses|aggclaim).*",
    ),
    "incurred": _NamePatterns(r"(total|cum|cumulative)?incurred(amount|amt|loss|losses)?"),
    "case_reserve": _NamePatterns(r"case(reserves?|estimate|os)|outstanding"),
    "premium": _NamePatterns(r"(earned|net|gross)?premium"),
    "is_open": _NamePatterns(r"isopen|open"),
}


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def is_named(name: str, pattern: str) -> bool:
    """Say whether a name matches a pattern, whatever its case, spaces and punctuation."""
    return re.fullmatch(pattern, _bare(name)) is not None


def assign_roles(names: Sequence[str]) -> dict[str, Role]:
    """Propose a column for each key that one fits. Certain names are given out first, and suggestive ones after."""
    roles: dict[str, Role] = {}
    has_parts_of_paid = any(is_named(name, _PART_OF_PAID) for name in names)
    for key, patterns in _NAMES.items():
        if candidates := _candidates(names, roles, key, patterns.certain):
            has_rival = len(candidates) > 1 or (key == "paid" and has_parts_of_paid)
            roles[key] = Role(candidates[0], is_certain=not has_rival)
    for key, patterns in _NAMES.items():
        if key not in roles and (candidates := _candidates(names, roles, key, patterns.suggestive)):
            roles[key] = Role(candidates[0], is_certain=False)
    return roles


def _candidates(names: Sequence[str], roles: dict[str, Role], key: str, pattern: str) -> list[str]:
    """List the columns with no role yet that match a pattern. One that is named as the key itself beats the others."""
    taken = {role.column for role in roles.values()}
    matches = [name for name in names if name not in taken and is_named(name, pattern)]
    exact = [name for name in matches if _bare(name) == _bare(key)]
    return exact or matches


def columns_by_age(names: Sequence[str]) -> dict[str, list[str]]:
    """Find each series of evenly numbered columns, such as paid_12, paid_24, paid_36, under the stem they share."""
    numbered = defaultdict(list)
    for name in names:
        if match := re.fullmatch(r"(\D*)(\d{1,3})(\D*)", name):
            prefix, number, suffix = match.groups()
            numbered[_bare(prefix + suffix)].append((int(number), name))
    series = {}
    for stem, columns in numbered.items():
        columns.sort()
        steps = {later - earlier for (earlier, _), (later, _) in pairwise(columns)}
        if len(columns) >= _LEAST_AGE_COLUMNS and len(steps) == 1:
            series[stem] = [name for _, name in columns]
    return series
