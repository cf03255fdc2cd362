"""The settings that apply to one segment on one basis: [model], under the entries of [[judgement]] that concern it.

In the result every link is named by the age that it leads to, and a typed tail by `ULTIMATE`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from claimlayer.errors import listing
from claimlayer.method import CELL_SETTINGS
from claimlayer.periods import Grid
from claimlayer.study.judgement_sections import ULTIMATE, EnsembleSection, JudgementSection, PatternKeys
from claimlayer.study.model_section import ModelSection
from claimlayer.study.study import Study

Value = TypeVar("Value")

# A factor for paid losses is none for incurred.
OF_ONE_BASIS = ("factors", "interpolate", "tail", "tail_curve", "tail_fit_from", "tail_attach", "tail_sd")
_BY_LINK = ("average", "windows", "factors")


def entries_for(study: Study, segment: str, basis: str) -> list[JudgementSection]:
    return [entry for entry in study.judgement if entry.segment in (None, segment) and entry.basis in (None, basis)]


def judged_model(study: Study, segment: str, basis: str, grid: Grid) -> ModelSection:
    """A link that the Book's grid lacks is passed over here. `link_faults` reports it."""
    other_basis = "incurred" if basis == "paid" else "paid"
    settings, of_other = (_judged_settings(study, segment, each, grid) for each in (basis, other_basis))
    differing = {key: of_other[key] for key in CELL_SETTINGS if of_other[key] != settings[key]}
    return study.model.model_copy(update=settings).knowing_cells_of(other_basis, differing)


def _judged_settings(study: Study, segment: str, basis: str, grid: Grid) -> dict[str, Any]:
    settings = dict(PatternKeys())
    layers: list[tuple[dict[str, Any], str | None]] = [({key: getattr(study.model, key) for key in settings}, None)]
    layers += [(entry.changes, entry.basis) for entry in entries_for(study, segment, basis)]
    for changes, own_basis in layers:
        if basis != (own_basis or study.basis):
            changes = {key: value for key, value in changes.items() if key not in OF_ONE_BASIS}
        _lay_over(settings, changes, grid)
    return settings


def _lay_over(settings: dict[str, Any], changes: Mapping[str, Any], grid: Grid) -> None:
    """Lists and tables add to what is there, and a tail of any kind replaces the earlier one."""
    ages = grid.ages
    if "tail" in changes or changes.get("tail_curve"):
        settings["tail"], settings["tail_curve"] = 1.0, None
        settings["factors"] = {link: value for link, value in settings["factors"].items() if link != ULTIMATE}
    for key, value in changes.items():
        earlier = settings[key]
        if key == "factors" and changes.get("interpolate", settings["interpolate"]):
            value = interpolated(value, ages)
        elif key in _BY_LINK and isinstance(value, dict):
            value = _by_end_age(value, ages)
        if key == "average" and isinstance(value, dict) and isinstance(earlier, str):
            earlier = dict.fromkeys(ages[1:], earlier)
        if key == "loss_ratio" and isinstance(value, dict) and isinstance(earlier, float):
            earlier = dict.fromkeys(grid.origins, earlier)
        if isinstance(value, dict) and isinstance(earlier, dict):
            value = earlier | value
        elif isinstance(value, EnsembleSection):
            value = earlier.under(value)
        elif isinstance(value, tuple):
            value = earlier + value
        settings[key] = value


def link_names(ages: Sequence[int]) -> list[str]:
    """The names of the links between some ages, and last that of the tail."""
    return [f"{start}-{end}" for start, end in pairwise([*ages, ULTIMATE])]


def _by_end_age(by_link: Mapping[int | str, Value], ages: Sequence[int]) -> dict[int | str, Value]:
    ends: list[int | str] = [*ages[1:], ULTIMATE]
    end_of: dict[int | str, int | str] = dict(zip(link_names(ages), ends, strict=True))
    end_of |= {age: age for age in ages[1:]}
    return {end_of[link]: value for link, value in by_link.items() if link in end_of}


class _Chain(NamedTuple):
    """Typed factors that follow one another: their ages, the links between those, and any tail after them."""

    ages: list[int]
    links: list[float]
    tail: float | None


def _chains(factors: Mapping[int | str, float]) -> list[_Chain]:
    """Join up the factors that are named by both their ages."""
    chains: list[_Chain] = []
    for link in sorted((link for link in factors if isinstance(link, str)), key=lambda link: int(link.split("-")[0])):
        (start, end), value = link.split("-"), factors[link]
        if not chains or chains[-1].ages[-1] != int(start):
            chains.append(_Chain([int(start)], [], None))
        if end == ULTIMATE:
            chains[-1] = chains[-1]._replace(tail=value)
        else:
            chains[-1].ages.append(int(end))
            chains[-1].links.append(value)
    return chains


def interpolated(factors: Mapping[int | str, float], ages: Sequence[int]) -> dict[int | str, float]:
    """The links between `ages` that a chain of factors at other ages implies.

    The log of the development so far is interpolated against the log of age by a monotone cubic, which passes through
    every typed factor and never overshoots. A link that starts before the chain is left to the data, and so is one that
    ends after it, unless the chain has a tail. That tail is then all taken to come after the last of `ages`.
    """
    found = _by_end_age(factors, ages)
    if len(found) < len(factors):
        for chain in _chains(factors):
            found = _at_ages(chain, ages) | found
    return found


def _at_ages(chain: _Chain, ages: Sequence[int]) -> dict[int | str, float]:
    from scipy.interpolate import PchipInterpolator

    knots, links, tail = chain
    logs = np.log(np.cumprod([1.0, *links]))
    covered = [age for age in ages if knots[0] <= age and (age <= knots[-1] or tail)]
    reached = np.zeros(len(covered))
    if links:
        reached = PchipInterpolator(np.log(knots), logs)(np.log(np.minimum(covered, knots[-1])))
    found: dict[int | str, float] = dict(zip(covered[1:], np.exp(np.diff(reached)).tolist(), strict=True))
    if tail:
        found[ULTIMATE] = float(tail * np.exp(logs[-1] - reached[-1])) if covered else tail
    return found


def link_faults(place: str, keys: PatternKeys, ages: Sequence[int], *, may_interpolate: bool) -> Iterator[str]:
    """Each table by link that names a link which the Book does not have."""
    for key in _BY_LINK:
        table = getattr(keys, key)
        if not isinstance(table, dict):
            continue
        unknown = [link for link in table if not _by_end_age({link: None}, ages)]
        if key != "factors":
            unknown += [link for link in table if str(link).endswith(ULTIMATE) and link not in unknown]
        if unknown and key == "factors" and may_interpolate:
            lost: list[object] = [link for link in unknown if isinstance(link, int)]
            lost += [f"{chain.ages[0]}-{chain.ages[-1]}" for chain in _chains(table) if not _at_ages(chain, ages)]
            if lost:
                yield (
                    f"{place}.factors: {listing(lost)} spans none of the links, which are "
                    f'{listing(link_names(ages), most=12)}. Give successive ones, as "12-24" and "24-36".'
                )
        elif unknown:
            hint = " If they were selected at other ages, set interpolate = true." if key == "factors" else ""
            choices = listing(link_names(ages), most=12)
            yield f"{place}.{key}: {listing(unknown)} matches nothing. The choices are {choices}.{hint}"
        elif len(_by_end_age(table, ages)) < len(table):
            yield f"{place}.{key}: a link is listed twice."
