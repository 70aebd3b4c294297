"""`Beams` as `beams.h` takes them."""

import math
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.common.tuning import path_threshold
from runtime.estimators.beams import Beams
from runtime.estimators.separate.symbols import cfo_grid
from runtime.native.declarations import declared
from runtime.native.structs import Packer, pad_columns, tuning

CBeams, CSymbolFit = declared("Beams"), declared("SymbolFit")


def planar(matrix: Array) -> Array:
    """Each row as its padded real parts, and then its imaginary parts."""
    return np.hstack([pad_columns(matrix.real), pad_columns(matrix.imag)])


def symbol_fit(pack: Packer, symbols: int, mean_removed: bool) -> Any:
    return CSymbolFit(symbols, mean_removed, pack.array(planar(cfo_grid(symbols)[1])))


def packed_beams(pack: Packer, beams: Beams) -> Any:
    scene, waves = beams.scene, beams.waves
    entries, places = scene.antennas * scene.pilots, waves.places.repeat(scene.pilots, axis=0).T
    unit = pad_columns(np.full(entries, 1 / math.sqrt(entries)))
    return CBeams(
        tuning(),
        *scene.frame_shape,
        entries=entries,
        width=len(unit),
        rank=waves.rank,
        unknowns=waves.unknowns,
        spherical=waves.spherical,
        fronts=len(beams.fronts),
        planes=beams.planes,
        delays=len(beams.delays),
        by_delay=pack.array(pad_columns(np.tile(waves.by_delay, scene.antennas))),
        wavenumbers=pack.array(pad_columns(np.tile(waves.wavenumbers, scene.antennas))),
        squares=pack.array(pad_columns(np.sum(places**2, axis=0))),
        places=pack.array(pad_columns(places)),
        unit=pack.array(unit),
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
