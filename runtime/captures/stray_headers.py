"""A header of unknown form at the start of a file that was taken to have none, and its length."""

import re
from typing import NamedTuple

import numpy as np

from runtime.captures.description_length import Reading, is_absurd
from runtime.common.arrays import Array

#: The shortest text that is taken for a header.
_SHORTEST_TEXT = 6
#: Text is a header if it is likelier as text than as samples by so many bits.
_TEXT_EVIDENCE_BITS = 20
#: The characters that most text is made of.
_COMMON_CHARACTERS = b"abcdefghijklmnopqrstuvwxyz0123456789 \n"
#: The chance of each of those, in text.
_COMMON_CHANCE = 0.7 / len(_COMMON_CHARACTERS)
#: The chance of each of the other 60 or so.
_RARE_CHANCE = 0.3 / 60
#: Letters two apart differ by more than this on average. I, or Q, of a slow carrier that looks like text does not.
_LEAST_JUMP = 8
#: A sample's bytes can be printable by chance, so text may end up to so many bytes before the printable run does.
_CHANCE_BYTES = 16
#: The longest header of binary fields that is looked for.
_LONGEST_BINARY = 4096
#: The taps of the linear predictor.
_TAPS = 6
#: A value is no sample if the predictor misses it by this many times its largest usual error.
_OUTLIER = 2.0
#: Binary fields are mostly small numbers, so at least this share of their bytes is zero.
_ZERO_SHARE = 0.25


class StrayHeader(NamedTuple):
    #: In bytes.
    length: int
    #: False if it could also be the radio settling, or a burst.
    is_sure: bool


def _to_whole_samples(length: int, size: int | None, width: int) -> int:
    """The length from this one on that leaves a whole number of samples in the file."""
    return length if size is None else length + (size - length) % width


def text_header(opening: Array) -> int | None:
    """The length of the text that the opening bytes start with, if they do."""
    content = opening.tobytes()
    run = re.match(rb"(\xef\xbb\xbf)?[\t\n\r -~]*", content)
    length = run.end() if run else 0
    following = opening[length:]
    if length < _SHORTEST_TEXT or len(following) < 256:
        return None
    # The text ends where the log likelihood ratio of text to samples, summed from the start, is greatest.
    text = opening[:length]
    as_samples = (np.bincount(following, minlength=256) + 1) / (len(following) + 256)
    as_text = np.full(256, _RARE_CHANCE)
    as_text[list(_COMMON_CHARACTERS)] = _COMMON_CHANCE
    evidence = np.cumsum(np.log2(as_text[text] / as_samples[text]))
    likeliest = int(evidence.argmax()) + 1
    if evidence.max() < _TEXT_EVIDENCE_BITS or likeliest < _SHORTEST_TEXT:
        return None
    jumps = np.abs(text[2:likeliest].astype(int) - text[: likeliest - 2])
    if np.sort(jumps)[-_SHORTEST_TEXT * 4 :].mean() < _LEAST_JUMP or not re.search(
        rb"[A-Za-z]{2}", content[:likeliest]
    ):
        return None
    # Most headers end with a line, or with the bracket that closes their JSON or XML.
    low = max(likeliest - _CHANCE_BYTES, 0)
    high = min(likeliest + _CHANCE_BYTES, length)
    line_end = content.rfind(b"\n", low, high)
    if line_end >= 0:
        return line_end + 1
    for opening_bracket, closing_bracket in ((b"{", b"}"), (b"<", b">")):
        if content.startswith(opening_bracket):
            for end in range(low + 1, high + 1):
                is_closed = content.count(opening_bracket, 0, end) == content.count(closing_bracket, 0, end)
                if is_closed and end >= likeliest - 2 and content.endswith(closing_bracket, 0, end):
                    return end
    return likeliest


def padded(opening: Array, length: int, size: int | None, width: int) -> int:
    """A header's length with the zero bytes that follow it, as far as that leaves whole samples of `width` bytes."""
    zeros = int(np.argmax(opening[length:] != 0))
    whole = _to_whole_samples(length, size, width)
    if whole > length + zeros:
        return length
    return whole + (length + zeros - whole) // width * width


def _outliers(values: Array, head: int) -> Array:
    """Which of the first `head` rows' values a predictor misses, when it runs backwards from the later rows.

    `values` is (samples, lanes), with a lane for each antenna's I and Q. All lanes share one least-squares predictor.
    """
    values = values - values[head:].mean(axis=0)
    windows = np.lib.stride_tricks.sliding_window_view(values, _TAPS + 1, axis=0)
    later = windows[head:].reshape(-1, _TAPS + 1)
    taps = np.linalg.lstsq(later[:, 1:], later[:, 0], rcond=1e-6)[0]
    errors = np.abs(windows[..., 0] - windows[..., 1:] @ taps)
    least = 1e-3 * np.abs(values[head:]).max()
    return errors[:head] > _OUTLIER * max(errors[head:].max(), least)


def binary_header(opening: Array, reading: Reading, lanes: int, size: int | None) -> StrayHeader | None:
    """The values at the start that are not of the signal which follows. A sample of all antennas has `lanes` values."""
    width = lanes * reading.part.itemsize
    rows = min(len(opening) - reading.offset, 8 * _LONGEST_BINARY) // width
    head = min(_LONGEST_BINARY // width, rows // 4)
    if head < _TAPS:
        return None
    values = opening[reading.offset : reading.offset + rows * width].view(reading.part).reshape(rows, lanes)
    absurd = is_absurd(values) if reading.part.kind == "f" else np.zeros(values.shape, bool)
    foreign = (_outliers(np.where(absurd, 0, values).astype(float), head) | absurd[:head]).ravel()
    # Zeros and NaN are lost samples, which say nothing either way.
    telling = ((values[:head] != 0) & np.isfinite(values[:head])).ravel()
    # The header ends where the foreign values most outnumber half of the others.
    balance = np.cumsum(np.where(foreign, 1.0, -0.5) * telling)
    if balance.max() < 2:
        return None
    count = int(balance.argmax()) + 1
    while count < len(foreign) and (foreign[count] or not telling[count]):
        count += 1
    length = reading.offset + count * reading.part.itemsize
    if size is not None and size % reading.part.itemsize == reading.offset:
        length = _to_whole_samples(length, size, width)
    explains_the_size = size is not None and size % width != 0 and (size - length) % width == 0
    own_bytes = np.trim_zeros(opening[:length], "f")
    zero_share = np.mean(own_bytes == 0)
    has_fields = zero_share >= max(_ZERO_SHARE, 2 * np.mean(opening[length:] == 0))
    return StrayHeader(length, bool(explains_the_size or has_fields))
