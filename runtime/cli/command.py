"""What all the commands share: one clear message for a mistake, never a traceback."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Callable
from typing import NoReturn

from runtime.errors import GeoframeError

#: The extra that installs each optional library.
_EXTRAS = {"torch": "train", "onnx": "train", "matplotlib": "plot"}


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def say(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


def run_command(main: Callable[[], int | None]) -> NoReturn:
    """Run `main`, and exit with its status."""
    log = logging.getLogger("geoframe")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    try:
        status = main() or 0
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would flush, and fail, again
        status = 141
    except KeyboardInterrupt:
        status = 130
    except GeoframeError as error:
        say(f"error: {error}")
        status = 1
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        status = 1
    except ModuleNotFoundError as error:
        if error.name not in _EXTRAS:
            raise
        say(f'error: this needs {error.name}: in the checkout, run `pip install ".[{_EXTRAS[error.name]}]"`')
        status = 1
    sys.exit(status)
