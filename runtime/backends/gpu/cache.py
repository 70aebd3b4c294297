"""Where built plans are kept. Writes are atomic, so processes that build at once cannot damage it."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from runtime.backends.gpu.plan import Label
from runtime.errors import BackendError
from runtime.files import sha256, write_atomically

VARIABLE = "GEOFRAME_CACHE"


def cache_folder() -> Path:
    try:
        folder = Path(
            os.environ.get(VARIABLE) or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "geoframe")
        )
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        raise BackendError(f"cannot create the plan cache ({error}): set {VARIABLE} to a writable folder") from error
    return folder


def plan_path(label: Label) -> Path:
    return (
        cache_folder() / f"{label.target}-{label.precision}-{label.max_batch}-{sha256(repr(label).encode())[:16]}.plan"
    )


def timing_path(label: Label) -> Path | None:
    """None for a plan that is not tuned to one GPU."""
    return cache_folder() / f"{sha256(f'{label.version} {label.gpu}'.encode())[:16]}.timings" if label.gpu else None


class RuntimeCache:
    """The kernels that TensorRT-RTX compiles for one engine as it starts, shared by the contexts of `config`."""

    def __init__(self, config: Any, engine: bytes) -> None:
        self._name, self._loaded = f"{sha256(engine)[:16]}.kernels", b""
        self._cache = config.create_runtime_cache()
        with suppress(OSError, BackendError):
            content = (cache_folder() / self._name).read_bytes()
            self._loaded = content if self._cache.deserialize(content) else b""  # it refuses another GPU's
        if not config.set_runtime_cache(self._cache):
            raise BackendError("TensorRT-RTX refused its runtime cache")

    def save(self) -> None:
        try:
            if (content := bytes(self._cache.serialize())) != self._loaded:
                write_atomically(cache_folder() / self._name, content)
        except (OSError, BackendError) as error:
            logging.getLogger("geoframe").warning("TensorRT-RTX will compile again at the next start: %s", error)
