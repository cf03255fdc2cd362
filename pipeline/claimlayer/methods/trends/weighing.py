"""How likely each form of a change is, given what some cells of a triangle show.

A series is one figure for each past cell, in logs, such as how fast its claims closed. Its model is

    figure = what is usual at that age + the effects of the changes + a period's own noise + the cell's own noise

Everything in it is linear and normal, so each shape's likelihood, with its size integrated out, has a closed form. Two
kinds of change are weighed together, over every pair of shapes, so that neither is mistaken for the other. The periods'
noise is what keeps an odd year from passing for a change; its size is unknown, and is averaged over too.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from claimlayer.methods.trends.paths import Shapes, Timeline
from claimlayer.numerics.arrays import Floats, Ints, Mask, ramp, ratio

PERIOD_SDS = np.array([0.0, 0.01, 0.02, 0.04, 0.08, 0.16])  # of a period's noise; equally likely beforehand
_LEAST_VARIANCE = 1e-8  # of a cell, so that an exact book has finite weights
_FEWEST_SPARE_CELLS = 2.0  # beyond the effects fitted; a series counts from this many, and in full with one more
_MOST_PERIODS = 120  # the latest diagonals, and the first ages, that are looked at
_COARSE_STEP = 25  # points, in the search for an interval
_FLAT = 1e-6  # the precision of an effect about which nothing is known beforehand


class Kind(Enum):
    """What may have changed. The values are the names in the output tables."""

    SPEED = "settlement_speed"
    ADEQUACY = "case_adequacy"
    INFLATION = "inflation"
    FORESEEN_INFLATION = "foreseen_inflation"  # that which case reserves allow for in advance
    NUMBER = "number_and_size"  # of claims; it is also the name of the one test that reports on both
    SIZE = "claim_size"


Effect = Callable[[Floats], Floats]
"""From periods x paths to origins x ages x paths: what a path adds to each cell's figure."""


@dataclass(frozen=True)
class Series:
    """A figure for each cell, origins x ages, and how the changes would move it.

    variance: that of the figure from its claims' chance. It is infinite, or NaN, for a cell that says nothing.
    is_relative: the variances are known only in proportion, as they are from a triangle.
    has_one_cell_a_period: so that the cells' scatter cannot be told from the periods' noise, and is not measured.
    usual: origins x ages x terms, which explain the figure in a steady book. By default each age has its own level.
    suspected: origins x ages x terms, whose coefficients are thought to be of the order of 1, or less.
    """

    figure: Floats
    variance: Floats
    effects: Mapping[Kind, Effect]
    is_relative: bool = False
    has_one_cell_a_period: bool = False
    usual: Floats | None = None
    suspected: Floats | None = None


@dataclass(frozen=True)
class Change:
    """What the data says of one kind of change.

    chances, sizes, size_sds: by shape, its probability, and the mean and standard deviation of its size.
    observed, errors: by past period, the level that the cells show without any shape imposed, and its standard error.
    """

    kind: Kind
    shapes: Shapes
    chances: Floats
    sizes: Floats
    size_sds: Floats
    observed: Floats = field(default_factory=lambda: np.zeros(0))
    errors: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def probability(self) -> float:
        """That there has been a change of any shape."""
        return float(self.chances[1:].sum())

    @property
    def _chances_if_changed(self) -> Floats:
        return np.append(0.0, self.chances[1:] / self.probability)

    @property
    def size(self) -> float:
        """In logs, if there has been a change."""
        return float(self._chances_if_changed @ self.sizes)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The size's 90% interval, in logs, if there has been a change."""
        margin = 4 * self.size_sds[1:].max()
        points = np.linspace(self.sizes[1:].min() - margin, self.sizes[1:].max() + margin, 2001)
        sizes, sds, chances = self.sizes[1:], self.size_sds[1:], self._chances_if_changed[1:]

        def below(places: Floats) -> Floats:
            return np.asarray(scipy.special.ndtr((places[:, None] - sizes) / sds) @ chances)

        # A coarse pass finds the two stretches in which the fine one is needed.
        ends = _COARSE_STEP * np.searchsorted(below(points[::_COARSE_STEP]), (0.05, 0.95))
        near = points[np.unique(ends[:, None] - np.arange(_COARSE_STEP + 1)).clip(0, len(points) - 1)]
        low, high = np.interp([0.05, 0.95], below(near), near)
        return float(low), float(high)

    @property
    def likeliest(self) -> int:
        """The shape that a change most probably has."""
        return 1 + int(self.chances[1:].argmax())

    @property
    def path_if_changed(self) -> Floats:
        """By period: the expected path, if there has been a change."""
        return np.asarray(self.shapes.paths @ (self._chances_if_changed * self.sizes))

    @property
    def path(self) -> Floats:
        """By period: the path to act on.

        It is none unless the data makes a change likelier than it was beforehand, and the whole of it only where that
        is certain. So the estimate never jumps as the evidence grows.
        """
        return self.applied_share * self.path_if_changed

    @property
    def applied_share(self) -> float:
        """The share of the change that is acted on."""
        return float(ramp(self.probability, self.shapes.prior[1:].sum(), 1.0))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Periods x replicates: paths that the data allows."""
        shape = rng.choice(len(self.chances), count, p=self.chances)
        return np.asarray(self.shapes.paths[:, shape] * rng.normal(self.sizes[shape], self.size_sds[shape]))


class _Equations(NamedTuple):
    """For each size of the periods' noise: Z'PZ, Z'Py and the log likelihood with no change.

    Z has a column for each shape's effect, and P is the cells' precision with everything else integrated out.
    """

    gram: Floats
    score: Floats
    log_likelihood: Floats


def weigh(timeline: Timeline, series: Sequence[Series], kinds: Mapping[Kind, Shapes]) -> dict[Kind, Change]:
    """Weigh one kind of change, or two together. A kind that the cells are too few to test is left out."""
    cells = [found for one in series if (found := _Cells.of(timeline, one)) is not None]
    kinds = {
        kind: shapes
        for kind, shapes in kinds.items()
        if len(shapes.prior) > 1 and any(kind in one.series.effects for one in cells)
    }
    if not kinds:
        return {}
    paths = {kind: shapes.paths * shapes.size_sd for kind, shapes in kinds.items()}
    by_series = [one.equations(paths) for one in cells]
    gram, score, log_likelihood = (np.sum(terms, axis=0) for terms in zip(*by_series, strict=True))

    # Each combination takes one shape of each kind. The arrays are noise sizes x combinations x kinds.
    counts = [len(shapes.prior) for shapes in kinds.values()]
    chosen = np.indices(counts).reshape(len(counts), -1).T
    columns = chosen + np.cumsum([0, *counts[:-1]])
    precision = gram[:, columns[:, :, None], columns[:, None, :]] + np.eye(len(kinds))
    covariance = np.linalg.inv(precision)
    mean = (covariance @ score[:, columns, None])[..., 0]
    log_chance = (
        log_likelihood[:, None] + ((mean * score[:, columns]).sum(axis=2) - np.linalg.slogdet(precision)[1]) / 2
    )
    log_chance += np.log(np.concatenate([shapes.prior for shapes in kinds.values()]))[columns].sum(axis=1)
    chance = np.exp(np.maximum(log_chance - log_chance.max(), -600))  # no shape's chance is rounded to nothing
    chance /= chance.sum()

    changes = {}
    for place, (kind, shapes) in enumerate(kinds.items()):
        size, variance = mean[..., place], covariance[..., place, place]
        by_shape = [
            np.bincount(chosen[:, place], (chance * values).sum(axis=0)) for values in (1.0, size, size**2 + variance)
        ]
        sizes, squares = by_shape[1] / by_shape[0], by_shape[2] / by_shape[0]
        sds = np.sqrt(np.maximum(squares - sizes**2, _LEAST_VARIANCE**2))
        changes[kind] = Change(kind, shapes, by_shape[0], sizes * shapes.size_sd, sds * shapes.size_sd)
    return {kind: _with_observed(timeline, cells, changes, kind) for kind in changes}


def _with_observed(timeline: Timeline, cells: Sequence[_Cells], changes: Mapping[Kind, Change], kind: Kind) -> Change:
    """Add the points for a chart: the fitted path, plus each period's own departure from it, taken one at a time."""
    fitted = {other: change.path for other, change in changes.items()} | {kind: changes[kind].path_if_changed}
    first = max(timeline.latest + 1 - _MOST_PERIODS, 0)
    units = np.eye(len(timeline.years))[:, first : timeline.latest + 1]
    information, score = np.zeros((2, timeline.latest + 1))
    for one in cells:
        left = one.figure - sum(one.effect(other, path[:, None])[:, 0] for other, path in fitted.items())
        effect = one.effect(kind, units)
        weighted = one.without_usual(effect)
        information[first:] += (weighted * effect).sum(axis=0)
        score[first:] += left @ weighted
    information[information < 1] = np.nan  # a standard error of over 100% is no observation
    change = changes[kind]
    observed = fitted[kind][: timeline.latest + 1] + score / information
    return Change(kind, change.shapes, change.chances, change.sizes, change.size_sds, observed, information**-0.5)


class _Cells:
    """The cells of a series that say something, as vectors. Their variances allow for any excess scatter."""

    def __init__(self, timeline: Timeline, series: Series, is_used: Mask) -> None:
        self.series = series
        self._is_used = is_used
        self.figure = series.figure[is_used]
        self.weight = 1 / series.variance[is_used]
        self._periods = _indicators(timeline.period_of[:, :-1][is_used])
        usual = _indicators(np.nonzero(is_used)[1]) if series.usual is None else series.usual[is_used]
        suspected = np.zeros((len(usual), 0)) if series.suspected is None else series.suspected[is_used]
        self._usual = np.hstack([usual, suspected])
        self._usual_precision = np.diag([_FLAT] * usual.shape[1] + [1.0] * suspected.shape[1])

    @classmethod
    def of(cls, timeline: Timeline, series: Series) -> _Cells | None:
        """None if there are too few cells to tell a change from their scatter."""
        is_used = np.isfinite(series.figure) & np.isfinite(series.variance) & (series.variance > 0)
        is_used &= timeline.period_of[:, :-1] > timeline.latest - _MOST_PERIODS
        is_used[:, _MOST_PERIODS:] = False
        if not is_used.any():
            return None
        cells = cls(timeline, series, is_used)
        scatter, n_spare = cells._scatter()
        if n_spare <= _FEWEST_SPARE_CELLS:
            return None
        scale = scatter if series.is_relative else max(scatter, 1.0)
        cells.weight = 1 / np.maximum(scale / cells.weight, _LEAST_VARIANCE)
        cells.weight *= ramp(n_spare, _FEWEST_SPARE_CELLS, _FEWEST_SPARE_CELLS + 1)
        return cells

    def _scatter(self) -> tuple[float, float]:
        """The cells' mean squared residual over their variances, and the number of spare cells behind it.

        A cell that says next to nothing is only a part of a cell, so that none comes or goes all at once.
        """
        if self.series.has_one_cell_a_period:
            return 1.0, len(self.figure) - self._usual.shape[1]
        full_weight = 1e-3 * self.weight.max() if self.series.is_relative else 1.0
        root = np.sqrt(self.weight / full_weight)
        design, figure = np.hstack([self._usual, self._periods]) * root[:, None], self.figure * root
        directions, lengths, _ = np.linalg.svd(design, full_matrices=False)
        fitted_share = lengths**2 / (lengths**2 + _FLAT)
        residuals = figure - directions @ (fitted_share * (directions.T @ figure))
        n_spare = float(np.minimum(root**2, 1.0) @ (1 - directions**2 @ fitted_share))
        return float(full_weight * (residuals**2).sum() / max(n_spare, 1.0)), n_spare

    def effect(self, kind: Kind, paths: Floats) -> Floats:
        """Cells x paths."""
        if kind not in self.series.effects:
            return np.zeros((len(self.figure), paths.shape[1]))
        return np.asarray(self.series.effects[kind](paths)[self._is_used])

    def without_usual(self, columns: Floats) -> Floats:
        """Weight some columns by the cells' precision, after taking out what the usual terms explain of them."""
        weighted = self._usual * self.weight[:, None]
        explained = np.linalg.solve(weighted.T @ self._usual + self._usual_precision, weighted.T @ columns)
        return np.asarray(columns * self.weight[:, None] - weighted @ explained)

    def equations(self, paths: Mapping[Kind, Floats]) -> _Equations:
        n_periods = self._periods.shape[1]
        effects = [self.effect(kind, of_kind) for kind, of_kind in paths.items()]
        columns = np.column_stack([self._periods, *effects, self.figure])
        products = columns.T @ self.without_usual(columns)
        # In the periods' own eigenvectors, noise of any size is integrated out by a division.
        values, vectors = np.linalg.eigh(products[:n_periods, :n_periods])
        crossed, variances = vectors.T @ products[:n_periods, n_periods:], PERIOD_SDS[:, None] ** 2
        spread = 1 + variances * values.clip(min=0)
        left = products[n_periods:, n_periods:] - (crossed.T * ratio(variances, spread)[:, None]) @ crossed
        return _Equations(left[:, :-1, :-1], left[:, :-1, -1], -(left[:, -1, -1] + np.log(spread).sum(axis=1)) / 2)


def _indicators(values: Ints) -> Floats:
    """A column of zeros and ones for each distinct value."""
    return np.asarray(values[:, None] == np.unique(values), float)


def soft_log(actual_over_expected: Floats) -> Floats:
    """The log of a ratio, continued as a straight line below a half, so that a cell with nothing in it still counts."""
    return np.asarray(np.log(np.maximum(actual_over_expected, 0.5)) + 2 * np.minimum(actual_over_expected - 0.5, 0))
