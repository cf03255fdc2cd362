"""Capped, ceded and net reserves, against answers that can be worked out by hand."""

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, column, history_study, naive_chain_ladder, refusal, triangle_study
from claimlayer.review.reinsurance.treaties import Cover, Programme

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


def with_case_reserves(lives, **settings):
    """As `repeating_claims`. Each life is three amounts paid to date, and then three incurred."""
    rows = [(f"{year}-{n}", year, *life) for year in range(2020, 2023) for n, life in enumerate(lives[year])]
    source = pl.DataFrame(rows, ["id", "year", "a", "b", "c", "x", "y", "z"], orient="row")
    keys = {"source": source, "incurred": ["x", "y", "z"]}
    return repeating_claims([(1.0, 1.0, 1.0)]).replace(losses=keys, **settings)


SMALL_CLAIMS = [(50.0, 100.0, 100.0, 100.0, 100.0, 100.0)] * 20
OPEN_AND_LARGE = {
    2020: SMALL_CLAIMS,
    2021: [*SMALL_CLAIMS, (90.0, 90.0, 90.0, 900.0, 900.0, 900.0)],
    2022: SMALL_CLAIMS,
}


def test_open_claim_with_no_development_left_cedes_what_its_case_reserve_does():
    settings = {"reinsurance": {"retention": 250}, "large_losses": {"threshold": 250}}
    result = claimlayer.run(
        with_case_reserves(OPEN_AND_LARGE, model={"methods": ["chain_ladder_incurred"]}, **settings)
    )
    row = result.net.filter(origin="2021").select("ceded", "net", "ceded_case_reserve", "ceded_ibnr").row(0)
    assert row == pytest.approx((650, 160, 650, 0))
    np.testing.assert_allclose(result.net["ceded"], result.large_losses["excess"], atol=1e-9)


def test_paid_method_that_lacks_a_large_open_claim_is_queried():
    result = claimlayer.run(with_case_reserves(OPEN_AND_LARGE, reinsurance={"retention": 250}))
    assert result.net.filter(origin="2021")["ceded_ibnr"][0] == pytest.approx(-650)
    assert any("below what the case reserves alone would cede (by 650" in warning for warning in result.warnings)


def test_net_is_no_more_than_the_open_claims_have_room_for():
    slow = [(50.0, 60.0, 200.0, 200.0, 200.0, 200.0)] * 20
    lives = {2020: slow, 2021: [*SMALL_CLAIMS, (90.0, 240.0, 240.0, 900.0, 900.0, 900.0)], 2022: slow}
    result = claimlayer.run(with_case_reserves(lives, reinsurance={"retention": 250}))
    assert result.net.filter(origin="2021")["net"][0] == pytest.approx(10)
    assert any("have room for" in warning for warning in result.warnings)


def test_tower_is_measured_on_the_whole_claim_and_one_that_is_applied_in_turn_is_queried():
    def ceded(**subject):
        tower = [{"retention": 250, "limit": 250}, {"retention": 500, "limit": 500} | subject]
        result = claimlayer.run(repeating_claims([(100.0, 800.0, 800.0)] * 12, reinsurance=tower))
        return round(result.net["ceded"][-1] / 12, 6), any("look like a tower" in text for text in result.warnings)

    assert [ceded(subject="gross"), ceded(), ceded(subject="net")] == [(550, False), (300, True), (300, False)]


def test_treaties_that_recover_a_part_twice_cede_no_more_than_the_claim_and_are_queried():
    twice = [{"quota_share": 0.8}, {"retention": 100, "subject": "gross"}]
    result = claimlayer.run(repeating_claims([(0.0, 0.0, 0.0), (1.0, 800.0, 800.0)] * 12, reinsurance=twice))
    assert result.net["ceded"][-1] <= 12 * 800
    assert any("recovered twice" in warning for warning in result.warnings)


def test_typed_tail_goes_to_each_claim_by_its_size_and_is_capped_there():
    lives = [(100.0, 100.0, 100.0), (600.0, 900.0, 900.0)] * 5
    study = repeating_claims(lives, large_losses={"threshold": 500}).replace(model={"tail": 1.1})
    np.testing.assert_allclose(claimlayer.run(study).large_losses["capped"][:3], 5 * 10)


def test_links_that_are_typed_as_one_leave_only_the_case_reserves_to_cede(study):
    ones = {"basis": "incurred", "factors": dict.fromkeys(range(24, 121, 12), 1.0), "reason": "Reserved in full."}
    model = {"methods": ["chain_ladder_incurred"]}
    net = claimlayer.run(
        study.replace(valuation_date=1995, model=model, judgement=ones, reinsurance={"retention": 5e3, "limit": 1e9})
    ).net
    assert net["ceded_case_reserve"][-1] > 0
    assert abs(net["ceded_ibnr"][-1]) < 0.01 * net["ceded"][-1]  # a link whose ceded part outgrows it keeps a little


def test_claims_that_have_used_up_a_layer_cede_no_more():
    usual, vast = (60.0, 120.0, 200.0, 200.0, 200.0, 200.0), (300.0, 600.0, 1000.0, 1000.0, 1000.0, 1000.0)
    lives = {2020: [usual] * 20, 2021: [vast] * 20, 2022: [usual] * 20}
    result = claimlayer.run(with_case_reserves(lives, reinsurance={"retention": 100, "limit": 150}))
    assert result.net.filter(origin="2021").select("ceded", "net").row(0) == pytest.approx((0, 8000))
    assert any("left of the claims' limits" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(20))
def test_any_programme_retains_a_weighted_sum_of_capped_losses(seed):
    rng, covers = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 5)):
        retention, is_on_gross = 100.0 * rng.integers(0, 9), bool(rng.integers(2))
        layer = Cover(retention, retention + rng.choice([100, 250, np.inf]), 1.0, is_on_gross)
        covers.append(layer if rng.random() < 0.7 else Cover(-np.inf, np.inf, 0.3, is_on_gross))
    programme, losses = Programme(tuple(covers)), np.linspace(0, 9000, 901)
    summed = sum((weight * np.minimum(losses, cap) for cap, weight in programme.as_caps.items()), 0 * losses)
    np.testing.assert_allclose(summed, programme.retained(losses), atol=1e-4)  # the weights have nine digits


def test_layer_that_no_claim_reaches_leaves_the_quota_share_of_each_period_with_a_typed_tail(study):
    treaties = [{"quota_share": 0.3}, {"retention": 1e12}]
    flows = claimlayer.run(study.replace(reinsurance=treaties, model={"tail": 1.2, "tail_years": 5})).net_cash_flows
    np.testing.assert_allclose(flows["ceded"], 0.3 * flows["gross"])
