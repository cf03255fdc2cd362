"""A triangle's Pearson residuals, adjusted and grouped as the study asks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from claimlayer.arrays import Floats, Ints, Mask, Matrix, dense, ratio
from claimlayer.errors import InputError
from claimlayer.study.ranges_section import OdpSection
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.increment_glm import Glm
from claimlayer.triangles.triangle import Triangle

_EXACT = 1e-9
_ROUNDS = 20
_LEAST_PATTERN = 0.05  # of an origin's losses to date; other cells that hold less cannot say what its level is


def _fitted_increments(ladder: ChainLadder) -> tuple[Floats, Floats]:
    """Origins x ages: the chain ladder's fit, and what the excluded cells hold beyond it.

    An origin's level comes from its latest losses, which still hold an excluded outlier. So the level is taken from
    the origin's other cells, the excluded cell is replaced by its fit, and the links are refitted until they settle.
    """
    triangle = ladder.triangle
    excluded = triangle.named(ladder.model.exclude) & ~np.isnan(triangle.increments)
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
class Residuals:
    """`fitted` and `variances` (over the scale) are origins x ages. Vectors run over `cells`, origin by origin.

    `set_aside` is origins x ages too: what an excluded cell holds beyond its fit. The estimate still develops it, so
    every resampled triangle gets it back, but it is in no residual.
    """

    triangle: Triangle
    options: OdpSection
    fitted: Floats
    variances: Floats
    cells: Mask
    matrix: Matrix  # cells x parameters
    weights: Floats  # of the cells in the GLM
    set_aside: Floats

    @classmethod
    def of_ladder(cls, ladder: ChainLadder, options: OdpSection) -> Residuals:
        """The fit runs from the latest diagonal back through the links."""
        triangle, exposure = ladder.triangle, ladder.triangle.exposure(ladder.model)[:, None]
        fitted, set_aside = _fitted_increments(ladder)
        cells = ladder.fitted_cells & (fitted != 0)
        origin, age = np.nonzero(cells)
        places = np.tile(np.arange(len(age)), 2), np.concatenate([origin, len(cells) + age])
        matrix = sparse.csr_array((np.ones(2 * len(age)), places), shape=(len(age), sum(cells.shape)))
        weights = np.abs(fitted / exposure)[cells]
        return cls(triangle, options, fitted, np.abs(fitted) * exposure, cells, matrix, weights, set_aside)

    @classmethod
    def of_glm(cls, glm: Glm, options: OdpSection) -> Residuals:
        means, variances = (own[:, : glm.cells.shape[1]] for own in (glm.means, glm.variances))
        return cls(
            glm.triangle,
            options,
            glm.fitted,
            variances,
            glm.cells,
            glm.past_matrix,
            means[glm.cells] ** 2 / variances[glm.cells],
            np.zeros_like(means),
        )

    @cached_property
    def hat(self) -> Floats:
        """The hat matrix's diagonal, through a pseudo-inverse, so that a singular design does no harm."""
        weighted = self.matrix * np.sqrt(self.weights)[:, None]
        gram = dense(weighted.T @ weighted)
        root = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(ratio(gram, np.outer(root, root)))
        basis = ratio(vectors[:, values > 1e-11], root[:, None]) / np.sqrt(values[values > 1e-11])
        return np.asarray(((weighted @ basis) ** 2).sum(axis=1))

    @cached_property
    def group_of_age(self) -> Ints:
        """Ages that no hetero group lists form one more."""
        listed = {age: number for number, group in enumerate(self.options.hetero_groups) for age in group}
        return np.unique([listed.get(age, len(listed)) for age in self.triangle.grid.ages], return_inverse=True)[1]

    @cached_property
    def group(self) -> Ints:
        return np.asarray(self.group_of_age[np.nonzero(self.cells)[1]])

    @cached_property
    def parameters(self) -> int:
        return round(float(self.hat.sum())) + int(self.group_of_age.max()) * (self.options.hetero != "stratified")

    @cached_property
    def unscaled(self) -> Floats:
        if self.cells.sum() <= self.parameters:
            raise InputError("the triangle has no more cells with losses than the model has parameters.")
        gap = (self.triangle.increments - self.fitted)[self.cells]
        return np.asarray(
            gap * (np.abs(gap) > _EXACT * np.abs(self.fitted[self.cells])) / np.sqrt(self.variances[self.cells])
        )

    def _adjusted(self, kind: str) -> Floats:
        count = len(self.unscaled)
        if kind == "standardised":  # a cell with a parameter of its own has no residual
            return self.unscaled * np.sqrt(ratio(1.0, (1 - self.hat) * (self.hat < 1 - _EXACT)))
        return self.unscaled * (float(np.sqrt(count / (count - self.parameters))) if kind == "scaled" else 1.0)

    @cached_property
    def adjusted(self) -> Floats:
        return self._adjusted(self.options.residuals)

    @cached_property
    def scale(self) -> float:
        return float(np.mean(self._adjusted("scaled" if self.options.scale == "pearson" else "standardised") ** 2))

    @cached_property
    def in_pool(self) -> Mask:
        kept = (self.adjusted != 0) | (self.options.zero_residuals == "keep")
        return np.asarray(kept if kept.any() else ~kept)

    @cached_property
    def spread(self) -> Floats:
        """Each group's standard deviation over that of all the residuals."""
        if not self.group_of_age.any():
            return np.ones(1)
        by_scale = self.options.hetero == "scale"
        values, group = (
            (self._adjusted("scaled"), self.group)
            if by_scale
            else (self.adjusted[self.in_pool], self.group[self.in_pool])
        )
        parts = [values[group == number] for number in range(self.group_of_age.max() + 1)]
        if any(len(part) < 2 or not part.std() for part in parts):
            raise InputError("a group in odp.hetero_groups has fewer than two different residuals. Join it to another.")
        whole, *own = (np.sqrt(np.mean(part**2)) if by_scale else part.std(ddof=1) for part in (values, *parts))
        return np.asarray(np.array(own) / whole)

    @cached_property
    def evened(self) -> Floats:
        """Adjusted residuals, with every group brought to the same spread."""
        return np.asarray(self.adjusted / self.spread[self.group])

    def pool_for(self, age: int) -> Floats:
        """The residuals that a cell of this age draws from, at its group's spread."""
        group = self.group_of_age[age]
        own = self.in_pool & ((self.group == group) | (self.options.hetero != "stratified"))
        pool = self.evened[own] * self.spread[group]
        return np.asarray(
            pool - (pool != 0) * ratio(pool.sum(), float(np.count_nonzero(pool))) if self.options.centre else pool
        )

    @property
    def warnings(self) -> list[str]:
        lost = (self.fitted == 0) & (np.nan_to_num(self.triangle.increments) != 0)
        found = ["some cells have losses but a fitted value of zero, so their spread is not in the range."] * bool(
            lost.any()
        )
        return found + ["the model fits the triangle exactly, so the range has no width."] * (self.scale == 0)
