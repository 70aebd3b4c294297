"""`Receiver`'s arguments: checked, and turned into a model, a scene and a correction."""

import os

import numpy as np

from runtime.calibration import GAIN_LIMIT_DB, Calibration
from runtime.common.arguments import DEFAULT_MAX_BATCH, at_least_one, is_finite_number, one_of
from runtime.common.stages import Conditioning
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.models.folder import Model
from runtime.scene import Scene
from runtime.scene.file import as_scene, differences

__all__ = ["DEFAULT_MAX_BATCH", "at_least_one", "conditioning_for", "model_and_scene", "one_of", "thread_count"]

#: One frame has too little work to keep more threads than this busy.
_MOST_DEFAULT_THREADS = 4


def thread_count(threads: int | None) -> int:
    """Never more than there are cores: threads meet at barriers, so a spare one only holds the rest up."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_DEFAULT_THREADS if threads is None else at_least_one("threads", threads))


def model_and_scene(model: PathLike, scene: Scene | PathLike | None) -> tuple[Model | None, Scene]:
    """The model is None for Grid-LS."""
    for name, value, kinds in (("model", model, str | os.PathLike), ("scene", scene, Scene | str | os.PathLike | None)):
        if not isinstance(value, kinds):
            raise InputError(f"{name} cannot be {value!r}")
    if model == "grid":
        return None, as_scene(scene)
    opened = Model.open(model)
    if scene is not None and (mismatch := differences(as_scene(scene), opened.scene)):
        raise InputError(
            f"the scene does not match the one that model '{model}' was trained for: {mismatch}. "
            'Use model="grid" with polish, or train for this scene with `python -m train --scene FILE`'
        )
    return opened, opened.scene


def conditioning_for(
    model: Model | None, scene: Scene, gain_db: float | None, calibration: Calibration | PathLike | None
) -> Conditioning:
    if gain_db is not None and not (is_finite_number(gain_db) and abs(gain_db) <= GAIN_LIMIT_DB):
        raise InputError(f"gain_db must be a number within {GAIN_LIMIT_DB:g} of 0, not {gain_db!r}")
    response = np.full(scene.frame_shape[1:], 10 ** ((gain_db or 0.0) / 20), complex)
    if calibration is not None:
        response *= (calibration if isinstance(calibration, Calibration) else Calibration.load(calibration)).response(
            scene
        )
    assumes_gain = model is not None and not model.architecture.self_normalising
    return Conditioning(
        (1 / response).astype(np.complex64), assumes_gain or gain_db is not None or calibration is not None
    )
