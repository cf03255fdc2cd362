"""The methods that need only a triangle.

Arrays are origins x ages x replicates, and a point estimate is one replicate. Read in this order:

    triangle                    a segment's triangle
    ladder                      the chain ladder's links, on which most of the rest stands
    tail, tail_curves           development past the last age
    judgement, typed_links      the settings of one segment and basis, and typed factors placed on its ages
    triangle_method             the base of a triangle method
    unpaid, earned_shares       a last origin that is not over, and a last diagonal that is short
    chain_ladder, expected_losses, constant_inflation, increment_glm, munich, berquist_sherman      the methods
    timing                      when a reserve is paid, if the method does not say
    residuals, link_variances, possible     what the ranges ask of a triangle
"""
