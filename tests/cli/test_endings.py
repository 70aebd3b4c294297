"""How a command ends: by a signal, on a full disk, or out of memory. Nothing is lost, and nothing is left behind."""

import os
import resource
import signal
import stat
import subprocess
import time

import pytest

from runtime.simulate import simulate
from tests.support.common import ENVIRONMENT, command, geoframe, python, records


def started(*arguments, **options):
    return subprocess.Popen(command("-m", "runtime", *arguments), env=ENVIRONMENT, stderr=subprocess.PIPE, **options)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_partial_simulation(number, tmp_path):
    with started("simulate", tmp_path / "long.npy", "--frames", 20_000) as process:
        while len(os.listdir(tmp_path)) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        assert (process.wait(), process.stderr.read(), os.listdir(tmp_path)) == (128 + number, b"", [])


def test_a_hangup_keeps_the_output(tmp_path):
    with started(
        "receive", "-", "--model", "grid", "--output", tmp_path / "out.jsonl", stdin=subprocess.PIPE
    ) as process:
        process.stdin.write(simulate(8).frames.tobytes())  # far more than a pipe holds, so most has been read
        process.stdin.flush()
        process.send_signal(signal.SIGHUP)
        assert b"Traceback" not in process.stderr.read()
    assert len(records((tmp_path / "out.jsonl").read_text())) >= 6


def test_output_follows_the_umask_and_keeps_a_mode(tmp_path):
    simulate().frames.tofile(source := tmp_path / "one.raw")
    output = tmp_path / "out.jsonl"
    geoframe("receive", source, "--model", "grid", "--output", output, umask=0o027)
    assert stat.S_IMODE(output.stat().st_mode) == 0o640
    output.chmod(0o604)
    geoframe("receive", source, "--model", "grid", "--output", output, umask=0o077)
    assert stat.S_IMODE(output.stat().st_mode) == 0o604


@pytest.mark.parametrize("name", ["big.npy", "big.h5", "big.sigmf"])
def test_a_full_disk_names_the_file(name, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    assert name in geoframe("simulate", tmp_path / name, "--frames", 3, preexec_fn=limit, status=1).stderr
    assert os.listdir(tmp_path) == []


def test_running_out_of_memory_is_said_plainly():
    script = "import numpy; from runtime.cli.command import run_command; run_command(lambda: numpy.ones(1 << 58))"
    assert "out of memory" in python("-c", script, status=1).stderr


def test_a_damaged_hdf5_file_is_named(tmp_path):
    geoframe("simulate", path := tmp_path / "capture.h5", "--frames", 2)
    content = bytearray(path.read_bytes())
    content[100:1500] = bytes(1400)
    path.write_bytes(content)
    assert f"cannot read {path}" in geoframe("receive", path, "--model", "grid", status=1).stderr
