"""The recommended method: a weighted mean of a few methods, each of which fails in a different way.

    reserve = sum over members of weight x the member's reserve, on the history as restated

Read in this order. docs/ensemble-specification.md has every formula and constant.

    ensemble          the method: restate, fit the members, weigh them, and add them up
    members           which methods are members, and how each is fitted
    weights           their weights, and the sentences that explain them
    incurred_ladder   the incurred chain ladder, as payments
    by_claim          how an origin's reserve is shared among its claims
    model_risk        the error that comes from not knowing the right member, or the right restatement
    tables            the members' table, and the restated triangles
    on_triangles      the simpler blend that takes its place where there are no claims

`claimlayer.review.explain.ensemble_walk` leads from the paid chain ladder to it, step by step.
"""
