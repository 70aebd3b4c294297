"""From the bursts that a search found to what is known of their tag, and to a draft of its format."""

import math
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.errors import InputError
from runtime.inspection.codings import Reading, likeliest_codes
from runtime.inspection.framing import Framing, framing_of, merit
from runtime.inspection.search import FoundBurst, Trace
from runtime.messages.codes import LineCode
from runtime.messages.crc import NAMED
from runtime.messages.format import FORMAT_VERSION, TagFormat

#: Rates within this ratio of each other may be one tag's.
_SAME_RATE = 1.3
#: Another code remains possible if it fits this share as many messages as the best.
_RIVAL_SHARE = 0.8
#: The clock's tolerance is the widest error that was seen, and this much more. It is never below the default.
_TOLERANCE_MARGIN = 0.03
#: The widest tolerance that a format may have.
_WIDEST_TOLERANCE = 0.25
_COMMENT_COLUMNS = 116


class Tag(NamedTuple):
    code: LineCode
    #: Other codes that fit its bursts as well.
    rivals: list[LineCode]
    #: One for each burst.
    readings: list[Reading]
    #: None if no whole message can be made out.
    framing: Framing | None
    #: In FSK, the tone for 0 and the tone for 1.
    tones_hz: tuple[float, float] | None
    #: Of its clearest burst.
    trace: Trace

    @property
    def messages(self) -> list[Reading]:
        return self.framing.messages if self.framing else self.readings

    @property
    def bit_rate_hz(self) -> float:
        """The median of its messages' rates."""
        return float(np.median([each.bit_rate_hz for each in self.messages]))

    @property
    def change_rate_hz(self) -> float:
        """The most changes of state in a second."""
        return 2 * max(self.tones_hz) if self.tones_hz else self.bit_rate_hz / self.code.state_bits

    @property
    def merit(self) -> tuple[int, ...]:
        """What orders the findings of several searches."""
        return merit(self.framing) if self.framing else (0, 0)


def _of_the_main_tag(found: list[FoundBurst]) -> list[FoundBurst]:
    """The bursts of one kind and about one rate that have most evidence between them."""

    def alike(one: FoundBurst) -> list[FoundBurst]:
        same_kind = (each for each in found if bool(each.burst.tones) == bool(one.burst.tones))
        return [each for each in same_kind if 1 / _SAME_RATE < each.burst.period / one.burst.period < _SAME_RATE]

    return max(map(alike, found), key=lambda group: sum(each.burst.evidence for each in group))


def tag_of(found: list[FoundBurst]) -> Tag:
    """The tag that sent most of these bursts."""
    found = _of_the_main_tag(found)
    bursts = [each.burst for each in found]
    readings = likeliest_codes(bursts)
    framings = {code: framing_of(each, code) for code, each in readings.items()}

    def rank(code: LineCode) -> tuple[int, ...]:
        """Whether it has messages, the bits of CRC that hold, two signs of the code, and the number of messages."""
        framing = framings[code]
        if not framing:
            return (0,)
        # FM0 changes state at the start of every bit, so its first chip is not likely to look like the rest.
        starts_well = code.coding != "fm0" or not framing.messages[0].starts_unseen
        return 1, merit(framing)[0], framing.is_gen2, starts_well, len(framing.messages)

    code = max(readings, key=rank)
    *qualities, count = rank(code)
    rivals = [
        each
        for each in readings
        if each != code and list(rank(each)[:-1]) == qualities and rank(each)[-1] >= _RIVAL_SHARE * count
    ]
    framing = framings[code]
    tones_hz = None
    if code.coding == "fsk":
        lower, higher = np.median([burst.tones for burst in bursts if burst.tones], axis=0).tolist()
        tones_hz = (higher, lower) if framing and framing.is_inverted else (lower, higher)
    clearest = max(found, key=lambda each: each.burst.evidence)
    return Tag(code, rivals, readings[code], framing, tones_hz, clearest.trace)


def _doubts(tag: Tag, framing: Framing) -> Iterator[str]:
    """What the bursts leave open, as sentences."""
    count = len(framing.messages)
    length = len(framing.messages[0].bits)
    if framing.is_gen2:
        yield "The messages start as an EPC Gen2 tag's replies do."
    if length > len(framing.preamble) + framing.payload_bits + (NAMED[framing.crc].width if framing.crc else 0):
        yield "Their last bit is left out, as a dummy that only ends the message."
    if framing.other_lengths:
        others = ", ".join(map(str, framing.other_lengths[:8]))
        yield f"These messages have {length} bits in all. Other bursts have {others}, and need a format of their own."
    if tag.rivals:
        yield f"The bursts fit {' and '.join(each.coding for each in tag.rivals)} as well, which would give other bits."
    if framing.crc:
        yield f"The CRC holds in {framing.crc_fits} of {count} messages."
        return
    yield "No named CRC fits, or too few messages differ to show a short one. Any CRC is counted in payload_bits."
    if framing.is_gen2:
        return
    if framing.shared_bits == length:
        seen = "There is only one message" if count == 1 else "All the messages are the same"
        yield f"{seen}, so where the preamble ends is a guess. Record messages that differ."
    else:
        yield (
            f"Where the preamble ends is uncertain. The messages share their first {framing.shared_bits} bits, and "
            "some of those may be payload that did not change. Whole bytes of payload are preferred."
        )
    if tag.code.coding == "fsk":
        yield "The lower tone is taken as 0. If it is 1, exchange the tones and invert the preamble."
    elif tag.code.coding in ("nrz", "manchester"):
        yield "The tag is taken to rest in its low state. If the payloads come out inverted, invert the preamble."
    if tag.code == LineCode("nrz"):
        yield "Zeros at either end of an NRZ message look like the rest, so it may be longer."


def _comment(text: str) -> list[str]:
    """Lines of TOML. A character that could end a comment, or that a comment may not hold, is escaped."""
    printable = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return [f"# {line}" for line in textwrap.wrap(printable, _COMMENT_COLUMNS)]


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def draft_text(tag: Tag, source: str) -> str:
    """A tag format in TOML, with what is uncertain in its comments. Raises `InputError` if there can be none."""
    framing = tag.framing
    if not framing:
        raise InputError(
            "no whole message can be made out, since no burst has a rest on both sides and no preamble recurs: "
            "record for longer, or nearer to the tag"
        )
    widest_error = max(abs(each.bit_rate_hz / tag.bit_rate_hz - 1) for each in framing.messages)
    tolerance = math.ceil(100 * (widest_error + _TOLERANCE_MARGIN)) / 100
    tolerance = min(max(tolerance, TagFormat.clock_tolerance), _WIDEST_TOLERANCE)
    tones_hz = (_rounded(tag.tones_hz[0]), _rounded(tag.tones_hz[1])) if tag.tones_hz else None
    form = TagFormat(  # it refuses what `receive` would
        _rounded(tag.bit_rate_hz),
        tag.code.coding,
        framing.preamble,
        framing.payload_bits,
        crc=framing.crc,
        clock_tolerance=tolerance,
        tones_hz=tones_hz,
        subcarrier_cycles=tag.code.cycles,
    )

    lines = _comment(f"A draft by `geoframe inspect`, from {source}. Messages that it fits: {len(framing.messages)}.")
    for doubt in _doubts(tag, framing):
        lines += _comment(doubt)
    lines.append(f"format_version = {FORMAT_VERSION}")
    lines.append("")
    lines.append(f"bit_rate_hz = {form.bit_rate_hz}")
    lines.append(f'coding = "{form.coding}"')
    if form.subcarrier_cycles:
        lines.append(f"subcarrier_cycles = {form.subcarrier_cycles}")
    if tones_hz:
        lines.append(f"tones_hz = {list(tones_hz)}")
    pilot = "  # the pilot tone that comes before it is left out" if framing.messages[0].has_pilot else ""
    lines.append(f'preamble = "{form.preamble}"{pilot}')
    lines.append(f"payload_bits = {form.payload_bits}")
    if framing.crc:
        lines.append(f'crc = "{framing.crc}"')
    lines.append(f"clock_tolerance = {tolerance}  # the messages were within {widest_error:.1%} of bit_rate_hz")
    return "\n".join(lines) + "\n"
