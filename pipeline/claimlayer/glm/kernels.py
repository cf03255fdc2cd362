"""The solver's compiled loops. Each releases the interpreter's lock, and runs along the replicates, the last axis."""

from __future__ import annotations

import numpy as np
import scipy.linalg  # noqa: F401  (numba multiplies with its BLAS, which must be loaded before threads are limited)

from claimlayer.arrays import Floats, compiled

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
