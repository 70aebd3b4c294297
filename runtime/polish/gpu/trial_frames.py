"""Synthetic frames for testing the separation graph, with one tag, two tags and none, and how to compare its outputs.

A tag adds sign[n] * channel to symbol n, with a sign of +1 or -1. The frames are made here, so their truth is known.

Two correct runs of the graph, such as FP16 on a GPU and FP32 on a CPU, may settle a near tie differently. So each case
has a function that reduces one frame's outputs to the parts that no near tie can change, and only those are compared.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from runtime.backends.gpu.self_test import Parts
from runtime.common.arrays import Array
from runtime.estimators.separate.tags import PEAK_AMPLITUDE, PEAK_EVIDENCE, PEAK_PATH
from runtime.estimators.suppress import Anchor
from runtime.estimators.tuning import TUNING
from runtime.polish.gpu.separation import MEASURES
from runtime.scene import Scene
from runtime.scene.response import Waves

# The cases, as indices into `Trials.frames` and `Trials.parts`.
#: One tag, whose channel is independent complex Gaussian at each antenna and pilot (Rayleigh fading).
SCATTERED = 0
#: One tag, whose channel is a single path.
ONE_PATH = 1
#: That tag and a weaker one, each in a single path.
TWO_TAGS = 2
#: Noise alone.
NO_TAG = 3

# Amplitudes are relative to the static response's RMS, or to 1 in frames that have no static response.
#: The amplitude of the only tag, or of the stronger of two.
_TAG_AMPLITUDE = 0.02
#: The amplitude of the weaker of two tags.
_SECOND_TAG_AMPLITUDE = 0.014
#: The noise's RMS at one antenna and pilot.
_NOISE_RMS = 0.004

#: The (x, y) of each of the two single-path tags, as shares of the region's sides.
_PLACES = ((0.3, 0.6), (0.8, 0.35))
#: One sign in this many is negative. A tag then has a mean over the frame, which suppression takes away.
_NEGATIVE_EVERY = 4
#: A frame's log evidence differs from its best peak's by less than this. The difference is mainly the peak's log prior.
_PRIORS_RANGE = 50.0


class Trials(NamedTuple):
    """A frame for each case, and what is known of it."""

    #: (cases, symbols, antennas, pilots) complex64: as the radio would measure them, before correction.
    frames: Array
    #: For each case, the function that reduces the separation graph's outputs to the parts that are compared.
    parts: tuple[Parts, ...]
    #: (symbols,): the signs that the SCATTERED tag sent, each +1 or -1.
    signs: Array
    #: (antennas * pilots,) complex: the SCATTERED tag's channel, of unit variance.
    channel: Array


def _complex_gaussian(rng: np.random.Generator, *shape: int) -> Array:
    """Draw circular complex Gaussian values of unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


def _as_complex(pairs: Array) -> Array:
    """Join a last axis of (re, im)."""
    return pairs @ [1, 1j]


def _named_measures(measures: Array) -> dict[str, Array]:
    """Split the graph's output `measures` into its columns, by name."""
    return dict(zip(MEASURES, measures.T, strict=True))


def _parts_of_any_frame(outputs: dict[str, Array]) -> dict[str, Array]:
    """The parts that do not depend on which peak of the likelihood wins.

    They are the directions that suppression took away, whether the frame holds more than one two-state tag explains,
    and whether it surely holds a tag.
    """
    measures = _named_measures(outputs["measures"])
    is_sure = (measures["log_evidence"] > TUNING.sure_evidence).astype(float)
    return {"nulls": outputs["nulls"], "more": measures["more"], "whether there is a tag": is_sure}


def _phase_steps(waves: Waves, path: Array) -> Array:
    """A path's steps of phase from antenna to antenna, and then from pilot to pilot, as phasors.

    Aliases of a path, such as an array's grating lobes, have different delays or directions but the same steps.
    """
    plane_wave = np.pad(path, (0, waves.unknowns - len(path)))  # a peak's path has no curvature
    phases = waves.phases(plane_wave)
    antenna_steps = np.diff(phases[:, 0], prepend=phases[0, 0])
    pilot_steps = np.diff(phases[0])
    return np.exp(1j * np.append(antenna_steps, pilot_steps))


def _parts_of_one_path(waves: Waves, outputs: dict[str, Array]) -> dict[str, Array]:
    """Every output for one tag in one path, in a form that no near tie changes.

    The near ties are the tag's overall sign, which of its aliases wins, and the weaker peaks. The tables `measures` and
    `peaks` are split by column, so that each quantity is compared on its own scale.
    """
    parts = dict(outputs)

    # Negating both the channel and the waveform gives the same frame. Magnitudes do not show that sign, and it cancels
    # in a product with one of the channel's entries.
    if "points" in outputs:
        parts["points"] = np.abs(outputs["points"])
    first_entry = _as_complex(outputs["channel"][0, 0])
    for name in ("channel", "lost_waveform"):
        parts[name] = _as_complex(outputs[name]) * first_entry

    measures = parts.pop("measures")
    parts.update(_named_measures(measures))

    # The first row of `peaks` is the tag's own. A row ends with a path, and then a variance for each of its values.
    own, *rivals = parts.pop("peaks")[0]
    evidence = own[[PEAK_EVIDENCE]]
    path, variances = np.split(own[PEAK_PATH:], 2)
    # The frame's evidence includes the prior of whichever alias won, so it need only be near the peak's.
    is_near_peak = np.abs(parts["log_evidence"] - evidence) < _PRIORS_RANGE
    parts["log_evidence"] = is_near_peak.astype(float)
    parts["peaks' evidence"] = evidence
    parts["peaks' amplitude"] = own[[PEAK_AMPLITUDE]]
    parts["peaks' path"] = _phase_steps(waves, path)
    parts["peaks' width"] = np.sqrt(np.abs(variances))
    parts["peaks' lead"] = np.array([rival[PEAK_EVIDENCE] < evidence for rival in rivals], float)
    return parts


def _parts_of_two_tags(outputs: dict[str, Array]) -> dict[str, Array]:
    """The parts of any frame, and the evidence of the best peak after the tag's own, which is the weaker tag's."""
    parts = _parts_of_any_frame(outputs)
    best_rival = outputs["peaks"][:, 1:, PEAK_EVIDENCE].max(axis=1)
    # Evidence that noise could have given is all counted as equal.
    parts["peaks' best rival"] = np.maximum(best_rival, TUNING.sure_evidence)
    return parts


def trial_frames(scene: Scene, correction: Array, anchor: Anchor | None) -> Trials:
    """Make a frame for each case, the same on every call, for a radio that `correction` (antennas, pilots) corrects.

    With an `anchor` the frames need suppression: they also hold its static response, and each symbol has a random
    phase, as it has on a radio that is not locked to the source.
    """
    rng = np.random.default_rng(0)
    waves = Waves(scene)

    # Three tags: the scattered one, and then the two in single paths.
    scattered_channel = _complex_gaussian(rng, scene.antennas, scene.pilots)
    places = scene.corners[0] + np.ptp(scene.corners, axis=0) * np.array(_PLACES)
    path_channels = waves.response(waves.direct_paths(places))
    channels = np.array([scattered_channel, *path_channels])
    is_negative = np.arange(scene.symbols) % _NEGATIVE_EVERY == 0
    ordered_signs = np.where(is_negative, -1.0, 1.0)
    signs = rng.permuted(np.tile(ordered_signs, (len(channels), 1)), axis=1)
    scattered, first, second = signs[..., None, None] * channels[:, None]

    frames = np.array(
        [
            _TAG_AMPLITUDE * scattered,  # SCATTERED
            _TAG_AMPLITUDE * first,  # ONE_PATH
            _TAG_AMPLITUDE * first + _SECOND_TAG_AMPLITUDE * second,  # TWO_TAGS
            np.zeros_like(first),  # NO_TAG
        ]
    )
    frames += _NOISE_RMS * _complex_gaussian(rng, *frames.shape)
    if anchor is not None:
        static = anchor.response * correction
        static_rms = math.sqrt(np.mean(np.abs(static) ** 2))
        frames = static + frames * static_rms
        symbol_turns = rng.random((len(frames), scene.symbols, 1, 1))
        frames *= np.exp(2j * math.pi * symbol_turns)

    return Trials(
        frames=(frames / correction).astype(np.complex64),
        parts=(_parts_of_any_frame, partial(_parts_of_one_path, waves), _parts_of_two_tags, _parts_of_any_frame),
        signs=signs[0],
        channel=channels[0].ravel(),
    )
