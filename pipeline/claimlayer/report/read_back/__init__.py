"""The command `select`: what was typed in a workbook, added to the study file.

read_back     the whole flow
selections    the rule for what counts as a selection, and the entries that it becomes
typed_cells   reads the sheets
selected_links, selected_ultimates     find the changes on the chain ladder's sheets, and on the sheet Selection
"""
