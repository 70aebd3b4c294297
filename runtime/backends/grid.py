"""Grid-LS on the native kernels. `runtime.estimators.grid` is its reference, and fuses groups."""

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Outputs
from runtime.estimators.grid import GridBackend
from runtime.native.polish import NativePolish
from runtime.native.structs import Threads
from runtime.scene.lattice import Lattice


class NativeGridBackend(GridBackend):
    def __init__(self, window: Lattice, conditioning: Conditioning, threads: Threads, kernels: str) -> None:
        super().__init__(window, conditioning)
        self.threads, self.description = threads, f"Grid-LS on native {kernels} kernels"
        self._native = NativePolish(window, conditioning, threads)

    def propose(self, frames: Array) -> tuple[Outputs, Array]:
        level, best, logits, scans = self._native.grid(frames)
        position, posterior = self._place(best)
        return Outputs(position, logits, posterior, level), scans

    def run(self, frames: Array, bits: bool = True) -> Outputs:
        return self.propose(frames)[0]

    def close(self) -> None:
        self._native.close()
