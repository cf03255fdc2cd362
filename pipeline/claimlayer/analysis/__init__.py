"""A study carried out: every method on every segment, as tables and warnings.

`run` and `backtest` are the two jobs. Both go through a `SegmentAnalysis` for each segment, which fits the methods
named in `registry`, and both collect what they find in `outcome.Findings`. `ranges` draws the distributions, and
`explain` says why the estimates are what they are.
"""
