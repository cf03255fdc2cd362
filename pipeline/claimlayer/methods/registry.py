"""The reserving methods by name. One line here puts a method in the study file, the run, the backtest and the report.

It also gives the method its ranges (`claimlayer.ranges.catalogue`), and lets its saved models be opened.
docs/adding-a-method.md has the recipe. The order of the lines means nothing.
"""

from __future__ import annotations

from claimlayer.methods.direct.model import Direct
from claimlayer.methods.ensemble.ensemble import Ensemble
from claimlayer.methods.incurred import SUFFIX, on_incurred
from claimlayer.methods.joint.model import Joint
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.operational_time.model import OperationalTime
from claimlayer.methods.protocol import Method
from claimlayer.methods.selection import Selected
from claimlayer.methods.triangles.berquist_sherman import BerquistSherman, BerquistShermanIncurred
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.methods.triangles.constant_inflation import ConstantInflation
from claimlayer.methods.triangles.expected_losses import Benktander, BornhuetterFerguson, CapeCod, ExpectedLosses
from claimlayer.methods.triangles.increment_glm import IncrementGlm
from claimlayer.methods.triangles.munich import Munich
from claimlayer.study.study import Study

METHODS: dict[str, type[Method]] = {
    "ensemble": Ensemble,
    "layered": Layered,
    "joint": Joint,
    "operational_time": OperationalTime,
    "direct": Direct,
    "chain_ladder": ChainLadderMethod,
    "bornhuetter_ferguson": BornhuetterFerguson,
    "benktander": Benktander,
    "expected_losses": ExpectedLosses,
    "cape_cod": CapeCod,
    "glm": IncrementGlm,
    "constant_inflation": ConstantInflation,
    "munich": Munich,
    "berquist_sherman": BerquistSherman,
    "berquist_sherman_incurred": BerquistShermanIncurred,
    "selected": Selected,
}
METHODS |= {
    name + SUFFIX: on_incurred(name, method)
    for name, method in METHODS.items()
    if method.basis is None and name + SUFFIX not in METHODS
}

# Two methods have a part beyond their own figures. Every estimate is held against the chain ladder's, and the layers'
# residuals measure the claims' risk for any predictive range. The walk leads from the one to the other.
CHAIN_LADDER = "chain_ladder"
LAYERED = "layered"
DEFAULT_METHODS = (LAYERED, CHAIN_LADDER)
SELECTED = "selected"  # which [selection] adds, and which is made of the others
ENSEMBLE = "ensemble"  # which is recommended where another method's assumptions fail


def method_for(study: Study, name: str) -> type[Method]:
    """The method that goes by a name for a study's data. The ensemble has another form on triangles."""
    method = METHODS[name]
    return method.on_triangles if method.on_triangles and study.losses.layout == "triangle" else method


def named_methods(study: Study) -> list[str]:
    """The registered methods that the study names, or the usual ones. Without a selection the first leads."""
    return [name for name in study.model.methods or DEFAULT_METHODS if name in METHODS and name != SELECTED]


def lead_method(study: Study) -> str | None:
    """The first claim-level method that the study names, if it names any. claims.parquet follows it."""
    return next((name for name in named_methods(study) if method_for(study, name).needs_claims), None)
