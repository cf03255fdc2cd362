"""The ensemble's members, and how each is fitted. The names are those that a study may give weights to."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.errors import InputError, SettingError, listing
from claimlayer.methods.claim_method import ClaimFit
from claimlayer.methods.ensemble.incurred_ladder import IncurredLadder
from claimlayer.methods.joint.model import Joint
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.operational_time.model import OperationalTime
from claimlayer.methods.triangles.layers_leaning import leaning_past_last_age
from claimlayer.methods.triangles.typed_links import within_ages
from claimlayer.study.model_section import ModelSection

LAYERED = "layered"
PROPORTIONAL = "layered_proportional"
JOINT = "joint"
BY_TIME = "operational_time"
INCURRED = "chain_ladder_incurred"

TITLES = {
    LAYERED: "the layers",
    PROPORTIONAL: "the proportional layers",
    JOINT: "the joint model",
    BY_TIME: "operational time",
    INCURRED: "the incurred chain ladder",
}

Member: TypeAlias = ClaimFit[Any]


@dataclass(frozen=True)
class Members:
    """The members that were fitted, by name, and the cause for each that the data could not support.

    paid: the name of the member that develops paid losses. It is always fitted, if it can be.
    """

    fits: dict[str, Member]
    refusals: dict[str, str]
    paid: str

    def support(self, name: str) -> float:
        """From 0 to 1. A member's weight fades with it, so none is there in one book and gone in the next."""
        if name not in self.fits:
            return 0.0
        return 1.0 if name in (LAYERED, PROPORTIONAL) else float(self.fits[name].whole.support)


def paid_member(segment: Segment, model: ModelSection) -> str:
    """The layers with no records at zero, which claims that cost nothing cannot move, unless there are policies."""
    return LAYERED if segment.exposure or model.ibnr == "proportional" else PROPORTIONAL


def fit_members(segment: Segment, model: ModelSection, typed: Collection[str]) -> Members:
    """Fit each member without a tail or a rate of future inflation, which the ensemble applies once, to their mean.

    `typed` are the members to which the study gives weight. A faulty setting stops them all.
    """
    plain = model.model_copy(update={"tail": 1.0, "future_inflation": None})
    paid, incurred = (
        of_basis.model_copy(update={"benchmark": within_ages(of_basis.benchmark, segment.grid.ages)})
        for of_basis in map(plain.with_cells_of, ("paid", "incurred"))
    )
    makers: dict[str, Callable[[], Member]] = {
        LAYERED: lambda: Layered.fit(segment, paid),
        JOINT: lambda: Joint.fit(segment, plain),
        BY_TIME: lambda: OperationalTime.fit(segment, plain),
        PROPORTIONAL: lambda: Layered.fit(segment, paid.model_copy(update={"ibnr": "proportional"})),
        INCURRED: lambda: IncurredLadder.fit(segment, incurred),
    }
    if strangers := [name for name in typed if name not in makers]:
        raise SettingError(
            f"model.ensemble.weights: {listing(strangers)} is for triangles. The members are {listing(list(makers))}."
        )
    members = Members({}, {}, paid_member(segment, model))
    leaning = leaning_past_last_age(segment, incurred) if model.tail == 1 else None
    for name, make in makers.items():
        if name in (LAYERED, PROPORTIONAL) and name != members.paid and name not in typed:
            continue
        try:
            fit = make()
            if name not in (LAYERED, PROPORTIONAL):
                fit = replace(fit, leaning=leaning)
            if not np.isfinite(fit.point.future).all():
                raise InputError("its projection overflows, so some link must be extreme.")
            members.fits[name] = fit
        except SettingError:
            raise
        except InputError as error:
            if name in typed:
                raise InputError(
                    f"model.ensemble.weights gives weight to {name}, which has no figure: {error}"
                ) from None
            members.refusals[name] = str(error)
    if members.paid not in members.fits:
        raise InputError(members.refusals[members.paid])
    return members
