"""The estimators' options are checked when they are given, and none is passed over in silence."""

import pytest

import claimlayer
from books import random_claims


@pytest.mark.parametrize("estimator", [claimlayer.LayeredModel, claimlayer.DirectModel, claimlayer.ChainLadder])
def test_mistyped_option_is_refused_at_construction(estimator):
    with pytest.raises(claimlayer.InputError, match=r"tial.*tail"):
        estimator(tial=1.05)


def test_list_of_other_methods_is_reported_as_unused():
    book = claimlayer.read_book(random_claims(0, count=100).study())
    assert any(
        "model.methods was not used" in text for text in claimlayer.ChainLadder(methods=["glm"]).fit(book).warnings
    )
    assert not any(
        "model.methods" in text for text in claimlayer.ChainLadder(methods=["chain_ladder"]).fit(book).warnings
    )


@pytest.mark.parametrize("key", ["tail", "latest_origins", "inflation"])
def test_true_is_not_taken_for_the_number_one(key):
    with pytest.raises(claimlayer.InputError, match=f"{key} takes a number"):
        claimlayer.LayeredModel(**{key: True})


def test_study_in_place_of_a_book_is_refused_with_the_remedy():
    with pytest.raises(claimlayer.InputError, match="read_book"):
        claimlayer.ChainLadder().fit(random_claims(0, count=100).study())


def test_ranges_say_when_they_are_of_another_estimate_or_leave_a_setting_unused():
    fitted = claimlayer.LayeredModel(tail=1.05, tail_sd=0.2).fit(
        claimlayer.read_book(random_claims(0, count=100).study())
    )
    with pytest.warns(UserWarning) as caught:
        fitted.ranges(["predictive", "mack"], replicates=20)
    texts = "\n".join(str(warning.message) for warning in caught)
    assert "mack is a range around its own estimate" in texts
    assert "predictive is a range around" not in texts
    assert "model.tail_sd was not used by predictive" in texts
