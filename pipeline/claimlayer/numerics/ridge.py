"""Relativities: how the rate of a Poisson GLM differs between rows, with each effect drawn toward a prior.

The layers give a level whose sums are unsound the pooled rate. Under a prior no such rule is needed, since every
coefficient has an estimate however little data stands behind it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from claimlayer.numerics.arrays import Floats, Ints, Matrix
from claimlayer.numerics.solver import Observations, Prior, Solution, solve

_MANY_COLUMNS, _MOSTLY_ZEROS = 40, 0.25  # past the first, a design with a smaller share filled is kept sparse
_CONSTANT = 1e-12  # a column whose spread is below this share of its mean is not scaled


@dataclass(frozen=True)
class ScaledDesign:
    """A design whose first column is the intercept. Numbers are centred and scaled, so one prior suits them all."""

    raw: Floats

    @cached_property
    def _centre_and_spread(self) -> tuple[Floats, Floats]:
        is_binary = ((self.raw == 0) | (self.raw == 1)).all(axis=0)
        centre, spread = np.where(is_binary, 0.0, self.raw.mean(axis=0)), self.raw.std(axis=0)
        return centre, np.where(is_binary | (spread <= _CONSTANT * np.abs(centre)), 1.0, spread)

    def dense(self) -> Floats:
        """Every row, scaled."""
        centre, spread = self._centre_and_spread
        return np.asarray((self.raw - centre) / spread)

    def of_rows(self, rows: Ints) -> Matrix:
        """Some rows, scaled."""
        centre, spread = self._centre_and_spread
        matrix = (self.raw[rows] - centre) / spread
        is_sparse = matrix.shape[1] > _MANY_COLUMNS and np.count_nonzero(matrix) < _MOSTLY_ZEROS * matrix.size
        return scipy.sparse.csr_array(matrix) if is_sparse else matrix

    def unscaled(self, coefficients: Floats) -> Floats:
        """Coefficients of the scaled columns, on the last axis, as those of the raw ones."""
        centre, spread = self._centre_and_spread
        raw = coefficients / spread
        raw[..., 0] -= raw @ centre
        return np.asarray(raw)


def relativities(
    matrix: Matrix,
    target: Floats,
    offset: Floats,
    precision: Floats | float,
    *,
    centre: Floats | None = None,
    start: Floats | None = None,
) -> Floats:
    """Fit target = offset x pooled rate x exp(matrix @ coefficients). Returns the coefficients, columns x replicates.

    `target` and `offset` are rows x replicates. `precision`, one number or one for each column, draws every coefficient
    but the intercept toward `centre`. `start` is columns x 1. Where there is no fit, every coefficient is zero.
    """
    n_rows, n_columns = matrix.shape
    shape = n_columns, target.shape[1]
    if n_columns == 1 or not n_rows:
        return np.zeros(shape)
    everyone = scipy.sparse.csr_array(np.ones((1, n_rows)))
    rows = Observations(matrix, np.zeros(n_rows, int), np.zeros(1), everyone, np.zeros(1, bool), n_columns)
    precisions = np.zeros(shape) + np.reshape(precision, (-1, 1))
    precisions[0] = 0.0
    prior = Prior(precisions, np.zeros(shape) if centre is None else centre)
    nothing = np.zeros((1, 1), bool)
    first = None if start is None else Solution(np.zeros((1, 1)), start, nothing, nothing, start, nothing[0])
    solution = solve(rows, target, offset, start=first, prior=prior)
    return np.asarray(solution.beta * ~solution.is_unsound[0])
