import re

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import OUTSIDE, column, outside_data

pytestmark = outside_data


def run(name, **settings):
    study = claimlayer.Study.load(OUTSIDE / "triangles/genins.toml")
    return claimlayer.run(study.replace(losses={"source": OUTSIDE / f"triangles/{name}.csv"}, **settings))


def expected(name):
    return pl.read_csv(OUTSIDE / f"triangles/expected/{name}.csv", infer_schema_length=None)


@pytest.mark.parametrize(("name", "total"), [("genins", 2_447_094.86), ("raa", 26_909.01)])
def test_mack_matches_r_as_printed(name, total):
    ranges, printed = run(name, ranges={"methods": ["mack"]}).ranges, expected(f"{name}_mack")
    np.testing.assert_allclose(ranges.select("mean", "sd")[:-1], printed.select("IBNR", "Mack.S.E"), atol=0.5, rtol=0)
    assert ranges["sd"][-1] == pytest.approx(total, abs=0.005)


def test_one_year_error_matches_r_as_printed():
    ranges, printed = run("mw2008", ranges={"methods": ["mack", "merz_wuthrich"]}).ranges, expected("mw2008_cdr")
    for method, name in (("merz_wuthrich", "CDR(1)S.E."), ("mack", "Mack.S.E.")):
        np.testing.assert_allclose(column(ranges, method, "sd"), printed[name], atol=5e-5, rtol=0)


@pytest.mark.parametrize(("name", "power", "decimals"), [("odp", 1, 1), ("gamma", 2, 2)])
def test_glm_prediction_error_matches_r_as_printed(name, power, decimals):
    ranges = run("genins", model={"glm": {"power": power}}, ranges={"methods": ["odp_analytic"]}).ranges[1:]
    printed = expected(f"genins_{name}_glm_thousands")
    np.testing.assert_allclose(ranges["mean"] / 1000, printed["IBNR"], atol=0.5, rtol=0)
    # R stops iterating when the deviance settles to 1e-8. Its ODP scale is then 52,601.93 against the exact 52,601.36.
    np.testing.assert_allclose(ranges["sd"] / 1000, printed["S.E"], atol=0.5 * 10**-decimals, rtol=1e-5)


def test_every_real_triangle_gives_finite_figures_or_a_named_refusal_and_no_wild_mean_goes_unwarned():
    methods = ["odp", "mack", "odp_cape_cod"]
    study = claimlayer.Study.load(OUTSIDE / "schedule_p/meyers200.toml")
    result = claimlayer.run(
        study.replace(
            losses={"source": OUTSIDE / "schedule_p/all.parquet"}, ranges={"methods": methods, "replicates": 100}
        )
    )
    assert len(result.range_summary) + len(result.refusals) == 779 * len(methods)
    for table in result.tables.values():
        assert all(values.is_finite().all() for values in table.select(pl.selectors.float()))
    wild = result.range_summary.filter(pl.col("mean_less_estimate").abs() > 0.5 * pl.col("estimate").abs() + 1e-6)
    warnings = [warning for warning in result.warnings if "far from the estimate" in warning]
    assert len(wild) > 0
    for segment, method in wild.select("segment", "method").rows():
        assert any(re.match(rf"Segments? .*{segment}\b.*: {method}:", warning) for warning in warnings)
