"""Insurance loss reserving from individual claims.

The names in `__all__` are the public API. Everything else, the submodules included, is private.

To read the code, start with `api`, which carries out a run, and then follow the data:

1. `study` holds the settings, `ingest` reads the data that they name, and `book` holds the checked result.
2. `triangles`, `bayes`, `layers` and `claim_models` hold the methods; `glm` is the layers' regression solver.
3. `resampling` draws the ranges, and `analysis` runs every method of a study and gathers the tables.
4. `review` adds the exhibits, the movement and reinsurance, and `report` writes the run folder.

`cli`, `estimators` and `reproduce` are the other ways in, and `cache` keeps results for a rerun. `errors`, `arrays`,
`recycling`, `frames`, `periods` and `formula` are small modules that all of these share.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from claimlayer.api import backtest, run
    from claimlayer.book.book import Book
    from claimlayer.errors import InputError
    from claimlayer.estimators.fitted import FittedModel
    from claimlayer.estimators.models import ChainLadder, DirectModel, JointModel, LayeredModel
    from claimlayer.estimators.scoring import SavedModel, load_model
    from claimlayer.ingest.read import read_book
    from claimlayer.report.result import Result, open_run
    from claimlayer.study.study import Study
    from claimlayer_sim import simulate

__version__ = "1.2.0"
__all__ = [
    "Book",
    "ChainLadder",
    "DirectModel",
    "FittedModel",
    "InputError",
    "JointModel",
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

_NAMES_BY_MODULE = {
    "claimlayer.estimators.fitted": ("FittedModel",),
    "claimlayer.estimators.models": ("ChainLadder", "DirectModel", "JointModel", "LayeredModel"),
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
    """Import a public name on its first use, which keeps `claimlayer --help` quick."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'claimlayer' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
