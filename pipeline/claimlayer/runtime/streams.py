"""Random numbers split by segment, method and block, so that neither workers nor row order change a figure."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stream:
    """A source of random numbers, known by the study's seed and by the path of names and numbers that led to it."""

    seed: int
    path: tuple[int, ...] = ()

    def split(self, *parts: str | int) -> Stream:
        """An independent stream, which is the same whenever it is split off by the same parts."""
        keys = (zlib.crc32(part.encode()) if isinstance(part, str) else part for part in parts)
        return Stream(self.seed, (*self.path, *keys))

    def bits(self) -> np.random.PCG64DXSM:
        """The raw generator, at its start. It can jump ahead, so a batch need not draw its predecessors' numbers."""
        return np.random.PCG64DXSM(np.random.SeedSequence(self.seed, spawn_key=self.path))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(self.bits())
