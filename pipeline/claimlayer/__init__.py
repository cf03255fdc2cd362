"""Insurance loss reserving from individual claims.

The names in `__all__` are the public API. Everything else, the submodules included, is private.

The package is laid out in the order in which data flows. Each part imports only those before it.

    errors, periods, formula   faults in the input, calendars, and the restricted formula language
    numerics/   arrays, design matrices and the weighted solver
    runtime/    cores, clusters, random streams and the cache
    study/      the settings
    book/       the checked claim history
    ingest/     from files and databases to a Book
    methods/    the reserving methods, behind one protocol
    ranges/     the bootstraps and other ranges around their estimates
    review/     a run from start to end; begin reading at `review.run.run_study`
    report/     the run folder, with its page and its workbook
    api/        the public functions and estimators
    cli/        the commands
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from claimlayer.api.books import Book
    from claimlayer.api.commands import backtest, run
    from claimlayer.api.estimators import ChainLadder, DirectModel, EnsembleModel, JointModel, LayeredModel, Model
    from claimlayer.api.fitted import FittedModel
    from claimlayer.api.reading import read_book
    from claimlayer.api.saved_models import SavedModel, load_model
    from claimlayer.errors import InputError
    from claimlayer.report.result import Result, open_run
    from claimlayer.study.study import Study
    from claimlayer_sim import simulate

__version__ = "1.2.0"
__all__ = [
    "Book",
    "ChainLadder",
    "DirectModel",
    "EnsembleModel",
    "FittedModel",
    "InputError",
    "JointModel",
    "LayeredModel",
    "Model",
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
    "claimlayer.api.fitted": ("FittedModel",),
    "claimlayer.api.estimators": ("ChainLadder", "DirectModel", "EnsembleModel", "JointModel", "LayeredModel", "Model"),
    "claimlayer.api.saved_models": ("SavedModel", "load_model"),
    "claimlayer.api.commands": ("backtest", "run"),
    "claimlayer.errors": ("InputError",),
    "claimlayer.api.books": ("Book",),
    "claimlayer.api.reading": ("read_book",),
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
