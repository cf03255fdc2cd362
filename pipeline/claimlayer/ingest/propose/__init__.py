"""Proposes a study for a file, as `claimlayer init` prints it.

- `proposal`: the whole flow. It drafts a study, reads the file by it, and corrects it.
- `settings`: the study in the making, and its text.
- `profile`: what each column's values are: dates, ages, counts, money or words.
- `reshaping`: the columns to fill down or to join first.
- `names`: what a column's name suggests.
- `roles`: the column for each key, from those two.
- `grids`, `dated_rows`: the draft for a table with ages across, and for one with a row for each date.
- `corrections`: what only a reading shows, such as whether amounts are to date.
"""
