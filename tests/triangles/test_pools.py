"""Thin links and loss ratios lean on a pool of segments, or on a benchmark."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import claimlayer
from books import NO_RANGES, history_study
from companies import FIRST_YEAR, LAST_YEAR, LINKS, reserves, run, squares, study_of
from sweeps import largest_jump

SIZES = [20, 50, 50_000, 300, 30, 10, 2000, 100]
THIN, LARGE = "motor/c0", "motor/c2"
TRUE_PATTERN = {f"{12 * age}-{12 * age + 12}": link for age, link in enumerate(LINKS, start=1)}


@pytest.fixture(scope="module")
def pooled():
    return run(squares(SIZES), methods=["chain_ladder", "cape_cod", "ensemble"], pool=["line"])


def test_link_is_its_own_value_and_the_prior_by_the_weight_shown(pooled):
    links = pooled.link_credibility.filter(measure="paid")
    np.testing.assert_allclose(links["link"], links["weight"] * links["own"] + (1 - links["weight"]) * links["prior"])

    cells = squares(SIZES).filter(company="c0")["paid"].to_numpy().reshape(6, 6)
    own = [cells[: 5 - age, age + 1].sum() / cells[: 5 - age, age].sum() for age in range(5)]
    thin = links.filter(segment=THIN)
    np.testing.assert_allclose(thin["own"], own)
    by_hand = sum(cells[5 - age, age] * (thin["link"][age:].product() - 1) for age in range(5))
    assert reserves(pooled, "chain_ladder")[THIN] == pytest.approx(by_hand)


def test_large_segment_keeps_more_of_its_own_than_a_thin_one(pooled):
    for table in (pooled.link_credibility.filter(measure="paid"), pooled.cape_cod_credibility):
        assert (table.filter(segment=LARGE)["weight"] > table.filter(segment=THIN)["weight"]).all()


def test_pooled_links_of_like_companies_are_nearer_the_truth():
    links = run(squares([40] * 30), pool=True).link_credibility.filter(measure="paid")
    own, leaned = (np.abs(links[name].to_numpy() - np.tile(LINKS, 30)).mean() for name in ("own", "link"))
    assert leaned < 0.6 * own


def test_pool_is_untouched_by_another_and_by_the_order_of_rows(pooled):
    slow = squares([500, 40, 40], line="liability", links=LINKS**2)
    cells = pl.concat([slow, squares(SIZES)]).sample(fraction=1.0, shuffle=True, seed=1)
    both = run(cells, methods=["chain_ladder", "cape_cod", "ensemble"], pool=["line"])
    is_motor = pl.col("segment").str.starts_with("motor")
    assert_frame_equal(both.estimates.filter(is_motor), pooled.estimates.filter(is_motor))


def test_young_segment_takes_the_ages_that_it_lacks_from_its_fellows():
    cells = squares([5000] * 5).filter((pl.col("company") != "c0") | (pl.col("origin") >= LAST_YEAR - 1))
    young = cells.filter(company="c0")
    truth = young.group_by("origin").agg(pl.col("paid").last())["paid"].sum()
    truth -= young.filter(year=LAST_YEAR)["paid"].sum()
    assert reserves(run(cells), "chain_ladder")[THIN] < 0.5 * truth
    result = run(cells, methods=["chain_ladder", "ensemble"], pool=True)
    assert reserves(result, "chain_ladder")[THIN] == pytest.approx(truth, rel=0.05)
    assert reserves(result, "ensemble")[THIN] == pytest.approx(truth, rel=0.15)  # its case reserves are erratic


def test_typed_link_stands_against_the_pool():
    links = run(squares(SIZES), pool=True, factors={"24-36": 1.9}).link_averages.filter(measure="paid")
    assert set(links.filter(ages="24-36")["selected"]) == {1.9}
    assert set(links.filter(ages="12-24")["source"]) == {"credibility"}


def test_benchmark_moves_a_thin_segment_and_hardly_a_large_one():
    slower = {ages: 1 + 1.2 * (link - 1) for ages, link in TRUE_PATTERN.items()}
    cells = squares(SIZES)
    plain, leaning = reserves(run(cells), "chain_ladder"), run(cells, benchmark=slower)
    assert reserves(leaning, "chain_ladder")[LARGE] == pytest.approx(plain[LARGE], rel=0.005)
    links = leaning.link_credibility.filter(segment=THIN, measure="paid")
    np.testing.assert_allclose(links["prior"], list(slower.values()))
    assert 0 < links["weight"].min() <= links["weight"].max() < 0.9


@pytest.mark.parametrize("method", ["chain_ladder", "ensemble"])
def test_benchmark_past_the_last_age_is_a_tail(method):
    cells, late = squares([300]), {"72-84": 1.02, "84-ult": 1.03}
    result = run(cells, methods=[method], benchmark=late, incurred=False, premium=False)
    oldest = result.estimates.filter(segment=THIN, origin=str(FIRST_YEAR), method=method)
    assert oldest["ultimate"].item() / oldest["latest"].item() == pytest.approx(1.02 * 1.03)


def test_pool_with_nobody_in_it_is_said_to_be_unused():
    assert any("model.pool" in text and "not used" in text for text in run(squares([30]), pool=True).warnings)


def test_pool_by_a_column_that_is_no_segment_is_refused():
    with pytest.raises(claimlayer.InputError, match=r"model\.pool names columns among segments"):
        run(squares(SIZES), pool=["state"])


@pytest.mark.parametrize(("column", "year"), [("paid", LAST_YEAR), ("paid", LAST_YEAR - 2), ("incurred", LAST_YEAR)])
def test_one_cell_swept_makes_no_jump_in_any_fellow(column, year):
    cells = squares([20, 50, 300, 10])
    is_swept = (pl.col("company") == "c0") & (pl.col("origin") == LAST_YEAR - 2) & (pl.col("year") == year)

    def total(amount):
        changed = cells.with_columns(pl.when(is_swept).then(amount).otherwise(column).alias(column))
        book = claimlayer.read_book(study_of(changed, pool=True))
        return claimlayer.EnsembleModel().fit(book).reserve

    amounts = np.array([0.0, 30, 300, 1000, 3000, 10_000])
    assert largest_jump(total, amounts, rounds=7) < 1e-3 * total(1000.0)


def test_thin_segment_of_claims_takes_its_late_ages_from_the_pool():
    history = claimlayer.simulate(claims=3000, seed=1)
    study = history_study(history, ranges=NO_RANGES, model={"methods": ["layered"], "formula": "1"})
    is_young = (pl.col("accident_date").dt.year() >= 1997) & (pl.col("claim_id") % 3 == 0)
    line = pl.when(is_young).then(pl.lit("young")).otherwise((pl.col("claim_id") % 2).cast(str))
    study = study.replace(segments="line", losses={"source": study.losses.source.with_columns(line=line)})
    apart, together = claimlayer.run(study), claimlayer.run(study.replace(model={"pool": True}))

    def to_ultimate(result, segment):
        row = result.estimates.filter(segment=segment, origin="1997", method="layered")
        return row["ultimate"].item() / row["latest"].item()

    assert to_ultimate(apart, "young") == pytest.approx(1.0)
    assert to_ultimate(together, "young") == pytest.approx(to_ultimate(apart, "0"), rel=0.05)
    by_claim = together.claims.filter(segment="young")["reserve"].sum()
    assert by_claim == pytest.approx(reserves(together, "layered")["young"])


def test_ensemble_of_a_young_segment_of_claims_takes_the_later_rise_in_incurred_losses():
    history = claimlayer.simulate("claim-lives", claims=2000, seed=1)
    model = {"methods": ["ensemble", "chain_ladder_incurred"], "ensemble": {"weights": {"joint": 1}, "restate": False}}
    study = history_study(history, ranges=NO_RANGES, model=model)
    claims, year = study.losses.source, history.valuation_date.year
    young = claims.filter(pl.col("accident_date").dt.year() >= year - 1).with_columns(pl.col("claim_id") + 10**6)
    lines = [claims.with_columns(line=pl.lit("old")), young.with_columns(line=pl.lit("young"))]
    study = study.replace(segments="line", losses={"source": pl.concat(lines)})
    apart, together = claimlayer.run(study), claimlayer.run(study.replace(model={"pool": True}))

    rise = together.link_credibility.filter(pl.col("age") >= 24, segment="young", measure="incurred")["link"].product()
    before, after = (
        result.estimates.filter(segment="young", method="ensemble", origin="total")["ultimate"].item()
        for result in (apart, together)
    )
    assert rise > 1.01
    assert after == pytest.approx(rise * before)
    assert reserves(together, "ensemble")["old"] == pytest.approx(reserves(apart, "ensemble")["old"])


def to_ultimate_of(result, origin, method="chain_ladder"):
    row = result.estimates.filter(segment=THIN, origin=str(origin), method=method)
    return row["ultimate"].item() / row["latest"].item()


def test_benchmarks_named_tail_is_used_up_by_the_links_after_its_start():
    result = run(squares([5000, 300]), benchmark={"48-ult": 1.2})
    assert to_ultimate_of(result, LAST_YEAR - 3) == pytest.approx(1.2)
    assert 1 < to_ultimate_of(result, FIRST_YEAR) < 1.15


@pytest.mark.parametrize("key", ["factors", "benchmark"])
def test_young_segments_named_tail_keeps_its_meaning_in_a_pool(key):
    cells = squares([5000] * 3).filter((pl.col("company") != "c0") | (pl.col("origin") >= LAST_YEAR - 1))
    entry = {"segment": THIN, key: {"24-ult": 2.0}, "reason": "From the market."}
    result = claimlayer.run(study_of(cells, pool=True).replace(judgement=[entry]))
    assert to_ultimate_of(result, LAST_YEAR - 1) == pytest.approx(2.0)


@pytest.mark.parametrize("method", ["chain_ladder", "ensemble"])
def test_benchmarks_tail_acts_as_the_studys_does_and_gives_way_to_it(method):
    def reserve(**model):
        return reserves(run(squares([300, 50]), methods=[method], **model), method)

    assert reserve(benchmark={"72-ult": 1.05}) == pytest.approx(reserve(tail=1.05))
    assert reserve(benchmark={"72-84": 1.02, "84-ult": 1.3}, tail=1.05) == pytest.approx(reserve(tail=1.02 * 1.05))


def test_one_segments_tail_scales_its_pooled_cape_cod_and_moves_no_fellow():
    study = study_of(squares(SIZES), methods=["cape_cod"], pool=True)
    plain = claimlayer.run(study)
    for keys in ({"tail": 1.2}, {"benchmark": {"72-ult": 1.2}}):
        result = claimlayer.run(study.replace(judgement=[keys | {"segment": THIN, "reason": "Latent claims."}]))
        assert reserves(result, "cape_cod")[LARGE] == pytest.approx(reserves(plain, "cape_cod")[LARGE])
        before, after = (
            each.cape_cod_credibility.filter(segment=THIN)["loss_ratio"].item() for each in (plain, result)
        )
        assert after == pytest.approx(1.2 * before)


def test_pool_of_like_segments_with_skewed_payments_keeps_the_level_of_their_reserves():
    rng, expected = np.random.default_rng(0), 700 * np.diff(1 - np.exp(-0.35 * np.arange(11)))
    rows = [
        (f"line {company // 6}", f"c{company}", origin, origin + age, paid)
        for company in range(240)
        for origin in range(LAST_YEAR - 9, LAST_YEAR + 1)
        for age, paid in enumerate(100 + (expected * rng.exponential(size=10)).cumsum())
    ]
    cells = pl.DataFrame(rows, ["line", "company", "origin", "year", "paid"], orient="row")
    truth = 240 * sum(expected[age:].sum() for age in range(1, 10))
    # The standard error is under 2%. A prior at the median of the links would be 15% low.
    assert run(cells, incurred=False, premium=False, pool=["line"]).reserve == pytest.approx(truth, rel=0.07)


def test_young_segment_pays_its_incurred_reserve_at_the_pools_pace():
    cells = squares([5000] * 4).filter((pl.col("company") != "c0") | (pl.col("origin") == LAST_YEAR))
    flows = run(cells, methods=["chain_ladder", "chain_ladder_incurred"], pool=True).cash_flows.filter(segment=THIN)
    paid, incurred = (flows.filter(method=name)["amount"] for name in ("chain_ladder", "chain_ladder_incurred"))
    np.testing.assert_allclose(incurred[:5] / incurred[0], paid / paid[0])
