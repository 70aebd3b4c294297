"""What every kind of source does: it is found in a recording, and it gives channel estimates."""

import math
from abc import ABC, abstractmethod

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.iq.clocks import Clocks
from runtime.iq.notch import Notch, can_notch
from runtime.iq.recording import Recording
from runtime.iq.spectrum import Line, spectral_lines
from runtime.iq.tones import Tones

#: Samples are worked on this many at a time. They stay in the cache, and the sample clock hardly slips in them.
PIECE_SAMPLES = 1 << 15
#: A line with less than this share of all the power does little harm, unless it is the DC spike.
LEAST_SPUR_SHARE = 0.01
#: Each notch costs passes over the samples.
MOST_NOTCHES = 4
#: The spectrum is taken over this long, if the source's `spectrum_values` allow.
_SPECTRUM_S = 0.1


class SourceNotFoundError(InputError):
    """The source is not in the stretch that was searched."""


class OtherSourceError(SourceNotFoundError):
    """Something else is there. That tells a user more than a stretch of noise does."""


class TooShortError(SourceNotFoundError):
    """The recording ends within the stretch."""


class Source(ABC):
    """Its clock is cut into periods, and estimate n is the mean of `step` of them, from period n * step."""

    #: The subcarriers of its estimates. For some sources they are known only once it has been found.
    tones: Tones
    #: The time from one estimate to the next, at the most that it can give.
    period_s: float
    #: `find` examines this many samples.
    search_samples: int
    #: While the source is absent, it is looked for this often.
    search_interval_s: float
    #: The spectrum is taken over at most this many samples of all the antennas.
    spectrum_values = 1 << 15
    #: Its estimates are spoilt if the clocks' timing is off by more than this. A periodic signal has no such limit.
    timing_margin_s = math.inf
    #: Whether the estimates hold the source's carrier, which must then be tracked.
    has_carrier = True

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        #: The antennas of its estimates.
        self.antennas = recording.antennas
        #: Set by `find`, and corrected as the source is tracked.
        self.clocks = Clocks(0.0, 0.0)
        #: What a user should know if no tag is then read, as clauses by their topics.
        self.hints: dict[str, str] = {}

    @abstractmethod
    def find(self, sample: int) -> None:
        """Set the clocks, from the samples that follow this one. Raises `SourceNotFoundError`."""

    @abstractmethod
    def measure(self, first: int, count: int, step: int) -> tuple[Array, Array]:
        """Estimates (count, antennas, pilots) from number `first`, and whether each was heard. The others are zeros."""

    def distance_hz(self, line: Line) -> float:
        """How far a line is from the nearest of the source's own. It is 0 for one that may be the source's."""
        return math.inf

    def review(self, sample: int) -> bool:
        """Notch the spurs in the samples that follow this one. Returns whether it now follows another signal."""
        self.notch_spurs(self.lines_at(sample))
        return False

    @property
    def spectrum_samples(self) -> int:
        return math.ceil(min(_SPECTRUM_S * self.recording.rate_hz, self.spectrum_values / self.recording.antennas))

    def lines_at(self, sample: int) -> list[Line]:
        samples = self.recording.stretch(sample, self.spectrum_samples, notched=False)
        return spectral_lines(samples, self.recording.rate_hz)

    def notch_spurs(self, lines: list[Line]) -> None:
        """Notch the DC spike and the strong lines among these, unless they are too near the source's own."""
        rate_hz = self.recording.rate_hz
        notches: list[Notch] = []
        for line in sorted(lines, key=lambda line: not line.is_at_dc):
            matters = line.is_at_dc or line.share > LEAST_SPUR_SHARE
            distance_hz = self.distance_hz(line)
            if matters and can_notch(distance_hz, rate_hz) and len(notches) < MOST_NOTCHES:
                notches.append(Notch(line.frequency_hz, distance_hz, rate_hz, self.recording.antennas))
        self.recording.notches = notches
