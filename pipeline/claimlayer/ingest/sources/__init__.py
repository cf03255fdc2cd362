"""Opens files, folders, workbooks, databases and data frames, and loads their columns into DuckDB.

- `table`: the `Source` that every reader returns, and the `LoadedTable` that later steps work on.
- `opening`: the table of readers, and how one is chosen. `docs/adding-a-source.md` says how to add one.
- `text_files`, `file_formats` and `databases`: the readers' functions.
"""
