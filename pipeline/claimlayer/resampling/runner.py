"""Replicates in parallel, through joblib. The batches are fixed by the work, never by the number of workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from joblib import Parallel, cpu_count, delayed

Outcome = TypeVar("Outcome")
Progress = Callable[[str, int, int], None]
"""Called with what is being done, how much of it is done, and how much there is."""


def silent(label: str, done: int, total: int) -> None:
    """The Progress that shows nothing."""


@dataclass(frozen=True)
class Runner:
    """Threads share the claims without copying them; the heavy loops release the interpreter's lock."""

    jobs: int | None = None
    progress: Progress = silent

    def map(
        self, label: str, task: Callable[[range], Outcome], replicates: int, batch: int
    ) -> Iterator[tuple[range, Outcome]]:
        """Each batch of replicates with its outcome, in order."""
        batches = [range(start, min(start + batch, replicates)) for start in range(0, replicates, batch)]
        jobs = min(self.jobs or cpu_count(), len(batches))
        self.progress(label, 0, replicates)
        outcomes = Parallel(jobs, prefer="threads", return_as="generator")(map(delayed(task), batches))
        for own, outcome in zip(batches, outcomes, strict=True):
            self.progress(label, own.stop, replicates)
            yield own, outcome
