"""From a formula and some covariates to a design matrix.

An `Encoding` is what must be learnt from the data first: each covariate's levels or median, and any spline's knots. It
is plain data, so a saved model can build the same design for new rows. The formula library sees each column only under
an alias, such as v0_; see `claimlayer.formula`.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from claimlayer.errors import MAX_DESIGN_ENTRIES, MAX_MODEL_COLUMNS, InputError, SettingError, counted, listing
from claimlayer.formula import MAX_BASIS, Formula, parse_formula
from claimlayer.numerics.arrays import Floats, Mask
from claimlayer.numerics.levels import MISSING, as_levels, number_as_level
from claimlayer.numerics.splines import OutsideRange, Splines

_KNOT_SAMPLE = 250_000  # rows; more would hardly move a quantile
_LEARNS_FROM_DATA = re.compile(r"\b(bs|cr|poly|center|scale)\s*\(")
_SPLINE_OF_EXPRESSION = re.compile(r"\bbs\((?!v\d+_[,)])")
_ALIAS = re.compile(r"\bv\d+_")


@dataclass(frozen=True)
class Term:
    """A term of the formula: its columns in the design, and the covariates behind them."""

    label: str
    columns: list[int]
    covariates: list[str]
    is_categorical: bool

    def uses_only(self, covariates: Collection[str]) -> bool:
        return set(self.covariates) <= set(covariates)


@dataclass(frozen=True)
class Design:
    """`matrix` is rows x columns. The first column is the intercept, which is not among the terms."""

    matrix: Floats
    names: list[str]
    terms: list[Term]

    def columns_within(self, covariates: Collection[str]) -> list[int]:
        """The columns of the terms that use only these covariates."""
        return [column for term in self.terms if term.uses_only(covariates) for column in term.columns]

    def within(self, covariates: Collection[str]) -> Design:
        """The design without the terms that use any other covariate."""
        kept = [0, *self.columns_within(covariates)]
        if len(kept) == len(self.names):
            return self
        terms = [
            replace(term, columns=[kept.index(column) for column in term.columns])
            for term in self.terms
            if term.uses_only(covariates)
        ]
        return Design(self.matrix[:, kept], [self.names[column] for column in kept], terms)


class NewDesign(NamedTuple):
    """The design of rows that were not in the fit, their covariates as the fit spells them, and the unknown levels.

    `outside` lists the splines that some rows lie beyond. `SavedModel.predict` warns of them for every method.
    """

    design: Design
    covariates: pl.DataFrame
    has_unknown_level: Mask
    outside: list[OutsideRange]


@dataclass(frozen=True)
class Encoding:
    """A formula, and by alias its levels (the base first) or the median that fills blanks. `state` holds any knots."""

    text: str
    levels: dict[str, list[str]]
    medians: dict[str, float]
    state: dict[str, Any]

    @classmethod
    def learn(cls, text: str, rows: pl.DataFrame, others: pl.DataFrame | None = None) -> Encoding:
        """Learn from `rows`. `others` are rows that must be encoded too, so their levels and extremes count."""
        formula = parse_formula(text)
        if absent := [name for name in formula.columns if name not in rows.columns]:
            raise SettingError(f"The Book does not carry {listing(absent)}. Name them in read_book(covariates=...).")
        levels, medians = {}, {}
        for alias, variable in formula.variables.items():
            values = rows[variable.column]
            if variable.as_levels or isinstance(values.dtype, pl.Enum):
                seen = as_levels(_with_others(values, others).unique()).sort().cast(pl.String).to_list()
                levels[alias] = _base_first(seen, variable.base, variable.column)
            elif (median := values.median()) is None:
                raise SettingError(f"The covariate {variable.column!r} is blank for every claim.")
            else:
                medians[alias] = float(median)  # type: ignore[arg-type]
        encoding = cls(text, levels, medians, {})
        if _LEARNS_FROM_DATA.search(formula.aliased):
            return replace(encoding, state=encoding._learn_state(formula, rows, others))
        return encoding

    def _learn_state(self, formula: Formula, rows: pl.DataFrame, others: pl.DataFrame | None) -> dict[str, Any]:
        """Learn knots and scales from a sample of the rows, to which each covariate's extremes are added."""
        sample = rows.gather_every(-(-len(rows) // _KNOT_SAMPLE))
        for name in dict.fromkeys(formula.variables[alias].column for alias in self.medians):
            values = _with_others(rows[name], others)
            for extreme in {values.min(), values.max()} - {sample[name].min(), sample[name].max()}:
                sample = pl.concat([sample, sample.head(1).with_columns(pl.lit(extreme, pl.Float64).alias(name))])
        factors = {str(factor) for term in self._checked_terms(formula, 1) for factor in term.factors}
        learning = " + ".join(sorted(filter(_LEARNS_FROM_DATA.search, factors)))
        terms = _parse(formula, learning)

        def state_of(frame: pl.DataFrame) -> dict[str, Any]:
            built, _ = _materialise(formula, terms, self._frame(formula, frame), {})
            return dict(built.model_spec.transform_state)

        state = state_of(sample)
        if not _SPLINE_OF_EXPRESSION.search(learning):
            return state
        # An expression such as abs(age - 40) need not have its extremes where its covariates have theirs.
        frames = [rows] if others is None else [rows, others]
        used = pl.selectors.by_name(formula.columns, require_all=False)
        distinct = pl.concat([frame.select(used) for frame in frames], how="diagonal_relaxed")
        distinct = distinct.unique(maintain_order=True)
        _, outside = _materialise(formula, terms, self._frame(formula, distinct), state)
        ends = [int(end(spline.values)) for spline in outside if spline.is_held for end in (np.argmin, np.argmax)]
        return state_of(pl.concat([sample, distinct[ends]], how="diagonal_relaxed")) if ends else state

    @property
    def has_splines(self) -> bool:
        return any(call.startswith(("bs(", "cr(")) for call in self.state)

    def blanks(self, rows: pl.DataFrame) -> list[str]:
        """A warning for each covariate with blanks, giving the rule that was applied."""
        messages = []
        for alias, variable in parse_formula(self.text).variables.items():
            values = rows[variable.column]
            count = values.null_count()
            if isinstance(values.dtype, pl.Enum) and MISSING in values.dtype.categories:
                count = int((values == MISSING).sum())
            if count:
                rule = (
                    f"take the median, {self.medians[alias]:g}"
                    if alias in self.medians
                    else f"form the level {MISSING}"
                )
                messages.append(f"{counted(count, 'claim')} with a missing {variable.column!r} {rule}.")
        return messages

    def design(self, rows: pl.DataFrame, n_rows: int) -> Design:
        """Build the design of the fit's rows. `n_rows` is given apart, as a frame with no covariates has no length."""
        design, outside = self._build(rows, n_rows)
        for spline in outside:
            if spline.is_held:
                raise SettingError(
                    f"{spline.label} covers {spline.lower:g} to {spline.upper:g}, but the data runs from "
                    f"{spline.values.min():g} to {spline.values.max():g}. Set lower_bound and upper_bound to cover it."
                )
        return design

    def _build(self, rows: pl.DataFrame, n_rows: int) -> tuple[Design, list[OutsideRange]]:
        """Build a design, and list the splines that were given values outside their range."""
        formula = parse_formula(self.text)
        if not formula.variables:
            return Design(np.ones((n_rows, 1)), ["Intercept"], []), []
        parsed = self._checked_terms(formula, n_rows)
        built, outside = _materialise(formula, parsed, self._frame(formula, rows), self.state)
        names = [formula.readable(name) for name in built.model_spec.column_names]
        matrix = np.ascontiguousarray(built, dtype=float)
        if not np.isfinite(matrix).all():
            broken = [names[column] for column in np.flatnonzero(~np.isfinite(matrix).all(axis=0))]
            raise SettingError(
                f"The formula gives no finite value for {listing(broken)} on some claims, as log does at zero."
            )
        terms = [self._term(formula, term, list(columns)) for term, columns in built.model_spec.term_indices.items()]
        return Design(matrix, names, terms[1:]), outside

    def design_of_new(self, covariates: pl.DataFrame, n_rows: int) -> NewDesign:
        """Build the design of a user's own frame. A level that the fit never saw is encoded as the base, and marked."""
        has_unknown_level, columns = np.zeros(n_rows, bool), {}
        for alias, variable in parse_formula(self.text).variables.items():
            if variable.column not in covariates.columns:
                raise InputError(f"The claims have no column {variable.column!r}, which the model uses.")
            values = covariates[variable.column]
            if values.dtype.is_numeric():
                values = values.cast(pl.Float64).fill_nan(None)
            elif alias not in self.levels:
                raise InputError(f"The column {variable.column!r} must hold numbers.")
            if levels := self.levels.get(alias):
                known = _spelled_as(values, levels)
                has_unknown_level |= known.is_null().to_numpy()
                values = known.fill_null(levels[0]).cast(pl.Enum(levels))
            columns[variable.column] = values
        frame = pl.DataFrame(columns)
        design, outside = self._build(frame, n_rows)
        return NewDesign(design, frame, has_unknown_level, outside)

    def saved_form(self) -> dict[str, Any]:
        """The encoding as data that JSON can hold."""
        return dict(_plain(asdict(self)))

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Encoding:
        return cls(**_restored(saved))

    def _term(self, formula: Formula, term: Any, columns: list[int]) -> Term:
        covariates = [formula.variables[alias].column for alias in dict.fromkeys(_ALIAS.findall(str(term)))]
        is_categorical = all(str(factor) in self.levels for factor in term.factors)
        return Term(formula.readable(str(term)), columns, covariates, is_categorical)

    def _checked_terms(self, formula: Formula, n_rows: int) -> Any:
        """Parse the formula, and refuse it before any matrix is built if that would be too large."""
        terms = _parse(formula, formula.aliased)
        width = 0
        for term in terms:
            sizes = [self._n_columns(formula, str(factor)) for factor in term.factors]
            width += int(np.prod(sizes, dtype=float))
        if width > MAX_MODEL_COLUMNS + len(terms) or width * n_rows > MAX_DESIGN_ENTRIES:
            raise SettingError(
                f"The formula {self.text!r} gives about {width:,} columns on {n_rows:,} distinct rows. The limits are "
                f"{MAX_MODEL_COLUMNS:,} columns and {MAX_DESIGN_ENTRIES:,} entries: group some levels or round a "
                "covariate."
            )
        return terms

    def _n_columns(self, formula: Formula, factor: str) -> int:
        """About how many columns a factor gives. One that applies a function to levels is refused."""
        if factor in self.levels:
            return len(self.levels[factor])
        for alias in _ALIAS.findall(factor):
            if alias in self.levels:
                raise SettingError(
                    f"The formula applies a function to {formula.readable(alias)!r}, which holds levels, not numbers."
                )
        if not re.match(r"(bs|cr|poly)\b", factor):
            return 1
        by_knots = 3 + factor.count(",")  # a cubic spline has three columns, and one more for each knot
        stated = map(int, re.findall(r"[=,] ?(\d+)[,)]", factor))
        return min(MAX_BASIS, max([by_knots, *stated]))

    def _frame(self, formula: Formula, rows: pl.DataFrame) -> Any:
        """The covariates under their aliases, as the pandas frame that the formula library takes."""
        import pandas as pd

        columns: dict[str, Any] = {}
        for alias, variable in formula.variables.items():
            values = rows[variable.column]
            if alias in self.levels:
                columns[alias] = pd.Categorical(as_levels(values).cast(pl.String).to_numpy(), self.levels[alias])
            else:
                columns[alias] = values.fill_null(self.medians[alias]).to_numpy()
        return pd.DataFrame(columns)


def check_formula(text: str, covariates: pl.DataFrame) -> list[str]:
    """Build a design as a fit would, so that its faults are raised. Returns the warnings."""
    encoding = Encoding.learn(text, covariates)
    if columns := parse_formula(text).columns:
        rows = covariates.select(columns).unique()
        encoding.design(rows, len(rows))
    return encoding.blanks(covariates)


def _with_others(values: pl.Series, others: pl.DataFrame | None) -> pl.Series:
    if others is not None and values.name in others.columns:
        return pl.concat([values, others[values.name]])
    return values


def _base_first(levels: list[str], base: str | None, column: str) -> list[str]:
    if base is None:
        return levels
    spelled = number_as_level(float(base)) if re.fullmatch(r"-?\d+\.\d*", base) else base
    matches = [level for level in levels if level.casefold() == spelled.casefold()]
    if not matches:
        raise SettingError(f"The base {base!r} is not a level of {column!r}. Its levels are {listing(levels)}.")
    return matches + [level for level in levels if level != matches[0]]


def _spelled_as(values: pl.Series, levels: list[str]) -> pl.Series:
    """Each value's level, whatever its case and the spaces around it; null where there is none such."""
    if values.dtype.is_numeric():
        values = as_levels(values)
    text = values.cast(pl.String).fill_null(MISSING).str.strip_chars().str.to_lowercase()
    return text.replace_strict({level.lower(): level for level in levels}, default=None, return_dtype=pl.String)


def _parse(formula: Formula, aliased: str) -> Any:
    import formulaic

    try:
        return formulaic.Formula(aliased)
    except formulaic.errors.FormulaicError as error:
        cause = formula.readable(str(error).splitlines()[0])
        raise SettingError(f"The formula {formula.text!r} cannot be read: {cause}") from None


def _materialise(formula: Formula, terms: Any, frame: Any, state: dict[str, Any]) -> tuple[Any, list[OutsideRange]]:
    """Build the formula library's matrix, and list the splines in `state` that met values outside their range."""
    import formulaic

    splines = Splines(state)
    functions = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs, **splines.functions()}
    spec = formulaic.ModelSpec(formula=terms, transform_state=dict(state), na_action="ignore", output="numpy")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # values that are not finite are refused afterwards
            built = spec.get_model_matrix(frame, context=functions)
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        cause = formula.readable(str(error).splitlines()[0])
        raise SettingError(f"The formula {formula.text!r} cannot be applied: {cause}") from None
    return built, [spline._replace(label=formula.readable(call)) for call, spline in sorted(splines.outside.items())]


def _plain(value: Any) -> Any:
    """A spline's state holds arrays, and dictionaries keyed by number. JSON has neither, so they are tagged."""
    if isinstance(value, dict):
        pairs = [[key, _plain(item)] for key, item in value.items()]
        return dict(pairs) if all(isinstance(key, str) for key in value) else {"$pairs": pairs}
    if isinstance(value, np.ndarray):
        return {"$array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    """The reverse of `_plain`."""
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(value["$array"])
    return {key: _restored(item) for key, item in value.get("$pairs", value.items())}
