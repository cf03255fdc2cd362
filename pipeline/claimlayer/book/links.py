"""The one place in which a link is averaged. The methods, the checks, the exhibits and the workbook all ask here.

The link from age j to the next is sum(w C[j + 1]) / sum(w C[j]), over the origins. C is the losses to date, and w an
origin's weight, which is 0 where its ratio is left out. Otherwise w is 1 for an average by volume, 1 / C[j] for a
simple average, and C[j] for a regression.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claimlayer.numerics.arrays import Floats, Mask, ratio


class LinkSums(NamedTuple):
    """The weighted losses before each link and after it."""

    before: Floats
    after: Floats

    @property
    def links(self) -> Floats:
        """The averages. A link with no losses before it is taken as 1."""
        return ratio(self.after, self.before, 1.0)


def link_sums(cumulative: Floats, weights: Mask | Floats) -> LinkSums:
    """Sum origins x ages over the origins, by weights that are origins x links.

    Both may have an axis of segments, and the losses a further one of replicates. Cells that were not observed must
    hold zeros, and not NaN.
    """
    weights = weights.astype(float)
    subscripts = "oj,oj...->j..." if weights.ndim == 2 else "ojs,ojs...->js..."
    return LinkSums(
        np.einsum(subscripts, weights, cumulative[:, :-1]), np.einsum(subscripts, weights, cumulative[:, 1:])
    )


def average_weights(
    cumulative: Floats, is_used: Mask, kinds: str | Sequence[str], exposure: Floats | float = 1.0
) -> Floats:
    """Give the weights, origins x links, that make each link an average of its kind: volume, simple or regression.

    `exposure` is origins x 1, for losses that are to be divided by it before they are averaged.
    """
    before, by_volume = cumulative[:, :-1], is_used / exposure
    kind = np.array(kinds, str).reshape(-1, *[1] * (cumulative.ndim - 2))
    if (kind == "volume").all():
        return np.asarray(by_volume)
    return np.select([kind == "simple", kind == "regression"], [ratio(is_used, before), by_volume * before], by_volume)
