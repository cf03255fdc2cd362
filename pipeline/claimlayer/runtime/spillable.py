"""Blocks of claims, kept in memory up to a budget and on disk beyond it."""

from __future__ import annotations

import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import IO, Any, Generic, NamedTuple, TypeVar

Item = TypeVar("Item")


class _Spilled(NamedTuple):
    start: int
    length: int


class MemoryBudget:
    """How many bytes may be held in memory, and the file that takes the rest.

    The file has no name, so not even a kill leaves claim data behind.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.spilled_bytes = 0
        self._held_bytes = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, block: Item, size: int) -> Item | _Spilled:
        """Return the block itself if it fits in memory, and otherwise its place in the file."""
        with self._lock:
            if self._held_bytes + size <= self.limit:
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


class SpillableList(Generic[Item]):
    """A list that is only appended to and read, so that an item on disk is loaded just while it is used."""

    def __init__(self, budget: MemoryBudget) -> None:
        self.budget = budget
        self._items: list[Item | _Spilled] = []

    def append(self, block: Item, size: int) -> None:
        self._items.append(self.budget.put(block, size))

    def sibling(self) -> SpillableList[Any]:
        """An empty list with a budget of its own, of the same size."""
        return SpillableList(MemoryBudget(self.budget.limit))

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, place: int) -> Item:
        item = self._items[place]
        loaded: Item = self.budget.get(item) if isinstance(item, _Spilled) else item
        return loaded

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(len(self)))

    def __getstate__(self) -> tuple[int, list[Item]]:
        """A worker on another machine cannot read our file, so it is sent every item."""
        return self.budget.limit, list(self)

    def __setstate__(self, state: tuple[int, list[Item]]) -> None:
        self.budget, self._items = MemoryBudget(state[0]), list(state[1])
