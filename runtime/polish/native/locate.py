"""Locating tags by geometry in C (`locate.c`). `runtime.estimators.locate.geometry` is its reference."""

import ctypes
from struct import Struct

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import BackendError
from runtime.estimators.beams import Beams
from runtime.estimators.locate.direct_path import middle_delay
from runtime.estimators.locate.fix import Fix, anywhere
from runtime.estimators.separate.tags import TagChannel
from runtime.native.declarations import CStruct, declared
from runtime.native.structs import Packer, Threads, address
from runtime.polish.native.beams import packed_beams

_Floor = declared("Floor")
_Locating = declared("Locating")
_Channel = declared("TagChannel")
_Fix = declared("Fix")
_Call = declared("Call", "locate.c")
#: The layout of C's `TagChannel` for the `struct` module, which packs it far faster than ctypes fills it.
_PACKED_CHANNEL = Struct("".join(kind._type_ for _, kind in _Channel._fields_))
#: The size of one packed `TagChannel`, in words the size of a pointer.
_CHANNEL_WORDS = _PACKED_CHANNEL.size // ctypes.sizeof(ctypes.c_void_p)
#: C's `Fix` is this many doubles, in the order of Python's `Fix`.
_FIX_DOUBLES = len(Fix._fields)
#: A null pointer, as the `struct` module takes it.
_NULL = 0


def _floor(beams: Beams) -> CStruct:
    """The tag's region and the scene's geometry, as a C structure. Points are in metres from the receiver."""
    scene = beams.scene
    return _Floor(
        low=tuple(scene.corners[0] - scene.receiver),
        high=tuple(scene.corners[-1] - scene.receiver),
        source=tuple(scene.source_point - scene.receiver_point),
        axes=tuple(tuple(axis) for axis in beams.waves.axes),
        tag_height=sum(scene.tag_heights) / 2 - scene.receiver_height_m,
        height_range=np.ptp(scene.tag_heights),
        keep_out=scene.keep_out_m,
        unambiguous_path=scene.unambiguous_path_m,
        reference_gain=scene.reference_gain,
        tolerance=scene.tolerance_m,
    )


class NativeLocator:
    """A `Locator` that works by geometry, in C. Calls must not overlap.

    `site_positions` (sites, 2), in metres, are the sites that a network's proposal is over.
    """

    #: A position comes from the tag's direct path, and so moves as that path does.
    geometric = True

    def __init__(self, beams: Beams, gain_known: bool, site_positions: Array, threads: Threads) -> None:
        scene = beams.scene
        side_lobes = beams.side_lobes()
        region_points = anywhere(scene)
        pack = Packer()
        #: C measures positions from the receiver, which is here.
        self._origin = scene.receiver
        self._library = threads.library
        # C keeps pointers to the threads, the packed arrays and the settings, so this object keeps them alive.
        self._threads = threads
        self._pack = pack
        self._settings = _Locating(
            beams=packed_beams(pack, beams),
            floor=_floor(beams),
            lobes=pack.array(side_lobes, np.float64),
            anywhere=pack.array(region_points - scene.receiver),
            sites=pack.array(site_positions - scene.receiver),
            lobe_count=len(side_lobes),
            anywhere_count=len(region_points),
            site_count=len(site_positions),
            gain_known=gain_known,
            middle_delay=middle_delay(scene),
        )
        self._handle = threads.prepare("locate", self._settings, (_Locating, _Call, _Channel, _Fix))

    def __call__(self, tags: list[TagChannel]) -> list[Fix]:
        """Locate each tag from its channel. Positions are in the scene's coordinates, in metres."""
        packed_tags = np.empty((len(tags), _CHANNEL_WORDS), np.uintp)
        channels = []  # keeps any converted copy alive until C has read it
        for row, tag in enumerate(tags):
            channel = np.ascontiguousarray(tag.channel, np.complex64)
            channels.append(channel)
            null_count = len(tag.nulls)
            _PACKED_CHANNEL.pack_into(
                packed_tags.data,
                row * _PACKED_CHANNEL.size,
                # The fields of C's `TagChannel`, in order.
                address(channel),
                address(tag.nulls) if null_count else _NULL,
                _NULL if tag.proposal is None else address(tag.proposal),
                address(tag.peaks),
                null_count,
                len(tag.peaks),
                tag.certainty,
                tag.noise_rms,
                tag.symbols,
                tag.delay_error,
                tag.direction_error,
            )

        fixes = np.empty((len(tags), _FIX_DOUBLES))
        call = _Call(self._handle.pointer, address(packed_tags), len(tags), address(fixes))
        out_of_memory = self._library.locate_run(ctypes.byref(call))
        if out_of_memory:
            raise BackendError("out of memory while locating a tag")
        return [
            Fix(x + self._origin[0], y + self._origin[1], radius, fit, poor > 0, one_path > 0, outside > 0, evidence)
            for x, y, radius, fit, poor, one_path, outside, evidence in fixes.tolist()
        ]

    def close(self) -> None:
        self._handle.close()
