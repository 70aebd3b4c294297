"""How a tag's bits divide into a preamble, a payload and a CRC.

The messages are those that have the commonest length and start. The preamble ends no later than where they first
differ. A named CRC that holds over the rest settles where it does end, and which state is 1. With none, the payload is
taken to be whole bytes.
"""

import math
import re
from collections import Counter
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from runtime.inspection.codings import Reading
from runtime.messages.codes import LineCode
from runtime.messages.crc import NAMED

_BYTE = 8
#: A preamble that `receive` can search for has this many bits, or else this many states.
_PREAMBLE_BITS = 7
_PREAMBLE_STATES = 12
#: A CRC is looked for after preambles of up to this many bits.
_LONGEST_PREAMBLE = 128
#: It is looked for in messages of up to this many bits.
_LONGEST_CHECKED = 2200
#: In a message of over this many bits, it is looked for only after whole bytes of payload.
_LONGEST_UNEVEN = 200
#: It covers at least this many bits.
_FEWEST_CHECKED = 4
#: It is looked for in the messages of this many of the commonest lengths.
_TRIED_LENGTHS = 4
#: It is first tried on this many messages, in case some have errors.
_TRIED_MESSAGES = 3
#: In NRZ, a CRC may end in this many bits that look like the rest.
_HIDDEN_CRC_BITS = 12
#: A CRC is believed if the odds against its fitting by chance, anywhere that it was tried, are this many bits.
_CRC_ODDS_BITS = 7
#: A payload of whole bytes adds this many bits to those odds, since only one length in eight is such.
_WHOLE_BYTES_BITS = 3
#: The start that messages share may have this share of them wrong in any one bit.
_WRONG_SHARE = 0.12
#: With this many different messages, it is unlikely that all start their payloads alike by chance.
_MANY_MESSAGES = 10
#: If nothing shows where the preamble ends, it is given up to this many bits.
_USUAL_PREAMBLE = 32
#: Messages that follow one another with no rest are told apart by this many bits that recur.
_RECURRING_BITS = 12
#: In NRZ, this many zeros on end may be a rest between two messages.
_NRZ_REST_BITS = 16
#: A lone message that has less than this share of all the bits is only a fragment.
_LEAST_SHARE = 0.1
#: A message that is found by its recurring start has at least this many bits.
_SHORTEST_MESSAGE = 20
#: How the replies of an EPC Gen2 tag start, by their coding. Each also ends with a dummy 1.
_GEN2_PREAMBLES = {"fm0": "0*1010v1", "miller": "010111"}
_INVERSION = str.maketrans("01", "10")


class Framing(NamedTuple):
    #: The messages that it fits, whose `bits` all have one length.
    messages: list[Reading]
    preamble: str
    payload_bits: int
    crc: str | None
    #: How many of the messages the CRC holds in.
    crc_fits: int
    #: How many bits the messages share at their start.
    shared_bits: int
    #: Whether ones and zeros had to be exchanged for the CRC to fit.
    is_inverted: bool
    is_gen2: bool
    #: The lengths of the whole bursts that it does not fit, in bits.
    other_lengths: list[int]


def inverted(reading: Reading) -> Reading:
    return reading._replace(bits=reading.bits.translate(_INVERSION), hidden=reading.hidden.translate(_INVERSION))


def _of_length(readings: list[Reading], length: int) -> list[Reading]:
    """Those that could have this many bits, with the bits that were hidden put in."""
    return [
        each._replace(bits=(each.bits + each.hidden)[:length], hidden=each.hidden[length - len(each.bits) :])
        for each in readings
        if len(each.bits) <= length <= len(each.bits) + len(each.hidden)
    ]


def _shared_start(rows: list[str], wrong_share: float = _WRONG_SHARE) -> str:
    """The bits that they start with, but for this share of them in any one bit."""
    shared = ""
    for column in zip(*rows, strict=False):
        bit, count = Counter(column).most_common(1)[0]
        if len(rows) - count > wrong_share * len(rows):
            break
        shared += bit
    return shared


def _shortest_preamble(code: LineCode, shared: str) -> int:
    shortest = min(_PREAMBLE_BITS, math.ceil(_PREAMBLE_STATES * code.state_bits))
    if code.coding in ("nrz", "fsk"):  # it must then have both ones and zeros
        shortest = max(shortest, len(shared) - len(shared.lstrip(shared[:1])) + 1)
    return max(shortest, shared.rfind("v") + 1)


def _crc_holds(name: str, bits: str, start: int, end: int) -> bool:
    crc = NAMED[name]
    payload = bits[start : end - crc.width]
    if (
        len(payload) < _FEWEST_CHECKED
        or end < crc.width
        or "v" in bits[start:]
        or (crc.reflect_in and len(payload) % _BYTE)
    ):
        return False
    # The CRC of zeros may be zeros, which shows nothing.
    return "1" in bits[start:end] and "".join(map(str, crc(map(int, payload)))) == bits[end - crc.width : end]


def _with_crc(plain: Framing, code: LineCode) -> Framing | None:
    """The same messages with a named CRC at their end, if one holds in most of them."""
    length = len(plain.messages[0].bits)
    if length > _LONGEST_CHECKED:
        return None
    if plain.is_gen2:
        starts = [len(plain.preamble)]
        ends = [length - 1, length]
    else:
        # The CRC will show which messages have errors, so here it is enough that most share the preamble.
        shared = _shared_start([each.bits for each in plain.messages], wrong_share=0.4)
        starts = list(range(_shortest_preamble(code, shared), min(len(shared), _LONGEST_PREAMBLE) + 1))
        hidden = min(_HIDDEN_CRC_BITS, *(len(each.hidden) for each in plain.messages))
        ends = list(range(length - 1, length + hidden + 1))  # the last bit may be a dummy
    polarities = (False,) if code.coding in ("fm0", "miller") else (False, True)
    needed_bits = math.log2(max(len(starts) * len(ends) * len(polarities), 1)) + _CRC_ODDS_BITS

    fits = []
    for is_inverted, end in product(polarities, ends):
        messages = _of_length([inverted(each) if is_inverted else each for each in plain.messages], max(end, length))
        counts = Counter(each.bits for each in messages)
        tried = [bits for bits, _ in counts.most_common(_TRIED_MESSAGES)]
        for name, start in product(NAMED, starts):
            width = NAMED[name].width
            is_whole_bytes = (end - start - width) % _BYTE == 0
            least_bits = needed_bits - _WHOLE_BYTES_BITS if is_whole_bytes else needed_bits
            if width * len(counts) < least_bits or (length > _LONGEST_UNEVEN and not is_whole_bytes):
                continue
            if not any(_crc_holds(name, bits, start, end) for bits in tried):
                continue
            good = [bits for bits in counts if _crc_holds(name, bits, start, end)]
            count = sum(counts[bits] for bits in good)
            odds_bits = width * len(good) - math.log2(math.comb(len(counts), len(good)))
            if 2 * count < len(messages) or odds_bits < least_bits:
                continue
            preamble = Counter(bits[:start] for bits in good).most_common(1)[0][0]
            fit = plain._replace(messages=messages, preamble=preamble, payload_bits=end - start - width, crc=name)
            fit = fit._replace(crc_fits=count, is_inverted=is_inverted)
            # A CRC that starts from zero holds too if zeros are added at either end of what it covers.
            fits.append(((count * width, is_whole_bytes, -abs(end - length), -start), fit))
    return max(fits, key=lambda each: each[0])[1] if fits else None


def _looks_random(payloads: set[str]) -> bool:
    """Whether there are many payloads, and their first bits vary as freely as any. A counter's do not."""
    if len(payloads) < _MANY_MESSAGES or len(next(iter(payloads))) <= _BYTE:
        return False
    shares = np.array([[bit == "1" for bit in payload[:4]] for payload in payloads]).mean(axis=0)
    return bool(np.all(np.abs(shares - 0.5) < 0.4))


def _without_crc(messages: list[Reading], code: LineCode) -> Framing | None:
    """None if these messages of one length share too short a start."""
    length = len(messages[0].bits)
    shared = _shared_start([each.bits for each in messages])
    shortest = _shortest_preamble(code, shared)
    gen2 = re.match(_GEN2_PREAMBLES[code.coding], shared) if code.coding in _GEN2_PREAMBLES else None
    if gen2 and (code.coding == "fm0" or messages[0].has_pilot) and length > gen2.end() + 1:
        payload_bits = length - gen2.end()
        if payload_bits % _BYTE and _shared_start([each.bits[-1] for each in messages]) == "1":
            payload_bits -= 1
        return Framing(messages, gen2[0], payload_bits, None, 0, len(shared), False, True, [])
    if not shortest <= min(len(shared), length - 1):
        return None

    are_all_the_same = len(shared) == length
    longest = min(_USUAL_PREAMBLE, length // 2) if are_all_the_same else len(shared)
    end = longest
    if not _looks_random({each.bits[len(shared) :] for each in messages}):
        end -= (end - length) % _BYTE
    if end < shortest:
        end = max(longest, shortest)
    return Framing(messages, shared[:end], length - end, None, 0, len(shared), False, False, [])


def _framed(messages: list[Reading], code: LineCode) -> Framing | None:
    """Of messages of one length. Those that do not start as most do are left out."""
    key = _shortest_preamble(code, "")
    usual = Counter(each.bits[:key] for each in messages).most_common(1)[0][0]
    plain = _without_crc([each for each in messages if each.bits.startswith(usual)], code)
    if not plain:
        return None
    return _with_crc(plain, code) or plain


def merit(framing: Framing) -> tuple[int, int]:
    """What orders framings: the bits of CRC that hold, and then the messages that fit."""
    crc_bits = framing.crc_fits * NAMED[framing.crc].width if framing.crc else 0
    return crc_bits, len(framing.messages)


def _by_length(readings: list[Reading], code: LineCode) -> Framing | None:
    """The best framing of the readings that have one length."""
    whole = [each for each in readings if each.has_start and each.has_end]
    lengths = sorted({len(each.bits) for each in whole})
    if code.is_plain:
        # Any length fits all the shorter NRZ messages too. So a few that are far longer must not set it.
        usual = np.median([len(each.bits) for each in whole] or [0])
        lengths = [each for each in lengths if each <= usual + _HIDDEN_CRC_BITS]
    else:
        lengths = sorted({*lengths, *(len(each.bits + each.hidden) for each in whole)})
    groups = sorted((_of_length(whole, length) for length in lengths), key=len, reverse=True)
    framings = list(filter(None, (_framed(group, code) for group in groups[:_TRIED_LENGTHS])))
    if not framings:
        return None
    best = max(framings, key=lambda each: (*merit(each), each.is_gen2 and each.payload_bits % _BYTE == 0))
    fitted = {each.start_s for each in best.messages}
    return best._replace(other_lengths=sorted({len(each.bits) for each in whole if each.start_s not in fitted}))


def _recurring_start(stream: Reading) -> str | None:
    """The bits with which each message in a stream starts, if it holds several."""
    bits = stream.bits
    if stream.has_start:
        # A pilot tone, or ones and zeros in turn, recur within themselves. So the bits that end them are taken too.
        training = re.match(r"(..?)\1*", bits)
        length = max(training.end() + 4 if training else 0, _RECURRING_BITS)
        return bits[:length] if length < len(bits) else None
    words = Counter(bits[at : at + _RECURRING_BITS] for at in range(len(bits) - _RECURRING_BITS))
    varied = [word for word, _ in words.most_common() if word not in (word + word)[1:-1]]
    places = [found.start() for found in re.finditer(varied[0], bits)] if varied else []
    if len(places) < 3:
        return None
    period = int(np.median(np.diff(places)))
    before = _shared_start([bits[at - period : at][::-1] for at in places if at >= period])
    if len(before) < period:
        return (before[::-1] + varied[0])[:_RECURRING_BITS]
    # All the messages are the same, so they have no start. The longest run of one bit is the likeliest.
    twice = before[::-1] * 3
    run = max(re.finditer("0+|1+", twice[: 2 * period]), key=lambda found: len(found[0]))
    return twice[run.start() : run.start() + _RECURRING_BITS]


def _split(stream: Reading, pattern: str) -> list[Reading]:
    """The messages that follow one another in a stream, each of which begins where `pattern` matches."""
    places = [found.start() for found in re.finditer(pattern, stream.bits)]
    messages = []
    for first, end in pairwise([*places, len(stream.bits)]):
        bits = stream.bits[first:end]
        is_last = end == len(stream.bits)
        hidden = stream.hidden if is_last else ""
        if len(stream.hidden) > 1:  # NRZ, in which the rest between messages reads as zeros
            bits = bits.rstrip("0")
            hidden = stream.hidden if is_last else stream.hidden[: end - first - len(bits)]
        message = stream._replace(start_s=stream.start_s + first / stream.bit_rate_hz, bits=bits, hidden=hidden)
        messages.append(
            message._replace(has_start=stream.has_start or first > 0, has_end=stream.has_end or not is_last)
        )
    return messages


def _start_patterns(readings: list[Reading], code: LineCode) -> list[str]:
    """Regular expressions that may match where each message in a burst starts."""
    patterns = []
    start = _recurring_start(max(readings, key=lambda each: (each.has_start, len(each.bits))))
    if start and "v" not in start:
        patterns.append(start.ljust(_SHORTEST_MESSAGE, "."))
    if code == LineCode("nrz"):
        patterns.append(f"^1|(?<=0{{{_NRZ_REST_BITS}}})1")
    return patterns


def framing_of(readings: list[Reading], code: LineCode) -> Framing | None:
    """The likeliest, with each burst as one message or as several. None if no whole message can be made out."""
    best = _by_length(readings, code)
    all_bits = sum(len(each.bits) for each in readings)
    if best and len(best.messages) == 1 and len(best.messages[0].bits) < _LEAST_SHARE * all_bits:
        best = None
    for pattern in _start_patterns(readings, code):
        by_burst = [_split(each, pattern) for each in readings]
        if max(map(len, by_burst)) < 2:
            continue
        pieces = [message for messages in by_burst for message in messages]
        framing = _by_length(pieces, code)
        if framing and len(framing.messages) > max(len(best.messages) if best else 1, len(pieces) / 3):
            best = framing
    return best
