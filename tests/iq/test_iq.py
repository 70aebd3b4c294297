"""From raw IQ to messages. Tones and sounding waveforms are summed here by formula, apart from the simulator."""

import json
import logging
import shlex
import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import zmq

from runtime import InputError, Receiver, Scene, TagFormat
from runtime.iq import demodulate
from runtime.simulate import generator
from runtime.simulate.iq import IqSimulation, lte_cell
from tests.support import data_sheets as sheet
from tests.support.common import ROOT, geoframe, records

SLOW = TagFormat.load(ROOT / "examples/slow_tag.toml")
C, TONES, PAYLOADS = 299_792_458.0, np.r_[-26:0, 1:27], [b"tags", b"\0\0\0\1", b"more"]
WEIGHTS = np.exp(2j * np.pi * np.random.default_rng(0).random(len(TONES)))
WAVEFORM = np.exp(2j * np.pi * np.outer(np.arange(64), TONES) / 64) @ WEIGHTS
QUIET = [-1] * 40


def states_at(times_s, bit_rate_hz):
    chips = QUIET + [
        x for each in PAYLOADS for x in sheet.manchester([*map(int, SLOW.preamble), *sheet.with_crc16(each)]) + QUIET
    ]
    return np.take(chips, (times_s * 2 * bit_rate_hz * 1.02).astype(int), mode="clip")


def on_air(rate_hz, bit_rate_hz, paths, tag_db, tones=TONES, weights=WEIGHTS, ppm=20, offset_hz=48e3, states=states_at):
    """`paths` are the direct one's and the tag's: a cosine and a length each, and the number of antennas."""
    (direct, tag, antennas), rng = paths, np.random.default_rng(1)
    times_s = np.arange(int(330 / bit_rate_hz * rate_hz)) / rate_hz * (1 + ppm * 1e-6) + 1.234e-6

    def arriving(cosine, length_m):
        turns = np.exp(2j * np.pi * rate_hz / 64 * (times_s - length_m / C))
        wave = np.polyval(
            np.bincount(tones + 32, weights.real, 64)[::-1] + 1j * np.bincount(tones + 32, weights.imag, 64)[::-1],
            turns,
        )
        return np.outer(np.exp(1j * np.pi * cosine * np.arange(antennas)), wave * turns**-32 / len(tones) ** 0.5)

    samples = arriving(*direct) + 10 ** (tag_db / 20) * 1j * states(times_s, bit_rate_hz) * arriving(*tag)
    samples *= np.exp(2j * np.pi * (offset_hz + 100 * times_s) * times_s)
    return (samples + 0.1 * rng.normal(size=(*samples.shape, 2)) @ [1, 1j] / 2**0.5).astype(np.complex64)


def tone(antennas=1, offset_hz=3e3):
    return on_air(1e5, 1e3, ((0.3, 0), (-0.4, 0), antennas), -26, np.zeros(1, int), np.ones(1), offset_hz=offset_hz)


def read(estimates, bit_rate_hz, geometry=None):
    with estimates, Receiver("grid", scene=estimates.scene(geometry), suppress=True) as receiver:
        found = [each for each in receiver.messages(estimates, replace(SLOW, bit_rate_hz=bit_rate_hz)) if each.crc_ok]
    return [np.packbits(each.bits).tobytes() for each in found], found


@pytest.mark.parametrize(("antennas", "offset_hz", "spike"), [(1, 3e3, 0), (1, -900, 2), (1, 0, 0), (3, 31e3, 0)])
def test_a_tag_is_read_from_a_tone_at_any_offset_beside_a_dc_spike(antennas, offset_hz, spike):
    assert read(demodulate(tone(antennas, offset_hz) + spike, "tone", sample_rate_hz=1e5), 1e3)[0] == PAYLOADS


@pytest.mark.parametrize("offset_hz", [48e3, -190e3])
def test_a_sounding_waveform_gives_a_position(offset_hz):
    out, back = np.hypot(7, 12), np.hypot(13, 12)
    samples = on_air(20e6, 2e4, ((-1, 20), (-13 / back, out + back), 4), -36, offset_hz=offset_hz)
    payloads, found = read(
        demodulate(samples, "sounding", sample_rate_hz=20e6, sounding=WAVEFORM), 2e4, Scene(antennas=4)
    )
    assert payloads == PAYLOADS
    assert all(np.linalg.norm(each.position - (7, 12)) < min(0.4, 2 * each.radius95) for each in found)


def test_one_antenna_keeps_a_tag_that_is_beside_it_and_gives_no_position():
    samples = on_air(20e6, 2e4, ((0, 20), (0, 20.9), 1), -34)
    payloads, found = read(demodulate(samples, "sounding", sample_rate_hz=20e6, sounding=WAVEFORM), 2e4)
    assert (payloads, found[0].position) == (PAYLOADS, None)


def test_a_sounding_waveform_gives_the_papers_frames():
    tones, signs = np.arange(-30, 31, 4), np.random.default_rng(2).choice([-1, 1], 400)
    out, back = np.hypot(7, 12), np.hypot(13, 12)
    waveform = np.exp(2j * np.pi * np.outer(np.arange(64), tones) / 64) @ WEIGHTS[:16]

    def in_step(times_s, _):
        return signs[((times_s - (out + back) / C) * 1e6).astype(int)]

    samples = on_air(64e6, 1.5e6, ((-1, 20), (-13 / back, out + back), 32), -30, tones, WEIGHTS[:16], states=in_step)
    estimates = demodulate(samples, "sounding", sample_rate_hz=64e6, sounding=waveform)
    with Receiver("edge", backend="cpu", scene=estimates.scene(Scene()), suppress=True, polish=True) as receiver:
        results = list(receiver.stream(estimates, on_error=lambda *_: None))
    bits, sent = "".join(map(str, results[1].bits)), "".join(map(str, (signs[1:] != signs[:-1]).astype(int)))
    assert (bits in sent, np.linalg.norm(results[1].position - (7, 12)) < 0.1) == (True, True)


@pytest.mark.parametrize("antennas", [1, 2, 5])
def test_an_unknown_source_gives_bits_and_no_position(antennas):
    rng, count = np.random.default_rng(3), 330_000
    steps = np.convolve(rng.normal(size=count), np.ones(8), "same")
    source = np.exp(0.2j * np.cumsum(steps)) * (1 if antennas == 1 else rng.normal(size=(count, 2)) @ [0.7, 0.7j])
    direct, tag = np.exp(1j * np.outer((0.9, -1.3), np.arange(antennas)))[..., None]
    samples = (direct + 10 ** (-36 / 20) * tag * states_at(np.arange(count) / 1e6, 1e3)) * source
    samples += 0.1 * rng.normal(size=(antennas, count, 2)) @ [0.7, 0.7j]
    payloads, found = read(demodulate(samples, "any", sample_rate_hz=1e6), 1e3, Scene(antennas=antennas))
    assert (payloads, found[0].position) == (PAYLOADS, None)


def cell(rate_hz=1.92e6, duplex="FDD", seconds=0.65, snr_db=0, tag_db=-10, identity=301, form=SLOW, antennas=1):
    rng = generator("test", identity, 50)
    simulation = IqSimulation(
        lte_cell(rate_hz, identity, rng, duplex), rate_hz, Scene(antennas=antennas), np.array([18.0, 3]), form, rng
    )
    samples = np.concatenate(list(simulation.blocks(seconds, tag_db, snr_db, -35))).T
    return samples[:, 777:], [np.packbits(each.bits).tobytes() for each in simulation.sent]


@pytest.mark.parametrize(("duplex", "bit_rate_hz"), [("FDD", 500), ("TDD", 250)])
def test_a_tag_is_read_from_an_lte_cell_at_0_db(duplex, bit_rate_hz):
    samples, sent = cell(
        duplex=duplex, tag_db=-8, form=replace(SLOW, bit_rate_hz=bit_rate_hz), seconds=210 / bit_rate_hz
    )
    estimates = demodulate(samples, "lte", sample_rate_hz=1.92e6)
    (found,) = estimates.source.cells
    assert (found.identity, found.duplex, found.clocks.offset_hz) == (301, duplex, pytest.approx(84e3, abs=50))
    assert read(estimates, bit_rate_hz)[0] == sent != []


@pytest.mark.parametrize(
    ("made_hz", "rate_hz", "pilots"), [(30.72e6, 30.72e6, 400), (3.84e6, 2.048e6, 40), (1.92e6, 1.2e6, 23)]
)
def test_the_whole_band_that_was_recorded_is_used_at_any_rate(made_hz, rate_hz, pilots):
    samples = cell(made_hz, seconds=0.12, snr_db=20, form=None)[0][0, : round(0.11 * made_hz)]
    spectrum, half = np.fft.fft(samples), round(0.11 * rate_hz) // 2
    estimates = demodulate(np.fft.ifft(np.r_[spectrum[:half], spectrum[-half:]]), "lte", sample_rate_hz=rate_hz)
    values = np.concatenate([run.estimates for run in estimates.runs()])
    assert estimates.scene().pilots == pytest.approx(pilots, abs=4 * (pilots < 400))
    assert np.mean(values.var(axis=0)) < 0.03 * np.mean(np.abs(values) ** 2)


def test_a_cell_can_be_chosen_and_is_found_again_after_samples_go_missing(caplog):
    (samples, sent), other = (
        cell(snr_db=20, tag_db=-6, seconds=0.81),
        cell(identity=17, snr_db=20, form=None, seconds=0.81)[0],
    )
    samples = np.delete(samples + 1.2 * np.roll(other, 300), np.s_[500_000:503_333], axis=1)
    assert demodulate(samples, "lte", sample_rate_hz=1.92e6).source.cell.identity == 17
    with caplog.at_level(logging.INFO, "geoframe"):
        assert read(demodulate(samples, "lte", sample_rate_hz=1.92e6, cell=301), 500)[0] == [sent[0], *sent[2:]]
    assert "found the source again" in caplog.text
    with pytest.raises(InputError, match="no cell 5, only 17, 301"):
        demodulate(samples, "lte", sample_rate_hz=1.92e6, cell=5)


@pytest.mark.parametrize("filling", [0, np.nan])
def test_samples_that_were_dropped_are_erasures(filling):
    samples = tone()
    samples[:, 14_000:16_000] = samples[:, 3000:3070] = filling
    assert read(demodulate(samples, "tone", sample_rate_hz=1e5), 1e3)[0] == PAYLOADS[::2]


def test_sigmf_with_a_gap_and_zeromq_are_read(tmp_path):
    samples = tone(2).T.copy()
    np.delete(samples, np.s_[14_000:15_000], axis=0).tofile(tmp_path / "a.sigmf-data")
    captures = [
        {"core:sample_start": 0, "core:global_index": 0},
        {"core:sample_start": 14_000, "core:global_index": 15_000},
    ]
    settings = {"core:datatype": "cf32_le", "core:sample_rate": 1e5, "core:num_channels": 2}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": settings, "captures": captures}))
    payloads, found = read(demodulate(tmp_path / "a.sigmf-meta", "tone"), 1e3)
    assert (payloads, found[1].start_s) == (PAYLOADS[::2], pytest.approx((3 * 40 + 2 * 158) / 2040, abs=1e-3))
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        port = sink.bind_to_random_port("tcp://127.0.0.1")
        (sender := threading.Thread(target=sink.send, args=[np.vstack([samples, samples[-9999:]]).tobytes()])).start()
        estimates = demodulate(f"tcp://127.0.0.1:{port}", "tone", sample_rate_hz=1e5, antennas=2)
        estimates.limit = 40
        assert read(estimates, 1e3)[0] == PAYLOADS
        sender.join()


def test_memory_does_not_grow_with_the_recording():
    peaks = []
    for count in (1 << 19, 1 << 22):
        estimates = demodulate(np.broadcast_to(np.complex64(1), count), "tone", sample_rate_hz=2e6, rate_hz=2e4)
        tracemalloc.start()
        assert sum(len(run.estimates) for run in estimates.runs()) == count // 100
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


NOISE = np.random.default_rng(4).normal(size=(100_000, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("samples", "kind", "settings", "cause"),
    [
        (NOISE, "lte", {}, "no LTE cell was found.*Wi-Fi and 5G"),
        (NOISE, "lte", {"sample_rate_hz": 1e6}, "at least 1.08 MS/s"),
        (NOISE[:999], "lte", {}, "too short"),
        (NOISE, "tone", {}, "no tone"),
        (NOISE, "tone", {"sample_rate_hz": None}, "--sample-rate"),
        (NOISE, "wifi", {}, "--iq any"),
        (NOISE, "sounding", {}, "--sounding FILE"),
        (NOISE, "sounding", {"sounding": WAVEFORM}, "does not repeat every 64"),
        (np.tile(NOISE[:64], 99), "sounding", {"sounding": WAVEFORM}, "but does not match"),
        (NOISE.reshape(2, -1), "any", {}, "no signal in common"),
        (NOISE + 3, "sounding", {"sounding": WAVEFORM}, "does not repeat every 64"),
        (NOISE, "tone", {"rate_hz": 1e-3}, "at least 1, and not 0.001"),
        (NOISE, "tone", {"rate_hz": 1e9}, "1e.09 estimates a second, from 1.92e.06 samples"),
        (NOISE, "tone", {"sample_rate_hz": 2.4}, "sample rate"),
        (NOISE, "tone", {"tone_hz": 915e6}, "offset from the middle"),
        (NOISE, "lte", {"tone_hz": 1e3}, "goes with --iq tone"),
        (0 * NOISE, "any", {}, "only zeros"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(samples, kind, settings, cause):
    with pytest.raises(InputError, match=cause):
        demodulate(samples, kind, **{"sample_rate_hz": 1.92e6} | settings)


def test_the_commands_write_inspect_and_read_iq(tmp_path):
    (tmp_path / "tag.toml").write_text((ROOT / "examples/slow_tag.toml").read_text())
    form = ["--tag-format", "tag.toml"]
    geoframe(
        "simulate",
        "a.sigmf-meta",
        "--iq",
        "lte",
        "--cell",
        7,
        *form,
        "--datatype",
        "cu8",
        "--seconds",
        0.45,
        cwd=tmp_path,
    )
    sent = [each["bits"] for each in records((tmp_path / "a.sigmf-meta.truth.jsonl").read_text())]
    assert "raw IQ" in geoframe("receive", "a.sigmf-meta", status=1, cwd=tmp_path).stderr
    said = geoframe("inspect", "a.sigmf-meta", "--iq", "lte", cwd=tmp_path).stdout.decode()
    assert all(each in said for each in ("Cell 7:       FDD, offset -2400", "Clipping:     none", "manchester")), said
    assert [
        each["bits"] for each in records(geoframe(*shlex.split(said.splitlines()[-1])[1:], cwd=tmp_path).stdout)
    ] == sent
    piped = ["receive", "-", "--iq", "lte", "--sample-rate", 1.92e6, *form]
    options = {"input": (tmp_path / "a.sigmf-data").read_bytes(), "cwd": tmp_path}
    assert [each["bits"] for each in records(geoframe(*piped, "--datatype", "cu8", **options).stdout)] == sent != []
    assert "pass --datatype cu8" in geoframe(*piped, status=1, **options).stderr


def test_a_run_with_no_message_says_what_may_be_why(tmp_path):
    (tmp_path / "tag.toml").write_text((ROOT / "examples/slow_tag.toml").read_text())
    flags = ["--iq", "tone", "--sample-rate", 1e5, "--tag-format", "tag.toml"]
    turns = 2 * np.pi * np.arange(len(NOISE))
    two_tones = 0.4 * np.exp(0.2j * turns) + 0.2 * np.exp(0.03j * turns) + 0.01 * NOISE
    np.round(127 * two_tones.view(float)).astype(np.int8).tofile(tmp_path / "a.bin")
    said = geoframe("receive", "a.bin", *flags, "--datatype", "ci8", cwd=tmp_path).stderr
    assert "note: there is another tone at +3000 Hz, -6 dB" in said
    said = geoframe("receive", "a.bin", *flags, "--datatype", "cu8", status=1, cwd=tmp_path).stderr
    assert "error: no message was read, and its bytes fit ci8" in said
