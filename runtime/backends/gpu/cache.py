"""Where built plans are kept. Writes are atomic, so processes that build at once cannot damage it."""

import os
from pathlib import Path

from runtime.backends.gpu.plan import Label
from runtime.errors import BackendError
from runtime.files import sha256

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
