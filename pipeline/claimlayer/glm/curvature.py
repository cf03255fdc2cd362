"""The Hessians X' diag(mean) X of some replicates, as the two things that Newton's method asks of them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from claimlayer.arrays import Floats, Matrix, ratio

RIDGE = 1e-10  # on a Hessian with a unit diagonal; it picks one of many solutions, and moves none
_CONJUGATE_TOLERANCE = 1e-11


class Curvature:
    """Works on the Hessian scaled to a unit diagonal. Vectors are columns x replicates."""

    def __init__(self, diagonal: Floats) -> None:
        self.is_concave = diagonal.min(axis=0) >= 0
        self._unused = diagonal == 0
        self._root = np.sqrt(np.where(self._unused, 1.0, np.abs(diagonal)))

    def _solve_scaled(self, vectors: Floats) -> Floats:
        raise NotImplementedError

    def _null_part(self, vectors: Floats) -> Floats:
        raise NotImplementedError

    def solve(self, score: Floats) -> Floats:
        return self._solve_scaled(np.where(self._unused, 0.0, score) / self._root) / self._root

    def free_direction(self) -> Floats:
        """An arbitrary vector's part in the null space. A record with no part in it has a determined rate."""
        arbitrary = np.sqrt(np.arange(2, len(self._root) + 2) * np.pi)[:, None] % 1 + 1
        part = self._null_part(arbitrary * ~self._unused)
        direction = np.where(np.abs(part) < 1e-7, 0.0, part) / self._root
        return np.asarray(ratio(direction, np.abs(direction).max(axis=0)) + arbitrary * self._unused)


def curvature_of(matrix: Matrix, mean: Floats, penalty: Floats | float = 0.0) -> Curvature:
    """`penalty` is added to the diagonal."""
    return _Conjugate(matrix, mean, penalty) if sparse.issparse(matrix) else _Inverted(matrix, mean, penalty)


class _Inverted(Curvature):
    def __init__(self, matrix: Floats, mean: Floats, penalty: Floats | float) -> None:
        n_columns = matrix.shape[1]
        hessian = np.empty((mean.shape[1], n_columns, n_columns))
        if mean.shape[1] < n_columns:
            for replicate, own in enumerate(mean.T):
                hessian[replicate] = matrix.T @ (matrix * own[:, None])
        else:
            for column in range(n_columns):
                part = mean.T @ (matrix[:, column:] * matrix[:, column, None])
                hessian[:, column, column:] = hessian[:, column:, column] = part
        diagonal = np.einsum("rii->ir", hessian)
        diagonal += penalty
        super().__init__(diagonal)
        scaled = hessian / self._root.T[:, :, None] / self._root.T[:, None, :]
        self._inverse = np.linalg.inv(scaled + RIDGE * np.eye(n_columns))

    def _solve_scaled(self, vectors: Floats) -> Floats:
        return np.asarray((self._inverse @ vectors.T[:, :, None])[:, :, 0].T)

    def _null_part(self, vectors: Floats) -> Floats:
        return RIDGE * self._solve_scaled(RIDGE * self._solve_scaled(vectors))


class _Conjugate(Curvature):
    """For many levels. Their Hessian is nearly diagonal, so conjugate gradients take few steps and never form it."""

    def __init__(self, matrix: Matrix, mean: Floats, penalty: Floats | float) -> None:
        self._matrix, self._transposed, self._mean, self._penalty = matrix, matrix.T.tocsr(), mean, penalty
        super().__init__(self._transposed.power(2) @ mean + penalty)

    def _times(self, vectors: Floats) -> Floats:
        own = vectors / self._root
        return np.asarray((self._transposed @ (self._mean * (self._matrix @ own)) + self._penalty * own) / self._root)

    def _solve_scaled(self, vectors: Floats) -> Floats:
        solution, left, direction = np.zeros_like(vectors), vectors.copy(), vectors.copy()
        size = np.einsum("cr,cr->r", left, left)
        enough = _CONJUGATE_TOLERANCE**2 * size
        for _ in range(4 * len(vectors)):
            pushed = self._times(direction)
            bend = np.einsum("cr,cr->r", direction, pushed)
            # Rounding leaves a trace of the null space in the score, which must not be chased.
            is_moving = (size > enough) & (bend > RIDGE * np.einsum("cr,cr->r", direction, direction))
            if not is_moving.any():
                break
            length = ratio(size, bend) * is_moving
            solution += length * direction
            left -= length * pushed
            size, before = np.einsum("cr,cr->r", left, left) * is_moving, size
            direction = left + ratio(size, before) * direction
        return solution

    def _null_part(self, vectors: Floats) -> Floats:
        return vectors - self._solve_scaled(self._times(vectors))
