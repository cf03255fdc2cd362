"""The ensemble: the methods that the data supports, fitted on the book as restated for any change, and averaged.

1. Test the book for changes in settlement speed, case adequacy and inflation (`analysis.assumptions`).
2. Restate its claims to today's prices and today's strength of case reserves, as far as the evidence goes.
3. Fit the layers, and with a status or case reserves also the joint model and operational time.
4. Weigh them by their errors on past claims, and by whether a change in settlement speed misleads them.
5. Average their payments, and put back the prices of the periods in which those will be made.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import polars as pl

from claimlayer.analysis.assumptions.detection import detect, layers_history
from claimlayer.analysis.ensemble import model_risk
from claimlayer.analysis.ensemble.weights import explained, out_of_line, weigh_members
from claimlayer.arrays import Floats, Mask
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import Weights
from claimlayer.changes.weighing import Kind
from claimlayer.claim_method import PastCells
from claimlayer.claim_models.joint.model import Joint
from claimlayer.claim_models.operational_time import OperationalTime
from claimlayer.claim_models.payments import PaymentModel
from claimlayer.errors import InputError, SettingError, counted
from claimlayer.layers.layered import Layered
from claimlayer.resampling.streams import Stream
from claimlayer.resampling.weights import PoissonWeights
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.process import Moments
from claimlayer.triangles.triangle import Projection, Refit

Member: TypeAlias = Layered | Joint | OperationalTime

_REPLICATES_FOR_CHANCE, _REPLICATES_AT_ONCE = 64, 32  # enough for a variance to within a fifth


class Ensemble(PaymentModel):
    """The ensemble, fitted. `members` holds those that the data supports, by their names as methods."""

    honours = (Layered.honours | Joint.honours | OperationalTime.honours) - {"model.screen"}
    has_model_risk = True

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        super().__init__(segment, model)
        self.changes = detect(segment, model)
        restated = self.changes.restatement.restated(segment)
        plain = model.model_copy(update={"tail": 1.0, "future_inflation": None})
        bend = self.changes.path(Kind.FORESEEN_INFLATION)  # any other has been restated away
        self._set_members(
            {
                "layered": lambda: Layered(restated, plain),
                "joint": lambda: Joint(restated, plain),
                "operational_time": lambda: OperationalTime(restated, plain, bend=bend),
            }
        )
        totals = {name: float(member.point.future.sum()) for name, member in self.members.items()}
        for name, cause in out_of_line(totals, segment).items():
            del self.members[name]
            self._refusals[name] = cause
        joint = self.members.get("joint")
        self._sees_case_reserves = isinstance(joint, Joint) and joint.has_case_reserves
        self._weighing = weigh_members(self.members, self.usable, self.changes, self._sees_case_reserves)

    def _set_members(self, makers: Mapping[str, Callable[[], Member]]) -> None:
        """A member that the data cannot support is left out, with its cause. A faulty setting stops them all."""
        self.members: dict[str, Member] = {}
        self._refusals: dict[str, str] = {}
        for name, make in makers.items():
            try:
                member = make()
                if not np.isfinite(member.point.future).all():
                    raise InputError("its projection overflows, so some link must be extreme.")
                self.members[name] = member
            except SettingError:
                raise
            except InputError as error:
                self._refusals[name] = str(error)
        if not self.members:
            raise InputError(*(f"{name}: {cause}" for name, cause in self._refusals.items()))

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        return frozenset()

    def for_last_origin(self, segment: Segment) -> Ensemble:
        """The same restatement and weights, with each member fitted on the claims from which a part origin learns."""
        part = Ensemble.__new__(Ensemble)
        PaymentModel.__init__(part, segment, self.model.model_copy(update={"tail": self.tail}))
        part.changes, part._weighing, part._price_factors = self.changes, self._weighing, self._price_factors
        restated = self.changes.restatement.restated(segment)
        part._set_members({name: _refitted(member, restated) for name, member in self.members.items()})
        return part

    @cached_property
    def weights(self) -> dict[str, float]:
        """By member. They add up to 1."""
        total = sum(self._weighing.weights[name] for name in self.members)
        return {name: self._weighing.weights[name] / total for name in self.members}

    @cached_property
    def _price_factors(self) -> Floats:
        """Origins x (ages + 1): from the members' restated payments to those that will be made.

        Every member carries the past's inflation into the future, and operational time says how much that is. A rate
        that the study gives takes its place.
        """
        restatement, timeline = self.changes.restatement, self.changes.timeline
        left_at_last_age = restatement.case_reserves[:, -2:-1]
        factors = np.hstack([restatement.payments[:, :-1], left_at_last_age])
        if self.model.future_inflation is None or (indexed := self._price_index) is None:
            return factors
        wanted = timeline.years * np.log1p(self.model.future_inflation)
        return np.asarray(factors * np.exp(np.where(timeline.years > 0, wanted - indexed, 0.0))[timeline.period_of])

    @property
    def _price_index(self) -> Floats | None:
        """By period: the log of the fitted prices, if a member has an index."""
        member, bend = self.members.get("operational_time"), self.changes.path(Kind.INFLATION)
        if not isinstance(member, OperationalTime):
            return None
        return np.asarray(member.prices + bend - bend[self.changes.timeline.latest])

    def _combined(self, by_member: Sequence[Floats]) -> Floats:
        """Average increments whose second axis is the ages. The case reserves left at the end are the joint model's."""
        combined = sum(weight * increments for weight, increments in zip(self.weights.values(), by_member, strict=True))
        combined = np.asarray(combined)
        combined[:, -1] = sum(increments[:, -1] for increments in by_member)  # no other member has any
        return combined

    def _projection_of(self, projections: Sequence[Projection]) -> Projection:
        factors = self._price_factors[..., None]
        future = self._combined([projection.future for projection in projections]) * factors
        unreported = self._combined([np.asarray(projection.unreported) for projection in projections]) * factors
        fallbacks = np.logical_or.reduce([projection.fallbacks for projection in projections])
        return self.projection(self.triangle.paid_to_date[:, None], future - unreported, unreported, fallbacks)

    @cached_property
    def point(self) -> Projection:
        return self._projection_of([member.point for member in self.members.values()])

    def resample(self, weights: Weights) -> Refit:
        """The restatement and the weights stay as they are. Their own errors are the model risk."""
        refits = [member.resample(weights) for member in self.members.values()]
        return Refit(*(self._projection_of(projections) for projections in zip(*refits, strict=True)))

    def increments_from(self, block: ClaimBlock, age: int) -> Floats:
        restated = self.changes.restatement.restated_block(block)
        by_member = [member.increments_from(restated, age) for member in self.members.values()]
        return np.asarray(self._combined(by_member) * self._price_factors[block.origin])

    def latest_increments(self, block: ClaimBlock) -> Floats:
        """The layers cannot see a status, so much of their reserve falls on closed claims.

        Those get only what the joint model gives them. The rest of the origin's reserve goes to its open claims, in
        proportion to their own. An origin with none keeps the plain average.
        """
        increments = super().latest_increments(block)
        if "joint" not in self.members or not (of_open := self._moved_to_open[1][block.origin]):
            return increments
        is_open, supported = self._of_closed_claims(block)
        shares = np.abs(increments).sum(axis=1, keepdims=True) / of_open
        return np.where(is_open[:, None], increments + shares * self._moved_to_open[0][block.origin], supported)

    def _of_closed_claims(self, block: ClaimBlock) -> tuple[Mask, Floats]:
        """Which claims are open, and the increments that the joint model gives each."""
        restated = self.changes.restatement.restated_block(block)
        increments = self.members["joint"].increments_from(restated, block.paid.shape[1] - 1)
        return np.asarray(block.status)[:, -1], increments * self._price_factors[block.origin]

    @cached_property
    def _moved_to_open(self) -> tuple[Floats, Floats]:
        """By origin: the increments that are taken from its closed claims, and the size of its open claims' own."""
        moved, of_open = np.zeros(self._price_factors.shape), np.zeros(self.segment.grid.n_origins)
        for block in self.segment.blocks or ():
            increments = self.increments_from(block, block.paid.shape[1] - 1)
            is_open, supported = self._of_closed_claims(block)
            moved[block.origin] += (increments - supported)[~is_open].sum(axis=0)
            of_open[block.origin] += np.abs(increments[is_open]).sum()
        return moved, of_open

    # Its risk.

    def reported_process(self, history: Self, horizon: Mask) -> Moments | None:
        """The layers alone have a process error of their own."""
        return None if list(self.members) == ["layered"] else super().reported_process(history, horizon)

    def past_cells(self) -> PastCells:
        """Lasting shocks are what the tests look for, and their uncertainty is in the model risk."""
        if list(self.members) != ["layered"]:
            return super().past_cells()._replace(may_last=False)
        layers = self.members["layered"]
        assert isinstance(layers, Layered)
        return PastCells(layers_history(layers.segment, layers.model, layers), may_last=False)

    def model_errors(self, rng: np.random.Generator, horizon: Mask, count: int) -> Floats:
        reserve = (self.point.future[..., 0] * horizon).sum(axis=1)
        by_member = (self._member_payments * horizon).sum(axis=2)
        weights = np.array(list(self.weights.values()))
        of_members = model_risk.of_members(rng, by_member, self._resampled_totals(rng, horizon), weights, count)
        prices_are_given = self.model.future_inflation is not None and self._price_index is not None
        shares = model_risk.of_restatement(
            rng, self.segment, self.changes, self.usable, horizon, count, prices_are_given
        )
        return np.asarray(of_members + reserve[:, None] * shares)

    def _resampled_totals(self, rng: np.random.Generator, horizon: Mask) -> Floats:
        """Members x a few replicates: their payments in all, which show how far chance alone sets them apart."""
        if len(self.members) == 1:
            return np.zeros((1, 2))
        stream, factors = Stream(int(rng.integers(2**32))), (self._price_factors * horizon)[:, :-1]
        totals = []
        for start in range(0, _REPLICATES_FOR_CHANCE, _REPLICATES_AT_ONCE):
            weights = PoissonWeights(stream, range(start, start + _REPLICATES_AT_ONCE))
            futures = [member.resample(weights).resampled.future[:, :-1] for member in self.members.values()]
            totals.append(np.einsum("oa,moar->mr", factors, futures))
        return np.hstack(totals)

    @cached_property
    def _member_payments(self) -> Floats:
        """Members x origins x (ages + 1): each one's payments to the last age, at the prices of their periods."""
        payments = np.array([member.point.future[..., 0] for member in self.members.values()]) * self._price_factors
        payments[..., -1] = 0.0
        return np.asarray(payments)

    # What the rest of the pipeline asks of any method.

    @property
    def replicate_bytes(self) -> int:
        return sum(member.replicate_bytes for member in self.members.values())

    @property
    def loads_known_losses(self) -> bool:
        return all(member.loads_known_losses for member in self.members.values())

    def tables_with(self, part: Self | None) -> dict[str, pl.DataFrame]:
        """Each member's weight and payments to the last age, and then the ensemble's, each with its reason."""
        payments, tails = self._member_payments.sum(axis=2), self.point.future[:, -1, 0].copy()
        if part is not None and list(part.members) == list(self.members):
            payments[:, -1], tails[-1] = part._member_payments[:, -1].sum(axis=1), part.point.future[-1, -1, 0]
        reserves, weighing = dict(zip(self.members, payments.sum(axis=1).tolist(), strict=True)), self._weighing
        rows = [
            (name, self.weights[name], reserves[name], None, weighing.errors.get(name), weighing.reasons[name])
            for name in self.members
        ]
        total = sum(self.weights[name] * reserves[name] for name in self.members)
        why = explained(self.weights, weighing, self.changes)
        left_out = [(name, 0.0, None, None, None, f"Left out: {cause}") for name, cause in self._refusals.items()]
        figures = dict.fromkeys(("weight", "to_last_age", "tail", "relative_error"), pl.Float64)
        schema = {"method": pl.String, **figures, "why": pl.String}
        whole = "ensemble", 1.0, total, float(tails.sum()), None, why
        return {"ensemble": pl.DataFrame([*rows, *left_out, whole], schema, orient="row")}

    def warnings(self) -> list[str]:
        of_members = [warning for member in self.members.values() for warning in member.warnings()]
        left = sum(member.point.future[:, -1, 0] @ self._price_factors[:, -1] for member in self.members.values())
        warnings = [*self._unprecedented_claims(), *of_members, *self.tail_warnings("ensemble", float(left))]
        if self.model.future_inflation is not None and (prices := self._price_index) is not None:
            timeline = self.changes.timeline
            fitted = np.expm1((prices[timeline.latest + 1] - prices[timeline.latest]) / timeline.period_years)
            warnings.append(
                f"ensemble: model.future_inflation takes the place of {fitted:.1%} a year, which operational_time "
                "fits to the payments. The reserve moves by the difference, and in a small book that rate is rough."
            )
        return list(dict.fromkeys(warnings))

    def _unprecedented_claims(self) -> list[str]:
        """The members that go by payments know nothing of a case reserve larger than any claim has yet cost."""
        if not self._sees_case_reserves or len(self.members) == 1:
            return []
        blocks = self.segment.blocks or ()
        most_paid, n_claims, held, given = max(block.paid.max() for block in blocks), 0, 0.0, 0.0
        for block in blocks:
            case_reserve = np.asarray(block.case_reserve)[:, -1]
            if (is_larger := case_reserve > most_paid).any():
                reserve = self.claim_paths(block, np.array([-1]))[:, 0] - block.paid[:, -1]
                n_claims += int(is_larger.sum())
                held, given = held + case_reserve[is_larger].sum(), given + reserve[is_larger].sum()
        if given >= held:
            return []
        return [
            f"ensemble: {counted(n_claims, 'claim')} with a case reserve larger than any claim has yet paid. They hold "
            f"{held:,.0f}, and the ensemble gives them {given:,.0f}, as only the joint model sees case reserves. "
            "Consider reserving them apart."
        ]

    def thin_warnings(self) -> list[str]:
        return [warning for member in self.members.values() for warning in member.thin_warnings()]

    def unused_settings(self) -> list[str]:
        warnings = [warning for member in self.members.values() for warning in member.unused_settings()]
        if self.model.future_inflation is not None and self._price_index is None:
            warnings.append(
                "model.future_inflation was not used by ensemble. It replaces the past's inflation, which only "
                "operational_time can measure, and that needs a status."
            )
        if not self.model.joint.credibility and "joint" not in self.members:
            warnings.append("model.joint was not used by ensemble, as the data does not support the joint model.")
        return warnings


def _refitted(member: Member, segment: Segment) -> Callable[[], Member]:
    return lambda: member.for_last_origin(segment)
