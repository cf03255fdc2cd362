"""The simulated books have the stated parameters, and their truth agrees with their data."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from claimlayer_sim import SCENARIOS, simulate
from claimlayer_sim import history as history_module


def test_credit_mix_has_the_papers_links_and_mix():
    wide = simulate(claims=100_000).study("wide")["losses"]["source"]
    first_link = pl.col("paid_24") / pl.col("paid_12")
    links = wide.group_by("credit").agg(mean=first_link.mean(), sd=first_link.std()).sort("credit")
    # The paper's first link is 1.8 for good credit, and 1 + 1.25 x 0.8 for bad. Each sd is a tenth of (link - 1).
    # The tolerance is four standard errors of a mean: 4 x 0.1 / sqrt(50,000).
    np.testing.assert_allclose(links.drop("credit"), [[2.0, 0.1], [1.8, 0.08]], atol=0.002)
    by_origin = wide.group_by(pl.col("accident_date").dt.year(), maintain_order=True)
    bad_shares = by_origin.agg(share=(pl.col("credit") == "bad").mean())["share"]
    # The paper's mix runs from 30% to 75%. Four standard errors of a share are at most 4 x 0.5 / sqrt(10,000).
    np.testing.assert_allclose(bad_shares, np.linspace(0.30, 0.75, 10), atol=0.02)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_truth_is_what_the_file_pays_after_the_valuation_date(scenario):
    history = simulate(scenario, claims=500)
    rows, truth = history.study()["losses"]["source"], history.truth().row(-1, named=True)
    later = rows.filter(pl.col("date") > history.valuation_date)
    assert later["paid"].sum() == pytest.approx(truth["reserve"])
    unreported = later.filter(pl.col("report_date") > history.valuation_date)
    assert unreported["paid"].sum() == pytest.approx(truth["unreported"])
    assert (rows["accident_date"] <= rows["report_date"]).all()
    assert (rows["report_date"] <= rows["date"]).all()


@pytest.mark.parametrize("parquet", [False, True])
@pytest.mark.parametrize("layout", ["transactions", "wide", "snapshots"])
def test_history_written_in_blocks_is_the_whole_table(layout, parquet, tmp_path, monkeypatch):
    history = simulate("case-reserves", claims=100)
    monkeypatch.setattr(history_module, "_CELLS_IN_BLOCK", 300)
    history.write(tmp_path, layout=layout, parquet=parquet)
    if parquet:
        written = pl.read_parquet(tmp_path / "claims.parquet")
    else:
        written = pl.read_csv(tmp_path / "claims.csv", try_parse_dates=True)
    assert_frame_equal(written, history.study(layout)["losses"]["source"], check_exact=True)
