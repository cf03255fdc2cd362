"""What a message tells the user to do can be done, and ends the complaint."""

import ast
import re
import tomllib
import typing
from datetime import date
from pathlib import Path

import polars as pl
import pydantic
import pytest

import claimlayer
from drawn_options import keys_of, merged
from small_book import CELLS, claim_rows, grid_rows, increment, incurred, lines, paid_to_date

KEYS = set(keys_of(claimlayer.Study))
TABLES = ("losses", "claims", "exposure")
SECTIONS = {part for key in KEYS for part in key.split(".")[:-1]}
DOTTED = re.compile(r"(?<![\w./-])(?:[a-z_]+|\{key\})(?:\.[a-z_]+)+")
SETTING = re.compile(
    r"""((?:[a-z_]+\.|\{key\}\.)+[a-z_]+|valuation_date|history_start) = (\[.*?\]|"[^"]*"|true|false|[\d.-]*\d|\{\})"""
)


def messages():
    """Every sentence in the source that is no docstring. A table's name is {key}, and any other value {}."""
    for path in Path(claimlayer.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {id(part) for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in nodes:
            if isinstance(node, ast.Constant | ast.JoinedStr) and id(node) not in skipped:
                text = "".join(map(_text_of, getattr(node, "values", [node])))
                if re.search(r"[a-z] [a-z]+ ", text) and not re.search(
                    r"(?m)^\s*(select|create|insert|from) |losses\.date,|^ as source", text
                ):
                    yield path.name, text


def _text_of(part):
    if isinstance(part, ast.Constant):
        return part.value if isinstance(part.value, str) else ""
    return "{key}" if ast.unparse(part.value) in ("key", "self.key") else "{}"


def test_every_key_that_a_message_names_is_a_key_of_a_study_in_every_table_that_it_may_be_said_of():
    named = {(file, name) for file, text in messages() for name in DOTTED.findall(text)}
    named = {(file, name) for file, name in named if name.split(".")[0] in {*SECTIONS, "{key}"}}
    assert len(named) > 100
    only_of_losses = {"{key}.negative_values", "{key}.closed_values"}  # no other table has signs or a status
    unknown = {
        (file, key)
        for file, name in named
        for key in (name.format(key=table) for table in TABLES[: 1 if name in only_of_losses else None])
        if key not in KEYS and not re.search(r"\.(csv|parquet|html|json|xlsx)$", key)
    }
    assert unknown == set()


PAYMENTS = pl.DataFrame(claim_rows(), ["claim", "accident", "date", "paid", "to_date"], orient="row")
CELL_ROWS = [(y, a, date(y + a, 12, 31), increment(y, a), paid_to_date(y, a), incurred(y, a)) for y, a in CELLS]
CELL_TABLE = pl.DataFrame(CELL_ROWS, ["origin", "age", "date", "step", "paid", "incurred"], orient="row")
FIRST_ROW = pl.int_range(pl.len()) == 0
YEAR = pl.col("accident").dt.year()


def payments(*changes, source=PAYMENTS, **keys):
    columns = {"claim_id": "claim", "accident_date": "accident", "date": "date", "paid": "paid"}
    return {"losses": {"source": source.with_columns(*changes), "layout": "transactions"} | columns | keys}


def cells(*changes, **keys):
    columns = {"accident_date": "origin", "age": "age", "paid": "paid", "cumulative": True}
    return {"losses": {"source": CELL_TABLE.with_columns(*changes), "layout": "triangle"} | columns | keys}


def grid(header, rows, **keys):
    return {"losses": {"source": lines(header, rows).lstrip(), "layout": "triangle", "cumulative": True} | keys}


def in_first_row(column, value):
    return pl.when(FIRST_ROW).then(pl.lit(value)).otherwise(column).alias(column)


NUMBERED = PAYMENTS.with_columns(accident=YEAR - 2017, date=pl.col("date").dt.year() - 2017)
CLAIMS = {"source": NUMBERED.select("claim", "accident").unique(), "accident_date": "accident"}
IN_ONE_YEAR = (
    pl.date(2023, YEAR - 2017, 1).alias("accident"),
    pl.date(2023, pl.col("date").dt.year() - 2017, 9).alias("date"),
)
PREMIUM = {"source": pl.DataFrame({"year": range(2018, 2024), "premium": [9e4] * 5 + [6.4e4]}), "accident_date": "year"}
LATE_PAYMENTS = pl.concat(PAYMENTS.with_columns(claim=pl.int_range(pl.len()) + 100 * copy) for copy in range(2))
WIDE = pl.DataFrame(grid_rows(lambda y, a: a * paid_to_date(y, a), future=None) * 3, list("oabcdef"), orient="row")

# Words of a message, and a study that draws it.
CASES = {
    "Correct the dates": payments(in_first_row("date", date(2017, 1, 1))),
    "A blank is not a zero": payments(in_first_row("paid", None)),
    "negative in total": payments(-pl.col("paid")),
    "but looks cumulative": payments(paid="to_date"),
    "but looks incremental": cells(paid="step"),
    "amounts to date already": cells(paid="step", incurred="incurred", cumulative=False),
    "every accident is in one origin": payments(*IN_ONE_YEAR),
    "If origins are numbered": payments(source=NUMBERED, accident_date=None) | {"claims": CLAIMS},
    "could be day-first": payments(pl.col("accident", "date").dt.strftime("05/01/%Y")),
    "has day numbers such as": payments((pl.col("accident", "date") - date(1960, 1, 1)).dt.total_days()),
    "history seems to start late": payments(
        source=pl.concat([PAYMENTS.with_columns(pl.col("claim") + 100 * n) for n in range(3)]).filter(
            pl.col("date").dt.year() > 2019
        )
    ),
    "the diagonals are not 12 months apart": cells(
        pl.col("date").clip(upper_bound=date(2023, 6, 30)), age=None, date="date"
    ),
    "falls inside one": grid("AY,a,b,c,d,e,f", grid_rows(), paid=list("abcdef")) | {"valuation_date": "2023-06-30"},
    "seems to be one of the ages": grid("AY,12,24,36,48,60,later", grid_rows()),
    "has no column of origins": grid("12,24,36,48,60,72", [row[1:] for row in grid_rows()]),
    "its first row of figures": grid("", grid_rows(lambda *cell: paid_to_date(*cell) + 0.5)),
    "decimal =": grid("AY;12;24;36", [["2021;1.234;2.345;2.456"], ["2022;1.345;2.456;"], ["2023;1.456;;"]]),
    "has no report date or lag": {
        "losses": {"source": WIDE, "layout": "wide", "accident_date": "o", "paid": list("abcdef"), "cumulative": True}
    },
    "To project the whole period": payments(pl.col("date").dt.replace(month=6, day=1))
    | {"valuation_date": "2023-06-30"},
    "is taken to list its unpaid claims": payments(
        source=LATE_PAYMENTS, report_date="accident", lists_unpaid_claims=True
    ),
    "a log link has no fit": cells(pl.col("paid") - 9000 * (pl.col("age") == 5)) | {"model": {"methods": ["glm"]}},
    "synchronised segments need": cells()
    | {"ranges": {"dependence": {"method": "synchronised"}, "odp": {"degenerate": "redraw"}}},
    "calendar.last_exposure": payments(pl.col("date").dt.replace(month=6, day=1))
    | {"exposure": PREMIUM | {"premium": "premium"}, "valuation_date": "2023-06-30"},
}


def complaints(settings):
    """Whether the study runs, and its faults or else its warnings."""
    try:
        return True, claimlayer.run(
            merged({"model": {"methods": ["chain_ladder"]}}, settings, {"ranges": {"methods": []}}), jobs=1
        ).warnings
    except claimlayer.InputError as error:
        return False, error.faults


@pytest.mark.parametrize("words", CASES)
def test_advice_ends_the_complaint(words, tmp_path):
    settings = CASES[words]
    if isinstance(text := settings["losses"]["source"], str):
        (tmp_path / "x.csv").write_text(text)
        settings = merged(settings, {"losses": {"source": tmp_path / "x.csv"}})
    message = next(message for message in complaints(settings)[1] if words in message)
    # Settings that are joined by "and" go together. Any others are each a way of their own.
    ways = [SETTING.findall(part) for part in re.split(r"\bor\b|, with ", message)]
    ways = [way for way in ways if way and way != [("losses.opening_balances", "true")]]
    assert ways
    for way in ways:
        edits = tomllib.loads("\n".join(f"{key} = {value}" for key, value in way))
        removed = {"losses": {"incurred": []}} if "In place of losses.incurred" in message else {}
        has_run, after = complaints(merged(settings, edits, removed))
        assert has_run, after
        assert not [message for message in after if words in message]


def test_every_setting_that_a_message_spells_out_is_valid():
    given = {(key.format(key="losses"), value) for _, text in messages() for key, value in SETTING.findall(text)}
    assert len(given) > 20
    for key, value in given:
        if "{}" not in value:
            *sections, name = key.split(".")
            section = claimlayer.Study
            for part in sections:
                annotation = section.model_fields[part].annotation
                section = (typing.get_args(annotation) or [annotation])[0]
            pydantic.TypeAdapter(section.model_fields[name].rebuild_annotation()).validate_python(
                tomllib.loads(f"v = {value}")["v"]
            )
