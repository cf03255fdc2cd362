import numpy as np
import polars as pl

from books import OUTSIDE
from claimlayer.api.reproduce.meyers_triangles import agreement, calibration, compared
from claimlayer.api.reproduce.papers import Request
from claimlayer.runtime.runner import Runner
from meyers_models import recovery, simulated
from validation.many import FIRST_SEED


def meyers():
    """Meyers' 200 triangles: D, the % outside the 90% range, and our ultimates' median difference from his, in %."""
    both = compared(Request(Runner(), data=OUTSIDE))
    overall = (
        calibration(both)
        .filter(pl.col("method").str.ends_with("all"))
        .with_columns(model=pl.col("method").str.strip_suffix(" all"))
    )
    table = (
        agreement(both)
        .join(overall, on="model")
        .drop("method", "d_critical")
        .with_columns(pl.col("percentile_correlation").round(3).cast(pl.String))
    )
    csr, ccl = (table.filter(model=model).row(0, named=True) for model in ("csr_paid", "ccl_incurred"))
    return table, {
        "csr and ccl: ultimates within 1% at the median": max(csr["median_difference"], ccl["median_difference"]) < 1,
        "csr and ccl: percentiles correlated above 0.98": min(
            float(row["percentile_correlation"]) for row in (csr, ccl)
        )
        > 0.98,
        "csr: D under 9.6, with 6-14% outside": csr["our_d"] < 9.6 and 6 <= csr["our_outside"] <= 14,
    }


def parameter_recovery():
    """Triangles simulated under each model: how often 90% intervals hold the true parameter and reserve, in %."""
    rows = []
    for model, count in {"csr": 30, "ccl": 30, "lcl": 30, "cit": 12, "lit": 12}.items():
        found = []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            errors, held, result = recovery(model, seed)
            square, summary = simulated(model, seed)[0], result.range_summary.row(0, named=True)
            reserve = square[:, -1].sum() - np.fliplr(square).trace()
            found.append(
                (
                    100 * held.mean(),
                    100 * (summary["p5"] <= reserve <= summary["p95"]),
                    np.mean(errors**2),
                    100 * result.mcmc_checks["trusted"][0],
                )
            )
        rows.append((model, count, *np.mean(found, axis=0)))
    table = pl.DataFrame(
        rows, ["model", "triangles", "parameters held", "reserve held", "mean squared z", "trusted"], orient="row"
    )
    return table, {
        "each model's parameters are held 84-96% of the time": table["parameters held"].is_between(84, 96).all()
    }


STUDIES = (meyers, parameter_recovery)
