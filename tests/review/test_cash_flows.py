"""Cash flows, discounting and the risk margin, and the tables that must agree with each other."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import column, history_study, naive_links, random_claims

METHODS = ["layered", "direct", "chain_ladder", "glm"]
CLAIMS = random_claims(0, count=1500, messy=False)


def studies():
    late, cases = (claimlayer.simulate(name, claims=2000) for name in ("credit-mix-late", "case-reserves"))
    return {
        "segments and a tail": random_claims(1, count=3000).study(
            segments="region", model={"methods": METHODS[:3], "formula": "kind + age", "tail": 1.03}
        ),
        "exposure": history_study(late, model={"methods": METHODS}),
        "incurred": history_study(cases, basis="incurred", model={"methods": METHODS[:3]}),
        "mid-year": history_study(late, valuation_date="1998-08-31"),
        "quarters": history_study(late, calendar={"development": "quarter"}),
    }


@pytest.mark.parametrize("name", ["segments and a tail", "exposure", "incurred", "mid-year", "quarters"])
def test_claims_origins_cash_flows_walk_and_totals_reconcile(name):
    result = claimlayer.run(studies()[name])
    estimates = result.estimates
    for total in estimates.filter(origin="total").to_dicts():
        keys, reserve = (
            {key: total[key] for key in ("segment", "method")},
            pytest.approx(total["reserve"], abs=0.005),
        )  # half a cent
        assert estimates.filter(pl.col("origin") != "total", **keys)["reserve"].sum() == reserve
        assert result.cash_flows.filter(**keys)["amount"].sum() == reserve
        walk = result.mix.filter(segment=total["segment"])
        if total["method"] == "chain_ladder":
            assert walk["reserve"][0] == reserve
        if total["method"] == "layered":
            assert walk["reserve"][0] + walk["change"][1:].sum() == reserve
            claims = result.claims if total["segment"] == "all" else result.claims.filter(segment=total["segment"])
            assert claims["reserve"].sum() == pytest.approx(total["reported"], abs=0.005)
            assert claims["latest"].sum() == pytest.approx(total["latest"], abs=0.005)
            assert claims["ultimate"].sum() + total["unreported"] == pytest.approx(total["ultimate"], abs=0.005)


def test_chain_ladder_pays_along_the_diagonals_of_the_completed_triangle():
    square = CLAIMS.triangle()
    for age, link in enumerate(naive_links(square), start=1):
        square[:, age] = np.where(np.isnan(square[:, age]), square[:, age - 1] * link, square[:, age])
    increments = np.fliplr(np.diff(square, axis=1, prepend=0))
    flows = claimlayer.run(CLAIMS.study()).cash_flows.filter(method="chain_ladder")
    np.testing.assert_allclose(flows["amount"], [increments.trace(-ahead) for ahead in range(1, 5)])
    assert flows["period_end"].to_list() == [date(year, 12, 31) for year in range(2020, 2024)]


@pytest.mark.parametrize(
    ("discount", "rates"), [(0.04, [0.04] * 4), ({"1": 0.02, "3": 0.04}, [0.02, 0.025, 0.035, 0.04])]
)
def test_payments_are_discounted_from_the_middle_of_their_period(discount, rates):
    flows = claimlayer.run(CLAIMS.study(report={"discount": discount})).cash_flows
    factors = (1 + np.array(rates)) ** -np.array([0.5, 1.5, 2.5, 3.5])
    np.testing.assert_allclose(column(flows, "layered", "discounted"), column(flows, "layered", "amount") * factors)


def test_risk_margin_is_the_chosen_percentile_less_the_mean():
    result = claimlayer.run(CLAIMS.study(report={"risk_margin": 80}, ranges={"methods": ["odp"], "replicates": 300}))
    draws = result.draws.filter(origin="total")["reserve"].to_numpy()
    assert result.risk_margin["margin"].item() == pytest.approx(np.percentile(draws, 80) - draws.mean())
