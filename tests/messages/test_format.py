import binascii
from dataclasses import replace

import numpy as np
import pytest

from runtime import InputError, TagFormat
from runtime.messages.crc import NAMED
from tests.support.common import ROOT

FILE = ROOT / "examples/tag.toml"
FORM = TagFormat.load(FILE)


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("crc16", 0x29B1),
        ("crc16-gen2", 0xD64E),
        ("crc16-3gpp", 0x31C3),
        ("crc8", 0xF4),
        ("crc5", 0),
        ("crc32", 0xCBF43926),
    ],
)
def test_a_named_crc_has_its_published_check_value(name, check):
    bits = NAMED[name](np.unpackbits(np.frombuffer(b"123456789", np.uint8)))
    assert int("".join(map(str, bits)), 2) == check


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_an_earlier_version_opens_as_it_did(version, tmp_path):
    keys = f'bit_rate_hz = 125e3\ncoding = "manchester"\npreamble = "{FORM.preamble}"\npayload_bits = 64\ncrc = "crc16"'
    (tmp_path / "tag.toml").write_text(f"format_version = {version}\n{keys}\n")
    assert TagFormat.load(tmp_path / "tag.toml") == replace(FORM, fields=())


def test_a_crc_by_its_polynomial_follows_the_payload():
    form = replace(FORM, crc={"width": 16, "polynomial": 0x1021, "initial": 0x1D0F})
    sent = form.message(np.unpackbits(np.frombuffer(b"geoframe", np.uint8)))
    assert np.packbits(sent[31:]).tobytes() == b"geoframe" + binascii.crc_hqx(b"geoframe", 0x1D0F).to_bytes(2, "big")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"preamble": "101"}, "too short to find"),
        ({"preamble": "0x1F35"}, "ones and zeros"),
        ({"preamble": "1" * 12, "coding": "nrz"}, "one repeated bit"),
        ({"coding": "ppm"}, "manchester"),
        ({"preamble": "1010v11"}, '"v" in the preamble is a violation of FM0'),
        ({"coding": "fm0", "preamble": "010v1"}, "needs 6"),
        ({"subcarrier_cycles": 1.5}, "subcarrier_cycles must be a whole number"),
        ({"coding": "fsk", "tones_hz": (2e5, 4e5), "subcarrier_cycles": 2}, "leave it out"),
        ({"length": {"first_bit": 60, "bits": 5}}, "length field is bits 60 to 64, .* outside"),
        ({"length": {"first_bit": 0, "bits": 5, "extra_bits": 80}}, "no value of the length field"),
        ({"length": {"first": 0, "bits": 5}}, "first_bit"),
        ({"crc": "crc32", "payload_bits": 36}, "whole bytes"),
        ({"crc": {"width": 8, "polynomial": 7, "reflect_in": 1}}, "true or false"),
        ({"coding": "fsk"}, "tones_hz"),
        ({"coding": "fsk", "tones_hz": (2e5, 2.1e5)}, "cannot be told apart"),
        ({"clock_tolerance": 5}, "0.05 for 5%"),
        ({"crc": {"width": 8, "polynomial": 0x107}}, "highest term"),
        ({"payload_bits": 0}, "payload_bits"),
    ],
)
def test_a_bad_format_names_its_fault(change, cause):
    with pytest.raises(InputError, match=cause):
        replace(FORM, **change)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("payload_bits = 64", "", "lacks payload_bits"),
        ("payload_bits", "payload_bit", "did you mean"),
        ("format_version = 3", "format_version = 4", "upgrade"),
    ],
)
def test_a_bad_file_names_its_fault(old, new, cause, tmp_path):
    (path := tmp_path / "tag.toml").write_text(FILE.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        TagFormat.load(path)
