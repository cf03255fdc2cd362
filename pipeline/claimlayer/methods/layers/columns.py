"""The columns of a layer's GLM: the formula's design, and an indicator for each kind that develops from zero.

With a formula `credit` and both kinds in use, the three kinds of record have these columns:

                Intercept  credit   X0  X0:credit   P0  P0:credit
    DEVELOPED       1        x       0      0        0      0
    NIL             1        x       1      x        0      0
    POLICY          1        x       0      0        1      x

X0:credit and P0:credit are there only under `model.interactions`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl
import scipy

from claimlayer.numerics.arrays import Floats, Ints, Matrix
from claimlayer.numerics.encoding import Design, Term
from claimlayer.numerics.levels import as_levels, distinct_rows
from claimlayer.numerics.solver import Observations

DEVELOPED, NIL, POLICY = KINDS = (0, 1, 2)
FROM_ZERO_KINDS = (NIL, POLICY)
INDICATORS = {NIL: "X0", POLICY: "P0"}
KIND_NAMES = ("claims with losses", "reported claims with nothing to date", "claim-free policies")

_DEFAULT_RATES = np.array([1.0, 0.0, 0.0])  # with nothing to learn from, no kind develops
_MANY_COLUMNS, _MOSTLY_ZEROS = 40, 0.25  # past the first, a design with a smaller share filled is kept sparse
_FEW_RECORDS = 16  # for this many, making a sparse array takes longer than all the work with it
_CONSTANT = 1e-12  # a column whose spread is below this share of its mean is not scaled

CovariatesByKind: TypeAlias = Mapping[int, Sequence[str]]


class LayerRecords(NamedTuple):
    """Some records, in order of kind: each one's kind, and its place among the covariate rows."""

    kind: Ints
    row: Ints

    @classmethod
    def of_kind(cls, kind: int, row: Ints) -> LayerRecords:
        return cls(np.full(len(row), kind), row)


@dataclass(frozen=True)
class _Partition:
    """A term's levels as groups of records: each row's group, among the records of one kind or of all."""

    kind: int | None
    group_of_row: Ints


class Columns:
    """The columns of a layer, and the groups of records whose sums the solver checks.

    names: the design's columns, then each indicator followed by its interactions.
    start: by kind, where its own columns begin.
    repeated: by kind, the design's columns that its own ones repeat.
    group_names: the three kinds, and then levels, as a warning would name them.
    group_keys: the same made distinct, by which a saved model knows them.
    """

    def __init__(
        self, design: Design, rows: pl.DataFrame, interacted: CovariatesByKind, grouped: CovariatesByKind | None = None
    ) -> None:
        """`interacted` has an entry for each from-zero kind in use, naming the covariates of its interactions.

        `grouped` names those whose levels are judged apart for that kind, if they are not the same.
        """
        self.design = design
        self.interacted = interacted
        self.grouped = grouped or interacted

        self.names = list(design.names)
        self.start = {DEVELOPED: 0}
        self.repeated = {DEVELOPED: list(range(len(design.names)))}
        for kind, covariates in interacted.items():
            indicator, interacting = INDICATORS[kind], design.columns_within(covariates)
            self.start[kind] = len(self.names)
            self.repeated[kind] = [0, *interacting]  # the indicator is column 0, the intercept, on this kind's records
            self.names += [indicator, *(f"{indicator}:{design.names[column]}" for column in interacting)]

        # Numbers are centred and scaled, so that Newton's method starts well. Columns of 0 and 1 stay sparse.
        is_binary = ((design.matrix == 0) | (design.matrix == 1)).all(axis=0)
        self._centre = np.where(is_binary, 0.0, design.matrix.mean(axis=0))
        spread = design.matrix.std(axis=0)
        self._spread = np.where(is_binary | (spread <= _CONSTANT * np.abs(self._centre)), 1.0, spread)
        self._is_sparse = len(self.names) > _MANY_COLUMNS and (design.matrix != 0).mean() < _MOSTLY_ZEROS

        self.group_names = list(KIND_NAMES)
        self.group_keys = list(KIND_NAMES)
        self._may_be_zero = [kind in FROM_ZERO_KINDS for kind in KINDS]
        self._partitions: list[_Partition] = []
        for term in design.terms:
            self._add_groups(term, rows)

    def _add_groups(self, term: Term, rows: pl.DataFrame) -> None:
        """A level is a group over all records, and another within each kind that has its own coefficient for it."""
        levels = self._levels_of(term, rows)
        if levels is None:
            return
        level_of_row, names = levels
        kinds: list[int | None] = [kind for kind, covariates in self.grouped.items() if term.uses_only(covariates)]
        if kinds and len(kinds) == len(self.grouped):  # then the shared coefficient is the developed claims' alone
            kinds.append(DEVELOPED)
        for kind in [None, *kinds]:
            self._partitions.append(_Partition(kind, level_of_row + len(self.group_names)))
            labels = [f"{INDICATORS[kind]}:{name}" for name in names] if kind in INDICATORS else names
            self.group_names += labels
            self.group_keys += [f"with losses: {name}" for name in names] if kind == DEVELOPED else labels
            self._may_be_zero += [kind in FROM_ZERO_KINDS] * len(names)

    def _levels_of(self, term: Term, rows: pl.DataFrame) -> tuple[Ints, list[str]] | None:
        """Each row's level and the levels' names, for a categorical term or a column of zeros and ones."""
        if term.is_categorical:
            level, distinct = distinct_rows(pl.DataFrame([as_levels(rows[name]) for name in term.covariates]))
            return level, [f"{term.label} = {':'.join(values)}" for values in distinct.rows()]
        values = self.design.matrix[:, term.columns]
        if len(term.columns) == 1 and np.isin(values, (0, 1)).all():
            return values[:, 0].astype(int), [f"{term.label} = 0", f"{term.label} = 1"]
        return None

    def columns_of(self, kind: int) -> slice:
        """A kind's own columns: its intercept or indicator, and then its covariates'."""
        return slice(self.start[kind], self.start[kind] + len(self.repeated[kind]))

    @cached_property
    def _scaled(self) -> Floats:
        if not self._centre.any() and (self._spread == 1).all():
            return self.design.matrix
        return np.ascontiguousarray((self.design.matrix - self._centre) / self._spread)

    def observations(self, records: LayerRecords) -> Observations:
        """Some records as the solver takes them."""
        matrix = scaled = self._scaled.take(records.row, axis=0)
        if self.interacted:
            matrix = np.zeros((len(records.row), len(self.names)))
            matrix[:, self.columns_of(DEVELOPED)] = scaled
        for kind in self.interacted:  # each from-zero kind's indicator, and its products with covariates
            is_of_kind = records.kind == kind
            matrix[is_of_kind, self.columns_of(kind)] = scaled[is_of_kind][:, self.repeated[kind]]
        return Observations(
            scipy.sparse.csr_array(matrix) if self._is_sparse else matrix,
            records.kind,
            _DEFAULT_RATES,
            self._groups(records),
            np.array(self._may_be_zero),
            n_shared=len(self.design.names),
        )

    def _groups(self, records: LayerRecords) -> Matrix:
        """Groups x records, 1 for a member."""
        everyone = np.arange(len(records.row))
        groups, members = [records.kind], [everyone]
        for partition in self._partitions:
            chosen = everyone if partition.kind is None else np.flatnonzero(records.kind == partition.kind)
            groups.append(partition.group_of_row[records.row[chosen]])
            members.append(chosen)
        places = np.concatenate(groups), np.concatenate(members)
        shape = len(self.group_names), len(everyone)
        if len(everyone) > _FEW_RECORDS:
            # By column, so that a product with it reads each record once, and in order.
            return scipy.sparse.csc_array((np.ones(len(places[0])), places), shape=shape)
        is_member = np.zeros(shape)
        is_member[places] = 1.0
        return is_member

    def unscaling(self) -> Floats:
        """The matrix that turns coefficients of the scaled columns into those of the user's."""
        matrix = np.zeros((len(self.names), len(self.names)))
        for kind, repeated in self.repeated.items():
            columns = self.start[kind] + np.arange(len(repeated))
            matrix[columns, columns] = 1 / self._spread[repeated]
            matrix[columns[0], columns] -= self._centre[repeated] / self._spread[repeated]
        return matrix
