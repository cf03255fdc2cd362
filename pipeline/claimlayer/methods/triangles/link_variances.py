"""How much each link ratio varies, in Mack's model: given losses C, the next have variance sigma^2 x C."""

from __future__ import annotations

import numpy as np

from claimlayer.book.stacks import refuse
from claimlayer.errors import InputError
from claimlayer.methods.triangles.ladder import Ladder
from claimlayer.numerics.arrays import Floats, ratio


def informative_pairs(ladder: Ladder) -> tuple[Floats, Floats]:
    """Origins x links of losses before and after; zero where a ratio is not used, or does not start above zero."""
    if ladder.model.per_exposure:
        raise InputError("Mack's model weights by losses, so it takes no model.per_exposure.")
    cumulative = ladder.triangle.as_replicate[..., 0]
    is_used = ladder.in_window & (cumulative[:, :-1] > 0)
    return cumulative[:, :-1] * is_used, cumulative[:, 1:] * is_used


def link_variances(ladder: Ladder) -> Floats:
    """Estimate each link's sigma squared. With only one ratio it follows Mack's rule, from the two links before it."""
    before, after = informative_pairs(ladder)
    n_ratios = np.count_nonzero(before, axis=0)
    has_variance = n_ratios > 1
    cause = "no link has two ratios that start above zero, so no variance can be estimated."
    refuse(ladder.triangle.segment.names, ~has_variance.any(axis=0), cause)
    squares = ratio((after - ladder.factors[:-1] * before) ** 2, before).sum(axis=0)
    variances = ratio(squares, np.maximum(n_ratios - 1, 0))

    # The first link has none before it, and borrows from the first that has a variance.
    first_known = np.take_along_axis(variances, has_variance.argmax(axis=0)[None], axis=0)
    for link in np.unique(np.nonzero(n_ratios == 1)[0]):
        earlier = variances[max(link - 2, 0) : link] if link else first_known
        by_rule = np.minimum(earlier.min(axis=0), ratio(earlier[-1] ** 2, earlier[0]))
        variances[link] = np.where(n_ratios[link] == 1, by_rule, variances[link])
    return variances
