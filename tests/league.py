"""The league's books of dated snapshots, cut down to what a smaller or younger insurer would have."""

from datetime import date

import polars as pl

import claimlayer
from books import OUTSIDE

LAST_YEAR = 2019
CUTS = ("200 claims", "five years", "three loss runs", "five loss runs")


def _standing_on(rows, day):
    """Each claim's last row by a day, dated on that day."""
    return rows.filter(pl.col("date") <= day).unique("claim_no", keep="last").with_columns(date=day)


def recut_book(name, cut):
    """A study of the cut book, and what its claims went on to pay up to its last age."""
    study = claimlayer.Study.load(OUTSIDE / f"league/{name}.toml")
    rows = pl.read_parquet(OUTSIDE / f"league/{name}.parquet").sort("date", maintain_order=True)
    year = pl.col("accident_date").dt.year()
    if cut == "200 claims":
        claims = rows["claim_no"].unique().sort()
        rows = rows.filter(pl.col("claim_no").is_in(claims.sample(200, seed=0).implode()))
    if cut == "five years":
        rows = rows.filter(year > LAST_YEAR - 5)

    known = rows.filter(pl.col("date").dt.year() <= LAST_YEAR)
    n_ages = LAST_YEAR + 1 - known.select(year.min()).item()
    at_last_age = rows.filter(pl.col("date").dt.year() < year + n_ages).unique("claim_no", keep="last")
    truth = at_last_age["paid"].sum() - known.unique("claim_no", keep="last")["paid"].sum()
    if cut.endswith("loss runs"):
        n_runs = 3 if cut.startswith("three") else 5
        known = pl.concat(_standing_on(known, date(LAST_YEAR - ago, 12, 31)) for ago in range(n_runs))
    return study.replace(losses={"source": known}), float(truth)
