"""Capped, ceded and net reserves, against answers that can be worked out by hand."""

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, column, history_study, naive_chain_ladder, refusal, triangle_study

LADDER = {"methods": ["chain_ladder"]}
RANGE = {"methods": ["odp"], "replicates": 400}


@pytest.fixture(scope="module")
def study():
    return history_study(claimlayer.simulate("case-reserves", claims=800, first_year=1986), model=LADDER)


def repeating_claims(lives, **settings):
    """Every origin has the same claims, each life being its payments to date by age."""
    rows = [(f"{year}-{n}", year, *life) for year in range(2020, 2023) for n, life in enumerate(lives)]
    source = pl.DataFrame(rows, ["id", "year", "a", "b", "c"], orient="row")
    losses = {"source": source, "layout": "wide", "claim_id": "id", "accident_date": "year", "cumulative": True}
    return claimlayer.Study(
        losses=losses | {"paid": ["a", "b", "c"]}, valuation_date=2022, model=LADDER, ranges=NO_RANGES, **settings
    )


def test_retention_acts_on_each_outcome_and_not_on_the_expected_ultimate():
    # Claims look alike at first. One in five then grows to 1,100, so each expects 300, which is below the retention.
    lives = [(100.0, 100.0, 100.0)] * 80 + [(100.0, 1100.0, 1100.0)] * 20
    net = claimlayer.run(repeating_claims(lives, reinsurance=[{"retention": 500, "limit": 400}])).net
    np.testing.assert_allclose(net["gross"], [0, 0, 20_000, 20_000], atol=1e-6)
    np.testing.assert_allclose(net["ceded"], [0, 0, 20 * 400, 20 * 400], rtol=0.03, atol=1e-6)  # 40,000 paths


def test_treaties_apply_in_order_and_only_to_future_payments():
    lives = [(600.0, 800.0, 1000.0)] * 5
    layer, share = {"retention": 450, "limit": 400}, {"quota_share": 0.5}
    layer_first = claimlayer.run(repeating_claims(lives, reinsurance=[layer, share])).net["ceded"]
    share_first = claimlayer.run(repeating_claims(lives, reinsurance=[share, layer])).net["ceded"]
    np.testing.assert_allclose(layer_first[:3] / 5, [0, 50 + 75, 250 + 75], atol=1e-9)
    np.testing.assert_allclose(share_first[:3] / 5, [0, 100 + 50, 200 + 50], atol=1e-9)


@pytest.mark.parametrize(
    ("treaty", "share"), [({"retention": 0}, 1), ({"retention": 1e12}, 0), ({"quota_share": 0.3}, 0.3)]
)
def test_treaty_that_takes_a_fixed_share_takes_it_of_reserves_cash_flows_and_ranges(treaty, share, study):
    result = claimlayer.run(study.replace(reinsurance=[treaty], ranges=RANGE, model={"tail": 1.02}), jobs=1)
    for table in (result.net, result.net_cash_flows):
        np.testing.assert_allclose(table["ceded"], share * table["gross"], rtol=1e-6, atol=1e-4)
    gross, net = (
        result.net_ranges.filter(part=part, origin="total").select("mean", "sd", "p95") for part in ("gross", "net")
    )
    np.testing.assert_allclose(net, (1 - share) * gross.to_numpy(), atol=1e-3 * gross["mean"][0])


def test_layer_narrows_the_range_and_every_table_reconciles(study):
    source = study.losses.source.with_columns(line=(pl.col("claim_id") % 2).cast(pl.String))
    retention = source.group_by("claim_id").agg(pl.col("paid").sum())["paid"].quantile(0.9)
    treaty = {"retention": retention, "segments": "1", "origins": [1994, 1995]}
    result = claimlayer.run(
        study.replace(losses={"source": source}, segments="line", reinsurance=treaty, ranges=RANGE), jobs=1
    )
    np.testing.assert_allclose(result.net["gross"], result.estimates["reserve"])
    covered = result.net.filter(pl.col("ceded") > 0, pl.col("segment") != "all")
    assert covered.select("segment", "origin").rows() == [("1", "1994"), ("1", "1995"), ("1", "total")]
    assert result.net_cash_flows.filter(segment="all")["net"].sum() == pytest.approx(result.net["net"][-1])
    gross, ceded, net = result.net_ranges.filter(segment="all", origin="total").to_dicts()
    assert gross["sd"] == pytest.approx(result.range_summary["sd"][-1])
    assert net["mean"] + ceded["mean"] == pytest.approx(gross["mean"])
    assert net["sd"] < gross["sd"]


def test_capped_reserve_is_the_method_on_capped_claims_and_the_excess_is_the_rest():
    lives = [(100.0, 150.0, 160.0), (300.0, 900.0, 1500.0), (0.0, 450.0, 700.0)]
    result = claimlayer.run(repeating_claims(lives, large_losses={"threshold": 500}))
    capped = np.where(np.add.outer(range(3), range(3)) < 3, np.minimum(lives, 500).sum(axis=0), np.nan)
    np.testing.assert_allclose(result.large_losses["capped"][:-1], naive_chain_ladder(capped), atol=1e-9)
    np.testing.assert_allclose(
        result.large_losses["capped"] + result.large_losses["excess"], column(result.estimates, "chain_ladder")
    )
    assert result.large_claims["claim_id"].to_list() == ["2020-1", "2021-1", "2020-2"]


def test_triangle_takes_a_quota_share_and_no_retention():
    study = triangle_study(np.array([[100, 150], [120, np.nan]]), ranges=NO_RANGES)
    assert claimlayer.run(study.replace(reinsurance=[{"quota_share": 0.25}])).net["net"][-1] == pytest.approx(45)
    with pytest.raises(claimlayer.InputError, match="a triangle has none"):
        study.replace(reinsurance=[{"retention": 10}])
    assert "matches nothing" in refusal(study.replace(reinsurance=[{"quota_share": 0.25, "origins": 1999}]))
