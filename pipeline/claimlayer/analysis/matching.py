"""Settings that name an origin, an age or a segment must match the Book. One that matches nothing is a fault."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from claimlayer.book.book import BookData
from claimlayer.errors import MAX_DRAWS, InputError, listing
from claimlayer.resampling.combine import correlation_matrix
from claimlayer.study.study import Study
from claimlayer.triangles.triangle import Triangle


def check_against(study: Study, book: BookData) -> None:
    if faults := [*_unmatched(study, book), *_exclusions(study, book), *_too_large(study, book)]:
        raise InputError(*faults)
    if study.ranges.dependence.correlation is not None:
        correlation_matrix(study.ranges.dependence, len(book.segment_names))


def _unmatched(study: Study, book: BookData) -> Iterator[str]:
    model, ranges = study.model, study.ranges
    grouped = [
        [] if isinstance(own, str) else [name for group in own for name in group]
        for own in (model.glm.origins, model.glm.ages)
    ]
    named: dict[str, tuple[Sequence[object], Sequence[object]]] = {
        "model.factors": (list(model.factors), book.ages[1:]),
        "model.loss_ratio": (list(model.loss_ratio) if isinstance(model.loss_ratio, dict) else (), book.origins),
        "model.glm.origins": (grouped[0], book.origins),
        "model.glm.ages": (grouped[1], list(map(str, book.ages))),
        "ranges.odp.hetero_groups": ([age for group in ranges.odp.hetero_groups for age in group], book.ages),
        "ranges.shift.to": (
            list(ranges.shift.to) if ranges.shift and isinstance(ranges.shift.to, dict) else (),
            book.origins,
        ),
    }
    for place, prior in enumerate(ranges.bayes.factors, start=1):
        named[f"ranges.bayes.factors {place}, age"] = [prior.age], book.ages[1:]
        named[f"ranges.bayes.factors {place}, origins"] = prior.origins, book.origins
    for key, (names, valid) in named.items():
        if unknown := [name for name in names if name not in valid]:
            yield f"{key}: {listing(unknown)} matches nothing. The choices are {listing(valid, most=12)}."
        elif len(set(names)) < len(names):
            yield f"{key}: something is listed twice."


def _exclusions(study: Study, book: BookData) -> Iterator[str]:
    triangles = [Triangle(segment) for segment in book.segments] if study.model.exclude else []
    for cell in study.model.exclude:
        if not any((triangle.named([cell]) & triangle.observed).any() for triangle in triangles):
            place = f" of segment {cell.segment}" if cell.segment else ""
            yield (
                f"model.exclude: origin {cell.origin} at age {cell.age}{place} matches no observed cell. The origins "
                f"are {book.origins[0]} to {book.origins[-1]}, and the ages {listing(book.ages, most=3)}."
            )


def _too_large(study: Study, book: BookData) -> Iterator[str]:
    draws = (
        study.ranges.replicates * len(study.ranges.methods or ()) * len(book.segment_names) * (len(book.origins) + 1)
    )
    if draws > MAX_DRAWS:
        yield (
            f"Replicates x range methods x segments x origins is {draws:,}, past the limit of {MAX_DRAWS:,}. Lower "
            "ranges.replicates."
        )
