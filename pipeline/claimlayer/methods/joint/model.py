"""The joint model of one segment. The package's docstring has the equations."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import UnitWeights, Weights
from claimlayer.errors import InputError, counted, listing
from claimlayer.methods.claim_method import BY_CLAIM_KEYS
from claimlayer.methods.claim_states.counting import Counting, Waiting, has_status
from claimlayer.methods.claim_states.own_tail import OwnTail
from claimlayer.methods.claim_states.payments import PaymentModel
from claimlayer.methods.claim_states.study_tail import StudyTail
from claimlayer.methods.joint import rates as joint_rates
from claimlayer.methods.joint.base_amounts import CLOSED, LATE, OPEN, PAID, STATES, UNRESERVED, BaseAmounts, Holdings
from claimlayer.methods.joint.levelling import Levelling, fit_levelling
from claimlayer.methods.joint.rates import ClaimRates, Priors, Rates, fit_rates, roll_pooled
from claimlayer.methods.joint.saved import score_joint
from claimlayer.methods.joint.scale import fit_scale
from claimlayer.methods.layers.covariate_rows import covariate_rows
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import CELL_KEYS, keys_of
from claimlayer.numerics.arrays import Floats, ramp, ratio, sum_by
from claimlayer.numerics.encoding import Encoding
from claimlayer.numerics.ridge import ScaledDesign
from claimlayer.runtime.threads import Additions, add_up
from claimlayer.study.model_section import ModelSection

FULL_SUPPORT = (
    3.0  # typical claims' worth of past OPEN base amounts; with less, the model has less weight in the ensemble
)
MOST_TAIL_REVISION = 1.0  # of the case reserves left after the last age: the most revision, up or down, that counts
_ALMOST_NONE = 1e-6  # of a typical claim: a prior just strong enough to keep a level with no payments finite
_STATE_NAMES = ("open", "open without a case reserve", "closed", "not yet reported")


class Joint(PaymentModel):
    """The joint model, fitted.

    reserve_share: how far it goes by case reserves, and not by the status alone.
    support: from 0 to 1, how far the data has enough for it to learn.
    """

    honours = BY_CLAIM_KEYS | CELL_KEYS | keys_of("model", "formula", "tail", "joint")
    coefficients_table = "joint_coefficients"
    unchanged_since = "1.2.0"

    def __init__(self, segment: Segment, model: ModelSection, *, study_tail: StudyTail | None = None) -> None:
        if not has_status(segment):
            raise InputError("it needs case reserves or a status: give losses.incurred, case_reserve or is_open.")
        super().__init__(segment, model, study_tail=study_tail)
        self._counting = Counting.of(segment)
        if not model.joint.credibility:
            self._counting = self._counting.in_whole_claims()
        self.reserve_share = self._counting.reserve_share
        self._encoding = Encoding.learn(model.formula, segment.covariates)
        rows = covariate_rows(segment, model.modelled, with_policies=False, by_origin=False)
        design = self._encoding.design(rows.frame, rows.count)
        self._terms = design.names
        self._design = ScaledDesign(design.matrix)
        self._scale = fit_scale(segment, self._counting, self._design, rows.of_claim)
        self._base_amounts = BaseAmounts(
            segment, self._counting, self.usable, design.matrix, rows.of_claim, self._scale
        )
        self._sums = self._base_amounts.sums(UnitWeights())

        past_bases = np.abs(self._sums.offsets[:, OPEN]).sum() / self._counting.typical_claim
        self.support = float(ramp(past_bases, 0.0, FULL_SUPPORT)) if self.usable.any() else 1.0
        if not self.support and not self._sums.offsets[:, LATE].any():
            raise InputError("no claim had money at the start of any period, so there is nothing to learn from.")
        self._designs = [self._design.of_rows(of_layer) for of_layer in self._base_amounts.rows_of_layer]
        self._cell_design = self._design.of_rows(self._base_amounts.cell_row)

        n_layers = len(self._designs)
        weak = np.full(n_layers, _ALMOST_NONE * self._counting.typical_claim)
        self._priors = Priors(np.zeros(n_layers), self._counting.small_amount, self.reserve_share, weak, weak)
        self._rates = fit_rates(self._sums, self._designs, self._priors)
        if model.joint.credibility:
            self._priors = self._measured_priors(self._for_claims(self._rates), self._priors)
            self._rates = fit_rates(self._sums, self._designs, self._priors)
        self._claim_rates = self._for_claims(self._rates)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        """Case reserves tell it what is left whatever the pace of payments, so long as their strength is steady."""
        return frozenset({"inflation", "settlement_speed" if segment.incurred is None else "case_adequacy"})

    def for_last_origin(self, segment: Segment) -> Joint:
        return Joint(segment, self.model, study_tail=self.study_tail)

    def _for_claims(self, rates: Rates) -> ClaimRates:
        paid, kept = rates.paid_effects[..., 0], rates.kept_effects[..., 0]
        if not len(paid):
            paid = kept = np.zeros((0, len(self._terms)))
        return ClaimRates(rates.pooled[..., 0], self._design.unscaled(paid), self._design.unscaled(kept))

    def _measured_priors(self, plain: ClaimRates, weakest: Priors) -> Priors:
        """Find how much of the OPEN claims' steps is chance, from their errors under the plain rates.

        If their errors are chance, a cell's error is as large as its claims' errors make it. In a book whose origins
        all repeat one pattern they cancel exactly, and nothing is drawn toward anything.
        """
        n_origins, n_layers = self.usable.shape
        errors, squares = np.zeros(
            (2, 2, n_origins, n_layers)
        )  # of the payments, and of the base amounts that are kept
        base_amounts, base_squares = np.zeros((2, n_layers))

        def additions(block: ClaimBlock) -> Additions:
            claim_state = self._base_amounts.claim_state(block)
            layers = slice(block.paid.shape[1] - 1)
            is_usable = self.usable[block.origin, layers]
            before = claim_state.base_amounts[OPEN, :, :-1] * is_usable
            outcomes = np.array([np.diff(block.paid, axis=1), claim_state.base_amounts[OPEN, :, 1:]])
            expected = before * plain.open_rates(self._base_amounts.design_of(block), layers)
            error = outcomes * claim_state.shares[OPEN, :, :-1] * is_usable - expected
            yield errors[:, block.origin, layers], error.sum(axis=1)
            yield squares[:, block.origin, layers], (error**2).sum(axis=1)
            yield base_amounts[layers], np.abs(before).sum(axis=0)
            yield base_squares[layers], (before**2).sum(axis=0)

        add_up(additions, self.segment.blocks or ())

        # Chance gives each cell's ratio a mean of nearly 1, so twice their mean is 1 in any book that is not contrived.
        total_squares = squares + self._counting.small_amount**2
        is_compared = self.usable.sum(axis=0) > 1
        n_compared = (squares / total_squares * is_compared).sum()
        chance = min(2 * float((errors**2 / total_squares * is_compared).sum()) / max(n_compared, 1.0), 1.0)

        # As many claims of this base amount would say as much as the layer's own.
        one_claim = np.maximum(ratio(base_squares, base_amounts), self._counting.typical_claim)
        # A GLM's dispersion is its squared errors over its mean. Few claims fit too well, so one claim is added.
        means = np.abs(plain.pooled[:, OPEN, [PAID, OPEN]]).T * base_amounts
        dispersion = (squares.sum(axis=1) + one_claim**2) / (means + one_claim)
        paid_precision, kept_precision = weakest.paid_precision + chance * dispersion / joint_rates.EFFECT_SD**2
        prior_base = chance * joint_rates.CLAIMS_IN_PRIOR * one_claim
        return replace(weakest, base_amount=prior_base, paid_precision=paid_precision, kept_precision=kept_precision)

    # The projection.

    @cached_property
    def point(self) -> Projection:
        held = self._sums.holdings
        known, late = self._of_known(self._rates, held)[0], self._of_late(self._rates, held)
        return self._projection_of(held, known, late, np.zeros(1, bool))

    def resample(self, weights: Weights) -> Refit:
        """An origin's volume is estimated from its claims, so both projections take the resample's late claims."""
        sums, actual = self._base_amounts.sums(weights), self._sums.holdings
        rates = fit_rates(sums, self._designs, self._priors, self._rates)
        fallbacks = np.zeros(weights.count, bool)
        if not self.model.joint.credibility:  # with it, a layer that loses its claims moves smoothly to its prior
            fallbacks |= (rates.is_borrowed & ~self._rates.is_borrowed).any(axis=0)
        scale_error = self._scale_errors(sums.holdings)[:, None]
        late = self._of_late(rates, sums.holdings) * (1 + scale_error)
        on_scale = 1 + scale_error * self._share_on_scale[:, None, None]
        resampled, of_actual = self._of_known(rates, sums.holdings, actual)
        return Refit(
            self._projection_of(sums.holdings, resampled * on_scale, late, fallbacks),
            self._projection_of(actual, of_actual * on_scale, late, fallbacks),
        )

    def _projection_of(self, held: Holdings, known: Floats, late: Floats, fallbacks: Floats) -> Projection:
        """Some of what the claims without money will cost is on those that are reported."""
        of_waiting = late * self.triangle.latest_in(self._base_amounts.waiting.share[..., None])[:, None]
        return self.study_tail.projection(held.paid, known + of_waiting, late - of_waiting, fallbacks)

    def _of_known(self, rates: Rates, *views: Holdings) -> list[Floats]:
        """For each view, origins x (ages + 1) x replicates. The OPEN cells roll at their own rates while they last."""
        grid, origin = self.segment.grid, self._base_amounts.cell_origin
        n_layers, n_replicates = rates.credibility.shape
        held = np.stack([np.broadcast_to(view.open_by_cell, (len(origin), n_replicates)) for view in views], axis=1)
        at_start, paid = np.zeros((2, n_layers, grid.n_origins, len(views), n_replicates))
        for layer, pooled in enumerate(rates.pooled[:, OPEN]):
            first = int(np.searchsorted(origin, np.count_nonzero(grid.reached > layer + 1)))
            if first == len(origin):
                continue
            design, moving = self._cell_design[first:], held[first:]
            at_start[layer] = sum_by(origin[first:], moving, grid.n_origins)
            paying = moving * np.exp(design @ rates.paid_effects[layer])[:, None]
            paid[layer] = sum_by(origin[first:], paying, grid.n_origins) * pooled[PAID]
            moving *= (pooled[OPEN] * np.exp(design @ rates.kept_effects[layer]))[:, None]
        left = sum_by(origin, held, grid.n_origins) if len(origin) else np.zeros((grid.n_origins, len(views), 1))

        # What leaves OPEN joins the other states, which roll at the pooled rates.
        is_dormant = np.isin(STATES, (UNRESERVED, CLOSED))[:, None]
        by_view = []
        for place, view in enumerate(views):
            leaving = at_start[:, :, place, None] * (rates.pooled[:, None, OPEN, :PAID] * is_dormant)
            increments = roll_pooled(rates.pooled, view.base_amounts * is_dormant, grid.reached - 1, leaving)
            increments[:, 1:-1] += paid[:, :, place].swapaxes(0, 1)
            increments[:, -1] += left[:, place]
            by_view.append(self._with_own_tail(increments))
        return by_view

    def _of_late(self, rates: Rates, held: Holdings) -> Floats:
        is_late = np.equal(STATES, LATE)[:, None]
        return self._with_own_tail(
            roll_pooled(rates.pooled, held.base_amounts * is_late, self.segment.grid.reached - 1)
        )

    @cached_property
    def _tail_per_unit(self) -> float:
        """What a unit of OPEN base amount that is left after the last age will pay.

        A case reserve pays itself. While it is held it is also revised, by a share of what the last ages show.
        """
        own_tail = OwnTail.of(self.segment, self.usable)
        offset = self._sums.offsets[own_tail.last_layers, OPEN, 0].sum()
        rates = self._sums.targets[own_tail.last_layers, OPEN, :, 0].sum(axis=0) / max(offset, self._priors.least_base)
        paid_rate = max(rates[PAID], 0.0)
        # By the status, a base amount grows by what its claim pays. That is no sign that the claim will last longer.
        by_status = paid_rate * own_tail.periods(1 - rates[OPEN] / (1 + paid_rate))

        prior_base = self._priors.base_amount[own_tail.last_layers].sum()
        credibility = max(offset, 0.0) / max(offset + prior_base, self._priors.least_base)
        revision = credibility * (paid_rate + rates[OPEN] - 1) * own_tail.periods(1 - rates[OPEN])
        by_case_reserve = 1.0
        if self.model.joint.credibility:
            by_case_reserve += joint_rates.REVISION_SHARE * np.clip(revision, -MOST_TAIL_REVISION, MOST_TAIL_REVISION)
        return float(self.reserve_share * by_case_reserve + (1 - self.reserve_share) * by_status)

    def _with_own_tail(self, increments: Floats) -> Floats:
        """Turn the base amount that is left after the last age into payments. Overwrites `increments`."""
        increments[:, -1] *= self._tail_per_unit
        return increments

    def _scale_errors(self, held: Holdings) -> Floats:
        """Origins x replicates: how a resample's trend moves each origin's scale against the earlier ones'.

        The scales are kept fixed in a replicate, so that its sums stay linear. This is their error, to first order.
        """
        point, expected = self._sums.holdings, self._scale.expected
        if np.count_nonzero(expected) < 2:
            return np.zeros_like(held.amounts)
        origins = np.arange(len(expected))
        centred = origins - np.average(origins, weights=expected)
        gain = held.amounts - point.amounts * ratio(held.base_amounts[:, LATE], point.base_amounts[:, LATE])
        trend = centred @ gain / (expected @ centred**2)
        return np.asarray(np.expm1(np.outer((origins + 1) / 2, trend).clip(max=np.log(2))))

    @cached_property
    def _share_on_scale(self) -> Floats:
        """By origin: the share of its OPEN base amounts that is the claims' scales. A case reserve has none."""
        on_scale = np.zeros(self.segment.grid.n_origins)
        if self.reserve_share == 1:
            return on_scale
        for block in self.segment.blocks or ():
            open_share = self._base_amounts.claim_state(block).shares[OPEN, :, -1]
            on_scale[block.origin] += open_share @ self._base_amounts.scale_of(block)
        return (1 - self.reserve_share) * ratio(on_scale, self._sums.holdings.base_amounts[:, OPEN, 0])

    # Each claim's share.

    @cached_property
    def _waiting_bases(self) -> Floats:
        """Origins x ages: the part of the origin's LATE base amount that one waiting claim stands for."""
        return np.asarray(self._sums.volumes[..., 0] * self._base_amounts.waiting.share_of_each)

    def _increments(self, block: ClaimBlock, ages: range, levelling: Levelling | None) -> list[Floats]:
        """For each age, claims x (ages + 1): what the block's claims would go on to pay from their state then."""
        claim_state = self._base_amounts.claim_state(block)
        design = self._base_amounts.design_of(block)
        rates = self._claim_rates
        waiting = Waiting.among(block, claim_state.has_money)
        by_age = []
        for age in ages:
            then = claim_state.at(age)
            increments = rates.of_open_claims(then.base_amounts[OPEN], design, age)
            if levelling:
                open_scale = self._base_amounts.scale_of(block) * then.shares[OPEN]
                increments = levelling.levelled(increments, then.base_amounts[OPEN], open_scale, block.origin)
            late_base = waiting[:, age] * self._waiting_bases[block.origin, age]
            of_other_states = np.column_stack([*then.base_amounts[UNRESERVED:], late_base])
            increments += of_other_states @ rates.unit_paths[age, UNRESERVED:]
            by_age.append(self._with_own_tail(increments))
        return by_age

    def increments_by_age(self, block: ClaimBlock, ages: range) -> list[Floats]:
        return self._increments(block, ages, None)

    @cached_property
    def _levelling(self) -> Levelling:
        levelling = fit_levelling(self.segment, self._base_amounts, self._claim_rates, self.usable)
        return levelling if self.model.joint.credibility else replace(levelling, kept_share=1.0)

    def latest_increments(self, block: ClaimBlock) -> Floats:
        reached = block.paid.shape[1]
        return self._increments(block, range(reached - 1, reached), self._levelling)[0]

    # What the rest of the pipeline asks of any method.

    @property
    def replicate_bytes(self) -> int:
        """The sums and the solver's work on them, the cells as they roll, and the projections."""
        by_cell = 30 * self.point.future.size + 8 * len(self._base_amounts.cell_row)
        return 8 * (3 * self._base_amounts.n_sums + by_cell + 3 * len(self._terms) ** 2)

    def tables(self) -> dict[str, pl.DataFrame]:
        """Each layer's rates by state, beside the plain ratios; and the effects of the covariates."""
        ages, sums = np.array(self.segment.grid.ages[1:], int), self._sums
        layer, state = np.nonzero((sums.offsets[..., 0] != 0) | np.equal(STATES, OPEN))
        offsets, targets = sums.offsets[layer, state, 0], sums.targets[layer, state, :, 0]
        used = self._claim_rates.pooled[layer, state]
        rates = {
            "age": ages[layer],
            "state": pl.Series(_STATE_NAMES).gather(state),
            "stake": offsets,
            "observed_paid_rate": ratio(targets[:, PAID], offsets, np.nan),
            "observed_open_rate": ratio(targets[:, OPEN], offsets, np.nan),
            "paid_rate": used[:, PAID],
            "open_rate": used[:, OPEN],
        }
        effects = {
            "age": ages.repeat(len(self._terms)),
            "term": pl.Series(self._terms * len(ages), dtype=pl.String),
            "paid_effect": self._claim_rates.paid_effects.ravel(),
            "open_effect": self._claim_rates.kept_effects.ravel(),
        }
        return {"joint_rates": pl.DataFrame(rates).fill_nan(None), "joint_coefficients": pl.DataFrame(effects)}

    def warnings(self) -> list[str]:
        held = self._sums.holdings
        left = (self._of_known(self._rates, held)[0] + self._of_late(self._rates, held))[:, -1].sum()
        warnings = [
            *self._encoding.blanks(self.segment.covariates),
            *self._counting.warnings(self.segment),
            *self.thin_warnings(),
            *self.study_tail.warnings("joint", self.point, left),
        ]
        return warnings + self._stale_reserve_warnings()

    def _stale_reserve_warnings(self) -> list[str]:
        """Say how much is held in case reserves on claims that the data calls closed."""
        n_claims, amount = 0, 0.0
        for block in self.segment.blocks or ():
            if block.incurred is not None and block.is_open is not None:
                is_closed = ~block.is_open[:, -1]
                reserves = (block.incurred[:, -1] - block.paid[:, -1])[is_closed]
                n_claims += int((np.abs(reserves) > _ALMOST_NONE * self._counting.typical_claim).sum())
                amount += reserves.sum()
        if not n_claims:
            return []
        return [
            f"joint: {counted(n_claims, 'closed claim')} still hold case reserves, of {amount:,.0f} in all. They are "
            "projected as closed claims, and those reserves are not counted."
        ]

    def thin_warnings(self) -> list[str]:
        grid = self.segment.grid
        youngest = np.min(grid.reached[self._base_amounts.cell_origin], initial=grid.n_ages)
        is_reached = np.arange(1, grid.n_ages) >= youngest
        if ages := np.array(grid.ages[1:], int)[self._rates.is_borrowed[:, 0] & is_reached].tolist():
            return [
                f"joint: no past claim was open going into ages {listing(ages)}, so the claims that will be take the "
                "rates of the ages before, or stand still if there are none."
            ]
        return []

    def saved_form(self) -> dict[str, Any]:
        """Lists are by origin, from the oldest. At an age that an origin has not reached, an earlier one stands in."""
        grid = self.segment.grid
        last_to_reach = np.maximum((grid.reached[:, None] > np.arange(grid.n_ages)).sum(axis=0) - 1, 0)
        stand_in = np.minimum(np.arange(grid.n_origins)[:, None], last_to_reach)
        return {
            "encoding": self._encoding.saved_form(),
            "rates": self._claim_rates.saved_form(),
            "levelling": self._levelling.saved_form(),
            "scales": self._scale.by_origin.tolist(),
            "scale_effects": self._scale.coefficients.tolist(),
            "waiting_stakes": np.take_along_axis(self._waiting_bases, stand_in, axis=0).tolist(),
            "small_amount": self._counting.small_amount,
            "reserve_share": self.reserve_share,
            "tail_per_stake": self._tail_per_unit,
            "latest_ages": (grid.reached - 1).tolist(),
            "origin_months": grid.calendar.origin_months,
            "has_case_reserves": self.reserve_share > 0,
            "has_status": next(iter(self.segment.blocks or ())).is_open is not None,
            "keeps_case_reserves": self.study_tail.own_share,
            "tail": self.study_tail.factor,
        }

    @staticmethod
    def score(saved: dict[str, Any], claims: NewClaims) -> Scores:
        return score_joint(saved, claims)
