"""Where a SigMF recording's capture segments lie in its data file, and in the stream that was recorded."""

import re
import warnings
from datetime import datetime, timezone
from fractions import Fraction
from typing import Any, NamedTuple

from runtime.common.text import unquoted, whole
from runtime.errors import GeoframeWarning, InputError


class Piece(NamedTuple):
    #: Bytes to pass over first, and then bytes of samples.
    before: int
    size: int
    #: The place of its first sample in the stream, counting every channel's. None where that cannot be told.
    start: int | None


def count_of(entry: dict[str, Any], key: str, default: int = 0) -> int:
    value = whole(entry.get(key, default))
    if type(value) is not int or not 0 <= value < 1 << 63:
        raise InputError(f"its {key} must be a whole number, not {entry[key]!r}")
    return value


def _time(capture: dict[str, Any]) -> tuple[Fraction, Fraction] | None:
    """core:datetime in seconds, and the step of its last digit."""
    match = re.match(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.(\d{1,18}))?", str(capture.get("core:datetime")))
    if not match:
        return None
    seconds = datetime.fromisoformat(f"{match[1]}T{match[2]}").replace(tzinfo=timezone.utc).timestamp()
    step = Fraction(1, 10 ** len(match[3] or ""))
    return int(seconds) + int(match[3] or 0) * step, step


def _lost_by_time(before: dict[str, Any], after: dict[str, Any], samples: int, rate: Any) -> int | None:
    """How many samples the clocks of two segments `samples` apart show to be lost. None if some, but not how many."""
    first, second = _time(before), _time(after)
    if not first or not second or first[0] == second[0]:
        return 0
    if not isinstance(rate, int | float) or not 0 < rate < 1e18:
        return None
    lost, doubt = (second[0] - first[0]) * Fraction(rate) - samples, min(first[1], second[1]) * Fraction(rate)
    if doubt <= Fraction(1, 2) and lost > -1:
        return round(lost)
    return 0 if abs(lost) <= doubt < samples / 2 else None


def pieces_of(metadata: dict[str, Any], size: int, width: int, frame_samples: int, skip: int | None) -> list[Piece]:
    """`size` is the data file's, and `width` one sample's, in bytes. `skip` overrides where the first frame starts."""
    settings, captures = metadata["global"], metadata.get("captures") or [{}]
    channels, offset = count_of(settings, "core:num_channels", 1), count_of(settings, "core:offset")
    captures = sorted(captures, key=lambda capture: count_of(capture, "core:sample_start"))
    starts = [count_of(capture, "core:sample_start") for capture in captures]
    starts = [start - offset for start in starts] if starts[0] >= offset else starts  # some count from the file's start
    headers = [count_of(capture, "core:header_bytes") for capture in captures]
    held = size - sum(headers) - count_of(settings, "core:trailing_bytes")
    if held < 0:
        raise InputError(f"its metadata promises more header and trailing bytes than the {size} that it holds")
    edges = [min(start * channels * width, held) for start in starts] + [held]

    pieces: list[Piece] = []
    index: int | None = starts[0] + offset if offset else 0
    shift = 0
    for number, capture in enumerate(captures):
        if number and index is not None:
            index += (step := starts[number] - starts[number - 1])
        if "core:global_index" in capture:
            stated = count_of(capture, "core:global_index")
            if number and index is not None and stated < index:
                raise InputError(
                    f"its core:global_index goes back at capture {number}, so its frames cannot be numbered"
                )
            index = stated
        elif number and index is not None:
            lost = _lost_by_time(captures[number - 1], capture, step, unquoted(settings.get("core:sample_rate")))
            if lost is None and (index * channels + shift) % frame_samples == 0:
                message = "core:datetime jumps between captures: frames are numbered as if the gap had lost none"
                warnings.warn(message, GeoframeWarning, stacklevel=2)
            else:
                index = None if lost is None else index + lost
        if not number and skip is not None:
            shift = -skip - (index or 0) * channels
        before = headers[number] + (0 if number else edges[0])
        pieces.append(
            Piece(before, edges[number + 1] - edges[number], None if index is None else index * channels + shift)
        )
    return pieces
