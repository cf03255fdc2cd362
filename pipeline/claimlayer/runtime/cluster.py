"""Work on a Dask cluster, whose workers must run the same claimlayer as this process."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from claimlayer.errors import InputError, listing
from claimlayer.runtime.fingerprints import build
from claimlayer.runtime.processes import do_each

Unit = TypeVar("Unit")
Done = TypeVar("Done")

_CONNECT_SECONDS = 10
_SCALING_SECONDS = 120  # for a first worker; a machine in the cloud may take that long to start
_REMEDY = "Install this one on every worker, and restart them."


@dataclass(frozen=True)
class Cluster:
    """A connected Dask client."""

    client: Any

    def map(self, task: Callable[[Unit], Done], chunks: Sequence[Sequence[Unit]]) -> Iterator[Done]:
        """Yield each unit's result, in order.

        The task, with any claims that it holds, goes to every worker once. A worker that dies leaves copies on the
        others.
        """
        from joblib import Parallel, delayed, parallel_config

        checked = partial(_on_same_build, build())
        with parallel_config("dask", client=self.client, scatter=[task]):
            for results in Parallel(-1, return_as="generator", batch_size=1)(
                delayed(checked)(task, chunk) for chunk in chunks
            ):
                yield from results


def _on_same_build(expected: str, task: Callable[[Unit], Done], units: Sequence[Unit]) -> list[Done]:
    """Each task checks again, as a worker may join a cluster while it runs."""
    if build() != expected:
        raise OtherBuildError(f"A worker has claimlayer {build()}, and this is {expected}. {_REMEDY}")
    return do_each(task, units)


class OtherBuildError(RuntimeError):
    """It is no InputError, which a run would take for one method's refusal, and carry on."""


@contextmanager
def open_cluster(scheduler: str) -> Iterator[Cluster]:
    """Connect to a scheduler for as long as the block lasts."""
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
            _wait_for_a_worker(client)
            _check_workers(client, scheduler)
            yield Cluster(client)
        except OtherBuildError as error:
            raise InputError(str(error)) from None
        except (TimeoutError, KilledWorker, CancelledError) as error:
            _check_workers(client, scheduler)
            raise InputError(
                f"The cluster at {scheduler} has no workers, or lost all that held the claims: {error}"
            ) from None
        except (ImportError, AttributeError, RuntimeError):  # how a worker that joined late fails to load a task
            _check_workers(client, scheduler)
            raise


def _wait_for_a_worker(client: Any) -> None:
    """Send a trifle of a task, as a cluster that scales up from no workers starts one only when it has work."""
    if not client.nthreads():
        client.submit(int, pure=False).result(timeout=_SCALING_SECONDS)


def _check_workers(client: Any, scheduler: str) -> None:
    """Refuse workers with another claimlayer, whose replicates would differ, or with none."""

    def installed() -> str:
        """As a local function it is sent whole, and so runs where there is no claimlayer to import it from."""
        try:
            import claimlayer
        except ImportError:
            return "no claimlayer"
        try:
            from claimlayer.runtime import fingerprints
        except ImportError:
            return f"claimlayer {getattr(claimlayer, '__version__', 'of an unknown version')}"
        return f"claimlayer {fingerprints.build()}"

    ours = f"claimlayer {build()}"
    others = [f"{worker} has {found}" for worker, found in sorted(client.run(installed).items()) if found != ours]
    if others:
        raise InputError(f"This is {ours}, but in the cluster at {scheduler}, {listing(others, most=3)}. {_REMEDY}")
