"""The estimators' options are checked when they are given, and none is passed over in silence."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor

import claimlayer
from books import NO_RANGES, naive_chain_ladder, naive_links, random_claims

METHODS_TRIED = ["ensemble", "cape_cod", "munich", "chain_ladder", "layered_incurred"]


@pytest.mark.parametrize("estimator", [claimlayer.LayeredModel, claimlayer.DirectModel, claimlayer.ChainLadder])
def test_mistyped_option_is_refused_at_construction(estimator):
    with pytest.raises(claimlayer.InputError, match=r"tial.*tail"):
        estimator(tial=1.05)


def test_list_of_other_methods_is_reported_as_unused():
    book = claimlayer.read_book(random_claims(0, count=100).study())
    assert any(
        "model.methods was not used" in text for text in claimlayer.ChainLadder(methods=["glm"]).fit(book).warnings
    )
    assert not any(
        "model.methods" in text for text in claimlayer.ChainLadder(methods=["chain_ladder"]).fit(book).warnings
    )


@pytest.mark.parametrize("key", ["tail", "latest_origins", "inflation"])
def test_true_is_not_taken_for_the_number_one(key):
    with pytest.raises(claimlayer.InputError, match=f"{key} takes a number"):
        claimlayer.LayeredModel(**{key: True})


def test_study_in_place_of_a_book_is_refused_with_the_remedy():
    with pytest.raises(claimlayer.InputError, match="read_book"):
        claimlayer.ChainLadder().fit(random_claims(0, count=100).study())


def test_ranges_say_when_they_are_of_another_estimate_or_leave_a_setting_unused():
    fitted = claimlayer.LayeredModel(tail=1.05, tail_sd=0.2).fit(
        claimlayer.read_book(random_claims(0, count=100).study())
    )
    with pytest.warns(UserWarning) as caught:
        fitted.ranges(["predictive", "mack"], replicates=20)
    texts = "\n".join(str(warning.message) for warning in caught)
    assert "mack is a range around its own estimate" in texts
    assert "predictive is a range around" not in texts
    assert "model.tail_sd was not used by predictive" in texts


@pytest.fixture(scope="module")
def reviewed():
    """A Book of two segments at a mid-year date, with premium, a judgement and a selection; and its run."""
    settings = claimlayer.simulate("claim-lives", claims=600, origins=5).study()
    premium = pl.DataFrame({"year": range(2010, 2015), "premium": 2e6}).join(
        settings["losses"]["source"].select("kind").unique(), how="cross"
    )
    study = claimlayer.Study(
        **settings
        | {
            "valuation_date": "2014-06-30",
            "segments": "kind",
            "exposure": {"source": premium, "accident_date": "year", "premium": "premium"},
            "model": {"methods": METHODS_TRIED},
            "judgement": {"segment": "injury", "tail": 1.1, "reason": "Any."},
            "selection": {"weights": {"cape_cod": 0.4, "ensemble": 0.6}},
            "ranges": NO_RANGES,
        }
    )
    book = claimlayer.read_book(study)
    return book, claimlayer.run(book, jobs=1)


@pytest.mark.parametrize("method", [*METHODS_TRIED, "selected"])
def test_model_gives_the_runs_estimates(reviewed, method):
    book, result = reviewed
    fitted = claimlayer.Model(method).fit(book)
    assert_frame_equal(fitted.estimates, result.estimates.filter(method=method), check_row_order=False)
    assert f"{fitted.reserve:,.0f}" in repr(fitted) and "<table>" in fitted._repr_html_()


def test_factors_are_the_runs_and_the_headline_is_the_selection(reviewed):
    book, result = reviewed
    assert_frame_equal(claimlayer.ChainLadder().fit(book).factors, result.factors)
    on_incurred = result.link_averages.filter(measure="incurred")["selected"]
    np.testing.assert_allclose(claimlayer.Model("chain_ladder_incurred").fit(book).factors["link"], on_incurred)
    assert result.reserve == claimlayer.Model("selected").fit(book).reserve
    assert claimlayer.EnsembleModel().fit(book).reserve == claimlayer.Model("ensemble").fit(book).reserve
    assert len(claimlayer.Model("layered_incurred").fit(book).coefficients) > 0


def test_refusal_names_the_method():
    book = claimlayer.read_book(random_claims(0, count=100).study())
    with pytest.raises(claimlayer.InputError, match=r"^cape_cod: it needs premium"):
        claimlayer.Model("cape_cod").fit(book)
    with pytest.raises(claimlayer.InputError, match="Did you mean 'cape_cod'"):
        claimlayer.Model("capecod")


@pytest.mark.parametrize(
    "estimator",
    [
        claimlayer.ChainLadder(factors={24: 1.5}, exclude=[{"origin": 2016, "age": 24}]),
        claimlayer.LayeredModel("kind", interactions=["kind"]),
        claimlayer.DirectModel("kind"),
        claimlayer.JointModel(),
        claimlayer.EnsembleModel("kind", tail=1.02),
        claimlayer.Model("benktander", loss_ratio=0.7),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_clone_is_equal_and_apart(estimator):
    before = estimator.get_params()
    copy = clone(estimator)
    assert type(copy) is type(estimator) and copy.get_params() == before
    assert copy.set_params(tail=1.3) is copy
    assert copy.get_params() == before | {"tail": 1.3} and estimator.get_params() == before
    with pytest.raises(claimlayer.InputError, match="Did you mean 'tail'"):
        copy.set_params(tail=1.4, tial=2)
    assert copy.get_params()["tail"] == 1.3


def test_changed_parameters_are_fitted():
    claims = random_claims(0, count=100)
    changed = claimlayer.Model("glm").set_params(method="chain_ladder", tail=1.1)
    reserves = naive_chain_ladder(claims.triangle(), np.append(naive_links(claims.triangle()), 1.1))
    assert changed.fit(claimlayer.read_book(claims.study())).reserve == pytest.approx(reserves.sum())


def test_learners_own_parameters_are_reached_as_in_scikit_learn():
    learner = PoissonRegressor(alpha=1.0)
    estimator = clone(claimlayer.LayeredModel("kind", learner=learner)).set_params(learner__alpha=2.0)
    assert estimator.get_params()["learner__alpha"] == 2.0 and learner.alpha == 1.0
    with pytest.raises(claimlayer.InputError, match="alfa"):
        estimator.set_params(learner__alfa=1)


def with_policies():
    settings = claimlayer.simulate("credit-mix-late", claims=600, origins=5).study()
    return claimlayer.read_book(settings), "credit"


def with_recoveries():
    """Some claims have a negative total to date, and many have none."""
    return claimlayer.read_book(random_claims(3).study(), covariates=["kind", "age"]), "kind + bs(age, df=3)"


@pytest.mark.parametrize("make", [with_policies, with_recoveries])
@pytest.mark.parametrize(
    "settings",
    [{}, {"ibnr": "proportional"}, {"interactions": True, "inflation": "fitted", "latest_origins": 3}],
    ids=str,
)
def test_each_layer_in_statsmodels_has_the_same_coefficients_and_errors(make, settings):
    book, formula = make()
    fitted = claimlayer.LayeredModel(formula, **settings).fit(book)
    for ours in fitted.coefficients.filter(pl.col("layer") != "all").partition_by("layer"):
        theirs = fitted.to_statsmodels(ours["layer"][0])
        assert theirs.params.index.to_list() == ours["term"].to_list()
        # Each solver stops near 1e-8.
        np.testing.assert_allclose(theirs.params, ours["estimate"], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(theirs.bse, ours["std_error"], rtol=1e-5, atol=1e-6)
        assert "HC0" in str(theirs.summary())


def test_layer_in_statsmodels_is_one_of_claims():
    claims = random_claims(2, messy=False)
    layer = claimlayer.LayeredModel().fit(claimlayer.read_book(claims.study())).to_statsmodels("M36")
    reached = claims.cumulative[claims.origin <= 2]
    assert layer.nobs == len(reached)
    np.testing.assert_allclose(np.sort(layer.model.endog), np.sort(reached[:, 2]))
    assert layer.null_deviance == pytest.approx(layer.model.fit().null_deviance)
    assert layer.model.fit().params.iloc[0] == pytest.approx(np.log(reached[:, 2].sum() / reached[:, 1].sum()))


def test_what_is_no_plain_layer_is_refused(reviewed):
    book, _ = reviewed
    fitted = claimlayer.LayeredModel().fit(book)
    layer = fitted.coefficients["layer"][0]
    ours = fitted.coefficients.filter(segment="injury", layer=layer)["estimate"]
    np.testing.assert_allclose(fitted.to_statsmodels(layer, segment="injury").params, ours, rtol=1e-6)
    shrunk = claimlayer.LayeredModel("kind", shrinkage=True).fit(with_recoveries()[0])
    for call, cause in [
        (lambda: fitted.to_statsmodels(layer), "Give segment="),
        (lambda: fitted.to_statsmodels(layer, segment="injuri"), "Did you mean 'injury'"),
        (lambda: fitted.to_statsmodels("M999", segment="injury"), "no layer 'M999'"),
        (lambda: shrunk.to_statsmodels("M24"), "shrunk"),
        (lambda: claimlayer.ChainLadder().fit(book).to_statsmodels(layer), "has no layers"),
    ]:
        with pytest.raises(claimlayer.InputError, match=cause):
            call()


def test_what_the_book_overrules_or_loses_is_reported():
    study = random_claims(0, count=100).study(
        model={"latest_origins": 2, "methods": ["chain_ladder"]},
        judgement={"tail": 1.03, "reason": "Any."},
        selection={"weights": {"chain_ladder": 1}},
        reinsurance={"quota_share": 0.5},
    )
    book = claimlayer.read_book(study)
    said = "\n".join(claimlayer.ChainLadder(tail=1.2).fit(book).warnings)
    for words in ("estimator's tail was not used", "[model] was not used (latest_origins)", "[reinsurance] was not"):
        assert words in said
    assert "[model] was not used" not in "".join(claimlayer.ChainLadder(latest_origins=3).fit(book).warnings)
    assert claimlayer.Model("selected").fit(book).reserve == claimlayer.run(book, jobs=1).reserve
