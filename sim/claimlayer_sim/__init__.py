"""Simulated claim histories with a known future. Nothing here imports claimlayer, so the truth is independent.

Read in this order:

1. `scenarios`: `simulate`, and the scenarios by name.
2. `history`: the simulated claims, their true reserve, and the layouts in which they are written.
3. `credit_mix`: scenarios in which each claim grows by random links.
4. `lifecycles`: scenarios in which each claim has a cost, and is reported, paid and closed.
5. `claim_lives`: the same in continuous time, with a handler's estimates, and changes in the business.

A seed must keep giving the same book, so the order of a scenario's random draws must not change.
"""

from claimlayer_sim.history import History
from claimlayer_sim.scenarios import SCENARIOS, simulate

__all__ = ["SCENARIOS", "History", "simulate"]
