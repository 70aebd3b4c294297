"""The self-test of a site's network: golden channels go in, and the positions that PyTorch gave must come out."""

import json
from collections.abc import Callable, Iterable

import numpy as np

from runtime.backends.self_test import FurtherCheck, compare, golden_batches
from runtime.common.arrays import Array
from runtime.errors import ModelError
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import GOLDEN, Model


def golden_spectra(model: Model, golden: dict[str, Array]) -> Array:
    """The angle-delay spectra (count, cells) of the channels in a site's golden file."""
    channels = golden["channels"].view(np.complex64)[..., 0]
    surveyed_scene = json.loads(golden["scene"].tobytes())
    stated_scene = json.loads(json.dumps(model.scene.settings()))  # through JSON, which makes its tuples lists
    if channels.shape[1:] != model.scene.frame_shape[1:] or surveyed_scene != stated_scene:
        raise ModelError(f"the scene in the manifest of {model.folder} is not the one that it was surveyed in")
    return Fingerprints(model.scene).spectra(channels)


def check_site(
    run: Callable[[Array], dict[str, Array]],
    model: Model,
    precision: str,
    sizes: Iterable[int] = (),
    further: FurtherCheck | None = None,
) -> None:
    """Test `run`, which is a `SiteNetwork`'s, at batch 1 and at each of `sizes`."""
    golden = model.tensors(GOLDEN)
    features = Fingerprints(model.scene).features(golden_spectra(model, golden))
    for rows in golden_batches(len(features), sizes):
        compare(f"at batch {len(rows)}", precision, run(features[rows]), {"position": golden["position"][rows]})
        if further:
            further(rows.tolist())
