"""The joint model: payments and case reserves projected together, one age at a time.

At each age a claim has a base amount, which is what its next step is taken to be in proportion to:

    State        The claim                                 Its base amount
    OPEN         is open, and has a case reserve           the case reserve
    UNRESERVED   is open and has paid, and holds none      its size
    CLOSED       has paid, and is closed                   its size
    LATE         has no money, whether reported or not     none; its origin's is the scale of the claims that have

In data with a status and no case reserves, a claim is OPEN from its first payment until it closes, and its base amount
is its size. A claim's scale is what its origin and covariates make of a usual claim, and its size is that plus its own
paid losses. So no base amount is a fixed sum of money. A claim with a tiny amount is partly in one state and partly in
another (`claim_states.counting`). The table joint_rates.csv and saved models call a base amount a "stake".

A layer takes the base amounts at one age to the payments of the next period, and to the base amounts at its end:

    payments = sum over states of base amount x rate[state, PAID]
    base amount of a state = sum over states of base amount x rate[state, that state]

Each rate is a ratio of sums over the past claims. The two that matter are OPEN's payment and its own next base amount,
both with the case reserve as the offset. Those are Poisson GLMs on the covariates, like the paper's layers. A closed
claim carries only what closed claims have gone on to cost, and the case reserves left after the last age are the tail.
With a status alone, the tail is that of `claim_states.own_tail`.

    scale.py         a claim's scale
    base_amounts.py  each claim's base amounts, and their sums under any weights
    rates.py         the layers' rates, and the roll forward
    levelling.py     how an origin's reserve is shared among its claims
    model.py         the method
    saved.py         new claims scored from a saved fit
"""
