"""What a column is likely to hold, judged by its name."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

_WHEN = "(date|dt|on|year|yr|period|quarter|qtr|month)"
PAYMENT_DATE = rf"(payment|paid|pay|trans|transaction|txn){_WHEN}|date(of)?(payment|paid)"
SNAPSHOT_DATE = rf"(evaluation|eval|valuation|snapshot|asof|asat|lossrun){_WHEN}?"
ROW_KIND = r"(trans|transaction|txn|movement|record|amount)(type|kind|code)"

# setting: (names that leave no doubt, names that suggest it)
_NAMES = {
    "claim_id": (r"(claim|clm|cl)(id|no|number|num|nr|ref|reference|key)|claim|id", r".*claim.*(id|no|number|ref)"),
    "accident_date": (
        rf"(accident|acc|loss|incident|occurrence|injury|origin){_WHEN}|dateof(loss|accident)|dol|ay|origin|accident",
        r".*(accident|incident|occur|origin).*|year|uwyear|uy",
    ),
    "report_date": (
        rf"(report|reported|notification|notified|rpt){_WHEN}|reported|datereported",
        r".*(reported|notif).*",
    ),
    "report_lag": (r"(report|reporting|rep)(lag|delay|del)", "$^"),
    "date": (rf"{PAYMENT_DATE}|{SNAPSHOT_DATE}|date|calendar{_WHEN}", r"(fin|settle|post|book|process).*(date|on)"),
    "age": (r"dev|development|(dev|development)(age|lag|months?|period|year)|lag", r"age|months|maturity"),
    "paid": (
        r"(total|cum|cumulative|incremental)?(paid|payments?)(amount|amt|loss|losses|todate)?|amount(paid)?|amt|values?",
        r".*(paid|pay|amount|cost|loss|losses|aggclaim).*",
    ),
    "incurred": (r"(total|cum|cumulative)?incurred(amount|amt|loss|losses)?", "$^"),
    "case_reserve": (r"case(reserves?|estimate|os)|outstanding", "$^"),
    "premium": (r"(earned|net|gross)?premium", "$^"),
    "is_open": (r"isopen|open", "$^"),
}


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def is_named(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, _bare(name)) is not None


def assign_roles(names: Sequence[str]) -> dict[str, tuple[str, bool]]:
    """For each setting that some column fits: the column, and whether it is certain."""
    roles: dict[str, tuple[str, bool]] = {}
    for level in (0, 1):
        for setting, patterns in _NAMES.items():
            taken = {name for name, _ in roles.values()}
            found = [name for name in names if name not in taken and is_named(name, patterns[level])]
            if found and setting not in roles:
                exact = [name for name in found if _bare(name) == _bare(setting)]
                rivals = [
                    name
                    for name in names
                    if is_named(name, "paid(alae|expenses?|medical|indemnity)") and setting == "paid"
                ]
                roles[setting] = ((exact or found)[0], level == 0 and len(exact or found) == 1 and not rivals)
    return roles


def columns_by_age(names: Sequence[str]) -> dict[str, list[str]]:
    """Runs of evenly numbered columns, such as paid_12, paid_24, paid_36, under the words that they share."""
    runs = defaultdict(list)
    for name in names:
        if found := re.fullmatch(r"(\D*)(\d{1,3})(\D*)", name):
            runs[_bare(found[1] + found[3])].append((int(found[2]), name))
    steps = {
        stem: {later[0] - earlier[0] for earlier, later in zip(sorted(run), sorted(run)[1:], strict=False)}
        for stem, run in runs.items()
    }
    return {
        stem: [name for _, name in sorted(run)] for stem, run in runs.items() if len(run) >= 3 and len(steps[stem]) == 1
    }
