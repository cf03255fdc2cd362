"""A study's names, matched with what there is: its methods with the registry, and its origins and ages with the Book.

A name that matches nothing is a fault, since the setting would otherwise do nothing.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

from claimlayer.book.book import BookData
from claimlayer.errors import MAX_DRAWS, InputError, listing, nearest
from claimlayer.methods.bayes.meyers import MODELS
from claimlayer.methods.protocol import Method
from claimlayer.methods.registry import DEFAULT_METHODS, METHODS, SELECTED, method_for, named_methods
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import link_faults
from claimlayer.ranges.bayes_ranges import require_sampler
from claimlayer.ranges.catalogue import SELECTED_RANGE, SHIFTED, Range, has_predictive_range, range_methods
from claimlayer.ranges.combine import correlation_matrix
from claimlayer.study.judgement_sections import PatternKeys
from claimlayer.study.study import Study

_DEFAULT_RANGES = ("predictive", "case", "case_chain_ladder", "odp")


def with_methods(study: Study) -> Study:
    """Check the name of every method in the study, and fill in its two lists of methods where they were left out."""
    if faults := list(_unknown_methods(study)):
        raise InputError(*faults)
    usable = [name for name in DEFAULT_METHODS if _has_claims(study) or not METHODS[name].needs_claims]
    methods = [name for name in study.model.methods or () if name != SELECTED] or usable
    if study.selection:
        methods = [SELECTED, *methods, *study.selection.methods]
    study = study.replace(model={"methods": list(dict.fromkeys(methods))})

    ranges = study.ranges
    drawn = _default_ranges(study) if ranges.methods is None else list(ranges.methods)
    sources = list(ranges.blend)
    if study.selection and drawn:
        drawn.insert(0, SELECTED_RANGE)
    if ranges.blend:
        drawn.append("blend")
    if ranges.shift:
        drawn.append(SHIFTED)
        sources.append(ranges.shift.of)
    if any(name in MODELS for name in drawn + sources):
        require_sampler()
    return study.replace(ranges={"methods": list(dict.fromkeys(drawn))})


def _has_claims(study: Study) -> bool:
    return study.losses.layout != "triangle"


def _default_ranges(study: Study) -> list[str]:
    """The usual ranges that can be drawn, and one for the headline if it would otherwise have none."""
    ranges, methods = range_methods(study), named_methods(study)
    names = [name for name in _DEFAULT_RANGES if _has_claims(study) or not ranges[name].needs_claims]
    if "predictive" in names and not any(has_predictive_range(method) for method in methods):
        names.remove("predictive")
    if f"odp_{methods[0]}" in ranges:
        names.append(f"odp_{methods[0]}")
    return names


def _unknown_methods(study: Study) -> Iterator[str]:
    """A blend cannot be of itself or of a shift, and neither can be drawn without its settings."""
    settings, ranges = study.ranges, range_methods(study)
    if not settings.blend:
        del ranges["blend"]
    if not settings.shift:
        del ranges[SHIFTED]

    def faults(key: str, names: Iterable[str], known: Mapping[str, type[Method] | Range]) -> Iterator[str]:
        usable = {name for name, method in known.items() if _has_claims(study) or not method.needs_claims}
        for name in names:
            if name not in known:
                yield f"{key}: there is no method {name!r} to use here. {nearest(name, usable)}"
            elif known[name].needs_claims and not _has_claims(study):
                fault = f"{key}: {name} needs individual claims, and a triangle has none."
                if name == "predictive":
                    fault += " On triangles it is the range of the ensemble: add ensemble to model.methods."
                yield fault

    def ranges_but(*barred: str) -> dict[str, Range]:
        return {name: method for name, method in ranges.items() if name not in barred}

    methods = {name: method_for(study, name) for name in METHODS}
    yield from faults("model.methods", study.model.methods or (), methods)
    if study.selection:
        members = {name: method for name, method in methods.items() if name != SELECTED}
        yield from faults("selection", study.selection.methods, members)
    elif SELECTED in (study.model.methods or ()):
        yield f"model.methods: {SELECTED} needs a [selection]."
    yield from faults("ranges.methods", settings.methods or (), ranges)
    yield from faults("ranges.blend", settings.blend, ranges_but("blend", SHIFTED))
    if settings.shift:
        yield from faults("ranges.shift.of", [settings.shift.of], ranges_but(SHIFTED))
        if isinstance(settings.shift.to, str):
            yield from faults("ranges.shift.to", [settings.shift.to], methods)


def check_against(study: Study, book: BookData) -> None:
    """Raise, with every fault at once, if the Book is absurd or a setting does not fit it."""
    if absurd := [*book.absurdities, *(() if _gives_own_development(study) else book.lacks_development)]:
        raise InputError(*absurd)
    if faults := [*_unmatched(study, book), *_exclusions(study, book), *_too_large(study, book)]:
        raise InputError(*faults)
    if study.ranges.dependence.correlation is not None:
        correlation_matrix(study.ranges.dependence, len(book.segment_names))


def _gives_own_development(study: Study) -> bool:
    """Whether the study has links, a tail, a loss ratio or ultimates by which to reserve without the data's links."""
    has_typed = any(
        keys.factors or keys.benchmark or keys.tail != 1 or keys.loss_ratio for _, keys in _pattern_keys(study)
    )
    return has_typed or bool(study.selection and study.selection.override)


def _unmatched(study: Study, book: BookData) -> Iterator[str]:
    model, ranges, link_ages = study.model, study.ranges, book.ages[1:]
    for place, keys in _pattern_keys(study):
        yield from link_faults(place, keys, book.ages, may_interpolate=keys.interpolate or model.interpolate)
        if isinstance(keys.loss_ratio, dict):
            yield from _not_among(f"{place}.loss_ratio", list(keys.loss_ratio), book.origins)
        for key in ("tail_fit_from", "tail_attach"):
            if (getattr(keys, key) or 0) > book.ages[-1]:
                yield f"{place}.{key} is past the last age, {book.ages[-1]} months."
        if idle := [text for text in keys.exclude_diagonals if not book.grid.diagonals_in(text)]:
            ends = [book.grid.period_end(ahead) for ahead in (-1, 0)]
            yield f"{place}.exclude_diagonals: no diagonal ends in {listing(idle)}. The last are {listing(ends)}."
    yield from _unmatched_places(study, book)
    if ranges.bayes.falling_from:
        yield from _not_among("ranges.bayes.falling_from", [ranges.bayes.falling_from], book.ages[:-1])
    if not isinstance(model.glm.origins, str):
        yield from _not_among("model.glm.origins", _ungrouped(model.glm.origins), book.origins)
    if not isinstance(model.glm.ages, str):
        yield from _not_among("model.glm.ages", _ungrouped(model.glm.ages), [str(age) for age in book.ages])
    yield from _not_among("ranges.odp.hetero_groups", _ungrouped(ranges.odp.hetero_groups), book.ages)
    if ranges.shift and isinstance(ranges.shift.to, dict):
        yield from _not_among("ranges.shift.to", list(ranges.shift.to), book.origins)
    for number, prior in enumerate(ranges.bayes.factors, start=1):
        yield from _not_among(f"ranges.bayes.factors {number}, age", [prior.age], link_ages)
        yield from _not_among(f"ranges.bayes.factors {number}, origins", prior.origins, book.origins)


def _pattern_keys(study: Study) -> list[tuple[str, PatternKeys]]:
    """[model] and each entry of [[judgement]], with what a message calls it."""
    return [
        ("model", study.model),
        *((f"judgement {number}", entry) for number, entry in enumerate(study.judgement, 1)),
    ]


def _unmatched_places(study: Study, book: BookData) -> Iterator[str]:
    """The segments and origins that judgements, overrides and treaties name."""
    names = book.segment_names
    for number, entry in enumerate(study.judgement, start=1):
        yield from _not_among(f"judgement {number}.segment", [entry.segment] if entry.segment else [], names)
    for number, override in enumerate(study.selection.override if study.selection else (), start=1):
        place = f"selection.override {number}"
        yield from _not_among(f"{place}.segment", [override.segment] if override.segment else [], names)
        yield from _not_among(f"{place}.origin", override.origin, book.origins)
        if override.ultimate is not None and not override.segment and len(names) > 1:
            yield f"{place}: a typed ultimate is for one segment. Name it: {listing(names)}."
        for segment in book.segments:
            if segment.name == override.segment and set(override.origin) & set(book.origins):
                yield from _not_among(f"{place}.origin", override.origin, segment.grid.origins)
    for number, treaty in enumerate(study.reinsurance, start=1):
        yield from _not_among(f"reinsurance {number}.segments", treaty.segments, names)
        yield from _not_among(f"reinsurance {number}.origins", treaty.origins, book.origins)


def _ungrouped(groups: Iterable[Iterable[object]]) -> list[object]:
    return [name for group in groups for name in group]


def _not_among(key: str, names: Sequence[object], choices: Sequence[object]) -> Iterator[str]:
    if unknown := [name for name in names if name not in choices]:
        yield f"{key}: {listing(unknown)} matches nothing. The choices are {listing(choices, most=12)}."
    elif len(set(names)) < len(names):
        yield f"{key}: something is listed twice."


def _exclusions(study: Study, book: BookData) -> Iterator[str]:
    cells = [(key, cell) for key, keys in _pattern_keys(study) for cell in keys.exclude]
    triangles = [Triangle(segment) for segment in book.segments] if cells else []
    for section, cell in cells:
        if not any((triangle.named([cell]) & triangle.observed).any() for triangle in triangles):
            place = f" of segment {cell.segment}" if cell.segment else ""
            yield (
                f"{section}.exclude: origin {cell.origin} at age {cell.age}{place} matches no observed cell. "
                f"The origins are {book.origins[0]} to {book.origins[-1]}, and the ages {listing(book.ages, most=3)}."
            )


def _too_large(study: Study, book: BookData) -> Iterator[str]:
    n_ranges = len(study.ranges.methods or ()) * len(book.segment_names)
    draws = study.ranges.replicates * n_ranges * (len(book.origins) + 1)
    if draws > MAX_DRAWS:
        yield (
            f"Replicates x range methods x segments x origins is {draws:,}, past the limit of {MAX_DRAWS:,}. Lower "
            "ranges.replicates."
        )
