"""Reads a study's files, databases and data frames into a checked Book.

The rows stay in a private DuckDB database for as long as possible, so that a source may be larger than memory.
Python decides how they are to be read, and the selects under `sql/` do the reading:

    source --open--> text or typed columns --parse--> losses --stage--> records --cut and sum--> segments --> Book
           sources/                        parsing/          layouts/records.py  layouts/, checks/

`records` is the narrow waist: one row for each dated amount, whatever the source and its layout. A fault in the data
is collected rather than raised where reading can go on, so that the user sees all faults at once.

Read the files in this order:

1. `read.py`: the whole flow in one function.
2. `stages.py`: how SQL is run, and where faults and warnings collect. `sql/__init__.py` maps the selects.
3. `sources/table.py` and `sources/opening.py`: what an opened source is, and the table of readers.
4. `parsing/data_rows.py` and `parsing/column_parser.py`: which rows are data, and how text becomes values.
5. `layouts/records.py`: from every layout to `records`.
6. `layouts/valuation.py`, then `layouts/claims.py` or `layouts/triangle_cells.py`: from `records` to segments.
7. `checks/`: the wording of faults, the control totals, and warnings about a Book that reads cleanly.

`propose/` stands apart. It uses the first steps to write a study for `claimlayer init`.
"""
