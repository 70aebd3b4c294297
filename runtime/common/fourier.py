"""FFTs by NumPy, which starts far sooner than SciPy."""

import numpy as np

from runtime.common.arrays import Array


def mean_dft(values: Array, size: int | None = None) -> Array:
    """The DFT along the last axis, divided by its size. Each bin is then the amplitude of that frequency.

    With this scaling NumPy works on complex64 as it is. With none it goes by way of doubles, at a fifth of the speed.
    """
    spectra = np.fft.fft(np.ascontiguousarray(values), size, norm="forward")
    return spectra.astype(np.result_type(values, np.complex64), copy=False)


def fast_size(least: int) -> int:
    """The smallest size from `least` up that is a power of two times a small odd number, so that its FFT is fast."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))
