import re
import shutil

import polars as pl
import pytest

import claimlayer
from books import OUTSIDE, history_study, outside_data, random_claims

CHROMIUM = shutil.which("chromium")
MARKUP = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "{{7*7}} &amp; </svg>"]
FEW = {"methods": None, "replicates": 50}


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


def opened(browser, result, folder):
    """The page, once it is seen to load nothing, log nothing and fit its window."""
    address, events = (result.save(folder / "out") / "report.html").as_uri(), []
    page = browser.new_page(viewport={"width": 1200, "height": 800})
    page.on("request", lambda request: events.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, events.append)
    page.goto(address, wait_until="networkidle")
    assert events == [address]
    assert page.evaluate("document.documentElement.scrollWidth") <= 1200
    assert not re.search(r"\b(NaN|nan|undefined|Infinity|null)\b", page.inner_text("main"))
    return page


def titles(page):
    return page.locator("h2").all_inner_texts()


def test_first_screen_gives_the_reserve_its_range_and_the_cause_of_the_difference(browser, tmp_path):
    result = claimlayer.run(history_study(claimlayer.simulate("credit-mix", claims=2000), ranges=FEW))
    page = opened(browser, result, tmp_path)
    (layered, ladder), predictive = result.estimates.filter(origin="total")["reserve"], result.range_summary[0]
    text, box = page.inner_text("header"), page.locator("header").bounding_box()
    assert box["y"] + box["height"] < 800
    for figure in (layered, ladder, layered - ladder, predictive["p5"][0], predictive["p95"][0]):
        assert f"{figure:,.0f}" in text
    assert "the mix of credit" in text
    assert {"Ranges", "Mix and development", "Cash flows", "Triangle residuals", "Largest claims"} < set(titles(page))
    assert page.locator("figure svg").count() == page.locator("figure").count() > 10


def test_only_what_was_run_is_shown(browser, tmp_path):
    result = claimlayer.run(random_claims(0).study(model={"methods": ["chain_ladder"]}))
    assert titles(opened(browser, result, tmp_path)) == [
        "Reserve by origin",
        "Cash flows",
        "Completed triangle",
        "Data and settings",
    ]


def test_markup_in_the_data_stays_text(browser, tmp_path):
    claims = random_claims(0, count=1500)
    source = claims.wide().with_columns(
        pl.col("kind").replace(dict(zip("abc", MARKUP, strict=True))),
        pl.col("region").replace({"n": MARKUP[0]}),
        id=pl.format("<b>{}</b>", "id"),
    )
    settings = {"segments": "region", "model": {"formula": "kind"}, "report": {"title": MARKUP[1]}}
    page = opened(browser, claimlayer.run(claims.study(losses={"source": source}, **settings)), tmp_path)
    assert page.locator("script, img, b").count() == 0
    assert page.title() == page.inner_text("h1") == MARKUP[1]
    assert f"Segment {MARKUP[0]}" in titles(page)
    assert MARKUP[2] in page.locator("svg text").all_text_contents()


def test_backtest_shows_its_scores_and_calibration(browser, tmp_path):
    study = random_claims(0, count=1500, size=7).study(segments="kind", ranges={"methods": ["odp"], "replicates": 50})
    assert {"Scores", "Calibration"} < set(titles(opened(browser, claimlayer.backtest(study), tmp_path)))


@outside_data
@pytest.mark.parametrize("name", ["aus_injury/study.toml", "wc_loss_run/study.toml", "schedule_p/meyers200.toml"])
def test_outside_books_give_a_small_page_with_every_warning(browser, name, tmp_path):
    result = claimlayer.run(claimlayer.Study.load(OUTSIDE / name).replace(ranges={"replicates": 50}))
    assert opened(browser, result, tmp_path).locator(".warnings li").count() == len(result.warnings) > 0
    assert (tmp_path / "out" / "report.html").stat().st_size < 1_500_000


def test_page_does_not_grow_with_the_claims(tmp_path):
    sizes = []
    for claims in (2_000, 40_000):
        result = claimlayer.run(history_study(claimlayer.simulate("credit-mix", claims=claims), ranges=FEW))
        sizes.append((result.save(tmp_path / str(claims)) / "report.html").stat().st_size)
    # Larger amounts have more digits. One byte a claim would add over a quarter.
    assert sizes[1] < 1.05 * sizes[0]


def test_notebook_shows_tables_and_charts():
    study = random_claims(0).study(model={"formula": "kind"})
    shown, book = claimlayer.run(study)._repr_html_(), claimlayer.read_book(study)
    assert "<svg" in shown
    assert "<html" not in shown
    assert all("<table" in own for own in (shown, book._repr_html_(), claimlayer.ChainLadder().fit(book)._repr_html_()))
