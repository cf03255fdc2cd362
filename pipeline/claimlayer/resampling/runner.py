"""Replicates in parallel, through joblib. The batches are fixed by the work, never by the number of workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config
from threadpoolctl import threadpool_limits

from claimlayer.errors import InputError

BatchResult = TypeVar("BatchResult")
Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is done, and how much there is."""

_CONNECT_SECONDS = 10


def silent(label: str, done: int, total: int) -> None:
    """The Progress that shows nothing."""


@dataclass(frozen=True)
class Runner:
    """Runs batches of replicates on threads, or with `client`, a Dask client, on its workers.

    Threads share the claims without copying them, and the heavy loops release the interpreter's lock.
    """

    jobs: int | None = None
    progress: Progress = silent
    client: Any = None

    def map(
        self,
        label: str,
        task: Callable[[range], BatchResult],
        replicates: int,
        batch_size: int,
        *,
        most_jobs: int | None = None,
    ) -> Iterator[BatchResult]:
        """Yield the task's result for each batch of replicates, in order. `most_jobs` batches fit in memory."""
        batches = [range(start, min(start + batch_size, replicates)) for start in range(0, replicates, batch_size)]
        self.progress(label, 0, replicates)
        if self.client is not None and len(batches) > 1:
            results = self._on_cluster(task, batches)
        else:
            jobs = min(self.jobs or cpu_count(), len(batches), most_jobs or len(batches))
            results = Parallel(jobs, backend="threading", return_as="generator")(map(delayed(task), batches))
        for batch, result in zip(batches, results, strict=True):
            self.progress(label, batch.stop, replicates)
            yield result

    def _on_cluster(self, task: Callable[[range], BatchResult], batches: list[range]) -> Iterator[BatchResult]:
        """Send the task, with its claims, to every worker once. A worker that dies leaves copies on the others."""
        with parallel_config("dask", client=self.client, scatter=[task]):
            yield from Parallel(-1, return_as="generator", batch_size=1)(
                delayed(_on_one_core)(task, batch) for batch in batches
            )


def _on_one_core(task: Callable[[range], BatchResult], replicates: range) -> BatchResult:
    """Linear algebra on several threads adds in another order, which would change the last digits."""
    with threadpool_limits(1):
        return task(replicates)


@contextmanager
def open_runner(jobs: int | None, scheduler: str | None = None, progress: Progress = silent) -> Iterator[Runner]:
    """Give a Runner on this machine, or one that is connected to a Dask scheduler for as long as the block lasts."""
    if scheduler is None:
        yield Runner(jobs, progress)
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('A scheduler needs an extra. In the checkout: pip install ".[dask]"') from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"There is no Dask scheduler at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
            yield Runner(jobs, progress, client)
        except (TimeoutError, KilledWorker, CancelledError) as error:
            raise InputError(
                f"The cluster at {scheduler} has no workers, or lost all that held the claims: {error}"
            ) from None
