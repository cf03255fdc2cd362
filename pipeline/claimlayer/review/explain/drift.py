"""How each covariate's mix moves by origin, how its levels develop, and the reserve at another mix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.book.links import link_sums
from claimlayer.book.segment import Segment
from claimlayer.errors import SettingError, listing, nearest
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, ratio, sum_by, with_row
from claimlayer.numerics.frames import Rows
from claimlayer.numerics.levels import MISSING, as_levels
from claimlayer.ranges.distribution import with_total
from claimlayer.review.output_tables import TOTAL
from claimlayer.study.model_section import ModelSection, WhatIfSection

_MOST_LEVELS = 12
_OTHER = "(other)"


@dataclass(frozen=True)
class Bands:
    """A covariate in a few levels: all that it has, the commonest of them, or the quartiles of a number.

    `of_claim` is each claim's level, as a place in `names`.
    """

    segment: Segment
    covariate: str
    names: list[str]
    of_claim: Ints

    @classmethod
    def of(cls, segment: Segment, covariate: str, model: ModelSection, *, most: int = _MOST_LEVELS) -> Bands:
        """Band a covariate. Beyond the `most` commonest levels, the rest become one."""
        values = segment.covariates[covariate]
        if values.dtype.is_numeric() and values.n_unique() > _MOST_LEVELS and covariate not in model.coded:
            edges = np.unique([values.quantile(share, "lower") for share in (0.25, 0.5, 0.75)])
            names = [*(f"up to {edge:g}" for edge in edges), f"over {edges[-1]:g}", MISSING]
            level = np.where(values.is_null(), len(names) - 1, np.searchsorted(edges, values.to_numpy()))
        else:
            levels = as_levels(values)
            names, level = list(levels.dtype.categories), levels.to_physical().to_numpy()  # type: ignore[attr-defined]
        counts = np.bincount(level, minlength=len(names))
        kept = np.sort(np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))])
        renumbered = np.full(len(names), len(kept), np.int16)
        renumbered[kept] = np.arange(len(kept))
        kept_names = [names[place] for place in kept]
        if counts[kept].sum() < len(level):
            kept_names.append(_OTHER)
        return cls(segment, covariate, kept_names, renumbered[level])

    @cached_property
    def claims(self) -> Floats:
        """Origins x levels: the number of reported claims."""
        n_origins, n_levels = self.segment.grid.n_origins, len(self.names)
        cell = self.segment.origin_of_claims.astype(np.int32) * n_levels + self.of_claim
        return np.bincount(cell, minlength=n_origins * n_levels).reshape(n_origins, n_levels).astype(float)

    @cached_property
    def losses(self) -> Floats:
        """Origins x ages x levels: each level's triangle of losses to date."""
        sums = np.zeros((*self.segment.paid.shape, len(self.names)))
        for block in self.segment.blocks or ():
            losses = block.losses(self.segment.basis)
            sums[block.origin, : losses.shape[1]] += sum_by(self.of_claim[block.claims], losses, len(self.names)).T
        return sums

    def table(self, key: str, labels: list[str] | list[int], **columns: Floats) -> Rows:
        """A row for each level and label, from arrays that are labels x levels. `key` names the labels' column."""
        rows = {"covariate": self.covariate, "level": np.repeat(self.names, len(labels)), key: labels * len(self.names)}
        return Rows(rows | {name: values.T.ravel() for name, values in columns.items()})


def drift(bands: Bands) -> Rows:
    """Each level's share of each origin's claims, and of its losses to date."""
    claims, losses = bands.claims, Triangle(bands.segment).latest_in(bands.losses)
    return bands.table(
        "origin",
        bands.segment.grid.origins,
        claims=claims.astype(int),
        claims_share=ratio(claims, claims.sum(axis=1, keepdims=True), np.nan),
        loss_share=ratio(losses, losses.sum(axis=1, keepdims=True), np.nan),
    )


def patterns(bands: Bands) -> Rows:
    """The chain ladder of each level alone: its link from each age, and the share of its ultimate reached by then."""
    sums = link_sums(bands.losses, Triangle(bands.segment).pairs)
    links = np.vstack([sums.links, np.ones(len(bands.names))])
    to_ultimate = np.cumprod(links[::-1], axis=0)[::-1]
    return bands.table("age", bands.segment.grid.ages, link=links, developed=ratio(1.0, to_ultimate, np.nan))


def implied_links(work: SegmentAnalysis, method: str) -> Rows:
    """As in the paper: each origin's ultimate over its latest, and the ratios of those from one origin to the next.

    Where several origins have reached the same age, the latest of them stands for it.
    """
    triangle, point = work.view_of(method).triangle, work.point(method)
    grid, shared = triangle.grid, triangle.segment.shared
    by_origin = ratio((point.latest + point.future.sum(axis=1))[..., 0], triangle.latest, np.nan)
    is_at_age = triangle.latest_age[:, None] == shared(np.arange(grid.n_ages))
    is_observed = is_at_age.any(axis=0)
    last_origin = grid.n_origins - 1 - is_at_age[::-1].argmax(axis=0)
    to_ultimate = np.take_along_axis(by_origin, last_origin, axis=0)

    # A link runs to the next age at which some origin stands, and the last one to the ultimate.
    ages = np.where(is_observed, shared(np.arange(grid.n_ages)), grid.n_ages)
    next_age = np.minimum.accumulate(with_row(ages[1:], grid.n_ages)[::-1], axis=0)[::-1]
    link = ratio(to_ultimate, np.take_along_axis(with_row(to_ultimate, 1.0), next_age, axis=0), np.nan)
    columns = {"method": method, "age": np.array(grid.ages), "link": link, "to_ultimate": to_ultimate}
    return Rows.where(is_observed, columns)


def what_if(work: SegmentAnalysis, method: str, scenario: WhatIfSection) -> tuple[pl.DataFrame, list[str]]:
    """The reserve at another mix, and any warning about it.

    Each origin's claims are reweighted to that mix, and scaled back to the losses that the origin really has.
    """
    segment, fit = work.view_of(method).segment, work.fit(method)
    grid = segment.grid
    bands = Bands.of(segment, scenario.covariate, work.study.model, most=len(segment.covariates))
    shares = _wanted_shares(bands, scenario)
    latest, ultimate = np.zeros((2, grid.n_origins, len(bands.names)))
    for block in segment.blocks or ():
        level = bands.of_claim[block.claims]
        latest[block.origin] += np.bincount(level, block.losses(segment.basis)[:, -1], len(bands.names))
        ultimate[block.origin] += np.bincount(
            level, fit.claim_paths(block, np.array([grid.n_ages]))[:, 0], len(bands.names)
        )

    weights = ratio(shares, bands.claims)
    actual_growth = ratio(ultimate.sum(axis=1), latest.sum(axis=1))
    growth_at_mix = ratio((weights * ultimate).sum(axis=1), (weights * latest).sum(axis=1), actual_growth)
    reserve = work.reserve(method)
    change = (reserve + work.triangle.paid_to_date) * (ratio(growth_at_mix, actual_growth, 1.0) - 1)
    columns = {
        "covariate": scenario.covariate,
        "mix": _name_of(scenario),
        "origin": [*grid.origins, TOTAL],
        "reserve": with_total(reserve + change),
        "change": with_total(change),
    }
    warnings = []
    if lacking := work.triangle.origins_where(((shares > 0) & (bands.claims == 0)).any(axis=1)):
        warnings.append(
            f"what_if: origins {listing(lacking)} lack a level of that mix, so their other levels share its weight."
        )
    return pl.DataFrame(columns), warnings


def _name_of(scenario: WhatIfSection) -> str:
    if scenario.origin:
        return f"as in {scenario.origin}"
    return ", ".join(f"{level} {share:.0%}" for level, share in (scenario.shares or {}).items())


def _wanted_shares(bands: Bands, scenario: WhatIfSection) -> Floats:
    """By level, numbers in proportion to the scenario's mix of claims."""
    origins = bands.segment.grid.origins
    if scenario.origin:
        if scenario.origin not in origins or not bands.claims[origins.index(scenario.origin)].any():
            raise SettingError(f"origin {scenario.origin} has no claims. The origins are {listing(origins)}.")
        return np.asarray(bands.claims[origins.index(scenario.origin)])
    given = {name.casefold(): share for name, share in (scenario.shares or {}).items()}
    levels = [name.casefold() for name in bands.names]
    if unknown := [name for name in given if name not in levels]:
        raise SettingError(f"{unknown[0]!r} is not a level of {bands.covariate}. {nearest(unknown[0], bands.names)}")
    return np.array([given.get(name, 0.0) for name in levels])
