"""Files that are known to be something which geoframe does not read, each with the way out."""

import re
import struct
import zlib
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
    b"\xfd7zXZ\0": _PACKED.format("xz"),
    b"\x28\xb5\x2f\xfd": _PACKED.format("Zstandard"),
    b"7z\xbc\xaf\x27\x1c": _PACKED.format("7-Zip"),
    b"Rar!\x1a\x07": _PACKED.format("RAR"),
    b"BZh91AY": _PACKED.format("bzip2"),
    b"\x89PNG\r\n": "it is a PNG picture, and not a capture",
    b"%PDF-": "it is a PDF document, and not a capture",
    b"riff\x2e\x91\xcf\x11": "it is Sony Wave64, which geoframe does not read: convert it to WAV or RF64",
    b"fLaC\0\0\0\x22": "it is FLAC, which geoframe does not read: convert it to WAV",
    b"PAR1": f"it is a Parquet table: load it in your own tool, {SAVE}",
}
_PICOSCENES = struct.pack("<I", 0x20150315)
_FEITCSI_HEADER_BYTES = 272
#: Text is told by so many bytes.
_TEXT_BYTES = 4096


def _is_feitcsi(head: bytes) -> bool:
    """Its header gives the size of the values, and the antennas, streams and subcarriers that make that up."""
    if len(head) < _FEITCSI_HEADER_BYTES:
        return False
    size, antennas, streams, subcarriers = struct.unpack_from("<I42xBB4xI", head)
    return 1 <= antennas <= 4 and 1 <= streams <= 4 and size == 4 * antennas * streams * subcarriers > 0


def _is_gzip(head: bytes) -> bool:
    """Its signature is so short that samples can start with it, so the start must also unpack."""
    if not head.startswith(b"\x1f\x8b\x08"):
        return False
    try:
        zlib.decompressobj(zlib.MAX_WBITS + 16).decompress(head, len(head))
    except zlib.error:
        return False
    return True


def refuse_foreign(head: bytes) -> None:
    if _is_gzip(head):
        raise InputError(_PACKED.format("gzip"))
    for start, cause in _STARTS.items():
        if head.removeprefix(b"\xef\xbb\xbf").startswith(start):
            raise InputError(cause)
    if head[4:8] == _PICOSCENES:
        raise InputError(f"it is a PicoScenes log, which geoframe does not read. Read it with its own toolbox, {SAVE}")
    if _is_feitcsi(head):
        raise InputError(f"it is a FeitCSI log, which geoframe does not read. Read it with CSIKit, {SAVE}")


def _is_text(text: bytes) -> bool:
    printable = len(re.findall(rb"[\t\n\r -~]", text))
    return len(text) >= 32 and printable >= 0.97 * len(text) and bool(re.search(rb"\d\D{0,3}[\s,;]", text))


def _is_table_of_numbers(text: bytes) -> bool:
    numeric = len(re.findall(rb"[-+.,;()\deEij\t\n\r ]", text))
    has_many_digits = len(set(re.findall(rb"\d", text))) >= 8
    return _is_text(text) and numeric >= 0.97 * len(text) and has_many_digits


def refuse_text(head: bytes, is_iq: bool) -> None:
    """Samples of 8 bits can all be printable, and IQ can follow a header of text. So for IQ, only numbers count."""
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):  # UTF-16
        head = head[2:].replace(b"\0", b"")
    is_refused = _is_table_of_numbers(head[-_TEXT_BYTES:]) if is_iq else _is_text(head[:_TEXT_BYTES])
    if is_refused:
        raise InputError("it is text, and not binary samples: load it in your own tool, and save it as .npy or .mat")


def refuse_digital_rf(folder: Path) -> None:
    """The top of a recording, one of its channels, or one hour of that."""
    marks = ("drf_properties.h5", "*/drf_properties.h5", "rf@*.h5", "*/rf@*.h5")
    if any(next(folder.glob(mark), None) for mark in marks):
        raise InputError(DIGITAL_RF)
