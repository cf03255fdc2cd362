"""Books and studies for the property tests, and their true reserves counted by a plain loop.

Nothing here uses claimlayer's own calendar or arrays. A month is a whole number, 12 x year + month - 1.
"""

import calendar
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl
from hypothesis import strategies as st

PERIODS = {12: "year", 6: "half", 3: "quarter"}
LAYOUTS = ("transactions", "payments", "snapshots", "wide", "triangle")
LOSS_RATIO = 0.8
TRIANGLE_METHODS = ("chain_ladder", "bornhuetter_ferguson", "cape_cod", "glm", "constant_inflation")
CLAIM_METHODS = ("layered", "direct")
PAYMENT_METHODS = ("ensemble", "joint", "operational_time")
RESTATING_METHODS = ("munich", "berquist_sherman", "berquist_sherman_incurred")


def day_of(month, day):
    year, month = divmod(month, 12)
    return date(year, month + 1, min(day, calendar.monthrange(year, month + 1)[1]))


@dataclass(frozen=True)
class Claim:
    """`events` are (date, payment, case reserve afterwards), from the report on."""

    name: str
    line: str
    kind: str
    origin: int
    accident: date
    events: tuple

    @property
    def reported(self):
        return self.events[0][0]

    def paid_by(self, day):
        return sum(payment for when, payment, _ in self.events if when <= day)

    def case_reserve_on(self, day):
        return ([0.0] + [reserve for when, _, reserve in self.events if when <= day])[-1]


@dataclass(frozen=True)
class Shape:
    """How a book is laid out and valued. "payments" is a file of transactions that lists no unpaid claim."""

    layout: str
    origin_months: int
    development_months: int
    year_end_month: int
    n_origins: int
    months_elapsed: int  # of the last origin
    valuation_day: int
    basis: str
    first_origins: tuple  # of each segment
    premium_is_earned: bool
    seed: int
    skipped: tuple = (0, 0)  # lines and origins, where this is the last part of another shape

    @property
    def lines(self):
        return [f"line {self.skipped[0] + number}" for number in range(len(self.first_origins))]

    @property
    def ages(self):
        return list(range(self.first_age, self.valuation_month + 2 - self.start_of(0), self.development_months))

    @property
    def origins(self):
        """Their names. A year is named after the calendar year in which it ends."""
        in_a_year, letter = 12 // self.origin_months, {12: "", 6: "H", 3: "Q"}[self.origin_months]
        places = (divmod(self.skipped[1] + origin, in_a_year) for origin in range(self.n_origins))
        return [f"{2011 + year}{letter}{part + 1 if letter else ''}" for year, part in places]

    def months_earlier(self, months):
        origins, month = divmod(
            (self.n_origins - 1) * self.origin_months + self.months_elapsed - 1 - months, self.origin_months
        )
        return replace(self, n_origins=origins + 1, months_elapsed=month + 1)

    def start_of(self, origin):
        return 12 * 2010 + self.year_end_month + (self.skipped[1] + origin) * self.origin_months

    @property
    def valuation_month(self):
        return self.start_of(self.n_origins - 1) + self.months_elapsed - 1

    @property
    def valuation_date(self):
        return day_of(self.valuation_month, self.valuation_day)

    @property
    def first_age(self):
        return (self.months_elapsed - 1) % self.development_months + 1

    def evaluation_dates(self, origin, first_origin=0):
        """The end of each age that a segment's oldest origin has reached."""
        oldest_age = self.valuation_month + 1 - self.start_of(first_origin)
        ages = range(self.first_age, oldest_age + 1, self.development_months)
        return [day_of(self.start_of(origin) + age - 1, self.valuation_day) for age in ages]


@st.composite
def shapes(draw, layouts=LAYOUTS, least_segments=1):
    layout, origin_months = draw(st.sampled_from(layouts)), draw(st.sampled_from([12, 12, 6, 3]))
    n_origins = draw(st.integers(4, 6))
    has_dates = layout in ("transactions", "payments", "snapshots")
    return Shape(
        layout,
        origin_months,
        draw(st.sampled_from([origin_months, origin_months, max(origin_months // 2, 3)])),
        draw(st.sampled_from([12, 12, 6, 3])),
        n_origins,
        origin_months - draw(st.integers(0, origin_months - 1)),
        draw(st.sampled_from([31, 31, 15])) if has_dates else 31,
        "paid" if layout == "payments" else draw(st.sampled_from(["paid", "incurred"])),
        (0, *draw(st.lists(st.integers(0, n_origins - 3), min_size=least_segments - 1, max_size=2))),
        draw(st.booleans()),
        draw(st.integers(0, 10_000)),
    )


def _life(rng, longest, *, recoveries=False):
    """One claim's events, as (months after its accident, payment, case reserve afterwards)."""
    report = int(min(rng.geometric(0.4) - 1, longest))
    months = np.unique(rng.integers(report, longest + 1, rng.integers(1, 5)))
    payments = (rng.lognormal(6, 0.8) * rng.gamma(2, 0.5, len(months))).round(2) + 1
    if recoveries:
        payments[1:] *= rng.choice([1, -0.25], len(months) - 1, p=[0.8, 0.2])
    # Case reserves are too low and only ever strengthened, so that incurred losses never fall without a recovery.
    adequacy, to_come = rng.uniform(0.4, 0.9), payments.clip(min=0).sum() - payments.clip(min=0).cumsum()
    events = [
        (int(month), payment, round(adequacy * left, 2))
        for month, payment, left in zip(months, payments, to_come, strict=True)
    ]
    if months[0] > report:
        events.insert(0, (report, 0.0, round(adequacy * payments.clip(min=0).sum() * rng.integers(2), 2)))
    return events


def _claim(shape, name, line, kind, origin, month, day, life):
    accident = shape.start_of(origin) + month
    events = tuple((day_of(accident + later, day), payment, reserve) for later, payment, reserve in life)
    return Claim(name, line, kind, origin, day_of(accident, day), events)


def repeating_claims(shape, *, is_prompt=False, is_short=False):
    """A deterministic book: in a segment, every origin holds the same claims, once or several times over.

    Accidents are seasonal, except in a triangle, which cannot see that. There every month has the same claims, and
    they finish in time for a part origin's share of the ultimate to be that of the months. With `is_prompt`, every
    claim pays something on the day of its accident. With `is_short`, all is paid by the end of the third origin.
    """
    rng, claims = np.random.default_rng(shape.seed), []
    for line, first in zip(shape.lines, shape.first_origins, strict=True):
        span = (1 if is_short else shape.n_origins - first - 2) * shape.origin_months
        if shape.layout == "triangle":
            lives = [[(0, 50.0, 20.0), (1, 30.0, 0.0)], _life(rng, span)]
            template = [(month, 10, life) for month in range(shape.origin_months) for life in lives]
        else:
            template = [(0, 2, [(0, 50.0, 20.0), (span, 30.0, 0.0)])]
            template += [
                (
                    int(rng.integers(shape.origin_months)),
                    int(rng.integers(1, 29)),
                    _life(rng, span + shape.origin_months),
                )
                for _ in range(rng.integers(2, 7))
            ]
        if is_prompt:
            template = [
                (month, day, [(0, 5.0, 7.0), *(event for event in life if event[0])]) for month, day, life in template
            ]
        for origin in range(first, shape.n_origins):
            for copy in range(rng.integers(1, 4)):
                claims += [
                    _claim(shape, f"{line}/{origin}/{copy}/{number}", line, "ab"[number % 2], origin, month, day, life)
                    for number, (month, day, life) in enumerate(template)
                ]
    return claims


def random_claims(shape, *, recoveries):
    rng, claims = np.random.default_rng(shape.seed), []
    for line, first in zip(shape.lines, shape.first_origins, strict=True):
        longest = (shape.n_origins - first) * shape.origin_months
        for origin in range(first, shape.n_origins):
            claims.append(
                _claim(shape, f"{line}/{origin}", line, "a", origin, 0, 2, [(0, 90.0, 9.0), (longest, 9.0, 0.0)])
            )
            for number in range(rng.integers(8, 30)):
                month, day = int(rng.integers(shape.origin_months)), int(rng.integers(1, 29))
                life = _life(rng, int(rng.integers(1, longest)), recoveries=recoveries)
                claims.append(
                    _claim(shape, f"{line}/{origin}/{number}", line, rng.choice(["a", "b"]), origin, month, day, life)
                )
    return claims


def in_other_currency(claims, rate):
    return [
        replace(claim, events=tuple((day, payment * rate, reserve * rate) for day, payment, reserve in claim.events))
        for claim in claims
    ]


def _ultimate(shape, claim):
    """Losses on the study's basis at the segment's last age."""
    last = shape.evaluation_dates(claim.origin, shape.first_origins[shape.lines.index(claim.line)])[-1]
    return claim.paid_by(last) + (claim.case_reserve_on(last) if shape.basis == "incurred" else 0.0)


def true_reserves(shape, claims, line):
    """By origin: what the accidents up to the valuation date come to by the last age, less what they have paid."""
    reserves = [0.0] * shape.n_origins
    for claim in claims:
        if claim.line == line and claim.accident <= shape.valuation_date:
            reserves[claim.origin] += _ultimate(shape, claim) - claim.paid_by(shape.valuation_date)
    return reserves


def _dated_rows(shape, claims, until):
    rows = []
    for claim in claims:
        reserve_before = 0.0
        for day, payment, reserve in claim.events:
            if day <= until and (payment or shape.layout != "payments"):
                amounts = (
                    (claim.paid_by(day), reserve)
                    if shape.layout == "snapshots"
                    else (payment, reserve - reserve_before)
                )
                rows.append((claim.name, claim.line, claim.kind, claim.accident, claim.reported, day, *amounts))
            reserve_before = reserve
    columns = ["claim", "line", "kind", "accident", "reported", "date", "paid", "case"]
    keys = {"claim_id": "claim", "report_date": "reported", "date": "date", "paid": "paid"}
    if shape.layout == "payments":
        return pl.DataFrame(rows, columns, orient="row"), keys | {"layout": "transactions"}
    return pl.DataFrame(rows, columns, orient="row"), keys | {"layout": shape.layout, "case_reserve": "case"}


def _wide_rows(shape, claims, until):
    rows = []
    for claim in claims:
        if claim.reported <= until:
            days = [day if day <= until else None for day in shape.evaluation_dates(claim.origin)]
            paid = [day and float(claim.paid_by(day)) for day in days]
            reserves = [day and float(claim.case_reserve_on(day)) for day in days]
            rows.append((claim.name, claim.line, claim.kind, claim.accident, claim.reported, *paid, *reserves))
    n_ages = len(shape.evaluation_dates(0))
    paid, reserves = ([f"{name}_{age}" for age in range(n_ages)] for name in ("paid", "case"))
    source = pl.DataFrame(
        rows,
        ["claim", "line", "kind", "accident", "reported", *paid, *reserves],
        orient="row",
        infer_schema_length=None,
    )
    keys = {"layout": "wide", "claim_id": "claim", "report_date": "reported", "paid": paid, "case_reserve": reserves}
    return source, keys | {"cumulative": True, "first_age": shape.first_age}


def _triangle_rows(shape, claims, until):
    cells = {}
    for claim in claims:
        for day in shape.evaluation_dates(claim.origin):
            if day <= until:
                cell = cells.setdefault((claim.line, day_of(shape.start_of(claim.origin), 1), day), [0.0, 0.0])
                cell[0] += claim.paid_by(day)
                cell[1] += claim.case_reserve_on(day)
    source = pl.DataFrame(
        [(*key, *cell) for key, cell in cells.items()], ["line", "accident", "date", "paid", "case"], orient="row"
    )
    return source, {"layout": "triangle", "date": "date", "paid": "paid", "case_reserve": "case", "cumulative": True}


def _exposure(shape, claims, *, is_exact, has_run_off):
    """Ten policies a claim. An exact premium gives LOSS_RATIO in every origin, and any other follows the count."""
    rows = {}
    unit = abs(claims[0].events[0][1])
    for claim in claims:
        if claim.origin >= shape.n_origins:
            continue
        if claim.accident <= shape.valuation_date or not shape.premium_is_earned:
            row = rows.setdefault((claim.line, day_of(shape.start_of(claim.origin), 1)), [0.0, 0.0])
            ultimate = claim.paid_by(date.max) if has_run_off else _ultimate(shape, claim)
            row[0] += ultimate / LOSS_RATIO if is_exact else 15 * unit
        else:
            row = rows.setdefault((claim.line, day_of(shape.start_of(claim.origin), 1)), [0.0, 0.0])
        row[1] += 40.0
    table = pl.DataFrame(
        [(*key, *row) for key, row in rows.items()], ["line", "start", "premium", "policies"], orient="row"
    )
    if shape.premium_is_earned:
        start = day_of(shape.start_of(shape.n_origins - 1), 1)
        if shape.valuation_day == 31:
            share = shape.months_elapsed / shape.origin_months
        else:
            share = ((shape.valuation_date - start).days + 1) / (
                day_of(shape.start_of(shape.n_origins), 1) - start
            ).days
        table = table.with_columns(pl.col("policies") * pl.when(start=start).then(share).otherwise(1.0) * 1.0)
    return table


def study_of(shape, claims, *, until=date.max, with_policies=False, is_exact=False, has_run_off=False):
    """The settings that read these claims, from an extract that ends on `until`.

    An exact premium is for the losses at the last age or, with `has_run_off`, for all of them.
    """
    rows = {"wide": _wide_rows, "triangle": _triangle_rows}.get(shape.layout, _dated_rows)
    source, keys = rows(shape, claims, until)
    exposure = {
        "source": _exposure(shape, claims, is_exact=is_exact, has_run_off=has_run_off),
        "accident_date": "start",
        "premium": "premium",
    }
    return {
        "valuation_date": shape.valuation_date,
        "segments": ["line"],
        "basis": shape.basis,
        "calendar": {
            "origin": PERIODS[shape.origin_months],
            "development": PERIODS[shape.development_months],
            "year_end_month": shape.year_end_month,
            "last_exposure": "earned" if shape.premium_is_earned else "whole",
        },
        "losses": {"source": source, "accident_date": "accident"} | keys,
        "exposure": exposure | ({"count": "policies"} if with_policies else {}),
    }


def naive_parts(shape, claims, line, kept):
    """By origin: what is yet to be retained, where `kept` gives that of a claim's losses."""
    retained = [0.0] * shape.n_origins
    for claim in claims:
        if claim.line == line and claim.accident <= shape.valuation_date:
            retained[claim.origin] += kept(_ultimate(shape, claim)) - kept(claim.paid_by(shape.valuation_date))
    return retained


def true_tail(shape, claims, line):
    """All that a segment's oldest origin comes to, over its losses at the last age."""
    oldest = [claim for claim in claims if claim.line == line]
    oldest = [claim for claim in oldest if claim.origin == oldest[0].origin]
    return sum(claim.paid_by(date.max) for claim in oldest) / sum(_ultimate(shape, claim) for claim in oldest)
