"""`Receiver`'s arguments: checked, and turned into a model, a scene and a correction."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from runtime.backends.request import Request
from runtime.calibration import GAIN_LIMIT_DB, Calibration
from runtime.common.arguments import DEFAULT_MAX_BATCH, at_least_one, is_finite_number, one_of
from runtime.common.stages import Conditioning
from runtime.errors import InputError
from runtime.estimators.suppress import Anchor
from runtime.files import PathLike
from runtime.models.architecture import ARCHITECTURES
from runtime.models.folder import Model
from runtime.pipeline import Pipeline
from runtime.scene import Scene
from runtime.scene.file import as_scene, differences
from runtime.scene.lattice import NO_LATTICE
from runtime.scene.site import HEIGHTS

__all__ = [
    "DEFAULT_MAX_BATCH",
    "Options",
    "at_least_one",
    "conditioning_for",
    "model_and_scene",
    "one_of",
    "thread_count",
]

#: One frame has too little work to keep more threads than this busy.
_MOST_DEFAULT_THREADS = 4
#: The separation graph tells coloured noise only by its beams, and a smaller array has too few of those.
_FEWEST_DEVICE_ANTENNAS = 8
#: Where a calibration saw the level stray by more than this, as fading makes it, the level says nothing of a position.
_STEADY_GAIN_DB = 0.5


def _quota_cores(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> float:
    """The cores' worth of time that this process's control groups allow, in version 1 or 2 of their files."""
    cores = math.inf
    with suppress(OSError):
        for line in own.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                with suppress(OSError, ValueError):
                    texts = [(root / (controllers and "cpu") / folder / name).read_text() for name in names]
                    quota, period = map(int, " ".join(texts).split())
                    cores = min(cores, quota / period) if quota > 0 else cores
    return cores


def thread_count(threads: int | None) -> int:
    """Never more than there are cores: threads meet at barriers, so a spare one only holds the rest up."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if threads is not None:
        return min(cores, at_least_one("threads", threads))
    return max(int(min(cores, _MOST_DEFAULT_THREADS, _quota_cores())), 1)


def model_and_scene(model: PathLike, scene: Scene | PathLike | None) -> tuple[Model | None, Scene]:
    """The model is None for Grid-LS."""
    for name, value, kinds in (("model", model, str | os.PathLike), ("scene", scene, Scene | str | os.PathLike | None)):
        if not isinstance(value, kinds):
            raise InputError(f"{name} cannot be {value!r}")
    if model == "grid":
        return None, as_scene(scene)
    opened = Model.open(model)
    site = opened.scene if scene is None else as_scene(scene)
    if not opened.site and not site.has_lattice:
        raise InputError(f"model '{model}' cannot take this scene. {NO_LATTICE}")
    if mismatch := differences(site, opened.scene, ignored=("carrier_hz", *HEIGHTS)):
        raise InputError(
            f"the scene does not match the one that model '{model}' was trained for: {mismatch}. "
            'Use model="grid" with polish, or train for this scene with `python -m train --scene FILE`'
        )
    return opened, site


def _as_calibration(calibration: Calibration | PathLike) -> Calibration:
    if not isinstance(calibration, Calibration | str | os.PathLike):
        raise InputError(f"calibration cannot be {calibration!r}")
    return calibration if isinstance(calibration, Calibration) else Calibration.load(calibration)


def conditioning_for(
    model: Model | None, scene: Scene, gain_db: float | None, calibration: Calibration | PathLike | None
) -> Conditioning:
    if gain_db is not None and not (is_finite_number(gain_db) and abs(gain_db) <= GAIN_LIMIT_DB):
        raise InputError(f"gain_db must be a number within {GAIN_LIMIT_DB:g} of 0, not {gain_db!r}")
    response = np.full(scene.frame_shape[1:], 10 ** ((gain_db or 0.0) / 20), complex)
    gain_known = gain_db is not None or (model is not None and not model.architecture.self_normalising)
    if calibration is None:
        return Conditioning((1 / response).astype(np.complex64), gain_known)
    radio = _as_calibration(calibration)
    return Conditioning(
        (1 / (response * radio.response(scene))).astype(np.complex64),
        gain_known or radio.gain_error_db <= _STEADY_GAIN_DB,
        delay_error=radio.timing_error_s * scene.pilot_spacing_hz,
        direction_error=radio.direction_error,
    )


@dataclass(frozen=True)
class Options:
    """`Receiver`'s arguments."""

    model: PathLike
    backend: str
    precision: str | None
    engine: PathLike | None
    polish: bool
    gain_db: float | None
    scene: Scene | PathLike | None
    calibration: Calibration | PathLike | None
    threads: int | None
    max_batch: int | None
    suppress: bool

    def opened(self) -> tuple["Options", Pipeline]:
        """These options in a form that holds in any folder and process, and the receiver's stages."""
        max_batch = None if self.max_batch is None else at_least_one("max_batch", self.max_batch)
        request = Request(self.backend, self.precision, self.engine, thread_count(self.threads), max_batch)
        model, scene = model_and_scene(self.model, self.scene)
        calibration = None if self.calibration is None else _as_calibration(self.calibration)
        conditioning, anchor = conditioning_for(model, scene, self.gain_db, calibration), None
        if self.suppress:
            # Suppression restores the level, so a stated gain has nothing left to undo.
            correction = conditioning_for(model, scene, None, calibration).correction
            conditioning = replace(conditioning, correction=correction, suppressed=True)
            static = calibration.static(scene) if calibration else None
            anchor = Anchor.direct_path(scene, correction) if static is None else Anchor(static, measured=True)
        if model and not model.site and not scene.is_flat and not self.polish:
            raise InputError(
                f"model '{self.model}' was trained with the source, the array and the tag at one height, so a scene "
                "with heights needs polish=True, or --polish"
            )
        separates = self.polish or self.suppress or bool(model and model.site)
        is_small = self.suppress and scene.antennas < _FEWEST_DEVICE_ANTENNAS
        request = replace(request, separates=separates and not is_small, anchor=anchor)
        pipeline = Pipeline(request, model, scene, conditioning)
        name = self.model if model is None or self.model in ARCHITECTURES else model.folder.resolve()
        engine = self.engine and Path(self.engine).resolve()
        return replace(self, model=name, engine=engine, scene=scene, calibration=calibration), pipeline
