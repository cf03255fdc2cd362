"""The settings that the property tests draw, any of which may meet any other.

An option is a few keys of a study that go together. A test fails if a key of the study is in none of these, nor in a
form of `drawn_forms`.
"""

import typing

import pydantic
from hypothesis import note
from hypothesis import strategies as st

import claimlayer
from generated import CLAIM_METHODS, LOSS_RATIO, PAYMENT_METHODS, RESTATING_METHODS, TRIANGLE_METHODS

ON_INCURRED = ("chain_ladder_incurred", "benktander_incurred")
_FROM_PREMIUM = ("benktander", "expected_losses")
_MOST_OPTIONS = 4  # of each kind


def merged(settings, *options):
    """Tables are merged, and lists of entries are joined."""
    for option in options:
        settings = dict(settings)
        for key, value in option.items():
            earlier = settings.get(key)
            if isinstance(earlier, dict) and isinstance(value, dict) and key not in ("weights", "blend"):
                value = merged(earlier, value)
            elif key in ("judgement", "reinsurance", "override") and earlier:
                value = earlier + value
            settings[key] = value
    return settings


def patterns(shape):
    """The keys that [model] and [[judgement]] share."""
    ages, origins, step = shape.ages, shape.origins, shape.development_months
    first, second, last = (f"{ages[place]}-{ages[place] + step}" for place in (0, 1, -2))
    options = [
        {"average": "simple"},
        {"average": {second: "regression"}},
        {"latest_origins": 2},
        {"windows": {first: 2}},
        {"drop_high": 1, "drop_low": 1},
        {"exclude": [{"origin": origins[0], "age": ages[1], "segment": shape.lines[0]}]},
        {"exclude_diagonals": [str(shape.valuation_date)]},
        {"factors": {second: 1.2}},
        {"factors": {last: 1.03}},
        {"factors": {f"{ages[-1]}-ult": 1.04}},
        {"factors": {f"{ages[-2]}-ult": 1.06}},
        {"factors": {f"{ages[-2] - 1}-{ages[-1] + 1}": 1.05, f"{ages[-1] + 1}-999": 1.02}, "interpolate": True},
        {"benchmark": {first: 2.0, second: 1.3, last: 1.02}},
        {"benchmark": {second: 1.3, f"{ages[-1]}-{ages[-1] + step}": 1.02, f"{ages[-1] + step}-ult": 1.03}},
        {"tail": 1.1, "tail_sd": 0.02},
        {"tail": 1.05, "tail_years": 3},
        {"tail": "fitted"},
        {"tail_curve": "exponential", "tail_fit_from": ages[1], "tail_attach": ages[-2]},
        {"loss_ratio": dict.fromkeys(origins, 0.7), "loss_ratio_cv": 0.1},
        {"iterations": 3, "loss_trend": 0.03, "decay": 0.7},
    ]
    if shape.layout == "triangle":
        options += [{"ensemble": {"weights": {"recent_paid": 0.7, "chain_ladder": 0.3}}}]
    else:
        options += [{"ensemble": {"weights": {"layered": 1.0}}}, {"ensemble": {"restate": False}}]
    if shape.layout not in ("triangle", "payments"):
        options.append(
            {"ensemble": {"weights": {"joint": 0.5, "chain_ladder_incurred": 0.5}, "restate": ["inflation"]}}
        )
    return options


def model_options(shape):
    options = [
        *patterns(shape),
        {"per_exposure": True},
        *3 * [{"pool": True}],
        {"glm": {"power": 1.5, "negatives": "shift"}},
        {"glm": {"origins": "trend", "ages": "trend", "tail_periods": 1, "calendar_trends": [shape.origins[-2]]}},
    ]
    if shape.layout != "triangle":
        options += [
            {"formula": "kind"},
            {"formula": "kind", "interactions": True, "layer_formulas": {f"M{shape.ages[2]}+": ""}},
            {"formula": "kind", "shrinkage": {"strength": 5.0, "smoothing": 0.3}},
            {"formula": "kind", "what_if": [{"covariate": "kind", "origin": shape.origins[-2]}]},
            {"formula": "kind", "what_if": [{"covariate": "kind", "shares": {"a": 0.5, "b": 0.5}}]},
            {"screen": ["kind"], "learner": "glm"},
            {"ibnr": "proportional"},
            {"inflation": 0.05},
            {"future_inflation": 0.06},
            {"direct": {"features": ["intercept", "paid"], "weights": "equal", "trend": True}},
            {"joint": {"credibility": False}},
        ]
    return [{"model": option} for option in options]


def review_options(shape, unit=1.0):
    """`unit` is the currency's, in which the usual claim costs about 1,000."""
    origins, line = shape.origins, shape.lines[-1]
    typed = {"segment": line, "origin": origins[-2], "ultimate": 40_000 * unit, "as_at": str(shape.valuation_date)}
    options = [{"judgement": [keys | {"reason": "Drawn."}]} for keys in patterns(shape)]
    options += [
        {"judgement": [{"segment": line, "basis": "incurred", "tail": 1.02, "reason": "Drawn."}]},
        {"selection": {"weights": {"chain_ladder": 0.6, "bornhuetter_ferguson": 0.4}, "reason": "Drawn."}},
        {"selection": {"override": [{"origin": origins[-1], "weights": {"cape_cod": 1.0}, "reason": "Drawn."}]}},
        {"selection": {"override": [typed | {"reason": "Drawn."}]}},
        {"reinsurance": [{"name": "Quota", "quota_share": 0.3, "origins": origins[-2:], "segments": [line]}]},
        {"report": {"discount": 0.04, "risk_margin": 90, "projections": True}},
        {"report": {"title": "A", "currency": "EUR", "units": "units", "data_is": "gross", "preparer": "A team"}},
        {"calendar": {"last_origin": "whole"}},
        {"format": 1, "memory_limit": "1GB"},
    ]
    if shape.layout != "payments":
        options.append({"selection": {"weights": {"chain_ladder": 0.5, "chain_ladder_incurred": 0.5}}})
    if shape.layout != "triangle":
        layers = [{"retention": 500 * unit, "limit": 500 * unit}, {"retention": 1000 * unit, "subject": "gross"}]
        options += 2 * [
            {"large_losses": {"threshold": 900 * unit}},
            {"reinsurance": [{"retention": 800 * unit, "limit": 1500 * unit, "origins": origins[1:]}]},
            {"reinsurance": layers},
        ]
    return options


def range_options(shape, unit=1.0):
    prior = {"age": shape.ages[1], "origins": shape.origins[-1:], "mean": 2.0, "sd": 0.2}
    sampler = {"chains": 2, "warmup": 20, "draws": 20, "target_accept": 0.8, "falling_from": shape.ages[1]}
    priors = {"logelr": (0, 1), "alpha_sd": 1, "beta_sd": 1, "gamma": (0, 0.1), "tau": (0, 0.1), "rho": (3, 3)}
    options = [
        {"seed": 3, "weights": "multinomial"},
        {"systemic": {"calendar": 0.1, "origin": 0.05, "cell": 0.05, "persistence": 0.5}},
        {"odp": {"residuals": "standardised", "scale": "standardised", "zero_residuals": "drop", "centre": True}},
        {"odp": {"distribution": "normal", "process": "none", "negative_means": "flip", "negative_increments": "zero"}},
        {"odp": {"hetero_groups": [shape.ages[:2]], "hetero": "scale", "degenerate": "redraw"}},
        {"odp": {"common_draws": False, "cash_flows": True, "by_cell": True}},
        {"bayes": {"factors": [prior]}},
        {"bayes": sampler | priors | {"variance_step": 0.5}},  # sampling is too slow here, so these go unused
        {"dependence": {"method": "t", "correlation": 0.5, "degrees_of_freedom": 6}},
        {"blend": {"odp": 0.5, "odp_cape_cod": 0.5}},
        {"shift": {"of": "odp", "to": "cape_cod", "kind": "additive"}},
        {"shift": {"of": "odp", "to": {shape.origins[-1]: 30_000 * unit}}},
    ]
    return [{"ranges": option} for option in options]


def methods_for(shape):
    methods = TRIANGLE_METHODS + RESTATING_METHODS + _FROM_PREMIUM + ON_INCURRED
    if shape.layout == "triangle":
        return methods + ("ensemble",) * 4
    return methods + (CLAIM_METHODS + PAYMENT_METHODS) * 2


def ranges_for(shape):
    ranges = ("odp", "mack", "odp_analytic", "verrall_normal", "verrall_bf", "odp_cape_cod", "odp_bornhuetter_ferguson")
    of_claims = ("predictive", "predictive_direct", "predictive_ensemble", "case", "case_cape_cod")
    if shape.layout == "triangle":
        return ranges + ("predictive",) * 2
    return ranges + of_claims * 2


def plain_options(methods, ranges):
    model = {"methods": [*methods, "chain_ladder"], "loss_ratio": LOSS_RATIO}
    return {"model": model, "ranges": {"methods": list(ranges), "replicates": 16}}


@st.composite
def options(draw, shape):
    """A function from the currency's unit to the drawn settings. An option that contradicts another is left out."""
    methods = draw(st.lists(st.sampled_from(methods_for(shape)), min_size=1, max_size=2, unique=True))
    ranges = draw(st.lists(st.sampled_from(ranges_for(shape)), max_size=2, unique=True))

    def all_options(unit):
        return [model_options(shape), review_options(shape, unit), range_options(shape, unit)]

    places = [
        draw(st.lists(st.integers(0, len(kind) - 1), min_size=1, max_size=_MOST_OPTIONS, unique=True))
        for kind in all_options(1.0)
    ]

    def in_unit(unit=1.0):
        settings = plain_options(methods, ranges)
        for kind, chosen in zip(all_options(unit), places, strict=True):
            for place in chosen:
                if _is_valid(with_option := merged(settings, kind[place])):
                    settings = with_option
        note(f"Options: {settings}")
        return settings

    return in_unit


def _is_valid(settings):
    losses = {"source": "any.csv", "layout": "transactions", "accident_date": "a", "date": "d", "paid": "p"}
    try:
        claimlayer.Study(losses=losses, **settings)
    except claimlayer.InputError:
        return False
    return True


def keys_of(section, prefix=""):
    """Every key of a study, with its sections' names before it."""
    for key, field in section.model_fields.items():
        yield prefix + key
        annotations = [field.annotation]
        for annotation in annotations:
            annotations += typing.get_args(annotation)
            if (
                not typing.get_origin(annotation)
                and isinstance(annotation, type)
                and issubclass(annotation, pydantic.BaseModel)
            ):
                yield from keys_of(annotation, f"{prefix}{key}.")
