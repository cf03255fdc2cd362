"""The recommended combination of the claim-level methods.

ensemble     the method: restate, fit the members, weigh them, and add them up
weights      the members' weights, and the sentence that explains them
model_risk   the error that comes from not knowing the right member, or the right restatement
"""
