"""`geoframe inspect` on raw IQ: its passes, the draft that it saves, and its pictures."""

import shlex

import numpy as np
import pytest

from runtime import InputError, Scene
from runtime.cli import inspect_plot
from runtime.cli.main import main
from runtime.inspection.radio import Static
from runtime.inspection.search import Trace
from tests.inspection import tags
from tests.support import data_sheets as sheet
from tests.support.common import geoframe, records
from tests.support.lte_standard import frame

SENT = [b"\x1bone", b"\xe2two"]


@pytest.fixture
def rng(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return np.random.default_rng(3)


def on_a_tone(rng, gains, noise=0.003):
    """Writes a.cf32, and returns its bytes."""
    samples = gains * np.exp(0.4j * np.arange(len(gains))) + noise * tags.noise(rng, len(gains))
    samples.astype(np.complex64).tofile("a.cf32")
    return samples.astype(np.complex64).tobytes()


def states(samples_a_state):
    return np.repeat(tags.in_turn(sheet.manchester, SENT), samples_a_state)


def tone(rate_hz):
    return ["--iq", "tone", "--sample-rate", str(rate_hz)]


def payloads_by_the_suggested_command(capsys):
    main(shlex.split(capsys.readouterr().out.splitlines()[-1])[1:])
    return [int(each["bits"], 2).to_bytes(4, "big") for each in records(capsys.readouterr().out)]


def test_a_fast_tag_is_found_and_the_suggested_command_names_its_draft(rng, capsys):
    on_a_tone(rng, 1 + 0.05 * np.pad(states(3), 10_000, "edge"))
    main(["inspect", "a.cf32", *tone(2e6), "--save-tag-format=-it's a draft.toml"])
    assert payloads_by_the_suggested_command(capsys) == SENT


def test_a_pipe_is_searched_in_one_pass_and_its_first_bursts_are_shown(rng):
    piped = on_a_tone(rng, 1 + 0.05 * np.pad(states(40), (200_000, 0), "edge"))
    said = geoframe("inspect", "-", *tone(1e5), input=piped).stdout.decode()
    assert f"61 bits: {tags.text(tags.SYNC + sheet.with_crc16(SENT[1]))}" in said
    assert "Burst 1:      at 2.02" in said


def test_a_slow_tag_that_only_turns_the_carriers_phase_is_found_in_a_later_pass(rng, capsys):
    on_a_tone(rng, 1 + 0.01j * states(500), noise=0.03)
    main(["inspect", "a.cf32", *tone(2e4), "--save-tag-format", "draft.toml"])
    assert payloads_by_the_suggested_command(capsys) == SENT


def test_a_carrier_below_the_noise_is_demodulated_at_a_lower_rate(rng, capsys):
    on_a_tone(rng, 1 + 0.3 * states(1000), noise=1.8)
    main(["inspect", "a.cf32", *tone(1e6)])
    assert "crc16, which holds in 2" in capsys.readouterr().out


def test_with_only_a_reader_nothing_is_written_and_the_cause_is_given(rng, capsys, tmp_path):
    exchange = np.repeat([state for _ in range(20) for state in sheet.command(rng, 1) + tags.QUIET], 12)
    on_a_tone(rng, np.where(exchange == sheet.READER_OFF, 0.05, 1))
    with pytest.raises(InputError, match=r"no tag format is written to draft\.toml: no tag was found"):
        main(["inspect", "a.cf32", *tone(1e6), "--save-tag-format", "draft.toml"])
    said = capsys.readouterr().out
    assert "Reader: " in said
    assert "Switching:    none found" in said
    assert [each.name for each in tmp_path.iterdir()] == ["a.cf32"]


@pytest.mark.parametrize("name", ["a.cf32", "wave.npy"])
def test_the_draft_may_not_overwrite_an_input(name, rng):
    on_a_tone(rng, np.ones(100))
    with pytest.raises(InputError, match="would overwrite"):
        main(["inspect", "a.cf32", "--iq", "sounding", "--sounding", "wave.npy", "--save-tag-format", name])


@pytest.mark.parametrize("layout", [{"tdd": 1}, {"mbsfn": (1, 2, 6)}], ids=["tdd", "mbsfn"])
def test_a_cells_gaps_beside_a_second_cell_are_no_tag(layout, rng, capsys):
    first, second = (np.tile(frame(rng, cell, load=0, **layout), 40) for cell in (68, 80))
    np.save("a.npy", first + np.roll(second, 1) / 2 + 0.1 * tags.noise(rng, len(first)))
    main(["inspect", "a.npy", "--iq", "lte", "--sample-rate", "1.92e6"])
    assert "Switching:    none found" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("antennas", "pilots", "paths"),
    [(1, 1, []), (1, 24, ["power delay profile"]), (4, 1, ["power over angle"]), (4, 52, ["angle and delay"] * 2)],
)
def test_every_panel_of_the_picture_shows_something(antennas, pilots, paths, rng, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(inspect_plot, "save_figure", lambda figure, path: figures.append(figure))
    scene = Scene(antennas=antennas, pilots=pilots)
    static = Static(np.ones((antennas, pilots)), -30.0, False, False, tags.noise(rng, 99, antennas * pilots))
    trace = Trace(states(4), 0.0, 1e-5, np.ones(antennas * pilots), 10.0)
    inspect_plot.draw_inspection(tmp_path / "a.png", "a", scene, static, trace, 1e-5)
    panels = [axes for axes in figures[0].axes if axes.get_title()]
    assert [axes.get_title().split(" of ")[0] for axes in panels] == ["the switching", "its spectrum", *paths]
    assert all(axes.lines or axes.collections for axes in panels)
    for axes in panels[2:]:
        if axes.collections:  # a map shows a few cells of delay, and not all 52
            assert np.ptp(axes.get_xlim()) * 1e-9 * scene.pilot_spacing_hz < 0.3
