"""Scenarios in which claims live in continuous time, with a status and a handler's estimate, and the business changes.

A claim is reported, pays some instalments, and closes with a settlement. Its handler's estimate starts out rough, may
miss a surprise that multiplies the cost, and improves as the claim nears its end. A few closed claims reopen.

The steady book is `ClaimLives`. Each of the others changes one thing from a date on: how fast claims are handled, how
fast prices rise, or how strong the case reserves are. Times are in years from the start of the first origin.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from claimlayer_sim.history import Array, SimulatedClaims

_MEDIAN_COST = 10_000.0
_INJURY_SIZE, _INJURY_DELAY = 0.7, 1.3  # an injury claim's size in standard deviations, and its years open over others'
_DELAY_SHAPE = 2.5  # of the gamma delays, which so have a coefficient of variation of about 0.6
_LONGEST_MEAN = 3.0  # times `years_open`, however large the claim
_INSTALMENTS = 4
_FIRST_ERROR_SD, _REVIEW_SD = 0.5, 0.1  # of the log of an estimate: at first, and afresh at each review
_LEAST_SHARE = 0.05  # of what is unpaid: a stale estimate that payments have overtaken is raised to this
_REOPENED_COST = 0.3  # of the first cost, on average
_LEAST_CASE_RESERVE = 0.01


class _Lives(NamedTuple):
    """Each claim's events. `paid_at` and `real_amounts` are claims x payments, before inflation."""

    reported_at: Array
    closed_at: Array
    reopened_at: Array  # infinite for a claim that stays closed
    closed_again_at: Array
    paid_at: Array
    real_amounts: Array  # the last is the payment after reopening


@dataclass(frozen=True)
class ClaimLives:
    """A steady book with a status and case reserves. Large claims stay open longer."""

    claims: int = 4000  # expected
    origins: int = 10
    first_year: int = 2010
    growth: float = 0.0  # yearly, in the number of claims
    mix: tuple[float, ...] = (0.3, 0.3)  # the share of injury claims in the first origin and in the last
    log_sd: float = 1.1  # of a claim's cost
    nil: float = 0.1  # the share of claims that close without payment
    years_to_report: float = 0.4
    years_open: float = 1.4  # the mean for a claim of the median size
    size_effect: float = 0.35  # on the log of the years open, for each standard deviation of the log of cost
    settlement_share: float = 0.6  # of the cost, on average; the rest is paid in instalments
    reopen: float = 0.03  # the chance that a closed claim reopens
    case_reserves: bool = True  # False leaves only the status
    surprise: float = 0.2  # the chance that a claim is first thought much smaller than it is
    review: float = 0.7  # the chance that an open claim's estimate is reviewed in a year
    inflation: float = 0.02  # yearly, by date of payment; estimates are at the prices of their day
    small_claim_inflation: float = 0.0  # further yearly inflation, fading out with size; estimates foresee it
    changed_years_ago: float = 2.5  # from the change to the valuation date
    speedup: float = 0.0  # from the change on, claims are handled faster by this share, and by as much more each year
    extra_inflation: float = 0.0  # from the change on
    adequacy_change: float = 0.0  # from the change on, case reserves are higher by this share
    run_off: bool = True  # whatever would happen after the last age happens at it; False leaves such claims open

    def __post_init__(self) -> None:
        if not 2 <= self.origins <= 50 or not self.origins <= self.claims <= 50_000_000:
            raise ValueError("There must be 2 to 50 origins, a claim for each, and at most 50 million claims.")
        if min(self.extra_inflation, self.adequacy_change, self.inflation) <= -1 or self.speedup < 0:
            raise ValueError("Inflation and adequacy_change must be above -1, and speedup cannot be negative.")

    @property
    def _changed_at(self) -> float:
        return self.origins - self.changed_years_ago

    def draw(self, rng: np.random.Generator) -> SimulatedClaims:
        """Draw the claims' lives, and read off each one's standing at the end of every year."""
        volume = (1 + self.growth) ** np.arange(self.origins)
        origin = np.repeat(np.arange(self.origins), rng.poisson(self.claims * volume / volume.sum()))
        count = len(origin)
        injury_share = np.interp(origin, np.linspace(0, self.origins - 1, len(self.mix)), self.mix)
        is_injury = rng.random(count) < injury_share
        size = rng.standard_normal(count) + _INJURY_SIZE * is_injury
        timing = rng.random((count, 2))
        lives = self._lives(rng, origin + timing[:, 0], size, is_injury)

        foreseen = (1 + self.small_claim_inflation / (1 + np.exp(2 * size)))[:, None] ** lives.paid_at
        lives = lives._replace(real_amounts=lives.real_amounts * foreseen)
        last_age = self.origins - 1
        paid_age = np.floor(lives.paid_at - origin[:, None]).astype(int)
        amounts = lives.real_amounts * self._prices(lives.paid_at) * (self.run_off | (paid_age <= last_age))
        payments = np.zeros((count, self.origins))
        np.add.at(payments, (np.arange(count)[:, None], paid_age.clip(max=last_age)), amounts)

        year_ends = origin[:, None] + np.arange(1.0, self.origins + 1)  # claims x ages
        is_open = (lives.reported_at[:, None] < year_ends) & (year_ends <= lives.closed_at[:, None])
        is_open |= (lives.reopened_at[:, None] < year_ends) & (year_ends <= lives.closed_again_at[:, None])
        is_open[:, -1] &= not self.run_off
        case_reserves = self._case_reserves(rng, lives, year_ends, payments) * is_open
        return SimulatedClaims(
            first_year=self.first_year,
            months=12,
            origin=origin,
            report_age=np.minimum(np.floor(lives.reported_at - origin).astype(int), last_age),
            payments=payments.round(2),
            covariates={"kind": pl.Series(["damage", "injury"]).gather(is_injury.astype(int))},
            timing=timing,
            model={"formula": "kind"},
            case_reserves=case_reserves.round(2) if self.case_reserves else None,
            is_open=is_open,
        )

    def _lives(self, rng: np.random.Generator, accident_at: Array, size: Array, is_injury: Array) -> _Lives:
        """Handling takes so much work, which the handlers get through faster after a speed-up."""
        count = len(size)

        def delay(mean: Array | float) -> Array:
            return np.asarray(mean * rng.gamma(_DELAY_SHAPE, 1 / _DELAY_SHAPE, count))

        reported_at = accident_at + delay(self.years_to_report)
        relative = np.exp(self.size_effect * size) * np.where(is_injury, _INJURY_DELAY, 1.0)
        work = delay(self.years_open * np.minimum(relative, _LONGEST_MEAN))
        progress = np.column_stack([rng.random((count, _INSTALMENTS)), np.ones(count)])
        paid_at = self._date_of(self._work_by(reported_at)[:, None] + work[:, None] * progress)
        closed_at = paid_at[:, -1]

        cost = _MEDIAN_COST * np.exp(self.log_sd * size) * (rng.random(count) >= self.nil)
        means = [*[(1 - self.settlement_share) / _INSTALMENTS] * _INSTALMENTS, self.settlement_share]
        shares = rng.dirichlet(10 * np.array(means), count)
        reopens = rng.random(count) < self.reopen
        reopened_at = closed_at + delay(1.0)
        closed_again_at = reopened_at + delay(1.0)
        further_cost = reopens * cost * rng.exponential(_REOPENED_COST, count)
        return _Lives(
            reported_at,
            closed_at,
            np.where(reopens, reopened_at, np.inf),
            closed_again_at,
            np.column_stack([paid_at, closed_again_at]),
            np.column_stack([cost[:, None] * shares, further_cost]),
        )

    def _work_by(self, date: Array) -> Array:
        """The work that a handler has done by a date. After the change the pace is 1 + speedup x (1 + years since)."""
        since = np.maximum(date - self._changed_at, 0.0)
        return np.asarray(date + self.speedup * (since + since**2 / 2))

    def _date_of(self, work: Array) -> Array:
        """The reverse of `_work_by`, by the root of a quadratic in the form that also holds for no speed-up."""
        beyond, pace = np.maximum(work - self._changed_at, 0.0), 1 + self.speedup
        return np.asarray(work - beyond + 2 * beyond / (pace + np.sqrt(pace**2 + 2 * self.speedup * beyond)))

    def _prices(self, date: Array) -> Array:
        since = np.maximum(date - self._changed_at, 0.0)
        return np.asarray((1 + self.inflation) ** date * (1 + self.extra_inflation) ** since)

    def _case_reserves(self, rng: np.random.Generator, lives: _Lives, year_ends: Array, payments: Array) -> Array:
        """Claims x ages: what the handler thinks is left to pay, were the claim open. Unreviewed, incurred stands."""
        count = len(payments)
        first_error = rng.normal(0, _FIRST_ERROR_SD, count)
        hidden = np.where(rng.random(count) < self.surprise, rng.gamma(4.0, 0.3, count), 0.0)
        found_at = rng.random(count)  # the share of its life at which a claim's surprise comes out
        is_nil = ~lives.real_amounts.any(axis=1)
        nil_estimate = is_nil * _MEDIAN_COST * np.exp(first_error) / 2
        estimates, held = np.zeros(payments.shape), np.zeros(count)
        for age, now in enumerate(year_ends.T):
            is_reopened = lives.reopened_at < now
            unpaid = lives.real_amounts * (lives.paid_at >= now[:, None])
            real = np.where(is_reopened, unpaid[:, -1], unpaid[:, :-1].sum(axis=1)) + nil_estimate
            lived = np.clip((now - lives.reported_at) / (lives.closed_at - lives.reported_at), 0, 1)
            error = first_error * (1 - lived / 2) - hidden * (lived < found_at) + rng.normal(0, _REVIEW_SD, count)
            fresh = real * self._prices(now) * np.exp(error)
            is_reviewed = (rng.random(count) < self.review) | (lives.reported_at >= now - 1) | is_reopened
            held = np.where(is_reviewed, fresh, np.maximum(held - payments[:, age], _LEAST_SHARE * fresh))
            estimates[:, age] = held
        adequacy = np.where(year_ends > self._changed_at, 1 + self.adequacy_change, 1.0)
        return np.asarray(np.maximum(estimates * adequacy, _LEAST_CASE_RESERVE))


@dataclass(frozen=True)
class FasterClosure(ClaimLives):
    """Claims are handled ever faster, so they pay and close sooner, at no other cost."""

    changed_years_ago: float = 4.0
    speedup: float = 0.08


@dataclass(frozen=True)
class InflationShock(ClaimLives):
    """Prices begin to rise much faster, and go on doing so."""

    extra_inflation: float = 0.08


@dataclass(frozen=True)
class CaseAdequacy(ClaimLives):
    """Case reserves are strengthened at a stroke. No payment changes."""

    changed_years_ago: float = 1.5
    adequacy_change: float = 0.25
