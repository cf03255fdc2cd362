"""The table of readers, and the recipe for adding to it in docs/adding-a-source.md."""

import html
import re
import textwrap
from pathlib import Path

import polars as pl
import pytest

import claimlayer
from books import history_study, refusal
from claimlayer.ingest.sources import opening
from claimlayer.ingest.sources.file_formats import frame_as_source

RECIPE = Path(__file__).resolve().parents[2] / "docs" / "adding-a-source.md"
STUDY = history_study(claimlayer.simulate(claims=200, origins=4))
PAYMENTS = STUDY.losses.source


def add_reader(monkeypatch, reader):
    monkeypatch.setattr(opening, "READERS", (*opening.READERS, reader))


def reading(source, **keys):
    return STUDY.replace(losses={"source": source} | keys)


def triangle_of(study):
    return claimlayer.read_book(study).triangle()


@pytest.fixture
def json_lines(monkeypatch, tmp_path):
    """Follows the recipe, with the page's code, and returns a file of the new kind."""
    (code,) = re.findall(r"```text\n(.*?)```", RECIPE.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(textwrap.dedent(code), names)
    add_reader(monkeypatch, names["JSON_LINES"])
    PAYMENTS.write_ndjson(tmp_path / "payments.jsonl")
    return tmp_path / "payments.jsonl"


def test_added_source_is_run_and_named_in_the_report(json_lines, tmp_path):
    result = claimlayer.run(reading(json_lines), out=tmp_path / "out", jobs=1)
    assert result.estimates.equals(claimlayer.run(STUDY, jobs=1).estimates)
    (fingerprint,) = [entry for entry in result.record["inputs"] if entry["source"] == str(json_lines)]
    report = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert json_lines.name in report
    assert fingerprint["sha256"] in report


def test_added_source_is_backtested(json_lines):
    actual, expected = claimlayer.backtest(reading(json_lines), jobs=1), claimlayer.backtest(STUDY, jobs=1)
    assert expected.tables
    for name, table in expected.tables.items():
        assert actual[name].equals(table), name


def test_added_source_gives_the_same_saved_model(json_lines, tmp_path):
    new_claims = {"credit": ["good", "bad"], "development_age": [12, 24], "paid": [100.0, 50.0]}
    predictions = []
    for study in (reading(json_lines), STUDY):
        claimlayer.LayeredModel("credit").fit(claimlayer.read_book(study)).save(tmp_path / "model.json")
        predictions.append(claimlayer.load_model(tmp_path / "model.json").predict(new_claims))
    assert predictions[0].equals(predictions[1])


def test_added_source_is_found_in_a_folder_and_refuses_what_it_cannot_read(json_lines):
    assert triangle_of(reading(json_lines.parent)).equals(triangle_of(STUDY))
    assert "payments.jsonl takes no sheet" in refusal(reading(json_lines, sheet="Paid"))
    json_lines.write_text("claim,paid\n")
    assert "this is not JSON lines" in refusal(reading(json_lines))


def test_readers_can_claim_an_address_or_a_marked_folder(monkeypatch, tmp_path):
    def open_payments(stages, request):
        return frame_as_source(PAYMENTS, request.label, fingerprint_as=request.label)

    assert "start with postgresql://." in refusal(reading("memory://payments"))
    add_reader(monkeypatch, opening.Reader("memory", open_payments, schemes=("memory://",), folder_marker="_log"))
    (tmp_path / "_log").mkdir()
    PAYMENTS.head(1).write_parquet(tmp_path / "superseded.parquet")
    for source in ("memory://payments", tmp_path):
        assert triangle_of(reading(source)).equals(triangle_of(STUDY))


@pytest.mark.parametrize("direction", [1, -1], ids=["listed", "reversed"])
def test_content_decides_before_the_suffix_in_any_order_of_the_table(direction, monkeypatch, tmp_path):
    monkeypatch.setattr(opening, "READERS", opening.READERS[::direction])
    expected = triangle_of(STUDY)
    for name, write in [
        ("parquet.csv", pl.DataFrame.write_parquet),
        ("text.xls", pl.DataFrame.write_csv),
        ("text.unknown", pl.DataFrame.write_csv),
    ]:
        write(PAYMENTS, tmp_path / name)
        assert triangle_of(reading(tmp_path / name)).equals(expected)
    assert "cannot be read as one table (parquet, text)" in refusal(reading(tmp_path))
    PAYMENTS.write_csv(tmp_path / "text.parquet")
    assert "is not what its name says" in refusal(reading(tmp_path / "text.parquet"))


def test_no_two_readers_claim_the_same_source():
    for field in ("schemes", "signatures", "suffixes"):
        claimed = [value for reader in opening.READERS for value in getattr(reader, field)]
        assert len(claimed) == len(set(claimed)), field
    assert len({reader.name for reader in opening.READERS}) == len(opening.READERS)
