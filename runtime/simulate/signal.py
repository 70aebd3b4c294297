"""The signal model: H_n = c_n alpha v(theta) d(tau)^T + W_n, with DBPSK symbols c_n."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from runtime.common.arguments import at_least_one
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene import Scene
from runtime.scene.response import tag_channel
from runtime.simulate.radio import through_radio

Split = Literal["train", "validation", "test"]
_SPLITS = ("train", "validation", "test")

#: The paper's test points, in dB per channel entry.
PAPER_SNRS_DB = (-30.0, -27.5, -25.0, -22.5, -20.0, -15.0, -10.0, -5.0)


@dataclass(frozen=True)
class Capture:
    """Simulated frames (count, symbols, antennas, pilots), with their true positions and bits."""

    frames: Array
    position: Array
    bits: Array


@dataclass(frozen=True)
class Draw:
    """Frames with their noise held apart, so that the same frames can be seen at any SNR."""

    position: Array
    bits: Array
    signal: Array
    #: Noise at 0 dB: as strong, entry for entry, as the tag's direct path.
    noise: Array

    def at(self, snr_db: float | Array) -> Array:
        """The frames at one SNR, or at an SNR each."""
        scale = np.asarray(10 ** (-np.asarray(snr_db) / 20), np.float32)
        return self.signal + scale[..., None, None, None] * self.noise


def generator(split: Split, seed: int, *stream: int) -> np.random.Generator:
    """A random stream. Streams of different splits never coincide, whatever their seeds."""
    if seed < 0:
        raise InputError(f"seed must not be negative, but is {seed}")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SPLITS.index(split), *stream)))


def random_positions(scene: Scene, rng: np.random.Generator, count: int) -> Array:
    """Uniform over the region, outside the keep-out discs."""
    position = np.empty((count, 2))
    missing = np.arange(count)
    while missing.size:
        position[missing] = rng.uniform(scene.corners[0], scene.corners[-1], (missing.size, 2))
        missing = missing[~scene.admits(position[missing])]
    return position


def at_random_heights(scene: Scene, rng: np.random.Generator, position: Array) -> Array:
    """Positions (count, 2) as points (count, 3), where the scene gives the tag a range of heights."""
    lowest, highest = scene.tag_heights
    return np.column_stack([position, rng.uniform(lowest, highest, len(position))]) if lowest < highest else position


def draw_frames(
    scene: Scene,
    rng: np.random.Generator,
    position: Array,
    channel: Array | None = None,
    carrier_offset_rad: float | Array = 0.0,
) -> Draw:
    """A frame for each position, with its own payload, phase and noise.

    `channel` (count, antennas, pilots) replaces the free-space response, and the SNR then refers
    to its mean power. `carrier_offset_rad` is the phase gained from one symbol to the next.
    """
    count = len(position)
    channel = tag_channel(scene, at_random_heights(scene, rng, position)) if channel is None else channel
    bits = rng.integers(0, 2, (count, scene.symbols - 1), dtype=np.uint8)
    signs = np.cumprod(np.column_stack([np.ones(count), 1.0 - 2.0 * bits]), axis=1)
    drift = np.multiply.outer(carrier_offset_rad, np.arange(scene.symbols))
    symbols = signs * np.exp(1j * (rng.uniform(0, 2 * np.pi, (count, 1)) + drift))
    signal = symbols.astype(np.complex64)[:, :, None, None] * channel.astype(np.complex64)[:, None]
    noise = rng.standard_normal((*signal.shape, 2), np.float32).view(np.complex64)[..., 0]
    noise *= np.sqrt(np.mean(np.abs(channel) ** 2, axis=(1, 2)) / 2).astype(np.float32)[:, None, None, None]
    return Draw(position, bits, signal, noise)


def together(draw: Draw) -> Draw:
    """A draw's tags as one frame, with the noise of the weakest."""
    weakest = np.sum(np.abs(draw.signal[:, 0]) ** 2, axis=(1, 2)).argmin()
    return Draw(draw.position[None], draw.bits[None], draw.signal.sum(axis=0, keepdims=True), draw.noise[weakest, None])


def simulate(
    count: int = 1,
    snr_db: float = -20.0,
    *,
    seed: int = 0,
    scene: Scene | None = None,
    position: tuple[float, float] | None = None,
    gain_db: float = 0.0,
    radio: bool = False,
    tags: int = 1,
) -> Capture:
    """Simulate `count` frames of tags at random positions, or all at `position`.

    `snr_db` is per channel entry; `math.inf` gives noiseless frames. Frame i depends only on the
    seed and i, and never appears in training.

    With `radio`, frames are what a real radio gives: the direct path is in them, and each symbol has a phase, a gain
    and a timing of its own. With several `tags`, positions and bits gain an axis of tags after that of frames,
    `position` is the first tag's, each tag's level follows its path loss, and `snr_db` is the weakest one's.
    """
    if count < 1:
        raise InputError(f"the number of frames must be at least 1, not {count}")
    parts = [simulate_frame(i, snr_db, seed, scene or Scene(), position, gain_db, radio, tags) for i in range(count)]
    return Capture(
        *(np.concatenate([getattr(part, name) for part in parts]) for name in ("frames", "position", "bits"))
    )


def check_levels(snr_db: float, gain_db: float) -> None:
    if not snr_db > -200 or not abs(gain_db) < 400:
        raise InputError(f"snr_db must be above -200 and gain_db within 400 of 0, not {snr_db} and {gain_db}")


def simulate_frame(
    index: int,
    snr_db: float,
    seed: int,
    scene: Scene,
    position: tuple[float, float] | None,
    gain_db: float,
    radio: bool = False,
    tags: int = 1,
) -> Capture:
    """Frame `index` of `simulate`, as a capture of one."""
    check_levels(snr_db, gain_db)
    rng = generator("test", seed, index)
    where = random_positions(scene, rng, 1) if position is None else np.array([position], float)
    if not scene.admits(where).all():
        raise InputError(f"position {position} is outside the scene's region, or too close to an endpoint")
    if at_least_one("tags", tags) == 1:
        draw = draw_frames(scene, rng, where)
    else:
        draw = together(draw_frames(scene, rng, np.vstack([where, random_positions(scene, rng, tags - 1)])))
    frames = through_radio(scene, rng, draw.at(snr_db)) if radio else draw.at(snr_db)
    return Capture(frames * np.float32(10 ** (gain_db / 20)), draw.position, draw.bits)
