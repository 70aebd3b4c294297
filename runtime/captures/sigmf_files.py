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
from runtime.captures.datatypes import part_type, sample_type
from runtime.captures.samples import Segment, channel_layout, in_segments, pass_over
from runtime.captures.sigmf_segments import Piece, count_of, pieces_of
from runtime.captures.streams import Chunk, IqReading, SampleStream, Stated, in_chunks
from runtime.common.sources import Numbered
from runtime.common.text import decode, unquoted
from runtime.errors import InputError

META = ".sigmf-meta"
DATA = ".sigmf-data"
COLLECTION = ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_METADATA_LIMIT_BYTES = 64 << 20
#: So many metadata files in a folder are searched for the one that describes a data file.
_MOST_NEIGHBOURS = 200
_BY = "its SigMF metadata"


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


class _Dataset:
    """A recording's data file. It is hashed as it is read, if the metadata has a hash to check."""

    def __init__(self, settings: dict[str, Any], file: IO[bytes], size: int) -> None:
        self._settings = settings
        self._file = file
        self._size = size
        self._digest = hashlib.sha512() if "core:sha512" in settings else None

    def read(self, most: int) -> bytes:
        content = self._file.read(most)
        if self._digest:
            self._digest.update(content)
        return content

    def segments(self, pieces: list[Piece], width: int) -> Iterator[Segment]:
        """Their starts count samples of `width` bytes. Read each segment before asking for the next."""
        for number, (before, length, start) in enumerate(pieces):
            if start is None:
                raise InputError(
                    f"core:datetime shows a gap before capture {number}, in the middle of a frame, and is too coarse "
                    "to say how many samples were lost. The rest was not read: add core:global_index to its captures"
                )
            skipped = min(max(-start, 0) * width, length)
            pass_over(self.read, before + skipped)
            yield Segment(start + skipped // width, length - skipped)

    def check_hash(self) -> None:
        if not self._digest:
            return
        pass_over(self.read, self._size)
        if str(self._settings["core:sha512"]).strip().lower() != self._digest.hexdigest():
            raise InputError("its samples do not match core:sha512: it was cut short or changed after it was recorded")


def _read(metadata: dict[str, Any], data: IO[bytes], size: int, wanted: Wanted) -> Blocks:
    settings = metadata["global"]
    if "geoframe:scene" in settings:
        check_scene(settings["geoframe:scene"], wanted)
    datatype = wanted.datatype or settings["core:datatype"].strip().lower()
    if not wanted.datatype and not re.fullmatch(r"c(f32|f64|[iu]32|[iu]16)_[lb]e|c[iu]8(_[lb]e)?", datatype):
        raise InputError(f"its core:datatype is {datatype!r}, but frames need signed complex samples, such as cf32_le")
    width = 2 * part_type(datatype).itemsize
    layout = channel_layout(count_of(settings, "core:num_channels", 1), wanted)
    samples = math.prod(wanted.frame_shape)
    pieces = pieces_of(metadata, size, width, samples, wanted.skip)
    dataset = _Dataset(settings, data, size)

    def arrays() -> Iterator[Numbered]:
        yield from in_segments(dataset.read, dataset.segments(pieces, width), flat)
        dataset.check_hash()

    skipped = -(pieces[0].start or 0) % samples if wanted.skip is None else wanted.skip
    flat = Flat(datatype, layout, skipped, bytearray())
    count = max(sum(piece.size for piece in pieces) // width - skipped, 0) // samples
    unbroken = pieces[-1].start == (pieces[0].start or 0) + sum(piece.size for piece in pieces[:-1]) // width
    return Blocks(arrays(), count if unbroken else None, flat)


def _data_name(meta_name: str, metadata: dict[str, Any]) -> str:
    named = metadata["global"].get("core:dataset")
    return PurePosixPath(named.replace("\\", "/")).name if named else meta_name[: -len(META)] + DATA


def _needed(find: Find, name: str) -> Member:
    member = find(name)
    if not member:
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


def _collection_name(settings: dict[str, Any]) -> str:
    return PurePosixPath(settings["core:collection"]).name.removesuffix(COLLECTION) + COLLECTION


def _recording_names(find: Find, name: str) -> list[str]:
    """The recordings of a collection; or of a recording's own collection, if that is there; or the recording alone."""
    if name.lower().endswith(COLLECTION):
        return _stream_names(find, name)
    settings = _metadata(_needed(find, name))["global"]
    if "core:collection" in settings and find(_collection_name(settings)):
        return _stream_names(find, _collection_name(settings))
    return [name]


def _collection(find: Find, name: str, wanted: Wanted, resources: ExitStack) -> Blocks:
    """A recording for each antenna, in the order that the collection lists them. A frame needs them all."""
    names = _stream_names(find, name)
    symbols, antennas, pilots = wanted.frame_shape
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
        collection = _collection_name(settings)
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
    exact = path.with_name(name)
    if exact.exists():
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


def _stream(find: Find, meta_name: str, reading: IqReading, resources: ExitStack) -> SampleStream:
    metadata = _metadata(_needed(find, meta_name))
    settings = metadata["global"]
    data = _needed(find, _data_name(meta_name, metadata))
    dataset = _Dataset(settings, resources.enter_context(data.open()), data.size)
    try:
        stated = Stated(sample_type(settings.get("core:datatype"), "its core:datatype"), _BY)
    except InputError:
        if not reading.datatype:
            raise
        stated = None
    width = sample_type(reading.datatype or settings["core:datatype"]).size
    pieces = pieces_of(metadata, data.size, width, 1, 0)
    rate_hz = unquoted(settings.get("core:sample_rate"))

    def chunks(size: int) -> Iterator[Chunk]:
        in_bytes = (Segment(start * width, length) for start, length in dataset.segments(pieces, width))
        yield from in_chunks(dataset.read, in_bytes, size)
        dataset.check_hash()

    return SampleStream(
        chunks,
        datatype=stated,
        rate_hz=None if rate_hz is None else Stated(rate_hz, _BY),
        antennas=count_of(settings, "core:num_channels", 1),
    )


def _streams(find: Find, name: str, reading: IqReading, resources: ExitStack) -> list[SampleStream]:
    """A stream for each recording of a collection. --variable, or --antennas 1, reads one recording by itself."""
    is_alone = not name.lower().endswith(COLLECTION) and (reading.variable is not None or reading.antennas == 1)
    names = [name] if is_alone else _recording_names(find, name)
    if not names:
        raise InputError("its collection lists no recordings")
    if len(names) == 1:
        return [_stream(find, names[0], reading, resources)]
    return [replace(_stream(find, each, reading, resources), label=each) for each in names]


def pair_streams(path: Path, reading: IqReading, resources: ExitStack) -> list[SampleStream]:
    return _streams(*_pair(path), reading, resources)


def archive_streams(path: Path, reading: IqReading, resources: ExitStack) -> list[SampleStream]:
    return _streams(*_archive(path, reading.variable, resources), reading, resources)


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
        names = _recording_names(find, name)
        metadata = _metadata(_needed(find, names[0]))
        size = _needed(find, _data_name(names[0], metadata)).size
    settings = metadata["global"]
    datatype = settings["core:datatype"].strip().lower()
    rate_hz = unquoted(settings.get("core:sample_rate"))
    has_frequency = any("core:frequency" in each for each in metadata.get("captures") or ())
    is_tuned = has_frequency and rate_hz is not None and "geoframe:scene" not in settings
    channels = len(names) * count_of(settings, "core:num_channels", 1)
    return Description(rate_hz, channels, datatype, is_tuned, len(names) * size // sample_type(datatype).size)
