"""Finds what is wrong with the data, or may be.

- `faults`: runs the checks under `sql/checks/`, and puts their offending rows in words.
- `controls`: the control totals, which tie the Book to the source.
- `plausibility`: warnings about a Book that reads cleanly but may not mean what the study says.
"""
