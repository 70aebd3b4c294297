"""The passes over a frame that separate its tags, in C (`separate.c`).

`runtime.estimators.separate.acquire` is their reference.

Tags cross to and from C as the rows of one float32 array, which costs far less than an array for each of their parts.
A row starts with two C structures that hold only doubles: a `TagNumbers`, which describes the tag, and a `Summary`,
which describes its frame. `_Layout` gives the rest of the row.
"""

import ctypes
from collections.abc import Callable

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import BackendError
from runtime.estimators.beams import Beams
from runtime.estimators.locate.sites import Sites
from runtime.estimators.separate.symbols import Constellation, Symbols
from runtime.estimators.separate.tags import PEAK_PATH, Acquired, Search, Tag
from runtime.estimators.separate.whitening import KNOWN_LOADING, Colour, measured_symbols, noise_dimensions
from runtime.estimators.tuning import TUNING, doubt_threshold, energy_threshold, strength_threshold
from runtime.native.declarations import CStruct, declared
from runtime.native.structs import Packer, Threads, address
from runtime.polish.native.beams import packed_beams, symbol_fit
from runtime.scene import Scene

_BeamList = declared("BeamList")
_Separation = declared("Separation")
_TagNumbers = declared("TagNumbers")
_Call = declared("Call", "separate.c")
_Summary = declared("Summary", "separate.c")
#: A function of `separate.c`. It takes a pointer to a `Call`, and returns 0, or 1 when out of memory.
_Kernel = Callable[..., int]

#: The bytes in a double. The indices below are into a row that is viewed as doubles.
_DOUBLE = ctypes.sizeof(ctypes.c_double)
#: The index of the tag's `noise_rms`. Before it come the fields of `Symbols`, all but the signs.
_NOISE_RMS = _TagNumbers.noise_rms.offset // _DOUBLE
#: The index of the tag's `scale`, which comes next.
_SCALE = _TagNumbers.scale.offset // _DOUBLE
#: The index at which the tag's path starts.
_PATH = _TagNumbers.path.offset // _DOUBLE
#: The index at which the `Summary` starts.
_SUMMARY = ctypes.sizeof(_TagNumbers) // _DOUBLE
#: The index at which the peaks start, just after the `Summary`.
_PEAKS = _SUMMARY + ctypes.sizeof(_Summary) // _DOUBLE
#: The index of the frame's level, counted from the start of the `Summary`.
_SUMMARY_LEVEL = _Summary.level.offset // _DOUBLE
#: The index of the log evidence, counted from the start of the `Summary`.
_SUMMARY_EVIDENCE = _Summary.log_evidence.offset // _DOUBLE
#: The index of the noise's `Colour`, counted from the start of the `Summary`, whose last field it is.
_SUMMARY_COLOUR = _Summary.colour.offset // _DOUBLE

#: A row has room for this many peaks of the likelihood. It must equal `most_peaks` in `acquire.h`.
_MOST_PEAKS = TUNING.proposed_seeds + TUNING.scanned_seeds + 1
#: Each `Constellation` at its own number. Indexing this is faster than calling the enum.
_CONSTELLATIONS = tuple(Constellation)
#: Suppression fits a gain and a delay to each symbol, and so takes this many directions out of a channel.
_NULLS_PER_FRAME = 2


def _beam_list(pack: Packer, fronts: Array, delays: Array) -> CStruct:
    """A list of beams, grouped by delay, as a C structure.

    `fronts` and `delays`, both (beams,), are the indices of each beam's wavefront and delay. `delays` must be sorted.
    """
    distinct_delays, starts, counts = np.unique(delays, return_index=True, return_counts=True)
    return _BeamList(
        count=len(fronts),
        columns=len(distinct_delays),
        widest=counts.max(initial=0),
        fronts=pack.array(fronts, np.int32),
        delays=pack.array(distinct_delays, np.int32),
        starts=pack.array(np.append(starts, len(fronts)), np.int32),
    )


def _separation(pack: Packer, beams: Beams, suppressed: bool, sites: Sites) -> CStruct:
    """The settings of separation, as a C structure. `pack` holds its arrays, and must live as long as it is used."""
    scene = beams.scene
    # Of the beams that are scanned, the first `region` cover the tag's region, and the others lie outside it.
    region = beams.region
    fronts, delays = np.divmod(beams.scanned, len(beams.delays))

    # A network's scan of its lattice can stand in for C's own, if each of the region's beams is a site of that lattice.
    scan_sites = None
    scan_size = 0
    if sites.lattice:
        scan_sites = beams.sites_in(sites.lattice)
        scan_size = sites.lattice.size

    return _Separation(
        beams=packed_beams(pack, beams),
        symbol_fit=symbol_fit(pack, scene.symbols, mean_removed=suppressed),
        region=_beam_list(pack, fronts[:region], delays[:region]),
        outside=_beam_list(pack, fronts[region:], delays[region:]),
        row_fronts=pack.array(fronts, np.int32),
        row_delays=pack.array(delays, np.int32),
        priors=pack.array(beams.prior, np.float64),
        site_rows=pack.array(sites.rows, np.int32),
        scan_sites=None if scan_sites is None else pack.array(scan_sites, np.int32),
        sites=len(sites.rows),
        scan_size=scan_size,
        energy_threshold=energy_threshold(scene.symbols, region),
        strength_threshold=strength_threshold(scene.symbols, region),
        doubt_threshold=doubt_threshold(scene.symbols, region),
        colour_symbols=measured_symbols(scene) if suppressed else 0,
        noise_dimensions=noise_dimensions(scene),
        known_loading=KNOWN_LOADING,
    )


def _after(part: slice, length: int) -> slice:
    """The slice of this length that starts where `part` stops."""
    return slice(part.stop, part.stop + length)


class _Layout:
    """Where each part lies in a row of float32. It must agree with `row_of` in `separate.c`.

    A float64 or a complex64 takes two places in the row.
    """

    def __init__(self, scene: Scene, unknowns: int) -> None:
        #: The doubles in one peak: its log evidence, its amplitude, its path, and that path's variances.
        self.peak_size = PEAK_PATH + 2 * unknowns
        #: float64: the `TagNumbers` and the `Summary`.
        self.numbers = slice(0, 2 * _PEAKS)
        #: (most peaks, peak size) float64: the peaks of the likelihood.
        self.peaks = _after(self.numbers, 2 * _MOST_PEAKS * self.peak_size)
        #: (entries,) complex64: the tag's channel.
        self.channel = _after(self.peaks, 2 * scene.antennas * scene.pilots)
        #: (symbols,) complex64: the output of its matched filter.
        self.matched = _after(self.channel, 2 * scene.symbols)
        #: (symbols,) the posterior mean of each symbol's sign.
        self.signs = _after(self.matched, scene.symbols)
        #: (symbols - 1,) the log-likelihood ratio of each bit.
        self.bit_logits = _after(self.signs, scene.symbols - 1)
        #: The length of a row. One spare float makes it a whole number of doubles.
        self.floats = self.bit_logits.stop + 1


class NativeKernels:
    """The `FrameKernels` that run in C. Calls must not overlap.

    A frame is (symbols, antennas, pilots) complex64. Its nulls, (count, entries) complex64, are the orthonormal
    directions that suppression took out of it.
    """

    def __init__(self, beams: Beams, suppressed: bool, sites: Sites, threads: Threads) -> None:
        self._library = threads.library
        # C keeps pointers to the threads, the packed arrays and the settings, so this object keeps them alive.
        self._threads = threads
        self._pack = Packer()
        self._settings = _separation(self._pack, beams, suppressed, sites)
        self._handle = threads.prepare("separate", self._settings, (_Separation, _Call, _TagNumbers, _Summary))

        self._layout = _Layout(beams.scene, beams.waves.unknowns)
        #: The number of values in a path.
        self._unknowns = beams.waves.unknowns
        #: The most beams that `nearby` gives for one tag.
        self._beams_per_path = 2 + beams.waves.rank
        #: The number of beams that cover the tag's region.
        self._region = beams.region

    def _run(self, kernel: _Kernel, call: CStruct) -> None:
        out_of_memory = kernel(ctypes.byref(call))
        if out_of_memory:
            raise BackendError(f"out of memory while working on {call.count} frames or tags")

    def _empty_rows(self, count: int) -> Array:
        return np.empty((count, self._layout.floats), np.float32)

    def _read_tag(self, row: Array, log_evidence: float) -> Tag:
        """The tag that C wrote into a row. Its arrays are views of that row."""
        layout = self._layout
        numbers = row[layout.numbers].view(float)
        *symbol_fields, noise_rms, scale, constellation = numbers[:_PATH].tolist()
        symbols = Symbols(row[layout.signs], *symbol_fields)
        path = numbers[_PATH : _PATH + self._unknowns]
        channel = row[layout.channel].view(np.complex64)
        matched = row[layout.matched].view(np.complex64)
        return Tag(symbols, path, channel, matched, noise_rms, scale, log_evidence, _CONSTELLATIONS[int(constellation)])

    def acquire(self, frames: Array, search: Search) -> list[Acquired]:
        """Find the strongest tag in each group of C-contiguous frames (count, symbols, antennas, pilots)."""
        correction, nulls, proposal, group_size, gate = search
        null_count = nulls.shape[1]
        # The addresses of a network's posteriors, levels and scans. Fields of a call that are not given are null.
        proposal_addresses = map(address, proposal) if proposal else ()
        rows = self._empty_rows(len(frames))
        # The fields go in C's order, which is faster than by name.
        call = _Call(
            self._handle.pointer,
            address(frames),
            address(rows),
            address(nulls) if nulls.size else None,
            len(rows),
            null_count,
            group_size,
            gate,
            address(correction),
            *proposal_addresses,
        )
        self._run(self._library.acquire_run, call)
        return self._read_groups(rows, group_size)

    def _read_groups(self, rows: Array, group_size: int) -> list[Acquired]:
        """What C found in each group of consecutive frames, from a row for each frame."""
        layout = self._layout
        doubles = rows.view(float)
        summaries = doubles[:, _SUMMARY:_PEAKS].tolist()
        found = []
        for first in range(0, len(rows), group_size):
            end = first + group_size
            # What belongs to the whole group is in the row of its first frame.
            _, peak_count, log_evidence, more, in_doubt, *_ = summaries[first]
            peaks_end = _PEAKS + int(peak_count) * layout.peak_size
            peaks = doubles[first, _PEAKS:peaks_end].reshape(-1, layout.peak_size)
            bit_logits = rows[first:end, layout.bit_logits]

            tags = []
            levels = []
            colours = []
            for frame in range(first, end):
                if peak_count:
                    tags.append(self._read_tag(rows[frame], log_evidence / group_size))
                levels.append(summaries[frame][_SUMMARY_LEVEL])
                colours.append(Colour(*summaries[frame][_SUMMARY_COLOUR:]))
            found.append(Acquired(tags, peaks, bit_logits, log_evidence, bool(more), levels, bool(in_doubt), colours))
        return found

    def _run_on_tags(
        self, kernel: _Kernel, frame: Array, tags: list[Tag], nulls: Array | None, samples: Array | None
    ) -> Array:
        """Run a kernel on the known tags of one corrected frame, and return their rows as it leaves them.

        `samples` is the array for the kernel's other output, if it has one.
        """
        rows = self._empty_rows(len(tags))
        for row, doubles, tag in zip(rows, rows.view(float), tags, strict=True):
            row[self._layout.signs] = tag.symbols.signs
            doubles[:_NOISE_RMS] = tag.symbols[1:]  # every field but the signs
            doubles[_PATH : _PATH + self._unknowns] = tag.path
        frame = np.ascontiguousarray(frame, np.complex64)
        null_count = 0 if nulls is None else len(nulls)
        call = _Call(
            separator=self._handle.pointer,
            frames=address(frame),
            rows=address(rows),
            nulls=address(nulls) if null_count else None,
            count=len(rows),
            null_count=null_count,
            samples=address(samples),
        )
        self._run(kernel, call)
        return rows

    def refit(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        """Refit all the tags of a corrected frame once: channels from the signs, then signs from the channels."""
        rows = self._run_on_tags(self._library.refit_run, frame, tags, nulls, samples=None)
        return [self._read_tag(row, tag.log_evidence) for row, tag in zip(rows, tags, strict=True)]

    def cancel(self, frame: Array, tags: list[Tag]) -> Array:
        """Subtract the tags from a corrected frame, and return the residual.

        Their channels are fitted together by least squares, and each tag is updated in place with its own.
        """
        residual = np.empty(frame.shape, np.complex64)
        rows = self._run_on_tags(self._library.cancel_run, frame, tags, nulls=None, samples=residual)
        channels = rows[:, self._layout.channel].view(np.complex64)
        noise_and_scale = rows.view(float)[:, _NOISE_RMS : _SCALE + 1].tolist()
        for tag, channel, (noise_rms, scale) in zip(tags, channels, noise_and_scale, strict=True):
            tag.channel = channel
            tag.noise_rms = noise_rms
            tag.scale = scale
        return residual

    def nearby(self, frame: Array, nulls: Array, tags: list[Tag]) -> Array:
        """Project a corrected frame onto orthonormal beams at and about the tags' main paths: (symbols, beams)."""
        # C may find fewer beams than there is room for, and then leaves the other rows as NaN.
        outputs = np.full((len(tags) * self._beams_per_path, len(frame)), np.nan, np.complex64)
        self._run_on_tags(self._library.nearby_run, frame, tags, nulls, samples=outputs)
        written = ~np.isnan(outputs[:, 0])
        return outputs[written].T

    def nulls(self, statics: Array) -> Array:
        """The directions that suppression took out, from corrected static responses (count, antennas, pilots).

        Returns (count, 2, entries): each response and its slope over the pilots, as an orthonormal pair.
        """
        statics = np.ascontiguousarray(statics, np.complex64)
        nulls = np.empty((len(statics), _NULLS_PER_FRAME, statics[0].size), np.complex64)
        call = _Call(self._handle.pointer, address(statics), count=len(statics), samples=address(nulls))
        self._library.nulls_run(ctypes.byref(call))
        return nulls

    def signs_in_colour(self, frame: Array, taken: Array) -> tuple[Array, float]:
        """Search a corrected frame for a tag's signs, in noise that need not be white.

        `taken` (count, symbols) are the waveforms that have been taken out of the frame. Returns the posterior mean of
        each sign (symbols,), and the signs' log evidence.
        """
        frame = np.ascontiguousarray(frame, np.complex64)
        taken = np.ascontiguousarray(taken, float)
        rows = self._empty_rows(1)
        call = _Call(
            separator=self._handle.pointer,
            frames=address(frame),
            rows=address(rows),
            count=1,
            null_count=len(taken),  # this kernel reads it as the number of waveforms in `taken`
            taken=address(taken),
        )
        self._run(self._library.signs_run, call)
        row = rows[0]
        log_evidence = float(row.view(float)[_SUMMARY + _SUMMARY_EVIDENCE])
        return row[self._layout.signs], log_evidence

    def energies(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        """Scan C-contiguous frames (count, symbols, antennas, pilots) over the region's beams, and search no further.

        Returns each frame's RMS after correction (count,), and its energy on each beam at unit RMS (count, beams).
        """
        rows = self._empty_rows(len(frames))
        energies = np.zeros((len(frames), self._region), np.float32)
        call = _Call(
            separator=self._handle.pointer,
            frames=address(frames),
            rows=address(rows),
            count=len(rows),
            group=1,
            correction=address(correction),
            energies=address(energies),  # given this, the kernel stops after the scan
        )
        self._run(self._library.acquire_run, call)
        levels = rows.view(float)[:, _SUMMARY + _SUMMARY_LEVEL].copy()
        return levels, energies

    def close(self) -> None:
        self._handle.close()
