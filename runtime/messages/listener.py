"""Every message in a run of channel estimates, a window at a time."""

import logging
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Self

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.common.sources import SteadySource, TagPace
from runtime.common.timing import usual_interval
from runtime.errors import InputError
from runtime.estimators.suppress import StaticChannel
from runtime.messages.checks import Cause
from runtime.messages.format import TagFormat
from runtime.messages.intake import timed
from runtime.messages.message import Measurement, Message, Placer
from runtime.messages.reader import FEWEST_A_STATE, WindowReader
from runtime.messages.rivals import Reading
from runtime.messages.run import RunSuppressor, Steady
from runtime.messages.window import Window, Windows
from runtime.polish.polisher import MessageStages

#: A slow tag's estimates are averaged down to about this many samples in its shortest state.
_SAMPLES_A_STATE = 4
#: A window is moved on by two messages, but by no more than this many values unless one message is longer.
_HOP_VALUES = 1 << 21
#: The most values that a message's samples may have, which is 2 GiB.
_MOST_VALUES = 1 << 28

_Result = TypeVar("_Result")
#: Takes each message with its measurement, for a caller that wants the tag's channel and not its position.
Collect = Callable[[Message, Measurement], None]


class WithStages(Protocol):
    def __call__(self, work: Callable[[MessageStages], _Result], /) -> _Result:
        """Call `work` on the receiver's stages, while holding the receiver's lock."""


class Listener:
    """Reads a run whose first estimate is at `first_s`, and whose estimates are `interval_s` apart."""

    def __init__(
        self,
        stages: MessageStages,
        form: TagFormat,
        first_s: float,
        interval_s: float,
        has_timing: bool,
        collect: Collect | None = None,
    ) -> None:
        form.check_rate(1 / interval_s)
        scene = stages.beams.scene
        entries = scene.antennas * scene.pilots
        self._form = form
        self._collect = collect
        self._placer = Placer(has_timing)
        self._estimates_a_sample = max((form.shortest_state_s / interval_s + 1e-6) // _SAMPLES_A_STATE, 1)
        self._sample_s = interval_s * self._estimates_a_sample
        self._reader = WindowReader(stages, form, 1 / (form.bit_rate_hz * self._sample_s))
        self.rivals = self._reader.rivals

        span = self._reader.span
        if span * entries > _MOST_VALUES:
            raise InputError(
                f"a message of this format spans {span} samples of {entries} entries, and {_MOST_VALUES} values are "
                "the most that are held: lower payload_bits, or use fewer antennas or pilots"
            )
        hop = max(min(2 * span, _HOP_VALUES // entries), span)
        #: The time of sample 0. The grid starts a margin early, since a message may start with the first estimate.
        self._zero_s = first_s - self._reader.margin * self._sample_s
        # Estimates are put half an interval into their samples, so that rounding cannot move one to the sample before.
        self.windows = Windows(self._zero_s - interval_s / 2, self._sample_s, span, hop, entries)

    def _message(self, stages: MessageStages, reading: Reading) -> Message:
        decoded = reading.decoded
        assert decoded and reading.measurement
        duration_s = (reading.end - reading.start) * self._sample_s
        message = Message(
            start_s=float(self._zero_s + reading.start * self._sample_s),
            bits=decoded.payload,
            crc_ok=decoded.crc_ok,
            bit_rate_hz=float((len(decoded.edges) - 1) / duration_s),
            snr_db=10 * math.log10(reading.measurement.snr / self._estimates_a_sample),
            position=None,
            radius95=None,
            fit=None,
            fields=self._form.values_in(decoded.payload),
        )
        if self._collect:
            self._collect(message, reading.measurement)
            return message
        return self._placer(stages, message, reading.measurement)

    def settled(self, until: float, stages: MessageStages) -> list[Message]:
        """The messages that nothing which starts after sample `until` can displace."""
        return [self._message(stages, reading) for reading in self.rivals.settled(until)]

    @one_blas_thread()
    def __call__(self, window: Window, stages: MessageStages) -> list[Message]:
        """Read one more window, and give the messages that are now settled."""
        self._reader(window, stages)
        return self.settled(window.first + window.starts, stages)


def _prepare_source(source: SteadySource, form: TagFormat) -> None:
    """Tell a demodulator of raw IQ what the tag needs of it."""
    source.at_least(FEWEST_A_STATE / form.shortest_state_s)
    form.check_rate(source.rate_hz)
    longest_quiet_s = 0.0 if form.is_balanced else form.message_bits / form.bit_rate_hz
    source.expect_tag(TagPace(form.shortest_state_s, longest_quiet_s))


class Messages:
    """An iterator of `Message`s in order of their starts, from `Receiver.messages`. Its counts grow as it goes."""

    def __init__(
        self,
        with_stages: WithStages,
        estimates: object,
        form: TagFormat,
        rate_hz: float | None,
        times_s: ArrayLike | None,
        collect: Collect | None = None,
    ) -> None:
        """With `collect`, the messages are not located, and those that are cut off are counted but not logged."""
        #: The messages that were given.
        self.received = 0
        #: Those of them whose CRC fails.
        self.bad_crcs = 0
        #: For each cause, how many preambles gave no message.
        self.rejected = {cause.value: 0 for cause in Cause}
        self._with_stages = with_stages
        self._form = form
        self._collect = collect
        self._finished = False
        self._rate_hz = rate_hz
        self._source = estimates if isinstance(estimates, SteadySource) else None
        self._has_timing = self._source.has_timing if self._source else True

        scene, conditioning = with_stages(lambda stages: (stages.beams.scene, stages.conditioning))
        if self._source:
            if self._has_timing and scene.antennas * scene.pilots > 1 and not conditioning.suppressed:
                raise InputError(
                    "estimates from raw IQ hold the direct path, which sets their timing: pass suppress=True"
                )
            if rate_hz is not None or times_s is not None:
                raise InputError("estimates from raw IQ have times of their own: leave rate_hz and times_s out")
            _prepare_source(self._source, form)
            self._rate_hz = self._source.rate_hz
        suppress = self._suppress if conditioning.suppressed and self._has_timing else None
        suppressor = RunSuppressor(scene, conditioning.correction, suppress, is_steady=bool(self._source))
        self._items = self._listen(suppressor(timed(estimates, scene, rate_hz, times_s)))

    @property
    def cut_off(self) -> int:
        """The messages that a gap in the estimates, or their end, cut off."""
        return self.rejected[Cause.CUT_OFF.value]

    def _suppress(self, frames: Array) -> tuple[Array, StaticChannel | None]:
        return self._with_stages(lambda stages: stages.condition(frames))

    def _until_finished(self, runs: Iterator[Steady]) -> Iterator[Steady]:
        for run in runs:
            yield run
            if self._finished:
                return

    def _listener_for(self, first: Steady) -> Listener:
        steps_s = np.diff(first.times_s)
        if not self._rate_hz and not steps_s.any():
            raise InputError("the estimates all have the same time, so their rate cannot be told: give rate_hz")
        interval_s = 1 / self._rate_hz if self._rate_hz else usual_interval(steps_s)
        first_s = first.times_s[0]
        return self._with_stages(
            lambda stages: Listener(stages, self._form, first_s, interval_s, self._has_timing, self._collect)
        )

    def _listen(self, runs: Iterator[Steady]) -> Iterator[Message]:
        first = next(runs, None)
        if not first:
            return
        listener = self._listener_for(first)
        windows = listener.windows(self._until_finished(chain([first], runs)))
        each_window = (partial(listener, window) for window in windows)
        for work in chain(each_window, [partial(listener.settled, math.inf)]):
            messages = self._with_stages(work)
            self.rejected.update({cause.value: count for cause, count in listener.rivals.rejected.items()})
            yield from messages
        if self.cut_off and not self._collect:
            logging.getLogger("geoframe").warning("messages cut off where the estimates end or pause: %d", self.cut_off)

    def finish(self) -> None:
        """Stop reading. The iteration ends once the estimates that are waiting have been searched."""
        self._finished = True
        if self._source:
            self._source.stop()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        message = next(self._items)
        self.received += 1
        self.bad_crcs += message.crc_ok is False
        return message
