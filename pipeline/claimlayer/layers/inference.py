"""The layers' coefficients with sandwich errors, and warnings about how they were fitted."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints, dense, independent_columns, ratio
from claimlayer.errors import counted, listing
from claimlayer.layers.claim_residuals import fitted_rates, residuals
from claimlayer.layers.columns import DEVELOPED
from claimlayer.layers.layer import Layer, LayerFit
from claimlayer.layers.layered import Layered
from claimlayer.triangles.tail import tail_warnings

SCHEMA = {"layer": pl.String, "term": pl.String, "estimate": pl.Float64, "std_error": pl.Float64}
_POOLED = "develop at the layer's pooled rate, as if it had no covariates"


def _by_layers(findings: Iterable[tuple[Layer, Iterable[str]]]) -> list[str]:
    """Each finding once, after the names of the layers that have it."""
    layers_of = defaultdict(list)
    for layer, found in findings:
        for finding in dict.fromkeys(found):
            layers_of[finding].append(layer.name)
    return [f"{listing(names)}: {finding}" for finding, names in layers_of.items()]


class Inference:
    def __init__(self, model: Layered) -> None:
        self.model = model
        self._mean = fitted_rates(model) * model.totals["fit", "offset"][:, 0]
        self._squares = np.zeros(len(self._mean))
        grid = model.segment.grid
        self._from_zero = np.zeros((3, grid.n_origins, 3 * grid.n_ages))  # expected, error and its square
        self._by_lag = np.zeros((3, grid.n_ages - 1, grid.n_ages))  # offset, error and its square
        for steps in residuals(model):
            if steps.kind == DEVELOPED and steps.block and model.late_reports:
                for sums, values in zip(self._by_lag, (steps.offset, steps.error, steps.error**2), strict=True):
                    np.add.at(sums, (steps.layer, steps.block.report_age[steps.claim]), values)
            np.add.at(self._squares, steps.place, steps.count * steps.error**2)
            if steps.kind != DEVELOPED:
                for sums, values in zip(self._from_zero, (steps.expected, steps.error, steps.error**2), strict=True):
                    np.add.at(sums[steps.origin], 3 * steps.layer + steps.kind, steps.count * values)

    @cached_property
    def _layers(self) -> list[tuple[Ints, Floats, Floats]]:
        return [self._estimates(layer, fit) for layer, fit in zip(self.model.layers, self.model.fits, strict=True)]

    def coefficients(self) -> pl.DataFrame:
        """A term that a layer could not estimate has no row."""
        rows = [
            (layer.name, layer.columns.names[column], estimate, error)
            for layer, found in zip(self.model.layers, self._layers, strict=True)
            for column, estimate, error in zip(*found, strict=True)
        ]
        if self.model.model.inflation == "fitted" and self.model.fits:
            rows.append(("all", "inflation", self.model.fits[0].trend[0], self._trend_test()[1]))
        return pl.DataFrame(rows, SCHEMA, orient="row")

    def _estimates(self, layer: Layer, fit: LayerFit) -> tuple[Ints, Floats, Floats]:
        """The columns that are estimated, their coefficients, and errors from claims' own residuals (HC0)."""
        solution, records = fit.amounts, layer.records
        if layer.learner != "glm":
            return np.zeros(0, int), np.zeros(0), np.zeros(0)
        in_fit = ~np.asarray(records.members @ solution.unsound[:, 0].astype(float) > 0)
        matrix, mean = dense(records.matrix)[in_fit], self._mean[layer.part][in_fit]
        columns = (
            np.arange(matrix.shape[1]) if not solution.failed[0] else np.array(sorted(layer.columns.start.values()))
        )
        columns = columns[independent_columns(matrix[:, columns].T @ (matrix[:, columns] * np.abs(mean)[:, None]))]
        if not len(columns):
            return columns, np.zeros(0), np.zeros(0)
        log_rate = np.log(solution.pooled[records.kind[in_fit], 0]) + matrix @ solution.beta[:, 0]
        own = matrix[:, columns]
        root = np.sqrt(np.abs(mean) @ own**2)
        own = own / root
        bread = np.linalg.pinv(own.T @ (own * mean[:, None]), hermitian=True)
        beta = bread @ (own.T @ (mean * log_rate))
        covariance = bread @ (own.T @ (own * self._squares[layer.part][in_fit, None])) @ bread
        unscale = layer.columns.unscaling()[np.ix_(columns, columns)] / root
        return (columns, unscale @ beta, np.sqrt(np.maximum(((unscale @ covariance) * unscale).sum(axis=1), 0.0)))

    def _trend_test(self) -> tuple[float, float]:
        """The yearly trend that is left in the from-zero residuals, in logs, and its sandwich error."""
        expected, error, squares = self._from_zero
        years = np.arange(len(expected))[:, None] * self.model.segment.grid.calendar.origin_months / 12
        centred = years - ratio((expected * years).sum(axis=0), expected.sum(axis=0))
        information = (np.abs(expected) * centred**2).sum()
        return float(ratio((error * centred).sum(), information)), float(
            ratio(np.sqrt(abs((squares * centred**2).sum())), information)
        )

    def _trend_warnings(self) -> Iterator[str]:
        trend, error = self._trend_test()
        if any(np.any(fit.lost_trend) for fit in self.model.fits):
            yield 'inflation = "fitted" found no rate that fits, and uses 0.'
        elif abs(trend) > max(2.5 * error, 0.01) and self._from_zero[0].sum() > 0.02 * self.model.triangle.latest.sum():
            yield (
                f"What emerges from zero moves by {np.expm1(trend):+.1%} a year more than the model allows, so recent "
                'origins get the prices of old ones. Set model.inflation to a rate, or to "fitted".'
            )

    def _lag_warnings(self) -> Iterator[str]:
        """A young origin holds only claims reported early, but takes links that later ones also went into."""
        triangle, point = self.model.triangle, self.model.point
        offset, error, squares = self._by_lag.cumsum(axis=2)[:, :, triangle.latest_age]
        exposed = ratio((triangle.future[:, 1:] * triangle.latest[:, None]).T, offset)
        if self.model.segment.earned < 1:  # the last origin is projected by another fit
            exposed[:, -1] = 0.0
        variance = squares * (1 - ratio(squares, self._by_lag[2].sum(axis=1)[:, None]))
        bias, spread = -(exposed * error).sum(), np.sqrt(np.abs(exposed**2 * variance).sum(axis=0)).sum()
        if abs(bias) > max(3 * spread, 0.01 * abs(point.future.sum())):
            yield (
                "Claims that are reported late develop differently from the rest, which makes the layered reserve too "
                f"{'high' if bias > 0 else 'low'}. Add C(report_lag) to the formula."
            )

    def idle_settings(self) -> list[str]:
        """Warnings about the settings that the layers honour, but that have nothing to act on."""
        model, settings = self.model, self.model.model
        has_from_zero = any((layer.records.kind != DEVELOPED).any() for layer in model.layers)
        reasons: dict[str, str] = {}
        if not has_from_zero:
            reason = 'ibnr is "proportional"' if model.cells.proportional else "it has no amounts from zero to act on"
            reasons |= {key: reason for key in ("inflation", "interactions") if getattr(settings, key)}
        if not settings.modelled:
            given = {
                "interactions": settings.interactions,
                "shrinkage": settings.shrinkage,
                "learner": settings.learner != "glm",
            }
            reasons |= {key: "the formula has no covariates" for key, is_given in given.items() if is_given}
        if model.cells.proportional and not self._starts_from_zero():
            reasons["ibnr"] = "no claim develops from zero"
        last_age = model.segment.grid.ages[-1]
        for key in settings.layer_formulas:
            if int(key.strip("M+")) > last_age:
                reasons[f"layer_formulas {key}"] = f"the last layer is M{last_age}"
        warnings = [f"model.{key} was not used by layered: {reason}." for key, reason in reasons.items()]
        if model.segment.exposure and not model.rows.policies:
            warnings.append('The policies in [exposure] were not used by layered: ibnr is "proportional".')
        return warnings

    def _starts_from_zero(self) -> bool:
        segment = self.model.segment
        return any((block.losses(segment.basis) == 0).any() for block in segment.blocks or ())

    def thin_warnings(self) -> list[str]:
        """Where a layer had too little to learn from, with the layers that share each finding."""
        return _by_layers(
            (layer, self._pooled(layer, fit)) for layer, fit in zip(self.model.layers, self.model.fits, strict=True)
        )

    def warnings(self) -> list[str]:
        model = self.model
        by_layer = _by_layers(
            (layer, [*self._pooled(layer, fit), *self._aliased(layer, fit, estimated), *self._unshared(layer)])
            for layer, fit, (estimated, _, _) in zip(model.layers, model.fits, self._layers, strict=True)
        )
        found = [
            *(own for encoding in model.encodings.values() for own in encoding.blanks(model.segment.covariates)),
            *tail_warnings(model.model.tail, model.links),
            *self._trend_warnings(),
            *self._lag_warnings(),
        ]
        found += by_layer
        if model.rows.policies and (excess := -model.rows.policies.count.clip(max=0).sum()):
            found.append(
                f"{counted(round(excess), 'claim')} outnumber the policies of the same origin and covariates. They are "
                "netted "
                "off against the others; check that [exposure] and the claims spell their covariates alike."
            )
        return found

    def _pooled(self, layer: Layer, fit: LayerFit) -> Iterator[str]:
        """Why cells that matter were given a pooled rate."""
        used = [
            layer.moving_records(kind)[mask[:, 0]]
            for kind, mask in enumerate(self.model.stand_ins[layer.number])
            if mask is not None
        ]
        if not sum(map(len, used)):
            return
        records, solution = layer.columns.records(np.unique(np.concatenate(used))), fit.amounts
        unsound = solution.unsound[:, 0] & (np.diff(records.groups.indptr) > 0)
        is_seen = layer.records.groups @ np.abs(self.model.totals["fit", "offset"][layer.part, 0]) > 0
        for kind in np.flatnonzero(unsound[:3]):
            name = layer.columns.group_names[kind]
            yield (
                f"the sums over {name} are zero or negative, so they {_POOLED}."
                if is_seen[kind]
                else f"there are no {name} to learn from, so they are taken not to develop."
            )
        in_sound_kind = ~unsound[records.kind]
        unsound &= records.groups @ in_sound_kind.astype(float) > 0
        for groups, cause in ((unsound & ~is_seen, "never seen"), (unsound & is_seen, "whose sum is zero or negative")):
            if names := list(dict.fromkeys(layer.columns.group_names[group] for group in np.flatnonzero(groups))):
                yield f"claims of a level {cause} ({listing(names)}) {_POOLED}."
        if solution.failed[0]:
            yield f"the fit did not converge, so all claims {_POOLED}. Try fewer covariates."
        elif (in_sound_kind & (records.members @ unsound.astype(float) == 0)).any():
            yield f"claims whose covariates the layer cannot tell apart from aliased columns {_POOLED}."

    def _aliased(self, layer: Layer, fit: LayerFit, estimated: Ints) -> Iterator[str]:
        design = layer.columns.design
        if (
            layer.learner != "glm"
            or fit.amounts.failed[0]
            or fit.amounts.unsound[DEVELOPED, 0]
            or fit.amounts.unsound[3:, 0].any()
        ):
            return
        if aliased := [name for column, name in enumerate(design.names) if column not in estimated]:
            yield f"no coefficient is estimated for {listing(aliased)}: aliased with other columns, or constant."

    def _unshared(self, layer: Layer) -> Iterator[str]:
        """A score test of the paper's assumption that covariates act alike on losses and on what emerges from zero."""
        own, width = layer.records.kinds[DEVELOPED], len(layer.columns.design.names)
        if (
            self.model.model.interactions is True
            or layer.learner != "glm"
            or width == 1
            or own.stop == len(layer.record)
        ):
            return
        matrix, totals = dense(layer.records.matrix)[own, 1:width], self.model.totals
        target, offset = totals["fit", "target"][layer.part, 0], totals["fit", "offset"][layer.part, 0]
        score = np.abs((target - self._mean[layer.part])[own] @ matrix)
        is_material = score > 0.02 * abs(target.sum() - offset[own].sum())
        if (is_material & (ratio(score, np.sqrt(self._squares[layer.part][own] @ matrix**2)) > 4)).any():
            yield (
                "covariates act differently on claims with losses and on those that develop from zero, but the model "
                "makes them share coefficients. Set model.interactions = true."
            )
