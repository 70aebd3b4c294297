"""Raw IQ that is read forwards, in bounded memory. Samples are known by their numbers, and lost ones leave gaps."""

from collections import deque

import numpy as np

from runtime.captures.iq_samples import Block, IqSamples, to_complex
from runtime.common.arrays import Array
from runtime.iq.folding import Fold
from runtime.iq.notch import Notch
from runtime.iq.read_ahead import ReadAhead

#: The blocks that may wait to be demodulated. At any rate they hold about a batch of estimates, or more.
_BLOCKS_AHEAD = 14
#: A search for the source can go back this long, or this many values over all the antennas if that is less.
_HISTORY_S = 0.5
_HISTORY_VALUES = 1 << 22


class Recording:
    """It holds the blocks that have been read, until they are released."""

    def __init__(self, samples: IqSamples) -> None:
        #: What the reader found out about them.
        self.samples = samples
        self.rate_hz = samples.rate_hz
        self.antennas = samples.antennas
        #: So many samples are kept behind those that are being demodulated, unless they are released sooner.
        self.history = int(min(_HISTORY_S * self.rate_hz, _HISTORY_VALUES // self.antennas))
        #: The spurs that `read` and `fold` take out.
        self.notches: list[Notch] = []
        #: Where the samples that have been read end.
        self.end = 0
        #: Whether there are no more.
        self.has_ended = False
        self._reader = ReadAhead(samples.blocks, _BLOCKS_AHEAD, "geoframe IQ reader")
        self._held: deque[Block] = deque()

    def _read_up_to(self, end: int) -> None:
        while self.end < end and not self.has_ended:
            block = self._reader.take()
            if block is None:
                self.has_ended = True
            else:
                self._held.append(block)
                self.end = block.first + len(block.parts)

    def _blocks_between(self, start: int, end: int) -> list[Block]:
        self._read_up_to(end)
        return [block for block in self._held if start - len(block.parts) < block.first < end]

    def release(self, before: int) -> None:
        """Let go of the samples before this one, but for those that a notch's window may still reach."""
        before -= max((notch.reach for notch in self.notches), default=0)
        while self._held and self._held[0].first + len(self._held[0].parts) <= before:
            self._held.popleft()

    def next_heard(self, start: int) -> int | None:
        """The first sample from `start` on that was neither lost nor released, or None if there is none."""
        while self.end <= start and not self.has_ended:
            self.release(start - self.history)
            self._read_up_to(self.end + 1)
        for first, parts in self._held:
            if first + len(parts) > start:
                return max(first, start)
        return None

    def read(self, start: int, count: int, notched: bool = True) -> tuple[Array, Array]:
        """Complex samples (count, antennas), with zeros for any that were lost; and whether each was heard."""
        samples = np.zeros((count, self.antennas), np.complex64)
        heard = np.zeros(count, bool)
        for first, parts in self._blocks_between(start, start + count):
            wanted = parts[max(start - first, 0) : start + count - first]
            at = max(first - start, 0)
            samples[at : at + len(wanted)] = to_complex(wanted)
            heard[at : at + len(wanted)] = True
            for notch in self.notches if notched else ():
                samples[at : at + len(wanted)] -= notch.samples(self._blocks_between, start + at, len(wanted))
        return samples, heard

    def stretch(self, start: int, count: int, notched: bool = True) -> Array:
        """The samples of `read`, but fewer if the recording ends."""
        samples, _ = self.read(start, count, notched)
        return samples[: max(self.end - start, 0)]

    def fold(self, fold: Fold, starts: Array) -> tuple[Array, Array]:
        """The sums of rows at rising `starts`, and whether each row was heard whole. One that was not is all zeros."""
        sums, heard_shares = fold(self._blocks_between(starts[0], starts[-1] + fold.span), starts)
        for notch in self.notches:
            sums -= notch.folded(self._blocks_between, fold, starts)
        heard = heard_shares == 1
        sums[~heard] = 0
        return sums, heard

    def stop(self) -> None:
        """End the recording after the blocks that are waiting. Any thread, or a signal's handler, may call it."""
        self._reader.stop()

    def close(self) -> None:
        self._reader.close()
