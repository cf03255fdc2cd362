"""Ranges made from others: totals across segments, blends and shifts."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import claimlayer
from books import column, refusal, warned
from taylor_ashe import AGE, ORIGIN, TRIANGLE, run, study


def segmented(second, **dependence):
    single = study(methods=["odp", "mack"], replicates=10_000, odp={"process": "none"}, dependence=dependence)
    parts = [
        study(triangle=triangle).losses.source.with_columns(line=pl.lit(name))
        for name, triangle in (("a", TRIANGLE), ("b", second))
    ]
    return single.replace(segments="line", losses={"source": pl.concat(parts)})


def totals(result):
    return [column(result.draws.filter(segment=name, origin="total"), "odp") for name in ("a", "b", "all")]


def test_synchronised_segments_draw_from_the_same_cells():
    first, second, both = totals(claimlayer.run(segmented(2 * TRIANGLE, method="synchronised")))
    np.testing.assert_allclose([second, both], [2 * first, 3 * first])
    holed = np.where((ORIGIN == 2) & (AGE == 3), np.nan, TRIANGLE)
    assert "same cells" in warned(segmented(holed, method="synchronised"))


def test_copulas_give_the_correlation_keep_each_segment_and_differ_in_the_tail():
    apart, normal, heavy = (
        claimlayer.run(segmented(2 * TRIANGLE, **dependence))
        for dependence in (
            {},
            {"method": "normal", "correlation": 0.5},
            {"method": "t", "correlation": [[1, 0.5], [0.5, 1]], "degrees_of_freedom": 3},
        )
    )
    joint = []
    for result, correlation in ((apart, 0), (normal, 0.5), (heavy, 0.5)):
        first, second, both = totals(result)
        assert stats.spearmanr(first, second).statistic == pytest.approx(correlation, abs=0.04)
        np.testing.assert_allclose(both, first + second)
        np.testing.assert_allclose(np.sort(first), np.sort(totals(apart)[0]), rtol=1e-14)
        joint.append(((first > np.quantile(first, 0.98)) & (second > np.quantile(second, 0.98))).sum())
    assert joint == sorted(joint)
    errors = column(normal.ranges.filter(origin="total"), "mack", "sd")
    assert errors[2] == pytest.approx(errors[0] * np.sqrt(1 + 4 + 2))  # 1 + 2^2 + 2 x 0.5 x 2
    assert any("independent" in warning for warning in apart.warnings)
    assert "not a possible correlation" in refusal(
        segmented(TRIANGLE, method="normal", correlation=[[1, 0.5], [0.2, 1]])
    )


def test_blend_takes_each_models_share_of_replicates():
    weights = {"odp": [1] * 8 + [0.3, 0], "odp_cape_cod": [0] * 8 + [0.7, 1]}
    draws = run(methods=["odp", "odp_cape_cod"], blend=weights).draws
    for origin, share in (("2005", 1), ("2009", 0.3), ("2010", 0)):
        of_origin = draws.filter(origin=origin)
        assert (
            (column(of_origin, "blend") == column(of_origin, "odp")).mean(),
            (column(of_origin, "blend") == column(of_origin, "odp_cape_cod")).mean(),
        ) == (share, 1 - share)
    assert "add up to 1" in warned(study(blend={"odp": 0.5}))


def test_models_share_their_draws_unless_told_not_to():
    correlations = {}
    for common in (True, False):
        draws = run(methods=["odp", "odp_cape_cod"], odp={"common_draws": common, "process": "none"}).draws
        totals = draws.filter(origin="total")
        correlation = np.corrcoef(column(totals, "odp"), column(totals, "odp_cape_cod"))[0, 1]
        correlations[common] = correlation * np.sqrt(len(column(totals, "odp")))
    # Between independent draws this is a standard normal variate.
    assert abs(correlations[False]) < 4 < correlations[True]


def test_additive_shift_keeps_the_width_and_multiplicative_the_shape():
    added, scaled = (
        run({"methods": ["cape_cod"]}, shift={"of": "odp", "to": "cape_cod", "kind": kind})
        for kind in ("additive", "multiplicative")
    )
    mean, sd = (column(added.ranges, "odp", figure)[1:-1] for figure in ("mean", "sd"))
    target = column(added.estimates, "cape_cod")[1:-1]
    for result, expected in ((added, sd), (scaled, sd * target / mean)):
        np.testing.assert_allclose(
            [column(result.ranges, "shifted", figure)[1:-1] for figure in ("mean", "sd")], [target, expected]
        )
