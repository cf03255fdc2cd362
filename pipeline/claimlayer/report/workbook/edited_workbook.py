"""A workbook that differs from the one that a run wrote is the user's work, and the next run keeps it."""

from __future__ import annotations

import filecmp
import hashlib
import json
import shutil
import time
import warnings
import zipfile
from pathlib import Path

from claimlayer.report.working_folder import RECORD, retried

WORKBOOK = "reserves.xlsx"
DIGEST_KEY = "workbook_digest"  # in run.json
_TIME_OF_WRITING = "docProps/core.xml"  # the one part in which two workbooks of the same run differ


class KeptWorkbookWarning(UserWarning):
    """An edited workbook was given another name, to make way for a new run's."""


def workbook_digest(path: Path) -> str | None:
    """A digest of a workbook's parts; None if it cannot be opened, as when it has been given a password."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = sorted(
                (part.filename, part.CRC) for part in archive.infolist() if part.filename != _TIME_OF_WRITING
            )
    except (zipfile.BadZipFile, FileNotFoundError):
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _is_edited(workbook: Path, record: Path) -> bool:
    """Earlier releases kept no digest, but wrote run.json after the workbook."""
    if written := json.loads(record.read_text(encoding="utf-8")).get(DIGEST_KEY):
        return bool(workbook_digest(workbook) != written)
    return workbook.stat().st_mtime_ns > record.stat().st_mtime_ns


def keep_if_edited(out: Path) -> None:
    """Copy a run folder's workbook to a name of its own, if it has been saved since the run."""
    workbook = out / WORKBOOK

    def keep() -> None:
        if not _is_edited(workbook, out / RECORD):
            return
        saved_at = time.strftime("%Y%m%d-%H%M%S", time.localtime(workbook.stat().st_mtime))
        kept, number = out / f"{workbook.stem}-edited-{saved_at}.xlsx", 1
        while kept.exists() and not filecmp.cmp(workbook, kept, shallow=False):
            number += 1
            kept = out / f"{workbook.stem}-edited-{saved_at}-{number}.xlsx"
        shutil.copy2(workbook, kept)
        message = f"{WORKBOOK} had been edited, and is kept as {kept}. `claimlayer select` reads its selections."
        warnings.warn(message, KeptWorkbookWarning, stacklevel=2)

    retried(keep)
