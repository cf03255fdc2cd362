"""What every section of a study shares: unknown keys are refused, and all faults are listed at once."""

from __future__ import annotations

from datetime import date, datetime
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from claimlayer.errors import InputError, nearest


def _as_list(value: object) -> object:
    values = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, int) else item for item in values]


Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
"""One name or a list of them."""


def _as_text(value: object) -> object:
    value = value.date() if isinstance(value, datetime) else value
    return str(value) if isinstance(value, date | int) else value


When = Annotated[str, BeforeValidator(_as_text)]
"""A date, or a period such as 2019 or 2019Q3."""


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, dict):
            unknown = [str(key) for key in values if key not in cls.model_fields]
            if unknown:
                raise InputError(*(f"unknown key {key!r}. {nearest(key, cls.model_fields)}" for key in unknown))
        return values


def describe(error: ValidationError, place: str) -> InputError:
    """Pydantic's findings in the study's own terms. Values are left out: one may hold a password."""
    faults: dict[str, list[str]] = {}
    for finding in error.errors(include_input=False):
        keys = [part for part in finding["loc"] if isinstance(part, str) and part.isidentifier()]
        key = ".".join(part for part in keys if part not in ("str", "int", "float", "bool", "date"))
        cause = finding.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            messages = list(cause.faults)
        else:
            messages = ["this key is required" if finding["type"] == "missing" else finding["msg"]]
        faults.setdefault(key, []).extend(messages)
    return InputError(
        *(
            ": ".join(filter(None, (place, key, message)))
            for key, messages in faults.items()
            for message in dict.fromkeys(messages)
        )
    )
