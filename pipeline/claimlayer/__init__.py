"""Insurance loss reserving from individual claims.

The names in `__all__` are the public API. Everything else, the submodules included, is private.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from claimlayer.api import backtest, run
    from claimlayer.book.book import Book
    from claimlayer.errors import InputError
    from claimlayer.estimators.models import ChainLadder, DirectModel, FittedModel, LayeredModel
    from claimlayer.estimators.scoring import SavedModel, load_model
    from claimlayer.ingest.read import read_book
    from claimlayer.report.result import Result, open_run
    from claimlayer.study.study import Study
    from claimlayer_sim import simulate

__version__ = "1.0.0"
__all__ = [
    "Book",
    "ChainLadder",
    "DirectModel",
    "FittedModel",
    "InputError",
    "LayeredModel",
    "Result",
    "SavedModel",
    "Study",
    "backtest",
    "load_model",
    "open_run",
    "read_book",
    "run",
    "simulate",
]

_HOMES = {
    "claimlayer.estimators.models": ("ChainLadder", "DirectModel", "FittedModel", "LayeredModel"),
    "claimlayer.estimators.scoring": ("SavedModel", "load_model"),
    "claimlayer.api": ("backtest", "run"),
    "claimlayer.errors": ("InputError",),
    "claimlayer.book.book": ("Book",),
    "claimlayer.ingest.read": ("read_book",),
    "claimlayer.report.result": ("Result", "open_run"),
    "claimlayer.study.study": ("Study",),
    "claimlayer_sim": ("simulate",),
}


def __getattr__(name: str) -> object:
    """Each name is imported on first use, which keeps `claimlayer --help` quick."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'claimlayer' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
