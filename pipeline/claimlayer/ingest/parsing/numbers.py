"""Reads amounts as people spell them.

Amounts are mostly distinct, so they are read by SQL expressions, and a large file never leaves DuckDB.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from claimlayer.ingest.stages import Stages, literal

_CURRENCY = r"(?:US|AU?|CA?|NZ|HK|R)?\$|[€£¥₹₩]|USD|EUR|GBP|CHF|AUD|CAD|NZD|JPY|ZAR|INR|SEK|NOK|DKK|PLN|kr\.?|zł"
# The currencies for which a sign may stand. A column is in one currency if all its signs and codes can mean the same.
_CODES_OF_SIGN = {
    "$": {"USD", "AUD", "CAD", "NZD", "HKD", "BRL"},
    **{sign: {"SEK", "NOK", "DKK"} for sign in ("kr", "kr.")},
    **{sign: {code} for sign, code in (("US$", "USD"), ("A$", "AUD"), ("AU$", "AUD"), ("C$", "CAD"), ("CA$", "CAD"))},
    **{sign: {code} for sign, code in (("NZ$", "NZD"), ("HK$", "HKD"), ("R$", "BRL"), ("€", "EUR"), ("£", "GBP"))},
    **{sign: {code} for sign, code in (("¥", "JPY"), ("₹", "INR"), ("zł", "PLN"))},
}
_GROUPING = r"[\s\x{a0}\x{202f}\x{2009}'\x{2019}]"
_PLAIN = r"-?\d+(\.\d+)?([eE][+-]?\d+)?"
OTHER_MARK = {".": ",", ",": "."}  # whichever mark is decimal, the other separates thousands
_FORMS = {  # a whole number's pattern, by its decimal mark
    ".": r"[+-]?((\d+|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?|\.\d+)([eE][+-]?\d+)?",
    ",": r"[+-]?((\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?",
}
_AMPLE_PROOFS = 20  # so many values that prove a decimal point are no slip of the hand
_NO_VALUE = "('na', 'n/a', '#n/a', 'nan', 'null', 'none', 'xxx', '\\n', '.')"
# A space, a tab, both line ends, a no-break space, a zero-width space and a byte-order mark.
_SPACES = "' ' || chr(9) || chr(10) || chr(13) || chr(160) || chr(8203) || chr(65279)"


def trimmed(column: str) -> str:
    """Return SQL for a column's text without the spaces around it, and null where nothing is left."""
    return f"nullif(trim({column}::varchar, {_SPACES}), '')"


def non_blank(column: str) -> str:
    """Return SQL for trimmed text that is null also for the words that programs write for no value, such as NA."""
    return f"(case when lower({trimmed(column)}) not in {_NO_VALUE} then {trimmed(column)} end)"


def _bare(column: str) -> str:
    """Return SQL for text without currency and spaces, with - as 0, and (12), 12-, 12 CR and the like as -12."""
    text = f"regexp_replace({non_blank(column)}, {literal(f'{_CURRENCY}|{_GROUPING}')}, '', 'g')"
    text = f"regexp_replace({text}, '[\\x{{2212}}\\x{{2013}}\\x{{2014}}]', '-')"
    text = f"regexp_replace(regexp_replace({text}, '^-$', '0'), '(?i)(\\d)(dr|[.,]-)$', '\\1')"
    return f"regexp_replace({text}, '(?i)^\\((.+)\\)$|^(.+)(?:-|cr)$', '-\\1\\2')"


@dataclass(frozen=True)
class NumberSpelling:
    """What one column of text shows about how its numbers are written.

    is_plain: it has only digits and at most a point, which DuckDB casts directly.
    decimal_proofs: for each decimal mark that the column proves, a value that can be read with no other.
    ambiguous_value: a value such as 1,234, which reads both ways.
    thousands_mark: a mark that only thousands explain, as in 1.200 beside 350.
    currencies: the currency signs and codes that appear.
    has_few_proofs: fewer values prove a mark than read both ways.
    """

    is_plain: bool
    decimal_proofs: dict[str, str] = field(default_factory=dict)
    ambiguous_value: str | None = None
    thousands_mark: str | None = None
    currencies: list[str] = field(default_factory=list)
    has_few_proofs: bool = False

    @property
    def mixes_currencies(self) -> bool:
        codes = [_CODES_OF_SIGN.get(sign, {sign}) for sign in self.currencies]
        return len(codes) > 1 and not set.intersection(*codes)

    def expression(self, column: str, decimal: str) -> str:
        """Return SQL for the column as a double, which is null where it is blank or unreadable."""
        if self.is_plain and decimal == ".":
            return f"try_cast({column} as double)"
        is_number = f"regexp_full_match({_bare(column)}, '{_FORMS[decimal]}')"
        digits = f"replace(replace({_bare(column)}, '{OTHER_MARK[decimal]}', ''), ',', '.')"
        return f"(case when {is_number} then try_cast({digits} as double) end)"


def spelling_of(stages: Stages, relation: str, column: str) -> NumberSpelling:
    """Find how a column's numbers are written. Most columns are plain, and a quick scan settles those."""
    n_not_plain, has_point = stages.row(
        f"select count(*) filter (not regexp_full_match({column}, '{_PLAIN}')), bool_or(contains({column}, '.')) "
        f"from {relation}"
    )
    if not n_not_plain:
        if not has_point:
            return NumberSpelling(is_plain=True)
        proves_point = f"contains({column}, '.') and not regexp_full_match({column}, '{_FORMS[',']}')"
        proofs = stages.run(f"select {column} from {relation} where {proves_point} limit {_AMPLE_PROOFS}")
        if len(proofs) == _AMPLE_PROOFS:
            return NumberSpelling(is_plain=True, decimal_proofs={".": proofs[0][0]})
    return _survey_values(stages, relation, column, is_plain=not n_not_plain)


def _survey_values(stages: Stages, relation: str, column: str, *, is_plain: bool) -> NumberSpelling:
    """Try every distinct value under both decimal marks."""
    point_proof, comma_proof, ambiguous, ambiguous_ending_in_zero, has_unmarked, currencies, has_few_proofs = (
        stages.row(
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
               list(distinct regexp_extract(value, {literal(_CURRENCY)})) filter (point or comma),
               count(*) filter (point <> comma) < count(*) filter (point and comma and marked)
        from spelled
        """
        )
    )
    proofs = {mark: value for mark, value in ((".", point_proof), (",", comma_proof)) if value}
    # A program that writes 350 without decimals would not pad 1.2 to 1.200, so there the mark separates thousands.
    thousands_mark = None
    if ambiguous_ending_in_zero and has_unmarked:
        before_last_three_digits = ambiguous_ending_in_zero[-4]
        if before_last_three_digits in ".,":
            thousands_mark = before_last_three_digits
    return NumberSpelling(
        is_plain, proofs, ambiguous, thousands_mark, sorted(filter(None, currencies or [])), has_few_proofs
    )
