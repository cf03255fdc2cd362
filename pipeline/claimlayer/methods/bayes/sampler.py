"""One chain of NumPyro's NUTS, compiled once for each model and shape of triangle."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from claimlayer.methods.bayes import densities
from claimlayer.methods.bayes.inputs import INCREMENTAL, FittedCells
from claimlayer.numerics.arrays import Floats
from claimlayer.study.ranges_section import BayesSection


class _ChainDefaults(NamedTuple):
    """The settings of a chain where the study gives none."""

    warmup: int
    draws: int
    target_accept: float


# A model of increments has a latent in every cell, so it needs longer chains and smaller steps.
_CUMULATIVE_DEFAULTS = _ChainDefaults(warmup=200, draws=250, target_accept=0.85)
_INCREMENTAL_DEFAULTS = _ChainDefaults(warmup=300, draws=750, target_accept=0.9)
_FIRST_STEP_SIZE = 0.3  # the warm-up adapts it; every number in a position has a scale of about 1
_MAX_TREE_DEPTH = 8  # under 2^8 gradients a draw, which bounds the time that a hard triangle can take
_COMPILING = threading.Lock()  # chains run in threads, and would otherwise each compile the same program


@dataclass(frozen=True)
class Chains:
    """The task of sampling one model on one triangle, which the runner calls once for each chain."""

    model: str
    cells: FittedCells
    options: BayesSection
    seed: int

    def __call__(self, chains: range) -> dict[str, Floats]:
        """Run the chain numbered `chains.start`. Returns each parameter's draws, and whether each draw `diverged`."""
        defaults = _INCREMENTAL_DEFAULTS if self.model in INCREMENTAL else _CUMULATIVE_DEFAULTS
        warmup = self.options.warmup or defaults.warmup
        draws = self.options.draws or defaults.draws
        target_accept = self.options.target_accept or defaults.target_accept
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.PRNGKey(self.seed), chains.start)
            shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in self.cells)
            with _COMPILING:
                run_chain = _compiled(self.model, shapes, warmup, draws)
            sampled = run_chain(self.cells, key, np.float64(target_accept))
            return {name: np.asarray(values) for name, values in sampled.items()}


@cache
def _compiled(model: str, shapes: tuple[Any, ...], warmup: int, draws: int) -> Callable[..., Any]:
    """Compile a whole chain, warm-up included, as a function of the cells, a random key and the acceptance rate.

    Compiling takes longer than sampling. The cells are an argument, so that triangles of one shape share a program.
    """

    def chain(cells: FittedCells, key: Any, target_accept: Any) -> Any:
        start_key, chain_key, draw_key = jax.random.split(key, 3)
        begin, advance = hmc(lambda position: -densities.log_density(model, cells, position), algo="NUTS")
        first_state = begin(
            densities.starting_point(model, cells, start_key),
            warmup,
            step_size=_FIRST_STEP_SIZE,
            target_accept_prob=target_accept,
            max_tree_depth=_MAX_TREE_DEPTH,
            rng_key=chain_key,
        )

        def step(state: Any, _: None) -> Any:
            state = advance(state)
            return state, (state.z, state.diverging)

        _, (positions, diverged) = jax.lax.scan(step, first_state, length=warmup + draws)
        parameters = jax.lax.map(
            lambda position_and_key: densities.parameters(model, cells, *position_and_key),
            (positions[warmup:], jax.random.split(draw_key, draws)),
        )
        return parameters | {"diverged": diverged[warmup:]}

    # Only the shapes and types of these arguments matter.
    lowered = jax.jit(chain).lower(FittedCells(*shapes), jax.random.PRNGKey(0), np.float64(0.8))
    compiled: Callable[..., Any] = lowered.compile()
    return compiled
