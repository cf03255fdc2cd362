"""What must hold for any book and any mix of options.

The examples are the same in every run. `make validate ONLY=properties` draws far more of them.
"""

import os

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import claimlayer
import generated
from generated import options, random_claims, shapes, study_of

EXAMPLES = int(os.environ.get("PROPERTY_EXAMPLES", 10))
each_combination = settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # a run takes too long for shrinking to pay
)
FIGURES = ("estimates", "ranges", "cash_flows", "claims", "risk_margin")
NOT_MONEY = ("percentile",)


def run(study, **changes):
    return claimlayer.run(claimlayer.Study(**study).replace(**changes), jobs=1)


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


@each_combination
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
    result = run(study)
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


@each_combination
@given(shapes(least_segments=2), st.booleans(), st.data())
def test_segments_together_equal_segments_apart(shape, with_policies, data):
    study = study_of(shape, random_claims(shape, recoveries=True), with_policies=with_policies) | data.draw(
        options(shape)
    )
    line = data.draw(st.sampled_from(shape.lines[1:]))
    only = {"where": f"line = '{line}'"}
    assert_same_figures(run(study), run(study, losses=only, exposure=only), segment=line)


@each_combination
@given(shapes(), st.booleans(), st.sampled_from([0.001, 0.37, 7.0, 1000.0]), st.data())
def test_change_of_currency_unit_scales_every_figure(shape, with_policies, rate, data):
    claims, chosen = random_claims(shape, recoveries=False), data.draw(options(shape))
    ours, theirs = (
        run(study_of(shape, converted, with_policies=with_policies) | chosen)
        for converted in (generated.in_other_currency(claims, rate), claims)
    )
    assert_same_figures(ours, theirs, rate=rate, tolerance=1e-5)


@each_combination
@given(shapes(), st.booleans(), st.data())
def test_later_records_change_nothing(shape, with_policies, data):
    claims, chosen = random_claims(shape, recoveries=True), data.draw(options(shape))
    later = data.draw(st.integers(1, 40))
    ours, theirs = (
        run(study_of(shape, claims, until=until, with_policies=with_policies) | chosen)
        for until in (generated.day_of(shape.valuation_month + later, 31), shape.valuation_date)
    )
    assert_same_figures(ours, theirs, tolerance=0)


@each_combination
@given(shapes(), st.booleans(), st.data())
def test_without_recoveries_no_reserve_or_part_of_one_is_negative(shape, with_policies, data):
    study = study_of(shape, random_claims(shape, recoveries=False), with_policies=with_policies) | data.draw(
        options(shape)
    )
    result = run(study, ranges={"methods": []})
    rounding = -1e-9 * result.estimates["ultimate"].max()
    # A regression on several features can fall below zero, as the paper's layers do. The run must then say so.
    regressions = ["direct", *(["layered"] if "formula" in study["model"] else [])]
    warned = [
        method for method in regressions if any(f"{method} projects negative" in text for text in result.warnings)
    ]
    lead = next((method for method in study["model"]["methods"] if method in generated.CLAIM_METHODS), None)
    parts = (
        result.estimates.select("method", least=pl.min_horizontal("reserve", "reported", "unreported")),
        result.cash_flows.select("method", least="amount"),
        result.claims.select(method=pl.lit(lead, pl.String), least="reserve"),
    )
    assert pl.concat(parts).filter(pl.col("least") < rounding, ~pl.col("method").is_in(warned)).rows() == []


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


@each_combination
@given(shapes(), st.booleans(), st.data())
def test_each_setting_changes_a_figure_or_is_reported_as_unused(shape, with_policies, data):
    study = study_of(shape, random_claims(shape, recoveries=False), with_policies=with_policies) | data.draw(
        options(shape)
    )
    methods = study["model"]["methods"][:1]
    key, value = data.draw(changes_for(shape, claimlayer.read_book(study).origins))
    section, name = key.split(".")
    if name != "loss_ratio":
        study["model"].pop(name, None)
    try:
        without, given_it = (
            run(study, **{"model": {"methods": methods}} | change)
            for change in ({}, {section: {name: value} | ({"methods": methods} if section == "model" else {})})
        )
    except claimlayer.InputError as error:  # a refusal is no silence
        assert str(error).startswith(methods[0])
        return
    is_same = all(
        table in given_it.tables and given_it[table].equals(without[table])
        for table in FIGURES
        if table in without.tables
    )
    is_refused = "refusals" in given_it.tables
    assert not is_same or is_refused or any(key in warning and "not used" in warning for warning in given_it.warnings)
