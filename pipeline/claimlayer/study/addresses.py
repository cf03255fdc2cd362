"""Addresses of databases: how one is told from a path, and how it is shown without its password."""

from __future__ import annotations

import re


def is_address(source: object) -> bool:
    """Whether a source names a server, directly or through an environment variable."""
    return isinstance(source, str) and ("://" in source or source.startswith("${"))


def without_password(address: str) -> str:
    """Remove the password from a database address, so that the address can be printed and stored."""
    address = re.sub(r"(://[^:/@]*):.*@", r"\1@", address)
    return re.sub(r"(?i)(password=)[^&]*", r"\1***", address)
