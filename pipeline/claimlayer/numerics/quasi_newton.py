"""Replicates of a fit with many rows, solved without forming their Hessians.

A replicate lies near the point estimate, and has nearly its Hessian. So each step starts from that one, corrected by
what the replicate's own earlier steps have shown (the method of Broyden, Fletcher, Goldfarb and Shanno). A step then
costs one pass over the rows. Vectors are columns x replicates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from claimlayer.numerics.arrays import Floats, Mask, ratio
from claimlayer.numerics.curvature import Curvature, inner_products

ERROR_LEFT = 2e-9  # what is estimated to remain in any coefficient
_MAX_STEPS = 30
_FIRST_LENGTH = 2.0  # stands for the steps before the first
_SLOWEST = 0.7  # a step over the longer of the two before it; a slower replicate is given up


class _PastStep(NamedTuple):
    """`weight` is 1 / (step . fall_in_score), or zero where that is not positive and so tells nothing."""

    step: Floats
    fall_in_score: Floats
    weight: Floats


def solve_from_estimate(score_at: Callable[[Floats], Floats], beta: Floats, curvature: Curvature) -> Mask:
    """Move beta, in place, until its score is zero. Returns the replicates that converged.

    `curvature` is the point estimate's. A replicate whose steps do not shrink quickly is left for Newton's method.
    """
    n_replicates = beta.shape[1]
    last_length, length_before = np.full((2, n_replicates), _FIRST_LENGTH)
    last_shrinkage = np.ones(n_replicates)
    is_moving, has_converged = np.ones(n_replicates, bool), np.zeros(n_replicates, bool)
    score, past = score_at(beta), list[_PastStep]()
    for _ in range(_MAX_STEPS):
        step = _corrected_step(score, curvature, past)
        length = np.abs(step).max(axis=0)
        is_moving &= length < _SLOWEST * np.maximum(last_length, length_before)
        step = np.where(is_moving, step, 0.0)
        beta += step

        # The steps shrink unevenly, so the next is judged by the slower of the last two.
        shrinkage = ratio(length, last_length) if past else last_shrinkage
        has_converged |= is_moving & (length * np.maximum(shrinkage, last_shrinkage) < ERROR_LEFT)
        is_moving &= ~has_converged
        if not is_moving.any():
            break
        length_before, last_length, last_shrinkage = last_length, length, shrinkage

        score_before, score = score, score_at(beta)
        fall = score_before - score
        past.append(_PastStep(step, fall, ratio(1.0, np.maximum(inner_products(step, fall), 0.0))))
    return has_converged


def _corrected_step(score: Floats, curvature: Curvature, past: Sequence[_PastStep]) -> Floats:
    """Apply the corrected inverse Hessian to the score, by the usual two loops, which never form it."""
    shares = []
    for earlier in reversed(past):
        shares.append(earlier.weight * inner_products(earlier.step, score))
        score = score - shares[-1] * earlier.fall_in_score
    step = curvature.solve(score)
    for earlier, share in zip(past, reversed(shares), strict=True):
        step += (share - earlier.weight * inner_products(earlier.fall_in_score, step)) * earlier.step
    return step
