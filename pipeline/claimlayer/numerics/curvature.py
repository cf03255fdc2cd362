"""The Hessians X' diag(mean) X of some replicates, as the two things that Newton's method asks of them.

It asks for a step, H^-1 score, and for a direction in which the coefficients are free because columns are aliased.
Both are found on the Hessian scaled to a unit diagonal, so that the columns' units do not matter. Vectors are columns
x replicates.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy

from claimlayer.numerics.arrays import Floats, Matrix, ratio
from claimlayer.numerics.kernels import invert_in_place

RIDGE = 1e-10  # on a Hessian with a unit diagonal; it picks one of many solutions, and moves none
_FEW_COLUMNS = 24  # up to this many, Hessians are inverted by our own loop
_LEAST_PIVOT = 1e-5  # with a smaller one, columns are all but aliased, and LAPACK's greater care is needed
_CONJUGATE_TOLERANCE = 1e-11  # of the score
_NOISE_IN_NULL_SPACE = 1e-7  # a smaller part of a free direction is rounding


class Curvature(ABC):
    """`is_concave` says of each replicate whether its likelihood can have a maximum."""

    def __init__(self, diagonal: Floats) -> None:
        self.is_concave = diagonal.min(axis=0) >= 0
        self._is_unused = diagonal == 0
        self._root = np.sqrt(np.where(self._is_unused, 1.0, np.abs(diagonal)))

    @abstractmethod
    def _solve_scaled(self, vectors: Floats) -> Floats:
        """Apply the inverse of the scaled Hessian."""

    @abstractmethod
    def _null_part(self, vectors: Floats) -> Floats:
        """Project onto the null space of the scaled Hessian."""

    def solve(self, score: Floats) -> Floats:
        """Newton's step. It is zero in a column that no row uses."""
        return self._solve_scaled(np.where(self._is_unused, 0.0, score) / self._root) / self._root

    def free_direction(self) -> Floats:
        """An arbitrary vector's part in the null space. A row with no part in it has a determined rate."""
        # Irrational numbers, so that no design's structure can cancel them.
        arbitrary = np.sqrt(np.arange(2, len(self._root) + 2) * np.pi)[:, None] % 1 + 1
        part = self._null_part(arbitrary * ~self._is_unused)
        direction = np.where(np.abs(part) < _NOISE_IN_NULL_SPACE, 0.0, part) / self._root
        return np.asarray(ratio(direction, np.abs(direction).max(axis=0)) + arbitrary * self._is_unused)


def curvature_of(matrix: Matrix, mean: Floats, penalty: Floats | float = 0.0) -> Curvature:
    """The curvature at fitted means, rows x replicates. `penalty` is added to the Hessian's diagonal."""
    if scipy.sparse.issparse(matrix):
        return _ByConjugateGradients(matrix, mean, penalty)
    return _ByInversion(matrix, mean, penalty)


class _ByInversion(Curvature):
    """For a dense design, whose Hessians are small enough to form and invert."""

    def __init__(self, matrix: Floats, mean: Floats, penalty: Floats | float) -> None:
        hessian = _hessians(matrix, mean)
        diagonal = np.einsum("iir->ir", hessian)  # a view, so what is added to it reaches the Hessian
        diagonal += penalty
        super().__init__(diagonal)
        hessian /= self._root[:, None] * self._root
        diagonal += RIDGE
        self._inverse, is_delicate = hessian.copy(), np.ones(hessian.shape[2], bool)
        if len(hessian) <= _FEW_COLUMNS:
            is_delicate = ~((invert_in_place(self._inverse) > _LEAST_PIVOT) | self._is_unused).all(axis=0)
        if is_delicate.any():
            delicate = hessian[:, :, is_delicate].transpose(2, 0, 1)
            self._inverse[:, :, is_delicate] = np.linalg.inv(delicate).transpose(1, 2, 0)

    def _solve_scaled(self, vectors: Floats) -> Floats:
        if self._inverse.shape[2] == 1:  # a point estimate's, which may serve many replicates
            return np.asarray(self._inverse[:, :, 0] @ vectors)
        return np.asarray(np.einsum("ijr,jr->ir", self._inverse, vectors))

    def _null_part(self, vectors: Floats) -> Floats:
        """RIDGE x inverse keeps a null direction and all but removes any other. It is applied twice."""
        return RIDGE * self._solve_scaled(RIDGE * self._solve_scaled(vectors))


def _hessians(matrix: Floats, mean: Floats) -> Floats:
    """Columns x columns x replicates, by a loop over whichever of the two is shorter."""
    n_columns, n_replicates = matrix.shape[1], mean.shape[1]
    hessian = np.empty((n_columns, n_columns, n_replicates))
    if n_replicates < n_columns and mean.min(initial=0.0) >= 0:
        for replicate in range(n_replicates):
            weighted = matrix * np.sqrt(mean[:, replicate, None])
            hessian[:, :, replicate] = weighted.T @ weighted  # which numpy knows to be symmetric
    elif n_replicates < n_columns:
        for replicate in range(n_replicates):
            hessian[:, :, replicate] = matrix.T @ (matrix * mean[:, replicate, None])
    else:
        for column in range(n_columns):
            products = (matrix[:, column:] * matrix[:, column, None]).T @ mean
            hessian[column, column:] = hessian[column:, column] = products
    return hessian


class _ByConjugateGradients(Curvature):
    """For many levels. Their Hessian is nearly diagonal, so conjugate gradients take few steps and never form it."""

    def __init__(self, matrix: Matrix, mean: Floats, penalty: Floats | float) -> None:
        self._matrix = matrix
        self._transposed = matrix.T.tocsr()
        self._mean = mean
        self._penalty = penalty
        super().__init__(self._transposed.power(2) @ mean + penalty)

    def _times(self, vectors: Floats) -> Floats:
        """Multiply by the scaled Hessian."""
        unscaled = vectors / self._root
        product = self._transposed @ (self._mean * (self._matrix @ unscaled)) + self._penalty * unscaled
        return np.asarray(product / self._root)

    def _solve_scaled(self, vectors: Floats) -> Floats:
        solution, residual, direction = np.zeros_like(vectors), vectors.copy(), vectors.copy()
        squared_residual = inner_products(residual, residual)
        small_enough = _CONJUGATE_TOLERANCE**2 * squared_residual
        for _ in range(4 * len(vectors)):  # exact arithmetic would need one step for each column
            image = self._times(direction)
            bend = inner_products(direction, image)
            # Rounding leaves a trace of the null space in the score, which must not be chased.
            is_moving = (squared_residual > small_enough) & (bend > RIDGE * inner_products(direction, direction))
            if not is_moving.any():
                break
            length = ratio(squared_residual, bend) * is_moving
            solution += length * direction
            residual -= length * image
            squared_residual, before = inner_products(residual, residual) * is_moving, squared_residual
            direction = residual + ratio(squared_residual, before) * direction
        return solution

    def _null_part(self, vectors: Floats) -> Floats:
        return vectors - self._solve_scaled(self._times(vectors))


def inner_products(first: Floats, second: Floats) -> Floats:
    """Each replicate's inner product."""
    return np.asarray(np.einsum("cr,cr->r", first, second))
