"""Tests of what the methods assume: that speed, case adequacy, inflation and the claims have stayed as they were.

claim_evidence      what each cell's claims show: their closures, and the revisions of their case reserves
origin_evidence     what each origin's claims show: their number, and their size
triangle_evidence   what can be seen without a status: the links, and the revisions of a whole cell
detection           which evidence answers which question, and the restatement that follows
verdicts            the tests as tables, and the warning where one contradicts the headline

The weighing itself is in `claimlayer.changes`.
"""
