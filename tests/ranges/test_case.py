from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import claimlayer
from books import END_1999, column, history_study, random_claims
from claimlayer.book import segment, weighting
from claimlayer.ranges import weights
from claimlayer.ranges.poisson_draws import poisson_table, poisson_weights
from claimlayer.ranges.weights import MultinomialWeights, PoissonWeights
from claimlayer.runtime import threads
from claimlayer.runtime.streams import Stream

RANGES = {"methods": None, "replicates": 300}


def assert_same_figures(first, second, names=("estimates", "ranges", "coefficients", "draws")):
    for name in names:
        assert_frame_equal(first[name], second[name], check_exact=True)


@pytest.fixture(scope="module")
def study():
    return history_study(claimlayer.simulate("credit-mix-late", claims=1500, covariates=1), ranges=RANGES)


def test_one_seed_gives_the_same_figures_with_one_or_two_jobs(study):
    assert_same_figures(claimlayer.run(study, jobs=1), claimlayer.run(study, jobs=2))


@pytest.mark.parametrize("claim_id", ["claim_id", []])
def test_shuffled_rows_give_the_same_figures(study, claim_id):
    study = study.replace(losses={"claim_id": claim_id}, exposure=None)
    shuffled = study.replace(losses={"source": study.losses.source.sample(fraction=1, shuffle=True, seed=1)})
    assert_same_figures(claimlayer.run(study), claimlayer.run(shuffled))


def test_another_seed_gives_other_draws_and_seed_0_is_a_seed(study):
    first, again, other = (
        claimlayer.run(study.replace(ranges={"seed": seed})).ranges.filter(origin="total")["sd"] for seed in (0, 0, 1)
    )
    assert first.equals(again)
    assert (first != other).all()


@pytest.mark.parametrize("layout", ["transactions", "snapshots"])
def test_nothing_after_the_valuation_date_changes_a_figure(layout):
    study = history_study(claimlayer.simulate("credit-mix-late", claims=1500), layout, ranges=RANGES)
    source, is_later = study.losses.source, pl.col("date") > END_1999
    altered = source.with_columns(
        paid=pl.when(is_later).then(pl.col("paid") * 1e9).otherwise("paid"),
        credit=pl.when(is_later).then(pl.lit("new")).otherwise("credit"),
    )
    expected = claimlayer.run(study)
    for changed in (source.filter(~is_later), altered):
        assert_same_figures(
            claimlayer.run(study.replace(losses={"source": changed})),
            expected,
            ("estimates", "ranges", "coefficients", "claims"),
        )


def test_case_and_case_chain_ladder_share_their_resamples():
    ranges = {"methods": ["case", "case_chain_ladder"], "replicates": 200}
    draws = claimlayer.run(random_claims(1).study(model={"ibnr": "proportional"}, ranges=ranges)).draws
    np.testing.assert_allclose(column(draws, "case"), column(draws, "case_chain_ladder"), rtol=1e-9, atol=1e-7)


def test_poisson_weights_have_mean_and_variance_one():
    assert poisson_table().mean() == 1
    assert poisson_table().var() == 1
    weights = PoissonWeights(Stream(0), range(200)).of_claims(0, 5000)
    assert weights.sum(axis=0).std() == pytest.approx(np.sqrt(5000), rel=0.2)  # four standard errors


def test_weights_do_not_depend_on_how_replicates_are_batched():
    for make in (
        lambda batch: PoissonWeights(Stream(3), batch),
        lambda batch: MultinomialWeights(Stream(3), batch, (70, 31)),
    ):
        np.testing.assert_array_equal(make(range(10)).of_claims(1, 31)[:, 6:], make(range(6, 10)).of_claims(1, 31))


def test_multinomial_weights_keep_the_number_of_claims():
    weights = MultinomialWeights(Stream(0), range(20), (70, 31))
    assert set(weights.of_claims(0, 70).sum(axis=0) + weights.of_claims(1, 31).sum(axis=0)) == {101}


def test_replicates_that_lose_a_rare_level_are_kept_and_counted():
    claims = random_claims(7, messy=False)
    oldest = np.flatnonzero((claims.origin == 0) & (claims.covariates["kind"] == "c"))
    claims.covariates["kind"][oldest[1:]] = "b"
    result = claimlayer.run(claims.study(model={"formula": "kind"}, ranges={"methods": ["case"], "replicates": 1000}))
    assert result.draws["reserve"].is_finite().sum() == 1000 * (5 + 1)  # five origins and the total
    # The level has one claim in the oldest origin, whose Poisson weight is 0 with a chance of 1 / e.
    assert result.range_summary["fallbacks"][0] == pytest.approx(1000 / np.e, abs=60)  # four standard errors


@pytest.mark.parametrize("n_claims", [1, 7, 1001])
def test_compiled_weights_are_numpys_random_numbers_looked_up_in_the_table(n_claims):
    numbers = np.random.PCG64DXSM(3).random_raw((9, -(-n_claims // 4))).view(np.uint16)[:, :n_claims]
    ours = poisson_weights(np.random.PCG64DXSM(3), range(4, 9), n_claims)
    np.testing.assert_array_equal(ours, poisson_table()[numbers[4:]].T)


def test_blocks_on_threads_give_the_same_figures_to_the_last_digit(monkeypatch):
    monkeypatch.setattr(segment, "_MOST_CLAIMS_IF_SMALL", 0)
    pools = []
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda n: pools.append(n) or ThreadPoolExecutor(n))
    history = claimlayer.simulate("claim-lives", claims=900)
    study = history_study(history, model={"methods": ["ensemble", "layered"]}, ranges={"replicates": 20})
    alone = claimlayer.run(study, jobs=1)
    assert not pools
    shared = claimlayer.run(study, jobs=3)
    assert set(pools) == {3}
    assert_same_figures(alone, shared, alone.tables)


def test_each_weight_is_drawn_once_for_all_methods_and_each_method_keeps_its_own_draws(study, monkeypatch):
    drawn = []
    monkeypatch.setattr(weights, "poisson_weights", lambda *asked: drawn.append(asked[1:]) or poisson_weights(*asked))
    monkeypatch.setattr(weighting, "_MOST_KEPT_BYTES", 0)  # as in a book too large for them to be kept
    both = claimlayer.run(study.replace(ranges={"methods": ["case_layered", "case_chain_ladder"]}), jobs=1)
    assert sum(len(replicates) * n_claims for replicates, n_claims in drawn) == 300 * len(both["claims"])
    for method in ("layered", "chain_ladder"):
        alone = claimlayer.run(study.replace(model={"methods": [method]}, ranges={"methods": [f"case_{method}"]}))
        assert_frame_equal(both["draws"].filter(method=f"case_{method}"), alone["draws"], rel_tol=1e-9)
