import numpy as np
import pytest

import claimlayer
from books import column, naive_chain_ladder, naive_links, triangle_study, warned
from claimlayer.reproduce.papers import TAYLOR_ASHE

TRIANGLE = np.array([[*row, *[np.nan] * (10 - len(row))] for row in TAYLOR_ASHE], float).cumsum(axis=1)
LATEST, RESERVE = np.fliplr(TRIANGLE).diagonal(), naive_chain_ladder(TRIANGLE)


def run(method, factors=(), **model):
    return claimlayer.run(
        triangle_study(
            TRIANGLE,
            np.full(10, 1e7),
            model=model,
            ranges={"methods": [method], "replicates": 40_000, "bayes": {"factors": factors}},
        )
    )


def assert_mean(result, expected):
    ranges = result.ranges[:-1]
    assert ((ranges["mean"] - expected).abs() <= 4 * ranges["mc_error"] + 1e-3).all()


@pytest.mark.parametrize(("method", "error"), [("verrall", 2_945_646), ("verrall_normal", 2_447_095)])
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
    between = run(method, [{"age": 36, "mean": 1.5, "sd": 0.06}]).ranges["mean"][-2]
    assert 1.02 * expected[-1] < between < 0.98 * RESERVE[-1]


def test_group_of_origins_gets_a_link_from_its_own_losses():
    links = naive_links(TRIANGLE)
    links[0] = TRIANGLE[6:9, 1].sum() / TRIANGLE[6:9, 0].sum()
    assert_mean(run("verrall", [{"age": 24, "origins": [2007, 2008, 2009, 2010]}]), naive_chain_ladder(TRIANGLE, links))


def test_bayesian_bornhuetter_ferguson_runs_between_its_ends_by_the_credibility_weight():
    developed = LATEST / (LATEST + RESERVE)
    for cv, credibility in (
        (0, np.zeros(10)),
        (1000, np.ones(10)),
        (0.2, developed / (developed + 52_601.36 / (0.2**2 * 6e6))),
    ):
        result = run("verrall_bf", loss_ratio=0.6, loss_ratio_cv=cv)
        np.testing.assert_allclose(result.credibility["credibility"], credibility, atol=1e-6)
        expected = credibility * RESERVE + (1 - credibility) * 6e6 * (1 - developed)
        assert result.range_summary["estimate"][0] == pytest.approx(expected.sum(), rel=1e-6)
        assert column(result.ranges, "verrall_bf", "mean")[-1] == pytest.approx(
            expected.sum(), rel=0.02
        )  # the pattern is random too


def test_link_below_one_is_refused_with_the_remedy():
    falling = TRIANGLE.copy()
    falling[0, 9] = 0.9 * falling[0, 8]
    assert "Use verrall_normal" in warned(triangle_study(falling, ranges={"methods": ["verrall"]}))
