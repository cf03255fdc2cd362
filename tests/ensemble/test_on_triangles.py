"""The ensemble where the data is triangles, and its range."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import claimlayer
from companies import FIRST_YEAR, LAST_YEAR, LINKS, reserves, run, squares, study_of

ONE = "motor/c0"


def member_by_hand(cells, column):
    """Links that favour recent diagonals, a Cape Cod prior with decay, and then Benktander's second step."""
    losses, premium = cells[column].to_numpy().reshape(6, 6), cells["premium"].to_numpy()[::6]
    links = []
    for age in range(5):
        weights = 0.7 ** np.arange(5 - age)[::-1]
        links.append(weights @ losses[: 5 - age, age + 1] / (weights @ losses[: 5 - age, age]))
    latest = np.array([losses[origin, 5 - origin] for origin in range(6)])
    developed = np.array([1 / np.prod(links[5 - origin :]) for origin in range(6)])
    nearness = 0.75 ** np.abs(np.arange(6)[:, None] - np.arange(6))
    prior = premium * (nearness @ latest) / (nearness @ (premium * developed))
    return latest + (1 - developed) * (latest + (1 - developed) * prior)


def test_ultimates_are_the_mean_of_two_members_worked_by_hand():
    cells = squares([3000])
    by_hand = (member_by_hand(cells, "paid") + member_by_hand(cells, "incurred")) / 2
    found = run(cells, methods=["ensemble"]).estimates.filter(segment=ONE, method="ensemble")["ultimate"]
    np.testing.assert_allclose(found[:6], by_hand, rtol=1e-6)


def test_with_paid_losses_alone_an_exact_pattern_gives_its_truth():
    developed = dict(enumerate(np.append(1 / np.cumprod(LINKS[::-1])[::-1], 1.0)))
    age, size = pl.col("year") - pl.col("origin"), 1000.0 * (pl.col("origin") - 2000)
    cells = squares([1]).with_columns(paid=size * age.replace_strict(developed))
    result = run(cells, methods=["ensemble"], incurred=False, premium=False)
    ultimates = result.estimates.filter(segment=ONE, method="ensemble")["ultimate"][:6]
    np.testing.assert_allclose(ultimates, 1000.0 * (np.arange(FIRST_YEAR, LAST_YEAR + 1) - 2000))
    assert result.ensemble["method"].to_list() == ["recent_paid", "ensemble"]


def test_typed_weights_give_that_mean_of_the_chain_ladders():
    weights = {"chain_ladder": 0.25, "chain_ladder_incurred": 0.75}
    result = run(squares([300]), methods=["ensemble", *weights], ensemble={"weights": weights})
    expected = sum(weight * reserves(result, name)[ONE] for name, weight in weights.items())
    assert reserves(result, "ensemble")[ONE] == pytest.approx(expected)


def test_member_that_needs_claims_is_refused():
    with pytest.raises(claimlayer.InputError, match="joint needs claims"):
        run(squares([300]), methods=["ensemble"], ensemble={"weights": {"joint": 1.0}})


def test_walk_runs_from_the_chain_ladder_to_the_ensemble():
    result = run(squares([30, 300, 60]), methods=["ensemble", "chain_ladder"], pool=True, tail=1.05)
    for segment, reserve in reserves(result, "ensemble").items():
        steps = result.ensemble_walk.filter(segment=segment)
        assert steps["reserve"][0] == pytest.approx(reserves(result, "chain_ladder")[segment])
        assert steps["reserve"][-1] == pytest.approx(reserve)
        assert steps["change"][1:].sum() == pytest.approx(reserve - steps["reserve"][0])


def test_range_is_around_the_estimate_and_wider_for_a_thin_company():
    study = study_of(squares([10, 5000]), methods=["ensemble"], ranges=["predictive"], incurred=False)
    summary = claimlayer.run(study.replace(ranges={"replicates": 20_000})).range_summary
    assert ((summary["mean"] - summary["estimate"]).abs() < 4 * summary["mc_error"]).all()
    assert summary["cv"][0] > 1.5 * summary["cv"][1]


def test_stack_of_ragged_triangles_gives_what_each_gives_alone():
    is_late = (pl.col("company") == "c1") & (pl.col("origin") < FIRST_YEAR + 2)
    cells = squares([30, 300, 4, 60]).filter(~is_late)
    settings = {"methods": ["ensemble", "chain_ladder", "cape_cod"], "ranges": ["predictive", "mack", "odp"]}
    together = run(cells, **settings)
    for company in ("c0", "c1", "c2"):
        alone, name = run(cells.filter(company=company), **settings), f"motor/{company}"
        for table in ("estimates", "ranges", "ensemble", "link_averages", "assumptions", "residuals", "mack_parts"):
            expected, found = alone[table].filter(segment=name), together[table].filter(segment=name)
            if company == "c1" and "origin" in found.columns:
                found = found.filter(pl.col("origin").is_in(expected["origin"].implode()))
            assert_frame_equal(found, expected, rel_tol=1e-9, abs_tol=1e-6)


def test_movement_and_backtest_take_a_pooled_ensemble():
    cells, settings = squares([30, 300, 60]), {"methods": ["ensemble"], "pool": True}
    before = run(cells, year=LAST_YEAR - 1, **settings)
    now = claimlayer.run(study_of(cells, **settings), previous=before)
    moved = now.movement.filter(segment="all", origin="total")["change"].sum()
    assert before.summary["ultimate"][-1] + moved == pytest.approx(now.summary["ultimate"][-1])

    scored = claimlayer.backtest(study_of(cells, **settings), at=[f"{LAST_YEAR - 1}-12-31"]).backtest_origins
    predicted = scored.filter(pl.col("origin") != "total", segment=ONE, method="ensemble")["predicted"]
    assert predicted.sum() == pytest.approx(reserves(before, "ensemble")[ONE])


def test_triangle_of_incurred_losses_alone_has_one_member():
    study = study_of(squares([300]), methods=["ensemble"], paid=False)
    assert claimlayer.run(study).ensemble["method"].to_list() == ["recent_incurred", "ensemble"]


def test_tail_on_the_other_basis_is_said_not_to_reach_the_ensemble():
    study = study_of(squares([300]), methods=["ensemble", "chain_ladder_incurred"])
    result = claimlayer.run(study.replace(judgement=[{"basis": "incurred", "tail": 1.05, "reason": "Late claims."}]))
    assert any("judgement 1 was not used for tail by ensemble" in text for text in result.warnings)
