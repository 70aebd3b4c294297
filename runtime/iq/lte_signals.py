"""LTE's downlink frame, and the three signals in it that are known in advance, as 3GPP TS 36.211 gives them.

    PSS    primary synchronisation signal, which gives the timing and the cell's sector (N_ID^(2))
    SSS    secondary synchronisation signal, which gives the cell's group (N_ID^(1)) and the start of a frame
    CRS    cell-specific reference signals, the pilots from which the channel is estimated

A cell's identity is 3 times its group, plus its sector.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array

#: Between subcarriers.
SPACING_HZ = 15e3
SLOT_S = 0.5e-3
#: In a frame. A subframe is two slots.
SLOTS = 20
SUBFRAMES = 10
#: The standard's unit of time, T_s.
TS = 1 / 30.72e6
CELL_GROUPS = 168
SECTORS = 3
CELLS = CELL_GROUPS * SECTORS
#: The bandwidths in MHz, by their numbers of resource blocks. A block is 12 subcarriers.
BANDWIDTHS_MHZ = {6: 1.4, 15: 3.0, 25: 5.0, 50: 10.0, 75: 15.0, 100: 20.0}
RESOURCE_BLOCKS = tuple(BANDWIDTHS_MHZ)
#: Those of the PSS and the SSS, counted from the carrier.
SYNC_SUBCARRIERS = np.r_[-31:0, 1:32]

#: A symbol without its cyclic prefix, in T_s.
_SYMBOL_TS = 2048
#: The CRS are defined for a band of this many blocks, and a cell sends the middle of them.
_MOST_BLOCKS = 110
#: The root of the PSS's Zadoff-Chu sequence, for each sector.
_PSS_ROOTS = (25, 29, 34)
#: The Gold sequence of section 7.2 starts this many bits into its two m-sequences.
_GOLD_SKIPPED = 1600


class Framing(NamedTuple):
    """Where things are in a frame. Symbols are counted within their slot."""

    #: "FDD" or "TDD".
    duplex: str
    #: Whether the cyclic prefix (CP) is the extended one, which leaves room for six symbols in a slot and not seven.
    is_extended: bool = False

    @property
    def symbols(self) -> int:
        return 6 if self.is_extended else 7

    @property
    def prefix_s(self) -> float:
        """The CP. With the normal one, a slot's first symbol has 16 T_s more."""
        return (512 if self.is_extended else 144) * TS

    @property
    def crs_symbols(self) -> tuple[int, int]:
        """Those that hold the CRS of antenna port 0."""
        return 0, self.symbols - 3

    @property
    def pss_place(self) -> tuple[int, int]:
        """The slot and the symbol, in each half of a frame."""
        return (0, self.symbols - 1) if self.duplex == "FDD" else (2, 2)

    @property
    def sss_place(self) -> tuple[int, int]:
        return (0, self.symbols - 2) if self.duplex == "FDD" else (1, self.symbols - 1)

    def start_s(self, slot: int, symbol: int) -> float:
        """When a symbol's useful part begins, after its CP. It is counted back from the slot's end."""
        later_symbols = self.symbols - 1 - symbol
        return (slot + 1) * SLOT_S - _SYMBOL_TS * TS - later_symbols * (_SYMBOL_TS * TS + self.prefix_s)


FRAMINGS = tuple(Framing(duplex, is_extended) for is_extended in (False, True) for duplex in ("FDD", "TDD"))


def pss(sector: int) -> Array:
    """Section 6.11.1: a Zadoff-Chu sequence of length 63, less its middle."""
    n = np.r_[0:31, 32:63]
    return np.exp(-1j * math.pi * _PSS_ROOTS[sector] * n * (n + 1) / 63)


def _m_sequence(first: Array, taps: tuple[int, ...], count: int) -> Array:
    """`count` bits along the last axis, which begin with `first`: x[n + length] = the sum of x[n + tap], modulo 2."""
    length = first.shape[-1]
    at_once = length - max(taps)  # so many new bits depend only on old ones
    bits = np.zeros((*first.shape[:-1], count + at_once), np.uint8)
    bits[..., :length] = first
    for n in range(0, count - length, at_once):
        for tap in taps:
            bits[..., n + length : n + length + at_once] ^= bits[..., n + tap : n + tap + at_once]
    return bits[..., :count]


@cache
def sss(sector: int) -> Array:
    """Section 6.11.2, with its letters: (cell groups, the two halves of a frame, 62) of +-1."""
    first = np.array([0, 0, 0, 0, 1])
    s = 1.0 - 2 * _m_sequence(first, (0, 2), 31)
    c = 1.0 - 2 * _m_sequence(first, (0, 3), 31)
    z = 1.0 - 2 * _m_sequence(first, (0, 1, 2, 4), 31)

    group = np.arange(CELL_GROUPS)[:, None]
    q_prime = group // 30
    q = (group + q_prime * (q_prime + 1) // 2) // 30
    m_prime = group + q * (q + 1) // 2
    m0 = m_prime % 31
    m1 = (m0 + m_prime // 31 + 1) % 31

    n = np.arange(31)
    signals = np.empty((CELL_GROUPS, 2, 62))
    for half, (even_shift, odd_shift) in enumerate([(m0, m1), (m1, m0)]):
        signals[:, half, 0::2] = s[(n + even_shift) % 31] * c[(n + sector) % 31]
        signals[:, half, 1::2] = s[(n + odd_shift) % 31] * c[(n + sector + 3) % 31] * z[(n + even_shift % 8) % 31]
    return signals


@cache
def _gold_x1(count: int) -> Array:
    """The m-sequence that is the same in every Gold sequence."""
    return _m_sequence(np.eye(31, dtype=np.uint8)[0], (0, 3), count)


def crs(cell: int, blocks: int, framing: Framing) -> tuple[Array, Array]:
    """Section 6.10.1, for port 0: subcarriers (2 symbols, 2 * blocks), and values (slots, 2 symbols, 2 * blocks)."""
    slots = np.arange(SLOTS)[:, None]
    symbols = np.array(framing.crs_symbols)
    n_cp = int(not framing.is_extended)
    c_init = 2**10 * (7 * (slots + 1) + symbols + 1) * (2 * cell + 1) + 2 * cell + n_cp

    count = _GOLD_SKIPPED + 4 * _MOST_BLOCKS
    x2 = _m_sequence((c_init[..., None] >> np.arange(31)) & 1, (0, 1, 2, 3), count)
    signs = 1.0 - 2 * (_gold_x1(count) ^ x2)[..., _GOLD_SKIPPED:]
    values = (signs[..., 0::2] + 1j * signs[..., 1::2]) / math.sqrt(2)

    from_middle = np.arange(-blocks, blocks)
    shifts = (np.array([[0], [3]]) + cell) % 6
    subcarriers = 6 * from_middle + shifts
    subcarriers += subcarriers >= 0  # the carrier itself is not used
    return subcarriers, values[..., from_middle + _MOST_BLOCKS]
