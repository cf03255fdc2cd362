"""Folders, Parquet, Delta and SAS files, and data frames hand over the right rows in the right types."""

import json
import sys
import uuid
from datetime import UTC, date, datetime

import deltalake
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import claimlayer
from claimlayer import InputError
from loaded import loaded

UUID = uuid.UUID("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11")
INSTANT = datetime(2019, 12, 31, 23, 30, tzinfo=UTC)
IN_UTC = "2019-12-31 23:30:00+00"


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".csv":
        pl.DataFrame(columns).write_csv(path)
    else:
        pq.write_table(pa.table(columns), path)
    return path


@pytest.mark.parametrize("pattern", ["", "**/*.parquet"])
def test_working_folders_and_earlier_runs_are_passed_over_with_a_warning(pattern, tmp_path):
    folder = tmp_path / "_above" / "data"
    for name in ("a", "2020/b", "_temporary/0/c", ".ipynb_checkpoints/d", "_e", "out/claims"):
        write(folder / f"{name}.parquet", name=[name])
    (folder / "out" / "run.json").write_text(json.dumps({"format": 1, "command": "run", "files": ["claims.parquet"]}))
    (folder / "_SUCCESS").touch()
    table = loaded(folder / pattern)
    assert table.columns == {"name": ["2020/b", "a"]}
    for name in ("_temporary/0/c.parquet", ".ipynb_checkpoints/d.parquet", "_e.parquet", "out is the output"):
        assert name in table.warnings
    assert "_SUCCESS" not in table.warnings


def test_data_of_another_kind_in_a_folder_gets_a_warning(tmp_path):
    write(tmp_path / "a.parquet", paid=[1])
    for name in ("b.zip", "c.sas7bdat", "readme.md"):
        (tmp_path / name).touch()
    warnings = loaded(tmp_path).warnings
    assert ("b.zip" in warnings, "c.sas7bdat" in warnings, "readme" in warnings) == (True, True, False)


def test_subfolder_of_notes_is_named_in_one_message(tmp_path):
    write(tmp_path / "2020.csv", claim=[1], day=[2], paid=[3])
    write(tmp_path / "metadata" / "notes.csv", note=["a"], author=["b"])
    with pytest.raises(InputError, match=r"missing from metadata/notes\.csv") as caught:
        loaded(tmp_path)
    assert len(caught.value.faults) == 1


def test_folder_adds_a_column_but_never_replaces_one(tmp_path):
    root = tmp_path / "owner=me" / "data"
    first = write(root / "year=2020" / "line=a%2Fb" / "1.parquet", Year=[2018])
    write(root / "year=2021" / "line=__HIVE_DEFAULT_PARTITION__" / "2.parquet", Year=[2021])
    table = loaded(root)
    assert table.columns == {"Year": [2018, 2021], "line": ["a/b", None]}
    assert "The column is used" in table.warnings
    assert loaded(first).columns == {"Year": [2018]}
    assert loaded(root / "year=2021").warnings == ""
    write(root / "year=2022" / "3.parquet", paid=[1])
    assert loaded(root).columns["Year"] == ["2018", "2021", "2022"]


@pytest.mark.parametrize("kind", ["parquet", "arrow", "pandas"])
@pytest.mark.parametrize(
    ("zone", "local"),
    [
        ("Europe/Paris", "2020-01-01 00:30:00"),
        ("+05:30", "2020-01-01 05:00:00"),
        ("-03:30", "2019-12-31 20:00:00"),
        ("UTC", IN_UTC),
        ("+00:00", IN_UTC),
    ],
)
def test_instant_is_local_in_its_stored_zone_unless_the_study_names_one(kind, zone, local, tmp_path):
    table = pa.table({"at": pa.array([INSTANT], pa.timestamp("ns", zone))})
    sources = {"arrow": table, "pandas": table.to_pandas(), "parquet": write(tmp_path / "[1]" / "a[2].pq", at=table[0])}
    assert loaded(sources[kind]).first == {"at": local}
    with_zone = loaded(sources[kind], time_zone="Asia/Tokyo")
    assert (with_zone.first, with_zone.types) == ({"at": IN_UTC}, {"at": "TIMESTAMP WITH TIME ZONE"})


def test_pandas_times_of_mixed_zones_are_not_put_in_the_first_rows_zone():
    times = [datetime.fromisoformat(text) for text in ("2020-01-01T01:30+02:00", "2019-12-31T18:30-05:00")]
    assert loaded(pd.DataFrame({"at": times})).columns == {"at": [IN_UTC, IN_UTC]}


def test_int96_is_an_instant(tmp_path):
    pq.write_table(pa.table({"at": [INSTANT]}), tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    assert loaded(tmp_path / "a.parquet").first == {"at": IN_UTC}


def test_each_file_keeps_its_own_zone_and_a_time_without_one_is_never_shifted(tmp_path):
    for name, zone in (("a", "Europe/Paris"), ("b", "+05:30"), ("c", None)):
        write(tmp_path / f"{name}.parquet", at=pa.array([INSTANT], pa.timestamp("us", zone)))
    assert loaded(tmp_path).columns["at"] == ["2020-01-01 00:30:00", "2020-01-01 05:00:00", "2019-12-31 23:30:00"]
    with pytest.raises(InputError, match=r"none in c\.parquet"):
        loaded(tmp_path, time_zone="Asia/Tokyo")


def test_binary_ids_arrive_as_text(tmp_path):
    columns = {"uuid": pa.array([UUID.bytes], pa.uuid()), "raw": [UUID.bytes], "short": [b"\0\xff"], "text": [b"C-1"]}
    table = pa.table(columns)
    for source in (table, table.to_pandas(), write(tmp_path / "a.parquet", **columns)):
        assert loaded(source).first == {"uuid": str(UUID), "raw": str(UUID), "short": "00ff", "text": "C-1"}
    assert loaded(pl.DataFrame({"id": [UUID]})).first == {"id": str(UUID)}


@pytest.fixture
def delta(tmp_path):
    """A table whose first version has been replaced, and from which a row has been deleted."""
    path = tmp_path / "lake" / "payments"
    for paid in ([100, 200], [1, 2]):
        rows = pa.table({"Line": ["a", "a"], "Paid Amount": paid, "at.utc": [INSTANT] * 2})
        deltalake.write_deltalake(path, rows, mode="overwrite", partition_by="Line")
    deltalake.DeltaTable(path).delete('"Paid Amount" = 2')
    return path


@pytest.mark.parametrize("name", ["payments", "é [1]", "a #1"])
def test_delta_table_gives_only_its_current_rows(name, delta):
    table = loaded(delta.rename(delta.with_name(name)))
    assert table.columns == {"Line": ["a"], "Paid Amount": [1], "at.utc": [IN_UTC]}


def test_delta_table_is_never_read_as_plain_parquet(delta, monkeypatch):
    part = next(delta.glob("Line=a/*.parquet"))
    for source in (delta.parent, delta.parent / "*", delta / "*" / "*.parquet", delta / "Line=a", part):
        with pytest.raises(InputError, match="payments is one table"):
            loaded(source)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"\.\[delta\]"):
        loaded(delta)


def test_damaged_delta_table_is_refused(delta):
    for part in delta.glob("Line=a/*.parquet"):
        part.unlink()
    with pytest.raises(InputError, match="payments"):
        loaded(delta)


def test_iceberg_table_is_never_read_as_plain_parquet(tmp_path):
    write(tmp_path / "data" / "a.parquet", paid=[1])
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "v1.metadata.json").touch()
    with pytest.raises(InputError, match="Iceberg"):
        loaded(tmp_path / "data")


SAS_WRITERS = {"sas7bdat": pyreadstat.write_sas7bdat, "xpt": pyreadstat.write_xport}


@pytest.mark.parametrize("suffix", SAS_WRITERS)
def test_sas_formats_give_dates_and_plain_numbers_are_marked_as_sas_days(suffix, tmp_path):
    day = 21915.0  # 1 January 2020: sixty years of 365 days, and 15 leap days
    frame = pl.DataFrame(
        {"id": [1000.0, 7], "day": [day, None], "at": [day * 86400 + 90, None], "plain": [day, 0], "paid": [0.25, 1]}
    ).with_columns(note=pl.Series(["é", ""]))
    SAS_WRITERS[suffix](frame, tmp_path / f"a.{suffix}", variable_format={"day": "DDMMYYP10.", "at": "DATETIME23.3"})
    table = loaded(tmp_path / f"a.{suffix}")
    assert table.columns == {
        "id": [1000, 7],
        "day": [date(2020, 1, 1), None],
        "at": ["2020-01-01 00:01:30", None],
        "plain": [21915, 0],
        "paid": [0.25, 1],
        "note": ["é", None],
    }
    assert (table.types["id"], table.source.day_numbers) == ("BIGINT", "sas")


@pytest.mark.parametrize("suffix", SAS_WRITERS)
def test_sas_files_are_stacked_and_one_that_is_cut_short_is_refused(suffix, tmp_path):
    SAS_WRITERS[suffix](pl.DataFrame({"paid": [1.0]}), tmp_path / f"a.{suffix}")
    SAS_WRITERS[suffix](pl.DataFrame({"PAID": [0.5] * 5000}), last := tmp_path / f"b.{suffix}")
    assert loaded(tmp_path).columns == {"paid": [1] + [0.5] * 5000}
    last.write_bytes(last.read_bytes()[:-9001])
    with pytest.raises(InputError, match=rf"b\.{suffix}"):
        loaded(tmp_path)


def test_sas_file_names_its_extra(tmp_path, monkeypatch):
    pyreadstat.write_xport(pl.DataFrame({"paid": [1.0]}), tmp_path / "a.xpt")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"\.\[sas\]"):
        loaded(tmp_path / "a.xpt")


def test_transport_file_that_ends_within_a_row_is_refused_at_any_whole_record(tmp_path):
    pyreadstat.write_xport(pl.DataFrame({name: [1.5] * 99 for name in "abc"}), path := tmp_path / "a.xpt")
    content = path.read_bytes()
    for n_records in (1, 2):  # a cut of three would fall between rows
        path.write_bytes(content[: -80 * n_records])
        with pytest.raises(InputError, match="cut short"):
            loaded(path)


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "wlatin1", "cp1250", "utf_8"])
def test_sas_file_takes_encodings_as_python_or_sas_spells_them_and_reads_quarters(encoding, tmp_path):
    cells = pl.DataFrame({"origin": [20204.0, 20204, 20211, 20212], "age": [1.0, 2, 1, 1], "paid": [5.0, 7, 6, 8]})
    pyreadstat.write_xport(cells, tmp_path / "a.xpt")
    keys = {"layout": "triangle", "accident_date": "origin", "age": "age", "paid": "paid", "cumulative": True}
    book = claimlayer.read_book(tmp_path / "a.xpt", **keys, encoding=encoding, calendar={"origin": "quarter"})
    assert book.triangle()["origin"].to_list() == ["2020Q4", "2021Q1", "2021Q2"]
