"""Lists the files that a path stands for, and says which files that look like data were passed over."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from claimlayer.errors import InputError, counted, listing
from claimlayer.study.addresses import without_password

_HIDDEN_PREFIXES = (".", "_")
_NEVER_DATA_PREFIXES = ("~$", "._", ".~lock.")  # the lock files of Excel and LibreOffice, and macOS's attributes
_OTHER_DATA = re.compile(
    r"(?i).*\.(avro|bz2|dat|db|duckdb|feather|arrow|jsonl|ndjson|orc|parq|psv|sqlite3?|tab|xz|zip|zst)"
    r"|part-[^.]*|\d+_\d+"  # as Spark and Hive name their files
)
_NULL_FOLDER_VALUES = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_UNREAD_TABLE_MARKERS = {"Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


def root_of(source: str) -> Path:
    """Return the file or folder that a source names or, for a glob, the deepest real folder.

    Only the part below that folder is a pattern, so brackets in a folder's name stay brackets.
    """
    path = Path(source)
    if path.exists():
        return path
    return next((parent for parent in path.parents if parent.is_dir()), Path())


def name_in_source(file: Path, source: str) -> str:
    """Name a file in a message, with the subfolders that tell it from others of its name."""
    root = root_of(source)
    return file.name if root == file else file.relative_to(root).as_posix()


def folder_values(file: Path, source: str) -> dict[str, str | None]:
    """Return the key and value of each folder named key=value, from the source's own root down to a file."""
    root = root_of(source)
    if root == file:
        return {}
    values: dict[str, str | None] = {}
    for folder in (root.name, *file.parent.relative_to(root).parts):
        key, equals, value = folder.partition("=")
        if key and equals:
            values[unquote(key)] = None if value in _NULL_FOLDER_VALUES else unquote(value)
    return values


def list_files(source: str, suffixes: Collection[str], markers: Collection[str]) -> tuple[list[Path], list[str]]:
    """List a path's files in order: itself, a folder's data files or a glob's matches. Also returns warnings.

    suffixes: those of the files to take from a folder.
    markers: the entries that make a folder one table, whose files must not be read one by one.
    """
    path, root = Path(source), root_of(source)
    if path.is_file():
        if path.suffix.lower() == ".parquet":
            _refuse_parts_of_tables([path], markers)
        return [path], []
    is_folder = path.is_dir()
    pattern = Path("**/*") if is_folder else path.relative_to(root)
    entries = sorted(root.glob(str(pattern))) if pattern.name else []
    outputs_in = cache(_outputs_in)

    files, folders = [], []
    passed_over: dict[str, list[str]] = {}
    for entry in entries:
        relative = entry.relative_to(root)
        is_readable = entry.suffix.lower() in suffixes
        reason = _hidden_reason(relative, pattern)
        for folder in relative.parents:
            if folder.name and outputs_in(root / folder):
                reason = f"{folder.as_posix()} is the output of an earlier run"
        if is_folder and relative.as_posix() in outputs_in(root):
            reason = "they are the output of an earlier run"
        if entry.is_dir():
            if not reason:
                folders.append(entry)
            continue
        if entry.name.startswith(_NEVER_DATA_PREFIXES):
            continue
        if not reason and is_folder and not is_readable:
            reason = "a folder's files of this kind are not read"
        if not reason:
            files.append(entry)
        elif is_readable or _OTHER_DATA.fullmatch(entry.name):
            passed_over.setdefault(reason, []).append(relative.as_posix())

    _refuse_parts_of_tables([*files, *folders], markers)
    for folder in folders:
        if is_folder and folder.is_symlink() and not any(folder in file.parents for file in files):
            passed_over.setdefault("links to folders are not followed", []).append(name_in_source(folder, source))
    warnings = [passed_over_warning(path.name, names, reason) for reason, names in passed_over.items()]
    if not files:
        missing = f"{without_password(source)}: there is no such file. A study's paths are relative to the study file."
        raise InputError(" ".join([missing, *warnings]))
    return files, warnings


def passed_over_warning(label: str, names: Sequence[str], reason: str) -> str:
    """Word the warning about files that were not read."""
    return f"{label}: passed over {counted(len(names), 'file')} ({listing(names, most=3)}), because {reason}."


def _hidden_reason(relative: Path, pattern: Path) -> str | None:
    """Say why a file is hidden, unless the pattern names the hidden part in full. As in Spark, _key=value is not."""
    for part in relative.parts:
        is_partition = part.startswith("_") and "=" in part
        if part.startswith(_HIDDEN_PREFIXES) and not is_partition and part not in pattern.parts:
            return "a name that starts with . or _ marks a working file or folder"
    return None


def _outputs_in(folder: Path) -> list[str]:
    """Return the files that a claimlayer command wrote in a folder. Those of `simulate` are data, so do not count."""
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        if "format" in record and record["command"] != "simulate":
            return ["run.json", *record["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return []


def _refuse_parts_of_tables(entries: Sequence[Path], markers: Collection[str]) -> None:
    """Refuse whatever lies in a table that keeps its superseded files, since they would be added to the current."""
    nearest_folders = {entry if entry.is_dir() else entry.parent for entry in entries}
    resolved = {folder.resolve() for folder in nearest_folders}
    for folder in sorted(resolved.union(*(folder.parents for folder in resolved))):
        for marker in markers:
            if (folder / marker).exists():
                raise InputError(
                    f"{folder} is one table (it has a {marker}), and keeps files that are no longer part of it, so "
                    "they cannot be read one by one. Give that folder itself as the source, and choose rows with where."
                )
        for kind, marker in _UNREAD_TABLE_MARKERS.items():
            if any(folder.glob(marker)):
                raise InputError(
                    f"{folder} is an Apache {kind} table, which keeps files that are no longer part of it. Export "
                    "its current rows, or read it through ODBC."
                )
