"""The compiled loops. Each releases the interpreter's lock, and runs along the replicates, the last axis."""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray

from claimlayer.arrays import Floats, Ints


@njit(nogil=True, cache=True, fastmath={"contract"})
def scatter(starts: Ints, slots: Ints, values: Floats, places: Ints, weights: NDArray[np.uint8], out: Floats) -> None:
    """out[places[slots[k]], r] += values[k] weights[i, r], for k from starts[i] up to starts[i + 1]."""
    n_claims, n_replicates = weights.shape
    weight = np.empty(n_replicates)
    for claim in range(n_claims):
        for replicate in range(n_replicates):
            weight[replicate] = weights[claim, replicate]
        for entry in range(starts[claim], starts[claim + 1]):
            total, value = out[places[slots[entry]]], values[entry]
            for replicate in range(n_replicates):
                total[replicate] += value * weight[replicate]
