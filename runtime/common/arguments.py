"""Checks of a caller's arguments."""

from numbers import Integral, Real
from typing import TypeGuard

from runtime.errors import InputError

#: The most frames that are processed at once, unless the caller says. It is the batch of the paper's Table II.
DEFAULT_MAX_BATCH = 50
#: A count must be below this, to fit a signed 32-bit integer.
_COUNT_LIMIT = 1 << 31
#: A magnitude must be below this to count as finite. Unlike `math.isfinite`, a comparison cannot overflow on an int.
_FINITE_LIMIT = 1e300
#: A stream keeps its batches small enough to take no longer than this.
DEFAULT_LATENCY_S = 0.05
#: The most frames that may wait in a stream.
DEFAULT_QUEUE = 256


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse the argument `name` unless its value is one of the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def at_least_one(name: str, value: object) -> int:
    """The argument `name` as an int. It is refused unless it is a whole number of at least 1, and not a bool."""
    if not is_whole_number(value) or not 1 <= value < _COUNT_LIMIT:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def is_whole_number(value: object) -> TypeGuard[int]:
    """Whether the value is an integer, of Python or of NumPy, and is not a bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_finite_number(value: object) -> TypeGuard[float]:
    """Whether the value is a real number, of Python or of NumPy, that is finite and is not a bool."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    return abs(value) < _FINITE_LIMIT  # type: ignore[operator]
