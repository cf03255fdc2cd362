"""How far off a reserve may be. `catalogue` names every range, and draws one for a segment.

From claims:

    weights, poisson_draws    the random weights on claims; a resample is a set of weights, never a copy
    case_bootstrap            any method, refitted under those weights
    predictive, systemic      the process error and the shocks that are added to it, for a range on this book
    claim_ranges              those put together as `case` and `predictive`; `shape` keeps them above their floor

From a triangle:

    odp, residual_bootstrap   the residual bootstrap, and its batches; `residual_checks` has its diagnostics
    mack, analytic            prediction errors by formula, and the distribution that they imply
    triangle_ranges, bayes_ranges     those, and the Bayesian models, as the catalogue's entries

`distribution` is what they all return, and `combine` adds, blends and shifts distributions.
"""
