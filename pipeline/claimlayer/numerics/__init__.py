"""Arrays, design matrices and a weighted Poisson solver for many replicates at once. Nothing here knows of reserving.

arrays          array types, safe division, sums by group, and compiling with Numba
frames          rows that are kept as arrays until they can be made into one data frame
levels          a covariate's values as levels
encoding        from a formula and some covariates to a design matrix; `splines` has its two curves
solver          the Poisson GLM with an offset, and its rules for data that cannot support it
curvature       the Hessian, as Newton's method uses it
quasi_newton    replicates of a fit with many rows, solved without their Hessians
kernels         the solver's compiled inner loops
ridge           relativities that are drawn toward none
learners        a scikit-learn regressor in the solver's place
"""
