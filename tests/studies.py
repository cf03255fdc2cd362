"""What `make validate` and `make bench` share: run studies by name, and print their tables and targets."""

import sys
import time

import polars as pl


def main(modules):
    """A study returns a table, and whether each of its targets was met. A miss makes the exit status 1."""
    studies = {study.__name__: study for module in modules for study in module.STUDIES}
    pl.Config(
        tbl_formatting="ASCII_MARKDOWN",
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=300,
        fmt_str_lengths=80,
        thousands_separator=",",
        float_precision=2,
    )
    missed = False
    for name in sys.argv[1:] or studies:
        start = time.monotonic()
        print(f"\n## {name}\n\n{studies[name].__doc__}\n", flush=True)
        table, targets = studies[name]()
        print(table)
        for target, is_met in targets.items():
            print(f"- {'met' if is_met else 'MISSED'}: {target}")
        print(f"({time.monotonic() - start:.0f} s)", flush=True)
        missed |= not all(targets.values())
    sys.exit(missed)
