"""Writes study files, and adds to them without disturbing a byte of what their users wrote."""

from __future__ import annotations

import codecs
import os
import re
import stat
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Array, InlineTable

from claimlayer.errors import InputError

Entry = Mapping[str, Any]
_CODECS_BY_MARK = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_MARK = "\ufeff"


def spelled(value: Any) -> str:
    """A value as TOML writes it on one line."""
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({str(key): tomlkit.value(spelled(inner)) for key, inner in value.items()})
        return table.as_string()
    if isinstance(value, list):
        return f"[{', '.join(map(spelled, value))}]"
    # tomlkit writes one control character with an escape that is newer than Python's reader.
    return re.sub(
        r"\\.", lambda escape: "\\u001B" if escape[0] == "\\e" else escape[0], tomlkit.item(value).as_string()
    )


def escaped(text: str, *, to_ascii: bool) -> str:
    """TOML with its control characters as escapes. With `to_ascii` so is all that a code page could spoil."""

    def escape(letter: re.Match[str]) -> str:
        code = ord(letter[0])
        return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"

    return re.sub(r"[^\n -~]" if to_ascii else r"[\x00-\x09\x0b-\x1f\x7f]", escape, text)


def as_tables(name: str, entries: Sequence[Entry]) -> str:
    """Entries as an array of tables, each after a blank line."""
    lines = []
    for entry in entries:
        lines += ["", f"[[{name}]]", *(f"{key} = {spelled(value)}" for key, value in entry.items())]
    return "".join(f"{line}\n" for line in lines)


def with_entries(content: bytes, by_name: Mapping[str, Sequence[Entry]]) -> bytes:
    """A study file with entries added to some of its lists, such as "selection.override", in its own encoding.

    Bytes that are not UTF-8 pass through as they are. What is added to such a file is plain ASCII.
    """
    codec = _CODECS_BY_MARK.get(content[:2], "utf-8")
    errors = "surrogateescape" if codec == "utf-8" else "surrogatepass"
    whole = content.decode(codec, errors)
    text, to_ascii = whole.removeprefix(_MARK), re.search("[\udc80-\udcff]", whole) is not None
    mark, ending = whole.removesuffix(text), "\r\n" if "\r\n" in text else "\n"
    for name, entries in by_name.items():
        if entries:
            at_end = text if text.endswith("\n") else text + ending
            at_end += escaped(as_tables(name, entries), to_ascii=to_ascii).replace("\n", ending)
            text = at_end if _is_toml(at_end) else _inserted(text, name, entries, to_ascii)
    return (mark + text).encode(codec, errors)


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _inserted(text: str, name: str, entries: Sequence[Entry], to_ascii: bool) -> str:
    """Add to a list that cannot be continued at the end of the file, as it is written inline or as one table."""
    added = [tomlkit.value(escaped(spelled(entry), to_ascii=to_ascii)) for entry in entries]
    *sections, key = name.split(".")
    try:
        document = tomlkit.parse(text)
        parent: Any = document
        for section in sections:
            parent = parent[section]
        if key in parent and not isinstance(parent[key], Array | InlineTable):
            heading = rf"(?m)^(\s*)\[(\s*{re.escape(name)}\s*)\]"
            text = re.sub(heading, r"\1[[\2]]", text, count=1)
            ending = "\r\n" if "\r\n" in text else "\n"
            return text + ending + escaped(as_tables(name, entries), to_ascii=to_ascii).replace("\n", ending)
        if not isinstance(parent.get(key), Array):
            listed = tomlkit.array()
            listed.extend([parent[key]] if key in parent else [])
            parent[key] = listed
        parent[key].extend(added)
        return document.as_string()
    except (TOMLKitError, KeyError) as error:
        raise InputError(f"its {name} is written in a way that cannot be added to: {error}") from None


def check_writable(path: Path) -> None:
    """An administrator may write to any file, so one that is marked read-only is refused by that mark."""
    if not (path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise InputError("it is read-only")


def rewrite(path: Path, before: bytes, after: bytes) -> None:
    """Change a file in place, so that it keeps its mode, its owner and its links. If that fails it is put back."""
    check_writable(path)
    n_same = len(before) if after.startswith(before) else 0
    with path.open("r+b", buffering=0) as file:
        if file.read() != before:
            raise InputError("it was saved again while the workbook was being read")

        def write(content: bytes) -> None:
            file.seek(n_same)
            if file.write(content[n_same:]) != len(content) - n_same:
                raise OSError("the disk is full")
            file.truncate()
            os.fsync(file.fileno())

        try:
            write(after)
        except BaseException:
            write(before)
            raise
