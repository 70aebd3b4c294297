"""Every container gives raw IQ, with what it states of it."""

import gzip
import io
import json
import logging
import os
import socket
import struct
import tarfile
import threading
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
import scipy.io
import zmq

from runtime.captures import open_capture
from runtime.captures.iq_samples import IqReading, open_iq, to_complex
from runtime.errors import GeoframeWarning, InputError
from runtime.simulate import simulate
from tests.captures.recordings import COUNT, RATE, assert_same, chunk, read, stored, tone, wav, written

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
X = tone()
TWO = np.stack([X, tone(0.021, 0.3, seed=1)], axis=1)
SHORTS = stored(X, "<i2")


@pytest.fixture(params=["file", "pipe"])
def served(request, tmp_path):
    """Gives bytes a path: a file's, or a named pipe's."""
    path = tmp_path / "recording"
    writers = []

    def serve(content):
        if request.param == "file":
            return written(path, content)
        os.mkfifo(path)
        writers.append(threading.Thread(target=path.write_bytes, args=(content,), daemon=True))
        writers[0].start()
        return path

    yield serve
    for writer in writers:
        writer.join(5)


def packed(order):
    values = np.frombuffer(stored(X, order + "i4"), np.uint8).reshape(-1, 4)
    return (values[:, 1:] if order == "<" else values[:, :3]).tobytes()


WAVS = {
    "8": wav(stored(X, "u1"), 8),
    "16": wav(SHORTS),
    "24": wav(packed("<"), 24),
    "32": wav(stored(X, "<i4"), 32),
    "float": wav(stored(X, "<f4"), 32, tag=3),
    "double": wav(stored(X, "<f8"), 64, tag=3),
    "extensible": wav(stored(X, "<f4"), 32, tag=3, extensible=True),
    "rifx": wav(packed(">"), 24, kind=b"RIFX"),
    "rf64": wav(SHORTS, kind=b"RF64", after=chunk(b"abcd", bytes(40))),
    "bw64": wav(SHORTS, kind=b"BW64"),
    "chunks": wav(SHORTS, before=chunk(b"auxi", b"x" * 999), after=chunk(b"LIST", b"INFOx")),
    "unpadded": wav(SHORTS, before=chunk(b"note", b"odd")[:-1]),
}


@pytest.mark.parametrize("kind", WAVS)
def test_a_wav_states_its_rate_and_type(kind, served, caplog):
    caplog.set_level(logging.INFO, "geoframe")
    opened, samples = read(served(WAVS[kind]))
    assert opened.rate_hz == RATE and "250000" in caplog.text and "WAV header" in caplog.text
    assert_same(samples, X, 0.006 if kind == "8" else 1e-4)


@pytest.mark.parametrize("kind", [b"RIFF", b"RF64"])
@pytest.mark.parametrize("size", [0, 4000, 4001, 10**6, 0xFFFFFFFF])
def test_a_wav_of_the_wrong_size_gives_what_it_holds(kind, size, served):
    with pytest.warns(GeoframeWarning, match="cut short|never closed"):
        assert_same(read(served(wav(SHORTS, kind=kind, size=size)))[1], X)


def test_a_wavs_channels_are_real_or_pairs(tmp_path):
    assert_same(read(written(tmp_path / "a", wav(stored(TWO, "<i2"), channels=4)))[1], TWO)
    opened, samples = read(written(tmp_path / "a", wav(np.frombuffer(SHORTS, "<i2")[::2].tobytes(), channels=1)))
    assert opened.is_real
    assert_same(samples, X.real)


def test_a_wav_serves_frames_only_if_it_holds_whole_ones(tmp_path):
    frames = simulate(2).frames
    with open_capture(written(tmp_path / "a.wav", wav(frames.tobytes(), 32, tag=3))) as capture:
        np.testing.assert_array_equal(capture.read(), frames)
    with pytest.raises(InputError, match=r"WAV of raw IQ.*--iq"):
        open_capture(written(tmp_path / "a.wav", WAVS["16"]))


def test_a_header_is_passed_over(served):
    assert_same(read(served(b"12345" + SHORTS), sample_rate_hz=RATE, datatype="ci16", header_bytes=5, skip=7)[1], X[7:])


def test_a_header_is_passed_over_before_frames(served):
    frames = simulate(2).frames
    with open_capture(served(b"gain 30, run 4\n" * 333 + frames.tobytes()), header_bytes=4995) as capture:
        np.testing.assert_array_equal(capture.read(), frames)


@pytest.mark.parametrize(
    ("name", "dtype", "rate_hz"),
    [
        ("gqrx_20250101_120000_915000000_250000_fc.raw", "<f4", 250e3),
        ("g001_433.92M_250k.cu8", "u1", 250e3),
        ("g001_868M_2.4Msps.cs8", "i1", 2.4e6),
        ("g002_433920kHz_1024ksps.cs16", "<i2", 1024e3),
        ("sigdigger_20250101_120000Z_2560000_433500000_float32_iq.raw", "<f4", 2.56e6),
        ("HackRF-20250101_120000-433_92MHz-2_5MSps-2MHz.complex16s", "i1", 2.5e6),
    ],
)
def test_a_tools_name_states_the_rate_and_type(name, dtype, rate_hz, tmp_path):
    opened, samples = read(written(tmp_path / name, stored(X, dtype)))
    assert opened.rate_hz == rate_hz
    assert_same(samples, X, 0.006)


def test_a_flag_wins_with_a_warning(tmp_path):
    path = written(tmp_path / "g001_433.92M_250k.cu8", stored(X, "i1"))
    with pytest.warns(GeoframeWarning, match="says 250000"), pytest.warns(GeoframeWarning, match="says cu8"):
        opened, samples = read(path, sample_rate_hz=1e6, datatype="ci8")
    assert opened.rate_hz == 1e6
    assert_same(samples, X, 0.006)


def write_sigmf(path, content, datatype="ci16_le", captures=(), **more):
    settings = {"datatype": datatype, "sample_rate": RATE, **more}
    metadata = {"global": {f"core:{key}": value for key, value in settings.items()}, "captures": captures}
    written(path.with_suffix(".sigmf-data"), content)
    return written(path.with_suffix(".sigmf-meta"), json.dumps(metadata).encode())


def with_gap(samples, start, end):
    samples = samples.copy()
    samples[start:end] = np.nan
    return samples


def test_a_gap_in_sigmf_costs_no_other_samples(tmp_path):
    captures = [{"core:sample_start": 0}, {"core:sample_start": 5001, "core:global_index": 5010}]
    path = write_sigmf(tmp_path / "a", stored(np.delete(X, slice(5001, 5010)), "<i2"), captures=captures)
    assert_same(read(path, skip=3)[1], with_gap(X, 5001, 5010)[3:])


def test_sigmf_collections_archives_and_real_types(tmp_path):
    write_sigmf(tmp_path / "a", SHORTS)
    write_sigmf(tmp_path / "b", TWO[:, 1].real.astype(">f8").tobytes(), "rf64_be")
    with tarfile.open(tmp_path / "both.sigmf", "w") as archive:
        for path in tmp_path.glob("?.sigmf-*"):
            archive.add(path, path.name)
    assert_same(read(tmp_path / "both.sigmf", variable="b")[1], TWO[:, 1].real)
    collection = json.dumps({"collection": {"core:streams": [{"name": "a"}, {"name": "b"}]}})
    assert_same(read(written(tmp_path / "c.sigmf-collection", collection.encode()))[1], np.c_[X, TWO[:, 1].real])


def meta_header(first, count):
    fields = {
        "version": b"\x03" + struct.pack(">i", 0),
        "rx_rate": b"\x04" + struct.pack(">d", RATE),
        "rx_time": b"\x0c" + struct.pack(">IBQBd", 2, 11, 0, 4, first / RATE),
        "size": b"\x03" + struct.pack(">i", 8),
        "type": b"\x03" + struct.pack(">i", 5),
        "cplx": b"\x00",
        "strt": b"\x0b" + struct.pack(">Q", 149),
        "bytes": b"\x0b" + struct.pack(">Q", 8 * count),
    }
    entries = [b"\x09\x07\x02" + struct.pack(">H", len(key)) + key.encode() + value for key, value in fields.items()]
    return b"".join(entries) + b"\x06"


def test_a_file_meta_sink_states_its_rate_and_its_gaps(served):
    content = meta_header(0, 5001) + stored(X[:5001], "<f4") + meta_header(5010, 0) + stored(X[5010:], "<f4")
    opened, samples = read(served(content))
    assert opened.rate_hz == RATE
    assert_same(samples, with_gap(X, 5001, 5010))


PAIRS = np.frombuffer(SHORTS, "<i2").reshape(-1, 2)
ARRAYS = {
    "complex": (X, {}, X),
    "time last": (TWO.T.copy(), {}, TWO),
    "time first": (np.asfortranarray(TWO).astype(">c8"), {}, TWO),
    "pairs": (PAIRS, {}, X),
    "unsigned pairs": (np.frombuffer(stored(X, "u1"), "u1").reshape(-1, 2).T, {}, X),
    "pairs of antennas": (np.stack([TWO.T.real, TWO.T.imag], axis=-1), {}, TWO),
    "envelope": (abs(X)[:, None], {}, abs(X)),
    "interleaved": (PAIRS.ravel(), {"datatype": "ci16_le"}, X),
    "bytes as doubles": (np.frombuffer(stored(X, "u1"), "u1").astype(float), {"datatype": "cu8"}, X),
}


def saved(path, **arrays):
    if path.suffix == ".npy":
        np.save(path, arrays["rx"])
    elif path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


@pytest.mark.parametrize("suffix", [None, ".npy", ".npz", ".mat", ".h5"])
@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays(kind, suffix, tmp_path):
    array, said, expected = ARRAYS[kind]
    source = saved(tmp_path / f"a{suffix}", rx=array, gain=30, taps=np.ones(9)) if suffix else array
    opened, samples = read(source, sample_rate_hz=RATE, **said)
    assert opened.is_real == (kind == "envelope")
    assert_same(samples, expected, 0.006)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_the_variable_is_obvious_or_asked_for(suffix, tmp_path):
    opened, samples = read(saved(tmp_path / f"a{suffix}", I=PAIRS[:, 0], Q=PAIRS[:, 1], fs=RATE))
    assert opened.rate_hz == RATE
    assert_same(samples, X)
    path = saved(tmp_path / f"b{suffix}", rx=X, tx=TWO[:, 1], fs=RATE)
    with pytest.raises(InputError, match="--variable"):
        read(path)
    assert_same(read(path, variable="tx")[1], TWO[:, 1])


def test_a_npy_that_was_added_to_or_cut_short(served):
    file = io.BytesIO()
    np.save(file, X[:9000])
    np.save(file, X[9000:])
    with pytest.warns(GeoframeWarning, match="cut short"):
        assert_same(read(served(file.getvalue()[:-20]), sample_rate_hz=RATE)[1], X[:-2])


def test_a_folder_of_antennas(tmp_path):
    written(tmp_path / "ch0.wav", WAVS["16"])
    written(tmp_path / "ch1.wav", wav(stored(TWO[:-5, 1], "<i2")))
    with pytest.warns(GeoframeWarning, match="not equally long"):
        assert_same(read(tmp_path, reverse_antennas=True, conjugate=True)[1], TWO[:-5, ::-1].conj())


def test_a_folder_of_parts_that_split_a_sample(tmp_path):
    written(tmp_path / "run9.cs16", SHORTS[:30001])
    written(tmp_path / "run10.cs16", SHORTS[30001:])
    assert_same(read(tmp_path, sample_rate_hz=RATE)[1], X)


def test_a_part_that_was_cut_short_does_not_misalign_the_next(tmp_path):
    written(tmp_path / "1.wav", wav(SHORTS[:4000])[:-2])
    written(tmp_path / "2.wav", wav(SHORTS[4000:]))
    with pytest.warns(GeoframeWarning, match="cut short"):
        assert_same(read(tmp_path)[1], with_gap(X, 999, 1000))


def test_parts_must_agree(tmp_path):
    written(tmp_path / "1.wav", WAVS["16"])
    written(tmp_path / "2.wav", WAVS["8"])
    with pytest.raises(InputError, match=r"type of 2\.wav is cu8"):
        read(tmp_path)


def test_zeromq():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender, ExitStack() as resources:
        sender.sndtimeo = 10_000
        sender.linger = 0
        sender.bind(address)
        message = struct.pack("<HBQQ", 0x5FF0, 1, 0, 0) + stored(X, "<f4")
        sending = threading.Thread(target=sender.send, args=(message,))
        sending.start()
        opened = open_iq(address, IqReading(RATE), resources)
        sending.join()
        first, parts = next(opened.blocks)
    assert opened.is_live and (first, len(parts)) == (0, opened.block_samples)
    assert_same(to_complex(parts), X[: len(parts)])


@pytest.mark.parametrize(("dtype", "datatype"), [("i1", "ci8"), ("u1", "cu8"), ("<i2", "ci16"), ("<f4", "cf32")])
def test_the_usual_types_are_not_converted(dtype, datatype, tmp_path):
    with ExitStack() as resources:
        opened = open_iq(written(tmp_path / "a.mat", stored(X, dtype)), IqReading(RATE, datatype), resources)
        parts = next(opened.blocks).parts
    assert (parts.dtype, len(parts), parts.flags.writeable) == (dtype, 4096, False)


@pytest.mark.parametrize(("dtype", "fill"), [("u1", 0), ("u1", 128), ("<i2", 0), ("<f4", 0)])
def test_runs_of_64_zeros_are_lost_wherever_they_lie(dtype, fill, tmp_path):
    values = np.frombuffer(stored(X, dtype), dtype).reshape(-1, 2).copy()
    lost = np.zeros(COUNT, bool)
    for start, length in [(1001, 64), (2001, 63), (4090, 64), (8160, 63), (12280, 4110)]:
        values[start : start + length] = fill
        lost[start : start + length] = length >= 64
    datatype = {"u1": "cu8", "<i2": "ci16", "<f4": "cf32"}[dtype]
    samples = read(written(tmp_path / "a", values.tobytes()), sample_rate_hz=RATE, datatype=datatype)[1]
    np.testing.assert_array_equal(np.isnan(samples[:, 0]), lost)


def test_floats_that_are_not_finite_or_are_absurd_are_lost(tmp_path):
    samples = X.copy()
    samples[[0, 1, 700, 9000]] = np.nan, np.nan, np.inf, 1e30
    found = read(written(tmp_path / "a", stored(samples, "<f4")), sample_rate_hz=RATE)[1]
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 1, 700, 9000]


def test_a_file_that_ends_within_a_sample(tmp_path):
    with pytest.warns(GeoframeWarning, match="ends within a sample"):
        assert_same(read(written(tmp_path / "a", stored(X, "<f4")[:-3]), sample_rate_hz=RATE)[1], X[:-1])


def test_samples_that_look_like_another_file_are_read(tmp_path):
    printable = stored(tone(0, 0.55, 0.01) * np.exp(0.72j), "i1")  # digits and commas
    for content in (printable, b"\x1f\x8b\x08\x33" + stored(X, "i1")):
        assert len(read(written(tmp_path / "a", content), sample_rate_hz=RATE, datatype="ci8")[1]) == len(content) // 2


REFUSED = {
    "--sample-rate": (SHORTS, {"sample_rate_hz": None}),
    "from 10 to 1e10 samples a second, not 2.4": (SHORTS, {"sample_rate_hz": 2.4}),
    "not 2000000000000": (SHORTS, {"sample_rate_hz": 2e12}),
    "only zeros": (bytes(300_000), {}),
    "no samples after --skip": (SHORTS, {"skip": 10**6}),
    "mu-law": (wav(SHORTS, 8, tag=7), {}),
    "ends before its samples": (WAVS["16"][:40], {}),
    "3 channels": (wav(SHORTS, channels=3), {}),
    "--header-bytes does not apply": (WAVS["16"], {"header_bytes": 44}),
    "--variable does not apply": (SHORTS, {"variable": "x"}),
    "--vector-length does not apply": (SHORTS, {"vector_length": 4}),
    "not the 2 that --antennas": (WAVS["16"], {"antennas": 2}),
    "gzip": (gzip.compress(SHORTS), {}),
    "it is text": ("\n".join(f"{each.real},{each.imag}" for each in X).encode(), {}),
    "Wi-Fi log": (b"CSI_DATA,0,aa:bb\n" * 99, {}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_input_names_its_cause(cause, tmp_path):
    content, said = REFUSED[cause]
    with pytest.raises(InputError, match=cause):
        read(written(tmp_path / "recording", content), **{"sample_rate_hz": RATE} | said)
