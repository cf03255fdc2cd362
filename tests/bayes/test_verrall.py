"""Verrall's models on the Taylor-Ashe triangle, at the limits in which they are a known method."""

import numpy as np
import pytest

import claimlayer
from books import column, naive_chain_ladder, naive_links, triangle_study, warned
from claimlayer.api.reproduce.papers import TAYLOR_ASHE

TRIANGLE = np.array([[*row, *[np.nan] * (10 - len(row))] for row in TAYLOR_ASHE], float).cumsum(axis=1)
LATEST, RESERVE = np.fliplr(TRIANGLE).diagonal(), naive_chain_ladder(TRIANGLE)
ODP_ERROR, MACK_ERROR = 2_945_646, 2_447_095  # the analytic prediction errors of this triangle's total reserve
ODP_SCALE = 52_601.36  # England (2002) prints 52,601
PREMIUM = 1e7
REPLICATES = 40_000  # gives a standard deviation to within about half a per cent


def run(method, factors=(), **model):
    ranges = {"methods": [method], "replicates": REPLICATES, "bayes": {"factors": factors}}
    return claimlayer.run(triangle_study(TRIANGLE, np.full(10, PREMIUM), model=model, ranges=ranges))


def assert_mean(result, expected):
    """Each origin's mean is within four Monte Carlo errors; or within rounding, for the first, which has no error."""
    ranges = result.ranges[:-1]
    assert ((ranges["mean"] - expected).abs() <= 4 * ranges["mc_error"] + 1e-3).all()


@pytest.mark.parametrize(("method", "error"), [("verrall", ODP_ERROR), ("verrall_normal", MACK_ERROR)])
def test_vague_priors_give_the_chain_ladder_with_the_odps_or_macks_error(method, error):
    result = run(method)
    assert_mean(result, RESERVE)
    assert result.ranges["sd"][-1] == pytest.approx(error, rel=0.03)  # the formulas are first-order


@pytest.mark.parametrize("method", ["verrall", "verrall_normal"])
def test_tight_prior_gives_the_chosen_factor_to_its_origins_alone(method):
    links = naive_links(TRIANGLE)
    expected = RESERVE.copy()
    expected[-1] = naive_chain_ladder(TRIANGLE, np.where(np.arange(9) == 1, 1.5, links))[-1]
    assert_mean(run(method, [{"age": 36, "origins": [2010], "mean": 1.5, "sd": 1e-6}]), expected)
    # A looser prior is weighed against the data, so the last origin's reserve lies clear of both ends. The margin of 2%
    # is about ten Monte Carlo errors.
    between = run(method, [{"age": 36, "mean": 1.5, "sd": 0.06}]).ranges["mean"][-2]
    assert 1.02 * expected[-1] < between < 0.98 * RESERVE[-1]


def test_group_of_origins_gets_a_link_from_their_losses_alone():
    links = naive_links(TRIANGLE)
    links[0] = TRIANGLE[6:9, 1].sum() / TRIANGLE[6:9, 0].sum()
    assert_mean(run("verrall", [{"age": 24, "origins": [2007, 2008, 2009, 2010]}]), naive_chain_ladder(TRIANGLE, links))


def test_bayesian_bornhuetter_ferguson_runs_between_its_ends_by_the_credibility_weight():
    loss_ratio = 0.6
    prior_ultimate = loss_ratio * PREMIUM
    developed = LATEST / (LATEST + RESERVE)
    credibility_by_cv = {
        0: np.zeros(10),  # a certain prior gives Bornhuetter-Ferguson
        1000: np.ones(10),  # a vague one gives the chain ladder
        0.2: developed / (developed + ODP_SCALE / (0.2**2 * prior_ultimate)),
    }
    for cv, credibility in credibility_by_cv.items():
        result = run("verrall_bf", loss_ratio=loss_ratio, loss_ratio_cv=cv)
        expected = (credibility * RESERVE + (1 - credibility) * prior_ultimate * (1 - developed)).sum()
        # ODP_SCALE has seven digits, and a CV of 1,000 is not quite infinite.
        np.testing.assert_allclose(result.credibility["credibility"], credibility, atol=1e-6)
        assert result.range_summary["estimate"][0] == pytest.approx(expected, rel=1e-6)
        # The draws have a random pattern too, in which the reserve is not linear, so their mean is only near.
        assert column(result.ranges, "verrall_bf", "mean")[-1] == pytest.approx(expected, rel=0.02)


def test_link_below_one_is_refused_with_the_remedy():
    falling = TRIANGLE.copy()
    falling[0, 9] = 0.9 * falling[0, 8]
    assert "Use verrall_normal" in warned(triangle_study(falling, ranges={"methods": ["verrall"]}))
