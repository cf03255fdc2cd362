"""The segments and covariates of claims (or cells) and of policies, typed together so that their levels agree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from claimlayer.arrays import Ints
from claimlayer.errors import MAX_LEVELS
from claimlayer.ingest.layouts.records import Records
from claimlayer.ingest.parsing.covariates import split_segments, too_many_levels, typed_covariate
from claimlayer.ingest.sources.table import plain
from claimlayer.ingest.stages import Stages
from claimlayer.study.study import Study


@dataclass(frozen=True)
class Attributes:
    names: list[str]
    segment: Ints
    covariates: pl.DataFrame
    policies: pl.DataFrame | None
    policy_segment: Ints
    policy_covariates: pl.DataFrame

    def policies_of(self, segment: int) -> tuple[pl.DataFrame, pl.DataFrame] | None:
        if self.policies is None:
            return None
        chosen = self.policy_segment == segment
        covariates = self.policy_covariates
        return self.policies.filter(chosen), covariates.filter(chosen) if covariates.width else covariates


def type_attributes(
    stages: Stages, study: Study, records: Records, rows: pl.DataFrame, policies: pl.DataFrame | None
) -> Attributes:
    """`rows` and `policies` hold the columns x_n as the sources stored them."""
    as_levels = study.model.coded
    own, of_policies = {}, {}
    for place, name in enumerate(records.columns):
        values = rows[f"x_{place}"].alias(name)
        theirs = policies.get_column(f"x_{place}", default=None) if policies is not None else None
        if theirs is not None:
            kind = pl.Float64 if values.dtype.is_numeric() and theirs.dtype.is_numeric() else pl.String
            values = pl.concat([values.cast(kind), theirs.cast(kind).alias(name)])
        typed = typed_covariate(records.fields_of(name), values, as_levels=name in as_levels or name in study.segments)
        own[name] = typed[: len(rows)]
        if theirs is not None:
            of_policies[name] = typed[len(rows) :]
        if name not in study.segments:
            _check_covariate(stages, records, own[name], name in as_levels)
    keys = [pl.concat([own[name], of_policies[name]]) if of_policies else own[name] for name in study.segments]
    n_policies = 0 if policies is None else len(policies)
    segment, names = split_segments(pl.DataFrame(keys), study.segments, stages.warnings)
    if not keys:
        segment = np.zeros(len(rows) + n_policies, np.int32)
    return Attributes(
        names, segment[: len(rows)], pl.DataFrame(own), policies, segment[len(rows) :], pl.DataFrame(of_policies)
    )


def _check_covariate(stages: Stages, records: Records, values: pl.Series, as_levels: bool) -> None:
    losses, name = records.losses, values.name
    label = records.fields_of(name).table.label
    outcomes = [*losses.paid, *losses.incurred, *losses.case_reserve, *losses.is_open, losses.date or ""]
    if [plain(name)] == [plain(part) for part in losses.claim_id]:
        stages.faults.append(
            f"{label}: {name!r} is the claim id. It has a level for every claim, so it cannot be a covariate."
        )
    elif plain(name) in map(plain, outcomes) and losses.layout != "snapshots":
        stages.faults.append(
            f"{label}: {name!r} is an outcome, known only after the fact, so it cannot be a covariate."
        )
    elif as_levels or isinstance(values.dtype, pl.Enum):
        count = values.n_unique()
        if count > min(MAX_LEVELS, max(100, len(values) / 2)):
            stages.faults.append(too_many_levels(label, name, count))
