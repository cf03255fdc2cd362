"""Published triangles against the figures that R's ChainLadder package prints for them, by origin and in total."""

import os
import re

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import OUTSIDE, column, outside_data, triangle_study
from published import MERZ_WUTHRICH, RAA, as_array
from taylor_ashe import TRIANGLE

# MackChainLadder, with Mack's own rule for the last sigma: the reserves, their errors, and the total's error.
MACK = {
    "Taylor-Ashe": (
        TRIANGLE,
        (0, 94634, 469511, 709638, 984889, 1419459, 2177641, 3920301, 4278972, 4625811),
        (0, 75535, 121699, 133549, 261406, 411010, 558317, 875328, 971258, 1363155),
        2_447_094.86,
    ),
    "RAA": (
        as_array(RAA),
        (0, 154, 617, 1636, 2747, 3649, 5435, 10907, 10650, 16339),
        (0, 206, 623, 747, 1469, 2002, 2209, 5358, 6333, 24566),
        26_909.01,
    ),
}
# CDR on the triangle of Merz and Wuthrich.
ONE_YEAR = (
    0.0000,
    566.1744,
    1486.5603,
    3923.0986,
    9722.8598,
    28442.6216,
    20954.2870,
    28119.3180,
    53320.8210,
    81080.5468,
)
TO_ULTIMATE = (
    0.0000,
    566.1744,
    1563.8075,
    4157.2733,
    10536.4380,
    30319.4638,
    35967.0384,
    45090.1821,
    69552.3397,
    108401.3875,
)
# glmReserve on Taylor-Ashe in thousands, from the second origin on, by variance power: reserves, errors, and decimals.
GLM = {
    1: (
        (95, 470, 710, 985, 1419, 2178, 3920, 4279, 4626, 18681),
        (110.1, 216.0, 260.9, 303.6, 375.0, 495.4, 790.0, 1046.5, 1980.1, 2945.7),
        1,
    ),
    2: (
        (93, 447, 611, 992, 1453, 2186, 3665, 4122, 4516, 18086),
        (45.17, 160.56, 177.62, 254.47, 351.33, 526.29, 941.32, 1175.95, 1667.39, 2702.71),
        2,
    ),
}


@pytest.mark.parametrize("name", MACK)
def test_mack_matches_r_as_printed(name):
    triangle, reserves, errors, total = MACK[name]
    ranges = claimlayer.run(triangle_study(triangle, ranges={"methods": ["mack"]})).ranges
    np.testing.assert_allclose(ranges["mean"][:-1], reserves, atol=0.5, rtol=0)
    np.testing.assert_allclose(ranges["sd"][:-1], errors, atol=0.5, rtol=0)
    assert ranges["sd"][-1] == pytest.approx(total, abs=0.005)


def test_one_year_error_matches_r_as_printed():
    ranges = claimlayer.run(
        triangle_study(as_array(MERZ_WUTHRICH), ranges={"methods": ["mack", "merz_wuthrich"]})
    ).ranges
    np.testing.assert_allclose(column(ranges, "merz_wuthrich", "sd"), ONE_YEAR, atol=5e-5, rtol=0)
    np.testing.assert_allclose(column(ranges, "mack", "sd"), TO_ULTIMATE, atol=5e-5, rtol=0)


@pytest.mark.parametrize("power", GLM)
def test_glm_prediction_error_matches_r_as_printed(power):
    reserves, errors, decimals = GLM[power]
    study = triangle_study(TRIANGLE, model={"glm": {"power": power}}, ranges={"methods": ["odp_analytic"]})
    ranges = claimlayer.run(study).ranges[1:]
    np.testing.assert_allclose(ranges["mean"] / 1000, reserves, atol=0.5, rtol=0)
    # R stops iterating when the deviance settles to 1e-8. Its ODP scale is then 52,601.93 against the exact 52,601.36.
    np.testing.assert_allclose(ranges["sd"] / 1000, errors, atol=0.5 * 10**-decimals, rtol=1e-5)


@outside_data
def test_every_real_triangle_gives_finite_figures_or_a_named_refusal_and_no_wild_mean_goes_unwarned():
    """Every eighth of the 779 triangles; `make validate ONLY=real_triangles` takes them all."""
    methods, keys = ["odp", "mack", "odp_cape_cod"], ["line", "group"]
    cells = pl.read_parquet(OUTSIDE / "schedule_p/all.parquet")
    chosen = cells.select(keys).unique().sort(keys).gather_every(int(os.environ.get("TRIANGLE_STRIDE", 8)))
    study = claimlayer.Study.load(OUTSIDE / "schedule_p/meyers200.toml")
    result = claimlayer.run(
        study.replace(losses={"source": cells.join(chosen, keys)}, ranges={"methods": methods, "replicates": 100})
    )
    assert len(result.range_summary) + len(result.refusals) == len(chosen) * len(methods)
    for table in result.tables.values():
        assert all(values.is_finite().all() for values in table.select(pl.selectors.float()))
    wild = result.range_summary.filter(pl.col("mean_less_estimate").abs() > 0.5 * pl.col("estimate").abs() + 1e-6)
    warnings = [warning for warning in result.warnings if "far from the estimate" in warning]
    assert len(wild) > 0
    for segment, method in wild.select("segment", "method").rows():
        assert any(re.match(rf"Segments? .*{segment}\b.*: {method}:", warning) for warning in warnings)
