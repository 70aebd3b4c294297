"""What real cards do that is no tag, and the advice that `inspect` gives on damaged logs."""

import base64
import re
import shlex

import numpy as np
import pytest

from runtime import InputError
from runtime.captures.blocks import Wanted
from runtime.captures.logs.reading import open_log, wifi_format
from runtime.captures.logs.timeline import in_seconds, timeline
from runtime.cli.main import main
from runtime.common.timing import usual_interval
from tests.support import wifi_logs
from tests.support.common import records

pytestmark = pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
SHAPES = {"intel": (3, 30), "atheros": (3, 56), "nexmon": (2, 64), "esp32": (1, 64)}
EVEN = 1000 * np.arange(200)


def opened(path, content):
    path.write_bytes(content)
    return open_log(path.open("rb"), wifi_format(content), Wanted((0, 0, 0)))


@pytest.mark.parametrize(("rows", "by_us"), [(100, -50_000), (100, 4_000_000), (slice(100, None), -90_000)])
def test_a_bad_stamp_or_a_restart_costs_nothing(rows, by_us):
    times_us = EVEN + 10**6
    times_us[rows] += by_us
    np.testing.assert_allclose(in_seconds(times_us, None), EVEN / 1e6)


def test_packets_are_repeats_by_their_content_and_bursts_do_not_set_the_rate():
    times_s, digests = np.sort(np.r_[EVEN, 50_040, 90_000]) / 1e6, np.arange(1, 203)
    digests[92] = digests[91]
    numbers = timeline(times_s, np.full(202, -1), digests, np.ones(202, bool)).numbers
    assert len(set(numbers)) == numbers.max() + 1 == 201
    assert usual_interval(np.tile([0.3, 0.3, 99.4], 50)) == pytest.approx(100 / 3)


def test_a_packet_of_another_counter_is_no_loss():
    sequences = np.r_[100:150, 20, 150:200]
    assert timeline(None, sequences, np.arange(1, 102), np.ones(101, bool)).numbers.tolist() == list(range(101))


def test_an_esp32s_columns_are_found_by_their_header(tmp_path):
    values = base64.b64encode(np.arange(128, dtype="i1").tobytes()).decode()
    lines = ["type,local_timestamp,ant,mac,bandwidth,seq,data"]
    lines += [f"CSI_DATA,{at * at + 1},{at % 4 // 3},02:00:00:00:00:01,0,{at},{values}" for at in range(42) if at != 9]
    log = opened(tmp_path / "log", "\n".join(lines).encode())
    assert [(link.mode, count) for link, count in log.links] == [("", 31), ("ant 1", 10)]
    assert (log.lost, log.times_s[2]) == (1, 4e-6)


def test_a_later_esp32_is_read_at_40_mhz_and_a_layout_that_is_not_known_is_named(tmp_path):
    def line(count):
        return f'CSI_DATA,0,02:00:00:00:00:01,-50,11,-97,20,40,6,5,47,2,{count},0,"{[3] * count}"\n'.encode()

    assert len(opened(tmp_path / "log", line(256)).subcarriers) == 128
    with pytest.raises(InputError, match="106 values"):
        opened(tmp_path / "log", line(106))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("format", SHAPES)
def test_the_command_that_inspect_suggests_runs_on_a_damaged_log_and_finds_no_tag(
    format, seed, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    form = 'bit_rate_hz = 200\ncoding = "fm0"\npreamble = "1110010"\npayload_bits = 8\ncrc = "crc16"'
    (tmp_path / "tag.toml").write_text(form)
    rng, shape, count = np.random.default_rng(seed), SHAPES[format], (20, 70, 200, 200, 300)[seed]
    static = 40 * np.exp(1j * (np.arange(shape[0])[:, None] + 0.05 * np.arange(shape[1])))
    static[1:] *= seed != 3 or format != "nexmon"
    values = static * np.exp(2j * np.pi * rng.random((count, 1, 1)))
    values = np.round(values + (rng.standard_normal((count, *shape, 2)) @ [1, 1j]) * (static != 0))
    packets = [wifi_logs.Heard(each, number) for number, each in enumerate(values)]
    for at in rng.integers(count // 2, count - 3, seed):
        faults = [], [packets[at]] * 2, [packets[at]._replace(late_us=-15_000)], [packets[at]._replace(whole=False)]
        packets[at : at + 1] = faults[rng.integers(len(faults))]
    (tmp_path / "log").write_bytes(b"".join(getattr(wifi_logs, format)(packets))[: -seed * 7 or None])
    main(["inspect", str(tmp_path / "log"), "--save-scene", str(tmp_path / "scene.toml")])
    suggested = re.search(r"Try:\n(.*)", told := capsys.readouterr().out)
    assert "none found" in told
    assert suggested or count < 128
    if suggested:
        main(shlex.split(suggested[1])[1:])
        verdicts = {each.get("detected") for each in records(capsys.readouterr().out) if "error" not in each}
        assert verdicts == (set() if "--tag-format" in suggested[1] else {False})
