"""Applies a study's `where`: one condition in SQL on the source's own columns.

A column of text is compared as numbers or as dates if most of its values are those, so that a few odd ones change
nothing for the rest. Each mention of a column is judged by itself: in `date <> 'TBC' and date > '2020-01-01'` the first
compares text and the second dates. A row on which the condition turns on a value that cannot be read is a fault,
unless it is a code that the condition compares with one in quotes. That column is then text, with a warning.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeAlias

from claimlayer.errors import GraveWarning, InputError, listing
from claimlayer.ingest.parsing.column_parser import ColumnParser
from claimlayer.ingest.parsing.dates import read_date, without_time
from claimlayer.ingest.parsing.numbers import non_blank, spelling_of
from claimlayer.ingest.stages import Stages, quoted
from claimlayer.periods import Calendar
from claimlayer.study.table_sections import TableSection

Kind: TypeAlias = Literal["number", "date", "other"]
Node: TypeAlias = dict[str, Any]

_SAMPLED_DATES = 200  # distinct values; enough that a column of codes will not pass for dates
_CONSTANT_OF_KIND = {"number": r"\s*[-+]?\d+(\.\d+)?\s*", "date": r"\d{4}-\d\d?-\d\d?([ T].*)?"}
_EQUALITIES = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN")
_TESTS_FOR_BLANKS = ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL")
_TEXT_FUNCTIONS = re.compile(
    r"!?~~.*|\|\||regexp_\w+|(starts|ends)_with|contains|prefix|suffix|left|right|substr(ing)?|len(gth)?|lower|upper"
    r"|[lr]?trim|replace|concat\w*|(try_)?strptime"
)


def where_columns(stages: Stages, section: TableSection, key: str) -> list[str]:
    """Return the columns that `where` reads, having checked that it is one condition with no query inside.

    It is parsed both within brackets and without, so that it cannot close the brackets in which it is later run.
    """
    if not section.where:
        return []
    bracketed = _syntax_tree(stages, f"select ({section.where}\n)")
    bare = _syntax_tree(stages, f"select {section.where}")
    if bracketed["error"] or bare["error"]:
        cause = bracketed.get("error_message") or bare["error_message"]
        raise InputError(f"{key}.where is not a condition in SQL, such as \"state = 'NY'\": {cause}")
    nodes = [node for node, _ in _nodes(bracketed["statements"], {})]
    reads_other_rows = any(node["class"] in ("SUBQUERY", "STAR", "WINDOW") for node in nodes)
    if len(bracketed["statements"]) != 1 or reads_other_rows:
        raise InputError(f"{key}.where must be one condition on the row's own columns.")
    names = [node["column_names"][-1] for node in nodes if node["class"] == "COLUMN_REF"]
    by_lower_case = {name.lower(): name for name in names}  # to SQL, State and state are one column
    return list(by_lower_case.values())


def _syntax_tree(stages: Stages, statement: str) -> Any:
    """Parse a statement without running it."""
    stages.set(statement=statement)
    (tree,) = stages.select_row("sources/syntax_tree")
    return json.loads(tree)


def _nodes(tree: Any, parent: Node) -> Iterator[tuple[Node, Node]]:
    """Yield every expression in a tree of JSON, with the expression that holds it."""
    if isinstance(tree, dict):
        if "class" in tree:
            yield tree, parent
            parent = tree
        for branch in tree.values():
            yield from _nodes(branch, parent)
    elif isinstance(tree, list):
        for branch in tree:
            yield from _nodes(branch, parent)


def create_excluded(parser: ColumnParser, names: Sequence[str]) -> None:
    """Create `<relation>_excluded`, the ids of the rows that fail `where` among those not yet left out.

    A separate parser reads the columns, since the rows that `where` excludes must not decide how the others are read.
    """
    stages, excluded = parser.stages, f"{parser.table.relation}_excluded"
    reader, typed = _create_excluded(parser, names, codes_are_text=False)
    is_undecided = " or ".join(["false", *(f"is_undecided and {alias}_is_odd" for alias in typed)])
    if stages.run(f"select 1 from {excluded} where {is_undecided} limit 1"):
        by_value = typed
        reader, typed = _create_excluded(parser, names, codes_are_text=True)
        if codes := [name for alias, (name, _) in by_value.items() if alias not in typed]:
            doubt = (
                f"{parser.table.label}: {parser.key}.where compares {listing(codes)} as text, as not all its values "
                "are numbers. As text, '2A' and '5' come after '20'. To compare numbers, leave out the quotes."
            )
            stages.warnings.append(GraveWarning(doubt))
    for alias, (name, kind) in typed.items():
        is_at_fault = f"row_id in (select row_id from {excluded} where is_undecided and {alias}_is_odd)"
        reader.refuse_rows(
            name, is_at_fault, f"cannot be read as a {kind}, which {parser.key}.where needs", "Correct them"
        )


def _create_excluded(
    parser: ColumnParser, names: Sequence[str], *, codes_are_text: bool
) -> tuple[ColumnParser, dict[str, tuple[str, Kind]]]:
    """Return the parser that was used and, by its alias, each column that was compared as numbers or dates."""
    stages, table = parser.stages, parser.table
    rows = f"(from {table.relation}_marked where left_out is null)"
    reader = ColumnParser(stages, table, parser.section, parser.key, parser.calendar, is_lenient=True)
    judged = {name.lower(): _mostly(reader, rows, name) for name in names}

    tree = _syntax_tree(stages, f"select ({parser.section.where}\n)")
    typed: dict[str, tuple[str, Kind]] = {}
    conditions = f"{table.relation}_conditions{'_on_text' if codes_are_text else ''}"
    columns = {"nothing": "null"}  # a condition such as `true` reads no column, but a select needs one
    for node, parent in list(_nodes(tree["statements"], {})):
        if node["class"] == "COLUMN_REF":
            name = node["column_names"][-1]
            kind, is_pure = judged[name.lower()]
            alias = f"{table.column(name)}_text"
            if not table.is_text(name):
                columns[alias] = reader.local_moment(name)
            elif kind != "other" and not _compares_text(parent, kind, is_pure, codes_are_text):
                alias = f"{table.column(name)}_value"
                typed[alias] = name, kind
            else:
                text = reader.text(name) if kind == "other" else non_blank(table.column(name))
                columns[alias] = f"({text} collate nocase)"
            node["column_names"] = [alias]
    reader.survey(
        rows,
        dates=[name for name, kind in typed.values() if kind == "date"],
        numbers=[name for name, kind in typed.values() if kind == "number"],
    )
    for alias, (name, kind) in typed.items():
        columns[alias] = reader.date(name, last_day=False) if kind == "date" else _exact_number(reader, rows, name)
        columns[f"{alias}_is_odd"] = f"({columns[alias]} is null and {non_blank(table.column(name))} is not null)"
    reader.create(conditions, columns)

    stages.set(syntax_tree=json.dumps(tree))
    (statement,) = stages.select_row("sources/statement_text")
    condition = statement[len("select ") :]
    odd = "".join(f", {alias}_is_odd" for alias in typed)
    try:
        stages.run(
            f"create or replace table {table.relation}_excluded as select row_id, ({condition}) is null "
            f"as is_undecided {odd} from {conditions} "
            f"where left_out is null and ({condition}) is not true",
            about=f"{table.label}, {parser.key}.where",
        )
    except InputError as error:
        aliases = {table.column(name): name for name in names}
        message = re.sub(r"\b(c\d+)_(text|value)\b", lambda alias: aliases.get(alias[1], alias[0]), str(error))
        as_text = [quoted(name) for name in names if table.is_text(name) and judged[name.lower()][0] == "other"]
        hint = (
            f" Most values of {', '.join(as_text)} are neither numbers nor dates, so they are text." if as_text else ""
        )
        raise InputError(message + hint) from None
    return reader, typed


def _compares_text(parent: Node, kind: Kind, is_pure: bool, codes_are_text: bool) -> bool:
    """Say whether the expression around a column of numbers or dates wants its text."""
    if parent.get("type") in _TESTS_FOR_BLANKS:
        return True
    if parent.get("class") == "FUNCTION":
        return _TEXT_FUNCTIONS.fullmatch(parent["function_name"].lower()) is not None
    if parent.get("class") == "CAST":
        return "VARCHAR" in json.dumps({key: value for key, value in parent.items() if key != "child"}).upper()
    constants = [_text_of(node) for node, holder in _nodes(list(parent.values()), parent) if holder is parent]
    texts = [text for text in constants if text is not None]
    if not all(re.fullmatch(_CONSTANT_OF_KIND[kind], text) for text in texts):
        return True
    # A column of codes may be mostly digits. `code = '12'` then means the code.
    return bool(texts) and kind == "number" and not is_pure and (codes_are_text or parent.get("type") in _EQUALITIES)


def _text_of(node: Node) -> str | None:
    """The text of an expression that is a quoted constant."""
    if node["class"] != "CONSTANT":
        return None
    literal = node.get("literal") or node["value"]
    if literal.get("kind") == "STRING":
        return str(literal["text"])
    return str(literal["value"]) if literal.get("type", {}).get("id") == "VARCHAR" else None


def _exact_number(parser: ColumnParser, rows: str, name: str) -> str:
    """Return SQL for a column's numbers. Long whole ones, such as ids, would lose their last digits as doubles."""
    text = parser.text(name)
    is_long = f"regexp_full_match({text}, '-?\\d{{16,28}}')"
    if not parser.stages.run(f"select 1 from {rows} where {is_long} limit 1"):
        return parser.number(name)
    return f"if({is_long}, {text}::decimal(38, 10), try_cast({parser.number(name)} as decimal(38, 10)))"


def _mostly(parser: ColumnParser, rows: str, name: str) -> tuple[Kind, bool]:
    """Say whether most of a column's distinct values are numbers or dates, and whether all are.

    Codes with a leading zero, such as 007, are not numbers.
    """
    if not parser.table.is_text(name):
        return "other", True
    stages, column = parser.stages, parser.table.column(name)
    values = f"(select distinct {column} from {rows} where {non_blank(column)} is not null)"
    spelling = spelling_of(stages, values, column)
    is_number = " or ".join(f"{spelling.expression(column, mark)} is not null" for mark in ".,")
    n_values, n_numbers, n_with_leading_zero = stages.row(
        f"select count(*), count(*) filter ({is_number}), "
        f"count(*) filter (({is_number}) and regexp_matches({column}, '^ *0\\d')) from {values}"
    )
    if n_numbers and 2 * n_numbers >= n_values and not n_with_leading_zero:
        return "number", n_numbers == n_values
    texts = f"select distinct {without_time(non_blank(column))} as text from {values}"
    sample = stages.run(f"select text from ({texts}) order by hash(text) limit {_SAMPLED_DATES}")
    n_dates = sum(_is_single_day(text, parser.calendar) for (text,) in sample)
    return ("date", n_dates == len(sample)) if n_dates and 2 * n_dates >= len(sample) else ("other", True)


def kind_of_text(parser: ColumnParser, rows: str, name: str) -> Kind:
    """Say whether a column of text holds only numbers or only dates."""
    kind, is_pure = _mostly(parser, rows, name)
    return kind if is_pure else "other"


def _is_single_day(text: str, calendar: Calendar) -> bool:
    """Say whether text is a day in either order. Bare digits are more likely a code, and a period is a level."""
    if text.isdigit():
        return False
    span = read_date(text, calendar, "dmy") or read_date(text, calendar, "mdy")
    return span is not None and span[0] == span[1]
