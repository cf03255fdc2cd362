"""The direct model: what a claim has still to pay, regressed on what is known of it now.

Status and case reserves change over time, so layers would have to project them. Instead, going back from the last
age, each later increment (seen, or else predicted by a later regression) is regressed on the features at that age.
Being linear, this needs only weighted sums of products, and the increments give the cash flows.

At a late age a few open claims may have to carry many coefficients. The regression then passes through them, and its
prediction for other claims can be anything. So each age also has simpler regressions, without the covariates and then
on the core features alone, and moves toward them as far as its own prediction is unstable; see `_credibilities`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import Ones, Weights
from claimlayer.claim_models.features import Features
from claimlayer.errors import listing
from claimlayer.layers.late_reports import LateReports
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.tail import tail_warnings
from claimlayer.triangles.triangle import Projection, Triangle

_SINGULAR = 1e-9
_MOST_AMPLIFICATION = 3.0  # a regression's noise over the core one's; more features cost a sound fit far less than this
_IMMATERIAL = 0.05  # of the reserve: noise that is within the error of any estimate


class Direct:
    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self.segment, self.model, self.triangle = segment, model, Triangle(segment)
        self.features = Features(segment, model)
        self.ladder = ChainLadder(self.triangle, model.model_copy(update={"factors": {}, "per_exposure": False}))
        self._latest = self._latest_sums(Ones())
        self._credibility = self._credibilities()
        self.slopes, self._ranks, tail = self._regress(Ones())
        by_lag = self._by_lag(self.slopes, self._latest, tail)
        self._late_reports = LateReports.of(segment, self.ladder.usable, by_lag.sum(axis=0)[..., 0])
        self.tail = float(tail[0])
        self.point = self._projection(by_lag, self._latest, np.zeros(1, bool), None)

    def for_last_origin(self, segment: Segment) -> Direct:
        """The same model on the claims from which a part origin learns, with this fit's tail."""
        return Direct(segment, self.model.model_copy(update={"tail": self.tail}))

    @property
    def replicate_bytes(self) -> int:
        width, grid = len(self.features.names), self.segment.grid
        return 8 * (
            grid.n_origins * grid.n_ages * (width**2 + 4 * grid.n_ages + 4 * width)
            + 2 * width * max(self.segment.block_sizes)
        )

    def resample(self, weights: Weights) -> tuple[Projection, Projection]:
        (slopes, ranks, tail), latest = self._regress(weights), self._latest_sums(weights)
        fallbacks = (ranks - self._ranks).min(axis=0) < 0
        by_lag = self._by_lag(slopes, latest, tail)
        resampled, ultimates = self._projection(by_lag, latest, fallbacks, None), latest[:, :, 0] + by_lag.sum(axis=2)
        return resampled, self._projection(self._by_lag(slopes, self._latest, tail), self._latest, fallbacks, ultimates)

    def _blocks(self, weights: Weights) -> Iterator[tuple[ClaimBlock, Floats]]:
        for number, block in enumerate(self.segment.blocks or ()):
            yield block, weights.of_claims(number, len(block)).astype(float)

    def _latest_sums(self, weights: Weights) -> Floats:
        """Origins x lags x (losses, then the features) x replicates."""
        grid = self.segment.grid
        sums = np.zeros((grid.n_origins, grid.n_ages, 1 + len(self.features.names), weights.count))
        for block, weight in self._blocks(weights):
            losses = block.losses(self.segment.basis)
            values = np.column_stack([losses[:, -1], self.features.at(block, losses.shape[1] - 1)])
            for lag in np.unique(block.report_age):
                own = block.report_age == lag
                sums[block.origin, lag] += values[own].T @ weight[own]
        return sums

    @cached_property
    def _seen_until(self) -> Ints:
        """Origins x ages: how far an age's regression follows an origin's own increments. Later ones are predicted.

        It stops at the first step from which the study leaves out any ratio. An excluded increment then reaches no
        earlier age either, and on paid alone the model keeps the chain ladder's links.
        """
        grid = self.segment.grid
        is_restricted = (self.ladder.usable != self.triangle.pairs).any(axis=0)
        stops = np.full(grid.n_ages, grid.n_ages - 1)
        for age in reversed(range(grid.n_ages - 1)):
            ends_here = is_restricted[age : age + 2].any()
            stops[age] = age + 1 if ends_here else stops[age + 1]
        return np.asarray(np.minimum(stops, grid.reached[:, None] - 1))

    def _credibilities(self) -> Floats:
        """Ages x feature sets: the weight that each set's regression keeps against the simpler one before it.

        A regression's prediction for the claims now at its age is a weighted sum of past claims' increments. Taking
        each increment's own size as its noise gives that prediction's noise. A set keeps its whole weight while this
        is within three times that of the core set or of a plain average, or small beside the whole reserve. Past that
        it loses weight as the inverse of the variance.
        """
        grid, sets, width = self.segment.grid, self.features.nested_sets, len(self.features.names)
        credibility = np.ones((grid.n_ages, len(sets)))
        if len(sets) == 1:
            return credibility
        gram, squares = np.zeros((2, grid.n_ages, width, width))
        n_past, n_now, plain_squares = np.zeros((3, grid.n_ages))
        for block in self.segment.blocks or ():
            steps = np.diff(block.losses(self.segment.basis), axis=1)
            n_now[steps.shape[1]] += len(block)
            for age in np.intersect1d(np.flatnonzero(self.ladder.usable[block.origin]), self._latest_ages).tolist():
                features = self.features.at(block, age)
                instruments = self.features.instruments(block, age, features)
                gram[age] += instruments.T @ features
                noise = instruments * steps[:, age, None]
                squares[age] += noise.T @ noise
                reported = steps[block.report_age <= age, age]
                n_past[age] += len(reported)
                plain_squares[age] += reported @ reported
        case_reserves = self.triangle.latest - self.triangle.paid_to_date
        reserve = np.abs(self.ladder.project(self.triangle.as_replicate).future.sum(axis=(1, 2)) + case_reserves).sum()
        for age in self._latest_ages:
            wanted = self._latest[grid.reached - 1 == age, :, 1:, 0].sum(axis=(0, 1))
            loads = [wanted @ _inverse_on(gram[age][None], columns)[0][0] for columns in sets]
            variances = np.array([load @ squares[age] @ load for load in loads])
            n_passing = np.count_nonzero(grid.reached - 1 <= age)  # the younger origins inherit the error
            usual = max(variances[0], float(ratio(n_now[age], n_past[age])) ** 2 * plain_squares[age])
            allowed = max(_MOST_AMPLIFICATION**2 * usual, (_IMMATERIAL * reserve / n_passing) ** 2)
            credibility[age, 1:] = np.minimum(ratio(allowed, np.abs(variances[1:]), 1.0), 1)
        return credibility

    @cached_property
    def _latest_ages(self) -> Ints:
        """The ages from which some origin is projected."""
        ages = np.unique(self.segment.grid.reached - 1)
        return ages[ages < self.segment.grid.n_ages - 1]

    def _regress(self, weights: Weights) -> tuple[Floats, Ints, Floats]:
        """Slopes, ages x replicates x features x later ages; each regression's rank; and the tails."""
        grid, width, count = self.segment.grid, len(self.features.names), weights.count
        gram, known = np.zeros((grid.n_ages, count, width, width)), np.zeros((grid.n_ages, count, width, grid.n_ages))
        onward = np.zeros((grid.n_ages, grid.n_origins, count, width, width))
        cumulative = np.zeros((grid.n_origins, grid.n_ages, count))
        for block, weight in self._blocks(weights):
            losses = block.losses(self.segment.basis)
            last, steps = losses.shape[1] - 1, np.diff(losses, axis=1)
            cumulative[block.origin, : last + 1] += losses.T @ weight
            now = self.features.at(block, last)
            for age in np.flatnonzero(self.ladder.usable[block.origin]).tolist():
                until = int(self._seen_until[block.origin, age])
                then, later = self.features.at(block, age), now if until == last else self.features.at(block, until)
                products = _weighted_products(
                    self.features.instruments(block, age, then), np.hstack([then, later, steps[:, age:until]]), weight
                )
                gram[age] += products[:, :, :width]
                onward[age, block.origin] += products[:, :, width : 2 * width]
                known[age, :, :, age + 1 : until + 1] += products[:, :, 2 * width :]
        slopes, ranks = np.zeros_like(known), np.zeros((grid.n_ages, count), int)
        for age in reversed(range(grid.n_ages - 1)):
            inverse, ranks[age] = self._blended_inverse(gram[age], self._credibility[age])
            slopes[age] = inverse @ (known[age] + (onward[age] @ slopes[self._seen_until[:, age]]).sum(axis=0))
        return slopes, ranks, self.ladder.links(cumulative)[0][-1]

    def _blended_inverse(self, gram: Floats, credibility: Floats) -> tuple[Floats, Ints]:
        """What turns an age's sums into its slopes, as a blend of the feature sets' regressions; and the full rank."""
        sets = self.features.nested_sets
        inverse, rank = _inverse_on(gram, sets[-1])
        blended, left = credibility[-1] * inverse, 1 - credibility[-1]
        for columns, weight in zip(sets[-2::-1], credibility[-2::-1], strict=True):
            if left:
                blended += left * weight * _inverse_on(gram, columns)[0]
                left *= 1 - weight
        return blended, rank

    def _by_lag(self, slopes: Floats, latest: Floats, tail: Floats) -> Floats:
        """Origins x lags x (ages + 1) x replicates: the increments of reported claims."""
        own = slopes[self.segment.grid.reached - 1]
        future = np.moveaxis(np.moveaxis(latest[:, :, 1:], 3, 1) @ own, 1, 3)
        return np.concatenate([future, ((latest[:, :, 0] + future.sum(axis=2)) * (tail - 1))[:, :, None]], axis=2)

    def _projection(self, by_lag: Floats, latest: Floats, fallbacks: Mask, ultimates: Floats | None) -> Projection:
        late = self._late_reports.by_age(latest[:, :, 0] + by_lag.sum(axis=2) if ultimates is None else ultimates)
        return Projection(latest[:, :, 0].sum(axis=1), by_lag.sum(axis=1) + late, fallbacks, late)

    def expected_at(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x (ages + 1): losses by each later age, as expected from what was known at `age`."""
        paths = block.losses(self.segment.basis)[:, age, None] + (
            self.features.at(block, age) @ self.slopes[age, 0]
        ).cumsum(axis=1)
        return np.column_stack([paths, paths[:, -1] * self.tail])

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        return self.expected_at(block, block.paid.shape[1] - 1)[:, ages]

    def coefficients(self) -> pl.DataFrame:
        """What each feature adds to a claim's development from each age on."""
        ages, names = self.segment.grid.ages[:-1], self.features.names
        slopes = self.slopes[:-1, 0].sum(axis=2)
        return pl.DataFrame(
            {"age": np.repeat(ages, len(names)), "term": names * len(ages), "estimate": slopes.ravel()},
            {"age": pl.Int64, "term": pl.String, "estimate": pl.Float64},
        )

    def idle_settings(self) -> list[str]:
        """Warnings about the settings that this fit honours, but that have nothing to act on."""
        recipe, warnings = self.features.recipe, []
        if self.model.inflation == "fitted":
            warnings.append('model.inflation = "fitted" was not used by direct. Give a rate, or set direct.trend.')
        elif self.model.inflation and not {"intercept", "nil", "open"} & set(recipe.own):
            warnings.append("model.inflation was not used by direct, as none of its features is an amount of money.")
        if (self.model.formula or recipe.trend) and not recipe.carriers:
            warnings.append("model.formula and direct.trend were not used by direct, as no feature can carry them.")
        return warnings

    @property
    def warnings(self) -> list[str]:
        return [*self.features.warnings, *self.thin_warnings, *tail_warnings(self.model.tail, self.ladder.factors[:-1])]

    @property
    def thin_warnings(self) -> list[str]:
        ages, warnings = self.segment.grid.ages, []
        if aliased := [ages[age] for age in self._latest_ages if self._ranks[age, 0] < len(self.features.names)]:
            warnings.append(
                f"direct: at ages {listing(aliased)}, some features are aliased or never seen, so the smallest "
                "coefficients that fit are used."
            )
        if thin := [ages[age] for age in self._latest_ages if self._credibility[age, -1] < 1]:
            warnings.append(
                f"direct: at ages {listing(thin)}, too few claims are still moving to support every feature, so the "
                "fit there leans on a simpler one."
            )
        return warnings


def _weighted_products(left: Floats, right: Floats, weight: Floats) -> Floats:
    """Replicates x left x right: the sum over claims of weight x left x right. Most entries of `left` are zero."""
    products = np.empty((weight.shape[1], left.shape[1], right.shape[1]))
    for column, values in enumerate(left.T):
        own = np.flatnonzero(values) if np.count_nonzero(values) < len(values) / 2 else slice(None)
        products[:, column] = weight[own].T @ (values[own, None] * right[own])
    return products


def _inverse_on(gram: Floats, columns: Ints) -> tuple[Floats, Ints]:
    """The inverse for a regression on some columns, with zeros for the others; and its rank."""
    inverse = np.zeros_like(gram)
    inverse[:, columns[:, None], columns], rank = _pseudo_inverse(gram[:, columns[:, None], columns])
    return inverse, rank


def _pseudo_inverse(gram: Floats) -> tuple[Floats, Ints]:
    root = np.sqrt(np.abs(np.einsum("rii->ri", gram)))
    scale = ratio(1.0, root[:, :, None] * root[:, None, :])
    left, values, right = np.linalg.svd(gram * scale)
    kept = values > _SINGULAR
    return (right.swapaxes(1, 2) * ratio(1.0, values * kept)[:, None]) @ left.swapaxes(1, 2) * scale, kept.sum(axis=1)
