"""The records of a layer's GLM: a covariate row, and one of three kinds.

DEVELOPED claims have losses to date, which are their offset. NIL claims are reported with nothing to date, and
POLICY records have no reported claim; each of these has an offset of 1 and its own indicator, X0 or P0.
Record `kind x rows + row` stands for all the claims or policies of that kind and row.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse

from claimlayer.arrays import Floats, Ints, Mask, Matrix
from claimlayer.book.levels import as_levels, distinct_rows
from claimlayer.glm.encoding import Design, Term

DEVELOPED, NIL, POLICY = 0, 1, 2
_MANY_COLUMNS = 40
INDICATORS = {NIL: "X0", POLICY: "P0"}
KIND_NAMES = ("claims with losses", "reported claims with nothing to date", "claim-free policies")


@dataclass(frozen=True)
class Records:
    """Some records, in order of kind.

    matrix: records x columns, with numeric covariates centred and scaled.
    groups: groups x records. A group is a kind, or a level of a categorical term.
    from_zero: the groups wholly of NIL or of POLICY records, for which a rate of zero is an estimate.
    """

    matrix: Matrix
    kind: Ints
    groups: sparse.csr_array
    from_zero: Mask
    n_shared: int  # the design's own columns, which come first

    @cached_property
    def used_columns(self) -> Mask:
        return np.asarray(abs(self.matrix).sum(axis=0) > 0)

    @cached_property
    def kinds(self) -> list[slice]:
        edges = np.searchsorted(self.kind, range(4))
        return [slice(edges[kind], edges[kind + 1]) for kind in range(3)]

    @cached_property
    def members(self) -> sparse.csr_array:
        return self.groups.T.tocsr()


class Columns:
    """The columns of a layer: the design's, then each indicator followed by its interactions."""

    def __init__(
        self,
        design: Design,
        rows: pl.DataFrame,
        interacted: Mapping[int, Sequence[str]],
        grouped: Mapping[int, Sequence[str]] | None = None,
    ) -> None:
        """`interacted` has an entry for each from-zero kind in use, naming the covariates of its interactions.

        `grouped` names those whose levels are judged apart for that kind, if they are not the same.
        """
        self.design, self.interacted, self.grouped = design, interacted, grouped or interacted
        self.n_rows = len(design.matrix)
        self.shared = {DEVELOPED: list(range(len(design.names)))} | {
            kind: [0, *design.columns_within(covariates)] for kind, covariates in interacted.items()
        }
        self.names = list(design.names)
        self.start = {DEVELOPED: 0}
        for kind in interacted:
            self.start[kind] = len(self.names)
            self.names += [INDICATORS[kind], *(f"{INDICATORS[kind]}:{design.names[c]}" for c in self.shared[kind][1:])]
        is_indicator = ((design.matrix == 0) | (design.matrix == 1)).all(axis=0)
        self.centre = np.where(is_indicator, 0.0, design.matrix.mean(axis=0))
        spread = design.matrix.std(axis=0)
        self.spread = np.where(is_indicator | (spread <= 1e-12 * np.abs(self.centre)), 1.0, spread)
        self._is_sparse = len(self.names) > _MANY_COLUMNS and (design.matrix != 0).mean() < 0.25
        self._group_levels(rows, self.grouped)

    def _group_levels(self, rows: pl.DataFrame, interacted: Mapping[int, Sequence[str]]) -> None:
        self.group_names = list(KIND_NAMES)
        self.group_keys = list(KIND_NAMES)  # the names made distinct, by which a saved model knows its groups
        from_zero = [False, True, True]
        self._partitions: list[tuple[int | None, Ints]] = []
        for term in self.design.terms:
            if found := self._levels_of(term, rows):
                level, names = found
                kinds = [kind for kind, covariates in interacted.items() if set(term.covariates) <= set(covariates)]
                for kind in [None, *kinds, *([DEVELOPED] if kinds and len(kinds) == len(interacted) else [])]:
                    self._partitions.append((kind, level + len(self.group_names)))
                    self.group_names += [f"{INDICATORS[kind]}:{name}" if kind else name for name in names]
                    prefix = "with losses: " if kind == DEVELOPED else ""
                    self.group_keys += [prefix + name for name in self.group_names[len(self.group_keys) :]]
                    from_zero += [bool(kind)] * len(names)
        self.from_zero = np.array(from_zero)

    def _levels_of(self, term: Term, rows: pl.DataFrame) -> tuple[Ints, list[str]] | None:
        """Each row's level and the levels' names, for a categorical term or a column of zeros and ones."""
        if term.is_categorical:
            level, distinct = distinct_rows(pl.DataFrame([as_levels(rows[name]) for name in term.covariates]))
            return level, [f"{term.label} = {':'.join(values)}" for values in distinct.rows()]
        values = self.design.matrix[:, term.columns]
        if len(term.columns) == 1 and np.isin(values, (0, 1)).all():
            return values[:, 0].astype(int), [f"{term.label} = 0", f"{term.label} = 1"]
        return None

    def records(self, record: Ints) -> Records:
        """`record` must be in order of kind."""
        kind, row = np.divmod(record, self.n_rows)
        scaled = (self.design.matrix[row] - self.centre) / self.spread
        matrix = np.zeros((len(record), len(self.names)))
        for each, columns in self.shared.items():
            own = slice(None) if each == DEVELOPED else kind == each
            matrix[own, self.start[each] : self.start[each] + len(columns)] = scaled[own][:, columns]
        group, member = [kind], [np.arange(len(record))]
        for only, level in self._partitions:
            member.append(member[0] if only is None else np.flatnonzero(kind == only))
            group.append(level[row[member[-1]]])
        places = np.concatenate(group), np.concatenate(member)
        groups = sparse.csr_array((np.ones(len(places[0])), places), shape=(len(self.group_names), len(record)))
        return Records(
            sparse.csr_array(matrix) if self._is_sparse else matrix,
            kind,
            groups,
            self.from_zero,
            len(self.design.names),
        )

    def unscaling(self) -> Floats:
        """The matrix that turns coefficients of the scaled columns into those of the user's."""
        matrix = np.zeros((len(self.names), len(self.names)))
        for kind, columns in self.shared.items():
            own = self.start[kind] + np.arange(len(columns))
            matrix[own, own] = 1 / self.spread[columns]
            matrix[own[0], own] -= self.centre[columns] / self.spread[columns]
        return matrix
