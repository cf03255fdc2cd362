"""Gives a simulated reserve a shape that stays above the least that it can be, and keeps its mean.

Errors that are added together may take a reserve below that floor, where the errors are large beside the reserve.
Clipping would pile those outcomes on the floor, and raise the mean. Instead a draw that is x above it becomes

    s log(1 + exp((x - a) / s))

This is a line far above the floor, so the upper tail keeps its spread, and it nears the floor as a lognormal does. The
draws keep their order. The softness s is in proportion to how far they fell short, so draws that were all possible are
left as they are, and the shift a restores the mean.
"""

from __future__ import annotations

import numpy as np
import scipy

from claimlayer.numerics.arrays import Floats

SOFTNESS = 2.0  # times the root mean square of the shortfall
_ROUNDING = 1e-12  # of the draws' size


def above(draws: Floats, floors: Floats, estimates: Floats) -> Floats:
    """Origins x replicates. An origin whose estimate is below its floor is left alone, as the floor is then wrong.

    Where the draws' own mean is not possible, which only chance can bring about, they are given the estimate's.
    """
    shaped = draws.copy()
    for origin, (floor, estimate) in enumerate(zip(floors, estimates, strict=True)):
        heights = draws[origin] - floor
        rounding = _ROUNDING * (np.abs(draws[origin]).max() + abs(floor))
        if heights.min() >= 0 or estimate < floor - rounding:
            continue
        mean = heights.mean() if heights.mean() > rounding else estimate - floor
        shaped[origin] = floor + (_positive(heights, mean) if mean > rounding else 0.0)
    return shaped


def _positive(heights: Floats, mean: float) -> Floats:
    softness = SOFTNESS * np.sqrt((heights.clip(max=0) ** 2).mean())

    def shifted_by(shift: float) -> Floats:
        return np.asarray(softness * np.logaddexp(0, (heights - shift) / softness))

    # At the first shift every draw is above the mean, and at the second every one is below it.
    lowest, highest = heights.min() - 2 * mean, heights.max() + softness * (1 + max(np.log(softness / mean), 0))
    shift = scipy.optimize.brentq(lambda shift: shifted_by(shift).mean() - mean, lowest, highest, xtol=1e-12 * mean)
    return shifted_by(shift)
