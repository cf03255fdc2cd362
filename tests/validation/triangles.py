"""The ensemble on real triangles, alone and pooled, against what was later paid."""

import polars as pl

import claimlayer
from books import OUTSIDE

KEYS = ["line", "group"]
VALUATION_YEAR = 1997
METHODS = ["ensemble", "chain_ladder", "chain_ladder_incurred"]


def _sets_of_squares():
    """Meyers' 200, and the others whose premium and known losses are all above zero."""
    meyers = pl.read_csv(OUTSIDE / "schedule_p/meyers200.csv")
    every = pl.read_parquet(OUTSIDE / "schedule_p/all.parquet")
    is_known = pl.col("calendar_year") <= VALUATION_YEAR
    is_usable = (pl.col("premium") > 0).all() & (pl.min_horizontal("paid", "incurred").filter(is_known) > 0).all()
    others = every.filter(is_usable.over(KEYS)).join(meyers, on=KEYS, how="anti")
    return {"Meyers'": meyers, "others": others}


def _outcomes(squares):
    """What each company went on to pay. The constants were set on the even group codes, so those are left out."""
    at_last_age = pl.col("paid").filter(pl.col("calendar_year") - pl.col("accident_year") == 9).sum()
    to_date = pl.col("paid").filter(pl.col("calendar_year") == VALUATION_YEAR).sum()
    paid = squares.filter(pl.col("group") % 2 == 1).group_by(KEYS).agg(actual=at_last_age - to_date)
    return paid.filter(pl.col("actual") > 0).select("actual", segment=pl.format("{}/{}", *KEYS))


def _scores(squares, pool):
    study = claimlayer.Study.load(OUTSIDE / "schedule_p/meyers200.toml")
    study = study.replace(
        losses={"source": squares}, model={"methods": METHODS, "pool": pool}, ranges={"methods": ["predictive"]}
    )
    result = claimlayer.run(study)
    reserves = result.estimates.filter(origin="total").pivot("method", index="segment", values="reserve")
    scored = _outcomes(squares).join(reserves, on="segment").join(result.range_summary, on="segment")
    scored = scored.join(result.ensemble.filter(method="ensemble").select("segment", "to_last_age"), on="segment")
    scored = scored.with_columns(mean_of_two=pl.mean_horizontal(METHODS[1:]))
    errors = (pl.col(*METHODS, "mean_of_two", "to_last_age") / pl.col("actual") - 1).abs().clip(upper_bound=1)
    held = pl.col("actual").is_between(pl.col("p5"), pl.col("p95"))
    return scored.select(pl.len().alias("triangles"), errors.mean() * 100, held=100 * held.mean()).row(0, named=True)


def schedule_p():
    """Half of Schedule P's companies, in %: the mean absolute error, each capped at 100; and outcomes in the range."""
    rows, targets = [], {}
    for name, squares in _sets_of_squares().items():
        alone, pooled = _scores(squares, False), _scores(squares, ["line"])
        rows += [{"set": name, "pool": "none"} | alone, {"set": name, "pool": "line"} | pooled]
        share = pooled["ensemble"] / alone["chain_ladder"]
        targets[f"{name}: pooled, at most 0.7 of the chain ladder's error ({share:.2f})"] = share <= 0.7
        targets[f"{name}: alone, closer than the mean of the chain ladders"] = alone["ensemble"] < alone["mean_of_two"]
        for kind, scores in (("alone", alone), ("pooled", pooled)):
            targets[f"{name}: {kind}, 85% to 95% held ({scores['held']:.0f}%)"] = 85 <= scores["held"] <= 95
    return pl.DataFrame(rows), targets


STUDIES = (schedule_p,)
