"""The receiver: check, front end and network, polish, result."""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from runtime.backends.choose import Request, open_backend, open_grid, open_polish
from runtime.calibration import Calibration
from runtime.common.arguments import DEFAULT_MAX_BATCH, at_least_one
from runtime.common.stages import Outputs
from runtime.errors import GeoframeError
from runtime.estimators.polish import Polished
from runtime.estimators.tuning import TUNING
from runtime.files import PathLike
from runtime.frontend.checks import LevelCheck, as_batch, contiguous, on_host
from runtime.models.weights import Weights
from runtime.options import conditioning_for, model_and_scene, thread_count
from runtime.result import Result, row
from runtime.scene import Scene
from runtime.scene.lattice import Lattice
from runtime.stream import DEFAULT_QUEUE, Stream
from runtime.stream.batching import DEFAULT_LATENCY_S, Batches, Groups


class Receiver:
    """A tag's position and bits from frames of channel responses. Safe to call from several threads.

    Args:
        model: "paper", "edge", "grid" (Grid-LS, which needs no training), or a model folder.
        backend: "auto", "cpu", "cuda" (ONNX Runtime) or "tensorrt". A named backend runs or raises.
        precision: "fp32", or "fp16" on a GPU. By default the engine's, or else "fp32".
        engine: A plan written by `python -m export.build_engine`. By default one is built and cached.
        polish: Refine with the exact likelihood, and add `snr_db`, `detected` and `radius95`.
        gain_db: The capture's level above the scene's path-loss model, after any calibration. None means 0
            for "paper" or with a calibration, and otherwise that the level is unknown.
        scene: A `Scene` or its TOML file. A trained model accepts only its own.
        calibration: A `Calibration` or its file.
        threads: CPU threads. By default the cores present, up to 4.
        max_batch: A larger batch is split. By default the engine's, or else 50.
    """

    def __init__(
        self,
        model: PathLike = "paper",
        *,
        backend: str = "auto",
        precision: str | None = None,
        engine: PathLike | None = None,
        polish: bool = False,
        gain_db: float | None = None,
        scene: Scene | PathLike | None = None,
        calibration: Calibration | PathLike | None = None,
        threads: int | None = None,
        max_batch: int | None = None,
    ) -> None:
        max_batch = None if max_batch is None else at_least_one("max_batch", max_batch)
        request = Request(backend, precision, engine, thread_count(threads), max_batch)
        opened, self._scene = model_and_scene(model, scene)
        conditioning = conditioning_for(opened, self._scene, gain_db, calibration)
        if opened:
            weights = Weights(opened)
            lattice, self._backend = weights.lattice, open_backend(request, weights, conditioning)
        else:
            lattice = Lattice(self._scene, window=True)
            self._backend = open_grid(request, lattice, conditioning)
        self._polish = open_polish(request, self._backend, lattice, conditioning) if polish else None
        self._max_batch = self._backend.max_batch or max_batch or DEFAULT_MAX_BATCH
        self._check_level = LevelCheck(opened.level_range if opened and conditioning.gain_known else None)
        self._proposes = opened is not None
        self._posterior_shape, self._valid = lattice.full_shape, lattice.full_index[lattice.valid]
        self._lock, self._closed = threading.RLock(), False

    @property
    def backend(self) -> str:
        """What is really running: "cpu", "cuda" or "tensorrt"."""
        return self._backend.name

    @property
    def description(self) -> str:
        """The kernels or the engine in use, in words."""
        return self._backend.description

    @property
    def scene(self) -> Scene:
        return self._scene

    def __call__(self, frames: Any) -> Result:
        """Receive one complex frame (symbols, antennas, pilots), or a batch of them."""
        batch, single = self._admit(frames)
        outputs, polished = [], []
        with self._lock:
            self._check_open()
            for first in range(0, len(batch), self._max_batch):
                part = contiguous(batch[first : first + self._max_batch])
                outputs.append(out := self._backend.run(part, bits=not self._polish))
                self._check_level(out.level, first)
                if self._polish:
                    polished.append(self._polish(on_host(part), out.posterior if self._proposes else None))
                del part  # or a converted part would still be held while the next is made
        result = self._result(Outputs.join(outputs), Polished.join(polished) if polished else None)
        return row(result, 0) if single else result

    def fuse(self, frames: Any) -> Result:
        """One position from a group (F, symbols, antennas, pilots) of one tag's frames, and each frame's bits."""
        group = self._admit(frames)[0]
        with self._lock:
            self._check_open()
            if len(group) == 1:
                result = self(group)
            else:
                size = self._max_batch
                out = self._backend.fuse(
                    (contiguous(group[i : i + size]) for i in range(0, len(group), size)), len(group)
                )
                self._check_level(out.level, 0)
                proposal = out.posterior if self._proposes else None
                result = self._result(out, self._polish(on_host(group), proposal, len(group)) if self._polish else None)
        return replace(row(result, 0), bits=result.bits, bit_logits=result.bit_logits)

    def stream(
        self,
        frames: Iterable[Any],
        *,
        fuse: int = 1,
        max_latency_s: float = DEFAULT_LATENCY_S,
        queue: int = DEFAULT_QUEUE,
        drop: bool | None = None,
        on_error: Callable[[int, str], None] | None = None,
    ) -> Stream:
        """Iterate over a result for each frame, in order, batching the frames that are already waiting.

        Args:
            frames: Any iterable of single frames. It is read on a thread of its own.
            fuse: Frames whose numbers give the same `number // fuse` are fused, and share their position.
            max_latency_s: A batch is kept small enough to take no longer than this. It never waits to fill.
            queue: The most frames that may wait.
            drop: When the queue is full, drop its oldest frame and count it, instead of holding up `frames`.
                By default only a live source has its frames dropped.
            on_error: Called with a bad frame's number and the cause, and the stream goes on. By default it raises.
        """
        pace = (
            Groups(self.fuse, fuse) if at_least_one("fuse", fuse) > 1 else Batches(self, max_latency_s, self._max_batch)
        )
        return Stream(pace, self._admit, frames, queue, drop, on_error)

    def close(self) -> None:
        """Release threads and device memory."""
        with self._lock:
            if not self._closed:
                self._closed = True
                self._backend.close()
                if self._polish:
                    self._polish.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _admit(self, frames: Any) -> tuple[Any, bool]:
        return as_batch(frames, self._scene.frame_shape, takes_gpu_arrays=self._backend.name != "cpu")

    def _check_open(self) -> None:
        if self._closed:
            raise GeoframeError("this Receiver is closed")

    def _result(self, out: Outputs, polished: Polished | None) -> Result:
        posterior = np.zeros((len(out.posterior), *self._posterior_shape), np.float32)
        posterior.reshape(len(posterior), -1)[:, self._valid] = out.posterior
        best = polished or out
        fields = (best.position, (best.bit_logits > 0).view(np.uint8), best.bit_logits, posterior)
        if polished is None:
            return Result(*fields)
        detected = polished.log_bayes_factor > math.log(TUNING.detection_factor)
        return Result(*fields, polished.snr_db, detected, polished.radius95)
