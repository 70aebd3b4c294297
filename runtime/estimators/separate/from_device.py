"""Turn the tags that a GPU has separated into the same `Reading` records that the host's own separation gives.

A GPU runs only the first pass, which acquires each frame's strongest tag. A frame that holds more is left to the host.
An entry is one antenna at one pilot, and evidence is the natural logarithm of a Bayes factor over noise alone.
"""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Outputs
from runtime.estimators.reading import Reading
from runtime.estimators.separate.tags import PEAK_EVIDENCE, PEAK_PATH, Placed, TagChannel
from runtime.estimators.tuning import TUNING
from runtime.scene.response import Waves

#: The separation graph gives this many rows of peaks.
DEVICE_PEAKS = 6
#: The evidence in a row that holds no peak.
NO_PEAK = -1e4


class StrongestTags(NamedTuple):
    """The strongest tag of each frame of a batch, as the separation graph finds it."""

    #: (batch, symbols - 1): each bit's log-likelihood ratio (LLR), which is positive for a 1.
    bit_logits: Array
    #: (batch, entries): the tag's channel, scaled to have unit noise in each entry.
    channel: Array
    #: (batch, count, entries): the orthonormal directions that suppression took out of that channel.
    nulls: Array
    #: (batch, DEVICE_PEAKS, columns): the peaks of the likelihood, as `Acquired.peaks` lays them out, for plane waves.
    peaks: Array
    #: (batch,): the evidence of all the peaks together.
    log_evidence: Array
    #: (batch,): the noise's RMS in one entry, in the corrected frame's units.
    noise_rms: Array
    #: (batch,): the mean square of the tag's soft signs, which is 1 when they are all sure.
    certainty: Array
    #: (batch, symbols): the constellation, as `Symbols.points`. A graph that an earlier release exported gives none.
    points: Array | None


class FirstPass(NamedTuple):
    """What a GPU makes of a batch of frames as they were measured."""

    #: (batch,) bool: the frames that hold white noise and at most one tag. For the others, the rest means nothing.
    plain: Array
    #: (batch,): each frame's RMS after suppression and correction.
    level: Array
    #: (batch,): the share of each static response that its anchor does not explain. None without suppression.
    mismatch: Array | None
    #: Each frame's strongest tag. None without polish.
    tags: StrongestTags | None
    #: GeoFrameNet's outputs, or None if the network is a site's.
    outputs: Outputs | None
    #: Each tag's position from a site's network, if that network was run.
    placed: list[Placed] | None


def _peaks(peaks: Array, waves: Waves) -> Array:
    """The device's peaks (batch, DEVICE_PEAKS, columns), which are of plane waves, in the host's layout.

    If the scene's waves are spherical, each path gains a curvature of 0, with a standard deviation of one resolution
    cell. The tag's own path is then set to NaN, so that the locator finds it afresh.
    """
    peaks = peaks.astype(float)
    if waves.spherical:
        end_of_path = PEAK_PATH + 1 + waves.rank  # after the delay and the direction cosines
        end_of_variances = peaks.shape[2]
        curvature_variance = waves.cells[-1] ** 2
        peaks = np.insert(peaks, [end_of_path, end_of_variances], [0, curvature_variance], axis=2)
        peaks[:, 0, PEAK_PATH] = np.nan
    return peaks


def _unpruned(peaks: Array) -> Array:
    """Which peaks the host's search would keep: (batch, DEVICE_PEAKS) bool. The first, the tag's own, always stays."""
    evidence = peaks[..., PEAK_EVIDENCE]
    least_evidence = TUNING.prune_ratio * evidence[:, :1].clip(0) - TUNING.prune_margin
    kept = evidence >= least_evidence
    kept[:, 0] = True
    return kept


def device_readings(first: FirstPass, waves: Waves) -> list[Reading]:
    """A reading for each frame. It has no channel if the frame is not plain, and the host must look at it after all."""
    tags = first.tags
    assert tags
    peaks = _peaks(tags.peaks, waves)
    kept = _unpruned(peaks)
    mismatches = np.zeros(len(first.plain)) if first.mismatch is None else first.mismatch
    # One conversion of all the scalars to Python floats is far faster than indexing each array for each frame.
    columns = first.plain, kept.sum(axis=1), tags.log_evidence, tags.certainty, tags.noise_rms, mismatches, first.level
    scalars = np.transpose(columns).tolist()

    readings = []
    for row, (plain, peak_count, log_evidence, certainty, noise_rms, mismatch, level) in enumerate(scalars):
        reading = Reading(tags.bit_logits[row : row + 1])
        readings.append(reading)
        if not plain:
            continue
        kept_peaks = peaks[row, kept[row]] if peak_count > 1 else peaks[row, :1]  # a slice is faster than a mask
        placed = first.placed[row] if first.placed else None
        reading.channel = TagChannel(
            tags.channel[row], tags.nulls[row], kept_peaks, certainty, noise_rms, waves.scene.symbols, placed=placed
        )
        reading.log_evidence = log_evidence
        reading.mismatch = mismatch
        reading.levels = (level,)
        reading.points = None if tags.points is None else tags.points[row]
        reading.posterior = first.outputs.posterior[row] if first.outputs else None
    return readings
