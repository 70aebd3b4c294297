"""Choosing among readings that overlap in time. One tag sends one message at a time, so all but one are false.

A stretch of payload can look like the preamble. What is read from there fails its CRC, and neither starts nor ends
where the tag rests or another message does. So the readings wait until their rivals are known, and the best one stands.
"""

from dataclasses import dataclass

from runtime.common.arrays import Array
from runtime.estimators.separate.acquire import likeness
from runtime.estimators.suppress import StaticChannel
from runtime.messages.decode import STRONG_CRC_BITS, Decoded
from runtime.messages.format import TagFormat

#: Readings are of one tag if their channels are more alike than this.
_SAME_TAG = 0.75


@dataclass(eq=False)
class Heard:
    """One reading. Times are numbers of samples."""

    start: float
    end: float
    channel: Array
    #: None if it was cut off.
    decoded: Decoded | None
    #: The nulls, the room and the static response of its estimates, as in `Steady`.
    radio: tuple[Array, StaticChannel | None, Array | None]
    #: None while it waits.
    stands: bool | None = None


class Rivals:
    """Times within half of `margin` are the same. No message is longer than `span`."""

    def __init__(self, form: TagFormat, margin: int, span: int) -> None:
        self._slack, self._span, self._rest_is_clear = margin / 2, span, not form.code.is_plain
        self._has_strong_crc = bool(form.check and form.check.width >= STRONG_CRC_BITS)
        self._recent: list[Heard] = []
        self.cut_off = 0

    def add(self, heard: Heard) -> None:
        self._recent.append(heard)

    def withdraw(self, read: list[Heard]) -> None:
        self._recent = [each for each in self._recent if each not in read]

    def _is_certain(self, heard: Heard) -> bool:
        if not (decoded := heard.decoded):
            return False
        stands_alone = all(decoded.rests) and self._rest_is_clear and decoded.crc_ok is not False
        return stands_alone or bool(decoded.crc_ok and self._has_strong_crc)

    def is_known(self, start: float, channel: Array) -> bool:
        """Whether a preamble has been read already, or lies within a message that is certain."""
        for each in self._recent:
            last = each.end - self._slack if self._is_certain(each) else each.start + self._slack
            if each.start - self._slack < start < last and likeness(each.channel, channel) > _SAME_TAG:
                return True
        return False

    def _of_its_tag(self, heard: Heard) -> list[Heard]:
        return [
            each for each in self._recent if each is not heard and likeness(each.channel, heard.channel) > _SAME_TAG
        ]

    def _rank(self, heard: Heard) -> tuple[bool, int]:
        """Whether its CRC holds, and at how many of its two ends the tag rests or another reading meets it."""
        others, (before, after) = self._of_its_tag(heard), heard.decoded.rests if heard.decoded else (False, False)
        before |= any(abs(each.end - heard.start) < self._slack for each in others)
        after |= any(abs(each.start - heard.end) < self._slack for each in others)
        return bool(heard.decoded and heard.decoded.crc_ok), before + after

    def _verdict(self, heard: Heard, until: float) -> bool | None:
        """Whether it stands, or None while a rival may still come."""
        rivals = [
            each
            for each in self._of_its_tag(heard)
            if each.stands is not False and min(each.end, heard.end) - max(each.start, heard.start) > self._slack
        ]
        if self._is_certain(heard) and not any(each.stands and each.decoded for each in rivals):
            return True
        if any(each.stands or self._is_certain(each) for each in rivals if each.decoded or not heard.decoded):
            return False
        if until < heard.end + self._span:  # a rival's own end must be known too
            return None
        rank = self._rank(heard)
        is_adrift = heard.decoded and heard.decoded.crc_ok is False and not rank[1]
        return not is_adrift and all(self._rank(each) <= rank for each in rivals)

    def settled(self, until: float) -> list[Heard]:
        """The whole messages that now stand, in order. Every reading that starts before `until` has been added."""
        standing = []
        for heard in sorted((each for each in self._recent if each.stands is None), key=lambda each: each.start):
            heard.stands = self._verdict(heard, until)
            if heard.stands is None:
                break
            self.cut_off += heard.stands and not heard.decoded
            standing += [heard] * bool(heard.stands and heard.decoded)
        oldest = min([until, *(each.start for each in self._recent if each.stands is None)])
        self._recent = [each for each in self._recent if each.stands is None or each.end > oldest - 2 * self._slack]
        return standing
