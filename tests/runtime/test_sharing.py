"""Segments and backtest dates give the same figures here, in helper processes and on a cluster."""

import os
from functools import partial

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import claimlayer
from books import history_study
from claimlayer.runtime import runner
from claimlayer.runtime.processes import in_processes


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


@pytest.fixture
def helped(monkeypatch, tmp_path):
    """Makes further processes seem worth starting. Each that does some unit leaves a file in the folder returned."""

    def noting_process(task, unit):
        (tmp_path / str(os.getpid())).touch()
        return task(unit)

    monkeypatch.setattr(runner, "in_processes", lambda task, *rest: in_processes(partial(noting_process, task), *rest))
    monkeypatch.setattr(runner, "_STARTING_SECONDS", 0.0)
    return tmp_path


@pytest.mark.parametrize("command", [claimlayer.run, partial(claimlayer.backtest, at=[1997])])
def test_helpers_change_no_figure_and_no_warning(command, study, helped):
    shared, alone = command(study, jobs=2), command(study, jobs=1)
    process_ids = {int(path.name) for path in helped.iterdir()}
    assert process_ids and os.getpid() not in process_ids
    assert shared.warnings == alone.warnings
    for name, table in alone.tables.items():
        assert_frame_equal(shared[name], table, check_exact=True)


def test_units_of_a_helper_that_dies_are_done_here(tmp_path):
    parent, died = os.getpid(), tmp_path / "died"

    def square(unit):
        if os.getpid() != parent:
            died.touch()
            os._exit(1)
        return unit**2

    assert list(in_processes(square, range(9), 2, 2)) == [unit**2 for unit in range(9)]
    assert died.exists()
