"""Where work is done: on threads, in further processes or on a cluster. None of these changes a figure.

There are two kinds of work. The batches of a large segment's replicates share its claims, and go to threads. Small
segments are each done whole, and go to processes.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import TypeVar

from claimlayer.errors import InputError
from claimlayer.runtime.cache import Cache
from claimlayer.runtime.cluster import Cluster, open_cluster
from claimlayer.runtime.processes import in_processes

Unit = TypeVar("Unit")
Done = TypeVar("Done")
Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is done, and how much there is."""

_PROCESS_BYTES = 500_000_000  # of memory_limit, for each process
_THREAD_BYTES = 500_000_000  # the same, for each thread that works on a block
_MOST_THREADS = 8  # as one thread adds up what they find
_STARTING_SECONDS = 2.5  # for which a new process is loading code; it must save more than that
_CHUNK_SECONDS = 0.3  # of the units that a process is sent at once
_CLUSTER_CHUNKS = 256  # the most into which small units are split


def silent(label: str, done: int, total: int) -> None:
    """The Progress that shows nothing."""


@dataclass(frozen=True)
class Runner:
    """The cores, or the cluster, that a command may use, and its cache if it has one."""

    jobs: int | None = None
    progress: Progress = silent
    cluster: Cluster | None = None
    cache: Cache | None = None

    @cached_property
    def n_cores(self) -> int:
        if self.jobs:
            return self.jobs
        from joblib import cpu_count  # which knows a container's limits

        return int(cpu_count())

    def threads_within(self, memory: int) -> int:
        """How many blocks of claims may be worked on at once."""
        return max(1, min(self.n_cores, memory // _THREAD_BYTES, _MOST_THREADS))

    def cache_notes(self) -> list[str]:
        """What there is to say of the cache, since this was last asked."""
        return self.cache.take_notes() if self.cache else []

    def map(
        self,
        label: str,
        task: Callable[[range], Done],
        replicates: int,
        batch_size: int,
        *,
        most_jobs: int | None = None,
    ) -> Iterator[Done]:
        """Yield the task's result for each batch of replicates, in order. `most_jobs` batches fit in memory.

        Threads share the claims without copying them, and the heavy loops release the interpreter's lock.
        """
        batches = [range(start, min(start + batch_size, replicates)) for start in range(0, replicates, batch_size)]
        self.progress(label, 0, replicates)
        if self.cluster and len(batches) > 1:
            results = self.cluster.map(task, [[batch] for batch in batches])
        else:
            results = self.on_threads(task, batches, most_jobs=most_jobs)
        for batch, result in zip(batches, results, strict=True):
            self.progress(label, batch.stop, replicates)
            yield result

    def on_threads(
        self, task: Callable[[Unit], Done], units: Sequence[Unit], *, most_jobs: int | None = None
    ) -> Iterator[Done]:
        """Yield each unit's result, in order, from this process."""
        jobs = min(len(units), most_jobs or len(units))
        if jobs <= 1 or self.n_cores == 1:
            return map(task, units)
        from joblib import Parallel, delayed

        parallel = Parallel(min(jobs, self.n_cores), backend="threading", return_as="generator")
        results: Iterator[Done] = parallel(map(delayed(task), units))
        return results

    def share_out(
        self,
        label: str,
        task: Callable[[Unit, Runner], Done],
        units: Sequence[Unit],
        *,
        is_small: Callable[[Unit], bool],
        memory: int,
    ) -> list[Done]:
        """Return each unit's result, in order. The task is also given the Runner for its own replicates.

        A unit that is not small is done here, where its replicates can have every core.
        """
        small = [place for place, unit in enumerate(units) if is_small(unit)] if len(units) > 1 else []
        results: dict[int, Done] = {}
        for place in sorted(set(range(len(units))) - set(small)):
            results[place] = task(units[place], self)
            self.progress(label, len(results), len(units))
        for place, result in self._small_units(task, [units[place] for place in small], memory):
            results[small[place]] = result
            self.progress(label, len(results), len(units))
        return [results[place] for place in range(len(units))]

    def _small_units(
        self, task: Callable[[Unit, Runner], Done], units: Sequence[Unit], memory: int
    ) -> Iterator[tuple[int, Done]]:
        """Yield each unit's place and result. They are done here until their pace shows that processes would pay."""
        if self.cluster and units:
            size = 1 + len(units) // _CLUSTER_CHUNKS
            chunks = [units[start : start + size] for start in range(0, len(units), size)]
            yield from enumerate(self.cluster.map(partial(_with_runner, task, Runner(1)), chunks))
            return
        start = time.perf_counter()
        for place, unit in enumerate(units):
            yield place, task(unit, self)
            if place == 0:  # its time went partly on loading code
                start = time.perf_counter()
                continue
            pace, left = (time.perf_counter() - start) / place, units[place + 1 :]
            n_processes = min(self.n_cores, memory // _PROCESS_BYTES - 1, len(left))
            if n_processes > 1 and pace * len(left) * (1 - 1 / n_processes) > _STARTING_SECONDS:
                cache = self.cache and replace(self.cache, notes=[])
                alone = partial(_with_runner, task, Runner(1, cache=cache))
                yield from enumerate(in_processes(alone, left, n_processes, 1 + int(_CHUNK_SECONDS / pace)), place + 1)
                return


def _with_runner(task: Callable[[Unit, Runner], Done], runner: Runner, unit: Unit) -> Done:
    return task(unit, runner)


@contextmanager
def open_runner(
    jobs: int | None,
    scheduler: str | None = None,
    progress: Progress = silent,
    cache: str | os.PathLike[str] | None = None,
) -> Iterator[Runner]:
    """Give a Runner on this machine, or one that is connected to a Dask scheduler for as long as the block lasts."""
    opened = None if cache is None else Cache.open(cache)
    with nullcontext() if scheduler is None else open_cluster(scheduler) as cluster:
        yield Runner(jobs, progress, cluster, opened)


def check_jobs(jobs: object) -> None:
    """Refuse a number of cores, given from Python, that is no such number. Zero means all, as None does."""
    if jobs is not None and (not isinstance(jobs, Integral) or int(jobs) < 0):
        raise InputError(f"jobs is the number of cores to use, not {jobs!r}. Leave it out to use them all.")
