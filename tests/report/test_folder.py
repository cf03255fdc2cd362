import csv
import subprocess
import sys

import polars as pl
import pytest

import claimlayer
from books import random_claims
from claimlayer.report import result as result_module


@pytest.fixture(scope="module")
def result():
    claims = random_claims(0, count=1200)
    names = {"a": "=1+1", "b": "'quoted", "c": "-5"}
    source = claims.wide().with_columns(pl.col("kind").replace(names))
    return claimlayer.run(
        claims.study(losses={"source": source}, segments="kind", ranges={"methods": None, "replicates": 50})
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_run_folder_opens_again_whole(result, tmp_path):
    opened = claimlayer.open_run(result.save(tmp_path / "out"))
    assert opened.record == result.record
    assert opened.tables.keys() == result.tables.keys()
    assert all(opened[name].equals(table) for name, table in result.tables.items())


def test_text_that_a_spreadsheet_would_run_stays_text(result, tmp_path):
    with (result.save(tmp_path / "out") / "estimates.csv").open() as file:
        assert {row["segment"] for row in csv.DictReader(file)} == {"'=1+1", "''quoted", "-5", "all"}


def test_failed_write_leaves_the_earlier_run_and_nothing_else(result, tmp_path, monkeypatch):
    before = contents(result.save(tmp_path / "out"))

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(result_module, "write_record", full_disk)
    with pytest.raises(claimlayer.InputError, match="No space left"):
        result.save(tmp_path / "out")
    assert contents(tmp_path / "out") == before
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_new_run_replaces_the_earlier_one_and_keeps_the_users_own_files(result, tmp_path):
    (result.save(tmp_path / "out") / "notes.txt").write_text("mine")
    claimlayer.run(random_claims(0).study(), out=tmp_path / "out")
    assert (tmp_path / "out/notes.txt").read_text() == "mine"
    assert not (tmp_path / "out/range_summary.csv").exists()


def test_folder_that_holds_other_work_is_left_alone(result, tmp_path):
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(claimlayer.InputError, match="left alone"):
        result.save(tmp_path)
    assert contents(tmp_path) == {"estimates.csv": b"mine"}


def test_run_killed_as_the_folders_changed_places_is_cleared_up_by_the_next(result, tmp_path):
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    (result.save(tmp_path / "out") / "notes.txt").write_text("mine")
    (tmp_path / "out").rename(tmp_path / f".out.earlier-{dead.pid}")
    (tmp_path / f".out.draft-{dead.pid}").mkdir()
    result.save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert (tmp_path / "out/notes.txt").read_text() == "mine"
