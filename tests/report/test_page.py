"""report.html, as a real browser shows it."""

import re
import shutil

import polars as pl
import pytest

import claimlayer
from books import OUTSIDE, history_study, outside_data, random_claims

CHROMIUM = shutil.which("chromium")
MARKUP = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "{{7*7}} &amp; </svg>"]
FEW_REPLICATES = 20  # these tests are of the page, and not of the ranges' accuracy
DEFAULT_RANGES = {"methods": None, "replicates": FEW_REPLICATES}
WINDOW = {"width": 1200, "height": 800}  # a small laptop's
FALLBACK_FONT = "* { font-family: 'DejaVu Sans', Verdana, sans-serif !important; }"  # about the widest in use
# Lists each chart's text that leaves its figure, is cut short or covers another, and each table that needs scrolling.
FLAWS = """() => {
    const flaws = [], slack = 1;
    for (const figure of document.querySelectorAll('figure')) {
        const frame = figure.getBoundingClientRect();
        const texts = [...figure.querySelectorAll('svg text, li, figcaption')]
            .filter(text => text.textContent && text.getAttribute('opacity') !== '0')
            .map(text => [text.textContent, text.getBoundingClientRect()]);
        texts.forEach(([text, box], place) => {
            if (box.left < frame.left - slack || box.right > frame.right + slack || box.top < frame.top - slack
                || box.bottom > frame.bottom + slack || text.endsWith('\\u2026')) flaws.push(`clipped: ${text}`);
            for (const [other, its] of texts.slice(place + 1))
                if (Math.min(box.right, its.right) - Math.max(box.left, its.left) > slack
                    && Math.min(box.bottom, its.bottom) - Math.max(box.top, its.top) > slack)
                    flaws.push(`overlap: ${text} and ${other}`);
        });
    }
    for (const table of document.querySelectorAll('.scroll'))
        if (table.scrollWidth > table.clientWidth + slack) flaws.push(`cut: ${table.querySelector('tr').innerText}`);
    return flaws;
}"""
EMAIL_SIZE = 1_500_000  # bytes; a report should be small enough to send as an attachment


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture(scope="module")
def credit_mix_run():
    return run_credit_mix(claims=2_000)


def run_credit_mix(claims):
    history = claimlayer.simulate("credit-mix", claims=claims, origins=6)
    return claimlayer.run(history_study(history, ranges=DEFAULT_RANGES), jobs=1)


def opened(browser, result, folder):
    """The page, once it is seen to load nothing, log nothing, and show all its text whole, in two fonts."""
    address = (result.save(folder / "out") / "report.html").as_uri()
    events = []
    page = browser.new_page(viewport=WINDOW)
    page.on("request", lambda request: events.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, events.append)
    page.goto(address, wait_until="networkidle")
    assert events == [address]
    assert page.evaluate("document.documentElement.scrollWidth") <= WINDOW["width"]
    assert not re.search(r"\b(NaN|nan|undefined|Infinity|null)\b", page.inner_text("main"))
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    assert page.evaluate(FLAWS) == []
    with_fallback = page.add_style_tag(content=FALLBACK_FONT)
    assert page.evaluate(FLAWS) == []
    with_fallback.evaluate("style => style.remove()")
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = false)")
    return page


def titles(page):
    return page.locator("h2").all_inner_texts()


def test_first_screen_gives_the_reserve_its_range_and_the_cause_of_the_difference(browser, credit_mix_run, tmp_path):
    page = opened(browser, credit_mix_run, tmp_path)
    layered, ladder = credit_mix_run.estimates.filter(origin="total")["reserve"]
    predictive = credit_mix_run.range_summary[0]
    text, box = page.inner_text("header"), page.locator("header").bounding_box()
    assert box["y"] + box["height"] < WINDOW["height"]
    for figure in (layered, ladder, layered - ladder, predictive["p5"][0], predictive["p95"][0]):
        assert f"{figure:,.0f}" in text
    assert "the mix of credit" in text
    assert {"Ranges", "Mix and development", "Cash flows", "Triangle residuals", "Largest claims"} < set(titles(page))
    assert (
        page.locator("figure svg").count() == page.locator("figure").count() > 10
    )  # the residuals alone have five charts


def test_clipped_and_overlapping_text_would_be_found(browser, credit_mix_run, tmp_path):
    page = opened(browser, credit_mix_run, tmp_path)
    page.add_style_tag(content="svg text { font-size: 40px !important; } td { font-size: 40px; }")
    assert {flaw.partition(":")[0] for flaw in page.evaluate(FLAWS)} == {"clipped", "overlap", "cut"}


def test_first_page_of_a_review_is_for_a_chief_actuary_and_print_keeps_every_table(browser, tmp_path):
    study = history_study(
        claimlayer.simulate("case-reserves", claims=600),
        model={"methods": ["ensemble", "joint", "operational_time", "chain_ladder", "chain_ladder_incurred"]},
        selection={"weights": {"ensemble": 0.5, "chain_ladder_incurred": 0.5}, "reason": "Both have backtested well."},
        reinsurance={"retention": 1e9},
        large_losses={"threshold": 20_000},
        report={"currency": "EUR", "units": "thousands", "preparer": "Reserving team"},
        ranges={"methods": ["odp", "mack"], "replicates": FEW_REPLICATES, "odp": {"by_cell": True}},
    )
    earlier = claimlayer.run(study.replace(valuation_date="1999-09-30", ranges={"methods": []}), jobs=1)
    result = claimlayer.run(study, previous=earlier, jobs=1)
    page = opened(browser, result, tmp_path)
    front = page.inner_text("header")
    for part in ("EUR, thousands", "gross of reinsurance", "Reserving team", result.record["run_date"], "IBNR"):
        assert part in front
    assert "Change in ultimates since 1999-09-30" in front
    assert not re.search(r"model\.|X0|\[T\.|\w_\w", front)
    effects = [matter["effect"] or 0 for matter in result.record["matters"]]
    assert effects == sorted(effects, reverse=True)
    assert "Both have backtested well." in page.inner_text("main")
    assert page.locator("table:visible").count() < page.locator("table").count()
    page.emulate_media(media="print")
    assert page.locator("table:visible").count() == page.locator("table").count()
    assert "ranges.bayes" not in page.inner_text("main")  # a setting at its default


def test_only_what_was_run_is_shown(browser, tmp_path):
    result = claimlayer.run(random_claims(0).study(model={"methods": ["chain_ladder"]}))
    assert titles(opened(browser, result, tmp_path)) == [
        "The methods compared",
        "Development factors",
        "Triangles",
        "Completed triangle",
        "Has the business changed?",
        "Cash flows",
        "Data and settings",
        "Warnings",
    ]


def test_markup_in_the_data_stays_text(browser, tmp_path):
    claims = random_claims(0, size=4)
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
    assert MARKUP[2] in page.locator(".legend li").all_text_contents()


def test_backtest_shows_its_scores_and_calibration(browser, tmp_path):
    study = random_claims(0, count=900, size=7).study(
        segments="kind", ranges={"methods": ["odp"], "replicates": FEW_REPLICATES}
    )
    assert {"Scores", "Calibration"} < set(titles(opened(browser, claimlayer.backtest(study), tmp_path)))


@outside_data
@pytest.mark.parametrize("name", ["aus_injury/study.toml", "wc_loss_run/study.toml", "schedule_p/meyers200.toml"])
def test_outside_books_give_a_small_page_with_every_warning(browser, name, tmp_path):
    study = claimlayer.Study.load(OUTSIDE / name).replace(ranges={"replicates": FEW_REPLICATES})
    if "meyers" in name:  # a quarter of its 200 segments is enough to pass every limit on what is shown
        study = study.replace(losses={"where": "line = 'WC'"})
    result = claimlayer.run(study)
    assert opened(browser, result, tmp_path).locator(".warnings li").count() == len(result.warnings) > 0
    assert (tmp_path / "out" / "report.html").stat().st_size < EMAIL_SIZE


def test_page_does_not_grow_with_the_claims(credit_mix_run, tmp_path):
    small = (credit_mix_run.save(tmp_path / "small") / "report.html").stat().st_size
    large = (run_credit_mix(claims=20_000).save(tmp_path / "large") / "report.html").stat().st_size
    # Larger amounts have more digits, so some growth is allowed, but less than half a byte for each added claim.
    assert large - small < (20_000 - 2_000) / 2


def test_notebook_shows_tables_and_charts(credit_mix_run):
    shown = credit_mix_run._repr_html_()
    assert "<svg" in shown
    assert "<table" in shown
    assert "<html" not in shown
    book = claimlayer.read_book(random_claims(0).study())
    assert "<table" in book._repr_html_()
    assert "<table" in claimlayer.ChainLadder().fit(book)._repr_html_()
