"""Wi-Fi logs as cards write them: frames follow the packets that were sent, and links are never merged."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runtime import InputError, Receiver, TagFormat
from runtime.captures import open_capture
from runtime.common.sources import Unusable
from runtime.scene.file import load_scene
from runtime.simulate.messages import Sent, tag_states
from tests.support import wifi_logs
from tests.support.common import ROOT
from tests.support.wifi_logs import INTERVAL_US, Heard

pytest.importorskip("csiread")
CARD = load_scene(ROOT / "examples/wifi_20mhz.toml")
PILOTS, EVERY = np.array(CARD.pilot_subcarriers), np.arange(-32, 32)
SUBCARRIERS = {"intel": PILOTS, "atheros": np.r_[-28:0, 1:29], "nexmon": EVERY, "nexmon_pcapng": EVERY, "esp32": EVERY}
#: Every subcarrier from -32 up. Those at the edges are silent, as a card's are.
PACKETS = np.random.default_rng(0).integers(-100, 100, (128, 3, 64, 2)) @ [1, 1j] * (np.abs(EVERY) <= 28)
SYMBOLS = 8


def scene_for(format, symbols=64):
    return replace(CARD, antennas=1 if format == "esp32" else 3, symbols=symbols)


def written(format, folder, log):
    log = [each._replace(values=each.values[:, SUBCARRIERS[format] + 32]) for each in wifi_logs.heard(log)]
    (path := folder / "log.dat").write_bytes(b"".join(getattr(wifi_logs, format)(log)))
    return path


def expected(format, packets, symbols=64):
    return packets[:, : scene_for(format).antennas, PILOTS + 32].reshape(-1, *scene_for(format, symbols).frame_shape)


def stranger(format, number):
    """Another transmitter's packet. An Intel log names none, so there it is one with another number of streams."""
    return Heard(PACKETS[-1 - number], number + 1000, 2, 1 + (format == "intel"), late_us=400 - 1000 * INTERVAL_US)


@pytest.mark.parametrize("format", SUBCARRIERS)
def test_a_log_gives_the_scenes_subcarriers_in_frames(format, tmp_path):
    with open_capture(written(format, tmp_path, PACKETS), scene=scene_for(format)) as capture:
        np.testing.assert_array_equal(capture.read(), expected(format, PACKETS))


@pytest.mark.parametrize("format", SUBCARRIERS)
@settings(max_examples=25)
@given(
    faults=st.dictionaries(
        st.integers(1, 62), st.sampled_from(["drop", "repeat", "interleave", "truncate"]), max_size=5
    ),
    jitter=st.integers(0, 120),
    cut=st.integers(0, 200),
)
def test_a_fault_costs_at_most_its_own_frame(format, faults, jitter, cut, tmp_path_factory):
    log, late = [], np.random.default_rng(jitter).integers(-jitter, jitter + 1, 72)
    for packet in (Heard(PACKETS[number], number, late_us=int(late[number])) for number in range(72)):
        log += {
            None: [packet],
            "drop": [],
            "repeat": [packet, packet._replace(late_us=packet.late_us + 60)],
            "interleave": [packet, stranger(format, packet.number)],
            "truncate": [packet._replace(whole=False)],
        }[faults.get(packet.number)]
    path = written(format, tmp_path_factory.mktemp("log"), log)
    path.write_bytes(path.read_bytes()[: -cut or None])
    with open_capture(path, scene=scene_for(format, SYMBOLS)) as capture:
        frames = {number: frame for number, frame in capture.numbered() if not isinstance(frame, Unusable)}
    for number, frame in frames.items():
        np.testing.assert_array_equal(frame, expected(format, PACKETS, SYMBOLS)[number])
    harmed = {number // SYMBOLS for number, fault in faults.items() if fault in ("drop", "truncate")}
    assert set(frames) >= set(range(8)) - harmed


def test_losses_are_counted_and_the_frame_that_lacks_a_packet_says_so(tmp_path, caplog):
    log = [each for each in wifi_logs.heard(PACKETS) if each.number not in (70, 71)]
    with open_capture(written("intel", tmp_path, [*log[:9], *log[8:]]), scene=CARD) as capture:
        assert list(capture.numbered())[1].frame.startswith("lacks 2 of its 64 packets")
    assert "of 128 packets sent, 2 were lost, 1 repeated and 0 cut short" in caplog.text


def test_uneven_timing_is_said_and_names_the_way_out(tmp_path, caplog):
    late = np.cumsum(np.random.default_rng(0).integers(0, 3000, 128)).tolist()
    log = [each._replace(late_us=late[each.number]) for each in wifi_logs.heard(PACKETS)]
    with open_capture(written("intel", tmp_path, log), scene=CARD) as capture:
        capture.read()
    assert "too uneven" in caplog.text
    assert "--tag-format" in caplog.text


@pytest.mark.parametrize("format", ["intel", "atheros"])
def test_the_commonest_link_is_read_and_another_can_be_chosen(format, tmp_path, caplog):
    log = [*wifi_logs.heard(PACKETS), *(Heard(PACKETS[at], 128 + at, streams=2) for at in range(64))]
    path = written(format, tmp_path, log)
    with open_capture(path, scene=CARD) as capture:
        np.testing.assert_array_equal(next(capture.numbered()).frame, expected(format, PACKETS)[0])
    assert "2 streams, 20 MHz, antennas 0, 1, 2: 64 packets). Choose another with --link N" in caplog.text
    with open_capture(path, scene=CARD, link=1, stream=1) as capture:
        np.testing.assert_array_equal(list(capture.numbered())[-1].frame, -expected(format, PACKETS)[0])


def test_a_message_is_read_by_the_logs_own_timestamps_through_losses(tmp_path):
    form, rng = TagFormat(125, "fm0", "1111100110101", 16, "crc8"), np.random.default_rng(0)
    states = tag_states(form, rng, sent := Sent(0.05, rng.integers(0, 2, 16), 128), 1000, 400)
    packets = PACKETS[0] * np.exp(6j * rng.random((400, 1, 1))) * (1 + 0.1 * states[:, None, None] * np.sin(EVERY))
    log = [each for each in wifi_logs.heard(packets.round() * 0.7) if rng.random() > 0.05]
    scene = scene_for("esp32")
    with open_capture(written("esp32", tmp_path, log), scene=scene) as capture:
        (message,) = Receiver("grid", scene=scene, suppress=True).messages(capture, form)
    assert (message.bits.tolist(), message.crc_ok) == (sent.bits.tolist(), True)


@pytest.mark.parametrize(
    ("format", "cause"), [("intel", r"3 antennas, on subcarriers \[-28"), ("esp32", "one antenna")]
)
def test_a_log_that_does_not_fit_the_scene_says_what_it_holds(format, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        open_capture(written(format, tmp_path, PACKETS))
