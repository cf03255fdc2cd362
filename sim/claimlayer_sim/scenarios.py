"""The scenarios by name. Each is a frozen dataclass whose fields are its parameters, with a method `draw`."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from claimlayer_sim.claim_lives import CaseAdequacy, ClaimLives, FasterClosure, InflationShock
from claimlayer_sim.credit_mix import CalendarShocks, CreditMix, HeavyTail, LateCreditMix, SettlementSpeed
from claimlayer_sim.history import History
from claimlayer_sim.lifecycles import CaseReserves, Larsen

_SCENARIO_CLASSES: dict[str, Any] = {
    "credit-mix": CreditMix,
    "credit-mix-late": LateCreditMix,
    "calendar-shocks": CalendarShocks,
    "settlement-speed": SettlementSpeed,
    "heavy-tail": HeavyTail,
    "case-reserves": CaseReserves,
    "larsen": Larsen,
    "claim-lives": ClaimLives,
    "faster-closure": FasterClosure,
    "inflation-shock": InflationShock,
    "case-adequacy": CaseAdequacy,
}

SCENARIOS: dict[str, dict[str, Any]] = {
    name: {setting.name: setting.default for setting in fields(scenario)}
    for name, scenario in _SCENARIO_CLASSES.items()
}
"""Each scenario's parameters and their defaults."""


def simulate(scenario: str = "credit-mix", *, seed: int = 0, **parameters: Any) -> History:
    """Simulate a claim history, future included, so that its true reserve is known.

    Parameters
    ----------
    scenario : str, default "credit-mix"
        "credit-mix", "credit-mix-late", "calendar-shocks", "settlement-speed", "heavy-tail", "case-reserves",
        "larsen", "claim-lives", "faster-closure", "inflation-shock" or "case-adequacy".
    seed : int, default 0
        The seed of every random number. The same seed and parameters give the same history.
    **parameters
        The scenario's parameters, such as `claims`. `claimlayer_sim.SCENARIOS` lists them with their defaults.

    Returns
    -------
    History
        The history, which gives a study to read it and the true reserve.

    Raises
    ------
    ValueError
        If the scenario or a parameter does not exist, or a parameter is out of range.

    Examples
    --------
    >>> import claimlayer
    >>> claimlayer.simulate("credit-mix", seed=1, claims=100, origins=4).valuation_date
    datetime.date(1993, 12, 31)
    """
    if scenario not in SCENARIOS:
        raise ValueError(f"There is no scenario {scenario!r}. Choose from {', '.join(SCENARIOS)}.")
    defaults = SCENARIOS[scenario]
    if unknown := [name for name in parameters if name not in defaults]:
        raise ValueError(f"{scenario} has no parameter {unknown[0]!r}. Choose from {', '.join(defaults)}.")
    for name, value in parameters.items():
        if isinstance(defaults[name], tuple):  # such a parameter also takes a list, or a single number
            parameters[name] = tuple(np.ravel(value).tolist())
    model = _SCENARIO_CLASSES[scenario](**parameters)
    return History(model.draw(np.random.default_rng(seed)))
