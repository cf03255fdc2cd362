"""An output folder that holds one whole run, and a finished run that is never thrown away.

The files are written in a hidden folder and then moved into place; see `claimlayer.report.working_folder`. So a full
disk, an open workbook or Ctrl-C never leaves a mixture of two runs' results. The output folder itself is never renamed:
it may be a mount point, or some shell's current folder, and it keeps its permissions and the files that the user added.
"""

from __future__ import annotations

import errno
import glob
import json
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from claimlayer.errors import InputError, listing
from claimlayer.report.workbook.edited_workbook import WORKBOOK, keep_if_edited
from claimlayer.report.working_folder import RECORD, WorkingFolder, is_abandoned, move, remove, retried

_KEPT_RUN = re.compile(r"new-run-\d{8}-\d{6}(-\d+)?")
# What a system puts in a folder or on a disk that its user would call empty.
_SYSTEM_FILES = (
    "$recycle.bin",
    ".ds_store",
    ".fseventsd",
    ".spotlight-v100",
    ".trashes",
    "desktop.ini",
    "lost+found",
    "system volume information",
    "thumbs.db",
)
_in_use: set[WorkingFolder] = set()  # by this process's threads, which its id cannot tell apart


class RunKeptError(InputError):
    """A finished run could not be put in place. The message says where it is."""


def check_replaceable(out: Path, command: str) -> None:
    """Refuse a folder that holds other work or cannot be written, before any time is spent on a run."""
    try:
        out = out.resolve()
        _recover(out)
        if not (out.is_dir() and any(work.is_moving() for work in WorkingFolder.all_in(out))):
            _earlier_files(out, command)
        probe = WorkingFolder.new_in(next((path for path in (out, *out.parents) if path.exists()), out)).path
        probe.mkdir()
        remove(probe)
    except OSError as error:
        raise _unwritable(out, error) from None


@contextmanager
def whole_folder(out: Path, command: str) -> Iterator[Path]:
    """Yield a hidden folder to write in, whose files then replace the earlier run's in `out`.

    The caller writes run.json last, with the list of the other files. Files that the user added to `out` are kept.
    """
    check_replaceable(out, command)
    out = out.resolve()
    work, is_new, is_only_copy = WorkingFolder.new_in(out), not out.exists(), False
    _in_use.add(work)
    try:
        work.draft.mkdir(parents=True)
        yield work.draft
        with _uninterrupted():
            try:
                _put_in_place(work, command)
            except (OSError, InputError) as error:
                with suppress(OSError):
                    work.undo()
                kept = _keep(work)
                is_only_copy = kept == work.draft
                raise RunKeptError(_not_in_place(work, error, kept)) from None
    except OSError as error:
        raise _unwritable(out, error) from None
    finally:
        if not is_only_copy and not work.is_moving():
            remove(work.path)
        _in_use.discard(work)
        if is_new:
            with suppress(OSError):
                out.rmdir()  # which succeeds only if nothing was put there


def _earlier_files(out: Path, command: str) -> list[str]:
    """List the files of the earlier run in `out`, if there is one. A folder that holds other work is refused."""
    if not out.exists():
        return []
    if out.is_dir():
        working = [work.path for work in WorkingFolder.all_in(out)]
        names = [path.name for path in out.iterdir() if path not in working]
        if all(name.lower() in _SYSTEM_FILES or _KEPT_RUN.fullmatch(name) for name in names):
            return []
        if RECORD in names:
            retried((out / RECORD).read_bytes)  # a record that is blocked is not to be taken for other work
            with suppress(ValueError, KeyError, TypeError):
                record = json.loads((out / RECORD).read_text(encoding="utf-8"))
                if record["command"] == command:
                    return [name for name in names if name in (RECORD, *record["files"])]
    raise InputError(
        f"{out} exists and is not the output of an earlier `{command}`, so it is left alone. Choose another --out."
    )


def _put_in_place(work: WorkingFolder, command: str) -> None:
    """Exchange the earlier run's files for the draft's. The folder is looked at afresh, as it may have changed."""
    retried(work.begin)
    replaced = _earlier_files(work.out, command)
    if in_the_way := [name for name in work.new_files() if name not in replaced and (work.out / name).exists()]:
        raise InputError(
            f"{work.out} holds {listing(in_the_way)}, which the earlier run did not write and this one would "
            "overwrite. Rename what you added, or choose another --out."
        )
    if WORKBOOK in replaced:
        keep_if_edited(work.out)
    work.exchange(replaced)


def _keep(work: WorkingFolder) -> Path:
    """Give a run that cannot be put in place a folder of its own. Returns that, or the draft if even that fails."""
    name = time.strftime("new-run-%Y%m%d-%H%M%S")
    kept, number = work.out / name, 1
    while kept.exists():
        number += 1
        kept = work.out / f"{name}-{number}"
    if not work.is_moving():
        with suppress(OSError):
            move(work.draft, kept)
            return kept
    try:
        work.copy_run(kept)  # a file that cannot be moved can usually still be read
    except OSError:
        remove(kept)
        return work.draft
    return kept


def _not_in_place(work: WorkingFolder, error: OSError | InputError, kept: Path) -> str:
    """Say why a finished run is not in place, where it is, and what became of the earlier one."""
    sentences = [str(error)]
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        if error.filename:
            cause = f"{Path(error.filename).name}: {cause}"
        sentences = [f"The results cannot be put in {work.out} ({cause})."]
    if isinstance(error, PermissionError):
        sentences.append("Close its files in Excel, or in whichever program has them open.")
    if kept != work.draft:
        sentences.append(f"This run is kept whole in {kept}.")
    elif work.is_moving():
        sentences.append(f"This run's files are in {kept} and {work.out}: copy them before you run again.")
    else:
        sentences.append(f"This run is kept whole in {kept}: copy it before you run again.")
    if work.is_moving():
        sentences.append(f"Some earlier results are in {work.earlier}, and the next run puts them back.")
    else:
        sentences.append("Any earlier results are untouched.")
    return " ".join(sentences)


def _unwritable(out: Path, error: OSError) -> InputError:
    remedy = "Choose another --out."
    if error.errno in (errno.ENOSPC, None):  # polars gives no number for a full disk
        remedy = "Free some space, or choose another --out."
    return InputError(
        f"{out} cannot be written ({error.strerror or error}). {remedy} Any earlier results are untouched."
    )


def _recover(out: Path) -> None:
    """Clear up after a process that was killed outright while it wrote."""
    _recover_beside(out)
    if out.is_dir():
        for work in WorkingFolder.all_in(out):
            if work not in _in_use and is_abandoned(work.path, work.process_id):
                work.undo()
                remove(work.path)


def _recover_beside(out: Path) -> None:
    """Clear up after release 1.0.0, whose working folders lay beside the output."""
    for leftover in out.parent.glob(f".{glob.escape(out.name)}.*-*"):
        state, _, process_id = leftover.name.removeprefix(f".{out.name}.").partition("-")
        if state in ("draft", "earlier") and process_id.isdigit() and is_abandoned(leftover, int(process_id)):
            if state == "earlier" and not out.exists():
                move(leftover, out)
            else:
                remove(leftover)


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
