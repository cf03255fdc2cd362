"""The one solver: a Poisson GLM with log link and offset, for many replicates at once.

It solves X'(target - offset x rate) = 0, where rate = pooled[kind] x exp(X beta). Rows come in a few kinds, and a
kind's pooled rate is its total target over its total offset. Only sums enter, so a row may be one observation or the
sum of many. Arrays are rows x replicates, or columns x replicates.

Where the equations have no sound answer, rows take their kind's pooled rate:
- a group whose target or offset sums to zero or less, which covers a level that the fit never saw;
- a row whose rate the data does not determine, because columns are aliased;
- every row, if Newton's method does not converge.
Some groups may rightly have the rate zero. One of those with an offset and no target gets it, as that is its estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from claimlayer.numerics.arrays import Floats, Ints, Mask, Matrix, ratio
from claimlayer.numerics.curvature import Curvature, curvature_of
from claimlayer.numerics.kernels import exp_by_replicate, fitted_moments, scaled_exp
from claimlayer.numerics.quasi_newton import solve_from_estimate

MAX_STEPS = 30
LONGEST_STEP = 2.0  # in any row's log rate
LAST_STEP = 1e-6  # Newton's error after a step this short is near its square
MANY_ROWS = 2_000  # from here on, forming each replicate's Hessian costs more than reusing the point estimate's
_UNDETERMINED = 1e-5  # how far a row's log rate may move along the free direction and still count as fixed


@dataclass(frozen=True)
class Observations:
    """Some rows of a design, in order of kind.

    matrix: rows x columns.
    kind: each row's kind, from 0.
    default_rates: each kind's rate when it has no offset to learn from.
    groups: groups x rows, 1 for a member. The first groups are the kinds, and the rest are levels.
    may_be_zero: the groups for which a rate of zero is an estimate.
    n_shared: the columns that all kinds share, which come first. Of these, the first is the intercept.
    """

    matrix: Matrix
    kind: Ints
    default_rates: Floats
    groups: Matrix
    may_be_zero: Mask
    n_shared: int

    @property
    def n_kinds(self) -> int:
        return len(self.default_rates)

    @cached_property
    def of_kind(self) -> list[slice]:
        """Where each kind's rows stand."""
        edges = np.searchsorted(self.kind, range(self.n_kinds + 1))
        return [slice(edges[kind], edges[kind + 1]) for kind in range(self.n_kinds)]

    @cached_property
    def used_columns(self) -> Mask:
        return np.asarray(abs(self.matrix).sum(axis=0) > 0)

    @cached_property
    def has_members(self) -> Mask:
        """The groups that hold any of these rows."""
        return np.asarray(self.groups.sum(axis=1) > 0)

    @cached_property
    def _memberships(self) -> Matrix:
        return self.groups.T.tocsr() if scipy.sparse.issparse(self.groups) else self.groups.T

    def in_groups(self, is_flagged: Mask) -> Mask:
        """From groups (x replicates) to rows (x replicates): whether a row belongs to any flagged group."""
        return np.asarray(self._memberships @ is_flagged.astype(float) > 0)

    def in_groups_if_any(self, is_flagged: Mask) -> Mask | None:
        """As `in_groups`, but None in the usual case that no row does, which saves the work."""
        if (is_flagged.any(axis=1) & self.has_members).any():
            return self.in_groups(is_flagged)
        return None


@dataclass(frozen=True)
class Prior:
    """Adds precision x (beta - centre)^2 / 2 to the loss."""

    precision: Floats
    centre: Floats


class Rates(NamedTuple):
    """Rows x replicates: each rate, and where it is the pooled one. None means nowhere."""

    rate: Floats
    uses_pooled_rate: Mask | None


@dataclass(frozen=True)
class Solution:
    """A fit in each replicate.

    pooled: kinds x replicates.
    beta: columns x replicates.
    is_unsound: groups x replicates, those whose sums are zero or less, and so were left out of the fit.
    has_zero_rate: groups x replicates, those whose estimate is zero.
    free_direction: columns x replicates, a direction in which beta is free; zero where there is none.
    has_failed: the replicates that did not converge.
    curvature: that of a point estimate with many rows, for its replicates to reuse.
    """

    pooled: Floats
    beta: Floats
    is_unsound: Mask
    has_zero_rate: Mask
    free_direction: Floats
    has_failed: Mask
    curvature: Curvature | None = None

    def predict(self, rows: Observations) -> Floats:
        """The model's own rates, before any rule is applied."""
        rate = np.ascontiguousarray(rows.matrix @ self.beta)
        for kind, place in enumerate(rows.of_kind):
            exp_by_replicate(rate[place], self.pooled[kind])
        return rate

    def rates(self, rows: Observations) -> Rates:
        """The rates of some rows, which need not be those of the fit, under the rules above."""
        rate = self.predict(rows)
        uses_pooled_rate = self._needs_pooled_rate(rows)
        if uses_pooled_rate is not None:
            np.copyto(rate, self.pooled[rows.kind], where=uses_pooled_rate)
        is_zero = rows.in_groups_if_any(self.has_zero_rate)
        if is_zero is not None:
            rate[is_zero] = 0.0
            if uses_pooled_rate is not None:
                uses_pooled_rate = uses_pooled_rate & ~is_zero
        return Rates(rate, uses_pooled_rate)

    def _needs_pooled_rate(self, rows: Observations) -> Mask | None:
        causes = []
        if (is_in_unsound_group := rows.in_groups_if_any(self.is_unsound)) is not None:
            causes.append(is_in_unsound_group)
        if self.has_failed.any():
            causes.append(np.broadcast_to(self.has_failed, (len(rows.kind), len(self.has_failed))))
        if self.free_direction.any() and self.free_direction[rows.used_columns].any():
            causes.append(np.abs(rows.matrix @ self.free_direction) > _UNDETERMINED)
        return np.logical_or.reduce(causes) if causes else None


class Pooled(NamedTuple):
    """The solution with no covariates, and the target and offset without the rows of unsound groups."""

    solution: Solution
    target: Floats
    offset: Floats


def pool(rows: Observations, target: Floats, offset: Floats) -> Pooled:
    """Find each kind's pooled rate, and take unsound groups out of the fit until those that remain are all sound."""
    targets, offsets = rows.groups @ target, rows.groups @ offset
    pooled = ratio(targets[: rows.n_kinds], offsets[: rows.n_kinds], rows.default_rates[:, None])
    has_zero_rate = rows.may_be_zero[:, None] & (targets == 0) & (offsets > 0)
    is_unsound = np.zeros_like(has_zero_rate)
    while (newly_unsound := ((targets <= 0) | (offsets <= 0)) & ~is_unsound).any():
        is_unsound |= newly_unsound
        is_left_out = rows.in_groups_if_any(newly_unsound)
        if is_left_out is None or not (target[is_left_out].any() or offset[is_left_out].any()):
            break
        target, offset = np.where(is_left_out, 0.0, target), np.where(is_left_out, 0.0, offset)
        targets, offsets = rows.groups @ target, rows.groups @ offset
    n_columns, n_replicates = rows.matrix.shape[1], target.shape[1]
    beta, free_direction = np.zeros((2, n_columns, n_replicates))
    solution = Solution(pooled, beta, is_unsound, has_zero_rate, free_direction, np.zeros(n_replicates, bool))
    return Pooled(solution, target, offset)


def solve(
    rows: Observations, target: Floats, offset: Floats, *, start: Solution | None = None, prior: Prior | None = None
) -> Solution:
    """Fit every replicate. `start` is the point estimate, near which each of them lies."""
    solution, target, offset = pool(rows, target, offset)
    if rows.n_shared == 1:  # with no covariates, each kind's pooled rate is its estimate
        return solution
    moments = rows.matrix.T @ target
    beta, free_direction, has_failed = solution.beta, solution.free_direction, solution.has_failed

    needs_newton = np.ones(len(has_failed), bool)
    if start is not None and start.curvature is not None and prior is None:
        beta += start.beta
        free_direction += start.free_direction
        score_at = partial(_score, rows, moments, offset, solution.pooled)
        has_converged = solve_from_estimate(score_at, beta, start.curvature)
        needs_newton = ~has_converged | (solution.is_unsound != start.is_unsound).any(axis=0)
    if not needs_newton.any():
        return solution

    first_beta = np.zeros_like(beta[:, needs_newton]) + (0.0 if start is None else start.beta)
    expected = offset[:, needs_newton] * solution.pooled[:, needs_newton][rows.kind]
    fit = _newton(rows.matrix, moments[:, needs_newton], expected, first_beta, prior)
    beta[:, needs_newton] = fit.beta * ~fit.has_failed
    free_direction[:, needs_newton] = fit.free_direction
    has_failed[needs_newton] = fit.has_failed

    is_point_estimate = len(has_failed) == 1 and prior is None and not has_failed[0]
    if is_point_estimate and len(target) >= MANY_ROWS and not scipy.sparse.issparse(rows.matrix):
        return replace(solution, curvature=fit.curvature)
    return solution


class _NewtonFit(NamedTuple):
    beta: Floats
    free_direction: Floats
    has_failed: Mask
    curvature: Curvature


def _newton(matrix: Matrix, moments: Floats, expected: Floats, beta: Floats, prior: Prior | None) -> _NewtonFit:
    """Move beta, in place, until X'(expected x exp(X beta)) = moments. Each replicate stops by itself."""
    n_replicates = beta.shape[1]
    has_failed, moving, is_in_fit = np.ones(n_replicates, bool), np.arange(n_replicates), expected != 0
    prior = prior or Prior(np.zeros_like(beta), np.zeros_like(beta))
    for number in range(MAX_STEPS):
        mean = np.ascontiguousarray(matrix @ beta[:, moving])
        scaled_exp(mean.ravel(), expected.ravel())
        curvature = curvature_of(matrix, mean, prior.precision[:, moving])
        if number == 0:
            free_direction = curvature.free_direction()
        score = (moments - prior.precision * (beta - prior.centre))[:, moving] - matrix.T @ mean
        step = curvature.solve(score)
        length = np.abs((matrix @ step) * is_in_fit).max(axis=0, initial=0.0)
        beta[:, moving] += step * np.minimum(1.0, ratio(LONGEST_STEP, length, 1.0))
        is_done: Mask = length < LAST_STEP
        has_failed[moving[is_done]] = ~curvature.is_concave[is_done]
        if is_done.all():
            break
        if is_done.any():
            moving, expected, is_in_fit = moving[~is_done], expected[:, ~is_done], is_in_fit[:, ~is_done]
    return _NewtonFit(beta, free_direction, has_failed, curvature)


def _score(rows: Observations, moments: Floats, offset: Floats, pooled: Floats, beta: Floats) -> Floats:
    """X'(target - offset x rate), in one pass over the rows. `moments` is X' target."""
    score = moments.copy()
    for kind, place in enumerate(rows.of_kind):
        if place.stop > place.start:
            score -= fitted_moments(rows.matrix[place], offset[place], beta) * pooled[kind]
    return score
