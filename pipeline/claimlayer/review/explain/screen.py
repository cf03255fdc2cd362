"""Screening: which of the offered columns both drift by origin and predict development.

Only such a column moves the reserve for a reason; one that does only one of the two moves it by noise.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl
import scipy

from claimlayer.methods.claim_method import ClaimFit
from claimlayer.methods.layers.claim_residuals import claim_residuals
from claimlayer.methods.layers.layered import Layered
from claimlayer.numerics.arrays import ratio
from claimlayer.review.explain.drift import Bands

SIGNIFICANT = 0.01
_FEWEST_CLAIMS = 5  # in a level and layer, for its residuals to count in the test


def screen(layers: ClaimFit[Layered]) -> pl.DataFrame:
    """Rank the columns of model.screen. Each is judged beside the formula's others, even if it is among them."""
    model, rows = layers.whole.model, []
    for name in model.screen:
        if name in model.modelled:
            others = set(model.modelled) - {name}
            without, including = layers.changed(partial(Layered.with_only, covariates=others)), layers
        else:
            without, including = layers, Layered.fit(layers.segment, model.adding(name))
        bands = Bands.of(layers.segment, name, model)
        effect = float(including.point.future.sum() - without.point.future.sum())
        rows.append((name, *_drift(bands), _prediction(without.whole, bands), effect))
    table = pl.DataFrame(rows, ["covariate", "drift", "drift_p", "development_p", "reserve_effect"], orient="row")
    table = table.with_columns(matters=pl.max_horizontal("drift_p", "development_p") < SIGNIFICANT)
    ranked = table.sort("matters", pl.col("reserve_effect").abs(), descending=True)
    return ranked.select(pl.int_range(1, pl.len() + 1).alias("rank"), pl.all())


def _drift(bands: Bands) -> tuple[float, float]:
    """Cramer's V of level against origin, and the chance of it with no drift."""
    counts = bands.claims[bands.claims.any(axis=1)]
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = ((counts - expected) ** 2 / expected).sum()
    rows, columns = np.subtract(counts.shape, 1)  # the degrees of freedom of each
    if rows == 0 or columns == 0:
        return 0.0, 1.0
    return float(np.sqrt(statistic / counts.sum() / min(rows, columns))), float(
        scipy.special.chdtrc(rows * columns, statistic)
    )


def _prediction(model: Layered, bands: Bands) -> float:
    """The chance that the levels' residuals differ so much, over all layers, by claim noise alone."""
    count, expected, error, squares = np.zeros((4, len(model.layers), len(bands.names)))
    for steps in claim_residuals(model):
        if steps.block:
            layer_and_level = steps.layer, bands.of_claim[steps.block.claims][steps.claim]
            np.add.at(count, layer_and_level, 1.0)
            np.add.at(expected, layer_and_level, steps.expected)
            np.add.at(error, layer_and_level, steps.error)
            np.add.at(squares, layer_and_level, steps.error**2)
    # Each level's relative gap has a variance of squares / expected^2. Within a layer they are tested for being equal.
    precision = ratio(expected**2, squares) * (count >= _FEWEST_CLAIMS)
    gap = ratio(error, expected)
    centred = gap - ratio((precision * gap).sum(axis=1), precision.sum(axis=1))[:, None]
    freedom = np.maximum((precision > 0).sum(axis=1) - 1, 0).sum()
    return float(scipy.special.chdtrc(freedom, (precision * centred**2).sum())) if freedom else 1.0
