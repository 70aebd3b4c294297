"""The draft of a tag's format, from tags that share no code with the project."""

import numpy as np
import pytest

from runtime import InputError, Receiver, TagFormat
from runtime.inspection.draft import draft_text, tag_of
from tests.inspection import tags
from tests.inspection.tags import QUIET, STATES_HZ, SYNC, drafted, in_turn, text
from tests.support import data_sheets as sheet


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def payloads(rng, count=5):
    return [rng.bytes(4) for _ in range(count)]


def layout(form):
    return form.coding, form.preamble, form.payload_bits, form.crc


#: How each is sent, its subcarrier's cycles, and its states in a bit.
CODINGS = {
    "nrz": (sheet.nrz, 0, 1),
    "manchester": (sheet.manchester, 0, 2),
    "fm0": (tags.fm0, 0, 2),
    "miller": (tags.miller, 0, 2),
    "nrz on a subcarrier": (lambda bits: sheet.psk(bits, 4), 4, 8),
    "fsk": (tags.fsk, 0, 40),
}


@pytest.mark.parametrize("name", CODINGS)
def test_each_coding_is_drafted_and_the_draft_reads_what_was_sent(name, rng, tmp_path):
    encode, cycles, states = CODINGS[name]
    sent = payloads(rng, 4)
    rest = [0.01] * 400 if name == "fsk" else QUIET
    estimates = sheet.on_air(rng, rest + in_turn(encode, sent, rest=rest), 1.03)
    form, _ = drafted(estimates, tmp_path)
    assert layout(form) == (name.split()[0], text(SYNC), 32, "crc16")
    assert form.subcarrier_cycles == cycles
    assert form.bit_rate_hz == pytest.approx(1.03 * STATES_HZ / states, rel=0.005)
    with Receiver("grid", scene=tags.ONE) as receiver:
        read = [np.packbits(each.bits).tobytes() for each in receiver.messages(estimates, form, rate_hz=tags.RATE_HZ)]
    assert read == sent


@pytest.mark.parametrize("name", ["nrz", "manchester"])
def test_a_tag_is_drafted_on_a_carrier_that_drifts(name, rng, tmp_path):
    estimates = sheet.on_air(rng, in_turn(CODINGS[name][0], payloads(rng, 4)), turn=2e-4)
    assert layout(drafted(estimates, tmp_path)[0]) == (name, text(SYNC), 32, "crc16")


def test_a_crc_settles_which_state_is_high(rng, tmp_path):
    states = in_turn(lambda bits: [-state for state in sheet.manchester(bits)], payloads(rng), sheet.with_crc32)
    form, _ = drafted(sheet.on_air(rng, states), tmp_path)
    assert layout(form) == ("manchester", text(SYNC), 32, "crc32")


def test_a_crc_settles_which_tone_is_one(rng, tmp_path):
    states = in_turn(lambda bits: tags.fsk(bits, (2, 5)), payloads(rng, 3), rest=QUIET * 6)
    form, _ = drafted(sheet.on_air(rng, QUIET * 6 + states), tmp_path)
    assert form.preamble == text(SYNC)
    assert form.tones_hz == pytest.approx((STATES_HZ / 4, STATES_HZ / 10), rel=0.01)


@pytest.mark.parametrize("count", [1, 4])
def test_a_crc_settles_where_a_payload_that_never_changes_begins(count, rng, tmp_path):
    form, _ = drafted(sheet.on_air(rng, in_turn(sheet.manchester, [b"same"] * count)), tmp_path)
    assert layout(form) == ("manchester", text(SYNC), 32, "crc16")


def test_a_crc_that_starts_from_zero_is_given_whole_bytes(rng, tmp_path):
    states = in_turn(sheet.manchester, payloads(rng), lambda each: sheet.with_crc16(each, 0), [*SYNC, 0, 0, 0])
    form, _ = drafted(sheet.on_air(rng, states), tmp_path)
    assert layout(form) == ("manchester", text(SYNC) + "000", 32, "crc16-3gpp")


def test_a_wrong_bit_in_one_preamble_does_not_hide_the_crc(rng, tmp_path):
    states = in_turn(sheet.manchester, payloads(rng, 4))
    states += in_turn(sheet.manchester, payloads(rng, 1), preamble=[*SYNC[:9], 1 - SYNC[9], *SYNC[10:]])
    assert layout(drafted(sheet.on_air(rng, states), tmp_path)[0]) == ("manchester", text(SYNC), 32, "crc16")


def test_with_no_crc_payloads_that_start_alike_are_whole_bytes(rng, tmp_path):
    states = in_turn(sheet.manchester, [b"\xa1abc", b"\xa9xyz"], sheet.bits_of)
    form, comments = drafted(sheet.on_air(rng, states), tmp_path)
    assert layout(form) == ("manchester", text(SYNC), 32, None)
    assert "uncertain. The messages share their first 17 bits" in comments


def test_many_random_payloads_need_not_be_whole_bytes(rng, tmp_path):
    states = in_turn(sheet.manchester, payloads(rng, 14), lambda each: sheet.bits_of(each)[:12], SYNC * 2)
    assert layout(drafted(sheet.on_air(rng, states), tmp_path)[0]) == ("manchester", text(SYNC * 2), 12, None)


def test_one_message_with_no_crc_is_said_to_be_a_guess(rng, tmp_path):
    form, comments = drafted(sheet.on_air(rng, in_turn(sheet.manchester, [b"once"], sheet.bits_of)), tmp_path)
    assert (form.preamble + "0" * form.payload_bits).startswith(text(SYNC))
    assert (form.message_bits, form.payload_bits % 8, form.crc) == (45, 0, None)
    assert "only one message, so where the preamble ends is a guess" in comments


def test_fm0_with_no_crc_is_told_from_manchester_by_its_lengths(rng, tmp_path):
    form, comments = drafted(sheet.on_air(rng, in_turn(tags.fm0, payloads(rng, 8), sheet.bits_of)), tmp_path)
    assert layout(form) == ("fm0", text(SYNC), 32, None)
    assert "as well" not in comments


@pytest.mark.parametrize(
    ("encode", "rest", "skipped"),
    [(sheet.manchester, [], 0), (sheet.manchester, [], 100), (sheet.nrz, [sheet.REST] * 9, 0)],
    ids=["back to back", "with no start", "short rests in nrz"],
)
def test_messages_that_run_together_are_parted(encode, rest, skipped, rng, tmp_path):
    states = in_turn(encode, payloads(rng, 10), rest=rest)[skipped:]
    assert layout(drafted(sheet.on_air(rng, states), tmp_path)[0])[1:] == (text(SYNC), 32, "crc16")


def test_nrz_with_a_short_preamble_is_parted_at_its_rests(rng, tmp_path):
    states = in_turn(sheet.nrz, payloads(rng, 6), preamble=SYNC[3:11], rest=[sheet.REST] * 22)
    assert layout(drafted(sheet.on_air(rng, states), tmp_path)[0]) == ("nrz", text(SYNC[3:11]), 32, "crc16")


def test_a_tag_may_rest_midway_between_its_states(rng, tmp_path):
    rest = [0] * 60
    states = np.repeat(rest + in_turn(sheet.nrz, payloads(rng), rest=rest)[60:-60], 5)
    estimates = 1 + 0.03 * states + 0.004 * tags.noise(rng, len(states))
    assert layout(drafted(estimates, tmp_path)[0]) == ("nrz", text(SYNC), 32, "crc16")


@pytest.mark.parametrize(
    ("encode", "pulse", "coding", "preamble"),
    [(tags.rn16_fm0, 2, "fm0", "1010v1"), (tags.rn16_miller, 4, "miller", "010111")],
)
def test_gen2_replies_lose_their_pilot_and_their_dummy_bit(encode, pulse, coding, preamble, rng, tmp_path):
    replies = [sheet.command(rng, pulse) + encode(sheet.bits_of(rng.bytes(2))) + QUIET for _ in range(3)]
    form, comments = drafted(sheet.on_air(rng, QUIET + np.concatenate(replies).tolist()), tmp_path)
    assert layout(form) == (coding, preamble, 16, None)
    assert "dummy" in comments


def test_of_two_lengths_the_one_with_a_crc_is_drafted_and_the_other_is_named(rng, tmp_path):
    replies = [tags.rn16_miller(sheet.bits_of(rng.bytes(2))) for _ in range(4)]
    replies += [sheet.gen2_miller(sheet.epc(rng, 6)) for _ in range(2)]
    states = QUIET + [state for each in replies for state in sheet.command(rng, 4) + each + QUIET]
    form, comments = drafted(sheet.on_air(rng, states), tmp_path)
    assert layout(form) == ("miller", "010111", 112, "crc16-gen2")
    assert "Other bursts have 23," in comments


def test_the_tolerance_covers_every_clock_that_was_seen(rng, tmp_path):
    clocks = [0.92, 1.0, 1.01, 1.09]
    messages = [np.array(in_turn(sheet.manchester, payloads(rng, 1))) for _ in clocks]
    pairs = zip(messages, clocks, strict=True)
    states = np.concatenate([each[np.arange(0, len(each) - 1, clock / 8).astype(int)] for each, clock in pairs])
    form, _ = drafted(1 + 0.03 * states + 0.003 * tags.noise(rng, len(states)), tmp_path)
    errors = np.array(clocks) * tags.RATE_HZ / 16 / form.bit_rate_hz - 1
    assert np.abs(errors).max() < form.clock_tolerance < 0.15


def test_endless_random_bits_give_no_draft(rng):
    found = tags.search(sheet.on_air(rng, sheet.manchester(sheet.bits_of(rng.bytes(60)))))
    tag = tag_of(found.bursts)
    assert {tag.code.coding, *(each.coding for each in tag.rivals)} == {"manchester", "fm0"}
    with pytest.raises(InputError, match="no whole message"):
        draft_text(tag, "a.npy")


def test_a_files_name_stays_a_comment(rng, tmp_path):
    tag = tag_of(tags.search(sheet.on_air(rng, in_turn(sheet.manchester, payloads(rng)))).bursts)
    (tmp_path / "draft.toml").write_text(draft_text(tag, 'a\npayload_bits = 1\r"\x7f\udcff.npy'), "utf-8")
    assert TagFormat.load(tmp_path / "draft.toml").payload_bits == 32
