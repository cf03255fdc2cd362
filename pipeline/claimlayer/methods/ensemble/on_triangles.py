"""The ensemble where the data is triangles: the mean of one member on paid losses and one on incurred.

The members are in `claimlayer.methods.triangles.recent`. Each member's reserve is laid out as payments, so that they
can be added up and scored alike. An incurred member's is paid at the paid member's pace, and the share that case
reserves are of the losses at the last age is its tail.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment, latest_of
from claimlayer.book.weighting import Resample
from claimlayer.errors import InputError, SettingError, listing
from claimlayer.methods.claim_states.study_tail import StudyTail
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import CELL_KEYS, EXPOSURE, PRIOR_KEYS, Method, keys_of
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.methods.triangles.pools import credibility_rows
from claimlayer.methods.triangles.possible import least_reserves
from claimlayer.methods.triangles.recent import Recent, member_settings
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, Ints, Mask, ramp, ratio
from claimlayer.numerics.frames import Rows, Table
from claimlayer.study.judgement_sections import TRIANGLE_MEMBERS
from claimlayer.study.model_section import ModelSection

PAID, INCURRED = "recent_paid", "recent_incurred"
LEAST_PAID_SHARE = 0.05  # of the incurred losses; where less has been paid, the paid member has less weight
_HAIR = 1e-6  # of an origin's losses: what the pattern always has in the next period, so that it has something
_WHY = {
    PAID: "Paid losses, by links that favour recent years, and by premium where an origin is young.",
    INCURRED: "Incurred losses, in the same way.",
    "chain_ladder": "The paid chain ladder.",
    "chain_ladder_incurred": "The incurred chain ladder.",
}


class TriangleEnsemble(Method):
    """What the registry's `ensemble` is for triangles."""

    title = "Ensemble"
    needs_claims = False
    takes_stacks = True
    basis = "paid"
    takes_tail_of_study = True
    develops_both_bases = True
    honours = CELL_KEYS | PRIOR_KEYS | EXPOSURE | keys_of("model", "tail", "ensemble")

    @classmethod
    def fit(cls, segment: Segment, model: ModelSection) -> TriangleEnsembleFit:
        return TriangleEnsembleFit(segment, model)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        """It restates nothing. Each change misleads one of its members, if less so for their short memory."""
        return frozenset({"inflation", "settlement_speed", "case_adequacy"})


class TriangleEnsembleFit:
    """The ensemble, fitted to a triangle or a stack.

    weights: by member, a number for each segment.
    payments: by member, origins x (ages + 1).
    """

    loads_known_losses = False
    replicate_bytes = 0

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self.segment = segment
        self.model = model
        self._triangles = {"paid": Triangle(segment.on_basis("paid"))}
        if segment.incurred is not None:
            self._triangles["incurred"] = Triangle(segment.on_basis("incurred"))
        self.weights = self._weights()
        self.members = {name: self._member(name) for name in dict.fromkeys([PAID, *self.weights])}
        self.payments = {name: self._payments_of(self.members[name]) for name in self.weights}
        self._study_tail = StudyTail(segment, TriangleEnsemble.honoured_part(model))

    def _weights(self) -> dict[str, Floats]:
        """Half each. A basis that has next to no losses beside the other's fades out."""
        paid = np.abs(self.segment.paid_to_date).sum(axis=0)
        if typed := self.model.ensemble.weights:
            if strangers := [name for name in typed if name not in TRIANGLE_MEMBERS]:
                raise SettingError(
                    f"model.ensemble.weights: {listing(strangers)} needs claims. On triangles the members are "
                    f"{listing(TRIANGLE_MEMBERS)}."
                )
            return {name: np.full(paid.shape, weight) for name, weight in typed.items() if weight}
        if self.segment.incurred is None:
            return {PAID: np.ones(paid.shape)}
        if not self.segment.has_paid:
            return {INCURRED: np.ones(paid.shape)}
        incurred = np.abs(latest_of(self.segment.incurred)).sum(axis=0)
        of_paid = ramp(ratio(paid, incurred, 1.0), 0.0, LEAST_PAID_SHARE)
        of_incurred = ramp(ratio(incurred, paid, 1.0), 0.0, 0.5)
        return {PAID: of_paid / (of_paid + of_incurred), INCURRED: of_incurred / (of_paid + of_incurred)}

    def _member(self, name: str) -> Unpaid:
        basis = "incurred" if name.endswith("incurred") else "paid"
        if basis not in self._triangles:
            raise SettingError(f"model.ensemble.weights gives weight to {name}, and the data has no incurred losses.")
        triangle, settings = self._triangles[basis], self.model.with_cells_of(basis)
        if not self.segment.has_paid:  # both bases are then the same losses
            settings = settings.model_copy(update={"benchmark": self.model.benchmark | settings.benchmark})
        if name in (PAID, INCURRED):
            return Unpaid(Recent.of(triangle, settings))
        settings = member_settings(settings, self.segment.grid)
        return Unpaid(ChainLadderMethod(Ladder(triangle, settings)))

    def _payments_of(self, member: Unpaid) -> Floats:
        triangle, future = member.triangle, member.point.future[..., 0]
        if triangle.segment.basis == "paid":
            return np.asarray(future)
        reserve = future.sum(axis=1) + triangle.recorded_latest - triangle.paid_to_date
        if isinstance(member.method, Recent):
            reserve = np.maximum(reserve, least_reserves(self.segment))
        return np.asarray(reserve[:, None] * self._timing)

    @cached_property
    def _timing(self) -> Floats:
        """Origins x (ages + 1): the share of an incurred member's reserve that is paid in each cell."""
        paid, incurred = self._triangles["paid"], self._triangles["incurred"]
        amounts = self.members[PAID].point.future[..., 0].clip(min=0)
        is_oldest = paid.latest_age == paid.latest_age.max(axis=0)
        held = ((incurred.recorded_latest - paid.paid_to_date) * is_oldest).sum(axis=0).clip(min=0)
        held_share = ratio(held, held + np.abs(paid.paid_to_date * is_oldest).sum(axis=0))
        ultimates = np.maximum(np.abs(paid.paid_to_date) + amounts.sum(axis=1), np.abs(incurred.recorded_latest))
        amounts[:, -1] = np.maximum(amounts[:, -1], held_share * ultimates)
        amounts += _HAIR * ultimates[:, None] * paid.next_cell
        return ratio(amounts, amounts.sum(axis=1, keepdims=True), paid.next_cell)

    @cached_property
    def mean(self) -> Floats:
        """Origins x (ages + 1): the members' payments by their weights, with only their own tails."""
        return np.asarray(sum(weight * self.payments[name] for name, weight in self.weights.items()))

    @cached_property
    def point(self) -> Projection:
        paid = self.segment.paid_to_date
        future = self._study_tail.applied(paid, self.mean)[..., None]
        return Projection(paid[..., None], future, np.zeros(future.shape[2:], bool))

    def tables(self) -> Mapping[str, Table]:
        names = [*self.weights, "ensemble"]
        payments = np.array([*self.payments.values(), self.point.future[..., 0]])
        totals, mean = payments.sum(axis=(1, 2)), self.mean.sum(axis=(0, 1))
        distances = ratio(totals - mean, np.abs(mean), np.nan)
        distances[-1] = np.nan
        members = {
            "method": names,
            "weight": np.array([*self.weights.values(), np.ones_like(mean)]),
            "to_last_age": payments[:, :, :-1].sum(axis=(1, 2)),
            "tail": payments[:, :, -1].sum(axis=1),
            "relative_error": distances,
            "why": [*(_WHY[name] for name in self.weights), self._why()],
        }
        links = [credibility_rows(self.members[name].ladder, {}) for name in self.weights]
        by_member = {key: np.concatenate([rows.columns[key] for rows in links]) for key in links[0].columns}
        labels = {"method": np.repeat(list(self.weights), self.segment.grid.n_ages - 1)}
        return {"ensemble": Rows(members), "ensemble_links": Rows(labels | by_member), **self._origins()}

    def _origins(self) -> dict[str, Table]:
        """By member and origin: the share of its ultimate that is known, the prior loss ratio, and its reserve."""
        columns: dict[str, list[Floats]] = {"developed": [], "loss_ratio": [], "reserve": []}
        for name in self.weights:
            method, triangle = self.members[name].method, self.members[name].triangle
            reached = method.ladder.developed(method.ladder.factors[..., None])[triangle.latest_cells[1:]]
            loss_ratios = np.full_like(reached, np.nan)
            if isinstance(method, Recent) and self.segment.premium is not None:
                loss_ratios = method.loss_ratios(triangle.latest[..., None], reached)
            columns["developed"].append(reached[..., 0])
            columns["loss_ratio"].append(loss_ratios[..., 0])
            columns["reserve"].append(self.payments[name].sum(axis=1))
        origins = self.segment.grid.origins
        labels = {"method": np.repeat(list(self.weights), len(origins)), "origin": origins * len(self.weights)}
        return {"ensemble_members": Rows(labels | {key: np.concatenate(parts) for key, parts in columns.items()})}

    def _why(self) -> str:
        if self.model.ensemble.weights:
            sentence = "The weights are as typed"
        elif len(self.weights) > 1:
            sentence = "Paid and incurred losses count alike, unless one has next to nothing"
        else:
            sentence = "The data has only one basis"
        if self.segment.premium is None:
            sentence += "; with no premium, each origin goes by its own losses"
        return f"{sentence}. A triangle is not restated for any change."

    def warnings(self) -> list[str]:
        warnings = []
        for name in self.weights:
            warnings += [*self.members[name].method.warnings(), *self.members[name].warnings()]
        return warnings + self._study_tail.warnings("ensemble", self.point, self.mean[:, -1].sum(axis=0))

    def unused_settings(self) -> list[str]:
        if self.model.ensemble.restate is None:
            return []
        return ["model.ensemble.restate was not used, as a triangle is never restated."]

    # A triangle has no claims.

    def resample(self, weights: Resample) -> Refit:
        raise InputError("a triangle has no claims to resample.")

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        raise InputError("a triangle has no claims to project.")

    def reported_process(self, horizon: Mask) -> None:
        return None

    def saved_form(self) -> dict[str, Any]:
        raise InputError("This method cannot be saved, nor score new claims.")
