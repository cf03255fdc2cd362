"""Opening files, workbooks, databases and data frames."""
