"""One small book with a known chain ladder, and the pieces from which tests write it in many shapes."""

import itertools
from datetime import date

YEARS = range(2018, 2024)
PATTERN = [0.35, 0.62, 0.80, 0.91, 0.97, 1.0]


def paid_to_date(year, age, scale=1):
    """Whole amounts in an uneven triangle; `age` counts from 0."""
    return scale * round((90_000 + 7_001 * (year - 2018)) * PATTERN[age] * (1 + 0.01 * ((3 * year + 5 * age) % 4)))


def increment(year, age):
    return paid_to_date(year, age) - (paid_to_date(year, age - 1) if age else 0)


def incurred(year, age):
    return paid_to_date(year, age) + 9_000 * (5 - age)


CELLS = [(year, age) for year in YEARS for age in range(2024 - year)]


def ladder(amount=paid_to_date):
    reserve = 0
    for year in YEARS:
        ultimate = latest = amount(year, 2023 - year)
        for age in range(2023 - year, 5):
            older = range(2018, 2023 - age)
            ultimate *= sum(amount(other, age + 1) for other in older) / sum(amount(other, age) for other in older)
        reserve += ultimate - latest
    return reserve


def lines(header, rows, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in rows)]) + "\n"


def grid_rows(amount=paid_to_date, label=str, future=""):
    return [[label(year), *(amount(year, age) if year + age < 2024 else future for age in range(6))] for year in YEARS]


def claim_rows():
    """Each origin's payments split among four claims, as (id, accident, date, payment, paid to date)."""
    for (year, age), claim in itertools.product(CELLS, range(4)):
        share = (claim + 1) / 10
        accident, day = date(year, 1 + claim, 13 + claim), date(year + age, 12, 31 - 2 * claim)
        yield (
            7000 + 10 * (year - 2018) + claim,
            accident,
            day,
            increment(year, age) * share,
            paid_to_date(year, age) * share,
        )
