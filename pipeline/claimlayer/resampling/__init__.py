"""Resampling, and the distributions that come of it.

- `weights`: the random weights on claims. A resample is a set of weights, never a copy. `poisson_draws`
  makes them quickly.
- `case_bootstrap`: any method, refitted under those weights.
- `predictive`, `systemic`: the process error and the shocks that are added to it, for a range on this book.
- `residual_bootstrap`: the ODP bootstrap of a triangle, in batches.
- `distribution`, `analytic`, `combine`: the results, and how they are added, blended and shifted.
- `runner`, `processes`, `cluster`: parallel work, on this machine or on Dask.
- `streams`: random numbers that do not depend on how the work is divided.
"""
