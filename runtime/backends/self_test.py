"""The test that a backend takes as it opens: golden frames go in, and PyTorch's stored results must come out.

A model folder keeps a few golden frames with those results. The test is needed because a manifest can be edited, and
because an engine can run and still be wrong, for only some batch sizes or GPUs (NVIDIA/TensorRT#2299, #4813, #4837).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from runtime.backends.interface import Backend
from runtime.common.arrays import Array
from runtime.errors import BackendError, ModelError
from runtime.models.folder import GOLDEN, Model
from runtime.scene import Scene

#: The error that each precision may have: of a position in metres, and of a logit as a share of max(1, |logit|).
TOLERANCES = {
    "fp32": {"position": 0.01, "bit_logits": 0.02},
    "fp16": {"position": 0.1, "bit_logits": 0.25},
    "int8": {"position": 0.25, "bit_logits": 0.5},
}
#: INT8's limits on a position are for a region of this width, which is the paper's.
_USUAL_REGION_M = 20.0
#: An RMS error that counts as none.
_NEGLIGIBLE = 1e-4
#: A further test of the batch that has just run. It is told which golden frame each row of the batch was.
FurtherCheck = Callable[[Sequence[int]], None]


class SelfTestError(BackendError):
    """A backend gave wrong results. The message follows the backend's name, as in "failed its self-test"."""


def golden_frames(golden: dict[str, Array]) -> Array:
    """The complex frames in a golden file, which stores each as int8 (re, im) samples and the size of their step."""
    parts = (golden["samples"] * golden["steps"]).astype(np.float32)
    return parts.view(np.complex64)[..., 0]


def golden_batches(count: int, sizes: Iterable[int]) -> Iterator[Array]:
    """For a batch of each size, which of `count` golden inputs each row is. Neighbouring rows all differ.

    Batch 1 comes twice, with two inputs: a CUDA graph must follow its input, and not repeat the one that it last saw.
    """
    for shift, size in enumerate([1, *sorted({1, *sizes})]):
        yield (np.arange(size) + shift) % count


def position_leeway(precision: str, scene: Scene) -> float:
    """What a limit on a position is multiplied by. INT8's errors are in proportion to the size of the region."""
    return max(2 * scene.half_extent_m / _USUAL_REGION_M, 1.0) if precision == "int8" else 1.0


def compare(case: str, precision: str, got: dict[str, Array], wanted: dict[str, Array], leeway: float = 1.0) -> None:
    """Raise unless each of the `wanted` positions or logits is within its tolerance. `case` is for the message."""
    for name, expected in wanted.items():
        limit = TOLERANCES[precision][name] * (leeway if name == "position" else 1.0)
        scale = 1.0 if name == "position" else np.maximum(1, np.abs(expected))
        error = np.max(np.abs(got[name] - expected) / scale)
        if not error <= limit:  # NaN fails too
            raise SelfTestError(
                f"failed its self-test {case}: {name} is off by {error:.3g}, and {precision} allows {limit:g}"
            )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(np.abs(values), dtype=float))))


def differences(got: dict[str, Array], wanted: dict[str, Array], share: float) -> list[str]:
    """In words, each output whose RMS error is beyond this share of its own RMS."""
    found = []
    for name, expected in wanted.items():
        error = _rms(got[name] - expected)
        size = _rms(expected)
        if not error <= share * size + _NEGLIGIBLE:
            found.append(f"{name} is off by {error:.3g} in {size:.3g}")
    return found


def check_network(
    backend: Backend,
    model: Model,
    precision: str,
    max_batch: int,
    sizes: tuple[int, ...] = (),
    further: FurtherCheck | None = None,
) -> None:
    """Test GeoFrameNet at batch 1, at `max_batch` and at each of `sizes`. Its conditioning must be neutral."""
    golden = model.tensors(GOLDEN)
    frames = golden_frames(golden)
    for rows in golden_batches(len(frames), (*sizes, max_batch)):
        outputs = backend.run(frames[rows])
        wanted = {"position": golden["position"][rows], "bit_logits": golden["bit_logits"][rows]}
        compare(f"at batch {len(rows)}", precision, outputs._asdict(), wanted)
        if further:
            further(rows.tolist())


def check_fusion(backend: Backend, model: Model, precision: str) -> None:
    """Test CFGC-Net on those of the golden frames that are of one tag, given a frame at a time."""
    golden = model.tensors(GOLDEN)
    rows = golden["group"]
    group = golden_frames(golden)[rows]
    fused = backend.fuse(iter(group[:, None]), len(group))
    wanted = {"position": golden["fused_position"], "bit_logits": golden["bit_logits"][rows]}
    compare("of fusion", precision, fused._asdict(), wanted)


def check_on_cpu(backend: Backend, model: Model, precision: str = "fp32") -> None:
    """Test GeoFrameNet on the CPU. The project's tests hold those kernels to PyTorch, so a failure is the model's."""
    golden = model.tensors(GOLDEN)
    try:
        frames = golden_frames(golden)
        if frames.shape[1:] != model.scene.frame_shape:
            raise SelfTestError("has golden frames of another shape than its scene's")
        wanted = {"position": golden["position"], "bit_logits": golden["bit_logits"]}
        leeway = position_leeway(precision, model.scene)
        compare("on the CPU", precision, backend.run(frames)._asdict(), wanted, leeway)
    except SelfTestError as error:
        if precision == "int8":
            raise BackendError(f'model {model.folder} {error}. Eight bits are too few for it: use "fp32"') from error
        raise ModelError(
            f"model {model.folder} {error}. Its manifest no longer fits its weights: if it was edited by hand, put it "
            "back. A model for another scene must be trained for it"
        ) from error
