"""A plain carrier, at any offset. It is a periodic source whose period is one sample.

The source is one of the lines in the spectrum, and the others are spurs. At first the best line is followed: the one
nearest to the offset that the user gave, or else the strongest. A line at DC is the last choice, since it is most often
the radio's own spike. Where antennas would each choose another line, one that shows a tag is taken.
Each later review of the spectrum may move to another line:

    to the former line    if it is back, and a tag was seen on it; or if a line with no tag has gone again
    to a new line         if the followed one has gone, and the new one is strong enough to be it, retuned
    to a better new line  if no tag has been seen on the followed one, which may have been only a spur

A tag is seen by the sidebands that it gives its carrier.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from runtime.iq.clocks import Clocks
from runtime.iq.periodic import Periodic
from runtime.iq.recording import Recording
from runtime.iq.source import SourceNotFoundError
from runtime.iq.spectrum import DC_BINS, Line, has_sidebands
from runtime.iq.tones import Tones

#: A line with less than this share of another's power cannot take its place.
_RIVAL_SHARE = 0.01
#: Lines within this many bins of the spectrum are one line, which has drifted or has jumped in phase.
_SAME_LINE_BINS = 16
#: A user who asks for a tone within this share of the sample rate from DC means DC itself.
_NEAR_DC = 0.01
#: The user is told if the nearest tone is more than this share of the sample rate from the one asked for.
_FAR_OFF = 0.1
_log = logging.getLogger("geoframe")


@dataclass
class _Followed:
    #: As it was when it was taken up.
    line: Line
    #: Whether a tag has been seen on it.
    has_tag: bool = False


class Tone(Periodic):
    """`wanted_hz` is the offset that the user gave, if any."""

    search_interval_s = 0.05
    spectrum_values = 1 << 18

    def __init__(self, recording: Recording, wanted_hz: float | None) -> None:
        super().__init__(recording, 1, Tones(np.zeros(1, int), recording.rate_hz), np.ones(1))
        self.search_samples = self.spectrum_samples
        self._wanted_hz = wanted_hz
        self._bin_hz = recording.rate_hz / self.spectrum_samples
        self._followed: _Followed | None = None
        #: The one that was followed before it.
        self._former: _Followed | None = None
        #: The other lines in the last spectrum that had the followed one in it, or None before the first.
        self._neighbours: list[Line] | None = None
        #: Those that were beside it the time before, too. A source that is retuned may be beside itself once.
        self._spurs: list[Line] = []

    def _are_near(self, one_hz: float, other_hz: float) -> bool:
        return abs(one_hz - other_hz) < _SAME_LINE_BINS * self._bin_hz

    def _is_among(self, line: Line, others: list[Line]) -> bool:
        return any(self._are_near(line.frequency_hz, other.frequency_hz) for other in others)

    def _is_followed(self, line: Line) -> bool:
        """The DC spike and a carrier are told apart even where they are near."""
        if not self._followed:
            return False
        if line.is_at_dc:
            return abs(self.clocks.offset_hz) <= (DC_BINS + 1) * self._bin_hz
        return not self._followed.line.is_at_dc and self._are_near(line.frequency_hz, self.clocks.offset_hz)

    def distance_hz(self, line: Line) -> float:
        return 0.0 if self._is_followed(line) else abs(line.frequency_hz - self.clocks.offset_hz)

    def _could_be_carriers(self, lines: list[Line]) -> list[Line]:
        """Those that are not at DC. A real signal has each line twice, and then only the one above DC counts."""
        is_real = self.recording.samples.is_real
        return [line for line in lines if not line.is_at_dc and (line.frequency_hz > 0 or not is_real)]

    def _best(self, lines: list[Line]) -> Line:
        wanted_hz = self._wanted_hz
        if wanted_hz is not None:
            means_dc = abs(wanted_hz) < _NEAR_DC * self.recording.rate_hz
            off_dc = [line for line in lines if not line.is_at_dc]
            return min(lines if means_dc else off_dc or lines, key=lambda line: abs(line.frequency_hz - wanted_hz))
        strongest = max(line.power for line in lines)
        rivals = [line for line in self._could_be_carriers(lines) if line.power > _RIVAL_SHARE * strongest]
        return max(rivals or lines, key=lambda line: line.power)

    def _best_on(self, antenna: int, lines: list[Line]) -> Line:
        """The line that this antenna would choose alone."""
        its_hz = self._best([line._replace(power=line.antenna_powers[antenna]) for line in lines]).frequency_hz
        return next(line for line in lines if line.frequency_hz == its_hz)

    def _first_choice(self, lines: list[Line], sample: int) -> Line:
        """The best line. If the antennas disagree, it is the strongest of their choices that shows a tag."""
        choices = [self._best_on(antenna, lines) for antenna in range(self.antennas)]
        if all(choice is choices[0] for choice in choices):
            return choices[0]
        samples = self.recording.stretch(sample, self.spectrum_samples, notched=False)
        with_tag = [
            choice
            for antenna, choice in enumerate(choices)
            if has_sidebands(samples[:, [antenna]], choice.frequency_hz / self.recording.rate_hz)
        ]
        return max(with_tag, key=lambda line: line.power) if with_tag else self._best(lines)

    def _replacement(self, lines: list[Line], followed: _Followed) -> Line | None:
        """The line to move to, by the rules at the top of this file."""
        is_there = any(map(self._is_followed, lines))
        others = [line for line in self._could_be_carriers(lines) if not self._is_followed(line)]
        if self._former and not followed.has_tag and (self._former.has_tag or not is_there):
            is_back = [line for line in others if self._is_among(line, [self._former.line])]
            if is_back and self._wanted_hz is None:
                return is_back[0]

        new = [line for line in others if not self._is_among(line, self._spurs)]
        if not is_there:
            strong = [line for line in new if line.power > _RIVAL_SHARE * followed.line.power]
            return self._best(strong) if strong else None
        if followed.has_tag and self._wanted_hz is None:
            return None
        best = self._best([followed.line, *new])
        return None if best is followed.line else best

    def _move_to(self, line: Line) -> None:
        _log.info("following the tone at %+.0f Hz", line.frequency_hz)
        left = self._followed
        self._followed = _Followed(line)
        if self._former and self._is_among(line, [self._former.line]):
            self._followed.has_tag = self._former.has_tag
        if left:
            self._former = _Followed(left.line._replace(frequency_hz=self.clocks.offset_hz), left.has_tag)
        self.hints.clear()
        if line.is_at_dc and self._wanted_hz is None and not self.recording.samples.is_real:
            self.hints["DC"] = (
                "the only tone is at 0 Hz, where it may be the radio's own DC spike: check that the transmitter is on, "
                "and tune a little away from it"
            )
        if self._wanted_hz is not None and abs(line.frequency_hz - self._wanted_hz) > _FAR_OFF * self.recording.rate_hz:
            self.hints["far"] = f"the nearest tone to --tone-hz is far from it, at {line.frequency_hz:+.0f} Hz"
            _log.warning("%s", self.hints["far"])

    def _take_stock(self, lines: list[Line], sample: int) -> None:
        """Notch the spurs, look for a tag on the followed line, and tell the user of a rival to it."""
        followed = self._followed
        self.notch_spurs(lines)
        if not followed or not any(map(self._is_followed, lines)):
            return
        if not followed.has_tag:
            samples = self.recording.stretch(sample, self.spectrum_samples, notched=False)
            followed.has_tag = has_sidebands(samples, self.clocks.offset_hz / self.recording.rate_hz)
        if followed.has_tag:
            self.hints.pop("DC", None)

        neighbours = [line for line in self._could_be_carriers(lines) if not self._is_followed(line)]
        before = neighbours if self._neighbours is None else self._neighbours
        self._spurs = [line for line in neighbours if self._is_among(line, before)]
        self._neighbours = neighbours
        rivals = [line for line in self._spurs if line.power > _RIVAL_SHARE * followed.line.power]
        if rivals and self._wanted_hz is None and "rival" not in self.hints:
            rival = rivals[0]
            level_db = 10 * math.log10(rival.power / followed.line.power)
            self.hints["rival"] = (
                f"there is another tone at {rival.frequency_hz:+.0f} Hz, {level_db:+.0f} dB beside the one that is "
                f"followed: if that is the source, pass --tone-hz={rival.frequency_hz:.0f}"
            )
            _log.warning("%s", self.hints["rival"])

    def find(self, sample: int) -> None:
        lines = self.lines_at(sample)
        line = next(filter(self._is_followed, lines), None)
        if line is None and lines:
            line = self._replacement(lines, self._followed) if self._followed else self._first_choice(lines, sample)
            if line:
                self._move_to(line)
        if line is None:
            raise SourceNotFoundError(
                "no tone stands above the rest of the recording: check the tuning, or try --iq any"
            )
        self.clocks = Clocks(sample / self.recording.rate_hz, line.frequency_hz)
        self._take_stock(lines, sample)

    def review(self, sample: int) -> bool:
        assert self._followed
        lines = self.lines_at(sample)
        nearby = [line for line in lines if self._are_near(line.frequency_hz, self.clocks.offset_hz)]
        if self._followed.line.is_at_dc and nearby and not any(line.is_at_dc for line in lines):
            self._followed.line = nearby[0]  # it has drifted off DC, so it was no spike
            self.hints.pop("DC", None)
        line = self._replacement(lines, self._followed)
        if line:
            self._move_to(line)
            self.clocks = Clocks(sample / self.recording.rate_hz, line.frequency_hz)
        self._take_stock(lines, sample)
        return line is not None
