"""The layered model of one segment: every layer fitted and every cell projected, for any weights."""

from __future__ import annotations

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.book.levels import REPORT_LAG
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import Ones, Weights
from claimlayer.errors import SettingError, listing
from claimlayer.glm.encoding import Encoding
from claimlayer.layers.cells import Cells, State
from claimlayer.layers.columns import NIL, POLICY, Columns
from claimlayer.layers.covariate_rows import covariate_rows
from claimlayer.layers.fitter import Fitter
from claimlayer.layers.late_reports import LateReports
from claimlayer.layers.layer import Layer, LayerFit
from claimlayer.layers.roll import add_tail, advance, stood_in, sum_by
from claimlayer.periods import Grid
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.chain_ladder import usable_pairs
from claimlayer.triangles.tail import tail_factors
from claimlayer.triangles.triangle import Projection, Triangle

REPORTED_LATER = "reported later in its origin"  # a covariate of the fit for a part origin


class Layered:
    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self.segment, self.model, self.triangle = segment, model, Triangle(segment)
        _check_layer_names(model, segment.grid)
        is_proportional = model.ibnr == "proportional"
        policy_covariates = segment.exposure.covariates if segment.exposure and not is_proportional else None
        self.encodings = {text: Encoding.learn(text, segment.covariates, policy_covariates) for text in model.formulas}
        self.rows = covariate_rows(
            segment, model.modelled, with_policies=not is_proportional, by_origin=bool(model.inflation)
        )
        self.cells = Cells(segment, self.rows, usable_pairs(self.triangle, model), proportional=is_proportional)
        self._designs = {text: own.design(self.rows.frame, self.rows.count) for text, own in self.encodings.items()}
        self.totals, self.state = self.cells.totals(Ones())
        self.layers = self._layers(model.modelled)
        self.fitter, self.tuning = Fitter(self.layers, model.inflation), None
        if model.shrinkage and model.modelled:
            self.fitter, self.tuning = self.fitter.tuned(self.cells, model.shrinkage)
        self._estimate()

    def for_last_origin(self, segment: Segment) -> Layered:
        """The same model on the claims from which a part origin learns, with this fit's tail.

        The part origin's claims were all reported within its first months. At any later age they are further along
        than those reported afterwards, and the chain ladder by report lag would multiply any error in them several
        times. So the claims reported later get links and amounts of their own.
        """
        model = self.model.model_copy(update={"tail": self.tail})
        age = segment.grid.reached[-1] - 1
        is_later = np.concatenate([block.report_age > age for block in segment.blocks or ()])
        if model.ibnr == "indicator" and not segment.exposure and is_later.any() and REPORT_LAG not in model.modelled:
            named = model.interactions if isinstance(model.interactions, tuple) else ()
            interactions = True if model.interactions is True else (*named, REPORTED_LATER)
            model = model.adding(REPORTED_LATER).model_copy(update={"interactions": interactions})
            later = pl.Series(REPORTED_LATER, is_later, pl.Float64)
            segment = replace(segment, covariates=pl.DataFrame([*segment.covariates, later]))
        return Layered(segment, model)

    @property
    def links(self) -> Floats:
        """The links to which a tail is fitted."""
        return self._links(self.fits, 1)[:, 0]

    def with_only(self, covariates: Collection[str]) -> Layered:
        """The same model on the same sums, without the terms that use any other covariate."""
        other = copy(self)
        vars(other).pop("_unit_paths", None)
        other.layers = self._layers({*covariates, REPORTED_LATER})
        other.fitter = replace(self.fitter, layers=other.layers)
        other._estimate()
        return other

    def _estimate(self) -> None:
        self.fits = self.fitter.fit(self.totals)
        tails, lacks_tail = self._tails(self.fits, 1)
        self.tail, self.lacks_tail = float(tails[0]), lacks_tail[0]
        self.late_reports = self._late_reports() if self.cells.by_lag else None
        self.stand_ins: list[list[Mask | None]] = []  # by layer and kind: the moving cells that get a pooled rate
        self.point = self._project(self.fits, self._views(self.state, self.state, 1))[0]

    def _layers(self, covariates: Collection[str]) -> list[Layer]:
        named, every = self.model.interactions, self.model.modelled
        chosen = (every if named else []) if isinstance(named, bool) else named
        own = {NIL: every} if len(self.cells.population.nil) or len(self.cells.tally.keys["zero"]) else {}
        if self.rows.policies:
            own[POLICY] = self.rows.policies.covariates
        interacted = {kind: [name for name in names if name in chosen] for kind, names in own.items()}
        # Where nil claims' amounts are a level's own, so is their chance of leaving zero, even if that is none.
        grouped = own | {kind: names for kind, names in interacted.items() if kind == NIL}
        apart = {kind: [] if kind == NIL else names for kind, names in own.items()}
        columns = {
            text: [
                Columns(design.within(covariates), self.rows.frame, interacted),
                Columns(design.within(covariates), self.rows.frame, apart, grouped),
            ]
            for text, design in self._designs.items()
        }
        formulas = map(self.model.formula_of, self.segment.grid.ages[1:])
        return [
            Layer(number, self.cells, columns[text][0], columns[text][1], self.model.learner)
            for number, text in enumerate(formulas)
        ]

    def _tails(self, fits: list[LayerFit], n_replicates: int) -> tuple[Floats, Mask]:
        return tail_factors(self.model.tail, self._links(fits, n_replicates))

    def _links(self, fits: list[LayerFit], n_replicates: int) -> Floats:
        """Layers x replicates: the chain ladder's own links, which count newly reported claims by any route."""
        links = [fit.amounts.link * (1 + fit.new_share * self.cells.by_lag) for fit in fits]
        return np.reshape(links, (len(fits), n_replicates))

    @property
    def replicate_bytes(self) -> int:
        """About what one replicate holds at once."""
        widths = sum(len(layer.columns.names) for layer in self.layers)
        return 8 * (
            self.cells.tally.size + 6 * len(self.cells.population.row) + 50 * widths + 12 * self.point.future.size
        )

    def resample(self, weights: Weights) -> tuple[Projection, Projection]:
        """Refit every layer on the resampled claims. Project those claims, and also the actual ones."""
        totals, state = self.cells.totals(weights)
        resampled, actual = self._project(self.fitter.fit(totals, self.fits), self._views(state, self.state, 2))
        return resampled, actual

    @staticmethod
    def _views(first: State, second: State, count: int) -> State:
        pairs = zip(vars(first).values(), vars(second).values(), strict=True)
        return State(*(np.concatenate(np.broadcast_arrays(*pair)[:count], axis=1) for pair in pairs))

    def _project(self, fits: list[LayerFit], state: State) -> list[Projection]:
        """A projection of each view of the state, which is used up."""
        population, grid = self.cells.population, self.segment.grid
        _, n_views, n_replicates = state.amount.shape
        group = 2 * population.origin + (population.lag == grid.n_ages)  # policies are summed apart
        latest = sum_by(population.origin, state.amount, grid.n_origins)
        by_age = np.zeros((grid.n_ages + 1, grid.n_origins * 2, n_views, n_replicates))
        tail, no_tail = self._tails(fits, n_replicates)
        fallbacks = no_tail & ~self.lacks_tail
        for layer, fit in zip(self.layers, fits, strict=True):
            rates = layer.rates(fit)
            fallbacks |= fit.lost_trend | self._unusual(layer, stood_in(state, layer, rates), n_replicates)
            advance(population, state, layer, fit, rates, group, by_age[layer.number + 1])
        add_tail(state, tail, group, by_age[-1])
        parts = by_age.swapaxes(0, 1)
        future, unreported = parts[::2] + parts[1::2], parts[1::2]
        if self.cells.proportional:
            unreported = self._loaded_share(fits, latest, future)
        elif self.late_reports:
            # An origin's volume is itself estimated from its claims, so every view takes the resample's.
            ultimates = sum_by(
                population.origin * grid.n_ages + population.lag, state.amount[:, 0], grid.n_origins * grid.n_ages
            )
            late = self.late_reports.by_age(ultimates.reshape(grid.n_origins, grid.n_ages, -1))
            unreported = np.broadcast_to(late[:, :, None], future.shape)
            future = future + unreported
        return [
            Projection(latest[:, view], future[:, :, view], fallbacks, unreported[:, :, view])
            for view in range(n_views)
        ]

    def _unusual(self, layer: Layer, stand_ins: list[Mask | None], n_replicates: int) -> Mask:
        """The replicates that need a pooled rate where the point estimate, which comes first, does not."""
        if len(self.stand_ins) == layer.number:
            self.stand_ins.append(stand_ins)
        found = np.zeros(n_replicates, bool)
        for stand_in, usual in zip(stand_ins, self.stand_ins[layer.number], strict=True):
            if stand_in is not None:
                found |= (stand_in if usual is None else stand_in & ~usual).any(axis=0)
        return found

    def _kept_shares(self, fits: list[LayerFit], n_replicates: int) -> Floats:
        """Origins x (ages + 1) x replicates: under `proportional`, the share of losses on claims reported by now."""
        grid = self.segment.grid
        kept = np.ones((grid.n_origins, grid.n_ages + 1, n_replicates))
        for layer, fit in zip(self.layers, fits, strict=True):
            kept[grid.reached <= layer.number + 1, layer.number + 1] = 1 - fit.new_share * self.cells.proportional
        return kept.cumprod(axis=1)

    def _loaded_share(self, fits: list[LayerFit], latest: Floats, future: Floats) -> Floats:
        cumulative = latest[:, None] + future.cumsum(axis=1)
        return np.asarray(
            np.diff(cumulative * (1 - self._kept_shares(fits, future.shape[-1])[:, :, None]), axis=1, prepend=0.0)
        )

    def _roll(self, state: State, group: Ints, n_groups: int) -> Floats:
        """Groups x (ages + 1) x views: the increments as a state moves through the point estimate's layers."""
        by_age = np.zeros((self.segment.grid.n_ages + 1, n_groups, state.amount.shape[1], 1))
        for layer, fit in zip(self.layers, self.fits, strict=True):
            advance(self.cells.population, state, layer, fit, layer.rates(fit), group, by_age[layer.number + 1])
        add_tail(state, np.array([self.tail]), group, by_age[-1])
        return by_age[..., 0].swapaxes(0, 1)

    def _late_reports(self) -> LateReports:
        projected = self._roll(
            self._views(self.state, self.state, 1), self.cells.population.lag, self.segment.grid.n_ages
        )
        return LateReports.of(self.segment, self.cells.usable, projected[:, :, 0])

    def origin_paths(self) -> Floats:
        """Origins x (ages + 1) x 2: the future increments of claims with losses, and those of nil claims."""
        apart = np.eye(2)[:, :, None]
        state = State(self.state.amount * apart[0], self.state.nil * apart[1], self.state.policies * 0 * apart[0])
        return self._roll(state, self.cells.population.origin, self.segment.grid.n_origins)

    @cached_property
    def _unit_paths(self) -> Floats:
        """Cells x (ages + 1) x 2: what a unit of losses becomes by each age, and what one nil claim does."""
        population = self.cells.population
        units = np.eye(2)[:, None, :, None]
        state = State(
            np.tile(units[0], (len(population.row), 1, 1)),
            np.tile(units[1], (len(population.nil), 1, 1)),
            np.zeros((len(population.policies), 2, 1)),
        )
        paths = self._roll(state, np.arange(len(population.row)), len(population.row))
        paths[:, 0, 0] = 1.0
        return np.asarray(paths.cumsum(axis=1) * self._kept_shares(self.fits, 1)[population.origin])

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """Claims x ages: each claim's expected losses by some future ages; the last is its ultimate."""
        latest, paths = (
            block.losses(self.segment.basis)[:, -1:],
            self._unit_paths[self.cells.cell_of(block)[:, None], ages],
        )
        return np.where(latest == 0, paths[:, :, 1], latest * paths[:, :, 0])


def _check_layer_names(model: ModelSection, grid: Grid) -> None:
    """A layer beyond the last is allowed, as a backtest's Book has fewer."""
    for key in model.layer_formulas:
        steps, remainder = divmod(int(key.strip("M+")) - grid.ages[0], grid.calendar.development_months)
        if remainder or steps < 1:
            raise SettingError(
                f"model.layer_formulas has {key}, but the layers are {listing([f'M{age}' for age in grid.ages[1:]])}."
            )
