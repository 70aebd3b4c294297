"""LTE's synchronisation and reference signals, with the normal cyclic prefix, as 3GPP TS 36.211 gives them."""

import math
from functools import cache

import numpy as np

from runtime.common.arrays import Array

SPACING_HZ, SLOT_S, SLOTS = 15e3, 0.5e-3, 20
#: The standard's unit of time.
TS = 1 / 30.72e6
#: When each symbol's useful part starts in its slot, and the usual cyclic prefix before it.
SYMBOL_STARTS_S, PREFIX_S = (160 + np.arange(7) * (2048 + 144)) * TS, 144 * TS
#: The bandwidths, in resource blocks of 12 subcarriers.
RESOURCE_BLOCKS, _MOST_BLOCKS = (6, 15, 25, 50, 75, 100), 110
SYNC_SUBCARRIERS = np.r_[-31:0, 1:32]
#: The (slot, symbol) of the primary and of the secondary signal, in each half of a frame.
SYNC_PLACES = {"FDD": ((0, 6), (0, 5)), "TDD": ((2, 2), (1, 6))}
#: The symbols of a slot that hold port 0's reference signals.
REFERENCE_SYMBOLS = (0, 4)
CELL_GROUPS, SECTORS = 168, 3


def start_s(slot: int, symbol: int) -> float:
    return slot * SLOT_S + SYMBOL_STARTS_S[symbol]


def primary(sector: int) -> Array:
    """Section 6.11.1: a Zadoff-Chu sequence of length 63, less its middle."""
    n = np.r_[0:31, 32:63]
    return np.exp(-1j * math.pi * (25, 29, 34)[sector] * n * (n + 1) / 63)


def _shift_register(first: Array, taps: tuple[int, ...], count: int) -> Array:
    """Bits along the last axis, each the sum of those at `taps` in the stretch of `first`'s length before it."""
    length, at_once = first.shape[-1], first.shape[-1] - max(taps)
    bits = np.zeros((*first.shape[:-1], count + at_once), np.uint8)
    bits[..., :length] = first
    for at in range(0, count - length, at_once):
        for tap in taps:
            bits[..., at + length : at + length + at_once] ^= bits[..., at + tap : at + tap + at_once]
    return bits[..., :count]


@cache
def secondaries(sector: int) -> Array:
    """Section 6.11.2: (cell groups, the two halves of a frame, 62)."""
    s, c, z = (
        1.0 - 2 * _shift_register(np.eye(5, dtype=np.uint8)[4], taps, 31) for taps in ((0, 2), (0, 3), (0, 1, 2, 4))
    )
    group, n = np.arange(CELL_GROUPS)[:, None], np.arange(31)
    q = (group + group // 30 * (group // 30 + 1) // 2) // 30
    m = group + q * (q + 1) // 2
    shifts = m % 31, (m % 31 + m // 31 + 1) % 31
    halves = [
        np.stack(
            [s[(n + a) % 31] * c[(n + sector) % 31], s[(n + b) % 31] * c[(n + sector + 3) % 31] * z[(n + a % 8) % 31]],
            -1,
        )
        for a, b in (shifts, shifts[::-1])
    ]
    return np.stack(halves, axis=1).reshape(CELL_GROUPS, 2, -1)


def references(cell: int, blocks: int) -> tuple[Array, Array]:
    """Section 6.10.1, for port 0: subcarriers (2 symbols, 2 blocks), and values (slots, 2, 2 blocks)."""
    seeds = (7 * np.arange(1, SLOTS + 1)[:, None] + REFERENCE_SYMBOLS + 1) * (2 * cell + 1) * 2**10 + 2 * cell + 1
    count, index = 1600 + 4 * _MOST_BLOCKS, np.arange(-blocks, blocks)
    gold = _shift_register(seeds[..., None] >> np.arange(31) & 1, (0, 1, 2, 3), count)
    gold ^= _shift_register(np.eye(31, dtype=np.uint8)[0], (0, 3), count)
    values = (1.0 - 2 * gold[..., 1600:]).reshape(SLOTS, 2, -1, 2) @ [1, 1j] / math.sqrt(2)
    subcarriers = 6 * index + (np.array([[0], [3]]) + cell) % 6
    return subcarriers + (subcarriers >= 0), values[..., index + _MOST_BLOCKS]  # the carrier itself is not used
