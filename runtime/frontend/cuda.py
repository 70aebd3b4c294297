"""The front end on a GPU: the kernels of kernels.cu, and their buffers. Work goes to CuPy's current stream."""

from pathlib import Path
from typing import Any

import numpy as np

from runtime.common.stages import Conditioning
from runtime.frontend.reference import INTERVALS, rms_limits
from runtime.models.architecture import EVIDENCE_CHANNELS, EVIDENCE_HIDDEN, STATISTICS, VARIANCE_FLOOR
from runtime.models.weights import Weights
from runtime.scene import Scene

THREADS = 128
KERNELS = ("measure", "tabulate", "project_delay", "project_sine", "pool_evidence", "accumulate")


def cuda_source(path: Path, scene: Scene, whole: dict[str, Any], real: dict[str, Any]) -> str:
    """A file of kernels, behind common.cu and the macros that specialise it. A key may name several macros."""
    whole = {"THREADS": THREADS, "SYMBOLS ANTENNAS PILOTS": scene.frame_shape} | whole
    macros = [
        f"#define {name} ({kind(value)!r})\n"
        for kind, table in ((int, whole), (float, real))
        for names, values in table.items()
        for name, value in zip(names.split(), np.atleast_1d(np.array(values)), strict=True)
    ]
    return "".join(macros) + Path(__file__).with_name("common.cu").read_text() + path.read_text()


def kernel_source(weights: Weights) -> str:
    """kernels.cu, for one model."""
    model, lattice = weights.model, weights.lattice
    whole = {
        "ROWS COLUMNS VALID": (*lattice.shape, len(lattice.valid)),
        "HIDDEN CHANNELS INTERVALS": (EVIDENCE_HIDDEN, EVIDENCE_CHANNELS, INTERVALS),
        "SELF_NORMALISING": model.architecture.self_normalising,
    }
    real = {
        "MEAN_RE MEAN_IM DEVIATION_RE DEVIATION_IM": (*model.scaler.mean, *model.scaler.deviation),
        "LEAST_RMS GREATEST_RMS": rms_limits(model),
        "POWER_FLOOR VARIANCE_FLOOR": (model.architecture.power_floor, VARIANCE_FLOOR),
    }
    return cuda_source(Path(__file__).with_name("kernels.cu"), model.scene, whole, real)


class CudaKernels:
    """A compiled source. A raw kernel ignores strides and converts no types, so each array is made as it expects."""

    uses_graphs = True

    def __init__(self, cupy: Any, source: str, names: tuple[str, ...], max_batch: int) -> None:
        module = cupy.RawModule(code=source, options=("--std=c++17",))
        self._kernels = {name: module.get_function(name) for name in names}
        self._cupy, self._max_batch = cupy, max_batch

    def capturable(self, batch: int) -> bool:
        return True

    def _constant(self, values: Any, dtype: type) -> Any:
        """Not by `asarray`, which leaves its staging memory in CuPy's pinned pool."""
        values = np.ascontiguousarray(values, dtype)
        buffer = self._cupy.zeros(values.shape, dtype)
        buffer.set(values)
        return buffer

    def _rows(self, *shape: int, dtype: type = np.float32) -> Any:
        return self._cupy.zeros((self._max_batch, *shape), dtype)

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        self._kernels[name]((-(-threads // THREADS),), (THREADS,), arguments)


class CudaFrontEnd(CudaKernels):
    """Turns the first rows of `frames` into those of `statistics`, `projections` and `level`."""

    def __init__(self, cupy: Any, weights: Weights, frames: Any) -> None:
        super().__init__(cupy, kernel_source(weights), KERNELS, len(frames))
        lattice, (symbols, antennas, pilots) = weights.lattice, weights.model.scene.frame_shape
        constant, rows, (by_sine, phases), by_delay = (
            self._constant,
            self._rows,
            lattice.mirrored_filters(),
            lattice.matched_filters()[1],
        )
        layers = [part.ravel() for layer in weights.mlp("evidence_encoder", 3) for part in layer]
        rank = np.where(lattice.valid_support, lattice.valid_support.cumsum() - 1, -1)
        self.frames, self.level = frames, rows(dtype=np.float64)
        self.statistics, self.projections = rows(lattice.size, STATISTICS), rows(len(lattice.valid), symbols, 2)
        self.correction = constant(np.ones((antennas, pilots)), np.complex64)
        self._gain_known = constant([1], np.float32)
        energies, scales, table = rows(symbols, 2, dtype=np.float64), rows(2), rows(INTERVALS + 1, EVIDENCE_CHANNELS)
        partial, places = (
            rows(symbols, by_sine.shape[1], 2, lattice.shape[1], dtype=np.complex64),
            rows(symbols, lattice.size),
        )
        encoder, valid_rank = constant(np.concatenate(layers), np.float32), constant(rank, np.int32)
        delay_filters, sine_filters = constant(by_delay.T, np.complex64), constant(by_sine, np.complex64)

        self._symbols, self._measured = symbols, (self.frames, self.correction, energies)
        #: Each later kernel's threads a frame, and its arrays.
        self._stages = {
            "tabulate": (INTERVALS + 1, (energies, encoder, self._gain_known, table, scales, self.level)),
            "project_delay": (
                partial.size // (2 * len(frames)),
                (self.frames, self.correction, scales, delay_filters, partial),
            ),
            "project_sine": (
                symbols * lattice.size,
                (partial, sine_filters, constant(phases, np.complex64), scales, valid_rank, places, self.projections),
            ),
            "pool_evidence": (lattice.size * EVIDENCE_CHANNELS, (places, table, self.statistics)),
        }

    def condition(self, conditioning: Conditioning) -> None:
        """Written into buffers, not passed as arguments, so that it also holds for graphs already captured."""
        self.correction.set(np.ascontiguousarray(conditioning.correction, np.complex64))
        self._gain_known.set(np.array([conditioning.gain_known], np.float32))

    def enqueue(self, batch: int) -> None:
        self._launch("measure", batch * self._symbols * THREADS, *self._measured)
        for name, (threads, arrays) in self._stages.items():
            self._launch(name, batch * threads, *arrays, np.int32(batch))

    def accumulate(self, rows: Any, sums: Any, means: Any, batch: int, earlier: int) -> None:
        """`means` becomes the mean of the first `batch` rows and the `earlier` rows that `sums` holds."""
        self._launch("accumulate", sums.size, rows, sums, means, *map(np.int32, (sums.size, batch, earlier)))
