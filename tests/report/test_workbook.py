"""reserves.xlsx holds real numbers, and formulas that another program works out to our figures."""

import shutil
import subprocess

import numpy as np
import openpyxl
import polars as pl
import pytest

import claimlayer
from books import column, history_study, naive_chain_ladder, random_claims
from claimlayer.report import result as result_module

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


def recalculated_reserves(book, folder, profile):
    """openpyxl saves formulas without their values, so each figure that comes back was worked out by LibreOffice."""
    book.save(folder / "bare.xlsx")
    use_profile = f"-env:UserInstallation={profile.as_uri()}"
    command = [SOFFICE, use_profile, "--headless", "--convert-to", "xlsx", "--outdir", "done", "bare.xlsx"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    sheet = openpyxl.load_workbook(folder / "done" / "bare.xlsx", data_only=True)["Chain ladder"]
    (reserves,) = (values for values in sheet.iter_cols(values_only=True) if "Reserve" in values)
    return [value for value in reserves if value not in (None, "Reserve")]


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
    recalculated = recalculated_reserves(workbook(result, tmp_path), tmp_path, profile)
    np.testing.assert_allclose(recalculated, ours["reserve"], rtol=RECALCULATED, atol=1e-6)  # some are zero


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
