"""Read a `Scene` from a TOML file."""

import codecs
import difflib
import tomllib
from dataclasses import fields
from pathlib import Path

from runtime.errors import InputError
from runtime.files import PathLike
from runtime.scene.site import Scene

FORMAT_VERSION = 1


def read_text(path: PathLike, what: str) -> str:
    """A small text file, in any of the encodings that Windows editors use."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(1 << 20)
            if file.read(1):
                raise InputError(f"{what} {path} is over 1 MiB, so it is not a {what} file")
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from error
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # keys and numbers are ASCII, so only comments can differ
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load_scene(path: PathLike) -> Scene:
    """Keys are `Scene`'s fields; those left out keep the paper's values."""
    try:
        settings = tomllib.loads(read_text(path, "scene"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"scene {path} is not valid TOML: {error}") from error
    if not settings:
        raise InputError(f"scene {path} is empty: it sets no key")
    version = settings.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"scene {path} has format_version {version!r}, but this release reads {FORMAT_VERSION}: upgrade geoframe"
        )
    known = [field.name for field in fields(Scene)]
    for key in settings:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"did you mean '{close[0]}'?" if close else f"the keys, all at the top level, are {', '.join(known)}"
            raise InputError(f"scene {path} has an unknown key {key!r}: {hint}")
    try:
        return Scene(**settings)
    except InputError as error:
        raise InputError(f"scene {path}: {error}") from error


def as_scene(scene: Scene | PathLike | None) -> Scene:
    return Scene() if scene is None else scene if isinstance(scene, Scene) else load_scene(scene)


def differences(ours: Scene, theirs: Scene) -> str:
    """The fields in which two scenes differ, in words."""
    pairs = ((field.name, getattr(ours, field.name), getattr(theirs, field.name)) for field in fields(Scene))
    return "; ".join(f"{name} is {a}, not {b}" for name, a, b in pairs if a != b)
