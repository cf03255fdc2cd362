"""Typed links and tails, placed on a valuation's ages.

A typed factor is a statement about the development between two ages, and it means the same at every later date:

- Links at other ages than today's are interpolated, if the study asks for that.
- Links past the last age come first in the tail.
- "96-ult" is all that comes after 96 months. Once origins have passed that age, their links use up a part of it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from claimlayer.errors import listing
from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.study.judgement_sections import ULTIMATE, PatternKeys

Value = TypeVar("Value")

BY_LINK = ("average", "windows", "factors")  # the settings that can be tables by link
TAIL_START = "tail from"  # in a placed benchmark, the age at which its tail starts
_LEAST_LINK = 1e-6  # a link of the data's that is zero or negative has no logarithm


class NamedTail(NamedTuple):
    """A factor from the age `start` to ultimate.

    lead: if `start` is between two of today's ages, the typed development from the earlier one up to it, if any.
    """

    start: int
    factor: float
    lead: float | None = None


class _Chain(NamedTuple):
    """Typed links that follow one another: their ages, and the links between those."""

    ages: list[int]
    links: list[float]

    def logs_at(self, ages: Sequence[int]) -> Floats:
        return log_development(self.ages, np.array(self.links), ages)


def link_names(ages: Sequence[int]) -> list[str]:
    """The names of the links between some ages, and last that of the tail."""
    return [f"{start}-{end}" for start, end in pairwise([*ages, ULTIMATE])]


def by_end_age(by_link: Mapping[int | str, Value], ages: Sequence[int]) -> dict[int | str, Value]:
    """A table's entries for the links between `ages`, each under the age that it leads to. Others are left out."""
    end_of: dict[int | str, int] = dict(zip(link_names(ages), ages[1:], strict=False))
    end_of |= {age: age for age in ages[1:]}
    return {end_of[link]: value for link, value in by_link.items() if link in end_of}


def log_development(knots: Sequence[int] | Ints, links: Floats, ages: Sequence[int] | Floats) -> Floats:
    """The log of the development from the first of `knots` to each of `ages`. It is level outside the knots.

    Between them it is a monotone cubic against the log of age, which passes through each one and never overshoots.
    """
    from scipy.interpolate import PchipInterpolator

    if not len(links):
        return np.zeros(len(ages))
    logs = np.append(0.0, np.log(np.maximum(links, _LEAST_LINK)).cumsum())
    return np.asarray(PchipInterpolator(np.log(knots), logs)(np.log(np.clip(ages, knots[0], knots[-1]))))


def _is_tail(link: int | str) -> bool:
    return str(link).endswith(ULTIMATE)


def _start_of(link: int | str) -> int:
    return int(str(link).split("-")[0])


def _chains(factors: Mapping[int | str, float]) -> list[_Chain]:
    """Join up the links that are named by both their ages."""
    chains: list[_Chain] = []
    for link in sorted((link for link in factors if isinstance(link, str) and not _is_tail(link)), key=_start_of):
        start, end = map(int, link.split("-"))
        if not chains or chains[-1].ages[-1] != start:
            chains.append(_Chain([start], []))
        chains[-1].ages.append(end)
        chains[-1].links.append(factors[link])
    return chains


def _links_of(chain: _Chain, ages: Sequence[int]) -> dict[int | str, float]:
    """The links that a chain spans, by the age that each leads to. Past the last of `ages`, it keeps its own ages."""
    covered = [age for age in ages if chain.ages[0] <= age <= chain.ages[-1]]
    covered += [age for age in chain.ages if age > ages[-1]]
    return dict(zip(covered[1:], np.exp(np.diff(chain.logs_at(covered))).tolist(), strict=True))


def placed_links(
    factors: Mapping[int | str, float], ages: Sequence[int], *, interpolate: bool
) -> dict[int | str, float]:
    """A table's links by the age that each leads to. A link that a chain only partly spans is left to the data."""
    found = by_end_age(factors, ages)
    if interpolate and len(found) < sum(not _is_tail(link) for link in factors):
        for chain in _chains(factors):
            found = _links_of(chain, ages) | found
    return found


def named_tail(factors: Mapping[int | str, float], ages: Sequence[int], *, interpolate: bool) -> NamedTail | None:
    """A table's tail, if it has one that starts at one of `ages` or may be interpolated."""
    link = next(filter(_is_tail, factors), None)
    if link is None or not (interpolate or _start_of(link) in ages):
        return None
    start = _start_of(link)
    age_before = max((age for age in ages if age <= start), default=0)
    for chain in _chains(factors):
        if chain.ages[-1] == start and chain.ages[0] <= age_before < start:
            return NamedTail(start, factors[link], math.exp(np.diff(chain.logs_at([age_before, start]))[0]))
    return NamedTail(start, factors[link])


def with_named_tail(
    typed: Mapping[int | str, float], tail: NamedTail, ages: Sequence[int], links: Floats
) -> dict[int | str, float]:
    """The typed links, with those after the tail's start and the factor that is then left for the last age.

    `links` are those between `ages`: the typed ones, and otherwise the data's. A link of the data's takes no more than
    is left of the tail, and gives back no more than has been taken.
    """
    placed: dict[int | str, float] = {age: typed[age] for age in ages if age in typed}
    if tail.start >= ages[-1]:
        late = [link for age, link in typed.items() if ages[-1] < int(age) <= tail.start]
        return placed | {ULTIMATE: tail.factor * math.prod(late)}

    whole, used = math.log(tail.factor), 0.0
    for start, end in pairwise(ages):
        if end <= tail.start:
            continue
        before, after = np.diff(log_development(ages, links, [start, max(start, tail.start), end]))
        if end not in typed:
            after = np.clip(used + after, min(0.0, whole, used), max(0.0, whole, used)) - used
            if tail.lead and start < tail.start:
                before = math.log(tail.lead)
            placed[end] = math.exp(before + after)
        used += after
    return placed | {ULTIMATE: math.exp(whole - used)}


def placed_benchmark(benchmark: Mapping[int | str, float], ages: Sequence[int]) -> dict[int | str, float]:
    """A benchmark's links by the age that each leads to, with any tail and its `TAIL_START`.

    A pattern from outside is seldom at today's ages, so it is always interpolated.
    """
    links = placed_links(benchmark, ages, interpolate=True)
    tail = named_tail(benchmark, ages, interpolate=True)
    return links if tail is None else links | {ULTIMATE: tail.factor, TAIL_START: tail.start}


def within_ages(benchmark: Mapping[int | str, float], ages: Sequence[int]) -> dict[int | str, float]:
    """A placed benchmark without what comes after the last age."""
    return {end: link for end, link in benchmark.items() if end in ages}


def link_faults(place: str, keys: PatternKeys, ages: Sequence[int], *, may_interpolate: bool) -> Iterator[str]:
    """Each table by link that names a link which the Book does not have."""
    choices = listing(link_names(ages), most=12)
    if keys.benchmark:
        as_factors = PatternKeys(factors=keys.benchmark)
        for fault in link_faults(place, as_factors, ages, may_interpolate=True):
            yield fault.replace(f"{place}.factors", f"{place}.benchmark", 1)
    for key in BY_LINK:
        table = getattr(keys, key)
        if not isinstance(table, dict):
            continue
        if key == "factors" and (tail := named_tail(table, ages, interpolate=may_interpolate)):
            table = {link: value for link, value in table.items() if not _is_tail(link)}
        else:
            tail = None
        unknown = [link for link in table if not by_end_age({link: None}, ages)]
        if unknown and key == "factors" and may_interpolate:
            lost: list[object] = [link for link in unknown if isinstance(link, int)]
            for chain in _chains(table):
                leads_to_tail = tail is not None and chain.ages[-1] == tail.start
                if not (_links_of(chain, ages) or leads_to_tail):
                    lost.append(f"{chain.ages[0]}-{chain.ages[-1]}")
            if lost:
                yield (
                    f"{place}.factors: {listing(lost)} spans none of the links, which are {choices}. Give successive "
                    'ones, as "12-24" and "24-36".'
                )
        elif unknown:
            hint = ""
            if key == "factors" and list(link_faults(place, keys, ages, may_interpolate=True)):
                hint = " Only a run of successive links can be interpolated from other ages, so select these afresh."
            elif key == "factors":
                hint = " If they were selected at other ages, set interpolate = true."
            yield f"{place}.{key}: {listing(unknown)} matches nothing. The choices are {choices}.{hint}"
        elif len(by_end_age(table, ages)) < len(table):
            yield f"{place}.{key}: a link is listed twice."
