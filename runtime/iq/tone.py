"""A plain carrier, at any offset. It is a periodic source whose period is one sample.

It is one of the lines in the spectrum, and the others are spurs. A line at DC is most often the radio's own spike, but
a carrier may really be there. So it is followed only until another line appears.
"""

import logging
import math

import numpy as np

from runtime.iq.clocks import Clocks
from runtime.iq.periodic import Periodic
from runtime.iq.recording import Recording
from runtime.iq.source import SourceNotFoundError
from runtime.iq.spectrum import DC_BINS, Line
from runtime.iq.tones import Tones

#: A line with less than this share of another's power is no rival to it.
_RIVAL_SHARE = 0.01
#: Lines within this many bins of the spectrum are one line, which has drifted or has jumped in phase.
_SAME_LINE_BINS = 16
#: A user who asks for a tone within this share of the sample rate from DC means DC itself.
_NEAR_DC = 0.01
_log = logging.getLogger("geoframe")


class Tone(Periodic):
    """It follows the line that is nearest to `wanted_hz`, or else the strongest."""

    search_interval_s = 0.05
    spectrum_values = 1 << 18

    def __init__(self, recording: Recording, wanted_hz: float | None) -> None:
        super().__init__(recording, 1, Tones(np.zeros(1, int), recording.rate_hz), np.ones(1))
        self.search_samples = self.spectrum_samples
        self._wanted_hz = wanted_hz
        self._bin_hz = recording.rate_hz / self.spectrum_samples
        self._same_line_hz = _SAME_LINE_BINS * self._bin_hz
        #: The line that is followed, as it was when it was found.
        self._followed: Line | None = None
        #: The other lines in the last spectrum that had the source in it, or None before the first.
        self._neighbours: list[Line] | None = None
        #: Those that were beside the source the time before, too. A source that is retuned may be beside itself once.
        self._spurs: list[Line] = []

    def distance_hz(self, line: Line) -> float:
        return abs(line.frequency_hz - self.clocks.offset_hz) if not self._is_followed(line) else 0.0

    def _is_followed(self, line: Line) -> bool:
        if not self._followed:
            return False
        apart_hz = abs(line.frequency_hz - self.clocks.offset_hz)
        if line.frequency_hz == 0:
            return apart_hz <= (DC_BINS + 1) * self._bin_hz
        return self._followed.frequency_hz != 0 and apart_hz < self._same_line_hz

    def _is_among(self, line: Line, others: list[Line]) -> bool:
        return any(abs(line.frequency_hz - other.frequency_hz) < self._same_line_hz for other in others)

    def _newcomers(self, lines: list[Line]) -> list[Line]:
        """The lines that are neither the source as it was, nor the DC spike, nor known spurs."""
        others = [line for line in lines if line.frequency_hz != 0 and not self._is_followed(line)]
        return [line for line in others if not self._is_among(line, self._spurs)]

    def _successors(self, lines: list[Line], followed: Line) -> list[Line]:
        """If the source has left its frequency, the newcomers that are strong enough to be it."""
        if any(map(self._is_followed, lines)):
            return []
        return [line for line in self._newcomers(lines) if line.power > _RIVAL_SHARE * followed.power]

    def _best(self, lines: list[Line]) -> Line:
        wanted_hz = self._wanted_hz
        off_dc = [line for line in lines if line.frequency_hz != 0]
        if wanted_hz is not None:
            means_dc = abs(wanted_hz) < _NEAR_DC * self.recording.rate_hz
            return min(lines if means_dc else off_dc or lines, key=lambda line: abs(line.frequency_hz - wanted_hz))
        strongest = max(line.power for line in lines)
        rivals = [line for line in off_dc if line.power > _RIVAL_SHARE * strongest]
        # A real signal has each line twice, at equal strength. The one above DC is taken.
        above_dc = [line for line in rivals if line.frequency_hz > 0 or not self.recording.samples.is_real]
        return max(above_dc or lines, key=lambda line: line.power)

    def _follow(self, line: Line, sample: int) -> None:
        if not self._is_followed(line):
            _log.info("following the tone at %+.0f Hz", line.frequency_hz)
        self._followed = line
        self.clocks = Clocks(sample / self.recording.rate_hz, line.frequency_hz)
        self.hints.clear()
        if line.frequency_hz == 0 and self._wanted_hz is None and not self.recording.samples.is_real:
            self.hints["DC"] = (
                "the only tone is at 0 Hz, where it may be the radio's own DC spike: check that the transmitter is on, "
                "and tune a little away from it"
            )

    def _note_spurs(self, lines: list[Line]) -> None:
        self.notch_spurs(lines)
        if not self._followed or not any(map(self._is_followed, lines)):
            return
        neighbours = [line for line in lines if line.frequency_hz != 0 and not self._is_followed(line)]
        before = neighbours if self._neighbours is None else self._neighbours
        self._spurs = [line for line in neighbours if self._is_among(line, before)]
        self._neighbours = neighbours

        rivals = [line for line in self._spurs if line.power > _RIVAL_SHARE * self._followed.power]
        rivals = [line for line in rivals if line.frequency_hz > 0 or not self.recording.samples.is_real]
        if rivals and self._wanted_hz is None and "rival" not in self.hints:
            rival = rivals[0]
            level_db = 10 * math.log10(rival.power / self._followed.power)
            self.hints["rival"] = (
                f"there is another tone at {rival.frequency_hz:+.0f} Hz, {level_db:+.0f} dB beside the one that is "
                f"followed: if that is the source, pass --tone-hz={rival.frequency_hz:.0f}"
            )
            _log.warning("%s", self.hints["rival"])

    def find(self, sample: int) -> None:
        lines = self.lines_at(sample)
        candidates = lines
        if self._followed:
            candidates = [line for line in lines if self._is_followed(line)] or self._successors(lines, self._followed)
        if not candidates:
            raise SourceNotFoundError(
                "no tone stands above the rest of the recording: check the tuning, or try --iq any"
            )
        self._follow(self._best(candidates), sample)
        self._note_spurs(lines)

    def _outranks(self, line: Line, followed: Line) -> bool:
        """Whether a new line shows that what has been followed was only a spur, heard before the source came on."""
        if self._best([followed, line]) is followed:
            return False
        was_doubtful = self._wanted_hz is not None or followed.frequency_hz == 0
        return was_doubtful or _RIVAL_SHARE * line.power > followed.power

    def review(self, sample: int) -> bool:
        assert self._followed
        lines = self.lines_at(sample)
        nearby = [line for line in lines if abs(line.frequency_hz - self.clocks.offset_hz) < self._same_line_hz]
        if self._followed.frequency_hz == 0 and nearby and all(line.frequency_hz != 0 for line in lines):
            self._followed = nearby[0]  # it has drifted off DC, so it was no spike
            self.hints.pop("DC", None)
        better = [line for line in self._newcomers(lines) if self._outranks(line, self._followed)]
        better = better or self._successors(lines, self._followed)
        if better:
            self._follow(self._best(better), sample)
        self._note_spurs(lines)
        return bool(better)
