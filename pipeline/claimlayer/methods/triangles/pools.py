"""Works out what the segments of each pool show together, and hands that to a segment as its `fellows`.

The links come first. Each segment's loss ratio is then measured by its pooled links, and those ratios are pooled too.
A segment's evidence is under its own exclusions and windows, and without what is typed for it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import Segment
from claimlayer.book.stacks import MixedStack
from claimlayer.methods.triangles.credibility import Evidence, Fellows
from claimlayer.methods.triangles.judgement import BASES, judged_by_basis
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.recent import YEARLY_WEIGHT, Recent, member_settings
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import link_names
from claimlayer.numerics.frames import Rows
from claimlayer.study.model_section import ModelSection
from claimlayer.study.study import Study

_OF_AVERAGES = ("average", "drop_high", "drop_low")


class _Pools(NamedTuple):
    """Each pooled segment's pool and its number of ages; and by subject, basis and yearly weight, what pools show."""

    pool_of: dict[str, tuple[str, ...]]
    n_ages: dict[str, int]
    fellows: dict[Hashable, dict[tuple[str, ...], Fellows]]


def pool_of(study: Study, segment: Segment) -> tuple[str, ...]:
    """The values that a segment shares with its fellows."""
    if isinstance(study.model.pool, bool):
        return ()
    return tuple(segment.keys[study.segments.index(column)] for column in study.model.pool)


def ages_of_pools(study: Study, book: BookData) -> dict[str, int]:
    """For each segment that has fellows, the most ages that any of them has."""
    found: dict[str, int] = {}
    for members in _by_pool(study, book).values():
        if len(members) > 1:
            found |= dict.fromkeys((member.name for member in members), max(member.grid.n_ages for member in members))
    return found


def _by_pool(study: Study, book: BookData) -> dict[tuple[str, ...], list[Segment]]:
    pools = defaultdict(list)
    for segment in book.segments:
        pools[pool_of(study, segment)].append(segment)
    return pools


def with_fellows(segment: Segment, study: Study, book: BookData) -> tuple[Segment, int]:
    """A segment or a stack with what its pool shows, and the number of ages which that reaches."""
    key = repr((study.model, study.judgement, study.basis))
    if key not in book.pools:
        book.pools[key] = _pools(study, book)
    pools: _Pools = book.pools[key]
    n_ages = pools.n_ages.get(segment.name, 0)
    return _attached(segment, pools), n_ages


def _attached(segment: Segment, pools: _Pools) -> Segment:
    found = {}
    for key, by_pool in pools.fellows.items():
        of_each = [by_pool.get(pools.pool_of[name]) if name in pools.pool_of else None for name in segment.names]
        if example := next(filter(None, of_each), None):
            alone = Fellows(*np.zeros_like(np.array(example)))
            stacked = np.stack([np.array(fellows or alone) for fellows in of_each], axis=-1)
            found[key] = Fellows(*(stacked if segment.stacked_names else stacked[..., 0]))
    return replace(segment, fellows=found)


def _pools(study: Study, book: BookData) -> _Pools:
    by_pool = {pool: members for pool, members in _by_pool(study, book).items() if len(members) > 1}
    pools = _Pools(
        {member.name: pool for pool, members in by_pool.items() for member in members},
        ages_of_pools(study, book),
        {},
    )
    stacks = _stacks(study, book, [member for members in by_pool.values() for member in members])
    yearly_weights = [1.0, YEARLY_WEIGHT] if study.losses.layout == "triangle" else [1.0]
    has_incurred = book.segments[0].incurred is not None
    for basis in BASES if has_incurred else BASES[:1]:
        for weight in yearly_weights:

            def ladder(
                stack: Segment, models: Mapping[str, ModelSection], basis: str = basis, weight: float = weight
            ) -> Ladder:
                settings = member_settings(models[basis], book.grid)
                if weight == 1:
                    settings = settings.model_copy(update={key: getattr(models[basis], key) for key in _OF_AVERAGES})
                triangle = Triangle(_attached(stack.on_basis(basis).with_ages(book.grid.n_ages), pools))
                return Ladder(triangle, settings, yearly_weight=weight)

            pools.fellows["links", basis, weight] = _pooled(stacks, pools, lambda *both: ladder(*both).evidence)
            if any(segment.premium is not None for segment in book.segments):
                of_loss_ratios = _pooled(stacks, pools, lambda *both: Recent(ladder(*both)).loss_ratio_evidence())
                pools.fellows["loss ratio", basis, weight] = of_loss_ratios
    return pools


def _stacks(study: Study, book: BookData, segments: Sequence[Segment]) -> list[tuple[Segment, dict[str, ModelSection]]]:
    """The segments' triangles, stacked where they share a grid and their judgements, with those settings by basis."""
    alike, no_covariates = defaultdict(list), pl.DataFrame()
    for segment in segments:
        entries = tuple(entry.segment in (None, segment.name) for entry in study.judgement)
        triangle = replace(segment, blocks=None, covariates=no_covariates, exposure=None, counts=None)
        alike[segment.grid, segment.is_premium_earned, segment.premium is None, entries].append(triangle)
    stacks = []
    for members in alike.values():
        judged = judged_by_basis(study, members[0], book.grid)
        stacks.append((Segment.stack(members), {basis: settings.model for basis, settings in judged.items()}))
    return stacks


def _pooled(
    stacks: Sequence[tuple[Segment, dict[str, ModelSection]]], pools: _Pools, evidence_of: Callable[..., Evidence]
) -> dict[tuple[str, ...], Fellows]:
    """Gather every segment's evidence, and pool it."""
    places, parts = defaultdict(list), []
    names = [name for stack, _ in stacks for name in stack.names]
    for place, name in sorted(enumerate(names), key=lambda numbered: numbered[1]):
        places[pools.pool_of[name]].append(place)
    for stack, models in stacks:
        try:
            evidence = np.array(evidence_of(stack, models))
        except MixedStack:
            evidence = np.stack([evidence_of(member, models) for member in stack.members()], axis=-1)
        parts.append(evidence.reshape(*evidence.shape[:2], len(stack.names)))
    return {pool: Fellows.of(Evidence(*np.concatenate(parts, axis=2)[:, :, chosen])) for pool, chosen in places.items()}


def credibility_rows(ladder: Ladder, labels: Mapping[str, Any]) -> Rows:
    """By link, after some labels: its own value, its prior, the weight of the first, and the link that is used."""
    grid, leaning = ladder.triangle.grid, ladder.credibility
    own = np.where(ladder.evidence.volume > 0, ladder.evidence.own, np.nan)
    columns = {
        "ages": np.array(link_names(grid.ages)[:-1], str),
        "age": np.array(grid.ages[:-1], int),
        "own": own,
        "prior": np.where(leaning.has_prior, leaning.prior, np.nan) if leaning else np.full_like(own, np.nan),
        "weight": leaning.weight if leaning else np.ones_like(own),
        "link": ladder.factors[:-1],
    }
    return Rows({**labels, **columns})
