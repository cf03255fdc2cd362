"""Whether a file lists the claims that are reported and unpaid."""

from datetime import date

import polars as pl
import pytest

import claimlayer
from books import history_study, total, warned

HISTORY = claimlayer.simulate("credit-mix-late", seed=1, claims=4000, nil=0.5, log_sd=0.5)
STUDY = history_study(HISTORY, exposure=None, model={"formula": "", "interactions": False})
RECORDS = STUDY.losses.source
PAYMENTS = RECORDS.filter(pl.col("paid") != 0)
KNOWN = PAYMENTS.filter(pl.col("date") <= HISTORY.valuation_date)
UNPAID = RECORDS.filter(pl.col("date") <= HISTORY.valuation_date).join(KNOWN, on="claim_id", how="anti")


def reading(source, **losses):
    return STUDY.replace(losses={"source": source} | losses)


def test_later_payments_do_not_decide_it():
    assert total(reading(PAYMENTS.filter(pl.col("date") <= date(2000, 1, 31)))) == total(reading(KNOWN))
    assert total(reading(PAYMENTS)) == total(reading(KNOWN))


def test_one_zero_payment_does_not_decide_it():
    # One more claim among thousands moves the reserve by under 0.1%. The other reading would move it by over 10%.
    assert total(reading(pl.concat([KNOWN, UNPAID.tail(1)]))) == pytest.approx(total(reading(KNOWN)), rel=1e-3)


@pytest.mark.parametrize("when", [pl.col("date"), pl.lit(None, pl.Date)], ids=["dated", "undated"])
def test_a_row_for_each_claim_that_is_unpaid_now_is_as_good_as_a_row_at_every_report(when):
    study = reading(pl.concat([KNOWN, UNPAID.with_columns(date=when)]))
    assert total(study, name="unreported") == pytest.approx(total(STUDY, name="unreported"))
    assert "lists" not in warned(study)


def test_study_can_say_either_way():
    assert total(reading(KNOWN, lists_unpaid_claims=False)) == total(reading(KNOWN))
    assert "lists a claim only" not in warned(reading(KNOWN, lists_unpaid_claims=False))
    # Wrongly taken as complete, the file's recent origins look small. 10% is far more than one claim could explain.
    assert total(reading(KNOWN, lists_unpaid_claims=True)) < 0.9 * total(reading(KNOWN))
    assert "is taken to list its unpaid claims" in warned(reading(KNOWN, lists_unpaid_claims=True))


@pytest.mark.parametrize(
    ("zeros", "losses"),
    [
        (UNPAID, {"claim_id": []}),
        (KNOWN.unique("claim_id", maintain_order=True).with_columns(date="report_date", paid=0.0), {}),
    ],
    ids=["with no ids", "at the report of claims that were later paid"],
)
def test_rows_of_zero_do_not_move_the_reserve(zeros, losses):
    assert total(reading(pl.concat([KNOWN, zeros]), **losses)) == pytest.approx(total(reading(KNOWN, **losses)))
