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
