"""The LTE cells in a recording. Cell search proposes them, and their reference signals (CRS) confirm them."""

import heapq
import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.estimators.drift import steady_rates
from runtime.estimators.lock import SymbolLock
from runtime.iq import lte_signals as lte
from runtime.iq.clocks import Clocks
from runtime.iq.lte_crs import CrsEstimator
from runtime.iq.lte_search import SEARCH_S, CellSearch, Proposed
from runtime.iq.lte_subframes import Subframes
from runtime.iq.recording import Recording

#: A cell is there if its estimates agree from slot to slot by this share of their power.
_LEAST_AGREEMENT = 0.13
#: A ring of subcarriers is the cell's if it has this share of the response that the middle ones have.
_RING_SHARE = 0.1
#: That response must also be this many standard deviations of the ring's noise.
_RING_DEVIATIONS = 3.5
#: The slots that confirm a cell: those of the search, less a subframe at each end.
_SLOTS = round(SEARCH_S / lte.SLOT_S) - 4
#: A strong cell's SSS also matches many others in part, so only this many of the best proposals are tried at a time.
_MOST_TRIED = 12
#: The floor of a power that divides.
_TINY = 1e-30


class Cell(NamedTuple):
    identity: int
    framing: lte.Framing
    #: A slot of the recording in which a frame starts.
    first_slot: int
    clocks: Clocks
    #: Of a reference signal, over noise and other cells.
    snr_db: float
    #: Its bandwidth in resource blocks, as far as the recording holds it.
    blocks: int
    subframes: Subframes

    @property
    def duplex(self) -> str:
        return self.framing.duplex


def _agreement(estimates: Array) -> tuple[float, float]:
    """The power that neighbouring estimates have in common, and all the power."""
    common = abs(np.vdot(estimates[:-1], estimates[1:])) / estimates[1:].size
    power = float(row_energies(estimates.ravel())) / estimates.size
    return common, max(power, _TINY)


def _at_unit_power(estimates: Array) -> Array:
    """Each slot scaled by itself, so that a phone's strong uplink counts no more than the cell does."""
    energies = row_energies(estimates.reshape(len(estimates), -1))
    return estimates / np.sqrt(energies + _TINY)[:, None, None]


def _bandwidth(estimates: Array, subcarriers: Array) -> int:
    """In resource blocks: out to the last ring of subcarriers that holds the cell's CRS."""
    blocks_out = np.abs(subcarriers) / 6  # the narrowest band, in blocks, that reaches each subcarrier
    blocks = lte.RESOURCE_BLOCKS[0]
    in_middle, _ = _agreement(estimates[..., blocks_out <= blocks])
    for inner, outer in pairwise(lte.RESOURCE_BLOCKS):
        ring = estimates[..., (blocks_out > inner) & (blocks_out <= outer)]
        if not ring.size:
            break
        common, power = _agreement(ring)
        if common < max(_RING_SHARE * in_middle, _RING_DEVIATIONS * power / math.sqrt(ring.size)):
            break
        blocks = outer
    return blocks


def _confirmed(recording: Recording, proposed: Proposed, start_s: float) -> Cell | None:
    """The CRS also give the cell's clocks closely, its subframes, and its bandwidth. The search began at `start_s`."""
    frame_s = start_s + proposed.frame_s
    first_slot = round(frame_s / lte.SLOT_S)
    clocks = Clocks(start_s + SEARCH_S / 2, proposed.offset_hz, frame_s - first_slot * lte.SLOT_S)
    first_subframe = (round(start_s / lte.SLOT_S) - first_slot) // 2 + 1
    slots = first_slot + 2 * first_subframe + np.arange(_SLOTS)

    narrowest = CrsEstimator(recording, proposed.cell, proposed.framing, lte.RESOURCE_BLOCKS[0], clocks.offset_hz)
    estimates, heard = narrowest(clocks, slots, first_slot)
    common, power = _agreement(_at_unit_power(estimates))
    if common < _LEAST_AGREEMENT * power:
        return None

    # The clocks are corrected by the slots that the cell sends, and those are then decided again.
    is_sent = Subframes(proposed.framing.duplex)(estimates, heard, first_subframe, narrowest.symbols)
    lock = SymbolLock(narrowest.tones.scene(1))
    rates = steady_rates(lock, estimates * is_sent[:, None, None], is_sent, _SLOTS)
    clocks.correct(clocks.time_s, 0.0, 0.0, rates, narrowest.tones, lte.SLOT_S)
    estimates, heard = narrowest(clocks, slots, first_slot)
    subframes = Subframes(proposed.framing.duplex)
    is_sent = subframes(estimates, heard, first_subframe, narrowest.symbols)
    if is_sent.sum() < 2:
        return None

    common, power = _agreement(estimates[is_sent])
    if common < _LEAST_AGREEMENT * power:
        return None
    snr_db = 10 * math.log10(common / max(power - common, 1e-6 * power))

    widest = CrsEstimator(recording, proposed.cell, proposed.framing, lte.RESOURCE_BLOCKS[-1], clocks.offset_hz)
    blocks = _bandwidth(widest(clocks, slots[is_sent], first_slot)[0], widest.tones.subcarriers)
    return Cell(proposed.cell, proposed.framing, first_slot, clocks, snr_db, blocks, subframes)


def find_cells(recording: Recording, sample: int, search: CellSearch, sectors: range, offsets_hz: Array) -> list[Cell]:
    """Strongest first. `search` holds the samples from this one on."""
    cells: dict[int, Cell] = {}

    def confirm(proposals: Iterable[Proposed]) -> None:
        weakest_first = sorted(proposals, key=lambda proposed: proposed.strength)
        best_of_each = {each.cell: each for each in weakest_first if each.cell not in cells}
        for proposed in heapq.nlargest(_MOST_TRIED, best_of_each.values(), key=lambda proposed: proposed.strength):
            cell = _confirmed(recording, proposed, sample / recording.rate_hz)
            if cell:
                cells[cell.identity] = cell

    confirm(search(sectors, offsets_hz))
    if cells:
        # A strong cell's PSS has ghosts at other offsets, which outrank a weaker cell. The offset is the radio's own,
        # so all the cells share it, and a search at that offset alone has no ghosts.
        strongest = max(cells.values(), key=lambda cell: cell.snr_db)
        confirm(search(sectors, np.array([strongest.clocks.offset_hz])))
    return sorted(cells.values(), key=lambda cell: -cell.snr_db)
