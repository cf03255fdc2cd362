"""The layered model of Guszcza and Lommele (2006), Loss Reserving Using Claim-Level Data.

There is one Poisson GLM, a layer, for each step in age. Layer M24 takes a claim from 12 months to 24:

    E[C24] = exp(log C12 + alpha + gamma X0 + beta1 X1 + ... + betaN XN)

`log C12` is the offset: a term whose coefficient is fixed at 1, so that development is proportional to losses to date.
With no covariates, exp(alpha) is the chain ladder's link. A layer is fitted on the claims that have reached its age,
and every younger claim is then rolled through the layers ahead of it.

An offset cannot develop a zero. So a record with nothing to date has its log offset set to 0, and an indicator set to
1, so that exp(alpha + gamma) is an amount of money. The paper has one such indicator, X0, for policies with no claim.
We call that P0, and keep the name X0 for a second one: a claim that is reported and unpaid is a different thing.

    The paper                       Here                                        See
    C(j), the target                `target`                                    cells.py: Cells.steps
    C(j-1), in the offset           `offset`, not logged; 1 from zero           cells.py: Cells.steps
    X1 ... XN                       the design of `model.formula`               columns.py: Columns
    X0, for claim-free policies     P0, on records of the kind POLICY           columns.py: Columns.observations
    (none)                          X0, on records of the kind NIL              columns.py: Columns.observations
    X0 x X1, ... (its appendix)     `model.interactions`                        columns.py: Columns
    neutralised claim variables     the median, or the commonest level          covariate_rows.py
    exp(alpha + gamma X0 + ...)     a record's `rate`                           layer.py: Layer.rates
    M24, M36, ...                   `Layer`                                     layer.py
    a bootstrap sample of claims    a weight on each claim, drawn in            ranges/weights.py
                                    and applied in                              cells.py: Cells.sums

We add three things to the paper. A second GLM in each layer gives the chance that a record leaves zero, as otherwise
it would earn its from-zero amount again in every layer (layer.py). Without policies, unreported claims come from a
chain ladder by report lag (late_reports.py). And `ibnr = "proportional"` drops both indicators, and loads all that
emerges from zero onto known losses.

Glossary:

    row         a distinct set of covariate values. Claims with the same row are alike to every layer.
    kind        what a claim or policy is at the start of a step: DEVELOPED (it has losses), NIL (it is reported, with
                nothing to date) or POLICY (no claim is reported yet). The last two are "from zero".
    record      a kind and a row. A layer's equations need only each record's sums of target and offset, so the GLM
                has one line for each record, however many claims there are.
    rate        expected target over offset: a link for DEVELOPED, and an amount of money for the other kinds.
    pooled      a kind's rate with no covariates, which stands in where the data cannot support one.
    cell        an origin, a report lag and a row: the claims that are projected together. Outside this
                package a cell is a triangle's, an origin at an age.
    holdings    what the cells hold as they roll forward: losses, nil claims and claim-free policies.
    view        whose holdings are rolled: the resampled claims', or the actual claims'.

Read in this order. The first six are the model, and the rest can wait.

    layered.py          the whole fit, step by step
    covariate_rows.py   claims and policies as rows
    cells.py            the offset and the target, and their sums under any weights
    columns.py          the design, with the indicators
    layer.py            one layer's two GLMs; the solver is in claimlayer.numerics
    roll.py             the projection

    late_reports.py     unreported claims, without policies
    fitter.py           all layers together, with inflation.py and shrinkage.py
    claim_residuals.py  each claim's error in each layer, from which come the next three
    inference.py        standard errors, and warnings
    variance.py         how much a claim's step varies
    process_error.py    how much an origin's future does
    saved.py            the fit as plain data, and new claims scored from it
    statsmodels_layer.py  a layer as a statsmodels result
"""
