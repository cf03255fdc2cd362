"""What each claim did in each layer, beside what the fitted layer expected of it.

The fit needs only sums, but standard errors, process error and diagnostics need each claim's own error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from claimlayer.book.segment import ClaimBlock
from claimlayer.methods.layers.cells import Cells
from claimlayer.methods.layers.columns import DEVELOPED, POLICY
from claimlayer.numerics.arrays import Floats, Ints, distinct_places
from claimlayer.runtime.threads import Additions, add_up

if TYPE_CHECKING:
    from claimlayer.methods.layers.layered import Layered


@dataclass(frozen=True)
class ClaimResiduals:
    """Some steps of one kind and origin. Each array has a value for each step.

    block, claim: whose step it is. The policies that never had a claim have no block, and are taken in groups.
    record: its record's place, when every layer's records are put end to end.
    count: how many steps it stands for, which is 1 except for a group of policies.
    """

    origin: int
    kind: int
    block: ClaimBlock | None
    claim: Ints
    layer: Ints
    record: Ints
    offset: Floats
    target: Floats
    expected: Floats
    count: Floats | float = 1.0

    @property
    def error(self) -> Floats:
        return self.target - self.expected

    @property
    def losses_before(self) -> Floats:
        """The offset of a claim with losses, and 0 from zero, where the offset is a count."""
        return self.offset if self.kind == DEVELOPED else np.zeros(len(self.offset))


def claim_residuals(model: Layered) -> Iterator[ClaimResiduals]:
    """Yield every step that the point estimate was fitted on, a block and a kind at a time."""
    rates = _fitted_rates(model)
    for _, residuals in model.segment.blocks_with(lambda block: list(_of_block(model.cells, rates, block))):
        yield from residuals
    yield from _of_policies(model.cells, rates)


def add_residuals(model: Layered, additions_of: Callable[[ClaimResiduals], Additions]) -> None:
    """Make the additions of each of `claim_residuals`, with all the work done on the threads."""
    rates = _fitted_rates(model)

    def of_block(block: ClaimBlock) -> Additions:
        for steps in _of_block(model.cells, rates, block):
            yield from additions_of(steps)

    add_up(of_block, model.segment.blocks or ())
    add_up(additions_of, _of_policies(model.cells, rates))


def _fitted_rates(model: Layered) -> Floats:
    by_layer = [layer.fitted_rates(fit)[:, 0] for layer, fit in zip(model.layers, model.fits, strict=True)]
    return np.concatenate([np.zeros(0), *by_layer])


def _of_block(cells: Cells, rates: Floats, block: ClaimBlock) -> Iterator[ClaimResiduals]:
    for steps in cells.steps(block):
        claim, layer = np.nonzero(steps.is_present)
        if not len(claim):
            continue
        # Many claims share a row, so each distinct one is looked up only once in each layer.
        rows, row_of_claim = distinct_places(steps.row)
        places = cells.record_places(np.arange(steps.is_present.shape[1])[:, None], steps.kind, rows)
        record, offset, target = (
            np.ravel(values) if len(claim) == values.size else values[steps.is_present]
            for values in (places.T.take(row_of_claim, axis=0), steps.offset, steps.target)
        )
        yield ClaimResiduals(
            block.origin, steps.kind, block, claim, layer, record, offset, target, offset * rates[record]
        )


def _of_policies(cells: Cells, rates: Floats) -> Iterator[ClaimResiduals]:
    if policies := cells.rows.policies:
        for origin in np.unique(policies.origin).tolist():
            group, layer = np.nonzero((policies.origin == origin)[:, None] & cells.usable[origin])
            record = cells.record_places(layer, POLICY, policies.row[group])
            offset, target = np.ones(len(group)), np.zeros(len(group))
            yield ClaimResiduals(
                origin, POLICY, None, group, layer, record, offset, target, rates[record], policies.count[group]
            )
