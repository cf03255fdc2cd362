import numpy as np
import polars as pl

import claimlayer
from books import column, history_study
from validation.many import mean_and_error, over_books


def _credit_mix(seed):
    history = claimlayer.simulate(seed=seed)
    result = claimlayer.run(
        history_study(history, ranges={"methods": ["case"], "replicates": 500, "weights": "multinomial"}), jobs=1
    )
    errors = [
        column(result.estimates, method)[-1] / history.truth()["reserve"][-1] - 1
        for method in ("layered", "chain_ladder")
    ]
    return [*errors, result.range_summary["cv"][0]]


def credit_mix():
    """Guszcza and Lommele's study over 200 books, in %."""
    found = 100 * over_books(_credit_mix, 200)
    mean = found.mean(axis=0)
    names = ["layered error", "chain ladder error", "case CV"]
    table = pl.DataFrame(
        {"figure": names, "mean": mean, "sd over books": found.std(axis=0, ddof=1), "paper": [-0.16, -6.25, 4.5]}
    )
    return table, {
        "the layers' mean error is within 0.2% of zero": abs(mean[0]) < 0.2,
        "the chain ladder's is within 0.5 points of -6.5%": abs(mean[1] + 6.5) < 0.5,
        "the case CV is within 0.5 points of 4.5%": abs(mean[2] - 4.5) < 0.5,
    }


def _unreported(seed):
    history = claimlayer.simulate("credit-mix-late", seed=seed)
    studies = [history_study(history), history_study(history, exposure=None)]
    return [
        history.truth()["unreported"][-1],
        *(column(claimlayer.run(study).estimates, "layered", "unreported")[-1] for study in studies),
    ]


def unreported():
    """The unreported reserve's bias under a shifting policy mix, over 400 books, in % of the mean truth."""
    truth, *estimates = over_books(_unreported, 400).T
    bias, error = np.transpose([mean_and_error(100 * (estimate - truth) / truth.mean()) for estimate in estimates])
    table = pl.DataFrame({"route": ["policies", "report lag"], "bias": bias, "standard error": error})
    return table, {"with policies, the bias is within two standard errors of zero": abs(bias[0]) < 2 * error[0]}


STUDIES = (credit_mix, unreported)
