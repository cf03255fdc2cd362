"""The tables of England (2002) and of Guszcza and Lommele (2006), as `claimlayer reproduce` gives them."""

import numpy as np
import pytest

from claimlayer.api.reproduce.papers import Request, england, guszcza_lommele
from claimlayer.methods.process import draw_process
from claimlayer.runtime.runner import Runner


@pytest.fixture(scope="module")
def exhibits():
    return {exhibit.name: exhibit.table for exhibit in england(Request(Runner(), replicates=100_000))}


@pytest.mark.parametrize(("name", "decimals"), [("factors", 4), ("residuals", 2), ("scale", 0)])
def test_taylor_ashe_gives_englands_figures_as_printed(exhibits, name, decimals):
    np.testing.assert_allclose(exhibits[name]["ours"], exhibits[name]["paper"], atol=0.5 * 10**-decimals)


def test_tables_1_to_3_agree_within_the_error_of_his_1000_replicates(exhibits):
    reserves, errors, summary = exhibits["table_1"], exhibits["table_2"], exhibits["table_3"]
    assert reserves["our_chain_ladder"].round().to_list() == reserves["paper_chain_ladder"].to_list()
    his_error = errors["ours"] / 100 * reserves["our_mean"] / np.sqrt(1000)
    assert ((reserves["our_mean"] - reserves["paper_mean"]).abs() < 3 * his_error).all()
    # An sd from 1,000 draws is good to 2.2%, and he prints whole percents.
    np.testing.assert_allclose(errors["ours"], errors["paper_simulated"], rtol=3 * 0.022, atol=0.5)
    # Three standard errors of the mean, the sd and each percentile of 1,000 such draws.
    assert (
        (summary["ours"] - summary["paper"]).abs().to_numpy() < 3 * np.array([95, 70, 120, 140, 190, 250, 480])
    ).all()


@pytest.mark.parametrize("family", ["gamma", "odp", "negative_binomial"])
@pytest.mark.parametrize("mean", [500.0, -500.0])
def test_process_error_has_the_mean_the_variance_and_a_right_skew(family, mean):
    draws = draw_process(np.random.default_rng(0), np.full(200_000, mean), 40.0, family)
    assert draws.mean() == pytest.approx(mean, abs=4 * np.sqrt(20_000 / 200_000))
    assert draws.var() == pytest.approx(20_000, rel=0.015)  # four standard errors
    assert ((draws - mean) ** 3).mean() > 0
    if family != "gamma":
        assert not ((draws - mean + abs(mean)) % (40 if family == "odp" else 1)).any()


def test_credit_mix_shows_the_papers_findings():
    summary = dict(guszcza_lommele(Request(Runner()))[1].table.select("figure", "ours").rows())
    # Three standard deviations over books: 0.8, 0.4 and 0.4 points.
    assert summary["chain ladder error, %"] == pytest.approx(-6.5, abs=2.4)
    assert summary["layered error, %"] == pytest.approx(0, abs=1.2)
    assert summary["bootstrap CV, %"] == pytest.approx(4.5, abs=1.2)
