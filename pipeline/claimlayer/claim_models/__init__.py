"""The claim-level methods other than the layers. Their base is `claimlayer.claim_method`.

features    what the direct model knows of a claim at an age
direct      its regressions, from the last age back
revisions   its process error
"""
