"""The delay-angle lattice: its sites, the valid support and the descriptors."""

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene.site import EDGE_TOLERANCE_M, Scene

OVERSAMPLING = 2
WINDOW_MARGIN = 2
SINE_LIMIT = 1 - 1e-5
_AUXILIARY_RANGE_BASELINES = 4
_FEWEST_VALID, _MOST_SITES = 4, 1 << 19
NO_LATTICE = (
    "GeoFrameNet needs a uniform line of two or more antennas, and two or more pilots. For this scene use "
    'model="grid" with polish, or a network trained on a survey'
)


class Lattice:
    """The sites that a network sees: the whole lattice, or a window around the valid support.

    Sites are numbered row by row, a row for each spatial sine and a column for each normalised
    delay. The whole lattice is in the paper's (DFT) order and wraps along the sine axis; a window
    runs from low sine to high and does not wrap. The lattice is flat: it leaves the scene's heights out.
    """

    def __init__(self, scene: Scene, window: bool = False) -> None:
        if not scene.has_lattice:
            raise InputError(NO_LATTICE)
        self.scene = scene = scene.flattened()
        self.wraps = not window
        rows, columns = OVERSAMPLING * scene.antennas, OVERSAMPLING * scene.pilot_span
        # Where the array or the bandwidth resolves little, the lattice is made finer until it samples the region.
        while True:
            self.full_shape, self.sine_step, self.delay_step = (rows, columns), 2 / rows, 1 / columns
            self._place(np.arange(rows), np.arange(columns))
            if len(self.valid) >= _FEWEST_VALID or rows * columns > _MOST_SITES:
                break
            probe = scene.probe_points()
            if np.ptp(scene.spatial_sine(probe)) * rows / 2 < np.ptp(scene.normalised_delay(probe)) * columns:
                rows *= 2
            else:
                columns *= 2
        if not len(self.valid):
            raise InputError("no lattice site falls inside the region: enlarge it, or move it off the direct path")
        if window:
            row, column = np.divmod(self.valid, columns)
            self._place(_span((row + rows // 2) % rows - rows // 2, rows), _span(column, columns))

    def _place(self, rows: Array, columns: Array) -> None:
        scene = self.scene
        self.shape = (len(rows), len(columns))
        self.size = len(rows) * len(columns)
        self.row_sines = 2 * np.fft.fftfreq(self.full_shape[0])[rows]
        self.column_delays = columns * self.delay_step
        #: Each site's number on the whole lattice.
        self.full_index = (rows[:, None] * self.full_shape[1] + columns).ravel()
        self.spatial_sine = np.repeat(self.row_sines, len(columns))
        self.delay = np.tile(self.column_delays, len(rows))
        reach = _AUXILIARY_RANGE_BASELINES * scene.baseline_m
        farthest = scene.link_lengths(scene.corners)[1].max()
        self.position = scene.position(self.spatial_sine, self.delay, max(reach, 2 * farthest))
        longer_than_direct = self.delay * scene.unambiguous_path_m > scene.baseline_m + EDGE_TOLERANCE_M
        self.valid_support = longer_than_direct & scene.admits(self.position)
        self.valid = np.flatnonzero(self.valid_support)
        self.valid_full_index = self.full_index[self.valid]

    @property
    def delay_limits(self) -> tuple[float, float]:
        """The range that a refined delay is kept in, so that its inverse exists."""
        return self.scene.baseline_m / self.scene.unambiguous_path_m + 1e-6, 1 - 1e-7

    def descriptors(self) -> Array:
        """xi: (sites, 7)."""
        scene, sine = self.scene, self.spatial_sine
        return np.column_stack([
            sine,
            np.sqrt(1 - sine**2),
            2 * self.delay - 1,
            (self.position - scene.centre) / scene.half_extent_m,
            np.column_stack(scene.link_lengths(self.position)) / scene.baseline_m,
        ])  # fmt: skip

    def matched_filters(self) -> tuple[Array, Array]:
        """Unit-norm conjugate responses: (rows, antennas) and (columns, pilots)."""
        scene = self.scene
        return (
            scene.antenna_response(self.row_sines).conj() / np.sqrt(scene.antennas),
            scene.pilot_response(self.column_delays).conj() / np.sqrt(scene.pilots),
        )

    def mirrored_filters(self) -> tuple[Array, Array]:
        """The antenna filters about the array's middle (rows, pairs of antennas), and each row's phase (rows,).

        Antennas that mirror each other have conjugate weights, so real weights on their sum and their difference do the
        work with half the products.
        """
        antennas = self.scene.antennas
        phases = np.exp(-1j * np.pi * self.scene.spacing_wavelengths * (antennas - 1) * self.row_sines)
        centred = (self.matched_filters()[0] / phases[:, None])[:, : (antennas + 1) // 2]
        centred[:, antennas // 2 :] /= 2  # the middle antenna of an odd array is paired with itself
        return centred, phases

    def project(self, frames: Array) -> Array:
        """r = v^H X d* / sqrt(M Kp): frames (..., symbols, antennas, pilots) to (..., sites, symbols)."""
        by_sine, by_delay = (matrix.astype(frames.dtype) for matrix in self.matched_filters())
        projected = by_sine @ (frames @ by_delay.T)
        return projected.reshape(*frames.shape[:-2], self.size).swapaxes(-1, -2)

    def sites_of(self, full_index: Array) -> Array:
        """This lattice's numbers for sites of the whole lattice, or -1 for those that it lacks."""
        numbers = np.full(self.full_shape[0] * self.full_shape[1], -1)
        numbers[self.full_index] = np.arange(self.size)
        return numbers[full_index]

    def shifted(self, sites: Array, rows: int, columns: int) -> Array:
        """The site at an offset from each of `sites`, or -1 past the edge."""
        row, column = np.divmod(sites, self.shape[1])
        row, column = (row + rows) % self.shape[0] if self.wraps else row + rows, column + columns
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, -1)

    def halo(self, diagonal: bool = False) -> Array:
        """The valid sites, followed by the invalid sites next to them."""
        steps = [(r, c) for r in (-1, 0, 1) for c in (-1, 0, 1) if diagonal or not (r and c)]
        near = np.concatenate([self.shifted(self.valid, *step) for step in steps])
        return np.concatenate([self.valid, np.setdiff1d(near[near >= 0], self.valid)])


def _span(used: Array, period: int) -> Array:
    """Indices from the least to the greatest used, with a margin, on a periodic axis."""
    first = int(used.min()) - WINDOW_MARGIN
    return np.arange(first, min(int(used.max()) + WINDOW_MARGIN + 1, first + period)) % period
