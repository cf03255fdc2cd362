"""A triangle's Pearson residuals, adjusted and grouped as the study asks.

A cell's unscaled residual is (actual - fitted) / sqrt(variance over the scale). The fit makes those too small, so they
are adjusted: "scaled" for the number of parameters, or "standardised" for each cell's own leverage.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from claimlayer.errors import InputError
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, Matrix, dense, ratio
from claimlayer.study.ranges_section import OdpSection

_EXACT = 1e-9  # a cell this close to its fit, or a leverage this close to 1, is fitted exactly
_LEAST_EIGENVALUE = 1e-11  # of a matrix with a unit diagonal; a smaller one is an aliased direction
_ROUNDS = 20  # of refitting around excluded cells, each of which takes off most of what is left
_LEAST_PATTERN = 0.05  # of an origin's losses to date; other cells that hold less cannot say what its level is


def _fitted_increments(ladder: Ladder) -> tuple[Floats, Floats]:
    """Origins x ages: the chain ladder's fit, and what the excluded cells hold beyond it.

    An origin's level comes from its latest losses, which still hold an excluded outlier. So the level is taken from
    the origin's other cells, the excluded cell is replaced by its fit, and the links are refitted until they settle.
    """
    triangle = ladder.triangle
    excluded = triangle.left_out(ladder.model) & ~np.isnan(triangle.increments)
    increments, set_aside = np.where(excluded, triangle.increments, 0.0), np.zeros(excluded.shape)
    for _ in range(_ROUNDS if excluded.any() else 1):
        links = ladder.links(triangle.as_replicate - set_aside.cumsum(axis=1)[:, :, None])[0][:-1, 0]
        developed = np.concatenate([[1.0], np.cumprod(links)]) * ladder.has_begun
        pattern, reached = np.diff(developed, prepend=0.0), developed[triangle.latest_age]
        other_cells = reached - excluded @ pattern
        is_replaced = excluded & (other_cells > _LEAST_PATTERN * np.abs(reached))[:, None]
        level = ratio(triangle.latest - (increments * is_replaced).sum(axis=1), reached - is_replaced @ pattern)
        fitted = np.diff(level[:, None] * developed, axis=1, prepend=0.0)
        set_aside = (increments - fitted) * is_replaced
    return fitted, set_aside


@dataclass(frozen=True)
class VarianceFunction:
    """A future cell's variance is scale x by_origin[origin] x |mean + shift| ** power."""

    by_origin: Floats
    power: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True)
class Residuals:
    """A fit to a triangle's increments, as a bootstrap needs it. Vectors run over `cells`, origin by origin.

    fitted, variances: origins x ages; the variances are over the scale.
    cells: origins x ages, those that have a residual.
    matrix, weights: the design, cells x parameters, and each cell's weight in the fit. They give the leverages.
    set_aside: origins x ages, what an excluded cell holds beyond its fit. The estimate still develops it, so every
        resampled triangle gets it back, but it is in no residual.
    refits_every_parameter: whether a replicate solves for the parameters, and so needs memory for each.
    """

    triangle: Triangle
    options: OdpSection
    fitted: Floats
    variances: Floats
    cells: Mask
    matrix: Matrix
    weights: Floats
    set_aside: Floats
    future_variance: VarianceFunction
    refits_every_parameter: bool = False

    @classmethod
    def of_ladder(cls, ladder: Ladder, options: OdpSection) -> Residuals:
        """The chain ladder's fit, from the latest diagonal back through the links: a level by origin and by age.

        The fit is the data's own. Typed factors move the replicates, and would only add bias to the residuals.
        """
        ladder = ladder.unselected
        exposure = ladder.triangle.exposure(ladder.model)
        fitted, set_aside = _fitted_increments(ladder)
        cells = ladder.fitted_cells & (fitted != 0)
        origin, age = np.nonzero(cells)
        n_origins, n_ages = cells.shape
        places = np.tile(np.arange(len(age)), 2), np.concatenate([origin, n_origins + age])
        return cls(
            ladder.triangle,
            options,
            fitted,
            variances=np.abs(fitted) * exposure[:, None],
            cells=cells,
            matrix=scipy.sparse.csr_array((np.ones(2 * len(age)), places), shape=(len(age), n_origins + n_ages)),
            weights=np.abs(fitted / exposure[:, None])[cells],
            set_aside=set_aside,
            future_variance=VarianceFunction(exposure),
        )

    @cached_property
    def hat(self) -> Floats:
        """Each cell's leverage: the hat matrix's diagonal, by a pseudo-inverse, so a singular design does no harm."""
        weighted = self.matrix * np.sqrt(self.weights)[:, None]
        gram = dense(weighted.T @ weighted)
        root = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(ratio(gram, np.outer(root, root)))
        is_kept = values > _LEAST_EIGENVALUE
        basis = ratio(vectors[:, is_kept], root[:, None]) / np.sqrt(values[is_kept])
        return np.asarray(((weighted @ basis) ** 2).sum(axis=1))

    @cached_property
    def group_of_age(self) -> Ints:
        """Each age's hetero group, from 0. The ages that no group lists form one more."""
        listed = {age: number for number, group in enumerate(self.options.hetero_groups) for age in group}
        return np.unique([listed.get(age, len(listed)) for age in self.triangle.grid.ages], return_inverse=True)[1]

    @cached_property
    def group(self) -> Ints:
        """Each cell's hetero group."""
        return np.asarray(self.group_of_age[np.nonzero(self.cells)[1]])

    @cached_property
    def parameters(self) -> int:
        """The fit's parameters, and one for each further hetero group whose spread is estimated."""
        fitted = round(float(self.hat.sum()))
        if self.options.hetero == "stratified":
            return fitted
        return fitted + int(self.group_of_age.max())

    @cached_property
    def unscaled(self) -> Floats:
        if self.cells.sum() <= self.parameters:
            raise InputError("the triangle has no more cells with losses than the model has parameters.")
        gap = (self.triangle.increments - self.fitted)[self.cells]
        is_real = np.abs(gap) > _EXACT * np.abs(self.fitted[self.cells])
        return np.asarray(gap * is_real / np.sqrt(self.variances[self.cells]))

    def _adjusted(self, kind: str) -> Floats:
        if kind == "standardised":
            # A cell with a parameter of its own has a leverage of 1, and no residual.
            return self.unscaled * np.sqrt(ratio(1.0, (1 - self.hat) * (self.hat < 1 - _EXACT)))
        if kind == "scaled":
            count = len(self.unscaled)
            return self.unscaled * float(np.sqrt(count / (count - self.parameters)))
        return self.unscaled

    @cached_property
    def adjusted(self) -> Floats:
        """The residuals of the kind that the study resamples."""
        return self._adjusted(self.options.residuals)

    @cached_property
    def scale(self) -> float:
        """The scale parameter: the mean square of the adjusted residuals."""
        return float(np.mean(self._adjusted("scaled" if self.options.scale == "pearson" else "standardised") ** 2))

    @cached_property
    def in_pool(self) -> Mask:
        """The residuals that are drawn from. Zeros are dropped if the study asks, unless there are no others."""
        if self.options.zero_residuals == "drop" and self.adjusted.any():
            return np.asarray(self.adjusted != 0)
        return np.ones(len(self.adjusted), bool)

    @cached_property
    def spread(self) -> Floats:
        """Each hetero group's spread over that of all the residuals."""
        if not self.group_of_age.any():
            return np.ones(1)
        if self.options.hetero == "scale":
            values, group = self._adjusted("scaled"), self.group
        else:
            values, group = self.adjusted[self.in_pool], self.group[self.in_pool]
        by_group = [values[group == number] for number in range(self.group_of_age.max() + 1)]
        if any(len(members) < 2 or not members.std() for members in by_group):
            raise InputError("a group in odp.hetero_groups has fewer than two different residuals. Join it to another.")
        return np.array([self._spread_of(members) / self._spread_of(values) for members in by_group])

    def _spread_of(self, values: Floats) -> float:
        """The root of the scale parameter under `hetero = "scale"`, and otherwise the standard deviation."""
        return float(np.sqrt(np.mean(values**2)) if self.options.hetero == "scale" else values.std(ddof=1))

    @cached_property
    def evened(self) -> Floats:
        """The adjusted residuals, with every group brought to the same spread."""
        return np.asarray(self.adjusted / self.spread[self.group])

    def pool_for(self, age: int) -> Floats:
        """The residuals that a cell of this age draws, at its group's spread. Centring leaves zeros as they are."""
        group, is_drawn = self.group_of_age[age], self.in_pool
        if self.options.hetero == "stratified":
            is_drawn = is_drawn & (self.group == group)
        pool = self.evened[is_drawn] * self.spread[group]
        if self.options.centre:
            pool = pool - (pool != 0) * ratio(pool.sum(), float(np.count_nonzero(pool)))
        return np.asarray(pool)

    def warnings(self) -> list[str]:
        warnings = []
        if ((self.fitted == 0) & (np.nan_to_num(self.triangle.increments) != 0)).any():
            warnings.append("some cells have losses but a fitted value of zero, so their spread is not in the range.")
        if self.scale == 0:
            warnings.append("the model fits the triangle exactly, so the range has no width.")
        return warnings
