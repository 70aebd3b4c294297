"""The lines in which `geoframe inspect` describes the radio, and the tag that it found."""

import math

import numpy as np

from runtime.cli.inspect_source import report
from runtime.inspection.draft import Tag
from runtime.inspection.radio import Antennas, Static
from runtime.inspection.search import FoundLine, Trace
from runtime.messages.codes import LineCode

#: The bits of this many messages are shown.
_SHOWN_MESSAGES = 4
#: Each is shown up to this many bits.
_SHOWN_BITS = 160


def describe_antennas(antennas: Antennas) -> None:
    faults = []
    for name, which in (("dead", antennas.dead), ("clipped", antennas.clipped)):
        if which.any():
            faults.append(f"{name}: antenna {', '.join(map(str, np.flatnonzero(which)))}")
    faults += [f"antenna {copy} is a copy of antenna {original}" for original, copy in antennas.copies]
    spread = f"{len(antennas.dead)}, within {np.ptp(antennas.levels_db):.0f} dB of the strongest"
    report("Antennas", f"{spread}; {'; '.join(faults) or 'none is dead or clipped'}")


def describe_static(static: Static) -> None:
    if static.response is None:
        report("Static part", "none to lock to, so leave --suppress off. If there should be one, check the axis order")
        return
    how = "locks" if static.needs_locking else "is steady"
    side = "above" if static.residue_db > 0 else "below"
    jumps = ". Some antennas' gains jump, and are followed" if static.jumps else ""
    report("Static part", f"{how}, and what is left is {abs(static.residue_db):.0f} dB {side} it{jumps}")


def _strength(trace: Trace) -> str:
    return f"{round(10 * math.log10(trace.strength))} dB over one entry's noise"


def describe_line(line: FoundLine) -> None:
    """Switching that gave no bits."""
    rate_hz = line.change_rate_hz
    if line.is_square_wave:
        report("Switching", f"a square wave at {rate_hz / 2:.6g} Hz, {_strength(line.trace)}")
        return
    fits = f"nrz at {rate_hz:.6g} bit/s, or manchester, fm0 or miller at {rate_hz / 2:.6g} bit/s"
    report("Switching", f"at {rate_hz:.6g} Hz, {_strength(line.trace)}. That fits {fits}")
    report("Bursts", "none is clear enough to read its bits")


def _name(code: LineCode) -> str:
    """In a tag format's words."""
    if not code.cycles:
        return code.coding
    psk = " (PSK)" if code.coding == "nrz" else ""
    return f"{code.coding} with subcarrier_cycles = {code.cycles}{psk}"


def describe_tag(tag: Tag) -> None:
    """Its coding and its rate, the first messages' bits, and how those divide."""
    if tag.tones_hz:
        what = f"between tones of {min(tag.tones_hz):.6g} and {max(tag.tones_hz):.6g} Hz"
    else:
        what = f"at {tag.change_rate_hz:.6g} Hz"
    codings = " or ".join(_name(code) for code in [tag.code, *tag.rivals])
    report("Switching", f"{what}, {_strength(tag.trace)}. That fits {codings} at {tag.bit_rate_hz:.6g} bit/s")

    for number, message in enumerate(tag.messages[:_SHOWN_MESSAGES], 1):
        more = "..." if len(message.bits) > _SHOWN_BITS else ""
        place = f"at {message.start_s:.6f} s, {len(message.bits)} bits"
        report(f"Burst {number}", f"{place}: {message.bits[:_SHOWN_BITS]}{more}")

    framing = tag.framing
    if not framing:
        report("Messages", "no whole one can be made out: no preamble and length are common to the bursts")
        return
    crc = f"{framing.crc}, which holds in {framing.crc_fits}" if framing.crc else "no CRC that is known"
    parts = f"the preamble {framing.preamble}, {framing.payload_bits} bits of payload, and {crc}"
    report("Messages", f"{len(framing.messages)} with {parts}")
