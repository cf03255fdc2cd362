"""Results as tables, files and pages.

They are made from an `Outcome`, which holds a run's tables and its record, so a folder that is read back can be shown
again. Read in this order:

    result                   the `Result` that users hold, and what saving one writes
    folder, working_folder   how the run folder is replaced safely; `files` writes and reads its tables
    words, views             the names, number formats and table layouts that all outputs share
    headline, front          the key figures, and the rest of the first page
    page/                    report.html
    workbook/                reserves.xlsx
    read_back/               takes what was typed in that workbook into the study
"""
