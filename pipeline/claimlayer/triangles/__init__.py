"""Methods and ranges that need only a triangle.

Arrays are origins x ages x replicates, and a point estimate is one replicate. Read in this order:

    triangle            a segment's triangle, and the projection that every method returns
    ladder, tail        the chain ladder's links, on which most of the rest stands
    judgement, typed_links      the settings of one segment and basis, and typed factors placed on its ages
    triangle_method     the base of a triangle method
    unpaid              a last origin that is not over, and a last diagonal that is short
    chain_ladder, expected_losses, constant_inflation, increment_glm (with glm_design)      the methods
    mack                prediction errors by formula
    residuals, odp, process     the residual bootstrap
"""
