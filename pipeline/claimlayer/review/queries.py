"""Figures that an actuary would query at a glance. They are shown first, above the warnings about the data.

None of them need be wrong. Each is a question that a reviewer would ask, so the run asks it before they do.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from claimlayer.book.links import link_sums
from claimlayer.book.segment import latest_of
from claimlayer.errors import InputError, counted, listing
from claimlayer.methods.registry import CHAIN_LADDER, LAYERED, SELECTED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.ranges.distribution import Distribution
from claimlayer.review.outcome import Findings
from claimlayer.study.study import span_of

CARRIED_ULTIMATE = (
    "A typed ultimate was chosen for another valuation date ({}), and does not follow the losses. Review it; to keep "
    "it, give its entry this date as its as_at."
)
_ROUNDING = 1e-9  # of the losses to date
_STILL_DEVELOPING = 1.02  # over the last year of ages
_LARGE_SHARE = 0.25  # of the reserve
_TINY_BASE = 0.1  # of the losses that a link is applied to, or that it gives
_FAR = 3.0  # one reserve over another
_ODD_RATIO = 3.0  # times the link of the other origins
_WILD_IN_TOTAL, _WILD_IN_ORIGIN = 3.0, 10.0  # one range's standard deviation over another's


def query_estimates(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    """`methods` are those that gave an estimate for the segment, the headline first."""
    if not methods:
        return
    _below_case_reserves(work, methods, findings)
    if methods[0] == SELECTED:
        _typed_below_losses(work, findings)
        _typed_for_another_date(work, findings)
    _open_without_reserve(work, methods[0], findings)
    _negative_reserve(work, methods, findings)
    _losses_without_premium(work, methods, findings)
    _lacks_tail(work, methods[0], findings)
    with suppress(InputError):  # the chain ladder has no figure to hold the others against
        _far_from_chain_ladder(work, methods, findings)
        if not work.study.model.per_exposure:  # the links are then not ratios of these sums
            _rests_on_one_link(work, findings)


def _rounding(work: SegmentAnalysis) -> float:
    return float(_ROUNDING * np.abs(work.triangle.latest).sum())


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _case_reserves(work: SegmentAnalysis) -> Floats:
    """By origin, on either basis; zeros where the data has none."""
    segment = work.segment
    if segment.incurred is None:
        return np.zeros(segment.grid.n_origins)
    return latest_of(segment.incurred - segment.paid)


def _below_case_reserves(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    held = float(_case_reserves(work).sum())
    gaps = {method: held - float(work.reserve(method).sum()) for method in methods}
    short = [f"{method} by {_amount(gap)}" for method, gap in gaps.items() if gap > _rounding(work)]
    if held > 0 and short:
        findings.query(
            work.segment.name,
            "The reserve is below the case reserves ({}). Unless those are known to be too high, it lacks a tail, or "
            "the paid pattern is too quick: compare the other basis.",
            f"{', '.join(short)}, of {_amount(held)}",
            effect=max(gaps[methods[0]], 0.0),
        )


def _typed_below_losses(work: SegmentAnalysis, findings: Findings) -> None:
    shortfall = np.nan_to_num(work.triangle.paid_to_date + _case_reserves(work) - work.choices.typed).clip(min=0)
    if origins := work.triangle.origins_where(shortfall > _rounding(work)):
        doubt = "A typed ultimate is below the losses that are already known ({})."
        findings.query(work.segment.name, doubt, listing(origins), effect=shortfall.sum())


def _typed_for_another_date(work: SegmentAnalysis, findings: Findings) -> None:
    choices, today = work.choices, work.book.valuation_date
    days = [span_of(work.study, text, "as_at")[1] if text else today for text in choices.typed_at]
    is_carried = np.array(days) != today
    if is_carried.any():
        by_weights = choices.weighted_by_origin(work.reserve)
        detail = f"{listing(work.triangle.origins_where(is_carried))}, as at {listing(sorted(set(days) - {today}))}"
        gaps = np.abs(work.reserve(SELECTED) - by_weights)
        findings.query(work.segment.name, CARRIED_ULTIMATE, detail, effect=gaps[is_carried].sum())


def _open_without_reserve(work: SegmentAnalysis, method: str, findings: Findings) -> None:
    open_claims = np.zeros(work.segment.grid.n_origins)
    for block in work.segment.blocks or ():
        if block.is_open is not None:
            open_claims[block.origin] += block.is_open[:, -1].sum()
    is_open = (open_claims > 0) | (_case_reserves(work) > _rounding(work))
    if origins := work.triangle.origins_where(is_open & (work.reserve(method) <= _rounding(work))):
        findings.query(
            work.segment.name,
            f"Some origins have open claims and no reserve under {method} ({{}}). What they pay after the last age is "
            "reserved for only through model.tail.",
            listing(origins),
            effect=_case_reserves(work)[work.reserve(method) <= _rounding(work)].sum(),
        )


def _negative_reserve(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    totals = {method: float(work.reserve(method).sum()) for method in methods}
    if negative := [f"{method} {_amount(total)}" for method, total in totals.items() if total < -_rounding(work)]:
        findings.query(
            work.segment.name,
            "The reserve is negative ({}), so it expects recoveries to exceed payments.",
            ", ".join(negative),
            effect=min(totals[methods[0]], 0.0),
        )


def _losses_without_premium(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    """A premium of zero is taken at its word, but beside losses it is more likely a missing one."""
    triangle, premium = work.triangle, work.segment.premium
    if premium is None:
        return
    is_unwritten = (premium == 0) & triangle.has_losses & triangle.future[:, -1]
    for method in methods:
        if origins := triangle.origins_where(is_unwritten & ~work.point(method).future.any(axis=(1, 2))):
            findings.query(
                work.segment.name,
                f"Some origins have losses and a premium of zero ({{}}), and {method} expects no more of them.",
                listing(origins),
                effect=triangle.latest[is_unwritten].sum() if method == methods[0] else 0.0,
            )


def _far_from_chain_ladder(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    """The layers have a closer test of their own, with the walk."""
    plain = work.with_model(per_exposure=False) if work.study.model.per_exposure else work
    ladder = float(plain.reserve(CHAIN_LADDER).sum())
    totals = {method: float(work.reserve(method).sum()) for method in methods if method != LAYERED}
    far = [
        f"{method} {_amount(total)}"
        for method, total in totals.items()
        if max(total, ladder) > _FAR * min(total, ladder) and min(total, ladder) > _rounding(work)
    ]
    if far:
        findings.query(
            work.segment.name,
            "Some reserves are over three times the chain ladder's, or under a third of it ({}). Check the loss ratio, "
            "the premium and the settings that only one of them takes.",
            f"{', '.join(far)}, against {_amount(ladder)}",
            effect=totals.get(methods[0], ladder) - ladder,
        )


def query_negative_parts(work: SegmentAnalysis, method: str, claims: pl.DataFrame | None, findings: Findings) -> None:
    """A regression can put a claim, an origin or a period below zero where no claim has ever fallen.

    Raising those to zero would bias the total, in which they offset others' errors. So they stay, and are pointed out.
    """
    segment, point = work.segment, work.point(method)
    blocks, tail = segment.blocks or (), work.study.model.tail
    if isinstance(tail, float) and tail < 1:  # the study itself expects recoveries
        return
    if any(
        (np.diff(block.losses(basis), prepend=0.0) < 0).any() for block in blocks for basis in ("paid", segment.basis)
    ):
        return
    reported = (point.future - (0.0 if point.unreported is None else point.unreported))[:, :, 0]
    origins = work.triangle.origins_where(np.minimum(reported, point.future[:, :, 0]).min(axis=1) < -_rounding(work))
    parts = [f"some ages of origins {listing(origins)}"] if origins else []
    if claims is not None and len(negative := claims["reserve"].filter(claims["reserve"] < -_rounding(work))):
        parts.append(f"{counted(len(negative), 'claim')}, for {_amount(float(negative.sum()))} in all")
    if parts:
        findings.warn(
            segment.name,
            f"{method} projects negative amounts though the data has no recoveries: {' and '.join(parts)}. That is "
            "error in its regression, which the total evens out. Fewer covariates or features would lessen it.",
        )


def _lacks_tail(work: SegmentAnalysis, method: str, findings: Findings) -> None:
    """The last links that have data, over a year of ages, against a method that stops there."""
    point = work.point(method)
    if point.future[:, -1].any():
        return
    work = work.view_of(work.leading(method))
    grid = work.segment.grid
    before, after = link_sums(work.triangle.as_replicate, work.ladder.usable)
    links = [
        work.study.model.factors.get(age, link)
        for age, link in zip(grid.ages[1:], ratio(after, before, np.nan)[:, 0], strict=True)
    ]
    last_year = [link for link in links if not np.isnan(link)][-(12 // grid.calendar.development_months) :]
    growth = float(np.prod(last_year))
    if growth > _STILL_DEVELOPING:
        findings.query(
            work.segment.name,
            "The last link is well above 1 and there is no tail ({}). Development after that age is not in the "
            "reserve: see model.tail.",
            f"{growth:.3f} in the year to {grid.ages[-1]} months",
            effect=(growth - 1) * (point.latest.sum() + point.future.sum()),
        )
    elif grid.n_ages < work.book.grid.n_ages and not last_year:
        findings.query(
            work.segment.name,
            "There is only one age ({}), so no development is in the reserve. Give model.factors or model.tail.",
            f"{grid.ages[0]} months",
            effect=point.latest.sum(),
        )


def _rests_on_one_link(work: SegmentAnalysis, findings: Findings) -> None:
    """A link on which much of the chain ladder's reserve hangs, though it was learned from very little.

    Either all the losses behind it are tiny, or one origin's ratio, far from the others', has carried it away.
    """
    triangle, ladder = work.triangle, work.ladder
    cumulative, links = triangle.as_replicate[:, :, 0], ladder.factors[:-1]
    point = work.fit(CHAIN_LADDER).point
    reserve = abs(work.reserve(CHAIN_LADDER).sum())
    projected = point.latest + point.future[:, :, 0].cumsum(axis=1)
    for place, age in enumerate(triangle.grid.ages[1:]):
        passing, used = triangle.future[:, place + 1], ladder.usable[:, place]
        before, after = cumulative[used, place], cumulative[used, place + 1]
        if age in ladder.model.factors or not passing.any() or before.sum() <= 0 or links[place] <= 1:
            continue
        ultimates = projected[passing, -1].sum()  # those that go through this link
        largest = max(projected[passing, place].max(), after.sum())
        effect = ultimates * (1 - 1 / links[place])
        if before.sum() < _TINY_BASE * largest and effect > _LARGE_SHARE * reserve:
            detail = f"{links[place]:.3g} to {age} months, from losses of {_amount(before.sum())}"
        else:
            others = ratio(after.sum() - after, before.sum() - before, links[place])
            is_odd = (after > _ODD_RATIO * others * before) & (others > 0)
            effects = ultimates * (1 - others / links[place]) * is_odd
            if effects.max() <= _LARGE_SHARE * reserve:
                continue
            odd, effect = int(effects.argmax()), effects.max()
            detail = (
                f"{links[place]:.3g} to {age} months, and {others[odd]:.3g} without origin "
                f"{triangle.origins_where(used)[odd]}, which went from {_amount(before[odd])} to {_amount(after[odd])}"
            )
        findings.query(
            work.segment.name,
            "Over a quarter of the chain ladder's reserve rests on one link from a tiny base ({}). Consider "
            "model.exclude, model.factors or bornhuetter_ferguson.",
            detail,
            effect=effect,
        )
        return


def query_ranges(segment: str, origins: Sequence[str], ranges: Mapping[str, Distribution], findings: Findings) -> None:
    """`ranges` all claim to hold this book's outcome, so they cannot all be right if they are far apart."""
    for (first, one), (second, other) in itertools.permutations(ranges.items(), 2):
        (means, wider), (other_means, narrower) = one.moments(), other.moments()
        rounding = _ROUNDING * np.abs(means).sum()
        (low, _), (_, high) = (distribution.percentiles((5, 95))[:, -1] for distribution in (one, other))
        times = ratio(wider, narrower) * (narrower > rounding)
        if low > high + rounding:
            detail = f"the 90% range of {first} lies wholly above that of {second}"
        elif times[-1] > _WILD_IN_TOTAL:
            detail = (
                f"a standard deviation of {_amount(wider[-1])} under {first} and {_amount(narrower[-1])} under {second}"
            )
        elif times.max() > _WILD_IN_ORIGIN:
            place = int(times.argmax())
            detail = (
                f"for origin {origins[place]}, a standard deviation of {_amount(wider[place])} under {first} and "
                f"{_amount(narrower[place])} under {second}"
            )
        else:
            continue
        findings.query(
            segment,
            "The ranges disagree wildly ({}). The assumptions of at least one do not suit this data; a backtest may "
            "show which.",
            detail,
            effect=max(abs(means[-1] - other_means[-1]), abs(wider[-1] - narrower[-1])),
        )
        return
