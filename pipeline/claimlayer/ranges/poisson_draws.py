"""Poisson(1) weights for many claims and replicates, of which a large book needs ten billion.

Each is made from 16 random bits of numpy's generator PCG64DXSM, of which each replicate has a stretch of its own. The
generator is written out here, so that a processor can step through many replicates' stretches side by side. Its state
has 128 bits, held as a high and a low word, and moves on by

    state = state x multiplier + increment

The loops are compiled, and release the interpreter's lock.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from claimlayer.book.weighting import Counts
from claimlayer.numerics.arrays import Ints, compiled

_TABLE_SIZE = 2**16
_LARGEST_WEIGHT = 8  # a larger one has a chance of less than one in the table
_DRAWS_IN_WORD = 4  # 16-bit numbers in each 64 random bits
_MULTIPLIER = np.uint64(0xDA942042E4DD58B5)  # of the generator PCG64DXSM
_LOW_HALF, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)


def poisson_weights(bits: np.random.PCG64DXSM, replicates: range, n_claims: int) -> Counts:
    """Claims x replicates. Each replicate takes equally many words from `bits`, so a batch can jump to its own."""
    n_words = math.ceil(n_claims / _DRAWS_IN_WORD)
    first = bits.advance(replicates.start * n_words).state["state"]
    second = bits.advance(n_words).state["state"]
    # Many steps of the generator are one step with another multiplier and increment.
    multiplier = pow(int(_MULTIPLIER), n_words, 2**128)
    increment = (second["state"] - multiplier * first["state"]) % 2**128
    highs, lows = _states(_as_words(first["state"], multiplier, increment), len(replicates))
    weights = np.empty((n_words * _DRAWS_IN_WORD, len(replicates)), np.uint8)
    _fill(highs, lows, _as_words(first["inc"])[0], _poisson_steps(), weights)
    return weights[:n_claims]


def _as_words(*numbers: int) -> Ints:
    """Numbers x 2: the high and low words of each."""
    return np.array([divmod(number, 2**64) for number in numbers], np.uint64)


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
def _times_plus(high: Any, low: Any, multiplier: Any, added_high: Any, added_low: Any) -> tuple[Any, Any]:
    """A number of two words, times one word, plus another number. The low words' product is found in 32-bit parts."""
    a, b, c, d = low >> _HALF, low & _LOW_HALF, multiplier >> _HALF, multiplier & _LOW_HALF
    middle = a * d + (b * d >> _HALF)
    overflow = a * c + (middle >> _HALF) + ((middle & _LOW_HALF) + b * c >> _HALF)
    new_low = low * multiplier + added_low
    return high * multiplier + overflow + added_high + np.uint64(new_low < added_low), new_low


@compiled(nogil=True)
def _states(numbers: Ints, count: int) -> tuple[Ints, Ints]:
    """The high and low words of some states in a row. `numbers` has the first, the multiplier and the increment."""
    (high, low), multiplier, increment = numbers[0], numbers[1], numbers[2]
    highs, lows = np.empty(count, np.uint64), np.empty(count, np.uint64)
    for place in range(count):
        highs[place], lows[place] = high, low
        high, low = _times_plus(high, low, multiplier[1], increment[0] + low * multiplier[0], increment[1])
    return highs, lows


@compiled(nogil=True)
def _fill(highs: Ints, lows: Ints, increment: Ints, steps: Ints, weights: Counts) -> None:
    """Draw four claims' weights at a time, from a word of each replicate's generator. The states are moved on.

    A weight is how many of the steps its random number reaches, as a processor compares many at once but looks up one.
    """
    n_replicates, added_high, added_low = len(highs), increment[0], increment[1]
    words, packed = np.empty(n_replicates, np.uint64), np.empty(n_replicates, np.uint32)
    numbers, drawn = words.view(np.uint16), packed.view(np.uint8)
    for first_claim in range(0, len(weights), _DRAWS_IN_WORD):
        for replicate in range(n_replicates):
            high, low = highs[replicate], lows[replicate]
            mixed = (high ^ (high >> _HALF)) * _MULTIPLIER
            words[replicate] = (mixed ^ (mixed >> np.uint64(48))) * (low | np.uint64(1))
            highs[replicate], lows[replicate] = _times_plus(high, low, _MULTIPLIER, added_high, added_low)
        for place in range(len(numbers)):
            weight = 0
            for step in range(_LARGEST_WEIGHT):
                weight += numbers[place] >= steps[step]
            drawn[place] = weight
        for claim in range(_DRAWS_IN_WORD):
            row, shift = weights[first_claim + claim], np.uint32(8 * claim)
            for replicate in range(n_replicates):
                row[replicate] = packed[replicate] >> shift
