import cmath
import math

import numpy as np
import pytest

from runtime import InputError, Scene
from runtime.scene.lattice import Lattice
from runtime.simulate import generator, simulate, tag_channel
from tests.support.common import DATA, SMALL, draw


def test_the_papers_lattice_has_322_valid_sites():
    whole, window = Lattice(Scene()), Lattice(Scene(), window=True)
    assert (whole.shape, len(whole.valid)) == ((64, 32), 322)
    assert set(window.full_index[window.valid]) == set(whole.valid)
    assert np.isfinite(whole.descriptors()).all()


@pytest.mark.parametrize("scene", [Scene(), SMALL])
@pytest.mark.parametrize("window", [False, True])
def test_projection_matches_a_plain_loop(scene, window):
    lattice, frame = Lattice(scene, window), draw(scene, 1).at(0)[0].astype(complex)
    projected = lattice.project(frame)
    for site in range(0, lattice.size, 37):
        total = 0
        for m in range(scene.antennas):
            for k in range(scene.pilots):
                phase = scene.spacing_wavelengths * m * lattice.spatial_sine[site] - k * lattice.delay[site]
                total += frame[3, m, k] * cmath.exp(-2j * math.pi * phase)
        assert projected[site, 3] == pytest.approx(total / math.sqrt(scene.antennas * scene.pilots), rel=1e-9)


@pytest.mark.parametrize("scene", [Scene(), SMALL])
def test_the_inverse_undoes_sine_and_delay(scene):
    position = draw(scene, 50).position
    np.testing.assert_allclose(
        scene.position(scene.spatial_sine(position), scene.normalised_delay(position)), position, atol=1e-6
    )


def test_sign_conventions_match_a_ray_tracer():
    with np.load(DATA / "raytraced.npz") as traced:
        ours, theirs = tag_channel(Scene(), traced["position"]), traced["free"]
    ratio = theirs / ours
    np.testing.assert_allclose(ratio / ratio[:, :1, :1], 1, atol=1e-3)
    np.testing.assert_allclose(20 * np.log10(np.abs(ratio)), -35.43, atol=0.02)


def test_the_simulator_has_the_stated_snr_and_differential_bits(tags):
    noise = tags.at(-20) - tags.signal
    snr = np.mean(np.abs(tags.signal) ** 2, axis=(1, 2, 3)) / np.mean(np.abs(noise) ** 2, axis=(1, 2, 3))
    np.testing.assert_allclose(10 * np.log10(snr), -20, atol=0.1)
    symbols = tags.signal[:, :, 0, 0]
    np.testing.assert_array_equal((symbols[:, 1:] / symbols[:, :-1]).real < 0, tags.bits)


def test_a_frame_depends_only_on_its_seed_and_number():
    np.testing.assert_array_equal(simulate(3, seed=4).frames[:2], simulate(2, seed=4).frames)
    assert not np.array_equal(simulate(seed=4).frames, simulate(seed=5).frames)


def test_splits_never_share_a_stream():
    assert (
        len({generator(split, seed).random() for split in ("train", "validation", "test") for seed in range(4)}) == 12
    )


def test_a_tag_outside_the_region_is_refused():
    with pytest.raises(InputError, match="outside the scene's region"):
        simulate(position=(25, 3))
