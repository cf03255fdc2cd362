"""Array types, and the operations that several models need."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names say what an array holds. numpy's stubs lose the dtype in most arithmetic, so it is not checked.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # Floats, or a sparse array where most entries are zero


def ratio(top: Floats | float, bottom: Floats | float, otherwise: Floats | float = 0.0) -> Floats:
    """top / bottom, and `otherwise` wherever bottom is zero."""
    defined = np.not_equal(bottom, 0)
    return np.where(defined, top / np.where(defined, bottom, 1.0), otherwise)


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def independent_columns(gram: Floats) -> Ints:
    """The columns, taken in order, that the earlier ones do not span."""
    root = np.sqrt(np.diag(gram))
    left = ratio(gram, np.outer(root, root))
    kept = []
    for column in range(len(left)):
        if left[column, column] > 1e-9:
            kept.append(column)
            left[column:, column:] -= np.outer(left[column:, column], left[column, column:] / left[column, column])
    return np.array(kept, int)


def sum_by(group: Ints, values: Floats, n_groups: int) -> Floats:
    """Sum `values` along its first axis, within each group. A sparse product does it far faster than np.add.at."""
    from scipy import sparse  # not needed for `claimlayer --help`, and slow to load

    members = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), shape=(n_groups, len(group)))
    return np.asarray(members @ values.reshape(len(group), -1)).reshape(n_groups, *values.shape[1:])
