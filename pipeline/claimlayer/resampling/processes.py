"""Many small units of work, such as segments, shared among this machine's cores.

A small unit's time goes on Python itself, which threads cannot share out, so further processes help. They take a second
or so to start, and nothing waits for that: this process works through the units from the first, and each helper, once
it is ready, takes them from the last. What a helper fails to do is done here, so an error is raised as it would be
without helpers.
"""

from __future__ import annotations

import atexit
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from claimlayer.arrays import on_one_thread

Unit = TypeVar("Unit")
Done = TypeVar("Done")

_IDLE_SECONDS = 60  # for which a helper outlives its work, so that a notebook's next run finds it ready
_pools: dict[int, Any] = {}  # at most one, by its number of helpers


def are_helpers_started() -> bool:
    return bool(_pools)


def _pool(n_helpers: int) -> Any:
    """loky's processes do not import the user's script again, which on Windows would run it twice."""
    from joblib.externals.loky import ProcessPoolExecutor

    if max(_pools, default=0) < n_helpers:
        _stop_helpers()
        ignore_ctrl_c = signal.SIGINT, signal.SIG_IGN  # this process answers it
        _pools[n_helpers] = ProcessPoolExecutor(
            n_helpers,
            timeout=_IDLE_SECONDS,
            initializer=signal.signal,
            initargs=ignore_ctrl_c,
            env={"POLARS_MAX_THREADS": "1"},
        )
    return next(iter(_pools.values()))


@atexit.register
def _stop_helpers() -> None:
    """At exit this comes before Python takes loky apart, which would otherwise print an error."""
    while _pools:
        _pools.popitem()[1].shutdown(kill_workers=True)


def do_each(task: Callable[[Unit], Done], units: Sequence[Unit]) -> list[Done]:
    """What a helper, or a worker of a cluster, does with the units that it is sent."""
    with on_one_thread():
        return [task(unit) for unit in units]


class SharedWork(Generic[Unit, Done]):
    """Units that are done here and by helpers. A helper takes `chunk_size` of them at a time."""

    def __init__(self, task: Callable[[Unit], Done], units: Sequence[Unit], chunk_size: int) -> None:
        self._task = task
        self._units = units
        self._chunk_size = chunk_size
        self._waiting = deque(range(len(units)))
        self._done: deque[tuple[int, Done]] = deque()
        self._changed = threading.Condition()

    def results(self, n_helpers: int) -> Iterator[tuple[int, Done]]:
        """Yield each unit's place and result, as it is done."""
        with suppress(OSError, NotImplementedError):  # some systems allow no further process
            pool = _pool(n_helpers)
            for _ in range(n_helpers):
                threading.Thread(target=partial(self._feed, pool), daemon=True).start()
        try:
            for _ in self._units:
                yield self._next_result()
        except BaseException:
            with self._changed:
                self._waiting.clear()
            _stop_helpers()
            raise

    def _next_result(self) -> tuple[int, Done]:
        with self._changed:
            self._changed.wait_for(lambda: self._done or self._waiting)
            if self._done:
                return self._done.popleft()
            place = self._waiting.popleft()
        return place, self._task(self._units[place])

    def _feed(self, pool: Any) -> None:
        """Keep one helper busy. Its first task has no units, and only makes it import what it will need."""
        places: list[int] = []
        try:
            pool.submit(do_each, self._task, []).result()
            while places := self._take_chunk():
                results = pool.submit(do_each, self._task, [self._units[place] for place in places]).result()
                with self._changed:
                    self._done.extend(zip(places, results, strict=True))
                    self._changed.notify()
        except Exception:
            with self._changed:
                self._waiting.extend(places)
                self._changed.notify()
            with suppress(Exception):
                _stop_helpers()

    def _take_chunk(self) -> list[int]:
        """Chunks shrink towards the end, so that this process is not left waiting for a long one."""
        with self._changed:
            size = min(self._chunk_size, (len(self._waiting) + 1) // 3)
            return [self._waiting.pop() for _ in range(size)]
