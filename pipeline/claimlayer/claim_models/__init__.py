"""The claim-level methods other than the layers. Their base is `claimlayer.claim_method`.

joint/             payments and case reserves, projected together
operational_time   payments for each open claim, with its parts in volume, closure, open_costs and credibility
counting           how far each claim counts in those two, so that what moves no money moves no reserve
own_tail           their tail, where no case reserve gives one
study_tail         the study's tail, in its place or on top of it
payments           the base of those two
cell_sums          triangles of what a model counts of its claims, under any weights
direct             regressions of what is left to pay, from the last age back
features           what the direct model knows of a claim at an age
revisions          the process error of them all
"""
