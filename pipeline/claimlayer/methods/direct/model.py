"""The direct model: what a claim has still to pay, regressed on what is known of it now.

Status and case reserves change over time, so layers would have to project them. Instead, going back from the last
age, each later increment (seen, or else predicted by a later regression) is regressed on the features at that age.
Being linear, this needs only weighted sums of products, and the increments give the cash flows.

At a late age a few open claims may have to carry many coefficients. The regression then passes through them, and its
prediction for other claims can be anything. So each age also has simpler regressions, without the covariates and then
on the core features alone, and moves toward them as far as its own prediction is unstable; see `_credibility`.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import UnitWeights, Weights, weighted_blocks
from claimlayer.errors import InputError, listing
from claimlayer.methods.claim_method import CLAIM_MODEL_KEYS, ClaimMethod
from claimlayer.methods.claim_states.revisions import revision_moments
from claimlayer.methods.direct.features import Features, Recipe
from claimlayer.methods.layers.late_reports import LateReports
from claimlayer.methods.process import Moments
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import keys_of
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.tail import tail_warnings
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.numerics.encoding import Encoding
from claimlayer.study.model_section import ModelSection

_SINGULAR = 1e-9  # a smaller singular value, of a matrix with a unit diagonal, is an aliased direction
_MOST_AMPLIFICATION = 3.0  # a regression's noise over the core one's; more features cost a sound fit far less than this
_IMMATERIAL = 0.05  # of the reserve: noise that is within the error of any estimate


class _Regressions(NamedTuple):
    """`slopes` is ages x replicates x features x later ages, `ranks` ages x replicates, and `tail` by replicate."""

    slopes: Floats
    ranks: Ints
    tail: Floats


class _LatestSums(NamedTuple):
    """The claims on the valuation date, by origin and report lag: their losses, and their features, x replicates."""

    losses: Floats
    features: Floats


class Direct(ClaimMethod):
    """The direct model, fitted. `slopes` and `tail` are the point estimate's."""

    honours = CLAIM_MODEL_KEYS | keys_of("model", "direct")
    coefficients_table = "direct_coefficients"

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        super().__init__(segment, model)
        self.triangle = Triangle(segment)
        self.features = Features(segment, model)
        self.ladder = Ladder(self.triangle, self.honoured_part(model))
        self.usable = self.ladder.usable
        self._latest = self._latest_sums(UnitWeights())
        self._estimate = self._regress(UnitWeights())
        self.slopes = self._estimate.slopes
        self.tail = float(self._estimate.tail[0])
        by_lag = self._increments(self._estimate, self._latest).sum(axis=0)[..., 0]
        self._late_reports = LateReports.of(segment, self.usable, by_lag)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        """Case reserves tell it what is left whatever the pace of payments, so long as their strength is steady."""
        return frozenset({"inflation", "settlement_speed" if segment.incurred is None else "case_adequacy"})

    def for_last_origin(self, segment: Segment) -> Direct:
        """The same model on the claims from which a part origin learns, whose late ages are too thin for a tail."""
        return Direct(segment, self.model.model_copy(update={"tail": self.tail}))

    # The projection.

    @cached_property
    def point(self) -> Projection:
        increments = self._increments(self._estimate, self._latest)
        return self._projection(self._latest, increments, self._unreported(self._latest, increments), np.zeros(1, bool))

    def resample(self, weights: Weights) -> Refit:
        """An origin's volume is estimated from its claims, so both projections take the resample's late reports."""
        regressions, latest = self._regress(weights), self._latest_sums(weights)
        has_lost_rank = (regressions.ranks - self._estimate.ranks).min(axis=0) < 0
        increments = self._increments(regressions, latest)
        unreported = self._unreported(latest, increments)
        return Refit(
            self._projection(latest, increments, unreported, has_lost_rank),
            self._projection(self._latest, self._increments(regressions, self._latest), unreported, has_lost_rank),
        )

    def _latest_sums(self, weights: Weights) -> _LatestSums:
        grid = self.segment.grid
        sums = np.zeros((grid.n_origins, grid.n_ages, 1 + len(self.features.names), weights.count))
        for block, weight in weighted_blocks(self.segment, weights):
            losses = block.losses(self.segment.basis)
            values = np.column_stack([losses[:, -1], self.features.at(block, losses.shape[1] - 1)])
            for lag in np.unique(block.report_age):
                has_lag = block.report_age == lag
                sums[block.origin, lag] += values[has_lag].T @ weight[has_lag]
        return _LatestSums(sums[:, :, 0], sums[:, :, 1:])

    def _increments(self, regressions: _Regressions, latest: _LatestSums) -> Floats:
        """Origins x lags x (ages + 1) x replicates: the future increments of reported claims, the tail last."""
        slopes_of_origin = regressions.slopes[self.segment.grid.reached - 1]
        future = np.moveaxis(np.moveaxis(latest.features, 3, 1) @ slopes_of_origin, 1, 3)
        tail = (latest.losses + future.sum(axis=2)) * (regressions.tail - 1)
        return np.concatenate([future, tail[:, :, None]], axis=2)

    def _unreported(self, latest: _LatestSums, increments: Floats) -> Floats:
        return self._late_reports.by_age(latest.losses + increments.sum(axis=2))

    @staticmethod
    def _projection(latest: _LatestSums, increments: Floats, unreported: Floats, fallbacks: Mask) -> Projection:
        return Projection(latest.losses.sum(axis=1), increments.sum(axis=1) + unreported, fallbacks, unreported)

    def expected_at(self, block: ClaimBlock, age: int) -> Floats:
        """Claims x (ages + 1): losses by each later age, as expected from what was known at `age`."""
        increments = self.features.at(block, age) @ self.slopes[age, 0]
        paths = block.losses(self.segment.basis)[:, age, None] + increments.cumsum(axis=1)
        return np.column_stack([paths, paths[:, -1] * self.tail])

    def ultimates_at(self, block: ClaimBlock, ages: range) -> Floats:
        """Claims x `ages`: the ultimate that was expected of each claim at each of them."""
        return np.column_stack([self.expected_at(block, age)[:, -1] for age in ages])

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        return self.expected_at(block, block.paid.shape[1] - 1)[:, ages]

    # The regressions.

    def _regress(self, weights: Weights) -> _Regressions:
        """Solve each age's normal equations, from the last age back.

        With X the features at an age and W the claims' weights, `gram` is X'WX. The target is each later increment:
        `seen` is X'W times those that were observed, and the rest are later features times their slopes, for which
        `onward` holds X'W times those features.
        """
        grid, width, count = self.segment.grid, len(self.features.names), weights.count
        gram, seen = np.zeros((grid.n_ages, count, width, width)), np.zeros((grid.n_ages, count, width, grid.n_ages))
        onward = np.zeros((grid.n_ages, grid.n_origins, count, width, width))
        cumulative = np.zeros((grid.n_origins, grid.n_ages, count))
        for block, weight in weighted_blocks(self.segment, weights):
            losses = block.losses(self.segment.basis)
            last, steps = losses.shape[1] - 1, np.diff(losses, axis=1)
            cumulative[block.origin, : last + 1] += losses.T @ weight
            latest_features = self.features.at(block, last)
            for age in np.flatnonzero(self.usable[block.origin]).tolist():
                until = int(self._seen_until[block.origin, age])
                features = self.features.at(block, age)
                later_features = latest_features if until == last else self.features.at(block, until)
                columns = np.hstack([features, later_features, steps[:, age:until]])
                products = _weighted_products(self.features.weighted(block, age, features), columns, weight)
                gram[age] += products[:, :, :width]
                onward[age, block.origin] += products[:, :, width : 2 * width]
                seen[age, :, :, age + 1 : until + 1] += products[:, :, 2 * width :]
        slopes, ranks = np.zeros_like(seen), np.zeros((grid.n_ages, count), int)
        for age in reversed(range(grid.n_ages - 1)):
            inverse, ranks[age] = self._blended_inverse(gram[age], self._credibility[age])
            predicted = (onward[age] @ slopes[self._seen_until[:, age]]).sum(axis=0)
            slopes[age] = inverse @ (seen[age] + predicted)
        return _Regressions(slopes, ranks, self.ladder.links(cumulative)[0][-1])

    @cached_property
    def _seen_until(self) -> Ints:
        """Origins x ages: how far an age's regression follows an origin's own increments. Later ones are predicted.

        It stops at the first step from which the study leaves out any ratio. An excluded increment then reaches no
        earlier age either, and on paid alone the model keeps the chain ladder's links.
        """
        grid = self.segment.grid
        is_restricted = (self.usable != self.triangle.pairs).any(axis=0)
        stops = np.full(grid.n_ages, grid.n_ages - 1)
        for age in reversed(range(grid.n_ages - 1)):
            ends_here = is_restricted[age : age + 2].any()
            stops[age] = age + 1 if ends_here else stops[age + 1]
        return np.asarray(np.minimum(stops, grid.reached[:, None] - 1))

    @cached_property
    def _credibility(self) -> Floats:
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
            for age in np.intersect1d(np.flatnonzero(self.usable[block.origin]), self._latest_ages).tolist():
                features = self.features.at(block, age)
                weighted = self.features.weighted(block, age, features)
                gram[age] += weighted.T @ features
                noise = weighted * steps[:, age, None]
                squares[age] += noise.T @ noise
                reported = steps[block.report_age <= age, age]
                n_past[age] += len(reported)
                plain_squares[age] += reported @ reported
        case_reserves = self.triangle.latest - self.triangle.paid_to_date
        reserve = np.abs(self.ladder.project(self.triangle.as_replicate).future.sum(axis=(1, 2)) + case_reserves).sum()
        for age in self._latest_ages:
            wanted = self._latest.features[grid.reached - 1 == age, :, :, 0].sum(axis=(0, 1))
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

    # What the rest of the pipeline asks of any method.

    @property
    def replicate_bytes(self) -> int:
        """The normal equations and projections of every origin and age, and the products over one block."""
        width, grid = len(self.features.names), self.segment.grid
        for_each_cell = width**2 + 4 * grid.n_ages + 4 * width
        return 8 * (grid.n_origins * grid.n_ages * for_each_cell + 2 * width * max(self.segment.block_sizes))

    def reported_process(self, history: Direct, horizon: Mask) -> Moments:
        return revision_moments(self, history, horizon)

    def tables(self) -> dict[str, pl.DataFrame]:
        """What each feature adds to a claim's development from each age on."""
        ages, names = self.segment.grid.ages[:-1], self.features.names
        slopes = self.slopes[:-1, 0].sum(axis=2)
        coefficients = pl.DataFrame(
            {"age": np.repeat(ages, len(names)), "term": names * len(ages), "estimate": slopes.ravel()},
            {"age": pl.Int64, "term": pl.String, "estimate": pl.Float64},
        )
        return {"direct_coefficients": coefficients}

    def unused_settings(self) -> list[str]:
        """Warnings about the settings that this fit honours, but that have nothing to act on."""
        recipe, warnings = self.features.recipe, []
        if self.model.inflation == "fitted":
            warnings.append(
                'model.inflation = "fitted" was not used by direct. Give a rate, or set model.direct.trend.'
            )
        elif self.model.inflation and not {"intercept", "nil", "open"} & set(recipe.basic):
            warnings.append("model.inflation was not used by direct, as none of its features is an amount of money.")
        if (self.model.formula or recipe.trend) and not recipe.carriers:
            warnings.append(
                "model.formula and model.direct.trend were not used by direct, as no feature can carry them."
            )
        return warnings

    def warnings(self) -> list[str]:
        blanks = self.features.encoding.blanks(self.segment.covariates)
        return [*blanks, *self.thin_warnings(), *tail_warnings(self.model.tail, self.ladder.factors[:-1])]

    def thin_warnings(self) -> list[str]:
        ages, warnings = self.segment.grid.ages, []
        if aliased := [
            ages[age] for age in self._latest_ages if self._estimate.ranks[age, 0] < len(self.features.names)
        ]:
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

    def saved_form(self) -> dict[str, Any]:
        """The slopes are ages x features, summed over the later ages."""
        return {
            "encoding": self.features.encoding.saved_form(),
            "recipe": self.features.recipe.saved_form(),
            "slopes": self.slopes[:, 0].sum(axis=2).tolist(),
            "tail": self.tail,
        }

    @staticmethod
    def score(saved: dict[str, Any], claims: NewClaims) -> Scores:
        new = Encoding.from_saved(saved["encoding"]).design_of_new(claims.covariates, len(claims.age))
        if new.has_unknown_level.any():
            row = new.has_unknown_level.argmax() + 1
            raise InputError(f"The direct model cannot score a level that it never saw (first: row {row}).")
        recipe, terms = Recipe.from_saved(saved["recipe"]), new.design.matrix[:, 1:]
        features = recipe.matrix(claims.paid, claims.case_reserve, claims.is_open, claims.years, terms)
        slopes = np.array(saved["slopes"]).take(claims.age, axis=0, mode="clip")
        return Scores((claims.losses + (features * slopes).sum(axis=1)) * saved["tail"], new.has_unknown_level)


def _weighted_products(left: Floats, right: Floats, weight: Floats) -> Floats:
    """Replicates x left x right: the sum over claims of weight x left x right. Most entries of `left` are zero."""
    products = np.empty((weight.shape[1], left.shape[1], right.shape[1]))
    for column, values in enumerate(left.T):
        claims = np.flatnonzero(values) if np.count_nonzero(values) < len(values) / 2 else slice(None)
        products[:, column] = weight[claims].T @ (values[claims, None] * right[claims])
    return products


def _inverse_on(gram: Floats, columns: Ints) -> tuple[Floats, Ints]:
    """The inverse for a regression on some columns, with zeros for the others; and its rank."""
    inverse = np.zeros_like(gram)
    inverse[:, columns[:, None], columns], rank = _pseudo_inverse(gram[:, columns[:, None], columns])
    return inverse, rank


def _pseudo_inverse(gram: Floats) -> tuple[Floats, Ints]:
    """Each replicate's pseudo-inverse and rank, found at a unit diagonal so that the features' units do not matter."""
    root = np.sqrt(np.abs(np.einsum("rii->ri", gram)))
    scale = ratio(1.0, root[:, :, None] * root[:, None, :])
    left, values, right = np.linalg.svd(gram * scale)
    kept = values > _SINGULAR
    return (right.swapaxes(1, 2) * ratio(1.0, values * kept)[:, None]) @ left.swapaxes(1, 2) * scale, kept.sum(axis=1)
