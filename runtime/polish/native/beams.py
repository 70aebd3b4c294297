"""`Beams` as `beams.h` takes them."""

import math
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.separate.symbols import cfo_grid
from runtime.estimators.tuning import path_threshold
from runtime.native.declarations import declared
from runtime.native.structs import PAD, Packer, pad_columns
from runtime.polish.native.tuning import tuning
from runtime.scene.response import Waves

CBeams, CSymbolFit, _Table = map(declared, ("Beams", "SymbolFit", "Table"))


def planar(matrix: Array) -> Array:
    """Each row as its padded real parts, and then its imaginary parts."""
    return np.hstack([pad_columns(matrix.real), pad_columns(matrix.imag)])


def symbol_fit(pack: Packer, symbols: int, mean_removed: bool) -> Any:
    return CSymbolFit(symbols, mean_removed, pack.array(planar(cfo_grid(symbols)[1])))


def _table(pack: Packer, waves: Waves) -> Any:
    antennas, pilots = waves.scene.frame_shape[1:]
    columns = antennas + -antennas % PAD
    copies = columns // antennas
    rows, copy = np.divmod(np.arange(pilots), copies)
    slots = rows * columns + copy * antennas + np.arange(antennas)[:, None]
    by_delay, unit = np.zeros((2, (rows[-1] + 1) * columns))
    by_delay[slots], unit[slots] = waves.by_delay, 1 / math.sqrt(slots.size)
    places = pad_columns(np.tile(waves.places.T, copies))
    return _Table(
        columns=columns,
        size=len(unit),
        slots=pack.array(slots, np.int32),
        by_delay=pack.array(by_delay),
        unit=pack.array(unit),
        places=pack.array(places),
        squares=pack.array(np.sum(places**2, axis=0)),
        wavenumber=waves.wavenumbers.mean(),
        squint=np.linalg.lstsq(waves.by_delay[:, None], waves.wavenumbers, rcond=None)[0][0],
    )


def packed_beams(pack: Packer, beams: Beams) -> Any:
    scene, waves = beams.scene, beams.waves
    by_delay = pad_columns(np.tile(waves.by_delay, scene.antennas))
    return CBeams(
        tuning(),
        *scene.frame_shape,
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
        sharpest=1 / scene.keep_out_m,
        path_threshold=path_threshold(scene.resolution_cells),
    )
