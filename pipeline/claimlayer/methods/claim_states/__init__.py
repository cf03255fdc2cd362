"""What the methods share that go by a claim's state: whether it is open, and what is held for it.

counting     how far each claim counts, so that what moves no money moves no reserve
payments     the base of the joint model and of operational time
cell_sums    triangles of what a model counts of its claims, under any weights
volume       how many of an origin's claims have yet to make their first payment
own_tail     a tail for open claims, where no case reserve gives one
study_tail   the study's tail, in its place or on top of it
revisions    the process error, from how past claims' ultimates were revised
"""
