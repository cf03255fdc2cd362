"""A typed link or tail means what the actuary meant: at any date, on its own basis, and in its own segment."""

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, column, history_study, payments_study, random_claims, triangle_study, warned
from generated import day_of

LADDER = {"methods": ["chain_ladder"]}
SMALL = np.array([[100, 200, 260], [100, 200, np.nan], [100, np.nan, np.nan]])


def fading(n_origins):
    """Every origin comes to 1,000, and pays 40% of what is left in each year."""
    square = np.tile(1000 * (1 - 0.6 ** np.arange(1, n_origins + 1)), (n_origins, 1))
    return np.where(np.add.outer(range(n_origins), range(n_origins)) < n_origins, square, np.nan)


def ultimates(triangle, **model):
    return column(
        claimlayer.run(triangle_study(triangle, model=model, ranges=NO_RANGES)).estimates, "chain_ladder", "ultimate"
    )


@pytest.fixture(scope="module")
def in_march():
    history = claimlayer.simulate("claim-lives", claims=1200)
    return history_study(history, valuation_date="2019-03-31", model=LADDER)


def test_part_origin_moves_smoothly_as_typed_links_go_from_their_own_values_to_one(in_march):
    plain = claimlayer.run(in_march)
    own = dict(plain.link_averages.filter(measure="paid").select("ages", "selected").rows()[1:-1])

    def last_reserve(share):
        factors = {name: 1 + share * (link - 1) for name, link in own.items()}
        return claimlayer.run(in_march.replace(model={"factors": factors})).estimates["reserve"][-2]

    reserves = [last_reserve(share) for share in (1.001, 1, 0.999, 0.5, 0)]
    assert reserves[1] == pytest.approx(plain.estimates["reserve"][-2])
    assert reserves == sorted(reserves, reverse=True)
    np.testing.assert_allclose(reserves[:3], reserves[1], rtol=0.005)  # five times the move of the links


def test_links_past_the_last_age_are_the_start_of_the_tail():
    late = {"factors": {"12-24": 2, "24-36": 1.3, "36-48": 1.15, "48-60": 1.1}, "interpolate": True}
    np.testing.assert_allclose(ultimates(SMALL, **late)[:3], 260 * 1.15 * 1.1)
    np.testing.assert_allclose(ultimates(SMALL, **late, tail=1.02)[:3], 260 * 1.15 * 1.1 * 1.02)
    assert "48, 60 months are past the last age" in warned(triangle_study(SMALL, model=late, ranges=NO_RANGES))


def test_curve_keeps_only_what_comes_after_the_links_past_the_last_age():
    study = triangle_study(fading(6), model={"tail_curve": "exponential"}, ranges=NO_RANGES)
    plain = claimlayer.run(study)
    (next_link,) = plain.tail_curves.filter(curve="exponential", age=72)["link"]
    typed = ultimates(fading(6), tail_curve="exponential", factors={"72-84": 1.5}, interpolate=True)
    np.testing.assert_allclose(typed, plain.estimates["ultimate"] / next_link * 1.5)


@pytest.mark.parametrize("n_origins", [5, 6, 8])
def test_named_tail_gives_the_same_ultimate_in_later_years(n_origins):
    np.testing.assert_allclose(ultimates(fading(n_origins), factors={"60-ult": 1 / (1 - 0.6**5)})[:-1], 1000)


def test_link_that_outruns_a_named_tail_is_cut_to_it_and_leaves_no_negative_reserve():
    triangle = fading(6)
    found = ultimates(triangle, factors={"60-ult": 1.01})
    np.testing.assert_allclose(found[:2], [triangle[0, 5], triangle[1, 4] * 1.01])


def test_named_tail_is_partly_used_a_quarter_later(in_march):
    def tail(**model):
        links = claimlayer.run(in_march.replace(model=model)).link_averages.filter(measure="paid", age=in_last)
        return links["selected"][0]

    in_last = claimlayer.read_book(in_march).ages[-1]
    assert 1 < tail(factors={"48-ult": 3.0}, interpolate=True) < tail(factors={"60-ult": 3.0}, interpolate=True) < 3


def test_links_for_a_young_segment_on_one_basis_leave_every_other_method_as_it_was():
    history = claimlayer.simulate("claim-lives", claims=900, origins=6, first_year=2014)
    is_young = (pl.col("accident_date").dt.year() >= 2016) & (pl.col("claim_id") % 2 == 0)
    source = history.study()["losses"]["source"].with_columns(line=pl.when(is_young).then(1).otherwise(0))
    model = {"methods": ["chain_ladder", "joint", "layered", "chain_ladder_incurred"], "tail": "fitted"}
    study = history_study(history, losses={"source": source}, segments="line", model=model, report={"discount": 0.05})
    entry = {"segment": "1", "basis": "incurred", "factors": {"48-60": 1.1, "60-72": 1.05}, "reason": "The market's."}
    plain, judged = claimlayer.run(study), claimlayer.run(study.replace(judgement=[entry]))
    others = pl.col("method") != "chain_ladder_incurred"
    assert judged.cash_flows.filter(others).equals(plain.cash_flows.filter(others))
    before, after = (run.estimates.filter(~others, segment="1")["ultimate"] for run in (plain, judged))
    np.testing.assert_allclose(after, before * 1.1 * 1.05)


def test_selection_pays_each_members_tail_at_its_own_pace():
    history = claimlayer.simulate("claim-lives", claims=500, origins=5)
    slow = {"basis": "paid", "tail": 1.5, "tail_years": 30, "reason": "Pensions."}
    study = history_study(history, judgement=[slow], report={"discount": 0.08})
    for weight in (0.49, 0.51):
        weights = {"chain_ladder": weight, "chain_ladder_incurred": 1 - weight}
        flows = claimlayer.run(study.replace(selection={"weights": weights})).cash_flows
        of_members = sum(share * column(flows, name, "discounted").sum() for name, share in weights.items())
        assert column(flows, "selected", "discounted").sum() == pytest.approx(of_members)


def test_estimator_fits_its_own_method_in_a_study_with_a_selection():
    study = triangle_study(SMALL, selection={"weights": {"chain_ladder": 1}})
    fitted = claimlayer.ChainLadder().fit(claimlayer.read_book(study))
    assert fitted.reserve == pytest.approx(220)
    assert any("[selection] was not used" in warning for warning in fitted.warnings)


def test_typed_ultimate_that_is_carried_to_a_later_date_is_pointed_out_until_it_is_reviewed():
    def study(day, **dated):
        typed = {"origin": 2003, "ultimate": 990, "reason": "In court."} | dated
        return triangle_study(fading(6), valuation_date=day, selection={"override": [typed]}, ranges=NO_RANGES)

    def is_queried(later, **arguments):
        return any("another valuation date (2003" in text for text in claimlayer.run(later, **arguments).warnings)

    earlier = claimlayer.run(study(2005))
    assert is_queried(study(2006), previous=earlier) and is_queried(study(2006, as_at=2005))
    assert not is_queried(study(2005), previous=earlier) and not is_queried(study(2006, as_at=2006), previous=earlier)


def test_part_origin_of_a_young_segment_is_further_along_the_links_that_it_borrows():
    """Each month's claim pays 1,000 evenly over five years, so half a year's come to 6,000."""
    rows = [
        (f"{line}{month}", line, day_of(month, 1), day_of(month + later, 1), 1000 / 60)
        for line, first_year in (("old", 2012), ("young", 2018))
        for month in range(12 * first_year, 12 * 2020)
        for later in range(60)
    ]
    source = pl.DataFrame(rows, ["claim", "line", "accident", "date", "paid"], orient="row")
    study = payments_study([("a", "2019-01-01", "2019-01-01", 1.0)], model=LADDER, segments="line")
    study = study.replace(losses={"source": source}, valuation_date="2019-06-30")
    links = dict(
        claimlayer.run(study).link_averages.filter(segment="old", measure="paid")["ages", "selected"].rows()[1:-1]
    )
    result = claimlayer.run(study.replace(model={"factors": links}))
    # The head start is interpolated. Without it the ultimate would be over a fifth too high.
    np.testing.assert_allclose(result.estimates.filter(origin="2019")["ultimate"][:2], 6000, rtol=0.02)


def test_segment_without_a_curve_stops_no_other_method():
    study = random_claims(0).study(model={"tail_curve": "exponential", "tail_fit_from": 48})
    assert claimlayer.run(study).estimates["method"].unique().to_list() == ["layered"]
