"""Results as tables, files and pages.

Everything here is made from an `Outcome`, which holds a run's tables and its record. Nothing is fitted here, so a
folder that is read back can be shown again. Read in this order:

1. `result`: the `Result` that users hold, and what saving one writes.
2. `folder` and `files`: how the run folder is replaced safely, and how its tables are written and read.
3. `words`, `views` and `headline`: the names, number formats, table layouts and key figures that all outputs share.
4. `page`, `sections` and `blocks`: report.html, from the whole to the parts. `charts` and `fit_charts` describe each
   chart with the pieces in `vega`, and `renderer` draws it.
5. `workbook` and the modules named `*_sheet`: reserves.xlsx, and its live formulas. `long_sheets` writes its long
   tables, and `edited_workbook` keeps one that its user has saved.
6. `read_back`: takes what was typed in a workbook into the study. `selections` has the rule, `typed_cells` reads the
   sheets, and `selected_links` and `selected_ultimates` find the changes.
"""
