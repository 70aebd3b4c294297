"""Keep NumPy's linear algebra on one thread while geoframe uses it.

Our matrices are small, so more threads gain little. On a busy host they spin while they wait for one another, and a
search then takes many times as long.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np  # noqa: F401  (its library must be loaded before it can be found)
from threadpoolctl import ThreadpoolController

#: Held by the one caller that has set the limit, and that will restore it.
_limit_lock = threading.Lock()


@cache
def blas_libraries() -> ThreadpoolController:
    """The BLAS libraries that are loaded. Finding them takes milliseconds, so a receiver calls this as it opens."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block, unless another caller is already doing so.

    The limit is the whole process's. If two callers overlapped, the second would save the first one's limit as the
    value to restore, and could leave it set for good.
    """
    lock = _limit_lock  # a fork replaces the global, and the lock to release is the one that was taken
    if not lock.acquire(blocking=False):
        yield
        return
    try:
        with blas_libraries().limit(limits=1):
            yield
    finally:
        lock.release()


def _after_fork() -> None:
    """Give a child process a free lock, since the thread that held the parent's may not exist in it."""
    global _limit_lock
    _limit_lock = threading.Lock()


os.register_at_fork(after_in_child=_after_fork)
