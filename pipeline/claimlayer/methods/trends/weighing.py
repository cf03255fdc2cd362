"""How likely each form of a change is, given what some cells of a triangle show.

A series is one figure for each past cell, in logs, such as how fast its claims closed. Its model is

    figure = what is usual at that age + the effects of the changes + a period's own noise + the cell's own noise

Everything in it is linear and normal, so each shape's likelihood, with its size integrated out, has a closed form. Two
kinds of change are weighed together, over every pair of shapes, so that neither is mistaken for the other. The periods'
noise is what keeps an odd year from passing for a change; its size is unknown, and is averaged over too.

A stack of triangles is weighed at once. A Series and a Change then have the segments' axis where a stack does, while
the linear algebra in between takes it first. A cell that one segment lacks has no weight in that one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from claimlayer.methods.trends.paths import Shapes, Timeline
from claimlayer.numerics.arrays import Floats, Ints, Mask, ramp, ratio

PERIOD_SDS = np.array([0.0, 0.01, 0.02, 0.04, 0.08, 0.16])  # of a period's noise; equally likely beforehand
_LEAST_VARIANCE = 1e-8  # of a cell, so that an exact book has finite weights
_FEWEST_SPARE_CELLS = 2.0  # beyond the effects fitted; a series counts from this many, and in full with one more
_MOST_PERIODS = 120  # the latest diagonals, and the first ages, that are looked at
_GRID_STEPS = 2000  # of sizes, in the search for an interval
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
    is_tested: in a stack, the segments that had cells enough for the test. The others keep their prior chances.
    """

    kind: Kind
    shapes: Shapes
    chances: Floats
    sizes: Floats
    size_sds: Floats
    observed: Floats = field(default_factory=lambda: np.zeros(0))
    errors: Floats = field(default_factory=lambda: np.zeros(0))
    is_tested: Any = np.True_

    @property
    def probability(self) -> Any:
        """That there has been a change of any shape. Like the other figures, it is a number, or one a segment."""
        return self.chances[1:].sum(axis=0)

    @cached_property
    def _chances_if_changed(self) -> Floats:
        return np.asarray(np.insert(self.chances[1:] / self.probability, 0, 0.0, axis=0))

    @property
    def size(self) -> Any:
        """In logs, if there has been a change."""
        return (self._chances_if_changed * self.sizes).sum(axis=0)

    @cached_property
    def interval(self) -> tuple[Any, Any]:
        """The size's 90% interval, in logs, if there has been a change. It is read off a grid of sizes."""
        sizes, sds, chances = self.sizes[1:], self.size_sds[1:], self._chances_if_changed[1:]
        margin = 4 * sds.max(axis=0)
        first = sizes.min(axis=0) - margin
        step = (sizes.max(axis=0) + margin - first) / _GRID_STEPS

        def chance_below(place: Ints) -> Floats:
            return np.asarray((scipy.special.ndtr((first + step * place - sizes) / sds) * chances).sum(axis=0))

        def quantile(share: float) -> Any:
            low, high = np.zeros(first.shape, int), np.full(first.shape, _GRID_STEPS)
            for _ in range(_GRID_STEPS.bit_length()):
                middle = (low + high) // 2
                is_below = chance_below(middle) <= share
                low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
            at_low, at_high = chance_below(low), chance_below(high)
            return first + step * (low + ratio(share - at_low, at_high - at_low))

        return quantile(0.05), quantile(0.95)

    @property
    def likeliest(self) -> Any:
        """The shape that a change most probably has."""
        return 1 + self.chances[1:].argmax(axis=0)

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
        return np.asarray(self.applied_share * self.path_if_changed)

    @property
    def applied_share(self) -> Any:
        """The share of the change that is acted on."""
        return ramp(self.probability, self.shapes.prior[1:].sum(), 1.0)[()]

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
    equations = _Equations(*(np.sum(terms, axis=0) for terms in zip(*by_series, strict=True)))
    chance, means, variances = _by_pair_of_shapes(equations, [shapes.prior for shapes in kinds.values()])

    changes = {}
    for place, (kind, shapes) in enumerate(kinds.items()):
        others = -3, -1 - place  # the sizes of the noise, and the other kind's shapes
        chances = chance.sum(axis=others)
        sizes = (chance * means[place]).sum(axis=others) / chances
        squares = (chance * (means[place] ** 2 + variances[place])).sum(axis=others) / chances
        sds = np.sqrt(np.maximum(squares - sizes**2, _LEAST_VARIANCE**2))
        is_tested = np.any([one.is_enough for one in cells if kind in one.series.effects], axis=0)
        changes[kind] = Change(
            kind, shapes, chances.T, sizes.T * shapes.size_sd, sds.T * shapes.size_sd, is_tested=is_tested
        )
    return {kind: _with_observed(timeline, cells, changes, kind) for kind in changes}


def _by_pair_of_shapes(equations: _Equations, priors: list[Floats]) -> tuple[Floats, list[Floats], list[Floats]]:
    """For each pair of shapes, one of each kind: its chance, and the mean and the variance of each one's size.

    The arrays are sizes of noise x first kind's shapes x second kind's. A lone kind is paired with no change. The two
    sizes have the precision [[a, b], [b, d]], which is inverted by hand, as a library is slow on so many small ones.
    """
    gram, score, log_likelihood = equations
    n_first = len(priors[0])
    own_precision = 1 + np.diagonal(gram, axis1=-2, axis2=-1)
    a, first_score = own_precision[..., :n_first, None], score[..., :n_first, None]
    log_prior = np.log(priors[0])[:, None]
    b, d, second_score = np.zeros(1), np.ones(1), np.zeros(1)
    if len(priors) > 1:
        b, d, second_score = (
            gram[..., :n_first, n_first:],
            own_precision[..., None, n_first:],
            score[..., None, n_first:],
        )
        log_prior = log_prior + np.log(priors[1])

    slope = b / a  # of the first size on the second
    second_precision = np.maximum(d - slope * b, 1.0)
    second_mean = (second_score - slope * first_score) / second_precision
    first_mean = first_score / a - slope * second_mean
    fit = first_mean * first_score + second_mean * second_score - np.log(a * second_precision)
    log_chance = log_likelihood[..., None, None] + fit / 2 + log_prior
    everything = -3, -2, -1
    # No shape's chance is rounded to nothing.
    chance = np.exp(np.maximum(log_chance - log_chance.max(axis=everything, keepdims=True), -600))
    chance /= chance.sum(axis=everything, keepdims=True)
    return chance, [first_mean, second_mean], [1 / a + slope**2 / second_precision, 1 / second_precision]


def _with_observed(timeline: Timeline, cells: Sequence[_Cells], changes: Mapping[Kind, Change], kind: Kind) -> Change:
    """Add the points for a chart: the fitted path, plus each period's own departure from it, taken one at a time."""
    fitted = {other: change.path for other, change in changes.items()} | {kind: changes[kind].path_if_changed}
    first = max(timeline.latest + 1 - _MOST_PERIODS, 0)
    units = np.eye(len(timeline.years))[:, first : timeline.latest + 1]
    path = fitted[kind][: timeline.latest + 1]
    information, score = np.zeros((2, *path.shape))
    for one in cells:
        left = one.figure - sum(one.effect(other, its_path[..., None])[..., 0] for other, its_path in fitted.items())
        effect = one.effect(kind, units)
        weighted = one.without_usual(effect)
        information[first:] += (weighted * effect).sum(axis=-2).T
        score[first:] += (weighted * left[..., None]).sum(axis=-2).T
    information[information < 1] = np.nan  # a standard error of over 100% is no observation
    return replace(changes[kind], observed=path + score / information, errors=information**-0.5)


class _Cells:
    """The cells of a series that say something, as vectors. Their variances allow for any excess scatter.

    is_enough: whether there are cells enough to tell a change from their scatter. If not, they have no weight.
    """

    def __init__(self, timeline: Timeline, series: Series, is_used: Mask) -> None:
        self.series = series
        self._places = places = is_used.reshape(*is_used.shape[:2], -1).any(axis=2)
        self._is_used = is_used[places].T
        self.figure = np.where(self._is_used, series.figure[places].T, 0.0)
        self.weight = 1 / np.where(self._is_used, series.variance[places].T, np.inf)
        self._periods = _indicators(timeline.period_of[:, :-1][places])
        usual = _indicators(np.nonzero(places)[1]) if series.usual is None else series.usual[places]
        suspected = np.zeros((len(usual), 0)) if series.suspected is None else series.suspected[places]
        self._usual = np.hstack([usual, suspected])
        self._usual_precision = np.diag([_FLAT] * usual.shape[1] + [1.0] * suspected.shape[1])

        scatter, n_spare = self._scatter()
        self.is_enough = n_spare > _FEWEST_SPARE_CELLS
        scale = scatter if series.is_relative else np.maximum(scatter, 1.0)
        variance = np.maximum(ratio(scale[..., None], self.weight, np.inf), _LEAST_VARIANCE)
        self.weight = ramp(n_spare, _FEWEST_SPARE_CELLS, _FEWEST_SPARE_CELLS + 1)[..., None] / variance

    @classmethod
    def of(cls, timeline: Timeline, series: Series) -> _Cells | None:
        """None if no segment has cells enough."""
        is_used = np.isfinite(series.figure) & np.isfinite(series.variance) & (series.variance > 0)
        is_used[timeline.period_of[:, :-1] <= timeline.latest - _MOST_PERIODS] = False
        is_used[:, _MOST_PERIODS:] = False
        if not is_used.any():
            return None
        cells = cls(timeline, series, is_used)
        return cells if cells.is_enough.any() else None

    def _scatter(self) -> tuple[Floats, Floats]:
        """The cells' mean squared residual over their variances, and the number of spare cells behind it.

        A cell that says next to nothing is only a part of a cell, so that none comes or goes all at once. The effects
        are fitted by least squares with a slight ridge, through a QR factorisation.
        """
        if self.series.has_one_cell_a_period:
            return np.ones(()), np.array(len(self.figure) - self._usual.shape[1])
        largest = self.weight.max(axis=-1, keepdims=True)
        full_weight = np.where((largest > 0) & self.series.is_relative, 1e-3 * largest, 1.0)
        root = np.sqrt(self.weight / full_weight)
        design, figure = np.hstack([self._usual, self._periods]) * root[..., None], self.figure * root
        n_cells, n_effects = design.shape[-2:]
        ridge = np.broadcast_to(np.sqrt(_FLAT) * np.eye(n_effects), (*design.shape[:-2], n_effects, n_effects))
        basis = np.linalg.qr(np.concatenate([design, ridge], axis=-2))[0][..., :n_cells, :]
        residuals = figure - (basis @ (basis.mT @ figure[..., None]))[..., 0]
        n_spare = (np.minimum(root**2, 1.0) * (1 - (basis**2).sum(axis=-1))).sum(axis=-1)
        return np.asarray(full_weight[..., 0] * (residuals**2).sum(axis=-1) / np.maximum(n_spare, 1.0)), n_spare

    def effect(self, kind: Kind, paths: Floats) -> Floats:
        """Cells x paths, from periods x paths. A stack's segments may have their own, as periods x segments x paths."""
        shape = *self.figure.shape, paths.shape[-1]
        if kind not in self.series.effects:
            return np.zeros(shape)
        if paths.ndim < len(shape):
            paths = paths[:, None]
        return np.broadcast_to(np.moveaxis(self.series.effects[kind](paths)[self._places], 0, -2), shape)

    @cached_property
    def _fit_of_usual(self) -> tuple[Floats, Floats]:
        """The usual terms times the cells' precision, and the precision of their coefficients."""
        weighted = self._usual * self.weight[..., None]
        return weighted, weighted.mT @ self._usual + self._usual_precision

    def without_usual(self, columns: Floats) -> Floats:
        """Weight some columns by the cells' precision, after taking out what the usual terms explain of them."""
        weighted, precision = self._fit_of_usual
        explained = np.linalg.solve(precision, weighted.mT @ columns)
        return np.asarray(columns * self.weight[..., None] - weighted @ explained)

    def equations(self, paths: Mapping[Kind, Floats]) -> _Equations:
        n_periods = self._periods.shape[1]
        periods = np.broadcast_to(self._periods, (*self.figure.shape, n_periods))
        effects = [self.effect(kind, of_kind) for kind, of_kind in paths.items()]
        columns = np.concatenate([periods, *effects, self.figure[..., None]], axis=-1)
        products = columns.mT @ self.without_usual(columns)
        # In the periods' own eigenvectors, noise of any size is integrated out by a division.
        values, vectors = np.linalg.eigh(products[..., :n_periods, :n_periods])
        crossed = (vectors.mT @ products[..., :n_periods, n_periods:])[..., None, :, :]
        variances = PERIOD_SDS[:, None] ** 2
        spread = 1 + variances * values.clip(min=0)[..., None, :]
        left = products[..., None, n_periods:, n_periods:] - (crossed.mT * (variances / spread)[..., None, :]) @ crossed
        log_likelihood = -(left[..., -1, -1] + np.log(spread).sum(axis=-1)) / 2
        return _Equations(left[..., :-1, :-1], left[..., :-1, -1], log_likelihood)


def _indicators(values: Ints) -> Floats:
    """A column of zeros and ones for each distinct value."""
    return np.asarray(values[:, None] == np.unique(values), float)


def soft_log(actual_over_expected: Floats) -> Floats:
    """The log of a ratio, continued as a straight line below a half, so that a cell with nothing in it still counts."""
    return np.asarray(np.log(np.maximum(actual_over_expected, 0.5)) + 2 * np.minimum(actual_over_expected - 0.5, 0))
