"""Locating by geometry in C. `runtime.estimators.locate.geometry` is its reference."""

from ctypes import byref
from struct import Struct

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import BackendError
from runtime.estimators.beams import Beams
from runtime.estimators.locate.fix import Fix, anywhere
from runtime.estimators.locate.geometry import middle_delay
from runtime.estimators.separate.tags import TagChannel
from runtime.native.declarations import declared
from runtime.native.structs import Packer, Threads, address
from runtime.polish.native.beams import packed_beams

_Floor, _Locating, _Channel, _Fix = map(declared, ("Floor", "Locating", "TagChannel", "Fix"))
_Call = declared("Call", "locate.c")
#: The same layout, which is packed far faster than a ctypes structure is filled.
_PACKED_CHANNEL = Struct("".join(kind._type_ for _, kind in _Channel._fields_))


class NativeLocator:
    """Calls must not overlap."""

    geometric = True

    def __init__(self, beams: Beams, gain_known: bool, site_positions: Array, threads: Threads) -> None:
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        pack, scene, lobes, places = self._pack, beams.scene, beams.side_lobes(), anywhere(beams.scene)
        self._origin = scene.receiver
        floor = _Floor(
            low=tuple(scene.corners[0] - scene.receiver),
            high=tuple(scene.corners[-1] - scene.receiver),
            source=tuple(scene.source_point - scene.receiver_point),
            axes=tuple(map(tuple, beams.waves.axes)),
            tag_height=sum(scene.tag_heights) / 2 - scene.receiver_height_m,
            height_range=np.ptp(scene.tag_heights),
            keep_out=scene.keep_out_m,
            unambiguous_path=scene.unambiguous_path_m,
            reference_gain=scene.reference_gain,
            tolerance=scene.tolerance_m,
        )
        self._settings = _Locating(
            beams=packed_beams(pack, beams),
            floor=floor,
            lobes=pack.array(lobes, np.float64),
            anywhere=pack.array(places - scene.receiver),
            sites=pack.array(site_positions - scene.receiver),
            lobe_count=len(lobes),
            anywhere_count=len(places),
            site_count=len(site_positions),
            gain_known=gain_known,
            middle_delay=middle_delay(scene),
        )
        mirrors = _Locating, _Call, _Channel, _Fix
        self._handle = threads.prepare("locate", self._settings, mirrors)

    def __call__(self, tags: list[TagChannel]) -> list[Fix]:
        given, fixes, kept = (
            np.empty((len(tags), _PACKED_CHANNEL.size // 8), np.uintp),
            np.empty((len(tags), len(Fix._fields))),
            [],
        )
        for row, seen in enumerate(tags):
            kept.append(channel := np.ascontiguousarray(seen.channel, np.complex64))
            nulls = address(seen.nulls) if len(seen.nulls) else 0
            arrays = address(channel), nulls, address(seen.proposal) or 0, address(seen.peaks)
            numbers = seen.certainty, seen.noise_rms, seen.symbols, seen.delay_error, seen.direction_error
            _PACKED_CHANNEL.pack_into(
                given.data, row * _PACKED_CHANNEL.size, *arrays, len(seen.nulls), len(seen.peaks), *numbers
            )
        if self._library.locate_run(byref(_Call(self._handle.pointer, address(given), len(given), address(fixes)))):
            raise BackendError("out of memory while locating a tag")
        return [
            Fix(x + self._origin[0], y + self._origin[1], radius, fit, poor > 0, one_path > 0, outside > 0, evidence)
            for x, y, radius, fit, poor, one_path, outside, evidence in fixes.tolist()
        ]

    def close(self) -> None:
        self._handle.close()
