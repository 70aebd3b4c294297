"""PyTorch's answers for a site's network, which is one trained on a survey of one place.

They are stored in the model folder for its self-test, and they measure how far a deployed path is from PyTorch.
"""

import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import safetensors.numpy
import torch

from runtime.common.arrays import Array
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import Model
from runtime.simulate import Split, generator
from train.site_data import in_noise, random_energies
from train.store import load_site_network

#: The number of the random stream that the noise and the energies are drawn from.
_NOISE_STREAM = 1 << 27
#: How many channels are stored for the self-test.
_GOLDEN_CHANNELS = 4
#: The energy of each, over the noise power at one antenna and pilot.
_GOLDEN_ENERGY = 3000.0


class SiteCase(NamedTuple):
    """Noisy channels of a tag, and what PyTorch makes of them."""

    #: (count, antennas, pilots) complex64, in noise of unit power.
    channels: Array
    #: (count, features) float32: the network's input, which comes from each channel's angle-delay power spectrum.
    features: Array
    #: (count, 2): the network's output, in metres.
    position: Array


def reference_case(model: Model, split: Split, count: int, energy: float | None = None) -> SiteCase:
    """Add noise to `count` of the model's own example channels, repeated as needed, and locate them with PyTorch.

    `energy` is each channel's, over the noise power at one antenna and pilot. By default it is drawn as in training.
    """
    rng = generator(split, 0, _NOISE_STREAM)
    examples = model.tensors()["examples"].view(np.complex64)[..., 0]
    clean = examples[np.arange(count) % len(examples)]
    energies = random_energies(rng, count) if energy is None else energy
    channels = in_noise(clean, energies, rng)
    fingerprints = Fingerprints(model.scene)
    features = fingerprints.features(fingerprints.spectra(channels))
    network = load_site_network(model)
    position = network(torch.from_numpy(features)).position.numpy()
    return SiteCase(channels, features, position)


def site_golden(model: Model) -> bytes:
    """The safetensors file for a site's self-test: a few channels, PyTorch's positions, and the scene as JSON."""
    case = reference_case(model, "validation", _GOLDEN_CHANNELS, _GOLDEN_ENERGY)
    scene_json = json.dumps(model.scene.settings()).encode()
    tensors = {
        "channels": case.channels[..., None].view(np.float32),  # a last axis of (re, im)
        "position": case.position,
        "scene": np.frombuffer(scene_json, np.uint8),
    }
    return safetensors.numpy.save(tensors)


def site_distances(model: Model, run: Callable[[Array], dict[str, Array]], count: int) -> Array:
    """How far a deployed path's positions are from PyTorch's, in metres: (count,).

    `run` is that path, from features to the network's outputs by name. It is given a batch of one, and then the rest.
    """
    case = reference_case(model, "test", count)
    batches = np.split(case.features, [1])
    deployed = np.concatenate([run(batch)["position"] for batch in batches])
    return np.linalg.norm(deployed - case.position, axis=1)
