"""Types the segments and covariates of claims, or of a triangle's cells, together with those of the policies.

Typing the two tables as one column gives them the same levels and spellings, so that a policy and its claims agree.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer.errors import MAX_LEVELS
from claimlayer.ingest.layouts.exposure import SegmentPolicies
from claimlayer.ingest.layouts.records import StagedRecords
from claimlayer.ingest.parsing.covariates import split_segments, too_many_levels, typed_covariate
from claimlayer.ingest.sources.table import normalised_name
from claimlayer.ingest.stages import Stages
from claimlayer.numerics.arrays import Ints
from claimlayer.study.study import Study

_LEVELS_ALWAYS_ALLOWED = 100  # so that a small book may still use a state or a class code
_LEAST_CLAIMS_PER_LEVEL = 2  # on average; with fewer, the column is more like an id


@dataclass(frozen=True)
class Attributes:
    """The segments and typed covariates of the loss rows and of the [exposure] table.

    names, keys: by number, the segments' names and their values of the columns that define them.
    segment, covariates: for each claim or cell.
    policies: the frame from `read_policies`, if the study has that table.
    policy_segment, policy_covariates: for each of its rows. It may lack some covariates.
    """

    names: list[str]
    keys: list[tuple[str, ...]]
    segment: Ints
    covariates: pl.DataFrame
    policies: pl.DataFrame | None
    policy_segment: Ints
    policy_covariates: pl.DataFrame

    def policies_of(self, segment: int) -> SegmentPolicies | None:
        """Return a segment's rows of the [exposure] table, if the study has one."""
        if self.policies is None:
            return None
        in_segment = self.policy_segment == segment
        covariates = self.policy_covariates
        if covariates.width:
            covariates = covariates.filter(in_segment)
        return SegmentPolicies(self.policies.filter(in_segment), covariates)


def type_attributes(
    stages: Stages, study: Study, records: StagedRecords, rows: pl.DataFrame, policies: pl.DataFrame | None
) -> Attributes:
    """Type and check the columns x_n, which `rows` and `policies` hold as the sources stored them."""
    coded, n_rows = study.model.coded, len(rows)
    typed, of_losses, of_policies = {}, {}, {}
    for index, name in enumerate(records.columns):
        values = rows[f"x_{index}"].alias(name)
        policy_values = None if policies is None else policies.get_column(f"x_{index}", default=None)
        if policy_values is not None:
            dtype = pl.Float64 if values.dtype.is_numeric() and policy_values.dtype.is_numeric() else pl.String
            values = pl.concat([values.cast(dtype), policy_values.cast(dtype).alias(name)])
        as_levels = name in coded or name in study.segments
        typed[name] = typed_covariate(records.parser_of(name), values, as_levels=as_levels)
        of_losses[name] = typed[name][:n_rows]
        if policy_values is not None:
            of_policies[name] = typed[name][n_rows:]
        if name not in study.segments:
            _check_covariate(stages, records, of_losses[name], as_levels)

    keys = pl.DataFrame([typed[name] for name in study.segments])
    segment, keys_by_name = split_segments(keys, study.segments, stages.warnings)
    if not study.segments:  # a frame with no columns has no rows to number
        n_policies = 0 if policies is None else len(policies)
        segment = np.zeros(n_rows + n_policies, np.int32)
    return Attributes(
        list(keys_by_name),
        list(keys_by_name.values()),
        segment[:n_rows],
        pl.DataFrame(of_losses),
        policies,
        segment[n_rows:],
        pl.DataFrame(of_policies),
    )


def _check_covariate(stages: Stages, records: StagedRecords, values: pl.Series, as_levels: bool) -> None:
    """Refuse a covariate that is the claim's id or one of its outcomes, or that has too many levels."""
    losses, name = records.losses, values.name
    label = records.parser_of(name).table.label
    outcomes = [*losses.paid, *losses.incurred, *losses.case_reserve, *losses.is_open, losses.date or ""]
    if len(losses.claim_id) == 1 and normalised_name(name) == normalised_name(losses.claim_id[0]):
        stages.faults.append(
            f"{label}: {name!r} is the claim id. It has a level for every claim, so it cannot be a covariate."
        )
    # A snapshot's covariates come from the claim's first record, so there an amount is known at the report.
    elif normalised_name(name) in map(normalised_name, outcomes) and losses.layout != "snapshots":
        stages.faults.append(
            f"{label}: {name!r} is an outcome, known only after the fact, so it cannot be a covariate."
        )
    elif as_levels or isinstance(values.dtype, pl.Enum):
        n_levels = values.n_unique()
        if n_levels > min(MAX_LEVELS, max(_LEVELS_ALWAYS_ALLOWED, len(values) / _LEAST_CLAIMS_PER_LEVEL)):
            stages.faults.append(too_many_levels(label, name, n_levels))
