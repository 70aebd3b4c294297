"""The public reader: any source, as frames in the receiver's own layout and convention."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any

import numpy as np
from typing_extensions import Self

from runtime.captures.blocks import Blocks, Flat, Wanted, numbered
from runtime.captures.containers import Opening, open_source
from runtime.captures.datatypes import part_type
from runtime.captures.formats import READ_FORMATS
from runtime.captures.logs.reading import CHIPS
from runtime.captures.plausible import MOST_FRAMES, Doubt, Plausibility
from runtime.captures.samples import RAW_IQ, CutShortError
from runtime.captures.sources import check_count, explained, is_live, source_name
from runtime.common.arguments import at_least_one, one_of
from runtime.common.arrays import Array
from runtime.common.sources import Numbered, Run, Unusable
from runtime.errors import GeoframeWarning, InputError
from runtime.files import PathLike
from runtime.frontend.checks import contiguous
from runtime.scene import Scene
from runtime.scene.file import as_scene

__all__ = ["CaptureReader", "explained", "open_capture"]

_ALL_ZERO = "is all zero: it was never written, or the radio gave nothing"


def _insist(doubt: Doubt, flat: Flat | None) -> str:
    """The flag that states the reading which was doubted."""
    if doubt.option == "fft_order":
        return "pass --no-fft-order"
    if not flat:
        return "pass --axes frame,symbol,antenna,pilot"
    value = {"datatype": flat.datatype, "axes": str(flat.layout).removeprefix("frame,"), "skip": flat.skipped}[
        doubt.option
    ]
    return f"pass --{doubt.option} {value}"


class CaptureReader:
    """Iterate once over complex64 frames of (symbols, antennas, pilots). Made by `open_capture`.

    A live source yields (number, frame) pairs instead, since it can lose frames. `Receiver.stream` takes either, and
    gives each frame its true number where a recording shows that some were lost.
    """

    def __init__(
        self,
        source: PathLike,
        wanted: Wanted,
        format: str | None,
        conjugate: bool,
        reverse: bool,
        vector_length: int | None,
        fft_order: bool | None = None,
        header_bytes: int | None = None,
    ) -> None:
        self._name = source_name(source)
        self._conjugate = conjugate
        self._reverse = reverse
        self._fft_order = fft_order
        #: Whether the source has a pace of its own, and never ends.
        self.live = is_live(source)
        #: The number of whole frames, where that is known in advance.
        self.count: int | None = None
        #: `Receiver.stream` reads no more frames than this, if it is set.
        self.limit: int | None = None
        #: Whether `runs` gives each estimate's time.
        self.has_times = False
        self._items: Iterator[Numbered]
        self._runs: Iterator[Run] | None = None
        self._symbols = wanted.frame_shape[0]
        #: False once `runs` has been asked for, which does not care where a frame starts.
        self._in_frames = True
        with explained(self._name), ExitStack() as resources:
            container = open_source(source, Opening(format, header_bytes, vector_length), resources)
            blocks = container.frames(wanted)
            self.count = blocks.frames
            self.has_times = blocks.has_times
            self._runs = blocks.runs
            if self.live:
                self._items = numbered(blocks)
            else:
                self._items = self._judged(blocks, wanted, MOST_FRAMES if container.is_on_disk else 1)
            self._resources = resources.pop_all()

    def _judged(self, blocks: Blocks, wanted: Wanted, ahead: int) -> Iterator[Numbered]:
        """The frames, once the first few have passed for plausible. What the user stated is only warned of."""
        opening: list[Numbered] = []
        items = numbered(blocks)
        failure = None
        try:
            opening.extend(islice(items, ahead if blocks.flat else 1))
        except Exception as error:  # the frames before a fault are still given
            failure = error
        frames = [each.frame for at, each in enumerate(opening) if each.number == opening[0].number + at]
        if frames and not any(isinstance(each, Unusable) for each in frames):
            self._look_for_dead_antennas(frames[0])
            self._check_plausible(frames, blocks, wanted)
        yield from opening
        if failure:
            raise failure
        yield from items

    def _check_plausible(self, frames: list[Array], blocks: Blocks, wanted: Wanted) -> None:
        if not wanted.scene or not wanted.scene.locates:
            return
        flat = blocks.flat
        if self._fft_order:
            frames = [np.fft.fftshift(frames[0], axes=-1)]
            flat = None
        doubt = Plausibility(wanted.scene)(frames, flat, bytes(flat.opening) if flat else b"", blocks.apart)
        if not doubt or (doubt.option == "skip" and not self._in_frames):
            return
        stated = vars(wanted) | {"fft_order": self._fft_order}
        if self._fft_order:
            warnings.warn("the pilots fit far better without --fft-order", GeoframeWarning, stacklevel=2)
        elif stated[doubt.option] is None:
            message = f"its samples are doubtful, as {doubt.message}. To read them as they are, {_insist(doubt, flat)}"
            raise InputError(f"{message}. {RAW_IQ}" if flat else message)
        else:
            message = f"the samples of {self._name} are doubtful, as {doubt.message}"
            warnings.warn(message, GeoframeWarning, stacklevel=2)

    def _look_for_dead_antennas(self, frame: Array) -> None:
        dead = np.flatnonzero(~frame.any(axis=(0, 2)))
        if 0 < len(dead) < frame.shape[1]:
            listed = ", ".join(map(str, dead))
            message = f"antennas {listed} (counting from 0) of {self._name} are dead: they are all zero"
            warnings.warn(message, GeoframeWarning, stacklevel=2)

    def _conventional(self, frame: Array, aligned: bool = True) -> Array:
        frame = frame[:, ::-1] if self._reverse else frame
        frame = np.fft.fftshift(frame, axes=-1) if self._fft_order else frame
        return contiguous(frame.conj() if self._conjugate else frame, aligned)

    def numbered(self) -> Iterator[Numbered]:
        """(number, frame) pairs. In the place of a frame that was never written is an `Unusable`, which says so."""
        with explained(self._name):
            for number, frame in islice(self._items, self.limit):
                if not isinstance(frame, Unusable):
                    written = frame[0, 0, 0] or frame.any()
                    frame = self._conventional(frame, aligned=False) if written else Unusable(_ALL_ZERO)
                yield Numbered(number, frame)

    def _frames_as_runs(self) -> Iterator[Run]:
        try:
            yield from (Run(frame, number * self._symbols) for number, frame in self._items)
        except CutShortError as error:
            if not error.rest:
                raise
            yield Run(error.rest.frame, error.rest.number * self._symbols)

    def runs(self) -> Iterator[Run]:
        """Every estimate, whether or not it is part of a whole frame, as `Receiver.messages` takes them."""
        self._in_frames = False
        left = math.inf if self.limit is None else self.limit * self._symbols
        with explained(self._name):
            for estimates, first, times_s, numbers in self._runs or self._frames_as_runs():
                taken = slice(int(min(left, len(estimates))))
                stamps = (None if each is None else each[taken] for each in (times_s, numbers))
                yield Run(self._conventional(estimates[taken]), first, *stamps)
                left -= len(estimates)
                if left <= 0:
                    return

    def __iter__(self) -> Iterator[Any]:
        expected = None
        warned = False
        with explained(self._name):
            for number, frame in self._items:
                if isinstance(frame, Unusable):
                    warnings.warn(f"frame {number} of {self._name} {frame}", GeoframeWarning, stacklevel=2)
                    warned = True
                    continue
                if (
                    not self.live
                    and not warned
                    and (expected not in (None, number) or not (frame[0, 0, 0] or frame.any()))
                ):
                    cause = _ALL_ZERO if expected in (None, number) else "follows a gap: frames were lost before it"
                    warnings.warn(f"frame {number} of {self._name} {cause}", GeoframeWarning, stacklevel=2)
                    warned = True
                expected = number + 1
                yield Numbered(number, self._conventional(frame)) if self.live else self._conventional(frame)

    def read(self, count: int | None = None) -> Array:
        """The next `count` frames, or all that are left, as one array."""
        if self.live and count is None:
            raise InputError("a live source never ends: say how many frames to read")
        frames = [item[1] if self.live else item for item in islice(self, count or None)]
        if not frames:
            raise InputError(f"{self._name} has no frames left")
        return np.stack(frames)

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_capture(
    source: PathLike,
    *,
    scene: Scene | PathLike | None = None,
    variable: str | None = None,
    axes: str | None = None,
    format: str | None = None,
    conjugate: bool = False,
    reverse_antennas: bool = False,
    vector_length: int | None = None,
    datatype: str | None = None,
    skip: int | None = None,
    fft_order: bool | None = None,
    chip: str | None = None,
    link: int | None = None,
    stream: int | None = None,
    header_bytes: int | None = None,
) -> CaptureReader:
    """Open a file, a folder with a file a frame, "-" for standard input, or a ZeroMQ address such as "tcp://127.0.0.1:5555".

    Args:
        scene: Gives the shape of a frame. By default the paper's.
        variable: The array to read, where a file has several that could be the capture.
        axes: The stored axes in order, as in "antenna,pilot,symbol,frame". By default they are told by their lengths.
        format: One of npy, npz, mat, mat73, hdf5, sigmf, sigmf-pair, raw, wav, gnuradio-meta, intel, atheros, nexmon
            and esp32. By default it is detected.
        conjugate: The capture has the opposite sign of phase, so that a delay advances it.
        reverse_antennas: The capture numbers its antennas against the scene's `array_axis`.
        vector_length: Samples in each item of a ZeroMQ sink. By default it is inferred from the stream's offsets.
        datatype: The type of headerless samples, by its SigMF name, as in "cf64_le" or "ci16_be".
        skip: The samples of a file with no axes, or the packets of a long run, that come before its first frame.
        fft_order: Whether the pilots are stored as an FFT gives them, with the upper half of the band first.
        chip: The Broadcom chip of a Nexmon log, if the log does not say.
        link: Which of a log's transmitters, stream counts or bandwidths to read, from 0 for the commonest.
        stream: Which transmit stream or antenna to read, from 0.
        header_bytes: The bytes to pass over at the start of a headerless file.
    """
    if format is not None:
        one_of("format", format, READ_FORMATS)
    length = None if vector_length is None else at_least_one("vector_length", vector_length)
    if datatype is not None:
        part_type(datatype)
    if chip is not None:
        one_of("chip", chip, CHIPS)
    check_count("skip", skip)
    check_count("link", link)
    check_count("stream", stream)
    check_count("header_bytes", header_bytes)
    site = as_scene(scene)
    wanted = Wanted(site.frame_shape, axes, variable, datatype, skip, site, chip, link, stream)
    return CaptureReader(source, wanted, format, conjugate, reverse_antennas, length, fft_order, header_bytes)
