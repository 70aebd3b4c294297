"""The delay-angle lattice: its sites, the valid support and the descriptors."""

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene.site import EDGE_TOLERANCE_M, Scene

#: The lattice starts with this many rows for each antenna, and this many columns for each pilot of the span.
OVERSAMPLING = 2
#: A window reaches this many sites beyond the valid support, on each side.
WINDOW_MARGIN = 2
#: A refined spatial sine is kept within this of 0, so that the cosine sqrt(1 - sine^2) has a finite slope.
SINE_LIMIT = 1 - 1e-5
#: A refined normalised delay is kept this far above that of the direct path.
_ABOVE_DIRECT = 1e-6
#: A refined normalised delay is kept this far below 1, where it wraps.
_BELOW_WRAP = 1e-7
#: Sites outside the region need a finite position too. Their range is capped at this many baselines, or at twice the
#: range of the region's farthest corner if that is more.
_AUXILIARY_RANGE_BASELINES = 4
#: The lattice is made finer until it has this many valid sites.
_FEWEST_VALID = 4
#: A lattice with more sites than this is made no finer.
_MOST_SITES = 1 << 19
#: The error message for a scene that has no lattice.
NO_LATTICE = (
    "GeoFrameNet needs a uniform line of two or more antennas, and two or more pilots. For this scene use "
    'model="grid" with polish, or a network trained on a survey'
)


class Lattice:
    """A grid over spatial sine and normalised delay, whose points are called sites: all of it, or a window of it.

    Sites are numbered row by row, a row for each spatial sine and a column for each normalised delay. A site is valid
    if its position is one where the tag may stand, and the valid sites are the valid support.

    The whole lattice is in the paper's (DFT) order and wraps along the sine axis. A window is the block around the
    valid support: it runs from low sine to high and does not wrap. The lattice leaves the scene's heights out.
    """

    def __init__(self, scene: Scene, window: bool = False) -> None:
        if not scene.has_lattice:
            raise InputError(NO_LATTICE)
        scene = scene.flattened()
        self.scene = scene
        #: Whether the last row is next to the first.
        self.wraps = not window
        rows = OVERSAMPLING * scene.antennas
        columns = OVERSAMPLING * scene.pilot_span
        # Where the array or the bandwidth resolves little, the lattice is made finer until it samples the region.
        while True:
            #: The (rows, columns) of the whole lattice.
            self.full_shape = (rows, columns)
            #: The spatial sine from one row to the next.
            self.sine_step = 2 / rows
            #: The normalised delay from one column to the next.
            self.delay_step = 1 / columns
            self._place(np.arange(rows), np.arange(columns))
            if len(self.valid) >= _FEWEST_VALID or rows * columns > _MOST_SITES:
                break
            probe = scene.probe_points()
            rows_in_region = np.ptp(scene.spatial_sine(probe)) * rows / 2
            columns_in_region = np.ptp(scene.normalised_delay(probe)) * columns
            if rows_in_region < columns_in_region:
                rows *= 2
            else:
                columns *= 2
        if not len(self.valid):
            raise InputError("no lattice site falls inside the region: enlarge it, or move it off the direct path")
        if window:
            row, column = np.divmod(self.valid, columns)
            signed_row = (row + rows // 2) % rows - rows // 2  # in DFT order, the upper half has negative sines
            self._place(_span(signed_row, rows), _span(column, columns))

    def _place(self, rows: Array, columns: Array) -> None:
        """Take these rows and columns of the whole lattice, and work out each site's position and validity."""
        scene = self.scene
        #: The (rows, columns) of this lattice.
        self.shape = (len(rows), len(columns))
        #: The number of sites.
        self.size = len(rows) * len(columns)
        #: (rows,) each row's spatial sine.
        self.row_sines = 2 * np.fft.fftfreq(self.full_shape[0])[rows]
        #: (columns,) each column's normalised delay.
        self.column_delays = columns * self.delay_step
        #: (sites,) each site's number on the whole lattice.
        self.full_index = (rows[:, None] * self.full_shape[1] + columns).ravel()
        #: (sites,) each site's spatial sine.
        self.spatial_sine = np.repeat(self.row_sines, len(columns))
        #: (sites,) each site's normalised delay.
        self.delay = np.tile(self.column_delays, len(rows))

        _, corner_ranges = scene.link_lengths(scene.corners)
        range_limit_m = max(_AUXILIARY_RANGE_BASELINES * scene.baseline_m, 2 * corner_ranges.max())
        #: (sites, 2) each site's position, in metres.
        self.position = scene.position(self.spatial_sine, self.delay, range_limit_m)

        longer_than_direct = self.delay * scene.unambiguous_path_m > scene.baseline_m + EDGE_TOLERANCE_M
        #: (sites,) whether each site is valid.
        self.valid_support = longer_than_direct & scene.admits(self.position)
        #: (valid sites,) their numbers on this lattice.
        self.valid = np.flatnonzero(self.valid_support)
        #: (valid sites,) their numbers on the whole lattice.
        self.valid_full_index = self.full_index[self.valid]

    @property
    def delay_limits(self) -> tuple[float, float]:
        """The range that a refined normalised delay is kept in, so that it gives a position."""
        direct_delay = self.scene.baseline_m / self.scene.unambiguous_path_m
        return direct_delay + _ABOVE_DIRECT, 1 - _BELOW_WRAP

    def descriptors(self) -> Array:
        """The paper's xi, which tells the network the geometry of each site: (sites, 7)."""
        scene = self.scene
        sine = self.spatial_sine
        cosine = np.sqrt(1 - sine**2)
        centred_delay = 2 * self.delay - 1
        centred_position = (self.position - scene.centre) / scene.half_extent_m
        links_in_baselines = np.column_stack(scene.link_lengths(self.position)) / scene.baseline_m
        return np.column_stack([sine, cosine, centred_delay, centred_position, links_in_baselines])

    def matched_filters(self) -> tuple[Array, Array]:
        """The unit-norm matched filter of each row (rows, antennas), and of each column (columns, pilots)."""
        scene = self.scene
        by_sine = scene.antenna_response(self.row_sines).conj() / np.sqrt(scene.antennas)
        by_delay = scene.pilot_response(self.column_delays).conj() / np.sqrt(scene.pilots)
        return by_sine, by_delay

    def mirrored_filters(self) -> tuple[Array, Array]:
        """The rows' filters with their phase centre at the array's middle, for half of the antennas.

        Antennas that mirror each other then have conjugate weights, so real weights on their sum and their difference
        do the work with half the products. Returns those filters (rows, pairs of antennas), and the phase factor
        (rows,) that moves each row's output back to the first antenna.
        """
        antennas = self.scene.antennas
        pairs = (antennas + 1) // 2
        by_sine, _ = self.matched_filters()
        phases = np.exp(-1j * np.pi * self.scene.spacing_wavelengths * (antennas - 1) * self.row_sines)
        centred = (by_sine / phases[:, None])[:, :pairs]
        centred[:, antennas // 2 :] /= 2  # the middle antenna of an odd array is paired with itself
        return centred, phases

    def project(self, frames: Array) -> Array:
        """Apply every site's matched filter: frames (..., symbols, antennas, pilots) to (..., sites, symbols).

        For a symbol X, a site with steering vector v and pilot response d gives r = v^H X d* / sqrt(antennas pilots).
        """
        by_sine, by_delay = (matrix.astype(frames.dtype) for matrix in self.matched_filters())
        projected = by_sine @ (frames @ by_delay.T)
        return projected.reshape(*frames.shape[:-2], self.size).swapaxes(-1, -2)

    def sites_of(self, full_index: Array) -> Array:
        """This lattice's numbers for sites of the whole lattice, or -1 for those that it lacks."""
        numbers = np.full(self.full_shape[0] * self.full_shape[1], -1)
        numbers[self.full_index] = np.arange(self.size)
        return numbers[full_index]

    def shifted(self, sites: Array, rows: int, columns: int) -> Array:
        """The site that is so many rows and columns on from each of `sites`, or -1 past the edge."""
        row_count, column_count = self.shape
        row, column = np.divmod(sites, column_count)
        row = row + rows
        column = column + columns
        if self.wraps:
            row = row % row_count
        inside = (row >= 0) & (row < row_count) & (column >= 0) & (column < column_count)
        return np.where(inside, row * column_count + column, -1)

    def halo(self, diagonal: bool = False) -> Array:
        """The valid sites, followed by the invalid sites next to them. `diagonal` counts diagonal neighbours too."""
        steps = [(-1, 0), (1, 0), (0, -1), (0, 1)]
        if diagonal:
            steps += [(-1, -1), (-1, 1), (1, -1), (1, 1)]
        neighbours = np.concatenate([self.shifted(self.valid, rows, columns) for rows, columns in steps])
        invalid_neighbours = np.setdiff1d(neighbours[neighbours >= 0], self.valid)
        return np.concatenate([self.valid, invalid_neighbours])


def _span(used: Array, period: int) -> Array:
    """The indices from the least used to the greatest, with a margin, on an axis that wraps. None comes twice."""
    first = int(used.min()) - WINDOW_MARGIN
    end = int(used.max()) + WINDOW_MARGIN + 1
    return np.arange(first, min(end, first + period)) % period
