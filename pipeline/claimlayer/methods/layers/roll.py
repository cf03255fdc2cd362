"""Rolling cells forward through the layers.

A projected claim is part zero and part developed, and the parts are kept apart. In each layer:

    losses      become  losses x link + count x from-zero amount
    the count   becomes count x (1 - chance of leaving zero)

where the count is of nil claims, or of claim-free policies. A policy that leaves zero has had a claim reported, and if
that claim has nothing to date it joins the nil claims.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claimlayer.methods.layers.cells import Holdings, ProjectedCells
from claimlayer.methods.layers.columns import DEVELOPED, FROM_ZERO_KINDS, KINDS, POLICY
from claimlayer.methods.layers.layer import CellRates, Layer, LayerFit
from claimlayer.numerics.arrays import Floats, Ints, Mask, compiled, sum_by

_LEAST_COUNT = 1e-9  # of claims or policies; less is what rounding leaves when all of them have left zero

PooledCells = dict[int, Mask | None]
"""For one layer, by kind: moving cells x replicates, where a pooled rate acted on something. None means nowhere."""


@dataclass(frozen=True)
class Rolled:
    """`increments` is groups x (ages + 1) x views x replicates, the last age being the tail.

    `ultimates` is each cell's losses at the end, cells x views x replicates. `pooled` has an entry for each layer.
    """

    increments: Floats
    ultimates: Floats
    pooled: list[PooledCells]


def as_views(*views: Holdings) -> Holdings:
    """Put some holdings of one view each side by side as the views of one, in new arrays that can be rolled."""
    by_kind = []
    for kind in KINDS:
        parts = [view.of_kind(kind) for view in views]
        together = np.empty((len(parts[0]), len(parts), max(part.shape[2] for part in parts)))
        for place, part in enumerate(parts):
            together[:, place] = part[:, 0]
        by_kind.append(together)
    return Holdings(*by_kind)


def roll(
    cells: ProjectedCells,
    holdings: Holdings,
    layers: Sequence[Layer],
    fits: Sequence[LayerFit],
    tail: Floats,
    *,
    group: Ints,
    n_groups: int,
) -> Rolled:
    """Roll holdings through every layer and the tail, and sum the increments by each cell's `group`.

    Overwrites `holdings`, which may be as large as the book.
    """
    _, n_views, n_replicates = holdings.losses.shape
    by_age = np.zeros((len(layers) + 2, n_groups, n_views, n_replicates))
    pooled = []
    for layer, fit in zip(layers, fits, strict=True):
        rates = layer.rates(fit)
        pooled.append(_pooled_cells(holdings, layer, rates))
        _advance(cells, holdings, layer, fit, rates, group, by_age[layer.number + 1])
    if (tail != 1).any():
        by_age[-1] += sum_by(group, holdings.losses, n_groups) * (tail - 1)
        holdings.losses[:] *= tail
    return Rolled(by_age.swapaxes(0, 1), holdings.losses, pooled)


def _advance(
    cells: ProjectedCells, holdings: Holdings, layer: Layer, fit: LayerFit, rates: CellRates, group: Ints, out: Floats
) -> None:
    """Move the holdings on by one layer, in place, and add each cell's increment to out[group[cell]]."""
    first = layer.first_moving[DEVELOPED]
    _apply_links(holdings.losses[first:], rates.amounts[DEVELOPED], group[first:], out)
    for kind in FROM_ZERO_KINDS:
        first = layer.first_moving[kind]
        places, counts = cells.holding(kind)[first:], holdings.of_kind(kind)[first:]
        if not len(places):
            continue
        emerging, leaving = counts * rates.amounts[kind][:, None], counts * rates.leaving[kind][:, None]
        holdings.losses[places] += emerging
        out += sum_by(group[places], emerging, len(out))
        counts -= leaving
        if kind == POLICY:
            holdings.nil_claims[np.searchsorted(cells.nil, places)] += leaving * fit.new_nil_share


def _pooled_cells(holdings: Holdings, layer: Layer, rates: CellRates) -> PooledCells:
    """A pooled rate matters only in a cell that holds something for it to act on."""
    pooled: PooledCells = dict.fromkeys(KINDS)
    for kind, uses_pooled_rate in rates.uses_pooled_rate.items():
        if uses_pooled_rate is not None:
            held = np.abs(holdings.of_kind(kind)[layer.first_moving[kind] :])
            pooled[kind] = uses_pooled_rate & (held > (0 if kind == DEVELOPED else _LEAST_COUNT)).any(axis=1)
    return pooled


@compiled(nogil=True, fastmath={"contract"})
def _apply_links(losses: Floats, links: Floats, group: Ints, out: Floats) -> None:
    """losses[c, v, r] *= links[c, r], and the increase is added to out[group[c], v, r]."""
    n_cells, n_views, n_replicates = losses.shape
    for cell in range(n_cells):
        link = links[cell]
        for view in range(n_views):
            held, total = losses[cell, view], out[group[cell], view]
            for replicate in range(n_replicates):
                step = held[replicate] * (link[replicate] - 1)
                total[replicate] += step
                held[replicate] += step
