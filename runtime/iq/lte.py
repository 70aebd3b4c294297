"""An LTE cell as the source. Each slot gives one estimate, from the two symbols with port 0's reference signals."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft

from runtime.common.arrays import Array, row_energies
from runtime.errors import InputError
from runtime.iq import lte_signals as lte
from runtime.iq.clocks import ClockLoop, Clocks, SourceNotFoundError
from runtime.iq.lte_search import OFFSETS_HZ, SEARCH_S, Proposed, proposals
from runtime.iq.recording import Recording
from runtime.iq.tones import Tones

LEAST_RATE_HZ, CELLS = 1.08e6, lte.CELL_GROUPS * lte.SECTORS
OTHER_SOURCES = (
    "Wi-Fi and 5G are not demodulated here: try --iq any, which needs no knowledge of the source, or bring channel "
    "estimates from a Wi-Fi card's CSI tool or from a 5G stack such as srsRAN"
)
#: Subcarriers are used up to this share of the sample rate from its middle.
_USABLE = 0.48
#: A cell is there if its estimates agree from slot to slot by this share of their power.
_LEAST_AGREEMENT = 0.13
#: A slot or a ring of subcarriers is the cell's if it has this share of the usual one's response, or of its power.
_SLOT_SHARE, _RING_SHARE, _RING_DEVIATIONS = 0.45, 0.1, 3.5
#: A cell that was lost is looked for at offsets within this of its last.
_RETURN_HZ = 6e3
#: Slots are demodulated this many samples at a time, which the cache holds.
_SAMPLES_AT_ONCE = 1 << 18


class Cell(NamedTuple):
    identity: int
    duplex: str
    #: The slot of the recording in which a frame starts.
    first_slot: int
    clocks: Clocks
    #: Of a reference signal, over noise and other cells.
    snr_db: float = math.nan
    #: Its bandwidth, as far as the recording holds it, and which slots of a frame it sends.
    blocks: int = lte.RESOURCE_BLOCKS[0]
    slots: Array = np.ones(lte.SLOTS, bool)


class _References:
    """A cell's reference signals, as far as the recording holds them."""

    def __init__(self, recording: Recording, cell: Cell) -> None:
        self._recording, rate_hz = recording, recording.rate_hz
        subcarriers, values = lte.references(cell.identity, cell.blocks)
        held = np.abs(subcarriers * lte.SPACING_HZ + cell.clocks.offset_hz) < _USABLE * rate_hz
        self._subcarriers = [each[its] for each, its in zip(subcarriers, held, strict=True)]
        self._values = [values[:, symbol, its].conj().astype(np.complex64) for symbol, its in enumerate(held)]
        self._order = np.concatenate(self._subcarriers).argsort()
        self.tones = Tones(np.concatenate(self._subcarriers)[self._order], lte.SPACING_HZ)
        #: Which of the two symbols each pilot is in.
        self.symbols = (self._order >= len(self._subcarriers[0])).astype(int)
        # Where a symbol is not a whole number of samples, its last one counts in part, and no FFT fits it.
        length = rate_hz / lte.SPACING_HZ
        self._weights = np.minimum(length - np.arange(math.ceil(length - 1e-6)), 1).astype(np.float32) / np.float32(
            length
        )
        turns = -2j * math.pi * np.arange(len(self._weights)) / length
        is_whole = math.isclose(length, len(self._weights))
        self._transforms = (
            None if is_whole else [np.exp(np.outer(turns, each)).astype(np.complex64) for each in self._subcarriers]
        )

    def _symbol(self, clocks: Clocks, slots: Array, first_slot: int, symbol: int) -> tuple[Array, Array]:
        rate_hz, subcarriers = self._recording.rate_hz, self._subcarriers[symbol]
        times_s = slots * lte.SLOT_S + lte.SYMBOL_STARTS_S[lte.REFERENCE_SYMBOLS[symbol]]
        starts = np.round((times_s + clocks.at(times_s)[1] - lte.PREFIX_S / 2) * rate_hz).astype(int)
        windows, heard = self._recording.windows(starts, len(self._weights))
        windows = windows.swapaxes(1, 2) * (self._weights * clocks.turns(np.arange(len(self._weights)), rate_hz))
        spectra = (
            windows @ self._transforms[symbol]
            if self._transforms
            else fft.fft(windows, overwrite_x=True)[..., subcarriers]
        )
        factors = clocks.undoing(times_s, starts, rate_hz, subcarriers * lte.SPACING_HZ)
        return spectra * (factors * self._values[symbol][(slots - first_slot) % lte.SLOTS])[:, None], heard

    def __call__(self, clocks: Clocks, slots: Array, first_slot: int) -> tuple[Array, Array]:
        """Estimates (slots, antennas, pilots), and whether each was heard."""
        (early, one), (late, other) = (self._symbol(clocks, slots, first_slot, symbol) for symbol in (0, 1))
        return np.concatenate([early, late], axis=2)[..., self._order] * (one & other)[:, None, None], one & other


def _agreement(estimates: Array) -> tuple[float, float]:
    """The power that neighbouring slots have in common, and all the power."""
    power = float(row_energies(estimates.ravel())) / estimates.size
    return abs(np.vdot(estimates[:-1], estimates[1:])) / estimates[1:].size, max(power, 1e-30)


def _its_slots(estimates: Array, symbols: Array, in_frame: Array) -> Array:
    """In TDD, or with multicast subframes, the cell does not send in every slot. It always does in the first two."""
    static, shares = estimates[in_frame % (lte.SLOTS // 2) < 2].mean(axis=0), []
    for symbol in (0, 1):
        gains = np.sum((estimates * static.conj())[..., symbols == symbol], axis=(1, 2)).real
        means = np.bincount(in_frame, gains, lte.SLOTS) / np.bincount(in_frame, minlength=lte.SLOTS).clip(1)
        shares.append(means / max(means[[0, 1, 10, 11]].mean(), 1e-30))
    return np.minimum(*shares) > _SLOT_SHARE


def _bandwidth(estimates: Array, subcarriers: Array) -> int:
    """In resource blocks: out to the last ring of subcarriers that holds the cell's reference signals."""
    blocks, middle = (
        lte.RESOURCE_BLOCKS[0],
        _agreement(estimates[..., np.abs(subcarriers) <= 6 * lte.RESOURCE_BLOCKS[0]])[0],
    )
    for inner, outer in pairwise(lte.RESOURCE_BLOCKS):
        ring = estimates[..., (np.abs(subcarriers) > 6 * inner) & (np.abs(subcarriers) <= 6 * outer)]
        if not ring.size:
            break
        common, power = _agreement(ring)
        if common < max(_RING_SHARE * middle, _RING_DEVIATIONS * power / math.sqrt(ring.size)):
            break
        blocks = outer
    return blocks


def _confirmed(recording: Recording, proposed: Proposed, start_s: float) -> Cell | None:
    """By its reference signals, which also give its offset closely, its slots and its bandwidth."""
    first_slot = round((frame_s := start_s + proposed.frame_s) / lte.SLOT_S)
    clocks = Clocks(start_s + SEARCH_S / 2, proposed.offset_hz, frame_s - first_slot * lte.SLOT_S)
    cell, slots = (
        Cell(proposed.cell, proposed.duplex, first_slot, clocks),
        np.arange(1, round(SEARCH_S / lte.SLOT_S) - 1),
    )
    slots += round(start_s / lte.SLOT_S)
    estimates, heard = (references := _References(recording, cell))(clocks, slots, first_slot)
    common, power = _agreement(estimates)
    if common < _LEAST_AGREEMENT * power:
        return None
    ClockLoop(references.tones)(clocks, estimates, heard, slots[0] * lte.SLOT_S, lte.SLOT_S)
    its_slots = _its_slots(estimates, references.symbols, in_frame := (slots - first_slot) % lte.SLOTS)
    if not its_slots[in_frame][1:].any():
        return None
    common, power = _agreement(estimates[its_slots[in_frame]])
    widest = _References(recording, cell._replace(blocks=lte.RESOURCE_BLOCKS[-1]))
    blocks = _bandwidth(widest(clocks, slots[its_slots[in_frame]], first_slot)[0], widest.tones.subcarriers)
    return cell._replace(
        snr_db=10 * math.log10(common / max(power - common, 1e-6 * power)), blocks=blocks, slots=its_slots
    )


def find_cells(recording: Recording, sample: int, lost: Cell | None = None) -> list[Cell]:
    """In the samples that follow this one, strongest first. A cell that was lost is looked for only where it was."""
    if recording.rate_hz < LEAST_RATE_HZ:
        raise InputError(
            f"LTE needs a sample rate of at least {LEAST_RATE_HZ / 1e6:g} MS/s, and this is {recording.rate_hz:g}"
        )
    samples = recording.opening(sample, count := round(SEARCH_S * recording.rate_hz))
    if len(samples) < count:
        raise SourceNotFoundError(f"the recording is too short: cell search takes {1e3 * SEARCH_S:g} ms")
    sectors, offsets_hz = range(lte.SECTORS), OFFSETS_HZ
    if lost:
        sectors = range(sector := lost.identity % lte.SECTORS, sector + 1)
        offsets_hz = offsets_hz[np.abs(offsets_hz - lost.clocks.offset_hz) < _RETURN_HZ]
    cells: dict[int, Cell] = {}
    for proposed in proposals(samples[:, samples.var(axis=0).argmax()], sectors, offsets_hz) if len(offsets_hz) else ():
        if proposed.cell not in cells and (cell := _confirmed(recording, proposed, sample / recording.rate_hz)):
            cells[cell.identity] = cell
    return sorted(cells.values(), key=lambda cell: -cell.snr_db)


class Lte:
    period_s = lte.SLOT_S

    def __init__(self, recording: Recording, identity: int | None) -> None:
        #: All that were found at the start, and the one that is followed.
        self.cells = find_cells(recording, recording.next_heard(0) or 0)
        chosen = [cell for cell in self.cells if identity in (None, cell.identity)]
        if not chosen and self.cells:
            found = ", ".join(str(cell.identity) for cell in self.cells)
            raise InputError(f"there is no cell {identity}, only {found}")
        if not chosen:
            raise InputError(
                f"no LTE cell was found within {OFFSETS_HZ[-1] / 1e3:g} kHz of the middle: check the tuning, the "
                f"sample rate and the gain. {OTHER_SOURCES}"
            )
        self._recording, self.cell = recording, chosen[0]
        self._references = _References(recording, self.cell)
        self.tones = self._references.tones
        self.clocks: Clocks | None = self.cell.clocks

    def find(self, sample: int) -> None:
        again = [cell for cell in find_cells(self._recording, sample, self.cell) if cell.identity == self.cell.identity]
        if not again:
            raise SourceNotFoundError(f"cell {self.cell.identity} is not there")
        self.cell = self.cell._replace(first_slot=again[0].first_slot, clocks=again[0].clocks)
        self.clocks = self.cell.clocks

    def measure(self, clocks: Clocks, first: int, count: int, step: int) -> tuple[Array, Array]:
        sums = np.zeros((count, self._recording.antennas, len(self.tones.subcarriers)), np.complex64)
        slots, counts = first * step + np.arange(count * step), np.zeros(count, np.float32)
        slots = slots[self.cell.slots[(slots - self.cell.first_slot) % lte.SLOTS]]
        at_once = math.ceil(_SAMPLES_AT_ONCE / (lte.SLOT_S * self._recording.rate_hz))
        for some in np.split(slots, range(at_once, len(slots), at_once)):
            time_s = (some[0] - 1) * lte.SLOT_S
            self._recording.release(int((time_s + clocks.at(time_s)[1]) * self._recording.rate_hz))
            estimates, heard = self._references(clocks, some, self.cell.first_slot)
            rows, starts = np.unique(some // step - first, return_index=True)
            sums[rows] += np.add.reduceat(estimates, starts)
            counts[rows] += np.add.reduceat(heard, starts, dtype=np.float32)
        return sums / np.maximum(counts, 1)[:, None, None], counts > 0
