"""The likelihood polish in C. `runtime.estimators.polish` is its reference."""

import ctypes
from ctypes import c_double, c_int, c_void_p
from dataclasses import astuple
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Outputs, Room
from runtime.errors import BackendError
from runtime.estimators.leftover import energy_threshold, path_threshold, strength_threshold
from runtime.estimators.polish import Polished, SearchArea
from runtime.estimators.posterior import Quadrature
from runtime.estimators.symbols import offset_grid
from runtime.estimators.tuning import TUNING
from runtime.native.structs import (
    PAD,
    CDense,
    CGeometry,
    CProjector,
    CTuning,
    Packer,
    Pair,
    Threads,
    address,
    geometry,
    real_matrix,
    struct,
)
from runtime.scene.lattice import Lattice
from runtime.scene.response import centred_pilots

# fmt: off
_Likelihood = struct(
    "Likelihood", tuning=CTuning, projector=CProjector, offset_tests=CDense, offsets=c_void_p, pilot_indices=c_void_p,
    offset_count=c_int, pilot_span=c_int, suppressed=c_int, spacing=c_double, pilot_variance=c_double,
)
_LeftoverTest = struct(
    "LeftoverTest", whole=CProjector, slots=c_void_p, site_count=c_int, path_threshold=c_double,
    window_threshold=c_double, whole_threshold=c_double,
)
_Region = struct(
    "Region", geometry=CGeometry, low=Pair, high=Pair, keep_out=c_double, reference_gain=c_double,
    path_loss_exponent=c_double, middle_sine=c_double, middle_delay=c_double, farthest=c_double, area=c_double,
    gain_known=c_int,
)
_Polish = struct(
    "Polish", likelihood=_Likelihood, region=_Region, leftover=_LeftoverTest, site_count=c_int, valid_count=c_int,
    scan_size=c_int, scan_sites=c_void_p, sites=c_void_p,
    sines=c_void_p, delays=c_void_p, valid_positions=c_void_p, prior=c_void_p,
)
_Call = struct(
    "Call", polisher=c_void_p, frames=c_void_p, proposals=c_void_p, scans=c_void_p, statics=c_void_p,
    mismatches=c_void_p, count=c_int, group=c_int, **dict.fromkeys(Polished._fields, c_void_p),
)
_Found = struct(
    "Found", call=_Call, levels=c_void_p, modes=c_void_p, leftovers=c_void_p, signs=c_void_p, mode_doubles=c_int,
)
_GridCall = struct(
    "GridCall", polisher=c_void_p, frames=c_void_p, count=c_int, level=c_void_p, best=c_void_p, bit_logits=c_void_p,
    scans=c_void_p,
)
# fmt: on


def _empty(groups: int, frames: int, symbols: int) -> tuple[Polished, list[Any]]:
    """Room for the outputs, and the address of each."""
    position, logits = np.empty((groups, 2), np.float32), np.empty((frames, symbols - 1), np.float32)
    first = address(rest := np.empty((5, groups), np.float32)) or 0
    out = Polished(position, logits, rest[0], rest[1], rest[2], rest[3], rest[4])
    return out, [address(position), address(logits), *range(first, first + rest.nbytes, 4 * groups)]


class NativePolish:
    """Frames must be finite, C-contiguous complex64, and calls must not overlap."""

    def __init__(self, lattice: Lattice, conditioning: Conditioning, threads: Threads) -> None:
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        pack, scene, area = self._pack, lattice.scene, SearchArea(lattice)
        quadrature, (offsets, offset_tests) = Quadrature(scene, conditioning.gain_known), offset_grid(scene.symbols)
        likelihood = _Likelihood(
            tuning=CTuning(*astuple(TUNING)),
            projector=pack.projector(area.window, conditioning.correction),
            offset_tests=pack.dense(real_matrix(offset_tests)),
            offsets=pack.array(offsets, np.float64),
            pilot_indices=pack.array(centred_pilots(scene), np.float64),
            offset_count=len(offsets),
            pilot_span=scene.pilot_span,
            suppressed=conditioning.suppressed,
            pilot_variance=centred_pilots(scene).var(),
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
        whole, searched = Lattice(scene), area.window.full_index[area.sites]
        row, column = np.divmod(area.whole_lattice_order(), whole.shape[1])
        leftover = _LeftoverTest(
            whole=pack.projector(whole, conditioning.correction),
            slots=pack.array((column // PAD * whole.shape[0] + row) * PAD + column % PAD, np.int32),
            site_count=len(searched),
            path_threshold=path_threshold(scene),
            window_threshold=energy_threshold(scene.symbols, len(searched)),
            whole_threshold=strength_threshold(scene.symbols, whole.size),
        )
        self._scan_size = lattice.size
        self._settings = _Polish(
            leftover=leftover,
            scan_size=lattice.size,
            scan_sites=pack.array(lattice.sites_of(searched), np.int32),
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
        self._handle = threads.prepare("polish", self._settings, (_Polish, _Call, _GridCall, _Found))

    def __call__(
        self,
        frames: Array,
        proposals: Array | None,
        group: int = 1,
        room: Room | None = None,
        scans: Array | None = None,
    ) -> Polished:
        """`scans` (frames, lattice sites, 2) is what a backend has already projected, which is then not done again."""
        count, symbols = frames.shape[:2]
        out, places = _empty(count // group, count, symbols)
        of_room = (address(room.static), address(room.mismatch)) if room else (None, None)
        inputs = address(frames), address(proposals), address(scans), *of_room
        call = _Call(self._handle.pointer, *inputs, count, group, *places)
        if self._library.polish_run(ctypes.byref(call)):
            raise BackendError(f"out of memory while polishing a group of {group} frames")
        return out

    def conclude(self, out: Outputs, modes: Array, signs: Array, leftover: Array, mismatch: Array | None) -> Polished:
        """The rest of the polish, for frames whose modes a GPU has found. The frames themselves are not needed."""
        polished, places = _empty(count := len(modes), count, signs.shape[2])
        inputs = None, address(out.posterior), None, None, address(mismatch)
        call = _Call(self._handle.pointer, *inputs, count, 1, *places)
        self._library.conclude_run(
            ctypes.byref(_Found(call, *map(address, (out.level, modes, leftover, signs)), modes.shape[2]))
        )
        return polished

    def grid(self, frames: Array) -> tuple[Array, Array, Array, Array]:
        """Grid-LS: each frame's level, its best valid site, the bit logits there, and its scan."""
        count = len(frames)
        logits, scans = (
            np.zeros((count, *shape), np.float32) for shape in ((frames.shape[1] - 1,), (self._scan_size, 2))
        )
        out = np.empty(count), np.zeros(count, np.int32), logits, scans
        places = (address(np.asarray(each)) for each in out)
        self._library.grid_run(ctypes.byref(_GridCall(self._handle.pointer, address(frames), count, *places)))
        return out

    def close(self) -> None:
        self._handle.close()
        self._threads.close()
