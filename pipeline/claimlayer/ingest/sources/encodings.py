"""Finds a text file's encoding, and opens it in that."""

from __future__ import annotations

import codecs
import gzip
import io
from pathlib import Path
from typing import IO

from claimlayer.errors import InputError
from claimlayer.ingest.stages import Stages

_BYTE_ORDER_MARKS = (  # UTF-32 comes first, as its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UTF8_OR_WINDOWS = "claimlayer-windows"  # stands for UTF-8, with any other bytes read as Windows-1252
_SNIFFED_BYTES = 4096  # enough to see the pattern of zero bytes in UTF-16
_UTF16_ZERO_SHARE = 0.25  # half the bytes of Latin text are zero in UTF-16, and none in UTF-8
_DECODED_CHUNK = 1 << 22  # characters at a time, so that testing an encoding takes little memory


def open_bytes(path: Path) -> IO[bytes]:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")  # type: ignore[return-value]


def open_text(path: Path, encoding: str) -> IO[str]:
    if encoding == _UTF8_OR_WINDOWS:
        return io.TextIOWrapper(open_bytes(path), encoding="utf-8", errors=_UTF8_OR_WINDOWS, newline="")
    return io.TextIOWrapper(open_bytes(path), encoding=encoding, newline="")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Read the bytes that are not UTF-8, so that a file pasted together from both reads whole."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252"), error.end


codecs.register_error(_UTF8_OR_WINDOWS, _as_windows_1252)


def choose_encoding(stages: Stages, path: Path, stated: str | None) -> str:
    """Take the encoding that the file shows, else the study's, else UTF-8, else Windows-1252 with a warning."""
    known = _evident_encoding(path, stated)
    candidates = [known] if known else ["utf-8", _UTF8_OR_WINDOWS]
    for encoding in candidates:
        if not _decodes(path, encoding):
            continue
        if encoding != _UTF8_OR_WINDOWS:
            return codecs.lookup(encoding).name
        stages.warnings.append(
            f"{path.name} is not UTF-8, so it was read as Windows-1252. "
            'If its letters look wrong, set encoding, such as "cp1250".'
        )
        return encoding
    raise InputError(
        f"{path.name}: the file is not text in {known or 'UTF-8 or Windows-1252'}. "
        'Set encoding to its code page, such as "cp1250" or "shift_jis".'
    )


def _evident_encoding(path: Path, stated: str | None) -> str | None:
    """Return the encoding of a byte-order mark, else the stated one, else UTF-16 if many bytes are zero."""
    with open_bytes(path) as file:
        head = file.read(_SNIFFED_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if stated:
        return stated
    if head.count(0) > _UTF16_ZERO_SHARE * len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _decodes(path: Path, encoding: str) -> bool:
    """Say whether the whole file is valid in an encoding."""
    try:
        with open_text(path, encoding) as text:
            while text.read(_DECODED_CHUNK):
                pass
    except (UnicodeError, LookupError):
        return False
    return True
