"""Simulates what each claim may yet pay, from the futures of older claims that were like it.

A retention acts on what a claim turns out to cost, and not on its expected cost: of two claims that are each expected
to reach the retention, one passes it. So a treaty needs each claim's distribution, which no method's estimate gives.

The origins are taken from the oldest. A known claim borrows the whole future of a *donor*: a claim of an older origin
that, at the same age, was open or closed as it is and about as large. The future is scaled by their sizes. A donor's
own future is what it went on to pay, and after that what was simulated for it. Claims that are yet to be reported are
the older origins' late ones, in the same proportion to the known.

Only the shape of these futures is used: to share out what a judgement adds to a reserve, and the outcomes of a range.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio

_PATHS_AN_ORIGIN = 40_000  # which puts the simulation's error well below that of the history that it draws on
_PATHS_A_CLAIM = (4, 400)
_MOST_CELLS = 2_000_000  # claims x ages kept of an origin; beyond it the smaller claims are sampled
_LARGEST_SHARE = 0.2  # of those that are kept, the largest claims, which are never sampled
_MOST_LATE_CLAIMS = 20_000
_NEIGHBOURS, _NEIGHBOUR_SHARE = 15, 0.02  # on each side of a claim among the donors in order of size: the greater
_MOST_SCALING = 3.0  # a donor that is smaller by more is not like the claim, and its future is scaled only this far
_FEWEST_ALIKE = 5  # donors; fewer are too few to show how such a claim may turn out
_DIGITS = 11  # of the largest of some amounts; a sum in another order changes only later ones
_PAID_IN_SIZE = 0.1  # the case reserve says most about what is to come, but a closed claim has only its payments


@dataclass(frozen=True)
class _Claims:
    """Claims with their whole lives. `paid`, `size` and `is_open` are claims x ages, the last two only where observed.

    left: what is outstanding after the last age, as far as case reserves say.
    weight: how many claims each one stands for.
    """

    weight: Floats
    report_age: Ints
    accident_day: Ints
    paid: Floats
    size: Floats
    is_open: Mask
    left: Floats

    def __getitem__(self, chosen: Mask | Ints) -> _Claims:
        return _Claims(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @staticmethod
    def joined(parts: Sequence[_Claims]) -> _Claims:
        return _Claims(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(_Claims)))


@dataclass(frozen=True)
class Futures:
    """One origin's simulated paths: first those of the known claims, each claim's together, and then the late ones'.

    weight: how many claims a path stands for.
    paid: to date.
    payments: from then to the last age.
    left: what is outstanding after the last age.
    size: by which to share out a reserve if the paths pay nothing.
    """

    weight: Floats
    paid: Floats
    payments: Floats
    left: Floats
    size: Floats
    n_known: int
    paths_a_claim: int

    def deviations(self, by_path: Floats) -> Floats:
        """Each path's figure less its claim's mean. A late claim may not come at all, so all of its figure counts."""
        known = by_path[: self.n_known * self.paths_a_claim].reshape(self.n_known, self.paths_a_claim)
        unbiased = np.sqrt(self.paths_a_claim / (self.paths_a_claim - 1))
        return np.append(unbiased * (known - known.mean(axis=1, keepdims=True)), by_path[known.size :])


def without_rounding(values: Floats) -> Floats:
    """Make values equal that differ only by rounding, so that their order is the same in any currency unit."""
    largest = np.abs(values).max(initial=0.0)
    return np.asarray(ratio(values, largest).round(_DIGITS) * largest)


def simulate_futures(segment: Segment, rng: np.random.Generator) -> Iterator[Futures]:
    """Yield each origin's futures, from the oldest."""
    grid = segment.grid
    older: list[_Claims] = []
    for origin, claims in enumerate(_claims_by_origin(segment, rng)):
        age = int(grid.reached[origin]) - 1
        seen = [
            lives for place, lives in enumerate(older) if grid.observed[place, age] and grid.reached[place] > age + 1
        ]
        pool = _Claims.joined([claims[np.arange(0)], *seen])
        # Beyond ten ages there are fewer paths, so that the memory which they take stays the same.
        affordable = _PATHS_AN_ORIGIN * 10 // (max(len(claims.weight), 1) * max(grid.n_ages, 10))
        count = int(np.clip(affordable, *_PATHS_A_CLAIM))
        paths = _with_donors_futures(claims[np.arange(len(claims.weight)).repeat(count)], pool, age, rng)
        if origin == grid.n_origins - 1 and segment.earned < 1 and segment.dated_share == segment.earned:
            pool = pool[pool.accident_day <= grid.valuation_day]
        late = _late_claims(claims, pool, age, len(seen), rng)
        older.append(_Claims.joined([paths[np.arange(0, len(paths.weight), count)], late]))

        every = _Claims.joined([replace(paths, weight=paths.weight / count), late])
        paid = every.paid[:, age].copy()
        size = np.abs(every.paid[:, -1]) + np.abs(every.left)
        yield Futures(every.weight, paid, every.paid[:, -1] - paid, every.left, size, len(claims.weight), count)


def _claims_by_origin(segment: Segment, rng: np.random.Generator) -> Iterator[_Claims]:
    """Each origin's claims as they stand, their payments held level after the latest age."""
    assert segment.blocks is not None
    n_ages, origins = segment.grid.n_ages, np.array(segment.block_origins)
    blocks = iter(segment.blocks)
    nothing = np.zeros((0, n_ages))
    none = _Claims(np.zeros(0), np.zeros(0, int), np.zeros(0, int), nothing, nothing, nothing > 0, np.zeros(0))
    for origin in range(segment.grid.n_origins):
        of_origin = [next(blocks) for _ in range(int((origins == origin).sum()))]
        n_claims = sum(map(len, of_origin))
        kept_share = min(1.0, _MOST_CELLS / (n_ages * max(n_claims, 1)))
        kept = [_thinned(_of_block(block, n_ages), kept_share, rng) for block in of_origin]
        yield _Claims.joined([none, *kept])


def _of_block(block: ClaimBlock, n_ages: int) -> _Claims:
    def padded(values: Floats | Mask) -> Floats:
        return np.pad(values, ((0, 0), (0, n_ages - values.shape[1])), mode="edge")

    case_reserve, status = block.case_reserve, block.status
    size = np.abs(block.paid) if case_reserve is None else np.abs(case_reserve) + _PAID_IN_SIZE * np.abs(block.paid)
    is_open = np.ones(block.paid.shape, bool) if status is None else status
    left = np.zeros(len(block)) if case_reserve is None else case_reserve[:, -1].clip(min=0)
    ages = block.report_age, block.accident_day
    return _Claims(np.ones(len(block)), *ages, padded(block.paid), padded(size), padded(is_open) > 0, left)


def _thinned(claims: _Claims, share: float, rng: np.random.Generator) -> _Claims:
    """Keep about this share of the claims: all of the largest, and a weighted sample of the rest."""
    if share == 1:
        return claims
    peak = np.maximum(claims.size.max(axis=1), claims.paid[:, -1])
    is_large = peak > np.quantile(peak, 1 - _LARGEST_SHARE * share)
    chance = np.where(is_large, 1.0, (1 - _LARGEST_SHARE) * share)
    return replace(claims, weight=1 / chance)[rng.random(len(chance)) < chance]


def _with_donors_futures(claims: _Claims, pool: _Claims, age: int, rng: np.random.Generator) -> _Claims:
    """Complete each claim's life from a donor's. Without a donor of its own status it stays as it is."""
    known = np.flatnonzero(pool.report_age <= age)
    if not len(known) or not len(claims.weight):
        return claims
    paid, left = claims.paid.copy(), claims.left.copy()
    for is_open in (False, True):
        takers = np.flatnonzero(claims.is_open[:, age] == is_open)
        alike = known[pool.is_open[known, age] == is_open]
        if not len(alike):
            continue
        both = without_rounding(np.append(pool.size[alike, age], claims.size[takers, age]))
        sizes, taker_sizes = np.split(both, [len(alike)])
        by_size = np.argsort(sizes, kind="stable")
        alike, sizes = alike[by_size], sizes[by_size]
        futures = np.column_stack([pool.paid[alike, age:] - pool.paid[alike, age, None], pool.left[alike]])
        donors = _neighbours(sizes, taker_sizes, rng)
        scale = np.where(taker_sizes > 0, np.minimum(ratio(taker_sizes, sizes[donors], 1.0), _MOST_SCALING), 1.0)

        # The size that scaling leaves over develops at the donors' average rate, which carries none of one's luck.
        left_over = (taker_sizes - scale * sizes[donors]).clip(min=0)
        average_future = ratio(futures[sizes > 0].sum(axis=0), sizes.sum())
        borrowed = scale[:, None] * futures[donors] + np.outer(left_over, average_future)
        paid[takers, age:] += borrowed[:, :-1]
        left[takers] = borrowed[:, -1]
    return replace(claims, paid=paid, left=left)


def _neighbours(sorted_sizes: Floats, sizes: Floats, rng: np.random.Generator) -> Ints:
    """For each size, the place of a random one near it. Equal sizes, such as all the zeros, are all as near."""
    widest = max(_NEIGHBOURS, int(_NEIGHBOUR_SHARE * len(sorted_sizes)))
    first, after = np.searchsorted(sorted_sizes, sizes, "left"), np.searchsorted(sorted_sizes, sizes, "right")
    # Toward the top the window narrows, as there the sizes are far apart.
    half_width = np.minimum(widest, np.maximum(_NEIGHBOURS, (len(sorted_sizes) - first) // 2))
    margin = np.where(after - first >= half_width, 0, half_width)
    low, high = (first - margin).clip(min=0), (after + margin).clip(max=len(sorted_sizes))
    # In a small book the window takes in claims of quite another size, which are left out if some are alike.
    low_alike = np.maximum(low, np.searchsorted(sorted_sizes, sizes / _MOST_SCALING, "left"))
    high_alike = np.minimum(high, np.searchsorted(sorted_sizes, sizes * _MOST_SCALING, "right"))
    has_alike = high_alike - low_alike >= _FEWEST_ALIKE
    return rng.integers(np.where(has_alike, low_alike, low), np.where(has_alike, high_alike, high))


def _late_claims(claims: _Claims, pool: _Claims, age: int, n_origins: int, rng: np.random.Generator) -> _Claims:
    """The donors that were not yet reported at this age, weighted to this origin's number of known claims."""
    is_late = pool.report_age > age
    late, n_known = pool[is_late], pool.weight[~is_late].sum()
    scale = claims.weight.sum() / n_known if n_known and len(claims.weight) else 1 / max(n_origins, 1)
    if len(late.weight) <= _MOST_LATE_CLAIMS:
        return replace(late, weight=late.weight * scale)
    chosen = rng.choice(len(late.weight), _MOST_LATE_CLAIMS, p=late.weight / late.weight.sum())
    return replace(late[chosen], weight=np.full(_MOST_LATE_CLAIMS, late.weight.sum() * scale / _MOST_LATE_CLAIMS))
