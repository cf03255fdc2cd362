"""What must hold where judgements, selections, caps, treaties and an earlier run meet each other and the options."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from hypothesis import assume, given
from hypothesis import strategies as st

import claimlayer
import drawn_options
import generated
from claimlayer.api.commands import outcome_of
from claimlayer.methods.registry import METHODS
from claimlayer.report.read_back.read_back import read_selections
from claimlayer.report.workbook.workbook import write_workbook
from drawn_options import merged, options
from generated import random_claims, shapes, study_of
from property_runs import NO_RANGES, assert_same_figures, each_book, run, run_unless_refused

WITH_CLAIMS = ("transactions", "payments", "snapshots", "wide")
AVERAGES = ["volume", "simple", "regression"]
ROUNDING = {"rtol": 1e-7, "atol": 1e-4}  # the solver's stopping rule, and amounts that should be nothing


def own_links(result):
    """Entries that type every link that is an average, at the value that it has."""
    links = result.link_averages.filter(pl.col("source").is_in(AVERAGES), pl.col("selected") > 0)
    return [
        {"segment": segment, "basis": basis, "factors": dict(rows.select("ages", "selected").rows()), "reason": "Own."}
        for (segment, basis), rows in links.group_by("segment", "measure", maintain_order=True)
        if basis != "reported_count"
    ]


@each_book
@given(shapes(), st.booleans(), st.data())
def test_settings_at_their_neutral_values_change_nothing(shape, with_policies, data):
    study = study_of(shape, random_claims(shape, recoveries=True), with_policies=with_policies)
    chosen = data.draw(options(shape))()
    # These methods' links are of a restated triangle, so the chain ladder's are not their own.
    assume(not any(method.startswith("berquist_sherman") for method in chosen["model"]["methods"]))
    plain = run_unless_refused(study, chosen)
    # Nor are they those of Verrall's models, where the study gives them a prior, or an average that they do not take.
    is_by_volume = not any(
        {"average", "drop_high"} & set(keys) for keys in [chosen["model"], *chosen.get("judgement", [])]
    )
    is_own = is_by_volume and "bayes" not in chosen["ranges"]
    assume(is_own or not any(name.startswith("verrall") for name in chosen["ranges"]["methods"]))
    recorded = plain.record["settings"]  # which has every default written out
    defaults = {key: recorded[key] for key in ("model", "selection", "report", "calendar", "memory_limit", "format")}
    neutral = {"judgement": own_links(plain), "reinsurance": [{"quota_share": 0.0, "subject": "gross"}]}
    if "pool" not in chosen["model"]:
        neutral["model"] = {"pool": ["line"]}  # each segment is then a pool of its own
    if shape.layout != "triangle":
        neutral["reinsurance"].append({"retention": 1e12, "subject": "net"})
    result = run(merged(study, chosen) | defaults, neutral)
    assert_same_figures(result, plain, tables=["estimates", "ranges", "cash_flows", "claims", "large_losses"])
    if "net" in plain.tables:
        assert_same_figures(result, plain, tables=["net", "net_cash_flows"])
    else:
        np.testing.assert_allclose(result.net["ceded"], 0, atol=1e-7 * result.summary["ultimate"].abs().max())


@each_book
@given(shapes(least_segments=2), st.sampled_from(["paid", "incurred"]), st.data())
def test_judgement_for_one_segment_and_basis_changes_no_other(shape, basis, data):
    study = study_of(shape, random_claims(shape, recoveries=True))
    chosen = merged(data.draw(options(shape))(), {"model": {"pool": False}, "ranges": {"shift": None}})
    chosen["ranges"].pop("dependence", None)
    chosen["model"]["methods"].append("chain_ladder_incurred" if shape.basis == "paid" else "berquist_sherman")
    keys = data.draw(st.sampled_from([keys for keys in drawn_options.patterns(shape) if "ensemble" not in keys]))
    judged = run_unless_refused(
        study, chosen, {"judgement": [keys | {"segment": shape.lines[-1], "basis": basis, "reason": "Drawn."}]}
    )
    plain = run_unless_refused(study, chosen)
    assert_same_figures(judged, plain, where=pl.col("segment").is_in(shape.lines[:-1]))

    def can_take_it(method):
        is_typed_link = keys.keys() <= {"factors", "interpolate"}
        if is_typed_link and "model.factors" not in method.honours:
            return False
        return method.takes_tail_of_study or (method.basis or shape.basis) == basis

    apart = [name for name, method in METHODS.items() if name != "selected" and not can_take_it(method)]
    tables = ["estimates", "cash_flows", "large_losses", "net"]
    assert_same_figures(judged, plain, where=pl.col("method").is_in(apart), tables=tables)


def by_method(table, column):
    """For each method, a column summed by segment."""
    return table.group_by("segment", "method").agg(pl.col(column).sum().alias("sum"))


def assert_equal_on(keys, table, other, column, other_column):
    both = table.select(*keys, ours=column).join(other.select(*keys, theirs=other_column), on=keys)
    assert len(both) == len(table)
    np.testing.assert_allclose(both["ours"], both["theirs"], **ROUNDING)


@each_book
@given(shapes(WITH_CLAIMS), st.floats(0.05, 0.95), st.integers(1, 14), st.data())
def test_parts_add_up_and_a_selection_is_its_members(shape, weight, months, data):
    claims, chosen = random_claims(shape, recoveries=True), data.draw(options(shape))()
    other = "layered" if shape.layout == "payments" else "chain_ladder_incurred"
    weights = {"chain_ladder": weight, other: 1 - weight}
    review = {"large_losses": {"threshold": 900}, "reinsurance": [{"retention": 1200}], "report": {"discount": 0.05}}
    chosen = merged(chosen, review, NO_RANGES) | {"selection": {"weights": weights}}
    earlier = shape.months_earlier(
        min(months, shape.origin_months) if shape.layout != "wide" else shape.development_months
    )
    before = run(study_of(earlier, claims), drawn_options.plain_options(chosen["model"]["methods"], []))
    result = run_unless_refused(study_of(shape, claims), chosen, previous=before)

    cells, totals = ["segment", "method", "origin"], result.estimates.filter(origin="total")
    assert_equal_on(cells, result.large_losses, result.estimates, pl.col("capped") + pl.col("excess"), "reserve")
    assert_equal_on(cells, result.net, result.estimates, pl.col("ceded") + pl.col("net"), "reserve")
    assert_equal_on(cells[:2], by_method(result.cash_flows, "amount"), totals, "sum", "reserve")
    for part in ("ceded", "net"):
        assert_equal_on(
            cells[:2], by_method(result.net_cash_flows, part), result.net.filter(origin="total"), "sum", part
        )

    linear = [("estimates", "reserve"), ("large_losses", "excess"), ("net", "ceded"), ("cash_flows", "discounted")]
    for name, column in [*linear, ("net_cash_flows", "net_discounted")]:
        rows = result[name].filter(pl.col("segment").is_in(totals.filter(method="selected")["segment"].implode()))
        signed = pl.col(column) * pl.col("method").replace_strict(weights | {"selected": -1.0}, default=0.0)
        gaps = rows.group_by("segment", rows.columns[2]).agg(signed.sum())[column]
        np.testing.assert_allclose(gaps, 0, atol=1e-9 * result.summary["ultimate"].abs().max(), err_msg=name)

    moved = result.movement.filter(origin="total", segment=result.summary["segment"][-1])["change"].sum()
    np.testing.assert_allclose(before.summary["ultimate"][-1] + moved, result.summary["ultimate"][-1], **ROUNDING)


def test_selection_cedes_what_its_members_do_where_one_has_a_negative_reserve():
    shape = generated.Shape("wide", 6, 6, 12, 5, 1, 31, "paid", (0, 2, 1), True, 47)
    model = {"methods": ["chain_ladder"], "factors": {"1-7": 2.0, "7-13": 0.5}}
    model |= {"tail_curve": "exponential", "tail_fit_from": 7, "tail_attach": 19}
    selection = {"weights": {"chain_ladder": 0.9, "chain_ladder_incurred": 0.1}}
    chosen = {"model": model, "selection": selection, "reinsurance": [{"retention": 1200}]}
    result = run(study_of(shape, random_claims(shape, recoveries=True)), chosen, NO_RANGES)
    ceded = dict(result.net.filter(segment="line 0", origin="2013H1").select("method", "ceded").rows())
    assert ceded["chain_ladder"] < 0
    np.testing.assert_allclose(ceded["selected"], 0.9 * ceded["chain_ladder"] + 0.1 * ceded["chain_ladder_incurred"])


@each_book
@given(shapes(WITH_CLAIMS), st.sampled_from([60.0, 300.0, 900.0]), st.booleans())
def test_deterministic_book_gives_each_part_as_a_loop_over_its_claims_does(shape, threshold, types_links):
    claims = generated.repeating_claims(shape)
    tower = [
        {"retention": threshold, "limit": 200.0},
        {"retention": threshold + 200, "limit": 500.0, "subject": "gross"},
    ]
    chosen = {
        "model": {"methods": ["chain_ladder", "layered"], "ibnr": "proportional"},
        "selection": {"weights": {"chain_ladder": 0.3, "layered": 0.7}},
        "large_losses": {"threshold": threshold},
        "reinsurance": [*tower, {"quota_share": 0.25}],
    }
    result = run(study_of(shape, claims), chosen, NO_RANGES)
    if types_links:
        result = run(study_of(shape, claims), chosen, NO_RANGES, {"judgement": own_links(result)})
    parts = {
        ("large_losses", "capped"): lambda losses: min(losses, threshold),
        ("net", "net"): lambda losses: 0.75 * (losses - min(max(losses - threshold, 0), 700)),
    }
    for (table, column), kept in parts.items():
        for line in shape.lines:
            truth = generated.naive_parts(shape, claims, line, kept)
            for method in ("selected", "chain_ladder", "layered"):
                found = result[table].filter(segment=line, method=method)[column]
                np.testing.assert_allclose(
                    found, [*truth, sum(truth)], rtol=1e-6, atol=1e-4, err_msg=f"{column} {method}"
                )


@each_book
@given(
    shapes(),
    st.sampled_from(["chain_ladder", "bornhuetter_ferguson", "cape_cod", "layered"]),
    st.sampled_from([None, "links", "tail", "named tail"]),
    st.data(),
)
def test_time_passing_on_a_deterministic_book_brings_only_new_accidents(shape, method, typed, data):
    assume(method != "layered" or (shape.layout != "triangle" and typed != "named tail"))
    shape, has_tail = replace(shape, n_origins=6, first_origins=(0, 1)), typed in ("tail", "named tail")
    months = data.draw(st.integers(1, shape.origin_months))
    if shape.layout in ("wide", "triangle"):  # these hold only today's ages, and the run says so at any others
        months += -months % shape.development_months
    if has_tail:  # a part origin's tail is a whole origin's, which is not exact
        shape, months = replace(shape, months_elapsed=shape.origin_months, valuation_day=31), shape.origin_months
    earlier, claims = shape.months_earlier(months), generated.repeating_claims(shape, is_short=not has_tail)
    chosen = {"model": {"methods": [method], "loss_ratio": generated.LOSS_RATIO, "ibnr": "proportional"}}

    def review(at, previous=None):
        study = merged(study_of(at, claims, is_exact=True, has_run_off=True), chosen, NO_RANGES)
        entries = own_links(run(study)) if typed == "links" else []
        for line, first in zip(at.lines, at.first_origins, strict=True) if has_tail else ():
            last_age = (earlier.n_origins - first) * earlier.origin_months
            tails = {
                "tail": {"tail": generated.true_tail(at, claims, line)},
                "named tail": {"factors": {f"{last_age}-ult": generated.true_tail(earlier, claims, line)}},
            }
            entries.append(tails[typed] | {"segment": line, "reason": "True."})
        return run(study, {"judgement": entries}, previous=previous)

    steps = review(shape, review(earlier)).movement
    since = [claim for claim in claims if earlier.valuation_date < claim.accident <= shape.valuation_date]
    new = steps.filter(step="new_origins", segment="all", origin="total")["change"][0]
    np.testing.assert_allclose(steps.filter(pl.col("step") != "new_origins")["change"], 0, atol=1e-3)
    np.testing.assert_allclose(new, sum(event[1] for claim in since for event in claim.events), rtol=1e-6, atol=1e-3)


@each_book
@given(shapes(), st.data())
def test_workbook_that_is_read_back_untouched_adds_nothing(shape, data):
    study = merged(study_of(shape, random_claims(shape, recoveries=True)), data.draw(options(shape))(), NO_RANGES)
    since = data.draw(st.sampled_from(drawn_options.review_options(shape)))
    result = run_unless_refused(study)
    with tempfile.TemporaryDirectory() as folder:
        write_workbook(outcome_of(result), Path(folder) / "reserves.xlsx")
        found = read_selections(claimlayer.Study(**study), Path(folder) / "reserves.xlsx")
        assert (found.toml(), found.notes) == ("", [])
        run_unless_refused(study, since)
        assert read_selections(claimlayer.Study(**merged(study, since)), Path(folder) / "reserves.xlsx").toml() == ""
