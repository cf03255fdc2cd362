"""Drafts the study of a table whose columns are ages or dates: a printed triangle, or a wide table of claims."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from claimlayer.ingest.layouts.ages import ages_in, header_months, months_in_names
from claimlayer.ingest.propose import drafting, names
from claimlayer.ingest.propose.profile import Profile
from claimlayer.ingest.propose.roles import Role, Roles, add_claim_id, add_origin, free_columns, money_columns
from claimlayer.ingest.propose.settings import Proposal
from claimlayer.ingest.propose.titles import Holds, holds_by
from claimlayer.ingest.sources.table import LoadedTable
from claimlayer.ingest.stages import Stages
from claimlayer.periods import MONTHS, Calendar

_PLAIN_STEM = r".*(paid|pay|loss|cum).*|c|m|dev|age|month|"
_PLAIN_AGE = r"(?i)(age|dev)?\W?\d+\W?(m|months?)?"
_FEWEST_DATES = 3
_MOST_ODD_HEADERS = 2
_MOST_STACKED = 20
_LOOKED_AT_ROWS = 1_000
_CLAIM_KEYS = ("claim_id", "report_date", "report_lag")


@dataclass(frozen=True)
class Across:
    """The columns that run across a table, under the key of their measure.

    months: where they are headed by dates, the month of each; otherwise empty.
    doubt: why the first measure is a guess, if it is.
    """

    by_measure: dict[str, list[str]]
    months: list[int]
    doubt: str | None = None

    @property
    def columns(self) -> list[str]:
        """Those of the first measure, which is paid if the table has it."""
        return next(iter(self.by_measure.values()))

    @property
    def step(self) -> int:
        """The step between the first two headers: in months, or 1 where they count periods."""
        numbers = self.months or [int(found[0]) for name in self.columns if (found := re.search(r"\d+", name))]
        step = abs(numbers[1] - numbers[0]) if len(numbers) > 1 else 1
        return step if self.months or step in MONTHS.values() else 1

    def with_staircase(self, steps: Sequence[str]) -> Across:
        """With any further ages that a triangle's shape shows, though their headers are odd, as N and 10+ are."""
        if self.months or len(self.by_measure) > 1 or not set(self.columns) < set(steps):
            return self
        if len(steps) > len(self.columns) + _MOST_ODD_HEADERS:  # those are other measures, at the same ages
            return self
        ages = [name for name in steps if name in self.columns or re.search(r"\d|^\w{1,2}$", name)]
        ages += [name for name in steps[steps.index(self.columns[-1]) :] if name not in ages]
        return replace(self, by_measure={next(iter(self.by_measure)): ages})


def columns_across(headers: Sequence[str]) -> Across | None:
    """Find the columns of paid or incurred losses by age or by date, if there are any."""
    dated = header_months(headers, Calendar())
    if len(dated) >= _FEWEST_DATES and 2 * len(dated) >= len(headers) - _FEWEST_DATES:
        return Across({"paid": list(dated)}, list(dated.values()))
    for measure in ("paid", None):  # such as Paid 2019, Paid 2020
        with_year = [
            name for name in headers if re.search(r"(19|20)\d\d", name) and names.measure_named(name) == measure
        ]
        if len(with_year) >= _FEWEST_DATES and (months := months_in_names(with_year, Calendar())):
            return Across({"paid": with_year} | _beside_paid(headers, with_year), months)
    by_measure: dict[str, list[str]] = {}
    unknown, doubt = [], None
    for stem, columns in names.columns_by_age(headers).items():
        measure = names.measure_named(stem) or ("case_reserve" if stem == "o" else None)
        if holds_by(columns[:1]) == Holds.CASE_RESERVES:
            measure = "case_reserve"
        elif stem == "n":  # N + 1 comes after N
            columns = [name for name in ages_in(headers) if name in columns or name.lower() == "n"]
        if measure == "paid" or (measure is None and re.fullmatch(_PLAIN_STEM, stem)):
            by_measure.setdefault("paid", columns)
        elif measure is None:
            unknown.append(columns)
        elif measure in ("incurred", "case_reserve", "is_open"):
            by_measure[measure] = columns
    if "paid" not in by_measure and unknown:
        by_measure["paid"], doubt = max(unknown, key=len), "these columns are numbered as ages are"
    if "incurred" in by_measure:
        by_measure.pop("case_reserve", None)
    first = next((measure for measure in ("paid", "incurred") if measure in by_measure), None)
    if first is None:
        return None
    as_long = {measure: columns for measure, columns in by_measure.items() if len(columns) == len(by_measure[first])}
    return Across({first: by_measure[first]} | as_long, [], doubt)


def _beside_paid(headers: Sequence[str], paid: list[str]) -> dict[str, list[str]]:
    """The columns of incurred losses, or else of case reserves, that are headed by the same dates as the paid."""
    for measure, holds in (("incurred", Holds.INCURRED), ("case_reserve", Holds.CASE_RESERVES)):
        columns = [name for name in headers if holds_by([name]) == holds]
        if [re.sub(r"\D", "", name) for name in columns] == [re.sub(r"\D", "", name) for name in paid]:
            return {measure: columns}
    return {}


def holds_the_losses(stages: Stages, table: LoadedTable, across: Across, profile: Profile, roles: Roles) -> bool:
    """Say whether numbered columns are the losses, and not covariates beside a dated amount."""
    if "paid" in roles and roles.keys() & {"date", "age"}:
        return False
    if not across.doubt:
        return True
    first = table.column(across.columns[0])
    (share,) = stages.row(f"select avg(regexp_matches({first}::varchar, '[0-9]')::int) from sampled")
    has_dated_amounts = sum(bool(column.day) for column in profile.columns.values()) > 1 and (
        "paid" in roles or any(not column.is_whole for column in money_columns(profile, roles))
    )
    return (share or 0) > 1 / 2 and not has_dated_amounts


def has_origins_across(stages: Stages, table: LoadedTable, across: Across, profile: Profile) -> bool:
    """Say whether the columns are origins, and the rows ages or dates.

    Under calendar years, the row with the fewest figures has them at the latest dates. Under origins, at the earliest.
    """
    if any(column.n_filled > column.n_distinct for column in profile.columns.values() if column.day):
        return False
    if not across.months:
        first = next(iter(profile.columns.values()), None)
        return across.step == 1 and first is not None and len(first.counting) > 2 and first.counting[0] > 1
    by_date = [name for _, name in sorted(zip(across.months, across.columns, strict=True))]
    has_figure = ", ".join(f"regexp_matches({table.column(name)}::varchar, '[1-9]')" for name in by_date)
    rows = stages.run(f"select {has_figure} from {table.relation} limit {_LOOKED_AT_ROWS}")
    if all(row[0] and row[-1] for row in rows):  # a full square
        return not any(column.day for column in profile.columns.values())
    return sum(bool(row[0]) for row in rows) > sum(bool(row[-1]) for row in rows)


def draft_grid(proposal: Proposal, profile: Profile, roles: Roles, across: Across, *, is_incurred: bool) -> None:
    """Choose between a triangle and a wide table, and name the columns. `is_incurred` is what its title says."""
    roles = {key: role for key, role in roles.items() if key in ("accident_date", "premium", *_CLAIM_KEYS)}
    add_origin(profile, roles)
    if "accident_date" not in roles and (columns := free_columns(profile, roles)):
        roles["accident_date"] = Role(columns[0], "the first column")
    segments: list[str] | None = [] if not roles.keys() & set(_CLAIM_KEYS) else None
    if "accident_date" in roles:
        origin = roles["accident_date"].column
        profile.keep(f"{origin.day or origin.number or origin.text} is not null")
        drafting.choose_rows_of_paid(proposal, profile, roles)
        if segments is not None:
            is_periodic = origin.months_apart or not origin.day
            segments = drafting.segments_of(profile, roles, [origin]) if is_periodic else None
    if segments is None and not roles.keys() & set(_CLAIM_KEYS) and _are_stacked(profile, roles):
        segments = []  # so that a run refuses the repeated cells
        proposal.notes.append("Several triangles seem to stand under one another. Choose one with losses.cells.")
    if segments is None:
        _draft_wide(proposal, profile, roles, across)
    else:
        _draft_triangle(proposal, profile, roles, across, segments or [], is_incurred)
    if across.step > 1 or across.months:
        proposal.choose_period("calendar.development", across.step, "from the headers")
    proposal.choose(
        "losses.cumulative", True, "the values do not show whether they are amounts to date", rivals=[False]
    )


def _are_stacked(profile: Profile, roles: Roles) -> bool:
    """Say whether the origins run in order, and then begin again. Those of claims stay together, or are mixed."""
    if "accident_date" not in roles or not 2 < (origin := roles["accident_date"].column).n_distinct <= _LOOKED_AT_ROWS:
        return False
    value = origin.day or origin.number or origin.text
    steps = f"select {value} as origin, lag({value}) over (order by row_id) as above from {profile.rows}"
    n_level, n_falls, n_rises, n_restarts = profile.stages.row(
        "select count(*) filter (origin = above), count(*) filter (origin < above), count(*) filter (origin > above), "
        f"count(distinct origin) filter (origin < above) from ({steps})"
    )
    return bool(n_level == 0 and n_restarts == 1 and n_rises >= 2 * n_falls and n_falls < _MOST_STACKED)


def _draft_wide(proposal: Proposal, profile: Profile, roles: Roles, across: Across) -> None:
    proposal.choose("losses.layout", "wide")
    add_claim_id(profile, roles)
    drafting.choose_columns(proposal, roles, ("claim_id", "accident_date", "report_date", "report_lag"))
    if "accident_date" not in roles:
        drafting.ask_for(proposal, "accident_date")
    elif roles["accident_date"].column.counting:
        drafting.choose_origins(proposal, roles["accident_date"].column)
    for measure, columns in across.by_measure.items():
        proposal.choose(f"losses.{measure}", columns, across.doubt if measure == "paid" else None)
    if "paid" not in across.by_measure:
        drafting.ask_for(proposal, "paid")


def _draft_triangle(
    proposal: Proposal, profile: Profile, roles: Roles, across: Across, segments: list[str], is_incurred: bool
) -> None:
    by_measure = {measure: columns for measure, columns in across.by_measure.items() if measure != "is_open"}
    has_plain_ages = all(re.fullmatch(_PLAIN_AGE, name) for name in across.columns)
    # Each row may also be read as one claim, which is how a run on the bare file takes these.
    may_be_wide = (segments or not has_plain_ages) and "paid" in by_measure and not across.months and not is_incurred
    if may_be_wide and "accident_date" in roles and roles["accident_date"].column.day:
        proposal.offer("losses.layout", "triangle", None, otherwise="wide")
    else:
        proposal.choose("losses.layout", "triangle")
    is_offer = "losses.layout" in proposal.offers
    if segments:
        (proposal.offer if is_offer else proposal.choose)(
            "segments", segments, "these columns tell the triangles apart"
        )
    if is_offer and "premium" in roles:
        roles["premium"] = Role(roles["premium"].column, roles["premium"].doubt, is_offer=True)
    drafting.choose_columns(proposal, roles, ("accident_date", "premium"))
    if "accident_date" in roles:
        origin = roles["accident_date"]
        if not is_offer and origin.doubt and origin.column.name == next(iter(profile.columns)):
            proposal.offer("losses.accident_date", origin.column.name, None)  # which a grid takes unasked
        drafting.choose_origins(proposal, roles["accident_date"].column, across.step if across.months else 0)
    else:
        drafting.choose_origins(proposal, None)

    are_dates = len(header_months(across.columns, Calendar())) == len(across.columns)
    finds_its_columns = are_dates or len(ages_in(across.columns)) == len(across.columns)
    in_order = [name for _, name in sorted(zip(across.months, across.columns, strict=False))] or across.columns
    is_unnamed = list(by_measure) == ["paid"] and names.measure_named(across.columns[0]) is None
    if is_incurred and is_unnamed and not is_offer:
        proposal.choose("losses.incurred", in_order)
    elif in_order != across.columns:
        proposal.choose("losses.paid", in_order)
    elif is_offer or not finds_its_columns or list(by_measure) != ["paid"]:
        for measure, columns in by_measure.items():
            proposal.choose(f"losses.{measure}", columns, across.doubt if measure == "paid" else None)
