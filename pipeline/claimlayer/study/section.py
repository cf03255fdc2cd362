"""What every section of a study shares: unknown keys are refused, and all faults are listed at once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import date, datetime
from numbers import Integral
from typing import Annotated, Any, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from claimlayer.errors import InputError, nearest

# Pydantic adds the name of each type that it tried to a fault's location. These are not keys of the study.
_TYPE_NAMES = ("str", "int", "float", "bool", "date")


def _as_list(value: object) -> object:
    """Take a single name as a list of one, and a whole number, such as an origin's year, as its text."""
    values = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, Integral) else item for item in values]


Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
"""One name or a list of them."""


def _as_text(value: object) -> object:
    """Turn a date or a year, which TOML gives as such when it has no quotes, into text."""
    if isinstance(value, datetime):
        value = value.date()
    elif type(value).__name__ == "datetime64":  # NumPy's, which is written as 2019-12-31T00:00
        return str(value).partition("T")[0]
    is_period = type(value).__name__ == "Period" and type(value).__module__.startswith("pandas")
    return str(value) if is_period or isinstance(value, date | Integral) else value


When = Annotated[str, BeforeValidator(_as_text)]
"""A date, or a period such as 2019 or 2019Q3."""


UNKNOWN = "?"  # what `init` writes where the user must decide
# The keys that it may leave so, other than those of columns. A column may really have that name.
_QUESTIONS = ("source", "sheet", "cells", "layout", "cumulative", "date_order", "decimal", "day_numbers", "transposed")


class Section(BaseModel):
    """One table of a study file. It cannot be changed once made, and it refuses keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_stray_keys(cls, values: Any) -> Any:
        if isinstance(values, dict):
            unknown = [str(key) for key in values if key not in cls.model_fields]
            if unknown:
                raise InputError(*(f"unknown key {key!r}. {nearest(key, cls.model_fields)}" for key in unknown))
            if unanswered := [key for key in _QUESTIONS if isinstance(values.get(key), str) and values[key] == UNKNOWN]:
                raise InputError(
                    *(f'{key} is still "?". The comment on its line gives the choices.' for key in unanswered)
                )
            # Pydantic would take true for the number 1, which as a tail or a window is a setting that nobody meant.
            switched = [key for key, value in values.items() if isinstance(value, bool)]
            numbers = [key for key in switched if _is_number(cls.model_fields[key].annotation)]
            if numbers:
                raise InputError(*(f"{key} takes a number, not true or false." for key in numbers))
        return values


def _is_number(annotation: Any) -> bool:
    """Whether a key's type has a number among its choices."""
    return annotation in (int, float) or any(_is_number(choice) for choice in get_args(annotation))


def refuse_broken(rules: Iterable[tuple[object, str]]) -> None:
    """Raise one InputError for all the rules that are broken. A rule is a pair: whether it is broken, and a message."""
    faults = [message for is_broken, message in rules if is_broken]
    if faults:
        raise InputError(*faults)


def as_input_error(error: ValidationError) -> InputError:
    """Restate pydantic's findings as faults of the study, each once and after the key that it concerns.

    The values are left out, since one may hold a password.
    """
    messages_by_key: dict[str, list[str]] = {}
    for finding in error.errors(include_input=False):
        messages_by_key.setdefault(_key_of(finding), []).extend(_messages_of(finding))
    faults = []
    for key, messages in messages_by_key.items():
        for message in dict.fromkeys(messages):
            faults.append(f"{key}: {message}" if key else message)
    return InputError(*faults)


def _key_of(finding: Mapping[str, Any]) -> str:
    """Give the dotted key of a finding, such as `ranges.replicates`. It is empty for the study as a whole."""
    names = [part for part in finding["loc"] if isinstance(part, str) and part.isidentifier()]
    return ".".join(name for name in names if name not in _TYPE_NAMES)


def _messages_of(finding: Mapping[str, Any]) -> list[str]:
    cause = finding.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return list(cause.faults)
    if finding["type"] == "missing":
        return ["this key is required"]
    return [finding["msg"]]
