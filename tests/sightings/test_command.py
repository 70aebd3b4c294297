"""`geoframe combine`: from files, and through a real broker on loopback."""

import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from runtime import InputError
from runtime.cli.main import main
from runtime.sightings.broker import PASSWORD_VARIABLE, Broker
from runtime.sightings.mqtt import Publisher
from tests.support.common import ENVIRONMENT, ROOT, records

SCENES, TAG = sorted((ROOT / "examples" / "four").glob("*.toml")), ROOT / "examples" / "tag.toml"
pytestmark = pytest.mark.filterwarnings("ignore:the model explains")
NAMES = ["=east()", "north/#", r"$\south$", "wëst"]
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")


def run(*arguments):
    return main(list(map(str, arguments)))


def receiving(source, index):
    return "receive", source, "--model", "grid", "--scene", SCENES[index], "--tag-format", TAG, "--name", NAMES[index]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    run("simulate", folder, "--receivers", *SCENES, "--tag-format", TAG, "--frames", 200, "--snr-db", -5)
    for index, scene in enumerate(SCENES):
        run(*receiving(folder / f"{scene.stem}.npy", index), "-o", folder / f"{index}.jsonl")
    return folder, records((folder / "east.npy.truth.jsonl").read_text())


def test_files_give_one_record_for_each_message_whatever_else_they_hold(site, tmp_path, capsys):
    folder, truth = site
    first = records((folder / "0.jsonl").read_text())[0]
    odd = [
        first,
        first | {"name": "new", "sighting": first["sighting"] | {"format_version": 2}},
        first | {"name": "far", "sighting": first["sighting"] | {"source": [9, 9, 9]}},
        first | {"sighting": first["sighting"] | {"paths": [[float("nan")] * 5]}},
        first | {"sighting": first["sighting"] | {"array": ["1", "2", "3"]}},
        first | {"crc_ok": False},
        first | {"bits": "0" * 100_000},
    ]
    (tmp_path / "odd.jsonl").write_text("\n".join([*map(json.dumps, odd), "[" * 9999, "{"]))
    run("combine", *sorted(folder.glob("?.jsonl")), tmp_path / "odd.jsonl", "--plot", tmp_path / "map.png")
    out, err = capsys.readouterr()
    assert [(each["bits"], each["used"]) for each in records(out)] == [(each["bits"], sorted(NAMES)) for each in truth]
    assert all(np.hypot(each["x"] - truth[0]["x"], each["y"] - truth[0]["y"]) < 0.3 for each in records(out))
    for count in ("1 repeated", "1 of a newer version", "1 of another site", "4 malformed", "1 too large", "1 corrupt"):
        assert count in err.splitlines()[-1]
    assert (tmp_path / "map.png").stat().st_size > 10_000


def test_a_payload_that_is_sent_again_is_another_message_and_a_late_record_is_counted(site, tmp_path, capsys):
    one, other = (records((site[0] / f"{index}.jsonl").read_text())[0] for index in (0, 1))
    times = [(one, 0), (other, 0.1), (one, 0.4), (other, 0.5), (one, 9), (one, 20), (other, 9)]
    (tmp_path / "all.jsonl").write_text("\n".join(json.dumps(each | {"start_s": at}) for each, at in times))
    run("combine", tmp_path / "all.jsonl")
    out, err = capsys.readouterr()
    assert [len(each["receivers"]) for each in records(out)] == [2, 2, 1, 1]
    assert err.rstrip().endswith("1 late")


def test_a_joined_record_keeps_hex_and_fields_though_one_receiver_gives_neither(site, tmp_path, capsys):
    one, other = (records((site[0] / f"{index}.jsonl").read_text())[0] for index in (0, 1))
    older = {key: value for key, value in one.items() if key not in ("hex", "fields")} | {"snr_db": 99}
    named = other | {"fields": {"=id": 2**90, "temp_c": -2.5}}
    odd = [other | {"fields": each} for each in ([], {"a": "text"}, {"hex": 1}, {"a": float("inf")})]
    (tmp_path / "all.jsonl").write_text("\n".join(map(json.dumps, [older, *odd, named])))
    run("combine", tmp_path / "all.jsonl", "--format", "csv")
    out, err = capsys.readouterr()
    headings, cells = csv.reader(out.splitlines())
    assert headings[-3:] == ["error", "hex", "fields"]
    assert (cells[-2], json.loads(cells[-1])) == (one["hex"], named["fields"])
    assert "4 malformed" in err


@pytest.mark.parametrize("address", ["mqtt://me:secret@127.0.0.1/site", "mqtt://127.0.0.1", "mqtt://127.0.0.1/a/+"])
def test_a_bad_address_is_refused_and_never_shown(address):
    with pytest.raises(InputError, match="address") as refusal:
        Broker(address, print)
    assert "secret" not in str(refusal.value)


class Mosquitto:
    def __init__(self, folder, settings):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self._settings = folder / "mosquitto.conf"
        self._settings.write_text(f"{'user root' * (os.geteuid() == 0)}\nlistener {self.port} 127.0.0.1\n{settings}\n")

    def __enter__(self):
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._settings], stderr=subprocess.PIPE, text=True)
        assert any("running" in line for line in self._process.stderr)
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()


def start(*arguments, **options):
    line = [sys.executable, "-m", "runtime", *map(str, arguments)]
    return subprocess.Popen(line, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)


@needs_broker
def test_each_message_is_given_once_or_counted_lost_when_the_broker_restarts(site, tmp_path):
    (folder, truth), broker = site, Mosquitto(tmp_path, "allow_anonymous true")
    address, captures = f"mqtt://127.0.0.1:{broker.port}/hall", [np.load(folder / f"{s.stem}.npy") for s in SCENES]
    with broker:
        combiner = start("combine", address, "--window-s", 60, "--wait-s", 60, text=True)
        assert "listening" in combiner.stderr.readline()
        radios = [start(*receiving("-", index), "--publish", address, stdin=subprocess.PIPE) for index in range(4)]
        for radio, capture in zip(radios, captures, strict=True):
            radio.stdin.write(capture[:120].tobytes())
            radio.stdin.flush()
        assert all(radio.stdout.readline() for radio in radios)
    with broker:
        for radio, capture in zip(radios, captures, strict=True):
            assert b"and lost 0" in radio.communicate(capture[120:].tobytes(), timeout=60)[1]
        assert any("listening" in line for line in combiner.stderr)
        time.sleep(0.5)  # for the last words that the broker kept
        combiner.send_signal(signal.SIGTERM)
        out, err = combiner.communicate(timeout=60)
    given, words = records(out), err.splitlines()[-1].replace(",", "").split()
    lost = int(words[words.index("lost") - 1]) if "lost" in words else 0
    assert len({each["bits"] for each in given}) == len(given) > 0
    assert sum(len(each["receivers"]) for each in given) + lost == 4 * len(truth)


@needs_broker
def test_tls_and_a_password_from_the_environment(tmp_path, monkeypatch):
    key, certificate, users = tmp_path / "key", tmp_path / "certificate", tmp_path / "users"
    request = "openssl req -x509 -nodes -newkey rsa:2048 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "radio", "right"], check=True)
    with Mosquitto(tmp_path, f"keyfile {key}\ncertfile {certificate}\npassword_file {users}") as broker:
        address, said = f"mqtts://radio@127.0.0.1:{broker.port}/hall", []
        monkeypatch.setenv(PASSWORD_VARIABLE, "wrong")
        with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED"):
            Publisher(address, "north", said.append, waits=False)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        with pytest.raises(InputError, match=PASSWORD_VARIABLE):
            Publisher(address, "north", said.append, waits=False)
        monkeypatch.setenv(PASSWORD_VARIABLE, "right")
        publisher = Publisher(address, "north", said.append, waits=False)
        publisher({})
        publisher.close()
    assert said == ["published 1 records, and lost 0"]
