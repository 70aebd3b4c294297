"""Keep NumPy's linear algebra on one thread while geoframe uses it.

Our matrices are small, so more threads gain little. On a busy host they spin while they wait for one another, and a
search then takes many times as long.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np  # noqa: F401  (its library must be loaded before it can be found)
from threadpoolctl import ThreadpoolController

_turn = threading.Lock()


@cache
def blas_libraries() -> Any:
    """The search for them takes milliseconds, so a receiver does it as it opens."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so only one caller at a time sets it. Two could leave it set for good."""
    turn = _turn
    if not turn.acquire(blocking=False):
        yield
        return
    try:
        with blas_libraries().limit(limits=1):
            yield
    finally:
        turn.release()


def _after_fork() -> None:
    global _turn
    _turn = threading.Lock()


os.register_at_fork(after_in_child=_after_fork)
