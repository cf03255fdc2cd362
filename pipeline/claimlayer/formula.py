"""A study's formula, checked so that it can name only columns and the listed functions.

Every column is replaced by an alias before the text reaches the formula library, so a column's
name is never read as code.
"""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass

from claimlayer.errors import InputError

FUNCTIONS = ("C", "I", "abs", "bs", "center", "cr", "exp", "log", "log1p", "poly", "scale", "sqrt")

# A short formula can ask for a vast design matrix or a vast number. These limits are far above any real model's needs.
MAX_LENGTH = 10_000  # characters
MAX_CROSSINGS = 10  # each `*` can double the number of terms
MAX_POWER = 5  # the exponent in I(x ** n)
MAX_BASIS = 30  # the df or degree of a spline or polynomial

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TEXT = r"""'[^'\\]*'|"[^"\\]*\""""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# The alternatives are tried in order. `other` catches every character that a formula may not hold.
_TOKEN = re.compile(
    rf"C\(\s*(?P<factor>{_NAME})\s*(?:,\s*base\s*=\s*(?P<base>{_TEXT}|-?{_NUMBER})\s*)?\)"
    rf"|(?P<function>{_NAME})\s*\("
    rf"|(?P<option>{_NAME})\s*=(?!=)"
    rf"|(?P<column>{_NAME})"
    rf"|(?P<plain>{_NUMBER}|\*\*|[<>=!]=|[-+*/:()\[\],<>\s])"
    r"|(?P<other>.)",
    re.DOTALL,
)
_OPTIONS = ("df", "degree", "knots", "lower_bound", "upper_bound")
_ALIAS = re.compile(r"\bv\d+_\b")
_CALL_START = re.compile(r"\w+\s*\(")
_ALLOWED_NODES = (
    ast.Call,
    ast.keyword,
    ast.Name,
    ast.Constant,
    ast.List,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.operator,
    ast.unaryop,
    ast.cmpop,
    ast.Load,
)


@dataclass(frozen=True)
class Variable:
    """A column as a formula uses it. `C(column)` makes levels even of numbers."""

    column: str
    as_levels: bool = False
    base: str | None = None

    @property
    def label(self) -> str:
        return f"C({self.column})" if self.as_levels else self.column


@dataclass(frozen=True)
class Formula:
    """A checked formula.

    text: the formula as the user wrote it.
    aliased: the same with an alias, such as `v0_`, in place of each variable. Only this is ever evaluated.
    variables: the variable behind each alias.
    """

    text: str
    aliased: str
    variables: dict[str, Variable]

    @property
    def columns(self) -> list[str]:
        """The columns that the formula uses, once each and in order of first use."""
        return list(dict.fromkeys(variable.column for variable in self.variables.values()))

    def readable(self, aliased: str) -> str:
        """Put the user's column names back into a term or a column name of the design."""

        def label(alias: re.Match[str]) -> str:
            variable = self.variables.get(alias[0])
            return variable.label if variable else alias[0]

        return _ALIAS.sub(label, aliased)


def parse_formula(text: str) -> Formula:
    """Check a formula and replace its columns by aliases. An empty formula is the intercept alone."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    aliases: dict[Variable, str] = {}

    def rewrite(token: re.Match[str]) -> str:
        if name := token["factor"] or token["column"]:
            base = token["base"].strip("'\"") if token["base"] else None
            variable = Variable(name.strip("`"), as_levels=bool(token["factor"]), base=base)
            return aliases.setdefault(variable, f"v{len(aliases)}_")
        if token["function"] == "C":
            raise _refusal(text, 'C takes one column, as in C(region) or C(region, base="North")')
        if token["function"] and token["function"] not in FUNCTIONS:
            raise _refusal(text, f"{token['function']}() is not an allowed function")
        if token["option"] and token["option"] not in _OPTIONS:
            raise _refusal(text, f"{token['option']} is not one of the options {', '.join(_OPTIONS)}")
        if token["other"]:
            raise _refusal(text, f"{token['other']!r} has no meaning here")
        return " " if token[0].isspace() else token[0]

    aliased = _TOKEN.sub(rewrite, text.strip().removeprefix("~")).strip() or "1"
    terms = _check_and_hide_calls(text, aliased)
    _check_terms(text, terms)
    return Formula(text, aliased, {alias: variable for variable, alias in aliases.items()})


def _check_and_hide_calls(text: str, aliased: str) -> str:
    """Check each function call, and return the formula with the word `call` in place of each.

    Operators are arithmetic inside a call and join terms outside it, so the two are checked by different rules.
    """
    terms = ""
    position = 0
    while call := _CALL_START.search(aliased, position):
        end = _end_of_call(aliased, call.end())
        try:
            _check_expression(text, ast.parse(aliased[call.start() : end], mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            raise _refusal(text, "a function's brackets or arguments are incomplete") from None
        terms += aliased[position : call.start()] + "call"
        position = end
    return terms + aliased[position:]


def _end_of_call(aliased: str, arguments_start: int) -> int:
    """Find the position just after a call's closing bracket, or the end of the text if it has none."""
    depth = 1
    for position in range(arguments_start, len(aliased)):
        if aliased[position] == "(":
            depth += 1
        elif aliased[position] == ")":
            depth -= 1
        if depth == 0:
            return position + 1
    return len(aliased)


def _check_terms(text: str, terms: str) -> None:
    """Refuse terms that drop the intercept, multiply out to too many, or hold arithmetic outside a call."""
    if re.search(r"-\s*1\b|(?<![\w.])0(?![\w.])", terms):
        raise _refusal(text, "every layer needs its intercept, so '0' and '- 1' are not allowed")
    powers = re.findall(r"\*\*\s*(\S?\d*)", terms)
    crossings = len(re.findall(r"(?<!\*)\*(?!\*)|\)\s*:", terms))
    if crossings > MAX_CROSSINGS or powers not in ([], ["2"]) or re.search(r"[\[\],<>=]", terms):
        raise _refusal(
            text,
            f"terms may be joined by + - : and up to {MAX_CROSSINGS} *, with at most one **2; "
            "put arithmetic and comparisons inside I()",
        )


def _check_expression(text: str, expression: ast.expr) -> None:
    """Refuse a call that holds anything but columns, numbers, arithmetic and other calls."""
    for node in ast.walk(expression):
        if not isinstance(node, _ALLOWED_NODES):
            raise _refusal(text, "a function takes only columns, numbers and arithmetic on them")
        if isinstance(node, ast.BinOp):
            _check_arithmetic(text, node)
        if isinstance(node, ast.Call):
            _check_arguments(text, node)


def _check_arithmetic(text: str, operation: ast.BinOp) -> None:
    """Refuse arithmetic that could exhaust the memory, such as `[1] * 999999999` or `9 ** 9 ** 9`."""
    if isinstance(operation.left, ast.List) or isinstance(operation.right, ast.List):
        raise _refusal(text, "arithmetic takes only columns and numbers")
    if isinstance(operation.op, ast.Pow) and not (
        _is_number_up_to(operation.right, MAX_POWER) and _has_column(operation.left)
    ):
        raise _refusal(text, f"a power raises a column to a number up to {MAX_POWER}")


def _check_arguments(text: str, call: ast.Call) -> None:
    """Refuse a call that does not act on a column, or that asks for too large a basis."""
    if not isinstance(call.func, ast.Name) or not call.args or not _has_column(call.args[0]):
        raise _refusal(text, "a function's first argument must use a column")
    sizes = call.args[1:] + [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    if not all(_is_number_up_to(size, MAX_BASIS) for size in sizes):
        raise _refusal(text, f"df and degree must be numbers up to {MAX_BASIS}")


def _has_column(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) and _ALIAS.fullmatch(part.id) for part in ast.walk(node))


def _is_number_up_to(node: ast.expr, limit: int) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value <= limit


def _refusal(text: str, cause: str) -> InputError:
    return InputError(
        f"The formula {text!r} cannot be used: {cause}. A formula holds columns (in `backticks` if the name "
        f"has spaces or signs) and the functions {', '.join(FUNCTIONS)}."
    )
