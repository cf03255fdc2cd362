"""What must hold for any book and any mix of options.

The examples are the same in every run. `make validate ONLY=properties` draws far more of them. Reading a book takes
longer than a run on it, so each drawn book is tried under several sets of options.
"""

import os

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import claimlayer
import generated
from claimlayer.analysis.run import run_study
from claimlayer.ingest.read import read_data
from claimlayer.resampling.runner import Runner
from generated import OPTIONS_PER_BOOK, options, random_claims, shapes, study_of

BOOKS = int(os.environ.get("PROPERTY_BOOKS", 2))
each_book = settings(
    max_examples=BOOKS,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # a run takes too long for shrinking to pay
)
FIGURES = ("estimates", "ranges", "cash_flows", "claims", "risk_margin")
NOT_MONEY = ("percentile",)


def runs_on(study, **changes):
    """A function that runs a book under any options, and reads it again only if they change what is read."""
    unmodelled, books = claimlayer.Study(**study).replace(**changes), {}

    def run(chosen):
        whole_study = unmodelled.replace(**chosen)
        key = *whole_study.model.covariates, whole_study.calendar.last_origin
        if key not in books:
            books[key] = read_data(whole_study)
        return claimlayer.Result(run_study(whole_study, Runner(1), books[key]))

    return run


def several_options(shape, data):
    return [data.draw(options(shape)) for _ in range(OPTIONS_PER_BOOK)]


def assert_same_figures(result, expected, *, rate=1.0, segment=None, tolerance=1e-7):
    """The tolerance is on each table's largest figure, and allows for the solver's stopping rule."""
    for name in FIGURES:
        assert (name in result.tables) == (name in expected.tables) or segment
        if name in expected.tables:
            ours, theirs = result[name], expected[name]
            if segment:
                ours = ours.filter(segment=segment)
                if "origin" in theirs.columns:
                    ours = ours.filter(pl.col("origin").is_in(theirs["origin"].to_list()))
            money = pl.selectors.float() - pl.selectors.by_name(*NOT_MONEY, require_all=False)
            assert ours.select(~money).rows() == theirs.select(~money).rows(), name
            wanted = theirs.select(money).to_numpy() * rate
            scale = np.nanmax(np.abs(wanted), initial=0.0)
            np.testing.assert_allclose(
                ours.select(money).to_numpy(), wanted, rtol=0, atol=tolerance * scale, err_msg=name
            )


@each_book
@given(shapes(), st.sampled_from(["policies", "report lag", "proportional", "prompt"]), st.sampled_from([None, 1, 2]))
def test_deterministic_book_gives_its_truth_by_every_method_and_in_a_backtest(shape, route, window):
    claims, has_claims = generated.repeating_claims(shape, is_prompt=route == "prompt"), shape.layout != "triangle"
    model = {"methods": [*generated.TRIANGLE_METHODS], "loss_ratio": generated.LOSS_RATIO, "latest_origins": window}
    # Claims reported late develop differently here. The layers are exact if they count them all or tell them apart,
    # and the direct model only if there are none.
    if has_claims and route != "prompt":
        routes = {"report lag": {"formula": "C(report_lag)", "interactions": True}, "proportional": {"ibnr": route}}
        model |= routes.get(route, {}) | {"methods": ["layered", *model["methods"]]}
    elif has_claims and shape.development_months == shape.origin_months:
        model["methods"] += generated.CLAIM_METHODS
    if window:  # the last few diagonals alone do not determine the GLM's origins
        model["methods"] = [method for method in model["methods"] if method != "glm"]
    study = study_of(shape, claims, with_policies=has_claims and route == "policies", is_exact=True)
    study |= {"model": model, "ranges": {"methods": []}}
    result = claimlayer.run(study, jobs=1)
    if "refusals" in result.tables:  # where case reserves fall, a log link has no fit, and the GLM says so
        assert (shape.basis, set(result.refusals["method"])) == ("incurred", {"glm"})
        model["methods"].remove("glm")
    for line in shape.lines:
        truth = generated.true_reserves(shape, claims, line)
        for method in model["methods"]:
            reserves = result.estimates.filter(segment=line, method=method)["reserve"]
            np.testing.assert_allclose(reserves, [*truth, sum(truth)], rtol=1e-6, atol=1e-4, err_msg=f"{line} {method}")
            assert result.cash_flows.filter(segment=line, method=method)["amount"].sum() == pytest.approx(
                sum(truth), abs=1e-3
            )
    scored = claimlayer.backtest(study, at=[shape.valuation_date], jobs=1).backtest_origins.drop_nulls("actual")
    if has_claims or shape.months_elapsed == shape.origin_months:
        assert scored.filter(origin=result.record["book"]["origins"][-1]).height == len(shape.lines) * len(
            model["methods"]
        )
    np.testing.assert_allclose(scored["predicted"], scored["actual"], rtol=1e-6, atol=1e-4)


@each_book
@given(shapes(least_segments=2), st.booleans(), st.data())
def test_segments_together_equal_segments_apart(shape, with_policies, data):
    study = study_of(shape, random_claims(shape, recoveries=True), with_policies=with_policies)
    line = data.draw(st.sampled_from(shape.lines[1:]))
    only = {"where": f"line = '{line}'"}
    together, apart = runs_on(study), runs_on(study, losses=only, exposure=only)
    for chosen in several_options(shape, data):
        assert_same_figures(together(chosen), apart(chosen), segment=line)


@each_book
@given(shapes(), st.booleans(), st.sampled_from([0.001, 0.37, 7.0, 1000.0]), st.data())
def test_change_of_currency_unit_scales_every_figure(shape, with_policies, rate, data):
    claims = random_claims(shape, recoveries=False)
    converted = runs_on(study_of(shape, generated.in_other_currency(claims, rate), with_policies=with_policies))
    original = runs_on(study_of(shape, claims, with_policies=with_policies))
    for chosen in several_options(shape, data):
        assert_same_figures(converted(chosen), original(chosen), rate=rate, tolerance=1e-5)


@each_book
@given(shapes(), st.booleans(), st.data())
def test_later_records_change_nothing(shape, with_policies, data):
    claims = random_claims(shape, recoveries=True)
    later = generated.day_of(shape.valuation_month + data.draw(st.integers(1, 40)), 31)
    with_later = runs_on(study_of(shape, claims, until=later, with_policies=with_policies))
    without = runs_on(study_of(shape, claims, until=shape.valuation_date, with_policies=with_policies))
    for chosen in several_options(shape, data):
        assert_same_figures(with_later(chosen), without(chosen), tolerance=0)


@each_book
@given(shapes(), st.booleans(), st.data())
def test_without_recoveries_no_reserve_or_part_of_one_is_negative(shape, with_policies, data):
    run = runs_on(study_of(shape, random_claims(shape, recoveries=False), with_policies=with_policies))
    for chosen in several_options(shape, data):
        assert unexplained_negatives(run(chosen | {"ranges": {"methods": []}}), chosen["model"]) == []


def unexplained_negatives(result, model):
    rounding = -1e-9 * result.estimates["ultimate"].max()
    # A regression on several features can fall below zero, as the paper's layers do. The run must then say so.
    regressions = ["direct", *(["layered", "ensemble"] if "formula" in model else [])]
    warned = [
        method for method in regressions if any(f"{method} projects negative" in text for text in result.warnings)
    ]
    warned += generated.RESTATING_METHODS  # a restated or corrected link may fall below 1
    of_claims = generated.CLAIM_METHODS + generated.PAYMENT_METHODS
    lead = next((method for method in model["methods"] if method in of_claims), None)
    parts = (
        result.estimates.select("method", least=pl.min_horizontal("reserve", "reported", "unreported")),
        result.cash_flows.select("method", least="amount"),
        result.claims.select(method=pl.lit(lead, pl.String), least="reserve"),
    )
    return pl.concat(parts).filter(pl.col("least") < rounding, ~pl.col("method").is_in(warned)).rows()


def changes_for(shape, origins):
    """One setting each, under the name by which a warning would know it."""
    second_age = shape.first_age + shape.development_months
    changes = {
        "model.exclude": st.builds(
            lambda origin, age: [{"origin": origin, "age": age}],
            st.sampled_from(origins[:2]),
            st.sampled_from([shape.first_age, second_age]),
        ),
        "model.latest_origins": st.sampled_from([1, 9]),
        "model.factors": st.just({second_age: 7.5}),
        "model.tail": st.just(1.3),
        "model.tail_sd": st.just(0.05),
        "model.per_exposure": st.just(True),
        "model.loss_ratio": st.just(0.5),
        "model.loss_ratio_cv": st.just(0.2),
        "model.glm": st.just({"origins": "trend"}),
        "model.direct": st.just({"weights": "equal"}),
        "model.inflation": st.sampled_from([0.2, "fitted"]),
        "model.future_inflation": st.just(0.2),
        "model.joint": st.just({"credibility": False}),
        "model.ensemble": st.sampled_from([{"weights": {"layered": 0.9, "joint": 0.1}}, {"restate": False}]),
        "model.ibnr": st.just("proportional"),
        "model.interactions": st.just(True),
        "ranges.seed": st.just(5),
        "ranges.weights": st.just("multinomial"),
        "ranges.systemic": st.just({"calendar": 0.3}),
        "ranges.odp": st.just({"process": "none"}),
        "ranges.dependence": st.just({"method": "normal", "correlation": 0.9}),
        "report.risk_margin": st.just(90),
        "calendar.last_origin": st.just("whole"),
    }
    if shape.layout != "triangle":
        changes["model.formula"] = st.just("kind")
    return st.sampled_from(sorted(changes)).flatmap(lambda key: st.tuples(st.just(key), changes[key]))


@each_book
@given(shapes(), st.booleans(), st.data())
def test_each_setting_changes_a_figure_or_is_reported_as_unused(shape, with_policies, data):
    study = study_of(shape, random_claims(shape, recoveries=False), with_policies=with_policies)
    run, origins = runs_on(study), claimlayer.read_book(study).origins
    for chosen in several_options(shape, data):
        assert_setting_acts_or_is_reported(run, chosen, *data.draw(changes_for(shape, origins)))


def assert_setting_acts_or_is_reported(run, chosen, key, value):
    section, name = key.split(".")
    method = chosen["model"]["methods"][0]
    model = {other: given for other, given in chosen["model"].items() if other != name or name == "loss_ratio"}
    plain = chosen | {"model": model | {"methods": [method]}}
    try:
        without, given_it = run(plain), run(plain | {section: plain.get(section, {}) | {name: value}})
    except claimlayer.InputError as error:  # a refusal is no silence
        assert str(error).startswith(method)
        return
    is_same = all(
        table in given_it.tables and given_it[table].equals(without[table])
        for table in FIGURES
        if table in without.tables
    )
    is_refused = "refusals" in given_it.tables
    is_reported = any(key in warning and "not used" in warning for warning in given_it.warnings)
    assert not is_same or is_refused or is_reported, (key, value, plain)
