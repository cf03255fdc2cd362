"""One chain of NumPyro's NUTS, compiled once for each model and shape of triangle."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from claimlayer.arrays import Floats
from claimlayer.bayes import densities
from claimlayer.bayes.inputs import INCREMENTAL, Cells
from claimlayer.study.ranges_section import BayesSection

_MARGINAL, _WITH_LATENTS = (200, 250, 0.85), (300, 750, 0.9)  # warm-up, draws and acceptance rate by default
_COMPILING = threading.Lock()


@dataclass(frozen=True)
class Chains:
    model: str
    cells: Cells
    options: BayesSection
    seed: int

    def __call__(self, chains: range) -> dict[str, Floats]:
        """The draws of one chain: each parameter, and `diverged`."""
        options, (warmup, draws, accept) = self.options, _WITH_LATENTS if self.model in INCREMENTAL else _MARGINAL
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.PRNGKey(self.seed), chains.start)
            shapes = tuple(jax.ShapeDtypeStruct(own.shape, own.dtype) for own in self.cells)
            with _COMPILING:
                chain = _compiled(self.model, shapes, options.warmup or warmup, options.draws or draws)
            found = chain(self.cells, key, np.float64(options.target_accept or accept))
            return {name: np.asarray(values) for name, values in found.items()}


@cache
def _compiled(model: str, shapes: tuple[Any, ...], warmup: int, draws: int) -> Callable[..., Any]:
    def chain(cells: Cells, key: Any, accept: Any) -> Any:
        start_key, chain_key, draw_key = jax.random.split(key, 3)
        begin, advance = hmc(lambda free: -densities.log_density(model, cells, free), algo="NUTS")
        state = begin(
            densities.starting_point(model, cells, start_key),
            warmup,
            step_size=0.3,
            target_accept_prob=accept,
            max_tree_depth=8,
            rng_key=chain_key,
        )

        def step(state: Any, _: None) -> Any:
            state = advance(state)
            return state, (state.z, state.diverging)

        free, diverged = (own[warmup:] for own in jax.lax.scan(step, state, length=warmup + draws)[1])
        found = jax.lax.map(
            lambda own: densities.parameters(model, cells, *own), (free, jax.random.split(draw_key, draws))
        )
        return found | {"diverged": diverged}

    compiled: Callable[..., Any] = (
        jax.jit(chain).lower(Cells(*shapes), jax.random.PRNGKey(0), np.float64(0.8)).compile()
    )
    return compiled
