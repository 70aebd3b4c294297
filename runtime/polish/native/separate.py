"""The passes over a frame in C. `runtime.estimators.separate.acquire` is their reference."""

import ctypes
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import BackendError
from runtime.estimators.beams import Beams
from runtime.estimators.locate.sites import Sites
from runtime.estimators.separate.symbols import Constellation, Symbols
from runtime.estimators.separate.tags import PEAK_PATH, Acquired, Search, Tag
from runtime.estimators.separate.whitening import KNOWN_LOADING, Colour, measured_symbols, noise_dimensions
from runtime.estimators.tuning import TUNING, doubt_threshold, energy_threshold, strength_threshold
from runtime.native.declarations import declared
from runtime.native.structs import Packer, Threads, address
from runtime.polish.native.beams import packed_beams, symbol_fit
from runtime.scene import Scene

_BeamList, _Separation, _TagNumbers = map(declared, ("BeamList", "Separation", "TagNumbers"))
_Call, _Summary = declared("Call", "separate.c"), declared("Summary", "separate.c")
#: A row starts with a `TagNumbers` and a `Summary`, which are all doubles. These are places among them.
_DOUBLE = ctypes.sizeof(ctypes.c_double)
_FITTED, _PATH = _TagNumbers.noise_rms.offset // _DOUBLE, _TagNumbers.path.offset // _DOUBLE
_SUMMARY = ctypes.sizeof(_TagNumbers) // _DOUBLE
_NUMBERS = _SUMMARY + ctypes.sizeof(_Summary) // _DOUBLE
_EVIDENCE, _COLOUR = _Summary.log_evidence.offset // _DOUBLE, _Summary.colour.offset // _DOUBLE
_MOST_PEAKS = TUNING.proposed_seeds + TUNING.scanned_seeds + 1
_CONSTELLATIONS = tuple(Constellation)


def _beam_list(pack: Packer, fronts: Array, delays: Array) -> Any:
    used, starts, counts = np.unique(delays, return_index=True, return_counts=True)
    tables = (pack.array(each, np.int32) for each in (fronts, used, np.append(starts, len(fronts))))
    return _BeamList(len(fronts), len(used), counts.max(initial=0), *tables)


class _Layout:
    """A row holds a tag and its frame as they cross to and from C. One array is far cheaper than one for each part.

    Parts are slices of a row of float32: its numbers and peaks are float64, and its channel and `matched` complex64.
    """

    def __init__(self, scene: Scene, unknowns: int) -> None:
        self.peak_size = PEAK_PATH + 2 * unknowns
        sizes = [_NUMBERS, _MOST_PEAKS * self.peak_size, scene.antennas * scene.pilots, scene.symbols]
        ends = np.cumsum([0, *(2 * size for size in sizes), scene.symbols, scene.symbols - 1]).tolist()
        self.numbers, self.peaks, self.channel, self.matched, self.signs, self.bit_logits = starmap(
            slice, pairwise(ends)
        )
        self.floats = ends[-1] + 1


class NativeKernels:
    def __init__(self, beams: Beams, suppressed: bool, sites: Sites, threads: Threads) -> None:
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        pack, scene, region = self._pack, beams.scene, beams.region
        self._layout = _Layout(scene, beams.waves.unknowns)
        scan_sites = beams.sites_in(sites.lattice) if sites.lattice else None
        self._unknowns, self._about_a_path, self._region = beams.waves.unknowns, 2 + beams.waves.rank, region
        fronts, delays = np.divmod(beams.scanned, len(beams.delays))
        self._settings = _Separation(
            beams=packed_beams(pack, beams),
            symbol_fit=symbol_fit(pack, scene.symbols, suppressed),
            region=_beam_list(pack, fronts[:region], delays[:region]),
            outside=_beam_list(pack, fronts[region:], delays[region:]),
            row_fronts=pack.array(fronts, np.int32),
            row_delays=pack.array(delays, np.int32),
            priors=pack.array(beams.prior, np.float64),
            site_rows=pack.array(sites.rows, np.int32),
            scan_sites=None if scan_sites is None else pack.array(scan_sites, np.int32),
            sites=len(sites.rows),
            scan_size=sites.lattice.size if sites.lattice else 0,
            energy_threshold=energy_threshold(scene.symbols, region),
            strength_threshold=strength_threshold(scene.symbols, region),
            doubt_threshold=doubt_threshold(scene.symbols, region),
            colour_symbols=measured_symbols(scene) * suppressed,
            noise_dimensions=noise_dimensions(scene),
            known_loading=KNOWN_LOADING,
        )
        self._handle = threads.prepare("separate", self._settings, (_Separation, _Call, _TagNumbers, _Summary))

    def _run(
        self, entry: Any, frames: Array | None, rows: Array, nulls: Array | None, *more: int | None, **named: int | None
    ) -> None:
        """`more` are the call's other fields, from `null_count` on."""
        call = _Call(self._handle.pointer, address(frames), address(rows), address(nulls), len(rows), *more, **named)
        if entry(ctypes.byref(call)):
            raise BackendError(f"out of memory while working on {len(rows)} frames or tags")

    def _rows(self, count: int) -> Array:
        return np.empty((count, self._layout.floats), np.float32)

    def _tag(self, row: Array, log_evidence: float) -> Tag:
        layout, numbers = self._layout, row[self._layout.numbers].view(float)
        *fitted, noise_rms, scale, constellation = numbers[:_PATH].tolist()
        symbols, path = Symbols(row[layout.signs], *fitted), numbers[_PATH : _PATH + self._unknowns]
        channel, matched = row[layout.channel].view(np.complex64), row[layout.matched].view(np.complex64)
        return Tag(symbols, path, channel, matched, noise_rms, scale, log_evidence, _CONSTELLATIONS[int(constellation)])

    def acquire(self, frames: Array, search: Search) -> list[Acquired]:
        layout, rows, (correction, nulls, proposal, size, gate) = self._layout, self._rows(len(frames)), search
        settings = nulls.shape[1], size, gate, address(correction), *map(address, proposal or ())
        self._run(self._library.acquire_run, frames, rows, nulls if nulls.size else None, *settings)
        doubles, found = rows.view(float), []
        summaries = doubles[:, _SUMMARY:_NUMBERS].tolist()
        for first in range(0, len(rows), size):
            (_, count, evidence, more, in_doubt, *_), group = summaries[first], range(first, first + size)
            tags = [self._tag(rows[at], evidence / size) for at in group] if count else []
            peaks = doubles[first, _NUMBERS : _NUMBERS + int(count) * layout.peak_size].reshape(-1, layout.peak_size)
            logits, levels = rows[first : first + size, layout.bit_logits], [summaries[at][0] for at in group]
            colours = [Colour(*summaries[at][_COLOUR:]) for at in group]
            found.append(Acquired(tags, peaks, logits, evidence, bool(more), levels, bool(in_doubt), colours))
        return found

    def _pass(self, entry: Any, frame: Array, nulls: Array | None, tags: list[Tag], samples: Array | None) -> Array:
        """One of the passes over a frame's tags. Returns their rows."""
        rows = self._rows(len(tags))
        for row, doubles, tag in zip(rows, rows.view(float), tags, strict=True):
            row[self._layout.signs], doubles[:_FITTED] = tag.symbols.signs, tag.symbols[1:]
            doubles[_PATH : _PATH + self._unknowns] = tag.path
        frame, count = np.ascontiguousarray(frame, np.complex64), 0 if nulls is None else len(nulls)
        self._run(entry, frame, rows, nulls if count else None, count, samples=address(samples))
        return rows

    def refit(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        rows = self._pass(self._library.refit_run, frame, nulls, tags, None)
        return [self._tag(row, tag.log_evidence) for row, tag in zip(rows, tags, strict=True)]

    def cancel(self, frame: Array, tags: list[Tag]) -> Array:
        residual = np.empty(frame.shape, np.complex64)
        rows = self._pass(self._library.cancel_run, frame, None, tags, residual)
        channels, scales = rows[:, self._layout.channel].view(np.complex64), rows.view(float)[:, _FITTED : _FITTED + 2]
        for tag, channel, (noise_rms, scale) in zip(tags, channels, scales.tolist(), strict=True):
            tag.channel, tag.noise_rms, tag.scale = channel, noise_rms, scale
        return residual

    def nearby(self, frame: Array, nulls: Array, tags: list[Tag]) -> Array:
        outputs = np.full((len(tags) * self._about_a_path, len(frame)), np.nan, np.complex64)
        self._pass(self._library.nearby_run, frame, nulls, tags, outputs)
        return outputs[~np.isnan(outputs[:, 0])].T

    def nulls(self, statics: Array) -> Array:
        statics = np.ascontiguousarray(statics, np.complex64)
        nulls = np.empty((len(statics), 2, statics[0].size), np.complex64)
        call = _Call(self._handle.pointer, address(statics), count=len(statics), samples=address(nulls))
        self._library.nulls_run(ctypes.byref(call))
        return nulls

    def signs_in_colour(self, frame: Array, taken: Array) -> tuple[Array, float]:
        (row,) = rows = self._rows(1)
        frame, taken = np.ascontiguousarray(frame, np.complex64), np.ascontiguousarray(taken, float)
        self._run(self._library.signs_run, frame, rows, None, len(taken), taken=address(taken))
        return row[self._layout.signs], float(row.view(float)[_SUMMARY + _EVIDENCE])

    def energies(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        rows, energies = self._rows(len(frames)), np.zeros((len(frames), self._region), np.float32)
        settings = 0, 1, False, address(correction), None, None, None, address(energies)
        self._run(self._library.acquire_run, frames, rows, None, *settings)
        return rows.view(float)[:, _SUMMARY].copy(), energies

    def close(self) -> None:
        self._handle.close()
