"""The paper's sparse Bayesian learning baselines, off-grid and in double precision.

The paper gives only their stopping rules, so they get every advantage that is honest: a dictionary of the
valid sites alone, MacKay's quick updates, and an estimate held inside the region. As in Yang, Xie and Zhang
(2013), the strongest atom moves off the grid by first-order steps.

An atom is an antenna response times a pilot response. So the Gram matrix is the product, entry by entry,
of two small ones, and no iteration works on anything larger than the atoms still alive.
"""

import numpy as np
from scipy.linalg import lapack

from runtime.common.arrays import Array
from runtime.estimators.grid import differential_logits
from runtime.scene import Scene
from runtime.scene.lattice import SINE_LIMIT, Lattice

MOST_ITERATIONS = 200
#: FS-SBL stops after at least this many, once its objective changes by less than this share.
LEAST_ITERATIONS, TOLERANCE = 10, 1e-3
#: An atom whose variance is below this share of the noise's, and of the strongest atom's, is dropped.
_PRUNE = 1e-2
_LEAST_NOISE = 1e-8


class _Dictionary:
    """The living atoms, with their Gram matrix and their products with the data (symbols, antennas, pilots)."""

    def __init__(self, lattice: Lattice, data: Array) -> None:
        self._lattice, self._data = lattice, data
        self.home = np.column_stack([lattice.spatial_sine, lattice.delay])[lattice.valid]
        self.place = self.home.copy()
        self._by_antenna, self._by_pilot = self.factors(self.place)
        self.gram = (self._by_antenna.conj() @ self._by_antenna.T) * (self._by_pilot.conj() @ self._by_pilot.T)
        self.matched = lattice.project(data)[lattice.valid]

    def factors(self, place: Array) -> tuple[Array, Array]:
        scene = self._lattice.scene
        by_antenna, by_pilot = scene.antenna_response(place[..., 0]), scene.pilot_response(place[..., 1])
        return by_antenna / np.sqrt(scene.antennas), by_pilot / np.sqrt(scene.pilots)

    def keep(self, alive: Array) -> None:
        self.home, self.place, self.matched = self.home[alive], self.place[alive], self.matched[alive]
        self._by_antenna, self._by_pilot = self._by_antenna[alive], self._by_pilot[alive]
        self.gram = self.gram[np.ix_(alive, alive)]

    def _products(self, by_antenna: Array, by_pilot: Array) -> tuple[Array, Array]:
        """One separable vector's inner products with the data, and with every atom."""
        with_atoms = (self._by_antenna @ by_antenna.conj()) * (self._by_pilot @ by_pilot.conj())
        return self._data @ by_pilot.conj() @ by_antenna.conj(), with_atoms

    def move(self, atom: int, means: Array) -> None:
        """A Gauss-Newton step on what distant atoms leave unexplained. Near ones share its tag, and then die."""
        scene, steps = self._lattice.scene, np.array([self._lattice.sine_step, self._lattice.delay_step])
        distant = means * np.any(np.abs(self.home - self.home[atom]) > 2.5 * steps, axis=1)[:, None]

        def unexplained(by_antenna: Array, by_pilot: Array) -> Array:
            with_data, with_atoms = self._products(by_antenna, by_pilot)
            return with_data - with_atoms @ distant

        v, d = self._by_antenna[atom], self._by_pilot[atom]
        sine_slope = 2j * np.pi * scene.spacing_wavelengths * (np.arange(scene.antennas) - (scene.antennas - 1) / 2)
        delay_slope = -2j * np.pi * (np.arange(scene.pilots) - (scene.pilots - 1) / 2)
        symbols = unexplained(v, d)
        pulls = [np.vdot(symbols, unexplained(*pair)).real for pair in ((sine_slope * v, d), (v, delay_slope * d))]
        stiffness = np.array([np.mean(np.abs(slope) ** 2) for slope in (sine_slope, delay_slope)])
        step = pulls / (stiffness * max(np.vdot(symbols, symbols).real, 1e-300))
        self.place[atom] = np.clip(self.place[atom] + step, self.home[atom] - steps, self.home[atom] + steps)
        self._by_antenna[atom], self._by_pilot[atom] = self.factors(self.place[atom])
        self.matched[atom], self.gram[atom] = self._products(self._by_antenna[atom], self._by_pilot[atom])
        self.gram[:, atom] = self.gram[atom].conj()


class Sbl:
    """FS-SBL learns from the first symbol alone, and MMV-SBL from them all. Both then detect differentially."""

    def __init__(self, scene: Scene, first_symbol: bool) -> None:
        self._lattice, self._first_symbol = Lattice(scene, window=True), first_symbol
        #: How many the last frame took.
        self.iterations = 0

    def _learn(self, data: Array) -> tuple[_Dictionary, int]:
        """`data` has unit mean power. Returns the dictionary and its strongest atom."""
        atoms, (symbols, entries) = _Dictionary(self._lattice, data), (len(data), data[0].size)
        variance, noise, objective = np.mean(np.abs(atoms.matched) ** 2, axis=1) / 4, 0.5, np.inf
        for self.iterations in range(1, MOST_ITERATIONS + 1):
            root = np.sqrt(variance / noise)
            factor = lapack.zpotrf(np.eye(len(root)) + root[:, None] * atoms.gram * root, lower=1)[0]
            inverse = lapack.ztrtri(factor, lower=1)[0]
            means = root[:, None] * (inverse.conj().T @ (inverse @ (root[:, None] * atoms.matched)))
            determined = np.maximum(1 - np.sum(inverse.real**2 + inverse.imag**2, axis=0), 1e-12)
            explained = np.vdot(atoms.matched, means).real
            log_determinant = entries * np.log(noise) + 2 * np.log(factor.diagonal().real).sum()
            before, objective = objective, symbols * log_determinant + (data.size - explained) / noise

            residual = data.size - 2 * explained + np.vdot(means, atoms.gram @ means).real
            noise = max(residual / (symbols * (entries - determined.sum())), _LEAST_NOISE)
            variance = np.mean(np.abs(means) ** 2, axis=1) / determined
            atoms.move(int(variance.argmax()), means)
            alive = variance >= _PRUNE * min(noise, variance.max())
            atoms.keep(alive)
            variance = variance[alive]
            settled = self.iterations >= LEAST_ITERATIONS and abs(objective - before) <= TOLERANCE * abs(before)
            if self._first_symbol and settled:
                break
        return atoms, int(variance.argmax())

    def __call__(self, frame: Array) -> tuple[Array, Array]:
        """One frame's position and bits."""
        scene, frame = self._lattice.scene, frame.astype(complex)
        data = frame[:1] if self._first_symbol else frame
        atoms, strongest = self._learn(data / np.sqrt(np.mean(np.abs(data) ** 2)))
        by_antenna, by_pilot = atoms.factors(place := atoms.place[strongest])
        position = scene.position(
            np.clip(place[0], -SINE_LIMIT, SINE_LIMIT), np.clip(place[1], *self._lattice.delay_limits)
        )
        bits = differential_logits(frame @ by_pilot.conj() @ by_antenna.conj()) > 0
        return np.clip(position, scene.corners[0], scene.corners[-1]), bits.astype(np.uint8)
