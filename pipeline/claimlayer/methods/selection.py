"""The selected reserve: for each origin, a weighted average of other methods, or an ultimate that is typed in.

It is of payments, whatever its members develop, so that it has cash flows and can be backtested.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import polars as pl

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.errors import InputError
from claimlayer.methods.projection import Projection
from claimlayer.methods.protocol import Method
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, of_one_width, ratio
from claimlayer.study.judgement_sections import SelectionSection
from claimlayer.study.model_section import ModelSection

_IS_OF_OTHERS = "it is made of other methods, by the study's [selection]."


class Selected(Method):
    """The selection's entry in the registry. `SegmentAnalysis` makes its fit, as that needs the other methods'."""

    needs_claims = False
    basis = "paid"

    @classmethod
    def fit(cls, segment: Segment, model: ModelSection) -> NoReturn:
        raise InputError(_IS_OF_OTHERS)


@dataclass(frozen=True)
class Choices:
    """What a selection says for one segment, by origin.

    weights: by method. An origin with a typed ultimate keeps those that it would have had, which time its payments
        and give its range.
    typed: the typed ultimates, and NaN elsewhere.
    typed_at: the date for which each was typed, where the study says.
    """

    weights: dict[str, Floats]
    typed: Floats
    typed_at: list[str | None]
    reasons: list[str | None]

    @classmethod
    def of(cls, selection: SelectionSection, first_method: str, segment: str, origins: Sequence[str]) -> Choices:
        tables = [selection.weights or {first_method: 1.0}] * len(origins)
        typed, reasons = np.full(len(origins), np.nan), [selection.reason] * len(origins)
        typed_at: list[str | None] = [None] * len(origins)
        for entry in selection.override:
            for place, origin in enumerate(origins):
                if entry.segment in (None, segment) and origin in (entry.origin or origins):
                    tables[place] = entry.weights or tables[place]
                    typed[place] = np.nan if entry.ultimate is None else entry.ultimate
                    typed_at[place], reasons[place] = entry.as_at, entry.reason
        methods = dict.fromkeys(method for table in tables for method, weight in table.items() if weight)
        weights = {
            method: np.array([table.get(method, 0.0) / sum(table.values()) for table in tables]) for method in methods
        }
        return cls(weights, typed, typed_at, reasons)

    def weighted(self, by_member: Mapping[str, Floats]) -> Floats:
        """The members' figures, origins x columns, by the weights alone. A narrower one has zeros in the rest."""
        tables = of_one_width([by_member[member] for member in self.weights])
        return np.asarray(np.einsum("mo,moc->oc", list(self.weights.values()), tables))

    def weighted_by_origin(self, figure_of: Callable[[str], Floats]) -> Floats:
        """The members' figures by the weights alone, where `figure_of` gives a member's one figure for each origin."""
        return self.weighted({member: figure_of(member)[:, None] for member in self.weights})[:, 0]

    def payments(self, by_member: Mapping[str, Floats], paid: Floats, *, next_place: Ints | int) -> Floats:
        """The selection's payments, from its members', which are origins x times.

        A typed ultimate is paid as the weights that it replaces would pay, or at `next_place` if they pay nothing.
        """
        weighted = self.weighted(by_member)
        at_once = np.eye(weighted.shape[1])[next_place]
        reserve = weighted.sum(axis=1, keepdims=True)
        change = np.nan_to_num(self.typed - paid - reserve[:, 0])[:, None]
        steps = weighted.clip(min=0)
        # Recoveries fade as the typed reserve leaves the weights' own, so that one of nothing has no payments at all.
        kept = weighted * np.clip(1 - ratio(np.abs(change), np.abs(reserve), 1.0 * (change != 0)), 0, 1)
        rest = reserve + change - kept.sum(axis=1, keepdims=True)
        return np.asarray(kept + rest * ratio(steps, steps.sum(axis=1, keepdims=True), at_once))


@dataclass(frozen=True)
class SelectedFit:
    """The `Fit` of a selection. `payments` is by method, origins x (ages + 1)."""

    segment: Segment
    choices: Choices
    payments: dict[str, Floats]
    replicate_bytes = 0
    loads_known_losses = False

    @classmethod
    def of(cls, segment: Segment, choices: Choices, payments_of: Callable[[str], Floats]) -> SelectedFit:
        payments = {}
        for method in choices.weights:
            try:
                own = payments_of(method)
            except InputError as error:
                raise InputError(f"it gives weight to {method}, which has no figure: {error}") from None
            ages_lacking = np.zeros((len(own), segment.grid.n_ages + 1 - own.shape[1]))
            payments[method] = np.hstack([own[:, :-1], ages_lacking, own[:, -1:]])
        return cls(segment, choices, payments)

    @cached_property
    def _triangle(self) -> Triangle:
        return Triangle(self.segment)

    @cached_property
    def point(self) -> Projection:
        paid = self._triangle.paid_to_date
        future = self.choices.payments(self.payments, paid, next_place=self._triangle.latest_age + 1)
        return Projection(paid[:, None], future[:, :, None], np.zeros(1, bool))

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """Every claim grows as its origin does."""
        growth = 1 + ratio(self.point.future[block.origin, :, 0].cumsum()[ages], self.point.latest[block.origin, 0])
        return np.asarray(block.paid[:, -1:] * growth)

    def tables(self) -> dict[str, pl.DataFrame]:
        """A row for each origin and each method that has weight in it, or for its typed ultimate."""
        paid, choices, rows = self._triangle.paid_to_date, self.choices, []
        for place, origin in enumerate(self.segment.grid.origins):
            if not np.isnan(choices.typed[place]):
                rows.append((origin, "typed", 1.0, float(choices.typed[place]), choices.reasons[place]))
                continue
            for method, weights in choices.weights.items():
                if weights[place]:
                    ultimate = float(paid[place] + self.payments[method][place].sum())
                    rows.append((origin, method, float(weights[place]), ultimate, choices.reasons[place]))
        text, number = pl.String, pl.Float64
        schema = {"origin": text, "method": text, "weight": number, "ultimate": number, "reason": text}
        return {"selection": pl.DataFrame(rows, schema, orient="row")}

    def warnings(self) -> list[str]:
        return []

    def unused_settings(self) -> list[str]:
        return []

    def reported_process(self, horizon: Mask) -> None:
        return None

    def resample(self, weights: object) -> NoReturn:
        raise InputError(_IS_OF_OTHERS)

    def saved_form(self) -> dict[str, Any]:
        raise InputError(_IS_OF_OTHERS)
