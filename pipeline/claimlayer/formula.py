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
MAX_LENGTH, MAX_CROSSINGS, MAX_POWER, MAX_BASIS = 10_000, 10, 5, 30

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TEXT = r"""'[^'\\]*'|"[^"\\]*\""""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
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
    text: str
    aliased: str
    variables: dict[str, Variable]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(variable.column for variable in self.variables.values()))

    def readable(self, aliased: str) -> str:
        """A term or column of the design, under the user's own names."""
        return _ALIAS.sub(
            lambda found: self.variables[found[0]].label if found[0] in self.variables else found[0], aliased
        )


def parse_formula(text: str) -> Formula:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    aliases: dict[Variable, str] = {}

    def rewrite(token: re.Match[str]) -> str:
        if name := token["factor"] or token["column"]:
            base = token["base"] and token["base"].strip("'\"")
            variable = Variable(name.strip("`"), bool(token["factor"]), base)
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
    _check_terms(text, _cut_calls(text, aliased))
    return Formula(text, aliased, {alias: variable for variable, alias in aliases.items()})


def _cut_calls(text: str, aliased: str) -> str:
    """Check each function call, and return the formula with a placeholder in its stead."""
    outside, position = "", 0
    while call := re.compile(r"\w+\s*\(").search(aliased, position):
        end, depth = call.end(), 1
        while depth and end < len(aliased):
            depth += {"(": 1, ")": -1}.get(aliased[end], 0)
            end += 1
        try:
            _check_expression(text, ast.parse(aliased[call.start() : end], mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            raise _refusal(text, "a function's brackets or arguments are incomplete") from None
        outside, position = outside + aliased[position : call.start()] + "call", end
    return outside + aliased[position:]


def _check_terms(text: str, terms: str) -> None:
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
    allowed = (ast.Call, ast.keyword, ast.Name, ast.Constant, ast.List, ast.BinOp, ast.UnaryOp, ast.Compare)
    for node in ast.walk(expression):
        if not isinstance(node, (*allowed, ast.operator, ast.unaryop, ast.cmpop, ast.Load)):
            raise _refusal(text, "a function takes only columns, numbers and arithmetic on them")
        if isinstance(node, ast.BinOp):
            if not all(map(_is_arithmetic, (node.left, node.right))):
                raise _refusal(text, "arithmetic takes only columns and numbers")
            if isinstance(node.op, ast.Pow) and not (_at_most(node.right, MAX_POWER) and _has_column(node.left)):
                raise _refusal(text, f"a power raises a column to a number up to {MAX_POWER}")
        if isinstance(node, ast.Call):
            sizes = [*node.args[1:], *(word.value for word in node.keywords if word.arg in ("df", "degree"))]
            if not isinstance(node.func, ast.Name) or not node.args or not _has_column(node.args[0]):
                raise _refusal(text, "a function's first argument must use a column")
            if not all(_at_most(size, MAX_BASIS) for size in sizes):
                raise _refusal(text, f"df and degree must be numbers up to {MAX_BASIS}")


def _is_arithmetic(node: ast.expr) -> bool:
    return not isinstance(node, ast.List)


def _has_column(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) and _ALIAS.fullmatch(part.id) for part in ast.walk(node))


def _at_most(node: ast.expr, limit: int) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value <= limit


def _refusal(text: str, cause: str) -> InputError:
    return InputError(
        f"The formula {text!r} cannot be used: {cause}. A formula holds columns (in `backticks` if the name "
        f"has spaces or signs) and the functions {', '.join(FUNCTIONS)}."
    )
