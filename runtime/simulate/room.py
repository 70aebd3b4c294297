"""Frames of tags in a surveyed room."""

import numpy as np

from runtime.errors import InputError
from runtime.models.survey import Survey
from runtime.simulate.radio import through_radio
from runtime.simulate.signal import Capture, draw_frames, generator

#: A stated position means the surveyed one that is within this distance of it, in metres.
_SAME_PLACE_M = 0.02


def frame_in_room(
    room: Survey, index: int, snr_db: float, seed: int, position: tuple[float, float] | None, radio: bool
) -> Capture:
    """Frame `index`, of a tag at one of the surveyed positions. With `radio` it holds the room's static response."""
    rng = generator("test", seed, index)
    row = int(rng.integers(len(room.position)))
    if position is not None:
        distance = np.linalg.norm(room.position - position, axis=1)
        x, y = room.position[row := int(distance.argmin())]
        if distance[row] > _SAME_PLACE_M:
            raise InputError(f"the room was not surveyed at {tuple(position)}: the nearest position is {x:.2f} {y:.2f}")
    draw = draw_frames(room.scene, rng, room.position[[row]], room.channel[[row]])
    frames = through_radio(room.scene, rng, draw.at(snr_db), room.environment) if radio else draw.at(snr_db)
    return Capture(frames, draw.position, draw.bits)
