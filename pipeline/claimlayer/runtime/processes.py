"""Many small units of work, such as segments, shared among this machine's cores by joblib.

A small unit's time goes on Python itself, which threads cannot share out, so it takes further processes. They are
joblib's "loky" workers, which do not import the user's script again; on Windows that would run it twice.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

from claimlayer.numerics.arrays import on_one_thread

Unit = TypeVar("Unit")
Done = TypeVar("Done")

_LOOK_SECONDS = 0.5  # between looks at whether the parent lives
_IDLE_SECONDS = 60  # for which a process outlives its work, so that a notebook's next run finds it ready


def do_each(task: Callable[[Unit], Done], units: Sequence[Unit]) -> list[Done]:
    """Do the units that were sent to this process, or to this worker of a cluster."""
    with on_one_thread():
        return [task(unit) for unit in units]


def _prepare_process(parent: int) -> None:
    """Keep a new process to one core, before it loads polars, and leave Ctrl+C for the main process to answer."""
    os.environ["POLARS_MAX_THREADS"] = "1"
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """End this process once its parent has, which cannot say so if it is killed."""
    if sys.platform == "win32":  # where an orphan keeps its parent's number
        import _winapi

        with suppress(OSError):  # it has ended already
            _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(_LOOK_SECONDS)
    os._exit(1)


def in_processes(
    task: Callable[[Unit], Done], units: Sequence[Unit], n_processes: int, chunk_size: int
) -> Iterator[Done]:
    """Yield each unit's result, in order. A process is sent `chunk_size` units at a time.

    If a process fails for any reason, the rest is done here. So a task that cannot be sent still gets done, and an
    error in the task is raised just as it would be without processes.
    """
    from joblib import Parallel, delayed

    parallel = Parallel(
        n_processes,
        backend="loky",
        return_as="generator",
        batch_size=1,
        max_nbytes=None,  # claims are never to be written to a shared folder
        idle_worker_timeout=_IDLE_SECONDS,
        initializer=_prepare_process,
        initargs=(os.getpid(),),
    )
    chunks = [units[start : start + chunk_size] for start in range(0, len(units), chunk_size)]
    n_done = 0
    with suppress(Exception):
        for results in parallel(delayed(do_each)(task, chunk) for chunk in chunks):
            yield from results
            n_done += len(results)
    yield from map(task, units[n_done:])
