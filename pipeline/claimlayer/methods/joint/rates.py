"""The joint model's rates, and base amounts rolled forward through them.

Every origin passes through the late layers, and those are learnt from a handful of open claims. So a layer's OPEN rates
are its own ratios, with the credibility Z, and for the rest a prior from the layers before it. The prior cannot pass on
an outlier, nor compound:

- It is the lesser of the layer before's rate, and that of all the earlier layers together.
- With case reserves it is scaled to pay and keep about the base amount, as half of the earlier layers' revision is
  expected again.
- A base amount that grows is multiplied again in every later layer. So growth in a thin layer is given Z twice.

Z is lower the more of the book is chance. Where all origins show the same rates it is 1, and they are the plain ratios.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from claimlayer.methods.joint.base_amounts import LATE, OPEN, PAID, STATES, Sums
from claimlayer.numerics.arrays import Floats, Ints, Mask, Matrix, ramp
from claimlayer.numerics.ridge import relativities

# A claim's payment over its base amount has a standard deviation of about its mean or more, and the true rate seldom
# moves by over a third between neighbouring ages. The prior is then worth about eight claims.
CLAIMS_IN_PRIOR = 8.0
REVISION_SHARE = 0.5  # of the earlier layers' revision of case reserves, which the prior expects again
MOST_REVISION = 0.4  # of the base amount, up or down, that counts for that
EFFECT_SD = 0.2  # of the change in a covariate's effect from one layer to the next, in logs


@dataclass(frozen=True)
class Priors:
    """How much the priors count.

    base_amount: by layer, the OPEN base amount that its prior counts as. Z is own / (own + this), where own is the
        layer's.
    least_base: a state with less than this in a layer makes it up with its prior, so that no ratio rests on nothing.
    reserve_share: how far the OPEN base amount is a case reserve.
    paid_precision, kept_precision: by layer, that of the prior on each GLM's effects.
    """

    base_amount: Floats
    least_base: float
    reserve_share: float
    paid_precision: Floats
    kept_precision: Floats


@dataclass(frozen=True)
class Rates:
    """A fit in some replicates.

    pooled: layers x states x targets x replicates, the rates with no covariates.
    paid_effects, kept_effects: layers x columns x replicates. Each multiplies a pooled OPEN rate by exp(design @ it).
    credibility: layers x replicates, the Z of the OPEN rates.
    """

    pooled: Floats
    paid_effects: Floats
    kept_effects: Floats
    credibility: Floats

    @property
    def is_borrowed(self) -> Mask:
        """Layers x replicates: where there was no OPEN base amount to learn from."""
        return np.asarray(self.credibility == 0)


def fit_rates(sums: Sums, designs: list[Matrix], priors: Priors, start: Rates | None = None) -> Rates:
    """`designs` has each layer's records. A state with nothing to learn from pays nothing and keeps its base amount."""
    unchanged = np.eye(len(STATES), len(STATES) + 1)[:, :, None]
    pooled = _credible(sums.targets, sums.offsets[:, :, None], unchanged, 0.0, priors.least_base)[0]
    credibility = np.zeros(sums.offsets[:, OPEN].shape)
    for layer in range(len(pooled)):
        prior = _open_prior(sums, pooled, layer, priors)
        prior_base = priors.base_amount[layer] * ramp(sums.offsets[:layer, OPEN].sum(axis=0), 0.0, priors.least_base)
        offset, target = sums.offsets[layer, OPEN], sums.targets[layer, OPEN]
        rates, credibility[layer] = _credible(target, offset, prior, prior_base, priors.least_base)
        rates[OPEN] -= (1 - credibility[layer]) * (rates[OPEN] - 1).clip(min=0)
        pooled[layer, OPEN] = rates
    return Rates(pooled, *_effects(sums, designs, priors, start), credibility)


def _credible(
    target: Floats, offset: Floats, prior: Floats, prior_base: Floats | float, least_base: float
) -> tuple[Floats, Floats]:
    """The rate, and the credibility of the ratio in it. Case reserves may add up to less than nothing."""
    total_base = np.maximum(np.abs(offset) + prior_base, least_base)
    direction = np.clip(offset / (1e-6 * least_base), -1, 1)
    return prior + direction * (target - prior * offset) / total_base, np.abs(offset) / total_base


def _open_prior(sums: Sums, pooled: Floats, layer: int, priors: Priors) -> Floats:
    """Targets x replicates: the OPEN rates that a layer would have with no claims of its own."""
    unchanged = np.eye(len(STATES) + 1)[OPEN, :, None]
    earlier = sums.targets[:layer, OPEN].sum(axis=0), sums.offsets[:layer, OPEN].sum(axis=0)
    prior = _credible(*earlier, unchanged, 0.0, priors.least_base)[0]
    revision = 1 + REVISION_SHARE * np.clip(prior[PAID] + prior[OPEN] - 1, -MOST_REVISION, MOST_REVISION)
    still_open = prior[OPEN].clip(min=0) / (1 + prior[PAID].clip(min=0))
    if layer:
        prior = np.minimum(prior, pooled[layer - 1, OPEN])
    prior[OPEN] = prior[OPEN].clip(0, 1)

    # Beyond the last age at which any claim was open, claims close as they do in a tail. A base amount that goes by the
    # status grows with its payments, which would otherwise hide that.
    is_beyond = 1 - ramp(np.abs(sums.offsets[layer:, OPEN]).sum(axis=0), 0.0, priors.least_base)
    prior[OPEN] -= (1 - priors.reserve_share) * is_beyond * (prior[OPEN] - still_open).clip(min=0)

    # With case reserves, what is paid and what is kept add up to the expected revision.
    paid = prior[PAID].clip(min=0)
    paid_share = paid / np.maximum(paid + prior[OPEN], 1e-6)
    prior[PAID] += priors.reserve_share * (revision * paid_share - prior[PAID])
    prior[OPEN] += priors.reserve_share * (revision * (1 - paid_share) - prior[OPEN])
    return prior


def _effects(sums: Sums, designs: list[Matrix], priors: Priors, start: Rates | None) -> tuple[Floats, Floats]:
    """The covariates' effects on what is paid and on what is kept. Each layer's are drawn toward the last one's."""
    n_layers, _, n_replicates = sums.offsets.shape
    effects = np.zeros((2, n_layers, designs[0].shape[1] if designs else 1, n_replicates))
    for layer, (records, design) in enumerate(zip(sums.open_records, designs, strict=True)):
        glms = (
            (effects[0], records.paid, priors.paid_precision, start.paid_effects[layer] if start else None),
            (effects[1], records.kept, priors.kept_precision, start.kept_effects[layer] if start else None),
        )
        for fitted, target, precision, first in glms:
            found = relativities(
                design, target, records.offset, precision[layer], centre=fitted[layer - 1], start=first
            )
            # A layer with no sums has no effects, so they fade as its sums vanish.
            least_sum = np.minimum(target.sum(axis=0), records.offset.sum(axis=0))
            fitted[layer] = found * ramp(least_sum, 0.0, priors.least_base)
    return effects[0], effects[1]


def roll_pooled(pooled: Floats, base_amounts: Floats, first_layer: Ints, joining: Floats | None = None) -> Floats:
    """Roll groups x states x replicates of base amounts through the pooled rates, each group from its `first_layer` on.

    `joining` is layers x groups x states x replicates, further base amounts that arrive at the end of each layer.
    Returns groups x (ages + 1) x replicates: the payments, and last the OPEN base amount that is left.
    """
    n_layers, n_replicates = len(pooled), pooled.shape[-1]
    held = np.broadcast_to(base_amounts, (*base_amounts.shape[:2], n_replicates)).copy()
    increments = np.zeros((len(held), n_layers + 2, n_replicates))
    for layer, rates in enumerate(pooled):
        is_moving = first_layer <= layer
        targets = np.einsum("gsr,str->gtr", held[is_moving], rates)
        held[is_moving], increments[is_moving, layer + 1] = targets[:, :PAID], targets[:, PAID]
        if joining is not None:
            held += joining[layer]
    increments[:, -1] = held[:, OPEN]
    return increments


@dataclass(frozen=True)
class ClaimRates:
    """A point estimate as it applies to single claims. The effects are layers x columns of the unscaled design."""

    pooled: Floats
    paid_effects: Floats
    kept_effects: Floats

    @cached_property
    def unit_paths(self) -> Floats:
        """Ages x states x (ages + 1): what a unit base amount at an age goes on to pay, at the pooled rates."""
        n_ages, n_states = len(self.pooled) + 1, len(STATES)
        units = np.tile(np.eye(n_states), (n_ages, 1))[:, :, None]
        paths = roll_pooled(self.pooled[..., None], units, np.arange(n_ages).repeat(n_states))
        return paths.reshape(n_ages, n_states, n_ages + 1)

    def open_rates(self, design: Floats, layers: slice = slice(None)) -> tuple[Floats, Floats]:
        """Claims x layers: the share of an OPEN base amount that is paid, and the share that is kept."""
        rates = self.pooled[layers, OPEN]
        paid = rates[:, PAID] * np.exp(design @ self.paid_effects[layers].T)
        return paid, rates[:, OPEN] * np.exp(design @ self.kept_effects[layers].T)

    def of_open_claims(self, base_amount: Floats, design: Floats, age: int) -> Floats:
        """Claims x (ages + 1), from their OPEN base amounts at one age: the payments, and last what is left open.

        A claim has its own rates for as long as it stays OPEN. Once it has left, it has the pooled ones.
        """
        is_open = base_amount != 0
        paid, kept = self.open_rates(design[is_open], slice(age, None))
        held = base_amount[is_open, None] * np.column_stack([np.ones(len(kept)), kept]).cumprod(axis=1)
        others = slice(OPEN + 1, LATE)
        after_leaving = np.einsum("js,jsa->ja", self.pooled[age:, OPEN, others], self.unit_paths[age + 1 :, others])
        of_open = held[:, :-1] @ after_leaving
        of_open[:, age + 1 : -1] += held[:, :-1] * paid
        of_open[:, -1] += held[:, -1]
        increments = np.zeros((len(base_amount), len(self.pooled) + 2))
        increments[is_open] = of_open
        return increments

    def saved_form(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("pooled", "paid_effects", "kept_effects")}

    @classmethod
    def from_saved(cls, saved: dict[str, Any], n_columns: int) -> ClaimRates:
        return cls(
            np.reshape(saved["pooled"], (-1, len(STATES), len(STATES) + 1)),
            np.reshape(saved["paid_effects"], (-1, n_columns)),
            np.reshape(saved["kept_effects"], (-1, n_columns)),
        )
