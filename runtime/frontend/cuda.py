"""The front end on a GPU: the kernels of kernels.cu, and their buffers. Work goes to CuPy's current stream."""

from pathlib import Path
from typing import Any

import numpy as np

from runtime.common.stages import Conditioning
from runtime.frontend.reference import INTERVALS, rms_limits
from runtime.models.architecture import EVIDENCE_CHANNELS, EVIDENCE_HIDDEN, STATISTICS, VARIANCE_FLOOR
from runtime.models.weights import Weights

THREADS = 128
KERNELS = ("measure", "tabulate", "project_delay", "project_sine", "pool_evidence", "accumulate")


def kernel_source(weights: Weights) -> str:
    """kernels.cu, behind the macros that specialise it to one model."""
    model, lattice = weights.model, weights.lattice
    whole = {
        "THREADS": (THREADS,),
        "SYMBOLS ANTENNAS PILOTS": model.scene.frame_shape,
        "ROWS COLUMNS VALID": (*lattice.shape, len(lattice.valid)),
        "HIDDEN CHANNELS INTERVALS": (EVIDENCE_HIDDEN, EVIDENCE_CHANNELS, INTERVALS),
        "SELF_NORMALISING": (model.architecture.self_normalising,),
    }
    real = {
        "MEAN_RE MEAN_IM DEVIATION_RE DEVIATION_IM": (*model.scaler.mean, *model.scaler.deviation),
        "LEAST_RMS GREATEST_RMS": rms_limits(model),
        "POWER_FLOOR VARIANCE_FLOOR": (model.architecture.power_floor, VARIANCE_FLOOR),
    }
    macros = [
        f"#define {name} ({kind(value)!r})\n"
        for kind, table in ((int, whole), (float, real))
        for names, values in table.items()
        for name, value in zip(names.split(), values, strict=True)
    ]
    return "".join(macros) + Path(__file__).with_name("kernels.cu").read_text()


class CudaFrontEnd:
    """Turns the first rows of `frames` into those of `statistics`, `projections` and `level`."""

    def __init__(self, cupy: Any, weights: Weights, max_batch: int) -> None:
        lattice, (symbols, antennas, pilots) = weights.lattice, weights.model.scene.frame_shape
        module = cupy.RawModule(code=kernel_source(weights), options=("--std=c++17",))
        self._kernels = {name: module.get_function(name) for name in KERNELS}

        # A raw kernel ignores strides and converts no types, so each array is made exactly as it expects.
        def constant(values: Any, dtype: type) -> Any:
            return cupy.asarray(np.ascontiguousarray(values, dtype))

        def rows(*shape: int, dtype: type = np.float32) -> Any:
            return cupy.zeros((max_batch, *shape), dtype)

        by_sine, by_delay = lattice.matched_filters()
        layers = [part.ravel() for layer in weights.mlp("evidence_encoder", 3) for part in layer]
        rank = np.where(lattice.valid_support, lattice.valid_support.cumsum() - 1, -1)
        self.frames, self.level = rows(symbols, antennas, pilots, dtype=np.complex64), rows(dtype=np.float64)
        self.statistics, self.projections = rows(lattice.size, STATISTICS), rows(len(lattice.valid), symbols, 2)
        self._correction = constant(np.ones((antennas, pilots)), np.complex64)
        self._gain_known = constant([1], np.float32)
        energies, scales, table = rows(symbols, 2, dtype=np.float64), rows(2), rows(INTERVALS + 1, EVIDENCE_CHANNELS)
        partial, places = rows(symbols, antennas, lattice.shape[1], dtype=np.complex64), rows(symbols, lattice.size)
        encoder, valid_rank = constant(np.concatenate(layers), np.float32), constant(rank, np.int32)
        delay_filters, sine_filters = constant(by_delay.T, np.complex64), constant(by_sine, np.complex64)

        self._symbols, self._measured = symbols, (self.frames, self._correction, energies)
        #: Each later kernel's threads a frame, and its arrays.
        self._stages = {
            "tabulate": (INTERVALS + 1, (energies, encoder, self._gain_known, table, scales, self.level)),
            "project_delay": (
                partial.size // max_batch,
                (self.frames, self._correction, scales, delay_filters, partial),
            ),
            "project_sine": (
                symbols * lattice.size,
                (partial, sine_filters, scales, valid_rank, places, self.projections),
            ),
            "pool_evidence": (lattice.size * EVIDENCE_CHANNELS, (places, table, self.statistics)),
        }

    def condition(self, conditioning: Conditioning) -> None:
        """Written into buffers, not passed as arguments, so that it also holds for graphs already captured."""
        self._correction.set(np.ascontiguousarray(conditioning.correction, np.complex64))
        self._gain_known.set(np.array([conditioning.gain_known], np.float32))

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        self._kernels[name]((-(-threads // THREADS),), (THREADS,), arguments)

    def enqueue(self, batch: int) -> None:
        self._launch("measure", batch * self._symbols * THREADS, *self._measured)
        for name, (threads, arrays) in self._stages.items():
            self._launch(name, batch * threads, *arrays, np.int32(batch))

    def accumulate(self, rows: Any, sums: Any, means: Any, batch: int, earlier: int) -> None:
        """`means` becomes the mean of the first `batch` rows and the `earlier` rows that `sums` holds."""
        self._launch("accumulate", sums.size, rows, sums, means, *map(np.int32, (sums.size, batch, earlier)))
