"""Diagnostics of a residual bootstrap, and of any simulated range, as tables and warnings."""

from __future__ import annotations

import numpy as np
import scipy

from claimlayer.methods.triangles.residuals import Residuals
from claimlayer.numerics.arrays import Floats, Ints, ratio
from claimlayer.numerics.frames import Rows, Table
from claimlayer.ranges.analytic import lognormal_spread
from claimlayer.ranges.distribution import PERCENTILES, Distribution

_OUTLIER_RANGES = 3  # interquartile ranges beyond a quartile
_NOTABLE = 1.5  # how far a figure must stray from the usual order to be warned of


def residual_tables(residuals: Residuals) -> dict[str, Table]:
    """The residuals cell by cell and by group, their tests, and the pattern that the fit implies."""
    grid, cells, values = residuals.triangle.grid, residuals.cells, residuals.evened
    origin, age = np.nonzero(cells)
    low, high = np.percentile(values, (25, 75))
    normal = np.empty(len(values))
    normal[np.argsort(values)] = scipy.special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    places = {
        "origin": np.array(grid.origins)[origin],
        "age": np.array(grid.ages)[age],
        "period_end": np.array([grid.period_end(ahead) for ahead in grid.periods_ahead[cells].tolist()], "M8[D]"),
    }
    rank = np.argsort(np.argsort(residuals.fitted[cells], kind="stable"))
    groups = dict(zip(("origin", "age", "calendar period"), places.values(), strict=True))
    groups["fitted quarter"] = 1 + 4 * rank // len(rank)
    table = Rows(
        places
        | {
            "actual": residuals.triangle.increments[cells],
            "fitted": residuals.fitted[cells],
            "hat": residuals.hat,
            "unscaled": residuals.unscaled,
            "residual": values,
            "normal_quantile": normal,
            "is_outlier": np.abs(values - (low + high) / 2) > (_OUTLIER_RANGES + 0.5) * (high - low),
        }
    )
    pattern = ratio(residuals.fitted.sum(axis=0), residuals.fitted.sum())
    return {
        "residuals": table,
        "residual_groups": _by_group(groups, residuals.adjusted),
        "residual_tests": _tests(residuals, normal),
        "implied_pattern": Rows({"age": grid.ages, "incremental": pattern, "developed": pattern.cumsum()}),
    }


def _by_group(keys: dict[str, Ints], adjusted: Floats) -> Rows:
    """Each group's mean and spread, before any hetero adjustment, so that they show which groups to make."""
    overall_sd = adjusted.std(ddof=1) if len(adjusted) > 1 else 0.0
    parts = []
    for by, key in keys.items():
        names, group, count = np.unique(key, return_inverse=True, return_counts=True)
        mean = np.bincount(group, adjusted) / count
        sd = np.sqrt(ratio(np.bincount(group, (adjusted - mean[group]) ** 2), count - 1, np.nan))
        figures = {"cells": count.astype(np.int64), "mean": mean, "relative_sd": ratio(sd, overall_sd, np.nan)}
        parts.append({"by": np.full(len(names), by), "group": names.astype(str)} | figures)
    return Rows({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _tests(residuals: Residuals, normal: Floats) -> Rows:
    """Test the residuals for normality. AIC and BIC are Shapland's, of their distance from their normal quantiles."""
    values, parameters = residuals.evened, residuals.parameters
    count, spread = len(values), values.std(ddof=1)
    figures: dict[str, float | None] = dict.fromkeys(("normality_p", "aic", "bic"))
    if spread:
        squares = ((values - values.mean() - spread * normal) ** 2).mean()
        ordered = np.sort(values - values.mean()) / spread
        anderson = (
            -count
            - (
                (2 * np.arange(count) + 1) * (scipy.special.log_ndtr(ordered) + scipy.special.log_ndtr(-ordered[::-1]))
            ).mean()
        )
        figures = {
            "normality_p": _anderson_darling_p(anderson * (1 + 0.75 / count + 2.25 / count**2)),
            "aic": count * (np.log(2 * np.pi * squares) + 1) + 2 * parameters,
            "bic": count * np.log(squares) + parameters * np.log(count),
        }
    return Rows({"cells": count, "parameters": parameters, "scale": residuals.scale} | figures)


def _anderson_darling_p(statistic: float) -> float:
    """The p-value by D'Agostino and Stephens (1986): exp of a quadratic, with other terms up to each limit."""
    pieces = (
        (0.2, -13.436, 101.14, -223.73),
        (0.34, -8.318, 42.796, -59.938),
        (0.6, 0.9177, -4.279, -1.38),
        (13, 1.2937, -5.709, 0.0186),
    )
    for limit, *terms in pieces:
        if statistic < limit:
            value = float(np.exp(np.polyval(terms[::-1], statistic)))
            return 1 - value if limit < 0.5 else value
    return 0.0


def tail_tables(distribution: Distribution) -> dict[str, Rows]:
    """The total's percentiles and tail values at risk, beside distributions with its mean and standard deviation."""
    if not distribution.has_draws:
        return {}
    total, levels = np.sort(distribution.totalled[-1]), np.array(PERCENTILES) / 100
    mean, sd = (float(moment[-1]) for moment in distribution.moments())
    values = np.quantile(total, levels)
    spread = shape = scale = log_mean = np.nan
    if mean > 0 and sd > 0:
        spread = float(lognormal_spread(np.array(mean), np.array(sd)))
        log_mean = np.log(mean) - spread**2 / 2
        shape, scale = (mean / sd) ** 2, sd**2 / mean
    fitted = {
        "normal": mean + sd * scipy.special.ndtri(levels),
        "lognormal": np.exp(log_mean + spread * scipy.special.ndtri(levels)),
        "gamma": scale * scipy.special.gammaincinv(shape, levels),
    }
    beyond = [total[min(np.searchsorted(total, value), len(total) - 1) :].mean() for value in values]
    parameters = {
        "least": total[0],
        "most": total[-1],
        "log_mean": log_mean,
        "log_sd": spread,
        "gamma_shape": shape,
        "gamma_scale": scale,
    }
    return {
        "tail_risk": Rows({"percentile": 100 * levels, "reserve": values, "tail_value_at_risk": beyond} | fitted),
        "fitted_distributions": Rows(parameters),
    }


def unreasonable(distribution: Distribution) -> list[str]:
    """Warn where a bootstrap fails Shapland's checks: by origin, the error should rise and its share should fall."""
    means, errors = distribution.moments()
    is_open = (means[:-1] > 0) & (errors[:-1] > 0)
    if is_open.sum() < 3 or means[-1] <= 0:
        return []
    sd = errors[:-1][is_open]
    cv = sd / means[:-1][is_open]
    warnings = []
    if (sd[:-1] > _NOTABLE * sd[1:]).any():
        warnings.append("the standard error falls sharply from an older origin to a later one.")
    if errors[-1] < sd.max():
        warnings.append("the total's standard error is below one origin's.")
    if errors[-1] / means[-1] > _NOTABLE * cv.min():
        warnings.append("the total's coefficient of variation is above one origin's.")
    if cv[-1] > max(_NOTABLE * cv.min(), 0.1):
        warnings.append("the latest origin is far more uncertain than earlier ones; Bornhuetter-Ferguson may suit it.")
    if np.abs(distribution.totalled[-1]).max() > 10 * means[-1]:
        warnings.append("some replicates are over ten times the mean, or as far below zero.")
    return warnings
