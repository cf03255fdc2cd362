"""Each figure stands under its own name, and one that a reviewer would question is pointed out first."""

import numpy as np
import polars as pl
import pytest

import claimlayer
import taylor_ashe
from books import NO_RANGES, column, history_study, random_claims, triangle_study, warned
from claimlayer.api.commands import outcome_of
from claimlayer.report.headline import headline
from claimlayer.report.views import is_for_this_book
from published import RAA, as_array
from taylor_ashe import TRIANGLE

MIX = claimlayer.simulate("credit-mix", claims=1000)
FEW = {"methods": None, "replicates": 50}


def range_in_headline(result):
    return next(figure for figure in headline(outcome_of(result)) if figure.label == "90% range")


def test_ranges_follow_the_chain_ladder_where_no_claim_level_method_is_named():
    result = claimlayer.run(history_study(MIX, model={"methods": "chain_ladder"}, ranges=FEW))
    reserve = column(result.estimates, "chain_ladder")[-1]
    np.testing.assert_allclose(result.range_summary["estimate"], reserve)
    low, high = (float(text.replace(",", "")) for text in range_in_headline(result).value.split(" to "))
    assert low < reserve < high
    fitted = claimlayer.ChainLadder().fit(claimlayer.read_book(history_study(MIX)))
    ranges = fitted.ranges(["case", "case_chain_ladder"], replicates=20)
    np.testing.assert_array_equal(column(ranges, "case", "sd"), column(ranges, "case_chain_ladder", "sd"))


def test_headline_takes_no_range_that_was_drawn_around_another_estimate():
    result = claimlayer.run(history_study(MIX, ranges={"methods": ["odp", "case"], "replicates": 50}))
    assert range_in_headline(result).value == "None for this reserve"


def test_headline_by_expected_losses_gets_a_range_of_its_own():
    result = taylor_ashe.run({"methods": "bornhuetter_ferguson", "loss_ratio": 0.4}, replicates=50)
    assert "bornhuetter ferguson" in range_in_headline(result).note


def test_case_bootstrap_has_a_risk_margin_in_its_table_and_none_in_the_report():
    result = claimlayer.run(history_study(MIX, ranges=FEW | {"shift": {"of": "case", "to": "layered"}}))
    assert result.risk_margin["method"].to_list() == ["predictive", "case", "case_chain_ladder", "odp", "shifted"]
    assert result.risk_margin.filter(is_for_this_book(result.tables))["method"].to_list() == ["predictive", "odp"]


def test_walk_gives_selected_factors_a_step_of_their_own():
    plain, selected = (claimlayer.run(history_study(MIX, model={"factors": factors})) for factors in ({}, {24: 3.0}))
    changes = dict(selected.mix.select("step", "change").rows())
    assert changes["development_from_zero"] == pytest.approx(0, abs=1e-3)
    assert changes["without_selected_factors"] == pytest.approx(plain.mix["reserve"][0] - selected.mix["reserve"][0])
    assert "selected factors" in headline(outcome_of(selected))[-1].note


def test_reserve_below_the_case_reserves_comes_before_the_warnings_about_the_data():
    study = triangle_study(TRIANGLE, ranges=NO_RANGES)
    source = study.losses.source.with_columns(case=3e6).with_row_index().filter(pl.col("index") != 3)
    warnings = claimlayer.run(study.replace(losses={"source": source, "case_reserve": "case"})).warnings
    assert warnings[0].startswith("The reserve is below the case reserves") and "of 30,000,000" in warnings[0]
    assert "open claims and no reserve under chain_ladder (2001)" in warnings[1]
    assert "1 cell missing" in warnings[2]


def test_last_link_well_above_1_is_queried_until_there_is_a_tail():
    study = triangle_study(TRIANGLE[4:, :6], ranges=NO_RANGES)
    assert f"{TRIANGLE[4, 5] / TRIANGLE[4, 4]:.3f} in the year to 72 months" in claimlayer.run(study).warnings[0]
    assert claimlayer.run(study.replace(model={"tail": 1.2})).warnings == []


@pytest.mark.parametrize(
    ("rows", "detail"),
    [
        ([[2, 3, 9], [900, 1000, np.nan], [800, np.nan, np.nan]], "3 to 36 months, from losses of 3"),
        (
            [[200, 600, 600, 600], [200, 600, 600, np.nan], [20, 900, np.nan, np.nan], [200, *[np.nan] * 3]],
            "3 without origin 2003",
        ),
    ],
)
def test_link_from_a_tiny_base_is_queried(rows, detail):
    assert detail in str(claimlayer.run(triangle_study(np.array(rows, float), ranges=NO_RANGES)).warnings)


def test_ranges_that_disagree_wildly_are_queried_and_those_that_agree_are_not():
    assert "disagree" not in str(taylor_ashe.run(methods=["odp", "mack"]).warnings)
    increments = np.diff(TRIANGLE, prepend=0) * np.where(np.arange(10) > 3, 1e-3, 1)
    assert "disagree wildly" in taylor_ashe.run(triangle=increments.cumsum(axis=1), methods=["odp", "mack"]).warnings[0]


def test_redrawn_replicates_are_not_also_said_to_be_kept():
    triangle = as_array(RAA) * np.where(np.arange(10) == 0, 0.03, 1)  # a first age that resampling can take below zero
    result = claimlayer.run(triangle_study(triangle, ranges={"odp": {"degenerate": "redraw"}}))
    assert result.range_summary["fallbacks"][0] > 50
    assert "drawn again" in str(result.warnings) and "are kept" not in str(result.warnings)


def test_segment_that_refuses_a_range_is_named_as_the_reason_for_no_total():
    claims = random_claims(0, messy=False)
    claims.covariates["kind"] = np.where(np.arange(600) == 599, "lone", "rest")
    result = claimlayer.run(claims.study(segments="kind", ranges={"methods": ["mack"]}))
    assert set(result.ranges["segment"]) == {"rest"}
    assert "The whole book has no mack range, as there is none for these segments: lone" in "".join(result.warnings)


def test_mack_range_with_no_width_is_pointed_out():
    triangle = np.array([[100, 200, 250], [300, 600, np.nan], [50, np.nan, np.nan]])
    assert "the range has no width" in warned(triangle_study(triangle, ranges={"methods": ["mack"]}))
