"""The one solver: a Poisson GLM with log link and offset, for many replicates at once.

It solves X'(target - offset x rate) = 0, where rate = pooled[kind] x exp(X beta) and `pooled` is each
kind's total target over its total offset. Only sums enter, so records may be claims or cells of claims.
Arrays are records x replicates, or columns x replicates.

Where the equations have no sound answer, records take their kind's pooled rate:
- a group whose target or offset sums to zero or less, which covers a level that the layer never saw;
- a record whose rate the data does not determine, because columns are aliased;
- every record, if Newton's method does not converge.
A from-zero group from which nothing emerged has the rate zero, which is its estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from claimlayer.arrays import Floats, Mask, Matrix, ratio
from claimlayer.glm.curvature import Curvature, curvature_of
from claimlayer.glm.kernels import exp_by_replicate, fitted_moments, scaled_exp
from claimlayer.layers.columns import DEVELOPED, Records

MAX_STEPS = 30
LONGEST_STEP = 2.0  # in any record's log rate
LAST_STEP = 1e-6  # Newton's error after a step this short is near its square
MANY_RECORDS = 2_000
CHORD_ERROR = 2e-9  # what is estimated to remain in any coefficient
SLOWEST_CHORD = 0.7


@dataclass(frozen=True)
class Prior:
    """Adds precision x (beta - centre)^2 / 2 to the loss."""

    precision: Floats
    centre: Floats


@dataclass(frozen=True)
class Solution:
    pooled: Floats  # kinds x replicates
    link: Floats  # all losses after the layer over those before it
    beta: Floats
    unsound: Mask  # groups x replicates
    barren: Mask  # groups x replicates: from-zero groups with the rate zero
    aliasing: Floats  # a direction in which beta is free; zero where there is none
    failed: Mask
    curvature: Curvature | None = None  # of a point estimate with many records, for its replicates to reuse

    def predict(self, records: Records) -> Floats:
        rate = np.ascontiguousarray(records.matrix @ self.beta)
        for kind, own in enumerate(records.kinds):
            exp_by_replicate(rate[own], self.pooled[kind])
        return rate

    def rates(self, records: Records) -> tuple[Floats, Mask | None]:
        """Each record's rate, and where the pooled rate stood in for it, if anywhere."""
        rate = self.predict(records)
        stand_in = self.stand_ins(records)
        if stand_in is not None:
            np.copyto(rate, self.pooled[records.kind], where=stand_in)
        barren = _in_any(records, self.barren)
        if barren is not None:
            rate[barren] = 0.0
            stand_in = None if stand_in is None else stand_in & ~barren
        return rate, stand_in

    def stand_ins(self, records: Records) -> Mask | None:
        found = [_in_any(records, self.unsound)]
        if self.failed.any():
            found.append(np.broadcast_to(self.failed, (len(records.kind), len(self.failed))))
        if self.aliasing[records.used_columns].any():
            found.append(np.abs(records.matrix @ self.aliasing) > 1e-5)
        masks = [mask for mask in found if mask is not None]
        return np.logical_or.reduce(masks) if masks else None


def pool(records: Records, target: Floats, offset: Floats) -> tuple[Solution, Floats, Floats]:
    """The solution with no covariates, and the sums without the records of unsound groups."""
    shape = records.matrix.shape[1], target.shape[1]
    targets, offsets = records.groups @ target, records.groups @ offset
    pooled = ratio(targets[:3], offsets[:3], (np.arange(3) == DEVELOPED)[:, None].astype(float))
    link = ratio(targets[:3].sum(axis=0), offsets[DEVELOPED], 1.0)
    unsound, barren, target, offset = _set_aside(records, target, offset, targets, offsets)
    return (
        Solution(pooled, link, np.zeros(shape), unsound, barren, np.zeros(shape), np.zeros(shape[1], bool)),
        target,
        offset,
    )


def solve(
    records: Records, target: Floats, offset: Floats, *, start: Solution | None = None, prior: Prior | None = None
) -> Solution:
    """`start` is the point estimate, near which every replicate lies."""
    solution, target, offset = pool(records, target, offset)
    pooled, unsound, beta, aliasing, failed = (
        solution.pooled,
        solution.unsound,
        solution.beta,
        solution.aliasing,
        solution.failed,
    )
    if records.n_shared == 1:  # with no covariates, each kind's pooled rate is its estimate
        return solution
    moments, left = records.matrix.T @ target, np.ones(len(failed), bool)
    if start is not None and start.curvature is not None and prior is None:
        beta += start.beta
        aliasing += start.aliasing
        left = ~_chord(records, moments, offset, pooled, beta, start.curvature) | (unsound != start.unsound).any(axis=0)
    curvature = None
    if left.any():
        own = np.zeros_like(beta[:, left]) + (0.0 if start is None else start.beta)
        expected = offset[:, left] * pooled[:, left][records.kind]
        aliasing[:, left], failed[left], curvature = _newton(records.matrix, moments[:, left], expected, own, prior)
        beta[:, left] = own * ~failed[left]
    is_reusable = (
        len(failed) == 1
        and prior is None
        and not failed[0]
        and len(target) >= MANY_RECORDS
        and isinstance(records.matrix, np.ndarray)
    )
    return replace(solution, curvature=curvature if is_reusable else None)


def _set_aside(
    records: Records, target: Floats, offset: Floats, targets: Floats, offsets: Floats
) -> tuple[Mask, Mask, Floats, Floats]:
    """Take the unsound groups' records out of the fit, until the groups that remain are all sound."""
    barren = records.from_zero[:, None] & (targets == 0) & (offsets > 0)
    unsound = np.zeros_like(barren)
    while (found := ((targets <= 0) | (offsets <= 0)) & ~unsound).any():
        unsound |= found
        aside = _in_any(records, found)
        if aside is None or not (target[aside].any() or offset[aside].any()):
            break
        target, offset = np.where(aside, 0.0, target), np.where(aside, 0.0, offset)
        targets, offsets = records.groups @ target, records.groups @ offset
    return unsound, barren, target, offset


def _in_any(records: Records, groups: Mask) -> Mask | None:
    """Records x replicates: membership of any flagged group; None if there is no such record."""
    if not (groups.any(axis=1) & (np.diff(records.groups.indptr) > 0)).any():
        return None
    return np.asarray(records.members @ groups.astype(float) > 0)


def _newton(
    matrix: Matrix, moments: Floats, expected: Floats, beta: Floats, prior: Prior | None
) -> tuple[Floats, Mask, Curvature]:
    """Move beta, in place, until X'(expected x exp(X beta)) = moments. Each replicate stops by itself."""
    failed, moving, in_fit = np.ones(beta.shape[1], bool), np.arange(beta.shape[1]), expected != 0
    prior = prior or Prior(np.zeros_like(beta), np.zeros_like(beta))
    for number in range(MAX_STEPS):
        mean = np.ascontiguousarray(matrix @ beta[:, moving])
        scaled_exp(mean.ravel(), expected.ravel())
        curvature = curvature_of(matrix, mean, prior.precision[:, moving])
        if number == 0:
            aliasing = curvature.free_direction()
        step = curvature.solve((moments - prior.precision * (beta - prior.centre))[:, moving] - matrix.T @ mean)
        length = np.abs((matrix @ step) * in_fit).max(axis=0, initial=0.0)
        beta[:, moving] += step * np.minimum(1.0, ratio(LONGEST_STEP, length, 1.0))
        done: Mask = length < LAST_STEP
        failed[moving[done]] = ~curvature.is_concave[done]
        if done.all():
            break
        if done.any():
            moving, expected, in_fit = moving[~done], expected[:, ~done], in_fit[:, ~done]
    return aliasing, failed, curvature


def _chord(
    records: Records, moments: Floats, offset: Floats, pooled: Floats, beta: Floats, curvature: Curvature
) -> Mask:
    """Newton's method with the point estimate's Hessian throughout, in place. Returns the replicates that converged.

    A step costs one pass over the records and cuts the error some thirty times. A replicate whose steps do
    not shrink that way is left for Newton's method.
    """
    last = np.full(beta.shape[1], LONGEST_STEP)
    is_moving, converged = np.ones(beta.shape[1], bool), np.zeros(beta.shape[1], bool)
    for number in range(MAX_STEPS):
        score = moments.copy()
        for kind, own in enumerate(records.kinds):
            score -= fitted_moments(records.matrix[own], offset[own], beta) * pooled[kind]
        step = curvature.solve(score) * is_moving
        length = np.abs(step).max(axis=0)
        shrinking = ratio(length, last)
        converged |= is_moving & (length * (shrinking if number else 1.0) < CHORD_ERROR) & (shrinking < SLOWEST_CHORD)
        beta += step * (shrinking < SLOWEST_CHORD)
        is_moving &= ~converged & (shrinking < SLOWEST_CHORD)
        last = length
        if not is_moving.any():
            break
    return converged
