"""How far a group's own level is believed, where most groups are alike and a few are truly different."""

from __future__ import annotations

import numpy as np

from claimlayer.numerics.arrays import Floats

USUAL_DEPARTURE = 0.05  # the standard deviation of the true levels, in the ordinary way of things
SURPRISE = 2.0  # standard errors; whatever a departure has beyond this is taken to be real


def credible_level(actual_over_expected: Floats, variance: Floats, suspected: Floats | float = 0.0) -> Floats:
    """Draw each ratio toward 1 by Buhlmann's credibility, v / (v + variance).

    v is the variance of the true level. It is the sum of the usual one, that of any departure which is `suspected` on
    other grounds, and the part of the squared departure that chance cannot explain. So a small departure is mostly
    passed over, a large one is believed almost whole, and there is no threshold between them.
    """
    departure = actual_over_expected - 1
    beyond_chance = np.maximum(departure**2 - SURPRISE**2 * variance, 0.0)
    true_variance = USUAL_DEPARTURE**2 + np.square(suspected) + beyond_chance
    return np.asarray(1 + departure * true_variance / (true_variance + variance))
