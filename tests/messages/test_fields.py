"""Payloads that mean something: `hex`, and named fields, in Python and in each format of records."""

import csv
import io
import json
import struct
from dataclasses import replace

import numpy as np
import pytest

from runtime import InputError, Message, Receiver, Scene, TagFormat
from runtime.cli.records import MessageRecords
from tests.support import data_sheets as sheet
from tests.support.common import ROOT

FORM = TagFormat(1e3, "manchester", "1111100110101", 64, "crc16")
PAYLOAD = struct.pack(">H", 0x0A01) + struct.pack("<hH", -2345, 513) + b"\xe5\x0f"
FIELDS = [
    {"name": "id", "first_bit": 0, "bits": 16},
    {"name": "temp_c", "first_bit": 16, "bits": 16, "signed": True, "little_endian": True, "scale": 0.01},
    {"name": "millivolts", "first_bit": 32, "bits": 16, "little_endian": True, "scale": 4},
    {"name": "tilt", "first_bit": 49, "bits": 5, "signed": True},
    {"name": "light", "first_bit": 56, "bits": 8, "signed": True, "scale": 1e-5},
]
VALUES = {"id": 0x0A01, "temp_c": -23.45, "millivolts": 2052, "tilt": -7, "light": 0.00015}


def received(form):
    states = sheet.manchester([*map(int, form.preamble), *sheet.with_crc16(PAYLOAD)])
    estimates = sheet.on_air(np.random.default_rng(0), [sheet.REST] * 60 + states + [sheet.REST] * 60)
    with Receiver("grid", scene=Scene(antennas=1, pilots=1)) as receiver:
        (message,) = receiver.messages(estimates, form, rate_hz=sheet.ESTIMATES / form.shortest_state_s)
    return message


def written(form, format):
    file = io.StringIO()
    MessageRecords(file, format, form).message(received(form))
    return file.getvalue()


def test_a_message_has_its_hex_and_its_fields():
    message = received(replace(FORM, fields=FIELDS))
    assert (message.hex, message.fields) == (PAYLOAD.hex(), VALUES)
    assert [type(value) for value in message.fields.values()] == [int, float, int, int, float]


def test_hex_of_a_payload_that_is_not_whole_digits_is_its_number():
    assert Message(0, np.array([0, 0, 1, 0, 1, 1], np.uint8), None, 1, 0, None, None, None).hex == "0b"


def test_each_format_of_records_has_them_and_new_columns_come_last():
    form = replace(FORM, fields=FIELDS)
    record = json.loads(written(form, "jsonl"))
    assert (record["hex"], record["fields"]) == (PAYLOAD.hex(), VALUES)
    headings, cells = csv.reader(io.StringIO(written(form, "csv")))
    assert headings[8:] == ["bits", "error", "hex", *VALUES]
    assert cells[10:] == [PAYLOAD.hex(), *map(str, VALUES.values())]
    headings, cells = map(str.split, written(form, "table").splitlines())
    assert (headings[9:], cells[9:]) == (["hex", *VALUES], [PAYLOAD.hex(), *map(str, VALUES.values())])


def test_a_fields_name_stays_text_in_csv():
    names = ["=1+1", " @now", "-x", 'a,"b"', "name"]
    form = replace(FORM, fields=[{"name": name, "first_bit": 0, "bits": 8} for name in names])
    headings, cells = csv.reader(io.StringIO(written(form, "csv")))
    assert headings[11:] == ["'=1+1", "' @now", "'-x", 'a,"b"', "name"]
    assert cells[11:] == ["10"] * 5


def test_a_field_beyond_a_short_payload_has_no_value():
    gen2 = TagFormat.load(ROOT / "examples/gen2_fm0.toml")
    form = replace(gen2, fields=[{"name": "id", "first_bit": 16, "bits": 96}])
    assert form.values_in(np.ones(112, np.uint8)) == {"id": 2**96 - 1}
    assert form.values_in(np.ones(96, np.uint8)) == {"id": None}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"first_bit": 60}, "field 'level' is bits 60 to 67, .* outside"),
        ({"first_bit": -1}, "field 'level' is bits -1 to 6, .* outside"),
        ({"name": "id"}, "field 'id' is named twice"),
        ({"name": "snr_db"}, "field 'snr_db' takes the name of a column"),
        ({"name": "a\nb"}, "printable"),
        ({"bits": 0}, "field 'level': bits must be"),
        ({"first_bit": 0.5}, "field 'level': first_bit"),
        ({"signed": "yes"}, "field 'level': signed must be true or false"),
        ({"bits": 12, "little_endian": True}, "field 'level' .* whole bytes"),
        ({"scale": float("nan")}, "field 'level': scale"),
        ({"scale": 1e299}, "field 'level': scale"),
        ({"offset": 3}, "field 'level' has an unknown key 'offset'"),
    ],
)
def test_a_bad_field_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        replace(FORM, fields=[FIELDS[0], {"name": "level", "first_bit": 16, "bits": 8} | change])


@pytest.mark.parametrize(
    ("fields", "cause"), [(FIELDS[0], "must be a list"), (["id"], "must be a table"), ([{"name": "a"}], "'a' lacks")]
)
def test_fields_of_the_wrong_shape_are_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        replace(FORM, fields=fields)


def test_no_field_can_take_the_name_of_any_column_of_a_record():
    for name in written(FORM, "csv").splitlines()[0].split(","):
        with pytest.raises(InputError, match="column"):
            replace(FORM, fields=[{"name": name, "first_bit": 0, "bits": 1}])
