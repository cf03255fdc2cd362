"""Array types, and the operations that several models need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

# The names say what an array holds. numpy's stubs lose the dtype in most arithmetic, so it is not checked.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # Floats, or a sparse array where most entries are zero

_Function = TypeVar("_Function", bound=Callable[..., Any])

# A column counts as spanned by others if they leave less than this share of its sum of squares: that much is rounding.
_RANK_TOLERANCE = 1e-9


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """Compile a function with Numba's `njit` and these options, and cache the machine code if that can be written.

    Numba tries NUMBA_CACHE_DIR, the package's own folder and the user's home, and raises if it can write to none. The
    function is then compiled afresh in each process, which takes longer and gives the same figures.
    """
    from numba import njit  # not needed for `claimlayer --help`, and slow to load

    def decorate(function: _Function) -> _Function:
        try:
            return cast(_Function, njit(cache=True, **options)(function))
        except RuntimeError:
            return cast(_Function, njit(**options)(function))

    return decorate


def ratio(top: Floats | float, bottom: Floats | float, otherwise: Floats | float = 0.0) -> Floats:
    """Divide `top` by `bottom`, giving `otherwise` wherever `bottom` is zero."""
    defined = np.not_equal(bottom, 0)
    return np.where(defined, top / np.where(defined, bottom, 1.0), otherwise)


def dense(matrix: Matrix) -> Floats:
    """Return a dense or sparse matrix as a numpy array."""
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def independent_columns(gram: Floats) -> Ints:
    """Find the columns of a matrix X, taken in order, that the earlier ones do not span.

    `gram` is X'X, columns x columns. It is scaled to a unit diagonal, and each column that is kept is eliminated from
    the later ones. A diagonal entry is then the share of that column's sum of squares that is still unexplained.
    """
    norms = np.sqrt(np.diag(gram))
    unexplained = ratio(gram, np.outer(norms, norms))
    kept = []
    for column in range(len(unexplained)):
        pivot = unexplained[column, column]
        if pivot > _RANK_TOLERANCE:
            kept.append(column)
            explained = np.outer(unexplained[column:, column], unexplained[column, column:] / pivot)
            unexplained[column:, column:] -= explained
    return np.array(kept, int)


def sum_by(group: Ints, values: Floats, n_groups: int) -> Floats:
    """Sum `values` along its first axis, within each group. A sparse product does it far faster than np.add.at."""
    from scipy import sparse  # not needed for `claimlayer --help`, and slow to load

    members = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), shape=(n_groups, len(group)))
    return np.asarray(members @ values.reshape(len(group), -1)).reshape(n_groups, *values.shape[1:])
