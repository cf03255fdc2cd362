"""An output folder that appears whole or not at all.

The files are written in a hidden folder beside the output, which is then renamed. So a full disk, an open workbook or
Ctrl-C never leaves a mixture of two runs' results.
"""

from __future__ import annotations

import glob
import json
import os
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from claimlayer.errors import InputError

RECORD = "run.json"
_ABANDONED_AFTER = 3600  # seconds; far longer than it takes to write a folder


def check_replaceable(out: Path, command: str) -> list[str]:
    """Refuse a folder that holds other work. Returns the files of the earlier run, if there is one."""
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return []
    try:
        record = json.loads((out / RECORD).read_text(encoding="utf-8"))
        if record["command"] == command:
            return [RECORD, *record["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise InputError(
        f"{out} exists and is not the output of an earlier `{command}`, so it is left alone. Choose another --out."
    )


@contextmanager
def whole_folder(out: Path, command: str) -> Iterator[Path]:
    """Yield a hidden folder to write in, which then takes the place of `out`. Files that the user added are kept."""
    out = out.resolve()
    draft = _hidden_beside(out, "draft")
    try:
        _recover(out)
        replaced = check_replaceable(out, command)
        draft.mkdir(parents=True)
        yield draft
        with _uninterrupted():
            _put_in_place(draft, out, replaced)
    except OSError as error:
        raise InputError(
            f"{out} cannot be written ({error.strerror or error}). Free some space, or close its files in Excel. "
            "Any earlier results are untouched."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _hidden_beside(out: Path, state: str) -> Path:
    """Name a working folder. The process id in it lets a later run tell whether it is still in use."""
    return out.with_name(f".{out.name}.{state}-{os.getpid()}")


def _put_in_place(draft: Path, out: Path, replaced: list[str]) -> None:
    """Move the earlier output aside and the draft into its place. If that fails, the earlier output is put back."""
    earlier = _hidden_beside(out, "earlier")
    if out.exists():
        _keep_additions(out, draft, replaced)
        out.rename(earlier)
    try:
        draft.rename(out)
    finally:
        if earlier.exists() and not out.exists():
            earlier.rename(out)
    shutil.rmtree(earlier, ignore_errors=True)


def _keep_additions(out: Path, draft: Path, replaced: list[str]) -> None:
    """Copy into the draft whatever the user added to the earlier output. `replaced` lists that run's files."""
    for path in out.iterdir():
        if path.name not in replaced and not (draft / path.name).exists():
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, draft / path.name, symlinks=True)
            else:
                shutil.copy2(path, draft / path.name, follow_symlinks=False)


def _recover(out: Path) -> None:
    """Clear up after a process that was killed outright while it wrote."""
    for leftover in out.parent.glob(f".{glob.escape(out.name)}.*-*"):
        state, _, process_id = leftover.name.removeprefix(f".{out.name}.").partition("-")
        if state in ("draft", "earlier") and process_id.isdigit() and _is_abandoned(leftover, int(process_id)):
            if state == "earlier" and not out.exists():
                leftover.rename(out)
            else:
                shutil.rmtree(leftover, ignore_errors=True)


def _is_abandoned(folder: Path, process_id: int) -> bool:
    """Tell whether a working folder's process has gone. Where that cannot be asked, judge by the folder's age."""
    if os.name == "posix":
        try:
            os.kill(process_id, 0)  # signal 0 only asks whether the process exists
        except ProcessLookupError:
            return True
        except PermissionError:
            return False
    return process_id == os.getpid() or time.time() - folder.stat().st_mtime > _ABANDONED_AFTER


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the block ends, and then deliver them."""
    if threading.current_thread() is not threading.main_thread():  # only the main thread may set handlers
        yield
        return
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda received, _: caught.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in caught:
            signal.raise_signal(received)
