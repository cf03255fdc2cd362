"""The joint model's rates, and stakes rolled forward through them.

Every origin passes through the late layers, and those are learnt from a handful of open claims. So a layer's LIVE
rates and its covariates' effects are drawn toward those of the layer before it. That pull is as strong as chance is in
the book: where all origins show the same rates it vanishes, and the rates are the plain ratios.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, Matrix, ratio
from claimlayer.claim_models.joint.stakes import LATE, LIVE, N_TARGETS, PAID, STATES, Standing, Sums
from claimlayer.glm.ridge import relativities

# A claim's payment over its stake has a standard deviation of about its mean or more, and the true rate seldom moves
# by over a half between neighbouring ages. The layer before is then worth about four claims.
CLAIMS_IN_PRIOR = 4.0
EFFECT_SD = 0.2  # of the change in a covariate's effect from one layer to the next, in logs


@dataclass(frozen=True)
class Pull:
    """By layer: the weight that its own LIVE rates keep, and the precision of the prior on each GLM's effects."""

    credibility: Floats
    paid_precision: Floats
    kept_precision: Floats


@dataclass(frozen=True)
class Rates:
    """A fit in some replicates.

    pooled: layers x states x targets x replicates, the rates with no covariates.
    paid_effects, kept_effects: layers x columns x replicates. Each multiplies a pooled LIVE rate by exp(design @ it).
    is_borrowed: layers x replicates, where there was no LIVE stake to learn from.
    """

    pooled: Floats
    paid_effects: Floats
    kept_effects: Floats
    is_borrowed: Mask


def fit_rates(sums: Sums, designs: list[Matrix], pull: Pull, start: Rates | None = None) -> Rates:
    """`designs` has each layer's records. A state with nothing to learn from pays nothing and keeps its stake."""
    unchanged = np.eye(len(STATES), N_TARGETS)[:, :, None]
    offsets = sums.offsets[:, :, None]
    pooled = np.where(offsets > 0, ratio(sums.targets, offsets), unchanged)
    is_borrowed = sums.offsets[:, LIVE] <= 0
    n_layers, n_replicates = is_borrowed.shape
    effects = np.zeros((2, n_layers, designs[0].shape[1] if designs else 1, n_replicates))
    has_precedent = np.zeros(n_replicates, bool)
    for layer, (records, design) in enumerate(zip(sums.live, designs, strict=True)):
        weight = np.where(has_precedent, pull.credibility[layer] * ~is_borrowed[layer], 1.0)
        pooled[layer, LIVE] = weight * pooled[layer, LIVE] + (1 - weight) * pooled[layer - 1, LIVE]
        has_precedent |= ~is_borrowed[layer]
        starts = (None, None) if start is None else (start.paid_effects[layer], start.kept_effects[layer])
        precisions = pull.paid_precision[layer], pull.kept_precision[layer]
        for fitted, target, precision, first in zip(effects, records[1:], precisions, starts, strict=True):
            fitted[layer] = relativities(
                design, target, records.offset, precision, centre=fitted[layer - 1], start=first
            )
    return Rates(pooled, effects[0], effects[1], is_borrowed)


def roll_pooled(pooled: Floats, stakes: Floats, first_layer: Ints, joining: Floats | None = None) -> Floats:
    """Roll groups x states x replicates of stakes through the pooled rates, each group from its `first_layer` on.

    `joining` is layers x groups x states x replicates, further stakes that arrive at the end of each layer. Returns
    groups x (ages + 1) x replicates: the payments, and last the LIVE stake that is left.
    """
    n_layers, n_replicates = len(pooled), pooled.shape[-1]
    held = np.broadcast_to(stakes, (*stakes.shape[:2], n_replicates)).copy()
    increments = np.zeros((len(held), n_layers + 2, n_replicates))
    for layer, rates in enumerate(pooled):
        is_moving = first_layer <= layer
        targets = np.einsum("gsr,str->gtr", held[is_moving], rates)
        held[is_moving], increments[is_moving, layer + 1] = targets[:, :PAID], targets[:, PAID]
        if joining is not None:
            held += joining[layer]
    increments[:, -1] = held[:, LIVE]
    return increments


@dataclass(frozen=True)
class ClaimRates:
    """A point estimate as it applies to single claims. The effects are layers x columns of the unscaled design."""

    pooled: Floats
    paid_effects: Floats
    kept_effects: Floats

    @cached_property
    def _unit_paths(self) -> Floats:
        """Ages x states x (ages + 1): what a unit stake at an age goes on to pay, at the pooled rates."""
        n_ages, n_states = len(self.pooled) + 1, len(STATES)
        units = np.tile(np.eye(n_states), (n_ages, 1))[:, :, None]
        paths = roll_pooled(self.pooled[..., None], units, np.arange(n_ages).repeat(n_states))
        return paths.reshape(n_ages, n_states, n_ages + 1)

    def live_rates(self, design: Floats, layers: slice = slice(None)) -> tuple[Floats, Floats]:
        """Claims x layers: the share of a LIVE stake that is paid, and the share that is kept."""
        rates = self.pooled[layers, LIVE]
        paid = rates[:, PAID] * np.exp(design @ self.paid_effects[layers].T)
        return paid, rates[:, LIVE] * np.exp(design @ self.kept_effects[layers].T)

    def increments(self, standing: Standing, design: Floats, age: int) -> Floats:
        """Claims x (ages + 1), from their standing at one age: the payments, and last the LIVE stake that is left.

        A LIVE claim has its own rates for as long as it stays so. Any other, and one that reopens, has the pooled ones.
        """
        state, stake = standing
        increments = self._unit_paths[age, state] * stake[:, None]
        is_live = state == LIVE
        paid, kept = self.live_rates(design[is_live], slice(age, None))
        held = stake[is_live, None] * np.column_stack([np.ones(len(kept)), kept]).cumprod(axis=1)
        leaving = self.pooled[age:, LIVE, LIVE + 1 : LATE]
        of_live = held[:, :-1] @ np.einsum("js,jsa->ja", leaving, self._unit_paths[age + 1 :, LIVE + 1 : LATE])
        of_live[:, age + 1 : -1] += held[:, :-1] * paid
        of_live[:, -1] += held[:, -1]
        increments[is_live] = of_live
        return np.asarray(increments)

    def saved_form(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("pooled", "paid_effects", "kept_effects")}

    @classmethod
    def from_saved(cls, saved: dict[str, Any], n_columns: int) -> ClaimRates:
        return cls(
            np.reshape(saved["pooled"], (-1, len(STATES), N_TARGETS)),
            np.reshape(saved["paid_effects"], (-1, n_columns)),
            np.reshape(saved["kept_effects"], (-1, n_columns)),
        )
