"""The self-test of suppression and separation on a GPU. Its frames are made here, so their truth is known."""

import math
from collections.abc import Callable

import numpy as np

from runtime.backends.gpu.separation import GpuSeparator
from runtime.backends.self_test import SelfTestError
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, FirstPass, Placed
from runtime.frontend.suppress import Anchor
from runtime.scene import Scene

#: Frames that differ. A batch repeats them, so that neighbouring rows are never the same.
_DISTINCT = 3
#: The amplitudes of the tag and of the noise, over the static response's, or over 1 where there is none.
_TAG, _NOISE = 0.02, 0.004
#: Suppression takes two entries' worth of a channel with it, which is much of a small one.
_LEAST_LIKENESS, _ENTRIES_LOST = 0.98, 8
#: In metres, or as a share. A random channel's posterior is broad, so half precision moves it.
_PLACING_ERROR = 0.1


def _noise(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


def _frames(scene: Scene, correction: Array, anchor: Anchor | None) -> tuple[Array, Array, Array]:
    """Frames of a tag with a random channel, as the radio would measure them. Then their bits, and those channels."""
    rng = np.random.default_rng(0)
    signs = rng.permuted(np.tile((-1.0) ** np.arange(scene.symbols), (_DISTINCT, 1)), axis=1)
    channels = _noise(rng, _DISTINCT, 1, *scene.frame_shape[1:])
    frames = _TAG * signs[..., None, None] * channels + _NOISE * _noise(rng, _DISTINCT, *scene.frame_shape)
    if anchor:
        static = anchor.response * correction
        frames = static + frames * math.sqrt(np.mean(np.abs(static) ** 2))
        frames *= np.exp(2j * math.pi * rng.random((_DISTINCT, scene.symbols, 1, 1)))
    return (frames / correction).astype(np.complex64), signs[:, 1:] != signs[:, :-1], channels.reshape(_DISTINCT, -1)


def _fault(first: FirstPass, found: Array, bits: Array, channels: Array) -> str | None:
    assert first.tags
    if first.mismatch is not None and not np.all(first.mismatch >= 0):
        return "a frame was not suppressed"
    if not np.array_equal(first.tags.bit_logits > 0, bits):
        return "its bits are wrong"
    likeness = np.abs(np.sum(found * channels.conj(), axis=1)) ** 2
    likeness /= np.sum(np.abs(found) ** 2, axis=1) * np.sum(np.abs(channels) ** 2, axis=1)
    return None if np.all(likeness > _LEAST_LIKENESS - _ENTRIES_LOST / channels.shape[1]) else "its channel is wrong"


def check_separation(
    separator: GpuSeparator,
    scene: Scene,
    conditioning: Conditioning,
    anchor: Anchor | None,
    sizes: tuple[int, ...],
    place: Callable[[Array], list[Placed]] | None = None,
) -> None:
    """At each of `sizes`. For a site's model, `place` is how the host goes on from channels."""
    frames, bits, channels = _frames(scene, conditioning.correction, anchor)
    for shift, size in enumerate(sizes):
        rows = (np.arange(size) + shift) % _DISTINCT
        (first,) = separator(iter([frames[rows]]), polish=True)
        found = separator.channels(size)
        fault = _fault(first, found, bits[rows], channels[rows])
        if place and first.placed and not np.allclose(first.placed, place(found), _PLACING_ERROR, _PLACING_ERROR):
            fault = fault or "its position, radius or fit is not the host's"
        if fault:
            raise SelfTestError(f"failed its self-test of separation at batch {size}: {fault}")
