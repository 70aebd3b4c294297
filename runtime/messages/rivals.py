"""Choose among readings that overlap in time, and count the preambles that give no message.

A stretch of payload can look like the preamble, so one burst may be read from several starts. A tag sends one message
at a time, so all but one of those are false. Each reading waits until its rivals are known, and the likeliest stands.

A reading with no rival may be false too, if it lies within some longer burst. So it needs evidence that it starts where
it seems to. That is counted in bits which would have had to match by chance: those of its preamble, of a CRC that
holds, and of the preambles of readings that meet it end to end. A rest beside it, and FM0's violation, count too.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.separate.acquire import likeness
from runtime.messages.checks import STRONG_CRC_BITS, Cause, rest_bits
from runtime.messages.decode import Decoded
from runtime.messages.format import TagFormat
from runtime.messages.message import Measurement

#: Readings are of one tag if the correlation coefficient of their channels is over this.
_SAME_TAG = 0.75
#: Times within this many bits are the same.
_SLACK_BITS = 0.4
#: The evidence that a reading needs, in bits.
_ENOUGH_EVIDENCE = 16
#: The evidence in a rest before it. With that, the shortest preamble is enough.
_REST_BEFORE_EVIDENCE = 13
#: The evidence in a rest after it. It is less, since any reading of a longer burst's last bits has one.
_REST_AFTER_EVIDENCE = 8
#: The evidence in a violation, which no payload holds.
_VIOLATION_EVIDENCE = 10
#: What a reading loses if its preamble is not exact, and again if its bits are not clean.
_FLAW_COST = 5


@dataclass(eq=False)
class Reading:
    """What was read from one preamble. Times are numbers of samples."""

    start: float
    end: float
    #: (entries,) the channel by which its tag is told from others.
    channel: Array
    #: Whether something else was strong at the same time, which may be another tag.
    has_company: bool
    #: Its bits and its tag's whole channel, or else the cause for which it has none.
    decoded: Decoded | None = None
    measurement: Measurement | None = None
    cause: Cause | None = None
    #: Whether it was chosen over its rivals. It is None while it waits for them.
    stands: bool | None = None

    @property
    def is_sound(self) -> bool:
        """Whether it has bits, and no CRC that fails."""
        return self.decoded is not None and self.decoded.crc_ok is not False


class Rivals:
    """A bit is `period` samples long, and no message is longer than `span` samples."""

    def __init__(self, form: TagFormat, period: float, span: int) -> None:
        #: How many preambles gave no message, by cause. Those that lie within a message are not counted.
        self.rejected: Counter[Cause] = Counter()
        self._form = form
        self._crc_bits = form.check.width if form.check else 0
        self._span = span
        self._slack = _SLACK_BITS * period
        #: Readings meet if the gap between them is too short to show a rest.
        self._longest_gap = (rest_bits(form.code) + 1) * period
        self._recent: list[Reading] = []

    def add(self, reading: Reading) -> bool:
        """Whether it is kept. A preamble may be tried twice, and the second try is kept only if it may be better."""
        tried = [each for each in self._recent if abs(each.start - reading.start) < self._slack]
        tried = [each for each in tried if self._are_of_one_tag(each, reading)]
        is_kept = all(self._may_better(reading, each) for each in tried)
        if is_kept:
            self._recent.append(reading)
        return is_kept

    def _may_better(self, second: Reading, first: Reading) -> bool:
        if not second.decoded or self._is_certain(first):
            return False
        if not first.decoded or not (first.decoded.is_clean and first.decoded.is_exact):
            return True
        return not np.array_equal(first.decoded.payload, second.decoded.payload)

    def _is_certain(self, reading: Reading) -> bool:
        """Whether no rival could displace it: a strong CRC holds, or it is a whole burst by itself."""
        decoded = reading.decoded
        if not decoded or decoded.crc_ok is False:
            return False
        if self._crc_bits >= STRONG_CRC_BITS:
            return True
        around = decoded.surroundings
        stands_alone = around.rests_before and around.rests_after and not self._form.code.is_plain
        return stands_alone and decoded.is_exact and decoded.is_clean

    def is_known(self, start: float, channel: Array) -> bool:
        """Whether this tag's message has been read from this start already, or is certain and holds it."""
        for each in self._recent:
            if not each.decoded or start < each.start - self._slack:
                continue
            last = each.end - 2 * self._slack if self._is_certain(each) else each.start + self._slack
            if start < last and likeness(each.channel, channel) > _SAME_TAG:
                return True
        return False

    def _are_of_one_tag(self, one: Reading, other: Reading) -> bool:
        if one.decoded and other.decoded and abs(one.start - other.start) < self._longest_gap:
            if np.array_equal(one.decoded.payload, other.decoded.payload):
                return True
            if self._crc_bits >= STRONG_CRC_BITS and one.decoded.crc_ok and other.decoded.crc_ok:
                return False
        return likeness(one.channel, other.channel) > _SAME_TAG

    def _rivals_of(self, reading: Reading) -> list[Reading]:
        rivals = []
        for each in self._recent:
            overlaps = min(each.end, reading.end) - max(each.start, reading.start) > 2 * self._slack
            if overlaps and each is not reading and each.stands is not False and self._are_of_one_tag(each, reading):
                rivals.append(each)
        return rivals

    def _meets(self, earlier: Reading, later: Reading) -> bool:
        gap = later.start - earlier.end
        return -2 * self._slack < gap < self._longest_gap and self._are_of_one_tag(earlier, later)

    def _neighbours(self, reading: Reading) -> tuple[bool, bool]:
        """Whether another message of its tag ends where it starts, and whether one starts where it ends."""
        others = [each for each in self._recent if each.decoded or each.cause is Cause.CUT_OFF]
        return any(self._meets(each, reading) for each in others), any(self._meets(reading, each) for each in others)

    def _rank(self, reading: Reading) -> tuple[int, ...]:
        """What makes one reading likelier than another, in order of weight."""
        decoded = reading.decoded
        if not decoded:
            return ()
        around = decoded.surroundings
        meets_before, meets_after = self._neighbours(reading)
        starts_well = meets_before or (around.rests_before and around.is_received_before)
        ends_well = meets_after or around.rests_after
        return (
            bool(decoded.crc_ok),
            decoded.is_exact,
            not decoded.may_be_late,
            decoded.is_clean,
            starts_well + ends_well,
        )

    def _has_evidence(self, reading: Reading, decoded: Decoded) -> bool:
        preamble_bits = len(self._form.preamble)
        evidence = preamble_bits
        evidence += _VIOLATION_EVIDENCE * len(self._form.code.violations) if decoded.is_exact else -_FLAW_COST
        if not decoded.is_clean:
            evidence -= _FLAW_COST
        if decoded.crc_ok:
            evidence += self._crc_bits
        meets_before, meets_after = self._neighbours(reading)
        evidence += max(_REST_BEFORE_EVIDENCE * decoded.surroundings.rests_before, preamble_bits * meets_before)
        evidence += max(_REST_AFTER_EVIDENCE * decoded.surroundings.rests_after, preamble_bits * meets_after)
        return evidence >= _ENOUGH_EVIDENCE

    def _verdict(self, reading: Reading, until: float) -> bool | None:
        """Whether it stands, or None while a rival may still come."""
        rivals = self._rivals_of(reading)
        if any(each.stands and (each.decoded or not reading.decoded) for each in rivals):
            return False
        if self._is_certain(reading):
            return True
        if any(map(self._is_certain, rivals)):
            return False
        if until < reading.end + self._span:  # a rival's own end must be known too
            return None
        if reading.decoded and not self._has_evidence(reading, reading.decoded):
            reading.decoded = None
            reading.cause = Cause.AMID_SWITCHING
            return self._verdict(reading, until)
        rank = self._rank(reading)
        contenders = [each for each in rivals if each.decoded and self._has_evidence(each, each.decoded)]
        return all(self._rank(each) <= rank for each in contenders)

    def settled(self, until: float) -> list[Reading]:
        """The messages that now stand, in order. Every reading that starts before `until` has been added."""
        standing = []
        waiting = [each for each in self._recent if each.stands is None]
        oldest = until
        for reading in sorted(waiting, key=lambda each: each.start):
            reading.stands = self._verdict(reading, until)
            if reading.stands is None:
                oldest = min(reading.start, until)
                break
            if reading.stands and reading.cause:
                self.rejected[reading.cause] += 1
            elif reading.stands:
                standing.append(reading)
        self._recent = [each for each in self._recent if each.stands is None or each.end > oldest - self._longest_gap]
        return standing
