"""One reading of a table: a draft from its profile, corrected by its values, and the data as a run would read it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from claimlayer.book.book import BookData
from claimlayer.errors import InputError, listing
from claimlayer.ingest.layouts.grid_columns import UNNAMED_ORIGINS, origin_column
from claimlayer.ingest.parsing.numbers import OTHER_MARK
from claimlayer.ingest.propose import names
from claimlayer.ingest.propose.corrections import correct_by_reading
from claimlayer.ingest.propose.dated_rows import draft_dated_rows
from claimlayer.ingest.propose.grids import Across, columns_across, draft_grid, has_origins_across, holds_the_losses
from claimlayer.ingest.propose.likeness import POSSIBLE, Likeness
from claimlayer.ingest.propose.places import Place
from claimlayer.ingest.propose.profile import profile_of
from claimlayer.ingest.propose.reshaping import pivot_labels, split_periods
from claimlayer.ingest.propose.roles import roles_by_name
from claimlayer.ingest.propose.settings import Proposal
from claimlayer.ingest.propose.staircase import staircase
from claimlayer.ingest.propose.titles import Holds, holds_by
from claimlayer.ingest.read import read_data
from claimlayer.ingest.sources.derived import parts_of
from claimlayer.ingest.sources.headers import is_figure, link_runs
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import Source, load_table, normalised_name
from claimlayer.ingest.stages import Stages, open_stages
from claimlayer.study.table_sections import TableSection

_DUCKDB_BYTES = 2_000_000_000  # there is no study yet to give a memory_limit
_READ_ATTEMPTS = 6  # each settles one thing that the last found open
_INCURRED = (Holds.INCURRED, Holds.OTHER_INCURRED)
_OPTIONAL_COLUMNS = (
    ("reported_count", "closed_count", "open_count"),
    ("is_open", "closed_values"),
    ("report_date",),
    ("premium",),
    ("incurred", "case_reserve"),
    ("claim_id",),
)


@dataclass(frozen=True)
class Reading:
    """A proposal for a place, and what came of it: a Book, or faults, or neither if the proposal has blanks."""

    place: Place
    proposal: Proposal
    book: BookData | None = None
    faults: tuple[str, ...] = ()

    @classmethod
    def by(cls, place: Place, proposal: Proposal) -> Reading:
        """Read the data by a finished proposal."""
        if proposal.has_blanks:
            return cls(place, proposal)
        try:
            book = read_data(proposal.study())
        except InputError as error:
            return cls(place, proposal, faults=error.faults)
        return cls(place, proposal, book, (*book.absurdities, *book.lacks_development))

    @property
    def is_triangle(self) -> bool:
        return bool(self.proposal.settings.get("losses.layout") == "triangle")

    @property
    def has_only_incurred(self) -> bool:
        return "losses.incurred" in self.proposal.settings and "losses.paid" not in self.proposal.settings

    @cached_property
    def likeness(self) -> Likeness:
        if self.book is None:
            return Likeness(0.0, 0.0, 0.0, 0.0)
        # Untitled losses that fall a little may be incurred ones, and are losses all the same.
        return Likeness.of(self.book, is_incurred=self.holds not in (Holds.PAID, Holds.OTHER_PAID))

    @property
    def is_viable(self) -> bool:
        return self.likeness.score >= POSSIBLE

    @property
    def holds(self) -> Holds:
        """By the name of its column of amounts, if that says, and otherwise by its titles."""
        amounts = self.proposal.settings.get("losses.paid") or self.proposal.settings.get("losses.incurred") or [""]
        by_column = holds_by([amounts] if isinstance(amounts, str) else amounts[:1])
        return self.place.holds if by_column == Holds.UNNAMED else by_column


def drafted(place: Place, given: Mapping[str, Any]) -> Proposal:
    """Draft a study for a table, and correct it by the table's values. Raises if the table cannot be opened."""
    proposal = Proposal(dict(given), given=given)
    headers, date_order = _draft(proposal, is_incurred=place.holds in _INCURRED)
    proposal.headers = headers
    return corrected(proposal, date_order)


def corrected(proposal: Proposal, date_order: str = "dmy") -> Proposal:
    """Correct a draft in place, by reading the table. `date_order` is the likelier, if the dates read both ways."""
    for _ in range(0 if proposal.has_blanks else _READ_ATTEMPTS):
        try:
            with open_stages(_DUCKDB_BYTES) as stages:
                if correct_by_reading(stages, proposal):
                    break
        except InputError as error:
            if not _choose_from_fault(proposal, str(error), date_order):
                if "losses.cumulative" in proposal.guesses:  # no amount has been seen
                    proposal.rivals.pop("losses.cumulative", None)
                break
    if "losses.fill_down" in proposal.settings:
        _keep_used_fill_down(proposal)
    return proposal


def read_as(place: Place, given: Mapping[str, Any]) -> Reading:
    """Draft a study under some settings, and read the data by it."""
    try:
        return Reading.by(place, drafted(place, given))
    except InputError as error:
        return Reading(place, Proposal(dict(given), given=given), faults=error.faults)


def without_faulty_columns(reading: Reading) -> Reading:
    """Withdraw each optional column that brings a fault, and say so."""
    for keys in _OPTIONAL_COLUMNS:
        offered = [f"losses.{key}" for key in keys if f"losses.{key}" in reading.proposal.offers]
        if not reading.faults or not offered:
            continue
        proposal = reading.proposal.copy()
        columns = listing([proposal.settings[key] for key in offered])
        for key in offered:
            proposal.withdraw(key)
        without = Reading.by(reading.place, proposal)
        if len(without.faults) < len(reading.faults):
            fault = next(fault for fault in reading.faults if fault not in without.faults)
            proposal.notes.append(f"{columns} is not used. {fault}")
            reading = without
    return reading


def _section(proposal: Proposal) -> TableSection:
    keys = {key.removeprefix("losses."): value for key, value in proposal.settings.items()}
    return TableSection(**{key: value for key, value in keys.items() if key in TableSection.model_fields})


def _keep_used_fill_down(proposal: Proposal) -> None:
    others = " ".join(
        str(value) for key, value in proposal.settings.items() if key not in ("losses.fill_down", "losses.source")
    )
    if not any(name in others for name in proposal.settings["losses.fill_down"]):
        proposal.withdraw("losses.fill_down")


def _draft(proposal: Proposal, joined: Sequence[str] = (), *, is_incurred: bool) -> tuple[list[str], str]:
    """Draft the layout, the columns and the calendar. Returns the other columns' names, and the likelier date order.

    Where the table turns out to need reshaping first, that is set, and the draft begins again.
    """

    def again(joined: Sequence[str] = ()) -> tuple[list[str], str]:
        return _draft(proposal, joined, is_incurred=is_incurred)

    with open_stages(_DUCKDB_BYTES) as stages:
        source = open_source(stages, _section(proposal), joined)
        headers = _usable_names(source)
        if source.typed_by_hand and "losses.header_rows" not in proposal.settings and _are_figures(source):
            proposal.choose("losses.header_rows", 0, "its first row is figures")
            return again()
        across = _across(stages, source, headers, has_header=proposal.settings.get("losses.header_rows") != 0)
        others = _other_columns(stages, source, headers, across, joined)
        table = load_table(stages, source, "sample", [*others, *(across.columns if across else ())])
        profile = profile_of(stages, table, _section(proposal), others)
        if source.typed_by_hand and "losses.fill_down" not in proposal.settings and (labels := pivot_labels(profile)):
            proposal.choose("losses.fill_down", labels, "their blank cells seem to repeat the one above")
            return again()
        if not joined and (periods := split_periods(profile)):
            return again(periods)
        roles = roles_by_name(profile, proposal.given)
        if not across or not holds_the_losses(stages, table, across, profile, roles):
            draft_dated_rows(proposal, profile, roles, is_incurred=is_incurred)
            return others, profile.date_order
        may_turn = source.typed_by_hand and "losses.transposed" not in proposal.settings
        if may_turn and has_origins_across(stages, table, across, profile):
            guess = "the origins seem to run across, and the ages down"
            proposal.choose("losses.transposed", True, guess, rivals=[False])
            return again()
        before = source.names[: source.names.index(across.columns[0])]
        if not set(others) & set(before) and not any(column.day for column in profile.columns.values()):
            profile, roles = replace(profile, columns={}), {}  # what stands after the ages is no column of origins
        draft_grid(proposal, profile, roles, across, is_incurred=is_incurred)
        is_turned = proposal.settings.get("losses.transposed")
        if proposal.settings.get("losses.accident_date") == UNNAMED_ORIGINS or is_turned:
            others = [name for name in others if name != proposal.settings.get("losses.accident_date")]
            proposal.withdraw("losses.accident_date")  # a grid finds its origins by itself
        return others, profile.date_order


def _usable_names(source: Source) -> list[str]:
    spellings = [normalised_name(name) for name in source.names]
    return [
        name
        for name in source.names
        if name and name not in source.partial_names and spellings.count(normalised_name(name)) == 1
    ]


def _are_figures(source: Source) -> bool:
    """Say whether what was taken for the header is data: mostly figures, and no even run of ages or dates."""
    headers = [name for name in source.names if name]
    across = columns_across(headers)
    gaps = [later - earlier for earlier, later in pairwise(across.months)] if across else []
    is_even = not gaps or 2 * max(map(gaps.count, gaps)) > len(gaps)
    return not (across and is_even) and not link_runs(headers) and 2 * sum(map(is_figure, headers)) > len(headers)


def _across(stages: Stages, source: Source, headers: Sequence[str], *, has_header: bool) -> Across | None:
    """The columns of losses by age: by their headers, and failing that by their shape."""
    by_name = columns_across(headers) if has_header else None
    steps = staircase(stages, source, headers)
    if by_name:
        return by_name.with_staircase(steps)
    # Several measures side by side make wide steps too, but their headers come round again.
    words = [re.sub(r"\d", "", name) for name in steps]
    has_cycle = any(len(set(words[:n])) > 1 and words[n:] == words[:-n] for n in range(2, len(words) // 2))
    if len({names.measure_named(name) for name in steps}) == 1 and not has_cycle:
        return Across({"paid": steps}, [], "these columns have the shape of a triangle")
    return None


def _other_columns(
    stages: Stages, source: Source, headers: Sequence[str], across: Across | None, joined: Sequence[str]
) -> list[str]:
    """The columns that are no series by age. A grid's corner is often blank, and its origins are then given a name."""
    in_series = set(across.columns if across else ()) | (set(parts_of(joined)) - set(joined))
    for stem, columns in names.columns_by_age(headers).items():
        if stem != "column":  # as those of a table with no header are named
            in_series.update(columns)
    others = [name for name in headers if name not in in_series]
    if across:
        first_amount = source.names.index(across.columns[0])
        has_named_origins = any(source.names[:first_amount])
        if not has_named_origins and origin_column(stages, source, [], first_amount):
            others.insert(0, UNNAMED_ORIGINS)
    return others


def _choose_from_fault(proposal: Proposal, message: str, date_order: str) -> bool:
    """Guess the setting that a failed reading asked for, and say whether it asked for one.

    This relies on the wording of those faults.
    """
    before = dict(proposal.settings)
    if "losses.date_order =" in message:
        other = "mdy" if date_order == "dmy" else "dmy"
        proposal.choose("losses.date_order", date_order, 'the dates read both ways: "dmy" or "mdy"', rivals=[other])
    if "losses.day_numbers =" in message:
        guess = 'to "excel", these days would all be before 1980'
        proposal.choose("losses.day_numbers", "sas", guess, is_doubt=True)
    if "losses.decimal =" in message:
        mark = re.search(r"\d([.,])\d{3}\b", message.partition("column")[2])
        decimal, guess = OTHER_MARK[mark[1]] if mark else ".", 'the amounts read both ways: "." or ","'
        # Money is seldom written to three decimals with a comma. With a point, it may be in thousands.
        proposal.choose("losses.decimal", decimal, guess, rivals=["."] if decimal == "," else [], is_doubt=True)
    return proposal.settings != before
