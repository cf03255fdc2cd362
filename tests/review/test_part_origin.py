"""A valuation date inside an origin, and a short last period."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, column, payments_study
from taylor_ashe import TRIANGLE

MID_YEAR = {"valuation_date": "2020-06-30"}
PATTERN = {6: 0.1, 18: 0.6, 30: 0.9, 42: 1.0, 54: 1.0}  # of a whole year's ultimate


def mid_year_triangle(last_paid=100.0, last_premium=1000.0, pattern=PATTERN, **settings):
    """Every whole year costs 1,000, which is also its premium."""
    rows = [
        (2016 + origin, age, 1000 * pattern[age], 1000.0) for origin in range(4) for age in list(pattern)[: 5 - origin]
    ]
    source = pl.DataFrame([*rows, (2020, 6, last_paid, last_premium)], ["year", "age", "paid", "premium"], orient="row")
    losses = {"layout": "triangle", "accident_date": "year", "age": "age", "paid": "paid", "premium": "premium"}
    return claimlayer.Study(
        losses=losses | {"source": source, "cumulative": True}, ranges=NO_RANGES, **MID_YEAR
    ).replace(**settings)


def doubling_claims(first_payment=50.0):
    """Ten claims a month pay 50 at once, and as much again the next January. One of 2020 may be larger."""
    return [
        (
            f"{year}-{number}",
            date(year, number % 12 + 1, 1),
            day,
            first_payment if (year, number) == (2020, 0) else 50.0,
        )
        for year in range(2016, 2021)
        for number in range(120)
        for day in (date(year, number % 12 + 1, 15), date(year + 1, 1, 15))
    ]


def last_origin(result, method, name="reserve"):
    return column(result.estimates, method, name)[-2]


@pytest.mark.parametrize("last_paid", [100.0, 200.0, 1000.0])
@pytest.mark.parametrize("last_premium", [1000.0, 500.0])
def test_expected_losses_do_not_depend_on_what_the_part_origin_has_paid(last_paid, last_premium):
    model = {
        "methods": ["bornhuetter_ferguson", "constant_inflation"],
        "loss_ratio": 1.0,
        "exclude": {"origin": 2020, "age": 6},
    }
    result = claimlayer.run(mid_year_triangle(last_paid, last_premium, model=model))
    for method in model["methods"]:
        assert last_origin(result, method) == pytest.approx(1000 * (0.5 - 0.1))
    assert f"taken as {'earned to date' if last_premium == 500 else 'that of the whole period'}" in str(result.warnings)


@pytest.mark.parametrize(
    ("stated", "last_origin_is", "reserve"),
    [("earned", "earned", 800), ("whole", "earned", 400), ("earned", "whole", 1800)],
)
def test_study_says_what_the_last_premium_is_for(stated, last_origin_is, reserve):
    calendar = {"last_exposure": stated, "last_origin": last_origin_is}
    result = claimlayer.run(
        mid_year_triangle(calendar=calendar, model={"methods": "bornhuetter_ferguson", "loss_ratio": 1.0})
    )
    assert last_origin(result, "bornhuetter_ferguson") == pytest.approx(reserve)
    assert "was taken as" not in str(result.warnings)


def test_completed_row_times_the_tail_is_the_ultimate():
    result = claimlayer.run(mid_year_triangle(model={"tail": 1.25}))
    np.testing.assert_allclose(result.completed.filter(origin="2020")["losses"], [100, 300, 450, 500, 500])
    assert last_origin(result, "chain_ladder", "ultimate") == pytest.approx(625)


def test_share_never_takes_back_what_has_been_paid_and_the_run_says_when_it_would():
    slow_start = claimlayer.run(mid_year_triangle(400.0, pattern=PATTERN | {6: 0.4}))
    np.testing.assert_allclose(slow_start.completed.filter(origin="2020")["losses"], [400, 400, 450, 500, 500])
    early = claimlayer.run(mid_year_triangle(550.0, pattern=PATTERN | {6: 0.55}))
    assert last_origin(early, "chain_ladder") == pytest.approx(0, abs=1e-9)
    assert "already paid more than 50.0%" in str(early.warnings)


@pytest.mark.parametrize("is_dated", [True, False])
def test_known_claims_develop_in_full_beside_a_policy_table(is_dated):
    policies = {"source": pl.DataFrame({"year": range(2016, 2021), "n": 1000}), "accident_date": "year", "count": "n"}
    rows = [
        (claim, accident if is_dated else accident.year, *rest) for claim, accident, *rest in doubling_claims(10_050.0)
    ]
    result = claimlayer.run(payments_study(rows, exposure=policies, **MID_YEAR))
    assert last_origin(result, "layered", "reported") == pytest.approx(13_000)
    assert last_origin(result, "layered", "unreported") == pytest.approx(0, abs=1e-6)
    assert result.claims["reserve"].sum() == pytest.approx(13_000)


@pytest.mark.parametrize(
    "accident", [lambda day: day, lambda day: day.year, lambda day: f"{day:%Y-%m}"], ids=["day", "year", "month"]
)
def test_late_reports_of_accidents_to_date_are_reserved_for_however_accidents_are_dated(accident):
    rows = [
        (f"{year}-{month}-{lag}", accident(date(year, month, 1)), date(year + lag, month, 15), 100.0)
        for year in range(2016, 2021)
        for month in range(1, 13)
        for lag in range(3)
    ]
    result = claimlayer.run(payments_study(rows, model={"methods": ["layered", "direct", "chain_ladder"]}, **MID_YEAR))
    for method in ("layered", "direct", "chain_ladder"):
        assert last_origin(result, method) == pytest.approx(6 * 2 * 100)


@pytest.mark.parametrize(
    "estimator", [claimlayer.LayeredModel(), claimlayer.DirectModel(), claimlayer.ChainLadder()], ids=repr
)
def test_saved_model_does_not_load_later_accidents_onto_a_claim(estimator, tmp_path):
    estimator.fit(claimlayer.read_book(payments_study(doubling_claims(), **MID_YEAR))).save(tmp_path / "model.json")
    scored = claimlayer.load_model(tmp_path / "model.json").predict({"development_age": [6, 18], "paid": [50.0, 100.0]})
    np.testing.assert_allclose(scored["reserve"], [50, 0], atol=1e-6)


def test_proportional_layers_are_the_chain_ladder_in_every_resample():
    history = claimlayer.simulate("credit-mix-late", claims=1500)
    study = claimlayer.Study(**history.study()).replace(
        valuation_date="1999-09-30",
        model={"formula": "", "interactions": False, "ibnr": "proportional"},
        ranges={"methods": ["case", "case_chain_ladder"], "replicates": 10},
    )
    draws = claimlayer.run(study).draws
    np.testing.assert_allclose(column(draws, "case"), column(draws, "case_chain_ladder"), rtol=1e-8, atol=1e-6)


def taylor_ashe_at(day, cells, **losses):
    keys = {"layout": "triangle", "accident_date": "origin", "date": "date", "paid": "paid", "cumulative": True}
    source = pl.DataFrame(cells, ["origin", "date", "paid"], orient="row")
    return claimlayer.Study(valuation_date=day, losses=keys | {"source": source} | losses)


def test_analytic_errors_of_a_part_origin_agree_with_the_bootstrap():
    cells = [
        (2001 + origin, date(2001 + origin + age, 6, 30), TRIANGLE[origin, age])
        for origin, age in np.argwhere(TRIANGLE > 0).tolist()
    ]
    study = taylor_ashe_at("2010-06-30", cells).replace(ranges={"methods": ["odp", "odp_analytic"], "replicates": 4000})
    ranges = claimlayer.run(study).ranges.filter(origin="2010")
    # They differ by 2% on whole years, and 4,000 replicates give an sd to 2%.
    assert ranges["sd"][0] == pytest.approx(ranges["sd"][1], rel=0.08)
    assert ranges["sd"][1] < 0.6 * 1_980_091  # R's error for the whole year


def test_rest_of_an_annualised_period_has_a_range_and_a_cash_flow():
    cells = []
    for origin, age in np.argwhere(TRIANGLE > 0).tolist():
        before = TRIANGLE[origin, age - 1] if age else 0.0
        quarter = before + (TRIANGLE[origin, age] - before) / (4 if age else 16)
        is_last = origin + age == 9
        cells.append(
            (
                2001 + origin,
                date(2010, 3, 31) if is_last else date(2001 + origin + age, 12, 31),
                quarter if is_last else TRIANGLE[origin, age],
            )
        )
    ranges = {"methods": ["odp", "mack", "odp_analytic", "verrall"], "odp": {"cash_flows": True}}
    result = claimlayer.run(taylor_ashe_at("2010-03-31", cells, short_last_period="annualise").replace(ranges=ranges))
    rest = 0.75 * 67_948  # of the first origin's last increment; its variance is the scale times that, and 3/4 more
    np.testing.assert_allclose(result.ranges.filter(origin="2001")["sd"], np.sqrt(52_601 * rest * 1.75), rtol=0.15)
    assert result.cash_flow_ranges["period_end"][0] == result.cash_flows["period_end"][0] == date(2010, 12, 31)
    assert result.cash_flow_ranges["mean"].sum() == pytest.approx(column(result.ranges, "odp", "mean")[-1])


def test_claims_reported_later_do_not_lend_their_links_to_the_part_origin():
    """Every claim pays 100 when reported and 100 a year later. Half are reported a year late."""
    rows = [
        (f"{year}-{lag}", date(year, 2, 1), date(year + lag + later, 3, 1), 100.0)
        for year in range(2015, 2021)
        for lag in (0, 1)
        for later in (0, 1)
    ]
    result = claimlayer.run(payments_study(rows, **MID_YEAR))
    assert last_origin(result, "layered", "reported") == pytest.approx(100)


@pytest.mark.parametrize("first_payment", [None, 0.0, 0.01])
def test_one_tiny_early_claim_does_not_multiply_the_unreported_reserve(first_payment):
    rows = [
        (f"{year}-{number}", date(year, 1, 10), date(year, 5, 1), 100.0)
        for year in range(2016, 2021)
        for number in range(10)
    ]
    rows += [("quick", date(2020, 1, 5), date(2020, 1, 6), 100.0)]
    if first_payment is not None:
        rows.append(("tiny", date(2018, 1, 5), date(2018, 1, 6), first_payment))
    estimates = claimlayer.run(
        payments_study(rows, valuation_date="2020-01-31", model={"methods": ["layered", "direct"]})
    ).estimates
    np.testing.assert_allclose(estimates.filter(origin="2020")["unreported"], 1000, rtol=0.01)
