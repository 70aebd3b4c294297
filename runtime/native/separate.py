"""The passes over a frame in C. `runtime.estimators.separate.acquire` is their reference."""

import ctypes
from collections.abc import Mapping
from ctypes import c_double, c_int, c_void_p
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import BackendError
from runtime.estimators.beams import Beams
from runtime.estimators.separate.symbols import Constellation, Symbols
from runtime.estimators.separate.tags import PEAK_PATH, Acquired, Search, Tag
from runtime.estimators.tuning import TUNING, energy_threshold, strength_threshold
from runtime.native.beams import MOST_UNKNOWNS, CBeams, CSymbolFit, packed_beams, symbol_fit
from runtime.native.structs import Packer, Threads, address, struct

#: A tag's row of numbers: those of its `Symbols`, its noise_rms, its scale, its constellation, and its path.
_FITTED = len(Symbols._fields) - 1
_PATH = _FITTED + 3
_MOST_PEAKS = TUNING.proposed_seeds + TUNING.scanned_seeds + 1
_CONSTELLATIONS = tuple(Constellation)

_BeamList = struct(
    "BeamList",
    **dict.fromkeys(("count", "columns", "widest"), c_int),
    **dict.fromkeys(("fronts", "delays", "starts"), c_void_p),
)
_Separation = struct(
    "Separation",
    beams=CBeams,
    symbol_fit=CSymbolFit,
    region=_BeamList,
    outside=_BeamList,
    **dict.fromkeys(("row_fronts", "row_delays", "priors", "site_rows"), c_void_p),
    sites=c_int,
    energy_threshold=c_double,
    strength_threshold=c_double,
)
_TAG_ROWS = ("numbers", "signs", "matched", "channels")
_Call = struct(
    "Call",
    **dict.fromkeys(("separator", "frames", "correction", "nulls", "proposals"), c_void_p),
    **dict.fromkeys(("count", "group", "null_count", "gated"), c_int),
    **dict.fromkeys(("levels", "energies", "agreement", "summaries", "peaks", *_TAG_ROWS), c_void_p),
)


def _beam_list(pack: Packer, fronts: Array, delays: Array) -> Any:
    used, starts, counts = np.unique(delays, return_index=True, return_counts=True)
    tables = (pack.array(each, np.int32) for each in (fronts, used, np.append(starts, len(fronts))))
    return _BeamList(len(fronts), len(used), counts.max(initial=0), *tables)


class NativeKernels:
    def __init__(self, beams: Beams, suppressed: bool, site_rows: Array, threads: Threads) -> None:
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        pack, scene, region = self._pack, beams.scene, beams.region
        self._symbols, self._entries = scene.symbols, scene.antennas * scene.pilots
        self._unknowns, self._region = beams.waves.unknowns, region
        fronts, delays = np.divmod(beams.scanned, len(beams.delays))
        self._settings = _Separation(
            beams=packed_beams(pack, beams),
            symbol_fit=symbol_fit(pack, scene.symbols, suppressed),
            region=_beam_list(pack, fronts[:region], delays[:region]),
            outside=_beam_list(pack, fronts[region:], delays[region:]),
            row_fronts=pack.array(fronts, np.int32),
            row_delays=pack.array(delays, np.int32),
            priors=pack.array(beams.prior, np.float64),
            site_rows=pack.array(site_rows, np.int32),
            sites=len(site_rows),
            energy_threshold=energy_threshold(scene.symbols, region),
            strength_threshold=strength_threshold(scene.symbols, region),
        )
        numbers = c_double * (_PATH + MOST_UNKNOWNS)
        self._handle = threads.prepare("separate", self._settings, (_Separation, _Call, numbers))

    def _run(self, entry: Any, count: int, arrays: Mapping[str, Array | None], **sizes: int) -> None:
        addresses = {name: address(array) for name, array in arrays.items()}
        if entry(ctypes.byref(_Call(self._handle.pointer, count=count, **sizes, **addresses))):
            raise BackendError(f"out of memory while working on {count} frames or tags")

    def _empty_tags(self, count: int) -> dict[str, Array]:
        return {
            "numbers": np.zeros((count, _PATH + MOST_UNKNOWNS)),
            "signs": np.empty((count, self._symbols), np.float32),
            "matched": np.empty((count, self._symbols), np.complex64),
            "channels": np.empty((count, self._entries), np.complex64),
        }

    def _tag(self, rows: dict[str, Array], row: int, log_evidence: float) -> Tag:
        *fitted, noise_rms, scale, constellation = rows["numbers"][row, :_PATH].tolist()
        symbols, path = Symbols(rows["signs"][row], *fitted), rows["numbers"][row, _PATH : _PATH + self._unknowns]
        channel, matched = rows["channels"][row], rows["matched"][row]
        return Tag(symbols, path, channel, matched, noise_rms, scale, log_evidence, _CONSTELLATIONS[int(constellation)])

    def acquire(self, frames: Array, search: Search) -> list[Acquired]:
        count, size = len(frames), search.group
        rows, levels, summaries = self._empty_tags(count), np.empty(count), np.empty((count // size, 3))
        peaks = np.empty((count // size, _MOST_PEAKS, PEAK_PATH + 2 * self._unknowns))
        same = np.zeros((count, self._symbols - 1), np.float32)
        given = {"frames": frames, "correction": search.correction, "nulls": search.nulls, "proposals": search.proposals}
        wanted = {"levels": levels, "agreement": same, "summaries": summaries, "peaks": peaks}
        sizes = {"group": size, "null_count": search.nulls.shape[1], "gated": search.gated}
        self._run(self._library.acquire_run, count, given | wanted | rows, **sizes)
        found = []
        for index, (peak_count, evidence, more) in enumerate(summaries.tolist()):
            first, end = index * size, (index + 1) * size
            tags = [self._tag(rows, row, evidence / size) for row in range(first, end)] if peak_count else []
            its_peaks = peaks[index, : int(peak_count)]
            found.append(Acquired(tags, its_peaks, same[first:end], evidence, bool(more), levels[first:end].tolist()))
        return found

    def refit(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        rows = self._empty_tags(len(tags))
        rows["signs"][:] = [tag.symbols.signs for tag in tags]
        rows["numbers"][:, :_FITTED] = [tag.symbols[1:] for tag in tags]
        rows["numbers"][:, _PATH : _PATH + self._unknowns] = [tag.path for tag in tags]
        given = {"frames": np.ascontiguousarray(frame, np.complex64), "nulls": nulls}
        self._run(self._library.refit_run, len(tags), given | rows, null_count=len(nulls))
        return [self._tag(rows, row, tag.log_evidence) for row, tag in enumerate(tags)]

    def fit_symbols(self, matched: Array) -> Symbols:
        rows = self._empty_tags(1)
        rows["matched"][0] = matched
        self._run(self._library.symbols_run, 1, rows)
        return Symbols(rows["signs"][0], *rows["numbers"][0, :_FITTED].tolist())

    def energies(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        levels, energies = np.empty(len(frames)), np.zeros((len(frames), self._region), np.float32)
        arrays = {"frames": frames, "correction": correction, "levels": levels, "energies": energies}
        self._run(self._library.acquire_run, len(frames), arrays, group=1)
        return levels, energies

    def close(self) -> None:
        self._handle.close()
