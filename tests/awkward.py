"""Books in which something ordinary but awkward happens, each with its true reserve.

They come from a simulator of their own, in continuous time, so that they share no habits with `claimlayer_sim`. Every
book also draws its own size, spread of costs, speed and style of payment, so a kind is a family and not one book. Times
are in years from the start of the first origin.
"""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl

FIRST_YEAR, YEARS = 2010, 10
MEDIAN_COST = 9_000.0
INSTALMENTS, PENSION_YEARS = 5, 20


@dataclass(frozen=True)
class Business:
    """What a book is like. A date of `np.inf` means that the event never happens."""

    claims: int
    log_sd: float
    years_open: float
    years_to_report: float
    size_effect: float  # on the log of the years open, for each standard deviation of the log of cost
    settlement_share: float
    nil_share: float
    inflation: float
    adequacy: float  # a first estimate over the cost
    anchoring: float  # the share of the way, in logs, that a first estimate is drawn toward the median cost
    years_to_close: float  # from the last payment to the closing of the file
    growth: float = 0.0
    stops_at: float = np.inf  # no business is written after this
    dormant_share: float = 0.0
    clean_up_at: float = np.inf
    recovery_share: float = 0.0  # of the claims; each recovers about 60% of its cost a year after it closes
    deductible_at: float = np.inf  # from then on, claims under the median cost are not made
    flood_at: float = np.inf  # from then on, notices come in that are never paid
    flood_size: float = 0.0  # those notices, over the usual number of claims
    flood_reserve: float = 0.0
    reserving: str = "estimates"  # or "formula", or "steps"
    pension_share: float = 0.0
    storm_at: float = np.inf
    storm_size: float = 0.0  # its claims, over those of a usual year
    storm_years_open: float = 1.0  # over those of other claims
    storm_cost: float = 1.0
    pace_changes_at: float = np.inf
    pace: float = 1.0  # of all handling, from then on
    last_year_volume: float = 1.0
    later_cost: float = 1.0  # of the accidents of the last two years, over that of the others
    later_inflation: float = 0.0  # from two and a half years before the end
    later_adequacy: float = 1.0  # in the last year


def _usual(rng):
    return Business(
        claims=int(rng.integers(2_000, 10_000)),
        log_sd=rng.uniform(1.0, 1.4),
        years_open=rng.uniform(0.9, 1.8),
        years_to_report=rng.uniform(0.15, 0.4),
        size_effect=rng.uniform(0.2, 0.4),
        settlement_share=rng.uniform(0.35, 0.7),
        nil_share=rng.uniform(0.0, 0.2),
        inflation=rng.uniform(0.0, 0.04),
        adequacy=rng.uniform(0.65, 1.1),
        anchoring=rng.uniform(0.0, 0.35),
        years_to_close=rng.choice([0.0, 0.15]),
    )


# Each kind's changes to a usual business.
KINDS = {
    "steady": lambda rng: {},
    "clean-up": lambda rng: {"dormant_share": 0.25, "clean_up_at": rng.uniform(6.0, 10.0)},
    "recoveries": lambda rng: {
        "recovery_share": 0.5,
        "years_open": rng.choice([0.1, 1.5]),
        "log_sd": 0.9,
        "years_to_report": 0.03,
    },
    "deductible": lambda rng: {"deductible_at": rng.choice([7.0, 8.0, 9.0])},
    "notices": lambda rng: {
        "flood_at": rng.choice([8.0, 9.0]),
        "flood_size": rng.uniform(0.5, 1.5),
        "flood_reserve": rng.choice([0.0, 500.0]),
    },
    "formula reserves": lambda rng: {"reserving": "formula"},
    "stepped reserves": lambda rng: {"reserving": "steps"},
    "pensions": lambda rng: {"pension_share": 0.03},
    "catastrophe": lambda rng: {
        "storm_at": rng.choice([9.93, 9.93, 9.5, 8.9]),
        "storm_size": rng.uniform(0.7, 2.0),
        "storm_years_open": rng.uniform(0.4, 1.0),
        "storm_cost": rng.uniform(0.6, 1.2),
    },
    "slow year": lambda rng: {"pace_changes_at": 9.0, "pace": 0.6, "last_year_volume": 0.7},
    "few and large": lambda rng: {"claims": int(rng.integers(600, 2_000)), "nil_share": 0.7, "log_sd": 1.5},
    "run-off": lambda rng: {"stops_at": rng.choice([7.0, 8.0]), "years_open": rng.uniform(1.4, 2.2)},
    "fast growth": lambda rng: {"growth": rng.uniform(0.25, 0.45)},
    "faster handling": lambda rng: {"pace_changes_at": rng.uniform(7.0, 9.0), "pace": 1.3},
    "dearer claims": lambda rng: {"later_cost": 1.4},
    "more inflation": lambda rng: {"later_inflation": 0.08},
    "stronger reserves": lambda rng: {"later_adequacy": 1.3},
}
FURTHER_KINDS = ("faster handling", "dearer claims", "more inflation", "stronger reserves")  # changes, and no mishaps


@dataclass(frozen=True)
class Lives:
    """Each claim's events. `paid_at` and `amounts` are claims x payments."""

    accident_at: np.ndarray
    reported_at: np.ndarray
    finished_at: np.ndarray
    closed_at: np.ndarray
    paid_at: np.ndarray
    amounts: np.ndarray
    feared_cost: np.ndarray  # what a claim that will cost nothing is reserved at


def _accidents(rng, business):
    """The dates of the accidents, and which of them are the storm's and which the flood's."""
    volume = (1 + business.growth) ** np.arange(YEARS)
    volume *= business.claims / volume.sum()
    usual_year = volume[-1]
    volume[np.arange(YEARS) >= business.stops_at] = 0.0
    volume[-1] *= business.last_year_volume
    ordinary = np.repeat(np.arange(YEARS), rng.poisson(volume))
    ordinary = ordinary + rng.random(len(ordinary))
    storm = np.full(rng.poisson(usual_year * business.storm_size), business.storm_at)
    flood_years = max(YEARS - business.flood_at, 0.0)
    flood = YEARS - flood_years * rng.random(rng.poisson(usual_year * business.flood_size * flood_years))
    source = np.repeat([0, 1, 2], [len(ordinary), len(storm), len(flood)])
    return np.concatenate([ordinary, storm, flood]), source == 1, source == 2


def _after_work(business, start, work):
    """The date by which some years of work are done, at the usual pace and then at the changed one."""
    at_usual_pace = np.clip(business.pace_changes_at - start, 0, work)
    return start + at_usual_pace + (work - at_usual_pace) / business.pace


def _prices(business, when):
    return (1 + business.inflation) ** when * (1 + business.later_inflation) ** np.maximum(when - (YEARS - 2.5), 0)


def _lives(rng, business):
    accident_at, is_storm, is_notice = _accidents(rng, business)
    count = len(accident_at)
    size = rng.standard_normal(count)
    is_made = (accident_at < business.deductible_at) | (size > 0)
    feared = MEDIAN_COST * np.exp(business.log_sd * size) * np.where(is_storm, business.storm_cost, 1.0)
    feared *= np.where(accident_at >= YEARS - 2, business.later_cost, 1.0)
    is_nil = is_notice | (rng.random(count) < business.nil_share)
    cost = feared * ~is_nil

    reported_at = accident_at + rng.exponential(business.years_to_report, count) * np.where(is_storm, 0.1, 1.0)
    work = business.years_open * np.exp(business.size_effect * size) * rng.gamma(3.0, 1 / 3, count)
    work *= np.where(is_storm, business.storm_years_open, 1.0) * np.where(is_nil, rng.uniform(0.3, 1.0), 1.0)
    progress = np.column_stack([rng.random((count, INSTALMENTS)), np.ones(count)])
    paid_at = _after_work(business, reported_at[:, None], work[:, None] * progress)
    shares = rng.exponential(1.0, (count, INSTALMENTS)) * (rng.random((count, INSTALMENTS)) < 0.6)
    shares *= (1 - business.settlement_share) / (0.6 * INSTALMENTS)
    shares = np.column_stack([shares, np.full(count, business.settlement_share)])
    amounts = cost[:, None] * shares / shares.sum(axis=1, keepdims=True)
    finished_at = paid_at[:, -1].copy()

    if business.pension_share:
        has_pension = ~is_nil & (rng.random(count) < business.pension_share)
        years_paid = np.minimum(rng.geometric(0.05, count), PENSION_YEARS) * has_pension
        yearly = MEDIAN_COST * rng.lognormal(0, 0.4, count)
        later = np.arange(1, PENSION_YEARS + 1)
        paid_at = np.column_stack([paid_at, finished_at[:, None] + later])
        amounts = np.column_stack([amounts, yearly[:, None] * (later <= years_paid[:, None])])
        finished_at += years_paid
    amounts = amounts * _prices(business, paid_at)

    closed_at = finished_at + rng.exponential(1.0, count) * business.years_to_close
    is_dormant = (rng.random(count) < business.dormant_share) & (closed_at < business.clean_up_at)
    closed_at = np.where(is_dormant, business.clean_up_at, closed_at)
    recovered = amounts.sum(axis=1) * rng.uniform(0.3, 0.9, count) * (rng.random(count) < business.recovery_share)
    paid_at = np.column_stack([paid_at, finished_at + rng.gamma(4.0, 0.25, count)])
    amounts = np.column_stack([amounts, -recovered])
    feared_cost = np.where(is_notice, business.flood_reserve, feared / 2) * is_nil
    fields = accident_at, reported_at, finished_at, closed_at, paid_at, amounts.round(2), feared_cost
    return Lives(*(values[is_made] for values in fields))


def _case_reserves(rng, business, lives, times):
    """Claims x times. An estimate starts rough, improves as the claim nears its end, and foresees no recovery."""
    count = len(lives.accident_at)
    first_error = np.log(business.adequacy) + rng.normal(-0.15, 0.55, count)
    real_amounts = lives.amounts.clip(min=0) / _prices(business, lives.paid_at)
    first_error -= business.anchoring * np.log((real_amounts.sum(axis=1) + lives.feared_cost + 1) / MEDIAN_COST)
    reserves = np.zeros((count, len(times)))
    for place, now in enumerate(times):
        left = (real_amounts * (lives.paid_at > now)).sum(axis=1) + lives.feared_cost
        lived = np.clip((now - lives.reported_at) / (lives.finished_at - lives.reported_at), 0, 1)
        held = left * _prices(business, now) * np.exp(first_error * (1 - 0.7 * lived) + rng.normal(0, 0.2, count))
        if business.reserving == "formula":
            held = np.where(now - lives.reported_at < 1, MEDIAN_COST, held)
        if business.reserving == "steps":
            held = 2_500 * 4.0 ** np.floor(np.log(np.maximum(held, 2_500) / 2_500) / np.log(4))
        if now > YEARS - 1:
            held = held * business.later_adequacy
        reserves[:, place] = held * (lives.reported_at <= now) * (now < lives.finished_at)
    return reserves.round(2)


def _days(times):
    """The day on which each time falls. A whole number of years is the last day of a year."""
    years = np.ceil(times).astype(int) - 1
    starts = (np.datetime64(f"{FIRST_YEAR}", "Y") + years).astype("datetime64[D]")
    ends = (np.datetime64(f"{FIRST_YEAR + 1}", "Y") + years).astype("datetime64[D]")
    return starts + (np.ceil((times - years) * (ends - starts).astype(int)) - 1).astype(int)


def awkward_book(kind, seed, *, case_reserves=True, **changes):
    """The settings that read a book of loss runs, and all that its accidents go on to cost after the last of them."""
    rng = np.random.default_rng([seed, sorted(KINDS).index(kind)])
    business = replace(_usual(rng), **KINDS[kind](rng) | changes)
    lives, times = _lives(rng, business), np.arange(1.0, YEARS + 1)
    paid = np.column_stack([(lives.amounts * (lives.paid_at <= now)).sum(axis=1) for now in times])
    claim, run = np.nonzero(lives.reported_at[:, None] <= times)
    columns = {
        "claim_id": claim,
        "accident_date": _days(lives.accident_at)[claim],
        "report_date": _days(lives.reported_at)[claim],
        "date": _days(times)[run],
        "paid": paid[claim, run].round(2),
        "is_open": times[run] < lives.closed_at[claim],
    }
    if case_reserves:
        columns["case_reserve"] = _case_reserves(rng, business, lives, times)[claim, run]
    losses = {"source": pl.DataFrame(columns), "layout": "snapshots"} | {name: name for name in columns}
    settings = {"valuation_date": date(FIRST_YEAR + YEARS, 1, 1) - timedelta(days=1), "losses": losses}
    return settings, float((lives.amounts * (lives.paid_at > YEARS)).sum())
