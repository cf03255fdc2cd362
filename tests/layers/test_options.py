import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor

import claimlayer
from books import (
    OUTSIDE,
    column,
    history_study,
    naive_chain_ladder,
    naive_links,
    outside_data,
    random_claims,
    refusal,
    total,
    warned,
)
from claimlayer.api.books import data_of
from claimlayer.ingest.read import read_data
from claimlayer.methods.direct.model import Direct
from claimlayer.ranges.weights import PoissonWeights
from claimlayer.runtime.streams import Stream


def test_latest_origins_and_tails_match_a_calculation_by_hand_in_every_method():
    claims = random_claims(0, size=8, messy=False)
    triangle = claims.triangle()
    recent = np.where(np.add.outer(range(8), range(8)) >= 5, triangle, np.nan)
    links, latest = naive_links(recent), np.fliplr(triangle).diagonal()
    slope, level = np.polyfit(np.arange(3, 7), np.log(links[3:] - 1), 1)
    for tail, factor in ((1.05, 1.05), ("fitted", np.prod(1 + np.exp(level + slope * np.arange(7, 500))))):
        model = {"latest_origins": 2, "tail": tail}
        estimates = claimlayer.run(claims.study(model=model)).estimates
        for method in ("layered", "chain_ladder"):
            np.testing.assert_allclose(
                column(estimates, method, "ultimate")[:-1], (latest + naive_chain_ladder(triangle, links)) * factor
            )


def test_tail_that_cannot_be_fitted_is_warned_of():
    assert "there is no tail" in warned(random_claims(0, size=3).study(model={"tail": "fitted"}))


def test_formula_by_layer():
    study = random_claims(1, messy=False).study(
        model={"formula": "kind + age", "layer_formulas": {"M36+": "age", "M48": ""}}
    )
    terms = claimlayer.run(study).coefficients.group_by("layer", maintain_order=True).len()
    assert terms.rows() == [("M24", 4), ("M36", 2), ("M48", 1), ("M60", 2)]
    assert "the layers are M24" in refusal(study.replace(model={"layer_formulas": {"M30": "age"}}))


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "kind + age", "latest_origins": 2, "tail": "fitted", "layer_formulas": {"M48+": "kind"}},
        {"formula": "kind", "inflation": "fitted"},
        {"formula": "kind", "methods": ["direct"], "tail": 1.1, "direct": {"weights": "equal"}},
    ],
)
def test_options_apply_in_every_replicate(model):
    claims = random_claims(2, count=2000, size=7)
    claims = claims.take(claims.known)

    def fitted(book):
        study = book.study(model=model)
        return Direct(read_data(study).segments[0], study.model) if "direct" in model else book.layered(**model)

    fit, weights = fitted(claims), PoissonWeights(Stream(0), range(3))
    copies = np.concatenate(
        [weights.of_claims(block, size)[:, 1] for block, size in enumerate(fit.segment.block_sizes)]
    )
    refit = fitted(claims.take(np.repeat(np.arange(len(copies)), copies)))
    np.testing.assert_allclose(
        fit.resample(weights)[0].future[:, :, 1].sum(axis=1), refit.point.future.sum(axis=(1, 2)), rtol=1e-7
    )


def test_strong_shrinkage_removes_covariates_and_full_smoothing_evens_their_shares_also_in_replicates():
    study = history_study(claimlayer.simulate(shock=0.5), "wide", ranges={"methods": ["case"], "replicates": 20})
    removed = claimlayer.run(study.replace(model={"shrinkage": {"strength": 1e6, "smoothing": 0.5}}))
    np.testing.assert_allclose(
        removed.draws["reserve"], claimlayer.run(study.replace(model={"formula": ""})).draws["reserve"], rtol=1e-6
    )

    def shares(shrinkage):
        found = claimlayer.run(study.replace(model={"shrinkage": shrinkage}, ranges={"methods": []})).coefficients
        return found.filter(term="credit[T.good]")["estimate"] / -np.expm1(-found.filter(term="Intercept")["estimate"])

    assert shares({"strength": 0.01, "smoothing": 0.9999}).std() < 0.2 * shares(False).std()


def test_cross_validated_shrinkage_removes_noise_and_keeps_credit():
    book = claimlayer.read_book(history_study(claimlayer.simulate(claims=2000, covariates=20, shock=0.5), "wide"))
    plain, shrunk = (
        claimlayer.LayeredModel(data_of(book).study.model.formula, shrinkage=is_shrunk).fit(book).coefficients
        for is_shrunk in (False, True)
    )

    def size(table, pattern):
        return table.filter(pl.col("term").str.starts_with(pattern))["estimate"].abs().sum()

    assert size(shrunk, "x") < 0.6 * size(plain, "x")
    assert size(shrunk, "credit") > 0.7 * size(plain, "credit")


def test_scikit_learns_own_glm_as_the_learner_gives_our_reserve():
    study = random_claims(4, messy=False).study(model={"formula": "kind + age"})
    learner = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    assert total(study.replace(model={"learner": learner})) == pytest.approx(total(study), rel=1e-8)
    assert "sample weights" in refusal(study.replace(model={"learner": KNeighborsRegressor()}))


def test_boosting_is_rebalanced_finds_a_bend_that_the_glm_cannot_and_is_resampled():
    claims = random_claims(5, count=3000, size=3)
    claims.payments[:, 1:] *= np.where(abs(claims.covariates["age"] - 44) < 10, 3, 1)[:, None]
    study = claims.study(model={"formula": "age", "methods": ["layered"]})
    boosted = claimlayer.run(
        study.replace(model={"learner": "boosting"}, ranges={"methods": ["predictive"], "replicates": 4})
    )
    np.testing.assert_allclose(boosted.actual_expected.filter(by="layer")["ratio"], 1)
    assert boosted.risk_parts["estimation"][-1] > 0
    errors = [
        claimlayer.backtest(study.replace(model={"learner": learner})).backtest_claim_errors["rmse"][0]
        for learner in ("glm", "boosting")
    ]
    assert errors[1] < 0.95 * errors[0]


def test_direct_on_paid_alone_with_size_weights_is_the_chain_ladder():
    claims = random_claims(6)
    claims.lag[:] = 0
    result = claimlayer.run(
        claims.study(model={"methods": ["direct"], "direct": {"features": ["paid"], "weights": "size"}})
    )
    np.testing.assert_allclose(
        column(result.estimates, "direct")[:-1], naive_chain_ladder(claims.triangle()), rtol=1e-9
    )


def test_direct_matches_backward_least_squares_by_hand():
    study = history_study(
        claimlayer.simulate("case-reserves"),
        "wide",
        model={"formula": "", "methods": ["direct"], "direct": {"weights": "equal"}},
    )
    wide = study.losses.source.filter(pl.col("report_date").dt.year() < 2000)
    paid, case = (wide.select(names).to_numpy() for names in (study.losses.paid, study.losses.case_reserve))
    now, lag = (
        1999 - wide["accident_date"].dt.year().to_numpy(),
        (wide["report_date"].dt.year() - wide["accident_date"].dt.year()).to_numpy(),
    )
    ultimate = paid[np.arange(len(now)), now]
    for age in reversed(range(9)):
        x = np.column_stack(
            [np.ones(len(now)), paid[:, age], case[:, age] > 0, (case[:, age] > 0) * paid[:, age], case[:, age]]
        )
        seen = (now > age) & (lag <= age)
        x /= (
            np.linalg.norm(x[seen], axis=0) + 1e-30 + ~x[seen].any(axis=0)
        )  # where few are open, the smallest fit depends on the scale
        ultimate[now == age] += x[now == age] @ np.linalg.lstsq(x[seen], (ultimate - paid[:, age])[seen])[0]
    result = claimlayer.run(study.replace(ranges={"methods": ["predictive"], "replicates": 200}))
    assert result.claims["ultimate"].sum() == pytest.approx(ultimate.sum(), rel=1e-6)
    assert column(result.estimates, "direct", "unreported")[-1] > 0
    assert all(result.risk_parts.row(-1)[3:])


@outside_data
@pytest.mark.parametrize("book", ["gabrielli_wuthrich/study", "splice/steady", "splice/inflation_shock"])
def test_direct_has_a_lower_error_by_claim_than_the_layers(book):
    study = claimlayer.Study.load(OUTSIDE / f"{book}.toml").replace(
        model={"methods": ["direct", "layered"]}, ranges={"methods": []}
    )
    direct, layered = claimlayer.backtest(study).backtest_claim_errors["rmse"]
    assert direct < layered


def test_direct_does_not_extrapolate_from_a_handful_of_open_claims():
    """Three claims of the oldest origin are open, at nearly the same x. One of the next origin lies far from them."""
    rng = np.random.default_rng(0)
    origin, x = np.repeat([2020, 2021], 40), rng.normal(45, 10, 80)
    case_reserve, later = np.zeros(80), np.zeros(80)
    x[:3], case_reserve[:3], later[:3] = (45.0, 45.1, 45.2), 1000, (600, 1000, 1400)
    x[40], case_reserve[40] = 20.0, 1000
    source = pl.DataFrame({"origin": origin, "x": x, "p0": 100.0, "p1": 100 + later, "c0": case_reserve, "c1": 0.0})
    losses = {
        "source": source,
        "layout": "wide",
        "accident_date": "origin",
        "paid": ["p0", "p1"],
        "case_reserve": ["c0", "c1"],
    }
    book = claimlayer.read_book({"valuation_date": 2021, "losses": losses | {"cumulative": True}}, covariates=["x"])
    fitted = claimlayer.DirectModel("x").fit(book)
    assert fitted.reserve == pytest.approx(1000, rel=0.1)  # the line through the three would give -99,400
    assert "leans on a simpler one" in str(fitted.warnings)
