"""The temporary folder of a reading, which may hold decoded claims and so must not outlast it.

A process that is killed cannot delete its folder. So each holds a file in it for as long as it lives, and the next
process deletes any folder whose file nobody holds.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_PREFIX = "claimlayer-reading-"
_HELD = "in-use"


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Give a new folder that only this user can open, and delete it when the block ends."""
    _sweep()
    with tempfile.TemporaryDirectory(prefix=_PREFIX) as folder, _held_file(Path(folder)):
        yield Path(folder)


def _held_file(folder: Path) -> IO[bytes]:
    """The file gets its name only once it is locked. On Windows, to have it open is to hold it."""
    if sys.platform == "win32":
        return (folder / _HELD).open("wb")
    import fcntl

    file = (folder / "starting").open("wb")
    with suppress(OSError):  # a file system without locks leaves the folder unnamed, and so never swept
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        (folder / "starting").rename(folder / _HELD)
    return file


def _sweep() -> None:
    """Delete this user's folders that were left behind. Each step fails for one that is still in use."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if sys.platform == "win32":
                (folder / _HELD).unlink()
            else:
                import fcntl

                if folder.lstat().st_uid != os.getuid():
                    continue
                with (folder / _HELD).open("rb+") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(folder)
