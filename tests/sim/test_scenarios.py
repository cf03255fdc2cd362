import numpy as np
import polars as pl
import pytest

from claimlayer_sim import SCENARIOS, simulate


def test_credit_mix_has_the_papers_links_and_mix():
    wide = simulate(claims=100_000).study("wide")["losses"]["source"]
    links = (
        wide.group_by("credit")
        .agg(mean=(pl.col("paid_24") / pl.col("paid_12")).mean(), sd=(pl.col("paid_24") / pl.col("paid_12")).std())
        .sort("credit")
    )
    np.testing.assert_allclose(links.drop("credit"), [[2.0, 0.1], [1.8, 0.08]], atol=0.002)  # four standard errors
    shares = wide.group_by(pl.col("accident_date").dt.year(), maintain_order=True).agg(
        (pl.col("credit") == "bad").mean()
    )
    np.testing.assert_allclose(shares["credit"], np.arange(0.30, 0.76, 0.05), atol=0.02)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_truth_is_what_the_file_pays_after_the_valuation_date(scenario):
    history = simulate(scenario, claims=500)
    rows, truth = history.study()["losses"]["source"], history.truth().row(-1, named=True)
    later = rows.filter(pl.col("date") > history.valuation_date)
    assert later["paid"].sum() == pytest.approx(truth["reserve"])
    assert later.filter(pl.col("report_date") > history.valuation_date)["paid"].sum() == pytest.approx(
        truth["unreported"], abs=1e-6
    )
    assert rows.select(
        ((pl.col("accident_date") <= pl.col("report_date")) & (pl.col("report_date") <= pl.col("date"))).all()
    ).item()
