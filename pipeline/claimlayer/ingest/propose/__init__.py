"""Proposes a study for a file, as `claimlayer init` prints it.

The few plausible readings of the file are each tried, and judged by what comes out.

- `proposal`: the whole flow. It chooses among the readings, or asks.
- `places`, `sheet_tables`: where a table might be, among a source's files, sheets and cells.
- `titles`: what the words above a table, or a column's name, say that it holds.
- `readings`: one reading. It drafts a study, corrects it, and reads the data by it.
- `rivals`: the other ways to read a table. `many_sheets`: several sheets as one table.
- `likeness`: whether what was read looks like losses developing.
- `pairing`: finds a paid triangle's incurred one, or the claims of some payments.
- `settings`, `study_text`: the study in the making, and its text.

A draft is made by these:

- `profile`: what each column's values are: dates, ages, counts, money or words.
- `reshaping`: the columns to fill down or to join first.
- `names`: what a column's name suggests.
- `roles`: the column for each key, from those two.
- `staircase`: the columns that make a triangle's shape, whatever their headers.
- `grids`, `dated_rows`: the draft for a table with ages across, and for one with a row for each date.
- `corrections`: what only a reading shows, such as whether amounts are to date.
"""
