"""Raw IQ from a file, a pipe, ZeroMQ or an array, read forwards in bounded memory."""

import math
import os
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.blocks import Wanted, numbered
from runtime.captures.formats import read_file, read_pipe
from runtime.captures.samples import CutShortError, part_type, sample_layout
from runtime.captures.sigmf_files import Description, described
from runtime.common.arguments import at_least_one, is_finite_number
from runtime.common.arrays import Array
from runtime.common.sources import Numbered
from runtime.errors import GeoframeWarning, InputError

#: Samples are read about this many seconds at a time, in a power of two between these sizes. A gap costs a block.
_BLOCK_S, _BLOCK_SIZES = 4e-3, (1 << 10, 1 << 15)
#: So many zeros on end are samples that were dropped, and filled in.
_ZEROS = 64
#: Bytes of another type, taken for floats, are mostly beyond this.
_LARGEST_FLOAT = 1e15
_DATATYPE_OF_SUFFIX = {".cu8": "cu8", ".cs8": "ci8", ".cs16": "ci16_le", ".sc16": "ci16_le"}
_MOST_ANTENNAS = 256


class Block(NamedTuple):
    first: int
    #: (count, antennas) complex64.
    samples: Array


def _heard_parts(first: int, samples: Array) -> Iterator[Block]:
    """What lies between the stretches that are zeros, or not finite. A few samples show whether there are any."""
    parts = samples.view(np.float32).ravel()
    with np.errstate(all="ignore"):
        is_finite = math.isfinite(parts @ parts)
    if is_finite and samples[:: _ZEROS // 2].any(axis=1).all():
        yield Block(first, samples)
        return
    lost = np.asarray(~np.isfinite(samples).all(axis=1))
    for start, end in np.flatnonzero(np.diff(~samples.any(axis=1), prepend=False, append=False)).reshape(-1, 2):
        lost[start:end] |= end - start >= _ZEROS
    for start, end in np.flatnonzero(np.diff(~lost, prepend=False, append=False)).reshape(-1, 2).tolist():
        yield Block(first + start, samples[start:end])


class Recording:
    """It holds what has been read, until it is released. `full_scale` is the limit of whole-number samples."""

    def __init__(self, blocks: Iterator[Block], rate_hz: float, antennas: int, full_scale: float | None = None) -> None:
        self.rate_hz, self.antennas, self.full_scale = rate_hz, antennas, full_scale
        self._coming = (part for block in blocks for part in _heard_parts(*block))
        self._held: deque[Block] = deque()
        #: Where the samples that have been read end, and whether there are no more.
        self.end, self.has_ended = 0, False

    def _read_up_to(self, end: int) -> None:
        while self.end < end and not self.has_ended:
            if block := next(self._coming, None):
                self._held.append(block)
                self.end = block.first + len(block.samples)
            else:
                self.has_ended = True

    def release(self, before: int) -> None:
        while self._held and self._held[0].first + len(self._held[0].samples) <= before:
            self._held.popleft()

    def next_heard(self, start: int) -> int | None:
        """The first sample from `start` on that was not lost, or None at the end. Those before it are released."""
        self.release(start)
        while not self._held and not self.has_ended:
            self._read_up_to(self.end + 1)
            self.release(start)
        return max(self._held[0].first, start) if self._held else None

    def windows(self, starts: Array, length: int) -> tuple[Array, Array]:
        """The samples from each of some rising `starts` on: (windows, length, antennas); and whether each is whole."""
        self._read_up_to(int(starts[-1]) + length)
        windows, filled = np.empty((len(starts), length, self.antennas), np.complex64), np.zeros(len(starts), int)
        for first, samples in self._held:
            rows = np.searchsorted(starts, [first - length, first + len(samples) - 1], side="right")
            for row, start in enumerate(starts[rows[0] : rows[1]].tolist(), rows[0]):
                part = samples[max(start - first, 0) : start - first + length]
                windows[row, max(first - start, 0) :][: len(part)] = part
                filled[row] += len(part)
        windows[filled < length] = 0
        return windows, filled == length

    def read(self, start: int, count: int) -> tuple[Array, Array]:
        """(count, antennas), with zeros where samples were lost; and the (start, end) of each such gap within them."""
        self._read_up_to(start + count)
        samples, gaps, done = np.empty((count, self.antennas), np.complex64), [], 0
        for first, held in (*self._held, (start + count, samples[:0])):
            low, high = min(max(first - start, 0), count), min(first + len(held) - start, count)
            if low > done:
                gaps.append((done, low))
                samples[done:low], done = 0, low
            if high > low:
                samples[low:high], done = held[low + start - first : high + start - first], high
        return samples, np.array(gaps, int).reshape(-1, 2)

    def opening(self, start: int, count: int) -> Array:
        """As `read`, but shorter if the recording ends."""
        samples = self.read(start, count)[0]
        return samples[: max(self.end - start, 0)]


def whole_stretches(gaps: Array, count: int, length: int) -> Array:
    """Which of `count` stretches of `length` samples none of the gaps of `Recording.read` touches."""
    heard = np.ones(count, bool)
    for low, high in gaps.tolist():
        heard[low // length : -(-high // length)] = False
    return heard


def _blocks(frames: Iterator[Numbered], size: int, name: str) -> Iterator[Block]:
    def as_block(number: int, frame: Array) -> Block:
        return Block(number * size, np.ascontiguousarray(frame[..., 0], np.complex64))

    try:
        for index, frame in enumerate(frames):
            if not index:
                _check_floats(frame.frame)
            yield as_block(*frame)
    except CutShortError as error:
        if error.rest:
            _check_floats(error.rest.frame)
            yield as_block(*error.rest)
        else:
            message = f"{name} ends within a sample, so its last few are left out: check --datatype and --antennas"
            warnings.warn(message, GeoframeWarning, stacklevel=2)


def _check_floats(samples: Array) -> None:
    with np.errstate(all="ignore"):
        sizes = np.abs(samples[np.isfinite(samples) & (samples != 0)])
    if sizes.size and (sizes.max() > _LARGEST_FLOAT or np.median(sizes) < _LARGEST_FLOAT**-2):
        raise InputError("its bytes are not floating-point samples: pass --datatype, which is cu8 for an RTL-SDR")


def _checked_rate(rate_hz: Any, description: Description | None) -> float:
    rate_hz = description.rate_hz if rate_hz is None and description else rate_hz
    if rate_hz is None:
        raise InputError("the recording does not state its sample rate: pass --sample-rate HZ, or sample_rate_hz")
    if not is_finite_number(rate_hz) or rate_hz <= 0:
        raise InputError(f"the sample rate must be a positive number of samples a second, not {rate_hz!r}")
    return float(rate_hz)


def _from_array(array: Array, rate_hz: float) -> Recording:
    array = array[None] if array.ndim == 1 else array
    if array.dtype.kind != "c" or array.ndim != 2 or not 1 <= len(array) <= _MOST_ANTENNAS:
        raise InputError(
            f"IQ must be complex, of shape (antennas, samples), but this is {array.dtype} of {array.shape}"
        )
    size = _BLOCK_SIZES[1]
    blocks = (
        Block(first, np.ascontiguousarray(array[:, first : first + size].T, np.complex64))
        for first in range(0, array.shape[1], size)
    )
    return Recording(blocks, rate_hz, len(array))


def is_live(source: Any) -> bool:
    return isinstance(source, str) and "://" in source


def open_recording(
    source: Any, rate_hz: float | None, datatype: str | None, antennas: int | None, resources: ExitStack
) -> Recording:
    if not isinstance(source, str | os.PathLike):
        return _from_array(np.asarray(source), _checked_rate(rate_hz, None))
    path = None if source == "-" or is_live(source) else Path(source)
    if path and path.suffix.lower() == ".npy":
        return _from_array(np.load(path, mmap_mode="r"), _checked_rate(rate_hz, None))
    on_disk = path is not None and (path.is_file() or not path.exists())
    description = described(path) if path and on_disk else None
    rate_hz, stated = _checked_rate(rate_hz, description), description.channels if description else None
    if stated and antennas not in (None, stated):
        raise InputError(f"it has {stated} channels, and not the {antennas} that --antennas says")
    antennas = at_least_one("antennas", stated or (1 if antennas is None else antennas))
    datatype = datatype or (_DATATYPE_OF_SUFFIX.get(path.suffix.lower()) if path and not description else None)
    size = int(np.clip(2 ** round(math.log2(_BLOCK_S * rate_hz)), *_BLOCK_SIZES))
    wanted = Wanted((size, antennas, 1), datatype=datatype)
    if is_live(source):
        from runtime.captures.live import LiveSource

        if datatype:
            raise InputError("a ZeroMQ sink sends complex64: leave --datatype out")
        frames = iter(resources.enter_context(LiveSource(str(source), sample_layout(wanted), None)))
    elif path and on_disk:
        frames = numbered(read_file(path, None if description else "raw", wanted, resources))
    else:
        frames = numbered(read_pipe(path, "raw", wanted, resources))
    part = part_type(datatype or (description.datatype if description else "cf32"))
    full_scale = None if part.kind == "f" else 1 - 2.0 ** (1 - 8 * part.itemsize)
    return Recording(_blocks(frames, size, os.fspath(source)), rate_hz, antennas, full_scale)
