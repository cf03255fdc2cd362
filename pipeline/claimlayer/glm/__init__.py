"""Design matrices, and a weighted Poisson solver for many replicates at once. Nothing here knows of claims.

encoding        from a formula and some covariates to a design matrix
solver          the Poisson GLM with an offset, and its rules for data that cannot support it
curvature       the Hessian, as Newton's method uses it
kernels         the compiled inner loops
learners        a scikit-learn regressor in the solver's place
"""
