"""A study as the keys that were given for it, and as a file of those."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from claimlayer.errors import InputError
from claimlayer.study.addresses import is_address, with_password_variable
from claimlayer.study.editing import escaped, spelled
from claimlayer.study.judgement_sections import JudgementSection
from claimlayer.study.section import Section
from claimlayer.study.table_sections import TableSection


def given_keys(section: Section) -> dict[str, Any]:
    """The keys that were set, as plain dictionaries and lists, in the order in which the section defines them."""
    keys = {}
    for key, field in type(section).model_fields.items():
        value = getattr(section, key)
        if key not in section.model_fields_set or (value is None and field.default is None and not _resets(section)):
            continue
        if isinstance(section, TableSection) and isinstance(value, tuple) and len(value) == 1:
            value = value[0]  # one column, which is how it is usually written
        keys[key] = _plain(value)
    return keys


def _resets(section: Section) -> bool:
    """Whether a key that is set to None means something: in a judgement it takes back what [model] says."""
    return isinstance(section, JudgementSection)


def _plain(value: Any) -> Any:
    if isinstance(value, Section):
        return given_keys(value)
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return value


def study_file(study: Section, folder: Path) -> str:
    """The text of a study file that is to be kept in `folder`."""
    keys = given_keys(study)
    if faults := list(_beyond_toml(keys)):
        raise InputError(*faults)
    lines, tables = [], []
    for key, value in keys.items():
        if isinstance(value, dict):
            if "source" in value:
                value["source"] = _source_from(folder, value["source"], key)
            tables += ["", f"[{key}]", *_lines(value)]
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            for entry in value:
                tables += ["", f"[[{key}]]", *_lines(entry)]
        else:
            lines += _lines({key: value})
    return escaped("\n".join(lines + tables).lstrip("\n") + "\n", to_ascii=False)


def _lines(keys: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {spelled(value)}" for key, value in keys.items()]


def _beyond_toml(value: Any, place: str = "") -> Iterator[str]:
    """A fault for each value that only Python can hold."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _beyond_toml(inner, f"{place}.{key}".lstrip("."))
    elif isinstance(value, list):
        for inner in value:
            yield from _beyond_toml(inner, place)
    elif place.endswith(".source") and not isinstance(value, str):
        section = place.removesuffix(".source")
        yield (
            f"{place} is a data frame, which a study file cannot hold. Write the frame to a file, and save "
            f'study.replace({section}={{"source": "{section}.parquet"}}).'
        )
    elif not isinstance(value, str | int | float):
        yield f"{place} is {value!r}, which a study file cannot hold."


def _source_from(folder: Path, source: str, section: str) -> str:
    """A source as the file gives it: with no password, and with a path that leads from the file's folder."""
    if is_address(source):
        written = with_password_variable(source)
        if written != source:
            variables = ", ".join(re.findall(r"WAREHOUSE_PASSWORD\w*", written))
            warnings.warn(f"The password in {section}.source was not saved. Put it in {variables}.", stacklevel=4)
        return written
    path = Path(source).expanduser()
    if path.is_absolute() and not path.is_relative_to(folder):  # a fixed place, such as a shared drive
        return path.as_posix()
    return relative_source(str(path), folder)


def relative_source(source: str, folder: Path) -> str:
    """The path that leads from a study file's folder to its data, if they are on one drive."""
    try:
        relative = Path(os.path.relpath(source, folder)).as_posix()
    except ValueError:
        return Path(source).absolute().as_posix()
    return f"./{relative}" if is_address(relative) else relative
