"""The front end on a GPU: compiles the kernels of kernels.cu, owns their buffers, and launches them.

`reference.py` describes the steps. Work goes to CuPy's current stream. Each buffer that depends on the frames is
allocated once, with a row for each frame of the largest batch, and a smaller batch uses the first rows.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.frontend.reference import INTERVALS, rms_limits
from runtime.models.architecture import EVIDENCE_CHANNELS, EVIDENCE_HIDDEN, STATISTICS, VARIANCE_FLOOR
from runtime.models.weights import Weights
from runtime.scene import Scene

#: The `cupy` module. It is passed in and not imported, since a machine with no GPU does not have it.
Cupy = Any
#: A `cupy.ndarray`: an array in the GPU's memory.
DeviceArray = Any

#: The threads in each block, for every kernel.
THREADS = 128
#: The kernels that kernels.cu defines.
KERNELS = ("measure", "tabulate", "project_delay", "project_sine", "pool_evidence", "accumulate")


def cuda_source(path: Path, scene: Scene, integers: Mapping[str, int], reals: Mapping[str, float]) -> str:
    """The source to compile for a file of kernels: a `#define` for each macro, then common.cu, then the file.

    `integers` and `reals` give the macros by name. THREADS, SYMBOLS, ANTENNAS and PILOTS are always defined.
    """
    symbols, antennas, pilots = scene.frame_shape
    integers = {"THREADS": THREADS, "SYMBOLS": symbols, "ANTENNAS": antennas, "PILOTS": pilots, **integers}
    macros = [f"#define {name} ({int(value)!r})\n" for name, value in integers.items()]
    macros += [f"#define {name} ({float(value)!r})\n" for name, value in reals.items()]
    common = Path(__file__).with_name("common.cu").read_text()
    return "".join(macros) + common + path.read_text()


def kernel_source(weights: Weights) -> str:
    """The source of kernels.cu, specialised for one model's sizes and scaling."""
    model = weights.model
    rows, columns = weights.lattice.shape
    integers = {
        "ROWS": rows,
        "COLUMNS": columns,
        "VALID": len(weights.lattice.valid),
        "HIDDEN": EVIDENCE_HIDDEN,
        "CHANNELS": EVIDENCE_CHANNELS,
        "INTERVALS": INTERVALS,
        "SELF_NORMALISING": model.architecture.self_normalising,
    }
    least_rms, greatest_rms = rms_limits(model)
    reals = {
        "MEAN_RE": model.scaler.mean[0],
        "MEAN_IM": model.scaler.mean[1],
        "DEVIATION_RE": model.scaler.deviation[0],
        "DEVIATION_IM": model.scaler.deviation[1],
        "LEAST_RMS": least_rms,
        "GREATEST_RMS": greatest_rms,
        "POWER_FLOOR": model.architecture.power_floor,
        "VARIANCE_FLOOR": VARIANCE_FLOOR,
    }
    return cuda_source(Path(__file__).with_name("kernels.cu"), model.scene, integers, reals)


class CudaKernels:
    """The base of each stage that is written in CUDA: it compiles a source, allocates buffers and launches kernels.

    A raw kernel ignores strides and converts no types, so each buffer must be contiguous and of the type it declares.
    """

    #: These launches may be recorded in a CUDA graph and replayed.
    uses_graphs = True

    def __init__(self, cupy: Cupy, source: str, names: tuple[str, ...], max_batch: int) -> None:
        module = cupy.RawModule(code=source, options=("--std=c++17",))
        self._kernels = {name: module.get_function(name) for name in names}
        self._cupy = cupy
        self._max_batch = max_batch

    def capturable(self, batch: int) -> bool:
        """Whether a CUDA graph can record the work for a batch of this size, as it always can for plain launches."""
        return True

    def _constant(self, values: ArrayLike, dtype: type) -> DeviceArray:
        """Copy values that all frames share to a new buffer on the GPU."""
        on_host: Array = np.ascontiguousarray(values, dtype)
        # `cupy.asarray` would do the same, but would leave its staging memory in CuPy's pinned pool.
        buffer = self._cupy.zeros(on_host.shape, dtype)
        buffer.set(on_host)
        return buffer

    def _rows(self, *shape: int, dtype: type = np.float32) -> DeviceArray:
        """Allocate zeros on the GPU, with a row for each frame of the largest batch: (max_batch, *shape)."""
        return self._cupy.zeros((self._max_batch, *shape), dtype)

    def _launch(self, name: str, threads: int, *arguments: DeviceArray | np.int32) -> None:
        """Queue a kernel on `threads` threads, rounded up to whole blocks."""
        blocks = (threads + THREADS - 1) // THREADS
        self._kernels[name]((blocks,), (THREADS,), arguments)


class CudaFrontEnd(CudaKernels):
    """Computes a GeoFrameNet's inputs on the GPU, as `ReferenceFrontEnd` does on the host.

    `enqueue` reads the buffer `frames`, and fills the buffers `statistics`, `projections` and `level`.
    """

    def __init__(self, cupy: Cupy, weights: Weights, frames: DeviceArray) -> None:
        super().__init__(cupy, kernel_source(weights), KERNELS, len(frames))
        lattice = weights.lattice
        symbols, antennas, pilots = weights.model.scene.frame_shape
        antenna_pairs = (antennas + 1) // 2
        columns = lattice.shape[1]
        self._symbols = symbols
        self._sites = lattice.size
        self._delay_threads_per_frame = symbols * antenna_pairs * columns

        #: The input: complex64 (max_batch, symbols, antennas, pilots).
        self.frames = frames
        #: Each frame's RMS after correction. It is not finite if the frame is not.
        self.level = self._rows(dtype=np.float64)
        #: The evidence at each site, pooled over the symbols.
        self.statistics = self._rows(lattice.size, STATISTICS)
        #: The matched filter's output r at each valid site, as (re, im).
        self.projections = self._rows(len(lattice.valid), symbols, 2)

        #: The factor that undoes the radio's calibration and gain. `condition` sets it.
        self.correction = self._constant(np.ones((antennas, pilots)), np.complex64)
        #: 1 if the radio's gain is known, and 0 if not. `condition` sets it.
        self._gain_known = self._constant([1], np.float32)

        #: Each corrected symbol's energy, before and after it is standardised.
        self._energies = self._rows(symbols, 2, dtype=np.float64)
        #: Each frame's scaling factor, and the |r| at which its evidence table ends.
        self._scales = self._rows(2)
        #: The evidence encoder's output at each knot.
        self._table = self._rows(INTERVALS + 1, EVIDENCE_CHANNELS)
        #: The delay filters' outputs, as the sum and the difference of each two antennas that mirror each other.
        self._folded = self._rows(symbols, antenna_pairs, 2, columns, dtype=np.complex64)
        #: Where each |r| falls in the evidence table, as a fractional index.
        self._places = self._rows(symbols, lattice.size)

        parameters = []
        for layer in weights.mlp("evidence_encoder", layers=3):
            parameters += [layer.weight.ravel(), layer.bias.ravel()]
        #: The evidence encoder: each layer's weights (inputs, outputs), followed by its bias.
        self._encoder = self._constant(np.concatenate(parameters), np.float32)

        valid_rank = np.where(lattice.valid_support, lattice.valid_support.cumsum() - 1, -1)
        #: (sites,): each site's index among the valid sites, or -1 if it is not one.
        self._valid_rank = self._constant(valid_rank, np.int32)

        _, delay_filters = lattice.matched_filters()
        sine_filters, sine_phases = lattice.mirrored_filters()
        #: (pilots, lattice columns): the matched filter for each delay.
        self._delay_filters = self._constant(delay_filters.T, np.complex64)
        #: (lattice rows, antenna pairs): the matched filter for each spatial sine, phased about the array's middle.
        self._sine_filters = self._constant(sine_filters, np.complex64)
        #: (lattice rows,): the phasors that move that phase reference back to the first antenna.
        self._sine_phases = self._constant(sine_phases, np.complex64)

    def condition(self, conditioning: Conditioning) -> None:
        """Set the radio's correction, and whether its gain is known.

        Both are written into buffers, and not passed by value, so CUDA graphs that are already recorded see them too.
        """
        self.correction.set(np.ascontiguousarray(conditioning.correction, np.complex64))
        self._gain_known.set(np.array([conditioning.gain_known], np.float32))

    def enqueue(self, batch: int) -> None:
        """Queue the front end's kernels for the first `batch` frames."""
        frame_count = np.int32(batch)
        self._launch(
            "measure",
            batch * self._symbols * THREADS,  # a block for each symbol
            self.frames,
            self.correction,
            self._energies,  # output
        )
        self._launch(
            "tabulate",
            batch * (INTERVALS + 1),  # a thread for each knot
            self._energies,
            self._encoder,
            self._gain_known,
            self._table,  # output
            self._scales,  # output
            self.level,  # output
            frame_count,
        )
        self._launch(
            "project_delay",
            batch * self._delay_threads_per_frame,  # a thread for each symbol, antenna pair and delay
            self.frames,
            self.correction,
            self._scales,
            self._delay_filters,
            self._folded,  # output
            frame_count,
        )
        self._launch(
            "project_sine",
            batch * self._symbols * self._sites,  # a thread for each symbol and site
            self._folded,
            self._sine_filters,
            self._sine_phases,
            self._scales,
            self._valid_rank,
            self._places,  # output
            self.projections,  # output
            frame_count,
        )
        self._launch(
            "pool_evidence",
            batch * self._sites * EVIDENCE_CHANNELS,  # a thread for each site and channel
            self._places,
            self._table,
            self.statistics,  # output
            frame_count,
        )

    def accumulate(self, rows: DeviceArray, sums: DeviceArray, means: DeviceArray, batch: int, earlier: int) -> None:
        """Queue an update of a running mean over frames, which fusion needs for a group that spans several batches.

        `sums` (float64) holds the sum of `earlier` rows, and is ignored if there were none. The first `batch` of `rows`
        (float32) are added to it, and `means` (float32) becomes the mean of them all. Both have the size of one row.
        """
        width = sums.size
        self._launch("accumulate", width, rows, sums, means, np.int32(width), np.int32(batch), np.int32(earlier))
