"""reserves.xlsx.

workbook          the index, and every table as real numbers; `contents` describes them
summary_sheet, selection_sheet, ladder_sheet     the sheets of live formulas, in which an actuary selects
cells             writes a cell by its kind, so that text stays text
long_sheets       writes the rows of long tables quickly
edited_workbook   keeps a workbook that its user has saved
"""
