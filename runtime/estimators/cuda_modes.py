"""The polish's passes over the whole frame on a GPU: the kernels of modes.cu, and their buffers."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from runtime.estimators.leftover import energy_threshold, path_threshold, strength_threshold
from runtime.estimators.polish import SearchArea
from runtime.estimators.tuning import TUNING
from runtime.frontend.cuda import THREADS, CudaFrontEnd, CudaKernels, cuda_source
from runtime.scene.lattice import Lattice
from runtime.scene.response import centred_pilots

KERNELS = ("delay_beams", "scan_sites", "sow_seeds", "fitted_away", "climb", "tag_channel", "project_channels", "judge")
SEEDS = TUNING.proposed_seeds + TUNING.scanned_seeds
#: The size of the kernels' `Mode`, in doubles.
MODE_DOUBLES = 11


def modes_source(area: SearchArea, suppressed: bool) -> str:
    scene, rows_and_columns = area.window.scene, area.window.full_shape
    tuning = {name.upper(): value for name, value in asdict(TUNING).items()}
    whole = {name: value for name, value in tuning.items() if isinstance(value, int)} | {
        "ROWS COLUMNS": rows_and_columns,
        "VALID SEARCHED WINDOW_COLUMNS": (len(area.prior), len(area.sites), area.window.shape[1]),
        "PILOT_SPAN SUPPRESSED": (scene.pilot_span, suppressed),
    }
    real = {name: value for name, value in tuning.items() if isinstance(value, float)} | {
        "SPACING PILOT_VARIANCE": (scene.spacing_wavelengths, centred_pilots(scene).var()),
        "PATH_THRESHOLD": path_threshold(scene),
        "WINDOW_THRESHOLD": energy_threshold(scene.symbols, len(area.sites)),
        "WHOLE_THRESHOLD": strength_threshold(scene.symbols, int(np.prod(rows_and_columns))),
    }
    return cuda_source(Path(__file__).with_name("modes.cu"), scene, whole, real)


class CudaModes(CudaKernels):
    """Fills the first rows of `modes`, `signs` and `leftover`, from the frames and the network's posterior."""

    def __init__(self, cupy: Any, lattice: Lattice, front: CudaFrontEnd, posterior: Any, static: Any | None) -> None:
        area, whole, rows, constant = SearchArea(lattice), Lattice(lattice.scene), self._rows, self._constant
        super().__init__(cupy, modes_source(area, static is not None), KERNELS, len(posterior))
        (symbols, antennas, pilots), window = lattice.scene.frame_shape, area.window
        self.modes, self.signs, self.leftover = (
            rows(SEEDS, MODE_DOUBLES, dtype=float),
            rows(SEEDS, symbols),
            rows(4, dtype=float),
        )
        by_sine, by_delay = (
            constant(each, np.complex64) for each in (whole.matched_filters()[0], whole.matched_filters()[1].T)
        )
        beams, scans, energies, removed, channels, filters = (
            rows(*shape, dtype=np.complex64)
            for shape in [
                (symbols, antennas, whole.shape[1]),
                *[(whole.size,)] * 2,
                *[(2, antennas * pilots)] * 2,
                (SEEDS, antennas * pilots),
            ]
        )
        sites, indices = (
            constant(area.whole_lattice_order(), np.int32),
            constant(centred_pilots(lattice.scene), np.float32),
        )
        places = (
            constant(area.sites, np.int32),
            *(constant(each[area.sites], float) for each in (window.spatial_sine, window.delay)),
        )
        frames = (front.frames, front.correction, front.level)
        self._stages = [
            ("delay_beams", beams.size // len(posterior), (*frames, by_delay, beams), True),
            ("scan_sites", whole.size, (beams, by_sine, scans), True),
            ("sow_seeds", 1, (posterior, scans, sites, *places, self.modes), True),
            *[("fitted_away", 1, (static, front.correction, indices, removed), True)] * (static is not None),
            ("climb", SEEDS * THREADS, (*frames, removed, indices, filters, self.modes, self.signs), False),
            (
                "tag_channel",
                THREADS,
                (*frames, removed, indices, self.modes, self.signs, channels, self.leftover),
                False,
            ),
            ("project_channels", whole.size, (channels, by_sine, by_delay, energies), True),
            ("judge", 1, (scans, energies, sites, self.modes, self.leftover), True),
        ]

    def enqueue(self, batch: int) -> None:
        self._launch_all(self._stages, batch)
