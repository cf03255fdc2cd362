"""Averages, tails and methods agree with chainladder-python, and a judgement reaches only what it names."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, column, history_study, refusal, triangle_study
from taylor_ashe import TRIANGLE

PEER = json.loads((Path(__file__).parents[1] / "stored/chainladder_python.json").read_text())
PREMIUM = np.linspace(6e6, 9e6, 10)
LINKS = {
    "simple": {"average": "simple"},
    "regression": {"average": "regression"},
    "simple, latest 3": {"average": "simple", "latest_origins": 3},
    "windows": {"windows": {"12-24": 3, 36: 5}},
    "without high and low": {"drop_high": 1, "drop_low": 1},
    "simple, latest 5 without high": {"average": "simple", "latest_origins": 5, "drop_high": 1},
    "without a diagonal": {"exclude_diagonals": [2007]},
}
ULTIMATES = {
    "exponential": {"tail_curve": "exponential"},
    "inverse power": {"tail_curve": "inverse_power"},
    "weibull": {"tail_curve": "weibull"},
    "exponential, attached": {"tail_curve": "exponential", "tail_fit_from": 36, "tail_attach": 84},
    "expected losses": {"methods": "expected_losses", "loss_ratio": 0.7},
    "benktander": {"methods": "benktander", "loss_ratio": 0.7},
    "benktander, 4 rounds": {"methods": "benktander", "loss_ratio": 0.7, "iterations": 4},
    "cape cod with trend and decay": {"methods": "cape_cod", "loss_trend": 0.04, "decay": 0.8},
}


def run(**settings):
    return claimlayer.run(triangle_study(TRIANGLE, PREMIUM, **({"ranges": NO_RANGES} | settings)), jobs=1)


@pytest.fixture(scope="module")
def claims():
    history = claimlayer.simulate("case-reserves", claims=600, first_year=1986)
    source = history.study()["losses"]["source"].with_columns(line=(pl.col("claim_id") % 2).cast(pl.String))
    return history_study(history, losses={"source": source})


@pytest.mark.parametrize("case", LINKS)
def test_averages_are_chainladder_pythons(case):
    np.testing.assert_allclose(run(model=LINKS[case]).factors["link"][:-1], PEER[case], rtol=1e-9)


@pytest.mark.parametrize("case", ULTIMATES)
def test_tails_and_methods_are_chainladder_pythons(case):
    # The peer measures a trend's years in days, so leap years move it slightly.
    rtol = 1e-4 if "trend" in case else 1e-9
    np.testing.assert_allclose(run(model=ULTIMATES[case]).summary["ultimate"][:-1], PEER[case], rtol=rtol)


def test_macks_parts_are_chainladder_pythons():
    total = run(ranges={"methods": ["mack"]}).mack_parts.filter(origin="total")
    np.testing.assert_allclose(total.select("process", "parameter").row(0), PEER["mack's parts"], rtol=1e-9)


def test_exhibit_of_averages_has_those_that_the_settings_give():
    averages = run().link_averages
    np.testing.assert_allclose(averages["simple_3"][:-1], PEER["simple, latest 3"], rtol=1e-9)
    np.testing.assert_allclose(averages["simple_all"][:-1], PEER["simple"], rtol=1e-9)
    assert averages["ages"].to_list()[::9] == ["12-24", "120-ult"]


def test_link_is_named_by_both_ages_or_by_its_end_and_nothing_else_is_taken():
    by_both = run(model={"factors": {"12-24": 3.0, "120-ult": 1.05}}).factors["link"]
    assert by_both.to_list() == run(model={"factors": {24: 3.0}, "tail": 1.05}).factors["link"].to_list()
    assert "interpolate = true" in refusal(triangle_study(TRIANGLE, model={"factors": {"12-36": 5.0}}))
    assert "listed twice" in refusal(triangle_study(TRIANGLE, model={"factors": {"12-24": 3.0, 24: 3.1}}))


def test_interpolated_factors_follow_a_smooth_pattern_to_other_ages():
    def developed(age):
        return 1 - np.exp(-age / 30)

    typed = {f"{age}-{age + 12}": developed(age + 12) / developed(age) for age in range(12, 120, 12)}
    study = triangle_study(TRIANGLE, model={"factors": typed, "interpolate": True}, ranges=NO_RANGES)
    source = study.losses.source.with_columns(pl.col("age") - 6)
    links = claimlayer.run(study.replace(losses={"source": source})).link_averages
    ages = links["age"].to_numpy()[1:-1]
    # Between the first two ages the pattern bends most, and a cubic is least sure of it.
    np.testing.assert_allclose(links["selected"][1:-1], developed(ages + 12) / developed(ages), rtol=5e-3)
    assert links["source"][:2].to_list() == ["volume", "typed"]


@pytest.mark.parametrize("method", ["odp", "mack", "verrall"])
def test_typing_the_links_as_they_are_leaves_the_range_as_wide(method):
    ranges = {"methods": [method], "replicates": 300}
    plain = run(ranges=ranges)
    typed = dict(plain.link_averages[:-1].select("ages", "selected").rows())
    sd = run(model={"factors": typed}, ranges=ranges).range_summary["sd"][0]
    assert sd == pytest.approx(plain.range_summary["sd"][0], rel=1e-6)


def test_tail_is_paid_over_the_years_given():
    at_once, spread = (run(model={"tail": 1.1} | years).cash_flows["amount"] for years in ({}, {"tail_years": 4}))
    assert len(spread) == len(at_once) + 3
    assert spread.sum() == pytest.approx(at_once.sum())
    assert spread[-1] == pytest.approx(at_once[-1] / 4)


def test_judgement_reaches_only_its_segment_and_basis_and_its_reason_is_kept(claims):
    study = claims.replace(segments="line", model={"methods": ["chain_ladder", "chain_ladder_incurred"]})
    entry = {"segment": "1", "basis": "incurred", "tail": 1.1, "reason": "Old claims reopen."}
    plain, judged = claimlayer.run(study), claimlayer.run(study.replace(judgement=[entry]))
    totals = judged.estimates.with_columns(pl.col("ultimate") / plain.estimates["ultimate"]).filter(origin="total")
    np.testing.assert_allclose(totals.filter(pl.col("segment") != "all")["ultimate"], [1, 1, 1, 1.1])
    assert judged.judgements.row(0) == ("1", "incurred", "tail", "1.1", "Old claims reopen.")
    assert "matches nothing" in refusal(study.replace(judgement=[entry | {"segment": "2"}]))


@pytest.mark.parametrize("method", ["chain_ladder", "layered", "direct"])
def test_suffix_gives_the_method_on_the_incurred_basis(method, claims):
    beside = claimlayer.run(claims.replace(model={"methods": [method, f"{method}_incurred"], "tail": 1.05}))
    alone = claimlayer.run(claims.replace(basis="incurred", model={"methods": [method]}))
    np.testing.assert_allclose(column(beside.estimates, f"{method}_incurred"), column(alone.estimates, method))
    assert any("model.tail was not used" in warning for warning in beside.warnings)


def test_selection_is_the_headline_and_cash_flows_ranges_and_margin_follow_it(claims):
    overrides = [
        {"origin": 1994, "weights": {"layered": 1}, "reason": "Mix."},
        {"origin": 1995, "ultimate": 2e6, "reason": "Plan."},
    ]
    selection = {"weights": {"chain_ladder": 0.25, "chain_ladder_incurred": 0.75}, "override": overrides}
    result = claimlayer.run(claims.replace(selection=selection, ranges={"methods": ["odp"], "replicates": 100}), jobs=1)
    paid, incurred, layered = (
        column(result.estimates, method, "ultimate")[:-1]
        for method in ("chain_ladder", "chain_ladder_incurred", "layered")
    )
    expected = [*(0.25 * paid + 0.75 * incurred)[:8], layered[8], 2e6]
    np.testing.assert_allclose(result.summary["ultimate"], [*expected, sum(expected)])
    reserve = result.summary["reserve"][-1]
    assert result.estimates["method"][0] == "selected"
    assert result.cash_flows.filter(method="selected")["amount"].sum() == pytest.approx(reserve)
    assert result.range_summary["mean"][0] == result.risk_margin["mean"][0] == pytest.approx(reserve)
    assert result.ranges.filter(method="predictive_selected", origin="1995")["sd"][0] > 0


def test_summary_and_triangles_agree_with_the_claims(claims):
    result, book = claimlayer.run(claims), claimlayer.read_book(claims)
    known = claims.losses.source.filter(pl.col("date").dt.year() <= 1995)
    total = result.summary.row(-1, named=True)
    assert total["paid"] == pytest.approx(known["paid"].sum())
    assert total["case_reserve"] == pytest.approx(known["case_reserve"].sum())
    assert total["ibnr"] == pytest.approx(total["ultimate"] - total["paid"] - total["case_reserve"])
    assert total["premium"] is total["loss_ratio"] is None
    first_year = known.filter(pl.col("date").dt.year() == 1986)
    assert book.triangle("reported_count")["12"][0] == first_year["claim_id"].n_unique()
    assert book.triangle("case_reserve")["12"][0] == pytest.approx(first_year["case_reserve"].sum())
    with pytest.raises(claimlayer.InputError, match="cannot give incurred"):
        claimlayer.read_book(triangle_study(TRIANGLE)).triangle("incurred")


def test_further_percentiles_skewness_and_cells_describe_the_draws():
    result = run(ranges={"methods": ["odp"], "replicates": 2000, "odp": {"by_cell": True}})
    totals = result.draws.filter(origin="total")["reserve"]
    row = result.percentiles.row(-1, named=True)
    assert [row["p2.5"], row["p97.5"], row["p98"]] == pytest.approx(np.percentile(totals, [2.5, 97.5, 98]))
    assert row["skewness"] == pytest.approx(totals.skew())
    # The second origin has one future cell, drawn apart from its total. An sd of 2,000 skewed draws is good to 5%.
    cell, origin = (table.filter(origin="2002").row(0, named=True) for table in (result.cell_ranges, result.ranges))
    assert (cell["mean"], cell["sd"]) == pytest.approx((origin["mean"], origin["sd"]), rel=0.08)


def test_typing_a_link_below_one_leaves_the_range_as_wide():
    cumulative = TRIANGLE.copy()
    cumulative[0, -1] = cumulative[0, -2] * 0.98
    cumulative[1, 2:] -= 2e6  # a large recovery, so that some replicates' sums turn negative
    study = triangle_study(cumulative, ranges={"methods": ["odp"], "replicates": 2000})
    typed = study.replace(model={"factors": {"108-120": 0.98}})
    assert claimlayer.run(typed).range_summary["sd"][0] == pytest.approx(claimlayer.run(study).range_summary["sd"][0])
