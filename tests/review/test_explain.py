import itertools

import numpy as np
import polars as pl
import pytest

import claimlayer
from books import CREDIT_MIX_LINKS, column, history_study, naive_links, random_claims, refusal, total
from claimlayer.review.explain.walk import _shares


def test_walk_adds_up_and_shares_covariates_whatever_their_order():
    claims, names = random_claims(0, count=1500), ["kind", "region", "age"]
    result = claimlayer.run(claims.study(model={"formula": "kind * region + age"}))
    walk = result.mix
    assert walk["step"].to_list() == ["chain_ladder", "development_from_zero", *names]
    assert (walk["reserve"][0], walk["reserve"][-1]) == pytest.approx(
        [column(result.estimates, method)[-1] for method in ("chain_ladder", "layered")], rel=1e-12
    )
    terms = {"kind": {"kind"}, "region": {"region"}, "age": {"age"}, "kind:region": {"kind", "region"}}
    reserves = {
        frozenset(used): total(
            claims.study(model={"formula": " + ".join(term for term, needs in terms.items() if needs <= set(used))})
        )
        for size in range(4)
        for used in itertools.combinations(names, size)
    }
    assert walk["reserve"][1] == pytest.approx(reserves[frozenset()])
    for name, change in walk[2:].select("step", "change").rows():
        before = [frozenset(order[: order.index(name)]) for order in itertools.permutations(names)]
        assert change == pytest.approx(np.mean([reserves[used | {name}] - reserves[used] for used in before]), abs=1e-4)


def test_shares_of_many_covariates_are_exact_for_pairs_and_always_add_up():
    names = list("abcdefg")
    assert _shares(lambda used: len(used) + 4 * ({"a", "b"} <= used), names) == pytest.approx([3, 3, 1, 1, 1, 1, 1])
    assert sum(_shares(lambda used: len(used) ** 3, names)) == pytest.approx(343)


def test_difference_is_noise_only_without_a_changing_mix():
    for mix, is_noise in (((0.3, 0.75), False), (0.5, True)):
        history = claimlayer.simulate(mix=mix, slowdown=1 if is_noise else 1.25)
        result = claimlayer.run(history_study(history, ranges={"methods": ["case", "case_chain_ladder"]}))
        gaps = np.subtract(
            *(column(result.draws.filter(origin="total"), method) for method in ("case", "case_chain_ladder"))
        )
        assert result.mix_difference.row(0)[2:] == (*map(pytest.approx, np.percentile(gaps, (5, 95))), is_noise)


def test_drift_patterns_and_implied_links_match_sums_by_hand():
    claims = random_claims(1, count=1500)
    result = claimlayer.run(claims.study(model={"formula": "kind + age"}))
    of_level = claims.take(claims.covariates["kind"] == "b")
    drift = result.drift.filter(covariate="kind", level="b")
    np.testing.assert_allclose(
        drift["claims_share"], np.bincount(of_level.origin[of_level.known]) / np.bincount(claims.origin[claims.known])
    )
    np.testing.assert_allclose(drift["loss_share"], np.fliplr(of_level.triangle() / claims.triangle()).diagonal())
    np.testing.assert_allclose(result.patterns.filter(level="b")["link"][:-1], naive_links(of_level.triangle()))
    np.testing.assert_allclose(column(result.links, "chain_ladder", "link")[:-1], naive_links(claims.triangle()))
    assert result.drift.filter(covariate="age")["level"].n_unique() == 4


def test_screen_ranks_first_the_column_that_both_drifts_and_predicts():
    study = history_study(claimlayer.simulate(covariates=1, effect=0.2), "wide")
    noise = pl.Series(np.random.default_rng(0).normal(size=5000))
    source = study.losses.source.with_columns(drifts=noise + pl.col("accident_date").dt.year() / 3, noise=noise)
    study = study.replace(losses={"source": source}, model={"screen": ["noise", "drifts", "x1", "credit"]})
    screen = claimlayer.run(study).screen
    assert screen.filter("matters").select("rank", "covariate").rows() == [(1, "credit")]
    assert screen.filter(covariate="drifts")["drift_p"][0] < 1e-6
    assert screen.filter(covariate="x1")["development_p"][0] < 1e-6
    assert screen["reserve_effect"][0] == pytest.approx(total(study) - total(study.replace(model={"formula": "x1"})))


def test_what_if_gives_the_reserve_at_that_mix():
    study = history_study(
        claimlayer.simulate(shock=0, log_sd=0),
        model={"what_if": [{"covariate": "credit", "shares": {"Good": 1}}, {"covariate": "credit", "origin": 1990}]},
    )
    result = claimlayer.run(study)
    good, as_1990 = result.what_if.partition_by("mix")
    links = CREDIT_MIX_LINKS
    latest, share = (
        column(result.estimates, "layered", "latest")[-2],
        result.drift.filter(level="bad")["claims_share"][0],
    )
    assert good["reserve"][-2] == pytest.approx(latest * (links.prod() - 1), rel=1e-4)  # payments are in whole cents
    # Bad credit develops 1.25 times as much at each age.
    assert as_1990["reserve"][-2] == pytest.approx(
        latest * ((1 - share) * links.prod() + share * (1.25 * links - 0.25).prod() - 1), rel=1e-4
    )
    assert "is not a level" in refusal(study.replace(model={"what_if": {"covariate": "credit", "shares": {"fair": 1}}}))


def test_actual_against_expected_balances_by_layer_and_level_and_shows_a_calendar_shock():
    claims = random_claims(2, count=3000, messy=False)
    claims.payments[claims.origin[:, None] + np.arange(5) == 3] *= 2
    table = claimlayer.run(claims.study(model={"formula": "kind"})).actual_expected
    np.testing.assert_allclose(table.filter(pl.col("by").is_in(["layer", "kind"]))["ratio"], 1)
    np.testing.assert_allclose(
        table.group_by("by").agg(pl.col("actual").sum())["actual"], np.nansum(np.diff(claims.triangle()))
    )
    assert table.filter(by="calendar period").sort("z")["group"][-1] == "2018-12-31"


def test_influence_finds_the_claim_that_moves_a_link_and_gives_its_exact_effect():
    claims = random_claims(3)
    claims.payments[5, 4] += 30_000
    model = {"formula": "kind + age"}
    top = claimlayer.run(claims.study(model=model)).influence.row(0, named=True)
    without = claims.take(np.arange(600) != 5)
    assert (top["claim_id"], top["reserve"]) == ("5", 0)
    assert top["effect"] == pytest.approx(total(claims.study(model=model)) - total(without.study(model=model)))


def test_whole_books_walk_adds_up_when_one_segment_has_a_step_of_its_own():
    judgement = {"segment": "s", "factors": {"24-36": 1.8}, "reason": "Any."}
    result = claimlayer.run(random_claims(0).study(segments="region", model={"formula": "kind"}, judgement=judgement))
    walk = result.mix.filter(segment="all")
    assert walk["step"].to_list() == ["chain_ladder", "without_selected_factors", "development_from_zero", "kind"]
    assert walk["reserve"][0] + walk["change"].sum() == pytest.approx(result.reserve)
    assert walk["reserve"][-1] == pytest.approx(result.reserve)
