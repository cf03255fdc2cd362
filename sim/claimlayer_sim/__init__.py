"""Simulated claim histories with a known future. Nothing here imports claimlayer, so the truth is independent."""

from claimlayer_sim.history import History
from claimlayer_sim.scenarios import SCENARIOS, simulate

__all__ = ["SCENARIOS", "History", "simulate"]
