"""The rows of the paper's Table II, as calls to time. `latency` and pytest-benchmark both run them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.baselines.sbl import Sbl
from benchmarks.measuring.trials import draw_trial
from runtime import Receiver, Scene
from runtime.backends.gpu.installation import NoGpuError, find_gpu, installed_backends
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array
from runtime.models.folder import PRECISIONS, Model, graph_name
from runtime.native.library import choose_kernels
from runtime.simulate.metrics import GROUP_SIZES
from train.data import snr_shift_db

#: A backend and a precision, as `Receiver`'s arguments. Each is a column of the table.
Platform = dict[str, str]
CPU_FP32 = {"backend": "cpu", "precision": "fp32"}
CPU_INT8 = {"backend": "cpu", "precision": "int8"}


@dataclass(frozen=True)
class Case:
    """One cell of the table."""

    row: str
    #: `Receiver`'s arguments. The rows of sparse Bayesian learning (SBL) have none.
    settings: dict[str, Any] = field(default_factory=dict)
    #: How many frames a call fuses, or 0 if a call is a batch of single frames.
    group: int = 0
    #: The scene of the frames that are timed.
    scene: Scene = field(default_factory=Scene)

    @property
    def column(self) -> str:
        return f"{self.settings['backend']} {self.settings['precision']}" if self.settings else "cpu fp64"

    @property
    def units(self) -> int:
        """The frames, or groups, that a call's time is divided among. Only a receiver takes a batch."""
        return DEFAULT_MAX_BATCH if self.settings and not self.group else 1

    def frames(self, snr_db: float) -> Array:
        """One call's frames. In a scene of another size, the SNR is shifted to where a tag is as hard to find."""
        draws = [draw_trial(0, index, self.group or 1, self.scene) for index in range(self.units)]
        return np.concatenate([draw.at(snr_db + snr_shift_db(self.scene)) for draw in draws])

    @contextmanager
    def open(self, threads: int | None) -> Iterator[Callable[[Array], Any]]:
        """The call to time. It returns only once its results are on the host, so a GPU's work is all counted."""
        if not self.settings:
            sbl = Sbl(Scene(), first_symbol=self.row == "FS-SBL")
            yield lambda frames: sbl(frames[0])
            return
        with Receiver(**self.settings, threads=threads) as receiver:
            yield receiver.fuse if self.group else receiver


def platforms() -> list[Platform]:
    """Each backend and precision that this machine should be able to run."""
    found = [CPU_FP32]
    if choose_kernels().whole_network:
        found.append(CPU_INT8)
    try:
        find_gpu()
    except NoGpuError:
        return found
    return found + [{"backend": name, "precision": each} for name in installed_backends() for each in PRECISIONS]


def table_ii_cases(folders: Sequence[str] = ()) -> list[Case]:
    """The paper's rows and ours, and then those of the user's model folders, on each platform."""
    cases = [Case("Grid-LS", {"model": "grid", **CPU_FP32}), Case("FS-SBL"), Case("MMV-SBL")]
    for platform in platforms():
        paper = {"model": "paper", **platform}
        cases.append(Case("GeoFrameNet", paper))
        cases += [Case(f"CFGC-Net, F = {size}", paper, size) for size in GROUP_SIZES]
        cases.append(Case("edge", {"model": "edge", **platform}))
        cases.append(Case("edge + polish", {"model": "edge", "polish": True, **platform}))
        for folder in folders:
            cases += _cases_of_folder(folder, platform)
    return cases


def _cases_of_folder(folder: str, platform: Platform) -> list[Case]:
    """The rows of a user's model, in its own scene: alone, fused and polished, as far as it can do each."""
    model = Model.open(folder)
    if model.site and platform == CPU_INT8:
        return []
    settings: dict[str, Any] = {"model": folder, **platform}
    cases = []
    if not model.site and model.scene.is_flat:
        cases.append(Case(f"model {folder}", settings, scene=model.scene))
        if graph_name("fusion", "fp32") in model.files:
            cases += [Case(f"CFGC-Net of {folder}, F = {size}", settings, size, model.scene) for size in GROUP_SIZES]
    cases.append(Case(f"model {folder} + polish", settings | {"polish": True}, scene=model.scene))
    return cases
