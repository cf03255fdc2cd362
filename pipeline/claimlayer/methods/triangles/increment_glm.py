"""A GLM on a triangle's increments, for many replicates at once.

An increment has mean exposure x exp(X beta), and variance scale x mean^power x exposure^(1 - power). With a parameter
for each origin and age, and power 1, that is the chain ladder. Fewer parameters steady a thin triangle.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from claimlayer.errors import InputError
from claimlayer.methods.projection import Projection
from claimlayer.methods.protocol import CELL_KEYS, keys_of
from claimlayer.methods.triangles.glm_design import TriangleDesign, triangle_design
from claimlayer.methods.triangles.residuals import Residuals, VarianceFunction
from claimlayer.methods.triangles.triangle import AssumptionShocks
from claimlayer.methods.triangles.triangle_method import TriangleMethod
from claimlayer.numerics.arrays import Floats, Mask, independent_columns, ratio
from claimlayer.study.ranges_section import OdpSection

_MOST_STEPS = 200
_LONGEST_STEP, _LAST_STEP = 1.0, 1e-9  # in any cell's log mean
_RIDGE = 1e-12  # of the Hessian's diagonal, so that a replicate that is nearly singular can still be solved
_ROUNDING = 1e-12  # of the losses to date
_LARGEST_LOG = 60  # log means are held within this, so that none overflows
_LEAST_START = 20  # the first guess raises every increment to the average over this, as it takes logs
_FLOOR = 0.01  # of the fitted value: what a resampled increment becomes where a logarithm needs it positive
_MOST_CELLS = 2_000


def _exp(logs: Floats) -> Floats:
    return np.asarray(np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)))


class IncrementGlm(TriangleMethod):
    """An origin or age whose increments are all zero is fitted as zero, and takes no parameter."""

    title = "GLM"
    honours = CELL_KEYS | keys_of("model", "glm", "per_exposure")

    @cached_property
    def _design(self) -> TriangleDesign:
        if self.triangle.observed.sum() > _MOST_CELLS or self.triangle.grid.n_ages < 2:
            raise InputError(f"it takes triangles of two or more ages and up to {_MOST_CELLS:,} cells.")
        return triangle_design(self.triangle.grid, self.model.glm)

    @cached_property
    def shift(self) -> float:
        """What is added to every increment under `negatives = "shift"`, so that the most negative becomes zero."""
        if self.model.glm.negatives != "shift":
            return 0.0
        return -float(self.triangle.increments[self.ladder.fitted_cells].min(initial=0.0))

    def _without_negatives(self, increments: Floats) -> Floats:
        """Apply the study's treatment of negative increments. Reflected, q becomes the value whose log is -log|q|."""
        if self.model.glm.negatives == "reflect":
            return np.where(increments < 0, 1 / np.maximum(np.abs(increments), 1.0), increments)
        return increments + self.shift

    @cached_property
    def _has_mean(self) -> Mask:
        """Origins x ages: the cells whose group of origins and whose group of ages both have some losses."""
        increments = np.nan_to_num(self._without_negatives(self.triangle.increments))
        has_moved = self.ladder.fitted_cells & (increments != 0)
        by_origin, by_age = (np.isin(grouping, grouping[has_moved]) for grouping in self._design.groupings)
        return np.asarray(by_origin & by_age)

    @cached_property
    def cells(self) -> Mask:
        """Origins x ages: the cells that are fitted."""
        return np.asarray(self.ladder.fitted_cells & self._has_mean)

    @property
    def _tail_padding(self) -> tuple[tuple[int, int], ...]:
        return (0, 0), (0, self.model.glm.tail_periods)

    @cached_property
    def _is_projected(self) -> Mask:
        """Origins x (ages + tail periods): the future cells that have a mean."""
        is_future = np.pad(self.triangle.future, self._tail_padding, constant_values=True)
        return np.asarray(is_future & np.pad(self._has_mean, self._tail_padding, "edge"))

    @cached_property
    def _exposure(self) -> Floats:
        """Origins x (ages + tail periods)."""
        return self.triangle.exposure(self.model)[:, None] * np.ones(self._design.matrix.shape[1])

    @cached_property
    def _matrix(self) -> Floats:
        """The design without its aliased columns. Refuses if the past does not determine every future cell."""
        whole = self._design.matrix
        past = whole[:, : self.cells.shape[1]][self.cells]
        kept = independent_columns(past.T @ past)
        with_future = np.vstack([past, whole[self._is_projected]])
        if not len(kept) or len(independent_columns(with_future.T @ with_future)) > len(kept):
            raise InputError("the triangle's losses do not determine every parameter. Group some origins or ages.")
        return whole[:, :, kept]

    @cached_property
    def _past_matrix(self) -> Floats:
        """Fitted cells x columns."""
        return np.asarray(self._matrix[:, : self.cells.shape[1]][self.cells])

    @cached_property
    def _past_exposure(self) -> Floats:
        """Fitted cells x 1."""
        return np.asarray(self._exposure[np.nonzero(self.cells)][:, None])

    @cached_property
    def _beta(self) -> Floats:
        """The triangle's own coefficients, columns x 1, from a start by least squares on the logs."""
        rate = self._without_negatives(self.triangle.increments)[self.cells][:, None] / self._past_exposure
        logs = np.log(np.maximum(rate, np.abs(rate).mean() / _LEAST_START))
        beta, has_failed = self._solve(rate, np.linalg.lstsq(self._past_matrix, logs)[0])
        if has_failed[0] or self._prevents_a_fit(rate).any():
            raise InputError(f"a log link has no fit to these zero or negative increments. Try {self._remedies()}.")
        return beta

    def _remedies(self) -> str:
        remedies = []
        if self.model.glm.negatives != "shift":
            remedies.append('model.glm.negatives = "shift"')
        if self.model.glm.power > 1:
            remedies.append("model.glm.power = 1")
        return ", or ".join([*remedies, "grouping some origins or ages"])

    def _prevents_a_fit(self, rate: Floats) -> Mask:
        """Fitted cells x replicates: the values that leave a log link with no solution.

        Above power 1 that is any value of zero or less. Otherwise it is those of a group whose sum is zero or less.
        """
        if self.model.glm.power > 1:
            return rate <= 0
        prevents = np.zeros(rate.shape, bool)
        for grouping in self._design.groupings:
            group = grouping[self.cells]
            members = np.equal.outer(np.unique(group), group)
            prevents |= members.T @ (members @ rate <= 0)
        return prevents

    def _solve(self, rate: Floats, start: Floats) -> tuple[Floats, Mask]:
        """Fisher scoring on losses per unit of exposure, fitted cells x replicates, weighted by exposure.

        Returns the coefficients, and the replicates that did not converge, which keep those of `start`.
        """
        matrix, n_replicates = self._past_matrix, rate.shape[1]
        beta, moving = start + np.zeros(n_replicates), np.arange(n_replicates)
        for _ in range(_MOST_STEPS):
            mean = _exp(matrix @ beta[:, moving])
            weight = self._past_exposure * mean ** (2 - self.model.glm.power)
            hessian = (matrix.T * weight.T[:, None]) @ matrix
            hessian += _RIDGE * np.einsum("rii->ri", hessian)[:, None] * np.eye(len(beta))
            score = matrix.T @ (weight * (rate[:, moving] / mean - 1))
            step = np.linalg.solve(hessian, score.T[:, :, None])[:, :, 0].T
            length = np.abs(matrix @ step).max(axis=0)
            beta[:, moving] += step / np.maximum(length / _LONGEST_STEP, 1)
            moving = moving[~(length < _LAST_STEP)]
            if not len(moving):
                break
        beta[:, moving] = start
        return beta, np.isin(np.arange(n_replicates), moving)

    @cached_property
    def _means(self) -> Floats:
        """Origins x (ages + tail periods), before the shift is taken off."""
        has_mean = np.pad(self._has_mean, self._tail_padding, "edge")
        return np.asarray(_exp(self._matrix @ self._beta[:, 0]) * self._exposure * has_mean)

    @cached_property
    def _variances(self) -> Floats:
        """Each cell's variance over the scale."""
        power = self.model.glm.power
        return np.asarray(self._means**power * self._exposure ** (1 - power) * (self._means > 0))

    @property
    def _fit_weights(self) -> Floats:
        """Each fitted cell's weight in the information matrix."""
        cells = np.nonzero(self.cells)
        return np.asarray(self._means[cells] ** 2 / self._variances[cells])

    def project(self, cumulative: Floats, shocks: AssumptionShocks | None = None) -> Projection:
        increments = np.diff(cumulative, axis=1, prepend=0.0)
        # Two sums of the same claims differ by rounding, which must not pass for the only payment of an age.
        increments[np.abs(increments) <= _ROUNDING * np.abs(cumulative)] = 0.0
        rate = self._without_negatives(increments[self.cells]) / self._past_exposure
        is_floored = self._prevents_a_fit(rate)
        rate = np.where(is_floored, _FLOOR * np.exp(self._past_matrix @ self._beta), rate)
        beta, has_failed = self._solve(rate, self._beta)
        means = _exp(self._matrix @ beta) * self._exposure[:, :, None] - self.shift
        future, n_ages = means * self._is_projected[:, :, None], self.cells.shape[1]
        tail = future[:, n_ages:].sum(axis=1, keepdims=True)
        return Projection(
            self.triangle.latest_in(cumulative),
            np.concatenate([future[:, :n_ages], tail], axis=1),
            has_failed | is_floored.any(axis=0),
            expected_latest=self.triangle.latest_in((means[:, :n_ages] * self._has_mean[:, :, None]).cumsum(axis=1)),
        )

    def residuals(self, options: OdpSection) -> Residuals:
        """The GLM's own residuals, with its own variance."""
        n_ages, power = self.cells.shape[1], self.model.glm.power
        means = self._means[:, :n_ages]
        return Residuals(
            self.triangle,
            options,
            fitted=means - self.shift * (means > 0),
            variances=self._variances[:, :n_ages],
            cells=self.cells,
            matrix=self._past_matrix,
            weights=self._fit_weights,
            set_aside=np.zeros_like(means),
            future_variance=VarianceFunction(self.triangle.exposure(self.model) ** (1 - power), power, self.shift),
            refits_every_parameter=True,
        )

    def prediction_errors(self, horizon: Mask, shares: Floats) -> Floats:
        """By origin and in total: the root of process variance plus estimation variance, by the delta method.

        `shares` are the last origin's, by age. Its reserve is its share of the fitted losses at the horizon, less the
        fitted losses to date, so its past cells' means count too.
        """
        scale, n_ages = self.residuals(OdpSection()).scale, self.cells.shape[1]
        counted = self._is_projected & horizon[:, np.arange(self._is_projected.shape[1]).clip(max=n_ages)]
        in_reserve, in_process = counted.astype(float), counted.astype(float)
        share = shares[max(horizon[-1].sum() - 1, 0)]
        in_reserve[-1] *= share
        in_reserve[-1, :n_ages] += (share - 1) * ~self.triangle.future[-1] * counted[-1].any()
        in_process[-1] *= np.abs(ratio(self._means[-1] @ in_reserve[-1], self._means[-1] @ in_process[-1]))

        process = (self._variances * in_process).sum(axis=1)
        gradient = np.einsum("oa,oac->oc", self._means * in_reserve, self._matrix)
        gradient = np.vstack([gradient, gradient.sum(axis=0)])
        information = self._past_matrix.T @ (self._past_matrix * self._fit_weights[:, None])
        estimation = (gradient * np.linalg.solve(information, gradient.T).T).sum(axis=1)
        return np.asarray(np.sqrt(scale * (np.append(process, process.sum()) + np.abs(estimation))))

    def warnings(self) -> list[str]:
        if (self.triangle.future & ~self._has_mean).any():
            return ["glm: some origins or ages have no losses, so none are projected for them."]
        return []
