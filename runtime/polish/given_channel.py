"""Check a channel that a caller measured."""

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError


def as_channel(measured: object, shape: tuple[int, ...]) -> Array:
    """(antennas, pilots) complex128, with a peak of about 1. With one pilot, a plain row of antennas will do."""
    try:
        channel = np.asarray(measured)
    except (TypeError, ValueError) as error:
        raise InputError(f"a channel must be a complex array of shape (antennas, pilots) = {shape}: {error}") from error
    if shape[1] == 1 and channel.shape == shape[:1]:
        channel = channel[:, None]
    if channel.shape != shape:
        hint = ": transpose it" if channel.shape == shape[::-1] else ""
        raise InputError(f"a channel must have shape (antennas, pilots) = {shape}, but has shape {channel.shape}{hint}")
    if channel.dtype.kind != "c":
        raise InputError(f"a channel must be complex, but is {channel.dtype}. For phases, pass np.exp(1j * phases)")
    if not np.isfinite(channel).all():
        raise InputError("the channel is not finite: it holds NaN or infinity")
    parts = channel.astype(complex, order="C").view(float)
    peak = np.abs(parts).max()
    if not peak:
        raise InputError("the channel is all zero, so it says nothing of where the tag is")
    return (parts / peak).view(complex)
