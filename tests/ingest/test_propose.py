"""The study that `init` proposes reads its file, and marks what it guessed."""

import tomllib

import pytest

import claimlayer
from books import history_study, total
from claimlayer.ingest.propose.proposal import propose


@pytest.mark.parametrize("layout", ["transactions", "wide", "snapshots", "triangle"])
def test_proposed_study_reads_each_layout_and_marks_its_guess(layout, tmp_path):
    history = claimlayer.simulate(claims=300)
    history.write(tmp_path, layout=layout)
    text = propose(str(tmp_path / "claims.csv")).toml()
    assert [line.split()[0] for line in text.splitlines() if "GUESS" in line] == ["valuation_date"]
    assert total(tomllib.loads(text), "chain_ladder") == pytest.approx(total(history_study(history), "chain_ladder"))


def test_proposal_for_unclear_names_and_dates_marks_them(tmp_path):
    (tmp_path / "x.csv").write_text("Claim No;Date of loss;Paid on;Gross cost\nA;03/04/2020;05/06/2020;1,5\n")
    proposal = propose(str(tmp_path / "x.csv"))
    assert set(proposal.guesses) == {"losses.paid", "losses.date_order"}
    assert claimlayer.read_book(tomllib.loads(proposal.toml())).triangle()["12"][0] == 1.5


def test_column_named_only_with_punctuation_gets_no_role(tmp_path):
    (tmp_path / "x.csv").write_text("#,claim_id,accident_date,payment_date,paid\n1,A,2020-04-13,2020-06-15,15\n")
    assert "#" not in tomllib.loads(propose(str(tmp_path / "x.csv")).toml())["losses"].values()
