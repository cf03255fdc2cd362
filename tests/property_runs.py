"""What the property tests share: how many books they draw, and how two runs are compared.

The examples are the same in every run. `make validate ONLY=properties` draws far more of them.
"""

import os

import numpy as np
import polars as pl
from hypothesis import HealthCheck, Phase, reject, settings

import claimlayer
from drawn_options import merged

each_book = settings(
    max_examples=int(os.environ.get("PROPERTY_BOOKS", 10)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # a run takes too long for shrinking to pay
)
FIGURES = ("estimates", "ranges", "cash_flows", "claims", "risk_margin", "large_losses", "net", "net_cash_flows")
FIGURES += ("net_ranges",)
NOT_MONEY = ("percentile",)
NO_RANGES = {"ranges": {"methods": [], "blend": {}, "shift": None}}


def run(study, *options, previous=None):
    return claimlayer.run(merged(study, *options), jobs=1, previous=previous)


def run_unless_refused(study, *options, previous=None):
    """Options that do not fit the book are refused with their cause, and another book is drawn in that one's place."""
    try:
        return run(study, *options, previous=previous)
    except claimlayer.InputError:
        reject()


def assert_same_figures(result, expected, *, rate=1.0, where=None, tables=FIGURES, tolerance=1e-7):
    """The tolerance is on each table's largest figure, and allows for the solver's stopping rule.

    `where` selects the rows to compare, of the tables that have its columns.
    """
    for name in tables:
        both = [run[name] for run in (result, expected) if name in run.tables]
        if where is not None:
            both = [table.filter(where) for table in both if set(where.meta.root_names()) <= set(table.columns)]
        both = [table for table in both if len(table)]
        assert len(both) != 1, name
        if both:
            ours, theirs = both
            money = pl.selectors.float() - pl.selectors.by_name(*NOT_MONEY, require_all=False)
            assert ours.select(~money).rows() == theirs.select(~money).rows(), name
            wanted = theirs.select(money).to_numpy() * rate
            scale = np.nanmax(np.abs(wanted), initial=rate)
            np.testing.assert_allclose(
                ours.select(money).to_numpy(), wanted, rtol=0, atol=tolerance * scale, err_msg=name
            )
