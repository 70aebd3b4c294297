"""A source that is not known, such as FM or television. It gives a tag's bits, and no position.

With several antennas the source cancels in their ratios, and a tag changes those. One antenna has only the source's
power, which shows a tag if that power is steady.
"""

import math
from collections.abc import Callable

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.iq.recording import Recording
from runtime.iq.source import LEAST_SPUR_SHARE, MOST_NOTCHES, PIECE_SAMPLES, Source, SourceNotFoundError, TooShortError
from runtime.iq.spectrum import Line
from runtime.iq.tones import Tones

#: The band is cut into at most this many sub-bands.
_MOST_BANDS = 8
#: It is cut into fewer where an estimate would have more entries than this.
_MOST_ENTRIES = 16
#: A period has this many snapshots of each sub-band.
_SNAPSHOTS = 4
#: The beams are found from this many samples, or this long if that is less.
_SEARCH_SAMPLES = 1 << 17
_SEARCH_S = 0.1
#: A source makes the antennas' strongest eigenvalue this many times the largest that noise could give.
_EIGENVALUE_MARGIN = 1.05
#: Strong lines are spurs if a source with this share of the power is left without them. If not, they are the source.
_LEAST_SOURCE_SHARE = 0.02
#: The source is present where the antennas have this many times as much in common as noise would give them.
_PRESENT_RATIO = 4.0
#: For a weak source, that is lowered to this share of the ratio that it had when it was found.
_PRESENT_SHARE = 0.25
#: The floor of a power that divides.
_TINY = 1e-30


def _in_pieces(
    source: Source, first: int, count: int, length: int, reduce: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """`reduce` of the samples (stretches, length, antennas) of successive stretches; and whether each was heard."""
    recording = source.recording
    at_once = max(PIECE_SAMPLES // length, 1)
    results = []
    heard = []
    for number in range(first, first + count, at_once):
        stretches = min(at_once, first + count - number)
        recording.release(number * length - recording.history)
        samples, samples_heard = recording.read(number * length, stretches * length)
        results.append(reduce(samples.reshape(stretches, length, -1)))
        heard.append(samples_heard.reshape(stretches, length).all(axis=1))
    return np.concatenate(results), np.concatenate(heard)


class Envelope(Source):
    """One antenna. Its estimates are the received power, whose mean stands in for a carrier."""

    search_interval_s = 0.05

    def __init__(self, recording: Recording) -> None:
        super().__init__(recording)
        self.tones = Tones(np.zeros(1, int), recording.rate_hz)
        self.period_s = _SNAPSHOTS / recording.rate_hz
        self.search_samples = _SNAPSHOTS

    def find(self, sample: int) -> None:
        """One antenna cannot tell an unknown source from noise, so any samples will do."""
        count = len(self.recording.stretch(sample, self.search_samples))
        if count < self.search_samples:
            raise TooShortError(f"the recording is too short: it has {count} samples")

    def _unsteadiness(self, sample: int) -> float:
        """The variance of the received power over its mean squared, which is 1 for noise."""
        powers = np.abs(self.recording.stretch(sample, self.spectrum_samples).astype(complex)) ** 2
        return float(powers.var() / (powers.mean() ** 2 + _TINY))

    def review(self, sample: int) -> bool:
        """Any line may be the source's own carrier. So a line is notched only if that leaves the power steadier."""
        lines = [line for line in self.lines_at(sample) if line.share > LEAST_SPUR_SHARE]
        spurs: list[Line] = []
        self.notch_spurs(spurs)
        least = self._unsteadiness(sample) if lines else 0.0
        for line in lines[:MOST_NOTCHES]:
            self.notch_spurs([*spurs, line])
            unsteadiness = self._unsteadiness(sample)
            if unsteadiness < least:
                least = unsteadiness
                spurs.append(line)
        self.notch_spurs(spurs)
        return False

    def measure(self, first: int, count: int, step: int) -> tuple[Array, Array]:
        length = step * _SNAPSHOTS
        energies, heard = _in_pieces(self, first, count, length, lambda samples: row_energies(samples[..., 0]))
        return (energies * heard / length).astype(np.complex64)[:, None, None], heard


class AntennaRatios(Source):
    """Several antennas. In each sub-band, the strongest eigenbeam stands in for the source.

    The estimates are the other eigenbeams' responses against it, so they have one antenna fewer than the radio. They do
    not change with the source's phase, or with a gain that all the antennas share.
    """

    search_interval_s = 0.05
    has_carrier = False

    def __init__(self, recording: Recording) -> None:
        super().__init__(recording)
        self.antennas = recording.antennas - 1
        self._bands = int(np.clip(_MOST_ENTRIES // self.antennas, 1, _MOST_BANDS))
        self.tones = Tones(np.arange(self._bands), recording.rate_hz / self._bands)
        self.period_s = self._bands * _SNAPSHOTS / recording.rate_hz
        self._fewest_samples = self._bands * _SNAPSHOTS * recording.antennas
        self.search_samples = max(int(min(_SEARCH_SAMPLES, _SEARCH_S * recording.rate_hz)), self._fewest_samples)
        self._dft = np.fft.fft(np.eye(self._bands))
        #: From one snapshot, (samples, antennas) flattened, to (beams, bands) flattened. The strongest beam is last.
        self._to_beams = np.zeros((0, 0), np.complex64)
        #: Each sub-band's weight, which is the root of its share of the source's power.
        self._weights = np.ones(self._bands)
        self._present_ratio = _PRESENT_RATIO
        #: Whether the strong lines are known to be spurs.
        self._has_spurs = False

    def _covariances(self, sample: int) -> tuple[Array, int]:
        """The antennas' covariance in each sub-band (bands, antennas, antennas), and the snapshots that it is from."""
        samples = self.recording.stretch(sample, self.search_samples)
        if len(samples) < self._fewest_samples:
            raise TooShortError(f"the recording is too short: it has {len(samples)} samples")
        count = len(samples) // self._bands
        snapshots = samples[: count * self._bands].reshape(count, self._bands, -1)
        spectra = np.tensordot(self._dft, snapshots, (1, 1))
        return spectra.swapaxes(1, 2) @ spectra.conj() / count, count

    def _notch(self, sample: int) -> bool:
        """Notch the DC spike, and the strong lines unless they are all that the antennas share.

        Returns whether those lines have just been seen to be spurs. They then stay so, even while the source pauses.
        """
        lines = self.lines_at(sample)
        spike = [line for line in lines if line.is_at_dc]
        has_strong_lines = any(line.share > LEAST_SPUR_SHARE and not line.is_at_dc for line in lines)
        self.notch_spurs(lines if self._has_spurs else spike)
        if self._has_spurs or not has_strong_lines:
            return False

        all_power = np.trace(self._covariances(sample)[0].sum(axis=0)).real
        self.notch_spurs(lines)
        powers = np.linalg.eigvalsh(self._covariances(sample)[0])
        shared_power = np.sum(powers[:, -1] - powers[:, -2])
        self._has_spurs = shared_power > max(_LEAST_SOURCE_SHARE * all_power, powers[:, -2].sum())
        if self._has_spurs:
            self.hints.pop("tone", None)
        else:
            self.notch_spurs(spike)
            self.hints["tone"] = "the antennas have only a tone in common, which may be a spur: check the tuning"
        return self._has_spurs

    def review(self, sample: int) -> bool:
        """If what was followed turns out to be a spur, the beams are found again."""
        try:
            if not self._notch(sample):
                return False
            self.find(sample)
        except SourceNotFoundError:
            return False
        return True

    def find(self, sample: int) -> None:
        self._notch(sample)
        covariances, count = self._covariances(sample)
        antennas = self.recording.antennas
        # The antennas are first brought to one level, or one with more gain than the rest would pass for a source.
        scales = 1 / np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).real + _TINY)
        correlations = covariances * scales[:, :, None] * scales[:, None, :]
        noise_edge = (1 + math.sqrt(antennas / count)) ** 2  # of the Marchenko-Pastur law
        if not np.linalg.eigvalsh(correlations)[:, -1].max() > _EIGENVALUE_MARGIN * noise_edge:
            raise SourceNotFoundError("the antennas have no signal in common: check the tuning, and --antennas")

        powers, beams = np.linalg.eigh(covariances)
        to_beams = np.einsum("fn,fmb->nmbf", self._dft, beams.conj())
        self._to_beams = to_beams.reshape(self._bands * antennas, -1).astype(np.complex64)
        self._weights = np.sqrt(powers[:, -1] / powers[:, -1].sum())
        ratio = powers[:, -1].sum() / (powers[:, :-1].mean(axis=1).sum() + _TINY)
        self._present_ratio = min(_PRESENT_RATIO, _PRESENT_SHARE * ratio)

    def _ratios(self, samples: Array) -> Array:
        """From stretches (count, length, antennas) to estimates (count, other beams, bands). Absent ones are zeros."""
        beams = samples.reshape(-1, len(self._to_beams)) @ self._to_beams
        beams = beams.reshape(len(samples), -1, self.recording.antennas, self._bands)
        cross_powers = np.einsum("nsbf,nsf->nbf", beams, beams[:, :, -1].conj())
        source_powers = cross_powers[:, -1].real
        # Whatever follows the strongest beam is the source's, on any beam, since a strong tag moves it among them.
        coherent = np.sum(np.abs(cross_powers) ** 2 / (source_powers[:, None] + _TINY), axis=(1, 2))
        incoherent = row_energies(beams.reshape(len(samples), -1)) - coherent
        snapshots = beams.shape[1]
        noise_share = (snapshots + self.antennas) / (self.antennas * (snapshots - 1))  # by their degrees of freedom
        is_present = coherent > self._present_ratio * noise_share * incoherent
        factors = is_present[:, None] * self._weights / (source_powers + _TINY)
        return (cross_powers[:, :-1] * factors[:, None]).astype(np.complex64)

    def measure(self, first: int, count: int, step: int) -> tuple[Array, Array]:
        estimates, heard = _in_pieces(self, first, count, step * self._bands * _SNAPSHOTS, self._ratios)
        heard &= estimates.any(axis=(1, 2))
        estimates[~heard] = 0
        return estimates, heard
