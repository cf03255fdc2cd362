"""Blocks of claims, kept in memory up to a budget and on disk beyond it."""

from __future__ import annotations

import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import IO, Any, Generic, NamedTuple, TypeVar

Block = TypeVar("Block")


class _Spilled(NamedTuple):
    start: int
    length: int


class Store:
    """A memory budget, and the nameless temporary file behind it, which not even a kill leaves behind."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.spilled_bytes = 0
        self._held_bytes = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, block: Block, size: int) -> Block | _Spilled:
        with self._lock:
            if self._held_bytes + size <= self.budget:
                self._held_bytes += size
                return block
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(self.spilled_bytes)
            place = _Spilled(self.spilled_bytes, self._file.write(pickle.dumps(block, protocol=5)))
            self.spilled_bytes += place.length
            return place

    def get(self, place: _Spilled) -> Any:
        assert self._file is not None
        with self._lock:
            self._file.seek(place.start)
            raw = self._file.read(place.length)
        return pickle.loads(raw)


class SpillableList(Generic[Block]):
    """A list of blocks that is read one block at a time."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._items: list[Block | _Spilled] = []

    def append(self, block: Block, size: int) -> None:
        self._items.append(self.store.put(block, size))

    def sibling(self) -> SpillableList[Any]:
        """An empty shelf with a budget of the same size."""
        return SpillableList(Store(self.store.budget))

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Block]:
        for item in self._items:
            yield self.store.get(item) if isinstance(item, _Spilled) else item

    def __getstate__(self) -> tuple[int, list[Block]]:
        return self.store.budget, list(self)

    def __setstate__(self, state: tuple[int, list[Block]]) -> None:
        self.store, self._items = Store(state[0]), list(state[1])
