"""From covariates to a design matrix. What is learnt from the claims is plain data, so it can be saved."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from claimlayer.arrays import Floats
from claimlayer.book.book import BookData
from claimlayer.book.levels import MISSING, as_levels, number_as_level
from claimlayer.errors import MAX_DESIGN_ENTRIES, MAX_MODEL_COLUMNS, SettingError, counted, listing
from claimlayer.formula import MAX_BASIS, Formula, parse_formula

_KNOT_SAMPLE = 250_000
_STATEFUL = re.compile(r"\b(bs|cr|poly|center|scale)\s*\(")


@dataclass(frozen=True)
class Term:
    """Some columns of the design, and the covariates behind them."""

    label: str
    columns: list[int]
    covariates: list[str]
    is_categorical: bool


@dataclass(frozen=True)
class Design:
    """The first column is the intercept."""

    matrix: Floats
    names: list[str]
    terms: list[Term]

    def columns_within(self, covariates: Collection[str]) -> list[int]:
        """The columns of the terms that use only these covariates."""
        return [column for term in self.terms if set(term.covariates) <= set(covariates) for column in term.columns]

    def within(self, covariates: Collection[str]) -> Design:
        kept = [0, *self.columns_within(covariates)]
        if len(kept) == len(self.names):
            return self
        terms = [
            replace(term, columns=[kept.index(own) for own in term.columns])
            for term in self.terms
            if set(term.covariates) <= set(covariates)
        ]
        return Design(self.matrix[:, kept], [self.names[column] for column in kept], terms)


@dataclass(frozen=True)
class Encoding:
    """A formula with its levels (the base first), the medians that fill blanks, and any knots."""

    text: str
    levels: dict[str, list[str]]
    medians: dict[str, float]
    state: dict[str, Any]

    @classmethod
    def learn(cls, text: str, claims: pl.DataFrame, policies: pl.DataFrame | None = None) -> Encoding:
        formula = parse_formula(text)
        if absent := [name for name in formula.columns if name not in claims.columns]:
            raise SettingError(f"The Book does not carry {listing(absent)}. Name them in read_book(covariates=...).")
        levels, medians = {}, {}
        for alias, variable in formula.variables.items():
            values = claims[variable.column]
            if variable.as_levels or isinstance(values.dtype, pl.Enum):
                others = (
                    [policies[variable.column]] if policies is not None and variable.column in policies.columns else []
                )
                seen = as_levels(pl.concat([values, *others]).unique()).sort().cast(pl.String).to_list()
                levels[alias] = _base_first(seen, variable.base, variable.column)
            elif (median := values.median()) is None:
                raise SettingError(f"The covariate {variable.column!r} is blank for every claim.")
            else:
                medians[alias] = float(median)  # type: ignore[arg-type]
        encoding = cls(text, levels, medians, {})
        if _STATEFUL.search(formula.aliased):
            encoding.state.update(_learn_state(encoding, formula, claims, policies))
        return encoding

    def blanks(self, claims: pl.DataFrame) -> list[str]:
        """A warning for each covariate with blanks, giving the rule that was applied."""
        found = []
        for alias, variable in parse_formula(self.text).variables.items():
            values = claims[variable.column]
            count = values.null_count()
            if isinstance(values.dtype, pl.Enum) and MISSING in values.dtype.categories:
                count = int((values == MISSING).sum())
            rule = f"take the median, {self.medians[alias]:g}" if alias in self.medians else f"form the level {MISSING}"
            found += [f"{counted(count, 'claim')} with a missing {variable.column!r} {rule}."] * bool(count)
        return found

    def design(self, rows: pl.DataFrame, n_rows: int) -> Design:
        formula = parse_formula(self.text)
        if not formula.variables:
            return Design(np.ones((n_rows, 1)), ["Intercept"], [])
        parsed = self._parsed(formula, n_rows)
        built = _materialise(formula, parsed, self._frame(formula, rows), self.state)
        names = [formula.readable(name) for name in built.model_spec.column_names]
        matrix = np.ascontiguousarray(built, dtype=float)
        if not np.isfinite(matrix).all():
            broken = [names[column] for column in np.flatnonzero(~np.isfinite(matrix).all(axis=0))]
            raise SettingError(
                f"The formula gives no finite value for {listing(broken)} on some claims, as log does at zero."
            )
        terms = [self._term(formula, term, list(columns)) for term, columns in built.model_spec.term_indices.items()]
        return Design(matrix, names, terms[1:])

    def _term(self, formula: Formula, term: Any, columns: list[int]) -> Term:
        aliases = dict.fromkeys(re.findall(r"\bv\d+_", str(term)))
        is_categorical = all(str(factor) in self.levels for factor in term.factors)
        return Term(
            formula.readable(str(term)), columns, [formula.variables[alias].column for alias in aliases], is_categorical
        )

    def _parsed(self, formula: Formula, n_rows: int) -> Any:
        """The formula as terms, refused before any matrix is built if that would be too large."""
        parsed = _parse(formula, formula.aliased)
        width = 0
        for term in parsed:
            factors = [str(factor) for factor in term.factors]
            if within := [
                alias
                for factor in factors
                for alias in re.findall(r"\bv\d+_", factor)
                if alias in self.levels and alias != factor
            ]:
                raise SettingError(
                    f"The formula applies a function to {formula.readable(within[0])!r}, which holds levels, not "
                    "numbers."
                )
            sizes = [len(self.levels[f]) if f in self.levels else _basis_size(f) for f in factors]
            width += int(np.prod(sizes, dtype=float))
        if width > MAX_MODEL_COLUMNS + len(parsed) or width * n_rows > MAX_DESIGN_ENTRIES:
            raise SettingError(
                f"The formula {self.text!r} gives about {width:,} columns on {n_rows:,} distinct rows. The limits are "
                f"{MAX_MODEL_COLUMNS:,} columns and {MAX_DESIGN_ENTRIES:,} entries: group some levels or round a "
                "covariate."
            )
        return parsed

    def _frame(self, formula: Formula, rows: pl.DataFrame) -> Any:
        import pandas as pd

        columns: dict[str, Any] = {}
        for alias, variable in formula.variables.items():
            values = rows[variable.column]
            if alias in self.levels:
                columns[alias] = pd.Categorical(as_levels(values).cast(pl.String).to_numpy(), self.levels[alias])
            else:
                columns[alias] = values.fill_null(self.medians[alias]).to_numpy()
        return pd.DataFrame(columns)


def check_formulas(book: BookData, formulas: Sequence[str]) -> list[str]:
    """Build each design as a fit would, so that its faults show. Returns the warnings."""
    found = []
    for segment, text in itertools.product(book.segments, filter(None, formulas)):
        encoding = Encoding.learn(text, segment.covariates)
        if columns := parse_formula(text).columns:
            rows = segment.covariates.select(columns).unique()
            encoding.design(rows, len(rows))
        found += encoding.blanks(segment.covariates)
    return list(dict.fromkeys(found))


def _base_first(levels: list[str], base: str | None, column: str) -> list[str]:
    if base is None:
        return levels
    spelled = number_as_level(float(base)) if re.fullmatch(r"-?\d+\.\d*", base) else base
    found = [level for level in levels if level.casefold() == spelled.casefold()]
    if not found:
        raise SettingError(f"The base {base!r} is not a level of {column!r}. Its levels are {listing(levels)}.")
    return found + [level for level in levels if level != found[0]]


def _basis_size(factor: str) -> int:
    if not re.match(r"(bs|cr|poly)\b", factor):
        return 1
    return min(MAX_BASIS, max([3 + factor.count(","), *map(int, re.findall(r"[=,] ?(\d+)[,)]", factor))]))


def _learn_state(
    encoding: Encoding, formula: Formula, claims: pl.DataFrame, policies: pl.DataFrame | None
) -> dict[str, Any]:
    """Knots and scales come from claims, not from distinct rows; the extremes are always among them."""
    sample = claims.gather_every(-(-len(claims) // _KNOT_SAMPLE))
    for name in {formula.variables[alias].column for alias in encoding.medians}:
        values = pl.concat(
            [claims[name], *([policies[name]] if policies is not None and name in policies.columns else [])]
        )
        for extreme in {values.min(), values.max()} - {sample[name].min(), sample[name].max()}:
            sample = pl.concat([sample, sample.head(1).with_columns(pl.lit(extreme, pl.Float64).alias(name))])
    factors = {
        str(factor) for term in encoding._parsed(formula, 1) for factor in term.factors if _STATEFUL.search(str(factor))
    }
    built = _materialise(formula, _parse(formula, " + ".join(sorted(factors))), encoding._frame(formula, sample), {})
    return dict(built.model_spec.transform_state)


def _parse(formula: Formula, aliased: str) -> Any:
    import formulaic

    try:
        return formulaic.Formula(aliased)
    except formulaic.errors.FormulaicError as error:
        raise SettingError(
            f"The formula {formula.text!r} cannot be read: {formula.readable(str(error).splitlines()[0])}"
        ) from None


def _materialise(formula: Formula, parsed: Any, frame: Any, state: dict[str, Any]) -> Any:
    import formulaic

    spec = formulaic.ModelSpec(formula=parsed, transform_state=dict(state), na_action="ignore", output="numpy")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # values that are not finite are refused afterwards
            return spec.get_model_matrix(frame, context={"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs})
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise SettingError(
            f"The formula {formula.text!r} cannot be applied: {formula.readable(str(error).splitlines()[0])}"
        ) from None
