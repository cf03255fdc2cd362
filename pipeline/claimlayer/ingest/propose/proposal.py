"""A study proposed for a file, from its column names and a look at its values."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from claimlayer.errors import InputError, listing
from claimlayer.ingest.layouts.records import stage_records
from claimlayer.ingest.propose.roles import (
    PAYMENT_DATE,
    ROW_KIND,
    SNAPSHOT_DATE,
    assign_roles,
    columns_by_age,
    is_named,
)
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import Table, load_table
from claimlayer.ingest.stages import Stages, open_stages, sql_of
from claimlayer.periods import MONTHS, Calendar, is_month_end, month_of
from claimlayer.study.study import Study
from claimlayer.study.table_sections import TableSection, is_address

_MEMORY = 2_000_000_000
_STEMS = {"incurred": r".*incurred.*|inc", "case_reserve": r".*(case|reserve).*|os", "is_open": r"(is)?open|status"}
_PAID_STEM = r".*(paid|pay|loss|cum).*|c|m|dev|age|months?|"


@dataclass
class Proposal:
    """`settings` and `guesses` are keyed like 'losses.paid'; a guess gives its reason."""

    settings: dict[str, Any] = field(default_factory=dict)
    guesses: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)

    def choose(self, key: str, value: Any, guess: str | None = None) -> None:
        self.settings[key] = value
        self.guesses.pop(key, None)
        if guess:
            self.guesses[key] = guess

    def study(self, **changes: Any) -> Study:
        nested: dict[str, Any] = {}
        for key, value in (self.settings | changes).items():
            section, _, name = key.rpartition(".")
            (nested.setdefault(section, {}) if section else nested)[name] = value
        return Study(**nested)

    def toml(self) -> str:
        lines = [
            "# Proposed by `claimlayer init`. Look over each line that is marked, then run `claimlayer check`.",
            "format = 1",
        ]
        if "valuation_date" not in self.settings:
            lines.append("# valuation_date = 2024-12-31  # default: the end of the data's last period")
        for section in ("", "calendar", "losses"):
            keys = [key for key in self.settings if key.rpartition(".")[0] == section]
            lines += ["", f"[{section}]"] * bool(section and keys)
            for key in keys:
                value = self.settings[key]
                note = f"  # GUESS: {' '.join(self.guesses[key].split())}" if key in self.guesses else ""
                lines.append(
                    f"{key.rpartition('.')[2]} = "
                    f"{value if isinstance(value, date) else json.dumps(value, ensure_ascii=False)}{note}"
                )
        if self.unused and self.settings["losses.layout"] != "triangle":
            names = [name if name.isidentifier() else f"`{name}`" for name in self.unused]
            lines += [
                "",
                "[model]",
                "# Add covariates that are known when a claim is reported. The other columns are:",
                f"# {' '.join(listing(names, most=20).split())}",
                f"# formula = {json.dumps(names[0], ensure_ascii=False)}",
            ]
        return "\n".join(lines) + "\n"


def propose(source: str, *, sheet: str | None = None, table: str | None = None) -> Proposal:
    source = source if is_address(source) else Path(source).absolute().as_posix()
    section = TableSection(source=source, sheet=sheet, table=table)
    proposal = Proposal()
    for key, value in section.model_dump(exclude_none=True).items():
        proposal.choose(f"losses.{key}", value)
    with open_stages(_MEMORY) as stages:
        opened = open_source(stages, section, ())
        names = list(dict.fromkeys(filter(None, opened.names)))
        _from_names(proposal, stages, load_table(stages, opened, "sample", names), names)
    for _ in range(3):  # a second and third try settle what the reader finds ambiguous
        try:
            _from_values(proposal)
            break
        except InputError as error:
            if found := re.search(r"the ages (\d+), (\d+)", str(error)):
                _choose_period(proposal, "calendar.development", int(found[2]) - int(found[1]), "from the ages")
            for key, value in (("date_order", "dmy"), ("decimal", ".")):
                if f"losses.{key}" in str(error):
                    proposal.choose(f"losses.{key}", value, "the values read both ways")
    used = {name for value in proposal.settings.values() for name in (value if isinstance(value, list) else [value])}
    proposal.unused = [name for name in names if name not in used]
    return proposal


def _from_names(proposal: Proposal, stages: Stages, table: Table, names: list[str]) -> None:
    runs = columns_by_age(names)
    by_age = {key: run for stem, run in runs.items() for key, pattern in _STEMS.items() if is_named(stem, pattern)}
    paid = next((run for stem, run in runs.items() if run not in by_age.values() and is_named(stem, _PAID_STEM)), None)
    roles = assign_roles([name for name in names if not any(name in run for run in runs.values())])
    if "date" in roles or not paid:
        paid, by_age = None, {}
    layout = _layout(proposal, stages, table, roles, paid)
    has_no_id = layout == "triangle" and not paid and "date" in roles and is_named(roles["date"][0], PAYMENT_DATE)
    proposal.choose("losses.layout", layout, "each origin and date has one row" if has_no_id else None)
    dropped = {
        "wide": ("age", "premium", "paid", "incurred", "case_reserve", "is_open"),
        "triangle": (
            "claim_id",
            "report_date",
            "report_lag",
            "is_open",
            *(("age", "paid", "incurred") if paid else ()),
        ),
    }.get(layout, ("age", "premium"))
    for loser, winner in (("report_lag", "report_date"), ("case_reserve", "incurred"), ("age", "date")):
        if winner in roles:
            roles.pop(loser, None)
    for key, (name, is_certain) in roles.items():
        is_certain |= key == "age" and name.casefold() == "age"  # kept only for a triangle, where no one has an age
        if key not in dropped:
            proposal.choose(f"losses.{key}", name, None if is_certain else "by its name")
    if layout == "wide":
        for key, run in ({"paid": paid} | by_age).items():
            proposal.choose(f"losses.{key}", run)
    needed = (
        ["accident_date", "paid", *(["date"] if layout == "transactions" else [])]
        if not paid
        else ["accident_date"] * (layout == "wide")
    )
    for key in needed:
        if f"losses.{key}" not in proposal.settings:
            proposal.choose(f"losses.{key}", "?", "no column's name suggests it; fill it in")
    if "accident_date" in roles:
        (origin,) = stages.row(f"select min({table.column(roles['accident_date'][0])}::varchar) from sample")
        if layout == "triangle" and (span := Calendar().period(origin or "")):
            _choose_period(proposal, "calendar.origin", month_of(span[1]) - month_of(span[0]) + 1, "from the origins")
    if paid and "calendar.origin" not in proposal.settings:
        first, second = (int(re.findall(r"\d+", name)[0]) for name in paid[:2])
        if second - first > 1:
            _choose_period(proposal, "calendar.development", second - first, "from the ages in the column names")
    if layout == "transactions" and (kinds := [name for name in names if is_named(name, ROW_KIND)]):
        proposal.choose("losses.where", "true", f"if {kinds[0]} marks rows that are not payments, leave them out here")
    if layout != "transactions":
        proposal.choose("losses.cumulative", True, "the values do not show whether they are amounts to date")


def _layout(
    proposal: Proposal, stages: Stages, table: Table, roles: dict[str, tuple[str, bool]], paid: list[str] | None
) -> str:
    has_claims = bool(roles.keys() & {"claim_id", "report_date", "report_lag"})

    def repeats(*names: str) -> int:
        key = ", ".join(map(table.column, names))
        return int(
            stages.row(
                f"select count(*) - count(distinct ({key},)) from sample where {table.column(names[0])} is not null"
            )[0]
        )

    if paid:
        origin = roles["accident_date"][0] if "accident_date" in roles else None
        is_grid = not has_claims and all(re.fullmatch(r"(?i)(age|dev)?\W?\d+\W?(m|months?)?", name) for name in paid)
        return "triangle" if is_grid and not (origin and repeats(origin)) else "wide"
    if has_claims or "accident_date" not in roles or not roles.keys() & {"date", "age"}:
        return "transactions"
    when = roles.get("date") or roles["age"]
    if "date" not in roles and re.fullmatch(
        r"(19|20)\d\d\D.*|(19|20)\d\d", str(stages.row(f"select max({table.column(when[0])}) from sample")[0])
    ):
        roles["date"] = roles.pop("age")
    cell = [roles["accident_date"][0], when[0]]
    if stages.row(f"select count(distinct {table.column(cell[0])}) from sample")[0] > 120 and "date" in roles:
        return "transactions"
    others = [name for name in table.source.names if name and name not in {own for own, _ in roles.values()}]
    for count in range(min(len(others), 3) + 1):
        if not repeats(*cell, *others[:count]):
            if count:
                proposal.choose("segments", others[:count], "these columns tell the triangles apart")
            return "triangle"
    return "transactions" if "date" in roles else "triangle"


def _from_values(proposal: Proposal) -> None:
    study = proposal.study()
    with open_stages(_MEMORY) as stages:
        records = stage_records(stages, study, study.segments)
        stages.set(by_claim=study.losses.layout != "triangle")
        pairs, rises = stages.row(sql_of("marts/rises"))
        dates = [
            day
            for (day,) in stages.run(
                "select distinct date from record_days where date is not null and records > 0 order by 1"
            )
        ]
        (last_accident,) = stages.row("select max(last_accident) from record_days")
        (reused,) = stages.row(
            "select count(distinct (claim_id, year(accident_date))) > count(distinct claim_id) from records where "
            "left_out is null"
        )
    to_date = None if pairs < 10 or 0.7 < rises / pairs < 0.9 else rises / pairs >= 0.9
    _choose_accumulation(proposal, to_date, pairs)
    if reused:
        proposal.choose(
            "losses.claim_id",
            [*study.losses.claim_id, study.losses.accident_date],
            "some ids have several accident dates",
        )
    is_yearly = (
        len(dates) > 1
        and not records.dated_by_period
        and all(is_month_end(day) and day.month == dates[0].month for day in dates)
    )
    if is_yearly and dates[0].month != 12:
        proposal.choose("calendar.year_end_month", dates[0].month, "every date is the end of that month")
    calendar = proposal.study().calendar.resolve()
    whole = Calendar(calendar.origin_months, calendar.origin_months, calendar.year_end_month)
    if dates and last_accident and calendar.origin_of(dates[-1]) > calendar.origin_of(last_accident):
        proposal.choose(
            "valuation_date",
            whole.period_end(last_accident),
            f"the end of the last origin; the data runs on to {dates[-1]}",
        )


def _choose_period(proposal: Proposal, key: str, months: int, reason: str) -> None:
    for period, length in MONTHS.items():
        if length == months < 12:
            proposal.choose(key, period, reason)


def _choose_accumulation(proposal: Proposal, to_date: bool | None, pairs: int) -> None:
    if proposal.settings["losses.layout"] in ("wide", "triangle"):
        if to_date is not None:
            proposal.choose("losses.cumulative", to_date)
        return
    name = proposal.settings["losses.date"]
    by_name = True if is_named(name, SNAPSHOT_DATE) else False if is_named(name, PAYMENT_DATE) or not pairs else None
    votes = {to_date, by_name} - {None}
    is_snapshots = (by_name if to_date is None else to_date) and "losses.claim_id" in proposal.settings
    guess = (
        None if len(votes) == 1 else '"transactions" if amounts are payments, "snapshots" if they are totals to date'
    )
    proposal.choose("losses.layout", "snapshots" if is_snapshots else "transactions", guess)
