"""Bayesian models on triangles.

Meyers' models are sampled by MCMC. Read them in this order:

1. `inputs`: a triangle and its priors as arrays.
2. `densities`: the models, as log densities.
3. `sampler`: one chain of NUTS on such a density.
4. `meyers`: future losses, from the draws of the parameters.

`verrall` stands alone: its chain ladders with expert opinion are conjugate, and need no MCMC. Only `densities` and
`sampler` import JAX, which is an optional extra.
"""
