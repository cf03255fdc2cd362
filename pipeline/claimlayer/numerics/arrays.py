"""Array types, and the operations that several models need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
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


class _Compiled:
    """A function that Numba compiles, or loads from its cache, when it is first called.

    Numba is slow to import, and a check of the data or a run on triangles has no need of it.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    @cached_property
    def dispatcher(self) -> Any:
        """Numba tries NUMBA_CACHE_DIR, the package's own folder and the user's home, and raises if it can write to
        none. The function is then compiled afresh in each process, which takes longer and gives the same figures.
        """
        from numba import njit

        try:
            return njit(cache=True, **self._options)(self._function)
        except RuntimeError:
            return njit(**self._options)(self._function)

    @property
    def _numba_type_(self) -> Any:
        """Numba reads this, so that one compiled function can call another."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*arguments)


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """Compile a function with Numba's `njit` and these options, and cache the machine code if that can be written."""

    def decorate(function: _Function) -> _Function:
        return cast(_Function, _Compiled(function, options))

    return decorate


def on_one_thread(*, with_claims: bool = True) -> AbstractContextManager[object]:
    """Keep linear algebra on one thread. On several it adds in another order, which would change the last digits.

    The compiled loops for claims multiply with SciPy's BLAS, which must be loaded to be limited. Triangles need none.
    """
    from threadpoolctl import threadpool_limits

    if with_claims:
        import scipy.linalg  # noqa: F401
    return cast(AbstractContextManager[object], threadpool_limits(1))


def ratio(top: Floats | float, bottom: Floats | float, otherwise: Floats | float = 0.0) -> Floats:
    """Divide `top` by `bottom`, giving `otherwise` wherever `bottom` is zero."""
    defined = np.not_equal(bottom, 0)
    return np.where(defined, top / np.where(defined, bottom, 1.0), otherwise)


def nan_as_zero(values: Floats) -> Floats:
    """A copy with zeros for NaN. On a small array it takes a tenth of the time of np.nan_to_num."""
    return np.where(np.isnan(values), 0.0, values)


def with_columns(table: Floats, value: float | bool, count: int = 1) -> Floats:
    """Add columns of one value at the end of the second axis."""
    return np.concatenate([table, np.full((len(table), count, *table.shape[2:]), value, table.dtype)], axis=1)


def with_row(table: Floats, row: Floats | float | bool) -> Floats:
    """Add one row, or one value throughout, at the end of the first axis."""
    return np.concatenate([table, np.broadcast_to(row, table.shape[1:])[None]])


def of_one_width(tables: Sequence[Floats]) -> Floats:
    """Stack tables that have the same rows, adding columns of zeros to the narrower ones."""
    width = max(table.shape[1] for table in tables)
    return np.array([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables])


def kept_share(own: Floats, typed: Floats, carried: Floats) -> Floats:
    """How much of an effect that goes with some development is left, when a typed figure takes that one's place.

    It is 1 unless the `typed` development is less in size than the data's `own`, and falls with it to 0. An effect,
    `carried`, that is larger than the development itself falls more slowly, so that nothing jumps near none.
    """
    lost = np.maximum(np.abs(own) - np.abs(typed), 0.0)
    return np.asarray(1 - ratio(lost, np.maximum(np.abs(own), np.abs(carried))))


def ramp(values: Floats | float, start: float, end: float) -> Floats:
    """0 up to `start`, 1 from `end` on, and a straight line between: a switch without a cliff."""
    return np.asarray(np.clip((values - start) / (end - start), 0.0, 1.0))


def zeros_to_add_to(*shape: int) -> Floats:
    """Zeros that are written out. The system provides each page of np.zeros twice, to be read and then written."""
    zeros = np.empty(shape)
    zeros.fill(0.0)
    return zeros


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


def distinct_places(keys: Ints) -> tuple[Ints, Ints]:
    """The sorted distinct keys, and each key's place among them. Keys that lie close together need no sorting."""
    if not keys.size or np.ptp(keys) > keys.size:
        distinct, place = np.unique(keys, return_inverse=True)
        return distinct, place
    least = keys.min()
    is_seen = np.bincount((keys - least).ravel()) > 0
    return np.flatnonzero(is_seen) + least, (np.cumsum(is_seen) - 1)[keys - least]


def sum_by(group: Ints, values: Floats, n_groups: int) -> Floats:
    """Sum `values` along its first axis, within each group. A sparse product does it far faster than np.add.at."""
    from scipy import sparse  # not needed for `claimlayer --help`, and slow to load

    members = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), shape=(n_groups, len(group)))
    return np.asarray(members @ values.reshape(len(group), -1)).reshape(n_groups, *values.shape[1:])


def among(values: Floats, place: slice, n_origins: int) -> Floats:
    """Put a segment's figures by origin at their `place` among the Book's origins. The other origins owe nothing."""
    if len(values) == n_origins:
        return values
    placed = np.zeros((n_origins, *values.shape[1:]), values.dtype)
    placed[place] = values
    return placed
