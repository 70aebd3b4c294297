"""The public reader: any source, as frames in the receiver's own layout and convention."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np

from runtime.captures.blocks import Wanted, sample_layout
from runtime.captures.formats import FORMATS, read_file, read_pipe
from runtime.common.arguments import at_least_one, one_of
from runtime.common.arrays import Array
from runtime.common.stages import Numbered
from runtime.errors import GeoframeError, InputError
from runtime.files import PathLike
from runtime.frontend.checks import contiguous
from runtime.scene import Scene
from runtime.scene.file import as_scene


class CaptureReader:
    """Iterate once over complex64 frames of (symbols, antennas, pilots). Made by `open_capture`.

    A live source yields (number, frame) pairs instead, since it can lose frames. `Receiver.stream` takes either.
    """

    def __init__(
        self,
        source: PathLike,
        wanted: Wanted,
        format: str | None,
        conjugate: bool,
        reverse: bool,
        vector_length: int | None,
    ) -> None:
        self._name = "standard input" if source == "-" else os.fspath(source)
        self._conjugate, self._reverse, self._resources = conjugate, reverse, ExitStack()
        #: Whether the source has a pace of its own, and never ends.
        self.live = isinstance(source, str) and "://" in source
        #: The number of whole frames, where that is known in advance.
        self.count: int | None = None
        self._items: Iterator[Any]
        with self._explained(), ExitStack() as resources:
            if self.live:
                from runtime.captures.live import LiveSource

                self._items = iter(
                    resources.enter_context(LiveSource(self._name, sample_layout(wanted), vector_length))
                )
            else:
                path = None if source == "-" else Path(source)
                if path and (path.is_file() or path.is_dir() or not path.exists()):
                    blocks, self.count = read_file(path, format, wanted, resources)
                else:
                    blocks, self.count = read_pipe(path, format, wanted, resources)
                self._items = (frame for block in blocks for frame in block)
            self._resources = resources.pop_all()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except GeoframeError as error:
            raise InputError(f"cannot read {self._name}: {error}") from None
        except Exception as error:  # each library reports a damaged file with classes of its own
            if isinstance(error, OSError) and error.filename:
                raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
            raise InputError(f"cannot read {self._name}: it is damaged or cut short ({cause})") from error

    def _conventional(self, frame: Array) -> Array:
        frame = frame[:, ::-1] if self._reverse else frame
        return contiguous(frame.conj() if self._conjugate else frame)

    def __iter__(self) -> Iterator[Any]:
        with self._explained():
            for item in self._items:
                yield Numbered(item[0], self._conventional(item[1])) if self.live else self._conventional(item)

    def read(self, count: int | None = None) -> Array:
        """The next `count` frames, or all that are left, as one array."""
        if self.live and count is None:
            raise InputError("a live source never ends: say how many frames to read")
        frames = []
        for item in self:
            frames.append(item[1] if self.live else item)
            if len(frames) == count:
                break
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
) -> CaptureReader:
    """Open a file, "-" for standard input, or a ZeroMQ address such as "tcp://127.0.0.1:5555".

    Args:
        scene: Gives the shape of a frame. By default the paper's.
        variable: The array to read, where a file has several that could be the capture.
        axes: The stored axes in order, as in "antenna,pilot,symbol,frame". By default they are told by their lengths.
        format: One of npy, npz, mat, mat73, hdf5, sigmf, sigmf-pair and raw. By default it is detected.
        conjugate: The capture has the opposite sign of phase, so that a delay advances it.
        reverse_antennas: The capture numbers its antennas against the scene's `array_axis`.
        vector_length: Samples in each item of a ZeroMQ sink. By default it is inferred from the stream's offsets.
    """
    if format is not None:
        one_of("format", format, FORMATS)
    length = None if vector_length is None else at_least_one("vector_length", vector_length)
    wanted = Wanted(as_scene(scene).frame_shape, axes, variable)
    return CaptureReader(source, wanted, format, conjugate, reverse_antennas, length)
