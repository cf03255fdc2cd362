"""Bad data is refused, and doubtful data warned of, with a message that names the cause."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import history_study, payments_study, random_claims, refusal, triangle_study, warned

GOOD = [("A", "2019-03-01", "2019-06-01", 100.0), ("B", "2020-03-01", "2020-06-01", 50.0)]


def test_all_faults_are_listed_at_once_with_counts_examples_and_amounts():
    rows = [
        *GOOD,
        ("C", "2020-03-15", "2020-02-03", 7.5),
        ("D", "2020-03-15", "2020-02-04", 2.5),
        (None, "2020-03-15", "2020-04-03", 1.0),
        ("E", "2020-03-15", None, 4.0),
        ("F", "2020-02-30", "2020-04-03", 1.0),
        ("A", "2020-03-01", "2020-06-01", 1.0),
    ]
    with pytest.raises(claimlayer.InputError) as caught:
        claimlayer.read_book(payments_study(rows))
    expected_faults = (
        "2 payments dated before the accident, for 10.00 paid "
        "(first: row 3, claim C, dated 2020-02-03, accident 2020-03-15)",
        "1 row with no claim id",
        "1 amount with no date",
        "'2020-02-30'",
        "1 claim id with accident dates in different origins",
    )
    assert len(caught.value.faults) == len(expected_faults)
    for part in expected_faults:
        assert part in str(caught.value)


def test_payments_with_no_claim_and_a_join_that_multiplies_rows():
    claims = {
        "source": pl.DataFrame({"claim": ["A", "A"], "accident": ["2019-03-01"] * 2}),
        "accident_date": "accident",
    }
    message = refusal(payments_study(GOOD, claims=claims))
    assert "1 payment with no claim in the [claims] table, for 50.00 paid" in message
    assert "the join would multiply the claim's payments, for 100.00 paid" in message


def test_duplicate_ids_in_a_wide_table_and_duplicate_cells_in_a_triangle():
    claims = random_claims(0)
    assert "2 rows with a duplicate claim id" in refusal(
        claims.study(losses={"source": pl.concat([claims.wide(), claims.wide().head(2)])})
    )
    study = triangle_study(claims.triangle())
    assert "duplicate a cell" in refusal(study.replace(losses={"source": pl.concat([study.losses.source] * 2)}))


def test_report_dates_out_of_order():
    source = payments_study(GOOD).losses.source

    def reported_on(day):
        reported = source.with_columns(reported=pl.lit(day))
        return payments_study(GOOD, losses={"source": reported, "report_date": "reported"})

    early = reported_on("2019-04-01")  # before B's accident
    late = reported_on("2020-05-01")  # after A's payment
    assert "1 claim reported before the accident" in refusal(early)
    assert "1 claim with an amount dated before the report date" in warned(late)


def test_claims_that_vanish_are_carried_forward_with_a_warning():
    rows = [(claim, "2019-01-01", "2019-12-31", 10.0) for claim in range(30)]
    rows += [(claim, "2019-01-01", "2020-12-31", 10.0) for claim in range(2, 30)]  # claims 0 and 1 vanish
    book = claimlayer.read_book(payments_study(rows, valuation_date=2020, losses={"layout": "snapshots"}))
    assert book.triangle()["24"][0] == 30 * 10.0
    assert any(
        "2 claims missing from the last loss run" in warning and "20.00 paid" in warning for warning in book.warnings
    )


def test_wrong_accumulation_is_warned_of_both_ways():
    history = claimlayer.simulate(claims=200)
    assert "looks incremental" in warned(history_study(history, losses={"layout": "snapshots"}))
    assert "looks cumulative" in warned(history_study(history, "wide", losses={"cumulative": False}))
    assert "looks cumulative" in warned(history_study(history, "triangle", losses={"cumulative": False}))
    assert not claimlayer.read_book(history_study(history)).warnings


def test_covariates_known_only_after_the_fact():
    claims = random_claims(0)
    last = np.where(claims.payments != 0, np.arange(claims.size), 0).max(axis=1)
    claims.covariates |= {
        "duration": last,
        "closed_on": np.array([date(2015 + int(year), 5, 1) for year in claims.origin + last], "datetime64[D]"),
    }
    assert "known only after the fact" in refusal(claims.study(model={"formula": "closed_on"}))
    assert "known only after the fact" in refusal(claims.study(model={"formula": "p4"}))
    assert "'duration' may be known only after the fact" in warned(
        claims.study(model={"formula": "duration + age"}, valuation_date=2023)
    )
    assert "after the fact" not in warned(claims.study(model={"formula": "lag + age"}))


@pytest.mark.parametrize(
    ("row", "calendar", "cause"),
    [
        (("C", "0219-03-01", "2020-06-01", 1.0), "month", "'0219-03-01'"),
        (("C", "1919-03-01", "2020-06-01", 1.0), "month", "the limit is 600"),
        (("C", "2020-03-01", "2120-06-01", 1.0), "year", "mistyped year"),
    ],
)
def test_mistyped_year_is_refused(row, calendar, cause):
    assert cause in refusal(payments_study([*GOOD, row], calendar={"origin": calendar}))


def test_id_as_a_covariate_and_too_many_columns_are_refused():
    # 3,000 policies pass the limit of 2,000 levels, and 100 agents x 52 ages that of 2,000 columns.
    claims = random_claims(0, count=3000)
    claims.covariates |= {"policy": np.char.add("P", np.arange(3000).astype(str)), "agent": np.arange(3000) % 100}
    assert "is the claim id" in refusal(claims.study(model={"formula": "id"}))
    assert "levels, too many to model" in refusal(claims.study(model={"formula": "policy"}))
    assert "The limits are 2,000 columns" in refusal(claims.study(model={"formula": "C(agent) * C(age)"}))


def test_stray_word_among_numbers_does_not_turn_them_into_levels():
    claims = random_claims(0)
    claims.covariates["age"] = np.where(
        np.arange(len(claims.origin)) == 5, "unknown", claims.covariates["age"].astype(str)
    )
    assert "holds numbers and also 'unknown'" in refusal(claims.study(model={"formula": "age"}))


@pytest.fixture(scope="module")
def payments():
    return history_study(claimlayer.simulate(claims=1000, origins=5, first_year=2015), model={"formula": ""})


@pytest.mark.parametrize(
    ("kept", "finding"),
    [
        (pl.col("date").dt.year() > 2015, "history_start = 2016-01-01"),
        (pl.col("date").dt.year() != 2018, "In the periods to 2018-12-31, only 0%"),
        (
            (pl.col("credit") == "good") | (pl.col("date") <= date(2019, 4, 30)),
            "Segment bad: In the periods to 2019-12-31",
        ),
    ],
)
def test_missing_records_are_warned_of(payments, kept, finding):
    assert finding in warned(
        payments.replace(segments="credit", losses={"source": payments.losses.source.filter(kept)})
    )


def test_overlapping_extracts_are_warned_of(payments):
    source = payments.losses.source
    twice = pl.concat([source, source.filter(pl.col("date").dt.year() == 2019)])
    assert "extracts that overlap" in warned(payments.replace(losses={"source": twice}))


def test_local_midnight_stays_on_its_own_day(tmp_path):
    study = payments_study([("A", "2019-01-01", "2019-01-01", 1.0)])
    local = pl.col("accident", "date").str.to_datetime().dt.replace_time_zone("Australia/Sydney")
    study.losses.source.with_columns(local).write_parquet(tmp_path / "local.parquet")
    assert claimlayer.read_book(study.replace(losses={"source": tmp_path / "local.parquet"})).origins == ["2019"]


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ("AY,1,2\n2019Q1,100,150\n2019Q2,100,\n", "Set calendar.origin"),
        ("AY,12,24\n2018,100,150\n2019,100,-\n", "falls to zero"),
    ],
)
def test_grid_that_would_give_a_reserve_of_zero_is_refused(grid, cause, tmp_path):
    (tmp_path / "grid.csv").write_text(grid)
    assert cause in refusal({"losses": {"source": tmp_path / "grid.csv", "layout": "triangle", "cumulative": True}})
