"""Runs the named studies, or all of them. Each prints its table and says whether its targets were met."""

import sys
import time

import polars as pl

from validation import accuracy, ranges

STUDIES = {study.__name__: study for module in (accuracy, ranges) for study in module.STUDIES}

if __name__ == "__main__":
    pl.Config(
        tbl_formatting="ASCII_MARKDOWN",
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=200,
        fmt_str_lengths=80,
        thousands_separator=",",
        float_precision=2,
    )
    missed = []
    for name in sys.argv[1:] or STUDIES:
        start = time.monotonic()
        print(f"\n## {name}\n\n{STUDIES[name].__doc__}\n", flush=True)
        table, targets = STUDIES[name]()
        print(table)
        for target, is_met in targets.items():
            print(f"- {'met' if is_met else 'MISSED'}: {target}")
        print(f"({time.monotonic() - start:.0f} s)", flush=True)
        missed += [target for target, is_met in targets.items() if not is_met]
    sys.exit(bool(missed))
