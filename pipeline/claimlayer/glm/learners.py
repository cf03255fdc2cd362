"""A scikit-learn regressor in place of a layer's GLM.

It learns each record's rate, weighted by its offset, which for a Poisson loss is the same problem. Its predictions
are then scaled so that each kind's fitted total is the observed one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from claimlayer.arrays import Floats, Mask, dense, ratio
from claimlayer.errors import SettingError
from claimlayer.glm.solver import Solution, pool
from claimlayer.layers.columns import Records


@dataclass(frozen=True)
class Learned(Solution):
    models: tuple[tuple[int, int, Mask, Any, float], ...] = ()  # kind, replicate, columns, regressor and scaling

    def predict(self, records: Records) -> Floats:
        rate = self.pooled[records.kind]
        with _one_thread():
            for kind, replicate, columns, model, scaling in self.models:
                own = records.kinds[kind]
                if own.stop > own.start:
                    rate[own, replicate] = scaling * np.maximum(
                        model.predict(dense(records.matrix[own])[:, columns]), 0.0
                    )
        return rate


def learn(learner: Any, records: Records, target: Floats, offset: Floats) -> Learned:
    """Records with a negative sum cannot be learnt from, but they count in the scaling."""
    solution, target, offset = pool(records, target, offset)
    models = []
    with _one_thread():
        for kind, own in enumerate(records.kinds):
            matrix = dense(records.matrix[own])
            columns = np.count_nonzero(matrix != matrix[:1], axis=0) > 0
            columns[records.n_shared :] = False
            matrix = matrix[:, columns]
            for replicate, (after, before) in enumerate(zip(target[own].T, offset[own].T, strict=True)):
                usable = (before > 0) & (after >= 0)
                if usable.sum() > 1 and after[usable].any() and columns.any():
                    model = _fitted(
                        learner, matrix[usable], after[usable] / before[usable], before[usable] / before[usable].mean()
                    )
                    models.append(
                        (
                            kind,
                            replicate,
                            columns,
                            model,
                            float(ratio(after.sum(), before @ np.maximum(model.predict(matrix), 0.0))),
                        )
                    )
    return Learned(**vars(solution), models=tuple(models))


def _fitted(learner: Any, matrix: Floats, rate: Floats, weight: Floats) -> Any:
    from sklearn.base import clone
    from sklearn.ensemble import HistGradientBoostingRegressor

    if isinstance(learner, str):
        # A record may be a cell of many claims, so with few records each may be a leaf.
        leaf = int(np.clip(len(rate) // 20, 1, 100))
        model = HistGradientBoostingRegressor(
            loss="poisson",
            max_iter=40,
            learning_rate=0.15,
            max_depth=2,
            min_samples_leaf=leaf,
            early_stopping=False,
            random_state=0,
        )
    else:
        model = clone(learner)
        if model.get_params().get("random_state", 0) is None:
            model.set_params(random_state=0)
    try:
        return model.fit(matrix, rate, sample_weight=weight)
    except (TypeError, ValueError) as error:
        raise SettingError(
            f"model.learner cannot be fitted with sample weights on {len(rate):,} records: {error}"
        ) from None


@cache
def _controller() -> Any:
    import sklearn.ensemble  # noqa: F401  (its thread pool must be loaded before it can be limited)

    return ThreadpoolController()


def _one_thread() -> Any:
    """Replicates already use every core, and OpenMP's limit is set thread by thread."""
    return _controller().limit(limits=1, user_api="openmp")
