"""The ensemble's constants: the numbers in its modules whose names have no leading underscore.

Those with one are guards against rounding, or limits on the work, and no matter of judgement.
"""

import ast
import importlib
import inspect
from contextlib import contextmanager

import numpy as np

OF_RESERVE = (
    "methods.ensemble.weights",
    "methods.claim_states.counting",
    "methods.joint.model",
    "methods.joint.rates",
    "methods.joint.scale",
    "methods.claim_states.volume",
    "methods.operational_time.closure",
    "methods.operational_time.credibility",
    "methods.operational_time.open_costs",
    "methods.operational_time.model",
    "methods.claim_states.own_tail",
    "methods.claim_states.study_tail",
    "methods.trends.paths",
    "methods.trends.weighing",
    "methods.changes.claim_evidence",
    "methods.changes.origin_evidence",
    "methods.triangles.possible",
)
OF_RANGE = ("methods.ensemble.model_risk", "methods.ensemble.ensemble", "ranges.shape")


def _constants_of(place):
    """Each one's name in the manual, and its module, attribute and any key within that."""
    module, short = importlib.import_module(f"claimlayer.{place}"), place.removesuffix(".model").rpartition(".")[2]
    for statement in ast.parse(inspect.getsource(module)).body:
        name = getattr(statement.targets[0], "id", "_") if isinstance(statement, ast.Assign) else "_"
        value = None if name.startswith("_") else getattr(module, name)
        if isinstance(value, dict):
            yield from ((f"{short}.{name}.{key}", (module, name, key)) for key, number in value.items() if number)
        elif isinstance(value, int | float | np.ndarray):
            yield f"{short}.{name}", (module, name, None)


RANGE_CONSTANTS = dict(constant for place in OF_RANGE for constant in _constants_of(place))
CONSTANTS = dict(constant for place in OF_RESERVE for constant in _constants_of(place)) | RANGE_CONSTANTS


def value_of(name):
    module, attribute, key = CONSTANTS[name]
    return getattr(module, attribute)[key] if key else getattr(module, attribute)


@contextmanager
def changed(name, value):
    """Give a constant another value for a while."""
    module, attribute, key = CONSTANTS[name]
    usual = getattr(module, attribute)
    setattr(module, attribute, usual | {key: value} if key else int(value) if isinstance(usual, int) else value)
    try:
        yield
    finally:
        setattr(module, attribute, usual)
