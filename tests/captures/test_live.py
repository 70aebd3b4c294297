"""`geoframe receive tcp://...` on loopback, fed by pyzmq and by GNU Radio."""

import json
import shutil
import signal
import socket
import struct
import subprocess
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from runtime import Scene, TagFormat
from runtime.captures import open_capture
from runtime.simulate import simulate
from runtime.simulate.messages import MessageSimulation
from tests.support.common import ENVIRONMENT, ROOT, bit_strings, command, geoframe

CAPTURE = simulate(6, -5)
SAMPLES, BITS = CAPTURE.frames.ravel(), bit_strings(CAPTURE.bits)
SINKS = ROOT / "tests/support/gnuradio_sinks.py"
FRAME = CAPTURE.frames[0].size


@pytest.fixture
def address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def listening(address, *flags):
    arguments = command("-m", "runtime", "receive", address, "--model", "edge", "--backend", "cpu", *flags)
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT
    ) as process:
        (watchdog := threading.Timer(60, process.kill)).start()
        try:
            assert "waiting for" in process.stderr.readline()
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def take(process, count):
    return [
        (record["frame"], record["bits"]) for record in (json.loads(process.stdout.readline()) for _ in range(count))
    ]


def interrupt(process):
    process.send_signal(signal.SIGINT)
    log = process.stderr.read()
    assert (process.wait(), process.stdout.read(), "Traceback" in log) == (0, "", False)
    return log


def send(kind, address, pieces, tags=True, topic=()):
    """One run of a sender. `pieces` are (start, end) in samples."""
    with zmq.Context() as context, context.socket(kind) as sender:
        sender.rcvtimeo = sender.sndtimeo = sender.linger = 30_000
        sender.bind(address)
        if kind == zmq.XPUB:
            sender.recv()  # the subscription
        for start, end in pieces:
            sender.send_multipart(
                [*topic, struct.pack("<HBQQ", 0x5FF0, 1, start, 0) * tags + SAMPLES[start:end].tobytes()]
            )


def test_messages_are_read_live(address, monkeypatch):
    simulation = MessageSimulation(TagFormat.load(form := ROOT / "examples/tag.toml"), Scene(), 1e6, 0, (7, 12))
    monkeypatch.setitem(globals(), "SAMPLES", samples := np.ravel(list(simulation.frames(64, -15, radio=False))))
    with listening(address, "--tag-format", form, "--rate-hz", 1e6, "--count", 64) as process:
        send(zmq.PUSH, address, pieces(0, samples.size, 4 * FRAME))
        found = [json.loads(line)["bits"] for line in process.stdout]
    assert found == bit_strings([each.bits for each in simulation.sent]) != []


def pieces(start, end, size=10_007):
    return [(first, min(first + size, end)) for first in range(start, end, size)]


@pytest.mark.parametrize("tags", [True, False])
@pytest.mark.parametrize(("kind", "topic"), [(zmq.XPUB, [b"csi"]), (zmq.PUSH, [])], ids=["pub", "push"])
def test_frames_are_reassembled_across_a_restart(address, kind, topic, tags):
    with listening(address) as process:
        send(kind, address, pieces(0, 2 * FRAME + 100), tags, topic)
        assert take(process, 2) == [(0, BITS[0]), (1, BITS[1])]
        send(kind, address, pieces(0, 2 * FRAME), tags, topic)
        assert take(process, 2) == [(3, BITS[0]), (4, BITS[1])]
        log = interrupt(process)
    assert "received 4, failed 0, dropped 1" in log
    assert ("passes no tags" in log) == (not tags)


@pytest.mark.parametrize("kind", [zmq.XPUB, zmq.PUSH], ids=["pub", "push"])
def test_nothing_is_lost_from_a_sender_that_leaves_at_once(address, kind):
    with listening(address) as process:
        for run in range(8):
            send(kind, address, pieces(0, FRAME))
            assert take(process, 1) == [(run, BITS[0])]


def test_a_late_start_and_a_gap_realign(address):
    with listening(address) as process:
        send(zmq.PUSH, address, pieces(500, 2 * FRAME + 9) + pieces(3 * FRAME + 9, 6 * FRAME))
        assert take(process, 3) == [(number, BITS[number]) for number in (1, 4, 5)]
        log = interrupt(process)
    assert "joined the stream at frame 1" in log
    assert "received 3, failed 0, dropped 2" in log


def test_count_ends_a_live_run_and_writes_its_output(address, tmp_path):
    with listening(address, "--count", 2, "--output", tmp_path / "out.jsonl") as process:
        send(zmq.PUSH, address, [(0, 2 * FRAME)])
        assert process.wait() == 0
    assert [json.loads(line)["bits"] for line in (tmp_path / "out.jsonl").read_text().splitlines()] == BITS[:2]


def test_a_bad_address_is_refused():
    assert "not an address such as" in geoframe("receive", "tcp://127.0.0.1", "--model", "grid", status=1).stderr


def gnuradio_python():
    for candidate in filter(shutil.which, ("/usr/bin/python3", "python3")):
        if not subprocess.run([candidate, "-c", "from gnuradio import zeromq"], capture_output=True).returncode:
            return candidate
    return pytest.skip("needs GNU Radio")


@pytest.mark.parametrize("flags", ["", "--no-tags", "--sink push --no-tags", "--sink rep --vector-length 512"])
def test_a_real_flowgraph(address, tmp_path, flags):
    interpreter = gnuradio_python()
    np.tile(SAMPLES, 2).tofile(path := tmp_path / "capture.raw")
    with listening(address) as process:
        subprocess.run(
            [interpreter, ROOT / "examples/flowgraph.py", path, "--address", address, *flags.split()],
            check=True,
            timeout=50,
        )
        assert take(process, 12) == list(enumerate(2 * BITS))
        assert "received 12, failed 0, dropped 0" in interrupt(process)


def test_a_real_pdu_sink(address, tmp_path):
    interpreter = gnuradio_python()
    SAMPLES[: 2 * FRAME].tofile(path := tmp_path / "capture.raw")
    with listening(address) as process:
        subprocess.run([interpreter, SINKS, "pdu", path, address], check=True, timeout=50)
        assert take(process, 2) == list(enumerate(BITS[:2]))


@pytest.mark.parametrize("headers", ["inline", "detached"])
def test_a_real_file_meta_sink(headers, tmp_path):
    SAMPLES.tofile(path := tmp_path / "capture.raw")
    subprocess.run([gnuradio_python(), SINKS, headers, path, tmp_path / "meta.dat"], check=True, timeout=50)
    with open_capture(tmp_path / "meta.dat") as capture:
        np.testing.assert_array_equal(capture.read(), CAPTURE.frames)


def test_a_wrong_vector_length_is_noticed(address):
    with listening(address, "--vector-length", 16) as process:
        send(zmq.PUSH, address, pieces(0, 2 * FRAME))
        assert (process.wait(), process.stdout.read()) == (1, "")
        assert "--vector-length" in process.stderr.read()


def test_a_live_source_is_tracked(address):
    still = simulate(6, -5, position=(7, 12))
    with listening(address, "--track") as process, zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        sender.bind(address)
        sender.send(still.frames.tobytes())
        assert take(process, 6) == list(enumerate(bit_strings(still.bits)))
