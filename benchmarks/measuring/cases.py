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
from runtime.simulate.metrics import GROUP_SIZES
from train.data import snr_shift_db

_CPU = {"backend": "cpu", "precision": "fp32"}


@dataclass(frozen=True)
class Case:
    row: str
    #: `Receiver`'s arguments. SBL has none.
    settings: dict[str, Any] = field(default_factory=dict)
    #: Frames fused in a call, or 0 for a batch of single frames.
    group: int = 0

    #: The scene of the frames that are timed.
    scene: Scene = field(default_factory=Scene)

    @property
    def column(self) -> str:
        return "{backend} {precision}".format(**self.settings) if self.settings else "cpu fp64"

    @property
    def units(self) -> int:
        """The frames, or groups, that a call's time is divided among."""
        return DEFAULT_MAX_BATCH if self.settings and not self.group else 1

    def frames(self, snr_db: float) -> Array:
        """One call's frames. In a scene of another size, the SNR is shifted to where a tag is as hard to find."""
        draws = [draw_trial(0, index, self.group or 1, self.scene) for index in range(self.units)]
        return np.concatenate([draw.at(snr_db + snr_shift_db(self.scene)) for draw in draws])

    @contextmanager
    def open(self, threads: int | None) -> Iterator[Callable[[Array], Any]]:
        """A call returns only once its results are on the host, so it is synchronised."""
        if not self.settings:
            sbl = Sbl(Scene(), first_symbol=self.row == "FS-SBL")
            yield lambda frames: sbl(frames[0])
            return
        with Receiver(**self.settings, threads=threads) as receiver:
            yield receiver.fuse if self.group else receiver


def platforms() -> list[dict[str, Any]]:
    """Each backend and precision that this machine should be able to run."""
    try:
        find_gpu()
    except NoGpuError:
        return [_CPU]
    names = installed_backends()
    return [_CPU, *({"backend": name, "precision": precision} for name in names for precision in PRECISIONS)]


def _cases_of_folder(folder: str, platform: dict[str, Any]) -> list[Case]:
    """The rows of a user's model, in its own scene: alone, fused and polished, as far as it can do each."""
    model = Model.open(folder)
    settings = {"model": folder, **platform}
    cases = []
    if not model.site and model.scene.is_flat:
        cases.append(Case(f"model {folder}", settings, scene=model.scene))
        if graph_name("fusion", platform["precision"]) in model.files:
            cases += [Case(f"CFGC-Net of {folder}, F = {size}", settings, size, model.scene) for size in GROUP_SIZES]
    return [*cases, Case(f"model {folder} + polish", settings | {"polish": True}, scene=model.scene)]


def table_ii_cases(folders: Sequence[str] = ()) -> list[Case]:
    """The paper's rows and ours, and then those of the user's model folders, on each platform."""
    cases = [Case("Grid-LS", {"model": "grid", **_CPU}), Case("FS-SBL"), Case("MMV-SBL")]
    for platform in platforms():
        paper = {"model": "paper", **platform}
        cases += [Case("GeoFrameNet", paper), *(Case(f"CFGC-Net, F = {size}", paper, size) for size in GROUP_SIZES)]
        cases += [
            Case("edge", {"model": "edge", **platform}),
            Case("edge + polish", {"model": "edge", "polish": True, **platform}),
        ]
        for folder in folders:
            cases += _cases_of_folder(folder, platform)
    return cases
