"""The reserving methods. Each is one class behind one protocol, and one line in the registry.

Read in this order. Each entry imports only those above it.

    projection, process    what a method returns: the expected development, and how far an outcome may fall from it
    protocol               what a method is to the rest of the pipeline
    claim_method           the base of the methods that are fitted on individual claims
    triangles/             the chain ladder, and the other methods that need only a triangle
    trends/                the forms that a change through time may take, and how likely each is
    bayes/                 Meyers' and Verrall's models
    layers/                the layered model, M24 to M120
    claim_states/          what the next three share, as they go by whether a claim is open and what is held for it
    joint/                 payments and case reserves, projected together
    operational_time/      the number of open claims, times what each pays
    direct/                what is left to pay, regressed on what is known now
    changes/               tests for a change in the business, and the history restated without it
    ensemble/              the recommended method: a weighted mean of several, on that history
    selection, incurred    the actuary's own blend of methods, and any method on incurred losses
    registry               every method by name
    segment_analysis       one segment with its fits, each made once; `cache_keys` says how those are kept
"""
