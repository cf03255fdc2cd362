"""Reads values as people spell them. The SQL here depends on the source's columns, so it is built at run time.

- `data_rows`: loads a table, and marks the rows that are totals, notes or excluded by `where`.
- `column_parser`: gives the SQL expression that reads a column as numbers, dates, ids or statuses.
- `numbers` and `dates`: the spellings that are understood.
- `covariates`: types the covariates and names the segments, once there is one row for each claim.
"""
