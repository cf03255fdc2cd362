"""The hidden folder in which a run is written, and the moves that put its files in place or take them back.

It lies inside the output folder, so it is on the same disk and needs no right to write anywhere else. The earlier run's
files all move out, run.json first, before any new file moves in, run.json last. So the output never holds files of two
runs, and holds a whole run whenever it has a run.json. Where the files are shows how far the moves got, so a later
process can undo them if this one is killed.
"""

from __future__ import annotations

import errno
import json
import os
import re
import secrets
import shutil
import stat
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

RECORD = "run.json"
_NAME = re.compile(r"\.claimlayer-(?P<process_id>\d{1,9})-[0-9a-f]{8}")
_ABANDONED_AFTER = 3600  # seconds; far longer than it takes to write a folder
_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 2.0)  # seconds; OneDrive and virus scanners hold a file for a moment


@dataclass(frozen=True)
class WorkingFolder:
    """`draft` holds the new run's files until they move in, and `earlier` the files that they replace."""

    path: Path

    @classmethod
    def new_in(cls, out: Path) -> WorkingFolder:
        """Name a working folder. The process id in it lets a later run tell whether it is still in use."""
        return cls(out / f".claimlayer-{os.getpid()}-{secrets.token_hex(4)}")

    @classmethod
    def all_in(cls, out: Path) -> list[WorkingFolder]:
        return [cls(path) for path in out.iterdir() if _NAME.fullmatch(path.name) and not path.is_symlink()]

    @property
    def out(self) -> Path:
        return self.path.parent

    @property
    def draft(self) -> Path:
        return self.path / "draft"

    @property
    def earlier(self) -> Path:
        return self.path / "earlier"

    @property
    def process_id(self) -> int:
        return int(self.path.name.split("-")[1])

    def is_moving(self) -> bool:
        """Tell whether the moves have begun, and have been neither finished nor undone."""
        return self.earlier.exists() and (self.draft / RECORD).exists()

    def new_files(self) -> list[str]:
        """The names of the new run's files, wherever they now are, with run.json last."""
        record = json.loads((self.draft / RECORD).read_text(encoding="utf-8"))
        return [*(Path(name).name for name in record["files"]), RECORD]

    def begin(self) -> None:
        """Claim the output folder. Each run marks its claim before it looks for another's, so two never both pass."""
        self.earlier.mkdir(exist_ok=True)
        if any(other != self and other.is_moving() for other in self.all_in(self.out)):
            self.earlier.rmdir()
            raise OSError(errno.EBUSY, "another run is writing there")

    def exchange(self, replaced: Iterable[str]) -> None:
        """Move the `replaced` files out of the output folder, and then the new ones in."""
        for name in sorted(replaced, key=lambda name: name != RECORD):
            move(self.out / name, self.earlier / name)
        for name in self.new_files():
            move(self.draft / name, self.out / name)

    def undo(self) -> None:
        """Take back whichever moves were made. If this is cut short, it can be called again."""
        if not self.is_moving():
            return
        for name in self.new_files():
            if not (self.draft / name).exists() and (self.out / name).exists():
                move(self.out / name, self.draft / name)
        for path in sorted(self.earlier.iterdir(), key=lambda path: path.name == RECORD):
            move(path, self.out / path.name)
        retried(self.earlier.rmdir)

    def copy_run(self, target: Path) -> None:
        """Copy the new run to a new folder, with any of its files that have already moved in."""
        target.mkdir()
        for name in self.new_files():
            folder = self.draft if (self.draft / name).exists() else self.out
            shutil.copyfile(folder / name, target / name)


def retried(action: Callable[[], object]) -> None:
    """Do something to a file, and try again for about five seconds while another program holds it."""
    for pause in _PAUSES:
        try:
            action()
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno not in (errno.EBUSY, errno.ENOTEMPTY):
                raise
            time.sleep(pause)
        else:
            return
    action()


def move(source: Path, target: Path) -> None:
    retried(lambda: source.rename(target))


def remove(folder: Path) -> None:
    """Delete a folder of ours. If it stays blocked it is left for a later run, since no result depends on that."""

    def delete() -> None:
        try:
            shutil.rmtree(folder)
        except PermissionError:  # Windows deletes nothing that is marked read-only, as OneDrive marks folders
            for path in (folder, *folder.rglob("*")):
                if not path.is_symlink():
                    path.chmod(path.stat().st_mode | stat.S_IWRITE)
            raise

    with suppress(OSError):
        retried(delete)


def is_abandoned(folder: Path, process_id: int) -> bool:
    """Tell whether a working folder's process has gone. Where that cannot be asked, judge by the folder's age."""
    if os.name == "posix":
        try:
            os.kill(process_id, 0)  # signal 0 only asks whether the process exists
        except ProcessLookupError:
            return True
        except PermissionError:
            return False
    return process_id == os.getpid() or time.time() - folder.stat().st_mtime > _ABANDONED_AFTER
