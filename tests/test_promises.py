"""The two promises: programs written against a release keep working, and what it stored opens whole.

stored/surface.txt lists the public surface; lines may be added to it, but never changed or removed. Running this file
prints the current list. stored/format_1 was written by release 1.0.0, and is never written again.
"""

import inspect
import json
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
from claimlayer.analysis.ranges.catalogue import range_methods
from claimlayer.analysis.registry import METHODS
from claimlayer.cli.main import app

STORED = Path(__file__).parent / "stored"
FORMAT_1 = STORED / "format_1"


@cache
def fresh(command):
    return getattr(claimlayer, command)(FORMAT_1 / "study.toml", jobs=1)


def signature(function):
    found = inspect.signature(function)
    bare = [own.replace(annotation=own.empty) for own in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def python_names():
    for package in (claimlayer, claimlayer_sim):
        for name in package.__all__:
            value, name = getattr(package, name), f"{package.__name__}.{name}"
            yield name + (signature(value) if inspect.isfunction(value) else "")
            yield from (f"{name}.{key}" for key in getattr(value, "__dataclass_fields__", ()) if key[0] != "_")
            for owner in getattr(value, "__mro__", ()):
                for key, member in vars(owner).items() if owner.__module__.startswith("claimlayer") else ():
                    is_made_by_users = key == "__init__" and hasattr(value, "fit") and owner is value
                    if is_made_by_users or not key.startswith(("_", "model_")):
                        member = getattr(value, key)
                        yield f"{name}.{key}" + (signature(member) if inspect.isroutine(member) else "")


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {own.opts[0]}" for own in command.params)


def parts_of(annotation):
    yield annotation
    for own in typing.get_args(annotation):
        yield from parts_of(own)


def study_keys(section=claimlayer.Study, prefix="key "):
    for key, field in section.model_fields.items():
        is_plain = isinstance(field.default, str | int | float)
        yield prefix + key + f" (default {field.default!r})" * is_plain
        for own in parts_of(field.annotation):
            if typing.get_origin(own) is typing.Literal:
                yield from (f"{prefix}{key} = {value!r}" for value in typing.get_args(own))
            elif not typing.get_origin(own) and inspect.isclass(own) and issubclass(own, pydantic.BaseModel):
                yield from study_keys(own, f"{prefix}{key}.")


def outputs():
    for command in ("run", "backtest"):
        yield from (f"record {key}" for key in fresh(command).record)
        for name, table in fresh(command).tables.items():
            yield f"table {name}: {' '.join(table.columns)}"


def surface():
    methods = [*METHODS, *range_methods(claimlayer.Study.load(FORMAT_1 / "study.toml"))]
    named = [*(f"method {name}" for name in methods), *(f"scenario {name}" for name in claimlayer_sim.SCENARIOS)]
    return sorted({*python_names(), *commands(), *study_keys(), *named, *outputs()})


def test_public_surface_is_the_pinned_one():
    assert surface() == (STORED / "surface.txt").read_text().splitlines()


@pytest.mark.parametrize("command", ["run", "backtest"])
def test_folder_of_format_1_opens_whole_and_can_be_shown(command):
    opened = claimlayer.open_run(FORMAT_1 / command)
    described = json.loads((FORMAT_1 / command / "run.json").read_text())["tables"]
    assert opened.tables.keys() == described.keys()
    for name, own in described.items():
        read = pl.read_csv if own["file"].endswith(".csv") else pl.read_parquet
        assert opened[name].shape == read(FORMAT_1 / command / own["file"]).shape
    assert "<svg" in opened._repr_html_()


def test_study_of_format_1_keeps_its_meaning():
    stored = claimlayer.open_run(FORMAT_1 / "run").estimates
    np.testing.assert_allclose(fresh("run").estimates["reserve"], stored["reserve"], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [claimlayer.LayeredModel("kind + bs(age, df=3)"), claimlayer.DirectModel("kind + age"), claimlayer.ChainLadder()],
    ids=repr,
)
def test_model_of_format_1_scores_as_a_new_fit_does(estimator):
    claims = {"kind": ["a", "c"], "age": [30, 60], "development_age": [12, 24], "paid": [500.0, 0.0]}
    fitted = estimator.fit(claimlayer.read_book(FORMAT_1 / "study.toml"))
    stored = claimlayer.load_model(FORMAT_1 / f"{fitted.estimates['method'][0]}.json")
    np.testing.assert_allclose(stored.predict(claims)["reserve"], fitted.predict(claims)["reserve"], rtol=1e-6)


if __name__ == "__main__":
    print(*surface(), sep="\n")
