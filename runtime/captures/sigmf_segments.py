"""Where a SigMF recording's capture segments lie in its data file, and in the stream that was recorded.

The data file holds each segment's core:header_bytes and then its samples, and ends with core:trailing_bytes. The stream
also counts the samples that were lost between segments, which core:global_index or core:datetime shows.

SigMF's indices count the samples of one channel. A `Piece` counts those of every channel, as they are interleaved.
"""

import re
import warnings
from datetime import datetime, timezone
from fractions import Fraction
from typing import Any, NamedTuple

from runtime.common.text import unquoted, whole
from runtime.errors import GeoframeWarning, InputError

#: A JSON object of the metadata, as it was parsed.
_Fields = dict[str, Any]
#: A count must be less than this, so that it fits int64.
_COUNT_LIMIT = 1 << 63
#: A sample rate is used only if it is less than this.
_RATE_LIMIT_HZ = 1e18
#: The start of an ISO 8601 time. Its zone is not read, and is taken as UTC.
_DATETIME = re.compile(r"(?P<date>\d{4}-\d\d-\d\d)[T ](?P<time>\d\d:\d\d:\d\d)(?:\.(?P<decimals>\d{1,18}))?")


class Piece(NamedTuple):
    """One capture segment of the data file."""

    #: The bytes to pass over before its samples, from the end of the piece before.
    before: int
    #: The bytes of its samples.
    size: int
    #: The place of its first sample in the stream, counting every channel's. None where that cannot be told.
    start: int | None


class _Time(NamedTuple):
    """A core:datetime, held exactly."""

    #: Since the Unix epoch.
    seconds: Fraction
    #: The step of its last digit, in seconds.
    resolution: Fraction


def count_of(entry: _Fields, key: str, default: int = 0) -> int:
    """A field that must be a whole number and not negative, however it was written."""
    value = whole(entry.get(key, default))
    if type(value) is not int or not 0 <= value < _COUNT_LIMIT:
        raise InputError(f"its {key} must be a whole number, not {entry[key]!r}")
    return value


def _time(capture: _Fields) -> _Time | None:
    """A segment's core:datetime, or None if it has none in the form of one."""
    match = _DATETIME.match(str(capture.get("core:datetime")))
    if not match:
        return None
    moment = datetime.fromisoformat(f"{match['date']}T{match['time']}").replace(tzinfo=timezone.utc)
    decimals = match["decimals"] or ""
    resolution = Fraction(1, 10 ** len(decimals))
    seconds = int(moment.timestamp()) + int(decimals or 0) * resolution
    return _Time(seconds, resolution)


def _lost_by_time(before: _Fields, after: _Fields, samples: int, rate: object) -> int | None:
    """How many samples were lost between two segments, by their times. `samples` is the length of the first.

    It is 0 if they do not have two different times, and None if samples may be lost but the times cannot count them.
    """
    first = _time(before)
    second = _time(after)
    if not first or not second or first.seconds == second.seconds:
        return 0
    if not isinstance(rate, int | float) or not 0 < rate < _RATE_LIMIT_HZ:
        return None
    lost = (second.seconds - first.seconds) * Fraction(rate) - samples
    uncertainty = min(first.resolution, second.resolution) * Fraction(rate)  # in samples
    if uncertainty <= Fraction(1, 2) and lost > -1:
        return round(lost)
    # Coarser times can show only that nothing was lost, and only if they resolve half of the segment.
    if abs(lost) <= uncertainty and uncertainty < samples / 2:
        return 0
    return None


def pieces_of(metadata: _Fields, size: int, width: int, frame_samples: int, skip: int | None) -> list[Piece]:
    """A piece for each capture segment, in order. Frame n starts at place n * `frame_samples` of the stream.

    `size` is the data file's, and `width` one sample's, in bytes. `skip`, if it is given, overrides the metadata: the
    first frame then starts that many samples into the first segment.
    """
    settings = metadata["global"]
    channels = count_of(settings, "core:num_channels", 1)
    offset = count_of(settings, "core:offset")
    captures: list[_Fields] = metadata.get("captures") or [{}]
    captures = sorted(captures, key=lambda capture: count_of(capture, "core:sample_start"))

    # Each segment's first sample, counted from the file's first. Some writers count so already, without core:offset.
    starts = [count_of(capture, "core:sample_start") for capture in captures]
    if starts[0] >= offset:
        starts = [start - offset for start in starts]
    header_bytes = [count_of(capture, "core:header_bytes") for capture in captures]
    sample_bytes = size - sum(header_bytes) - count_of(settings, "core:trailing_bytes")
    if sample_bytes < 0:
        raise InputError(f"its metadata promises more header and trailing bytes than the {size} that it holds")
    # Segment n lies between edges n and n + 1, which count only the bytes of samples.
    edges = [min(start * channels * width, sample_bytes) for start in starts] + [sample_bytes]

    first_index = starts[0] + offset if offset else 0
    if "core:global_index" in captures[0]:
        first_index = count_of(captures[0], "core:global_index")
    shift = 0 if skip is None else -skip - first_index * channels
    pieces = [Piece(before=header_bytes[0] + edges[0], size=edges[1] - edges[0], start=first_index * channels + shift)]

    # The segment's first sample in one channel's stream. After a loss of unknown size it is None, until it is stated.
    index: int | None = first_index
    for number in range(1, len(captures)):
        capture = captures[number]
        previous_samples = starts[number] - starts[number - 1]
        if index is not None:
            index += previous_samples
        if "core:global_index" in capture:
            stated = count_of(capture, "core:global_index")
            if index is not None and stated < index:
                raise InputError(
                    f"its core:global_index goes back at capture {number}, so its frames cannot be numbered"
                )
            index = stated
        elif index is not None:
            rate = unquoted(settings.get("core:sample_rate"))
            lost = _lost_by_time(captures[number - 1], capture, previous_samples, rate)
            if lost is not None:
                index += lost
            elif (index * channels + shift) % frame_samples == 0:  # the gap falls between two frames
                message = "core:datetime jumps between captures: frames are numbered as if the gap had lost none"
                warnings.warn(message, GeoframeWarning, stacklevel=2)
            else:
                index = None
        start = None if index is None else index * channels + shift
        pieces.append(Piece(before=header_bytes[number], size=edges[number + 1] - edges[number], start=start))
    return pieces
