"""Rolling cells forward through the layers.

A projected claim is part zero and part developed, and the parts are kept apart: `amount` takes the
link, while the count that is still `nil`, or still a claim-free policy, takes the from-zero rate and shrinks.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.glm.kernels import grow
from claimlayer.layers.cells import Population, State
from claimlayer.layers.columns import DEVELOPED, NIL, POLICY
from claimlayer.layers.layer import Layer, LayerFit, Rates


def advance(
    population: Population, state: State, layer: Layer, fit: LayerFit, rates: Rates, group: Ints, out: Floats
) -> None:
    """Move `state` on by one layer, in place, and add each cell's increment to out[group[cell]]."""
    first = layer.first[DEVELOPED]
    grow(state.amount[first:], rates.amounts[DEVELOPED], group[first:], out)
    for kind, cells, counts in ((NIL, population.nil, state.nil), (POLICY, population.policies, state.policies)):
        cells, counts = cells[layer.first[kind] :], counts[layer.first[kind] :]
        if len(cells):
            emerging, leaving = counts * rates.amounts[kind][:, None], counts * rates.leaving[kind][:, None]
            state.amount[cells] += emerging
            out += sum_by(group[cells], emerging, len(out))
            counts -= leaving
            if kind == POLICY:
                state.nil[np.searchsorted(population.nil, cells)] += leaving * fit.new_nil_share


def add_tail(state: State, tail: Floats, group: Ints, out: Floats) -> None:
    if (tail != 1).any():
        out += sum_by(group, state.amount, len(out)) * (tail - 1)
        state.amount[:] *= tail


def sum_by(group: Ints, values: Floats, n_groups: int) -> Floats:
    """Sums of `values` along its first axis."""
    members = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), shape=(n_groups, len(group)))
    return np.asarray(members @ values.reshape(len(group), -1)).reshape(n_groups, *values.shape[1:])


def stood_in(state: State, layer: Layer, rates: Rates) -> list[Mask | None]:
    """For each kind, moving cells x replicates: where a pooled rate is about to act on something."""
    holdings = (state.amount, state.nil, state.policies)
    return [
        None if stand_in is None else stand_in & held[first:].any(axis=1)
        for stand_in, held, first in zip(rates.stand_ins, holdings, layer.first, strict=True)
    ]
