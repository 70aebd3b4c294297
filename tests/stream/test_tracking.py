"""`stream(track=True)`."""

import threading

import numpy as np
import pytest

from runtime import InputError, Receiver, Scene
from runtime.polish.polisher import Polisher
from runtime.simulate import draw_frames, generator, tag_channel
from runtime.simulate.radio import through_radio
from runtime.stream.backlog import Backlog

SCENE = Scene()


def walk(*legs):
    """Each leg is a start and a number of frames, at 1 mm a frame."""
    return np.concatenate([start + np.outer(np.arange(count), (6e-4, 8e-4)) for start, count in legs])


def tracked(frames, **settings):
    with Receiver("edge", backend="cpu", **settings) as receiver:
        results = list(receiver.stream(frames, track=True))
    assert [each.frame for each in results] == list(range(len(results)))
    return [
        np.array([getattr(each, name) for each in results]) for name in ("position", "bits", "radius95", "detected")
    ]


@pytest.mark.parametrize("suppress", [False, True])
def test_a_tag_that_moves_jumps_leaves_and_returns(suppress, monkeypatch):
    truth = draw_frames(SCENE, rng := generator("test", 0, 5), walk(((7, 12), 80), ((14, 6), 80)))
    there = np.arange(160) // 10 != 12
    truth.signal[~there] = 0
    frames = through_radio(SCENE, rng, truth.at(-15)) if suppress else truth.at(-15)
    searches, watch = [], Polisher.watch
    monkeypatch.setattr(Polisher, "watch", lambda *given: searches.append(1) or watch(*given))
    position, bits, radius, detected = tracked(frames, suppress=suppress)
    error = np.linalg.norm(position - truth.position, axis=1)
    np.testing.assert_array_equal(detected, there)
    np.testing.assert_array_equal(bits[there], truth.bits[there])
    assert error[there].max() < 0.25
    assert np.median(error[40:80]) < 0.03  # one frame gives 0.045
    assert np.mean(error[there] <= radius[there]) > 0.85
    assert len(searches) < 20


def test_the_kernel_matches_its_reference(monkeypatch):
    frames = draw_frames(SCENE, generator("test", 1, 5), walk(((7, 12), 30))).at(-18)
    ours = tracked(iter(frames))
    monkeypatch.setenv("GEOFRAME_KERNELS", "numpy")
    for native, reference in zip(ours, tracked(frames), strict=True):
        np.testing.assert_allclose(native, reference, atol=3e-3)


@pytest.mark.filterwarnings("ignore:the model explains")
def test_a_track_in_multipath_uses_all_the_energy():
    position = walk(((7, 12), 80))
    channel = tag_channel(SCENE, position) + 1.5j * tag_channel(SCENE, position * (-1, 1) + (30, 8))
    truth = draw_frames(SCENE, generator("test", 2, 5), position, channel)
    found, bits, radius, detected = tracked(truth.at(-19))
    assert detected.all()
    assert np.mean(bits != truth.bits) < 0.004
    assert np.mean(np.linalg.norm(found - position, axis=1) <= radius) > 0.9


def test_a_bad_frame_is_named_and_the_track_goes_on(edge):
    frames, failed = draw_frames(SCENE, generator("test", 3, 5), walk(((7, 12), 8))).at(-10), []
    frames[4, 9, 9, 9] = np.nan
    results = edge.stream(frames, track=True, on_error=lambda number, _: failed.append(number))
    assert ([each.frame for each in results], failed) == ([0, 1, 2, 3, 5, 6, 7], [4])
    with pytest.raises(InputError, match="choose one"):
        edge.stream(frames, track=True, fuse=2)


def test_a_source_that_waits_for_each_result_is_never_waited_for(monkeypatch):
    truth, asked, waits = draw_frames(SCENE, generator("test", 0, 9), walk(((7, 12), 12))), threading.Semaphore(), []
    monkeypatch.setattr(Backlog, "linger", lambda *arguments: waits.append(arguments))
    with Receiver("edge", backend="cpu") as receiver:
        stream = receiver.stream((frame for frame in truth.at(-15) if asked.acquire(timeout=30)), track=True)
        for _ in stream:
            asked.release()
    assert (stream.received, waits) == (12, [])


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("suppress", [False, True])
def test_frames_that_are_not_aligned_give_the_same_results(track, suppress):
    truth = draw_frames(SCENE, rng := generator("test", 0, 6), walk(((7, 12), 8)))
    frames = (through_radio(SCENE, rng, truth.at(-15)) if suppress else truth.at(-15)).astype(np.complex64)
    after_a_header = np.frombuffer(bytes(19) + frames.tobytes(), np.complex64, offset=19).reshape(frames.shape)
    assert not after_a_header.flags.aligned
    with Receiver("edge", backend="cpu", polish=True, suppress=suppress) as receiver:
        ours, theirs = (list(receiver.stream(list(each), track=track)) for each in (after_a_header, frames))
    np.testing.assert_array_equal([each.position for each in ours], [each.position for each in theirs])
    np.testing.assert_array_equal([each.bits for each in ours], truth.bits)


@pytest.fixture(params=["auto", "numpy"])
def searches(request, monkeypatch):
    """A list with an item for each search, with the compiled kernels and with their reference."""
    calls, watch = [], Polisher.watch
    monkeypatch.setenv("GEOFRAME_KERNELS", request.param)
    monkeypatch.setattr(Polisher, "watch", lambda *given: calls.append(1) or watch(*given))
    return calls


def test_a_track_survives_antennas_whose_phases_jump(searches):
    truth = draw_frames(SCENE, rng := generator("test", 0, 7), walk(((7, 12), 20)))
    frames = through_radio(SCENE, rng, truth.at(-15)) * 1j ** rng.integers(0, 4, (20, 64, 32, 1))
    position, bits, _, _ = tracked(frames, suppress=True)
    np.testing.assert_array_equal(bits, truth.bits)
    assert np.abs(position - truth.position).max() < 0.15
    assert len(searches) == 1


def test_a_carrier_offset_that_drifts_is_followed(searches):
    truth = draw_frames(SCENE, generator("test", 0, 8), walk(((7, 12), 45)))
    offsets = np.linspace(0.1, 0.17, 45)[:, None] * np.arange(64)
    bits = tracked(truth.at(-12) * np.exp(1j * offsets)[..., None, None])[1]
    np.testing.assert_array_equal(bits, truth.bits)
    assert len(searches) == 1


def test_a_small_jump_is_searched_for_at_once(searches):
    truth = draw_frames(SCENE, generator("test", 0, 10), walk(((7, 12), 20), ((7.2, 12.2), 4)))
    error = np.linalg.norm(tracked(truth.at(-16))[0] - truth.position, axis=1)
    assert error[20:].max() < 0.15
    assert len(searches) == 3
