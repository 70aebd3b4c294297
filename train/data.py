"""Training frames: drawn fresh for every step, from streams that validation and test never use."""

from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.models.architecture import Architecture, Scaler
from runtime.scene import Scene
from runtime.simulate import Draw, draw_frames, generator, path_response, random_positions, tag_channel

#: (share, lowest, highest) SNR bands in dB, for the paper's 512 entries a symbol. SNR is continuous
#: because from a few fixed values a network could read the path loss off the noise level.
_PAPER_BANDS = ((0.56, -32.0, -18.0), (0.34, -22.0, -3.0), (0.07, -3.0, 20.0), (0.03, 20.0, 60.0))
_EDGE_BANDS = ((0.6, -32.0, -18.0), (0.25, -22.0, -3.0), (0.15, -3.0, 20.0))
_SCALER_STREAM = 1 << 30


def snr_shift_db(scene: Scene) -> float:
    """What to add to one of the paper's SNRs to make this scene as hard: it offsets the array gain."""
    paper = Scene()
    return float(10 * np.log10(paper.antennas * paper.pilots / (scene.antennas * scene.pilots)))


@dataclass(frozen=True)
class Batch:
    frames: Array
    position: Array
    bits: Array
    gain_known: Array
    snr_db: Array


@dataclass(frozen=True)
class Distribution:
    """The paper's clean frames or, for a self-normalising network, frames with mild impairments."""

    scene: Scene
    architecture: Architecture

    def snrs_db(self, rng: np.random.Generator, count: int) -> Array:
        share, low, high = np.array(_EDGE_BANDS if self.architecture.self_normalising else _PAPER_BANDS).T
        band = rng.choice(len(share), count, p=share)
        return rng.uniform(low[band], high[band]) + snr_shift_db(self.scene)

    def batch(self, rng: np.random.Generator, count: int, group: int = 1, position: Array | None = None) -> Batch:
        """`count` groups of `group` consecutive frames that share a position, an SNR and a radio."""
        position = random_positions(self.scene, rng, count) if position is None else position
        snr_db = self.snrs_db(rng, count).repeat(group)
        if self.architecture.self_normalising:
            draw, known = self._impaired(rng, position, group), rng.random(count) < 0.5
        else:
            draw, known = draw_frames(self.scene, rng, position.repeat(group, axis=0)), np.ones(count, bool)
        return Batch(draw.at(snr_db), draw.position, draw.bits, known.repeat(group), snr_db)

    def _impaired(self, rng: np.random.Generator, position: Array, group: int) -> Draw:
        scene, count = self.scene, len(position)

        def sometimes(highest: float) -> Array:
            return rng.uniform(0, highest, count) * (rng.random(count) < 0.4)

        channel = tag_channel(scene, position)
        sine, delay = scene.spatial_sine(position), scene.normalised_delay(position)
        for echo_sine, extra_delay in ((sine, 0.03), (rng.uniform(-1, 1, count), 0.3)):  # a floor, then a wall
            strength = sometimes(0.35) * scene.amplitude(position) * np.exp(2j * np.pi * rng.random(count))
            echo = path_response(scene, echo_sine, delay + rng.uniform(0, extra_delay, count))
            channel = channel + strength[:, None, None] * echo
        antenna_phase = sometimes(0.25)[:, None] * rng.standard_normal((count, scene.antennas))
        gain = 10 ** (sometimes(1.0) * rng.standard_normal(count) / 20)
        channel = channel * (gain[:, None] * np.exp(1j * antenna_phase))[..., None]
        offset = sometimes(0.35) * rng.choice([-1, 1], count)
        return draw_frames(
            scene, rng, position.repeat(group, axis=0), channel.repeat(group, axis=0), offset.repeat(group)
        )

    def fit_scaler(self, seed: int, frames: int = 2048) -> Scaler:
        """The mean and deviation of training samples. A self-normalising network must not shift its input."""
        rng = generator("train", seed, _SCALER_STREAM)
        moments = np.zeros((2, 2))
        for _ in range(frames // 32):
            samples = self.batch(rng, 32).frames
            for column, part in enumerate((samples.real, samples.imag)):
                moments[:, column] += part.mean(dtype=float), np.square(part).mean(dtype=float)
        mean, square = moments / (frames // 32)
        if self.architecture.self_normalising:
            mean, square = np.zeros(2), np.full(2, square.mean())
        deviation = np.maximum(np.sqrt(square - mean**2), 1e-15)
        return Scaler((float(mean[0]), float(mean[1])), (float(deviation[0]), float(deviation[1])))

    def level_range(self, seed: int) -> tuple[float, float]:
        """The least and greatest frame RMS in a large sample of training frames."""
        rng = generator("train", seed, _SCALER_STREAM + 1)
        position = random_positions(self.scene, rng, 100_000)
        rms = self.scene.amplitude(position) * np.sqrt(1 + 10 ** (-self.snrs_db(rng, len(position)) / 10))
        return float(rms.min()), float(rms.max())
