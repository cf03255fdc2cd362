"""The study that `init` proposes reads its file, and marks what it guessed."""

import itertools
import tomllib
from datetime import date

import pytest

import claimlayer
from books import history_study, total
from claimlayer.ingest.propose.proposal import propose
from small_book import CELLS, YEARS, claim_rows, grid_rows, increment, incurred, ladder, lines, paid_to_date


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


# One small book, written in many shapes and languages. Each must give the same chain ladder with no edit.


def euros(amount):
    return f"{amount:,.2f}".translate(str.maketrans(",.", ".,"))


def labelled_once(label, rows):
    return [[label if place == 0 else "", *row] for place, row in enumerate(rows)]


SHAPES = {
    "link ratios below": lines("AY,12,24,36,48,60,72", grid_rows())
    + "\n"
    + lines("AY,12-24,24-36,36-48", [[year, 1.7, 1.3, 1.1] for year in YEARS]),
    "pivot table": lines(
        "Basis,AY,12,24,36,48,60,72", labelled_once("Gross", grid_rows()) + labelled_once("Net", grid_rows(incurred))
    ),
    "split fiscal years": lines("FY,1,2,3,4,5,6", grid_rows(label=lambda year: f"{year - 10}/{year - 2009:02}")),
    "debits and credits": lines(
        "Claim No,Loss Date,Paid Date,Amount,Dr/Cr",
        [
            (n, accident, day, *entry)
            for n, accident, day, paid, _ in claim_rows()
            for entry in ((paid, "DR"), (n, "DR"), (n, "CR"))
        ],
    ),
    "negative ledger": lines(
        "Claim No,Loss Date,Paid Date,Amount", [(n, a, d, -paid) for n, a, d, paid, _ in claim_rows()]
    ),
    "claims by calendar year": lines(
        "Claim,Loss date," + ",".join(f"Paid {year}" for year in YEARS),
        [
            [f"{year}{part}", date(year, 3, 4), *(increment(year, at - year) / 2 if at >= year else 0 for at in YEARS)]
            for year, part in itertools.product(YEARS, "ab")
        ],
    ),
    "german grid": lines(
        "Anfalljahr;Jahr 1;Jahr 2;Jahr 3;Jahr 4;Jahr 5;Jahr 6", grid_rows(lambda *cell: euros(paid_to_date(*cell))), ";"
    ),
    "blank corner, increments": lines(",0,1,2,3,4,5", grid_rows(increment)),
    "zeros for the future": lines("AY,12,24,36,48,60,72", grid_rows(future=0)),
    "ages 15 and 27": lines("AY,15,27,39,51,63,75", grid_rows()),
    "numbered origins": lines("origin,1,2,3,4,5,6", grid_rows(label=lambda year: year - 2017)),
    "premium beside": lines(
        "Year,Earned premium,12,24,36,48,60,72", [[row[0], 150000, *row[1:]] for row in grid_rows()]
    ),
    "transposed": lines(
        "Age," + ",".join(map(str, YEARS)), zip(range(12, 73, 12), *(row[1:] for row in grid_rows()), strict=True)
    ),
    "calendar years across": lines(
        "Exercice," + ",".join(map(str, YEARS)),
        [[year, *(paid_to_date(year, at - year) if at >= year else "" for at in YEARS)] for year in YEARS],
    ),
    "calendar years down": lines(
        "As at," + ",".join(map(str, YEARS)),
        [[at, *(paid_to_date(year, at - year) if at >= year else "" for year in YEARS)] for at in YEARS],
    ),
    "incurred above paid": "Incurred losses\n"
    + lines("AY,12,24,36,48,60,72", grid_rows(incurred))
    + "\nPaid losses\n"
    + lines("AY,12,24,36,48,60,72", grid_rows()),
    "grid with a measure column": lines(
        "Measure,AY,12,24,36,48,60,72",
        [*(["Incurred", *row] for row in grid_rows(incurred)), *(["Paid", *row] for row in grid_rows())],
    ),
    "bare matrix": lines("", [row[1:] for row in grid_rows()], ";").lstrip(),
    "bare increments, with zeros": lines("", [row[1:] for row in grid_rows(increment, future=0)]).lstrip(),
    "origins and no header": lines("", grid_rows()).lstrip(),
    "ages and no origins": lines("N;N+1;N+2;N+3;N+4;N+5", [row[1:] for row in grid_rows()], ";"),
    "ages in words": lines("AY,first,second,third,fourth,fifth,later", grid_rows()),
    "last age open": lines("AY,12,24,36,48,60,72 and over", grid_rows()),
    "increments by interval": lines("AY,0-12,12-24,24-36,36-48,48-60,60-72", grid_rows(increment)),
    "long with no header": lines("", [(year, age, paid_to_date(year, age)) for year, age in CELLS]).lstrip(),
    "header padded with tabs": lines("paid\t\t\tyear\tdev", [(paid_to_date(*cell), *cell) for cell in CELLS], "\t"),
    "printed by R": "      dev\n" + lines("origin 1 2 3 4 5 6", grid_rows(future="NA"), "   "),
    "printed by SAS": "The SAS System    Monday, January 13, 2025\n\n"
    + lines("ACC_YR   DEV   PAID\n", [(y, a, f"{paid_to_date(y, a):,}") for y, a in CELLS], "    "),
    "prior years": lines("AY,12,24,36,48,60,72", [["2017 & prior", 5, 6, 7, 8, 9, 9], *grid_rows()]),
    "expenses first": lines(
        "AY,CY,Paid ALAE,Paid Claims", [(y, y + a, incurred(y, a) // 9, paid_to_date(y, a)) for y, a in CELLS]
    ),
    "times beside amounts": lines(
        "claim_no,occurrence_period,payment_time,payment_period,payment_size",
        [(n, a.year - 2017, d.year - 2018 + d.month / 13, d.year - 2017, paid) for n, a, d, paid, _ in claim_rows()],
    ),
    "japanese long": lines(
        "事故年度,経過年数,支払保険金", [(year, age + 1, paid_to_date(year, age)) for year, age in CELLS]
    ),
    "nameless long, with incurred and premium": lines(
        "a,b,c,d,e",
        [(incurred(year, age), 200_000 + year, 12 * age + 12, year, paid_to_date(year, age)) for year, age in CELLS],
    ),
    "spanish increments": lines(
        "Año de ocurrencia;Año de pago;Pagos;Número de siniestros",
        [(year, year + age, increment(year, age), 40 + age) for year, age in CELLS],
        ";",
    ),
    "numbered calendar periods": lines("i,t,x", [(y - 2017, y - 2017 + age, paid_to_date(y, age)) for y, age in CELLS]),
    "row numbers and counts": lines(
        "id,AccidentYear,DevelopmentYear,Paid,Incurred,Reported,Closed",
        [(n, y, y + a, paid_to_date(y, a), incurred(y, a), 50 + a, 20 + 5 * a) for n, (y, a) in enumerate(CELLS)],
    ),
    "french payments": lines(
        "N° sinistre;Date de survenance;Date de règlement;Montant réglé",
        [
            (f"S{n}", f"{accident:%d/%m/%Y}", f"{day:%d/%m/%Y}", euros(paid))
            for n, accident, day, paid, _ in claim_rows()
        ],
        ";",
    ),
    "nameless payments": lines("k,u,v,w", [(day, paid, n, accident) for n, accident, day, paid, _ in claim_rows()]),
    "nameless loss runs": lines(
        "k,u,v,w", [(f"{day.year}-12-31", to_date, n, accident) for n, accident, day, _, to_date in claim_rows()]
    ),
    "dutch loss runs": lines(
        "Peildatum|Dossier|Schadedatum|Betaald|Reserve",
        [
            (f"31-12-{day.year}", f"D{n}", f"{accident:%d-%m-%Y}", paid, 50)
            for n, accident, day, _, paid in claim_rows()
        ],
        "|",
    ),
    "payments among reserve changes": lines(
        "Claim No,Loss Date,Booked,Kind,Amount",
        [
            (n, accident, day, kind, amount)
            for n, accident, day, paid, _ in claim_rows()
            for kind, amount in (("Payment", paid), ("Reserve change", 5000 - paid))
        ],
    ),
    "claims by age": lines(
        "ClaimID,AY,Dev,Paid",
        [(n, accident.year, day.year - accident.year, paid) for n, accident, day, paid, _ in claim_rows()],
    ),
    "excel serials": lines(
        "ref,from,to,eur",
        [
            (f"R{n}", *((d - date(1899, 12, 30)).days for d in (accident, day)), paid)
            for n, accident, day, paid, _ in claim_rows()
        ],
    ),
}


def proposed(tmp_path, content):
    (tmp_path / "data.csv").write_text(content, encoding="utf-8")
    text = propose(str(tmp_path / "data.csv")).toml(tmp_path, is_ascii=True)
    (tmp_path / "study.toml").write_text(text, encoding="ascii")
    return text


def ladder_of_study(tmp_path):
    study = claimlayer.Study.load(tmp_path / "study.toml")
    return claimlayer.ChainLadder().fit(claimlayer.read_book(study)).reserve


@pytest.mark.parametrize("shape", SHAPES)
def test_proposal_gives_the_right_chain_ladder_with_no_edit(shape, tmp_path):
    text = proposed(tmp_path, SHAPES[shape])
    assert 'source = "data.csv"' in text
    assert ladder_of_study(tmp_path) == pytest.approx(ladder(), rel=1e-6), text
    assert ("GUESS" in text) == (shape == "debits and credits"), text


def test_part_year_is_marked_with_the_edit_that_gives_the_plain_chain_ladder(tmp_path):
    text = proposed(tmp_path, lines("AY,6,18,30,42,54,66", grid_rows(future=0)))
    (tmp_path / "study.toml").write_text(text.replace('last_origin = "earned"  # GUESS', 'last_origin = "whole"  #'))
    assert ladder_of_study(tmp_path) == pytest.approx(ladder())


def test_segments_are_the_columns_that_tell_triangles_apart_and_not_the_lag(tmp_path):
    rows = [
        (company, year, year + age, age + 1, paid_to_date(year, age, company), line, 1000 * company + year)
        for company, line, (year, age) in itertools.product((1, 2), ("auto", "fire"), CELLS)
    ]
    study = tomllib.loads(
        proposed(tmp_path, lines("GRCODE,AccidentYear,DevelopmentYear,DevelopmentLag,CumPaidLoss,LOB,Net", rows))
    )
    assert study["segments"] == ["GRCODE", "LOB"]
    assert ladder_of_study(tmp_path) == pytest.approx(6 * ladder())


def test_quarters_counted_as_periods_are_found_from_the_triangles_shape(tmp_path):
    rows = [(year, age, 100 * age + year) for year in range(2020, 2024) for age in range(1, 4 * (2024 - year) + 1)]
    assert tomllib.loads(proposed(tmp_path, lines("origin,dev,paid", rows)))["calendar"] == {"development": "quarter"}


@pytest.mark.parametrize(
    ("header", "origin"),
    [("Year,Quarter", "{0},{1}"), ("Year,Qtr", "{0},Q{1}"), ("origin", "{0}{1}"), ("origin", "{1}T{0}")],
)
def test_quarterly_origins_in_other_spellings(header, origin, tmp_path):
    rows = [(origin.format(2020 + (y - 2018) // 4, 1 + (y - 2018) % 4), age, paid_to_date(y, age)) for y, age in CELLS]
    assert tomllib.loads(proposed(tmp_path, lines(f"{header},dev,paid", rows)))["calendar"] == {"origin": "quarter"}
    assert ladder_of_study(tmp_path) == pytest.approx(ladder())


def test_counts_incurred_and_premium_are_proposed(tmp_path):
    losses = tomllib.loads(proposed(tmp_path, SHAPES["row numbers and counts"]))["losses"]
    assert [losses[key] for key in ("incurred", "reported_count", "closed_count")] == ["Incurred", "Reported", "Closed"]
    assert tomllib.loads(proposed(tmp_path, SHAPES["premium beside"]))["losses"]["premium"] == "Earned premium"


def test_incurred_columns_after_the_paid_ones_are_read_with_them(tmp_path):
    names = [f"{measure}_{age}" for measure in ("paid", "incurred") for age in range(12, 73, 12)]
    rows = [[*paid, *other[1:]] for paid, other in zip(grid_rows(), grid_rows(incurred), strict=True)]
    assert tomllib.loads(proposed(tmp_path, lines(",".join(["AY", *names]), rows)))["losses"]["incurred"] == names[6:]


def test_no_blind_choice_is_made_among_amounts_and_the_gap_says_what_to_put(tmp_path):
    rows = [(year, age, paid_to_date(year, age), increment(year, age) + 0.5, 7.5 * year + age) for year, age in CELLS]
    assert 'paid = "?"  # GUESS: put here the column of paid losses: x, y, z' in proposed(
        tmp_path, lines("a,b,x,y,z", rows)
    )
    with pytest.raises(claimlayer.InputError, match=r'losses.paid is still "\?"'):
        ladder_of_study(tmp_path)


def test_loss_runs_with_no_id_are_not_taken_for_payments(tmp_path):
    rows = [(f"{day.year}-12-31", accident, to_date) for _, accident, day, _, to_date in claim_rows()]
    losses = tomllib.loads(proposed(tmp_path, lines("date,accident_date,paid", rows)))["losses"]
    assert (losses["layout"], losses["claim_id"]) == ("snapshots", "?")


def test_fault_that_the_proposal_cannot_mend_heads_the_file(tmp_path):
    text = proposed(tmp_path, SHAPES["nameless payments"] + "2023-06-01,oops,7000,2018-01-13\n")
    assert "TO MEND" in text
    assert "'oops'" in text


def test_run_on_a_bare_file_does_without_what_was_only_offered(tmp_path):
    rows = [(f"F{n}", accident, day, paid) for n, accident, day, paid, _ in claim_rows()]
    (tmp_path / "x.csv").write_text(lines("file,accident_date,payment_date,paid", rows))
    proposal = propose(str(tmp_path / "x.csv"))
    assert proposal.settings["losses.claim_id"] == "file"
    assert "losses.claim_id" not in proposal.without_offers().settings
    assert not proposal.without_offers().guesses
