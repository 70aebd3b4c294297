"""A real radio's frames. They are made here by a plain loop, which shares nothing with the simulator."""

import cmath
import math
import warnings

import numpy as np
import pytest

from runtime import Calibration, GeoframeWarning, InputError, Receiver
from runtime.estimators.calibrate import calibrate
from runtime.simulate import simulate

C, PLACE = 299_792_458.0, (7.0, 12.0)


def wave(amplitude, cosine, length_m):
    return np.array(
        [
            [
                amplitude * cmath.exp(1j * math.pi * m * cosine - 2j * math.pi * k * 4e6 * length_m / C)
                for k in range(16)
            ]
            for m in range(32)
        ]
    )


DIRECT = wave(math.sqrt(1e-3) / 20, -1, 20)
ROOM = DIRECT + wave(0.7e-3, -0.8, 26) + wave(0.5e-3j, 0.6, 41)


def on_air(seed, place=PLACE, snr_db=-10.0, static=DIRECT, bits=None, jumps=False):
    """A frame and its bits. With no `place` there is no tag."""
    rng, where = np.random.default_rng(seed), place or PLACE
    out, back = math.dist(where, (0, 0)), math.dist(where, (20, 0))
    tag = wave(1e-3 / (out * back), (where[0] - 20) / back, out + back) * cmath.exp(2j * math.pi * rng.random())
    bits, sign, symbols = rng.integers(0, 2, 63) if bits is None else bits, 1, []
    deviation, late_s = abs(tag[0, 0]) * 10 ** (-snr_db / 20) / math.sqrt(2), rng.uniform(-30e-9, 30e-9)
    for bit in (0, *bits):
        sign *= 1 - 2 * bit
        symbol = static + sign * tag * bool(place) + deviation * rng.normal(size=(32, 16, 2)) @ [1, 1j]
        clock = 10 ** (rng.normal() / 40) * cmath.exp(2j * math.pi * rng.random())
        symbol = symbol * clock * np.exp(-2j * math.pi * 4e6 * np.arange(16) * (late_s + 1e-8 * rng.normal()))
        symbols.append(symbol * 1j ** rng.integers(0, 4, (32, 1)) if jumps else symbol)
    return 37 * np.array(symbols, np.complex64), bits


@pytest.fixture(scope="module")
def radio():
    with Receiver("edge", backend="cpu", polish=True, suppress=True) as receiver:
        yield receiver


def assert_right(result, bits, place=PLACE, metres=0.15):
    assert math.dist(result.position, place) < metres
    assert (result.bits == bits).all()


@pytest.mark.parametrize(
    ("model", "polish", "metres"), [("edge", True, 0.1), ("grid", True, 0.1), ("paper", False, 0.3)]
)
def test_every_model_receives_a_radios_frame(model, polish, metres):
    frames, bits = map(np.array, zip(*map(on_air, range(3)), strict=True))
    with Receiver(model, backend="cpu", polish=polish, suppress=True) as receiver:
        assert_right(receiver(frames[0]), bits[0], metres=metres)
        assert_right(receiver.fuse(frames), bits, metres=metres)
        for result, sent in zip(receiver.stream(frames), bits, strict=True):
            assert_right(result, sent, metres=metres)


@pytest.mark.parametrize("reversal", [0, 5, 31, 62])
def test_a_single_reversal_is_enough(radio, reversal):
    frame, bits = on_air(reversal, snr_db=0, bits=np.eye(63, dtype=int)[reversal])
    assert_right(result := radio(frame), bits, metres=0.25)
    assert result.detected


def test_antennas_that_jump_by_quarter_turns_are_followed(radio):
    frame, bits = on_air(1, jumps=True)
    assert_right(radio(frame), bits)


def test_no_tag_is_found_where_there_is_none(radio):
    assert not radio(np.array([on_air(seed, None, -20)[0] for seed in range(12)])).detected.any()


def test_a_tag_beside_the_direct_path_gets_a_radius_that_holds_it(radio):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeoframeWarning)
        results = [(radio(on_air(x, (x, 0.6), -20)[0]), (x, 0.6)) for x in range(3, 18, 2)]
    assert sum(math.dist(result.position, place) > result.radius95 for result, place in results) <= 1


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("clocks", ["locked", "unlocked"])
def test_the_room_is_never_a_tag(polish, clocks):
    frame = on_air(0, None)[0] if clocks == "unlocked" else simulate().frames[0] + ROOM
    with Receiver("edge", backend="cpu", polish=polish) as receiver, pytest.warns(GeoframeWarning) as caught:
        results = receiver(frame), receiver(frame)
    assert ["suppress" in str(each.message) for each in caught] == [True]
    assert not any(result.detected for result in results)


@pytest.mark.parametrize("snr_db", [-20, 20])
def test_a_frame_with_no_static_response_is_refused(radio, snr_db):
    with pytest.raises(InputError, match="frame 0 has no static response to lock to"):
        radio(simulate(1, snr_db).frames)


def test_a_calibration_holds_its_room_and_in_another_the_radius_widens_until_it_is_back(tmp_path):
    crooked = np.exp(2j * np.pi * np.random.default_rng(0).random((32, 1)))
    known = np.array([on_air(seed, (12.0, 9.0), static=ROOM)[0] for seed in range(12)]) * crooked
    calibrate(known, (12.0, 9.0), suppress=True).save(path := tmp_path / "room.json")
    assert Calibration.load(path).static_response is not None
    frame, bits = on_air(99, static=ROOM)
    with Receiver("edge", backend="cpu", polish=True, suppress=True, calibration=path) as receiver:
        assert_right(receiver(frame * crooked), bits)
        elsewhere = on_air(0, static=wave(1e-3, 0.2, 33) + wave(1e-3, -0.4, 22))[0]
        with pytest.warns(GeoframeWarning, match="calibration is of another room"):
            before, changed, after = receiver.stream(np.array([frame, elsewhere, frame]) * crooked)
        assert changed.radius95 > 5 > 1 > after.radius95 == before.radius95
