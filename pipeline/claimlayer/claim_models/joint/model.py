"""The joint model of one segment. The package's docstring has the equations."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, ratio, sum_by
from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import UnitWeights, Weights
from claimlayer.claim_method import BY_CLAIM_KEYS
from claimlayer.claim_models.joint.levelling import Levelling, fit_levelling
from claimlayer.claim_models.joint.rates import (
    CLAIMS_IN_PRIOR,
    EFFECT_SD,
    ClaimRates,
    Pull,
    Rates,
    fit_rates,
    roll_pooled,
)
from claimlayer.claim_models.joint.scale import fit_scale
from claimlayer.claim_models.joint.stakes import (
    LATE,
    LIVE,
    PAID,
    STATES,
    Holdings,
    Stakes,
    Standing,
    gap_in_case_reserves,
    standing_of,
    without_case_reserves,
)
from claimlayer.claim_models.payments import PaymentModel
from claimlayer.errors import InputError, counted, listing
from claimlayer.glm.encoding import Encoding
from claimlayer.glm.ridge import ScaledDesign
from claimlayer.layers.covariate_rows import covariate_rows
from claimlayer.method import CELL_KEYS, keys_of
from claimlayer.study.model_section import ModelSection
from claimlayer.triangles.triangle import Projection, Refit

_ALMOST_NONE = 1e-6  # of a typical claim: a prior just strong enough to keep a level with no payments finite
_STATE_NAMES = ("open", "open without a case reserve", "closed", "not yet reported")


class Joint(PaymentModel):
    """The joint model, fitted."""

    honours = BY_CLAIM_KEYS | CELL_KEYS | keys_of("model", "formula", "tail", "joint")
    coefficients_table = "joint_coefficients"

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        if segment.counts is None or segment.counts.open is None:
            raise InputError("it needs case reserves or a status: give losses.incurred, case_reserve or is_open.")
        super().__init__(segment, model)
        self._gap = gap_in_case_reserves(segment, self.usable)
        self.has_case_reserves = segment.incurred is not None and not self._gap
        if self._gap:
            segment = without_case_reserves(segment)
        self._encoding = Encoding.learn(model.formula, segment.covariates)
        rows = covariate_rows(segment, model.modelled, with_policies=False, by_origin=False)
        design = self._encoding.design(rows.frame, rows.count)
        self._terms = design.names
        self._design = ScaledDesign(design.matrix)
        self._scale = fit_scale(segment, self._design, rows.of_claim)
        self._stakes = Stakes(segment, self.usable, design.matrix, rows.of_claim, self._scale)
        self._sums = self._stakes.sums(UnitWeights())
        if self.usable.any() and not (self._sums.offsets[:, LIVE] > 0).any():
            raise InputError("no claim was open at the start of any period, so there is nothing to learn from.")
        self._designs = [self._design.of_rows(of_layer) for of_layer in self._stakes.rows_of_layer]
        self._cell_design = self._design.of_rows(self._stakes.cell_row)

        n_layers = len(self._designs)
        weak = np.full(n_layers, _ALMOST_NONE * self._scale.by_origin.mean())
        self._pull = Pull(np.ones(n_layers), weak, weak)
        self._rates = fit_rates(self._sums, self._designs, self._pull)
        if model.joint.credibility:
            self._pull = self._measured_pull(self._for_claims(self._rates), weak)
            self._rates = fit_rates(self._sums, self._designs, self._pull)
        self._claim_rates = self._for_claims(self._rates)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        """Case reserves tell it what is left whatever the pace of payments, so long as their strength is steady."""
        return frozenset({"inflation", "settlement_speed" if segment.incurred is None else "case_adequacy"})

    def for_last_origin(self, segment: Segment) -> Joint:
        return Joint(segment, self.model.model_copy(update={"tail": self.tail}))

    def _for_claims(self, rates: Rates) -> ClaimRates:
        paid, kept = rates.paid_effects[..., 0], rates.kept_effects[..., 0]
        if not len(paid):
            paid = kept = np.zeros((0, len(self._terms)))
        return ClaimRates(rates.pooled[..., 0], self._design.unscaled(paid), self._design.unscaled(kept))

    def _measured_pull(self, plain: ClaimRates, weak: Floats) -> Pull:
        """Find how much of the LIVE claims' steps is chance, from their errors under the plain rates.

        If their errors are chance, a cell's error is as large as its claims' errors make it. In a book whose origins
        all repeat one pattern they cancel exactly, and nothing is drawn toward anything.
        """
        n_origins, n_layers = self.usable.shape
        errors, squares = np.zeros((2, 2, n_origins, n_layers))  # of the payments, and of the stakes that are kept
        stakes, stake_squares = np.zeros((2, n_layers))
        for block in self.segment.blocks or ():
            state, stake = self._stakes.standing(block)
            layers = slice(state.shape[1] - 1)
            before = stake[:, :-1] * (state[:, :-1] == LIVE) * self.usable[block.origin, layers]
            targets = np.diff(block.paid, axis=1), stake[:, 1:] * (state[:, 1:] == LIVE)
            error = (before != 0) * (
                np.array(targets) - before * plain.live_rates(self._stakes.design_of(block), layers)
            )
            errors[:, block.origin, layers] += error.sum(axis=1)
            squares[:, block.origin, layers] += (error**2).sum(axis=1)
            stakes[layers] += np.abs(before).sum(axis=0)
            stake_squares[layers] += (before**2).sum(axis=0)
        is_compared = (squares > _ALMOST_NONE * stake_squares) & (self.usable.sum(axis=0) > 1)
        # Chance gives this a mean of nearly 1, so twice it reaches the full pull in any book that is not contrived.
        chance = min(2 * float(ratio((ratio(errors**2, squares) * is_compared).sum(), is_compared.sum())), 1.0)
        n_claims = ratio(stakes**2, stake_squares)  # as many equal claims would say as much
        credibility = ratio(n_claims, n_claims + chance * CLAIMS_IN_PRIOR, 1.0)

        # A GLM's dispersion is its squared errors over its mean. Few claims fit too well, so one mean claim is added.
        means = np.abs(plain.pooled[:, LIVE, [PAID, LIVE]]).T * stakes
        dispersion = ratio(squares.sum(axis=1), means) + ratio(means, n_claims**2)
        return Pull(credibility, *(weak + chance * dispersion / EFFECT_SD**2))

    # The projection.

    @cached_property
    def point(self) -> Projection:
        held = self._sums.holdings
        reported, unreported = self._reported(self._rates, held)[0], self._unreported(self._rates, held)
        return self.projection(held.paid, reported, unreported, np.zeros(1, bool))

    def resample(self, weights: Weights) -> Refit:
        """An origin's volume is estimated from its claims, so both projections take the resample's late reports."""
        sums, actual = self._stakes.sums(weights), self._sums.holdings
        rates = fit_rates(sums, self._designs, self._pull, self._rates)
        fallbacks = np.zeros(weights.count, bool)
        if not self.model.joint.credibility:  # with it, a layer that loses its claims moves smoothly to the one before
            fallbacks |= (rates.is_borrowed & ~self._rates.is_borrowed).any(axis=0)
        scale_error = self._scale_errors(sums.holdings)[:, None]
        unreported = self._unreported(rates, sums.holdings) * (1 + scale_error)
        on_scale = 1 + scale_error * self._share_on_scale[:, None, None]
        resampled, of_actual = self._reported(rates, sums.holdings, actual)
        return Refit(
            self.projection(sums.holdings.paid, resampled * on_scale, unreported, fallbacks),
            self.projection(actual.paid, of_actual * on_scale, unreported, fallbacks),
        )

    def _reported(self, rates: Rates, *views: Holdings) -> list[Floats]:
        """For each view, origins x (ages + 1) x replicates. The LIVE cells roll at their own rates while they last."""
        grid, origin = self.segment.grid, self._stakes.cell_origin
        n_layers, n_replicates = rates.is_borrowed.shape
        live = np.stack([np.broadcast_to(view.live, (len(origin), n_replicates)) for view in views], axis=1)
        at_start, paid = np.zeros((2, n_layers, grid.n_origins, len(views), n_replicates))
        for layer, pooled in enumerate(rates.pooled[:, LIVE]):
            first = int(np.searchsorted(origin, np.count_nonzero(grid.reached > layer + 1)))
            if first == len(origin):
                continue
            design, moving = self._cell_design[first:], live[first:]
            at_start[layer] = sum_by(origin[first:], moving, grid.n_origins)
            paying = moving * np.exp(design @ rates.paid_effects[layer])[:, None]
            paid[layer] = sum_by(origin[first:], paying, grid.n_origins) * pooled[PAID]
            moving *= (pooled[LIVE] * np.exp(design @ rates.kept_effects[layer]))[:, None]
        left = sum_by(origin, live, grid.n_origins) if len(origin) else np.zeros((grid.n_origins, len(views), 1))

        is_dormant = np.isin(STATES, (LIVE, LATE), invert=True)[:, None]
        by_view = []
        for place, view in enumerate(views):
            leaving = at_start[:, :, place, None] * (rates.pooled[:, None, LIVE, :PAID] * is_dormant)
            increments = roll_pooled(rates.pooled, view.stakes * is_dormant, grid.reached - 1, leaving)
            increments[:, 1:-1] += paid[:, :, place].swapaxes(0, 1)
            increments[:, -1] = (increments[:, -1] + left[:, place]) * self.has_case_reserves
            by_view.append(increments)
        return by_view

    def _unreported(self, rates: Rates, held: Holdings) -> Floats:
        is_late = np.equal(STATES, LATE)[:, None]
        increments = roll_pooled(rates.pooled, held.stakes * is_late, self.segment.grid.reached - 1)
        increments[:, -1] *= self.has_case_reserves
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
        gain = held.amounts - point.amounts * ratio(held.stakes[:, LATE], point.stakes[:, LATE])
        trend = centred @ gain / (expected @ centred**2)
        return np.asarray(np.expm1(np.outer((origins + 1) / 2, trend)).clip(max=1))

    @cached_property
    def _share_on_scale(self) -> Floats:
        """By origin: the share of its LIVE stakes that is the claims' scales. A case reserve has none."""
        on_scale, stakes = np.zeros((2, self.segment.grid.n_origins))
        for block in () if self.has_case_reserves else self.segment.blocks or ():
            state, stake = self._stakes.standing_at(block, block.paid.shape[1] - 1)
            stakes[block.origin] += stake[state == LIVE].sum()
            on_scale[block.origin] += (stake - np.abs(block.paid[:, -1]))[state == LIVE].sum()
        return ratio(on_scale, stakes)

    def increments_from(self, block: ClaimBlock, age: int) -> Floats:
        standing = self._stakes.standing_at(block, age)
        increments = self._claim_rates.increments(standing, self._stakes.design_of(block), age)
        increments[:, -1] *= self.has_case_reserves
        return increments

    @cached_property
    def _levelling(self) -> Levelling:
        levelling = fit_levelling(self.segment, self._stakes, self.usable, self.increments_from)
        return levelling if self.model.joint.credibility else replace(levelling, kept_share=1.0)

    def latest_increments(self, block: ClaimBlock) -> Floats:
        age, scale = block.paid.shape[1] - 1, self._stakes.scale_of(block)
        standing = self._stakes.standing_at(block, age)
        return self._levelling.levelled(self.increments_from(block, age), standing, scale, block.origin)

    # What the rest of the pipeline asks of any method.

    @property
    def replicate_bytes(self) -> int:
        """The sums and the solver's work on them, the cells as they roll, and the projections."""
        by_cell = 30 * self.point.future.size + 8 * len(self._stakes.cell_row)
        return 8 * (3 * self._stakes.n_sums + by_cell + 3 * len(self._terms) ** 2)

    def tables(self) -> dict[str, pl.DataFrame]:
        """Each layer's rates by state, beside the plain ratios; and the effects of the covariates."""
        ages, sums = np.array(self.segment.grid.ages[1:], int), self._sums
        layer, state = np.nonzero((sums.offsets[..., 0] != 0) | np.equal(STATES, LIVE))
        offsets, targets = sums.offsets[layer, state, 0], sums.targets[layer, state, :, 0]
        used = self._claim_rates.pooled[layer, state]
        rates = {
            "age": ages[layer],
            "state": pl.Series(_STATE_NAMES).gather(state),
            "stake": offsets,
            "observed_paid_rate": ratio(targets[:, PAID], offsets, np.nan),
            "observed_open_rate": ratio(targets[:, LIVE], offsets, np.nan),
            "paid_rate": used[:, PAID],
            "open_rate": used[:, LIVE],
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
        left = (self._reported(self._rates, held)[0] + self._unreported(self._rates, held))[:, -1].sum()
        warnings = [
            *self._encoding.blanks(self.segment.covariates),
            *self.thin_warnings(),
            *self.tail_warnings("joint", left),
        ]
        if self._gap:
            return [f"joint: {self._gap}, so it goes by the status alone and counts no case reserves.", *warnings]
        n_stale, stale = 0, 0.0
        for block in self.segment.blocks or ():
            if block.incurred is not None and block.is_open is not None:
                reserves = (block.incurred[:, -1] - block.paid[:, -1])[~block.is_open[:, -1]]
                n_stale, stale = n_stale + int(np.count_nonzero(reserves)), stale + reserves.sum()
        if n_stale:
            warnings.append(
                f"joint: {counted(n_stale, 'closed claim')} still hold case reserves, of {stale:,.0f} in all. They are "
                "projected as closed claims, and those reserves are not counted."
            )
        return warnings

    def thin_warnings(self) -> list[str]:
        grid = self.segment.grid
        youngest = np.min(grid.reached[self._stakes.cell_origin], initial=grid.n_ages)
        is_reached = np.arange(1, grid.n_ages) >= youngest
        if ages := np.array(grid.ages[1:], int)[self._rates.is_borrowed[:, 0] & is_reached].tolist():
            return [
                f"joint: no past claim was open going into ages {listing(ages)}, so the claims that will be take the "
                "rates of the age before, or stand still if there is none."
            ]
        return []

    def saved_form(self) -> dict[str, Any]:
        """`scales` is by origin, from the oldest."""
        return {
            "encoding": self._encoding.saved_form(),
            "rates": self._claim_rates.saved_form(),
            "levelling": self._levelling.saved_form(),
            "scales": self._scale.by_origin.tolist(),
            "scale_effects": self._scale.coefficients.tolist(),
            "latest_ages": (self.segment.grid.reached - 1).tolist(),
            "origin_months": self.segment.grid.calendar.origin_months,
            "has_case_reserves": self.has_case_reserves,
            "has_status": next(iter(self.segment.blocks or ())).is_open is not None,
            "keeps_case_reserves": self.has_case_reserves and self.keeps_case_reserves,
            "tail": self.tail,
        }

    @staticmethod
    def score(saved: dict[str, Any], claims: NewClaims) -> Scores:
        """A claim with a level that the fit never saw takes the pooled rates, and the scale of the base level."""
        case_reserve = claims.case_reserve if saved["has_case_reserves"] else None
        if saved["has_case_reserves"] and case_reserve is None:
            raise InputError("The claims have no column of case reserves, which this joint model uses.")
        if saved["has_status"] and claims.is_open is None:
            raise InputError("The claims have no status column, which this joint model uses.")
        is_open = np.asarray(claims.is_open if saved["has_status"] else case_reserve != 0)
        new = Encoding.from_saved(saved["encoding"]).design_of_new(claims.covariates, len(claims.age))
        design, rates = new.design.matrix, ClaimRates.from_saved(saved["rates"], len(new.design.names))
        origin = len(saved["scales"]) - 1 + np.rint(claims.years * 12 / saved["origin_months"]).astype(int)
        origin, levelling = origin.clip(0, len(saved["scales"]) - 1), Levelling.from_saved(saved["levelling"])
        scale = np.take(saved["scales"], origin) * np.exp(design @ saved["scale_effects"])
        state, stake = standing_of(claims.paid, case_reserve, is_open, scale)

        ultimate, ages = claims.paid.copy(), np.minimum(claims.age, len(rates.pooled))
        for age in np.unique(ages).tolist():
            here = ages == age
            known_design = design[here] * ~new.has_unknown_level[here, None]
            standing = Standing(state[here], stake[here])
            increments = rates.increments(standing, known_design, age)
            increments[:, -1] *= saved["has_case_reserves"]
            # An origin's average is that of its claims at its own latest age, and says nothing of any other.
            is_like_origin = np.take(saved["latest_ages"], origin[here]) == age
            is_like_origin &= levelling.averages[origin[here]].any(axis=1)
            levelled = levelling.levelled(increments, standing, scale[here], origin[here])
            increments[is_like_origin] = levelled[is_like_origin]
            ultimate[here] += increments[:, :-1].sum(axis=1) + increments[:, -1] * saved["keeps_case_reserves"]
        return Scores(ultimate * saved["tail"], new.has_unknown_level)
