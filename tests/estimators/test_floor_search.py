"""Arrays that are wide or have one tone, and channels that something else measured. They are made here by formula."""

import numpy as np
import pytest

from runtime import GeoframeWarning, InputError, Receiver, Scene, combine
from runtime.cli.main import main
from runtime.scene.file import load_scene
from tests.support.common import ROOT

LIGHT = 299_792_458.0
CEILING = np.array([(1 + 1.1 * across, 1 + along, 2.8) for across in range(6) for along in range(5)])
THREE = np.array([(0.17 * step, 0, 0) for step in (-1, 0, 1)])
RAIL = np.array([(0.02 * step, 0, 0) for step in range(-25, 25)])
FLOOR = {"source": (0, 0), "region_x": (0.5, 7), "region_y": (0.5, 5.5), "tag_height_m": 1.0, "tolerance_m": 0.02}
BENCH = {"source": (0.7, 0), "region_x": (-1, 1), "region_y": (0.2, 2), "keep_out_m": 0.1}


@pytest.fixture
def rng():
    return np.random.default_rng(4)


def scene_of(antennas, room, pilots=1, **more):
    return Scene(antenna_positions=antennas.tolist(), carrier_hz=900e6, pilots=pilots, **room | more)


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def channels_of(scene, places, heights, source=None):
    """(count, antennas, pilots) of unit size, and each antenna's distance (count, antennas, 1)."""
    points = np.column_stack([places, np.broadcast_to(heights, len(places))])
    to_antennas = np.linalg.norm(points[:, None] - np.array(scene.antenna_positions), axis=2)[..., None]
    from_source = np.linalg.norm(points - (scene.source_point if source is None else source), axis=1)[:, None, None]
    frequencies = scene.carrier_hz + (np.arange(scene.pilots) - (scene.pilots - 1) / 2) * scene.pilot_spacing_hz
    return np.exp(-2j * np.pi * (to_antennas + from_source) * frequencies / LIGHT), to_antennas


def errors_and_radii(scene, channels, places):
    with Receiver("grid", scene=scene) as receiver:
        found = [receiver.locate(channel) for channel in channels]
    return np.linalg.norm([each.position for each in found] - places, axis=1), np.array([f.radius95 for f in found])


def in_frames(rng, scene, channels, snr_db):
    frames = rng.choice([-1, 1], (len(channels), 64, 1, 1)) * channels[:, None]
    with Receiver("grid", scene=scene, polish=True) as receiver:
        return receiver((frames + 10 ** (-snr_db / 20) * noise(rng, *frames.shape)).astype(np.complex64))


@pytest.mark.parametrize("snr_db", [-5, 30])
def test_no_tag_under_a_ceiling_is_lost_for_being_off_its_height(snr_db, rng):
    scene = scene_of(CEILING, FLOOR)
    places = rng.uniform(1.5, 4.5, (40, 2))
    found = in_frames(rng, scene, channels_of(scene, places, rng.choice([0.96, 1.04], 40))[0], snr_db)
    errors = np.linalg.norm(found.position - places, axis=1)
    assert (errors < found.radius95).all()
    assert found.radius95.max() < 0.1


def test_a_frame_of_noise_under_a_ceiling_has_a_radius_that_spans_the_floor(rng):
    found = in_frames(rng, scene_of(CEILING, FLOOR), np.zeros((30, len(CEILING), 1)), 0)
    assert found.radius95.min() > 2.5


@pytest.mark.filterwarnings("ignore:the model explains")
def test_what_a_room_scatters_widens_the_radius_as_far_as_it_must(rng):
    scene = scene_of(CEILING, FLOOR)
    places = rng.uniform(1.5, 4.5, (100, 2))
    channels, distances = channels_of(scene, places, 1.0)
    errors, radii = errors_and_radii(scene, (channels + 1.7 * noise(rng, *channels.shape)) / distances, places)
    assert np.mean(errors <= radii) >= 0.9
    assert 0.1 < np.mean(radii < 0.5) < 0.9


@pytest.mark.filterwarnings("ignore:the model explains")
def test_antennas_that_are_close_together_count_as_fewer(rng):
    scene = scene_of(RAIL, BENCH)
    places = rng.uniform((-0.5, 0.5), (0.5, 1.3), (60, 2))
    channels, distances = channels_of(scene, places, 0.0)
    bearings = np.cos(rng.uniform(0, np.pi, (60, 5, 1)))
    reflections = np.sum(noise(rng, 60, 5, 1) * np.exp(2j * np.pi * bearings * RAIL[:, 0] / scene.wavelength_m), axis=1)
    errors, radii = errors_and_radii(scene, (channels + 0.25 * reflections[..., None]) / distances, places)
    assert np.mean(errors <= radii) >= 0.9


@pytest.mark.parametrize("has_path_loss", [False, True], ids=["phases alone", "with amplitudes"])
def test_three_antennas_and_one_tone_give_a_position(has_path_loss, rng):
    scene = scene_of(THREE, BENCH)
    places = rng.uniform((-0.4, 0.4), (0.4, 1.0), (40, 2))
    channels, distances = channels_of(scene, places, 0.0)
    channels = channels * np.exp(0.01j * rng.normal(size=channels.shape)) / distances**has_path_loss
    errors, radii = errors_and_radii(scene, channels[..., 0], places)
    assert np.median(errors) < 0.05
    assert (errors < radii).all()


def test_a_wide_array_with_pilots_finds_a_tag_at_any_of_its_heights_and_its_sighting_agrees(rng):
    scene = scene_of(CEILING[::2], FLOOR, pilots=8, tag_height_m=(0.6, 1.4))
    places = rng.uniform(1.5, 4.5, (5, 2))
    channels, _ = channels_of(scene, places, rng.uniform(0.6, 1.4, 5))
    with Receiver("grid", scene=scene) as receiver:
        for channel, place in zip(channels + 0.2 * noise(rng, *channels.shape), places, strict=True):
            found = receiver.locate(channel)
            assert np.hypot(*(found.position - place)) < found.radius95 < 0.1
            assert found.fit > 0.9
            joined = combine([found])
            assert np.hypot(*(joined.position - place)) < 0.5


@pytest.mark.parametrize("has_path_loss", [False, True])
def test_a_small_plane_loses_no_strong_tag_to_a_scene_that_is_a_little_off(has_path_loss, rng):
    scene = load_scene(ROOT / "examples/plane_2x4.toml")
    places = rng.uniform((0.6, 1.1), (7.4, 5.9), (60, 2))
    source = scene.source_point + 0.05 * rng.normal(size=(60, 3))
    channels, distances = channels_of(scene, places, rng.choice([0.9, 1.1], 60), source)
    found = in_frames(rng, scene, channels * (distances.mean(axis=1, keepdims=True) / distances) ** has_path_loss, 30)
    errors = np.linalg.norm(found.position - places, axis=1)
    assert errors.max() < 0.25
    assert np.mean(errors < found.radius95) >= 0.9


@pytest.mark.parametrize("level", [1e-30, 3j, 1e30])
def test_a_measured_channel_may_have_any_level_and_its_noise_sets_the_radius(level, rng):
    scene = load_scene(ROOT / "examples/circle_5.toml")
    places = np.tile(scene.centre + 1, (40, 1))
    channels, _ = channels_of(scene, places, scene.tag_heights[0])
    (_, clean), (errors, noisy) = (
        errors_and_radii(scene, level * (channels + size * noise(rng, *channels.shape)), places) for size in (0.01, 0.7)
    )
    assert np.mean(errors <= noisy) >= 0.85
    assert np.median(noisy) > 1.5 * np.median(clean)


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        (np.ones((16, 32), complex), r"shape \(antennas, pilots\) = \(32, 16\), but has shape \(16, 32\): transpose"),
        (np.zeros((32, 16), complex), "all zero"),
        (np.full((32, 16), np.nan + 0j), "not finite"),
        (np.ones((32, 16)), "must be complex"),
        ([[1j], [1j, 2]], "must be a complex array"),
    ],
)
def test_a_bad_channel_is_named(channel, cause):
    with Receiver("grid") as receiver, pytest.raises(InputError, match=cause):
        receiver.locate(channel)


def test_a_scene_that_gives_no_position_says_why(tmp_path, capsys):
    with Receiver("grid", scene=Scene(antennas=4, pilots=1)) as receiver:
        with pytest.warns(GeoframeWarning, match="no position, since .* carrier_hz"):
            found = receiver.locate(np.exp(0.5j * np.arange(4)))
        assert np.isnan(found.position).all()
        assert found.sighting.paths[0, 2] == pytest.approx(0.5 / np.pi, abs=0.01)
    (tmp_path / "one.toml").write_text("antennas = 1\n")
    np.save(tmp_path / "a.npy", noise(np.random.default_rng(0), 1, 64, 1, 16))
    main(["receive", str(tmp_path / "a.npy"), "--scene", str(tmp_path / "one.toml"), "--model", "grid"])
    assert "no positions, since one antenna gives no bearing" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:the model explains")
def test_a_position_and_its_sighting_take_the_same_weak_early_path_as_direct():
    antennas = np.array([(12 + 0.06 * step, 16, 3) for step in range(4)])
    room = {"source": (1, 1), "source_height_m": 3, "tag_height_m": 1, "region_x": (1, 23), "region_y": (1, 15)}
    scene = Scene(antenna_positions=antennas.tolist(), carrier_hz=2.44e9, pilot_step=1, pilots=52, **room)
    direct, later = channels_of(scene, np.array([(4, 13), (22, 2)]), 1.0)[0]
    uneven_gains = np.array([1.05, 0.95, 0.97, 1.06])[:, None] * np.exp(0.03j * np.array([1, -1, -1, 1]))[:, None]
    with Receiver("grid", scene=scene) as receiver:
        found = receiver.locate((direct + 1.3 * later) * uneven_gains)
    assert np.hypot(*(found.position - (4, 13))) < 1
    likeliest = found.sighting.paths[found.sighting.paths[:, 0].argmax()]
    assert likeliest[1] == pytest.approx(sum(scene.link_lengths(np.array([4.0, 13.0]))), abs=0.3)
