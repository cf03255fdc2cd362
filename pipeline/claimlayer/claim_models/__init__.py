"""The claim-level methods other than the layers. Their base is `claimlayer.claim_method`.

joint/             payments and case reserves, projected together
operational_time   payments for each open claim, by how far its origin has settled
closure            its numbers of claims
payments           the base of those two, and of the ensemble
direct             regressions of what is left to pay, from the last age back
features           what the direct model knows of a claim at an age
revisions          the process error of them all
"""
