"""The frames that separation is tested on: of one tag, two and none. They are made here, so their truth is known."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from runtime.backends.gpu.check_graphs import Parts
from runtime.common.arrays import Array
from runtime.estimators.separate.tags import PEAK_EVIDENCE, PEAK_PATH
from runtime.estimators.suppress import Anchor
from runtime.estimators.tuning import TUNING
from runtime.polish.gpu.separation import MEASURES
from runtime.scene import Scene
from runtime.scene.response import Waves

#: The amplitudes of the tags and of the noise, over the static response's, or over 1 where there is none.
_TAG, _SECOND_TAG, _NOISE = 0.02, 0.014, 0.004
#: Of the two tags, as shares of the region.
_PLACES = ((0.3, 0.6), (0.8, 0.35))
#: One sign in so many is negative, which gives suppression a mean to take.
_NEGATIVE_EVERY = 4
#: A frame's evidence is within this of its peak's, whichever beam's prior goes with that.
_PRIORS_RANGE = 50.0
#: The cases: a tag with a random channel, a tag in one path, two such tags, and noise alone.
SCATTERED, ONE_PATH, TWO_TAGS, NO_TAG = range(4)


class Trials(NamedTuple):
    #: One for each case, as the radio would measure it.
    frames: Array
    #: For each case, what is compared of the separation graph's outputs.
    parts: tuple[Parts, ...]
    #: The scattered tag's.
    signs: Array
    channel: Array


def _noise(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


def _of_any_frame(outputs: dict[str, Array]) -> dict[str, Array]:
    """Which peak wins may be a near tie. What the host is told of the frame is not."""
    measures = dict(zip(MEASURES, outputs["measures"].T, strict=True))
    is_sure = (measures["log_evidence"] > TUNING.sure_evidence).astype(float)
    return {"nulls": outputs["nulls"], "more": measures["more"], "whether there is a tag": is_sure}


def _phase_steps(waves: Waves, path: Array) -> Array:
    """From antenna to antenna and from pilot to pilot, as phasors. They are the same for all of a path's aliases."""
    phases = waves.phases(np.pad(path, (0, waves.unknowns - len(path))))
    return np.exp(1j * np.append(np.diff(phases[:, 0], prepend=phases[0, 0]), np.diff(phases[0])))


def _of_one_path(waves: Waves, outputs: dict[str, Array]) -> dict[str, Array]:
    """Each column on its own scale. Which alias wins is a near tie, and so are the tag's sign and its rivals."""
    parts = {name: np.abs(values) if name == "points" else values for name, values in outputs.items()}
    first_entry = outputs["channel"][0, 0] @ [1, 1j]  # a product with it has no sign in doubt
    parts |= {name: outputs[name] @ [1, 1j] * first_entry for name in ("channel", "lost_waveform")}
    parts |= dict(zip(MEASURES, parts.pop("measures").T, strict=True))
    own, *rivals = parts.pop("peaks")[0]
    evidence, amplitude, path, variances = np.split(own, [1, PEAK_PATH, (len(own) + PEAK_PATH) // 2])
    parts["log_evidence"] = (np.abs(parts["log_evidence"] - evidence) < _PRIORS_RANGE).astype(float)
    return parts | {
        "peaks' evidence": evidence,
        "peaks' amplitude": amplitude,
        "peaks' path": _phase_steps(waves, path),
        "peaks' width": np.sqrt(np.abs(variances)),
        "peaks' lead": np.array([rival[PEAK_EVIDENCE] < evidence for rival in rivals], float),
    }


def _of_two_tags(outputs: dict[str, Array]) -> dict[str, Array]:
    """The weaker tag is the best of the rivals."""
    rival = outputs["peaks"][:, 1:, PEAK_EVIDENCE].max(axis=1)
    return _of_any_frame(outputs) | {"peaks' best rival": np.maximum(rival, TUNING.sure_evidence)}


def trial_frames(scene: Scene, correction: Array, anchor: Anchor | None) -> Trials:
    rng, waves = np.random.default_rng(0), Waves(scene)
    places = scene.corners[0] + np.ptp(scene.corners, axis=0) * np.array(_PLACES)
    channels = np.array([_noise(rng, *scene.frame_shape[1:]), *waves.response(waves.direct_paths(places))])
    signs = np.where(np.arange(scene.symbols) % _NEGATIVE_EVERY, 1.0, -1.0)
    signs = rng.permuted(np.tile(signs, (len(channels), 1)), axis=1)
    scattered, first, second = signs[..., None, None] * channels[:, None]
    frames = np.array([_TAG * scattered, _TAG * first, _TAG * first + _SECOND_TAG * second, 0 * first])
    frames += _NOISE * _noise(rng, *frames.shape)
    if anchor:
        static = anchor.response * correction
        frames = static + frames * math.sqrt(np.mean(np.abs(static) ** 2))
        frames *= np.exp(2j * math.pi * rng.random((*frames.shape[:2], 1, 1)))
    parts = _of_any_frame, partial(_of_one_path, waves), _of_two_tags, _of_any_frame
    return Trials((frames / correction).astype(np.complex64), parts, signs[0], channels[0].ravel())
