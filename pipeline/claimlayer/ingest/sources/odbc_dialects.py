"""The little that differs between servers behind ODBC, and the check that a study's query only reads.

ODBC's own catalogue calls are not offered by arrow-odbc, and no catalogue in SQL is common to all servers. So a server
is recognised by a select that only it accepts, and a name is tried in each spelling that a server might want.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from claimlayer.errors import InputError

QUOTE_MARKS = ('""', "``", "[]")  # the standard's, Databricks' and SQL Server's

# The comments and quotations of each kind of server, in which a word or a semicolon is no code.
_USUAL = r"""'(?:[^']|'')*'|"[^"]*"|`[^`]*`|\[[^\]']*\]|--[^\n]*|/\*.*?\*/"""
_ESCAPING = r"'(?:[^'\\]|''|\\.)*'"
_WITH_BRACKETS = rf"\[(?:[^\]]|\]\])*\]|{_USUAL}"
_OF_POSTGRESQL = rf"(?<![\w$])(?:\$([^\W\d]\w*|)\$.*?\$\1\$|[eE]{_ESCAPING})|{_USUAL}"
_OF_ORACLE = rf"(?<![\w$#])[nN]?[qQ]'(?:\[.*?\]|\(.*?\)|<.*?>|\{{.*?\}}|([^\s\[(<{{]).*?\1)'|{_USUAL}"
_OF_SNOWFLAKE = rf"//[^\n]*|(?<![\w$])\$\$.*?\$\$|{_ESCAPING}|{_USUAL}"
_OF_DATABRICKS = rf"""(?<!\w)[rR]'[^']*'|{_ESCAPING}|"(?:[^"\\]|\\.)*"|{_USUAL}"""


@dataclass(frozen=True)
class Dialect:
    """A kind of server.

    probe: a select that only this kind accepts.
    read_only: a statement that forbids writing until the transaction ends, if there is one.
    nests_any_query: whether every select may stand in a from clause. On SQL Server one with `with` may not.
    hides_time_zones: whether its driver gives an instant as a plain timestamp, in the session's zone.
    not_code: a pattern for its comments and quotations, or one for each server that it may be.
    """

    name: str
    probe: str = ""
    read_only: str | None = None
    nests_any_query: bool = True
    hides_time_zones: bool = False
    not_code: tuple[str, ...] = (_USUAL,)


SQL_SERVER = Dialect("SQL Server", "select db_name() as found", nests_any_query=False, not_code=(_WITH_BRACKETS,))
POSTGRESQL = Dialect(
    "PostgreSQL", "select pg_typeof(1)::varchar as found", "set transaction read only", not_code=(_OF_POSTGRESQL,)
)
SQLITE = Dialect("SQLite", "select sqlite_version() as found", "pragma query_only = on", not_code=(_WITH_BRACKETS,))
ORACLE = Dialect(
    "Oracle",
    "select sys_context('userenv', 'db_name') as found from sys.dual",
    "set transaction read only",
    hides_time_zones=True,
    not_code=(_OF_ORACLE,),
)
OTHER = Dialect("another server", hides_time_zones=True, not_code=(_USUAL, _OF_SNOWFLAKE, _OF_DATABRICKS))
DIALECTS = (SQL_SERVER, POSTGRESQL, SQLITE, ORACLE)

_NAME_PART = r'"(?:[^"]|"")+"|`(?:[^`]|``)+`|\[(?:[^\]]|\]\])+\]|[^.]+'
_PLAIN_NAME = re.compile(r"[^\W\d][\w$#]*")
_WRITING_WORD = re.compile(
    r"(?i)(?<![\w.@#$:])(?:(?:update|delete|merge|into|drop|alter|create|grant|revoke|commit|exec|execute)(?![\w$#])"
    r"|(?:insert|truncate)(?![\w$#])(?!\s*\())"  # with a bracket, these two are functions
)


def quoted_with(name: str, marks: str) -> str:
    """Quote a name with a pair of marks, whatever characters it holds."""
    opening, closing = marks[0], marks[1]
    return opening + name.replace(closing, closing * 2) + closing


def table_spellings(table: str) -> list[str]:
    """Spell a table's name, which may have a schema and a catalog, in each way to try.

    The exact name comes first. Then plain parts are left unquoted, so that the server applies its own case: Oracle
    and Snowflake keep `payments` as PAYMENTS.
    """
    parts = re.findall(_NAME_PART, table.strip())
    spellings = []
    for marks in QUOTE_MARKS:
        exact = [quoted_with(_unquoted(part), marks) for part in parts]
        folded = [part if _PLAIN_NAME.fullmatch(part) else own for part, own in zip(parts, exact, strict=True)]
        spellings += [".".join(exact), ".".join(folded)]
    return list(dict.fromkeys(spellings))


def _unquoted(part: str) -> str:
    if len(part) > 2 and part[0] + part[-1] in QUOTE_MARKS:
        return part[1:-1].replace(part[-1] * 2, part[-1])
    return part


def checked_query(query: str, label: str, dialect: Dialect | None = None) -> str:
    """Return a query without its final semicolon, unless it is anything but one select.

    Until the server is known, it must pass as some server would read it. This catches mistakes. Only the account's own
    rights can stop a function that writes on every server.
    """
    refusals = []
    for not_code in (pattern for one in ([dialect] if dialect else [OTHER, *DIALECTS]) for pattern in one.not_code):
        try:
            return _single_select(query, label, not_code)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _single_select(query: str, label: str, not_code: str) -> str:
    code = re.sub(not_code, lambda text: " " * len(text[0]), query, flags=re.DOTALL)
    if ending := re.search(r";[\s;]*$", code):
        query, code = query[: ending.start()], code[: ending.start()]
    if opening := re.match(r"\s*;", code):  # as in SQL Server's customary ;with
        query, code = query[opening.end() :], code[opening.end() :]
    if not re.match(r"(?i)[\s(]*(select|with)\b", code) or ";" in code:
        raise InputError(f"{label}: query must be a single select.")
    if word := _WRITING_WORD.search(code):
        raise InputError(f"{label}: query must only read, but has the word {word[0]!r}. If it is a name, quote it.")
    return query.strip()
