"""The likelihood polish in C. `runtime.estimators.polish` is its reference."""

import ctypes
from ctypes import c_double, c_int, c_void_p
from dataclasses import astuple, fields

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.errors import BackendError
from runtime.estimators.likelihood import offset_grid
from runtime.estimators.polish import Polished, SearchArea
from runtime.estimators.posterior import Quadrature
from runtime.estimators.tuning import TUNING
from runtime.native.structs import (
    CDense,
    CGeometry,
    CProjector,
    Packer,
    Pair,
    Threads,
    address,
    geometry,
    real_matrix,
    struct,
)
from runtime.scene.lattice import Lattice

# fmt: off
_Tuning = struct("Tuning", **{field.name: c_int if field.type is int else c_double for field in fields(TUNING)})
_Likelihood = struct(
    "Likelihood", tuning=_Tuning, projector=CProjector, offset_tests=CDense, offsets=c_void_p, offset_count=c_int,
    spacing=c_double,
)
_Region = struct(
    "Region", geometry=CGeometry, low=Pair, high=Pair, keep_out=c_double, reference_gain=c_double,
    path_loss_exponent=c_double, middle_sine=c_double, middle_delay=c_double, farthest=c_double, area=c_double,
    gain_known=c_int,
)
_Polish = struct(
    "Polish", likelihood=_Likelihood, region=_Region, site_count=c_int, valid_count=c_int, sites=c_void_p,
    sines=c_void_p, delays=c_void_p, valid_positions=c_void_p, prior=c_void_p,
)
_Call = struct(
    "Call", polisher=c_void_p, frames=c_void_p, proposals=c_void_p, count=c_int, group=c_int,
    **dict.fromkeys(Polished._fields, c_void_p),
)
# fmt: on


class NativePolish:
    """Frames must be finite, C-contiguous complex64, and calls must not overlap."""

    def __init__(self, lattice: Lattice, conditioning: Conditioning, threads: Threads) -> None:
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        pack, scene, area = self._pack, lattice.scene, SearchArea(lattice)
        quadrature, (offsets, offset_tests) = Quadrature(scene, conditioning.gain_known), offset_grid(scene.symbols)
        likelihood = _Likelihood(
            tuning=_Tuning(*astuple(TUNING)),
            projector=pack.projector(area.window, conditioning.correction),
            offset_tests=pack.dense(real_matrix(offset_tests)),
            offsets=pack.array(offsets, np.float64),
            offset_count=len(offsets),
            spacing=scene.spacing_wavelengths,
        )
        region = _Region(
            geometry=geometry(scene),
            low=tuple(scene.corners[0]),
            high=tuple(scene.corners[-1]),
            keep_out=scene.keep_out_m,
            reference_gain=scene.reference_gain,
            path_loss_exponent=scene.path_loss_exponent,
            middle_sine=quadrature.middle_sine,
            middle_delay=quadrature.middle_delay,
            farthest=quadrature.farthest_m,
            area=quadrature.area,
            gain_known=conditioning.gain_known,
        )
        self._settings = _Polish(
            likelihood=likelihood,
            region=region,
            site_count=len(area.sites),
            valid_count=len(area.prior),
            sites=pack.array(area.sites, np.int32),
            sines=pack.array(area.window.spatial_sine[area.sites], np.float64),
            delays=pack.array(area.window.delay[area.sites], np.float64),
            valid_positions=pack.array(area.valid_positions, np.float64),
            prior=pack.array(area.prior),
        )
        self._handle = threads.prepare("polish", self._settings, (_Polish, _Call))

    def __call__(self, frames: Array, proposals: Array | None, group: int = 1) -> Polished:
        count, groups = len(frames), len(frames) // group
        shapes = ((groups, 2), (count, frames.shape[1] - 1), groups, groups, groups)
        out = Polished(*(np.empty(shape, np.float32) for shape in shapes))
        call = _Call(self._handle.pointer, address(frames), address(proposals), count, group, *map(address, out))
        if self._library.polish_run(ctypes.byref(call)):
            raise BackendError(f"out of memory while polishing a group of {group} frames")
        return out

    def close(self) -> None:
        self._handle.close()
        self._threads.close()
