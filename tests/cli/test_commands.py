import json

import polars as pl

import claimlayer
from books import END_1999, history_study


def test_demo_compares_with_the_truth_and_writes_the_tables(cli, tmp_path):
    shown = cli("demo", "--replicates", 100).stdout
    truth = claimlayer.simulate().truth()["reserve"][-1]
    assert all(part in shown for part in (f"{truth:,.0f}", "case_chain_ladder", "odp"))
    record = json.loads((tmp_path / "claimlayer-demo/run.json").read_text())
    assert (record["format"], record["settings"]["ranges"]["replicates"]) == (1, 100)
    assert {"estimates.csv", "ranges.csv", "coefficients.csv", "claims.parquet", "draws.parquet"} <= set(
        record["files"]
    )


def test_simulate_check_and_run(cli, tmp_path):
    cli("simulate", "credit-mix-late", "--claims", 800, "--set", "mix=0.5,0.5", "--parquet", "--out", "book")
    assert "No faults" in cli("check", "book/study.toml").stdout
    cli("run", "book/study.toml", "--out", "out", "--replicates", 50, "--jobs", 2, "--seed", 3)
    ours = claimlayer.open_run(tmp_path / "out")
    expected = claimlayer.run(history_study(claimlayer.simulate("credit-mix-late", claims=800, mix=0.5)))
    assert ours.estimates.equals(expected.estimates)
    assert [len(source["sha256"]) for source in ours.record["inputs"]] == [64, 64]


def test_data_file_runs_only_where_there_is_nothing_to_guess(cli, tmp_path):
    payments = claimlayer.simulate(claims=300).study()["losses"]["source"]
    payments.write_csv(tmp_path / "whole.csv")
    payments.filter(pl.col("date") <= END_1999).write_csv(tmp_path / "known.csv")
    assert "claimlayer init" in cli("run", "whole.csv", status=2).stderr
    assert "GUESS" in cli("init", "whole.csv").stdout
    assert "Reserve at 1999-12-31" in cli("run", "known.csv", "--replicates", 20).stdout


def test_fault_in_the_input_exits_2_and_writes_nothing(cli, tmp_path):
    study = claimlayer.simulate(claims=100).write(tmp_path)
    study.write_text(study.read_text().replace('paid = "paid"', 'paid = "payed"'))
    done = cli("run", study, "--out", "out", status=2)
    assert "Did you mean 'paid'?" in done.stderr
    assert not done.stdout
    assert not (tmp_path / "out").exists()
    assert "credit-mix" in cli("simulate", "nonsense", status=2).stderr


def test_reproduce_prints_the_papers_figures_beside_ours(cli):
    assert cli("reproduce", "england", "--replicates", 200).stdout.count("18,680,856") == 2


def test_backtest_writes_its_table(cli, tmp_path):
    study = claimlayer.simulate(claims=300).write(tmp_path / "book")
    assert "D critical" in cli("backtest", study, "--at", 1997, "--at", "1998-12-31", "--replicates", 50).stdout
    scored = pl.read_csv(tmp_path / "claimlayer-backtest/backtest.csv")
    assert scored.columns == ["segment", "valuation_date", "method", "predicted", "actual", "percentile"]
    assert len(scored) == 12
