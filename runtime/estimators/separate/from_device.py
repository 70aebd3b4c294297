"""The tags that a GPU has separated, as the readings that the host's own separation gives."""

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
    """The strongest tag of each frame of a batch, as the separation graph finds it. `TagChannel` explains it."""

    bit_logits: Array
    channel: Array
    nulls: Array
    #: (batch, DEVICE_PEAKS, columns), for plane waves.
    peaks: Array
    log_evidence: Array
    noise_rms: Array
    certainty: Array
    #: As `Symbols.points`. A graph that an earlier release exported does not give them.
    points: Array | None


class FirstPass(NamedTuple):
    """What a GPU makes of a batch of frames as they were measured."""

    #: (batch,) bool: the frames that hold white noise and at most one tag. For the others, the rest means nothing.
    plain: Array
    #: Each frame's RMS after suppression and correction.
    level: Array
    #: As `StaticChannel.mismatch`, with suppression.
    mismatch: Array | None
    #: With polish.
    tags: StrongestTags | None
    #: From GeoFrameNet, or from a site's network.
    outputs: Outputs | None
    placed: list[Placed] | None


def _peaks(peaks: Array, waves: Waves) -> Array:
    """With a curvature that is not known, if waves are spherical here. The tag's own path is then found afresh."""
    peaks = peaks.astype(float)
    if waves.spherical:
        ends = [PEAK_PATH + 1 + waves.rank, peaks.shape[2]]
        peaks = np.insert(peaks, ends, [0, waves.cells[-1] ** 2], axis=2)
        peaks[:, 0, PEAK_PATH] = np.nan
    return peaks


def device_readings(first: FirstPass, waves: Waves) -> list[Reading]:
    """One for each frame. It is empty if the host must look at that frame after all."""
    tags, count = first.tags, len(first.plain)
    assert tags
    peaks, mismatch = _peaks(tags.peaks, waves), np.zeros(count) if first.mismatch is None else first.mismatch
    evidence = peaks[..., PEAK_EVIDENCE]
    matter = evidence >= TUNING.prune_ratio * evidence[:, :1].clip(0) - TUNING.prune_margin
    matter[:, 0] = True
    columns = first.plain, matter.sum(axis=1), tags.log_evidence, tags.certainty, tags.noise_rms, mismatch, first.level
    readings = []
    for row, (plain, rows, total, certainty, noise_rms, unexplained, level) in enumerate(
        np.transpose(columns).tolist()
    ):
        readings.append(reading := Reading(tags.bit_logits[row : row + 1]))
        if not plain:
            continue
        its_peaks = peaks[row, matter[row]] if rows > 1 else peaks[row, :1]
        measured = tags.channel[row], tags.nulls[row], its_peaks, certainty, noise_rms, waves.scene.symbols
        reading.channel = TagChannel(*measured, placed=first.placed[row] if first.placed else None)
        reading.log_evidence, reading.mismatch, reading.levels = total, unexplained, (level,)
        reading.points = None if tags.points is None else tags.points[row]
        reading.posterior = first.outputs.posterior[row] if first.outputs else None
    return readings
