"""A wrong type, a header and clipping are named, and a right reading is never doubted."""

import struct

import numpy as np
import pytest

from runtime.errors import GeoframeWarning, InputError
from tests.captures.recordings import COUNT, RATE, noise, read, stored, tone, wav, written

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*ends within a sample")
TYPES = {"cu8": "u1", "ci8": "i1", "ci16_le": "<i2", "ci16_be": ">i2", "cf32_le": "<f4", "cf64_le": "<f8"}
RIGHT = {
    "tone": tone(),
    "clean tone": tone(amplitude=0.99, level=0),
    "periodic tone": tone(0.1, level=0),
    "0 Hz": tone(0),
    "one LSB": noise(1 / 128),
    "heavy DC": 0.9 - 0.6j + noise(0.01),
    "narrow band": np.fft.ifft(noise(25) * (np.arange(COUNT) < COUNT // 4)),
    "from 8 bits": np.round(noise(2)) / 128,
    "symbols": np.repeat(0.35 * (np.sign(noise(1).real) + 1j * np.sign(noise(1).imag))[: COUNT // 8], 8),
    "no Q": tone().real,
    "late": tone(amplitude=0.4 * (np.arange(COUNT) > 300)),
    "clipped tone": tone(amplitude=30),
    "clipped noise": noise(1.5),
    "clipped I": 1.2 + 0.2j + noise(0.01),
}


@pytest.fixture
def judged(tmp_path):
    return lambda content, **said: read(written(tmp_path / "a.bin", content), sample_rate_hz=RATE, **said)[0]


@pytest.mark.parametrize("signal", RIGHT)
def test_a_right_reading_is_not_doubted(signal, judged):
    samples = np.asarray(RIGHT[signal], complex).view(float).clip(-1, 1).view(complex)
    for datatype, dtype in TYPES.items():
        opened = judged(stored(samples, dtype), datatype=datatype)
        assert (opened.doubts, opened.clipped_share > 0) == ([], signal.startswith("clipped")), datatype


def test_antennas_of_unequal_levels_are_not_doubted(judged):
    samples = np.stack([tone(), tone(0, 0.02, seed=1), noise(0.3), 0 * tone()], axis=1)
    for datatype, dtype in TYPES.items():
        assert not judged(stored(samples, dtype), datatype=datatype, antennas=4).doubts


@pytest.mark.parametrize("signal", ["tone", "narrow band"])
@pytest.mark.parametrize("true", TYPES)
def test_a_wrong_type_is_named(true, signal, judged):
    content = stored(RIGHT[signal], TYPES[true])
    for said in {"cu8", "ci8", "ci16_le"} - {true}:
        with pytest.warns(GeoframeWarning, match=f"--datatype {true}"):
            assert len(judged(content, datatype=said).doubts) == 1
    if true != "cf32_le":
        with pytest.raises(InputError, match=f"pass --datatype {true}"):
            judged(content)


@pytest.mark.parametrize("silence", [b"\0", b"\x7f", b"\x80", b"\xff"])
def test_the_type_is_judged_after_silence(silence, judged):
    with pytest.raises(InputError, match="pass --datatype ci8"):
        judged(silence * 300_000 + stored(tone(), "i1"))


def test_a_header_or_an_array_of_the_wrong_sign_is_doubted(judged):
    content = stored(tone(), "i1")
    with pytest.warns(GeoframeWarning, match="--datatype ci8"):
        judged(wav(content, 8))
    array = np.frombuffer(content, "u1").reshape(-1, 2)
    with pytest.warns(GeoframeWarning, match="--datatype ci8"):
        read(array, sample_rate_hz=RATE)
    assert not read(array, sample_rate_hz=RATE, datatype="ci8")[0].doubts


HEADERS = {
    "a line": b"recorded by my tool, version 3\n",
    "an aligned line": b"recorded by my tool, version 31\n",
    "JSON": b'{"rate": 250000, "frequency": 915000000}',
    "padded": b"MYSDR rate=250000".ljust(128, b"\0"),
    "fields": struct.pack("<IQQIIII", 250000, 915000000, 1700000000, 16, 0, 7, 0x9ABCDEF1),
}


@pytest.mark.parametrize("datatype", ["cu8", "ci16_le", "cf32_le"])
@pytest.mark.parametrize("kind", HEADERS)
def test_a_header_is_named_with_its_length(kind, datatype, judged):
    length = len(HEADERS[kind])
    content = HEADERS[kind] + stored(tone(), TYPES[datatype])
    with pytest.warns(GeoframeWarning, match=rf"--header-bytes {length}\b"):
        judged(content, datatype=datatype)
    assert not judged(content, datatype=datatype, header_bytes=length).doubts


def test_misaligned_floats_are_refused(judged):
    with pytest.raises(InputError, match="--header-bytes 3"):
        judged(bytes(3) + stored(noise(0.1), "<f4"))


def test_a_real_signal_is_hinted_at(judged):
    real = np.round(tone().real * 2047).astype("<i2").tobytes()
    assert "--datatype ri16_le" in judged(real, datatype="ci16_le").hints[0]
    assert not judged(real, datatype="ri16_le").hints
    assert not judged(stored(tone(), "<i2"), datatype="ci16_le").hints


@pytest.mark.parametrize(
    ("bits", "scale", "datatype"), [(12, 1, "ci16_le"), (12, 16, "ci16_le"), (14, 1, "ci16_le"), (12, 3e-4, "cf32_le")]
)
def test_clipping_is_seen_at_any_limit(bits, scale, datatype, judged):
    def share(amplitude):
        counts = np.frombuffer(stored(tone(amplitude=amplitude), "<i2", 2 ** (bits - 1)), "<i2")
        return judged((counts * scale).astype(TYPES[datatype]).tobytes(), datatype=datatype).clipped_share

    assert share(2) == pytest.approx(2 / 3, abs=0.01)
    assert share(0.95) == 0
