"""The SQL stages, one select a file. `claimlayer.ingest.stages` runs them.

- `sources/`: questions about a source while it is opened.
- `staging/`: the relations that later selects read. Each takes its file's name, except where its header gives another.
- `checks/`: each selects the offending rows. `claimlayer.ingest.checks.faults` puts them in words.
- `marts/`: what Python fetches.

The main line runs from the parsed tables `losses` and `attributes`, which Python builds from the source's columns:

    joined or unjoined -> by_age -> records -> claim_versions -> first_versions -> claims -> amounts

Each header gives the grain, the relations read and the variables. To run a select in a console, create its inputs and
give each variable a value with `set variable`. The columns x_0, x_1, ... are the segments and covariates. `left_out` is
null for a row of data, and otherwise gives the reason. A month is counted as 12 x year + month - 1.

The variables that several selects share are:

    year_shift                          months from January to the start of the year
    origin_months, development_months   the lengths of the calendar's periods
    valuation_date, valuation_month     the date at which the data is cut, and its month
    valuation_day                       its day of the month, or 31 at any month's end
    opening_date                        the date of the first loss run or opening balance, or else the earliest date
    measure                             the column in hand: paid, incurred, case_reserve or is_open
    has_ids                             whether the study names a claim id; if not, each row is a claim
    blanks_are_unchanged                whether losses.blanks is "no_change"
"""
