"""Hashes of our own code, and of the data and settings from which a result was worked out."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from datetime import date
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import BaseModel

from claimlayer import __version__
from claimlayer.runtime.spillable import SpillableList


class UnknownContentError(TypeError):
    """Something, such as a user's own learner, may hold more than can be seen of it."""


@cache
def build() -> str:
    """The version with a hash of the code, as two checkouts of one version may differ. Line endings do not count."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for folder, pattern in ((package, "*.py"), (Path(str(resources.files("claimlayer.sql"))), "*.sql")):
        files = {path.relative_to(folder).as_posix(): path for path in folder.rglob(pattern)}
        for name in sorted(files):
            if not name.startswith("sql/"):  # which lies inside the package only once that is installed
                digest.update(name.encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} (build {digest.hexdigest()[:12]})"


def fingerprint(value: object) -> str:
    """A hash of everything that a value holds."""
    digest = hashlib.sha256()
    for part in _parts(value):
        content = memoryview(part)
        digest.update(content.nbytes.to_bytes(8))
        digest.update(content)
    return digest.hexdigest()


def _parts(value: object) -> Iterator[bytes | memoryview]:
    yield type(value).__name__.encode()
    if value is None or isinstance(value, str | int | float | date | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype} {value.shape}".encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif isinstance(value, pl.Series):
        yield from _parts([value.name, str(value.dtype), value.to_physical().hash().to_numpy()])
        if isinstance(value.dtype, pl.Categorical):
            yield from _parts(value.cast(pl.String))
        elif isinstance(value.dtype, pl.Enum):
            yield from _parts(value.dtype.categories)
    elif isinstance(value, Mapping):
        yield from _parts(list(value.items()))
    elif isinstance(value, list | tuple | SpillableList | pl.DataFrame | BaseModel):
        for item in value:
            yield from _parts(item)
        yield b"end"
    elif dataclasses.is_dataclass(value):
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value) if field.compare])
    else:
        raise UnknownContentError(type(value).__name__)
