"""`init` finds the losses in a workbook that was made for working in, or asks."""

import io
import sys
import tomllib

import openpyxl
import pytest

import claimlayer
from claimlayer.cli.init import init
from claimlayer.ingest.propose.proposal import best_reading
from claimlayer.ingest.propose.titles import Holds, holds_by
from small_book import CELLS, YEARS, claim_rows, grid_rows, increment, incurred, ladder, lines, paid_to_date

AGES = [12, 24, 36, 48, 60, 72]
INCURRED_TO_DATE = sum(incurred(year, 2023 - year) for year in YEARS)


def grid(amount=paid_to_date, *titles, corner="Year", ages=AGES, **keys):
    return [*([title] for title in titles), [corner, *ages], *grid_rows(amount, int, **{"future": None} | keys)]


def ratio(year, age):
    return paid_to_date(year, age + 1) / paid_to_date(year, age) if year + age < 2023 else None


def held(year, age):
    return incurred(year, age) - paid_to_date(year, age)


def other_line(year, age):
    return 5000 * (year - 2000) - 40_000 // (age + 1) ** 2


def counts(year, age):
    return 90 + year - 2018 - 40 // (age + 1)


def beside(*tables, gap=1):
    widths = [max(map(len, table)) + gap for table in tables]
    rows = [[] for _ in range(max(map(len, tables)))]
    for table, width in zip(tables, widths, strict=True):
        for at, row in enumerate(rows):
            cells = list(table[at]) if at < len(table) else []
            row += cells + [None] * (width - len(cells))
    return rows


COMPLETED = [["Year", *AGES], *([year, *(paid_to_date(year, age) for age in range(6))] for year in YEARS)]
RESULTS = [["Latest", "CDF", "Ultimate"], *([paid_to_date(y, 2023 - y), 1.5, 150_000 + y] for y in YEARS)]
AVERAGES = [["Volume weighted", 1.77, 1.29, 1.14, 1.07, 1.03], ["Selected", 1.8, 1.3, 1.1, 1.1, 1.0]]
PAYMENTS = [["Claim", "Loss date", "Paid date", "Paid"], *(row[:4] for row in claim_rows())]
DRAWS = [[row, 400.5 + row % 7, 380.25 - row % 5, 410.75] for row in range(1, 40)]

PAID_ALONE = {
    "results beside, averages below": {"CL": [*beside(grid(), RESULTS, gap=0), *AVERAGES]},
    "ratios under the same ages": {"CL": [*grid(ratio), [], *grid(), [], *grid(increment), [], *COMPLETED]},
    "away from the corner": {"CL": [[], [], *beside([[]], grid(corner=None), gap=2)]},
    "among other sheets": {"Notes": [["About"]], "Draws": DRAWS, "Counts": grid(counts), "Data": grid(increment)},
    "expenses above": {"S": [*grid(other_line, "Paid ALAE"), [], *grid(paid_to_date, "Paid losses excluding ALAE")]},
    "net beside gross": {"S": beside(grid(other_line, "Paid, net"), grid(paid_to_date, "Paid, gross of reinsurance"))},
    "a listing beside": {"S": beside(grid(paid_to_date, "Paid claims"), [["Line", "Age", "Sum"], *[["a", 12, 7]] * 9])},
    "payments beside a summary": {"S": beside(PAYMENTS, [["Year", "Claims", "Total"], *([y, 4, 9.5] for y in YEARS)])},
    "payments on two sheets": {"Part 1": PAYMENTS[:50], "Part 2": [PAYMENTS[0], *PAYMENTS[50:]]},
    "ages from N, with ratios below": {"S": [*grid(ages=["N", *(f"N+{k}" for k in range(1, 6))]), [], *grid(ratio)]},
    "a supervisor's form": {
        "S": [
            ["Year", None, *range(6)],
            [None, None, *(f"C00{k}0" for k in range(1, 7))],
            *([f"N-{2023 - y}".removesuffix("-0"), f"R{y}", *row] for y, *row in grid(increment)[1:]),
        ]
    },
    "Schedule P": {
        "S": [
            ["Years in which losses were incurred", *range(1, 7)],
            [None, *YEARS],
            *([f"{y - 2016}. {y}", *(paid_to_date(y, at - y) if at >= y else "XXX" for at in YEARS)] for y in YEARS),
        ]
    },
    "last year's sheet too": {"YE22": [row[: 7 - max(at, 1)] for at, row in enumerate(grid()[:-1])], "YE23": grid()},
    "blank rows among the origins": {"S": [*grid()[:1], [], *grid()[1:4], [], *grid()[4:], [], *grid(ratio)]},
    "origins in Chinese": {"S": [grid()[0], *([f"{year}年", *row] for year, *row in grid()[1:])]},
    "claims and their payments": {
        "Claims": [["Claim", "Loss date"], *dict.fromkeys(row[:2] for row in PAYMENTS[1:])],
        "Payments": [[row[0], *row[2:]] for row in PAYMENTS],
    },
    "a matrix under a title": {"S": [["Run-off"], [], *(row[1:] for row in grid()[1:]), [], ["f", 1.7, 1.3, 1.1]]},
}
WITH_INCURRED = {
    "side by side": {"S": beside(grid(incurred, "Reported losses", "in $"), grid(paid_to_date, "Paid losses", "in $"))},
    "on two sheets": {"Incurred": grid(incurred), "Paid": grid(increment), "Claim counts": grid(counts)},
    "named in the corner": {"S": [*grid(incurred, corner="Incurred"), *grid(corner="Paid")]},
    "case reserves": {"S": [*grid(paid_to_date, "Payments"), [], *grid(held, "Outstanding")]},
    "with no titles": {"Sheet1": grid(incurred), "Sheet2": grid()},
    "in French": {"Charges": grid(incurred), "Règlements": grid()},
}
TWO_LINES = {"S": [*grid(other_line, "Home paid"), [], *grid(paid_to_date, "Motor paid", corner="AY")]}


def workbook(folder, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def proposed(*sources):
    text = best_reading(list(map(str, sources)), {}).proposal.toml()
    return claimlayer.read_book(tomllib.loads(text)), text


def assert_right(book, text, *, has_incurred):
    assert claimlayer.ChainLadder().fit(book).reserve == pytest.approx(ladder()), text
    assert ("[incurred]" in text) == has_incurred, text
    if has_incurred:
        cells = book.triangle("incurred").drop("segment", "origin").to_numpy()
        assert sum(cells[origin, 5 - origin] for origin in range(6)) == INCURRED_TO_DATE


@pytest.mark.parametrize("shape", PAID_ALONE)
def test_paid_losses_are_found_among_the_workings(shape, tmp_path):
    assert_right(*proposed(workbook(tmp_path, PAID_ALONE[shape])), has_incurred=False)


@pytest.mark.parametrize("shape", WITH_INCURRED)
def test_incurred_losses_are_paired_with_the_paid(shape, tmp_path):
    assert_right(*proposed(workbook(tmp_path, WITH_INCURRED[shape])), has_incurred=True)


def test_two_files_are_paired_by_name_or_in_their_folder(tmp_path):
    for name, amount in (("incurred", incurred), ("paid", paid_to_date)):
        (tmp_path / f"{name}.csv").write_text(lines("AY,12,24,36,48,60,72", grid_rows(amount)))
    assert_right(*proposed(tmp_path / "incurred.csv", tmp_path / "paid.csv"), has_incurred=True)
    assert_right(*proposed(tmp_path), has_incurred=True)


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("AY,dev,paid,incurred", [(*cell, increment(*cell), incurred(*cell)) for cell in CELLS]),
        ("AY,dev,kind,value", [(*c, name, f(*c)) for c in CELLS for name, f in (("Paid", paid_to_date), ("OS", held))]),
    ],
)
def test_incurred_losses_in_the_same_table_are_read_in_their_own_way(header, rows, tmp_path):
    (tmp_path / "x.csv").write_text(lines(header, rows))
    assert_right(*proposed(tmp_path / "x.csv"), has_incurred=True)


@pytest.mark.parametrize(("cell", "value"), [((0, 1), None), ((4, 0), "2O21")])
def test_slip_in_a_grid_is_to_be_mended_and_not_cut_off(cell, value, tmp_path):
    rows = grid()
    rows[cell[0]][cell[1]] = value
    assert "TO MEND" in best_reading([str(workbook(tmp_path, {"S": rows}))], {}).proposal.toml()


def test_measures_side_by_side_under_each_age_are_not_taken_for_ages(tmp_path):
    header = [["Year", *(text for age in AGES for text in (f"{age} months", None))], [None, *["Paid", "O/S"] * 6]]
    rows = [[y, *(f(y, age) for age in range(2024 - y) for f in (paid_to_date, held))] for y in YEARS]
    book, text = proposed(workbook(tmp_path, {"S": [*header, *rows]}))
    assert_right(book, text, has_incurred=False)
    assert "case_reserve = " in text


def test_grid_titled_as_reported_gives_ibnr(tmp_path):
    book, _ = proposed(workbook(tmp_path, {"S": grid(incurred, "Cumulative reported claims", "Liability")}))
    assert any("IBNR alone" in warning for warning in book.warnings)


def test_prior_years_are_beside_the_reserve_with_their_case_reserves(tmp_path):
    sheets = {name: grid(amount) for name, amount in (("Paid", paid_to_date), ("Incurred", incurred))}
    sheets["Paid"].insert(1, ["2017 & prior", 100, 200, 300])
    sheets["Incurred"].insert(1, ["2017 & prior", 900, 800, 750])
    book, text = proposed(workbook(tmp_path, sheets))
    assert_right(book, text, has_incurred=True)
    result = claimlayer.run(tomllib.loads(text) | {"ranges": {"methods": []}})
    assert result["prior_years"].rows() == [("all", "2017 & prior", 300, 450)]
    assert "case reserves of 450.00 are beside the reserve" in result.warnings[0]


def test_two_readings_with_different_reserves_are_a_question_whose_choices_work(tmp_path):
    proposal = best_reading([str(workbook(tmp_path, TWO_LINES))], {}).proposal
    with pytest.raises(claimlayer.InputError, match=r'cells is still "\?"'):
        claimlayer.Study(**tomllib.loads(proposal.toml()))
    reserves = []
    for choice in proposal.questions[0].choices:
        edited = proposal.copy()
        edited.settings |= choice.settings
        reserves.append(claimlayer.ChainLadder().fit(claimlayer.read_book(edited.study())).reserve)
    assert reserves == pytest.approx([ladder(other_line), ladder()])


def test_at_a_terminal_it_asks_and_ends_with_the_triangle(tmp_path, monkeypatch, capsys):
    typed = io.StringIO("seven\n2\n")
    typed.isatty = lambda: True
    monkeypatch.setattr(sys, "stdin", typed)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    init([str(workbook(tmp_path, TWO_LINES))], tmp_path / "study.toml", {})
    shown = capsys.readouterr().out
    assert "Motor paid" in shown
    assert f"paid {sum(paid_to_date(year, 2023 - year) for year in YEARS):,.2f}" in shown
    assert claimlayer.ChainLadder().fit(claimlayer.read_book(tmp_path / "study.toml")).reserve == pytest.approx(
        ladder()
    )


def test_guess_that_is_still_marked_is_repeated_beside_the_reserve(tmp_path):
    init([str(workbook(tmp_path, {"S": COMPLETED}))], study := tmp_path / "study.toml", {})
    study.write_text(study.read_text() + "[ranges]\nmethods = []\n")
    claimlayer.run(study, out=tmp_path / "out")
    assert "marks as a GUESS: valuation_date = 2023-12-31" in (tmp_path / "out/report.html").read_text("utf-8")
    study.write_text(study.read_text().replace("GUESS:", ""))
    assert "guesses" not in claimlayer.run(study).record


@pytest.mark.parametrize(
    ("title", "holds"),
    [
        ("Cumulative paid loss and ALAE by payment year", Holds.PAID),
        ("Paid, net of salvage and subrogation", Holds.PAID),
        ("Quarterly report, by year paid", Holds.UNNAMED),
        ("Paid losses net of reinsurance", Holds.OTHER_PAID),
        ("Incurred (paid plus case reserves)", Holds.INCURRED),
        ("CumReportedClaims", Holds.INCURRED),
        ("Unpaid losses", Holds.CASE_RESERVES),
        ("Paid ALAE", Holds.EXPENSES),
        ("Number of claims reported", Holds.NO_LOSSES),
    ],
)
def test_title_is_read_whole(title, holds):
    assert holds_by([title]) == holds
