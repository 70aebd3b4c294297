"""The self-test of suppression and separation on a GPU. Its frames are made here, so their truth is known."""

import math
from collections.abc import Callable

import numpy as np

from runtime.backends.gpu.check_graphs import GraphCheck
from runtime.backends.gpu.separation import MEASURES, GpuSeparator
from runtime.backends.self_test import SelfTestError
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, FirstPass, Placed
from runtime.common.tuning import TUNING
from runtime.estimators.separate.tags import PEAK_EVIDENCE, PEAK_PATH
from runtime.frontend.suppress import Anchor
from runtime.scene import Scene
from runtime.scene.response import Waves

#: Frames that differ. A batch repeats them, so that neighbouring rows are never the same.
_DISTINCT = 3
#: The amplitudes of the tag and of the noise, over the static response's, or over 1 where there is none.
_TAG, _NOISE = 0.02, 0.004
#: Suppression takes two entries' worth of a channel with it, which is much of a small one.
_LEAST_LIKENESS, _ENTRIES_LOST = 0.98, 8
#: In metres, or as a share. A random channel's posterior is broad, so half precision moves it.
_PLACING_ERROR = 0.1
#: Of two tags, as shares of the region.
_PLACES = ((0.3, 0.6), (0.8, 0.35))


def _noise(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


def _as_measured(frames: Array, correction: Array, anchor: Anchor | None, rng: np.random.Generator) -> Array:
    if anchor:
        static = anchor.response * correction
        frames = static + frames * math.sqrt(np.mean(np.abs(static) ** 2))
        frames *= np.exp(2j * math.pi * rng.random((*frames.shape[:2], 1, 1)))
    return (frames / correction).astype(np.complex64)


def _frames(scene: Scene, correction: Array, anchor: Anchor | None) -> tuple[Array, Array, Array]:
    """Frames of a tag with a random channel, as the radio would measure them. Then their bits, and those channels."""
    rng = np.random.default_rng(0)
    signs = rng.permuted(np.tile((-1.0) ** np.arange(scene.symbols), (_DISTINCT, 1)), axis=1)
    channels = _noise(rng, _DISTINCT, 1, *scene.frame_shape[1:])
    frames = _TAG * signs[..., None, None] * channels + _NOISE * _noise(rng, _DISTINCT, *scene.frame_shape)
    return _as_measured(frames, correction, anchor, rng), signs[:, 1:] != signs[:, :-1], channels.reshape(_DISTINCT, -1)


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


def _of_any_frame(outputs: dict[str, Array]) -> dict[str, Array]:
    """With no tag, or with two, which peak wins is a near tie. What the host is told of the frame is not."""
    measures = dict(zip(MEASURES, outputs["measures"].T, strict=True))
    is_sure = (measures["log_evidence"] > TUNING.sure_evidence).astype(float)
    return {"nulls": outputs["nulls"], "more": measures["more"], "whether there is a tag": is_sure}


def _of_one_tag(outputs: dict[str, Array]) -> dict[str, Array]:
    """Each column on its own scale. The tag's rivals are near ties, and so is the sign of its constellation."""
    parts = {name: np.abs(values) if name == "points" else values for name, values in outputs.items()}
    peaks = parts.pop("peaks")
    parts |= dict(zip(MEASURES, parts.pop("measures").T, strict=True))
    evidence, amplitude, path, variances = np.split(peaks[:, 0], [1, PEAK_PATH, (peaks.shape[2] + PEAK_PATH) // 2], 1)
    own = {"evidence": evidence, "amplitude": amplitude, "path": path, "width": np.sqrt(np.abs(variances))}
    own["lead"] = (peaks[:, 1:, PEAK_EVIDENCE] < evidence).astype(float)
    return parts | {f"peaks' {name}": values for name, values in own.items()}


def check_separation_graph(
    separator: GpuSeparator, checks: list[GraphCheck], scene: Scene, correction: Array, anchor: Anchor | None
) -> None:
    """With one tag, two and none. `checks` are of separation, and of any graph that only runs after it."""
    rng, waves = np.random.default_rng(0), Waves(scene)
    places = scene.corners[0] + np.ptp(scene.corners, axis=0) * np.array(_PLACES)
    signs = rng.permuted(np.tile(np.where(np.arange(scene.symbols) % 3, 1.0, -1.0), (2, 1)), axis=1)
    tags = _TAG * signs[..., None, None] * waves.response(waves.direct_paths(places))[:, None]
    for count in (1, 2, 0):
        clean = tags[:count].sum(axis=0) + _NOISE * _noise(rng, 1, *scene.frame_shape)
        (first,) = separator(iter([frame := _as_measured(clean, correction, anchor, rng)]), polish=True)
        checks[0](1, _of_one_tag if count == 1 else _of_any_frame)
        for check in checks[1:] if count == 1 else ():
            check(1)
        (unpolished,) = separator(iter([frame]), polish=False)
        if unpolished.plain != first.plain or not np.allclose(unpolished.level, first.level):
            raise SelfTestError("failed its self-test of separation: it differs without polish")
