"""Design matrices and a weighted Poisson solver for many replicates at once. It knows nothing of claims."""
