"""One function over many simulated books, a core each."""

import os

import numpy as np
from joblib import Parallel, delayed

# Methods are developed on seeds below 100,000; VALIDATION_SEED and VALIDATION_BOOKS are for such trials.
FIRST_SEED = int(os.environ.get("VALIDATION_SEED", 700_000))


def over_books(function, count, *arguments, **settings):
    seeds = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("VALIDATION_BOOKS", count)))
    return np.array(Parallel(-1)(delayed(function)(seed, *arguments, **settings) for seed in seeds))


def mean_and_error(values):
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))
