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

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.layers.records import DEVELOPED, Records

MAX_STEPS = 30
LONGEST_STEP = 2.0  # in any record's log rate
LAST_STEP = 1e-6  # Newton's error after a step this short is near its square
RIDGE = 1e-10  # on a Hessian with a unit diagonal; it picks one of many solutions, and moves none
LARGEST_LOG = 50.0


@dataclass(frozen=True)
class Solution:
    pooled: Floats  # kinds x replicates
    beta: Floats
    unsound: Mask  # groups x replicates
    barren: Mask  # groups x replicates: from-zero groups with the rate zero
    aliasing: Floats  # a direction in which beta is free; zero where there is none
    failed: Mask

    def rates(self, records: Records) -> tuple[Floats, Mask | None]:
        """Each record's rate, and where the pooled rate stood in for it, if anywhere."""
        relative = records.matrix @ self.beta
        np.exp(np.minimum(relative, LARGEST_LOG, out=relative), out=relative)
        stand_in = self.stand_ins(records)
        if stand_in is not None:
            relative[stand_in] = 1.0
        barren = _in_any(records, self.barren)
        if barren is not None:
            relative[barren] = 0.0
            stand_in = None if stand_in is None else stand_in & ~barren
        for kind, own in enumerate(records.kinds):
            relative[own] *= self.pooled[kind]
        return relative, stand_in

    def stand_ins(self, records: Records) -> Mask | None:
        found = [_in_any(records, self.unsound)]
        if self.failed.any():
            found.append(np.broadcast_to(self.failed, (len(records.kind), len(self.failed))))
        free = self.aliasing.any(axis=1)
        if free.any() and records.matrix[:, free].any():
            found.append(np.abs(records.matrix @ self.aliasing) > 1e-5)
        masks = [mask for mask in found if mask is not None]
        return np.logical_or.reduce(masks) if masks else None


def solve(records: Records, target: Floats, offset: Floats, *, start: Floats | None = None) -> Solution:
    n_columns, n_replicates = records.matrix.shape[1], target.shape[1]
    targets, offsets = records.groups @ target, records.groups @ offset
    pooled = ratio(targets[:3], offsets[:3], (np.arange(3) == DEVELOPED)[:, None].astype(float))
    unsound, barren, target, offset = _set_aside(records, target, offset, targets, offsets)
    beta = np.zeros((n_columns, n_replicates)) + (0.0 if start is None else start)
    expected = offset * pooled[records.kind]
    aliasing, failed = _newton(records.matrix, records.matrix.T @ target, expected, beta)
    beta[:, failed] = 0.0
    return Solution(pooled, beta, unsound, barren, aliasing, failed)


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


def _newton(matrix: Floats, moments: Floats, expected: Floats, beta: Floats) -> tuple[Floats, Mask]:
    """Move beta, in place, until X'(expected x exp(X beta)) = moments. Each replicate stops by itself."""
    aliasing, failed = np.zeros_like(beta), np.ones(beta.shape[1], bool)
    moving = np.arange(beta.shape[1])
    in_fit = expected != 0
    for number in range(MAX_STEPS):
        mean = expected * np.exp(np.minimum(matrix @ beta[:, moving], LARGEST_LOG))
        curvature = Curvature(matrix, mean)
        if number == 0:
            aliasing = curvature.free_direction()
        step = curvature.solve(moments[:, moving] - matrix.T @ mean)
        length = np.abs((matrix @ step) * in_fit).max(axis=0, initial=0.0)
        beta[:, moving] += step * np.minimum(1.0, ratio(LONGEST_STEP, length, 1.0))
        done = length < LAST_STEP
        failed[moving[done]] = ~curvature.is_concave[done]
        if done.all():
            break
        if done.any():
            moving, expected, in_fit = moving[~done], expected[:, ~done], in_fit[:, ~done]
    return aliasing, failed


class Curvature:
    """The Hessians X' diag(mean) X of some replicates, scaled to a unit diagonal and inverted."""

    def __init__(self, matrix: Floats, mean: Floats) -> None:
        n_columns = matrix.shape[1]
        hessian = np.empty((mean.shape[1], n_columns, n_columns))
        for column in range(n_columns):
            part = mean.T @ (matrix[:, column:] * matrix[:, column, None])
            hessian[:, column, column:] = hessian[:, column:, column] = part
        diagonal = np.einsum("rii->ir", hessian)
        self.is_concave = (diagonal >= 0).all(axis=0)
        self._root = np.sqrt(np.where(diagonal == 0, 1.0, np.abs(diagonal)))
        self._unused = diagonal == 0
        scaled = hessian / self._root.T[:, :, None] / self._root.T[:, None, :]
        self._inverse = np.linalg.inv(scaled + RIDGE * np.eye(n_columns))

    def _apply(self, vectors: Floats) -> Floats:
        return np.asarray((self._inverse @ vectors.T[:, :, None])[:, :, 0].T)

    def solve(self, score: Floats) -> Floats:
        return self._apply(np.where(self._unused, 0.0, score) / self._root) / self._root

    def free_direction(self) -> Floats:
        """An arbitrary vector's part in the null space, which RIDGE x the inverse projects onto."""
        arbitrary = np.sqrt(np.arange(2, len(self._root) + 2) * np.pi)[:, None] % 1 + 1
        part = RIDGE * self._apply(RIDGE * self._apply(arbitrary * np.ones_like(self._root)))
        part[np.abs(part) < 1e-7] = 0.0
        direction = np.where(self._unused, 0.0, part / self._root)
        return ratio(direction, np.abs(direction).max(axis=0)) + np.where(self._unused, arbitrary, 0.0)
