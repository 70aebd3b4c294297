"""The public reader: any source, as frames in the receiver's own layout and convention."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from typing_extensions import Self

from runtime.captures.blocks import Blocks, Flat, Wanted, numbered
from runtime.captures.formats import READ_FORMATS, read_file, read_pipe
from runtime.captures.logs.reading import CHIPS
from runtime.captures.plausible import MOST_FRAMES, Doubt, Plausibility
from runtime.captures.samples import RAW_IQ, CutShortError, part_type, sample_layout
from runtime.common.arguments import at_least_one, one_of
from runtime.common.arrays import Array
from runtime.common.sources import Numbered, Run, Unusable
from runtime.errors import GeoframeError, GeoframeWarning, InputError
from runtime.files import PathLike
from runtime.frontend.checks import contiguous
from runtime.scene import Scene
from runtime.scene.file import as_scene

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


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Whatever goes wrong in reading a source becomes one InputError that names it."""
    try:
        yield
    except GeoframeError as error:
        if str(error).startswith("cannot read"):
            raise
        raise InputError(f"cannot read {name}: {error}") from None
    except (ModuleNotFoundError, GeoframeWarning) as error:
        if getattr(error, "name", None) != "csiread":
            raise
        raise InputError(f'{name} is a Wi-Fi log, which needs csiread: run `pip install ".[wifi]"`') from error
    except MemoryError as error:
        raise InputError(f"cannot read {name}: it needs more memory than there is") from error
    except Exception as error:  # each library reports a damaged file with classes of its own
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(f"cannot read {name}: it is damaged or cut short ({cause})") from error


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
    ) -> None:
        self._name = "standard input" if source == "-" else os.fspath(source)
        self._conjugate, self._reverse, self._fft_order, self._resources = conjugate, reverse, fft_order, ExitStack()
        #: Whether the source has a pace of its own, and never ends.
        self.live = isinstance(source, str) and "://" in source
        #: The number of whole frames, where that is known in advance.
        self.count: int | None = None
        #: `Receiver.stream` reads no more frames than this, if it is set.
        self.limit: int | None = None
        #: Whether `runs` gives each estimate's time.
        self.has_times = False
        self._items: Iterator[Numbered]
        self._runs: Iterator[Run] | None = None
        self._symbols, self._in_frames = wanted.frame_shape[0], True
        with explained(self._name), ExitStack() as resources:
            if self.live:
                from runtime.captures.live import LiveSource

                if wanted.datatype or wanted.skip:
                    raise InputError(
                        "a ZeroMQ sink sends complex64 from its first sample: leave --datatype and --skip out"
                    )
                self._items = iter(
                    resources.enter_context(LiveSource(self._name, sample_layout(wanted), vector_length))
                )
            else:
                path = None if source == "-" else Path(source)
                on_disk = path is not None and (path.is_file() or path.is_dir() or not path.exists())
                blocks = (read_file if on_disk else read_pipe)(path, format, wanted, resources)  # type: ignore[arg-type]
                self.count, self._runs, self.has_times = blocks.frames, blocks.runs, blocks.has_times
                self._items = self._judged(blocks, wanted, MOST_FRAMES if on_disk else 1)
            self._resources = resources.pop_all()

    def _judged(self, blocks: Blocks, wanted: Wanted, ahead: int) -> Iterator[Numbered]:
        """The frames, once the first few have passed for plausible. What the user stated is only warned of."""
        opening: list[Numbered] = []
        items, flat, failure = numbered(blocks), blocks.flat, None
        try:
            opening.extend(islice(items, ahead if flat else 1))
        except Exception as error:  # the frames before a fault are still given
            failure = error
        frames = [each.frame for at, each in enumerate(opening) if each.number == opening[0].number + at]
        frames = [] if any(isinstance(each, Unusable) for each in frames) else frames
        if frames:
            self._look_for_dead_antennas(frames[0])
        if frames and wanted.scene and wanted.scene.locates:
            frames = [np.fft.fftshift(frame, axes=-1) for frame in frames[:1]] if self._fft_order else frames
            flat = None if self._fft_order else flat
            doubt = Plausibility(wanted.scene)(frames, flat, bytes(flat.opening) if flat else b"", blocks.apart)
            doubt = None if doubt and doubt.option == "skip" and not self._in_frames else doubt
            stated = vars(wanted) | {"fft_order": self._fft_order}
            if doubt and self._fft_order:
                warnings.warn("the pilots fit far better without --fft-order", GeoframeWarning, stacklevel=2)
            elif doubt and stated[doubt.option] is None:
                raise InputError(
                    f"its samples are doubtful, as {doubt.message}. To read them as they are, {_insist(doubt, flat)}"
                    + f". {RAW_IQ}" * bool(flat)
                )
            elif doubt:
                warnings.warn(
                    f"the samples of {self._name} are doubtful, as {doubt.message}", GeoframeWarning, stacklevel=2
                )
        yield from opening
        if failure:
            raise failure
        yield from items

    def _look_for_dead_antennas(self, frame: Array) -> None:
        if 0 < len(dead := np.flatnonzero(~frame.any(axis=(0, 2)))) < frame.shape[1]:
            message = (
                f"antennas {', '.join(map(str, dead))} (counting from 0) of {self._name} are dead: they are all zero"
            )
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
        self._in_frames, left = False, math.inf if self.limit is None else self.limit * self._symbols
        with explained(self._name):
            for estimates, first, times_s, numbers in self._runs or self._frames_as_runs():
                taken = slice(int(min(left, len(estimates))))
                stamps = (None if each is None else each[taken] for each in (times_s, numbers))
                yield Run(self._conventional(estimates[taken]), first, *stamps)
                if (left := left - len(estimates)) <= 0:
                    return

    def __iter__(self) -> Iterator[Any]:
        expected, warned = None, False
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
) -> CaptureReader:
    """Open a file, a folder with a file a frame, "-" for standard input, or a ZeroMQ address such as "tcp://127.0.0.1:5555".

    Args:
        scene: Gives the shape of a frame. By default the paper's.
        variable: The array to read, where a file has several that could be the capture.
        axes: The stored axes in order, as in "antenna,pilot,symbol,frame". By default they are told by their lengths.
        format: One of npy, npz, mat, mat73, hdf5, sigmf, sigmf-pair, raw, gnuradio-meta, intel, atheros, nexmon and
            esp32. By default it is detected.
        conjugate: The capture has the opposite sign of phase, so that a delay advances it.
        reverse_antennas: The capture numbers its antennas against the scene's `array_axis`.
        vector_length: Samples in each item of a ZeroMQ sink. By default it is inferred from the stream's offsets.
        datatype: The type of headerless samples, by its SigMF name, as in "cf64_le" or "ci16_be".
        skip: The samples of a file with no axes, or the packets of a long run, that come before its first frame.
        fft_order: Whether the pilots are stored as an FFT gives them, with the upper half of the band first.
        chip: The Broadcom chip of a Nexmon log, if the log does not say.
        link: Which of a log's transmitters, stream counts or bandwidths to read, from 0 for the commonest.
        stream: Which transmit stream or antenna to read, from 0.
    """
    if format is not None:
        one_of("format", format, READ_FORMATS)
    length = None if vector_length is None else at_least_one("vector_length", vector_length)
    if datatype is not None:
        part_type(datatype)
    if chip is not None:
        one_of("chip", chip, CHIPS)
    for name, value in (("skip", skip), ("link", link), ("stream", stream)):
        if value is not None and (not isinstance(value, Integral) or value < 0):
            raise InputError(f"{name} must be a whole number of at least 0, not {value!r}")
    site = as_scene(scene)
    wanted = Wanted(site.frame_shape, axes, variable, datatype, skip, site, chip, link, stream)
    return CaptureReader(source, wanted, format, conjugate, reverse_antennas, length, fft_order)
