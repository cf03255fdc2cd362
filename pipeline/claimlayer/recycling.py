"""Large arrays whose memory is used again.

Each batch of a bootstrap needs the same few arrays, of up to hundreds of MB. Getting fresh memory from the system for
them takes longer than the sums that go in them.
"""

from __future__ import annotations

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

_LEAST_NUMBERS = 500_000  # a smaller array's memory is kept by the allocator itself

# For each `recycling` block under way, the memory that no array now uses, by its length.
_spares: list[defaultdict[int, list[NDArray[np.float64]]]] = []


@contextmanager
def recycling() -> Iterator[None]:
    """While this lasts, in any thread, the memory of a `recycled` array is kept for the next of the same size."""
    _spares.append(defaultdict(list))
    try:
        yield
    finally:
        _spares.pop()


def recycled(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """An array with no values yet. Its memory is given to another only once it and every view of it are gone."""
    size, latest = math.prod(shape), _spares[-1:]
    if size < _LEAST_NUMBERS or not latest:
        return np.empty(shape)
    spare = latest[0][size]
    try:
        memory = spare.pop()
    except IndexError:
        memory = np.empty(size)
    array = np.frombuffer(memory.data)  # through a buffer, so that views hold on to this array and not to `memory`
    weakref.finalize(array, spare.append, memory)
    return array.reshape(shape)
