"""How each covariate's mix moves by origin, how its levels develop, and the reserve at another mix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.analysis.output_tables import TOTAL
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats, Ints, ratio
from claimlayer.book.levels import MISSING, as_levels
from claimlayer.book.segment import Segment
from claimlayer.errors import SettingError, listing, nearest
from claimlayer.layers.roll import sum_by
from claimlayer.resampling.case_bootstrap import ClaimFit
from claimlayer.resampling.distribution import with_total
from claimlayer.study.model_section import ModelSection, WhatIfSection
from claimlayer.triangles.chain_ladder import link_sums
from claimlayer.triangles.triangle import Triangle

_MOST_LEVELS, _OTHER = 12, "(other)"


@dataclass(frozen=True)
class Bands:
    """A covariate in a few levels: its own, the commonest of them, or the quartiles of a number."""

    segment: Segment
    covariate: str
    names: list[str]
    of_claim: Ints

    @classmethod
    def of(cls, segment: Segment, covariate: str, model: ModelSection, *, most: int = _MOST_LEVELS) -> Bands:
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
        has_others = counts[kept].sum() < len(level)
        return cls(segment, covariate, [names[own] for own in kept] + [_OTHER] * bool(has_others), renumbered[level])

    @cached_property
    def claims(self) -> Floats:
        """Origins x levels."""
        cell = self.segment.origin_of_claims.astype(np.int32) * len(self.names) + self.of_claim
        return (
            np.bincount(cell, minlength=self.segment.grid.n_origins * len(self.names)).reshape(-1, len(self.names))
            * 1.0
        )

    @cached_property
    def losses(self) -> Floats:
        """Origins x ages x levels."""
        sums = np.zeros((*self.segment.paid.shape, len(self.names)))
        for block in self.segment.blocks or ():
            losses = block.losses(self.segment.basis)
            sums[block.origin, : losses.shape[1]] += sum_by(self.of_claim[block.claims], losses, len(self.names)).T
        return sums

    def table(self, key: str, labels: list[str] | list[int], **columns: Floats) -> pl.DataFrame:
        """Each array is labels x levels."""
        rows = {"covariate": self.covariate, "level": np.repeat(self.names, len(labels)), key: labels * len(self.names)}
        return pl.DataFrame(rows | {name: values.T.ravel() for name, values in columns.items()}).fill_nan(None)


def drift(bands: Bands) -> pl.DataFrame:
    claims, losses = bands.claims, Triangle(bands.segment).latest_in(bands.losses)
    shares = {
        f"{name}_share": ratio(own, own.sum(axis=1, keepdims=True), np.nan)
        for name, own in (("claims", claims), ("loss", losses))
    }
    return bands.table("origin", bands.segment.grid.origins, claims=claims.astype(int), **shares)


def patterns(bands: Bands) -> pl.DataFrame:
    """Each level's own chain ladder: its link from each age, and the share of its ultimate reached by then."""
    before, after = link_sums(bands.losses, Triangle(bands.segment).pairs)
    links = np.vstack([ratio(after, before, 1.0), np.ones(len(bands.names))])
    return bands.table(
        "age", bands.segment.grid.ages, link=links, developed=ratio(1.0, np.cumprod(links[::-1], axis=0)[::-1], np.nan)
    )


def implied_links(work: SegmentAnalysis, method: str) -> pl.DataFrame:
    """As in the paper: each origin's ultimate over its latest, and the ratios of those from one origin to the next."""
    triangle = work.triangle
    point = work.fit(method).point
    ultimate = point.latest[:, 0] + point.future.sum(axis=(1, 2))
    ages, origins = np.unique(triangle.latest_age[::-1], return_index=True)
    factors = ratio(ultimate, triangle.latest, np.nan)[::-1][origins[ages >= 0]]
    columns = {
        "age": np.array(triangle.grid.ages)[ages[ages >= 0]],
        "link": ratio(factors, np.append(factors[1:], 1.0), np.nan),
    }
    return pl.DataFrame({"method": method} | columns | {"to_ultimate": factors}).fill_nan(None)


def what_if(
    work: SegmentAnalysis, method: str, fit: ClaimFit, scenario: WhatIfSection
) -> tuple[pl.DataFrame, list[str]]:
    """Each origin's claims are reweighted to the mix, and scaled back to the losses that the origin really has."""
    segment, grid = work.segment, work.segment.grid
    bands = Bands.of(segment, scenario.covariate, work.study.model, most=len(segment.covariates))
    shares = _wanted_shares(bands, scenario)
    weights, (latest, ultimate) = ratio(shares, bands.claims), np.zeros((2, grid.n_origins, len(bands.names)))
    for block in segment.blocks or ():
        own = np.column_stack([block.losses(segment.basis)[:, -1], fit.claim_paths(block, np.array([grid.n_ages]))])
        sums = sum_by(bands.of_claim[block.claims], own, len(bands.names))
        latest[block.origin] += sums[:, 0]
        ultimate[block.origin] += sums[:, 1]
    now = ratio(ultimate.sum(axis=1), latest.sum(axis=1))
    then = ratio((weights * ultimate).sum(axis=1), (weights * latest).sum(axis=1), now)
    reserve = work.reserve(method)
    change = (reserve + work.triangle.paid_to_date) * (ratio(then, now, 1.0) - 1)
    mix = (
        f"as in {scenario.origin}"
        if scenario.origin
        else ", ".join(f"{name} {share:.0%}" for name, share in (scenario.shares or {}).items())
    )
    columns = {
        "covariate": scenario.covariate,
        "mix": mix,
        "origin": [*grid.origins, TOTAL],
        "reserve": with_total(reserve + change),
        "change": with_total(change),
    }
    lacking = [grid.origins[origin] for origin in np.flatnonzero(((shares > 0) & (bands.claims == 0)).any(axis=1))]
    return pl.DataFrame(columns), [
        f"what_if: origins {listing(lacking)} lack a level of that mix, so their other levels share its weight."
    ] * bool(lacking)


def _wanted_shares(bands: Bands, scenario: WhatIfSection) -> Floats:
    origins = bands.segment.grid.origins
    if scenario.origin:
        if scenario.origin not in origins or not bands.claims[origins.index(scenario.origin)].any():
            raise SettingError(f"origin {scenario.origin} has no claims. The origins are {listing(origins)}.")
        return np.asarray(bands.claims[origins.index(scenario.origin)])
    given, levels = (
        {name.casefold(): share for name, share in (scenario.shares or {}).items()},
        [name.casefold() for name in bands.names],
    )
    if unknown := [name for name in given if name not in levels]:
        raise SettingError(f"{unknown[0]!r} is not a level of {bands.covariate}. {nearest(unknown[0], bands.names)}")
    return np.array([given.get(name, 0.0) for name in levels])
