"""Threads for the passes over a large segment's claims.

A pass works out something from each block and adds it to some sums. The working out is done ahead, on threads, while
the adding stays in the caller and in order. So the figures are the same to the last digit on any number of cores.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Item = TypeVar("Item")
Done = TypeVar("Done")
Additions: TypeAlias = Iterator[tuple[NDArray[Any], Any]]
"""Pairs of some sums, which are a whole array or a slice of one, and what is to be added to them."""

# A new thread starts with the default, so work that is already on a thread starts no more.
_N_THREADS = ContextVar("n_threads", default=1)


@contextmanager
def passes_on(n_threads: int) -> Iterator[None]:
    """Let the passes that are made within the block use so many threads."""
    token = _N_THREADS.set(n_threads)
    try:
        yield
    finally:
        _N_THREADS.reset(token)


def worked_ahead(work: Callable[[Item], Done], items: Iterable[Item]) -> Iterator[Done]:
    """Yield `work` of each item, in order. No more are held at once than there are threads, and one.

    The first is done by the caller, so that whatever `work` remembers for later is there before any thread asks.
    """
    n_threads, left = _N_THREADS.get(), iter(items)
    if n_threads == 1:
        yield from map(work, left)
        return
    yield from map(work, islice(left, 1))
    under_way: deque[Future[Done]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for item in left:
            under_way.append(pool.submit(work, item))
            if len(under_way) > n_threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()


def add_up(additions_of: Callable[[Item], Additions], items: Iterable[Item]) -> None:
    """Make every item's additions, in order. They are worked out ahead, so must not depend on the sums."""
    for additions in worked_ahead(lambda item: list(additions_of(item)), items):
        for sums, added in additions:
            sums += added
