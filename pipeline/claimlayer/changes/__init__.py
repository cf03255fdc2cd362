"""Changes in the business through time: whether the data shows one, and the data as it would be without it.

paths         the forms that a change may take, such as a step at some date
weighing      how likely each form is, given the cells of a triangle
restatement   a segment's claims at today's prices and today's strength of case reserves

This package knows no method. What is measured in each cell is the work of `claimlayer.analysis.assumptions`.
"""
