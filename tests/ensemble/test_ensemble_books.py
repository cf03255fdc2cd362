"""What the ensemble and its members do on awkward books. Each test fails without the part that it names."""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np
import polars as pl
import pytest

import claimlayer
from awkward import awkward_book
from books import OUTSIDE, column, history_study, outside_data
from claimlayer.ingest.read import read_data
from claimlayer.methods.claim_states.own_tail import OwnTail
from claimlayer.methods.ensemble.ensemble import Ensemble
from claimlayer.methods.ensemble.weights import Hazards, weigh_members
from claimlayer.methods.trends.weighing import Kind
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.review.assumption_tests import is_found, shown_change
from constants import changed
from standings import random_standings, wide_study
from sweeps import with_claim_changed

# With this many claims of this spread, a sound method's error has a standard deviation of about 3%.
LARGE = {"claims": 30_000, "log_sd": 0.8}
SOUND = 0.1


def fit_of(settings, **model):
    study = claimlayer.Study(**settings, model=model)
    return Ensemble.fit(read_data(study).segments[0], study.model)


@cache
def large_book(kind, case_reserves=False, **changes):
    settings, truth = awkward_book(kind, 0, case_reserves=case_reserves, **LARGE | changes)
    return fit_of(settings), truth


def errors_of(fit, truth):
    reserves = {name: payments.sum() for name, payments in fit.payments.items()} | {"ensemble": fit.point.future.sum()}
    return {name: (reserve - truth) / abs(truth) for name, reserve in reserves.items()}


def refitted(fit):
    return Ensemble.fit(replace(fit.segment), fit.model)


def with_rows(settings, rows):
    return settings | {"losses": settings["losses"] | {"source": rows}}


def with_nil_claims(settings, *, is_open):
    """Half as many claims again, all of the last two years, which never have a payment or a case reserve."""
    rows = settings["losses"]["source"]
    nil = rows.filter(pl.col("accident_date") >= date(2018, 1, 1)).with_columns(pl.selectors.float() * 0)
    nil = nil.with_columns(is_open=is_open)
    copies = [nil.with_columns(pl.col("claim_id") + 1_000_000 * copy) for copy in (1, 2)]
    return with_rows(settings, pl.concat([rows, *copies]))


@pytest.mark.parametrize(("case_reserves", "is_open"), [(True, True), (True, False), (False, False)])
def test_claims_that_cost_nothing_move_no_member(case_reserves, is_open):
    settings, _ = awkward_book("steady", 1, case_reserves=case_reserves, claims=2000)
    usual, flooded = fit_of(settings), fit_of(with_nil_claims(settings, is_open=is_open))
    for name, payments in usual.payments.items():
        np.testing.assert_allclose(flooded.payments[name], payments, atol=1e-8 * payments.sum(), err_msg=name)
    assert flooded.point.future.sum() == pytest.approx(usual.point.future.sum(), rel=1e-8)


def test_claims_that_cost_nothing_move_no_reserve_where_there_are_only_payments():
    settings, _ = awkward_book("steady", 1, case_reserves=False, claims=2000)
    del settings["losses"]["is_open"]
    flooded = with_nil_claims(settings, is_open=False)
    assert fit_of(flooded).point.future.sum() == pytest.approx(fit_of(settings).point.future.sum(), rel=1e-8)
    plain_layers = {"ensemble": {"weights": {"layered": 1}}}
    assert fit_of(flooded, **plain_layers).point.future.sum() > 1.3 * fit_of(settings).point.future.sum()


def test_open_notices_are_outvoted_by_the_claims_that_pay_and_by_the_earlier_origins():
    fit, truth = large_book("notices", flood_size=1.5)
    origins = fit.tables()["ensemble_origins"].row(-1, named=True)
    assert origins["by_reports"] > 1.4 * origins["paying_claims"]
    assert max(map(abs, errors_of(fit, truth).values())) < SOUND


@pytest.mark.parametrize("case_reserves", [True, False])
def test_clean_up_of_dormant_claims_moves_no_reserve(case_reserves):
    book = {"case_reserves": case_reserves, "claims": 4000, "years_to_close": 0.0, "nil_share": 0.0, "clean_up_at": 7.8}
    prompt, dormant = (fit_of(awkward_book("clean-up", 2, **book, dormant_share=share)[0]) for share in (0.0, 0.25))
    # A claim whose last payment was tiny is dated only in part.
    assert dormant.point.future.sum() == pytest.approx(prompt.point.future.sum(), rel=0.001 if case_reserves else 0.01)
    if not case_reserves:
        assert "is taken as a clean-up" in "".join(dormant.warnings())
        with changed("counting.CLEAN_UP_ERRORS", 1e6):
            assert refitted(dormant).point.future.sum() < 0.8 * prompt.point.future.sum()


def test_usual_delay_in_closing_files_is_no_clean_up():
    fit, truth = large_book("steady", years_to_close=0.7)
    assert "clean-up" not in "".join(fit.warnings())
    assert max(map(abs, errors_of(fit, truth).values())) < SOUND


def test_every_member_expects_recoveries_on_closed_claims():
    fit, truth = large_book("recoveries", years_open=0.1)
    assert truth < 0
    # The reserve is a small difference between payments and recoveries, so its errors are twice the usual.
    assert max(map(abs, errors_of(fit, truth).values())) < 2 * SOUND


def test_storm_in_the_last_month_is_seen_before_it_has_paid_and_takes_the_weight_from_those_that_miss_it():
    fit, truth = large_book("catastrophe", storm_at=9.97, storm_size=2.0, storm_cost=1.0, storm_years_open=1.0)
    errors = errors_of(fit, truth)
    assert max(errors["layered_proportional"], errors["joint"]) < -0.3
    assert fit.weighing.weights["operational_time"] > 0.9
    assert "for a shift in the claims" in fit.weighing.reasons["joint"]
    # Its size is known only roughly, from the few of its claims that have paid.
    assert abs(errors["ensemble"]) < abs(errors["layered_proportional"]) / 3


def test_new_deductible_is_found_and_raises_the_cost_of_each_claim():
    fit, truth = large_book("deductible", deductible_at=8.0)
    shift = shown_change(fit.changes, Kind.NUMBER)
    assert is_found(shift) and np.expm1(shift.size) == pytest.approx(-0.5, abs=0.08)
    assert fit.tables()["ensemble_origins"]["cost_level"][-2:].min() > 1.3
    assert abs(errors_of(fit, truth)["ensemble"]) < SOUND


def test_dearer_claims_are_found_by_their_size():
    shift = shown_change(large_book("dearer claims")[0].changes, Kind.NUMBER)
    assert shift.kind is Kind.SIZE and np.expm1(shift.size) == pytest.approx(0.4, abs=0.12)


@pytest.mark.parametrize("kind", ["steady", "fast growth"])
def test_steady_growth_is_no_shift(kind):
    assert not is_found(shown_change(large_book(kind)[0].changes, Kind.NUMBER))


@pytest.mark.parametrize(
    ("kind", "constant"),
    [
        ("deductible", "SHIFT_DOUBT"),
        ("slow year", "SPEED_DOUBT"),
        ("pensions", "TAIL_DOUBT"),
        ("steady", "MEMBER_DOUBT"),
    ],
)
def test_each_doubt_widens_the_range_of_the_book_that_it_is_for(kind, constant):
    fit, _ = large_book(kind, **({"deductible_at": 8.0} if kind == "deductible" else {}))
    everywhere = np.ones(fit.point.future.shape[:2], bool)

    def variance():
        return fit.model_errors(np.random.default_rng(0), everywhere, 2000).sum(axis=0).var()

    with_doubt = variance()
    with changed(f"model_risk.{constant}", 1e-6):
        assert with_doubt > 1.1 * variance()


def test_slow_year_is_taken_as_a_pace_and_not_as_fewer_losses():
    fit, truth = large_book("slow year")
    errors = errors_of(fit, truth)
    assert errors["layered_proportional"] < -0.3
    assert abs(errors["ensemble"]) < abs(errors["layered_proportional"]) / 3
    assert "for a change in settlement speed" in fit.weighing.reasons["layered_proportional"]


def test_pensions_that_are_still_paying_make_a_tail():
    fit, truth = large_book("pensions")
    errors = errors_of(fit, truth)
    assert errors["layered_proportional"] < -0.3 and abs(errors["ensemble"]) < 1.5 * SOUND
    assert "for its lack of a tail" in fit.weighing.reasons["layered_proportional"]


def test_case_reserves_that_are_still_being_raised_at_the_last_ages_are_raised_in_the_tail():
    def tail_over_case_reserves(adequacy):
        settings, _ = awkward_book("pensions", 1, claims=8000, pension_share=0.3, adequacy=adequacy, anchoring=0.0)
        result = claimlayer.run(settings | {"model": {"methods": ["joint"]}, "ranges": {"methods": []}})
        oldest = result.summary.row(0, named=True)
        return oldest["reserve"] / oldest["case_reserve"]

    assert tail_over_case_reserves(0.4) > 1.15
    assert tail_over_case_reserves(4.0) < 0.9


def test_one_claim_that_is_paying_at_the_last_age_makes_no_tail():
    origin, lag, payments, case_reserves = random_standings(8, count=300)
    still_open = np.flatnonzero(case_reserves[:, -1] > 0)
    case_reserves[still_open[1:], -1] = 0
    payments[still_open[0], -1] = 5000
    study = wide_study(origin, lag, payments, case_reserves, with_case_reserves=False, model={"methods": ["ensemble"]})
    assert origin[still_open[0]] == 0 and claimlayer.run(study).ensemble["tail"][-1] == 0


def test_freak_in_a_thin_layer_lifts_no_later_rate_and_does_not_compound():
    origin, lag, payments, case_reserves = random_standings(3, count=100, size=7)
    study = wide_study(origin, lag, payments, case_reserves, model={"methods": ["joint"]})
    usual = claimlayer.run(study).joint_rates.filter(state="open")
    freak = np.flatnonzero((origin <= 2) & (case_reserves[:, 3] > 0))[0]
    payments[freak, 4] = 20 * usual["stake"][3]
    study = wide_study(origin, lag, payments, case_reserves, model={"methods": ["joint"]})
    rates = claimlayer.run(study).joint_rates.filter(state="open")
    assert rates["paid_rate"][3] > 3 * usual["paid_rate"][3]
    assert (rates["paid_rate"] + rates["open_rate"])[4:].max() < 1.5


def test_wild_member_pulls_the_ensemble_no_further_however_wild_it_is():
    fit = fit_of(awkward_book("steady", 3, claims=1500)[0])
    moved = []
    for times in (3, 300):
        payments = fit.payments | {"layered_proportional": times * fit.payments["joint"]}
        weights = weigh_members(fit.members, payments, Hazards(), reserve_share=1.0, small_amount=1.0).weights
        moved.append(sum(weights[name] * payments[name].sum() for name in weights))
    assert moved[1] < 1.02 * moved[0] < 1.05 * fit.point.future.sum()


def test_changing_mix_takes_weight_from_the_members_without_covariates():
    study = history_study(claimlayer.simulate("case-reserves", claims=8000, mix=(0.05, 0.95)))
    weighing = Ensemble.fit(read_data(study).segments[0], study.model).weighing
    assert "for a changing mix" in weighing.reasons["chain_ladder_incurred"]
    assert "mix" not in weighing.reasons["joint"]


def test_step_in_case_reserves_that_three_loss_runs_cannot_confirm_takes_weight_from_those_that_use_them():
    settings, truth = awkward_book("stronger reserves", 0, **LARGE)
    rows = settings["losses"]["source"]
    fit = fit_of(with_rows(settings, rows.filter(pl.col("date") >= date(2017, 12, 31))))
    with changed("weights.HALVING", 1e6):
        unwary = refitted(fit)
    assert "doubt about case adequacy" in fit.weighing.reasons["joint"]
    assert abs(errors_of(fit, truth)["ensemble"]) < errors_of(unwary, truth)["ensemble"] - 0.05


@outside_data
def test_one_growing_case_reserve_raises_the_reserve_of_lossrx_evenly():
    study = claimlayer.Study.load(OUTSIDE / "lossrx/study.toml")
    auto = {"where": f"{study.losses.where} and coverage = 'AL'"}
    study = study.replace(valuation_date="2019-08-31", losses=auto, model={"formula": ""})
    segment = read_data(study).segments[0]
    claim = pl.concat(block.claim_id for block in segment.blocks).cast(int).index_of(706)
    amounts = np.arange(0, 3_000_001, 300_000)
    fits = [
        Ensemble.fit(with_claim_changed(segment, claim, "latest case reserve", held), study.model) for held in amounts
    ]
    slopes = np.diff([fit.point.future.sum() for fit in fits]) / np.diff(amounts)
    assert slopes.min() > 0 and slopes.max() < 5


@pytest.mark.parametrize("method", ["ensemble", "layered", "selected"])
def test_wide_range_takes_no_ultimate_below_zero_and_keeps_its_mean(method):
    settings, _ = awkward_book("few and large", 1, claims=300, log_sd=2.0)
    keys = {"model": {"methods": [method]}, "ranges": {"methods": ["predictive"], "replicates": 400}}
    if method == "selected":
        typed = {"origin": 2019, "ultimate": 20_000, "reason": "Far below every member."}
        keys |= {"model": {"methods": ["ensemble"]}, "selection": {"override": [typed]}}

    def draws_of(result):
        draws = result.draws.filter(pl.col("origin") != "total", method=result.range_summary["method"][0])
        return draws["reserve"].to_numpy().reshape(-1, 400)

    result = claimlayer.run(settings | keys)
    paid, draws = column(result.estimates, method, "latest")[:-1, None], draws_of(result)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("claimlayer.ranges.shape.above", lambda draws, floors, estimates: draws)
        unshaped = draws_of(claimlayer.run(settings | keys))
    assert (paid + unshaped).min() < 0 <= (paid + draws).min()
    assert draws.min() >= 0 or method != "ensemble"
    assert len(np.unique(draws[-1])) == 400  # none is piled on the floor
    np.testing.assert_allclose(draws[-3:].mean(axis=1), unshaped[-3:].mean(axis=1), rtol=1e-9)


def test_range_that_the_run_doubts_says_so_beside_it_and_among_the_matters():
    settings, _ = awkward_book("few and large", 1, claims=150, log_sd=2.0, case_reserves=False)
    result = claimlayer.run(settings | {"model": {"methods": ["ensemble"]}, "ranges": {"replicates": 200}})
    assert result.range_summary["p95"][0] > 5 * result.range_summary["p5"][0]
    assert "This range is in doubt: " in result._repr_html_()
    doubts = [matter["warning"] for matter in result.record["matters"] if "5 times its 5th" in matter["warning"]]
    assert [doubt.split(": ")[:2] for doubt in doubts] == [["predictive", "the headline range is in doubt"]]


def test_range_that_was_possible_is_left_as_it_is():
    settings = history_study(claimlayer.simulate(claims=500)).replace(
        ranges={"methods": ["predictive"], "replicates": 50}
    )
    shaped = claimlayer.run(settings).draws
    with changed("shape.SOFTNESS", 50.0):
        assert claimlayer.run(settings).draws.equals(shaped)


def with_copy_of_first_claim(settings, **columns):
    rows = settings["losses"]["source"]
    copy = rows.filter(pl.col("claim_id") == pl.col("claim_id").min()).with_columns(claim_id=-1, **columns)
    return with_rows(settings, pl.concat([rows, copy], how="vertical_relaxed"))


@pytest.mark.parametrize("paid", [0.0, 5000.0])
def test_stray_claim_years_before_the_book_is_no_shift_in_the_number_of_claims(paid):
    settings, _ = awkward_book("steady", 1, case_reserves=False, claims=2000, log_sd=0.8)
    stray = with_copy_of_first_claim(settings, accident_date=date(2004, 6, 1), paid=paid, is_open=False)
    usual, with_stray = fit_of(settings), fit_of(stray)
    assert not is_found(with_stray.changes.found[Kind.NUMBER])
    assert with_stray.weighing.weights == pytest.approx(usual.weighing.weights, abs=0.05)


def test_cost_of_an_open_claim_does_not_go_on_rising_through_ages_that_no_claim_with_money_has_reached():
    settings, _ = awkward_book("steady", 1, case_reserves=False, claims=2000)  # its cost doubles at each late age
    stray = with_copy_of_first_claim(settings, accident_date=date(2004, 6, 1), paid=0.0, is_open=False)
    by_age = fit_of(stray).payments["operational_time"].sum(axis=0)
    assert by_age[9] > by_age[8] and (np.diff(by_age[10:]) < 0).all()


def test_book_of_two_years_gets_no_long_annuity():
    settings, _ = awkward_book("pensions", 1, case_reserves=False, claims=8000, pension_share=0.6)
    rows = settings["losses"]["source"].filter(pl.col("accident_date") >= date(2018, 1, 1))
    own_tail = OwnTail.of(
        read_data(claimlayer.Study(**with_rows(settings, rows))).segments[0], np.array([[True], [False]])
    )
    assert own_tail.periods(falling_rate=0.0) == pytest.approx(2.0)


def test_one_vast_late_payment_beside_small_ones_makes_next_to_no_tail():
    def evidence(last_payments):
        payments = np.column_stack([np.full((len(last_payments), 2), 1000.0), last_payments])
        ages = {f"paid_{12 * (age + 1)}": payments.cumsum(axis=1)[:, age] for age in range(3)}
        rows = pl.DataFrame(ages).with_row_index("claim_id").unpivot(index="claim_id", value_name="paid")
        year = 2016 + pl.col("variable").str.slice(5).cast(int) // 12
        rows = rows.with_columns(accident_date=date(2017, 3, 1), date=pl.date(year, 12, 31), is_open=True)
        names = ("claim_id", "accident_date", "date", "paid", "is_open")
        study = claimlayer.Study(losses={"source": rows, "layout": "snapshots"} | {name: name for name in names})
        segment = read_data(study).segments[0]
        return OwnTail.of(segment, Triangle(segment).pairs).evidence

    assert evidence([1000.0] * 4) == pytest.approx(1.0)
    assert evidence([1e6, 1000.0, 1000.0, 1000.0]) < 0.05


@pytest.mark.parametrize(("basis", "member"), [("paid", "layered_proportional"), ("incurred", "chain_ladder_incurred")])
@pytest.mark.parametrize("study_basis", ["paid", "incurred"])
def test_window_for_one_basis_reaches_the_member_that_develops_it_and_not_the_other(study_basis, basis, member):
    settings, _ = awkward_book("steady", 1, claims=1000)
    study = claimlayer.Study(**settings, basis=study_basis, model={"methods": ["ensemble"]}, ranges={"methods": []})
    judged = claimlayer.run(study.replace(judgement=[{"basis": basis, "latest_origins": 2, "reason": "Recent"}]))
    for_both = claimlayer.run(study.replace(model={"latest_origins": 2}))
    plain = claimlayer.run(study)
    for name in ("layered_proportional", "chain_ladder_incurred"):
        found, windowed, usual = (
            run["ensemble"].filter(method=name)["to_last_age"][0] for run in (judged, for_both, plain)
        )
        assert windowed != pytest.approx(usual)
        assert found == pytest.approx(windowed if name == member else usual)
    assert not any("judgement 1" in warning for warning in judged.warnings)


def young_pensions(*, case_reserves):
    """Two origins, so that much of the reserve is tail."""
    settings, _ = awkward_book("pensions", 1, case_reserves=case_reserves, claims=4000, log_sd=0.8)
    return with_rows(settings, settings["losses"]["source"].filter(pl.col("accident_date") >= date(2018, 1, 1)))


def test_open_claims_run_off_through_the_ages_that_a_stray_record_adds_to_a_young_book():
    settings = young_pensions(case_reserves=False)
    stray = with_copy_of_first_claim(settings, accident_date=date(2001, 6, 1), paid=0.0, is_open=False)
    assert fit_of(stray).payments["joint"].sum() < 1.25 * fit_of(settings).payments["joint"].sum()


def test_tail_that_cannot_be_fitted_leaves_the_members_own():
    settings = young_pensions(case_reserves=True)
    usual = fit_of(settings).point.future
    assert usual[:, -1].sum() > 0.2 * usual.sum()
    np.testing.assert_allclose(fit_of(settings, tail="fitted").point.future, usual)


def test_weights_are_the_products_of_their_factors():
    table = large_book("slow year")[0].tables()["ensemble_weights"]
    products = table.select("start", "support", "suitability", "agreement").to_numpy().prod(axis=1)
    np.testing.assert_allclose(products / products.sum(), table["weight"])
