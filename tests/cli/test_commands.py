"""The commands, as a user runs them.

The fixture `cli` starts a real process, which is slow, so it is kept for what only a process shows: exit codes, the
two streams and worker processes. The other commands go through the same parser in this process.
"""

import hashlib
import json

import polars as pl
import pytest

import claimlayer
from books import END_1999, history_study
from claimlayer.cli.main import app

FEW_REPLICATES = 20  # these tests are of the commands, and not of the ranges' accuracy
QUICK = ("--replicates", FEW_REPLICATES, "--jobs", 1)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a scratch folder, and returns what it printed. A fault raises InputError."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = app([str(argument) for argument in arguments], prog_name="claimlayer", standalone_mode=False)
        assert not status
        return capsys.readouterr().out

    return run


def test_demo_compares_with_the_truth_and_writes_the_tables(command, tmp_path):
    shown = command("demo", *QUICK)
    truth = claimlayer.simulate().truth()["reserve"][-1]
    for part in (f"{truth:,.0f}", "chain_ladder", "90% range"):
        assert part in shown
    record = json.loads((tmp_path / "claimlayer-demo/run.json").read_text())
    assert record["format"] == 1
    assert record["settings"]["ranges"]["replicates"] == FEW_REPLICATES
    files = {"estimates.csv", "ranges.csv", "coefficients.csv", "claims.parquet", "draws.parquet"}
    assert files <= set(record["files"])


def test_simulate_check_and_run(command, cli, tmp_path):
    parameters = ("--claims", 400, "--set", "mix=0.5,0.5", "--set", "origins=5")
    command("simulate", "credit-mix-late", *parameters, "--parquet", "--out", "book")
    assert "No faults" in command("check", "book/study.toml")
    done = cli("run", "book/study.toml", "--out", "out", "--replicates", FEW_REPLICATES, "--jobs", 2, "--seed", 3)
    assert "Reserve at 1994-12-31" in done.stdout
    assert len(done.stdout.splitlines()) < 25
    assert "case_chain_ladder" in command("run", "book/study.toml", "--out", "details", "--details", *QUICK)
    saved = claimlayer.open_run(tmp_path / "out")
    history = claimlayer.simulate("credit-mix-late", claims=400, mix=0.5, origins=5)
    assert saved.estimates.equals(claimlayer.run(history_study(history), jobs=1).estimates)
    assert saved.record["settings"]["ranges"]["seed"] == 3
    hashes = [hashlib.sha256(path.read_bytes()).hexdigest() for path in (tmp_path / "book").glob("*.parquet")]
    assert sorted(source["sha256"] for source in saved.record["inputs"]) == sorted(hashes)


def test_data_file_runs_only_where_there_is_nothing_to_guess(command, tmp_path):
    payments = claimlayer.simulate(claims=300).study()["losses"]["source"]
    payments.write_csv(tmp_path / "whole.csv")
    payments.filter(pl.col("date") <= END_1999).write_csv(tmp_path / "known.csv")
    with pytest.raises(claimlayer.InputError, match="claimlayer init"):
        command("run", "whole.csv")
    assert "GUESS" in command("init", "whole.csv")
    command("init", "whole.csv", "--out", "studies/new.toml")
    assert 'source = "../whole.csv"' in (tmp_path / "studies/new.toml").read_text()
    with pytest.raises(claimlayer.InputError, match="exists already"):
        command("init", "whole.csv", "--out", "studies/new.toml")
    assert "Reserve at 1999-12-31" in command("run", "known.csv", *QUICK)


def test_fault_in_the_input_exits_2_and_writes_nothing(cli, tmp_path):
    study = claimlayer.simulate(claims=100).write(tmp_path)
    study.write_text(study.read_text().replace('paid = "paid"', 'paid = "payed"'))
    done = cli("run", study, "--out", "out", status=2)
    assert "Did you mean 'paid'?" in done.stderr
    assert not done.stdout
    assert not (tmp_path / "out").exists()


def test_unknown_scenario_is_an_input_fault_that_lists_the_scenarios(command):
    with pytest.raises(claimlayer.InputError, match="credit-mix"):
        command("simulate", "nonsense")


def test_reproduce_prints_the_papers_figures_beside_ours(command):
    # England's chain ladder reserve appears once in his column and once in ours.
    assert command("reproduce", "england", *QUICK).count("18,680,856") == 2


def test_backtest_writes_its_table(command, tmp_path):
    study = claimlayer.simulate(claims=300, origins=6).write(tmp_path / "book")
    assert "D critical" in command("backtest", study, "--at", 1993, "--at", "1994-12-31", *QUICK)
    scored = pl.read_csv(tmp_path / "claimlayer-backtest/backtest.csv")
    assert scored.columns == ["segment", "valuation_date", "method", "predicted", "actual", "percentile"]
    assert len(scored) == 2 * (2 + 4)  # two dates, each with the two default estimates and the four default ranges
