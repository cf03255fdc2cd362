"""The ensemble: the methods that the data supports, fitted on the book as restated for any change, and averaged.

1. Test the book for changes in settlement speed, case adequacy and inflation (`methods.changes`).
2. Restate its claims to today's prices and today's strength of case reserves, as far as the evidence goes.
3. Fit each member on those claims. A member treats a part origin as it would by itself.
4. Put back the prices of the periods in which their payments will be made.
5. Weigh the members, and add them up.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import KeptWeights, Weights
from claimlayer.errors import InputError, counted, listing
from claimlayer.methods.changes.detection import detect
from claimlayer.methods.claim_method import PastCells
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.methods.claim_states.study_tail import StudyTail
from claimlayer.methods.ensemble import model_risk, tables
from claimlayer.methods.ensemble.by_claim import ClaimSharing
from claimlayer.methods.ensemble.members import BY_TIME, JOINT, LAYERED, PROPORTIONAL, Member, fit_members
from claimlayer.methods.ensemble.on_triangles import TriangleEnsemble
from claimlayer.methods.ensemble.weights import Hazards, Weighing, in_words, weigh_members
from claimlayer.methods.joint.model import Joint
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.layers.variance import residuals_of
from claimlayer.methods.operational_time.model import OperationalTime
from claimlayer.methods.process import Moments
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import Fit, Method, keys_of
from claimlayer.methods.trends.weighing import Kind
from claimlayer.methods.triangles.ladder import usable_pairs
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.numerics.frames import Table
from claimlayer.study.model_section import ModelSection

_WORTH_SAYING = 0.005  # of a change; less would be printed as 0%
MOST_PROCESS_SCALING = 3.0  # of the guide's process error, where the ensemble's reserve is far from the guide's


class Ensemble(Method):
    """The ensemble's entry in the registry."""

    needs_claims = True
    on_triangles = TriangleEnsemble
    basis = "paid"
    takes_tail_of_study = True
    has_model_risk = True
    chooses_for_itself = True
    develops_both_bases = True
    unchanged_since = "1.2.0"
    honours = (Layered.honours | Joint.honours | OperationalTime.honours | keys_of("model", "ensemble")) - {
        "model.screen"
    }

    @classmethod
    def fit(cls, segment: Segment, model: ModelSection) -> EnsembleFit:
        return EnsembleFit(segment, model)

    @classmethod
    def fit_as_before(cls, segment: Segment, model: ModelSection, earlier: Fit) -> EnsembleFit:
        return EnsembleFit(segment, model, earlier=cast(EnsembleFit, earlier))

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        return frozenset()


class EnsembleFit:
    """The ensemble, fitted to a segment.

    paths: by kind of change, the path for which the history is restated.
    payments: by member, its future at the prices of its periods, origins x (ages + 1).
    """

    def __init__(self, segment: Segment, model: ModelSection, *, earlier: EnsembleFit | None = None) -> None:
        """`earlier` is a fit at an earlier date, whose weights and restatement are to be kept."""
        self.segment = segment
        self.model = model
        self.changes = detect(segment, model)
        self._usable = usable_pairs(Triangle(segment), model)
        self._study_tail = StudyTail(segment, Ensemble.honoured_part(model))

        kinds = [kind for kind in self.changes.restated_kinds if model.ensemble.restates(kind.value)]
        self.paths = {kind: self.changes.path(kind) for kind in kinds}
        if earlier:
            timelines = earlier.changes.timeline, self.changes.timeline
            self.paths = {kind: timelines[0].carried_to(timelines[1], path) for kind, path in earlier.paths.items()}
        self._restatement = self.changes.restatement_for(self.paths)
        self._restated = self._restatement.restated(segment)

        typed = model.ensemble.weights
        self.members = fit_members(self._restated, model, [name for name, weight in (typed or {}).items() if weight])
        self._prices = self._restated_prices * self._future_inflation
        self.payments = {name: fit.point.future[..., 0] * self._prices for name, fit in self.members.fits.items()}
        if typed:
            self.weighing = Weighing.given(typed, self.members, "as typed")
        elif earlier and any(earlier.weighing.weights.get(name) for name in self.members.fits):
            self.weighing = Weighing.given(earlier.weighing.weights, self.members, "as at the earlier date")
        else:
            self.weighing = self._weighed()
        self._weighted = {name: self.members.fits[name] for name, weight in self.weighing.weights.items() if weight}

    # Prices.

    @property
    def _restated_prices(self) -> Floats:
        """Origins x (ages + 1): from the members' restated payments to those that will be made."""
        at_last_age = self._restatement.case_reserves[:, -2:-1]
        return np.hstack([self._restatement.payments[:, :-1], at_last_age])

    @cached_property
    def _price_index(self) -> Floats | None:
        """By period: the log of the prices that the members carry forward, if operational time can measure them."""
        if BY_TIME not in self.members.fits:
            return None
        restated = self.paths.get(Kind.INFLATION, np.zeros(len(self.changes.timeline.years)))
        return np.asarray(self.members.fits[BY_TIME].whole.prices + restated - restated[self.changes.timeline.latest])

    @property
    def _future_inflation(self) -> Floats | float:
        """Origins x (ages + 1): the study's rate of future inflation, over the one that the history implies."""
        timeline = self.changes.timeline
        if self.model.future_inflation is None or self._price_index is None:
            return 1.0
        given = timeline.years * np.log1p(self.model.future_inflation)
        periods = timeline.period_of.copy()
        periods[:, -1] = periods[:, -2]  # a member's tail is at the prices of the last age
        return np.asarray(np.exp(np.where(timeline.years > 0, given - self._price_index, 0.0))[periods])

    # The weights.

    def _weighed(self) -> Weighing:
        """The study's rate of future inflation has no say in them."""
        counting = Counting.of(self.segment)
        payments = {name: fit.point.future[..., 0] * self._restated_prices for name, fit in self.members.fits.items()}
        hazards = self._hazards(payments) if len(payments) > 1 else Hazards()
        return weigh_members(self.members, payments, hazards, counting.reserve_share, counting.small_amount)

    def _hazards(self, payments: Mapping[str, Floats]) -> Hazards:
        changes, timeline = self.changes, self.changes.timeline
        with_covariates, without = self.members.fits[self.members.paid].point.future, self.without_covariates
        paid_size = (np.abs(with_covariates).sum() + np.abs(without).sum()) / 2
        # Operational time has every origin and a tail, whatever the data, so it is the yardstick for the last two.
        by_time = np.abs(payments.get(BY_TIME, np.zeros(timeline.period_of.shape)))
        by_time *= self.members.support(BY_TIME) / (by_time.sum() or 1.0)
        shifts = np.hypot(changes.path(Kind.NUMBER), changes.path(Kind.SIZE))[timeline.period_of[:, 0]]
        return Hazards(
            speed=float(np.ptp(changes.path(Kind.SPEED)[: timeline.latest + 1])),
            mix=float(ratio(abs(with_covariates.sum() - without.sum()), paid_size)),
            adequacy=model_risk.adequacy_doubt(self.segment, changes, self.paths, self._usable),
            shift=float(shifts.clip(max=1) @ by_time.sum(axis=1)),
            tail=float(by_time[:, -1].sum()),
        )

    @cached_property
    def without_covariates(self) -> Floats:
        """Origins x (ages + 1) x 1: the paid layers' future with no covariates, on the restated history."""
        layers = self.members.fits[self.members.paid]
        if self.model.modelled:
            layers = layers.changed(lambda fit: fit.with_only(()))
        return np.asarray(layers.point.future)

    # The projection.

    def _projection_of(self, projections: Mapping[str, Projection]) -> Projection:
        weights, prices = self.weighing.weights, self._prices[..., None]
        future = sum(weights[name] * own.future for name, own in projections.items()) * prices
        unreported = sum(weights[name] * np.asarray(own.unreported) for name, own in projections.items()) * prices
        fallbacks = np.logical_or.reduce([own.fallbacks for own in projections.values()])
        # A resample has paid more or less than the actual claims have, and a tail factor applies to that.
        name, first = next(iter(projections.items()))
        paid = self.segment.paid_to_date[:, None] + first.latest - self._weighted[name].point.latest
        return self._study_tail.projection(paid, future - unreported, unreported, fallbacks)

    @cached_property
    def point(self) -> Projection:
        return self._projection_of({name: member.point for name, member in self._weighted.items()})

    @property
    def at_fitted_inflation(self) -> Floats:
        """Origins x (ages + 1): the members' mean, without the study's rate of future inflation or its tail."""
        parts = [self.weighing.weights[name] * member.point.future[..., 0] for name, member in self._weighted.items()]
        return np.asarray(np.sum(parts, axis=0) * self._restated_prices)

    def resample(self, weights: Weights) -> Refit:
        """The restatement and the weights stay as they are. Their own errors are the model risk."""
        weights = KeptWeights(weights)
        refits = {name: member.resample(weights) for name, member in self._weighted.items()}
        return Refit(
            self._projection_of({name: refit.resampled for name, refit in refits.items()}),
            self._projection_of({name: refit.actual for name, refit in refits.items()}),
        )

    # Its claims, and its risk.

    @cached_property
    def _guide(self) -> Member:
        """The member whose view of single claims is taken."""
        if len(self._weighted) == 1 and next(iter(self._weighted)) in (LAYERED, PROPORTIONAL, BY_TIME):
            return next(iter(self._weighted.values()))
        return self.members.fits[JOINT if self.members.support(JOINT) else self.members.paid]

    @cached_property
    def _risk_guide(self) -> Member:
        """The member whose past errors measure the risk: the guide, unless operational time has more of the weight."""
        weights = self.weighing.weights
        return self._weighted[BY_TIME] if weights.get(BY_TIME, 0.0) > weights.get(JOINT, 0.0) else self._guide

    def _guided(self, block: ClaimBlock) -> Floats:
        """Claims x (ages + 1): the guide's increments, at the prices of their periods."""
        restated = self._restatement.restated_block(block)
        paths = self._guide.claim_paths(restated, np.arange(self.segment.grid.n_ages + 1))
        return np.asarray(np.diff(paths, axis=1, prepend=restated.paid[:, -1:]) * self._prices[block.origin])

    @cached_property
    def _reported(self) -> Floats:
        """Origins x (ages + 1): the future of the reported claims, with only the members' own tails."""
        reported = [
            self.weighing.weights[name] * (member.point.future - np.asarray(member.point.unreported))[..., 0]
            for name, member in self._weighted.items()
        ]
        return np.asarray(np.sum(reported, axis=0) * self._prices)

    @cached_property
    def _sharing(self) -> ClaimSharing:
        return ClaimSharing(self.segment, self._guided, self._reported)

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        increments = self._study_tail.applied(block.paid[:, -1], self._sharing.increments(block))
        return np.asarray(block.paid[:, -1:] + increments.cumsum(axis=1))[:, ages]

    def reported_process(self, horizon: Mask) -> Moments | None:
        """The guide's, in proportion to the reserve."""
        moments, point = self._risk_guide.reported_process(horizon), self._risk_guide.point
        if moments is None:
            return None
        of_guide = np.abs(point.future - np.asarray(point.unreported))[..., 0]
        scaling = ratio((np.abs(self._reported) * horizon).sum(axis=1), (of_guide * horizon).sum(axis=1), 1.0)
        scaling = scaling.clip(1 / MOST_PROCESS_SCALING, MOST_PROCESS_SCALING)
        return Moments(moments.variance * scaling**2, moments.third * scaling**3)

    def past_cells(self) -> PastCells:
        """Lasting shocks are what the tests look for, and their uncertainty is in the model risk."""
        past = self._risk_guide.past_cells() or PastCells(residuals_of(self._guide.whole)[1])
        return past._replace(may_last=False)

    def model_errors(self, rng: np.random.Generator, horizon: Mask, count: int) -> Floats:
        future = self.point.future[..., 0] * horizon
        by_member = np.array([(self.payments[name] * horizon).sum(axis=1) for name in self.members.fits])
        weights = np.array([self.weighing.weights[name] for name in self.members.fits])
        prices_are_given = self.model.future_inflation is not None and self._price_index is not None
        shares = model_risk.of_restatement(
            rng, self.segment, self.changes, self._usable, horizon, count, prices_are_given
        )
        shares += model_risk.of_shifts(rng, self.changes, count)
        errors = model_risk.of_members(rng, by_member, weights, count) + future.sum(axis=1)[:, None] * shares
        if self._study_tail.own_share:
            own_tail = weights @ np.array([self.payments[name][:, -1] for name in self.members.fits])
            errors += model_risk.of_tail(rng, self._study_tail.own_share * own_tail * horizon[:, -1], count)
        return np.asarray(errors)

    # What the rest of the pipeline asks of any fit.

    @property
    def replicate_bytes(self) -> int:
        return sum(member.replicate_bytes for member in self._weighted.values())

    @property
    def loads_known_losses(self) -> bool:
        return all(member.loads_known_losses for member in self._weighted.values())

    def saved_form(self) -> dict[str, Any]:
        raise InputError("This method cannot be saved, nor score new claims.")

    def tables(self) -> dict[str, Table]:
        why = f"{self.weighing.sentence}; {self._restatement_in_words()}."
        return tables.of_members(self._weighted) | {
            "ensemble": tables.members_table(
                self.members, self.weighing, self.payments, self.point.future[..., 0], why
            ),
            "ensemble_weights": tables.weights_table(self.weighing),
            "restated_triangles": tables.restated_triangles(self.segment, self._restated, self._restatement),
        }

    def _restatement_in_words(self) -> str:
        restated, turned_off = [], []
        for kind in self.changes.restated_kinds:
            if kind not in self.changes.found or self.changes.found[kind].applied_share < _WORTH_SAYING:
                continue
            change, name = self.changes.found[kind], kind.value.replace("_", " ")
            if kind in self.paths:
                restated.append(f"{change.applied_share:.0%} of a change in {name} ({change.probability:.0%} likely)")
            else:
                turned_off.append(f"{name} ({change.probability:.0%} likely)")
        clauses = [f"the history is restated for {in_words(restated)}"] if restated else []
        if turned_off:
            clauses.append(f"the study turns off the restatement for a change in {in_words(turned_off)}")
        return "; ".join(clauses) or "no test finds a change that is worth restating the history for"

    def warnings(self) -> list[str]:
        own_tail = sum(weight * self.payments[name][:, -1].sum() for name, weight in self.weighing.weights.items())
        warnings = [warning for member in self._weighted.values() for warning in member.warnings()]
        warnings += self._study_tail.warnings("ensemble", self.point, own_tail)
        warnings += self._unprecedented_claims()
        timeline, prices = self.changes.timeline, self._price_index
        if self.model.future_inflation is not None and prices is not None:
            fitted = np.expm1((prices[timeline.latest + 1] - prices[timeline.latest]) / timeline.period_years)
            warnings.append(
                f"ensemble: model.future_inflation takes the place of {fitted:.1%} a year, which operational_time "
                "fits to the payments. The reserve moves by the difference, and in a small book that rate is rough."
            )
        return list(dict.fromkeys(warnings))

    def _unprecedented_claims(self) -> list[str]:
        """The members that go by payments know nothing of a case reserve larger than any claim has yet cost."""
        if self.segment.incurred is None:
            return []
        blocks = self.segment.blocks or ()
        most_paid, n_claims, held, given = max(block.paid.max() for block in blocks), 0, 0.0, 0.0
        for block in blocks:
            case_reserve = np.asarray(block.case_reserve)[:, -1]
            if (is_larger := case_reserve > most_paid).any():
                reserve = self.claim_paths(block, np.array([-1]))[:, 0] - block.paid[:, -1]
                n_claims += int(is_larger.sum())
                held += case_reserve[is_larger].sum()
                given += reserve[is_larger].sum()
        if given >= held:
            return []
        return [
            f"ensemble: {counted(n_claims, 'claim')} with a case reserve larger than any claim has yet paid. They hold "
            f"{held:,.0f}, and the ensemble gives them {given:,.0f}, as not every member sees case reserves. "
            "Consider reserving them apart."
        ]

    def unused_settings(self) -> list[str]:
        warnings = []
        for name, member in self._weighted.items():
            for warning in member.unused_settings():
                warnings.append(warning.replace("by layered:", f"by the ensemble's {name}:"))
        if self.model.future_inflation is not None and self._price_index is None:
            warnings.append(
                "model.future_inflation was not used by ensemble. It replaces the past's inflation, which only "
                "operational_time can measure, and that needs a status."
            )
        unmoved = [
            name for name, fit in self._weighted.items() if name not in (LAYERED, PROPORTIONAL) and not fit.leaning
        ]
        if (self.model.pool or self.model.benchmark) and unmoved:
            warnings.append(
                f"model.pool or model.benchmark was not used for the links of the ensemble's {listing(unmoved)}, "
                "which take only what a prior adds after the last age."
            )
        if not self.model.joint.credibility and JOINT not in self._weighted:
            warnings.append("model.joint was not used by ensemble, as the joint model has no weight in it.")
        restatable = [kind for kind in self.changes.restated_kinds if self.changes.path(kind).any()]
        if self.model.ensemble.restate not in (None, True) and all(kind in self.paths for kind in restatable):
            warnings.append("model.ensemble.restate was not used to turn anything off, as no other change was found.")
        return warnings
