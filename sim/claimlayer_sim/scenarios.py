"""The scenarios by name."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from claimlayer_sim.credit_mix import CalendarShocks, CreditMix, HeavyTail, LateReports, SettlementSpeed
from claimlayer_sim.history import History
from claimlayer_sim.lifecycles import CaseReserves, Larsen

_SCENARIOS: dict[str, Any] = {
    "credit-mix": CreditMix,
    "credit-mix-late": LateReports,
    "calendar-shocks": CalendarShocks,
    "settlement-speed": SettlementSpeed,
    "heavy-tail": HeavyTail,
    "case-reserves": CaseReserves,
    "larsen": Larsen,
}

SCENARIOS: dict[str, dict[str, Any]] = {
    name: {setting.name: setting.default for setting in fields(scenario)} for name, scenario in _SCENARIOS.items()
}
"""Each scenario's parameters and their defaults."""


def simulate(scenario: str = "credit-mix", *, seed: int = 0, **parameters: Any) -> History:
    """Draw one history. Raises ValueError for a scenario or parameter that does not exist."""
    if scenario not in SCENARIOS:
        raise ValueError(f"There is no scenario {scenario!r}. Choose from {', '.join(SCENARIOS)}.")
    defaults = SCENARIOS[scenario]
    if unknown := [name for name in parameters if name not in defaults]:
        raise ValueError(f"{scenario} has no parameter {unknown[0]!r}. Choose from {', '.join(defaults)}.")
    typed = {
        name: tuple(np.ravel(value).tolist()) if isinstance(defaults[name], tuple) else value
        for name, value in parameters.items()
    }
    return History(_SCENARIOS[scenario](**typed).draw(np.random.default_rng(seed)))
