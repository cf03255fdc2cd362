"""The keys under which a segment's results are kept in the cache.

They are keyed by the segment's own content, so they are found again even if the data came from a database, or another
segment has changed.

A key holds every setting but those that are known not to matter. A new setting is then safe without being listed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from claimlayer.book.segment import Segment
from claimlayer.methods.registry import LAYERED, METHODS
from claimlayer.runtime.fingerprints import fingerprint
from claimlayer.study.judgement_sections import PatternKeys
from claimlayer.study.model_section import ModelSection
from claimlayer.study.study import TABLES, Study

# These are applied to the results that are kept. The judgements reach a key through the segment's own [model].
_APPLIED_LATER = {"selection", "large_losses", "reinsurance", "report", "judgement"}


def key_of_segment(segment: Segment, study: Study, models: Sequence[ModelSection], method: str | None) -> object:
    """`models` are the segment's settings as judged. `method` is the one that the result is of, if any."""
    idle = {"methods"}
    if method and METHODS[method].needs_claims:  # such as typed factors, which only triangle methods take
        honoured = METHODS[method].honours | METHODS[LAYERED].honours
        idle |= {name for name in PatternKeys.model_fields if f"model.{name}" not in honoured}
    settings: dict[str, Any] = {name: value for name, value in study if name not in _APPLIED_LATER}
    settings |= {name: settings[name] is None for name in TABLES}
    settings["model"] = [{name: value for name, value in model if name not in idle} for model in models]
    settings["ranges"] = {name: value for name, value in study.ranges if name != "methods"}
    return segment.remembered(fingerprint, lambda: fingerprint(segment)), settings
