"""Books for tests, and naive calculations to check the pipeline against."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import claimlayer
from claimlayer.ingest.read import read_data
from claimlayer.methods.layers.layered import Layered

OUTSIDE = Path(__file__).resolve().parents[2] / "shared" / "data"
outside_data = pytest.mark.skipif(not OUTSIDE.is_dir(), reason="the outside data, ../shared/data, is absent")
# The links of the credit-mix simulator for good credit, which are those of Guszcza and Lommele.
CREDIT_MIX_LINKS = np.array([1.8, 1.17, 1.13, 1.08, 1.05, 1.03, 1.02, 1.015, 1.008])
NO_RANGES = {"methods": []}


@dataclass
class Claims:
    """A full square of yearly increments from 2015, valued at the end of its last origin."""

    origin: np.ndarray
    lag: np.ndarray
    payments: np.ndarray
    covariates: dict

    @property
    def size(self):
        return self.payments.shape[1]

    @property
    def cumulative(self):
        return self.payments.cumsum(axis=1).round(2)

    @property
    def known(self):
        return self.origin + self.lag < self.size

    def take(self, rows):
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return Claims(self.origin[rows], self.lag[rows], self.payments[rows], covariates)

    def wide(self):
        keys = {"id": np.arange(len(self.origin)), "year": 2015 + self.origin, "lag": self.lag}
        return pl.DataFrame(keys | self.covariates | {f"p{age}": self.payments[:, age] for age in range(self.size)})

    def study(self, **settings):
        losses = {"source": self.wide(), "layout": "wide", "claim_id": "id", "accident_date": "year"}
        losses |= {"report_lag": "lag", "paid": [f"p{age}" for age in range(self.size)], "cumulative": False}
        study = claimlayer.Study(valuation_date=2014 + self.size, losses=losses, ranges=NO_RANGES)
        return study.replace(**settings)

    def triangle(self):
        sums = np.array([self.cumulative[self.origin == origin].sum(axis=0) for origin in range(self.size)])
        return np.where(np.add.outer(range(self.size), range(self.size)) < self.size, sums, np.nan)

    def layered(self, **model):
        study = self.study(model=model)
        return Layered(read_data(study).segments[0], study.model)


def random_claims(seed, *, count=600, size=5, messy=True):
    """When messy, with late reports, claims that pay nothing for a while, and recoveries, some in full."""
    rng = np.random.default_rng(seed)
    origin = np.sort(rng.integers(size, size=count))
    kind, region, age = rng.choice(["a", "b", "c"], count), rng.choice(["n", "s"], count), rng.integers(18, 70, count)
    pace = np.where(kind == "a", 1.5, 1.0) * np.exp(0.01 * (age - 40))
    payments = rng.lognormal(6, 1, (count, 1)) * rng.gamma(2, 0.5, (count, size)) * 0.6 ** np.arange(size)
    payments[:, 1:] *= pace[:, None]
    lag = np.zeros(count, int)
    if messy:
        lag = np.minimum(rng.geometric(0.7, count) - 1, size - 1)
        payments *= (np.arange(size) >= lag[:, None]) * rng.choice([0, 1, -0.2], (count, size), p=[0.3, 0.65, 0.05])
        payments = payments.round(2)
        refunded = rng.random(count) < 0.03
        payments[refunded, 2] = -payments[refunded, :2].sum(axis=1)
    return Claims(origin, lag, payments.round(2), {"kind": kind, "region": region, "age": age})


def naive_links(triangle):
    links = []
    for age in range(triangle.shape[1] - 1):
        both = ~np.isnan(triangle[:, age]) & ~np.isnan(triangle[:, age + 1])
        before = triangle[both, age].sum()
        links.append(triangle[both, age + 1].sum() / before if before else 1.0)
    return np.array(links)


def naive_chain_ladder(triangle, links=None):
    """Reserves by origin."""
    links = naive_links(triangle) if links is None else links
    last = [np.flatnonzero(~np.isnan(row))[-1] for row in triangle]
    return np.array([row[age] * (np.prod(links[age:]) - 1) for row, age in zip(triangle, last, strict=True)])


def triangle_study(cumulative, premium=None, **settings):
    origin, age = np.nonzero(~np.isnan(cumulative))
    cells = pl.DataFrame({"origin": 2001 + origin, "age": 12 * (age + 1), "paid": cumulative[origin, age]})
    losses = {"layout": "triangle", "accident_date": "origin", "age": "age", "paid": "paid", "cumulative": True}
    if premium is not None:
        cells, losses = cells.with_columns(premium=np.asarray(premium, float)[origin]), losses | {"premium": "premium"}
    return claimlayer.Study(losses=losses | {"source": cells}).replace(**settings)


def column(table, method, name="reserve"):
    """By origin, and last the total."""
    return table.filter(method=method)[name].to_numpy()


def total(study, method="layered", name="reserve"):
    return column(claimlayer.run(study).estimates, method, name)[-1]


def payments_study(rows, **settings):
    """From rows of (claim, accident date, payment date, amount), with the dates as text."""
    source = pl.DataFrame(rows, ["claim", "accident", "date", "paid"], orient="row")
    losses = {"source": source, "layout": "transactions", "claim_id": "claim", "accident_date": "accident"}
    return claimlayer.Study(losses=losses | {"date": "date", "paid": "paid"}, ranges=NO_RANGES).replace(**settings)


def history_study(history, layout="transactions", **settings):
    return claimlayer.Study(**history.study(layout), ranges=NO_RANGES).replace(**settings)


def refusal(study):
    with pytest.raises(claimlayer.InputError) as caught:
        claimlayer.run(study)
    return str(caught.value)


def warned(study):
    return "\n".join(claimlayer.run(study).warnings)


END_1999 = date(1999, 12, 31)
