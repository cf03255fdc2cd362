"""An output folder that appears whole or not at all."""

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
_ABANDONED_AFTER = 3600  # seconds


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
    """A hidden folder to write in, which then takes the place of `out`. Files that the user added are kept."""
    out = out.resolve()
    draft, earlier = (out.with_name(f".{out.name}.{state}-{os.getpid()}") for state in ("draft", "earlier"))
    try:
        _recover(out)
        replaced = check_replaceable(out, command)
        draft.mkdir(parents=True)
        yield draft
        with _uninterrupted():
            if out.exists():
                _keep_additions(out, draft, replaced)
                out.rename(earlier)
            try:
                draft.rename(out)
            finally:
                if earlier.exists() and not out.exists():
                    earlier.rename(out)
            shutil.rmtree(earlier, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"{out} cannot be written ({error.strerror or error}). Free some space, or close its files in Excel. "
            "Any earlier results are untouched."
        ) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _keep_additions(out: Path, draft: Path, replaced: list[str]) -> None:
    for path in out.iterdir():
        if path.name not in replaced and not (draft / path.name).exists():
            if path.is_dir() and not path.is_symlink():
                shutil.copytree(path, draft / path.name, symlinks=True)
            else:
                shutil.copy2(path, draft / path.name, follow_symlinks=False)


def _recover(out: Path) -> None:
    """Clear up after a process that was killed outright while it wrote."""
    for left in out.parent.glob(f".{glob.escape(out.name)}.*-*"):
        state, _, process = left.name.removeprefix(f".{out.name}.").partition("-")
        if state in ("draft", "earlier") and process.isdigit() and _is_abandoned(left, int(process)):
            if state == "earlier" and not out.exists():
                left.rename(out)
            else:
                shutil.rmtree(left, ignore_errors=True)


def _is_abandoned(folder: Path, process: int) -> bool:
    if os.name == "posix":
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            return False
    return process == os.getpid() or time.time() - folder.stat().st_mtime > _ABANDONED_AFTER


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a polite kill wait until the folders have changed places."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda own, _: caught.append(own)) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for own in caught:
            signal.raise_signal(own)
