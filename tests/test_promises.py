"""The two promises: programs written against a release keep working, and what it stored opens whole.

stored/surface.txt lists the public surface; lines may be added to it, but never changed or removed. Running this file
prints it with the new lines. stored/format_1 was written by release 1.0.0 and stored/release_1_1_0 by the next.
Neither is ever written again.
"""

import inspect
import json
import re
import typing
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pydantic
import pytest
import typer

import claimlayer
import claimlayer_sim
from claimlayer.cli.main import app
from claimlayer.methods.registry import METHODS
from claimlayer.ranges.catalogue import range_methods

STORED = Path(__file__).parent / "stored"
FORMAT_1 = STORED / "format_1"
RELEASE_1_1_0 = STORED / "release_1_1_0"
ROW_NAMES = ("segment", "method", "origin", "step", "part", "layer", "term", "measure", "covariate", "parameter")
SOLVER_TOLERANCE = 1e-6  # a fit is iterative, so its last digits may move with the solver or the platform


@cache
def fresh(command):
    """The result of the stored study under the present code."""
    return getattr(claimlayer, command)(FORMAT_1 / "study.toml", jobs=1)


def signature(function):
    """A function's parameters and defaults as text. Annotations are left out, since they are not promised."""
    annotated = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in annotated.parameters.values()]
    return str(annotated.replace(parameters=bare, return_annotation=annotated.empty))


def public_members(cls):
    """The names that a class has from our code and not from a library's. An estimator's constructor is public too."""
    yield from (key for key in getattr(cls, "__dataclass_fields__", ()) if not key.startswith("_"))
    if hasattr(cls, "fit") and "__init__" in vars(cls):
        yield "__init__"
    for base in cls.__mro__:
        if base.__module__.startswith("claimlayer"):
            yield from (key for key in vars(base) if not key.startswith(("_", "model_")))


def python_names():
    for package in (claimlayer, claimlayer_sim):
        for name in package.__all__:
            value = getattr(package, name)
            path = f"{package.__name__}.{name}"
            yield path + signature(value) if inspect.isfunction(value) else path
            if inspect.isclass(value):
                for key in public_members(value):
                    member = getattr(value, key, None)
                    yield f"{path}.{key}{signature(member)}" if inspect.isroutine(member) else f"{path}.{key}"


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {parameter.opts[0]}" for parameter in command.params)


def parts_of(annotation):
    """A type annotation, and every type within it."""
    yield annotation
    for part in typing.get_args(annotation):
        yield from parts_of(part)


def study_keys(section=claimlayer.Study, prefix="key "):
    """Each key of a study, with its default if that is a plain value, and each word that it accepts."""
    for key, field in section.model_fields.items():
        if isinstance(field.default, str | int | float):
            yield f"{prefix}{key} (default {field.default!r})"
        else:
            yield f"{prefix}{key}"
        for part in parts_of(field.annotation):
            if typing.get_origin(part) is typing.Literal:
                yield from (f"{prefix}{key} = {value!r}" for value in typing.get_args(part))
            elif not typing.get_origin(part) and inspect.isclass(part) and issubclass(part, pydantic.BaseModel):
                yield from study_keys(part, f"{prefix}{key}.")


def outputs():
    for command in ("run", "backtest"):
        yield from (f"record {key}" for key in fresh(command).record)
        for name, table in fresh(command).tables.items():
            yield f"table {name}: {' '.join(table.columns)}"
    methods = ["ensemble", "joint", "operational_time", "munich", "berquist_sherman"]
    settings = claimlayer.simulate("claim-lives", claims=500, origins=6).study() | {"model": {"methods": methods}}
    with_case_reserves = claimlayer.run(settings | {"ranges": {"methods": ["predictive"], "replicates": 8}})
    yield from (f"table {name}: {' '.join(table.columns)}" for name, table in with_case_reserves.tables.items())
    review = settings | {
        "model": {"methods": ["chain_ladder"]},
        "judgement": {"tail": 1.1, "reason": "Any."},
        "selection": {"weights": {"chain_ladder": 1}},
        "large_losses": {"threshold": 1e4},
        "reinsurance": {"quota_share": 0.5},
        "ranges": {"methods": ["mack", "odp"], "replicates": 8, "odp": {"by_cell": True}},
    }
    reviewed = claimlayer.run(review, previous=with_case_reserves)
    yield from (f"table {name}: {' '.join(table.columns)}" for name, table in reviewed.tables.items())


def surface():
    methods = [*METHODS, *range_methods(claimlayer.Study.load(FORMAT_1 / "study.toml"))]
    named = [*(f"method {name}" for name in methods), *(f"scenario {name}" for name in claimlayer_sim.SCENARIOS)]
    return sorted({*python_names(), *commands(), *study_keys(), *named, *outputs()})


def test_public_surface_is_the_pinned_one():
    pinned, current = (STORED / "surface.txt").read_text().splitlines(), surface()
    assert [line for line in current if line not in pinned] == []
    assert [line for line in pinned if line not in current and not is_extended(line, current)] == []


def is_extended(signature, lines):
    """Whether a function still takes the arguments of an earlier signature, with only optional ones after them.

    A table may likewise have more columns at its end.
    """
    if signature.startswith("table "):
        return any(line.startswith(f"{signature} ") for line in lines)
    more = rf"{re.escape(signature.removesuffix(')'))}(, \*)?(, \w+=[^,]+|, \*\*\w+)+\)"
    return any(re.fullmatch(more, line) for line in lines)


each_stored_folder = pytest.mark.parametrize(
    "folder",
    [FORMAT_1 / "run", FORMAT_1 / "backtest", RELEASE_1_1_0 / "run"],
    ids=lambda path: "/".join(path.parts[-2:]),
)


@each_stored_folder
def test_stored_folder_opens_whole_and_can_be_shown(folder):
    opened = claimlayer.open_run(folder)
    described = json.loads((folder / "run.json").read_text())["tables"]
    assert opened.tables.keys() == described.keys()
    for name, entry in described.items():
        read = pl.read_csv if entry["file"].endswith(".csv") else pl.read_parquet
        assert opened[name].shape == read(folder / entry["file"]).shape
    assert "<svg" in opened._repr_html_()


@cache
def fresh_review():
    """The review that release 1.1.0 stored, under the present code."""
    study = claimlayer.Study.load(RELEASE_1_1_0 / "study.toml")
    year_before = study.replace(valuation_date=2018, judgement=[], selection={"override": []})
    return claimlayer.run(study, previous=claimlayer.run(year_before, jobs=1), jobs=1)


@each_stored_folder
def test_every_row_and_column_that_a_release_wrote_is_still_written(folder):
    ours = fresh_review() if folder.parent == RELEASE_1_1_0 else fresh(folder.name)
    for name, table in claimlayer.open_run(folder).tables.items():
        assert ours[name].columns[: table.width] == table.columns, name
        if keys := [key for key in table.columns if key in ROW_NAMES]:
            assert table.select(keys).join(ours[name], on=keys, how="anti", nulls_equal=True).rows() == [], name


def test_study_of_release_1_1_0_keeps_its_figures_and_its_folder_can_be_the_previous_run():
    stored = claimlayer.open_run(RELEASE_1_1_0 / "run")
    for name in ("estimates", "cash_flows", "ranges", "risk_margin"):
        ours, figures = (
            fresh_review()[name].filter(pl.col("method").is_in(stored[name]["method"].implode())),
            pl.selectors.float(),
        )
        np.testing.assert_allclose(
            ours.select(figures), stored[name].select(figures), SOLVER_TOLERANCE, 1e-4, err_msg=name
        )
    untyped = {"segment": "Motor", "method": "chain_ladder"}
    np.testing.assert_allclose(
        *(run.large_losses.filter(**untyped)["capped"] for run in (fresh_review(), stored)), atol=1e-6
    )
    again = claimlayer.run(
        claimlayer.Study.load(RELEASE_1_1_0 / "study.toml").replace(ranges={"methods": []}), previous=stored
    )
    assert "release" in again.movement["step"] and (again.movement["change"] == 0).all()


def test_study_of_format_1_keeps_its_meaning():
    stored = claimlayer.open_run(FORMAT_1 / "run").estimates
    np.testing.assert_allclose(
        fresh("run").estimates["reserve"], stored["reserve"], rtol=SOLVER_TOLERANCE, atol=SOLVER_TOLERANCE
    )


@pytest.mark.parametrize(
    "estimator",
    [claimlayer.LayeredModel("kind + bs(age, df=3)"), claimlayer.DirectModel("kind + age"), claimlayer.ChainLadder()],
    ids=repr,
)
def test_model_of_format_1_scores_as_a_new_fit_does(estimator):
    claims = {"kind": ["a", "c"], "age": [30, 60], "development_age": [12, 24], "paid": [500.0, 0.0]}
    fitted = estimator.fit(claimlayer.read_book(FORMAT_1 / "study.toml"))
    stored = claimlayer.load_model(FORMAT_1 / f"{fitted.estimates['method'][0]}.json")
    np.testing.assert_allclose(
        stored.predict(claims)["reserve"], fitted.predict(claims)["reserve"], rtol=SOLVER_TOLERANCE
    )


@pytest.mark.parametrize("name", ["joint", "joint_by_status"])
def test_joint_model_of_release_1_1_0_scores_as_it_did(name):
    scored = pl.read_csv(RELEASE_1_1_0 / f"{name}_scores.csv", try_parse_dates=True)
    claims = scored.drop("reserve", "ultimate", "pooled")
    again = claimlayer.load_model(RELEASE_1_1_0 / f"{name}.json").predict(claims)
    np.testing.assert_allclose(again["ultimate"], scored["ultimate"], rtol=1e-12)


if __name__ == "__main__":
    print(*sorted({*surface(), *(STORED / "surface.txt").read_text().splitlines()}), sep="\n")
