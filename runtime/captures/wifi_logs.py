"""The logs of four Wi-Fi CSI tools, read by the csiread package. A packet is a symbol, and the first stream is used.

csiread trusts a log's lengths and counts, so each log is walked here first.
"""

import logging
import struct
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from runtime.captures.blocks import Blocks, Wanted, check_whole, in_slices
from runtime.captures.layout import Layout
from runtime.common.arrays import Array
from runtime.common.text import decode
from runtime.errors import InputError

WIFI_FORMATS = ("intel", "atheros", "nexmon", "esp32")
CHIPS = ("4339", "43455c0", "4358", "4366c0")
#: The chip's version as Nexmon's packets state it.
_CHIP_OF = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
_INTEL_20_MHZ, _INTEL_40_MHZ = np.r_[-28:0:2, -1:28:2, 28], np.r_[-58:59:4]
_ATHEROS = {56: np.r_[-28:0, 1:29], 114: np.r_[-58:-1, 2:59]}
_PCAP_STARTS = {b"\xd4\xc3\xb2\xa1": "<", b"\x4d\x3c\xb2\xa1": "<", b"\xa1\xb2\xc3\xd4": ">", b"\xa1\xb2\x3c\x4d": ">"}
_log = logging.getLogger("geoframe")


def _intel_shape(record: bytes) -> tuple[int, ...] | None:
    """(antennas, streams, whether the channel is 40 MHz), if this is a whole measurement."""
    if len(record) < 21 or record[0] != 0xBB or not (1 <= record[9] <= 3 and 1 <= record[10] <= 3):
        return None
    size = (30 * (record[9] * record[10] * 16 + 3) + 7) // 8
    whole = struct.unpack_from("<H", record, 17)[0] == size <= len(record) - 21
    return (
        (record[9], record[10], record[20] >> 3 & 1)
        if whole and all(record[16] >> 2 * i & 3 < 3 for i in range(3))
        else None
    )


def _atheros_shape(record: bytes, order: str) -> tuple[int, ...] | None:
    """(antennas, streams, tones), if this is a whole measurement."""
    if len(record) < 25 or record[16] not in _ATHEROS or not (1 <= record[17] <= 3 and 1 <= record[18] <= 3):
        return None
    size, payload = (struct.unpack_from(order + "H", record, at)[0] for at in (8, 23))
    whole = (
        size >= record[16] * record[17] * record[18] * 20 // 8 and 25 + size + payload == len(record) and size <= 4096
    )
    return (record[17], record[18], record[16]) if whole else None


def _records(content: bytes, order: str) -> Iterator[bytes]:
    """Records that each follow their length."""
    at = 0
    while at + 2 <= len(content) and (size := struct.unpack_from(order + "H", content, at)[0]):
        yield content[at + 2 : at + 2 + size]
        at += 2 + size


def _atheros_order(content: bytes) -> tuple[str, int] | None:
    """The byte order, and where the records start: some versions of the tool write a byte that marks the order."""
    trials = ((order, start) for start in (0, 1) for order in "<>")
    return next((t for t in trials if _atheros_shape(next(_records(content[t[1] : 1 << 17], t[0]), b""), t[0])), None)


def wifi_format(head: bytes) -> str | None:
    """From a file's first 64 KiB."""
    if head[:4] in _PCAP_STARTS:
        return "nexmon"
    if b"CSI_DATA," in head.replace(b"\0", b""):
        return "esp32"
    if any(_intel_shape(record) for record, _ in zip(_records(head, ">"), range(3), strict=False)):
        return "intel"
    return "atheros" if _atheros_order(head) else None


def _usual(shapes: list[tuple[int, ...] | None]) -> list[int]:
    """The records that are whole and of the commonest number of antennas and pilots."""
    kinds = [shape and (shape[0], shape[-1]) for shape in shapes]
    if not any(kinds):
        raise InputError("it holds no whole measurement")
    usual = Counter(filter(None, kinds)).most_common(1)[0][0]
    if odd := sum(kind != usual for kind in kinds):
        _log.warning("%d of the log's %d packets are cut short or unlike the rest, and are left out", odd, len(kinds))
    return [index for index, kind in enumerate(kinds) if kind == usual]


@contextmanager
def _as_file(content: bytes) -> Iterator[str]:
    with tempfile.NamedTemporaryFile(prefix="geoframe-") as file:
        file.write(content)
        file.flush()
        yield file.name


def _rejoined(records: list[bytes], kept: list[int], order: str) -> bytes:
    return b"".join(struct.pack(order + "H", len(records[index])) + records[index] for index in kept)


def _intel(content: bytes, wanted: Wanted) -> tuple[Array, Array]:
    import csiread

    records = [record[:1024] for record in _records(content, ">") if record[:1] == b"\xbb"]
    kept = _usual(shapes := [_intel_shape(record) for record in records])
    antennas, _, wide = shapes[kept[0]] or ()
    with _as_file(_rejoined(records, kept, ">")) as path:
        (log := csiread.Intel(path, 3, 3, if_report=False)).read()
    packets = log.csi[..., 0].swapaxes(1, 2)
    return packets[
        :, np.sort(np.abs(packets).sum(axis=(0, 2)).argsort()[-antennas:])
    ], _INTEL_40_MHZ if wide else _INTEL_20_MHZ


def _atheros(content: bytes, wanted: Wanted) -> tuple[Array, Array]:
    import csiread

    order, start = _atheros_order(content) or ("<", 0)
    records = list(_records(content[start:], order))
    kept = _usual(shapes := [_atheros_shape(record, order) for record in records])
    antennas, _, tones = shapes[kept[0]] or ()
    with _as_file(_rejoined(records, kept, order)) as path:
        log = csiread.Atheros(path, 3, 3, tones=tones, if_report=False, bufsize=len(kept))
        log.read(endian="little" if order == "<" else "big")
    return log.csi[:, :, :antennas, 0].swapaxes(1, 2), _ATHEROS[tones]


def _nexmon(content: bytes, wanted: Wanted) -> tuple[Array, Array]:
    """Each core is an antenna, and sends a packet of its own for the same Wi-Fi frame."""
    import csiread

    order, records, at = _PCAP_STARTS.get(content[:4], "<"), [], 24
    while at + 16 <= len(content):
        end = at + 16 + struct.unpack_from(order + "I", content, at + 8)[0]
        if content[at + 22 : at + 28] == b"NEXMON":
            records.append(content[at:end] if end <= len(content) else b"")
        at = end
    kept = [
        records[index] for index in _usual([(len(r),) if len(r) - 76 in (256, 512, 1024) else None for r in records])
    ]
    tones, version = (len(kept[0]) - 76) // 4, struct.unpack_from("<H", kept[0], 74)[0]
    if not (chip := wanted.chip or _CHIP_OF.get(version)):
        raise InputError(
            f"its chip (version {version:#x}) is not known: name it with --chip, one of {', '.join(CHIPS)}"
        )
    with _as_file(content[:24] + b"".join(kept)) as path:
        (log := csiread.Nexmon(path, chip, tones * 5 // 16, if_report=False, bufsize=len(kept))).read()
    first, cores = np.flatnonzero(log.spatial == log.spatial.min()), np.unique(log.core)
    groups: list[dict[int, Array]] = []
    for before, index in zip([None, *first[:-1]], first, strict=True):
        if before is None or log.seq[before] != log.seq[index] or log.core[index] in groups[-1]:
            groups.append({})
        groups[-1][log.core[index]] = np.fft.fftshift(log.csi[index])
    whole = _usual([(1,) if len(group) == len(cores) else None for group in groups])
    return np.array([[groups[index][core] for core in cores] for index in whole]), np.arange(tones) - tones // 2


def _esp32(content: bytes, wanted: Wanted) -> tuple[Array, Array]:
    """The legacy training field, which comes first. Its guard band shows whether it is in FFT order."""
    import csiread

    lines = [line[line.index("CSI_DATA,") :] for line in decode(content).splitlines() if "CSI_DATA," in line]
    values = [
        line.partition("[")[2].partition("]")[0].replace(",", " ").split() if "]" in line else [] for line in lines
    ]
    kept = _usual([(1,) if len(each) >= 128 else None for each in values])
    text = "".join(f"CSI_DATA,[{' '.join(str(int(value)) for value in values[index][:128])} ]\n" for index in kept)
    with _as_file(text.encode()) as path:
        (log := csiread.ESP32(path, if_report=False, csi_only=True)).read()
    power = np.abs(log.csi).mean(axis=0)
    return (np.fft.fftshift(log.csi, axes=1) if power[29:36].mean() < power[np.r_[2:4, 61:64]].mean() else log.csi)[
        :, None
    ], np.arange(64) - 32


def read_wifi(path: Path, format: str, wanted: Wanted) -> Blocks:
    check_whole(path.name, 16 * path.stat().st_size)
    read = {"intel": _intel, "atheros": _atheros, "nexmon": _nexmon, "esp32": _esp32}[format]
    packets, subcarriers = read(path.read_bytes(), wanted)
    (symbols, antennas, pilots), about = wanted.frame_shape, f"this {format} log has {len(packets)} packets"
    listed = wanted.scene and wanted.scene.pilot_subcarriers
    if packets.shape[1] == 1:
        raise InputError(f"{about} from one antenna, which gives bits and a range but no position. A scene needs two")
    if packets.shape[1] != antennas or not (
        set(listed) <= set(subcarriers.tolist()) if listed else pilots == len(subcarriers)
    ):
        raise InputError(
            f"{about} from {packets.shape[1]} antennas, on subcarriers {subcarriers.tolist()}. Pass a --scene "
            "with those antennas, subcarrier_spacing_hz = 312.5e3, and pilot_subcarriers from that list"
        )
    if not listed and np.ptp(np.diff(subcarriers)):
        raise InputError(f"{about} on uneven subcarriers: set the scene's pilot_subcarriers = {subcarriers.tolist()}")
    if len(packets) < symbols:
        raise InputError(f"{about}, which is too short for a frame of {symbols}")
    chosen = packets[..., np.searchsorted(subcarriers, listed)] if listed else packets
    return in_slices(chosen.__getitem__, Layout(chosen.shape, ("symbol", "antenna", "pilot"), symbols), wanted.skip)
