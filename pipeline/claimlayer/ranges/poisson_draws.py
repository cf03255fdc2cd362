"""Poisson(1) weights for many claims and replicates, of which a large book needs ten billion.

Each is made from 16 random bits. The loops are compiled, and release the interpreter's lock.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from claimlayer.book.weighting import Counts
from claimlayer.numerics.arrays import Ints, compiled

_TABLE_SIZE = 2**16
_LARGEST_WEIGHT = 8  # a larger one has a chance of less than one in the table
_DRAWS_IN_WORD = 4  # 16-bit numbers in each 64 random bits
_CACHE_LINE = 64  # bytes added to a row, as rows whose length is a power of two evict each other from the cache
_MULTIPLIER = np.uint64(0xDA942042E4DD58B5)  # of the generator PCG64DXSM
_LOW_HALF, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)


def poisson_weights(bits: np.random.PCG64DXSM, replicates: range, n_claims: int) -> Counts:
    """Claims x replicates. Each replicate takes equally many words from `bits`, so a batch can jump to its own."""
    n_words = math.ceil(n_claims / _DRAWS_IN_WORD)
    start = bits.advance(replicates.start * n_words).state["state"]
    generator = np.array([*divmod(start["state"], 2**64), *divmod(start["inc"], 2**64)], np.uint64)
    by_replicate = np.empty((len(replicates), math.ceil(n_claims / 8) * 8 + _CACHE_LINE), np.uint8)
    _as_poisson(generator, np.empty(n_words, np.uint64), _poisson_steps(), by_replicate)
    return _transposed(by_replicate.view(np.uint64), n_claims)


@cache
def poisson_table() -> Counts:
    """A Poisson(1) draw for each 16-bit number, which is much faster to find than to draw.

    Rounding would move the moments, so the counts of 2, 1 and 0 are chosen to make the mean and variance exactly 1.
    """
    weights = range(_LARGEST_WEIGHT + 1)
    counts = [round(_TABLE_SIZE * math.exp(-1) / math.factorial(weight)) for weight in weights]
    counts[2] = (_TABLE_SIZE - sum(weight * (weight - 1) * counts[weight] for weight in weights[3:])) // 2
    counts[1] = _TABLE_SIZE - sum(weight * counts[weight] for weight in weights[2:])
    counts[0] = _TABLE_SIZE - sum(counts[1:])
    return np.repeat(np.array(weights, np.uint8), counts)


@cache
def _poisson_steps() -> Ints:
    """The table rises by 1 at each of these numbers, so a draw is also how many of them its number reaches."""
    return np.searchsorted(poisson_table(), range(1, _LARGEST_WEIGHT + 1)).astype(np.uint16)


@compiled(nogil=True)
def _next_words(generator: Ints, words: Ints) -> None:
    """Fill `words` as numpy's PCG64DXSM would, without its cost of a call for each.

    `generator` has the high and low halves of the 128-bit state, which is moved on, and then those of its increment.
    """
    high, low, high_increment, low_increment = generator
    for place in range(len(words)):
        mixed = (high ^ (high >> _HALF)) * _MULTIPLIER
        words[place] = (mixed ^ (mixed >> np.uint64(48))) * (low | np.uint64(1))
        # state = state x multiplier + increment. What overflows from the low half's product is found in 32-bit parts.
        a, b, c, d = low >> _HALF, low & _LOW_HALF, _MULTIPLIER >> _HALF, _MULTIPLIER & _LOW_HALF
        middle = a * d + (b * d >> _HALF)
        overflow = a * c + (middle >> _HALF) + ((middle & _LOW_HALF) + b * c >> _HALF)
        low = low * _MULTIPLIER + low_increment
        high = high * _MULTIPLIER + overflow + high_increment + np.uint64(low < low_increment)
    generator[0], generator[1] = high, low


@compiled(nogil=True)
def _as_poisson(generator: Ints, words: Ints, steps: Ints, weights: Counts) -> None:
    """weights[r, i] = how many steps a random number reaches. A processor compares many at once, but looks up one."""
    numbers = words.view(np.uint16)
    for replicate in range(len(weights)):
        _next_words(generator, words)
        row = weights[replicate]
        for claim in range(len(numbers)):
            weight = 0
            for step in range(_LARGEST_WEIGHT):
                weight += numbers[claim] >= steps[step]
            row[claim] = weight


@compiled(nogil=True)
def _transposed(words: Ints, n_claims: int) -> Counts:
    """Turn replicates x words, each of which packs eight claims' weights, into claims x replicates."""
    n_replicates = len(words)
    weights = np.empty((n_claims, n_replicates), np.uint8)
    column = np.empty(n_replicates, np.uint64)
    for claim in range(n_claims):
        if claim % 8 == 0:
            for replicate in range(n_replicates):
                column[replicate] = words[replicate, claim // 8]
        row, shift = weights[claim], np.uint64(8 * (claim % 8))
        for replicate in range(n_replicates):
            row[replicate] = column[replicate] >> shift
    return weights
