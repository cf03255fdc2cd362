"""The layered model of one segment: every layer fitted and every cell projected, for any weights.

The package's docstring has the equation and the glossary. A fit takes four steps:

1. Sum the claims into records and cells (`CollapsedClaims`).
2. Give each layer its columns (`CollapsedClaims.layers`).
3. Fit the layers on those sums (`Fitter.fit`).
4. Roll the cells through them, and add the claims that are not yet reported (`Layered._project`).

A replicate repeats the sums and the last two steps under other weights (`Layered.resample`).
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import UnitWeights, Weights
from claimlayer.errors import SettingError, listing
from claimlayer.methods.claim_method import CLAIM_MODEL_KEYS, ClaimFit, ClaimMethod
from claimlayer.methods.layers.cells import Cells, Holdings
from claimlayer.methods.layers.columns import NIL, POLICY, Columns
from claimlayer.methods.layers.covariate_rows import covariate_rows
from claimlayer.methods.layers.fitter import Fitter
from claimlayer.methods.layers.inference import Inference
from claimlayer.methods.layers.late_reports import LateReports
from claimlayer.methods.layers.layer import Layer, LayerFit
from claimlayer.methods.layers.roll import PooledCells, Rolled, as_views, roll
from claimlayer.methods.layers.saved import save_layers, score_layers
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import EXPOSURE, PRIOR_KEYS, keys_of
from claimlayer.methods.triangles.ladder import usable_pairs
from claimlayer.methods.triangles.layers_leaning import leaning_of
from claimlayer.methods.triangles.tail import tail_factors
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, sum_by
from claimlayer.numerics.encoding import Encoding
from claimlayer.numerics.levels import REPORT_LAG
from claimlayer.periods import Grid
from claimlayer.study.model_section import ModelSection

REPORTED_LATER = "reported later in its origin"  # a covariate of the fit for a part origin


class CollapsedClaims:
    """A segment's claims as cells, with each formula's design on their rows. Fits with fewer covariates share it."""

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        _check_layer_names(model, segment.grid)
        self.model = model
        self.triangle = Triangle(segment)
        is_proportional = model.ibnr == "proportional"
        of_policies = segment.exposure.covariates if segment.exposure and not is_proportional else None
        self.encodings = {
            formula: Encoding.learn(formula, segment.covariates, of_policies) for formula in model.formulas
        }
        rows = covariate_rows(
            segment, model.modelled, with_policies=not is_proportional, by_origin=bool(model.inflation)
        )
        if model.learner == "glm":  # another learner's fit may depend on the order of its rows
            rows = rows.in_order_of_claims()
        self.cells = Cells(segment, rows, usable_pairs(self.triangle, model), is_proportional=is_proportional)
        self._designs = {
            formula: encoding.design(rows.frame, rows.count) for formula, encoding in self.encodings.items()
        }
        self.sums = self.cells.sums(UnitWeights())

    def layers(self, covariates: Collection[str]) -> list[Layer]:
        """Each layer with the columns of its formula, less the terms that use any other than these covariates."""
        model, cells = self.model, self.cells
        available: dict[int, list[str]] = {}  # by from-zero kind in use, the covariates that its records have
        if cells.has_nil_claims:
            available[NIL] = model.modelled
        if cells.rows.policies:
            available[POLICY] = cells.rows.policies.covariates
        asked = model.modelled if model.interactions is True else model.interactions or ()
        interacted = {kind: [name for name in names if name in asked] for kind, names in available.items()}

        # The GLM for leaving zero has no developed claims, so the shared columns are the nil claims' own, and policies
        # always get theirs. Where nil claims' amounts are a level's own, so is their chance of leaving, even if none.
        leaving_interacted, leaving_grouped = dict(available), dict(available)
        if NIL in available:
            leaving_interacted[NIL], leaving_grouped[NIL] = [], interacted[NIL]

        columns = {}
        for formula, whole_design in self._designs.items():
            design, frame = whole_design.within(covariates), cells.rows.frame
            columns[formula] = (
                Columns(design, frame, interacted),
                Columns(design, frame, leaving_interacted, leaving_grouped),
            )
        return [
            Layer(number, cells, *columns[model.formula_of(age)], model.learner)
            for number, age in enumerate(cells.segment.grid.ages[1:])
        ]


class _Prepared(NamedTuple):
    """All that comes before the layers are fitted. `tuning` is the table of candidates, if shrinkage was chosen."""

    collapsed: CollapsedClaims
    fitter: Fitter
    tuning: pl.DataFrame | None = None

    @classmethod
    def of(cls, segment: Segment, model: ModelSection) -> _Prepared:
        collapsed = CollapsedClaims(segment, model)
        fitter = Fitter(collapsed.layers(model.modelled), model.inflation)
        if model.shrinkage and model.modelled:
            return cls(collapsed, *fitter.tuned(collapsed.cells, model.shrinkage))
        return cls(collapsed, fitter)


class Layered(ClaimMethod):
    """Guszcza and Lommele's model, fitted. `fits` and `tail` are the point estimate's."""

    honours = (
        CLAIM_MODEL_KEYS
        | keys_of("model", "layer_formulas", "ibnr", "interactions", "learner", "shrinkage", "screen")
        | EXPOSURE
        | PRIOR_KEYS
    )
    coefficients_table = "coefficients"

    def __init__(self, segment: Segment, model: ModelSection, prepared: _Prepared | None = None) -> None:
        """`prepared` is for a fit that shares another's sums and shrinkage; see `with_only`."""
        super().__init__(segment, model)
        collapsed, fitter, tuning = prepared or _Prepared.of(segment, model)
        self.collapsed = collapsed
        self.cells = collapsed.cells
        self.layers = fitter.layers
        self._fitter = fitter
        self._tuning = tuning
        self.fits = fitter.fit(collapsed.sums)
        tails, lacks_tail = self._tails(self.fits, 1)
        self.tail = float(tails[0])
        self._lacks_tail = lacks_tail[0]

    @classmethod
    def fit(cls, segment: Segment, model: ModelSection) -> ClaimFit[Self]:
        fit = super().fit(segment, model)
        return replace(fit, leaning=leaning_of(segment, model)) if model.pool or model.benchmark else fit

    def with_only(self, covariates: Collection[str]) -> Layered:
        """The same model on the same sums and with the same shrinkage, less the terms that use any other covariate."""
        layers = self.collapsed.layers({*covariates, REPORTED_LATER})
        fitter = replace(self._fitter, layers=layers)
        return Layered(self.segment, self.model, _Prepared(self.collapsed, fitter, self._tuning))

    def for_last_origin(self, segment: Segment) -> Layered:
        """The same model on the claims from which a part origin learns, whose late ages are too thin for a tail.

        The part origin's claims were all reported within its first months. At any later age they are further along
        than those reported afterwards, and the chain ladder by report lag would multiply any error in them several
        times. So the claims reported later get links and amounts of their own.
        """
        model = self.model.model_copy(update={"tail": self.tail})
        age = segment.grid.reached[-1] - 1
        is_later = np.concatenate([block.report_age > age for block in segment.blocks or ()])
        if model.ibnr == "indicator" and not segment.exposure and is_later.any() and REPORT_LAG not in model.modelled:
            model = model.adding(REPORTED_LATER)
            if model.interactions is not True:
                model = model.model_copy(update={"interactions": (*(model.interactions or ()), REPORTED_LATER)})
            later = pl.Series(REPORTED_LATER, is_later, pl.Float64)
            segment = replace(segment, covariates=pl.DataFrame([*segment.covariates, later]))
        return Layered(segment, model)

    # The projection.

    @cached_property
    def point(self) -> Projection:
        (projection,) = self._project(self.fits, self._point_rolled, np.zeros(1, bool), self.collapsed.sums.holdings)
        return projection

    def resample(self, weights: Weights) -> Refit:
        """Refit every layer on the resampled claims. Project those claims, and also the actual ones."""
        sums = self.cells.sums(weights)
        fits = self._fitter.fit(sums, self.fits)
        tail, lacks_tail = self._tails(fits, weights.count)
        views = sums.holdings, self.collapsed.sums.holdings
        rolled = self._roll_by_origin(fits, tail, as_views(*views))
        fallbacks = (lacks_tail & ~self._lacks_tail) | self._pools_more_than_estimate(rolled.pooled, weights.count)
        return Refit(*self._project(fits, rolled, fallbacks, *views))

    @cached_property
    def _point_rolled(self) -> Rolled:
        return self._roll_by_origin(self.fits, np.array([self.tail]), as_views(self.collapsed.sums.holdings))

    @property
    def pooled_cells(self) -> list[PooledCells]:
        """By layer, the cells that take a pooled rate in the point estimate."""
        return self._point_rolled.pooled

    def _roll_by_origin(self, fits: list[LayerFit], tail: Floats, holdings: Holdings) -> Rolled:
        """Each origin has two groups, in turn: its reported claims, and its claim-free policies."""
        projected, n_origins = self.cells.projected, self.segment.grid.n_origins
        group = np.ravel_multi_index((projected.origin, projected.is_policy.astype(int)), (n_origins, 2))
        return roll(projected, holdings, self.layers, fits, tail, group=group, n_groups=2 * n_origins)

    def _project(self, fits: list[LayerFit], rolled: Rolled, fallbacks: Mask, *views: Holdings) -> list[Projection]:
        """Add the unreported claims by the model's route. Returns one projection for each view that was rolled."""
        projected, grid = self.cells.projected, self.segment.grid
        by_view = [sum_by(projected.origin, view.losses, grid.n_origins) for view in views]
        latest = np.concatenate(np.broadcast_arrays(*by_view), axis=1)
        of_claims, of_policies = rolled.increments[::2], rolled.increments[1::2]
        future, unreported = of_claims + of_policies, of_policies
        if self.cells.is_proportional:
            cumulative = latest[:, None] + future.cumsum(axis=1)
            loaded = cumulative * (1 - self._reported_shares(fits, future.shape[-1])[:, :, None])
            unreported = np.diff(loaded, axis=1, prepend=0.0)
        elif self.late_reports:
            # An origin's volume is estimated from its claims, so every view takes that of the first, the resample.
            shape = grid.n_origins, grid.n_ages
            by_lag = np.ravel_multi_index((projected.origin, projected.lag), shape)
            ultimates = sum_by(by_lag, rolled.ultimates[:, 0], grid.n_origins * grid.n_ages).reshape(*shape, -1)
            unreported = np.broadcast_to(self.late_reports.by_age(ultimates)[:, :, None], future.shape)
            future = future + unreported
        for fit in fits:
            fallbacks = fallbacks | fit.has_lost_trend
        return [
            Projection(latest[:, view], future[:, :, view], fallbacks, unreported[:, :, view])
            for view in range(len(views))
        ]

    def _pools_more_than_estimate(self, pooled: list[PooledCells], n_replicates: int) -> Mask:
        """The replicates that need a pooled rate in some cell where the point estimate does not."""
        pools_more = np.zeros(n_replicates, bool)
        for in_replicates, in_estimate in zip(pooled, self.pooled_cells, strict=True):
            for kind, is_pooled in in_replicates.items():
                if is_pooled is not None:
                    usual = in_estimate[kind]
                    pools_more |= (is_pooled if usual is None else is_pooled & ~usual).any(axis=0)
        return pools_more

    def _reported_shares(self, fits: list[LayerFit], n_replicates: int) -> Floats:
        """Origins x (ages + 1) x replicates: the share of the projected losses that is on claims reported by now.

        It is 1 unless the route is proportional, where each link also brings in the claims reported in its step.
        """
        grid = self.segment.grid
        shares = np.ones((grid.n_origins, grid.n_ages + 1, n_replicates))
        if self.cells.is_proportional:
            for layer, fit in zip(self.layers, fits, strict=True):
                shares[grid.reached <= layer.number + 1, layer.number + 1] = 1 - fit.new_share
        return shares.cumprod(axis=1)

    @cached_property
    def late_reports(self) -> LateReports | None:
        """The chain ladder by report lag, if that is the route to the unreported claims."""
        if not self.cells.is_by_lag:
            return None
        holdings = as_views(self.collapsed.sums.holdings)
        by_lag = self._roll_point(holdings, self.cells.projected.lag, self.segment.grid.n_ages)
        return LateReports.of(self.segment, self.cells.usable, by_lag[:, :, 0])

    @property
    def links(self) -> Floats:
        """The point estimate's links with no covariates, to which a tail is fitted."""
        return self._links(self.fits, 1)[:, 0]

    def _links(self, fits: list[LayerFit], n_replicates: int) -> Floats:
        """Layers x replicates: the chain ladder's own links, which count newly reported claims by any route."""
        links = [fit.link * (1 + fit.new_share) if self.cells.is_by_lag else fit.link for fit in fits]
        return np.reshape(links, (len(fits), n_replicates))

    def _tails(self, fits: list[LayerFit], n_replicates: int) -> tuple[Floats, Mask]:
        return tail_factors(self.model.tail, self._links(fits, n_replicates))

    # The point estimate in more detail.

    def _roll_point(self, holdings: Holdings, group: Ints, n_groups: int) -> Floats:
        """Groups x (ages + 1) x views: the increments as some holdings go through the point estimate's layers."""
        tail = np.array([self.tail])
        rolled = roll(self.cells.projected, holdings, self.layers, self.fits, tail, group=group, n_groups=n_groups)
        return rolled.increments[..., 0]

    def origin_paths(self) -> Floats:
        """Origins x (ages + 1) x 2: the future increments of the claims with losses, and those of the nil claims."""
        actual = self.collapsed.sums.holdings
        holdings = self._two_views(actual.losses, actual.nil_claims)
        return self._roll_point(holdings, self.cells.projected.origin, self.segment.grid.n_origins)

    def _two_views(self, losses: Floats, nil_claims: Floats) -> Holdings:
        """Holdings whose first view has only these losses, and whose second has only these nil claims."""
        no_policies = np.zeros((len(self.cells.projected.policies), 1, 1))
        return as_views(
            Holdings(losses, np.zeros_like(nil_claims), no_policies),
            Holdings(np.zeros_like(losses), nil_claims, no_policies),
        )

    @cached_property
    def _unit_paths(self) -> Floats:
        """Cells x (ages + 1) x 2: what a unit of losses becomes by each age, and what one nil claim does."""
        projected = self.cells.projected
        units = self._two_views(np.ones((len(projected), 1, 1)), np.ones((len(projected.nil), 1, 1)))
        paths = self._roll_point(units, np.arange(len(projected)), len(projected))
        paths[:, 0, 0] = 1.0  # the unit itself
        return np.asarray(paths.cumsum(axis=1) * self._reported_shares(self.fits, 1)[projected.origin])

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """The projection is linear, so a claim's path is its losses times its cell's path for a unit."""
        latest = block.losses(self.segment.basis)[:, -1:]
        paths = self._unit_paths[self.cells.cell_of(block)[:, None], ages]
        return np.where(latest == 0, paths[:, :, 1], latest * paths[:, :, 0])

    # What the rest of the pipeline asks of any method.

    @property
    def replicate_bytes(self) -> int:
        """The sums; the holdings and rates of each cell; the solver's work on each column; and the projections."""
        n_columns = sum(len(layer.columns.names) for layer in self.layers)
        return 8 * (self.cells.n_sums + 6 * len(self.cells.projected) + 50 * n_columns + 12 * self.point.future.size)

    @property
    def loads_known_losses(self) -> bool:
        return self.cells.is_proportional

    @property
    def counts_claims(self) -> bool:
        """Whether it goes by numbers of claims or policies anywhere. If not, it is the proportional route's fit."""
        return self.cells.has_nil_claims or self.cells.is_by_lag or self.cells.rows.policies is not None

    @cached_property
    def _inference(self) -> Inference:
        return Inference(self)

    def tables(self) -> dict[str, pl.DataFrame]:
        tables = {"coefficients": self._inference.coefficients()}
        if self._tuning is not None:
            tables["shrinkage"] = self._tuning
        return tables

    def warnings(self) -> list[str]:
        return self._inference.warnings()

    def thin_warnings(self) -> list[str]:
        return self._inference.thin_warnings()

    def unused_settings(self) -> list[str]:
        return self._inference.unused_settings()

    def saved_form(self) -> dict[str, Any]:
        return save_layers(self)

    @staticmethod
    def score(saved: dict[str, Any], claims: NewClaims) -> Scores:
        """Only a part origin's fit has the covariate REPORTED_LATER, and none of that origin's claims was."""
        covariates = claims.covariates.with_columns(pl.lit(0.0).alias(REPORTED_LATER))
        return score_layers(saved, replace(claims, covariates=covariates))


def _check_layer_names(model: ModelSection, grid: Grid) -> None:
    """Refuse a formula for an age that is no layer's. One beyond the last is allowed, as a backtest has fewer."""
    for key in model.layer_formulas:
        steps, remainder = divmod(int(key.strip("M+")) - grid.ages[0], grid.calendar.development_months)
        if remainder or steps < 1:
            layers = listing([f"M{age}" for age in grid.ages[1:]])
            raise SettingError(f"model.layer_formulas has {key}, but the layers are {layers}.")
