"""Segments and backtest dates give the same figures here, in helper processes and on a cluster."""

import os
import time
from functools import partial

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import claimlayer
from books import history_study
from claimlayer.resampling import processes, runner
from claimlayer.resampling.processes import SharedWork


@pytest.fixture(scope="module")
def study():
    history = claimlayer.simulate("case-reserves", claims=900)
    source = history.study()["losses"]["source"].with_columns(line=pl.col("claim_id") % 6)
    return history_study(
        history,
        segments="line",
        losses={"source": source},
        model={"methods": ["ensemble", "chain_ladder"]},
        ranges={"methods": ["predictive", "odp"], "replicates": 20},
        large_losses={"threshold": 20_000},
    )


@pytest.fixture(scope="module", autouse=True)
def no_helpers_left():
    yield
    processes._stop_helpers()


@pytest.fixture
def helped(monkeypatch):
    """Makes this process wait until a helper has done some unit. Gives the places of those units."""
    places, next_result = [], SharedWork._next_result

    def after_a_helper(work):
        with work._changed:
            if not places:
                assert work._changed.wait_for(lambda: work._done, timeout=120)
            places.extend(place for place, _ in work._done)
        return next_result(work)

    monkeypatch.setattr(SharedWork, "_next_result", after_a_helper)
    monkeypatch.setattr(runner, "_WORTH_STARTING", 1e-9)
    monkeypatch.setattr(runner, "_WORTH_SENDING", 1e-9)
    return places


@pytest.mark.parametrize("command", [claimlayer.run, partial(claimlayer.backtest, at=[1997])])
def test_helpers_change_no_figure_and_no_warning(command, study, helped):
    shared, alone = command(study, jobs=2), command(study, jobs=1)
    assert helped
    assert shared.warnings == alone.warnings
    for name, table in alone.tables.items():
        assert_frame_equal(shared[name], table, check_exact=True)


def test_units_of_a_helper_that_dies_are_done_here(tmp_path):
    parent, died = os.getpid(), tmp_path / "died"

    def square(unit):
        if os.getpid() != parent:
            died.touch()
            os._exit(1)
        deadline = time.monotonic() + 120
        while not died.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return unit**2

    assert dict(SharedWork(square, range(9), 2).results(1)) == {unit: unit**2 for unit in range(9)}
    assert died.exists()
