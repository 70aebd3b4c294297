"""How closely a deployed path agrees with a reference: the frames to compare on, the differences, and their limits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from runtime.backends.cpu import CpuBackend
from runtime.backends.interface import Backend
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.models.folder import FUSION_WEIGHTS, Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.simulate import PAPER_SNRS_DB, draw_frames, generator, random_positions
from train.data import snr_shift_db

SNRS_DB = (*PAPER_SNRS_DB, 5.0, 20.0)
#: Frames come in groups of this many of one tag, so that fusion is compared too.
GROUP = 4
#: The number of the random stream that the frames are drawn from.
_STREAM = 1 << 27
#: The share of the positions that must be within their limit.
_SHARE_WITHIN = 0.99


class Limits(NamedTuple):
    #: 99% of positions must be within this of the reference's.
    position_m: float
    #: At most this share of the bits may differ.
    bit_share: float


TOLERANCES = {
    "fp32": Limits(position_m=0.005, bit_share=1e-4),
    "fp16": Limits(position_m=0.1, bit_share=5e-3),
    "int8": Limits(position_m=0.25, bit_share=5e-3),
}

#: From one group's complex frames to its `position` and `bit_logits`, and with CFGC-Net its `fused_position`.
_Reference = Callable[[Array], dict[str, Array]]


@dataclass(frozen=True)
class Case:
    """Frames to compare on, and the reference's results for them."""

    #: (groups, GROUP, symbols, antennas, pilots)
    groups: Array
    #: `position` and `bit_logits` have a row for each frame, and `fused_position` one for each group.
    expected: dict[str, Array]

    @property
    def frames(self) -> Array:
        return self.groups.reshape(-1, *self.groups.shape[2:])


class Difference(NamedTuple):
    """How far a path's results are from the reference's."""

    #: For each frame.
    position_m: Array
    #: For each group. It is empty if fusion was not compared.
    fused_position_m: Array
    bits_flipped: int
    bits: int

    def passes(self, precision: str, leeway: float = 1.0) -> bool:
        """Whether it is within the limits of this precision. The limit on positions is multiplied by `leeway`."""
        limits = TOLERANCES[precision]
        all_distances = np.concatenate([self.position_m, self.fused_position_m])
        if not np.isfinite(all_distances).all():
            return False
        for distances in (self.position_m, all_distances):
            if np.mean(distances <= leeway * limits.position_m) < _SHARE_WITHIN:
                return False
        return self.bits_flipped <= limits.bit_share * self.bits

    def __str__(self) -> str:
        median, high, worst = 1000 * np.percentile(self.position_m, [50, 99, 100])
        text = f"mm: median {median:.3f}, 99% {high:.3f}, worst {worst:.3f}"
        if self.fused_position_m.size:
            text += f", fused worst {1000 * self.fused_position_m.max():.3f}"
        if self.bits:
            text += f"; {self.bits_flipped} of {self.bits} bits differ"
        return text


def reference_case(model: Model, groups_per_snr: int, gain_known: bool = True, native: bool = False) -> Case:
    """Test frames at each of `SNRS_DB`, and PyTorch's results. With `native`, the FP32 CPU path stands in for it."""
    scene = model.scene
    rng = generator("test", 0, _STREAM)
    snrs_db = np.repeat(SNRS_DB, groups_per_snr * GROUP) + snr_shift_db(scene)
    positions = random_positions(scene, rng, len(snrs_db) // GROUP).repeat(GROUP, axis=0)
    groups = draw_frames(scene, rng, positions).at(snrs_db).reshape(-1, GROUP, *scene.frame_shape)

    reference = _cpu_reference(model, gain_known) if native else _pytorch_reference(model, gain_known)
    results = [reference(group) for group in tqdm(groups, "reference", unit="group", disable=None)]
    return Case(groups, {name: np.concatenate([each[name] for each in results]) for name in results[0]})


def _pytorch_reference(model: Model, gain_known: bool) -> _Reference:
    from export.reference import Reference  # here, so that --help and --no-torch work without torch

    reference = Reference(model)
    return lambda group: reference(group, gain_known)


def _cpu_reference(model: Model, gain_known: bool) -> _Reference:
    backend = CpuBackend(Weights(model), Conditioning.neutral(model, gain_known), choose_kernels(), threads=1)

    def reference(group: Array) -> dict[str, Array]:
        outputs = backend.run(group)
        results = {"position": outputs.position, "bit_logits": outputs.bit_logits}
        if FUSION_WEIGHTS in model.files:
            results["fused_position"] = backend.fuse(iter([group]), len(group)).position
        return results

    return reference


def difference_by_frame(receive: Callable[[Array], dict[str, Array]], max_batch: int, case: Case) -> Difference:
    """Compare the `position` and `bit_logits` that `receive` gives. It gets batches of several sizes."""
    frames = case.frames
    results = [receive(batch) for batch in np.split(frames, range(1, len(frames), max_batch))]
    position = np.concatenate([each["position"] for each in results])
    logits = np.concatenate([each["bit_logits"] for each in results])
    is_flipped = ((logits > 0) != (case.expected["bit_logits"] > 0)) | ~np.isfinite(logits)
    distances = np.linalg.norm(position - case.expected["position"], axis=1)
    return Difference(distances, np.empty(0), int(is_flipped.sum()), logits.size)


def difference(backend: Backend, case: Case) -> Difference:
    """Compare a backend frame by frame, and then group by group if the model has CFGC-Net."""
    max_batch = backend.max_batch or DEFAULT_MAX_BATCH
    found = difference_by_frame(lambda frames: backend.run(frames)._asdict(), max_batch, case)
    if "fused_position" not in case.expected:
        return found
    fused = []
    for group in case.groups:
        batches = np.split(group, range(max_batch, GROUP, max_batch))
        fused.append(backend.fuse(iter(batches), GROUP).position[0])
    return found._replace(fused_position_m=np.linalg.norm(fused - case.expected["fused_position"], axis=1))
