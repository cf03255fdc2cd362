"""A folder of results, each in a file that is named by the hash of all that it was worked out from.

So an entry is never stale: under other data, settings or code it has another name, and is not found. A file begins with
a checksum of its name and content, and one that fails it is worked out again.

The content is a pickle. Its loader builds only arrays, tables and the records listed here, and refuses a file that
names any other class or function.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import platform
import re
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar, cast

from claimlayer.errors import InputError
from claimlayer.runtime.fingerprints import UnknownContentError, build, fingerprint

Made = TypeVar("Made")

_SUFFIX = ".claimlayer-cache"
_OUR_FILES = re.compile(rf"[0-9a-f]{{64}}(\.\w+)?{re.escape(_SUFFIX)}")  # with those that were left half written
_UNUSED_SECONDS = 14 * 24 * 3600  # after which an entry is deleted
_CHECKSUM_BYTES = 32
_LIBRARIES = ("duckdb", "fastexcel", "formulaic", "numba", "numpy", "polars", "pyarrow", "scikit-learn", "scipy")
_OPTIONAL_LIBRARIES = ("jax", "numpyro", "pyreadstat")
_LOADABLE = {
    "datetime": {"date"},
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "polars.dataframe.frame": {"DataFrame"},
    "polars.series.series": {"Series"},
    "claimlayer.methods.changes.detection": {"Changes"},
    "claimlayer.book.book": {"BookData"},
    "claimlayer.book.segment": {"ClaimBlock", "ClaimCounts", "EarlyAccidents", "Exposure", "Segment"},
    "claimlayer.runtime.spillable": {"SpillableList"},
    "claimlayer.methods.trends.paths": {"Shapes", "Timeline"},
    "claimlayer.methods.changes.restatement": {"Restatement"},
    "claimlayer.methods.trends.weighing": {"Change", "Kind"},
    "claimlayer.errors": {"GraveWarning"},
    "claimlayer.numerics.frames": {"Rows"},
    "claimlayer.periods": {"Calendar", "Grid"},
    "claimlayer.ranges.analytic": {"Analytic"},
    "claimlayer.ranges.case_bootstrap": {"CaseDraws"},
    "claimlayer.ranges.distribution": {"Distribution"},
    "claimlayer.methods.projection": {"Projection"},
}


class _DataOnlyLoader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _LOADABLE.get(module, ()):
            raise pickle.UnpicklingError(f"{module}.{name} is not data")
        return super().find_class(module, name)


@cache
def _software() -> list[str]:
    """All the code that a figure may depend on."""
    versions = [build(), platform.python_version(), platform.machine()]
    for name in (*_LIBRARIES, *_OPTIONAL_LIBRARIES):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return versions


@dataclass(frozen=True)
class Cache:
    """`notes` collects what the run should say: each way in which the cache could not be used."""

    folder: Path
    notes: list[str] = field(default_factory=list)

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Cache:
        """Make the folder, for its owner alone, if it is new. Delete the entries that have long gone unused."""
        path = Path(folder).absolute()
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            entries = [entry for entry in path.iterdir() if _OUR_FILES.fullmatch(entry.name)]
        except OSError as error:
            raise InputError(f"{folder} cannot be used as the cache ({error.strerror}).") from None
        for entry in entries:
            with suppress(OSError):  # another run may be doing the same
                if time.time() - entry.stat().st_mtime > _UNUSED_SECONDS:
                    entry.unlink()
        return cls(path)

    def take_notes(self) -> list[str]:
        """The notes since this was last called."""
        notes = list(dict.fromkeys(self.notes))
        self.notes.clear()
        return notes

    def get(self, key: object, make: Callable[[], Made], *, is_sound: Callable[[], bool] = lambda: True) -> Made:
        """What is kept under `key`; or else what `make` returns, which is then kept if `is_sound` still holds."""
        try:
            name = fingerprint([_software(), key])
        except UnknownContentError as error:
            self.notes.append(f"The cache was not used for the fits, as it cannot tell one {error} from another.")
            return make()
        try:
            return cast(Made, self._read(name))
        except FileNotFoundError:
            pass
        except Exception:  # a damaged pickle can raise almost anything
            self.notes.append("Some of the cache could not be read, so those results were worked out again.")
        made = make()
        try:
            if is_sound():
                self._write(name, made)
        except OSError as error:
            self.notes.append(f"Some results could not be kept in the cache ({error.strerror}).")
        return made

    def _read(self, name: str) -> object:
        path = self.folder / (name + _SUFFIX)
        with path.open("rb") as file:
            if file.read(_CHECKSUM_BYTES) != _checksum(name, file):
                raise pickle.UnpicklingError("the checksum differs")
            file.seek(_CHECKSUM_BYTES)
            found = _DataOnlyLoader(file).load()
        with suppress(OSError):
            os.utime(path)
        return found

    def _write(self, name: str, value: object) -> None:
        """The entry gets its name only once it is whole, so that runs may share a folder."""
        handle, draft = tempfile.mkstemp(_SUFFIX, f"{name}.", self.folder)
        try:
            with os.fdopen(handle, "w+b") as file:
                file.seek(_CHECKSUM_BYTES)
                pickle.dump(value, file, protocol=5)
                file.seek(_CHECKSUM_BYTES)
                checksum = _checksum(name, file)
                file.seek(0)
                file.write(checksum)
            Path(draft).replace(self.folder / (name + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)


def _checksum(name: str, file: Any) -> bytes:
    """Of an entry's name, and of the rest of its file."""
    return hashlib.file_digest(file, lambda: hashlib.sha256(name.encode())).digest()
