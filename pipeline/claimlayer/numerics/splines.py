"""The formula functions `bs` and `cr`: the formula library's splines, with two changes.

Both note the values that lie outside the fitted range. There a B-spline is held at its value at the nearer end, since
its cubic pieces would soon give absurd rates, and a natural spline goes on in a straight line, as it is defined to.

A natural spline's columns add up to 1, which is the intercept. So one is left out, as a factor's base level is. The
curves that can be fitted are the same.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from claimlayer.numerics.arrays import Floats, Mask

# A key of a natural spline's state. Models that release 1.0.0 saved lack it, and have a coefficient for every column.
_OMITS_A_COLUMN = "omits_a_column"


class OutsideRange(NamedTuple):
    """A spline, such as bs(age, df=4), that was given values outside its range. `values` has one for each row."""

    label: str
    lower: float
    upper: float
    values: Floats

    @property
    def is_outside(self) -> Mask:
        return (self.values < self.lower) | (self.values > self.upper)

    @property
    def is_held(self) -> bool:
        """Whether the spline is held at its ends, as opposed to going on in a straight line."""
        return self.label.startswith("bs")


class Splines:
    """The two functions for one build of a design. `state` is what was learnt, by call; `outside` is what they met."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state
        self.outside: dict[str, OutsideRange] = {}

    def functions(self) -> dict[str, Any]:
        """The functions by name, as the formula library takes them. It passes each call's own state as `_state`."""
        from formulaic.utils.stateful_transforms import stateful_transform

        return {"bs": stateful_transform(self._b_spline), "cr": stateful_transform(self._natural_spline)}

    def _b_spline(self, values: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        from formulaic.transforms import TRANSFORMS

        if np.isinf(np.asarray(values, float)).any():
            raise ValueError("bs() is given no finite value on some claims, as log gives none at zero.")
        self._note_outside(values, _state)
        return TRANSFORMS["bs"](values, *arguments, extrapolation="clip", _state=_state, **options)

    def _natural_spline(self, values: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        from formulaic.materializers.types import FactorValues
        from formulaic.transforms import TRANSFORMS

        if not _state:  # it is being learnt
            _state[_OMITS_A_COLUMN] = True
        self._note_outside(values, _state)
        columns = TRANSFORMS["cr"](values, *arguments, _state=_state, **options)
        if _state.get(_OMITS_A_COLUMN):
            return FactorValues(columns, spans_intercept=True, drop_field=max(columns))
        return columns

    def _note_outside(self, values: Any, own_state: dict[str, Any]) -> None:
        for call, state in self._state.items():
            if state is own_state and "knots" in state:
                spline = OutsideRange(call, state["lower_bound"], state["upper_bound"], np.asarray(values, float))
                if spline.is_outside.any():
                    self.outside[call] = spline
