"""A quick look at whether a frame that was not suppressed may be ruled by the direct path or the room."""

import math

import numpy as np

from runtime.common.arrays import Array


def may_hold_the_room(frame: Array) -> bool:
    """Whether neighbouring symbols of (symbols, antennas, pilots) have more in common than a tag's reversals.

    Their inner products are real and of either sign for tags, all alike for a room seen by a locked radio, and of any
    phase for a radio that is not locked.
    """
    symbols = frame.reshape(len(frame), -1)
    with np.errstate(all="ignore"):
        products = (symbols[1:, None] @ symbols[:-1, :, None].conj()).ravel().astype(complex)
        noise = float(np.vdot(symbols[0], symbols[0]).real) ** 2 / symbols.shape[1]
        count = len(products)
        power = np.vdot(products, products).real / count
    if not math.isfinite(power):
        return False
    if abs(products.sum() / count) ** 2 > max(0.3 * (power - noise), 25 * noise / count):
        return True
    return bool(power > 4 * noise and abs(products @ products) / count < 0.5 * (power - noise))
