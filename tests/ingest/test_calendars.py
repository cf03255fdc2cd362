"""Origins and ages follow the calendar, and a valuation date that would cut a period short is caught."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import column, history_study, naive_chain_ladder, payments_study, random_claims, refusal, warned
from claimlayer.periods import MONTHS, Calendar


def months(day):
    return day.year * 12 + day.month - 1


@pytest.fixture(scope="module")
def rows():
    """700 claims over the 1,461 days of 2017 to 2020, each with three payments after 250 days on average."""
    rng = np.random.default_rng(0)
    accidents = [date(2017, 1, 1) + timedelta(days=int(day)) for day in rng.integers(1461, size=700)]
    return [
        (claim, day, day + timedelta(days=int(delay)), 1.0 + claim)
        for claim, day in enumerate(accidents)
        for delay in rng.exponential(250, 3)
    ]


def naive_triangle(rows, valuation, origin, development, year_end):
    """Paid to each evaluation date, counted back from the valuation date."""
    start = {claim: months(day) - (months(day) - year_end) % origin for claim, day, _, _ in rows}
    starts = range(min(start.values()), months(valuation) + 1, origin)
    ends = [
        [end for end in range(first, months(valuation) + 1) if (months(valuation) - end) % development == 0]
        for first in starts
    ]
    triangle = np.full((len(starts), len(ends[0])), np.nan)
    for place, first in enumerate(starts):
        payments = [(months(day), amount) for claim, _, day, amount in rows if start[claim] == first]
        triangle[place, : len(ends[place])] = [
            sum(amount for month, amount in payments if month <= end) for end in ends[place]
        ]
    return triangle


CALENDARS = [("year", "year", end) for end in range(1, 13)] + [
    ("half", "half", 3),
    ("quarter", "quarter", 12),
    ("month", "month", 12),
    ("year", "quarter", 6),
    ("quarter", "month", 2),
]


@pytest.mark.parametrize(("origin", "development", "year_end"), CALENDARS)
def test_triangle_matches_a_calculation_by_hand_on_any_calendar(rows, origin, development, year_end):
    calendar = {"origin": origin, "development": development, "year_end_month": year_end, "last_origin": "whole"}
    study = payments_study(rows, valuation_date="2020-09-30", calendar=calendar, model={"ibnr": "proportional"})
    expected = naive_triangle(rows, date(2020, 9, 30), MONTHS[origin], MONTHS[development], year_end)
    book = claimlayer.read_book(study)
    np.testing.assert_array_equal(book.triangle().drop("segment", "origin").to_numpy(), expected)
    # Without covariates the layers are the chain ladder, up to rounding over as many as 45 links.
    np.testing.assert_allclose(
        column(claimlayer.run(book).estimates, "layered")[:-1], naive_chain_ladder(expected), rtol=1e-9, atol=1e-7
    )


def test_bare_year_means_its_end(rows):
    assert claimlayer.read_book(
        payments_study(rows, valuation_date=2020, calendar={"year_end_month": 6})
    ).valuation_date == date(2020, 6, 30)


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("2020", "2019-07-01", "2020-06-30"),
        ("2020Q1", "2019-07-01", "2019-09-30"),
        ("H2 2020", "2020-01-01", "2020-06-30"),
        ("2020-02", "2020-02-01", "2020-02-29"),
    ],
)
def test_periods_follow_the_year_end(text, first, last):
    assert tuple(map(str, Calendar(year_end_month=6).period(text))) == (first, last)


def test_mid_year_valuation_gives_ages_6_18_30_and_reserves_only_accidents_to_date(rows):
    study = payments_study(rows, valuation_date="2020-06-30", model={"ibnr": "proportional"})
    assert claimlayer.read_book(study).ages == [6, 18, 30, 42]
    earned, whole = claimlayer.run(study), claimlayer.run(study.replace(calendar={"last_origin": "whole"}))
    first_half = [row for row in rows if row[1].month <= 6]
    alike = claimlayer.run(payments_study(first_half, valuation_date="2020-06-30", calendar={"last_origin": "whole"}))
    for method in ("layered", "chain_ladder"):
        expected = [*column(whole.estimates, method)[:-2], column(alike.estimates, "chain_ladder")[-2]]
        np.testing.assert_allclose(column(earned.estimates, method)[:-1], expected)
    assert any("falls inside origin 2020" in warning for warning in earned.warnings)


def test_data_that_stops_in_mid_year_is_valued_there_or_refused(rows):
    cut = [row for row in rows if row[2] <= date(2020, 6, 30)]
    book = claimlayer.read_book(payments_study(cut))
    assert book.valuation_date == date(2020, 6, 30)
    assert any("short of the period's end" in warning for warning in book.warnings)
    assert "last diagonal is short" in refusal(payments_study(cut, valuation_date=2020))


def test_yearly_columns_cannot_be_valued_in_mid_year_unless_their_ages_say_so():
    study = random_claims(0).study(valuation_date="2019-06-30")
    assert "losses.first_age = 6" in refusal(study)
    assert claimlayer.read_book(study.replace(losses={"first_age": 6})).ages == [6, 18, 30, 42, 54]


def test_short_last_diagonal_of_a_triangle_or_of_loss_runs_is_refused():
    dates = [date(2018, 12, 31), date(2019, 12, 31), date(2020, 6, 30)]
    cells = [
        (claim, date(2018 + claim % 3, 1, 1), day, 10.0 + place)
        for claim in range(60)
        for place, day in enumerate(dates)
        if place >= claim % 3
    ]
    assert "not one development period" in refusal(payments_study(cells, losses={"layout": "snapshots"}))
    triangle = {"layout": "triangle", "claim_id": [], "cumulative": True}
    assert "Set valuation_date = 2019-12-31" in refusal(
        payments_study([cell for cell in cells if cell[0] < 3], losses=triangle)
    )


def test_years_cannot_be_split_into_quarters():
    assert "cannot be split" in refusal(random_claims(0).study(calendar={"origin": "quarter"}))


def test_exposure_follows_the_same_calendar():
    study = history_study(claimlayer.simulate("credit-mix-late", claims=800, origins=8, months=3))
    named = study.exposure.source.with_columns(
        start_date=pl.format("{}Q{}", pl.col("start_date").dt.year(), pl.col("start_date").dt.quarter())
    )
    assert claimlayer.run(study.replace(exposure={"source": named})).estimates.equals(claimlayer.run(study).estimates)


def test_default_valuation_past_the_last_origin_is_warned_of():
    assert "If the file holds later development" in warned(random_claims(0).study(valuation_date=None))
