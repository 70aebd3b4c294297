import csv
import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import pytest

from runtime.cli.main import main
from runtime.simulate import simulate
from tests.support.common import ENVIRONMENT, ROOT, bit_strings, command, geoframe, python, records

CAPTURE = simulate(5, -5)
EDGE = ["--model", "edge", "--backend", "cpu"]


@pytest.fixture
def capture(tmp_path):
    np.save(path := tmp_path / "capture.npy", CAPTURE.frames)
    return path


@pytest.fixture
def receive(capsys):
    """In this process, which is quicker. Returns standard output."""

    def run(*arguments):
        assert not main(["receive", *map(str, arguments), *EDGE])
        return capsys.readouterr().out

    return run


def test_demo_and_the_example_loop():
    shown = geoframe("demo", "--snr-db", -5).stdout.decode()
    assert "0 of 504 bits wrong" in shown
    assert "median latency" in shown
    assert b"all five together: (" in python(ROOT / "examples/loop.py").stdout


def test_records_hold_the_truth_that_simulate_wrote(tmp_path, receive):
    main(["simulate", str(path := tmp_path / "a.npy"), "--frames", "5", "--snr-db", "-5"])
    found, truth = records(receive(path, "--polish")), records((tmp_path / "a.npy.truth.jsonl").read_text())
    assert list(found[0]) == ["frame", "x", "y", "snr_db", "detected", "radius95", "fit", "bits"]
    assert [each["bits"] for each in found] == [each["bits"] for each in truth] == bit_strings(CAPTURE.bits)
    assert np.median([np.hypot(a["x"] - b["x"], a["y"] - b["y"]) for a, b in zip(found, truth, strict=True)]) < 0.2


@pytest.mark.parametrize(
    "name", ["a.npz", "a.mat", "a.mat --format mat73", "a.h5", "a.sigmf", "a.sigmf-data", "a.raw", "a.npy"]
)
def test_every_form_gives_the_same_records_from_a_file_and_from_a_pipe(tmp_path, capture, receive, name):
    name, *flags = name.split()
    main(["simulate", str(path := tmp_path / name), "--frames", "5", "--snr-db", "-5", *flags])
    assert receive(path) == (expected := receive(capture))
    assert geoframe("receive", "-", *EDGE, input=path.read_bytes()).stdout.decode() == expected


def test_csv_and_the_table(capture, receive, tmp_path):
    receive(capture, "--output", tmp_path / "out.csv")
    assert [row["bits"] for row in csv.DictReader((tmp_path / "out.csv").read_text().splitlines())] == bit_strings(
        CAPTURE.bits
    )
    ours, theirs = pty.openpty()
    geoframe("receive", capture, *EDGE, capture_output=False, stdout=theirs, stderr=subprocess.PIPE)
    assert os.read(ours, 4096).split()[:5] == [b"frame", b"x", b"y", b"bits", b"0"]


def test_fuse_keeps_a_last_short_group(capture, receive):
    found = records(receive(capture, "--fuse", 3))
    assert [each["group"] for each in found] == [0, 0, 0, 1, 1]
    assert len({each["x"] for each in found}) == 2
    assert [each["bits"] for each in found] == bit_strings(CAPTURE.bits)


@pytest.mark.parametrize("flags", [[], ["--fuse", 2]])
def test_a_bad_frame_gives_an_error_record_and_the_rest_go_on(capture, flags):
    np.save(capture, np.where(np.arange(5)[:, None, None, None] == 2, np.nan, CAPTURE.frames))
    found = records(geoframe("receive", capture, *EDGE, *flags, status=1).stdout)
    assert [("error" in each, each["frame"]) for each in found] == [(number == 2, number) for number in range(5)]
    assert set(found[2]) == {"frame", "error"}


def test_a_file_cut_short_keeps_its_records(capture, tmp_path):
    capture.write_bytes(capture.read_bytes()[:-262_000])
    assert "144 bytes were left over" in geoframe("receive", capture, *EDGE, "-o", tmp_path / "out", status=1).stderr
    assert len(records((tmp_path / "out").read_text())) == 4


def test_an_output_never_overwrites_an_input(capture, tmp_path):
    before = capture.read_bytes()
    (tmp_path / "link.png").symlink_to(capture)
    with capture.open("rb") as redirected:
        for flags in (
            [capture, "--output", capture],
            [capture, "--plot", tmp_path / "link.png"],
            ["-", "--output", capture],
        ):
            assert "would overwrite" in geoframe("receive", *flags, *EDGE, stdin=redirected, status=1).stderr
    assert "would overwrite" in geoframe("calibrate", capture, "--position", 5, 5, "-o", capture, status=1).stderr
    assert capture.read_bytes() == before


def test_a_refusal_leaves_an_earlier_output_alone(tmp_path):
    (tmp_path / "short.raw").write_bytes(bytes(100))
    (output := tmp_path / "out.jsonl").write_text("earlier")
    geoframe("receive", tmp_path / "short.raw", *EDGE, "--output", output, status=1)
    assert (output.read_text(), len(list(tmp_path.iterdir()))) == ("earlier", 2)


def test_a_closed_pipe_is_no_traceback(capture):
    arguments = command("-m", "runtime", "receive", capture, *EDGE)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=ENVIRONMENT) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_the_plot_takes_any_file_name_as_text(capture, receive, tmp_path):
    named = capture.rename(tmp_path / r"a $\bad{$ & <b>.npy")
    receive(named, "--polish", "--plot", tmp_path / "site.png")
    assert (tmp_path / "site.png").stat().st_size > 20_000


def test_a_radios_capture_is_calibrated_and_received(tmp_path, receive):
    known, capture, calibration = (str(tmp_path / name) for name in ("known.npy", "a.npy", "radio.json"))
    common = ["--radio", "--snr-db", "-5", "--frames", "6", "--position"]
    main(["simulate", known, *common, "8", "11"])
    main(["simulate", capture, *common, "13", "7", "--seed", "1"])
    assert not main(["calibrate", known, "--suppress", "--position", "8", "11", "--output", calibration])
    found = records(receive(capture, "--polish", "--suppress", "--calibration", calibration))
    assert [each["bits"] for each in found] == [
        each["bits"] for each in records(Path(f"{capture}.truth.jsonl").read_text())
    ]
    np.testing.assert_allclose([(each["x"], each["y"]) for each in found], [(13, 7)] * 6, atol=0.15)


def test_each_tag_has_a_record_and_is_drawn(tmp_path, receive):
    main(["simulate", str(path := tmp_path / "a.npy"), "--frames", "2", "--snr-db", "-10", "--tags", "3"])
    found = records(receive(path, "--tags", 8, "--plot", tmp_path / "site.png"))
    truth = records((tmp_path / "a.npy.truth.jsonl").read_text())
    assert [(each["frame"], each["tag"]) for each in found] == [(each["frame"], each["tag"]) for each in truth]
    assert {each["bits"] for each in found} == {each["bits"] for each in truth}
    assert (tmp_path / "site.png").stat().st_size > 10_000
