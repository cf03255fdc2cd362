"""The ensemble can be followed, overruled and recomputed."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, column, history_study, refusal
from constants import CONSTANTS, value_of

SPECIFICATION = Path(__file__).parents[2] / "docs" / "ensemble-specification.md"
METHODS = ["ensemble", "layered", "joint", "operational_time", "chain_ladder", "chain_ladder_incurred"]


@cache
def history():
    return claimlayer.simulate("case-adequacy", claims=3000, run_off=False, mix=(0.2, 0.6))


@cache
def run(day="2019-12-31", restate=None, methods=("ensemble",), **weights):
    ensemble = {"restate": restate, "weights": weights or None}
    return claimlayer.run(
        history_study(history(), valuation_date=day, model={"methods": methods, "ensemble": ensemble})
    )


def steps_of(result, segment="all"):
    return dict(result.ensemble_walk.filter(segment=segment).select("step", "change").rows())


@pytest.mark.parametrize("day", ["2019-12-31", "2019-06-30"])
def test_walk_leads_from_the_paid_chain_ladder_to_the_ensemble_by_steps_that_can_be_recomputed(day):
    result, recorded = run(day, methods=tuple(METHODS)), run(day, restate=False)
    walk, steps = result.ensemble_walk, steps_of(result)
    assert walk["reserve"][0] == pytest.approx(column(result.estimates, "chain_ladder")[-1])
    assert walk["reserve"][0] + walk["change"].sum() == pytest.approx(column(result.estimates, "ensemble")[-1])
    assert steps["tail"] == pytest.approx(result.ensemble["tail"][-1]) and steps["tail"] > 0

    members = {row["method"]: row for row in recorded.ensemble.to_dicts()}
    restatement = result.ensemble["to_last_age"][-1] - members["ensemble"]["to_last_age"]
    assert steps["case_adequacy"] + steps["inflation"] == pytest.approx(restatement)
    assert steps["case_adequacy"] < -0.1 * walk["reserve"][-1]
    layers, by_time = members["layered_proportional"]["to_last_age"], members["operational_time"]
    assert walk.filter(step="covariates")["reserve"][0] == pytest.approx(layers)
    assert steps["open_claims"] == pytest.approx(by_time["weight"] * (by_time["to_last_age"] - layers))


@pytest.mark.parametrize("day", ["2019-12-31", "2019-06-30"])
@pytest.mark.parametrize("member", ["joint", "operational_time", "layered"])
def test_all_the_weight_on_one_member_without_restating_is_that_method(member, day):
    alone, typed = run(day, methods=tuple(METHODS)), run(day, restate=False, **{member: 1})
    for name in ("reserve", "unreported"):
        np.testing.assert_allclose(column(typed.estimates, "ensemble", name), column(alone.estimates, member, name))
    assert "as typed; the study turns off the restatement for a change in case adequacy" in typed.ensemble["why"][-1]


def test_incurred_member_is_the_incurred_chain_ladder():
    typed = run(restate=False, chain_ladder_incurred=1)
    expected = column(run(methods=tuple(METHODS)).estimates, "chain_ladder_incurred")
    # The book has no recoveries, so an origin that the links take below its payments is held there, with a warning.
    np.testing.assert_allclose(column(typed.estimates, "ensemble")[:-1], expected[:-1].clip(min=0))
    assert expected.min() < 0 and "It is held at that limit" in "".join(typed.warnings)
    assert typed.claims["reserve"].sum() == pytest.approx(column(typed.estimates, "ensemble", "reported")[-1])


@pytest.mark.parametrize("day", ["2019-12-31", "2019-06-30"])
def test_members_table_adds_up_and_typing_its_weights_changes_nothing(day):
    result = run(day, methods=tuple(METHODS))
    members = result.ensemble[:-1].fill_null(0)
    reserves = column(result.estimates, "ensemble")
    assert (members["weight"] * (members["to_last_age"] + members["tail"])).sum() == pytest.approx(reserves[-1])
    typed = run(day, **dict(members.select("method", "weight").rows()))
    np.testing.assert_allclose(column(typed.estimates, "ensemble"), reserves)


def test_weights_follow_from_the_specification():
    """A steady book has no change to mislead any member, so only the starting weights and Huber's rule act."""
    study = history_study(
        claimlayer.simulate("claim-lives", claims=1000), model={"methods": ["ensemble"], "formula": ""}
    )
    members = claimlayer.run(study).ensemble.filter(pl.col("weight").is_between(1e-9, 0.99))
    start = np.array([0.55, 0.25, 0.05, 0.15])
    reserves = (members["to_last_age"] + members["tail"]).to_numpy()
    far, weights = 0.15 * np.exp(start @ np.log(reserves)), start
    for _ in range(50):
        weights = start / np.sqrt(1 + ((reserves - weights @ reserves) / far) ** 2)
        weights /= weights.sum()
    np.testing.assert_allclose(members["weight"], weights, rtol=0.01)  # a trace of doubt about adequacy remains
    assert np.abs(weights / start - 1).max() > 0.05


def test_restated_triangles_are_the_recorded_ones_over_their_factors():
    cells = run(methods=tuple(METHODS)).restated_triangles.drop_nulls("paid")
    np.testing.assert_allclose(cells["restated_case_reserve"] * cells["case_reserve_factor"], cells["case_reserve"])
    increments = cells.select(pl.col("paid", "restated_paid").diff().over("origin"), "payment_factor").drop_nulls()
    np.testing.assert_allclose(increments["restated_paid"] * increments["payment_factor"], increments["paid"])
    assert cells["case_reserve_factor"].min() == pytest.approx(1 / 1.25, abs=0.04)


def test_list_restates_for_only_the_changes_that_it_names():
    assert steps_of(run(restate=("inflation",)))["case_adequacy"] == 0
    everything = run(restate=("settlement_speed", "case_adequacy", "inflation"))
    assert everything.estimates.equals(run().estimates) and run(restate=True).estimates.equals(run().estimates)


def test_judgement_overrules_the_ensemble_in_its_own_segment_and_gives_its_reason():
    study = history_study(history(), segments=["kind"], model={"methods": ["ensemble", "joint"], "formula": ""})
    entries = [
        {"segment": "injury", "ensemble": {"weights": {"joint": 1}}, "reason": "The case reserves were audited."},
        {"segment": "injury", "ensemble": {"restate": False}, "reason": "The rise is real."},
    ]
    plain, judged = claimlayer.run(study), claimlayer.run(study.replace(judgement=entries))
    injury = judged.estimates.filter(segment="injury")
    np.testing.assert_allclose(column(injury, "ensemble"), column(injury, "joint"))
    assert judged.estimates.filter(segment="damage").equals(plain.estimates.filter(segment="damage"))
    assert judged.judgements["reason"].to_list() == [entry["reason"] for entry in entries]
    total = column(judged.estimates.filter(segment="all"), "ensemble")[-1]
    assert judged.ensemble_walk.filter(segment="all")["reserve"][-1] == pytest.approx(total)


@pytest.mark.parametrize(
    ("ensemble", "fault"),
    [
        ({"weights": {"jiont": 1}}, "'jiont' is not a member"),
        ({"weights": {"joint": 0.7}}, "must add up to 1"),
        ({"restate": ["adequacy"]}, "'adequacy' is not a change"),
    ],
)
def test_faulty_setting_is_refused(ensemble, fault):
    with pytest.raises(claimlayer.InputError, match=fault):
        history_study(history(), model={"ensemble": ensemble})


def test_weight_on_a_member_that_the_data_cannot_support_is_refused():
    model = {"methods": ["ensemble"], "ensemble": {"weights": {"joint": 0.5, "layered": 0.5}}}
    assert "gives weight to joint, which has no figure" in refusal(
        history_study(claimlayer.simulate(claims=200), model=model)
    )


def test_first_page_names_the_step_that_takes_the_ensemble_far_from_both_chain_ladders():
    study = history_study(claimlayer.simulate("faster-closure", case_reserves=False), model={"methods": ["ensemble"]})
    first = claimlayer.run(study).record["matters"][0]["warning"]
    assert re.match(
        r"The ensemble is far from the chain ladder .* largest step is the number of open claims, at -", first
    )


@pytest.mark.parametrize(
    "selection", [{}, {"selection": {"weights": {"ensemble": 0.5, "chain_ladder": 0.5}}}], ids=bool
)
def test_restatement_that_the_ensemble_takes_up_is_a_step_of_its_own_in_the_movement(selection):
    """The case reserves rose in 2018. The ensemble's own correction for that is no experience."""

    def movement(ensemble):
        study = history_study(history(), model={"methods": ["ensemble"], "ensemble": ensemble}, **selection)
        before = claimlayer.run(study.replace(valuation_date="2017-12-31"))
        after = claimlayer.run(study.replace(valuation_date="2018-12-31"), previous=before)
        steps = dict(after.movement.filter(origin="total").select("step", "change").rows())
        assert sum(steps.values()) == pytest.approx(after.summary["ultimate"][-1] - before.summary["ultimate"][-1])
        return steps, before

    steps, before = movement({})
    held = {"weights": dict(before.ensemble[:-1].select("method", "weight").rows()), "restate": False}
    fixed, _ = movement(held)
    assert steps["assumptions"] == 0 and fixed["ensemble_reweighing"] == 0
    assert steps["ensemble_reweighing"] < -0.03 * before.summary["reserve"][-1]
    assert steps_of(before)["case_adequacy"] == steps_of(before)["inflation"] == 0
    assert steps["experience"] == pytest.approx(fixed["experience"])


def test_movement_without_an_ensemble_has_no_such_step():
    study = history_study(history(), model={"methods": ["chain_ladder", "ensemble"]}, ranges=NO_RANGES)
    after = claimlayer.run(study, previous=claimlayer.run(study.replace(valuation_date="2018-12-31")))
    assert after.movement["step"].n_unique() == 4


def test_specification_has_every_constant_at_its_value():
    rows = re.findall(r"^\| `([\w.]+)` \| ([\d., ]+) \|", SPECIFICATION.read_text(encoding="utf-8"), re.MULTILINE)
    stated = {name: [float(number) for number in value.split(", ")] for name, value in rows}
    assert stated == {name: np.ravel(value_of(name)).tolist() for name in CONSTANTS}
