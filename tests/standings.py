"""Books with a status and case reserves, for the methods that use them."""

import numpy as np
import polars as pl

import claimlayer
from books import NO_RANGES

# Each claim of an origin: its kind, the age at which it is reported, its payments, and its case reserves after each.
LIVES = [
    ("short", 0, [100, 0, 0, 0, 0], [0, 0, 0, 0, 0]),
    ("short", 0, [20, 90, 0, 0, 0], [60, 0, 0, 0, 0]),
    ("short", 0, [0, 30, 70, 0, 0], [50, 40, 0, 0, 0]),
    ("short", 1, [0, 10, 40, 0, 0], [0, 30, 0, 0, 0]),
    ("long", 0, [50, 80, 100, 300, 0], [200, 260, 280, 0, 0]),
    ("long", 0, [10, 60, 60, 90, 500], [150, 300, 400, 450, 0]),
    ("long", 0, [40, 0, 0, 25, 0], [0, 0, 20, 0, 0]),  # it reopens
    ("long", 1, [0, 0, 70, 120, 200], [0, 100, 210, 170, 0]),
]


def wide_study(origin, lag, payments, case_reserves, *, status=True, with_case_reserves=True, covariates=None, **keys):
    """From a full square of claims x ages, from 2015. It is valued at the end of the last origin."""
    n_ages = payments.shape[1]
    columns = {"id": np.arange(len(origin)), "year": 2015 + origin, "lag": lag} | (covariates or {})
    losses = {"layout": "wide", "claim_id": "id", "accident_date": "year", "report_lag": "lag", "cumulative": True}
    measures = {"paid": payments.cumsum(axis=1)}
    if with_case_reserves:
        measures["case_reserve"] = case_reserves
    if status:
        measures["is_open"] = (case_reserves > 0).astype(int)
    for name, values in measures.items():
        losses[name] = [f"{name}_{age}" for age in range(n_ages)]
        columns |= dict(zip(losses[name], values.T, strict=True))
    losses["source"] = pl.DataFrame(columns)
    return claimlayer.Study(valuation_date=2015 + int(origin.max()), losses=losses, ranges=NO_RANGES).replace(**keys)


def repeating_book(inflation=0.0, copies=(3, 4, 4, 6, 7), **keys):
    """Origins that repeat the same claims, in growing numbers and at rising prices. Returns a study and the truth."""
    lives = [(origin, *life) for origin, count in enumerate(copies) for life in LIVES * count]
    origin, kind, lag, payments, case_reserves = map(np.array, zip(*lives, strict=True))
    period = origin[:, None] + np.arange(5)
    payments, case_reserves = payments * (1 + inflation) ** period, case_reserves * (1 + inflation) ** period
    truth = np.bincount(origin, (payments * (period >= len(copies))).sum(axis=1))
    return wide_study(origin, lag, payments, case_reserves, covariates={"kind": kind}, **keys), truth


def random_standings(seed, count=400, size=5):
    """Claims that are reported at once and never reopen, some still open at the last age."""
    rng = np.random.default_rng(seed)
    origin = np.sort(rng.integers(size, size=count))
    closing_age, cost = rng.geometric(0.35, (count, 1)) - 1, rng.lognormal(6, 1, (count, 1))
    payments = (cost * rng.gamma(2, 0.2, (count, size)) * (np.arange(size) <= closing_age)).round(2)
    case_reserves = ((1 + cost * rng.gamma(4, 0.2, (count, size))) * (np.arange(size) < closing_age)).round(2)
    return origin, np.zeros(count, int), payments, case_reserves
