"""Claims that were not in the Book, as a saved model is asked to score them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from claimlayer.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class NewClaims:
    """Each array has a value for each claim.

    age: the claim's place among the model's ages, from 0. A young segment may have fewer ages than that.
    years: from the fitted Book's last origin back to the claim's, so zero or less.
    losses: to date, on the model's basis.
    case_reserve, is_open: None where the user gave no such column.
    """

    covariates: pl.DataFrame
    age: Ints
    years: Floats
    paid: Floats
    losses: Floats
    case_reserve: Floats | None
    is_open: Mask | None


class Scores(NamedTuple):
    """Each claim's expected ultimate, and whether its covariates could not be used for some part of that."""

    ultimate: Floats
    is_pooled: Mask
