"""Files that are known to be something which geoframe does not read, each with the way out."""

import struct
from pathlib import Path

from runtime.errors import InputError

SAVE = "and save the channel as (packets, antennas, subcarriers) in a .npy"
DIGITAL_RF = (
    "it is Digital RF, which geoframe does not read. Read it with the digital_rf package, turn its samples into "
    f"channel estimates, {SAVE}"
)
_PACKED = "it is compressed with {}: unpack it first"
_STARTS = {
    b"version https://git-lfs": "it is a Git LFS pointer, and not the capture itself: fetch that with `git lfs pull`",
    b"/annex/objects/": "it is a git-annex pointer, and not the capture itself: fetch that with `git annex get`",
    b"# Created by Octave": "it is in Octave's text format: write it with `save -v7` instead",
    b"\x1f\x8b\x08": _PACKED.format("gzip"),
    b"\xfd7zXZ\0": _PACKED.format("xz"),
    b"\x28\xb5\x2f\xfd": _PACKED.format("Zstandard"),
    b"7z\xbc\xaf\x27\x1c": _PACKED.format("7-Zip"),
    b"Rar!\x1a\x07": _PACKED.format("RAR"),
    b"BZh91AY": _PACKED.format("bzip2"),
    b"\x89PNG\r\n": "it is a PNG picture, and not a capture",
    b"%PDF-": "it is a PDF document, and not a capture",
    b"PAR1": f"it is a Parquet table: load it in your own tool, {SAVE}",
}
_PICOSCENES = struct.pack("<I", 0x20150315)
_FEITCSI_HEADER_BYTES = 272


def _is_feitcsi(head: bytes) -> bool:
    """Its header gives the size of the values, and the antennas, streams and subcarriers that make that up."""
    if len(head) < _FEITCSI_HEADER_BYTES:
        return False
    size, antennas, streams, subcarriers = struct.unpack_from("<I42xBB4xI", head)
    return 1 <= antennas <= 4 and 1 <= streams <= 4 and size == 4 * antennas * streams * subcarriers > 0


def refuse_foreign(head: bytes) -> None:
    for start, cause in _STARTS.items():
        if head.removeprefix(b"\xef\xbb\xbf").startswith(start):
            raise InputError(cause)
    if head[4:8] == _PICOSCENES:
        raise InputError(f"it is a PicoScenes log, which geoframe does not read. Read it with its own toolbox, {SAVE}")
    if _is_feitcsi(head):
        raise InputError(f"it is a FeitCSI log, which geoframe does not read. Read it with CSIKit, {SAVE}")
    if head[:4] == b"RIFF" and head[8:12] == b"WAVE":
        raise InputError(
            f"it is a WAV recording of samples, and not of channel estimates: estimate the channel, {SAVE}"
        )


def refuse_digital_rf(folder: Path) -> None:
    """The top of a recording, one of its channels, or one hour of that."""
    marks = ("drf_properties.h5", "*/drf_properties.h5", "rf@*.h5", "*/rf@*.h5")
    if any(next(folder.glob(mark), None) for mark in marks):
        raise InputError(DIGITAL_RF)
