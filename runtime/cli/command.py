"""What all the commands share: one clear message for a mistake, never a traceback."""

import argparse
import errno
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from runtime.errors import GeoframeError

#: The extra that installs each optional library.
_EXTRAS = {"torch": "train", "onnx": "train", "matplotlib": "plot", "csiread": "wifi", "sionna": "trace"}


class Ended(BaseException):
    """SIGTERM or SIGHUP, raised as Ctrl-C is, so that unfinished files are cleared away."""


def _end(number: int, _: object) -> None:
    raise Ended(number)


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def whole_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, not {text!r}")
    return int(text)


def say(message: object) -> None:
    with suppress(OSError):  # a terminal that has hung up must not cost the results
        print(message, file=sys.stderr, flush=True)


def _discard_output() -> None:
    """Or the exit would flush it, and fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run_command(main: Callable[[], int | None]) -> NoReturn:
    """Run `main`, and exit with its status."""
    log = logging.getLogger("geoframe")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:  # nohup ignores SIGHUP, and means it
            signal.signal(number, _end)
    try:
        status = main() or 0
        sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
        status = 141
    except KeyboardInterrupt:
        status = 130
    except Ended as ended:
        status = 128 + ended.args[0]
    except MemoryError:
        say("error: out of memory: use fewer frames at a time, or a format that is read in blocks, such as .npy")
        status = 1
    except GeoframeError as error:
        say(f"error: {error}")
        status = 1
    except OSError as error:
        name = error.filename or ("standard output" if error.errno in (errno.ENOSPC, errno.EFBIG) else None)
        say(f"error: {name}: {error.strerror}" if name else f"error: {error}")
        if not error.filename:
            _discard_output()
        status = 1
    except ModuleNotFoundError as error:
        if error.name not in _EXTRAS:
            raise
        say(f'error: this needs {error.name}: in the checkout, run `pip install ".[{_EXTRAS[error.name]}]"`')
        status = 1
    sys.exit(status)


@contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[list[int]]:
    """The first Ctrl-C, SIGTERM or SIGHUP calls `action`, and is noted in the list. A second acts as usual."""
    caught: list[int] = []

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def handle(number: int, _: Any) -> None:
        caught.append(number)
        if number != signal.SIGHUP:  # a terminal that closes sends that more than once
            restore()
        action()

    numbers = [
        each
        for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if each == signal.SIGINT or signal.getsignal(each) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield caught
    finally:
        restore()
