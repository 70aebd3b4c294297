"""SigMF: a pair of files, a collection of pairs, or an archive. Samples are streamed, and take little memory."""

import hashlib
import json
import math
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from runtime.captures.blocks import Blocks, Flat, Wanted
from runtime.captures.carried import check_scene
from runtime.captures.layout import Layout
from runtime.captures.samples import Segment, in_segments, part_type, pass_over, sample_layout
from runtime.captures.sigmf_segments import count_of, pieces_of
from runtime.common.sources import Numbered
from runtime.common.text import decode, unquoted
from runtime.errors import InputError

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_METADATA_LIMIT_BYTES = 64 << 20
_MOST_NEIGHBOURS = 200


class Member(NamedTuple):
    """A file, in a folder or in an archive."""

    open: Callable[[], Any]
    size: int


#: From a file's name to the file beside the one being read, or None.
Find = Callable[[str], Member | None]


def _metadata(member: Member) -> dict[str, Any]:
    if member.size > _METADATA_LIMIT_BYTES:
        raise InputError(f"its metadata is over {_METADATA_LIMIT_BYTES >> 20} MiB")
    with member.open() as file:
        return json.loads(decode(file.read(_METADATA_LIMIT_BYTES)))


def _layout(channels: int, wanted: Wanted) -> Layout:
    """Channels are interleaved sample by sample, so they are the last axis."""
    _, antennas, pilots = wanted.frame_shape
    if not channels or (not wanted.axes and channels not in (1, antennas, pilots, antennas * pilots)):
        raise InputError(
            f"it has {channels} channels, but the scene has {antennas} antennas: if that is right, "
            "give the order of the samples with --axes"
        )
    return sample_layout(wanted, "symbol,pilot,antenna" if channels == antennas else "symbol,antenna,pilot")


def _read(metadata: dict[str, Any], data: IO[bytes], size: int, wanted: Wanted) -> Blocks:
    settings = metadata["global"]
    if "geoframe:scene" in settings:
        check_scene(settings["geoframe:scene"], wanted)
    datatype = wanted.datatype or settings["core:datatype"].strip().lower()
    if not wanted.datatype and not re.fullmatch(r"c(f32|f64|[iu]32|[iu]16)_[lb]e|c[iu]8(_[lb]e)?", datatype):
        raise InputError(f"its core:datatype is {datatype!r}, but frames need signed complex samples, such as cf32_le")
    part, layout = part_type(datatype), _layout(count_of(settings, "core:num_channels", 1), wanted)
    width, samples = 2 * part.itemsize, math.prod(wanted.frame_shape)
    pieces = pieces_of(metadata, size, width, samples, wanted.skip)
    digest = hashlib.sha512() if "core:sha512" in settings else None

    def read(most: int) -> bytes:
        content = data.read(most)
        if digest:
            digest.update(content)
        return content

    def segments() -> Iterator[Segment]:
        for number, (before, length, start) in enumerate(pieces):
            if start is None:
                raise InputError(
                    f"core:datetime shows a gap before capture {number}, in the middle of a frame, and is too coarse "
                    "to say how many samples were lost. The rest was not read: add core:global_index to its captures"
                )
            early = min(max(-start, 0) * width, length)
            pass_over(read, before + early)
            yield Segment(start + early // width, length - early)

    def arrays() -> Iterator[Numbered]:
        yield from in_segments(read, segments(), flat)
        if digest:
            pass_over(read, size)
            if str(settings["core:sha512"]).strip().lower() != digest.hexdigest():
                raise InputError(
                    "its samples do not match core:sha512: it was cut short or changed after it was recorded"
                )

    skipped = -(pieces[0].start or 0) % samples if wanted.skip is None else wanted.skip
    flat = Flat(datatype, layout, skipped, bytearray())
    count = max(sum(piece.size for piece in pieces) // width - skipped, 0) // samples
    unbroken = pieces[-1].start == (pieces[0].start or 0) + sum(piece.size for piece in pieces[:-1]) // width
    return Blocks(arrays(), count if unbroken else None, flat)


def _data_name(meta_name: str, metadata: dict[str, Any]) -> str:
    named = metadata["global"].get("core:dataset")
    return PurePosixPath(named.replace("\\", "/")).name if named else meta_name[: -len(META)] + DATA


def _needed(find: Find, name: str) -> Member:
    if not (member := find(name)):
        raise InputError(f"it needs {name}, which is missing: No such file")
    return member


def _recording(find: Find, meta_name: str, wanted: Wanted, resources: ExitStack) -> Blocks:
    metadata = _metadata(_needed(find, meta_name))
    data = _needed(find, _data_name(meta_name, metadata))
    return _read(metadata, resources.enter_context(data.open()), data.size, wanted)


def _stream_names(find: Find, name: str) -> list[str]:
    streams = _metadata(_needed(find, name))["collection"]["core:streams"]
    names = (each["name"] if isinstance(each, dict) else each if isinstance(each, str) else each[0] for each in streams)
    return [PurePosixPath(each).name.removesuffix(META) + META for each in names]


def _collection(find: Find, name: str, wanted: Wanted, resources: ExitStack) -> Blocks:
    """A recording for each antenna, in the order that the collection lists them. A frame needs them all."""
    names, (symbols, antennas, pilots) = _stream_names(find, name), wanted.frame_shape
    if len(names) != antennas:
        raise InputError(f"its collection has {len(names)} recordings, but the scene has {antennas} antennas")
    one = replace(wanted, frame_shape=(symbols, 1, pilots), axes=wanted.axes or "symbol,antenna,pilot")
    streams = [_recording(find, each, one, resources).arrays for each in names]

    def arrays() -> Iterator[Numbered]:
        heads = [next(stream, None) for stream in streams]
        while numbers := [head.number for head in heads if head]:
            if len(numbers) < antennas:
                raise InputError(f"its recording {names[heads.index(None)]} is cut short: it ends before the others")
            if min(numbers) == max(numbers):
                yield Numbered(numbers[0], np.concatenate([head.frame for head in heads if head], axis=2))
            heads = [next(s, None) if n == min(numbers) else h for s, n, h in zip(streams, numbers, heads, strict=True)]

    return Blocks(arrays(), None)


def _any(find: Find, name: str, wanted: Wanted, resources: ExitStack) -> Blocks:
    """A collection, or a recording, which is read with its collection if it is one antenna of that."""
    if name.lower().endswith(COLLECTION):
        return _collection(find, name, wanted, resources)
    settings = _metadata(_needed(find, name))["global"]
    if "core:collection" in settings and count_of(settings, "core:num_channels", 1) == 1 and not wanted.axes:
        collection = PurePosixPath(settings["core:collection"]).name.removesuffix(COLLECTION) + COLLECTION
        if not find(collection):
            raise InputError(
                f"it is one recording of the collection {collection}, which is missing. If it holds every antenna by "
                "itself, say so with --axes symbol,antenna,pilot"
            )
        if len(_stream_names(find, collection)) == wanted.frame_shape[1]:
            return _collection(find, collection, wanted, resources)
    return _recording(find, name, wanted, resources)


def _beside(path: Path, name: str) -> Path:
    """The file of this name in the same folder, in whatever case it is spelt."""
    if (exact := path.with_name(name)).exists():
        return exact
    return next((each for each in path.parent.iterdir() if each.name.lower() == name.lower()), exact)


def _on_disk(path: Path, name: str) -> Member | None:
    found = _beside(path, name)
    return Member(partial(found.open, "rb"), found.stat().st_size) if found.is_file() else None


def metadata_of(path: Path) -> Path | None:
    """The metadata that describes a data file of any name, if it has some beside it."""
    if path.name.lower().endswith(DATA):
        return _beside(path, path.name[: -len(DATA)] + META)
    with suppress(OSError):
        others = islice((each for each in path.parent.iterdir() if each.name.lower().endswith(META)), _MOST_NEIGHBOURS)
        for meta in (own := _beside(path, path.stem + META), _beside(path, path.name + META), *others):
            with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
                name = _data_name(meta.name, _metadata(_needed(partial(_on_disk, path), meta.name)))
                if name.lower() == path.name.lower() or (
                    meta in (own, path.with_name(path.name + META)) and not _on_disk(path, name)
                ):
                    return meta
    return None


def pair_of(path: Path) -> tuple[Path, Path]:
    """The metadata file and the data file, from either."""
    meta = path if path.name.lower().endswith(META) else metadata_of(path) or path.with_suffix(META)
    return meta, _beside(meta, _data_name(meta.name, _metadata(_needed(partial(_on_disk, meta), meta.name))))


def _pair(path: Path) -> tuple[Find, str]:
    if path.name.lower().endswith((META, COLLECTION)):
        return partial(_on_disk, path), path.name
    meta, data = pair_of(path)
    return lambda name: _on_disk(path, path.name if name.lower() == data.name.lower() else name), meta.name


def read_pair(path: Path, wanted: Wanted, resources: ExitStack) -> Blocks:
    return _any(*_pair(path), wanted, resources)


def _archive(path: Path, variable: str | None, resources: ExitStack) -> tuple[Find, str]:
    members: dict[str, Member]
    if path.suffix.lower() == ".zip":
        zipped = resources.enter_context(zipfile.ZipFile(path))
        members = {each.filename: Member(partial(zipped.open, each), each.file_size) for each in zipped.infolist()}
    else:
        tar = resources.enter_context(tarfile.open(path))  # noqa: SIM115
        members = {each.name: Member(partial(tar.extractfile, each), each.size) for each in tar if each.isfile()}
    paths = [each for each in map(PurePosixPath, members) if not each.name.startswith("._")]
    recordings = [each for each in paths if each.suffix.lower() == META]
    chosen = [each for each in recordings if variable in (None, str(each.with_suffix("")), each.stem)]
    if len(chosen) > 1:
        chosen = [each for each in paths if each.suffix.lower() == COLLECTION]
    if len(chosen) != 1:
        names = ", ".join(repr(str(each.with_suffix(""))) for each in recordings)
        listing = f"it holds {names}" if recordings else f"it holds no {META}"
        raise InputError(f"it must hold one recording with its {DATA}, or --variable must name one: {listing}")
    by_path = {PurePosixPath(name): member for name, member in members.items()}
    by_name = {
        each.name.lower(): by_path[each] for each in sorted(paths, key=lambda each: each.parent == chosen[0].parent)
    }
    return lambda name: by_name.get(name.lower()), chosen[0].name


def read_archive(path: Path, wanted: Wanted, resources: ExitStack) -> Blocks:
    """Nothing is extracted to disk. With several recordings and no collection, --variable chooses one."""
    return _any(*_archive(path, wanted.variable, resources), wanted, resources)


class Description(NamedTuple):
    """What a recording says of itself."""

    rate_hz: Any
    channels: int
    datatype: str
    #: Whether it looks like a radio's own samples: it states a rate and a frequency, and no scene.
    is_tuned: bool
    samples: int


def described(path: Path) -> Description | None:
    """None if this is not SigMF."""
    with ExitStack() as resources:
        if path.name.lower().endswith(ARCHIVES):
            find, name = _archive(path, None, resources)
        elif path.name.lower().endswith((META, COLLECTION)) or metadata_of(path):
            find, name = _pair(path)
        else:
            return None
        names = _stream_names(find, name) if name.lower().endswith(COLLECTION) else [name]
        settings = (metadata := _metadata(_needed(find, names[0])))["global"]
        if len(names) == 1 and "core:collection" in settings:
            collection = PurePosixPath(settings["core:collection"]).name.removesuffix(COLLECTION) + COLLECTION
            names = _stream_names(find, collection) if find(collection) else names
        size = _needed(find, _data_name(name if len(names) == 1 else names[0], metadata)).size
    datatype, rate_hz = settings["core:datatype"].strip().lower(), unquoted(settings.get("core:sample_rate"))
    is_tuned = (
        any("core:frequency" in each for each in metadata.get("captures") or ()) and "geoframe:scene" not in settings
    )
    channels, samples = (
        len(names) * count_of(settings, "core:num_channels", 1),
        len(names) * size // (2 * part_type(datatype).itemsize),
    )
    return Description(rate_hz, channels, datatype, is_tuned and rate_hz is not None, samples)
