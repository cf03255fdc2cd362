"""Backtests. `run` refits every method at earlier dates, and `scores` sums up how each did."""
