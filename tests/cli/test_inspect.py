import re
import shlex

import numpy as np
import pytest

from runtime.simulate import simulate
from tests.support import wifi_logs
from tests.support.common import ROOT, SMALL, SMALL_FILE, geoframe, records


def findings(*arguments, **options):
    """Its lines by topic, and the command that it ends with."""
    text = geoframe("inspect", *arguments, **options).stdout.decode()
    return dict(re.findall(r"^([A-Z][\w ]+): +(.*)$", text, re.MULTILINE)), shlex.split(text.splitlines()[-1])[1:]


def test_a_tags_switching_rate_is_found_and_the_command_to_try_reads_it(tmp_path):
    (tmp_path / "tag.toml").write_text((ROOT / "examples/tag.toml").read_text())
    geoframe("simulate", "a.npy", "--tag-format", "tag.toml", "--radio", "--frames", 60, "--seed", 4, cwd=tmp_path)
    said, command = findings("a.npy", "--plot", "a.png", cwd=tmp_path)
    sent = records((tmp_path / "a.npy.truth.jsonl").read_text())
    assert float(said["Switching"].split()[1]) == pytest.approx(2 * sent[0]["bit_rate_hz"], rel=0.02)
    assert [each["bits"] for each in records(geoframe(*command, cwd=tmp_path).stdout)] == [
        each["bits"] for each in sent
    ]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_tag_and_a_dead_antenna_are_found(tmp_path):
    frames = simulate(4, -5, scene=SMALL, position=(4, 3)).frames
    np.save(tmp_path / "a.npy", frames * np.where(np.arange(SMALL.antennas) == 1, 1e-3, 1)[:, None])
    said, command = findings(tmp_path / "a.npy", "--scene", SMALL_FILE)
    assert ("as the paper's tag does" in said["Switching"], "dead: antenna 1" in said["Antennas"]) == (True, True)
    assert not {"--suppress", "--tag-format"} & set(command)


def test_a_log_with_no_tag_needs_no_scene(tmp_path):
    pytest.importorskip("csiread")
    rng = np.random.default_rng(0)
    packets = (40 * np.exp(0.2j * np.arange(30)) + rng.normal(0, 2, (256, 3, 30, 2)) @ [1, 1j]) * [[1], [4], [1j]]
    packets = (packets * np.exp(6j * rng.random((256, 1, 1)))).view(float).round().clip(-127, 127).view(complex)
    (tmp_path / "log.dat").write_bytes(
        b"".join(wifi_logs.intel(each for each in wifi_logs.heard(packets) if each.number != 9))
    )
    said, command = findings("log.dat", "--save-scene", "card.toml", cwd=tmp_path)
    assert (said["Format"], said["Rate"].split()[0]) == ("intel, a Wi-Fi log", "1000")
    assert ("1 lost" in said["Losses"], "clipped: antenna 1" in said["Antennas"]) == (True, True)
    assert (said["Static part"][:5], said["Switching"][:10]) == ("locks", "none found")
    found = records(geoframe(*command, cwd=tmp_path, status=1).stdout)
    assert [each.get("detected") for each in found] == [None, False, False, False]


@pytest.mark.parametrize("content", [b"", b"\x93NUMPY\1\0", bytes(range(256)) * 9], ids=["empty", "cut", "noise"])
def test_a_file_that_receive_refuses_gives_its_cause(content, tmp_path):
    (path := tmp_path / "a.dat").write_bytes(content)
    assert geoframe("inspect", path, status=1).stderr.startswith("error: cannot read")
