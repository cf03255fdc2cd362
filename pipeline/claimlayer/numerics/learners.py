"""A scikit-learn regressor in the solver's place.

It learns each row's rate, weighted by its offset, which for a Poisson loss is the same problem. Its predictions are
then scaled so that each kind's fitted total is the observed one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from claimlayer.errors import SettingError
from claimlayer.numerics.arrays import Floats, Mask, dense, ratio
from claimlayer.numerics.solver import Observations, Solution, pool

# Few and shallow trees, as a late fit has little data and every replicate is refitted.
_BOOSTING = {"loss": "poisson", "max_iter": 40, "learning_rate": 0.15, "max_depth": 2, "early_stopping": False}
_LEAVES, _LARGEST_LEAF = 20, 100  # a leaf holds at least a twentieth of the rows, or a hundred


@dataclass(frozen=True)
class _Regression:
    """One kind's regressor in one replicate, the columns that it takes, and the scaling of its predictions."""

    kind: int
    replicate: int
    columns: Mask
    regressor: Any
    scaling: float


@dataclass(frozen=True)
class LearnedSolution(Solution):
    """A kind that has no regression, as it has too little data or no covariate that varies, keeps its pooled rate."""

    regressions: tuple[_Regression, ...] = ()

    def predict(self, rows: Observations) -> Floats:
        rate = self.pooled[rows.kind]
        with _one_thread():
            for regression in self.regressions:
                place = rows.of_kind[regression.kind]
                if place.stop > place.start:
                    predicted = regression.regressor.predict(dense(rows.matrix[place])[:, regression.columns])
                    rate[place, regression.replicate] = regression.scaling * np.maximum(predicted, 0.0)
        return rate


def learn(learner: Any, rows: Observations, target: Floats, offset: Floats) -> LearnedSolution:
    """Fit `learner`, which is "boosting" or a regressor, to each kind in each replicate."""
    solution, target, offset = pool(rows, target, offset)
    regressions = []
    with _one_thread():
        for kind, place in enumerate(rows.of_kind):
            matrix = dense(rows.matrix[place])
            varies = np.count_nonzero(matrix != matrix[:1], axis=0) > 0
            varies[rows.n_shared :] = False
            if not varies.any():
                continue
            for replicate in range(target.shape[1]):
                fit = _fit_and_scale(learner, matrix[:, varies], target[place, replicate], offset[place, replicate])
                if fit:
                    regressions.append(_Regression(kind, replicate, varies, *fit))
    return LearnedSolution(**vars(solution), regressions=tuple(regressions))


def _fit_and_scale(learner: Any, matrix: Floats, target: Floats, offset: Floats) -> tuple[Any, float] | None:
    """The regressor and its scaling. Rows with a negative sum cannot be learnt from, but they count in the scaling."""
    is_usable = (offset > 0) & (target >= 0)
    if is_usable.sum() < 2 or not target[is_usable].any():
        return None
    rate, weight = target[is_usable] / offset[is_usable], offset[is_usable] / offset[is_usable].mean()
    regressor = _unfitted(learner, len(rate))
    try:
        regressor = regressor.fit(matrix[is_usable], rate, sample_weight=weight)
    except (TypeError, ValueError) as error:
        raise SettingError(
            f"model.learner cannot be fitted with sample weights on {len(rate):,} records: {error}"
        ) from None
    return regressor, float(ratio(target.sum(), offset @ np.maximum(regressor.predict(matrix), 0.0)))


def _unfitted(learner: Any, n_rows: int) -> Any:
    """A fresh regressor with a fixed seed, so that a rerun gives the same figures."""
    from sklearn.base import clone
    from sklearn.ensemble import HistGradientBoostingRegressor

    if isinstance(learner, str):
        # A row may be the sum of many observations, so with few rows each may be a leaf.
        leaf = int(np.clip(n_rows // _LEAVES, 1, _LARGEST_LEAF))
        return HistGradientBoostingRegressor(**_BOOSTING, min_samples_leaf=leaf, random_state=0)
    regressor = clone(learner)
    if regressor.get_params().get("random_state", 0) is None:
        regressor.set_params(random_state=0)
    return regressor


@cache
def _controller() -> Any:
    import sklearn.ensemble  # noqa: F401  (its thread pool must be loaded before it can be limited)

    return ThreadpoolController()


def _one_thread() -> Any:
    """Replicates already use every core, and OpenMP's limit is set thread by thread."""
    return _controller().limit(limits=1, user_api="openmp")
