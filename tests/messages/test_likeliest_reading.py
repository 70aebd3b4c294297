"""Only what was sent is a message, and each preamble that gives none is counted by its cause."""

from dataclasses import replace

import numpy as np
import pytest

from runtime import Receiver, Scene, TagFormat
from runtime.cli.main import main
from runtime.messages.checks import Cause
from tests.support import data_sheets as sheet
from tests.support.common import ROOT

ONE = Receiver("grid", scene=Scene(antennas=1, pilots=1))
SYNC = "1111100110101"
LONG_SYNC = f"{0xE5A1_37C9_0B6D_F248:064b}"
QUIET = [sheet.REST] * 60
MANCHESTER = TagFormat(1e3, "manchester", SYNC, 32, "crc16")


def on_air(states, seed=0, clock=1.01):
    """Five estimates to a state, with the tag 20 dB above the noise."""
    states = np.array(states)[(np.arange(int((len(states) - 1) * 5 / clock)) * clock / 5).astype(int)]
    noise = np.random.default_rng(seed).normal(size=(len(states), 2)) @ [1, 1j]
    return np.where(states == sheet.READER_OFF, 0.05, 1 + 0.03 * states) + 0.002 * noise


def listen(states, form, **air):
    messages = ONE.messages(on_air(states, **air), form, rate_hz=5 / form.shortest_state_s)
    found = ["".join(map(str, each.bits)) for each in messages]
    return found, {cause: count for cause, count in messages.rejected.items() if count}


def bits(text):
    return [int(bit) for bit in text]


def text_of(content):
    return "".join(map(str, sheet.bits_of(content)))


@pytest.mark.parametrize(
    ("form", "encode", "pulse"),
    [
        (TagFormat(1e3, "fm0", "1010v1", 16, clock_tolerance=0.1), sheet.gen2_fm0, 1),
        (TagFormat(1e3, "miller", "010111", 16, clock_tolerance=0.1, subcarrier_cycles=2), sheet.gen2_miller, 2),
    ],
    ids=["fm0", "miller"],
)
def test_nothing_is_read_from_within_longer_replies_or_a_readers_commands(form, encode, pulse):
    rng = np.random.default_rng(0)
    # In Miller, 0x17 is the preamble. It stands in the middle of the long replies, and 17 bits from their end.
    replies = [rng.bytes(size) + tail for _ in range(6) for size, tail in ((2, b""), (5, b"\x17abcd\x17ef"))]
    options = {"cycles": 2} if form.subcarrier_cycles else {}
    states = []
    for reply in replies:
        states += sheet.command(rng, pulse) + encode(reply, protect=sheet.bits_of, **options) + QUIET
    assert listen(states, form)[0] == [text_of(reply[:2]) for reply in replies]


@pytest.mark.parametrize("first_half_bit", [0, 1, 2, 3, 7, 60, 127])
@pytest.mark.parametrize("opening", ["1101", "0111"])
def test_a_card_that_repeats_with_no_rest_is_read_from_its_own_start(opening, first_half_bit):
    payload = opening + "10100" + "01111" + "11110" + "00000" + "01001" + "10111" * 4 + "01001" + "0"
    states = sheet.manchester(bits("1" * 9 + payload)) * 4
    found, _ = listen(states[first_half_bit:], TagFormat(1e3, "manchester", "1" * 9, 55))
    assert (set(found), len(found) >= 2) == ({payload}, True)


def test_a_preamble_with_a_clearly_wrong_bit_needs_a_strong_crc():
    states = QUIET + sheet.manchester(bits("1111100110001") + sheet.with_crc16(b"four")) + QUIET
    assert listen(states, MANCHESTER) == ([text_of(b"four")], {})
    assert listen(states, replace(MANCHESTER, crc=None, payload_bits=48)) == ([], {})


@pytest.mark.parametrize("crc", [None, "crc8", "crc16-3gpp"])
def test_rest_is_no_payload_of_zeros_unless_a_long_preamble_vouches_for_it(crc):
    short = TagFormat(1e3, "nrz", SYNC, 16, crc)
    assert listen(QUIET + sheet.nrz(bits(SYNC)) + QUIET, short) == ([], {"stops_early": 1})
    long = replace(short, preamble="1111100110100100001010111011000")
    assert listen(QUIET + sheet.nrz(bits(long.preamble)) + QUIET, long) == (["0" * 16], {})


def test_a_payload_of_zeros_is_read_where_it_does_not_look_like_rest():
    form = replace(MANCHESTER, crc="crc16-3gpp")
    assert listen(QUIET + sheet.manchester(bits(SYNC + "0" * 48)) + QUIET, form) == (["0" * 32], {})


def three(body):
    return QUIET + 3 * (body + 3 * QUIET)


WHOLE = sheet.manchester(bits(SYNC) + sheet.with_crc16(b"four"))
NO_CRC = replace(MANCHESTER, crc=None, payload_bits=48)
#: For each cause: what is on the air, the format, and words of the advice.
FAULTS = {
    "stops_early": (three(WHOLE), replace(MANCHESTER, payload_bits=64), "bits stop before payload_bits (64)"),
    "bad_length": (three(WHOLE), replace(MANCHESTER, length={"first_bit": 0, "bits": 8}), "Check `length`"),
    "cut_off": (three(WHOLE[:60] + [sheet.READER_OFF] * 9 + WHOLE[69:]), NO_CRC, "end or pause"),
    "amid_switching": (
        three(sheet.manchester(bits("00101") + bits(SYNC) + sheet.bits_of(b"a long burst"))),
        NO_CRC,
        "midst of other switching",
    ),
    "unclear": (
        np.multiply(three(sheet.manchester(bits(LONG_SYNC) + sheet.bits_of(bytes(range(60))))), 0.034),
        replace(NO_CRC, preamble=LONG_SYNC, payload_bits=480),
        "too weak",
    ),
}


def test_every_cause_has_a_case_here():
    assert set(FAULTS) == {cause.value for cause in Cause}


def said_by_the_command(states, form, tmp_path, capsys):
    np.save(tmp_path / "a.npy", on_air(states).astype(np.complex64))
    (tmp_path / "one.toml").write_text("antennas = 1\npilots = 1\n")
    lines = [f"bit_rate_hz = {form.bit_rate_hz}", 'coding = "manchester"', f'preamble = "{form.preamble}"']
    lines += [f"payload_bits = {form.payload_bits}", f'crc = "{form.crc}"']
    if form.length:
        lines.append("length = { first_bit = 0, bits = 8 }")
    (tmp_path / "tag.toml").write_text("\n".join(lines))
    flags = ["--scene", tmp_path / "one.toml", "--tag-format", tmp_path / "tag.toml", "--rate-hz", 1e4]
    assert not main(list(map(str, ["receive", tmp_path / "a.npy", *flags])))
    return capsys.readouterr().err


@pytest.mark.parametrize("cause", FAULTS)
def test_each_rejection_is_counted_once_and_the_command_says_what_to_try(cause, tmp_path, capsys):
    states, form, advice = FAULTS[cause]
    assert listen(states, form) == ([], {cause: 3})
    *_, summary, reason = said_by_the_command(states, form, tmp_path, capsys).splitlines()
    assert summary.endswith(f"rejected: {cause} 3")
    assert advice in reason


def test_one_bit_too_many_is_no_message_where_no_crc_could_show_it():
    assert listen(three(WHOLE), replace(NO_CRC, payload_bits=49)) == ([], {"stops_early": 3})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"crc": "crc16-gen2"}, ["3 of them with a bad CRC", "the CRCs all fail"]),
        ({"bit_rate_hz": 1400}, ["no preamble was found. Check bit_rate_hz (1400)", "geoframe inspect"]),
    ],
)
def test_bad_crcs_and_no_preamble_are_named(change, words, tmp_path, capsys):
    said = said_by_the_command(three(WHOLE), replace(MANCHESTER, **change), tmp_path, capsys)
    assert [each for each in words if each not in said] == []


def test_a_run_with_a_good_message_gives_no_reason(tmp_path, capsys):
    said = said_by_the_command(three(WHOLE), MANCHESTER, tmp_path, capsys)
    assert said.splitlines()[-1].startswith("received 3 messages, 0 cut off")
    assert ";" not in said


def test_raw_iq_with_no_tag_format_says_what_it_assumes(tmp_path, capsys):
    main(
        [
            "simulate",
            str(tmp_path / "a.sigmf-meta"),
            "--iq",
            "lte",
            "--tag-format",
            str(ROOT / "examples/slow_tag.toml"),
        ]
    )
    main(["receive", str(tmp_path / "a.sigmf-meta"), "--iq", "lte", "--count", "1"])
    assert "assumes the paper's tag" in capsys.readouterr().err
