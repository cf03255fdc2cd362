"""Rolling cells forward through the layers.

A projected claim is part zero and part developed, and the parts are kept apart: `amount` takes the
link, while the count that is still `nil`, or still a claim-free policy, takes the from-zero rate and shrinks.
"""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats, Mask
from claimlayer.layers.cells import Population, State
from claimlayer.layers.layer import Layer, LayerFit, Rates
from claimlayer.layers.records import DEVELOPED, NIL, POLICY


def advance(population: Population, state: State, layer: Layer, fit: LayerFit, rates: Rates) -> Floats:
    """Move `state` on by one layer, in place. Returns the increments of the cells from `layer.first[0]` on."""
    first = layer.first[DEVELOPED]
    amount, nil, policies = (state.amount[first:], state.nil[layer.first[NIL] :], state.policies[layer.first[POLICY] :])
    step = amount * (rates.amounts[DEVELOPED] - 1)[:, None]
    if len(nil):
        step[population.nil[layer.first[NIL] :] - first] += nil * rates.amounts[NIL][:, None]
        nil *= 1 - rates.leaving[NIL][:, None]
    if len(policies):
        cells = population.policies[layer.first[POLICY] :]
        step[cells - first] += policies * rates.amounts[POLICY][:, None]
        reported = policies * rates.leaving[POLICY][:, None]
        state.nil[np.searchsorted(population.nil, cells)] += reported * fit.new_nil_share
        policies -= reported
    amount += step
    return np.asarray(step)


def stood_in(state: State, layer: Layer, rates: Rates) -> list[Mask | None]:
    """For each kind, moving cells x replicates: where a pooled rate is about to act on something."""
    holdings = (state.amount, state.nil, state.policies)
    return [
        None if stand_in is None else stand_in & held[first:].any(axis=1)
        for stand_in, held, first in zip(rates.stand_ins, holdings, layer.first, strict=True)
    ]
