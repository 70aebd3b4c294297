"""What a real radio adds to a frame: the direct path or the room, and clocks that are not locked to the source."""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.scene import Scene
from runtime.scene.response import Waves, centred_pilots

#: Standard deviations from symbol to symbol. The phase is uniform.
GAIN_JITTER_DB, TIMING_JITTER_S = 0.5, 10e-9
#: Each frame's timing is also off by up to this much.
FRAME_TIMING_S = 30e-9
#: Of a radio that is not calibrated: each antenna's gain (a standard deviation), and the delay of its cables.
ANTENNA_GAIN_DB, CABLE_S = 1.0, 80e-9


def unlocked_clocks(scene: Scene, rng: np.random.Generator, count: int) -> Array:
    """What multiplies each symbol of `count` frames, tag, room and noise alike: (count, symbols, 1, pilots)."""
    shape = (count, scene.symbols)
    gain = 10 ** (GAIN_JITTER_DB * rng.standard_normal(shape) / 20) * np.exp(2j * math.pi * rng.random(shape))
    timing_s = TIMING_JITTER_S * rng.standard_normal(shape) + rng.uniform(-FRAME_TIMING_S, FRAME_TIMING_S, (count, 1))
    ramp = np.exp(-2j * math.pi * scene.pilot_spacing_hz * timing_s[..., None] * centred_pilots(scene))
    return (gain[..., None] * ramp)[:, :, None].astype(np.complex64)


def uncalibrated(scene: Scene, rng: np.random.Generator) -> Array:
    """What multiplies every symbol of one radio whose antennas each have a phase of their own: (antennas, pilots)."""
    gains = 10 ** (ANTENNA_GAIN_DB * rng.standard_normal(scene.antennas) / 20)
    antennas = gains * np.exp(2j * math.pi * rng.random(scene.antennas))
    return np.outer(antennas, scene.pilot_response(np.array(CABLE_S * scene.pilot_spacing_hz)))


def through_radio(scene: Scene, rng: np.random.Generator, frames: Array, static: Array | None = None) -> Array:
    """Clean `frames` as a radio measures them. `static` (antennas, pilots) is by default the direct path alone."""
    static = Waves(scene).source_channel() if static is None else static
    return (frames + static.astype(np.complex64)) * unlocked_clocks(scene, rng, len(frames))
