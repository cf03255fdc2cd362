"""Each SQL file's header says truly what the select needs, so that it can be read or run by itself."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
FILES = sorted((ROOT / "sql").glob("*/*.sql"))
every_file = pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")


def without_comments(sql):
    return re.sub(r"--.*", "", sql)


def variables_used(sql):
    return set(re.findall(r"getvariable\('(\w+)'\)", without_comments(sql)))


def relations_read(sql):
    """The names after `from` and `join` that are not the select's named steps. <name> is one that a variable gives."""
    body = re.sub(r"query_table\(getvariable\('(\w+)'\)\)", r"<\1>", without_comments(sql))
    steps = set(re.findall(r"(\w+) as \(", body))
    lists = re.findall(r"\b(?:from|join)\s+([\w.<>]+(?:, [\w.<>]+)*)", body)
    return {name for names in lists for name in names.split(", ")} - steps


def declared(sql, heading):
    """The names in a header's entry, which may run on over indented lines."""
    header = re.match(r"(--.*\n)+", sql)[0]
    (entry,) = re.findall(rf"^-- {heading}: (.*(?:\n--  +.*)*)", header, re.MULTILINE)
    return set(re.findall(r"[\w.<>]+", entry)) - {"none"}


@every_file
def test_header_gives_the_grain_the_inputs_and_the_variables(path):
    sql = path.read_text(encoding="utf-8")
    assert sql.startswith("-- One row")
    assert declared(sql, "Inputs") == relations_read(sql)
    assert declared(sql, "Variables") == variables_used(sql)


def test_a_header_that_omits_something_would_be_noticed():
    sql = (
        "-- One row, from nowhere.\n-- Inputs: claims,\n--     records\n-- Variables: none\n"
        "with late as (from records where date > getvariable('cut'))\n"
        "select 1 from late, claims join query_table(getvariable('other')) using (claim_id)"
    )
    assert (declared(sql, "Inputs"), declared(sql, "Variables")) == ({"claims", "records"}, set())
    assert relations_read(sql) == {"claims", "records", "<other>"}
    assert variables_used(sql) == {"cut", "other"}


def test_every_file_is_run_by_the_pipeline():
    code = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "pipeline/claimlayer/ingest").rglob("*.py"))
    names = [path.stem if path.parent.name == "checks" else f"{path.parent.name}/{path.stem}" for path in FILES]
    assert names
    assert [name for name in names if f'"{name}"' not in code] == []
