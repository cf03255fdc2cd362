"""The joint model and operational time, against hand calculations and books whose future is known exactly."""

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import column, history_study, refusal, total, warned
from claimlayer.ingest.read import read_data
from claimlayer.methods.joint.model import Joint
from claimlayer.methods.operational_time.model import OperationalTime
from claimlayer.ranges.weights import PoissonWeights
from claimlayer.runtime.streams import Stream
from standings import random_standings, repeating_book, wide_study

PLAIN = {"methods": ["joint"], "joint": {"credibility": False}}
NEW_METHODS = ["joint", "operational_time", "ensemble"]


def projected_case_estimates(origin, payments, case_reserves):
    """By origin: the payments to the last age, and the case reserves left there."""
    size = payments.shape[1]
    paid, held = (
        np.array([cells[origin == year].sum(axis=0) for year in range(size)]) for cells in (payments, case_reserves)
    )
    to_come = np.zeros(size)
    for age in range(1, size):
        seen = slice(size - age)
        before = held[seen, age - 1].sum()
        for year in range(size - age, size):
            to_come[year] += held[year, age - 1] * paid[seen, age].sum() / before
            held[year, age] = held[year, age - 1] * held[seen, age].sum() / before
    return to_come, held[:, -1]


def test_plain_joint_model_is_the_projected_case_estimate_with_the_reserves_left_as_its_tail():
    origin, lag, payments, case_reserves = random_standings(1)
    to_come, left = projected_case_estimates(origin, payments, case_reserves)
    assert left.min() > 0
    result = claimlayer.run(wide_study(origin, lag, payments, case_reserves, model=PLAIN))
    np.testing.assert_allclose(column(result.estimates, "joint")[:-1], to_come + left)
    assert result.cash_flows["amount"].sum() == pytest.approx((to_come + left).sum())


def test_tail_replaces_the_case_reserves_left_on_paid_losses_and_adds_to_them_on_incurred():
    origin, lag, payments, case_reserves = random_standings(1)
    to_come, left = (part.sum() for part in projected_case_estimates(origin, payments, case_reserves))
    paid = payments[origin[:, None] + np.arange(5) < 5].sum()
    study = wide_study(origin, lag, payments, case_reserves, model=PLAIN | {"tail": 1.1})
    assert total(study, "joint") == pytest.approx(1.1 * (paid + to_come) - paid)
    assert total(study.replace(basis="incurred"), "joint") == pytest.approx(1.1 * (paid + to_come + left) - paid)


@pytest.mark.parametrize("data", [{}, {"status": False}, {"with_case_reserves": False}], ids=str)
def test_book_that_repeats_itself_under_inflation_gets_its_true_reserve(data):
    study, truth = repeating_book(inflation=0.15, model={"methods": NEW_METHODS[:2]}, **data)
    estimates = claimlayer.run(study).estimates
    # The scale's GLM has a prior worth a thousandth of a claim, which is the only error.
    for method in NEW_METHODS[:2]:
        np.testing.assert_allclose(column(estimates, method)[:-1], truth, rtol=2e-4, atol=1e-6)


def test_covariates_follow_a_changing_mix():
    quick, slow = ([10, 100, 0, 0], [80, 0, 0, 0]), ([10, 20, 50, 300], [80, 150, 250, 0])
    lives = [(year, *life) for year in range(4) for life in [quick] * (8 - 2 * year) + [slow] * (2 + 2 * year)]
    origin, payments, case_reserves = map(np.array, zip(*lives, strict=True))
    truth = payments[origin[:, None] + np.arange(4) >= 4].sum()
    covariates = {"is_slow": (payments[:, -1] > 0).astype(int)}
    study = wide_study(origin, 0 * origin, payments, case_reserves, covariates=covariates, model={"methods": ["joint"]})
    assert total(study, "joint") < 0.98 * truth
    assert total(study.replace(model={"formula": "is_slow"}), "joint") == pytest.approx(truth, rel=1e-6)


def test_closed_claims_carry_only_what_closed_claims_have_gone_on_to_pay():
    origin, lag, payments, case_reserves = random_standings(2)
    claims = claimlayer.run(wide_study(origin, lag, payments, case_reserves, model={"methods": ["joint"]})).claims
    claims = claims.sort(pl.col("claim_id").cast(int))
    is_open = case_reserves[np.arange(len(origin)), 4 - origin] > 0
    assert ((claims["reserve"].to_numpy() > 0) == is_open).all()

    reopening = claimlayer.run(repeating_book(model={"methods": ["joint"]})[0]).claims
    closed_at_24_months = reopening.filter(pl.col("latest").is_in([100.0, 110.0, 40.0]), origin="2018")
    assert closed_at_24_months["reserve"].sum() == pytest.approx(6 * 25, rel=0.15)  # a reopening has pooled rates


def test_thin_layer_leans_on_the_one_before_it():
    origin, lag, payments, case_reserves = random_standings(3, count=150)
    is_freak = np.flatnonzero((origin == 0) & (case_reserves[:, 3] > 0))[0]
    payments[is_freak, 4] = 40 * case_reserves[origin == 0, 3].sum()
    rates = claimlayer.run(wide_study(origin, lag, payments, case_reserves, model={"methods": ["joint"]})).joint_rates
    before, last = rates.filter(state="open").tail(2).to_dicts()
    assert last["observed_paid_rate"] > 40
    assert before["paid_rate"] < last["paid_rate"] < 0.6 * last["observed_paid_rate"]


def replicates_and_refits(method, formula, count):
    """Some replicates' reserves, and those of fits on the same claims physically resampled, over the estimate."""
    origin, lag, payments, case_reserves = random_standings(4, count=2000)
    size = (payments[:, 0] > 150).astype(int)

    def fitted(rows):
        cells = origin[rows], lag[rows], payments[rows], case_reserves[rows]
        study = wide_study(*cells, covariates={"size": size[rows]}, model=PLAIN | {"formula": formula})
        return method(read_data(study).segments[0], study.model)

    model, weights = fitted(np.arange(len(origin))), PoissonWeights(Stream(0), range(count))
    blocks = list(model.segment.blocks)
    claims = np.concatenate([block.claim_id.cast(int) for block in blocks])
    counts = np.vstack([weights.of_claims(number, len(block)) for number, block in enumerate(blocks)])
    refits = [fitted(claims.repeat(times)).point.future.sum() for times in counts.T]
    return np.array([model.resample(weights).resampled.future.sum(axis=(0, 1)), refits]) / model.point.future.sum()


@pytest.mark.parametrize("formula", ["", "size"])
def test_joint_replicate_is_the_fit_on_physically_resampled_claims(formula):
    replicates, refits = replicates_and_refits(Joint, formula, 2)
    np.testing.assert_allclose(replicates, refits, rtol=1e-6)


def test_operational_time_replicate_is_near_the_fit_on_physically_resampled_claims():
    """It keeps the estimate's priors, which must leave out under a tenth of the variance."""
    replicates, refits = replicates_and_refits(OperationalTime, "", 8)
    assert ((replicates - refits) ** 2).sum() < 0.1 * ((refits - 1) ** 2).sum()


@pytest.mark.parametrize("scenario", [{}, {"case_reserves": False}], ids=str)
@pytest.mark.parametrize("day", ["2019-12-31", "2019-06-30"])
def test_saved_joint_model_gives_the_books_claims_their_own_reserves(scenario, day, tmp_path):
    study = history_study(claimlayer.simulate("claim-lives", claims=1500, **scenario), "snapshots", valuation_date=day)
    book = claimlayer.read_book(study)
    fitted = claimlayer.JointModel("kind", tail=1.02).fit(book)
    fitted.save(tmp_path / "model.json")
    standing = (
        study.losses.source.filter(pl.col("date") <= book.valuation_date)
        .unique("claim_id", keep="last", maintain_order=True)
        .with_columns(development_age=book.ages[0] + 12 * (2019 - pl.col("accident_date").dt.year()))
    )
    scored = claimlayer.load_model(tmp_path / "model.json").predict(standing)
    both = scored.join(fitted.claims.cast({"claim_id": int}), on="claim_id")
    assert len(both) == book.n_claims
    np.testing.assert_allclose(both["reserve"], both["reserve_right"], atol=1e-6)
    with pytest.raises(claimlayer.InputError, match="no status column"):
        fitted.predict(standing.drop("is_open"))


def test_claims_reserves_add_up_to_the_reported_reserve():
    study = history_study(
        claimlayer.simulate("inflation-shock", claims=1500, run_off=False), valuation_date="2019-09-30"
    )
    for method in NEW_METHODS:
        result = claimlayer.run(study.replace(model={"methods": [method]}))
        assert result.claims["reserve"].sum() == pytest.approx(column(result.estimates, method, "reported")[-1])
        assert result.cash_flows["amount"].sum() == pytest.approx(column(result.estimates, method)[-1])


def test_basis_changes_neither_the_reserve_nor_what_a_backtest_scores():
    history = claimlayer.simulate("claim-lives", claims=1000)
    study = history_study(history, model={"methods": [*NEW_METHODS, "chain_ladder"]})
    paid, incurred = (
        claimlayer.backtest(study.replace(basis=basis), at="2017").backtest for basis in ("paid", "incurred")
    )
    assert paid[:3].equals(incurred[:3])
    assert incurred["actual"][3] > paid["actual"][3] == paid["actual"][0]


def test_future_inflation_replaces_the_fitted_rate():
    study, _ = repeating_book(inflation=0.1, model={"methods": ["operational_time"]})
    fitted = claimlayer.run(study)
    np.testing.assert_allclose(fitted.price_index["yearly_inflation"][1:], 0.1, rtol=1e-5)
    for method in ("operational_time", "ensemble"):
        as_fitted, given = (
            claimlayer.run(study.replace(model={"methods": [method], "future_inflation": rate})).cash_flows["amount"]
            for rate in (None, 0.21)
        )
        np.testing.assert_allclose(given / as_fitted, 1.1 ** np.arange(1, 5), rtol=1e-4)


def test_operational_time_is_blind_to_the_size_of_case_reserves():
    studies = [
        history_study(claimlayer.simulate(scenario, claims=1000), model={"methods": ["operational_time"]})
        for scenario in ("claim-lives", "case-adequacy")
    ]
    # A quarter more in every case reserve changes only how far the claims with tiny ones count as open.
    assert total(studies[0], "operational_time") == pytest.approx(total(studies[1], "operational_time"), rel=0.005)


@pytest.mark.parametrize("method", NEW_METHODS[:2])
def test_method_that_needs_a_status_says_so(method):
    study = history_study(claimlayer.simulate(claims=200, origins=4), model={"methods": [method]})
    assert "is_open" in refusal(study)
    assert f"{method} gives no figure" in warned(study.replace(model={"methods": ["layered", method]}))
