"""The shipped models on a few hundred frames, with bounds that allow for so few. The benchmarks have the figures."""

import math
from contextlib import nullcontext

import numpy as np
import pytest

from benchmarks.robustness import RAYTRACED_GAIN_DB, crooked_radio, measure, raytraced, simulated
from runtime import GeoframeWarning, Receiver
from runtime.simulate import simulate
from tests.support.common import DATA, SMALL, draw, errors

TRACED = DATA / "raytraced.npz"


def test_paper_at_low_snr(paper):
    assert measure(paper, simulated(-30), 96)["ber"] < 0.37
    found = measure(paper, simulated(-20), 96)
    assert found["ber"] < 0.008
    assert found["median"] < 0.25


@pytest.mark.parametrize("snr_db", [20, math.inf])
@pytest.mark.parametrize("settings", [{}, {"model": "edge"}, {"model": "edge", "polish": True}])
def test_strong_and_noiseless_frames(snr_db, settings):
    found = measure(Receiver(**settings, backend="cpu"), simulated(snr_db), 48)
    assert found["ber"] == 0
    assert found["median"] < (0.002 if "polish" in settings else 0.25)


def test_paper_on_ray_traced_channels():
    assert measure(Receiver(backend="cpu", gain_db=RAYTRACED_GAIN_DB), raytraced(TRACED, "free"), 96)["median"] < 0.25


@pytest.mark.parametrize(("room", "median"), [("free", 0.12), ("ground", 0.2), ("walls", 0.5)])
def test_polish_on_ray_traced_channels(room, median):
    with pytest.warns(GeoframeWarning, match="multipath") if room == "walls" else nullcontext():
        found = measure(Receiver("edge", polish=True, backend="cpu"), raytraced(TRACED, room), 240)
    assert found["median"] <= median
    assert found["ber"] <= 0.01


def test_polish_is_near_the_limit_and_knows_its_error(edge):
    found = measure(edge, simulated(-20), 480)
    assert found["ber"] <= 0.002
    assert found["median"] <= 1.3 * 0.081
    assert 0.92 <= found["covered"] <= 0.98
    assert found["detected"] == 1


def test_polish_measures_the_snr(edge, tags):
    for snr_db in (-20, 0, 20):
        np.testing.assert_allclose(edge(tags.at(snr_db)).snr_db, snr_db, atol=1)


def test_noise_is_not_a_tag(edge):
    assert measure(edge, simulated(-30, tag=False), 480)["detected"] <= 0.015


def test_polish_tracks_a_carrier_offset(edge):
    assert measure(edge, simulated(-20, offset_rad=0.3), 240)["ber"] <= 0.006


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_with_the_gain_unknown_scale_does_not_matter(edge, tags, scale):
    plain, scaled = edge(tags.at(-25)), edge(tags.at(-25) * scale)
    np.testing.assert_allclose(scaled.position, plain.position, atol=1e-3)
    np.testing.assert_array_equal(scaled.bits, plain.bits)


def test_calibration_undoes_a_crooked_radio():
    radio, fitted = crooked_radio()
    clean = measure(Receiver("edge", backend="cpu", polish=True, gain_db=0), simulated(-20), 240)
    calibrated = measure(
        Receiver("edge", backend="cpu", polish=True, calibration=fitted), simulated(-20, radio=radio), 240
    )
    assert calibrated["median"] <= 1.2 * clean["median"]


def test_grid_with_polish_needs_no_training_for_a_new_scene():
    truth = draw(SMALL, 60)
    out = Receiver("grid", polish=True, scene=SMALL)(truth.at(0))
    assert np.median(errors(out, truth)) < 0.1
    np.testing.assert_array_equal(out.bits, truth.bits)


def test_edge_alone_reads_a_tag_low_beside_the_receiver():
    """The sites nearest to such a tag point elsewhere, and must not crowd out the one that has its signal."""
    with Receiver("edge", backend="cpu", gain_db=0) as receiver:
        for place in ((19.5, 0.7), (19.0, 0.7), (19.7, 0.5), (18.2, 3.1)):
            truth = simulate(4, -10, position=place)
            assert np.mean(receiver(truth.frames).bits != truth.bits) < 0.01
