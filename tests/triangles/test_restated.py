"""Berquist and Sherman's restatements, and the Munich chain ladder."""

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import NO_RANGES, column, naive_chain_ladder, refusal, total, triangle_study
from standings import repeating_book, wide_study

# Quarg and Mack's (2004) fire portfolio.
PAID = [
    [576, 1804, 1970, 2024, 2074, 2102, 2131],
    [866, 1948, 2162, 2232, 2284, 2348],
    [1412, 3758, 4252, 4416, 4494],
    [2286, 5292, 5724, 5850],
    [1868, 3778, 4648],
    [1442, 4010],
    [2044],
]
INCURRED = [
    [978, 2104, 2134, 2144, 2174, 2182, 2174],
    [1844, 2552, 2466, 2480, 2508, 2454],
    [2904, 4354, 4698, 4600, 4644],
    [3502, 5958, 6070, 6142],
    [2812, 4882, 4852],
    [2642, 4406],
    [5022],
]


def test_munich_chain_ladder_agrees_with_chainladder_python():
    rows = [
        (2001 + origin, 12 * (age + 1), paid, INCURRED[origin][age])
        for origin, row in enumerate(PAID)
        for age, paid in enumerate(row)
    ]
    losses = {"layout": "triangle", "accident_date": "origin", "age": "age", "paid": "paid", "incurred": "incurred"}
    losses |= {"source": pl.DataFrame(rows, ["origin", "age", "paid", "incurred"], orient="row"), "cumulative": True}
    study = claimlayer.Study(losses=losses, model={"methods": ["munich"]}, ranges=NO_RANGES)
    # From chainladder 0.10.1: Chainladder on MunichAdjustment(paid_to_incurred=("paid", "incurred")) of its sample mcl.
    expected = {
        "paid": [2131.0, 2381.838566, 4609.623453, 6133.651649, 4954.310174, 4671.887771, 7561.219697],
        "incurred": [2174.0, 2443.331419, 4632.325254, 6180.019215, 4955.070052, 4669.756001, 7653.321595],
    }
    for basis, ultimates in expected.items():
        result = claimlayer.run(study.replace(basis=basis))
        np.testing.assert_allclose(column(result.estimates, "munich", "ultimate")[:-1], ultimates, rtol=1e-8)
        assert result.munich.select("paid_lambda", "incurred_lambda").row(0) == pytest.approx(
            (0.636021, 0.436187), 1e-5
        )


def test_munich_chain_ladder_needs_incurred_losses():
    study = triangle_study(np.array([[1.0, 2.0], [1.0, np.nan]]), model={"methods": ["munich"]})
    assert "it needs incurred losses" in refusal(study)


def test_paid_restatement_moves_each_cell_to_the_latest_closed_share():
    closing_by_origin = [(2, 4, 4), (3, 5, 2), (5, 4, 1)]  # of ten claims, at each age
    closing_age = np.concatenate([np.repeat(range(3), counts) for counts in closing_by_origin])
    origin, ages = np.repeat(range(3), 10), np.arange(3)
    payments = (closing_age[:, None] == ages) * 100.0 * (1 + ages)
    study = wide_study(origin, 0 * origin, payments, 50.0 * (ages < closing_age[:, None]))
    # The latest shares are 50%, 80% and 100%. The first origin had 20%, 60% and 100%, and the second 30% and 80%.
    restated = np.array(
        [
            [200 * (1000 / 200) ** (3 / 4), 1000 * (2200 / 1000) ** (2 / 4), 2200],
            [300 * (1300 / 300) ** (2 / 5), 1300, np.nan],
            [500, np.nan, np.nan],
        ]
    )
    result = claimlayer.run(study.replace(model={"methods": ["berquist_sherman"]}))
    np.testing.assert_allclose(result.berquist_sherman["restated"], restated[~np.isnan(restated)])
    np.testing.assert_allclose(column(result.estimates, "berquist_sherman")[:-1], naive_chain_ladder(restated))


def test_incurred_restatement_undoes_a_strengthening_of_the_latest_diagonal():
    study, truth = repeating_book(inflation=0.1)
    is_latest = [pl.col("year") + age >= 2019 for age in range(5)]
    stronger = study.losses.source.with_columns(
        pl.col(f"case_reserve_{age}") * pl.when(is_latest[age]).then(1.4).otherwise(1) for age in range(5)
    )
    study = study.replace(losses={"source": stronger}, model={"methods": ["berquist_sherman_incurred", "chain_ladder"]})
    assert total(study.replace(basis="incurred"), "chain_ladder") > 1.3 * truth.sum()
    assert total(study, "berquist_sherman_incurred") == pytest.approx(truth.sum())
    assert "at 10.0% a year" in "".join(claimlayer.run(study).warnings)


def test_factors_and_tail_for_paid_losses_are_not_applied_to_incurred():
    study, truth = repeating_book(model={"methods": ["berquist_sherman_incurred"], "factors": {24: 9.0}, "tail": 1.5})
    result = claimlayer.run(study)
    assert result.estimates["reserve"][-1] == pytest.approx(truth.sum())
    assert "model.factors was not used on incurred losses" in "".join(result.warnings)
