"""The methods that can be named with the suffix `_incurred`, to develop incurred losses beside the paid."""

from __future__ import annotations

from claimlayer.methods.protocol import Method

SUFFIX = "_incurred"


def on_incurred(name: str, method: type[Method]) -> type[Method]:
    """Make the registry's entry for a method that develops incurred losses whatever the study's basis.

    The entry only describes. What it fits is the method itself, so a fit can be sent to another process.
    """

    class OnIncurred(method):  # type: ignore[valid-type, misc]
        basis = "incurred"
        title = f"{method.title or name.replace('_', ' ').capitalize()}, incurred"
        table_suffix = SUFFIX
        fit = method.fit

    return OnIncurred
