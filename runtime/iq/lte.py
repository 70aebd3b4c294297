"""An LTE cell as the source. Each slot in which it sends its reference signals (CRS) gives one estimate."""

import logging
from dataclasses import replace

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.iq import lte_signals as lte
from runtime.iq.lte_cells import Cell, find_cells
from runtime.iq.lte_crs import CrsEstimator
from runtime.iq.lte_search import OFFSETS_HZ, SEARCH_S, CellSearch
from runtime.iq.lte_subframes import ANCHOR_SPACING
from runtime.iq.recording import Recording
from runtime.iq.source import OtherSourceError, Source, SourceNotFoundError, TooShortError

#: The narrowest cell is this wide.
LEAST_RATE_HZ = 1.08e6
OTHER_SOURCES = (
    "Wi-Fi and 5G are not demodulated here: try --iq any, which needs no knowledge of the source, or bring channel "
    "estimates from a Wi-Fi card's CSI tool or from a 5G stack such as srsRAN"
)
#: A cell that was lost is looked for within this of its last offset.
_RETURN_HZ = np.array([-4e3, 0, 4e3])
#: Slots are demodulated at most this many at a time.
_SLOTS_AT_ONCE = 100
#: A tag is read if each of its bits lasts this many times the cell's longest gap.
_GAPS_A_BIT = 3
_log = logging.getLogger("geoframe")


class Lte(Source):
    """It follows the cell of this identity, or else the strongest."""

    period_s = lte.SLOT_S
    search_interval_s = 0.25

    def __init__(self, recording: Recording, identity: int | None) -> None:
        if recording.rate_hz < LEAST_RATE_HZ:
            raise InputError(
                f"LTE needs a sample rate of at least {LEAST_RATE_HZ / 1e6:g} MS/s, and this is {recording.rate_hz:g}"
            )
        super().__init__(recording)
        self.search_samples = round(SEARCH_S * recording.rate_hz)
        self._identity = identity
        #: All that were there when the one that is followed was first found.
        self.cells: list[Cell] = []
        #: The one that is followed.
        self.cell: Cell

    def _strongest_antenna(self, sample: int) -> Array:
        self.review(sample)
        samples = self.recording.stretch(sample, self.search_samples)
        if len(samples) < self.search_samples:
            raise TooShortError(f"the recording is too short: cell search takes {1e3 * SEARCH_S:g} ms")
        return samples[:, samples.var(axis=0).argmax()]

    def _find_first(self, sample: int) -> None:
        search = CellSearch(self._strongest_antenna(sample))
        cells = find_cells(self.recording, sample, search, range(lte.SECTORS), OFFSETS_HZ)
        chosen = [cell for cell in cells if self._identity in (None, cell.identity)]
        if cells and not chosen:
            found = ", ".join(str(cell.identity) for cell in cells)
            raise OtherSourceError(f"there is no cell {self._identity}, only {found}")
        if not chosen and search.fits_better_mirrored():
            raise OtherSourceError("it holds the mirror image of an LTE cell, so I and Q are swapped: pass --conjugate")
        if not chosen:
            raise SourceNotFoundError(
                f"no LTE cell was found within {OFFSETS_HZ[-1] / 1e3:g} kHz of the middle: check the tuning, the "
                f"sample rate and the gain. {OTHER_SOURCES}"
            )
        self.cells = cells
        self.cell = cell = chosen[0]
        self._crs = CrsEstimator(self.recording, cell.identity, cell.framing, cell.blocks, cell.clocks.offset_hz)
        self.tones = self._crs.tones
        self.timing_margin_s = cell.framing.prefix_s / 2
        self._describe()

    def _describe(self) -> None:
        cell = self.cell
        prefix = ", with the extended cyclic prefix" if cell.framing.is_extended else ""
        _log.info("following LTE cell %d, which is %s%s", cell.identity, cell.duplex, prefix)
        gap_s = cell.subframes.longest_gap_s
        if cell.duplex == "TDD" and gap_s:
            self.hints["TDD"] = (
                f"this TDD cell is silent for {1e3 * gap_s:g} ms at a time, so it can carry a tag of up to about "
                f"{1 / (_GAPS_A_BIT * gap_s):.0f} bit/s"
            )
            _log.info("%s", self.hints["TDD"])

    def _find_again(self, sample: int) -> None:
        sector = self.cell.identity % lte.SECTORS
        search = CellSearch(self._strongest_antenna(sample))
        cells = find_cells(
            self.recording, sample, search, range(sector, sector + 1), self.clocks.offset_hz + _RETURN_HZ
        )
        again = [cell for cell in cells if cell.identity == self.cell.identity]
        if not again:
            raise SourceNotFoundError(f"cell {self.cell.identity} is not there")
        self.cell = self.cell._replace(first_slot=again[0].first_slot, clocks=again[0].clocks)

    def find(self, sample: int) -> None:
        if self.cells:
            self._find_again(sample)
        else:
            self._find_first(sample)
        self.clocks = replace(self.cell.clocks)

    def _slots(self, first: int, count: int) -> tuple[Array, Array]:
        """The estimates of successive slots, and whether each was both sent and heard."""
        # The subframes are decided from the anchor before these slots to the anchor after them.
        half_frame = 2 * ANCHOR_SPACING
        low = first - (first - self.cell.first_slot) % half_frame
        end = first + count
        high = end + (self.cell.first_slot + 2 - end) % half_frame
        first_sample = int(self.clocks.arrival_s(low * lte.SLOT_S) * self.recording.rate_hz)
        self.recording.release(first_sample - self.recording.history)
        estimates, heard = self._crs(self.clocks, np.arange(low, high), self.cell.first_slot)
        is_sent = self.cell.subframes(estimates, heard, (low - self.cell.first_slot) // 2, self._crs.symbols)
        estimates[~is_sent] = 0
        wanted = slice(first - low, end - low)
        return estimates[wanted], is_sent[wanted]

    def measure(self, first: int, count: int, step: int) -> tuple[Array, Array]:
        end = (first + count) * step
        parts = [self._slots(low, min(_SLOTS_AT_ONCE, end - low)) for low in range(first * step, end, _SLOTS_AT_ONCE)]
        estimates, is_sent = map(np.concatenate, zip(*parts, strict=True))
        if step == 1:
            return estimates, is_sent
        sums = estimates.reshape(count, step, *estimates.shape[1:]).sum(axis=1)
        counts = is_sent.reshape(count, step).sum(axis=1, dtype=np.float32)
        return sums / np.maximum(counts, 1)[:, None, None], counts > 0
