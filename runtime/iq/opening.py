"""`demodulate`: open raw IQ, and find the source in it."""

from collections.abc import Callable
from contextlib import ExitStack
from numbers import Integral
from typing import Any, NamedTuple

from runtime.captures.iq_samples import IqReading, open_iq
from runtime.captures.sources import explained, source_name
from runtime.common.arguments import is_finite_number
from runtime.errors import InputError, warn
from runtime.iq.estimates import Estimates
from runtime.iq.following import acquire
from runtime.iq.lte import OTHER_SOURCES, Lte
from runtime.iq.lte_signals import CELLS
from runtime.iq.recording import Recording
from runtime.iq.sounding import Sounding
from runtime.iq.source import Source, SourceNotFoundError
from runtime.iq.tone import Tone
from runtime.iq.unknown import AntennaRatios, Envelope

KINDS = ("tone", "sounding", "lte", "any")
#: The fewest estimates a second that may be asked for. No radio's clocks can be followed with fewer.
_LEAST_RATE_HZ = 1.0


class Wish(NamedTuple):
    """What the user said about the source. `demodulate` explains each."""

    kind: str
    sounding: Any = None
    cell: int | None = None
    tone_hz: float | None = None
    rate_hz: float | None = None

    def check(self) -> None:
        kind, sounding, cell, tone_hz, rate_hz = self
        if kind not in KINDS:
            raise InputError(f"the kind of source must be one of {', '.join(KINDS)}, not {kind!r}. {OTHER_SOURCES}")
        if (kind == "sounding") != (sounding is not None):
            raise InputError("--sounding FILE, one period of the waveform, goes with --iq sounding, and only with that")
        if cell is not None and (kind != "lte" or not isinstance(cell, Integral) or not 0 <= int(cell) < CELLS):
            raise InputError(f"--cell goes with --iq lte, and is a whole number below {CELLS}")
        if tone_hz is not None and (kind != "tone" or not is_finite_number(tone_hz)):
            raise InputError("--tone-hz goes with --iq tone, and is the tone's offset from the middle of the band")
        if rate_hz is not None and not (is_finite_number(rate_hz) and rate_hz >= _LEAST_RATE_HZ):
            raise InputError(
                f"--rate-hz, or rate_hz, must be a positive number of estimates a second, at least "
                f"{_LEAST_RATE_HZ:g}, and not {rate_hz!r}"
            )


def _source_in(recording: Recording, wish: Wish) -> Source:
    """It has not been looked for yet."""
    sample_rate_hz = recording.rate_hz
    if wish.rate_hz is not None and wish.rate_hz > sample_rate_hz:
        raise InputError(f"--rate-hz asks for {wish.rate_hz:g} estimates a second, from {sample_rate_hz:g} samples")
    if wish.tone_hz is not None and abs(wish.tone_hz) > sample_rate_hz / 2:
        raise InputError(
            f"--tone-hz is an offset from the middle of the band, so it must be within {sample_rate_hz / 2:g} of 0"
        )
    if wish.kind == "tone":
        return Tone(recording, wish.tone_hz)
    if wish.kind == "sounding":
        return Sounding(recording, wish.sounding)
    if wish.kind == "lte":
        return Lte(recording, wish.cell)
    return Envelope(recording) if recording.antennas == 1 else AntennaRatios(recording)


def open_estimates(
    given: Any, reading: IqReading, wish: Wish, on_opening: Callable[[Recording], None] | None = None
) -> Estimates:
    """`on_opening` is shown the recording before the source is looked for."""
    wish.check()
    with explained(source_name(given)), ExitStack() as resources:
        samples = open_iq(given, reading, resources)
        recording = Recording(samples)
        resources.callback(recording.close)
        source = _source_in(recording, wish)
        if wish.rate_hz is not None and wish.rate_hz * source.period_s > 1 + 1e-6:
            warn(
                f"this source gives {1 / source.period_s:g} estimates a second, and not the {wish.rate_hz:g} asked for"
            )
        if on_opening:
            on_opening(recording)
        try:
            first_sample = acquire(source, recording.next_heard(0) or 0)
        except SourceNotFoundError as error:
            raise InputError(". Also, ".join([str(error), *samples.doubts, *samples.hints])) from None
        return Estimates(source, first_sample, wish.rate_hz, resources.pop_all())


def demodulate(
    source: Any,
    kind: str,
    *,
    sample_rate_hz: float | None = None,
    sounding: Any = None,
    cell: int | None = None,
    datatype: str | None = None,
    antennas: int | None = None,
    rate_hz: float | None = None,
    tone_hz: float | None = None,
    format: str | None = None,
    variable: str | None = None,
    header_bytes: int | None = None,
    skip: int | None = None,
    conjugate: bool = False,
    reverse_antennas: bool = False,
) -> Estimates:
    """Find a source in raw IQ, and give the channel from it. It returns once the source has been found.

    Args:
        source: A file or a folder, "-" for standard input, a ZeroMQ address, or an array (antennas, samples).
        kind: "tone", "sounding", "lte", or "any" for a source that is not known.
        sample_rate_hz: Needed unless a header or the file's name states it.
        sounding: One period of the waveform that is sent: an array, a .npy file, or a file of complex64.
        cell: The LTE cell to follow. By default the strongest.
        datatype: The type of headerless samples, by its SigMF name, as in "cu8". By default "cf32_le".
        antennas: How many are interleaved in headerless samples. By default one.
        rate_hz: Average down to about this many estimates a second. By default `Receiver.messages` chooses.
        tone_hz: Follow the tone that is nearest to this offset from the middle of the band. By default the strongest.
        format: The file's format, as in `open_capture`. By default it is detected.
        variable: The array to read, where a file has several that could be the samples.
        header_bytes: Bytes to pass over at the start of a file that has a header of its own kind.
        skip: Samples of each antenna to pass over. Times count from the first that is read.
        conjugate: I and Q are swapped, which mirrors the spectrum.
        reverse_antennas: The recording numbers its antennas against the scene's `array_axis`.
    """
    reading = IqReading(
        sample_rate_hz=sample_rate_hz,
        datatype=datatype,
        antennas=antennas,
        format=format,
        variable=variable,
        header_bytes=header_bytes,
        skip=skip,
        conjugate=conjugate,
        reverse_antennas=reverse_antennas,
    )
    return open_estimates(source, reading, Wish(kind, sounding, cell, tone_hz, rate_hz))
