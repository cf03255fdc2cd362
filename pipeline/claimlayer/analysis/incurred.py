"""The methods that can be named with the suffix `_incurred`, to develop incurred losses beside the paid."""

from __future__ import annotations

import polars as pl

from claimlayer.method import Method

SUFFIX = "_incurred"


def on_incurred(name: str, method: type[Method]) -> type[Method]:
    """The method under another name, on incurred losses whatever the study's basis. Its tables take the suffix too."""

    def tables(self: Method) -> dict[str, pl.DataFrame]:
        return {table_name + SUFFIX: table for table_name, table in method.tables(self).items()}

    title = f"{method.title or name.replace('_', ' ').capitalize()}, incurred"
    members = {"basis": "incurred", "title": title, "tables": tables, "__module__": __name__}
    variant = type(f"{method.__name__}OnIncurred", (method,), members)
    globals()[variant.__name__] = variant  # where a worker process looks for the class of a fit that it is sent
    return variant
