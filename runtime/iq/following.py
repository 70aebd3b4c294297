"""Find a source, however late it starts, and hold on to it for as long as the recording runs.

While the source is absent its clocks run on as a flywheel, so one that only paused is taken up at once. It is searched
for as well, in case it comes back with other clocks. When it is found, the samples since the last search that failed
are demodulated again, so nothing is lost to the search.
"""

import logging
import math
from collections.abc import Iterator

from runtime.common.blas import one_blas_thread
from runtime.common.sources import Run, TagPace
from runtime.iq.source import OtherSourceError, Source, SourceNotFoundError
from runtime.iq.tracking import CarrierTracker, Settled, Untracked, averaging_width

#: Estimates are measured in batches that last this long, unless they would pass one of the two limits below.
_BATCH_S = 0.1
#: The most samples of all the antennas in a batch.
_BATCH_VALUES = 1 << 22
#: The most entries of all the estimates in a batch.
_BATCH_ENTRIES = 1 << 18
#: The spectrum is reviewed for spurs that come and go at each batch, but no more often than this.
_REVIEW_INTERVAL_S = 0.08
#: After so long with no source, the user is told why nothing comes.
_PATIENCE_S = 2.0
_log = logging.getLogger("geoframe")


def _search_stride(source: Source) -> int:
    """The samples from one search to the next. They are no more than the recording can go back."""
    recording = source.recording
    return max(source.search_samples, min(int(source.search_interval_s * recording.rate_hz), recording.history))


@one_blas_thread()
def acquire(source: Source, sample: int) -> int:
    """Search from this sample on until the source is found, and return the sample from which it may be there."""
    recording = source.recording
    opening = earliest = sample
    failure: SourceNotFoundError | None = None
    has_said = False
    while True:
        try:
            source.find(sample)
            return earliest
        except SourceNotFoundError as error:
            if failure is None or isinstance(error, OtherSourceError):
                failure = error
        if not has_said and sample - opening > _PATIENCE_S * recording.rate_hz:
            _log.warning("still looking for the source, as %s", failure)
            has_said = True

        earliest = sample
        recording.release(earliest)
        following = recording.next_heard(sample + _search_stride(source))
        if following is None or recording.next_heard(following + source.search_samples - 1) is None:
            following = recording.end - source.search_samples  # the last search takes in the recording's end
        if following <= sample:
            raise failure
        sample = following


class Follower:
    """Iterate once over the runs of estimates in which the source is present. Each is the mean of `step` periods.

    A "number" here is always an estimate's. The cursors whose names end in "_at" are samples.
    """

    def __init__(self, source: Source, sample: int, step: int, pace: TagPace | None) -> None:
        self._source = source
        self._recording = source.recording
        self._step = step
        self._pace = pace
        self._interval_s = step * source.period_s
        batch_s = min(_BATCH_S, _BATCH_VALUES / (self._recording.antennas * self._recording.rate_hz))
        entries = source.antennas * len(source.tones.subcarriers)
        self._batch = max(min(round(batch_s / self._interval_s), _BATCH_ENTRIES // entries), 1)

        self._tracker = self._new_tracker()
        #: The number after that of the last estimate that was given.
        self._given = max(self._number_at(sample), 0)
        self._restart(self._given)
        self._review_at = sample
        #: While the source is absent: the sample of the next search, and that of the last one that failed.
        self._search_at: int | None = None
        self._failed_at = sample
        #: Whether any estimate has been given, and whether the user has been told that the source is lost.
        self._has_given = False
        self._is_lost = False

    def _new_tracker(self) -> CarrierTracker | Untracked:
        if not self._source.has_carrier:
            return Untracked()
        return CarrierTracker(self._source, self._interval_s, self._pace)

    def _sample_of(self, number: int) -> int:
        return math.floor(self._source.clocks.arrival_s(number * self._interval_s) * self._recording.rate_hz)

    def _number_at(self, sample: int) -> int:
        return math.floor(self._source.clocks.sent_s(sample / self._recording.rate_hz) / self._interval_s)

    def _restart(self, number: int) -> None:
        """Measure on from this estimate, or from the first that has not been given."""
        self._tracker.restart(max(number, self._given))

    def _review(self, sample: int) -> None:
        """Examine the spectrum at the end of the batch that starts at this sample, if that is due."""
        source = self._source
        end = min(self._sample_of(self._tracker.wanted + self._batch), sample + self._recording.history)
        if end < self._review_at or self._recording.next_heard(end - 1) is None:
            return
        self._review_at = end + int(_REVIEW_INTERVAL_S * self._recording.rate_hz)
        if source.review(max(end - source.spectrum_samples, sample)):
            self._tracker = self._new_tracker()
            self._restart(self._given)

    @one_blas_thread()
    def _measure(self, sample: int) -> Settled:
        """The next batch, whose first heard sample is this one. Where samples stop for a while, all is settled."""
        source = self._source
        self._review(sample)
        first = self._tracker.wanted
        estimates, heard = source.measure(first, self._batch, self._step)
        end = first + self._batch
        following = self._recording.next_heard(self._sample_of(end))
        resumes = None if following is None else self._number_at(following)
        is_last = resumes is None or resumes > end + self._batch
        settled = self._tracker.add(estimates, heard, source.clocks, is_last)
        wants_some_again = self._tracker.wanted < end
        if is_last and resumes is not None and not wants_some_again:
            self._restart(resumes)
        return settled

    def _run_of(self, settled: Settled) -> Run:
        numbers = settled.numbers
        times_s = (numbers + 0.5) * self._interval_s
        if self._is_lost:
            _log.info("found the source again at %.3f s", times_s[0])
        self._given = int(numbers[-1]) + 1
        self._search_at = None
        self._has_given = True
        self._is_lost = False
        return Run(settled.estimates, int(numbers[0]), times_s, numbers)

    @one_blas_thread()
    def _search_if_absent(self) -> None:
        """Search the samples in which the tracker has found nothing, and go back to where the source comes in."""
        settled = min(self._tracker.settled, self._number_at(self._recording.end))
        width = averaging_width(self._interval_s, self._pace)
        if settled - self._given < width:
            return
        if self._search_at is None:
            self._failed_at = self._sample_of(self._given)
            self._search_at = self._sample_of(self._given + width // 4)  # clear of the source's last samples
        while True:
            sample = self._recording.next_heard(self._search_at)
            if sample is None or sample >= self._sample_of(settled):
                return
            if self._has_given and not self._is_lost:
                _log.warning("lost the source at %.3f s", self._given * self._interval_s)
                self._is_lost = True
            self._search_at = sample + _search_stride(self._source)
            earliest = self._failed_at
            self._failed_at = sample
            try:
                self._source.find(sample)
            except SourceNotFoundError:
                continue
            self._restart(self._number_at(earliest))
            return

    def __iter__(self) -> Iterator[Run]:
        recording = self._recording
        while True:
            sample = recording.next_heard(self._sample_of(self._tracker.wanted))
            if sample is None:
                return
            needed = self._sample_of(self._given) if self._search_at is None else self._failed_at
            recording.release(max(min(needed, sample), sample - recording.history))
            settled = self._measure(sample)
            if len(settled.numbers):
                yield self._run_of(settled)
            self._search_if_absent()
