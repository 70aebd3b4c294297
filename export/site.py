"""A site's network's golden channels, and its parity with PyTorch."""

import json
from collections.abc import Callable

import numpy as np
import safetensors.numpy
import torch

from runtime.common.arrays import Array
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import Model
from runtime.simulate import Split, generator
from train.site_data import in_noise, random_energies
from train.store import load_site_network


def reference_case(model: Model, split: Split, count: int, energy: float | None = None) -> tuple[Array, Array, Array]:
    """The model's own example channels in fresh noise, their features, and the positions that PyTorch gives."""
    examples, rng = model.tensors()["examples"].view(np.complex64)[..., 0], generator(split, 0, 1 << 27)
    channels = in_noise(examples[np.arange(count) % len(examples)], energy or random_energies(rng, count), rng)
    features = (prints := Fingerprints(model.scene)).features(prints.spectra(channels))
    return channels, features, load_site_network(model)(torch.from_numpy(features)).position.numpy()


def site_golden(model: Model) -> bytes:
    channels, _, position = reference_case(model, "validation", 4, energy=3000.0)
    scene = np.frombuffer(json.dumps(model.scene.settings()).encode(), np.uint8)
    return safetensors.numpy.save(
        {"channels": channels[..., None].view(np.float32), "position": position, "scene": scene}
    )


def site_distances(model: Model, run: Callable[[Array], dict[str, Array]], count: int) -> Array:
    """How far a deployed path's positions are from PyTorch's, in metres."""
    _, features, position = reference_case(model, "test", count)
    return np.linalg.norm(
        np.concatenate([run(part)["position"] for part in np.split(features, [1])]) - position, axis=1
    )
