"""The outside books, against the answers that come with them in ../shared/data/README.md."""

import pytest

import claimlayer
from books import NO_RANGES, OUTSIDE, column, outside_data

pytestmark = outside_data


@pytest.mark.parametrize(
    ("study", "latest", "chain_ladder"),
    [
        ("aus_injury/study.toml", 274_061_981.08, 528_627_489.89),
        ("wc_loss_run/study.toml", 18_248_969.40, 5_407_680.11),
        ("gabrielli_wuthrich/study.toml", 64_254_586, 7_582_426.80),
        ("triangles/genins.toml", 34_358_090, 18_680_855.61),
    ],
)
def test_study_runs_as_it_stands_and_matches_to_the_cent(study, latest, chain_ladder):
    result = claimlayer.run(OUTSIDE / study)
    assert column(result.estimates, "chain_ladder", "latest")[-1] == pytest.approx(latest, abs=0.005)
    assert column(result.estimates, "chain_ladder")[-1] == pytest.approx(chain_ladder, abs=0.005)
    assert result.ranges["sd"].is_finite().all()


@pytest.mark.parametrize(
    ("study", "truth", "error"), [("steady", 243_534_442, 0.043), ("inflation_shock", 534_074_820, -0.163)]
)
def test_chain_ladder_misses_the_splice_books_by_the_known_amounts(study, truth, error):
    estimates = claimlayer.run(OUTSIDE / f"splice/{study}.toml").estimates
    assert column(estimates, "chain_ladder")[-1] / truth - 1 == pytest.approx(error, abs=0.0005)


def test_late_history_in_aus_injury_is_noticed_and_history_start_mends_it():
    study = claimlayer.Study.load(OUTSIDE / "aus_injury/study.toml").replace(losses={"where": None}, ranges=NO_RANGES)
    assert any("history_start = 1993-07-01" in warning for warning in claimlayer.read_book(study).warnings)
    mended = claimlayer.run(study.replace(history_start="1993-07-01"))
    assert column(mended.estimates, "chain_ladder")[-1] == pytest.approx(528_627_489.89, abs=0.005)
    assert any("436,078,293.65" in warning for warning in mended.warnings)


def test_operational_time_is_flagged_as_known_only_after_the_fact():
    study = claimlayer.Study.load(OUTSIDE / "aus_injury/study.toml").replace(
        model={"formula": "OpTime + InjNb + Legal"}
    )
    (warning,) = [warning for warning in claimlayer.read_book(study).warnings if "after the fact" in warning]
    assert "'OpTime'" in warning


def test_meyers_200_triangles_run_as_segments():
    study = claimlayer.Study.load(OUTSIDE / "schedule_p/meyers200.toml").replace(ranges={"methods": []})
    estimates = claimlayer.run(study).estimates.filter(origin="total")
    assert len(estimates) == 201
    assert estimates.filter(segment="CA/353")["ultimate"][0] == pytest.approx(
        39_177, abs=0.5
    )  # from meyers_published.csv
