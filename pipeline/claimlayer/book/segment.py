"""A segment of a Book: its triangles, and its claims in blocks."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import polars as pl

from claimlayer.numerics.arrays import Floats, Ints, Mask, nan_as_zero, ratio, with_columns
from claimlayer.periods import Grid
from claimlayer.runtime.spillable import SpillableList
from claimlayer.runtime.threads import worked_ahead

Found = TypeVar("Found")

ALL = "all"  # the name of the only segment, or of the total of several
_MOST_CLAIMS_IF_SMALL = 20_000
_RATIOS = {
    "paid_to_incurred": ("paid", "incurred"),
    "closure_rate": ("closed_count", "reported_count"),
    "average_case_reserve": ("case_reserve", "open_count"),
    "average_paid": ("paid", "reported_count"),
    "average_incurred": ("incurred", "reported_count"),
}


@dataclass(frozen=True)
class ClaimBlock:
    """Some claims of one origin. The amounts are to date, shaped claims x ages reached.

    `accident_day` is the accident's place in the origin, as `Calendar.day_in_origin` counts it.
    """

    origin: int
    start: int  # the first claim's place in its segment
    claim_id: pl.Series
    accident_day: Ints
    report_age: Ints
    paid: Floats
    incurred: Floats | None = None
    is_open: Mask | None = None

    def __len__(self) -> int:
        return len(self.report_age)

    @property
    def claims(self) -> slice:
        """Where the block's claims stand in the segment, and so in its covariates."""
        return slice(self.start, self.start + len(self))

    @property
    def size(self) -> int:
        """The bytes that the block holds."""
        arrays = (self.accident_day, self.report_age, self.paid, self.incurred, self.is_open)
        return int(self.claim_id.estimated_size()) + sum(array.nbytes for array in arrays if array is not None)

    def losses(self, basis: str) -> Floats:
        """Claims x ages: paid or incurred, as the basis says."""
        return self.incurred if basis == "incurred" and self.incurred is not None else self.paid

    @property
    def case_reserve(self) -> Floats | None:
        """Claims x ages: incurred less paid, if the data has incurred losses."""
        return None if self.incurred is None else self.incurred - self.paid

    @property
    def is_reported(self) -> Mask:
        """Claims x ages: whether a claim had been reported by then."""
        return np.arange(self.paid.shape[1]) >= self.report_age[:, None]

    @property
    def status(self) -> Mask | None:
        """Claims x ages: open by the data's status or, lacking one, by holding a case reserve. None with neither."""
        if self.is_open is not None or self.incurred is None:
            return self.is_open
        return np.asarray((self.incurred != self.paid) & self.is_reported)

    def subset(self, chosen: Mask, start: int) -> ClaimBlock:
        """The chosen claims, as a block that begins at claim number `start`."""
        return ClaimBlock(
            self.origin,
            start,
            self.claim_id.filter(chosen),
            self.accident_day[chosen],
            self.report_age[chosen],
            self.paid[chosen],
            None if self.incurred is None else self.incurred[chosen],
            None if self.is_open is None else self.is_open[chosen],
        )


@dataclass(frozen=True)
class Exposure:
    """The policy table's rows: each one's origin, its count of policies, and those covariates that the table has."""

    origin: Ints
    policies: Floats
    covariates: pl.DataFrame


class ClaimCounts(NamedTuple):
    """Origins x ages, NaN where unobserved: the claims reported to date, and those open, if the data can tell."""

    reported: Floats
    open: Floats | None


@dataclass(frozen=True)
class Segment:
    """What is fitted as one. Its grid begins at its own first origin, so no figure depends on its neighbours.

    paid, incurred: origins x ages, to date, and NaN where unobserved.
    premium: by origin, each for its whole period, and NaN where none was given.
    earned: the share of the last origin's period whose accidents are reserved for.
    accident_months: the length of the periods by which accidents are dated, or 0 where they have their day.
    blocks, covariates: the claims, in order of origin. A triangle has none.
    is_premium_earned: the last origin's premium was given as earned to date, and has been scaled up.
    study_basis: the study's, in a view of the segment on the other basis. model.tail is a factor on that one.
    has_paid: False for a triangle of incurred losses alone, which then stand in for the paid ones too.
    keys: its values of the study's columns of segments.
    fellows: what the other segments of its pool show, once `methods.triangles.pools` has worked that out.
    stacked_names: the names of the segments, if this is a stack of their triangles. See `claimlayer.book.stacks`.
    """

    name: str
    grid: Grid
    basis: str
    paid: Floats
    incurred: Floats | None = None
    premium: Floats | None = None
    earned: float = 1.0
    accident_months: int = 0
    is_premium_earned: bool = False
    blocks: SpillableList[ClaimBlock] | None = None
    covariates: pl.DataFrame = field(default_factory=pl.DataFrame)
    exposure: Exposure | None = None
    block_sizes: tuple[int, ...] = ()
    block_origins: tuple[int, ...] = ()
    counts: ClaimCounts | None = None
    study_basis: str | None = None
    has_paid: bool = True
    keys: tuple[str, ...] = ()
    fellows: Mapping[Hashable, Any] | None = None
    stacked_names: tuple[str, ...] = ()
    _remembered: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    MEASURES: ClassVar[tuple[str, ...]] = (
        *("paid", "incurred", "case_reserve", "reported_count", "closed_count", "open_count"),
        *_RATIOS,
    )

    @property
    def names(self) -> tuple[str, ...]:
        """Its own name, or those of a stack's segments."""
        return self.stacked_names or (self.name,)

    def shared(self, values: Floats) -> Floats:
        """Shape something that a stack's segments have in common, so that it broadcasts against their arrays."""
        return values[..., None] if self.stacked_names else values

    @classmethod
    def stack(cls, segments: Sequence[Segment]) -> Segment:
        """Stack triangles that have one grid and the same measures. A stack of one is that segment."""
        first = segments[0]
        if len(segments) == 1:
            return first

        def stacked(arrays: Sequence[Floats | None]) -> Any:
            return None if arrays[0] is None else np.moveaxis(np.array(arrays), 0, -1).copy()

        counts = None
        if first.counts:
            counts = ClaimCounts(*map(stacked, zip(*(one.counts or () for one in segments), strict=True)))
        return replace(
            first,
            stacked_names=tuple(one.name for one in segments),
            fellows=None,
            paid=stacked([one.paid for one in segments]),
            incurred=stacked([one.incurred for one in segments]),
            premium=stacked([one.premium for one in segments]),
            counts=counts,
        )

    def members(self) -> list[Segment]:
        """The segments of a stack, each alone."""
        if not self.stacked_names:
            return [self]

        def member(place: int) -> Segment:
            def taken(values: Floats | None) -> Any:
                return None if values is None else np.ascontiguousarray(values[..., place])

            return replace(
                self,
                name=self.stacked_names[place],
                stacked_names=(),
                fellows=None,
                paid=taken(self.paid),
                incurred=taken(self.incurred),
                premium=taken(self.premium),
                counts=self.counts and ClaimCounts(*map(taken, self.counts)),
            )

        return [member(place) for place in range(len(self.stacked_names))]

    def remembered(self, key: object, work_out: Callable[[], Found]) -> Found:
        """Return what `work_out` gives, doing the work only the first time that `key` is asked for.

        It is for a measurement that is dear and that several methods want. A changed copy remembers nothing.
        """
        if key not in self._remembered:
            self._remembered[key] = work_out()
        found: Found = self._remembered[key]
        return found

    def blocks_with(self, work: Callable[[ClaimBlock], Found]) -> Iterator[tuple[ClaimBlock, Found]]:
        """Yield each block with what `work` finds from it. It may run on other threads, so must change nothing."""
        return worked_ahead(lambda block: (block, work(block)), self.blocks or ())

    def measure(self, name: str) -> Floats | None:
        """Origins x ages of one of `MEASURES`, as recorded; None if the data cannot give it."""
        if name in _RATIOS:
            top, bottom = map(self.measure, _RATIOS[name])
            return None if top is None or bottom is None else ratio(top, bottom, np.nan)
        reported, n_open = self.counts or (None, None)
        return {
            "paid": self.paid,
            "incurred": self.incurred,
            "case_reserve": None if self.incurred is None else self.incurred - self.paid,
            "reported_count": reported,
            "closed_count": None if reported is None or n_open is None else reported - n_open,
            "open_count": n_open,
        }[name]

    @property
    def prefix(self) -> str:
        """What begins a warning about this segment."""
        return "" if self.name == ALL else f"Segment {self.name}: "

    @property
    def origin_of_claims(self) -> Ints:
        return np.repeat(np.array(self.block_origins, np.int16), self.block_sizes)

    @property
    def n_claims(self) -> int:
        return sum(self.block_sizes)

    @property
    def is_small(self) -> bool:
        """Whether its time goes on Python rather than on its claims, and it is cheap to send to another process."""
        return self.n_claims <= _MOST_CLAIMS_IF_SMALL

    @property
    def typical_claim(self) -> float:
        """The average claim's losses at their highest, as a unit in which a figure is free of the currency."""
        return float(np.abs(np.nan_to_num(self.losses)).max(axis=1).sum() / self.n_claims)

    @property
    def recorded_losses(self) -> Floats:
        """Origins x ages, on the study's basis, exactly as the data gives them."""
        return self.incurred if self.basis == "incurred" and self.incurred is not None else self.paid

    @property
    def losses(self) -> Floats:
        """The losses that the methods fit: those recorded, with a short last diagonal annualised.

        A new origin's first payments lack both accidents and time to be paid, so they are scaled twice. Its incurred
        losses arise with the accidents, and are scaled once.
        """
        losses = self.recorded_losses
        if not self.grid.short_months:
            return losses
        share = 1 - self.grid.short_months / self.grid.calendar.development_months
        scale = np.full(self.grid.n_ages, share)
        if self.basis == "paid":
            scale[0] = share**2
        before = np.insert(losses[:, :-1], 0, 0.0, axis=1)
        is_latest = self.shared(self.grid.periods_ahead == 0)
        return np.where(is_latest, before + (losses - before) / self.shared(scale), losses)

    @cached_property
    def paid_to_date(self) -> Floats:
        return latest_of(self.paid)

    @property
    def dated_share(self) -> float:
        """The share of an origin's period that holds the accidents dated by the valuation date's day in it.

        With accidents dated by day this is the earned share. With accidents dated by quarter, at 31 May, it is a half:
        those of June cannot be told from those of April and May. With only the origin known, it is 1.
        """
        if self.earned == 1 or not self.accident_months:
            return self.earned
        origin_months = self.grid.calendar.origin_months
        periods = math.ceil(round(self.earned * origin_months / self.accident_months, 9))
        return min(1.0, periods * self.accident_months / origin_months)

    def on_basis(self, basis: str) -> Segment:
        """The same data, for a method that always develops paid losses, or always incurred."""
        if basis == self.basis:
            return self
        return replace(self, basis=basis, study_basis=self.study_basis or self.basis)

    def with_ages(self, n_ages: int) -> Segment:
        """The segment with unobserved ages added, so that selected factors can reach past its own last age."""
        if n_ages <= self.grid.n_ages:
            return self

        def padded(cells: Floats) -> Floats:
            return with_columns(cells, np.nan, n_ages - self.grid.n_ages)

        counts = self.counts
        if counts:
            counts = ClaimCounts(padded(counts.reported), None if counts.open is None else padded(counts.open))
        return replace(
            self,
            grid=replace(self.grid, n_ages=n_ages),
            paid=padded(self.paid),
            incurred=None if self.incurred is None else padded(self.incurred),
            counts=counts,
        )

    @cached_property
    def early(self) -> EarlyAccidents | None:
        """The claims that are like those of a part origin; None if there is no such origin, or none to learn from."""
        if self.dated_share == 1 or self.blocks is None:
            return None
        early = self.accidents_up_to(self.grid.valuation_day)
        origins = early.segment.block_origins
        return early if origins and origins[0] < self.grid.n_origins - 1 else None

    def accidents_up_to(self, day: int) -> EarlyAccidents:
        """The claims whose accidents came by a day of their origin, as `Calendar.day_in_origin` counts it."""
        assert self.blocks is not None
        blocks: SpillableList[ClaimBlock] = self.blocks.sibling()
        chosen_in: dict[int, Mask] = {}
        sizes: list[int] = []
        origins: list[int] = []
        is_chosen = np.zeros(self.n_claims, bool)
        for number, block in enumerate(self.blocks):
            chosen = block.accident_day <= day
            if chosen.any():
                subset = block.subset(chosen, sum(sizes))
                blocks.append(subset, subset.size)
                chosen_in[number] = is_chosen[block.claims] = chosen
                sizes.append(len(subset))
                origins.append(block.origin)
        paid, incurred, counts = summed_to_triangles(self.grid, blocks)
        segment = replace(
            self,
            paid=paid,
            incurred=incurred,
            counts=counts,
            earned=self.earned / self.dated_share,
            accident_months=self.grid.calendar.origin_months,
            blocks=blocks,
            covariates=self.covariates.filter(is_chosen) if self.covariates.width else self.covariates,
            block_sizes=tuple(sizes),
            block_origins=tuple(origins),
        )
        return EarlyAccidents(segment, tuple(chosen_in.items()))


@dataclass(frozen=True)
class EarlyAccidents:
    """In every origin, the claims whose accident came no later in it than the valuation date comes in the last one.

    At 30 June these are the accidents of January to June. The last origin holds no others, so among them it is a whole
    origin like the rest. `sources` gives, for each of their blocks, the block that it came from and the claims chosen.
    """

    segment: Segment
    sources: tuple[tuple[int, Mask], ...]


def summed_to_triangles(grid: Grid, blocks: Iterable[ClaimBlock]) -> tuple[Floats, Floats | None, ClaimCounts]:
    """Paid losses, incurred losses and the numbers of claims by origin and age, NaN where unobserved.

    An origin that is older than both the history and the last column keeps its last value, as that is what it has paid.
    """
    is_known = grid.observed.copy()
    is_known[~is_known.any(axis=1), -1] = True
    sums: dict[str, Floats] = defaultdict(lambda: np.where(is_known, 0.0, np.nan))
    for block in blocks:
        measures = {"paid": block.paid, "incurred": block.incurred, "reported": block.is_reported, "open": block.status}
        for name, values in measures.items():
            if values is not None:
                sums[name][block.origin, : values.shape[1]] += values.sum(axis=0)
    return sums["paid"], sums.get("incurred"), ClaimCounts(sums["reported"], sums.get("open"))


def latest_age_of(cumulative: Floats) -> Ints:
    """Each origin's last observed age, or -1 where it has none."""
    ages = np.arange(cumulative.shape[1]).reshape(-1, *[1] * (cumulative.ndim - 2))
    return np.asarray(np.where(np.isnan(cumulative), -1, ages).max(axis=1))


def cells_at(ages: Ints) -> tuple[Ints, ...]:
    """The index of one cell in each origin, from its age: by origin, or origins x segments."""
    places: tuple[Ints, ...] = np.indices(ages.shape, sparse=True)
    return places[0], ages, *places[1:]


def latest_of(cumulative: Floats) -> Floats:
    """Each origin's last observed value, or 0 where it has none."""
    return nan_as_zero(cumulative[cells_at(latest_age_of(cumulative))])
