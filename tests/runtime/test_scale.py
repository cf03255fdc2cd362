"""The paths that exist for speed and size give the figures of the plain ones."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

import claimlayer
from books import history_study, random_claims
from claimlayer.api.books import data_of
from claimlayer.ingest.layouts import claims as claims_module
from claimlayer.methods.layers import columns
from claimlayer.numerics import kernels, solver
from claimlayer.ranges.weights import PoissonWeights
from claimlayer.review.run import run_study
from claimlayer.runtime.runner import open_runner
from claimlayer.runtime.spillable import SpillableList
from claimlayer.runtime.streams import Stream


def replicates(claims, **model):
    fit = claims.layered(**model)
    return fit, fit.resample(PoissonWeights(Stream(0), range(8)))[0].future.sum(axis=1)


def test_compiled_exp_is_as_accurate_as_it_says():
    for limit, error in ((5, 1e-13), (20, 1e-8)):
        values = np.linspace(-limit, limit, 10_001)
        expected = 3 * np.exp(values)
        kernels.scaled_exp(values, np.full(len(values), 3.0))
        np.testing.assert_allclose(values, expected, rtol=error)


@pytest.mark.parametrize("messy", [False, True])
def test_replicates_that_reuse_the_hessian_match_refits_on_resampled_rows(messy, monkeypatch):
    claims = random_claims(0, count=15_000, messy=messy)
    claims.covariates["score"] = np.random.default_rng(0).normal(size=15_000)
    claims, model = claims.take(claims.known), {"formula": "kind + age + score"}
    fit, settled, quick = claims.layered(**model), [], solver.solve_from_estimate
    monkeypatch.setattr(solver, "solve_from_estimate", lambda *given: settled.append(quick(*given)) or settled[-1])
    weights = PoissonWeights(Stream(0), range(4))
    ours = fit.resample(weights)[0].future[:, :, 2].sum(axis=1)
    assert len(settled) >= 4
    assert np.mean(settled) > 0.8
    copies = np.concatenate(
        [weights.of_claims(block, size)[:, 2] for block, size in enumerate(fit.segment.block_sizes)]
    )
    refit = claims.take(np.repeat(np.arange(len(copies)), copies)).layered(**model)
    np.testing.assert_allclose(ours, refit.point.future.sum(axis=(1, 2)), rtol=1e-6)


@pytest.mark.parametrize("formula", ["C(agent) + age", "C(agent) + C(branch) + kind"])
def test_many_levels_give_the_dense_solvers_figures(formula, monkeypatch):
    claims = random_claims(1, count=4000)
    claims.covariates["agent"] = np.random.default_rng(0).zipf(1.3, 4000) % 60
    claims.covariates["branch"] = claims.covariates["agent"] // 10  # aliased with the agent
    fit, sparse = replicates(claims, formula=formula)
    assert not isinstance(fit.layers[0].observations.matrix, np.ndarray)
    monkeypatch.setattr(columns, "_MANY_COLUMNS", 1000)
    np.testing.assert_allclose(sparse, replicates(claims, formula=formula)[1], rtol=1e-7)


def test_claims_that_go_to_disk_give_the_same_figures(monkeypatch):
    study = history_study(
        claimlayer.simulate("case-reserves", claims=3000), "snapshots", ranges={"methods": None, "replicates": 50}
    )
    expected = claimlayer.run(study)
    monkeypatch.setattr(claims_module, "memory_bytes", lambda _: 600_000)
    book = claimlayer.read_book(study)
    assert data_of(book).segments[0].blocks.budget.spilled_bytes > 100_000
    for name, table in claimlayer.run(book).tables.items():
        assert_frame_equal(table, expected[name], check_exact=True)


_LOCAL_ONLY = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, **_LOCAL_ONLY) as local:
        yield local


@pytest.fixture(scope="module")
def long_study():
    return history_study(
        claimlayer.simulate("credit-mix-late", claims=1000), ranges={"methods": ["case"], "replicates": 4000}
    )


def test_cluster_gives_the_local_figures_and_gets_the_claims_once(cluster, long_study, monkeypatch):
    sent, state = [], SpillableList.__getstate__
    monkeypatch.setattr(SpillableList, "__getstate__", lambda blocks: sent.append(len(blocks)) or state(blocks))
    remote = claimlayer.run(long_study, scheduler=cluster.scheduler_address)
    assert_frame_equal(remote.draws, claimlayer.run(long_study).draws, check_exact=True)
    assert 0 < len(sent) < 16  # there are 32 tasks, and each holds one or two lists of blocks


def test_small_segments_on_a_cluster_give_the_local_figures(cluster, long_study):
    study = long_study.replace(segments="credit", model={"formula": "1"}, ranges={"replicates": 20})
    remote = claimlayer.run(study, scheduler=cluster.scheduler_address)
    for name, table in claimlayer.run(study).tables.items():
        assert_frame_equal(remote[name], table, check_exact=True)


@pytest.mark.parametrize(
    ("module", "found"), [(SimpleNamespace(__version__="1.0.0"), "has claimlayer 1.0.0"), (None, "has no claimlayer")]
)
def test_worker_with_another_claimlayer_or_none_is_refused(module, found, cluster, long_study):
    def swap(dask_worker):
        import claimlayer.runtime

        dask_worker.ours = {name: sys.modules[name] for name in ("claimlayer", claimlayer.runtime.__name__)}
        sys.modules.update({"claimlayer": module, "claimlayer.runtime": None})

    with Client(cluster, set_as_default=False) as client:
        one = [min(client.nthreads())]
        client.run(swap, workers=one)
        try:
            with pytest.raises(claimlayer.InputError, match=f"{one[0]} {found}"):
                claimlayer.run(long_study, scheduler=cluster.scheduler_address)
        finally:
            client.run(lambda dask_worker: sys.modules.update(dask_worker.ours), workers=one)


def test_worker_killed_midway_changes_no_figure(cluster, long_study):
    with Client(cluster, set_as_default=False) as client:
        victims = [min(client.run(os.getpid).values())]

    def kill_once(label, done, total):
        if victims and label.startswith("Resampling claims") and 0 < done < total:
            os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))  # on Windows, SIGTERM is as abrupt

    with open_runner(None, cluster.scheduler_address, kill_once) as runner:
        remote = run_study(long_study, runner).tables["draws"]
    assert not victims
    assert_frame_equal(remote, claimlayer.run(long_study).draws, check_exact=True)


def test_cluster_that_starts_with_no_workers_is_accepted(long_study):
    study = long_study.replace(ranges={"replicates": 20})
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **_LOCAL_ONLY) as empty:
        empty.adapt(minimum=0, maximum=1, interval="100ms", wait_count=300)
        remote = claimlayer.run(study, scheduler=empty.scheduler_address)
    assert_frame_equal(remote.draws, claimlayer.run(study).draws, check_exact=True)


_KILLED_WHILE_ITS_WORKERS_WORK = """
import os, signal, time
from claimlayer.runtime.processes import in_processes
for _ in in_processes(time.sleep, [0, 600, 600], 2, 1):
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it needs process groups")
def test_workers_end_when_their_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", _KILLED_WHILE_ITS_WORKERS_WORK], start_new_session=True) as parent:
        assert parent.wait() == -signal.SIGKILL
    deadline = time.monotonic() + 60
    while running_in_group(parent.pid) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not running_in_group(parent.pid)


def running_in_group(group):
    running = []
    for process in psutil.process_iter(["status"]):
        with suppress(ProcessLookupError):
            if os.getpgid(process.pid) == group and process.info["status"] != psutil.STATUS_ZOMBIE:
                running.append(process)
    return running


@pytest.mark.skipif(os.name == "nt", reason="Windows has neither these signals nor process groups")
@pytest.mark.parametrize("signal_name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_interrupted_run_leaves_earlier_results_and_no_workers(signal_name, tmp_path):
    stop = getattr(signal, signal_name)
    study = claimlayer.simulate(claims=3000).write(tmp_path / "book")
    out = tmp_path / "results" / "out"
    claimlayer.run(history_study(claimlayer.simulate(claims=100)), out=out)
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    command = [sys.executable, "-m", "claimlayer", "run", study, "--out", out, "--replicates", "200000"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        watchdog = threading.Timer(120, run.kill)
        watchdog.start()
        assert "Resampling" in run.stderr.readline()
        run.send_signal(stop)
        assert "Traceback" not in run.stderr.read()
        watchdog.cancel()
    assert run.returncode in (128 + stop, -signal.SIGKILL if stop == signal.SIGKILL else None)
    deadline = time.monotonic() + 60  # after a SIGKILL, the chart renderer ends once it finds its input closed
    while running_in_group(run.pid) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not running_in_group(run.pid)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    assert [path.name for path in out.parent.iterdir()] == ["out"]
