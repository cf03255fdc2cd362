"""Opens files, folders, workbooks, databases and data frames, and loads their columns into DuckDB.

- `table`: the `Source` that every reader returns, and the `LoadedTable` that later steps work on.
- `opening`: the table of readers, and how one is chosen. `docs/adding-a-source.md` says how to add one.
- `folders`, `stacking`: the files that a path stands for, and their joining into one table.
- `derived`: columns that are filled down, or joined from two.
- `text_files`, `workbooks`: tables that people type, with `encodings`, `headers` and `cell_ranges`.
- `parquet_files`, `delta_tables`, `sas_files`, `file_formats`: typed files and data frames.
- `databases`, `duckdb_files`, `postgres`, `odbc`: databases, with `odbc_dialects`.
- `column_types`, `time_zones`: the typed columns that need converting.
"""
