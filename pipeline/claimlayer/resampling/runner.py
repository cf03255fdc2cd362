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

Outcome = TypeVar("Outcome")
Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is done, and how much there is."""

_CONNECT_SECONDS = 10


def silent(label: str, done: int, total: int) -> None:
    """The Progress that shows nothing."""


@dataclass(frozen=True)
class Runner:
    """Threads share the claims without copying them; the heavy loops release the interpreter's lock.

    With `client`, a Dask client, the same tasks run on its workers.
    """

    jobs: int | None = None
    progress: Progress = silent
    client: Any = None

    def map(
        self, label: str, task: Callable[[range], Outcome], replicates: int, batch: int, *, most_jobs: int | None = None
    ) -> Iterator[tuple[range, Outcome]]:
        """Each batch of replicates with its outcome, in order. `most_jobs` is how many batches fit in memory."""
        batches = [range(start, min(start + batch, replicates)) for start in range(0, replicates, batch)]
        self.progress(label, 0, replicates)
        if self.client is not None and len(batches) > 1:
            outcomes = self._on_cluster(task, batches)
        else:
            jobs = min(self.jobs or cpu_count(), len(batches), most_jobs or len(batches))
            outcomes = Parallel(jobs, backend="threading", return_as="generator")(map(delayed(task), batches))
        for own, outcome in zip(batches, outcomes, strict=True):
            self.progress(label, own.stop, replicates)
            yield own, outcome

    def _on_cluster(self, task: Callable[[range], Outcome], batches: list[range]) -> Iterator[Outcome]:
        """The task, with its claims, goes to every worker once; a worker that dies leaves copies on the others."""
        with parallel_config("dask", client=self.client, scatter=[task]):
            yield from Parallel(-1, return_as="generator", batch_size=1)(
                delayed(_on_one_core)(task, own) for own in batches
            )


def _on_one_core(task: Callable[[range], Outcome], replicates: range) -> Outcome:
    with threadpool_limits(1):
        return task(replicates)


@contextmanager
def open_runner(jobs: int | None, scheduler: str | None = None, progress: Progress = silent) -> Iterator[Runner]:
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
