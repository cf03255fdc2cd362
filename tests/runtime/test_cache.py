"""A cache makes a rerun quick, and never changes a figure."""

import os
import pickle
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import claimlayer
from claimlayer.ingest import cached
from claimlayer.methods.layers.layered import Layered
from claimlayer.runtime import cache as store
from claimlayer.runtime.cache import Cache

SELECTION = {"weights": {"ensemble": 0.4, "chain_ladder": 0.6}, "reason": "Both"}
CHANGES = {
    "factor": {"model": {"factors": {"12-24": 2.5}}},
    "tail": {"model": {"tail": 1.07}},
    "window": {"model": {"latest_origins": 3}},
    "formula": {"model": {"formula": "credit"}},
    "order": {"model": {"methods": ["layered", "ensemble", "chain_ladder"]}},
    "basis": {"basis": "incurred"},
    "date": {"valuation_date": "1999-09-30"},
    "where": {"losses": {"where": "claim_id % 7 > 0"}},
    "seed": {"ranges": {"seed": 5}},
    "selection": {"selection": SELECTION},
    "judgement": {"judgement": [{"tail": 1.03, "drop_high": 1, "reason": "Open claims"}]},
    "large": {"large_losses": {"threshold": 20_000}, "reinsurance": [{"retention": 20_000}]},
    "report": {"report": {"discount": 0.04, "risk_margin": 75, "projections": True}},
}


def study_in(folder):
    history = claimlayer.simulate("case-reserves", claims=400)
    return claimlayer.Study.load(history.write(folder)).replace(
        model={"methods": ["ensemble", "layered", "chain_ladder"], "formula": "1"},
        ranges={"methods": ["predictive", "case_chain_ladder", "odp"], "replicates": 20},
    )


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A study, and a cache that it has filled."""
    folder = tmp_path_factory.mktemp("filled")
    study = study_in(folder)
    claimlayer.run(study, cache=folder / "cache")
    return study, folder / "cache"


def assert_same(cached, fresh):
    """Returns the warnings that only the cached run has."""
    assert list(cached.tables) == list(fresh.tables)
    for name, table in fresh.tables.items():
        assert_frame_equal(cached[name], table, check_exact=True)
    assert cached.record["control_totals"] == fresh.record["control_totals"]
    assert [warning for warning in cached.warnings if "cache" not in warning] == list(fresh.warnings)
    return [warning for warning in cached.warnings if "cache" in warning]


@pytest.mark.parametrize("change", CHANGES)
def test_changed_setting_gives_the_figures_of_a_run_without_the_cache(change, filled):
    study, cache = filled
    changed = study.replace(**CHANGES[change])
    fresh = claimlayer.run(changed)
    for _ in ("partly kept", "all kept"):
        assert assert_same(claimlayer.run(changed, cache=cache), fresh) == []


@pytest.mark.parametrize("change", [CHANGES["factor"], {"report": {"discount": 0.04}}])
def test_rerun_with_a_typed_factor_neither_reads_nor_resamples_the_layers(change, filled, monkeypatch):
    study, cache = filled
    monkeypatch.setattr(cached, "read_data", lambda study: pytest.fail("read again"))
    monkeypatch.setattr(Layered, "resample", lambda *arguments: pytest.fail("resampled again"))
    assert "predictive" in claimlayer.run(study.replace(**change), cache=cache).ranges["method"]


def test_file_changed_with_its_size_and_time_kept_is_read_again(tmp_path):
    study, file = study_in(tmp_path), tmp_path / "claims.csv"
    earlier, times = claimlayer.run(study, cache=tmp_path / "cache"), file.stat()
    paid = pl.read_csv(file, infer_schema=False).filter(~pl.col("paid").str.starts_with("0"))["paid"][0]
    file.write_bytes(file.read_bytes().replace(f",{paid},".encode(), f",0{paid[1:]},".encode(), 1))
    os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    later = claimlayer.run(study, cache=tmp_path / "cache")
    assert later.estimates["latest"][-1] < earlier.estimates["latest"][-1]
    assert assert_same(later, claimlayer.run(study)) == []


def test_data_frame_is_read_afresh_and_the_run_says_so(tmp_path):
    study = claimlayer.Study(**claimlayer.simulate(claims=200, origins=4).study(), ranges={"replicates": 20})
    claimlayer.run(study, cache=tmp_path)
    doubled = study.replace(losses={"source": study.losses.source.with_columns(pl.col("paid") * 2)})
    (note,) = assert_same(claimlayer.run(doubled, cache=tmp_path), claimlayer.run(doubled))
    assert "read afresh" in note


@pytest.mark.parametrize("damage", ["cut short", "one bit", "swapped"])
def test_damaged_cache_changes_no_figure_and_is_mended(damage, tmp_path):
    study, cache = study_in(tmp_path).replace(model={"methods": ["layered"]}), tmp_path / "cache"
    fresh = claimlayer.run(study, cache=cache)
    entries = sorted(cache.iterdir())
    contents = [entry.read_bytes() for entry in entries]
    for place, (entry, content) in enumerate(zip(entries, contents, strict=True)):
        middle = len(content) // 2
        damaged = {
            "cut short": content[:middle],
            "one bit": content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :],
            "swapped": contents[place - 1],
        }
        entry.write_bytes(damaged[damage])
    (note,) = assert_same(claimlayer.run(study, cache=cache), fresh)
    assert "worked out again" in note
    assert assert_same(claimlayer.run(study, cache=cache), fresh) == []


def test_entry_that_holds_more_than_data_is_not_loaded(tmp_path):
    cache = Cache.open(tmp_path)
    cache.get("key", lambda: Path("not data"))
    assert pickle.loads(next(tmp_path.iterdir()).read_bytes()[32:]) == Path("not data")
    assert cache.get("key", lambda: "made again") == "made again"


def test_other_software_finds_nothing(tmp_path, monkeypatch):
    cache = Cache.open(tmp_path)
    assert [cache.get("key", lambda value=value: value) for value in (1, 2)] == [1, 1]
    monkeypatch.setattr(store, "_software", lambda: ["a later build"])
    assert cache.get("key", lambda: 3) == 3


def test_only_our_own_unused_entries_are_deleted(tmp_path):
    Cache.open(tmp_path).get("key", lambda: 1)
    (tmp_path / "notes.claimlayer-cache").write_text("mine")
    for file in tmp_path.iterdir():
        os.utime(file, (0, 0))
    Cache.open(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["notes.claimlayer-cache"]


def test_file_is_refused_as_the_cache(filled):
    study, cache = filled
    with pytest.raises(claimlayer.InputError, match="cannot be used as the cache"):
        claimlayer.run(study, cache=cache.parent / "claims.csv")


def test_cache_inside_the_output_folder_is_refused_before_anything_is_made(filled, tmp_path):
    with pytest.raises(claimlayer.InputError, match="inside the output folder"):
        claimlayer.run(filled[0], out=tmp_path / "new", cache=tmp_path / "new/cache")
    assert not (tmp_path / "new").exists()
