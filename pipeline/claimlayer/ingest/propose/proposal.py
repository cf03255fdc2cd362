"""Proposes a study for a file, from its column names and a look at its values.

The names give a first draft. The file is then read by that draft, with the same code as a run uses, and its values
correct it. Whatever is not certain is marked as a guess, with its reason, for the user to look over.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from claimlayer.errors import InputError, listing
from claimlayer.ingest.layouts.records import StagedRecords, stage_records
from claimlayer.ingest.propose.roles import (
    PAYMENT_DATE,
    ROW_KIND,
    SNAPSHOT_DATE,
    Role,
    assign_roles,
    columns_by_age,
    is_named,
)
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import LoadedTable, load_table
from claimlayer.ingest.stages import Stages, open_stages
from claimlayer.periods import MONTHS, Calendar, is_month_end, month_of
from claimlayer.study.addresses import is_address
from claimlayer.study.study import Study
from claimlayer.study.table_sections import TableSection

_DUCKDB_BYTES = 2_000_000_000  # there is no study yet to give a memory_limit
_READ_ATTEMPTS = 3  # a second and a third settle what the first finds ambiguous
# Only the written study names these. A run on a bare data file keeps the default methods, and so its figures.
_RECOMMENDED_METHODS = ["ensemble", "layered", "chain_ladder"]
_LISTED_COLUMNS = 20  # in the comment that offers covariates

# The stems of columns by age, such as "inc" in inc_12, inc_24, inc_36. Bare numbers are taken as paid.
_STEMS = {"incurred": r".*incurred.*|inc", "case_reserve": r".*(case|reserve).*|os", "is_open": r"(is)?open|status"}
_PAID_STEM = r".*(paid|pay|loss|cum).*|c|m|dev|age|months?|"
_GRID_HEADER = r"(?i)(age|dev)?\W?\d+\W?(m|months?)?"
_STARTS_WITH_YEAR = r"(19|20)\d\d\D.*|(19|20)\d\d"
_PREFERRED_KEY = {"report_lag": "report_date", "case_reserve": "incurred", "age": "date"}  # a study takes one of each

_MOST_ORIGINS = 120  # ten years of months; more accident dates than this are the days of single claims
_MOST_SEGMENT_COLUMNS = 3  # with more, any table's rows could be told apart
_LEAST_PAIRS = 10  # of successive amounts; with fewer, the share that rises says nothing
# Amounts to date nearly always rise, and increments about half the time. Between these shares, no choice is made.
_RISES_IF_CUMULATIVE = 0.9
_RISES_IF_INCREMENTAL = 0.7


@dataclass
class Proposal:
    """A study in the making.

    settings: the values, under keys such as "losses.paid".
    guesses: the reason for each setting that is not certain, under the same keys.
    unused: the columns that no setting names, which may be covariates.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    guesses: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)

    def choose(self, key: str, value: Any, guess: str | None = None) -> None:
        """Set a key, replacing any earlier choice. `guess` is the reason, where the value is not certain."""
        self.settings[key] = value
        self.guesses.pop(key, None)
        if guess:
            self.guesses[key] = guess

    def study(self, **changes: Any) -> Study:
        """Return the proposed study, with any changes given under keys such as "losses.paid" instead."""
        nested: dict[str, Any] = {}
        for key, value in (self.settings | changes).items():
            section, _, name = key.rpartition(".")
            if section:
                nested.setdefault(section, {})[name] = value
            else:
                nested[name] = value
        return Study(**nested)

    def toml(self) -> str:
        """Write the study file, with a comment on each guess."""
        lines = [
            "# Proposed by `claimlayer init`. Look over each line that is marked, then run `claimlayer check`.",
            "format = 1",
        ]
        if "valuation_date" not in self.settings:
            lines.append("# valuation_date = 2024-12-31  # default: the end of the data's last period")
        for section in ("", "calendar", "losses"):
            keys = [key for key in self.settings if key.rpartition(".")[0] == section]
            if section and keys:
                lines += ["", f"[{section}]"]
            lines += [self._setting_line(key) for key in keys]
        if self.settings["losses.layout"] != "triangle":
            lines += ["", "[model]", f"methods = {_as_toml(_RECOMMENDED_METHODS)}  # the first is the headline"]
            if names := [name if name.isidentifier() else f"`{name}`" for name in self.unused]:
                lines += [
                    "# Add covariates that are known when a claim is reported. The other columns are:",
                    f"# {_on_one_line(listing(names, most=_LISTED_COLUMNS))}",
                    f"# formula = {_as_toml(names[0])}",
                ]
        return "\n".join(lines) + "\n"

    def _setting_line(self, key: str) -> str:
        line = f"{key.rpartition('.')[2]} = {_as_toml(self.settings[key])}"
        if key in self.guesses:
            line += f"  # GUESS: {_on_one_line(self.guesses[key])}"
        return line


def _as_toml(value: Any) -> str:
    """Spell a value. Apart from dates, JSON's spelling is also TOML's."""
    return str(value) if isinstance(value, date) else json.dumps(value, ensure_ascii=False)


def _on_one_line(text: str) -> str:
    """Remove line breaks, which a column's name may hold and which would end a comment."""
    return " ".join(text.split())


def propose(source: str, *, sheet: str | None = None, table: str | None = None) -> Proposal:
    """Propose a study for a file or an address. One that cannot be read as proposed still gets its draft."""
    source = source if is_address(source) else Path(source).absolute().as_posix()
    section = TableSection(source=source, sheet=sheet, table=table)
    proposal = Proposal()
    for key, value in section.model_dump(exclude_none=True).items():
        proposal.choose(f"losses.{key}", value)
    with open_stages(_DUCKDB_BYTES) as stages:
        opened = open_source(stages, section, ())
        names = list(dict.fromkeys(filter(None, opened.names)))
        _choose_from_names(proposal, stages, load_table(stages, opened, "sample", names), names)
    for _ in range(_READ_ATTEMPTS):
        try:
            _choose_from_values(proposal)
            break
        except InputError as error:
            _choose_from_fault(proposal, str(error))
    used = set()
    for value in proposal.settings.values():
        used.update(value if isinstance(value, list) else [value])
    proposal.unused = [name for name in names if name not in used]
    return proposal


def _choose_from_fault(proposal: Proposal, message: str) -> None:
    """Guess the setting that a failed reading asked for. This relies on the wording of those faults."""
    if ages := re.search(r"the ages (\d+), (\d+)", message):
        _choose_period(proposal, "calendar.development", int(ages[2]) - int(ages[1]), "from the ages")
    for key, value in (("losses.date_order", "dmy"), ("losses.decimal", ".")):
        if key in message:
            proposal.choose(key, value, "the values read both ways")


def _choose_from_names(proposal: Proposal, stages: Stages, table: LoadedTable, names: list[str]) -> None:
    """Draft the layout, the columns and the calendar. The order of the choices is that of the file's lines."""
    series = columns_by_age(names)
    in_a_series = {name for columns in series.values() for name in columns}
    roles = assign_roles([name for name in names if name not in in_a_series])
    by_age = {} if "date" in roles else _amounts_by_age(series)
    paid_by_age = by_age.get("paid", [])

    if paid_by_age:
        layout = _layout_with_age_columns(stages, table, roles, paid_by_age)
    else:
        layout = _layout_with_dated_rows(proposal, stages, table, roles)
    may_be_payments = layout == "triangle" and "date" in roles and is_named(roles["date"].column, PAYMENT_DATE)
    proposal.choose("losses.layout", layout, "each origin and date has one row" if may_be_payments else None)

    _choose_columns(proposal, layout, roles, by_age)
    _choose_calendar(proposal, stages, table, roles, paid_by_age)
    if layout != "transactions":
        proposal.choose("losses.cumulative", True, "the values do not show whether they are amounts to date")
    elif kinds := [name for name in names if is_named(name, ROW_KIND)]:
        proposal.choose("losses.where", "true", f"if {kinds[0]} marks rows that are not payments, leave them out here")


def _amounts_by_age(series: dict[str, list[str]]) -> dict[str, list[str]]:
    """Give each series of columns its key, with paid first. Without a series for paid, the others are of no use."""
    others = {}
    for stem, columns in series.items():
        for key, pattern in _STEMS.items():
            if is_named(stem, pattern):
                others[key] = columns
    for stem, columns in series.items():
        if columns not in others.values() and is_named(stem, _PAID_STEM):
            return {"paid": columns} | others
    return {}


def _layout_with_age_columns(stages: Stages, table: LoadedTable, roles: dict[str, Role], paid: list[str]) -> str:
    """Tell a grid, which has bare ages as headers and each origin once, from a wide table of claims."""
    if _has_claims(roles) or not all(re.fullmatch(_GRID_HEADER, name) for name in paid):
        return "wide"
    if "accident_date" in roles and _has_repeats(stages, table, [roles["accident_date"].column]):
        return "wide"
    return "triangle"


def _layout_with_dated_rows(proposal: Proposal, stages: Stages, table: LoadedTable, roles: dict[str, Role]) -> str:
    """Tell a triangle, which has each origin and date once in a segment, from transactions.

    Also proposes the segments, and moves a column of "ages" that holds years to the role of date.
    """
    if _has_claims(roles) or "accident_date" not in roles or not roles.keys() & {"date", "age"}:
        return "transactions"
    origin = roles["accident_date"].column
    evaluation = roles["date" if "date" in roles else "age"].column
    if "date" not in roles:
        (last_age,) = stages.row(f"select max({table.column(evaluation)}) from sample")
        if re.fullmatch(_STARTS_WITH_YEAR, str(last_age)):
            roles["date"] = roles.pop("age")
    (n_origins,) = stages.row(f"select count(distinct {table.column(origin)}) from sample")
    if n_origins > _MOST_ORIGINS and "date" in roles:
        return "transactions"
    taken = {role.column for role in roles.values()}
    others = [name for name in table.source.names if name and name not in taken]
    for count in range(min(len(others), _MOST_SEGMENT_COLUMNS) + 1):
        segments = others[:count]
        if not _has_repeats(stages, table, [origin, evaluation, *segments]):
            if segments:
                proposal.choose("segments", segments, "these columns tell the triangles apart")
            return "triangle"
    return "transactions" if "date" in roles else "triangle"


def _has_claims(roles: dict[str, Role]) -> bool:
    return bool(roles.keys() & {"claim_id", "report_date", "report_lag"})


def _has_repeats(stages: Stages, table: LoadedTable, names: list[str]) -> bool:
    """Say whether two rows agree in all of some columns. Rows in which the first is blank do not count."""
    columns = [table.column(name) for name in names]
    (n_repeats,) = stages.row(
        f"select count(*) - count(distinct ({', '.join(columns)},)) from sample where {columns[0]} is not null"
    )
    return bool(n_repeats)


def _choose_columns(proposal: Proposal, layout: str, roles: dict[str, Role], by_age: dict[str, list[str]]) -> None:
    """Name a column for each key that the layout takes, and leave a "?" for one that it needs and no name suggests."""
    not_taken = _keys_not_taken(layout, has_age_columns=bool(by_age))
    for key, role in roles.items():
        if key in not_taken or _PREFERRED_KEY.get(key) in roles:
            continue
        # Only a triangle takes an age, and there a column of that name cannot be a claimant's.
        is_certain = role.is_certain or (key == "age" and role.column.casefold() == "age")
        proposal.choose(f"losses.{key}", role.column, None if is_certain else "by its name")
    if layout == "wide":
        for key, columns in by_age.items():
            proposal.choose(f"losses.{key}", columns)
    for key in _keys_needed(layout, has_age_columns=bool(by_age)):
        if f"losses.{key}" not in proposal.settings:
            proposal.choose(f"losses.{key}", "?", "no column's name suggests it; fill it in")


def _keys_not_taken(layout: str, *, has_age_columns: bool) -> list[str]:
    """List the keys for which a layout takes no single column."""
    if layout == "transactions":
        return ["age", "premium"]
    if layout == "wide":
        return ["age", "premium", "paid", "incurred", "case_reserve", "is_open"]
    keys = ["claim_id", "report_date", "report_lag", "is_open"]
    if has_age_columns:
        keys += ["age", "paid", "incurred"]
    return keys


def _keys_needed(layout: str, *, has_age_columns: bool) -> list[str]:
    """List the keys without which a layout cannot be read. A grid finds its columns by itself."""
    if layout == "transactions":
        return ["accident_date", "paid", "date"]
    if layout == "wide":
        return ["accident_date"]
    return [] if has_age_columns else ["accident_date", "paid"]


def _choose_calendar(
    proposal: Proposal, stages: Stages, table: LoadedTable, roles: dict[str, Role], paid_by_age: list[str]
) -> None:
    """Take the periods from a triangle's origins, such as 2019Q1, or else from the ages in the column names."""
    if "accident_date" in roles:
        (origin,) = stages.row(f"select min({table.column(roles['accident_date'].column)}::varchar) from sample")
        if proposal.settings["losses.layout"] == "triangle" and (span := Calendar().period(origin or "")):
            _choose_period(proposal, "calendar.origin", month_of(span[1]) - month_of(span[0]) + 1, "from the origins")
    if paid_by_age and "calendar.origin" not in proposal.settings:
        ages = [int(re.findall(r"\d+", name)[0]) for name in paid_by_age]
        step = ages[1] - ages[0]
        if step > 1:  # columns numbered 1, 2, 3 count periods of any length
            _choose_period(proposal, "calendar.development", step, "from the ages in the column names")


def _choose_period(proposal: Proposal, key: str, months: int, reason: str) -> None:
    """Choose the period of this length, if there is one and it is not the default, a year."""
    for period, length in MONTHS.items():
        if length == months and period != "year":
            proposal.choose(key, period, reason)


def _choose_from_values(proposal: Proposal) -> None:
    """Read the file as drafted, and correct the draft by what it holds. Raises InputError if it cannot be read."""
    study = proposal.study()
    with open_stages(_DUCKDB_BYTES) as stages:
        records = stage_records(stages, study, study.segments)
        stages.set(by_claim=study.losses.layout != "triangle")
        n_pairs, n_rises = stages.select_row("marts/rises")
        dates = [day for (day,) in stages.select("marts/record_dates")]
        (last_accident,) = stages.select_row("marts/last_accident")
        (are_ids_reused,) = stages.select_row("marts/any_id_reused")
    _choose_accumulation(proposal, n_pairs, n_rises)
    if are_ids_reused:
        key = [*study.losses.claim_id, study.losses.accident_date]
        proposal.choose("losses.claim_id", key, "some ids have several accident dates")
    _choose_year_end(proposal, records, dates)
    _choose_valuation_date(proposal, dates, last_accident)


def _choose_accumulation(proposal: Proposal, n_pairs: int, n_rises: int) -> None:
    """Decide between amounts to date and increments, by how often they rise and by the date column's name."""
    by_values = _to_date_by_values(n_pairs, n_rises)
    if proposal.settings["losses.layout"] in ("wide", "triangle"):
        if by_values is not None:
            proposal.choose("losses.cumulative", by_values)
        return
    by_name = _to_date_by_name(proposal.settings["losses.date"], n_pairs)
    is_to_date = by_name if by_values is None else by_values
    layout = "snapshots" if is_to_date and "losses.claim_id" in proposal.settings else "transactions"
    verdicts = {by_values, by_name} - {None}
    if len(verdicts) == 1:
        proposal.choose("losses.layout", layout)
    else:
        guess = '"transactions" if amounts are payments, "snapshots" if they are totals to date'
        proposal.choose("losses.layout", layout, guess)


def _to_date_by_values(n_pairs: int, n_rises: int) -> bool | None:
    """Say whether successive amounts rise as amounts to date do; None if they do not show."""
    if n_pairs < _LEAST_PAIRS or _RISES_IF_INCREMENTAL < n_rises / n_pairs < _RISES_IF_CUMULATIVE:
        return None
    return n_rises / n_pairs >= _RISES_IF_CUMULATIVE


def _to_date_by_name(date_column: str, n_pairs: int) -> bool | None:
    """Say whether the date is named as a snapshot's; None if it does not show. With one amount a claim, either does."""
    if is_named(date_column, SNAPSHOT_DATE):
        return True
    if is_named(date_column, PAYMENT_DATE) or n_pairs == 0:
        return False
    return None


def _choose_year_end(proposal: Proposal, records: StagedRecords, dates: list[date]) -> None:
    """Take records that all fall on the last day of one month, other than December, to mark the year's end."""
    if len(dates) < 2 or records.period_months:
        return
    month = dates[0].month
    if month != 12 and all(is_month_end(day) and day.month == month for day in dates):
        proposal.choose("calendar.year_end_month", month, "every date is the end of that month")


def _choose_valuation_date(proposal: Proposal, dates: list[date], last_accident: date | None) -> None:
    """Value at the end of the last origin if the data runs on past it, as a file with later development does."""
    calendar = proposal.study().calendar.resolve()
    if dates and last_accident and calendar.origin_of(dates[-1]) > calendar.origin_of(last_accident):
        by_origin = Calendar(calendar.origin_months, calendar.origin_months, calendar.year_end_month)
        guess = f"the end of the last origin; the data runs on to {dates[-1]}"
        proposal.choose("valuation_date", by_origin.period_end(last_accident), guess)
