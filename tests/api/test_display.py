"""Triangles, fits, results and studies are displayed as an actuary reads them, and charts stand alone."""

import pickle
import tomllib
from pathlib import Path
from xml.dom.minidom import parseString

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import PoissonRegressor

import claimlayer
from books import NO_RANGES, random_claims, triangle_study

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def monthly_ages():
    """A Book of 30 ages, whose amounts polars would write with an exponent."""
    cells = np.where(np.add.outer(range(30), range(30)) < 30, 2_386_800.0 + 1000 * np.arange(30), np.nan)
    return claimlayer.read_book(triangle_study(cells, valuation_date=2030))


def test_triangle_shows_every_age_with_separators_and_a_blank_future(monthly_ages, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    triangle = monthly_ages.triangle()
    lines = repr(triangle).splitlines()
    assert lines[0].split() == ["segment", "origin", *map(str, monthly_ages.ages)]
    assert lines[1].split()[-1] == "2,415,800" and lines[-1].split() == ["all", "2030", "2,386,800"]
    cells = parseString(triangle._repr_html_()).getElementsByTagName("td")
    assert sum(not cell.childNodes for cell in cells) == 30 * 29 // 2
    assert str(triangle) in repr(monthly_ages) and triangle._repr_html_() in monthly_ages._repr_html_()


def test_narrow_terminal_continues_a_triangle_below_and_loses_no_cell(monthly_ages, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = str(monthly_ages.triangle())
    assert max(map(len, text.splitlines())) <= 80
    assert text.count(",800") == 30 * 31 // 2
    assert all(block.startswith("segment  origin") for block in text.split("\n\n"))


def test_displayed_table_is_still_a_polars_frame(monthly_ages):
    triangle = monthly_ages.triangle()
    assert isinstance(triangle, pl.DataFrame) and pickle.loads(pickle.dumps(triangle)).equals(triangle)
    assert triangle.filter(origin="2001").to_pandas()["12"][0] == 2_386_800


def test_link_ratios_are_each_cell_over_the_one_before():
    claims = random_claims(0)
    ratios = claimlayer.read_book(claims.study()).link_ratios("paid")
    assert ratios.columns[2:] == ["12-24", "24-36", "36-48", "48-60"]
    np.testing.assert_allclose(ratios[:, 2:], claims.triangle()[:, 1:] / claims.triangle()[:, :-1])


def test_fitted_chain_ladder_shows_its_links(monthly_ages):
    fitted = claimlayer.ChainLadder(factors={24: 1.2345}).fit(monthly_ages)
    for shown in (repr(fitted), fitted._repr_html_()):
        assert "12-24" in shown and "1.2345" in shown and "360-ult" in shown


@pytest.fixture(scope="module")
def result():
    claims = random_claims(0, count=300)
    claims.covariates["region"] = np.where(claims.covariates["region"] == "n", "<b>north", "south")
    ranges = {"methods": ["case", "odp"], "replicates": 30}
    study = claims.study(segments="region", model={"formula": "kind"}, ranges=ranges)
    return claimlayer.run(study, jobs=1)


def test_result_shows_its_headline_and_a_users_text_stays_text(result):
    assert result.reserve == result.estimates.filter(segment="all", origin="total", method="layered")["reserve"].item()
    assert f"Reserve: {result.reserve:,.0f}" in repr(result)
    assert "<b>" not in result.estimates._repr_html_() and "&lt;b&gt;north" in result.estimates._repr_html_()
    assert f"{len(result.draws):,} rows" in repr(result.draws)


def test_chart_has_its_own_title_and_legend_and_can_be_saved(result, tmp_path):
    chart = result.chart("mix_kind", segment="<b>north")
    texts = {
        node.firstChild.data for node in parseString(chart._repr_svg_()).getElementsByTagName("text") if node.firstChild
    }
    assert {"The mix of kind by origin, segment <b>north", "a", "b", "c"} <= texts
    for suffix, start in {".svg": b"<svg", ".png": b"\x89PNG", ".pdf": b"%PDF"}.items():
        chart.save(tmp_path / f"mix{suffix}")
        assert (tmp_path / f"mix{suffix}").read_bytes().startswith(start)


def test_missing_chart_is_refused_with_those_that_there_are(result, tmp_path):
    with pytest.raises(claimlayer.InputError, match=r"It has reserves, .*ranges.* Each segment has more"):
        result.chart("mix_kind")
    with pytest.raises(claimlayer.InputError, match="Did you mean 'south'"):
        result.chart(segment="suoth")
    with pytest.raises(claimlayer.InputError, match="must end in"):
        result.chart().save(tmp_path / "chart.gif")


def test_stored_folders_of_the_first_release_are_displayed_and_charted():
    run, backtest = (claimlayer.open_run(STORED / "format_1" / name) for name in ("run", "backtest"))
    assert f"{run.reserve:,.0f}" in repr(run) and "Outcomes scored" in repr(backtest)
    assert "<svg" in str(run.chart()) and "<svg" in str(backtest.chart("errors"))
    with pytest.raises(claimlayer.InputError, match="backtest has no reserve"):
        _ = backtest.reserve


def test_study_prints_only_what_was_set_and_no_password():
    losses = {"source": "postgresql://me:secret@warehouse/claims", "table": "paid", "layout": "triangle"}
    study = claimlayer.Study(losses=losses | {"cumulative": True}, model={"tail": 1.05})
    assert len(repr(study)) < 200 and "model={'tail': 1.05}" in str(study) and "secret" not in repr(study)


@pytest.mark.parametrize("release", ["format_1", "release_1_1_0"])
def test_saved_study_is_the_same_study_with_the_same_keys(release, tmp_path):
    study = claimlayer.Study.load(STORED / release / "study.toml")
    study.save(tmp_path / "study.toml")
    again = claimlayer.Study.load(tmp_path / "study.toml")
    assert again == study and repr(again) == repr(study)


def test_saved_study_finds_its_data_from_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("studies").mkdir()
    Path("paid.csv").write_text("year,12,24\n2022,100,150\n2023,120,\n")
    keys = {"losses": {"source": "paid.csv", "layout": "triangle", "cumulative": True}, "ranges": NO_RANGES}
    keys |= {"model": {"factors": {24: 2.0}}, "report": {"title": 'Q4 "final"\n\x1b é', "discount": {0.5: 0.03}}}
    claimlayer.Study(**keys).save("studies/study.toml")
    written = tomllib.loads(Path("studies/study.toml").read_text(encoding="utf-8"))
    assert written["losses"] == keys["losses"] | {"source": "../paid.csv"} and written.keys() == keys.keys()
    assert written["report"]["title"] == keys["report"]["title"]
    assert claimlayer.run("studies/study.toml", jobs=1).reserve == 120


def test_what_a_file_cannot_or_must_not_hold_is_not_saved(tmp_path):
    study = random_claims(0, count=50).study(model={"learner": PoissonRegressor()})
    with pytest.raises(claimlayer.InputError, match=r"(?s)losses\.source is a data frame.*model\.learner is Poisson"):
        study.save(tmp_path / "study.toml")
    assert not list(tmp_path.iterdir())
    study = study.replace(model={"learner": "glm"}, losses={"source": "postgresql://me:secret@warehouse/claims"})
    with pytest.warns(UserWarning, match="Put it in WAREHOUSE_PASSWORD"):
        study.save(tmp_path / "study.toml")
    assert "secret" not in (tmp_path / "study.toml").read_text()
