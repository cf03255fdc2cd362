"""The solver's compiled loops. Each releases the interpreter's lock, and runs along the replicates, the last axis."""

from __future__ import annotations

import numpy as np

from claimlayer.numerics.arrays import Floats, compiled

CACHED_NUMBERS = 8192  # this many doubles, with their scales, stay in a core's own cache


@compiled(nogil=True, fastmath={"contract"})
def scaled_exp(values: Floats, scale: Floats) -> None:
    """values = scale x exp(values), in place, on flat arrays.

    The library's exp is not vectorised on most processors. This one takes exp(x / 64) from its series and
    squares six times, which is good to 1e-13 for |x| < 5 and 1e-8 for |x| < 20. Beyond +-50, x counts as +-50.
    """
    for place in range(len(values)):
        x = min(max(values[place], -50.0), 50.0) * (1 / 64)
        square = x * x
        high = (1 / 24 + x * (1 / 120)) + square * (1 / 720 + x * (1 / 5040) + square * (1 / 40320))
        grown = (1 + x) + square * (1 / 2 + x * (1 / 6)) + square * square * high
        for _ in range(6):
            grown *= grown
        values[place] = scale[place] * grown


@compiled(nogil=True)
def exp_by_replicate(values: Floats, scale: Floats) -> None:
    """values[i, r] = scale[r] x exp(values[i, r]), in place."""
    scales = np.empty(max(1, CACHED_NUMBERS // len(scale)) * len(scale))
    for place in range(len(scales)):
        scales[place] = scale[place % len(scale)]
    flat = values.ravel()
    for start in range(0, len(flat), len(scales)):
        scaled_exp(flat[start : start + len(scales)], scales)


@compiled(nogil=True)
def fitted_moments(matrix: Floats, offset: Floats, beta: Floats) -> Floats:
    """X'(offset x exp(X beta)), as columns x replicates, in runs of rows that stay in the processor's cache."""
    moments = np.zeros(beta.shape)
    length = max(16, CACHED_NUMBERS // beta.shape[1])
    for start in range(0, len(matrix), length):
        rows = matrix[start : start + length]
        mean = np.dot(rows, beta)
        scaled_exp(mean.ravel(), offset[start : start + length].ravel())
        moments += np.dot(rows.T, mean)
    return moments


@compiled(nogil=True, error_model="numpy")
def invert_in_place(matrices: Floats) -> Floats:
    """Replace each of columns x columns x replicates by its inverse, by Gauss and Jordan's elimination.

    For a few columns it is many times faster than a call of LAPACK for each. No rows are exchanged, so an inverse is
    accurate only if its pivots, which are returned as columns x replicates, are well above zero.
    """
    size, _, n_replicates = matrices.shape
    factor, pivots = np.empty(n_replicates), np.empty((size, n_replicates))
    for pivot in range(size):
        for r in range(n_replicates):
            pivots[pivot, r] = matrices[pivot, pivot, r]
            factor[r] = 1 / matrices[pivot, pivot, r]
            matrices[pivot, pivot, r] = 1.0
        for column in range(size):
            for r in range(n_replicates):
                matrices[pivot, column, r] *= factor[r]
        for row in range(size):
            if row != pivot:
                for r in range(n_replicates):
                    factor[r] = matrices[row, pivot, r]
                    matrices[row, pivot, r] = 0.0
                for column in range(size):
                    for r in range(n_replicates):
                        matrices[row, column, r] -= factor[r] * matrices[pivot, column, r]
    return pivots
