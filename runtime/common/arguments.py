"""Checks of a caller's arguments."""

from numbers import Integral, Real

from runtime.errors import InputError

#: The batch of the paper's Table II.
DEFAULT_MAX_BATCH = 50


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def at_least_one(name: str, value: object) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) < 1 << 31:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e300  # type: ignore[operator]
