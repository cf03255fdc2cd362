"""A setting is obeyed, refused or reported as unused, and what is missing is never a zero."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import claimlayer
import taylor_ashe
from books import NO_RANGES, column, naive_chain_ladder, random_claims, refusal, total, triangle_study, warned
from taylor_ashe import TRIANGLE


def small(*rows, premium=None, **settings):
    cumulative = np.array([[*row, *[np.nan] * (len(rows[0]) - len(row))] for row in rows], float)
    return triangle_study(cumulative, premium, ranges=NO_RANGES).replace(**settings)


def of_links(links, **settings):
    pattern = np.cumprod([1000.0, *links])
    return small(*(pattern[: len(pattern) - origin] for origin in range(len(pattern))), **settings)


def with_premium(study, **premium_by_origin):
    source = pl.DataFrame(
        {"year": [int(name[1:]) for name in premium_by_origin], "premium": premium_by_origin.values()}
    )
    return study.replace(exposure={"source": source, "accident_date": "year", "premium": "premium"})


def test_each_method_that_cannot_take_a_judgement_is_named():
    model = {
        "methods": ["layered", "direct", "chain_ladder", "glm"],
        "factors": {24: 2.0},
        "tail": 1.1,
        "loss_ratio": 0.7,
    }
    warnings = warned(random_claims(0).study(model=model))
    assert "model.factors was not used by layered, direct, glm" in warnings
    assert "model.tail was not used by glm," in warnings
    assert "model.loss_ratio was not used" in warnings


def test_study_whose_settings_all_act_has_no_such_warning():
    model = {
        "factors": {36: 1.7},
        "tail": 1.1,
        "tail_sd": 0.01,
        "latest_origins": 5,
        "exclude": {"origin": 2008, "age": 24},
    }
    assert "not used" not in warned(taylor_ashe.study(model, methods=["mack"]))


def test_estimator_says_which_of_its_settings_it_did_not_use():
    fitted = claimlayer.LayeredModel(factors={24: 2.0}).fit(claimlayer.read_book(random_claims(0).study()))
    assert "model.factors was not used" in str(fitted.warnings)


def test_exclusion_of_a_first_age_says_which_age_was_meant():
    assert "write age = 24" in warned(small([2, 6, 8], [2, 6], [2], model={"exclude": {"origin": 2002, "age": 12}}))


def test_window_counts_the_ratios_that_are_left():
    rows = [200, 400, 500, 500, 500], [200, 800, 1000, 1000], [200, 600, 750], [20, 600], [200]
    study = small(*rows, model={"latest_origins": 2, "exclude": {"origin": 2004, "age": 24}})
    assert total(study, "chain_ladder") == pytest.approx(600 * 0.25 + 200 * (3.5 * 1.25 - 1))


@pytest.mark.parametrize("judgement", [{"exclude": {"origin": 2016, "age": 36}}, {"latest_origins": 2}])
def test_direct_on_paid_alone_is_the_chain_ladder_under_any_judgement(judgement):
    model = {"methods": ["direct", "chain_ladder"], "direct": {"features": ["paid"]}} | judgement
    estimates = claimlayer.run(random_claims(1, messy=False).study(model=model)).estimates
    np.testing.assert_allclose(column(estimates, "direct"), column(estimates, "chain_ladder"), atol=1e-6)


def test_excluded_outlier_leaves_the_ranges_as_they_are_without_it():
    spoiled = TRIANGLE.copy()
    spoiled[4, 3:] += 3e6
    ranges = {"methods": ["odp", "verrall"], "replicates": 3000}
    clean = taylor_ashe.run(**ranges).range_summary
    mended = taylor_ashe.run({"exclude": {"origin": 2005, "age": 48}}, spoiled, **ranges).range_summary
    # Without the exclusion the sd is 25% to 45% higher. One residual fewer and simulation error allow some 5%.
    np.testing.assert_allclose(mended["sd"], clean["sd"], rtol=0.06)
    np.testing.assert_allclose(mended["mean"], mended["estimate"], rtol=0.03)


def test_missing_premium_refuses_the_methods_that_need_it_and_no_others():
    model = {"methods": ["bornhuetter_ferguson", "cape_cod", "constant_inflation", "chain_ladder"], "loss_ratio": 0.8}
    result = claimlayer.run(
        with_premium(small([200, 600, 800], [200, 600], [200], model=model), y2001=1000, y2003=1000)
    )
    assert result.estimates["method"].unique().to_list() == ["chain_ladder"]
    assert result.refusals["cause"].str.contains("origins 2002 have losses and no premium").all()


def test_cape_cod_leaves_a_finished_origin_without_premium_out_of_its_loss_ratio():
    study = with_premium(
        small([200, 600, 800], [200, 600], [200], model={"methods": "cape_cod"}), y2002=1000, y2003=1000
    )
    assert total(study, "cape_cod") == pytest.approx(800)


def test_origin_with_only_a_tail_left_needs_its_loss_ratio():
    model = {"methods": "bornhuetter_ferguson", "loss_ratio": {2002: 0.8}}
    study = small([200, 800], [200], premium=[1000, 1000], model=model)
    assert total(study, "bornhuetter_ferguson") == pytest.approx(600)
    assert "no figure for origins 2001" in refusal(study.replace(model={"tail": 1.1}))


def test_origin_with_premium_and_no_row_is_reserved_for():
    study = small([200, 600, 800], [200, 600], model={"methods": "bornhuetter_ferguson", "loss_ratio": 0.8})
    study = with_premium(study, y2001=1000, y2002=1000, y2003=1000)
    assert total(study, "bornhuetter_ferguson") == pytest.approx(200 + 600)
    assert "2003 have exposure and no row" in warned(study)


def test_cell_that_lacks_one_of_its_shorter_origins_is_missing():
    halves = [date(year, month, 1) for year in (2021, 2022, 2023) for month in (1, 7)]
    rows = [(half, year, [100, 200, 250][year - half.year]) for half in halves for year in range(half.year, 2024)]
    rows.remove((date(2022, 7, 1), 2023, 200))
    losses = {"layout": "triangle", "accident_date": "half", "date": "year", "paid": "paid", "cumulative": True}
    study = claimlayer.Study(
        losses=losses | {"source": pl.DataFrame(rows, ["half", "year", "paid"], orient="row")}, ranges=NO_RANGES
    )
    assert total(study, "chain_ladder", "ultimate") == pytest.approx(1500)
    assert "1 cell missing" in warned(study)


@pytest.mark.parametrize("layout", ["triangle", "snapshots"])
def test_blank_case_reserve_is_carried_forward_where_blanks_mean_no_change(layout):
    rows = [
        (2021, 2021, 100, 300),
        (2021, 2022, 200, 300),
        (2021, 2023, 500, 0),
        (2022, 2022, 100, 300),
        (2022, 2023, 200, None),
        (2023, 2023, 100, 300),
    ]
    losses = {"source": pl.DataFrame(rows, ["origin", "year", "paid", "case"], orient="row"), "layout": layout}
    losses |= {"accident_date": "origin", "date": "year", "paid": "paid", "case_reserve": "case", "blanks": "no_change"}
    losses |= {"cumulative": True} if layout == "triangle" else {"claim_id": "origin"}
    assert total(claimlayer.Study(basis="incurred", losses=losses, ranges=NO_RANGES), "chain_ladder") == pytest.approx(
        700
    )


def two_lines(second):
    """Taylor-Ashe as line A, beside another triangle that ends on the same date."""
    other = triangle_study(second).losses.source.with_columns(pl.col("origin") + 10 - len(second), line=pl.lit("B"))
    study = triangle_study(TRIANGLE, ranges=NO_RANGES)
    return study.replace(
        segments="line", losses={"source": pl.concat([study.losses.source.with_columns(line=pl.lit("A")), other])}
    )


def test_young_segment_has_no_zeros_before_it_began_and_takes_the_factors_selected_beyond_its_ages():
    young = TRIANGLE[7:, :3]
    study = two_lines(young).replace(model={"factors": {120: 1.5}})
    assert claimlayer.read_book(study).triangle().filter(segment="B")["12"].null_count() == 7
    latest = np.fliplr(young).diagonal()
    expected = (latest + naive_chain_ladder(young)) * 1.5 - latest
    np.testing.assert_allclose(
        claimlayer.run(study).estimates.filter(segment="B")["reserve"][:-1], [0] * 7 + [*expected]
    )


def test_segment_that_joins_the_loss_runs_late_has_its_earlier_ages_unobserved():
    rows = [
        (f"{line}{origin}-{number}", line, origin, date(year, 12, 31), 100.0 * (year - origin + 1))
        for line, first_run in (("A", 2018), ("B", 2020))
        for origin in range(2018, 2022)
        for number in range(6)
        for year in range(max(origin, first_run), 2022)
    ]
    source = pl.DataFrame(rows, ["claim", "line", "origin", "date", "paid"], orient="row")
    losses = {
        "source": source,
        "layout": "snapshots",
        "claim_id": "claim",
        "accident_date": "origin",
        "date": "date",
        "paid": "paid",
    }
    estimates = claimlayer.run(claimlayer.Study(segments="line", losses=losses, ranges=NO_RANGES)).estimates
    np.testing.assert_allclose(estimates.filter(segment="B", origin="total")["reserve"], 6 * (100 + 200 + 300))


def test_amounts_to_shift_to_are_for_the_total_of_the_segments():
    ranges = {"methods": ["odp"], "replicates": 100, "shift": {"of": "odp", "to": {2010: 5e6}}}
    means = claimlayer.run(two_lines(TRIANGLE / 100).replace(ranges=ranges)).ranges.filter(
        method="shifted", origin="2010"
    )["mean"]
    assert means[-1] == pytest.approx(5e6)
    assert means[1] == pytest.approx(5e6 / 101, rel=0.2)


def test_glm_that_cannot_fit_costs_no_other_figure():
    result = claimlayer.run(
        small([200, 610, 800, 780], [220, 600, 830], [190, 640], [210], model={"methods": ["glm", "chain_ladder"]})
    )
    assert result.estimates["method"].unique().to_list() == ["chain_ladder"]
    assert result.warnings[0].startswith("glm gives no figure") and "power" not in result.warnings[0]


def test_what_if_entries_that_one_segment_refuses_stop_nothing():
    claims = random_claims(0)
    claims.covariates["line"] = np.where((claims.origin >= 2) & (claims.covariates["region"] == "n"), "new", "old")
    what_if = [{"covariate": "kind", "origin": origin} for origin in (2015, 2016)]
    result = claimlayer.run(claims.study(segments="line", model={"formula": "kind", "what_if": what_if}))
    assert result.refusals.select("segment", "method").rows() == [("new", "what_if")] * 2
    assert result.what_if["segment"].unique().to_list() == ["old"]


@pytest.mark.parametrize(
    ("late_links", "reason"),
    [
        ([1.06, 1.04, 1.035, 1.03, 1, 1], "1 or less"),
        ([1.0041, 1.003, 0.995, 1.0028, 0.995, 1.0026], "1 or less"),
        ([1.004, 1.0012, 1.006, 1.0004, 1.003, 1.001], "scatter"),
        ([1 + 1e-9, 1 + 5e-10, 1 + 4e-10, 1 + 3e-10, 1 + 2.5e-10, 1 + 2e-10], "none such"),
    ],
)
def test_fitted_tail_is_not_made_out_of_noise_or_ended_development(late_links, reason):
    result = claimlayer.run(of_links([1.8, 1.3, 1.1, *late_links], model={"tail": "fitted"}))
    assert result.factors["link"][-1] == pytest.approx(1, abs=1e-3)
    assert reason in str(result.warnings)


def test_fitted_tail_is_exact_for_an_even_decay_and_held_where_there_is_hardly_any():
    even = claimlayer.run(of_links(1 + 0.5 ** np.arange(1, 9), model={"tail": "fitted"}))
    assert even.factors["link"][-1] == pytest.approx(np.prod(1 + 0.5 ** np.arange(9, 60)))
    assert "fitted" not in str(even.warnings)
    late_links = [1.03, 1.029, 1.03, 1.027, 1.027]
    slow = claimlayer.run(of_links([1.8, 1.3, 1.1, 1.06, *late_links], model={"tail": "fitted"}))
    assert slow.factors["link"][-1] == pytest.approx(np.prod(late_links) ** 2)
    assert "decay too slowly" in str(slow.warnings)


@pytest.mark.parametrize(("tail", "flows"), [(1.0, [950, 900, 850, 800, 750]), (1.2, [1150, 1100, 1050, 1000, 950])])
def test_incurred_reserve_is_paid_at_the_pace_of_payments_and_then_in_the_tail(tail, flows):
    study = of_links([2, 3 / 2, 4 / 3, 5 / 4])  # 1,000 a year
    source = study.losses.source.with_columns(pl.col("paid") / 20, incurred=1000.0)
    result = claimlayer.run(
        study.replace(basis="incurred", losses={"source": source, "incurred": "incurred"}, model={"tail": tail})
    )
    np.testing.assert_allclose(result.cash_flows["amount"], flows)


def test_backtest_brings_the_loss_ratio_to_the_last_age_that_it_can_see():
    model = {"methods": "bornhuetter_ferguson", "loss_ratio": 0.7}
    study = of_links(np.array([2.5, 1.6, 1.3, 1.1, 1.05, 1.02]), model=model)
    premium = study.losses.source["paid"].max() / 0.7
    study = study.replace(losses={"source": study.losses.source.with_columns(premium=premium), "premium": "premium"})
    scored = claimlayer.backtest(study, at=[2003, 2005]).backtest
    np.testing.assert_allclose(scored["predicted"], scored["actual"])


def test_backtest_leaves_blank_what_it_could_not_score():
    square = np.outer(np.arange(1, 5), [100.0, 200, 250, 260])
    square[2, 2:] = np.nan
    scored = claimlayer.backtest(triangle_study(square, valuation_date=2004, ranges=NO_RANGES)).backtest_origins
    assert scored["actual"].to_list() == pytest.approx([None, 20, None, 640, 660])
    assert scored["predicted"].to_list() == pytest.approx([None, 20, None, 640, 660])


def test_pattern_that_starts_from_nothing_has_none_of_the_ultimate_before_it():
    study = small(
        [0, 400, 800], [0, 400], [0], premium=[1000] * 3, model={"methods": "bornhuetter_ferguson", "loss_ratio": 0.8}
    )
    assert total(study, "bornhuetter_ferguson") == pytest.approx(400 + 800)
    losses = {"source": study.losses.source.with_columns(incurred=800.0), "incurred": "incurred"}
    np.testing.assert_allclose(
        claimlayer.run(study.replace(basis="incurred", losses=losses)).cash_flows["amount"], [800, 400]
    )


def test_premium_by_month_is_not_twelve_policies():
    months = pl.DataFrame(
        {"month": [date(year, month, 1) for year in range(2015, 2020) for month in range(1, 13)], "premium": 1e4}
    )
    study = random_claims(0).study()
    assert total(study.replace(exposure={"source": months, "accident_date": "month", "premium": "premium"})) == total(
        study
    )


def test_layers_fit_the_same_tail_as_the_chain_ladder():
    claims = random_claims(2, count=3000)
    estimates = claimlayer.run(claims.study(model={"tail": "fitted"})).estimates.filter(origin="2015")
    assert estimates["reserve"][0] == pytest.approx(estimates["reserve"][1]) and estimates["reserve"][0] > 0


def test_exclusion_from_a_link_that_every_origin_has_passed_is_reported():
    triangle = np.array([[100, 150, 160], [100, 200, np.nan]])
    assert "no origin has yet to reach" in warned(
        triangle_study(triangle, model={"exclude": {"origin": 2001, "age": 24}})
    )
