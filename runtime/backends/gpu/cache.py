"""The folder in which plans, and what speeds their building, are kept from one start to the next.

Writes are atomic, so processes that build at once cannot damage it.
"""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from runtime.backends.gpu.plan import Label
from runtime.errors import BackendError
from runtime.files import sha256, write_atomically

#: The environment variable that names the folder.
VARIABLE = "GEOFRAME_CACHE"


def cache_folder() -> Path:
    try:
        if os.environ.get(VARIABLE):
            folder = Path(os.environ[VARIABLE])
        else:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "geoframe")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        raise BackendError(f"cannot create the plan cache ({error}): set {VARIABLE} to a writable folder") from error
    return folder


def _short_hash(content: bytes) -> str:
    return sha256(content)[:16]


def plan_path(label: Label) -> Path:
    """Where the plan with exactly this label is kept."""
    name = f"{label.target}-{label.precision}-{label.max_batch}-{_short_hash(repr(label).encode())}.plan"
    return cache_folder() / name


def plans_with_room(label: Label) -> list[Path]:
    """The cached plans that have this label, or differ from it only by a larger batch. The smallest is first."""
    by_batch = {}
    for path in cache_folder().glob(f"{label.target}-{label.precision}-*-*.plan"):
        digits = path.name.split("-")[2]
        batch = int(digits) if digits.isdecimal() else 0
        if batch >= label.max_batch and path == plan_path(replace(label, max_batch=batch)):
            by_batch[batch] = path
    return [by_batch[batch] for batch in sorted(by_batch)]


def timing_path(label: Label) -> Path | None:
    """Where TensorRT's timings of its kernels on this GPU are kept. None for a plan that is not tuned to one GPU."""
    if not label.gpu:
        return None
    machine = f"{label.version} {label.gpu}"
    return cache_folder() / f"{_short_hash(machine.encode())}.timings"


class RuntimeCache:
    """The kernels that TensorRT-RTX compiles for one engine as it starts.

    `config` is the engine's `IRuntimeConfig`, whose contexts all share them.
    """

    def __init__(self, config: Any, engine: bytes) -> None:
        self._file_name = f"{_short_hash(engine)}.kernels"
        self._cache = config.create_runtime_cache()
        self._loaded = b""
        with suppress(OSError, BackendError):
            content = (cache_folder() / self._file_name).read_bytes()
            if self._cache.deserialize(content):  # it refuses another GPU's kernels
                self._loaded = content
        if not config.set_runtime_cache(self._cache):
            raise BackendError("TensorRT-RTX refused its runtime cache")

    def save(self) -> None:
        try:
            content = bytes(self._cache.serialize())
            if content != self._loaded:
                write_atomically(cache_folder() / self._file_name, content)
        except (OSError, BackendError) as error:
            logging.getLogger("geoframe").warning("TensorRT-RTX will compile again at the next start: %s", error)
