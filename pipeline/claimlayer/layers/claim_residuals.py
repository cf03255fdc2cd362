"""What each claim did in each layer, beside what the fitted layer expected of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints
from claimlayer.book.segment import ClaimBlock
from claimlayer.layers.columns import POLICY
from claimlayer.layers.layered import Layered


@dataclass(frozen=True)
class Residuals:
    """Steps of one kind and origin. `place` is the step's record in the table `fit`; `count` is how many are alike."""

    origin: int
    kind: int
    block: ClaimBlock | None  # None for policies that never had a claim
    claim: Ints
    layer: Ints
    place: Ints
    offset: Floats
    target: Floats
    expected: Floats
    count: Floats | float = 1.0

    @property
    def error(self) -> Floats:
        return self.target - self.expected


def fitted_rates(model: Layered) -> Floats:
    """The point estimate's rate for each key of the table `fit`."""
    rates = [layer.fitted_rates(fit)[:, 0] for layer, fit in zip(model.layers, model.fits, strict=True)]
    return np.concatenate([np.zeros(0), *rates])


def residuals(model: Layered) -> Iterator[Residuals]:
    cells, rates = model.cells, fitted_rates(model)
    keys = cells.tally.keys["fit"]
    for block in model.segment.blocks or ():
        for steps in cells.steps(block):
            claim, layer = np.nonzero(steps.present)
            if len(claim):
                distinct, own = np.unique(steps.record, return_inverse=True)
                places = np.searchsorted(keys, cells.fit_key(np.arange(steps.present.shape[1])[:, None], distinct))
                place, offset = places[layer, own[claim]], steps.offset[steps.present]
                yield Residuals(
                    block.origin,
                    steps.kind,
                    block,
                    claim,
                    layer,
                    place,
                    offset,
                    steps.target[steps.present],
                    offset * rates[place],
                )
    if policies := model.rows.policies:
        for origin in np.unique(policies.origin):
            group, layer = np.nonzero((policies.origin == origin)[:, None] & cells.usable[origin])
            place = np.searchsorted(keys, cells.fit_key(layer, POLICY * model.rows.count + policies.row[group]))
            one = np.ones(len(group))
            yield Residuals(
                int(origin), POLICY, None, group, layer, place, one, 0 * one, rates[place], policies.count[group]
            )
