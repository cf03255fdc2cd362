"""The run folder opens again as it was saved, and is written whole or not at all."""

import csv
import errno
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import polars as pl
import pytest

import claimlayer
from books import random_claims
from claimlayer.api.commands import carry_out
from claimlayer.report import result as result_module
from claimlayer.report import working_folder
from claimlayer.report.files import write_record, write_tables
from claimlayer.report.folder import check_replaceable, whole_folder


@pytest.fixture(scope="module")
def result():
    """A small run with the default ranges, in segments whose names a spreadsheet could mistake."""
    claims = random_claims(0, count=450, size=4)
    names = {"a": "=1+1", "b": "'quoted", "c": "-5"}
    source = claims.wide().with_columns(pl.col("kind").replace(names))
    study = claims.study(losses={"source": source}, segments="kind", ranges={"methods": None, "replicates": 20})
    return claimlayer.run(study, jobs=1)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    """The run's folder, for tests that only read it."""
    return result.save(tmp_path_factory.mktemp("saved") / "out")


@pytest.fixture(scope="module")
def quick_result():
    """A run with few charts and no ranges, which is quick to save."""
    return claimlayer.run(random_claims(0).study(model={"methods": ["chain_ladder"]}), jobs=1)


@pytest.fixture
def earlier_run(saved, tmp_path):
    """A copy of the run's folder, for tests that write over it."""
    return shutil.copytree(saved, tmp_path / "out")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_run_folder_opens_again_whole(result, saved):
    opened = claimlayer.open_run(saved)
    assert opened.record == result.record
    assert opened.tables.keys() == result.tables.keys()
    assert all(opened[name].equals(table) for name, table in result.tables.items())


def test_text_that_a_spreadsheet_would_run_stays_text(saved):
    with (saved / "estimates.csv").open(encoding="utf-8") as file:
        assert {row["segment"] for row in csv.DictReader(file)} == {"'=1+1", "''quoted", "-5", "all"}


def test_failed_write_leaves_the_earlier_run_and_nothing_else(quick_result, earlier_run, tmp_path, monkeypatch):
    before = contents(earlier_run)

    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(result_module, "write_record", full_disk)
    with pytest.raises(claimlayer.InputError, match="No space left"):
        quick_result.save(earlier_run)
    assert contents(earlier_run) == before
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_new_run_replaces_the_earlier_one_and_keeps_the_files_that_the_user_added(earlier_run):
    (earlier_run / "notes.txt").write_text("mine")
    assert (earlier_run / "range_summary.csv").exists()
    claimlayer.run(random_claims(0).study(model={"methods": ["chain_ladder"]}), out=earlier_run, jobs=1)
    assert (earlier_run / "notes.txt").read_text() == "mine"
    assert not (earlier_run / "range_summary.csv").exists()


def test_folder_that_holds_other_work_is_left_alone(result, tmp_path):
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(claimlayer.InputError, match="left alone"):
        result.save(tmp_path)
    assert contents(tmp_path) == {"estimates.csv": b"mine"}


def test_run_killed_as_the_folders_changed_places_is_cleared_up_by_the_next(quick_result, earlier_run, tmp_path):
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    (earlier_run / "notes.txt").write_text("mine")
    earlier_run.rename(tmp_path / f".out.earlier-{dead.pid}")
    (tmp_path / f".out.draft-{dead.pid}").mkdir()
    if os.name != "posix":  # there a folder counts as abandoned by its age, and not by its process
        yesterday = time.time() - 24 * 3600
        for leftover in tmp_path.iterdir():
            os.utime(leftover, (yesterday, yesterday))
    quick_result.save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert (tmp_path / "out/notes.txt").read_text() == "mine"


def write(out, text, names=("estimates.csv", "reserves.xlsx")):
    """Write a stand-in for a run, each of whose files holds `text`."""
    with whole_folder(Path(out), "run") as draft:
        for name in names:
            (draft / name).write_text(text)
        write_record({"command": "run", "text": text}, draft)


def texts(folder):
    """What the stand-in's files hold: one text if they are of one run."""
    return {path.read_text() for path in folder.iterdir() if path.suffix in (".csv", ".xlsx")}


def assert_whole(folder, text):
    record = json.loads((folder / "run.json").read_text())
    assert record["text"] == text
    assert {(folder / name).read_text() for name in record["files"]} == texts(folder) == {text}


def kept_folder(caught):
    return Path(re.search(r"kept whole in (.+?)(\. |, |: )", str(caught.value))[1])


@pytest.fixture
def block(monkeypatch):
    """Make each rename for which a test's function is true fail as it does on Windows. Nothing waits."""
    rename = Path.rename
    monkeypatch.setattr(working_folder.time, "sleep", lambda _: None)

    def install(is_blocked):
        def blocked(source, target):
            if is_blocked(source):
                raise PermissionError(errno.EACCES, "The file is in use", str(source))
            return rename(source, target)

        monkeypatch.setattr(Path, "rename", blocked)

    return install


def test_current_folder_shows_the_results_of_each_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in ("old", "new"):
        write(".", text)
        assert sorted(contents(Path())) == ["estimates.csv", "reserves.xlsx", "run.json"]
        assert_whole(Path(), text)


def test_current_folder_inside_the_output_stays(tmp_path, monkeypatch):
    write(tmp_path, "old")
    (tmp_path / "notes").mkdir()
    monkeypatch.chdir(tmp_path / "notes")
    write("..", "new")
    assert Path().samefile(tmp_path / "notes")
    assert_whole(Path(".."), "new")


def test_mount_point_in_a_parent_that_cannot_be_written_takes_a_run(tmp_path, block, monkeypatch):
    out, mkdir = tmp_path / "disk", Path.mkdir
    (out / "lost+found").mkdir(parents=True)
    block(lambda source: out not in source.parents)

    def only_inside(path, *arguments, **options):
        if out not in path.parents:
            raise PermissionError(errno.EACCES, "Permission denied")
        mkdir(path, *arguments, **options)

    monkeypatch.setattr(Path, "mkdir", only_inside)
    write(out, "old")
    write(out, "new")
    assert_whole(out, "new")
    with pytest.raises(claimlayer.InputError, match="Permission denied"):
        carry_out("run", lambda _: pytest.fail("the work began"), tmp_path / "other/out", nullcontext())


def test_renames_and_deletes_that_are_briefly_blocked_are_tried_again(tmp_path, block, monkeypatch):
    write(tmp_path, "old")
    renames, deletes, rmtree = itertools.count(1), itertools.count(1), shutil.rmtree
    block(lambda _: next(renames) % 3)

    def blocked(folder):
        if next(deletes) % 3:
            raise PermissionError(errno.EACCES, "The file is in use")
        rmtree(folder)

    monkeypatch.setattr(shutil, "rmtree", blocked)
    write(tmp_path, "new")
    assert_whole(tmp_path, "new")
    assert len(list(tmp_path.iterdir())) == 3


def test_open_workbook_leaves_the_earlier_run_and_keeps_each_new_one_whole(tmp_path, block):
    write(tmp_path, "old")
    block(lambda source: source == tmp_path / "reserves.xlsx")
    kept = {}
    for text in ("second", "third"):
        with pytest.raises(claimlayer.InputError, match=r"reserves\.xlsx.*Excel") as caught:
            write(tmp_path, text)
        kept[text] = kept_folder(caught)
        assert_whole(tmp_path, "old")
    block(lambda _: False)
    write(tmp_path, "fourth")
    for text, folder in kept.items():
        assert_whole(folder, text)


@pytest.mark.parametrize("n_moves", range(6))
def test_runs_are_neither_mixed_nor_lost_if_every_rename_fails_from_some_point_on(tmp_path, block, n_moves):
    write(tmp_path, "old")
    renames = itertools.count()
    block(lambda _: next(renames) >= n_moves)
    with pytest.raises(claimlayer.InputError) as caught:
        write(tmp_path, "new")
    assert len(texts(tmp_path)) <= 1
    assert (tmp_path / "run.json").exists() == (n_moves == 0)
    block(lambda _: False)
    check_replaceable(tmp_path, "run")  # it finds the folder as a killed process would have left it
    assert_whole(tmp_path, "old")
    assert_whole(kept_folder(caught), "new")
    assert not list(tmp_path.glob(".*"))


def test_run_that_finishes_while_another_moves_its_files_in_is_kept_apart(tmp_path, block):
    write(tmp_path, "old")
    renames = itertools.count()

    def interrupt(_):
        if next(renames) == 4:
            with pytest.raises(claimlayer.InputError, match="another run") as caught:
                write(tmp_path, "other")
            assert_whole(kept_folder(caught), "other")

    block(interrupt)
    write(tmp_path, "new")
    assert_whole(tmp_path, "new")


def test_added_file_with_the_name_of_a_new_one_is_not_overwritten(tmp_path):
    write(tmp_path, "old")
    (tmp_path / "ranges.csv").write_text("mine")
    with pytest.raises(claimlayer.InputError, match=r"holds ranges\.csv") as caught:
        write(tmp_path, "new", ["ranges.csv"])
    assert texts(tmp_path) == {"old", "mine"}
    assert_whole(kept_folder(caught), "new")


def test_run_whose_folder_is_taken_while_it_works_is_kept_elsewhere(quick_result, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def work(_):
        (tmp_path / "out").write_text("mine")
        return quick_result._outcome

    with pytest.raises(claimlayer.InputError, match="left alone") as caught:
        carry_out("run", work, tmp_path / "out", nullcontext())
    assert claimlayer.open_run(kept_folder(caught)).estimates.equals(quick_result.estimates)


def test_table_with_accents_is_unchanged_for_programs_and_has_a_marked_copy_for_excel(tmp_path):
    tables = {"accents": pl.DataFrame({"segment": ["Zürich"]}), "plain": pl.DataFrame({"segment": ["Bern"]})}
    write_tables(tables, tmp_path)
    assert contents(tmp_path) == {
        "plain.csv": b"segment\nBern\n",
        "accents.csv": b"segment\nZ\xc3\xbcrich\n",
        "accents.excel.csv": b"\xef\xbb\xbfsegment\nZ\xc3\xbcrich\n",
    }
