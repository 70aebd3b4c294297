"""Tags as their data sheets give them, on one antenna and one pilot. Only what was heard is a message."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runtime import InputError, Receiver, Scene, TagFormat
from runtime.simulate.messages import in_noise, one_message
from tests.support import data_sheets as sheet
from tests.support.common import ROOT

FM0, MILLER = (TagFormat.load(ROOT / f"examples/gen2_{name}.toml") for name in ("fm0", "miller4"))
SYNC = "1111100110101"
PSK = TagFormat(1e3, "nrz", SYNC, 64, "crc32", subcarrier_cycles=4)
BACK_TO_BACK = TagFormat(1e3, "manchester", "11100101", 32, "crc16")
SHORT = TagFormat(1e3, "manchester", "11100101", 16)
ONE = Receiver("grid", scene=Scene(antennas=1, pilots=1))
QUIET = [sheet.REST] * 60


def preamble(form):
    return [int(bit) for bit in form.preamble]


def read(estimates, form, receiver=ONE):
    found = receiver.messages(estimates, form, rate_hz=sheet.ESTIMATES / form.shortest_state_s)
    return [(np.packbits(each.bits).tobytes(), each.crc_ok) for each in found]


def gen2(encode, pulse):
    def send(rng):
        payloads = [sheet.epc(rng, words) for words in rng.choice([2, 6, 8, 15, 31], 4)]
        return payloads, [state for each in payloads for state in sheet.command(rng, pulse) + encode(each) + QUIET]

    return send


def in_turn(form, encode, protect, rest, count=4):
    def send(rng):
        payloads = [rng.bytes(form.payload_bits // 8) for _ in range(count)]
        return payloads, [state for each in payloads for state in encode(preamble(form) + protect(each)) + rest]

    return send


NRZ_SHORT, NO_CRC, CRC8 = (
    replace(SHORT, coding="nrz"),
    replace(BACK_TO_BACK, crc=None),
    replace(BACK_TO_BACK, crc="crc8"),
)
CASES = {
    "Gen2 in FM0": (FM0, gen2(sheet.gen2_fm0, 1), 200),
    "Gen2 in Miller-4": (MILLER, gen2(sheet.gen2_miller, 4), 200),
    "Gen2 with a long pilot": (MILLER, gen2(lambda each: sheet.gen2_miller(each, pilot_bits=16), 4), -200),
    "PSK": (PSK, in_turn(PSK, lambda bits: sheet.psk(bits, 4), sheet.with_crc32, QUIET), 0),
    "back to back": (BACK_TO_BACK, in_turn(BACK_TO_BACK, sheet.manchester, sheet.with_crc16, [], 12), 0),
    "back to back, no CRC": (NO_CRC, in_turn(NO_CRC, sheet.manchester, sheet.bits_of, [], 12), 0),
    "24 bits": (SHORT, in_turn(SHORT, sheet.manchester, sheet.bits_of, QUIET), 0),
    "24 bits, drifting": (SHORT, in_turn(SHORT, sheet.manchester, sheet.bits_of, QUIET), 200),
    "24 bits of NRZ": (NRZ_SHORT, in_turn(NRZ_SHORT, sheet.nrz, sheet.bits_of, QUIET), 0),
    "NRZ, drifting": (
        replace(PSK, subcarrier_cycles=0),
        in_turn(PSK, sheet.nrz, sheet.with_crc32, QUIET),
        5,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_data_sheets_tag_is_read_and_nothing_else_is(case, trials=5):
    (form, send, offset_hz), sent, right, wrong = CASES[case], 0, 0, []
    for seed in range(trials):
        payloads, states = send(rng := np.random.default_rng(seed))
        turn = offset_hz * form.shortest_state_s / sheet.ESTIMATES
        found = read(sheet.on_air(rng, QUIET + states + QUIET, rng.uniform(0.96, 1.04), turn), form)
        sent, right = (
            sent + len(payloads),
            right + len({bits for bits, crc_ok in found if crc_ok is not False} & {*payloads}),
        )
        wrong += [(seed, bits, crc_ok) for bits, crc_ok in found if bits not in payloads]
    assert (right / sent >= 0.95, wrong) == (True, []), right / sent


@pytest.mark.parametrize("form", [NO_CRC, CRC8, BACK_TO_BACK], ids=["none", "crc8", "crc16"])
def test_a_payload_that_holds_the_preamble_hides_nothing_even_if_the_capture_starts_within_it(form):
    payloads = [bytes([0xE5, number, 0x1A, 7 * number]) for number in range(8)]
    states = [
        state for each in payloads for state in sheet.manchester(form.message(np.array(sheet.bits_of(each))).tolist())
    ]
    found = read(sheet.on_air(np.random.default_rng(0), states[6:] + QUIET), form)
    assert [bits for bits, _ in found] == payloads[1:] or form is NO_CRC
    found = read(sheet.on_air(np.random.default_rng(0), QUIET + states + QUIET), form)
    assert [bits for bits, _ in found] == payloads


@settings(max_examples=60)
@given(
    st.sampled_from(["nrz", "manchester", "fm0", "miller"]),
    st.floats(0, 1),
    st.floats(0, 1),
    st.floats(0, 1),
    st.booleans(),
)
def test_a_capture_that_is_cut_or_erased_anywhere_gives_no_wrong_payload_with_a_good_crc(
    coding, end, first, length, blank
):
    form, payload = TagFormat(1e3, coding, SYNC, 32, "crc16-3gpp"), b"\xa7\x01\x80\x5c"
    states = form.code.states(form.message(np.array(sheet.bits_of(payload))))[:: round(2 * form.code.state_bits)]
    estimates = sheet.on_air(np.random.default_rng(0), QUIET[:9] + states.tolist() + QUIET[:9], 1.02)
    erased = slice(int(first * len(estimates)), int((first + length) * len(estimates)))
    estimates[erased] = 0 if blank else np.nan
    assert {bits for bits, crc_ok in read(estimates[: max(int(1.3 * end * len(estimates)), 1)], form) if crc_ok} <= {
        payload
    }


@pytest.mark.parametrize("coding", ["nrz", "manchester", "fm0", "miller"])
def test_a_preamble_and_then_nothing_is_not_a_payload_of_zeros(coding):
    form = TagFormat(1e3, coding, SYNC, 32, "crc16-3gpp")
    states = form.code.states(form.preamble_bits)[:: round(2 * form.code.state_bits)].tolist()
    estimates = sheet.on_air(np.random.default_rng(0), QUIET + states + QUIET[:1])
    messages = ONE.messages(estimates, form, rate_hz=sheet.ESTIMATES / form.shortest_state_s)
    assert (list(messages), messages.cut_off) == ([], 1)
    if coding != "nrz":  # there, a rest is just what zeros are
        assert read(np.repeat(1 + sheet.TAG * np.array(QUIET + states + 3 * QUIET), sheet.ESTIMATES), form) == []


@pytest.mark.parametrize("entries", [1, 4])
def test_noise_gives_no_message_even_with_the_shortest_format_and_crc(entries):
    form = TagFormat(1e3, "nrz", "1110010", 1, "crc5")
    noise = np.random.default_rng(0).normal(size=(150_000, entries, 1, 2)) @ [1, 1j]
    with Receiver("grid", scene=Scene(antennas=entries, pilots=1)) as receiver:
        assert read(10 + noise, form, receiver) == []


def test_a_tag_that_switches_its_whole_signal_off_is_not_taken_for_a_pause():
    rng, payload = np.random.default_rng(0), b"on\0f"
    states = np.repeat([1] * 99 + sheet.manchester(preamble(BACK_TO_BACK) + sheet.with_crc16(payload)) + [1] * 99, 5)
    assert read((states > 0) + 0.02 * rng.normal(size=len(states)), BACK_TO_BACK) == [(payload, True)]


@pytest.mark.parametrize("form", [FM0, MILLER, PSK, replace(MILLER, subcarrier_cycles=0, preamble=SYNC)])
def test_the_simulator_sends_what_is_read(form):
    rng, rate_hz = np.random.default_rng(1), sheet.ESTIMATES / form.shortest_state_s
    sent, states = one_message(form, rng, rate_hz, 1.02 * form.bit_rate_hz)
    assert read(in_noise(states, np.ones((1, 1)), 8, rng), form) == [(np.packbits(sent.bits).tobytes(), True)]


def test_the_longest_formats_take_little_memory_and_a_larger_one_is_refused_at_once():
    rng = np.random.default_rng(0)
    form = TagFormat(1e3, "manchester", "".join(map(str, rng.integers(0, 2, 3000))), 32, "crc16")
    estimates = sheet.on_air(rng, QUIET + sheet.manchester(preamble(form) + sheet.with_crc16(b"long")) + QUIET, 1.01)
    read(estimates, form)  # so that what it imports is not counted
    tracemalloc.start()
    try:
        assert read(estimates, form) == [(b"long", True)]
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    with pytest.raises(InputError, match="lower payload_bits"):
        read(np.ones((64, 32, 16), complex), replace(PSK, payload_bits=16_000, subcarrier_cycles=64), Receiver("grid"))
