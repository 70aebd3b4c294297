"""The C structures that several kernels share: the array's beams (`beams.h`) and the fit of symbols (`symbols.h`).

Their arrays are held by a `Packer`, which must live as long as the structures are used.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.separate.symbols import cfo_grid
from runtime.estimators.tuning import path_threshold
from runtime.native.declarations import CStruct, declared
from runtime.native.structs import PAD, Packer, pad_columns
from runtime.polish.native.tuning import tuning
from runtime.scene.response import Waves

CBeams = declared("Beams")
CSymbolFit = declared("SymbolFit")
_Table = declared("Table")


def planar(matrix: Array) -> Array:
    """A complex matrix in planar form: each row's real parts, then its imaginary parts, both padded with zeros."""
    return np.hstack([pad_columns(matrix.real), pad_columns(matrix.imag)])


def symbol_fit(pack: Packer, symbols: int, mean_removed: bool) -> CStruct:
    """The settings for fitting a tag's symbols. `mean_removed` says that suppression took away the frame's mean."""
    _, cfo_tests = cfo_grid(symbols)
    return CSymbolFit(count=symbols, mean_removed=mean_removed, cfo_tests=pack.array(planar(cfo_tests)))


def _table(pack: Packer, waves: Waves) -> CStruct:
    """Lay out a channel's entries as a table in which a column belongs to one antenna, and its pilots run down it.

    The columns fill whole SIMD vectors. Where the array fits into them several times, each antenna has that many
    columns, and its pilots are dealt out among them in turn.
    """
    _, antennas, pilots = waves.scene.frame_shape
    columns = math.ceil(antennas / PAD) * PAD
    copies = columns // antennas
    pilot_row, pilot_copy = np.divmod(np.arange(pilots), copies)
    # (antennas, pilots) each entry's index in the flattened table.
    slots = pilot_row * columns + pilot_copy * antennas + np.arange(antennas)[:, None]
    size = (int(pilot_row[-1]) + 1) * columns

    # Both of these stay zero where the table has no entry.
    by_delay = np.zeros(size)
    by_delay[slots] = waves.by_delay
    unit = np.zeros(size)
    unit[slots] = 1 / math.sqrt(slots.size)

    # (rank, columns) the offset of each column's antenna from the middle of the array.
    places = pad_columns(np.tile(waves.places.T, copies))
    # Beam squint: a pilot's wavenumber is the mean wavenumber, plus this slope times the pilot's `by_delay`.
    (squint,), *_ = np.linalg.lstsq(waves.by_delay[:, None], waves.wavenumbers, rcond=None)
    return _Table(
        columns=columns,
        size=size,
        slots=pack.array(slots, np.int32),
        by_delay=pack.array(by_delay),
        unit=pack.array(unit),
        places=pack.array(places),
        squares=pack.array(np.sum(places**2, axis=0)),
        wavenumber=waves.wavenumbers.mean(),
        squint=squint,
    )


def packed_beams(pack: Packer, beams: Beams) -> CStruct:
    """The `Beams` structure of `beams.h`: a frame's sizes, the array manifold, and the beams' matched filters."""
    scene = beams.scene
    waves = beams.waves
    # (padded entries,) the phase that a normalised delay of 1 gives each entry, in radians.
    by_delay = pad_columns(np.tile(waves.by_delay, scene.antennas))
    return CBeams(
        tuning=tuning(),
        symbols=scene.symbols,
        antennas=scene.antennas,
        pilots=scene.pilots,
        entries=scene.antennas * scene.pilots,
        width=len(by_delay),
        rank=waves.rank,
        unknowns=waves.unknowns,
        spherical=waves.spherical,
        fronts=len(beams.fronts),
        planes=beams.planes,
        delays=len(beams.delays),
        table=_table(pack, waves),
        by_delay=pack.array(by_delay),
        by_antenna=pack.array(beams.by_antenna, np.complex64),
        to_antenna=pack.array(beams.to_antenna, np.complex64),
        by_pilot=pack.array(planar(beams.by_pilot)),
        to_pilot=pack.array(planar(beams.to_pilot)),
        front_paths=pack.array(beams.fronts, np.float64),
        cells=tuple(waves.cells),
        steps=tuple(beams.steps),
        loss_exponent=scene.path_loss_exponent,
        sharpest=1 / scene.keep_out_m,  # the curvature of a wave from the nearest that a tag may stand
        path_threshold=path_threshold(scene.resolution_cells),
    )
