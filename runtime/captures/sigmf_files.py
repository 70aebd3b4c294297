"""SigMF recordings: a pair of files, or an archive. Samples are streamed, so a long one takes little memory."""

import hashlib
import json
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from sigmf.sigmffile import dtype_info

from runtime.captures.blocks import Blocks, Wanted, in_sequence, sample_layout
from runtime.captures.layout import Layout
from runtime.common.arrays import Array
from runtime.errors import InputError

META, DATA = ".sigmf-meta", ".sigmf-data"
_METADATA_LIMIT_BYTES = 64 << 20


def _metadata(file: IO[bytes]) -> dict[str, Any]:
    content = file.read(_METADATA_LIMIT_BYTES + 1)
    if len(content) > _METADATA_LIMIT_BYTES:
        raise InputError(f"its metadata is over {_METADATA_LIMIT_BYTES >> 20} MiB")
    return json.loads(content)


def _layout(channels: int, wanted: Wanted) -> Layout:
    """Channels are interleaved sample by sample, so they are the last axis."""
    _, antennas, pilots = wanted.frame_shape
    if not wanted.axes and channels not in (1, antennas, pilots, antennas * pilots):
        raise InputError(
            f"it has {channels} channels, but the scene has {antennas} antennas: if that is right, "
            "give the order of the samples with --axes"
        )
    return sample_layout(wanted, "symbol,pilot,antenna" if channels == antennas else "symbol,antenna,pilot")


def _check_captures(captures: list[dict[str, Any]]) -> None:
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError("it has header bytes between its captures, which are not supported")
    slips = {each["core:global_index"] - each["core:sample_start"] for each in captures if "core:global_index" in each}
    if len(slips) > 1:
        raise InputError("its core:global_index shows that samples were lost, so its frames cannot be lined up")


def _read(metadata: dict[str, Any], data: IO[bytes], size: int, wanted: Wanted) -> Blocks:
    settings, captures = metadata["global"], metadata.get("captures") or [{}]
    datatype = settings["core:datatype"]
    if not re.fullmatch(r"c(f32|f64|i32|i16)_[lb]e|ci8(_[lb]e)?", datatype):
        raise InputError(f"its core:datatype is {datatype!r}, but frames need signed complex samples, such as cf32_le")
    _check_captures(captures)
    part = dtype_info(datatype)["component_dtype"]
    scale = np.float32(2.0 ** (1 - 8 * part.itemsize) if part.kind == "i" else 1)  # as the sigmf package scales
    samples = _layout(settings.get("core:num_channels", 1), wanted)
    layout = Layout((*samples.shape, 2), (*samples.roles, "reim"))
    skipped = captures[0].get("core:header_bytes", 0)
    remaining = size - skipped - settings.get("core:trailing_bytes", 0)
    if not 0 <= skipped <= size or not 0 <= remaining <= size:
        raise InputError(f"its metadata promises more header and trailing bytes than the {size} that it holds")
    count, digest = remaining // (int(np.prod(layout.shape)) * part.itemsize), hashlib.sha512()

    def read(most: int) -> bytes:
        nonlocal remaining
        content = data.read(min(most, remaining))
        remaining -= len(content)
        digest.update(content)
        return content

    def arrays() -> Iterator[Array]:
        digest.update(data.read(skipped))
        for frames in in_sequence(read, part, layout, None):
            yield frames * scale if part.kind == "i" else frames
        digest.update(data.read())
        if settings.get("core:sha512", digest.hexdigest()).lower() != digest.hexdigest():
            raise InputError("its samples do not match core:sha512: it was cut short or changed after it was recorded")

    return Blocks(arrays(), count)


def pair_of(path: Path) -> tuple[Path, Path]:
    """The metadata file and the data file, from either."""
    meta = path.with_suffix(META)
    with meta.open("rb") as file:
        named = _metadata(file)["global"].get("core:dataset")
    return meta, meta.with_name(Path(named).name) if named else path.with_suffix(DATA)


def read_pair(path: Path, wanted: Wanted, resources: ExitStack) -> Blocks:
    meta, data = pair_of(path)
    with meta.open("rb") as file:
        return _read(_metadata(file), resources.enter_context(data.open("rb")), data.stat().st_size, wanted)


def read_archive(path: Path, wanted: Wanted, resources: ExitStack) -> Blocks:
    """Nothing is extracted to disk. With several recordings inside, --variable chooses one."""
    members: dict[str, tuple[Any, int]]
    if path.suffix.lower() == ".zip":
        zipped = resources.enter_context(zipfile.ZipFile(path))
        members = {each.filename: (partial(zipped.open, each), each.file_size) for each in zipped.infolist()}
    else:
        tar = resources.enter_context(tarfile.open(path))  # noqa: SIM115
        members = {each.name: (partial(tar.extractfile, each), each.size) for each in tar if each.isfile()}
    recordings = [
        name.removesuffix(META) for name in members if name.endswith(META) and not Path(name).name.startswith("._")
    ]
    chosen = [name for name in recordings if wanted.variable in (None, name, Path(name).name)]
    if len(chosen) != 1 or chosen[0] + DATA not in members:
        listing = f"it holds {', '.join(map(repr, recordings))}" if recordings else f"it holds no {META}"
        raise InputError(f"it must hold one recording with its {DATA}, or --variable must name one: {listing}")
    open_data, size = members[chosen[0] + DATA]
    return _read(_metadata(members[chosen[0] + META][0]()), open_data(), size, wanted)
