"""Whether the ceded reserve of an excess of loss treaty is unbiased, and whether the net range holds."""

import numpy as np
import polars as pl

import claimlayer
from books import history_study
from validation.many import over_books

SCENARIOS = ("claim-lives", "case-reserves", "heavy-tail", "credit-mix-late")
RETAINED_SHARE = 0.97  # of claims stay within the retention; the limit is four times the retention


def _ultimates(history):
    """Each claim's payments by the valuation date, and to the last age."""
    payments = history.study()["losses"]["source"]
    n_ages = history.valuation_date.year - payments["accident_date"].min().year + 1
    in_time = payments.filter(pl.col("date").dt.year() - pl.col("accident_date").dt.year() < n_ages)
    to_date = pl.col("paid").filter(pl.col("date") <= history.valuation_date).sum()
    return in_time.group_by("claim_id").agg(latest=to_date, ultimate=pl.col("paid").sum())


def _book(seed, scenario, retention):
    def recovered(claims):
        ceded = (claims.select("ultimate", "latest").to_numpy() - retention).clip(0, 4 * retention).sum(axis=0)
        return ceded[0] - ceded[1]

    history = claimlayer.simulate(scenario, seed=seed, claims=3000)
    treaty = {"retention": retention, "limit": 4 * retention}
    ranges = {"methods": ["predictive"], "replicates": 128, "seed": seed}
    study = history_study(history, model={"methods": ["ensemble"]}, reinsurance=treaty, ranges=ranges)
    result, claims = claimlayer.run(study, jobs=1), _ultimates(history)
    gross, ceded = (claims["ultimate"] - claims["latest"]).sum(), recovered(claims)
    low, high = result.net_ranges.filter(part="net", origin="total").select("p5", "p95").row(0)
    estimates = result.net.select("gross", "ceded").row(-1)
    return [gross, ceded, *estimates, recovered(result.claims), low <= gross - ceded <= high]


def ceded_reserve():
    """60 books of each scenario, in %: the bias of the ensemble's ceded reserve, and of one on expected costs."""
    rows, targets = [], {}
    for scenario in SCENARIOS:
        retention = _ultimates(claimlayer.simulate(scenario, claims=3000))["ultimate"].quantile(RETAINED_SHARE)
        gross, ceded, our_gross, our_ceded, on_expected, held = over_books(_book, 60, scenario, retention).T
        bias = 100 * (our_ceded.sum() / ceded.sum() - 1)
        error = 100 * (our_ceded - ceded).std(ddof=1) / np.sqrt(len(ceded)) / ceded.mean()
        rows.append(
            {
                "books": scenario,
                "share ceded": 100 * ceded.sum() / gross.sum(),
                "gross bias": 100 * (our_gross.sum() / gross.sum() - 1),
                "ceded bias": bias,
                "its standard error": error,
                "on expected costs": 100 * (on_expected.sum() / ceded.sum() - 1),
                "net range held": 100 * held.mean(),
            }
        )
        targets[f"the ceded reserve's bias on {scenario} is within two standard errors"] = abs(bias) <= 2 * error
    return pl.DataFrame(rows), targets


STUDIES = (ceded_reserve,)
