"""`Receiver`'s arguments, and how they are checked and turned into a model, a scene and a correction."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from runtime.backends.interface import Request
from runtime.calibration import GAIN_LIMIT_DB, Calibration
from runtime.common.arguments import DEFAULT_MAX_BATCH, at_least_one, is_finite_number, one_of
from runtime.common.arrays import Array
from runtime.common.cores import thread_count
from runtime.common.stages import Conditioning
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.models.architecture import ARCHITECTURES
from runtime.models.folder import Model
from runtime.scene import Scene
from runtime.scene.file import as_scene, differences
from runtime.scene.lattice import NO_LATTICE
from runtime.scene.site import HEIGHTS

__all__ = [
    "DEFAULT_MAX_BATCH",
    "Options",
    "Setup",
    "at_least_one",
    "conditioning_for",
    "model_and_scene",
    "one_of",
    "thread_count",
]

#: Where a calibration saw the level stray by more than this, as fading makes it, the level says nothing of a position.
_STEADY_GAIN_DB = 0.5


@dataclass(frozen=True)
class Setup:
    """What a receiver is built from, once its arguments have been checked and their files read."""

    #: None for Grid-LS, which has no network.
    model: Model | None
    scene: Scene
    conditioning: Conditioning
    request: Request
    polish: bool
    #: (antennas, pilots): the room's static response, if frames are to be suppressed and a calibration measured it.
    measured_static: Array | None


@dataclass(frozen=True)
class Options:
    """`Receiver`'s arguments, which it explains."""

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

    def resolve(self) -> tuple["Options", Setup]:
        """Check the arguments, and read the files that they name.

        The options that come back hold in any working folder and process, so a copy of the receiver can open from them.
        """
        max_batch = None if self.max_batch is None else at_least_one("max_batch", self.max_batch)
        request = Request(self.backend, self.precision, self.engine, thread_count(self.threads), max_batch)
        model, scene = model_and_scene(self.model, self.scene)
        calibration = None if self.calibration is None else _as_calibration(self.calibration)

        conditioning = conditioning_for(model, scene, self.gain_db, calibration)
        measured_static = None
        if self.suppress:
            # Suppression restores the level, so a stated gain has nothing left to undo.
            correction = conditioning_for(model, scene, None, calibration).correction
            conditioning = replace(conditioning, correction=correction, suppressed=True)
            measured_static = calibration.static(scene) if calibration else None

        if model and not model.site and not scene.is_flat and not self.polish:
            raise InputError(
                f"model '{self.model}' was trained with the source, the array and the tag at one height, so a scene "
                "with heights needs polish=True, or --polish"
            )
        setup = Setup(model, scene, conditioning, request, self.polish, measured_static)

        portable = replace(self, scene=scene, calibration=calibration)
        if model and self.model not in ARCHITECTURES:
            portable = replace(portable, model=model.folder.resolve())
        if self.engine:
            portable = replace(portable, engine=Path(self.engine).resolve())
        return portable, setup


def model_and_scene(model: PathLike, scene: Scene | PathLike | None) -> tuple[Model | None, Scene]:
    """Open a model and the scene to receive in, and check that they suit each other. Grid-LS has no model."""
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model cannot be {model!r}")
    if not isinstance(scene, Scene | str | os.PathLike | None):
        raise InputError(f"scene cannot be {scene!r}")
    if model == "grid":
        return None, as_scene(scene)

    opened = Model.open(model)
    wanted = opened.scene if scene is None else as_scene(scene)
    if not opened.site and not wanted.has_lattice:
        raise InputError(f"model '{model}' cannot take this scene. {NO_LATTICE}")
    mismatch = differences(wanted, opened.scene, ignored=("carrier_hz", *HEIGHTS))
    if mismatch:
        raise InputError(
            f"the scene does not match the one that model '{model}' was trained for: {mismatch}. "
            'Use model="grid" with polish, or train for this scene with `python -m train --scene FILE`'
        )
    return opened, wanted


def _as_calibration(calibration: Calibration | PathLike) -> Calibration:
    if isinstance(calibration, Calibration):
        return calibration
    if not isinstance(calibration, str | os.PathLike):
        raise InputError(f"calibration cannot be {calibration!r}")
    return Calibration.load(calibration)


def conditioning_for(
    model: Model | None, scene: Scene, gain_db: float | None, calibration: Calibration | PathLike | None
) -> Conditioning:
    """The correction that undoes a stated gain and a calibration, and whether the level can then be trusted."""
    if gain_db is not None and not (is_finite_number(gain_db) and abs(gain_db) <= GAIN_LIMIT_DB):
        raise InputError(f"gain_db must be a number within {GAIN_LIMIT_DB:g} of 0, not {gain_db!r}")
    amplitude = 10 ** ((gain_db or 0.0) / 20)
    response = np.full((scene.antennas, scene.pilots), amplitude, complex)
    # A network that does not normalise each frame cannot work without the gain, so for it no gain means 0 dB.
    needs_gain = model is not None and not model.architecture.self_normalising
    gain_known = gain_db is not None or needs_gain
    if calibration is None:
        return Conditioning((1 / response).astype(np.complex64), gain_known)

    radio = _as_calibration(calibration)
    response = response * radio.response(scene)
    return Conditioning(
        correction=(1 / response).astype(np.complex64),
        gain_known=gain_known or radio.gain_error_db <= _STEADY_GAIN_DB,
        delay_error=radio.timing_error_s * scene.pilot_spacing_hz,
        direction_error=radio.direction_error,
    )
