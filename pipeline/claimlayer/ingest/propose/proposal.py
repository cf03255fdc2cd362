"""Proposes a study for a file, from its values and, as a hint, its column names.

A profile of the columns gives a draft. The file is then read by that draft, with the same code as a run uses, and its
values correct it. Whatever is not certain is marked as a guess, with its reason, for the user to look over.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from claimlayer.errors import InputError, listing
from claimlayer.ingest.parsing.numbers import OTHER_MARK
from claimlayer.ingest.propose import names
from claimlayer.ingest.propose.corrections import correct_by_reading
from claimlayer.ingest.propose.dated_rows import draft_dated_rows
from claimlayer.ingest.propose.grids import columns_across, draft_grid, has_origins_across, holds_the_losses
from claimlayer.ingest.propose.profile import profile_of
from claimlayer.ingest.propose.reshaping import pivot_labels, split_periods
from claimlayer.ingest.propose.roles import roles_by_name
from claimlayer.ingest.propose.settings import UNKNOWN, Proposal
from claimlayer.ingest.read import read_data
from claimlayer.ingest.sources.cell_ranges import OpenChoice
from claimlayer.ingest.sources.derived import parts_of
from claimlayer.ingest.sources.headers import is_figure
from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import Source, load_table, normalised_name
from claimlayer.ingest.sources.workbooks import EVERY_SHEET
from claimlayer.ingest.stages import Stages, open_stages
from claimlayer.study.addresses import is_address
from claimlayer.study.table_sections import TableSection, is_frame

TO_MEND = "TO MEND: "  # begins a note of a fault that is left

_DUCKDB_BYTES = 2_000_000_000  # there is no study yet to give a memory_limit
_READ_ATTEMPTS = 6  # each settles one thing that the last found open
_SHOWN_FAULTS = 3
_BLANK_CORNER = "(first column)"
_OPTIONAL_COLUMNS = (
    ("reported_count", "closed_count", "open_count"),
    ("is_open", "closed_values"),
    ("report_date",),
    ("premium",),
    ("incurred", "case_reserve"),
    ("claim_id",),
)


def propose(source: Any, *, sheet: str | None = None, table: str | None = None, is_tried: bool = True) -> Proposal:
    """Propose a study for a file, an address or a frame. One that cannot be read as proposed still gets its draft.

    With `is_tried`, the data is read once more by the finished proposal, and any faults head the file.
    """
    if not is_frame(source) and not is_address(source):
        source = Path(source).absolute().as_posix()
    proposal = Proposal()
    proposal.choose("losses.source", source)
    for key, value in (("sheet", sheet), ("table", table)):
        if value is not None:
            proposal.choose(f"losses.{key}", value)
    with open_stages(_DUCKDB_BYTES) as stages:
        headers, date_order = _draft(stages, proposal)
    for _ in range(0 if proposal.has_blanks else _READ_ATTEMPTS):
        try:
            with open_stages(_DUCKDB_BYTES) as stages:
                if correct_by_reading(stages, proposal):
                    break
        except InputError as error:
            if not _choose_from_fault(proposal, str(error), date_order):
                break
    if is_tried:
        _try_out(proposal)
    used = proposal.texts()
    if "losses.fill_down" in proposal.settings:
        _keep_used_fill_down(proposal)
    proposal.unused = [name for name in headers if name not in used]
    return proposal


def _section(proposal: Proposal) -> TableSection:
    return TableSection(**{key.removeprefix("losses."): value for key, value in proposal.settings.items()})


def _keep_used_fill_down(proposal: Proposal) -> None:
    others = " ".join(
        str(value) for key, value in proposal.settings.items() if key not in ("losses.fill_down", "losses.source")
    )
    if not any(name in others for name in proposal.settings["losses.fill_down"]):
        proposal.withdraw("losses.fill_down")


def _opened(stages: Stages, proposal: Proposal, joined: Sequence[str]) -> tuple[Source, str]:
    """Open the source, choosing among its sheets or tables if it has several. Returns it with its title."""
    source = proposal.settings["losses.source"]
    title = proposal.settings.get("losses.sheet") or ("" if is_frame(source) else Path(source).stem)
    while True:
        try:
            return open_source(stages, _section(proposal), joined), title
        except OpenChoice as choice:
            if f"losses.{choice.key}" in proposal.settings:
                raise
            value, title = min(choice.options.items(), key=lambda option: _rank_of_title(option[1]))
            alike = choice.options.get(EVERY_SHEET, "").split(", ")
            if value in alike and not any(
                names.measure_named(name) or names.is_named(name, names.OUTDATED) for name in alike
            ):
                value, title = EVERY_SHEET, ""
            described = {
                option: f"{option} ({text})" if text and text != option else option
                for option, text in choice.options.items()
            }
            others = listing([text for option, text in described.items() if option != value])
            proposal.choose(f"losses.{choice.key}", value, f"{described[value]} seems to hold the losses; or {others}")


def _rank_of_title(title: str) -> int:
    """Paid losses come first, then a title that says nothing, then incurred losses."""
    return {"paid": 0, None: 1, "incurred": 2}.get(names.measure_named(title), 3)


def _draft(stages: Stages, proposal: Proposal, joined: Sequence[str] = ()) -> tuple[list[str], str]:
    """Draft the layout, the columns and the calendar. Returns the other columns' names, and the likelier date order."""
    source, title = _opened(stages, proposal, joined)
    spellings = [normalised_name(name) for name in source.names]
    headers = [
        name
        for name in source.names
        if name and name not in source.partial_names and spellings.count(normalised_name(name)) == 1
    ]
    across = columns_across(headers)
    _refuse_figures_as_header(source, bool(across))
    in_series = {name for columns in names.columns_by_age(headers).values() for name in columns}
    in_series |= set(across.columns if across else ())
    in_series |= set(parts_of(joined)) - set(joined)
    others = [name for name in headers if name not in in_series]
    if across and not others and not source.names[0]:  # a grid's corner is often blank
        source.names[0] = _BLANK_CORNER
        others = [_BLANK_CORNER]
    table = load_table(stages, source, "sample", [*others, *(across.columns if across else ())])
    profile = profile_of(stages, table, _section(proposal), others)
    if source.typed_by_hand and "losses.fill_down" not in proposal.settings and (labels := pivot_labels(profile)):
        proposal.choose("losses.fill_down", labels, "their blank cells seem to repeat the one above")
        with open_stages(_DUCKDB_BYTES) as afresh:
            return _draft(afresh, proposal)
    if not joined and (periods := split_periods(profile)):
        with open_stages(_DUCKDB_BYTES) as afresh:
            return _draft(afresh, proposal, periods)
    roles = roles_by_name(profile)
    if across and holds_the_losses(stages, table, across, profile, roles):
        may_turn = source.typed_by_hand and "losses.transposed" not in proposal.settings
        if may_turn and has_origins_across(stages, table, across, profile):
            proposal.choose("losses.transposed", True, "the origins seem to run across, and the ages down")
            with open_stages(_DUCKDB_BYTES) as afresh:
                return _draft(afresh, proposal)
        draft_grid(proposal, profile, roles, across, title)
        if proposal.settings.get("losses.accident_date") == _BLANK_CORNER or "losses.transposed" in proposal.settings:
            proposal.withdraw("losses.accident_date")  # a grid finds its origins by itself
            others = others[1:]
    else:
        draft_dated_rows(proposal, profile, roles)
    return others, profile.date_order


def _refuse_figures_as_header(source: Source, has_ages: bool) -> None:
    headers = [name for name in source.names if name]
    if not has_ages and 2 * sum(map(is_figure, headers)) > len(headers):
        raise InputError(
            f"{source.label} seems to have no header: its first row is {listing(headers, most=4)}. Add a row of "
            "names. A triangle needs its ages there, such as 12, 24, 36, and its origins in the first column."
        )


def _choose_from_fault(proposal: Proposal, message: str, date_order: str) -> bool:
    """Guess the setting that a failed reading asked for, and say whether it asked for one.

    This relies on the wording of those faults.
    """
    before = dict(proposal.settings)
    if "losses.date_order =" in message:
        proposal.choose("losses.date_order", date_order, 'the dates read both ways: "dmy" or "mdy"')
    if "losses.day_numbers =" in message:
        proposal.choose("losses.day_numbers", "sas", 'to "excel", these days would all be before 1980')
    if "losses.decimal =" in message:  # money is seldom written to three decimals
        mark = re.search(r"\d([.,])\d{3}\b", message.partition("column")[2])
        decimal = OTHER_MARK[mark[1]] if mark else "."
        proposal.choose("losses.decimal", decimal, 'the amounts read both ways: "." or ","')
    return proposal.settings != before


def _faults_of(proposal: Proposal) -> tuple[str, ...]:
    try:
        read_data(proposal.study())
    except InputError as error:
        return error.faults
    return ()


def _try_out(proposal: Proposal) -> None:
    """Read the data as a run would. An optional column that brings a fault is withdrawn, and other faults are noted."""
    if proposal.has_blanks:
        proposal.notes.append(f'Fill in each "{UNKNOWN}" before running.')
        return
    faults = _faults_of(proposal)
    for keys in _OPTIONAL_COLUMNS:
        offered = [f"losses.{key}" for key in keys if f"losses.{key}" in proposal.offers]
        if not faults or not offered:
            continue
        without = Proposal({key: value for key, value in proposal.settings.items() if key not in offered})
        if len(remaining := _faults_of(without)) < len(faults):
            fault = next(fault for fault in faults if fault not in remaining)
            proposal.notes.append(f"{listing([proposal.settings[key] for key in offered])} is not used. {fault}")
            for key in offered:
                proposal.withdraw(key)
            faults = remaining
    proposal.notes += [f"{TO_MEND}{fault}" for fault in faults[:_SHOWN_FAULTS]]
