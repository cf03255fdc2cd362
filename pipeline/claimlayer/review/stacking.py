"""Which segments of a Book are worked on together. `claimlayer.book.stacks` says what a stack is."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from itertools import compress
from typing import TypeVar

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.book.stacks import MixedStack
from claimlayer.methods.registry import method_for
from claimlayer.methods.triangles.pools import ages_of_pools
from claimlayer.ranges.catalogue import range_methods
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.study import Study

Done = TypeVar("Done")

_MOST_CELLS = 50_000  # of a stack's triangles; a larger one is no quicker, and the tests' arrays grow with it


def stacks_of(study: Study, book: BookData) -> list[Segment]:
    """The Book's segments, with those stacked that have one grid and the same settings. The rest stand alone."""
    if not _takes_stacks(study):
        return list(book.segments)
    pooled_ages = ages_of_pools(study, book) if study.model.pool else {}
    alike: dict[Hashable, list[Segment]] = defaultdict(list)
    for segment in book.segments:
        alike[_what_a_stack_shares(study, segment), pooled_ages.get(segment.name)].append(segment)
    stacks = []
    for segments in alike.values():
        size = max(1, _MOST_CELLS // segments[0].paid.size)
        stacks += [Segment.stack(segments[start : start + size]) for start in range(0, len(segments), size)]
    return stacks


def _takes_stacks(study: Study) -> bool:
    """Whether everything that the study asks for can be done on a stack."""
    ranges, odp = range_methods(study), study.ranges.odp
    return (
        study.losses.layout == "triangle"
        and not study.reinsurance
        and not (odp.hetero_groups or odp.cash_flows or odp.by_cell)
        and all(method_for(study, name).takes_stacks for name in study.model.methods or ())
        and all(ranges[name].takes_stacks for name in study.ranges.methods or ())
    )


def _what_a_stack_shares(study: Study, segment: Segment) -> Hashable:
    """A typed tail from an earlier age is shared out by the segment's own links, so such a segment stands alone."""
    entries = tuple(number for number, entry in enumerate(study.judgement) if entry.segment in (None, segment.name))
    for keys in (study.model, *(study.judgement[number] for number in entries)):
        for link in keys.factors:
            if str(link).endswith(ULTIMATE) and link != f"{segment.grid.ages[-1]}-{ULTIMATE}":
                return segment.name
    has_measures = segment.incurred is None, segment.premium is None, segment.counts is None
    return segment.grid, segment.earned, segment.is_premium_earned, has_measures, entries


def in_parts(work_on: Callable[[Segment], Done], stack: Segment) -> list[Done]:
    """Do some work on a stack. If only some of its segments are refused, start again with those set apart."""
    try:
        return [work_on(stack)]
    except MixedStack as mixed:
        members = stack.members()
        refused = list(compress(members, mixed.is_refused))
        groups = [refused] if mixed.have_one_cause else [[segment] for segment in refused]
        groups.append(list(compress(members, ~mixed.is_refused)))
    return [done for group in groups if group for done in in_parts(work_on, Segment.stack(group))]
