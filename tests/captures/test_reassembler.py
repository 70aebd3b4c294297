import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from runtime import GeoframeWarning, InputError
from runtime.captures.reassembler import ItemStream, Reassembler
from runtime.captures.tag_header import split_message

FRAME, FRAMES = 12, 8  # samples
STREAM = np.arange(FRAME * FRAMES, dtype=np.complex64).tobytes()


def frame(number):
    return STREAM[8 * FRAME * number : 8 * FRAME * (number + 1)]


@given(st.lists(st.integers(0, len(STREAM))))
def test_any_split_gives_every_frame(cuts):
    reassembler = Reassembler(8 * FRAME)
    found = [
        each for start, end in pairwise([0, *sorted(cuts), len(STREAM)]) for each in reassembler.feed(STREAM[start:end])
    ]
    assert found == [(number, frame(number)) for number in range(FRAMES)]


@given(st.data(), st.sampled_from([1, 2, 4, FRAME]), st.booleans())
def test_any_gap_loses_only_the_frames_that_it_touches(data, length, stated):
    items = FRAME * FRAMES // length
    messages = list(pairwise([0, *sorted(data.draw(st.sets(st.integers(1, items - 1), min_size=2))), items]))
    joined = data.draw(st.integers(0, len(messages) - 2))
    lost = set(range(joined)) | data.draw(st.sets(st.integers(0, len(messages))))
    lost -= set() if stated else {joined, joined + 1}  # two messages in a row show the vector length
    kept = [each for index, each in enumerate(messages) if index not in lost]
    stream = ItemStream(Reassembler(8 * FRAME), FRAME, length if stated else None)
    found = [
        each
        for start, end in kept
        for each in stream.feed(start, memoryview(STREAM)[8 * length * start : 8 * length * end])
    ]
    arrived = {sample for start, end in kept for sample in range(start * length, end * length)}
    whole = [number for number in range(FRAMES) if arrived >= set(range(number * FRAME, (number + 1) * FRAME))]
    assert found == [(number, frame(number)) for number in whole]


def test_joining_at_an_offset_that_looks_like_a_frame_keeps_the_true_numbers():
    stream, start = ItemStream(Reassembler(8 * FRAME), FRAME, None), 16 * FRAME  # items of two samples
    found = stream.feed(FRAME, memoryview(STREAM)[start : start + 16])
    found += stream.feed(FRAME + 1, memoryview(STREAM)[start + 16 :])
    assert found == [(number, frame(number)) for number in range(2, FRAMES)]


def test_an_offset_that_goes_back_is_a_restart_and_numbers_go_on():
    reassembler = Reassembler(8 * FRAME)
    assert reassembler.feed(STREAM[: 12 * FRAME], 0) == [(0, frame(0))]
    assert reassembler.feed(frame(0), 0) == [(2, frame(0))]  # frame 1 was left unfinished


def test_a_vector_length_that_was_misjudged_is_reported():
    stream = ItemStream(Reassembler(8 * FRAME), FRAME, None)
    stream.feed(0, memoryview(frame(0))), stream.feed(2, memoryview(frame(2)))
    with pytest.warns(GeoframeWarning, match="vector length is 12, not 6"):
        assert stream.feed(3, memoryview(frame(3)))[0].frame == frame(3)


def test_tags_of_any_kind_are_skipped():
    symbol, vector = b"\x02\x00\x03key", b"\x0a\x08\x00\x00\x00\x02\x01\x00" + bytes(8)
    nested = b"\x07" + b"\x0c\x00\x00\x00\x02" + b"\x0b" + bytes(8) + b"\x04" + bytes(8) + vector
    message = struct.pack("<HBQQ", 0x5FF0, 1, 77, 1) + bytes(8) + symbol + nested + b"\x01" + frame(1)
    assert split_message(message, None) == (77, frame(1))
    with pytest.raises(InputError, match="tag header is damaged"):
        split_message(message[:30], True)


def test_samples_that_start_like_a_header_stay_samples():
    message = b"\xf0\x5f\x01" + bytes(45)
    assert split_message(message, None) == (None, message)
