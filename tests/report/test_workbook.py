"""reserves.xlsx holds real numbers, and formulas that another program works out to our figures."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest

import claimlayer
from books import column, history_study, naive_chain_ladder, random_claims
from claimlayer.report import result as result_module
from claimlayer.report.read_back.read_back import add_selections
from claimlayer.report.workbook import workbook as workbook_module

SOFFICE = shutil.which("soffice")
needs_libreoffice = pytest.mark.skipif(SOFFICE is None, reason="LibreOffice is not installed")
CLAIMS = random_claims(0)
RECALCULATED = 1e-10  # LibreOffice adds up in another order and saves 15 digits, and a reserve is a difference


@pytest.fixture(autouse=True)
def no_page(monkeypatch):
    """Drawing the report's charts takes most of the time of a save, and these tests do not read the page."""
    monkeypatch.setattr(result_module, "page", lambda outcome: "")


def workbook(result, folder):
    return openpyxl.load_workbook(result.save(folder / "out") / "reserves.xlsx")


def recalculated(book, folder, profile):
    """openpyxl saves formulas without their values, so each figure that comes back was worked out by LibreOffice."""
    book.save(folder / "bare.xlsx")
    use_profile = f"-env:UserInstallation={profile.as_uri()}"
    command = [SOFFICE, use_profile, "--headless", "--convert-to", "xlsx", "--outdir", "done", "bare.xlsx"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return openpyxl.load_workbook(folder / "done" / "bare.xlsx", data_only=True)


def recalculated_reserves(book, folder, profile):
    sheet = recalculated(book, folder, profile)["Chain ladder"]
    (reserves,) = (values for values in sheet.iter_cols(values_only=True) if "Reserve" in values)
    return [value for value in reserves if value not in (None, "Reserve")]


def row_labelled(sheet, label, *, skip=0):
    return [row for row in sheet.iter_rows() if row[0].value == label][skip]


def selection_cell(book, segment, origin, title):
    sheet = book["Selection"]
    (place,) = (cell.column - 1 for cell in sheet[3] if cell.value == title)
    (row,) = (row for row in sheet.iter_rows() if (row[0].value, row[1].value) == (segment, origin))
    return row[place]


@pytest.fixture
def review(tmp_path):
    """The file of a study that gives weight to every method with a live formula, and to one without."""
    history = claimlayer.simulate("case-reserves", claims=400)
    history.study()["losses"]["source"].with_columns(line=pl.col("claim_id") % 2).write_csv(tmp_path / "claims.csv")
    premium = [(year, line, 6e5 + year) for year in range(1990, 2000) for line in (0, 1)]
    pl.DataFrame(premium, ["year", "line", "premium"], orient="row").write_csv(tmp_path / "premium.csv")
    (tmp_path / "study.toml").write_text("""valuation_date = 1999-12-31  # the user's own remark
segments = "line"
[losses]
source = "claims.csv"
layout = "transactions"
claim_id = "claim_id"
accident_date = "accident_date"
date = "date"
paid = "paid"
case_reserve = "case_reserve"
[exposure]
source = "premium.csv"
accident_date = "year"
premium = "premium"
[model]
methods = ["chain_ladder"]
tail_curve = "exponential"
tail_attach = 96
loss_ratio = 0.7
iterations = 3
decay = 0.8
loss_trend = 0.03
[ranges]
methods = []
[selection.weights]
chain_ladder = 0.2
chain_ladder_incurred = 0.2
bornhuetter_ferguson = 0.1
benktander_incurred = 0.1
cape_cod = 0.2
expected_losses = 0.1
layered = 0.1
""")
    return tmp_path / "study.toml"


@pytest.fixture(scope="module")
def profile(tmp_path_factory):
    """One LibreOffice profile for all the tests, since making one is slower than recalculating."""
    return tmp_path_factory.mktemp("profile")


@needs_libreoffice
@pytest.mark.parametrize("case", ["segments", "selections", "incurred in mid-year"])
def test_formulas_recalculate_to_our_chain_ladder(case, tmp_path, profile):
    model = {"methods": ["chain_ladder"]}
    selected = {"tail": 1.05, "factors": {48: 1.1}, "latest_origins": 3, "exclude": {"origin": 2017, "age": 24}}
    history = claimlayer.simulate("case-reserves", claims=300)
    study = {
        "segments": CLAIMS.study(segments="kind"),
        "selections": CLAIMS.study(model=selected),
        "incurred in mid-year": history_study(history, basis="incurred", valuation_date="1998-06-30"),
    }[case]
    result = claimlayer.run(study.replace(model=model))
    ours = result.estimates.filter(pl.col("segment") != "all") if case == "segments" else result.estimates
    reserves = recalculated_reserves(workbook(result, tmp_path), tmp_path, profile)
    np.testing.assert_allclose(reserves, ours["reserve"], rtol=RECALCULATED, atol=1e-6)  # some are zero


@needs_libreoffice
def test_changing_a_cell_changes_the_reserve_as_the_chain_ladder_would(tmp_path, profile):
    book, triangle = workbook(claimlayer.run(CLAIMS.study()), tmp_path), CLAIMS.triangle()
    # C6 holds the second origin's losses at the second age.
    assert book["Chain ladder"]["C6"].value == pytest.approx(triangle[1, 1])
    book["Chain ladder"]["C6"] = triangle[1, 1] = 1e6
    np.testing.assert_allclose(
        recalculated_reserves(book, tmp_path, profile)[:-1], naive_chain_ladder(triangle), rtol=RECALCULATED
    )


def test_tables_are_real_numbers_with_formats_frozen_headers_and_room(tmp_path):
    result = claimlayer.run(CLAIMS.study())
    sheet = workbook(result, tmp_path)["Estimates"]
    (reserves,) = (cells[1:] for cells in sheet.iter_cols() if cells[0].value == "Reserve")
    np.testing.assert_allclose(
        [cell.value for cell in reserves], result.estimates["reserve"], rtol=1e-14
    )  # 16 digits are stored
    assert {cell.number_format for cell in reserves} == {"#,##0"}
    assert sheet.freeze_panes == "A2"
    assert sheet.column_dimensions["D"].width > len(f"{column(result.estimates, 'layered', 'latest')[-1]:,.0f}")


def test_text_from_the_data_is_never_a_formula_or_a_link(tmp_path):
    names = {"a": "=1+1", "b": "{=SUM(1,2)}", "c": "mailto:x"}
    source = CLAIMS.wide().with_columns(pl.col("kind").replace(names))
    book = workbook(claimlayer.run(CLAIMS.study(losses={"source": source}, segments="kind")), tmp_path)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row if cell.value in names.values()]
    assert {cell.value for cell in cells} == set(names.values())
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}


def test_long_table_reads_as_it_would_if_written_cell_by_cell(tmp_path, monkeypatch):
    names = {"a": '=1+1 <b>&"é" ', "b": "two\nlines, 007", "c": "{=SUM(1,2)}"}
    source = CLAIMS.wide().with_columns(pl.col("kind").replace(names))
    ranges = {"methods": ["odp"], "replicates": 20}
    result = claimlayer.run(CLAIMS.study(losses={"source": source}, segments="kind", ranges=ranges))
    plain = workbook(result, tmp_path)
    monkeypatch.setattr(workbook_module, "_MOST_PLAIN_ROWS", 3)
    for by_cell, by_column in zip(plain, workbook(result, tmp_path), strict=True):
        for expected, found in zip(by_cell.iter_rows(), by_column.iter_rows(), strict=True):
            for was, now in zip(expected, found, strict=True):
                assert now.value == (pytest.approx(was.value) if was.data_type == "n" else was.value)
                assert was.value is None or (now.data_type, now.number_format) == (was.data_type, was.number_format)


@needs_libreoffice
@pytest.mark.parametrize("valuation", ["1999-12-31", "1999-06-30"])
def test_rerun_after_select_gives_what_the_edited_workbook_shows(valuation, review, tmp_path, profile):
    review.write_text(review.read_text().replace("1999-12-31", valuation))
    first = claimlayer.run(review)
    book = workbook(first, tmp_path)
    row_labelled(book["Chain ladder"], "Selected link")[2].value = 1.25
    row_labelled(book["Chain ladder"], "Reason")[1].value = 'Slower "settlement"'
    row_labelled(book["Chain ladder, incurred"], "Selected link", skip=1)[10].value = 1.03
    row_labelled(book["Chain ladder, incurred"], "1991", skip=2)[1].value = 0  # a weight
    selection_cell(book, "1", "1998", "Typed ultimate").value = 555_000
    selection_cell(book, "0", "1997", "Layered: weight").value = 0
    selection_cell(book, "0", "1997", "Chain ladder: weight").value = 0.3
    selection_cell(book, "0", "1998", "Prior loss ratio").value = 0.9
    summary = recalculated(book, tmp_path, profile)["Summary"]
    (place,) = (cell.column - 1 for cell in summary[4] if cell.value == "Ultimate")
    shown = [row[place].value for row in summary["5:15"]]
    assert shown[-1] != pytest.approx(first.summary["ultimate"][-1], rel=1e-3)

    found = add_selections(review, tmp_path / "done/bare.xlsx")
    rerun = claimlayer.run(review)
    np.testing.assert_allclose(rerun.summary.filter(segment="all")["ultimate"], shown, rtol=1e-7)
    assert 'Slower "settlement"' in rerun.judgements["reason"]
    assert "# the user's own remark" in review.read_text()
    assert all("It is typed in" in note and valuation == "1999-06-30" for note in found.notes)
    assert not add_selections(review, tmp_path / "done/bare.xlsx").judgements


def test_select_adds_nothing_from_an_unedited_workbook_and_refuses_edits_that_it_cannot_follow(review, tmp_path):
    book, text = workbook(claimlayer.run(review), tmp_path), review.read_text()
    assert not add_selections(review, tmp_path / "out/reserves.xlsx").toml()
    edits = {
        "are not the study's": book["Chain ladder"]["C6"],
        "do not add up to 100%": selection_cell(book, "0", "1997", "Layered: weight"),
    }
    for cause, cell in edits.items():
        before, cell.value = cell.value, 0.5
        book.save(tmp_path / "edited.xlsx")
        cell.value = before
        with pytest.raises(claimlayer.InputError, match=cause):
            add_selections(review, tmp_path / "edited.xlsx")
    assert review.read_text() == text


def test_index_lists_every_sheet_and_a_stored_run_still_gives_a_workbook(tmp_path):
    book = workbook(claimlayer.open_run(Path(__file__).parents[1] / "stored/format_1/run"), tmp_path)
    assert [row[0].value for row in book["Index"].iter_rows(min_row=5)] == book.sheetnames[1:]
    assert book.sheetnames[:4] == ["Index", "Summary", "Selection", "Chain ladder"]
