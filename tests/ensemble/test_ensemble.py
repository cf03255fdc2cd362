"""The tests of the assumptions, and the ensemble that acts on them."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import column, history_study, total, warned
from standings import random_standings, repeating_book, wide_study

MEMBERS = ["layered", "joint", "operational_time", "chain_ladder_incurred"]


def verdicts_of(result):
    return {row["test"]: row for row in result.assumptions.to_dicts()}


def run_scenario(scenario, layout="transactions", methods=("ensemble", "layered"), **parameters):
    history = claimlayer.simulate(scenario, **parameters)
    result = claimlayer.run(history_study(history, layout, model={"methods": methods}))
    errors = {method: column(result.estimates, method)[-1] / history.truth()["reserve"][-1] - 1 for method in methods}
    return result, errors


# With 30,000 claims the real error of a sound method is about 2%, so the bounds of 6% are three times that.


def test_stronger_case_reserves_are_found_dated_and_restated():
    result, errors = run_scenario("case-adequacy", methods=("joint", "ensemble"), claims=30_000)
    found = verdicts_of(result)
    assert [name for name, row in found.items() if row["has_changed"]] == ["case_adequacy"]
    assert found["case_adequacy"]["size"] == pytest.approx(0.25, abs=0.03)
    assert found["case_adequacy"]["since"] == date(2018, 1, 1)
    assert abs(errors["ensemble"]) < 0.06 < errors["joint"] / 2
    assert result.warnings[0].startswith("Case adequacy has changed (+2")
    assert "and joint assumes that it has not. The method ensemble allows for it" in result.warnings[0]


def test_inflation_shock_is_found_and_carried_forward():
    result, errors = run_scenario("inflation-shock", claims=30_000, extra_inflation=0.12)
    assert verdicts_of(result)["inflation"]["has_changed"]
    # Stale case reserves understate the shock, so the ensemble makes up only most of the layers' shortfall.
    assert errors["layered"] < -0.15 and abs(errors["ensemble"]) < abs(errors["layered"]) / 2
    assert "of a change in inflation" in result.ensemble["why"][-1]
    assert not any("has changed" in warning for warning in result.warnings)  # the headline allows for it


def test_faster_closure_takes_the_weight_from_the_layers():
    result, errors = run_scenario("faster-closure", claims=30_000)
    assert verdicts_of(result)["settlement_speed"]["size_p5"] > 0.2
    assert result.ensemble.filter(method="layered_proportional")["weight"][0] < 0.02
    assert abs(errors["ensemble"]) < 0.06 < errors["layered"] / 5


def test_faster_settlement_is_read_from_the_links_where_there_is_no_status():
    result, errors = run_scenario("settlement-speed")
    # The logs of the links fall by 2% a year for nine years. The claims' noise is a standard deviation of 0.7%.
    assert verdicts_of(result)["settlement_speed"]["size"] == pytest.approx(0.98**-9 - 1, abs=0.021)
    assert abs(errors["ensemble"]) < 0.02 < errors["layered"] / 5  # its real error is 0.5%


def test_triangle_is_tested_too_and_pointed_to_a_method_that_takes_triangles():
    study = history_study(claimlayer.simulate("settlement-speed", mix=0.5), "triangle")
    assert "Settlement speed has changed" in (warnings := warned(study))
    assert "csr" in warnings


def test_changing_mix_is_no_change_of_speed_once_the_formula_has_it():
    study = history_study(claimlayer.simulate("case-reserves", claims=60_000, mix=(0.1, 0.9)))
    assert not verdicts_of(claimlayer.run(study))["settlement_speed"]["has_changed"]
    assert verdicts_of(claimlayer.run(study.replace(model={"formula": ""})))["settlement_speed"]["size_p95"] < 0


def test_test_that_cannot_be_made_says_why():
    found = verdicts_of(claimlayer.run(history_study(claimlayer.simulate(claims=100, origins=3))))
    assert found["case_adequacy"]["evidence"] == "Not tested: the data has no case reserves"
    assert found["inflation"]["evidence"] == "Not tested: the history is too short or too thin"
    assert found["inflation"]["has_changed"] is None


def test_ensemble_of_a_steady_book_is_the_weighted_mean_of_the_methods_as_they_stand():
    study, _ = repeating_book(model={"methods": ["ensemble", *MEMBERS], "ibnr": "proportional"})
    result = claimlayer.run(study)
    weights = result.ensemble["weight"][:-1].to_numpy()
    assert weights.sum() == pytest.approx(1) and weights.min() > 0
    by_member = [column(result.estimates, member) for member in MEMBERS]
    np.testing.assert_allclose(column(result.estimates, "ensemble"), weights @ by_member, atol=1e-9)


def test_ensemble_without_a_status_is_the_layers():
    result, errors = run_scenario("credit-mix")
    assert abs(errors["ensemble"] - errors["layered"]) < 0.004  # the layers' real error; a test may restate a little
    assert result.ensemble.filter(weight=1)["method"].to_list() == ["layered_proportional", "ensemble"]
    assert result.ensemble["why"][1].startswith("Left out: it needs case reserves or a status")


def test_ensemble_sees_nothing_after_the_valuation_date_nor_the_currency_or_the_claims_names():
    study = history_study(claimlayer.simulate("inflation-shock", claims=1500), model={"methods": ["ensemble"]})
    known = study.losses.source.filter(pl.col("date") <= date(2019, 12, 31))
    renamed = known.with_columns(pl.col("paid", "case_reserve") * 1000, claim_id=-pl.col("claim_id"))
    assert total(study.replace(losses={"source": renamed}), "ensemble") == pytest.approx(
        1000 * total(study, "ensemble")
    )


def test_predictive_range_of_the_ensemble_has_model_risk_as_a_fourth_part():
    ranges = {"methods": ["predictive", "predictive_layered"], "replicates": 400}
    history = claimlayer.simulate("inflation-shock", claims=2000)
    result = claimlayer.run(history_study(history, model={"methods": ["ensemble"]}, ranges=ranges))
    ensemble, layers = result.risk_parts.filter(origin="total").drop("segment", "method", "origin").to_dicts()
    assert layers["model"] is None and ensemble["model"] > 0.1 * ensemble["sd"]
    # The parts are independent. With 400 replicates their chance correlations move the sum by up to a tenth.
    assert np.sqrt(sum(part**2 for part in ensemble.values()) - ensemble["sd"] ** 2) == pytest.approx(
        ensemble["sd"], rel=0.12
    )
    assert "and model risk" in result.range_summary["measures"][0]


@pytest.mark.parametrize("seed", range(4))
def test_thin_book_gives_no_absurd_reserve(seed):
    history = claimlayer.simulate("claim-lives", seed=seed, claims=60, origins=2, run_off=False)
    ranges = {"methods": ["predictive", "predictive_operational_time"], "replicates": 32}
    study = history_study(history, calendar={"development": "quarter"}, model={"methods": ["ensemble"]}, ranges=ranges)
    result = claimlayer.run(study)
    case_reserves = study.losses.source.filter(pl.col("date") <= history.valuation_date)["case_reserve"].sum()
    assert result.range_summary["p95"].max() < 20 * case_reserves


def test_case_reserve_beyond_all_experience_does_not_decide_the_weights():
    origin, lag, payments, case_reserves = random_standings(5)
    usual = claimlayer.run(wide_study(origin, lag, payments, case_reserves, model={"methods": ["ensemble"]}))
    giant = np.flatnonzero(origin == 2)[0]
    payments[giant], case_reserves[giant] = 0, 1e6
    result = claimlayer.run(wide_study(origin, lag, payments, case_reserves, model={"methods": ["ensemble"]}))
    assert result.ensemble["weight"][1] > 0.75 * usual.ensemble["weight"][1]
    assert result.claims["reserve"].max() > 1e6


def test_new_case_reserve_that_the_other_members_pull_down_is_pointed_out():
    origin, lag, payments, case_reserves = random_standings(5)
    case_reserves[-1, 0] = 1e6
    study = wide_study(origin, lag, payments, 3 * case_reserves, model={"methods": ["ensemble"]})
    assert "with a case reserve larger than any claim has yet paid. They hold 3,0" in warned(study)


def test_latest_loss_run_without_case_reserves_is_projected_by_its_status():
    study, truth = repeating_book(model={"methods": ["joint"]})
    blanked = study.losses.source.with_columns(
        pl.col(f"case_reserve_{age}") * (pl.col("year") + age < 2019) for age in range(5)
    )
    result = claimlayer.run(study.replace(losses={"source": blanked}))
    assert result.estimates["reserve"][-1] == pytest.approx(truth.sum(), rel=1e-3)
    assert "hold no case reserves at the latest evaluation" in "".join(result.warnings)


def test_closed_claims_get_nothing_where_none_has_ever_paid_again():
    origin, lag, payments, case_reserves = random_standings(7)
    result = claimlayer.run(wide_study(origin, lag, payments, case_reserves, model={"methods": ["ensemble"]}))
    reserves = result.claims.sort(pl.col("claim_id").cast(int))["reserve"].to_numpy()
    assert result.ensemble.filter(method="layered_proportional")["weight"][0] > 0
    assert ((reserves != 0) == (case_reserves[np.arange(len(origin)), 4 - origin] > 0)).all()


def test_book_with_no_claim_ever_open_gives_no_weight_to_case_reserves():
    origin, lag, payments, case_reserves = random_standings(6)
    study = wide_study(origin, lag + origin % 2, payments, 0 * case_reserves, model={"methods": ["ensemble"]})
    weighted = claimlayer.run(study).ensemble.filter(pl.col("weight") > 0)
    assert weighted["method"].to_list() == ["operational_time", "layered_proportional", "ensemble"]
