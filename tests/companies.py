"""Books of many paid and incurred triangles, whose true links are known."""

import numpy as np
import polars as pl

import claimlayer

LINKS = np.array([2.2, 1.4, 1.15, 1.06, 1.02])
N_YEARS = len(LINKS) + 1
FIRST_YEAR = 2018
LAST_YEAR = FIRST_YEAR + N_YEARS - 1


def squares(claims_a_year, *, seed=0, line="motor", links=LINKS):
    """Every cell, the future ones too, of a company for each count of claims. A claim pays 100 at a single age."""
    rng, rows = np.random.default_rng(seed), []
    developed = np.append(1 / np.cumprod(links[::-1])[::-1], 1.0)
    for number, claims in enumerate(claims_a_year):
        for origin in range(FIRST_YEAR, LAST_YEAR + 1):
            paid = 100.0 * rng.poisson(claims * np.diff(developed, prepend=0.0)).cumsum()
            incurred = paid + (paid[-1] - paid) * rng.uniform(0.3, 0.9, N_YEARS)
            for age in range(N_YEARS):
                rows.append((line, f"c{number}", origin, origin + age, paid[age], incurred[age], 140.0 * claims))
    return pl.DataFrame(rows, ["line", "company", "origin", "year", "paid", "incurred", "premium"], orient="row")


def study_of(cells, *, year=LAST_YEAR, paid=True, incurred=True, premium=True, ranges=(), **model):
    losses = {"source": cells, "layout": "triangle", "accident_date": "origin", "date": "year"}
    losses["cumulative"] = True
    columns = {"paid": paid, "incurred": incurred, "premium": premium}
    losses |= {key: key for key, is_given in columns.items() if is_given}
    return claimlayer.Study(
        losses=losses,
        segments=["line", "company"],
        valuation_date=f"{year}-12-31",
        model={"methods": ["chain_ladder"]} | model,
        ranges={"methods": list(ranges), "replicates": 200},
    )


def run(cells, **settings):
    return claimlayer.run(study_of(cells, **settings))


def reserves(result, method):
    """Each segment's total."""
    totals = result.estimates.filter(pl.col("segment") != "all", method=method, origin="total")
    return dict(totals.select("segment", "reserve").rows())
