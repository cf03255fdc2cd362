"""What must hold for any book and any mix of options."""

import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import claimlayer
import drawn_options
import generated
from drawn_forms import FILE_FORMS, RECORD_FORMS, written
from drawn_options import merged, options
from generated import random_claims, shapes, study_of
from property_runs import FIGURES, NO_RANGES, assert_same_figures, each_book, run, run_unless_refused


def keys_in(settings, prefix=""):
    for key, value in settings.items():
        yield f"{prefix}{key}"
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from keys_in(inner, f"{prefix}{key}.")


def test_every_key_of_a_study_is_drawn(tmp_path):
    drawn, numbers = set(keys_in(drawn_options.plain_options([], []))), itertools.count()
    for layout, record_forms in RECORD_FORMS.items():
        shape = generated.Shape(layout, 12, 12, 12, 4, 12, 31, "paid", (0,), False, 0)
        study = study_of(shape, generated.repeating_claims(shape), with_policies=True)
        for kind in (drawn_options.model_options, drawn_options.review_options, drawn_options.range_options):
            drawn.update(*map(keys_in, kind(shape)))
        for forms in itertools.product(record_forms, FILE_FORMS if layout in ("wide", "triangle") else FILE_FORMS[:1]):
            folder = tmp_path / str(next(numbers))
            folder.mkdir()
            drawn.update(keys_in(written(shape, study, *forms, folder)))
    assert [key for key in drawn_options.keys_of(claimlayer.Study) if key not in drawn] == []


@each_book
@given(shapes(), st.sampled_from(FILE_FORMS), st.data())
def test_book_gives_the_same_reserve_however_it_is_written(shape, file_form, data):
    study = study_of(shape, random_claims(shape, recoveries=True))
    chosen = drawn_options.plain_options(["bornhuetter_ferguson"], [])
    with tempfile.TemporaryDirectory() as folder:
        other = written(shape, study, data.draw(st.sampled_from(RECORD_FORMS[shape.layout])), file_form, Path(folder))
        assert_same_figures(run(other, chosen), run(study, chosen), tables=["estimates"])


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
    line, first = shape.lines[-1], shape.first_origins[-1]
    only = {"where": f"line = '{line}'"}
    # The options are those that the segment can take alone, and none that join it to the others.
    alone = replace(shape, first_origins=(0,), n_origins=shape.n_origins - first, skipped=(len(shape.lines) - 1, first))
    chosen = merged(data.draw(options(alone))(), {"model": {"pool": False}, "ranges": {"shift": None}})
    chosen["ranges"].pop("dependence", None)
    # Links that are typed past a young segment's last age take the Book's ages, and alone it has no more.
    assume(not any(keys.get("interpolate") for keys in [chosen["model"], *chosen.get("judgement", [])]))
    apart = run_unless_refused(study, chosen, {"losses": only, "exposure": only})
    together = run(study, chosen)
    own = pl.col("segment") == line
    assert_same_figures(together, apart, where=own & pl.col("origin").is_in([*alone.origins, "total"]))
    assert_same_figures(together, apart, where=own, tables=["cash_flows", "net_cash_flows", "risk_margin"])


@each_book
@given(shapes(), st.booleans(), st.sampled_from([0.001, 0.37, 7.0, 1000.0]), st.data())
def test_change_of_currency_unit_scales_every_figure(shape, with_policies, rate, data):
    claims, in_unit = random_claims(shape, recoveries=False), data.draw(options(shape))
    original = run_unless_refused(study_of(shape, claims, with_policies=with_policies), in_unit())
    converted = run(
        study_of(shape, generated.in_other_currency(claims, rate), with_policies=with_policies), in_unit(rate)
    )
    assert_same_figures(converted, original, rate=rate, tolerance=1e-5)


def test_resampled_age_with_no_payments_is_the_same_in_any_currency_unit():
    shape = generated.Shape("payments", 12, 6, 6, 4, 6, 31, "paid", (0, 0), False, 6)
    chosen = merged(drawn_options.plain_options(["glm"], ["case"]), {"model": {"per_exposure": True}})
    claims = random_claims(shape, recoveries=False)
    converted = run(study_of(shape, generated.in_other_currency(claims, 1000.0)), chosen)
    assert_same_figures(converted, run(study_of(shape, claims), chosen), rate=1000.0, tolerance=1e-5)


@each_book
@given(shapes(), st.booleans(), st.data())
def test_later_records_change_nothing(shape, with_policies, data):
    claims, chosen = random_claims(shape, recoveries=True), data.draw(options(shape))()
    later = generated.day_of(shape.valuation_month + data.draw(st.integers(1, 40)), 31)
    without = run_unless_refused(
        study_of(shape, claims, until=shape.valuation_date, with_policies=with_policies), chosen
    )
    assert_same_figures(
        run(study_of(shape, claims, until=later, with_policies=with_policies), chosen), without, tolerance=0
    )


@each_book
@given(shapes(), st.booleans(), st.data())
def test_without_recoveries_no_reserve_or_part_of_one_is_negative(shape, with_policies, data):
    study = study_of(shape, random_claims(shape, recoveries=False), with_policies=with_policies)
    chosen = data.draw(options(shape))()
    assert unexplained_negatives(run_unless_refused(study, chosen, NO_RANGES), chosen["model"]) == []


def test_ensemble_gives_no_negative_amount_in_the_first_month_of_a_quarter():
    shape = generated.Shape("wide", 3, 3, 12, 5, 1, 31, "incurred", (0, 2, 1), True, 288)
    chosen = drawn_options.plain_options(["ensemble"], [])
    assert (
        unexplained_negatives(run(study_of(shape, random_claims(shape, recoveries=False)), chosen), chosen["model"])
        == []
    )


def test_benchmark_too_low_for_the_months_to_come_takes_no_ultimate_below_what_is_paid():
    shape = generated.Shape("triangle", 12, 12, 12, 4, 1, 31, "incurred", (0, 0, 0), True, 439)
    chosen = drawn_options.plain_options(["chain_ladder"], [])
    chosen["model"] |= {"benchmark": {"1-13": 2.0, "13-25": 1.3}}
    result = run(study_of(shape, random_claims(shape, recoveries=False)), chosen)
    assert unexplained_negatives(result, chosen["model"]) == []


def test_benchmark_below_a_link_makes_no_claim_fall():
    shape = generated.Shape("snapshots", 6, 6, 6, 4, 3, 15, "incurred", (0, 0, 0), False, 2172)
    chosen = drawn_options.plain_options(["layered"], [])
    chosen["model"] |= {"exclude_diagonals": ["2012-03-15"], "benchmark": {"3-9": 2.0, "9-15": 1.3, "15-21": 1.02}}
    result = run(study_of(shape, random_claims(shape, recoveries=False)), chosen)
    assert unexplained_negatives(result, chosen["model"]) == []


def test_benchmark_past_a_young_segment_gives_what_typed_links_do_whatever_else_is_in_the_book():
    shape = generated.Shape("payments", 3, 3, 12, 5, 2, 31, "paid", (0, 1), False, 658)
    study, only = study_of(shape, random_claims(shape, recoveries=True)), {"where": "line = 'line 1'"}
    plain, pattern = drawn_options.plain_options([], []), {"11-14": 1.02, "14-ult": 1.03}
    typed = run(study, plain, {"model": {"factors": pattern}})
    rows = (pl.col("segment") == "line 1") & (pl.col("origin") != shape.origins[0])
    for book in ({}, {"losses": only, "exposure": only}):
        leaning = run(study, plain, {"model": {"benchmark": pattern}}, book)
        assert_same_figures(leaning, typed, where=rows, tables=["estimates"])
        paid_in = [result.cash_flows.filter(segment="line 1")["period_end"].to_list() for result in (leaning, typed)]
        assert paid_in[0] == paid_in[1]


def unexplained_negatives(result, model):
    rounding = -1e-9 * result.estimates["ultimate"].max()
    # A regression on several features can fall below zero, as the paper's layers do. The run must then say so.
    regressions = ["direct", *(["layered", "ensemble"] if "formula" in model else [])]
    warned = [
        method for method in regressions if any(f"{method} projects negative" in text for text in result.warnings)
    ]
    warned += generated.RESTATING_METHODS  # a restated or corrected link may fall below 1
    warned += ["expected_losses", "selected"]  # an ultimate that is given may be below what has been paid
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
        "model.benchmark": st.just({second_age: 7.5}),
        "model.pool": st.just(True),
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
    key, value = data.draw(changes_for(shape, shape.origins))
    methods, ranges = (
        data.draw(st.sampled_from(names(shape))) for names in (drawn_options.methods_for, drawn_options.ranges_for)
    )
    assume(shape.layout != "triangle" or ranges != "predictive" or methods == "ensemble")  # whose range that is
    chosen = merged(
        drawn_options.plain_options([methods], [ranges]), data.draw(st.sampled_from(drawn_options.model_options(shape)))
    )
    section, name = key.split(".")
    method = chosen["model"]["methods"][0]
    model = {other: given for other, given in chosen["model"].items() if other != name or name == "loss_ratio"}
    plain = chosen | {"model": model | {"methods": [method]}}
    try:
        without, given_it = run(study, plain), run(study, plain | {section: plain.get(section, {}) | {name: value}})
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
