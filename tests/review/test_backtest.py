from datetime import date

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families

import claimlayer
from books import OUTSIDE, column, history_study, naive_chain_ladder, outside_data, random_claims, triangle_study
from claimlayer.review.backtest import scores


def test_backtest_at_the_valuation_date_scores_the_run_against_the_simulators_truth():
    history = claimlayer.simulate("credit-mix-late", claims=1000)
    study = history_study(history, ranges={"methods": None, "replicates": 200})
    scored, ran = claimlayer.backtest(study), claimlayer.run(study)
    by_origin, truth = scored.backtest_origins, history.truth()["reserve"]
    np.testing.assert_allclose(column(by_origin, "layered", "actual")[1:], truth[1:], atol=1e-6)
    np.testing.assert_allclose(column(by_origin, "layered", "predicted")[1:], column(ran.estimates, "layered")[1:])
    draws = column(ran.draws.filter(origin="total"), "predictive")
    assert column(scored.backtest, "predictive", "percentile")[0] == pytest.approx(100 * (draws < truth[-1]).mean())
    claims = scored.backtest_claims.filter(method="layered")
    assert claims["actual"].sum() == pytest.approx(history.truth()["reported"][-1])
    assert claims["predicted"].sum() == pytest.approx(column(ran.estimates, "layered", "reported")[-1])


def test_earlier_date_is_scored_only_within_the_ages_it_could_project_and_the_data_reaches():
    triangle = random_claims(0, size=7).triangle()
    scored = claimlayer.backtest(triangle_study(triangle), at=[2005]).backtest_origins
    cut = np.where(np.add.outer(range(5), range(5)) < 5, triangle[:5, :5], np.nan)
    for origin in range(1, 5):
        last = min(4, 6 - origin)
        row = scored.filter(method="chain_ladder").row(origin, named=True)
        assert row["actual"] == pytest.approx(triangle[origin, last] - triangle[origin, 4 - origin])
        assert row["predicted"] == pytest.approx(naive_chain_ladder(cut[:, : last + 1])[origin])


def test_default_dates_are_the_three_before_the_end_of_the_data():
    scored = claimlayer.backtest(triangle_study(random_claims(0, size=7).triangle())).backtest
    assert scored["valuation_date"].unique().sort().to_list() == [date(year, 12, 31) for year in (2004, 2005, 2006)]


def test_date_with_nothing_after_it_is_refused():
    with pytest.raises(claimlayer.InputError, match="nothing to score"):
        claimlayer.backtest(triangle_study(random_claims(0).triangle()), at=["2005-12-31"])


def test_segment_that_cannot_be_fitted_is_named_while_the_others_go_on():
    study = triangle_study(random_claims(0, size=6).triangle())
    cells = study.losses.source
    source = pl.concat([cells.with_columns(line=pl.lit("motor")), cells.with_columns(line=pl.lit("empty"), paid=0.0)])
    scored = claimlayer.backtest(study.replace(losses={"source": source}, segments="line"), at=[2005])
    assert scored.refusals.select("segment", "method").rows() == [("empty", "odp")]
    assert scored.backtest.filter(method="odp")["segment"].to_list() == ["motor"]


def test_d_and_coverage_follow_meyers():
    summary = scores.summary(
        pl.DataFrame({"method": "odp", "predicted": 11.0, "actual": 10.0, "percentile": [97.0, 2.0, 10.0, 50.0]})
    )
    # D is the gap from the second percentile, 10, to 50; its critical value is 136 over the root of 4.
    assert summary.row(0) == ("odp", 4, pytest.approx(0.1), pytest.approx(0.1), 0.25, 0.5, 40.0, 68.0)


@outside_data
def test_odp_on_meyers_triangles_agrees_with_his_outcomes_and_percentiles():
    ours = claimlayer.backtest(OUTSIDE / "schedule_p/meyers200.toml").backtest.filter(method="odp")
    his = pl.read_csv(OUTSIDE / "schedule_p/meyers_published.csv").filter(model="odp_paid")
    both = ours.join(his.with_columns(segment=pl.format("{}/{}", "line", "group")), on="segment")
    assert len(both) == 200
    assert np.corrcoef(both["percentile"], both["percentile_right"])[0, 1] > 0.98


def test_constant_inflation_is_the_poisson_glm_with_a_trend_by_origin_and_is_ranked_on_common_resamples():
    study = history_study(claimlayer.simulate("larsen"), model={"methods": ["constant_inflation"]})
    result = claimlayer.run(study.replace(ranges={"methods": ["case_chain_ladder", "case_constant_inflation"]}))
    increments = np.diff(claimlayer.read_book(study).triangle().drop("segment", "origin").to_numpy(), prepend=0)
    origin, age = np.indices((10, 10)).reshape(2, -1)
    cells = pl.DataFrame({"origin": origin, "age": age, "y": increments.ravel()}).to_pandas()
    glm = smf.glm("y ~ C(age) + origin", cells.dropna(), family=families.Poisson()).fit(tol=1e-13)
    assert column(result.estimates, "constant_inflation")[-1] == pytest.approx(
        glm.predict(cells[cells.y.isna()]).sum(), rel=1e-8
    )
    assert result.ranking["method"].to_list() == ["case_constant_inflation", "case_chain_ladder"]
