"""Scores over a backtest's segments and dates."""

from __future__ import annotations

import polars as pl

_ERROR = pl.col("predicted") - pl.col("actual")
_KOLMOGOROV_5_PERCENT = 136  # over the root of the count, on the scale of 0 to 100; Meyers (2015), section 3


def summary(backtest: pl.DataFrame) -> pl.DataFrame:
    """For each method: its errors, and for a range how often the middle 50% and 90% held, and Meyers' D."""
    percentile, size = pl.col("percentile").drop_nulls(), pl.col("actual").abs().sum()
    uniform = 100 * pl.int_range(1, percentile.len() + 1) / percentile.len()
    return backtest.group_by("method", maintain_order=True).agg(
        outcomes=pl.col("actual").count().cast(pl.Int64),
        bias=pl.when(size > 0).then(_ERROR.sum() / size),
        absolute_error=pl.when(size > 0).then(_ERROR.abs().sum() / size),
        coverage_50=percentile.is_between(25, 75).mean(),
        coverage_90=percentile.is_between(5, 95).mean(),
        d=(percentile.sort() - uniform).abs().max(),
        d_critical=pl.when(percentile.len() > 0).then(_KOLMOGOROV_5_PERCENT / percentile.len().sqrt()),
    )


def pp_points(backtest: pl.DataFrame) -> pl.DataFrame:
    """The sorted percentiles beside those that a calibrated range would give."""
    return (
        backtest.drop_nulls("percentile")
        .sort("method", "percentile", maintain_order=True)
        .select(
            "method",
            "segment",
            "valuation_date",
            (100 * pl.int_range(1, pl.len() + 1) / (pl.len() + 1)).over("method").alias("expected"),
            "percentile",
        )
    )


def claim_errors(claims: pl.DataFrame) -> pl.DataFrame:
    """Each method's error by claim. The errors are gathered in lists, which add in one order on any thread."""
    keys, errors = ("segment", "valuation_date", "method"), pl.col("errors").list
    return (
        claims.group_by(keys, maintain_order=True)
        .agg(errors=_ERROR.abs())
        .select(
            *keys,
            claims=errors.len().cast(pl.Int64),
            rmse=errors.eval(pl.element() ** 2).list.mean().sqrt(),
            mae=errors.mean(),
        )
    )
