"""Amounts as people spell them, read by SQL expressions so that large files stay in DuckDB."""

from __future__ import annotations

from dataclasses import dataclass

from claimlayer.ingest.stages import Stages, literal

_CURRENCY = r"(?:US|AU?|CA?|NZ|HK|R)?\$|[€£¥₹₩]|USD|EUR|GBP|CHF|AUD|CAD|NZD|JPY|ZAR|INR|SEK|NOK|DKK|PLN|kr\.?|zł"
_GROUPING = r"[\s\x{a0}\x{202f}\x{2009}'\x{2019}]"
_PLAIN = r"-?\d+(\.\d+)?([eE][+-]?\d+)?"
_FORMS = {
    ".": r"[+-]?((\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?",
    ",": r"[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?",
}
_NO_VALUE = "('na', 'n/a', '#n/a', 'nan', 'null', 'none', '\\n', '.')"


def trimmed(column: str) -> str:
    """Text without the spaces around it; null where nothing is left."""
    return (
        f"nullif(trim({column}::varchar, ' ' || chr(9) || chr(10) || chr(13) || chr(160) || chr(8203) || chr(65279)), "
        "'')"
    )


def stated(column: str) -> str:
    """Trimmed text; null also for the words that programs write in place of a value."""
    return f"(case when lower({trimmed(column)}) not in {_NO_VALUE} then {trimmed(column)} end)"


def _bare(column: str) -> str:
    """Without currency and spaces, and with (12), 12- and a typeset minus written as -12."""
    text = f"regexp_replace({stated(column)}, {literal(f'{_CURRENCY}|{_GROUPING}')}, '', 'g')"
    text = f"regexp_replace({text}, '[\\x{{2212}}\\x{{2013}}\\x{{2014}}]', '-')"
    return f"regexp_replace(regexp_replace({text}, '^-$', '0'), '^\\((.+)\\)$|^(.+)-$', '-\\1\\2')"


@dataclass(frozen=True)
class Spelling:
    """What one column of text shows about its numbers."""

    is_plain: bool  # digits and at most a point, which DuckDB casts directly
    proves: dict[str, str]  # a value for each decimal mark that the column proves
    either: str | None  # a value such as 1,234, which reads both ways
    groups_with: str | None  # a mark that only thousands explain: 1.200 beside 350
    currencies: list[str]

    def expression(self, column: str, decimal: str) -> str:
        """The column as a double; null where it is blank or unreadable."""
        if self.is_plain and decimal == ".":
            return f"try_cast({column} as double)"
        digits = f"replace(replace({_bare(column)}, '{'.' if decimal == ',' else ','}', ''), ',', '.')"
        return (
            f"(case when regexp_full_match({_bare(column)}, '{_FORMS[decimal]}') then try_cast({digits} as double) end)"
        )


def spelling_of(stages: Stages, relation: str, column: str) -> Spelling:
    others, has_point = stages.row(
        f"select count(*) filter (not regexp_full_match({column}, '{_PLAIN}')), bool_or(contains({column}, '.')) "
        f"from {relation}"
    )
    if not others:
        if not has_point:
            return Spelling(True, {}, None, None, [])
        proof = f"contains({column}, '.') and not regexp_full_match({column}, '{_FORMS[',']}')"
        if found := stages.run(f"select {column} from {relation} where {proof} limit 1"):
            return Spelling(True, {".": found[0][0]}, None, None, [])
    point, comma, either, padded, has_short, currencies = stages.row(
        f"""
        with spelled as (
            select value, {_bare("value")} as bare, regexp_full_match(bare, '{_FORMS["."]}') as point,
                   regexp_full_match(bare, '{_FORMS[","]}') as comma, regexp_matches(bare, '[.,]') as marked
            from (select distinct {column} as value from {relation})
        )
        select min(value) filter (point and not comma), min(value) filter (comma and not point),
               min(value) filter (point and comma and marked),
               min(bare) filter (point and comma and marked and bare like '%0'),
               bool_or(point and not marked and bare <> '0'),
               list(distinct regexp_extract(value, {literal(_CURRENCY)})) filter (point or comma)
        from spelled
        """
    )
    proves = {mark: value for mark, value in ((".", point), (",", comma)) if value}
    groups_with = padded[-4] if padded and has_short and padded[-4] in ".," else None
    return Spelling(not others, proves, either, groups_with, sorted(filter(None, currencies or [])))
