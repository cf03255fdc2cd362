"""Sweeps one claim's amounts, and hunts for a jump in the reserve."""

from dataclasses import replace

import numpy as np

from claimlayer.book.segment import summed_to_triangles

SWEPT = ("latest case reserve", "every case reserve", "one payment", "everything")


def with_claim_changed(segment, claim, swept, amount):
    """The segment with some amounts of one claim set to `amount`. The payment is that in the middle of its ages."""
    blocks = segment.blocks.sibling()
    for block in segment.blocks:
        if block.claims.start <= claim < block.claims.stop:
            block = _changed(block, claim - block.start, swept, amount)
        blocks.append(block, block.size)
    paid, incurred, counts = summed_to_triangles(segment.grid, blocks)
    return replace(segment, paid=paid, incurred=incurred, counts=counts, blocks=blocks)


def _changed(block, row, swept, amount):
    payments = np.diff(block.paid, axis=1, prepend=0.0)
    held = np.zeros(payments.shape) if block.incurred is None else block.incurred - block.paid
    is_reported = block.is_reported[row]
    if swept == "latest case reserve":
        held[row, -1] = amount
    elif swept == "every case reserve":
        held[row, is_reported] = amount
    elif swept == "one payment":
        payments[row, (is_reported.argmax() + len(is_reported)) // 2] = amount
    else:
        payments[row, is_reported] = held[row, is_reported] = amount
    paid = block.paid.copy()
    paid[row] = payments[row].cumsum()
    incurred = None
    if block.incurred is not None:
        incurred = block.incurred.copy()
        incurred[row] = paid[row] + held[row]
    return replace(block, paid=paid, incurred=incurred)


def largest_jump(reserve_at, amounts, *, rounds=12):
    """The change in the reserve that is left when the most suspicious stretch of `amounts` is cut down to nothing.

    A stretch is suspicious as far as its slope differs from both its neighbours'. It is cut in three, the third whose
    change is unlike the others' is kept, and so on. A steep slope fades with the width, and a jump does not.
    """
    reserves = [reserve_at(amount) for amount in amounts]
    slopes = np.diff(reserves) / np.diff(amounts)
    beside = np.pad(slopes, 1, mode="reflect")
    unlike = np.minimum(np.abs(slopes - beside[:-2]), np.abs(slopes - beside[2:]))
    place = int((unlike * np.diff(amounts)).argmax())
    (low, high), (at_low, at_high) = amounts[place : place + 2], reserves[place : place + 2]
    for _ in range(rounds):
        points = np.linspace(low, high, 4)
        values = [at_low, reserve_at(points[1]), reserve_at(points[2]), at_high]
        third = int(np.abs(np.diff(values) - np.median(np.diff(values))).argmax())
        (low, high), (at_low, at_high) = points[third : third + 2], values[third : third + 2]
    return abs(at_high - at_low)
