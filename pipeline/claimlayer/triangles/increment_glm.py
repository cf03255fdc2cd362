"""A GLM on a triangle's increments, with log link and variance scale x mean ** power, for many replicates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, independent_columns, ratio
from claimlayer.errors import InputError
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.glm_design import design
from claimlayer.triangles.triangle import AssumptionShocks, Projection, Triangle

_STEPS, _LONGEST_STEP, _LAST_STEP = 200, 1.0, 1e-9
_FLOOR = 0.01  # of the fitted value: what a resampled increment becomes where a logarithm needs it positive
_MOST_CELLS = 2_000


@dataclass(frozen=True)
class Glm:
    """An origin or age whose increments are all zero is fitted as zero, and takes no parameter."""

    triangle: Triangle
    model: ModelSection

    @cached_property
    def _design(self) -> tuple[Floats, list[Ints]]:
        if self.triangle.observed.sum() > _MOST_CELLS or self.triangle.grid.n_ages < 2:
            raise InputError(f"it takes triangles of two or more ages and up to {_MOST_CELLS:,} cells.")
        return design(self.triangle.grid, self.model.glm)

    @cached_property
    def _seen(self) -> Mask:
        return ChainLadder(self.triangle, self.model).fitted_cells

    @cached_property
    def shift(self) -> float:
        """What is added to every increment, so that the most negative becomes zero."""
        return -float(self.triangle.increments[self._seen].min(initial=0.0)) * (self.model.glm.negatives == "shift")

    def _prepared(self, increments: Floats) -> Floats:
        if self.model.glm.negatives == "reflect":  # the value whose log is -log|q|
            return np.where(increments < 0, 1 / np.maximum(np.abs(increments), 1.0), increments)
        return increments + self.shift

    @cached_property
    def _live(self) -> Mask:
        """Origins x ages: the cells whose groups have losses."""
        moved = self._seen & (np.nan_to_num(self._prepared(self.triangle.increments)) != 0)
        return np.asarray(np.logical_and.reduce([np.isin(group, group[moved]) for group in self._design[1]]))

    @cached_property
    def cells(self) -> Mask:
        return np.asarray(self._seen & self._live)

    @cached_property
    def exposure(self) -> Floats:
        return self.triangle.exposure(self.model)[:, None] * np.ones(self._design[0].shape[1])

    @cached_property
    def matrix(self) -> Floats:
        """The design without its aliased columns."""
        whole = self._design[0]
        past = whole[:, : self.cells.shape[1]][self.cells]
        kept = independent_columns(past.T @ past)
        wanted = np.vstack([past, whole[self._ahead]])
        if not len(kept) or len(independent_columns(wanted.T @ wanted)) > len(kept):
            raise InputError("the triangle's losses do not determine every parameter. Group some origins or ages.")
        return whole[:, :, kept]

    @cached_property
    def _ahead(self) -> Mask:
        """Origins x (ages + tail periods): the future cells that have a mean."""
        padding = ((0, 0), (0, self.model.glm.tail_periods))
        return np.asarray(
            np.pad(self.triangle.future, padding, constant_values=True) & np.pad(self._live, padding, "edge")
        )

    @cached_property
    def past_matrix(self) -> Floats:
        return np.asarray(self.matrix[:, : self.cells.shape[1]][self.cells])

    @cached_property
    def _past_exposure(self) -> Floats:
        return np.asarray(self.exposure[np.nonzero(self.cells)][:, None])

    @cached_property
    def beta(self) -> Floats:
        """Columns x 1."""
        rate = self._prepared(self.triangle.increments)[self.cells][:, None] / self._past_exposure
        first = np.linalg.lstsq(self.past_matrix, np.log(np.maximum(rate, np.abs(rate).mean() / 20)))[0]
        beta, failed = self._solve(rate, first)
        if failed[0] or self._non_positive(rate).any():
            remedies = ['glm.negatives = "shift"'] if self.model.glm.negatives != "shift" else []
            if self.model.glm.power > 1:
                remedies.append("glm.power = 1")
            remedies.append("grouping some origins or ages")
            raise InputError(
                f"a log link has no fit to these zero or negative increments. Try {', or '.join(remedies)}."
            )
        return beta

    def _non_positive(self, rate: Floats) -> Mask:
        """The values that leave a log link with no solution: any, above power 1, and else those of such a group."""
        if self.model.glm.power > 1:
            return rate <= 0
        members = [np.equal.outer(np.unique(group[self.cells]), group[self.cells]) for group in self._design[1]]
        return np.asarray(sum(own.T @ (own @ rate <= 0) for own in members) > 0)

    def _solve(self, rate: Floats, start: Floats) -> tuple[Floats, Mask]:
        """Fisher scoring on losses per unit of exposure, weighted by exposure."""
        matrix, power = self.past_matrix, self.model.glm.power
        beta, moving = start + np.zeros(rate.shape[1]), np.arange(rate.shape[1])
        for _ in range(_STEPS):
            mean = np.exp(np.clip(matrix @ beta[:, moving], -60, 60))
            weight = self._past_exposure * mean ** (2 - power)
            hessian = (matrix.T * weight.T[:, None]) @ matrix
            hessian += 1e-12 * np.einsum("rii->ri", hessian)[:, None] * np.eye(len(beta))
            step = np.linalg.solve(hessian, (matrix.T @ (weight * (rate[:, moving] / mean - 1))).T[:, :, None])[
                :, :, 0
            ].T
            length = np.abs(matrix @ step).max(axis=0)
            beta[:, moving] += step / np.maximum(length / _LONGEST_STEP, 1)
            moving = moving[~(length < _LAST_STEP)]
            if not len(moving):
                break
        beta[:, moving] = start
        return beta, np.isin(np.arange(rate.shape[1]), moving)

    @cached_property
    def means(self) -> Floats:
        """Origins x (ages + tail periods), before the shift is taken off."""
        live = np.pad(self._live, ((0, 0), (0, self.model.glm.tail_periods)), "edge")
        return np.asarray(np.exp(np.clip(self.matrix @ self.beta[:, 0], -60, 60)) * self.exposure * live)

    @property
    def variances(self) -> Floats:
        """Of each cell, over the scale."""
        power = self.model.glm.power
        return np.asarray(self.means**power * self.exposure ** (1 - power) * (self.means > 0))

    @property
    def fitted(self) -> Floats:
        return np.asarray((self.means - self.shift * (self.means > 0))[:, : self.cells.shape[1]])

    def project(self, cumulative: Floats, opinions: AssumptionShocks | None = None) -> Projection:
        rate = self._prepared(np.diff(cumulative, axis=1, prepend=0.0)[self.cells]) / self._past_exposure
        floored = self._non_positive(rate)
        beta, failed = self._solve(np.where(floored, _FLOOR * np.exp(self.past_matrix @ self.beta), rate), self.beta)
        means = np.exp(np.clip(self.matrix @ beta, -60, 60)) * self.exposure[:, :, None] - self.shift
        future, n_ages = means * self._ahead[:, :, None], self.cells.shape[1]
        return Projection(
            self.triangle.latest_in(cumulative),
            np.concatenate([future[:, :n_ages], future[:, n_ages:].sum(axis=1, keepdims=True)], axis=1),
            failed | floored.any(axis=0),
            expected_latest=self.triangle.latest_in((means[:, :n_ages] * self._live[:, :, None]).cumsum(axis=1)),
        )

    def prediction_errors(self, scale: float, horizon: Mask, shares: Floats) -> Floats:
        """By origin and in total: process variance, plus estimation variance by the delta method.

        `shares` are the last origin's, by age. Its reserve is its share of the fitted losses at the horizon, less the
        fitted losses to date, so its past cells' means count too.
        """
        n_ages = self.cells.shape[1]
        counted = self._ahead & horizon[:, np.arange(self._ahead.shape[1]).clip(max=n_ages)]
        in_reserve, in_process = counted.astype(float), counted.astype(float)
        share = shares[max(horizon[-1].sum() - 1, 0)]
        in_reserve[-1] *= share
        in_reserve[-1, :n_ages] += (share - 1) * ~self.triangle.future[-1] * counted[-1].any()
        in_process[-1] *= np.abs(ratio(self.means[-1] @ in_reserve[-1], self.means[-1] @ in_process[-1]))

        weight = (self.means**2)[np.nonzero(self.cells)] / self.variances[np.nonzero(self.cells)]
        gradient = np.einsum("oa,oac->oc", self.means * in_reserve, self.matrix)
        gradient, process = np.vstack([gradient, gradient.sum(axis=0)]), (self.variances * in_process).sum(axis=1)
        estimation = (
            gradient * np.linalg.solve(self.past_matrix.T @ (self.past_matrix * weight[:, None]), gradient.T).T
        ).sum(axis=1)
        return np.asarray(np.sqrt(scale * (np.append(process, process.sum()) + np.abs(estimation))))

    @property
    def warnings(self) -> list[str]:
        if (self.triangle.future & ~self._live).any():
            return ["glm: some origins or ages have no losses, so none are projected for them."]
        return []
