"""The run folder opens again as it was saved, and is written whole or not at all."""

import csv
import errno
import os
import shutil
import subprocess
import sys
import time

import polars as pl
import pytest

import claimlayer
from books import random_claims
from claimlayer.report import result as result_module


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
