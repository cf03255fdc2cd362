"""What a reserving method is to the rest of the pipeline.

A method is one class, and one line in `claimlayer.methods.registry`. The class says what the method is called and
which settings it honours, and fits itself to a segment. What it returns, a `Fit`, carries everything that a run, a
backtest, a range or a saved model needs. So no code outside a method has to know which class it is.

A method does not implement `Fit` itself. It derives from one of two bases, which do that for it:

- `claimlayer.methods.triangles.triangle_method.TriangleMethod`, if it needs only a triangle;
- `claimlayer.methods.claim_method.ClaimMethod`, if it is fitted on individual claims.

docs/adding-a-method.md has an example of each.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Protocol

import numpy as np

from claimlayer.book.new_claims import NewClaims, Scores
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import Resample
from claimlayer.errors import InputError
from claimlayer.methods.process import Moments
from claimlayer.methods.projection import Projection, Refit
from claimlayer.numerics.arrays import Floats, Ints, Mask
from claimlayer.numerics.frames import Table
from claimlayer.study.model_section import ModelSection


def keys_of(section: str, *names: str) -> frozenset[str]:
    """Some keys of a study's section, as `Method.honours` holds them: keys_of("model", "tail") is {"model.tail"}."""
    return frozenset(f"{section}.{name}" for name in names)


# These choose the cells that a method learns from.
CELL_SETTINGS = ("exclude", "exclude_diagonals", "latest_origins", "windows")
CELL_KEYS = keys_of("model", *CELL_SETTINGS)
# These put a figure of the actuary's in the place of a link.
TYPED_KEYS = keys_of("model", "factors", "interpolate", "tail_curve", "tail_fit_from", "tail_attach")
AVERAGE_KEYS = keys_of("model", "average", "drop_high", "drop_low")
LADDER_KEYS = CELL_KEYS | TYPED_KEYS | AVERAGE_KEYS | keys_of("model", "tail", "per_exposure")
# These give a thin link something to lean on.
PRIOR_KEYS = keys_of("model", "pool", "benchmark")
EXPOSURE = frozenset({"exposure"})  # the [exposure] table
_DEFAULTS = ModelSection()


class Fit(Protocol):
    """A method fitted to one segment. Its figures are of what is unpaid on the valuation date."""

    @property
    def segment(self) -> Segment:
        """The segment that was fitted."""

    @property
    def point(self) -> Projection:
        """The estimate."""

    @property
    def replicate_bytes(self) -> int:
        """About how much memory one replicate needs, which decides how many are run at once."""

    @property
    def loads_known_losses(self) -> bool:
        """Whether what is yet to emerge from zero is projected as a loading on the losses to date."""

    def resample(self, weights: Resample) -> Refit:
        """Fit again on resampled claims."""

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """Claims x ages: each claim's expected losses by some future ages. The age after the last is its ultimate."""

    def reported_process(self, horizon: Mask) -> Moments | None:
        """By origin, the process error of reported claims in the cells of `horizon`; None to use the layers'."""

    def tables(self) -> Mapping[str, Table]:
        """The method's own output tables by name, without a segment column."""

    def warnings(self) -> list[str]:
        """Each rule that the fit applied, and each doubt about it."""

    def unused_settings(self) -> list[str]:
        """Warnings about settings that the method honours, but that found nothing to act on in this segment."""

    def saved_form(self) -> dict[str, Any]:
        """What `Method.score` needs, as plain data. Under "part_origin" it may hold the same for a part origin."""


class Method(ABC):
    """What the two kinds of method share. Everything but `fit` has a default.

    A method that cannot handle a segment raises InputError with the cause. The run records that and goes on.
    """

    title: ClassVar[str | None] = None
    """The name in reports, if it is not the registered name with spaces and a capital."""

    honours: ClassVar[frozenset[str]] = frozenset()
    """The study's keys that the method obeys. The run reports any other that the study gives."""

    needs_claims: ClassVar[bool]
    """Whether it is fitted on individual claims, and so gives each one a reserve."""

    takes_stacks: ClassVar[bool] = False
    """Whether it can fit many segments' triangles as one array, as `claimlayer.book.stacks` describes."""

    on_triangles: ClassVar[type[Method] | None] = None
    """For a method on claims, the one that goes by its name where the data is triangles."""

    basis: ClassVar[str | None] = None
    """The losses that it develops whatever the study's basis, if it has only one. A backtest scores it on them."""

    takes_tail_of_study: ClassVar[bool] = False
    """Whether it can use a tail that is for the study's basis, when it develops the other. If not, it is given none."""

    ultimate_in_workbook: ClassVar[str | None] = None
    """A spreadsheet's formula for an origin's ultimate, if there is one. `report.selection_sheet` lists its fields."""

    has_model_risk: ClassVar[bool] = False
    """Whether its predictive range has a part for the choice of model."""

    chooses_for_itself: ClassVar[bool] = False
    """Whether it makes choices that would otherwise be the actuary's, and so has its own `fit_as_before`."""

    unchanged_since: ClassVar[str] = "1.0.0"
    """The release since which it has given the figures that it gives now."""

    develops_both_bases: ClassVar[bool] = False
    """Whether a part of it develops each basis, and takes that basis's exclusions and windows."""

    as_layers: ClassVar[Mapping[str, object] | None] = None
    """For a triangle method, any settings under which the layers are the same method. It then gets their range."""

    table_suffix: ClassVar[str] = ""
    """What the run adds to the names of its tables, to keep them apart from those of the same method on paid losses."""

    coefficients_table: ClassVar[str | None] = None
    """Which of its tables `FittedModel.coefficients` shows, if any."""

    @classmethod
    @abstractmethod
    def fit(cls, segment: Segment, model: ModelSection) -> Fit:
        """Fit the method to a segment, under the study's [model]."""

    @classmethod
    def fit_as_before(cls, segment: Segment, model: ModelSection, earlier: Fit) -> Fit:
        """Fit the method to a later segment, keeping what the `earlier` fit chose for itself, such as weights."""
        return cls.fit(segment, model)

    @classmethod
    def misled_by(cls, segment: Segment) -> frozenset[str]:
        """The changes that it assumes away, by their names in the table `assumptions`.

        By default it is misled by inflation, and on paid losses by settlement speed, or on incurred by case adequacy.
        """
        return frozenset({"inflation", "settlement_speed" if segment.basis == "paid" else "case_adequacy"})

    @classmethod
    def honoured_part(cls, model: ModelSection) -> ModelSection:
        """The model with the chain ladder's settings that this method does not honour back at their defaults."""
        keys = [key.removeprefix("model.") for key in (LADDER_KEYS | PRIOR_KEYS) - cls.honours]
        return model.model_copy(update={key: getattr(_DEFAULTS, key) for key in keys})

    def tables(self) -> Mapping[str, Table]:
        """Output tables by name. Each becomes a CSV file and a sheet.

        All methods' tables share one set of names, so start a new one with the method's. A sheet's name has at most 31
        characters.
        """
        return {}

    def warnings(self) -> list[str]:
        """Each rule that the fit applied, and each doubt about it."""
        return []

    def unused_settings(self) -> list[str]:
        """Warnings about settings that are honoured, but found nothing to act on in this segment."""
        return []

    def saved_form(self) -> dict[str, Any]:
        """What `score` needs, as numbers, text, lists and dictionaries."""
        raise InputError("This method cannot be saved, nor score new claims.")

    @staticmethod
    def score(saved: dict[str, Any], claims: NewClaims) -> Scores:
        """Project new claims from a saved form alone."""
        raise InputError("This method cannot score new claims.")


def claim_ultimates(fit: Fit) -> Iterator[tuple[ClaimBlock, Floats]]:
    """Yield each block of the fitted segment with its claims' ultimates."""
    after_last_age = np.array([fit.segment.grid.n_ages])
    return fit.segment.blocks_with(lambda block: fit.claim_paths(block, after_last_age)[:, 0])
