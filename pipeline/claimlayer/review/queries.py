"""Figures that an actuary would query at a glance. They are shown first, above the warnings about the data.

None of them need be wrong. Each is a question that a reviewer would ask, so the run asks it before they do.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from claimlayer.book.links import link_sums
from claimlayer.book.segment import latest_of
from claimlayer.book.stacks import flagged
from claimlayer.errors import InputError, counted, listing
from claimlayer.methods.registry import CHAIN_LADDER, LAYERED, SELECTED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats, Mask, ratio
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


def _rounding(work: SegmentAnalysis) -> Floats:
    return np.asarray(_ROUNDING * np.abs(work.triangle.latest).sum(axis=0))


def _totals(work: SegmentAnalysis, methods: Iterable[str]) -> dict[str, Floats]:
    return {method: np.asarray(work.reserve(method).sum(axis=0)) for method in methods}


def _in_any(flags: Mapping[str, Mask]) -> Mask:
    """By segment: whether any method's flag is set."""
    return np.asarray(np.any(list(flags.values()), axis=0))


def _amount(value: Floats | float) -> str:
    return f"{value:,.0f}" if np.abs(value) >= 100 else f"{value:.3g}"


def _case_reserves(work: SegmentAnalysis) -> Floats:
    """By origin, on either basis; zeros where the data has none."""
    segment = work.segment
    if segment.incurred is None:
        return np.zeros_like(work.triangle.latest)
    return latest_of(segment.incurred - segment.paid)


def _below_case_reserves(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    held = np.asarray(_case_reserves(work).sum(axis=0))
    gaps = {method: held - total for method, total in _totals(work, methods).items()}
    is_short = {method: gap > _rounding(work) for method, gap in gaps.items()}
    for at, name in flagged(work.segment.names, (held > 0) & _in_any(is_short)):
        short = [f"{method} by {_amount(gap[at])}" for method, gap in gaps.items() if is_short[method][at]]
        findings.query(
            name,
            "The reserve is below the case reserves ({}). Unless those are known to be too high, it lacks a tail, or "
            "the paid pattern is too quick: compare the other basis.",
            f"{', '.join(short)}, of {_amount(held[at])}",
            effect=max(float(gaps[methods[0]][at]), 0.0),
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
    open_claims = np.zeros_like(work.triangle.latest)
    for block in work.segment.blocks or ():
        if block.is_open is not None:
            open_claims[block.origin] += block.is_open[:, -1].sum()
    case_reserves, has_no_reserve = _case_reserves(work), work.reserve(method) <= _rounding(work)
    is_unreserved = ((open_claims > 0) | (case_reserves > _rounding(work))) & has_no_reserve
    effects = (case_reserves * has_no_reserve).sum(axis=0)
    for at, name in flagged(work.segment.names, is_unreserved.any(axis=0)):
        findings.query(
            name,
            f"Some origins have open claims and no reserve under {method} ({{}}). What they pay after the last age is "
            "reserved for only through model.tail.",
            listing(work.triangle.origins_where(is_unreserved[at])),
            effect=effects[at],
        )


def _negative_reserve(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    totals = _totals(work, methods)
    is_negative = {method: total < -_rounding(work) for method, total in totals.items()}
    for at, name in flagged(work.segment.names, _in_any(is_negative)):
        findings.query(
            name,
            "The reserve is negative ({}), so it expects recoveries to exceed payments.",
            ", ".join(f"{method} {_amount(total[at])}" for method, total in totals.items() if is_negative[method][at]),
            effect=min(float(totals[methods[0]][at]), 0.0),
        )


def _losses_without_premium(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    """A premium of zero is taken at its word, but beside losses it is more likely a missing one."""
    triangle, premium = work.triangle, work.segment.premium
    if premium is None:
        return
    is_unwritten = (premium == 0) & triangle.has_losses & triangle.future[:, -1]
    for method in methods:
        is_dropped = is_unwritten & ~work.point(method).future[..., 0].any(axis=1)
        for at, name in flagged(work.segment.names, is_dropped.any(axis=0)):
            findings.query(
                name,
                f"Some origins have losses and a premium of zero ({{}}), and {method} expects no more of them.",
                listing(triangle.origins_where(is_dropped[at])),
                effect=triangle.latest[at][is_unwritten[at]].sum() if method == methods[0] else 0.0,
            )


def _far_from_chain_ladder(work: SegmentAnalysis, methods: Sequence[str], findings: Findings) -> None:
    """The layers have a closer test of their own, with the walk."""
    plain = work.with_model(per_exposure=False) if work.study.model.per_exposure else work
    ladder = _totals(plain, [CHAIN_LADDER])[CHAIN_LADDER]
    totals = _totals(work, (method for method in methods if method != LAYERED))
    is_far = {}
    for method, total in totals.items():
        smaller, larger = np.minimum(total, ladder), np.maximum(total, ladder)
        is_far[method] = (larger > _FAR * smaller) & (smaller > _rounding(work))
    for at, name in flagged(work.segment.names, _in_any(is_far)):
        far = [f"{method} {_amount(total[at])}" for method, total in totals.items() if is_far[method][at]]
        findings.query(
            name,
            "Some reserves are over three times the chain ladder's, or under a third of it ({}). Check the loss ratio, "
            "the premium and the settings that only one of them takes.",
            f"{', '.join(far)}, against {_amount(ladder[at])}",
            effect=totals.get(methods[0], ladder)[at] - ladder[at],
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
    """The last links that have data, against a method that stops there: a year of them, or at most the last third."""
    point = work.point(method)
    lacks_tail = ~point.future[:, -1, ..., 0].any(axis=0)
    if not lacks_tail.any():
        return
    work = work.view_of(work.leading(method))
    grid, names = work.segment.grid, work.segment.names
    before, after = link_sums(work.triangle.as_replicate[..., 0], work.ladder.usable)
    typed = work.segment.shared(np.array([work.study.model.factors.get(age, np.nan) for age in grid.ages[1:]]))
    links = np.where(np.isnan(typed), ratio(after, before, np.nan), typed)
    if leaning := work.ladder.credibility:
        links = np.where(leaning.has_prior & np.isnan(typed), leaning.blended, links)
    is_known = ~np.isnan(links)
    n_last = np.minimum(12 // grid.calendar.development_months, np.ceil(is_known.sum(axis=0) / 3))
    growth = np.where(is_known & (is_known[::-1].cumsum(axis=0)[::-1] <= n_last), links, 1.0).prod(axis=0)

    latest, to_come = point.latest[..., 0].sum(axis=0), point.future[..., 0].sum(axis=(0, 1))
    for at, name in flagged(names, lacks_tail & (growth > _STILL_DEVELOPING)):
        months = int(n_last[at]) * grid.calendar.development_months
        span = "year" if months == 12 else counted(months, "month")
        findings.query(
            name,
            "The last link is well above 1 and there is no tail ({}). Development after that age is not in the "
            "reserve: see model.tail.",
            f"{growth[at]:.3f} in the {span} to {grid.ages[-1]} months",
            effect=(growth[at] - 1) * (latest[at] + to_come[at]),
        )
    for at, name in flagged(names, lacks_tail & ~is_known.any(axis=0) & (grid.n_ages < work.book.grid.n_ages)):
        findings.query(
            name,
            "There is only one age ({}), so no development is in the reserve. Give model.factors or model.tail.",
            f"{grid.ages[0]} months",
            effect=latest[at],
        )


def _rests_on_one_link(work: SegmentAnalysis, findings: Findings) -> None:
    """A link on which much of the chain ladder's reserve hangs, though it was learned from very little.

    Either all the losses behind it are tiny, or one origin's ratio, far from the others', has carried it away.
    """
    triangle, ladder = work.triangle, work.ladder
    ages, links, point = triangle.grid.ages[1:], ladder.factors[:-1], work.fit(CHAIN_LADDER).point
    least_effect = _LARGE_SHARE * np.abs(work.reserve(CHAIN_LADDER).sum(axis=0))
    projected = (point.latest[:, None] + point.future.cumsum(axis=1))[..., 0]
    passing = triangle.future[:, 1:]  # these and the losses are origins x links
    before = triangle.as_replicate[:, :-1, ..., 0] * ladder.usable
    after = triangle.as_replicate[:, 1:, ..., 0] * ladder.usable
    base, reached = before.sum(axis=0), after.sum(axis=0)
    is_typed = triangle.segment.shared(np.array([age in ladder.model.factors for age in ages], bool))
    if ladder.credibility:
        is_typed = is_typed | ladder.credibility.has_prior
    matters = ~is_typed & passing.any(axis=0) & (base > 0) & (links > 1)

    ultimates = (projected[:, -1:] * passing).sum(axis=0)  # those that go through each link
    largest = np.maximum(np.where(passing, projected[:, :-2], -np.inf).max(axis=0), reached)
    of_link = ultimates * (1 - ratio(1.0, links))
    is_tiny = matters & (base < _TINY_BASE * largest) & (of_link > least_effect)
    others = ratio(reached - after, base - before, links)  # the link without each origin
    is_odd = ladder.usable & (after > _ODD_RATIO * others * before) & (others > 0)
    of_origin = ultimates * (1 - ratio(others, links)) * is_odd
    is_doubtful = is_tiny | (matters & (of_origin > least_effect).any(axis=0))

    for at, name in flagged(work.segment.names, is_doubtful.any(axis=0)):
        link = int(is_doubtful[at].argmax())
        detail = f"{links[at][link]:.3g} to {ages[link]} months"
        if is_tiny[at][link]:
            effect = of_link[at][link]
            detail += f", from losses of {_amount(base[at][link])}"
        else:
            odd = int(of_origin[at][:, link].argmax()), link
            effect = of_origin[at][odd]
            detail += (
                f", and {others[at][odd]:.3g} without origin {triangle.grid.origins[odd[0]]}, which went from "
                f"{_amount(before[at][odd])} to {_amount(after[at][odd])}"
            )
        findings.query(
            name,
            "Over a quarter of the chain ladder's reserve rests on one link from a tiny base ({}). Consider "
            "model.exclude, model.factors or bornhuetter_ferguson.",
            detail,
            effect=effect,
        )


def query_ranges(
    names: tuple[str, ...], origins: Sequence[str], ranges: Mapping[str, Distribution], findings: Findings
) -> None:
    """`ranges` all claim to hold this book's outcome, so they cannot all be right if they are far apart."""
    queried = set()
    for (first, one), (second, other) in itertools.permutations(ranges.items(), 2):
        (means, wider), (other_means, narrower) = one.moments(), other.moments()
        rounding = _ROUNDING * np.abs(means).sum(axis=0)
        is_above = one.percentiles((5,))[0, -1] > other.percentiles((95,))[0, -1] + rounding
        times = ratio(wider, narrower) * (narrower > rounding)
        effects = np.maximum(np.abs(means[-1] - other_means[-1]), np.abs(wider[-1] - narrower[-1]))
        for at, name in flagged(names, is_above | (times[-1] > _WILD_IN_TOTAL) | (times.max(axis=0) > _WILD_IN_ORIGIN)):
            if name in queried:
                continue
            queried.add(name)
            place = -1 if times[at][-1] > _WILD_IN_TOTAL else int(times[at].argmax())
            detail = (
                f"a standard deviation of {_amount(wider[at][place])} under {first} and "
                f"{_amount(narrower[at][place])} under {second}"
            )
            effect = effects[at]
            if is_above[at]:
                detail = f"the 90% range of {first} lies wholly above that of {second}"
            elif place >= 0:
                detail = f"for origin {origins[place]}, {detail}"
                effect = wider[at][place] - narrower[at][place]
            findings.query(
                name,
                "The ranges disagree wildly ({}). The assumptions of at least one do not suit this data; a backtest "
                "may show which.",
                detail,
                effect=effect,
            )
