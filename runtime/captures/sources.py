"""What a source is called in messages, and how a failure to read it is reported. Frames and raw IQ share both."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from runtime.errors import GeoframeError, GeoframeWarning, InputError

#: The source that stands for standard input.
STANDARD_INPUT = "-"


def is_in_memory(source: Any) -> bool:
    """Whether the source is an array, and not a path or an address."""
    return not isinstance(source, str | os.PathLike)


def is_live(source: Any) -> bool:
    """Whether the source is a ZeroMQ address, such as tcp://127.0.0.1:5555."""
    return isinstance(source, str) and "://" in source


def source_name(source: Any) -> str:
    """What to call the source in a message."""
    if is_in_memory(source):
        return "the IQ"
    if source == STANDARD_INPUT:
        return "standard input"
    return os.fspath(source)


def check_count(name: str, value: object) -> None:
    """Refuse the argument `name` unless it is None, or a whole number of at least 0."""
    if value is not None and (not isinstance(value, Integral) or int(value) < 0):
        raise InputError(f"{name} must be a whole number of at least 0, not {value!r}")


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Whatever goes wrong in reading a source becomes one InputError that names it."""
    try:
        yield
    except GeoframeError as error:
        if str(error).startswith("cannot read"):
            raise
        raise InputError(f"cannot read {name}: {error}") from None
    except (ModuleNotFoundError, GeoframeWarning) as error:
        if getattr(error, "name", None) != "csiread":
            raise
        raise InputError(f'{name} is a Wi-Fi log, which needs csiread: run `pip install ".[wifi]"`') from error
    except MemoryError as error:
        raise InputError(f"cannot read {name}: it needs more memory than there is") from error
    except Exception as error:  # each library reports a damaged file with classes of its own
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(f"cannot read {name}: it is damaged or cut short ({cause})") from error
