"""The golden frames of a GeoFrameNet: a few clear frames, and PyTorch's results for them, for the self-tests."""

import numpy as np
import safetensors.numpy

from export.reference import Reference
from runtime.backends.self_test import golden_frames
from runtime.common.arrays import Array
from runtime.models.folder import Model
from runtime.scene import Scene
from runtime.simulate import draw_frames, generator
from train.data import snr_shift_db

#: Each frame's SNR in dB. They are strong enough for no result to hang on a near tie.
_SNRS_DB = (-20.0, -12.0, 5.0, -20.0)
#: Each frame's tag, with x and y as shares of the region.
_PLACES = ((0.3, 0.6), (0.8, 0.35), (0.55, 0.85), (0.3, 0.6))
#: These frames are of one tag, so they also serve as a group for CFGC-Net.
_GROUP = (0, 3)


def clear_frames(scene: Scene) -> Array:
    """Complex frames (count, symbols, antennas, pilots), which are the same each time."""
    position = scene.corners[0] + np.array(_PLACES) * np.ptp(scene.corners, axis=0)
    tags = draw_frames(scene, generator("validation", 1), position)
    return tags.at(np.array(_SNRS_DB) + snr_shift_db(scene))


def golden_file(model: Model) -> bytes:
    """The safetensors file. Its frames are stored as int8, which keeps the folder small."""
    frames = clear_frames(model.scene)
    parts = np.stack([frames.real, frames.imag], axis=-1)
    steps = np.abs(parts).max(axis=(1, 2, 3, 4), keepdims=True) / np.iinfo(np.int8).max
    golden = {"samples": np.round(parts / steps).astype(np.int8), "steps": steps, "group": np.array(_GROUP)}

    reference = Reference(model)
    as_stored = golden_frames(golden)
    each_frame = reference(as_stored)
    golden["position"] = each_frame["position"]
    golden["bit_logits"] = each_frame["bit_logits"]
    if "fused_position" in each_frame:
        golden["fused_position"] = reference(as_stored[golden["group"]])["fused_position"]
    return safetensors.numpy.save(golden)
