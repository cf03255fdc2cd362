"""Tests of whether speed, case adequacy, inflation or the claims have changed, and the history without the change.

claim_evidence      what each cell's claims show: their closures, and the revisions of their case reserves
origin_evidence     what each origin's claims show: their number, and their size
triangle_evidence   what can be seen without a status: the links, and the revisions of a whole cell
detection           which evidence answers which question; `claimlayer.methods.trends` weighs it
restatement         a segment's claims at today's prices and today's strength of case reserves
"""
