"""A small change in one claim's amounts makes a small change in the reserve, in any book."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import claimlayer
from awkward import KINDS, awkward_book
from claimlayer.ingest.read import read_data
from claimlayer.methods.ensemble.ensemble import Ensemble
from generated import LAYOUTS, random_claims, shapes, study_of
from property_runs import each_book
from sweeps import SWEPT, largest_jump, with_claim_changed

# The last stretch is a 500,000th of the one that the hunt began with, over which the reserve may well double.
LARGEST_JUMP = 2e-5


def assert_no_jump(study, claim_share, swept):
    """In the ensemble, nor in any member that has weight. The amounts run from nothing to a thousand usual claims."""
    segment = read_data(study).segments[0].on_basis("paid")
    claim, usual = int(claim_share * (segment.n_claims - 1)), segment.typical_claim

    def fitted(amount):
        return Ensemble.fit(with_claim_changed(segment, claim, swept, amount), study.model)

    at_nothing, just_above = fitted(0.0), fitted(1e-9 * usual)
    size = max(np.abs(at_nothing.point.future).sum(), np.abs(fitted(1000 * usual).point.future).sum())
    assert abs(at_nothing.point.future.sum() - just_above.point.future.sum()) < 1e-5 * usual
    amounts = usual * np.array([0, 0.01, 0.03, 0.3, 1, 3, 10, 30, 100, 300, 1000])
    assert largest_jump(lambda amount: fitted(amount).point.future.sum(), amounts) < LARGEST_JUMP * size


@each_book
@given(shapes(LAYOUTS[:-1]), st.booleans(), st.floats(0, 1), st.sampled_from(SWEPT))
def test_small_book_valued_on_any_day_has_no_jump(shape, recoveries, claim_share, swept):
    study = claimlayer.Study(**study_of(shape, random_claims(shape, recoveries=recoveries)))
    assert_no_jump(study, claim_share, swept)


@each_book
@given(st.sampled_from(sorted(KINDS)), st.integers(0, 999), st.booleans(), st.floats(0, 1), st.sampled_from(SWEPT))
def test_awkward_book_has_no_jump(kind, seed, case_reserves, claim_share, swept):
    study = claimlayer.Study(**awkward_book(kind, seed, case_reserves=case_reserves, claims=400)[0])
    assert_no_jump(study, claim_share, swept)


def test_first_cent_on_one_of_few_large_claims_moves_the_reserve_by_little():
    study = claimlayer.Study(**awkward_book("few and large", 100, case_reserves=False, claims=400)[0])
    assert_no_jump(study, 0.1701481233378084, "everything")


@pytest.mark.parametrize("jump", [0.0, 0.3])
def test_hunt_finds_a_small_jump_on_a_steep_curve(jump):
    found = largest_jump(lambda amount: 10 * amount + amount**0.9 / 50 + jump * (amount > 6.283), np.arange(10.0))
    assert found == pytest.approx(jump, abs=1e-4)
