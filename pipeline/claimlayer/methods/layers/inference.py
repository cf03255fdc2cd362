"""The layers' coefficients with sandwich errors, and warnings about how they were fitted.

A claim's variance grows faster than its mean, so the Poisson's own standard errors would be far too small. These come
from the claims' residuals instead: B^-1 M B^-1, with B = X' diag(mean) X and M = X' diag(squared errors) X.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from claimlayer.errors import counted, listing
from claimlayer.methods.layers.claim_residuals import claim_residuals
from claimlayer.methods.layers.columns import DEVELOPED, KINDS, LayerRecords
from claimlayer.methods.layers.layer import Layer, LayerFit
from claimlayer.methods.triangles.tail import tail_warnings
from claimlayer.numerics.arrays import Floats, Ints, dense, independent_columns, ratio

if TYPE_CHECKING:
    from claimlayer.methods.layers.layered import Layered

SCHEMA = {"layer": pl.String, "term": pl.String, "estimate": pl.Float64, "std_error": pl.Float64}
_POOLED = "develop at the layer's pooled rate, as if it had no covariates"

# A warning needs an effect that is both beyond chance, in standard errors, and large enough to matter.
_TREND_ERRORS, _LEAST_TREND, _LEAST_FROM_ZERO = 2.5, 0.01, 0.02  # a year; of the losses to date
_LAG_ERRORS, _LEAST_LAG_BIAS = 3, 0.01  # of the reserve
_SHARING_ERRORS, _LEAST_SHARING_SCORE = 4, 0.02  # of the layer's development; there are many such tests


class _Coefficients(NamedTuple):
    """A layer's columns that could be estimated, in the user's own units."""

    columns: Ints
    estimates: Floats
    errors: Floats


_NONE_ESTIMATED = _Coefficients(np.zeros(0, int), np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class _ErrorSums:
    """Sums over some groups of steps: of a volume, of the errors, and of their squares."""

    volume: Floats
    error: Floats
    squares: Floats

    @classmethod
    def zeros(cls, *shape: int) -> _ErrorSums:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape))

    def add(self, place: tuple[Any, ...], volume: Floats, error: Floats, count: Floats | float) -> None:
        np.add.at(self.volume, place, count * volume)
        np.add.at(self.error, place, count * error)
        np.add.at(self.squares, place, count * error**2)


class Inference:
    def __init__(self, model: Layered) -> None:
        """Go once through the claims' residuals, and keep the sums that the errors and the tests need."""
        self.model = model
        grid = model.segment.grid
        n_records = [len(layer.records.kind) for layer in model.layers]
        squares = np.zeros(sum(n_records))
        self._from_zero = _ErrorSums.zeros(grid.n_origins, grid.n_ages, len(KINDS))  # of expected amounts, by layer
        self._by_lag = _ErrorSums.zeros(grid.n_ages - 1, grid.n_ages)  # of losses before, by layer and report lag
        for steps in claim_residuals(model):
            error = steps.error
            np.add.at(squares, steps.record, steps.count * error**2)
            if steps.kind != DEVELOPED:
                self._from_zero.add((steps.origin, steps.layer, steps.kind), steps.expected, error, steps.count)
            elif steps.block and model.late_reports:
                self._by_lag.add((steps.layer, steps.block.report_age[steps.claim]), steps.offset, error, steps.count)
        self._squares = np.split(squares, np.cumsum(n_records)[:-1])  # by layer, for each record
        self._sums = model.collapsed.sums.layers
        self._means = [layer.expected(fit, self._sums[layer.number])[:, 0] for layer, fit in self._fitted_layers]

    @property
    def _fitted_layers(self) -> list[tuple[Layer, LayerFit]]:
        return list(zip(self.model.layers, self.model.fits, strict=True))

    @cached_property
    def _coefficients(self) -> list[_Coefficients]:
        return [self._estimate(layer, fit) for layer, fit in self._fitted_layers]

    def coefficients(self) -> pl.DataFrame:
        """The table coefficients.csv. A term that a layer could not estimate has no row."""
        rows = [
            (layer.name, layer.columns.names[column], estimate, error)
            for layer, coefficients in zip(self.model.layers, self._coefficients, strict=True)
            for column, estimate, error in zip(*coefficients, strict=True)
        ]
        if self.model.model.inflation == "fitted" and self.model.fits:
            rows.append(("all", "inflation", self.model.fits[0].trend[0], self._leftover_trend()[1]))
        return pl.DataFrame(rows, SCHEMA, orient="row")

    def _estimate(self, layer: Layer, fit: LayerFit) -> _Coefficients:
        """Turn the solver's fit into ordinary coefficients, with errors of the kind called HC0.

        The solver's rates are a pooled rate times exp(X beta), and its columns may be aliased. So the log rates are
        regressed on a set of independent columns, which reproduces them exactly.
        """
        if layer.learner != "glm":
            return _NONE_ESTIMATED
        solution, observations = fit.amounts, layer.observations
        is_in_fit = ~observations.in_groups(solution.is_unsound[:, 0])
        matrix, mean = dense(observations.matrix)[is_in_fit], self._means[layer.number][is_in_fit]
        columns = np.arange(matrix.shape[1])
        if solution.has_failed[0]:  # only the pooled rates are left
            columns = np.array(sorted(layer.columns.start.values()))
        columns = columns[independent_columns(matrix[:, columns].T @ (matrix[:, columns] * np.abs(mean)[:, None]))]
        if not len(columns):
            return _NONE_ESTIMATED
        log_rate = np.log(solution.pooled[observations.kind[is_in_fit], 0]) + matrix @ solution.beta[:, 0]

        root = np.sqrt(np.abs(mean) @ matrix[:, columns] ** 2)
        scaled = matrix[:, columns] / root
        bread = np.linalg.pinv(scaled.T @ (scaled * mean[:, None]), hermitian=True)
        meat = scaled.T @ (scaled * self._squares[layer.number][is_in_fit, None])
        beta, covariance = bread @ (scaled.T @ (mean * log_rate)), bread @ meat @ bread
        unscaling = layer.columns.unscaling()[np.ix_(columns, columns)] / root
        variances = ((unscaling @ covariance) * unscaling).sum(axis=1)
        return _Coefficients(columns, unscaling @ beta, np.sqrt(np.maximum(variances, 0.0)))

    def warnings(self) -> list[str]:
        model = self.model
        warnings = []
        for encoding in model.collapsed.encodings.values():
            warnings += encoding.blanks(model.segment.covariates)
        warnings += tail_warnings(model.model.tail, model.links)
        warnings += self._trend_warnings()
        warnings += self._lag_warnings()
        warnings += _by_layers(
            (
                layer,
                [*self._pooled_rates(layer, fit), *self._aliased_columns(layer, fit), *self._unshared_effects(layer)],
            )
            for layer, fit in self._fitted_layers
        )
        policies = model.cells.rows.policies
        if policies and (excess := -policies.count.clip(max=0).sum()):
            warnings.append(
                f"{counted(round(excess), 'claim')} outnumber the policies of the same origin and covariates. They are "
                "netted off against the others; check that [exposure] and the claims spell their covariates alike."
            )
        return warnings

    def thin_warnings(self) -> list[str]:
        """Where a layer had too little to learn from."""
        return _by_layers((layer, self._pooled_rates(layer, fit)) for layer, fit in self._fitted_layers)

    def unused_settings(self) -> list[str]:
        """Warnings about the settings that the layers honour, but that have nothing to act on."""
        model, settings = self.model, self.model.model
        has_from_zero = any((layer.records.kind != DEVELOPED).any() for layer in model.layers)
        reasons: dict[str, str] = {}
        if not has_from_zero:
            reason = (
                'ibnr is "proportional"' if model.cells.is_proportional else "it has no amounts from zero to act on"
            )
            reasons |= {key: reason for key in ("inflation", "interactions") if getattr(settings, key)}
        if not settings.modelled:
            given = {
                "interactions": settings.interactions,
                "shrinkage": settings.shrinkage,
                "learner": settings.learner != "glm",
            }
            reasons |= {key: "the formula has no covariates" for key, is_given in given.items() if is_given}
        if model.cells.is_proportional and not self._starts_from_zero():
            reasons["ibnr"] = "no claim develops from zero"
        last_age = model.segment.grid.ages[-1]
        for key in settings.layer_formulas:
            if int(key.strip("M+")) > last_age:
                reasons[f"layer_formulas {key}"] = f"the last layer is M{last_age}"
        warnings = [f"model.{key} was not used by layered: {reason}." for key, reason in reasons.items()]
        if model.segment.exposure and not model.cells.rows.policies:
            warnings.append('The policies in [exposure] were not used by layered: ibnr is "proportional".')
        return warnings

    def _starts_from_zero(self) -> bool:
        segment = self.model.segment
        return any((block.losses(segment.basis) == 0).any() for block in segment.blocks or ())

    def _leftover_trend(self) -> tuple[float, float]:
        """The yearly trend that is left in the from-zero residuals, in logs, and its sandwich error."""
        sums, grid = self._from_zero, self.model.segment.grid
        years = np.arange(grid.n_origins)[:, None, None] * grid.calendar.origin_months / 12
        centred = years - ratio((sums.volume * years).sum(axis=0), sums.volume.sum(axis=0))
        information = (np.abs(sums.volume) * centred**2).sum()
        score, noise = (sums.error * centred).sum(), np.sqrt(abs((sums.squares * centred**2).sum()))
        return float(ratio(score, information)), float(ratio(noise, information))

    def _trend_warnings(self) -> Iterator[str]:
        trend, error = self._leftover_trend()
        matters = self._from_zero.volume.sum() > _LEAST_FROM_ZERO * self.model.collapsed.triangle.latest.sum()
        if any(np.any(fit.has_lost_trend) for fit in self.model.fits):
            yield 'inflation = "fitted" found no rate that fits, and uses 0.'
        elif matters and abs(trend) > max(_TREND_ERRORS * error, _LEAST_TREND):
            yield (
                f"What emerges from zero moves by {np.expm1(trend):+.1%} a year more than the model allows, so recent "
                'origins get the prices of old ones. Set model.inflation to a rate, or to "fitted".'
            )

    def _lag_warnings(self) -> Iterator[str]:
        """A young origin holds only claims reported early, but takes links that later ones also went into.

        Its bias is the past error, for a unit of losses, of the claims that were reported as early as its own.
        """
        triangle, sums = self.model.collapsed.triangle, self._by_lag

        def as_early_as_each_origin(by_lag: Floats) -> Floats:
            return by_lag.cumsum(axis=1)[:, triangle.latest_age]

        exposed = ratio((triangle.future[:, 1:] * triangle.latest[:, None]).T, as_early_as_each_origin(sums.volume))
        if self.model.segment.earned < 1:  # the last origin is projected by another fit
            exposed[:, -1] = 0.0
        squares = as_early_as_each_origin(sums.squares)
        variance = squares * (1 - ratio(squares, sums.squares.sum(axis=1)[:, None]))  # a layer's errors add up to zero
        bias = -(exposed * as_early_as_each_origin(sums.error)).sum()
        noise = np.sqrt(np.abs(exposed**2 * variance).sum(axis=0)).sum()
        if abs(bias) > max(_LAG_ERRORS * noise, _LEAST_LAG_BIAS * abs(self.model.point.future.sum())):
            yield (
                "Claims that are reported late develop differently from the rest, which makes the layered reserve too "
                f"{'high' if bias > 0 else 'low'}. Add C(report_lag) to the formula."
            )

    def _pooled_records(self, layer: Layer) -> LayerRecords:
        """The records of the moving cells that hold something and take a pooled rate."""
        kinds, rows = [np.zeros(0, int)], [np.zeros(0, int)]
        for kind, is_pooled in self.model.pooled_cells[layer.number].items():
            if is_pooled is not None:
                rows.append(np.unique(layer.moving[kind].row[is_pooled[:, 0]]))
                kinds.append(np.full(len(rows[-1]), kind))
        return LayerRecords(np.concatenate(kinds), np.concatenate(rows))

    def _pooled_rates(self, layer: Layer, fit: LayerFit) -> Iterator[str]:
        """Say why those cells were given a pooled rate: for their kind, their level, or the fit as a whole."""
        records = self._pooled_records(layer)
        if not len(records.row):
            return
        pooled, names = layer.columns.observations(records), layer.columns.group_names
        is_unsound = fit.amounts.is_unsound[:, 0] & pooled.has_members
        is_seen = layer.observations.groups @ np.abs(self._sums[layer.number].offset[:, 0]) > 0
        for kind in np.flatnonzero(is_unsound[: len(KINDS)]):
            if is_seen[kind]:
                yield f"the sums over {names[kind]} are zero or negative, so they {_POOLED}."
            else:
                yield f"there are no {names[kind]} to learn from, so they are taken not to develop."

        is_of_sound_kind = ~is_unsound[pooled.kind]
        is_unsound &= pooled.groups @ is_of_sound_kind.astype(float) > 0
        for groups, cause in ((~is_seen, "never seen"), (is_seen, "whose sum is zero or negative")):
            if levels := list(dict.fromkeys(names[group] for group in np.flatnonzero(is_unsound & groups))):
                yield f"claims of a level {cause} ({listing(levels)}) {_POOLED}."

        if fit.amounts.has_failed[0]:
            yield f"the fit did not converge, so all claims {_POOLED}. Try fewer covariates."
        elif (is_of_sound_kind & ~pooled.in_groups(is_unsound)).any():
            yield f"claims whose covariates the layer cannot tell apart from aliased columns {_POOLED}."

    def _aliased_columns(self, layer: Layer, fit: LayerFit) -> Iterator[str]:
        """Name the design's columns that got no coefficient, unless another warning already gives the cause."""
        is_unsound = fit.amounts.is_unsound[:, 0]
        if (
            layer.learner != "glm"
            or fit.amounts.has_failed[0]
            or is_unsound[DEVELOPED]
            or is_unsound[len(KINDS) :].any()
        ):
            return
        estimated = self._coefficients[layer.number].columns
        if aliased := [name for column, name in enumerate(layer.columns.design.names) if column not in estimated]:
            yield f"no coefficient is estimated for {listing(aliased)}: aliased with other columns, or constant."

    def _unshared_effects(self, layer: Layer) -> Iterator[str]:
        """A score test of the paper's assumption that covariates act alike on losses and on what emerges from zero."""
        developed, n_shared = layer.observations.of_kind[DEVELOPED], layer.observations.n_shared
        has_from_zero = developed.stop < len(layer.records.kind)
        if self.model.model.interactions is True or layer.learner != "glm" or n_shared == 1 or not has_from_zero:
            return
        covariates, sums = dense(layer.observations.matrix)[developed, 1:n_shared], self._sums[layer.number]
        score = np.abs((sums.target[:, 0] - self._means[layer.number])[developed] @ covariates)
        noise = np.sqrt(self._squares[layer.number][developed] @ covariates**2)
        development = abs(sums.target[:, 0].sum() - sums.offset[developed, 0].sum())
        if ((score > _LEAST_SHARING_SCORE * development) & (ratio(score, noise) > _SHARING_ERRORS)).any():
            yield (
                "covariates act differently on claims with losses and on those that develop from zero, but the model "
                "makes them share coefficients. Set model.interactions = true."
            )


def _by_layers(findings_of_layers: Iterable[tuple[Layer, Iterable[str]]]) -> list[str]:
    """Each finding once, after the names of the layers that have it."""
    layers_of = defaultdict(list)
    for layer, findings in findings_of_layers:
        for finding in dict.fromkeys(findings):
            layers_of[finding].append(layer.name)
    return [f"{listing(names)}: {finding}" for finding, names in layers_of.items()]
