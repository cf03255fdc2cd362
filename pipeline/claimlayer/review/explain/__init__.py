"""Why a segment's estimates are what they are. `explanation` calls the rest.

walk            from the chain ladder to the layered reserve, in steps that add up
ensemble_walk   the same, to the ensemble
drift           how each covariate's mix moves by origin, and how its levels develop
screen          which other columns both drift and predict development
diagnostics     how well the layers fit, and which claims the reserve depends on most
"""
