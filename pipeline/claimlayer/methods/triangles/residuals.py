"""A triangle's Pearson residuals, adjusted and grouped as the study asks.

A cell's unscaled residual is (actual - fitted) / sqrt(variance over the scale). The fit makes those too small, so they
are adjusted: "scaled" for the number of parameters, or "standardised" for each cell's own leverage.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from claimlayer.book.stacks import refuse, remarks
from claimlayer.errors import InputError
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, Matrix, dense, nan_as_zero, ratio
from claimlayer.study.ranges_section import OdpSection

_EXACT = 1e-9  # a cell this close to its fit, or a leverage this close to 1, is fitted exactly
_LEAST_EIGENVALUE = 1e-11  # of a matrix with a unit diagonal; a smaller one is an aliased direction
_MOST_DENSE_CELLS = 1000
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
        links = ladder.links(triangle.as_replicate - set_aside.cumsum(axis=1)[..., None])[0][:-1, ..., 0]
        developed = np.insert(np.cumprod(links, axis=0), 0, 1.0, axis=0) * ladder.has_begun
        pattern, reached = np.diff(developed, axis=0, prepend=0.0), developed[triangle.latest_cells[1:]]
        other_cells = reached - (excluded * pattern).sum(axis=1)
        is_replaced = excluded & (other_cells > _LEAST_PATTERN * np.abs(reached))[:, None]
        losses_left = triangle.latest - (increments * is_replaced).sum(axis=1)
        level = ratio(losses_left, reached - (is_replaced * pattern).sum(axis=1))
        fitted = np.diff(level[:, None] * developed, axis=1, prepend=0.0)
        set_aside = (increments - fitted) * is_replaced
    return fitted, set_aside


def _of_any_segment(cells: Mask) -> Mask:
    return np.asarray(cells.reshape(*cells.shape[:2], -1).any(axis=2))


def _levels_design(cells: Mask) -> Matrix:
    """Cells x (origins + ages): each has a level for its origin and one for its age. A large design is sparse."""
    origin, age = np.nonzero(cells)
    n_origins, n_ages = cells.shape
    ones = np.tile(np.arange(len(age)), 2), np.concatenate([origin, n_origins + age])
    shape = len(age), n_origins + n_ages
    if len(age) > _MOST_DENSE_CELLS:
        return scipy.sparse.csr_array((np.ones(2 * len(age)), ones), shape=shape)
    matrix = np.zeros(shape)
    matrix[ones] = 1.0
    return matrix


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
    known_hat: the leverages, if they have been worked out.

    In a stack, vectors run over the cells that any segment has. They hold zeros for the segments that lack one.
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
    known_hat: Floats | None = None

    @classmethod
    def of_ladder(cls, ladder: Ladder, options: OdpSection) -> Residuals:
        """The chain ladder's fit, from the latest diagonal back through the links: a level by origin and by age.

        The fit is the data's own. Typed factors move the replicates, and would only add bias to the residuals.
        """
        ladder = ladder.unselected
        exposure = ladder.triangle.exposure(ladder.model)
        fitted, set_aside = _fitted_increments(ladder)
        cells = ladder.fitted_cells & (fitted != 0)
        places = _of_any_segment(cells)
        return cls(
            ladder.triangle,
            options,
            fitted,
            variances=np.abs(fitted) * exposure[:, None],
            cells=cells,
            matrix=_levels_design(places),
            weights=(np.abs(fitted / exposure[:, None]) * cells)[places],
            set_aside=set_aside,
            future_variance=VarianceFunction(exposure),
        )

    def of_member(self, place: int, triangle: Triangle) -> Residuals:
        """The residuals of one segment of a stack, whose own triangle is given."""
        has_cell = self.has_cell[:, place]
        return replace(
            self,
            triangle=triangle,
            fitted=self.fitted[..., place],
            variances=self.variances[..., place],
            cells=self.cells[..., place],
            matrix=self.matrix[has_cell],
            weights=self.weights[has_cell, place],
            set_aside=self.set_aside[..., place],
            future_variance=replace(self.future_variance, by_origin=self.future_variance.by_origin[..., place]),
            known_hat=self.hat[has_cell, place],
        )

    @cached_property
    def places(self) -> Mask:
        """Origins x ages: the cells that the vectors run over."""
        return _of_any_segment(self.cells)

    @cached_property
    def has_cell(self) -> Mask:
        """As a vector: which of those cells a segment has. A lone segment has them all."""
        return np.asarray(self.cells[self.places])

    @cached_property
    def count(self) -> Ints:
        return np.asarray(self.has_cell.sum(axis=0))

    @cached_property
    def hat(self) -> Floats:
        """Each cell's leverage: the hat matrix's diagonal, by a pseudo-inverse, so a singular design does no harm."""
        if self.known_hat is not None:
            return self.known_hat
        matrix = self.matrix if self.weights.ndim == 1 else dense(self.matrix)
        weighted = matrix * np.sqrt(self.weights.T)[..., None]  # linear algebra takes a stack's segments first
        gram = dense(weighted.T @ weighted) if self.weights.ndim == 1 else weighted.mT @ weighted
        root = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1))[..., None]
        values, vectors = np.linalg.eigh(ratio(gram, root * root.mT))
        lengths = np.sqrt(np.where(values > _LEAST_EIGENVALUE, values, np.inf))
        basis = ratio(vectors, root) / lengths[..., None, :]
        return np.asarray(((weighted @ basis) ** 2).sum(axis=-1).T)

    @cached_property
    def group_of_age(self) -> Ints:
        """Each age's hetero group, from 0. The ages that no group lists form one more."""
        if not self.options.hetero_groups:
            return np.zeros(self.triangle.grid.n_ages, int)
        listed = {age: number for number, group in enumerate(self.options.hetero_groups) for age in group}
        return np.unique([listed.get(age, len(listed)) for age in self.triangle.grid.ages], return_inverse=True)[1]

    @cached_property
    def group(self) -> Ints:
        """Each cell's hetero group."""
        return np.asarray(self.group_of_age[np.nonzero(self.places)[1]])

    @cached_property
    def parameters(self) -> Ints:
        """The fit's parameters, and one for each further hetero group whose spread is estimated."""
        fitted = np.rint(self.hat.sum(axis=0)).astype(int)
        return np.asarray(fitted if self.options.hetero == "stratified" else fitted + self.group_of_age.max())

    @cached_property
    def unscaled(self) -> Floats:
        cause = "the triangle has no more cells with losses than the model has parameters."
        refuse(self.triangle.segment.names, self.count <= self.parameters, cause)
        gap = np.where(self.has_cell, (self.triangle.increments - self.fitted)[self.places], 0.0)
        is_real = np.abs(gap) > _EXACT * np.abs(self.fitted[self.places])
        return np.asarray(gap * is_real / np.sqrt(np.where(self.has_cell, self.variances[self.places], 1.0)))

    def _adjusted(self, kind: str) -> Floats:
        if kind == "standardised":
            # A cell with a parameter of its own has a leverage of 1, and no residual.
            return np.asarray(self.unscaled * np.sqrt(ratio(1.0, (1 - self.hat) * (self.hat < 1 - _EXACT))))
        if kind == "scaled":
            return np.asarray(self.unscaled * np.sqrt(self.count / (self.count - self.parameters)))
        return self.unscaled

    @cached_property
    def adjusted(self) -> Floats:
        """The residuals of the kind that the study resamples."""
        return self._adjusted(self.options.residuals)

    @cached_property
    def scale(self) -> Floats:
        """The scale parameter: the mean square of the adjusted residuals."""
        squares = self._adjusted("scaled" if self.options.scale == "pearson" else "standardised") ** 2
        return np.asarray(squares.sum(axis=0) / self.count)

    @cached_property
    def in_pool(self) -> Mask:
        """The residuals that are drawn from. Zeros are dropped if the study asks, unless there are no others."""
        if self.options.zero_residuals == "drop":
            return np.where(self.adjusted.any(axis=0), self.adjusted != 0, self.has_cell)
        return self.has_cell

    @cached_property
    def spread(self) -> Floats:
        """Each hetero group's spread over that of all the residuals. A study with such groups is not stacked."""
        if not self.group_of_age.any():
            return np.ones(1)
        if self.options.hetero == "scale":
            values, group = self._adjusted("scaled"), self.group
        else:
            values, group = self.adjusted[self.in_pool], self.group[self.in_pool]
        by_group = [values[group == number] for number in range(self.group_of_age.max() + 1)]
        if any(len(members) < 2 or not members.std() for members in by_group):
            raise InputError(
                "a group in ranges.odp.hetero_groups has fewer than two different residuals. Join it to another."
            )
        return np.array([self._spread_of(members) / self._spread_of(values) for members in by_group])

    def _spread_of(self, values: Floats) -> float:
        """The root of the scale parameter under `hetero = "scale"`, and otherwise the standard deviation."""
        return float(np.sqrt(np.mean(values**2)) if self.options.hetero == "scale" else values.std(ddof=1))

    @cached_property
    def evened(self) -> Floats:
        """The adjusted residuals, with every group brought to the same spread."""
        return np.asarray(self.adjusted / self.triangle.segment.shared(self.spread[self.group]))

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
        names = self.triangle.segment.names
        is_unfitted = (self.fitted == 0) & (nan_as_zero(self.triangle.increments) != 0)
        unfitted = "some cells have losses but a fitted value of zero, so their spread is not in the range."
        exact = "the model fits the triangle exactly, so the range has no width."
        return remarks(names, is_unfitted.any(axis=(0, 1)), unfitted) + remarks(names, self.scale == 0, exact)
