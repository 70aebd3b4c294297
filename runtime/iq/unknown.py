"""A source that is not known. It cancels in the antennas' ratios, and a tag changes those.

In each band of frequency, the array's strongest beam stands in for the source. The estimates are the other beams'
responses against it. One antenna has no other beam, and gives its power, which shows a tag if the source's is steady.
"""

from collections.abc import Iterator

import numpy as np

from runtime.common.arrays import Array
from runtime.common.sources import Run
from runtime.errors import InputError
from runtime.iq.recording import Recording, whole_stretches
from runtime.iq.sounding import PIECE_SAMPLES
from runtime.iq.tones import Tones

#: There are up to so many bands, and so many entries in all. An estimate takes at least so many samples of each band.
_MOST_BANDS, _MOST_ENTRIES, _LEAST_SNAPSHOTS = 8, 16, 4
#: The beams are found from so many samples.
_OPENING_SAMPLES = 1 << 17
#: The source has paused where it has less than this share of its usual power.
_PAUSE = 0.1


class Unknown:
    def __init__(self, recording: Recording) -> None:
        self._recording, self.antennas = recording, max(recording.antennas - 1, 1)
        self._bands = bands = 1 if recording.antennas == 1 else min(max(_MOST_ENTRIES // self.antennas, 1), _MOST_BANDS)
        self.tones = Tones(np.arange(bands), recording.rate_hz / bands)
        self.period_s = bands * _LEAST_SNAPSHOTS / recording.rate_hz
        opening = recording.opening(recording.next_heard(0) or 0, _OPENING_SAMPLES)
        if len(opening) < bands * _LEAST_SNAPSHOTS * recording.antennas:
            raise InputError(f"the recording is too short: it has {len(opening)} samples")
        # One antenna may have the source's own carrier at DC. With several, it is as often the receiver's spike.
        self._spike = opening.mean(axis=0) * (recording.antennas > 1)
        self._transform = np.fft.fft(np.eye(bands, dtype=np.complex64))
        spectra = np.tensordot(
            self._transform,
            (opening - self._spike)[: len(opening) // bands * bands].reshape(-1, bands, recording.antennas),
            (1, 1),
        )
        powers, beams = np.linalg.eigh((spectra.swapaxes(1, 2) @ spectra.conj()).astype(complex) / spectra.shape[1])
        self._powers = powers[:, -1]
        #: From a band's worth of samples of every antenna to each band's beams, the strongest last.
        self._to_beams = np.einsum("fn,fmb->nmbf", self._transform, beams.conj()).reshape(
            -1, bands * recording.antennas
        )
        self._to_beams = self._to_beams.astype(np.complex64)

    def _sums(self, start: int, count: int, length: int) -> tuple[Array, Array]:
        """Over each of `count` stretches, each beam times the strongest (count, beams, bands); and which were heard."""
        self._recording.release(start)
        samples, gaps = self._recording.read(start, count * length)
        beams = samples.reshape(-1, len(self._to_beams)) @ self._to_beams
        beams = (beams - np.tile(self._spike, self._bands) @ self._to_beams).reshape(
            count, -1, len(self._spike), self._bands
        )
        return np.einsum("nsbf,nsf->nbf", beams, beams[:, :, -1].conj()) / beams.shape[1], whole_stretches(
            gaps, count, length
        )

    def __call__(self, step: int) -> Iterator[Run]:
        length, number = step * self._bands * _LEAST_SNAPSHOTS, 0
        count = max(PIECE_SAMPLES // length, 1)
        while (sample := self._recording.next_heard(number * length)) is not None:
            number = max(number, sample // length)
            sums, heard = self._sums(number * length, count, length)
            powers = sums[:, -1].real
            if len(self._spike) > 1:
                heard &= powers.sum(axis=1) > _PAUSE * self._powers.sum()
                sums = sums[:, :-1] * (np.sqrt(self._powers) / (powers + 1e-30))[:, None]
            numbers = number + np.flatnonzero(heard)
            yield Run(sums[heard].astype(np.complex64), number, (numbers + 0.5) * step * self.period_s, numbers)
            number += count
