"""Progress on standard error: bars on a terminal, and otherwise a line every few seconds."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import rich.console
import rich.progress

from claimlayer.runtime.runner import Progress

_LOG_SECONDS = 3.0  # between lines: often enough to show life, and too seldom to flood a log


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Yield a function that shows how far a labelled task has got. The bars are erased at the end."""
    if not sys.stderr.isatty():
        yield _ProgressLog()
        return
    with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bars:
        tasks: dict[str, rich.progress.TaskID] = {}

        def update(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label, total=None)
            bars.update(tasks[label], completed=done, total=total if total > 1 else None)
            if done >= total:
                bars.remove_task(tasks.pop(label))

        yield update


class _ProgressLog:
    """Progress as plain lines, for a log or a pipe, where a bar cannot be redrawn."""

    def __init__(self) -> None:
        self._last_printed = time.monotonic()

    def __call__(self, label: str, done: int, total: int) -> None:
        if 0 < done < total and time.monotonic() - self._last_printed >= _LOG_SECONDS:
            self._last_printed = time.monotonic()
            print(f"{label}: {done:,} of {total:,}", file=sys.stderr, flush=True)
