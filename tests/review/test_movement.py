"""The movement since an earlier run adds up, and each cause lands in its own step."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, history_study, triangle_study
from claimlayer.review.movement import earlier_accidents
from claimlayer.review.outcome import Outcome

FORMAT_1 = Path(__file__).parents[1] / "stored/format_1"
LADDER = {"methods": ["chain_ladder"]}


@pytest.fixture(scope="module")
def study():
    history = claimlayer.simulate("case-reserves", claims=600, first_year=1986)
    source = history.study()["losses"]["source"].with_columns(line=(pl.col("claim_id") % 2).cast(pl.String))
    return history_study(history, losses={"source": source}, model=LADDER)


def steps_of(earlier, later):
    """The whole book's steps, once those of every segment and origin are seen to add up."""
    result = claimlayer.run(later, previous=earlier)
    before = earlier.estimates.filter(method=earlier.estimates["method"][0]).select(
        "segment", "origin", before="ultimate"
    )
    changes = result.movement.group_by("segment", "origin").agg(pl.col("change").sum())
    both = changes.join(result.summary, on=["segment", "origin"]).join(before, on=["segment", "origin"], how="left")
    np.testing.assert_allclose(both["before"].fill_null(0) + both["change"], both["ultimate"], rtol=1e-8)
    return dict(result.movement.filter(segment="all", origin="total").select("step", "change").rows()), result


def test_changed_tail_is_all_assumptions(study):
    earlier = claimlayer.run(study)
    steps, _ = steps_of(earlier, study.replace(model={"tail": 1.1}))
    assumed = pytest.approx(0.1 * earlier.summary["ultimate"][-1])
    assert steps == {"restated_data": 0, "experience": 0, "new_origins": 0, "assumptions": assumed}


def test_corrected_payment_is_all_restated_and_its_claim_is_named(study):
    study = study.replace(model={"methods": ["layered"]})
    source, earlier = study.losses.source, claimlayer.run(study)
    corrected = source.with_columns(pl.col("paid") + 50_000 * (pl.int_range(pl.len()) == 0))
    steps, result = steps_of(earlier, study.replace(losses={"source": corrected}))
    assert [step for step, change in steps.items() if change] == ["restated_data"]
    named = result.movement_claims.select("claim_id", "what", "restated").rows()
    assert named == [(str(source["claim_id"][0]), "restated", pytest.approx(50_000))]


def test_book_that_develops_as_expected_moves_only_by_its_new_origin():
    square = np.outer([100, 120, 90, 110, 130], [0.4, 0.7, 0.9, 1, 1])
    study = triangle_study(square, ranges=NO_RANGES)
    steps, result = steps_of(claimlayer.run(study.replace(valuation_date=2004)), study.replace(valuation_date=2005))
    assert steps == pytest.approx({"restated_data": 0, "experience": 0, "new_origins": 130, "assumptions": 0})
    np.testing.assert_allclose(result.actual_vs_expected["expected"], [0, 12, 18, 33, 63], atol=1e-9)
    np.testing.assert_allclose(result.actual_vs_expected["difference"], 0, atol=1e-9)


@pytest.mark.parametrize(
    "dates", [("1995-06-30", "1995-09-30"), ("1994-12-31", "1995-03-31"), ("1994-09-30", "1995-12-31")]
)
def test_between_quarters_by_segment_the_actual_is_what_the_earlier_accidents_paid(dates, study):
    earlier, later = (study.replace(valuation_date=day, segments="line") for day in dates)
    steps, result = steps_of(claimlayer.run(earlier), later)
    assert steps["restated_data"] == steps["assumptions"] == 0 < steps["new_origins"]
    then, now = pl.Series(dates).str.to_date()
    since = study.losses.source.filter(pl.col("accident_date") <= then, pl.col("date").is_between(then, now, "right"))
    assert result.actual_vs_expected["actual"][-1] == pytest.approx(since["paid"].sum())


def test_other_segments_leave_only_the_whole_book_and_the_run_says_so(study):
    _, result = steps_of(claimlayer.run(study.replace(valuation_date=1994)), study.replace(segments="line"))
    assert set(result.movement["segment"]) == {"all"}
    assert any("other segments" in warning for warning in result.warnings)


def test_folder_of_format_1_can_be_the_previous_run():
    study = claimlayer.Study.load(FORMAT_1 / "study.toml").replace(ranges=NO_RANGES)
    result = claimlayer.run(study, previous=FORMAT_1 / "run")
    assert result.movement["change"].abs().max() < 1e-6 * result.summary["ultimate"][-1]  # the fit is iterative
    with pytest.raises(claimlayer.InputError, match="from `backtest`"):
        claimlayer.run(study, previous=FORMAT_1 / "backtest")


def test_later_run_cannot_be_the_previous_one(study):
    with pytest.raises(claimlayer.InputError, match="after this one's"):
        claimlayer.run(study.replace(valuation_date=1994), previous=claimlayer.run(study))


def test_tail_typed_as_a_link_is_not_taken_for_restated_data(study):
    study = study.replace(model={"factors": {"120-ult": 1.05}})
    steps, _ = steps_of(claimlayer.run(study.replace(valuation_date="1995-12-31")), study)
    assert steps == {"restated_data": 0, "experience": 0, "new_origins": 0, "assumptions": 0}


@pytest.mark.parametrize("later_has", ["line = '0'", "true"])
def test_earlier_run_with_a_lone_segment_can_be_compared(later_has, study):
    earlier = study.replace(segments="line", valuation_date=1994, losses={"where": "line = '0'"})
    result = claimlayer.run(
        study.replace(segments="line", losses={"where": later_has}), previous=claimlayer.run(earlier)
    )
    moved = result.movement.filter(segment=result.summary["segment"][-1], origin="total")["change"].sum()
    assert moved == pytest.approx(result.summary["ultimate"][-1] - claimlayer.run(earlier).summary["ultimate"][-1])


@pytest.mark.parametrize(
    "change",
    [
        {"model": {"tail": 1.1}},
        {"calendar": {"development": "quarter"}},
        {"calendar": {"last_origin": "whole"}},
        {"segments": "line"},
        {"basis": "incurred"},
    ],
    ids=str,
)
def test_changed_setting_shows_only_under_assumptions(change):
    history = claimlayer.simulate("claim-lives", claims=600, first_year=1986)  # which pays all through the year
    source = history.study()["losses"]["source"].with_columns(line=pl.col("claim_id") % 2)
    study = history_study(history, losses={"source": source}, model=LADDER | {"average": "simple"})
    earlier, later = (
        claimlayer.run(study.replace(valuation_date="1994-09-30")),
        study.replace(valuation_date="1995-06-30"),
    )
    unchanged, changed = (steps_of(earlier, each)[0] for each in (later, later.replace(**change)))
    assert unchanged.pop("assumptions") == 0 != changed.pop("assumptions")
    assert changed == pytest.approx(unchanged)


def test_large_payment_on_a_later_accident_of_a_part_origin_is_no_experience(study):
    earlier, later = claimlayer.run(study.replace(valuation_date="1995-06-30")), study.replace(valuation_date=1995)
    source, in_1995 = study.losses.source, pl.col("date").dt.year() == 1995

    def with_payment(months):
        is_chosen = in_1995 & (pl.col("accident_date").dt.year() == 1995) & (pl.col("date").dt.month() > 6)
        is_chosen &= pl.col("accident_date").dt.month().is_in(months)
        paid = pl.col("paid") + 1e5 * (is_chosen & (is_chosen.cum_sum() == 1))
        return steps_of(earlier, later.replace(losses={"source": source.with_columns(paid)}))[0]

    plain, on_later, on_earlier = steps_of(earlier, later)[0], with_payment([7, 8, 9]), with_payment([4, 5, 6])
    assert on_later["experience"] == pytest.approx(plain["experience"])
    assert on_earlier["experience"] > plain["experience"] + 1e5


def test_member_that_cannot_be_divided_by_dates_is_named_and_leaves_the_others_alone(study, monkeypatch):
    by_dates = earlier_accidents._by_accident_dates

    def refusing_incurred(now, then, method, origin):
        if method == "chain_ladder_incurred":
            raise claimlayer.InputError("it has too few claims.")
        return by_dates(now, then, method, origin)

    def moved(weights):
        chosen = study.replace(selection={"weights": weights, "reason": "A test"}, valuation_date=1995)
        steps, result = steps_of(claimlayer.run(chosen.replace(valuation_date="1995-06-30")), chosen)
        return steps["new_origins"], [warning for warning in result.warnings if "by time" in warning]

    monkeypatch.setattr(earlier_accidents, "_by_accident_dates", refusing_incurred)
    on_paid, no_notes = moved({"chain_ladder": 1})
    on_incurred, _ = moved({"chain_ladder_incurred": 1})
    on_both, (note,) = moved({"chain_ladder": 0.5, "chain_ladder_incurred": 0.5})
    assert on_both == pytest.approx((on_paid + on_incurred) / 2)
    assert not no_notes
    assert "chain_ladder_incurred's ultimate for 1995" in note and "too few claims" in note


def as_by_release_1_1_0(result, scale):
    """A run whose ultimates an earlier release had put higher."""
    estimates = result.estimates.with_columns(pl.col("ultimate") * scale)
    record = result.record | {"versions": {"claimlayer": "1.1.0"}}
    return claimlayer.Result(Outcome(result.tables | {"estimates": estimates}, record))


def test_new_release_is_a_step_of_its_own_and_no_restatement(study):
    study = study.replace(model={"methods": ["joint"]})
    today = claimlayer.run(study)
    steps, result = steps_of(as_by_release_1_1_0(today, 1.2), study)
    assert {step: change for step, change in steps.items() if change} == {
        "release": pytest.approx(-0.2 * today.summary["ultimate"][-1])
    }
    assert not any("restated" in warning for warning in result.warnings)
    assert any("other figures than 1.1.0 did" in warning for warning in result.warnings)


@pytest.mark.parametrize(("method", "scale"), [("chain_ladder", 1.0), ("joint", 1.2)])
def test_correction_of_the_data_is_told_from_a_new_release(method, scale, study):
    study = study.replace(model={"methods": [method]})
    today = claimlayer.run(study)
    corrected = study.losses.source.with_columns(pl.col("paid", "case_reserve") * 1.01)
    steps, _ = steps_of(as_by_release_1_1_0(today, scale), study.replace(losses={"source": corrected}))
    ultimate = today.summary["ultimate"][-1]
    # For a method that has changed, the data's part is the chain ladder's, whose ultimate is within 5% of it here.
    assert steps["restated_data"] == pytest.approx(0.01 * ultimate, rel=0.05 * (method == "joint") + 1e-9)
    assert steps["release"] == pytest.approx((1 - scale) * ultimate, rel=0.01)


def test_other_reading_of_the_same_premium_is_an_assumption(study):
    premium = pl.DataFrame({"year": range(1986, 1996), "premium": 1e6})
    study = study.replace(
        valuation_date="1995-06-30",
        exposure={"source": premium, "accident_date": "year", "premium": "premium"},
        model={"methods": ["bornhuetter_ferguson"], "loss_ratio": 0.7},
    )
    earned, whole = (study.replace(calendar={"last_exposure": reading}) for reading in ("earned", "whole"))
    assert [step for step, change in steps_of(claimlayer.run(earned), whole)[0].items() if change] == ["assumptions"]


@pytest.mark.parametrize("tail", [{"tail": 1.25}, {"factors": {"48-ult": 1.25}}], ids=str)
def test_rolling_triangle_with_a_tail_restates_only_the_origin_that_it_drops(tail):
    square = np.tile([200.0, 500.0, 700.0, 800.0], (5, 1))
    earlier = claimlayer.run(triangle_study(square, valuation_date=2004, model=tail, ranges=NO_RANGES))
    later = triangle_study(square, valuation_date=2005, model=tail, ranges=NO_RANGES, losses={"where": "origin > 2001"})
    result = claimlayer.run(later, previous=earlier)
    assert result.movement.filter(origin="total")["change"].to_list() == pytest.approx([-1000, 0, 1000, 0])
    assert result.actual_vs_expected["difference"][-1] == pytest.approx(0, abs=1e-9)
