"""`select` adds what was typed in a workbook, and never undoes or loses anything else."""

import json
import os
import shutil
import stat
from pathlib import Path

import openpyxl
import pytest

import claimlayer
from claimlayer.report import result as result_module
from claimlayer.report.read_back import read_back
from claimlayer.report.read_back.read_back import add_selections
from claimlayer.report.workbook import ladder_sheet
from claimlayer.report.workbook.edited_workbook import KeptWorkbookWarning
from claimlayer.study.editing import as_tables

RELEASE_1_1_0 = Path(__file__).parents[1] / "stored/release_1_1_0"
STUDY = """segments = ["line"]
[losses]
source = "cells.csv"
layout = "triangle"
accident_date = "year"
age = "age"
paid = "paid"
premium = "premium"
cumulative = true
[model]
methods = ["chain_ladder", "bornhuetter_ferguson"]
loss_ratio = 0.7
[ranges]
methods = []
"""


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    cells = [
        f"{line},{2016 + origin},{12 * age},{(100 + 7 * origin) * (2 - 0.5**age) + origin * age},300"
        for line in ("Home", "Motor")
        for origin in range(5)
        for age in range(1, 6 - origin)
    ]
    (folder / "cells.csv").write_text("\n".join(["line,year,age,paid,premium", *cells]))
    (folder / "study.toml").write_text(STUDY)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(result_module, "page", lambda outcome: "")  # its charts are slow, and no test here reads it
        claimlayer.run(folder / "study.toml", out=folder / "out")
        yield folder


@pytest.fixture
def study(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / "review") / "study.toml"


def edited(study, *edits, run="out"):
    """A copy of the workbook. An edit is (segment, a row's label or an origin, a link's number or a heading, value)."""
    book = openpyxl.load_workbook(study.parent / run / "reserves.xlsx")
    for segment, row, column, value in edits:
        if isinstance(column, int):
            rows = [cells for cells in book["Chain ladder"].iter_rows() if cells[0].value == row]
            rows[["Home", "Motor"].index(segment)][column].value = value
        else:
            (cells,) = (cells for cells in book["Selection"].rows if (cells[0].value, cells[1].value) == (segment, row))
            cells[[cell.value for cell in book["Selection"][3]].index(column)].value = value
    path = study.parent / f"copy {len(list(study.parent.iterdir()))}.xlsx"
    book.save(path)
    return path


def factors_in(study):
    return [(entry.segment, entry.factors, entry.reason) for entry in claimlayer.Study.load(study).judgement]


HOME_TAIL, MOTOR_LINK = ("Home", "Selected link", 5, 1.05), ("Motor", "Selected link", 1, 1.3)
USUAL = "Selected in the workbook"


def test_two_copies_each_add_their_own_and_an_untouched_one_undoes_neither(study):
    for workbook in (edited(study, HOME_TAIL), edited(study, MOTOR_LINK), study.parent / "out/reserves.xlsx"):
        add_selections(study, workbook)
    assert factors_in(study) == [("Home", {"60-ult": 1.05}, USUAL), ("Motor", {"12-24": 1.3}, USUAL)]


@pytest.mark.parametrize(
    ("cell", "named"),
    [
        (("Motor", "Selected link", 1), r"Chain ladder!B\d+"),
        (("Home", "2020", "Typed ultimate"), r"row 9 \(origin 2020\)"),
        (("Home", "2020", "Prior loss ratio"), r"Selection!G9"),
    ],
)
def test_cell_that_both_have_changed_is_a_conflict_and_nothing_is_added(cell, named, study):
    first, second = edited(study, (*cell, 1.3)), edited(study, (*cell, 1.4), HOME_TAIL)
    add_selections(study, first)
    text = study.read_text()
    assert not add_selections(study, first).toml()
    with pytest.raises(claimlayer.InputError, match=f"{named} is a conflict.* 1.4, .* 1.3"):
        add_selections(study, second)
    assert study.read_text() == text


@pytest.mark.parametrize(("value", "fault"), [("#N/A", "#N/A is not"), ("=1+1", "no saved value"), ("two", "'two' is")])
def test_cell_without_a_number_is_named_and_not_taken_as_empty(value, fault, study):
    cells = [("Home", "Selected link", 2), ("Motor", "2019", "Prior loss ratio"), ("Motor", "2020", "Typed ultimate")]
    with pytest.raises(claimlayer.InputError) as caught:
        add_selections(study, edited(study, *((*cell, value) for cell in cells)))
    assert [fault in text and "!" in text for text in caught.value.faults] == [True] * 3


def test_deleted_column_is_named(study):
    book = openpyxl.load_workbook(path := edited(study))
    book["Selection"].delete_cols(book["Selection"].max_column)
    book.save(path)
    with pytest.raises(claimlayer.InputError, match="column 'Reason' has been deleted"):
        add_selections(study, path)


def test_each_link_keeps_its_own_reason_and_a_reason_alone_is_kept(study):
    links = [("Home", "Selected link", link, 1 + 0.2 / link) for link in (1, 2, 4)]
    workbook = edited(study, *links, *(("Home", "Reason", link, f"Why {link}") for link in (1, 2, 3)))
    add_selections(study, workbook)
    reasons = {name: reason for _, factors, reason in factors_in(study) for name in factors}
    assert reasons == {"12-24": "Why 1", "24-36": "Why 2", "36-48": "Why 3", "48-60": USUAL}
    assert not add_selections(study, workbook).toml()


def test_reason_beside_a_new_loss_ratio_is_that_ratios(study):
    found = add_selections(
        study, edited(study, ("Home", "2020", "Prior loss ratio", 0.9), ("Home", "2020", "Reason", "Rates"))
    )
    assert (found.judgements, found.overrides) == (
        [{"segment": "Home", "loss_ratio": {"2020": 0.9}, "reason": "Rates"}],
        [],
    )


@pytest.mark.parametrize("encoding", ["shift_jis", "cp1251", "utf-8", "utf-8-sig", "utf-16"])
def test_study_keeps_its_bytes_its_mode_and_its_link(encoding, study):
    reason, target = 'Dépôt "表" \\e \x7f', study.with_name("target.toml")
    before = f"# {'Заметка' if encoding == 'cp1251' else '表示 メモ'}\n{STUDY}  ".replace("\n", "\r\n").encode(encoding)
    target.write_bytes(before)
    target.chmod(0o600)
    study.unlink()
    study.symlink_to(target)
    add_selections(study, edited(study, MOTOR_LINK, ("Motor", "Reason", 1, reason)))
    assert study.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert target.read_bytes().startswith(before)
    assert factors_in(study) == [("Motor", {"12-24": 1.3}, reason)]


def test_read_only_study_is_refused_with_what_would_be_added(study):
    study.chmod(0o444)
    with pytest.raises(claimlayer.InputError, match=r"(?s)read-only.*12-24"):
        add_selections(study, edited(study, MOTOR_LINK))
    assert study.read_text() == STUDY


@pytest.mark.parametrize(
    "text",
    [
        'judgement = [{ decay = 1, reason = "Mine" }]  # kept\nselection = { reason = "Mine" }\n' + STUDY,
        'judgement = { decay = 1, reason = "Mine" }  # kept\n' + STUDY + "[selection]\noverride = []\n",
        STUDY + '[judgement]  # kept\ndecay = 1\nreason = "Mine"',
    ],
)
def test_lists_that_are_written_in_other_ways_are_added_to(text, study):
    study.write_text(text)
    add_selections(study, edited(study, MOTOR_LINK, ("Home", "2020", "Typed ultimate", 250)))
    assert factors_in(study) == [(None, {}, "Mine"), ("Motor", {"12-24": 1.3}, USUAL)]
    assert claimlayer.Study.load(study).selection.override[0].as_at == "2020-12-31"
    assert "# kept" in study.read_text()


def test_fitted_tail_stays_as_the_sheet_shows_it_when_a_link_is_typed(study):
    study.write_text(STUDY.replace("loss_ratio = 0.7", 'loss_ratio = 0.7\ntail_curve = "exponential"'))
    before = claimlayer.run(study, out=study.parent / "curve").factors.filter(age=60)["link"]
    add_selections(study, edited(study, MOTOR_LINK, run="curve"))
    assert claimlayer.run(study).factors.filter(age=60)["link"].to_list() == pytest.approx(before.to_list())


@pytest.mark.parametrize("has_digest", [True, False])
def test_rerun_keeps_a_workbook_that_was_edited_in_place_and_no_other(has_digest, study):
    out = study.parent / "out"
    if not has_digest:  # as an earlier release wrote it
        record = json.loads((out / "run.json").read_text())
        (out / "run.json").write_text(json.dumps({key: record[key] for key in record.keys() - {"workbook_digest"}}))
        os.utime(out / "run.json", (0, 0))
    work = shutil.copyfile(edited(study, MOTOR_LINK), out / "reserves.xlsx").read_bytes()
    with pytest.warns(KeptWorkbookWarning, match="reserves-edited-"):
        claimlayer.run(study, out=out)
    claimlayer.run(study, out=out)
    assert [path.read_bytes() for path in out.glob("reserves-*")] == [work]


def test_workbook_of_release_1_1_0_is_read_and_its_one_reason_is_for_all_links(tmp_path):
    study = shutil.copytree(RELEASE_1_1_0, tmp_path / "stored") / "study.toml"
    found = add_selections(study, study.parent / "run/reserves.xlsx")
    assert (found.toml(), found.notes) == ("", [])
    links = [MOTOR_LINK, ("Motor", "Selected link", 2, 1.2), ("Motor", "Reason", 1, "Both")]
    found = add_selections(study, edited(study, *links, ("Motor", "2016", "Typed ultimate", 410_000), run="run"))
    assert factors_in(study)[-1] == ("Motor", {"12-24": 1.3, "24-36": 1.2}, "Both")
    assert [entry["ultimate"] for entry in found.overrides] == [410_000]


def test_renamed_sheet_is_named(study):
    book = openpyxl.load_workbook(path := edited(study, MOTOR_LINK))
    book["Chain ladder"].title = "Paid"
    book.save(path)
    with pytest.raises(claimlayer.InputError, match="'Chain ladder' has been renamed"):
        add_selections(study, path)


def test_ultimate_that_select_pinned_gives_way_to_links_from_another_copy(study):
    pin = {"segment": "Motor", "origin": ["2020"], "ultimate": 1.0, "reason": read_back._PINNED}
    study.write_text(STUDY + as_tables("selection.override", [pin]))
    assert not add_selections(study, edited(study)).toml()
    add_selections(study, edited(study, MOTOR_LINK))
    ultimates = claimlayer.run(study).estimates.filter(segment="Motor", origin="2020")["ultimate"]
    assert ultimates[0] == pytest.approx(ultimates[1])


def test_weight_that_is_changed_under_a_pooled_link_is_said_to_be_unused(study, monkeypatch):
    monkeypatch.setattr(result_module, "page", lambda outcome: "")
    study.write_text(STUDY.replace("[model]", "[model]\nbenchmark = { 12-24 = 1.3 }"))
    claimlayer.run(study, out=study.parent / "leaning")
    assert not add_selections(study, study.parent / "leaning/reserves.xlsx").notes
    book = openpyxl.load_workbook(study.parent / "leaning/reserves.xlsx")
    sheet = book["Chain ladder"]
    heading = next(cell for cell in sheet["A"] if cell.value == ladder_sheet.WEIGHTS)
    sheet.cell(heading.row + 1, 2).value = 0
    book.save(study.parent / "copy.xlsx")
    (note,) = add_selections(study, study.parent / "copy.xlsx").notes
    assert "weights of 12-24" in note
