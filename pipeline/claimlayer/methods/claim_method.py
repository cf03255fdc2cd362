"""The base of the methods that are fitted on individual claims, and their estimate of what is unpaid.

A method projects whole origins. That is the estimate, unless the valuation date falls inside the last origin. At 30
June, the accidents of July to December have not happened: they are not late reports, and no link may bring them in.
The last origin is then projected by a second fit of the same method, on the accidents of January to June in every
origin. Among those it is a whole origin, so nothing has to be cut afterwards.

Where accidents are dated only by their period, the later ones cannot be told from late reports. The reported claims
still develop in full, and only the unreported part is reduced.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import OfEarlyAccidents, UnitWeights, Weights, triangle_replicate_bytes
from claimlayer.errors import InputError
from claimlayer.methods.leaning import Leaning
from claimlayer.methods.process import CellHistory, Moments
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import CELL_KEYS, Fit, Method, keys_of
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio
from claimlayer.numerics.frames import Table
from claimlayer.study.model_section import ModelSection

# The run does these for any claim-level method, through its `claim_paths`.
BY_CLAIM_KEYS = frozenset({"model.what_if", "report.projections"})
CLAIM_MODEL_KEYS = BY_CLAIM_KEYS | CELL_KEYS | keys_of("model", "formula", "inflation", "tail")


class PastCells(NamedTuple):
    """A method's own errors in the past cells, from which its systemic risk is measured.

    is_of_outstanding: a shock is a share of all that is left to pay at the start of a cell, not of its increment.
    may_last: whether a calendar shock may last for ever. It need not, if the method allows for that in another way.
    """

    history: CellHistory
    is_of_outstanding: bool = False
    may_last: bool = True


class FitOnClaims(Fit, Protocol):
    """What a predictive range asks of a fit on claims, beyond what any fit gives."""

    def past_cells(self) -> PastCells | None:
        """The method's own past errors; None to measure its systemic risk on the layers'."""

    def model_errors(self, rng: np.random.Generator, horizon: Mask, count: int) -> Floats | None:
        """Origins x replicates: errors from the choice of model. None unless the method sets `has_model_risk`."""


class ClaimMethod(Method):
    """A method on a segment's claims, whose projections are of whole origins.

    A subclass writes `resample` and `claim_paths`. It gets a case bootstrap, a predictive range, each claim's reserve,
    cash flows, backtests and the treatment of a part origin from those two.
    """

    needs_claims = True
    honours = BY_CLAIM_KEYS

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        self.segment = segment
        self.model = model

    @abstractmethod
    def resample(self, weights: Weights) -> Refit:
        """Fit on the weighted claims. Project those claims, and also the actual ones."""

    @abstractmethod
    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """Claims x ages: each claim's expected losses by some future ages. The age after the last is its ultimate."""

    @cached_property
    def point(self) -> Projection:
        """The estimate: the replicate whose weights are all 1."""
        return self.resample(UnitWeights()).actual

    @property
    def replicate_bytes(self) -> int:
        """About how much memory one replicate needs. A method that holds more than triangles says so here."""
        return triangle_replicate_bytes(self.segment)

    @property
    def loads_known_losses(self) -> bool:
        """Whether what is yet to emerge from zero is projected as a loading on the losses to date."""
        return False

    def for_last_origin(self, segment: Segment) -> Self:
        """The same method, fitted on the claims from which a part origin learns."""
        return type(self)(segment, self.model)

    def thin_warnings(self) -> list[str]:
        """Those of the warnings that come from having few claims. Only these are given of a part origin's fit."""
        return self.warnings()

    def reported_process(self, history: Self, horizon: Mask) -> Moments | None:
        """By origin, the process error of reported claims in the cells of `horizon`; None to use the layers'.

        `history` is the fit on all of the segment's claims, whose past errors say most.
        """
        return None

    def past_cells(self) -> PastCells | None:
        """The method's own past errors; None to measure its systemic risk on the layers'."""
        return None

    @classmethod
    def fit(cls, segment: Segment, model: ModelSection) -> ClaimFit[Self]:
        """Fit on every claim, and again for the last origin if that is a part one."""
        whole, refusals = cls(segment, model), []
        part = None
        if segment.earned < 1:
            try:
                part = whole.for_last_origin(segment.early.segment if segment.early else segment)
            except InputError as error:
                refusals.append(
                    f"The accidents like those of origin {segment.grid.origins[-1]} cannot be fitted apart, so its "
                    f"unreported losses are cut by time. {error}"
                )
        last, without_policies = part or whole, None
        if last.segment.earned < 1 and last.segment.exposure:
            without_policies = whole.for_last_origin(replace(last.segment, exposure=None)).point
        return ClaimFit(whole, part, without_policies, tuple(refusals))


Fitted = TypeVar("Fitted", bound=ClaimMethod, covariant=True)


@dataclass(frozen=True)
class ClaimFit(Generic[Fitted]):
    """The `Fit` of a claim-level method.

    whole: the method fitted on every claim.
    part: the method fitted for the last origin, if that is a part one.
    without_policies: that origin's projection by report lag, where a share of it is needed and policies would hide it.
    refusals: why there is no fit for a part origin, if there is none.
    leaning: how a pool or a benchmark moves its development, if one does.
    """

    whole: Fitted
    part: Fitted | None = None
    without_policies: Projection | None = None
    refusals: tuple[str, ...] = ()
    leaning: Leaning | None = None

    @property
    def segment(self) -> Segment:
        return self.whole.segment

    @property
    def last(self) -> Fitted:
        """The fit that projects the last origin."""
        return self.part or self.whole

    @cached_property
    def point(self) -> Projection:
        return self._joined(self.whole.point, self.last.point)

    @property
    def replicate_bytes(self) -> int:
        return self.whole.replicate_bytes + (self.part.replicate_bytes if self.part else 0)

    @property
    def loads_known_losses(self) -> bool:
        return self.whole.loads_known_losses

    def resample(self, weights: Weights) -> Refit:
        whole = last = self.whole.resample(weights)
        if self.part:
            early = self.segment.early
            last = self.part.resample(OfEarlyAccidents(weights, early) if early else weights)
        return Refit(self._joined(whole.resampled, last.resampled), self._joined(whole.actual, last.actual))

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        if self.leaning is None:
            return self._own_paths(block, ages)
        paths = self._own_paths(block, np.arange(self.segment.grid.n_ages + 1))
        return self.leaning.of_paths(paths, block.origin)[:, ages]

    def _own_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        if self.part is None or block.origin < self.segment.grid.n_origins - 1:
            return self.whole.claim_paths(block, ages)
        # Every claim of the last origin is an early accident, and they come last in both segments.
        n_left_out = self.segment.n_claims - self.part.segment.n_claims
        return self.part.claim_paths(replace(block, start=block.start - n_left_out), ages)

    def reported_process(self, horizon: Mask) -> Moments | None:
        whole = self.whole.reported_process(self.whole, horizon)
        if whole is None or self.part is None:
            return whole
        return whole.with_last_origin_of(self.part.reported_process(self.whole, horizon) or whole)

    def past_cells(self) -> PastCells | None:
        return self.whole.past_cells()

    def model_errors(self, rng: np.random.Generator, horizon: Mask, count: int) -> None:
        return None

    def tables(self) -> Mapping[str, Table]:
        return self.whole.tables()

    def warnings(self) -> list[str]:
        warnings = [*self.whole.warnings(), *self.refusals]
        if self.part:
            origin = self.segment.grid.origins[-1]
            further = [warning for warning in self.part.thin_warnings() if warning not in warnings]
            warnings += [f"In the fit for origin {origin}, {warning}" for warning in further]
        return warnings

    def unused_settings(self) -> list[str]:
        return self.whole.unused_settings()

    def saved_form(self) -> dict[str, Any]:
        if self.leaning:
            raise InputError(
                "A model on claims cannot be saved with model.pool or model.benchmark, nor score new claims."
            )
        saved = self.whole.saved_form()
        if self.part:
            saved["part_origin"] = self.part.saved_form()
        return saved

    def changed(self, change: Callable[[Fitted], Fitted]) -> ClaimFit[Fitted]:
        """The estimate with the same change made to each of its fits."""
        return replace(self, whole=change(self.whole), part=change(self.part) if self.part else None)

    def by_origin(self, figures: Callable[[Fitted], Floats]) -> Floats:
        """Figures whose first axis is the origin, each from the fit that projects that origin."""
        whole = figures(self.whole)
        if self.part is None:
            return whole
        return np.concatenate([whole[:-1], figures(self.part)[-1:]])

    @cached_property
    def _happened_share(self) -> float:
        """The share of the last origin's unreported losses that is on accidents up to the valuation date.

        Those accidents make up the earned share of the ultimate, and include every reported claim.
        """
        earned, point = self.last.segment.earned, self.without_policies or self.last.point
        if earned == 1 or point.unreported is None:
            return 1.0
        ultimate, unreported = point.latest[-1, 0] + point.future[-1].sum(), point.unreported[-1].sum()
        return float(np.clip(1 - ratio((1 - earned) * ultimate, unreported, 1 - earned), 0, 1))

    def _joined(self, whole: Projection, last: Projection) -> Projection:
        joined = self._with_last_origin(whole, last)
        return self.leaning.of_projection(joined) if self.leaning else joined

    def _with_last_origin(self, whole: Projection, last: Projection) -> Projection:
        """The earlier origins of one projection, and the last origin of the other without accidents yet to happen."""
        if self.segment.earned == 1:
            return whole
        future = np.concatenate([whole.future[:-1], last.future[-1:]])
        unreported = None
        if whole.unreported is not None and last.unreported is not None:
            not_happened = last.unreported[-1:] * (1 - self._happened_share)
            future[-1:] -= not_happened
            unreported = np.concatenate([whole.unreported[:-1], last.unreported[-1:] - not_happened])
        return Projection(whole.latest, future, whole.fallbacks | last.fallbacks, unreported)
