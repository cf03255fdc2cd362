"""Taylor and Ashe's triangle as a study."""

import numpy as np

import claimlayer
from books import triangle_study
from claimlayer.api.reproduce.papers import TAYLOR_ASHE

INCREMENTS = np.array([[*row, *[np.nan] * (10 - len(row))] for row in TAYLOR_ASHE], float)
TRIANGLE, SEEN = INCREMENTS.cumsum(axis=1), ~np.isnan(INCREMENTS)
LATEST, PREMIUM = np.fliplr(TRIANGLE).diagonal(), np.linspace(8e6, 11e6, 10)
ORIGIN, AGE = np.indices((10, 10))


def study(model=None, triangle=TRIANGLE, **ranges):
    return triangle_study(triangle, PREMIUM[: len(triangle)], model=model or {}, ranges=ranges)


def run(model=None, triangle=TRIANGLE, **ranges):
    return claimlayer.run(study(model, triangle, **ranges))
