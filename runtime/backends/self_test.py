"""Golden frames through a backend as it loads. A manifest can be edited, and an engine can run and still be wrong.

Engines have been wrong for only some batch sizes or GPUs (NVIDIA/TensorRT#2299, #4813, #4837).
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from runtime.backends.interface import Backend
from runtime.common.arrays import Array
from runtime.errors import BackendError, ModelError
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import GOLDEN, Model

#: The position error in metres, and the logit error relative to max(1, |logit|), that each precision may have.
TOLERANCES = {"fp32": (0.01, 0.02), "fp16": (0.1, 0.25)}
#: An RMS error that counts as none.
_NEGLIGIBLE = 1e-4
#: A further test of the batch that has just run, which is told the golden frame of each row.
FurtherCheck = Callable[[Sequence[int]], None]


class SelfTestError(BackendError):
    """A backend gave wrong results for the model's golden frames."""


def golden_frames(golden: dict[str, Array]) -> Array:
    return (golden["samples"] * golden["steps"]).astype(np.float32).view(np.complex64)[..., 0]


def compare(case: str, precision: str, got: dict[str, Array], wanted: dict[str, Array]) -> None:
    limits = dict(zip(("position", "bit_logits"), TOLERANCES[precision], strict=True))
    for name, expected in wanted.items():
        limit = limits[name]
        scale = 1.0 if name == "position" else np.maximum(1, np.abs(expected))
        error = np.max(np.abs(got[name] - expected) / scale)
        if not error <= limit:
            raise SelfTestError(
                f"failed its self-test {case}: {name} is off by {error:.3g}, and {precision} allows {limit:g}"
            )


def differences(got: dict[str, Array], wanted: dict[str, Array], share: float) -> list[str]:
    """In words, each output whose RMS error is beyond this share of its own RMS."""
    found = []
    for name, values in wanted.items():
        error, size = (np.sqrt(np.mean(np.square(np.abs(each), dtype=float))) for each in (got[name] - values, values))
        if not error <= share * size + _NEGLIGIBLE:
            found.append(f"{name} is off by {error:.3g} in {size:.3g}")
    return found


def _golden_rows(count: int, sizes: Iterable[int]) -> Iterator[Array]:
    """For each batch, which of `count` golden inputs each row is. Neighbouring rows all differ."""
    # Batch 1 runs twice: a CUDA graph must follow its input, not repeat the one that it last saw.
    for shift, size in enumerate([1, *sorted({1, *sizes})]):
        yield (np.arange(size) + shift) % count


def check_network(
    backend: Backend,
    model: Model,
    precision: str,
    max_batch: int,
    sizes: tuple[int, ...] = (),
    further: FurtherCheck | None = None,
) -> None:
    """At batch 1, at `max_batch` and at each of `sizes`."""
    golden = model.tensors(GOLDEN)
    frames = golden_frames(golden)
    for rows in _golden_rows(len(frames), (*sizes, max_batch)):
        wanted = {name: golden[name][rows] for name in ("position", "bit_logits")}
        compare(f"at batch {len(rows)}", precision, backend.run(frames[rows])._asdict(), wanted)
        if further:
            further(rows.tolist())


def check_fusion(backend: Backend, model: Model, precision: str) -> None:
    golden = model.tensors(GOLDEN)
    frames = golden_frames(golden)[golden["group"]]
    fused = backend.fuse(iter(frames[:, None]), len(frames))
    wanted = {"position": golden["fused_position"], "bit_logits": golden["bit_logits"][golden["group"]]}
    compare("of fusion", precision, fused._asdict(), wanted)


def check_on_cpu(backend: Backend, model: Model) -> None:
    """The CPU kernels are held to PyTorch by the tests, so here a failure is the model folder's."""
    golden = model.tensors(GOLDEN)
    try:
        if golden["samples"].shape[1:4] != model.scene.frame_shape:
            raise SelfTestError("has golden frames of another shape than its scene's")
        wanted = {name: golden[name] for name in ("position", "bit_logits")}
        compare("on the CPU", "fp32", backend.run(golden_frames(golden))._asdict(), wanted)
    except SelfTestError as error:
        raise ModelError(
            f"model {model.folder} {error}. Its manifest no longer fits its weights: if it was edited by hand, put it "
            "back. A model for another scene must be trained for it"
        ) from error


def check_site(
    run: Callable[[Array], dict[str, Array]],
    model: Model,
    precision: str,
    sizes: Iterable[int] = (),
    further: FurtherCheck | None = None,
) -> None:
    """A site's network, from golden channels to positions, at batch 1 and at each of `sizes`."""
    golden, prints = model.tensors(GOLDEN), Fingerprints(model.scene)
    channels = golden["channels"].view(np.complex64)[..., 0]
    edited = channels.shape[1:] != model.scene.frame_shape[1:] or json.loads(golden["scene"].tobytes()) != json.loads(
        json.dumps(model.scene.settings())
    )
    if edited:
        raise ModelError(f"the scene in the manifest of {model.folder} is not the one that it was surveyed in")
    features = prints.features(prints.spectra(channels))
    for rows in _golden_rows(len(features), sizes):
        compare(f"at batch {len(rows)}", precision, run(features[rows]), {"position": golden["position"][rows]})
        if further:
            further(rows.tolist())
