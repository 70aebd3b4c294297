"""The sample rate, the type and the antennas of raw IQ, from the user's flags and from what the recording states.

A flag wins, with a warning if the recording states another value. What is taken from the recording is logged.
"""

import logging
import warnings

from runtime.captures.datatypes import DEFAULT_DATATYPE, SampleType, sample_type
from runtime.captures.formats import READ_FORMATS
from runtime.captures.iq_arrays import BY_THE_ARRAY
from runtime.captures.sources import check_count
from runtime.captures.streams import MOST_ANTENNAS, IqReading, SampleStream
from runtime.common.arguments import at_least_one, is_finite_number, one_of
from runtime.errors import GeoframeWarning, InputError

#: No recording has fewer samples a second than this.
_LOWEST_RATE_HZ = 10
#: Nor more than this.
_HIGHEST_RATE_HZ = 1e10
#: Rates that differ by less than this many hertz agree, since a WAV header and a name give only whole hertz.
_SAME_RATE_HZ = 1
_RATES = "from 10 to 1e10 samples a second"
_log = logging.getLogger("geoframe")


def _is_sensible(rate_hz: object) -> bool:
    return is_finite_number(rate_hz) and _LOWEST_RATE_HZ <= rate_hz <= _HIGHEST_RATE_HZ


def _plain(rate_hz: object) -> str:
    """As 250000, and not as 2.5e+05."""
    return f"{rate_hz:.15g}" if is_finite_number(rate_hz) else repr(rate_hz)


def check_reading(reading: IqReading) -> None:
    """Refuse what makes no sense for any source, before one is opened or waited for."""
    if reading.sample_rate_hz is not None and not _is_sensible(reading.sample_rate_hz):
        raise InputError(
            f"the sample rate must be a positive number {_RATES}, not {_plain(reading.sample_rate_hz)}: "
            "--sample-rate is in hertz, as in 2.4e6"
        )
    if reading.datatype is not None:
        sample_type(reading.datatype)
    if reading.format is not None:
        one_of("format", reading.format, READ_FORMATS)
    if reading.antennas is not None:
        at_least_one("antennas", reading.antennas)
    if reading.vector_length is not None:
        at_least_one("vector_length", reading.vector_length)
    check_count("header_bytes", reading.header_bytes)
    check_count("skip", reading.skip)


def settle_rate(streams: list[SampleStream], reading: IqReading) -> float:
    rates = [stream.rate_hz for stream in streams if stream.rate_hz]
    if reading.sample_rate_hz is not None:
        for rate_hz, by in rates:
            if not is_finite_number(rate_hz) or abs(rate_hz - reading.sample_rate_hz) >= _SAME_RATE_HZ:
                message = f"--sample-rate {_plain(reading.sample_rate_hz)} is used, but {by} says {_plain(rate_hz)}"
                warnings.warn(f"the recording's rate is in doubt: {message}", GeoframeWarning, stacklevel=2)
                break
        return float(reading.sample_rate_hz)
    if not rates:
        raise InputError("the recording does not state its sample rate: pass --sample-rate HZ, or sample_rate_hz")
    rate_hz, by = rates[0]
    if not _is_sensible(rate_hz):
        raise InputError(f"{by} gives a sample rate of {_plain(rate_hz)}, which is not {_RATES}: pass --sample-rate HZ")
    if any(each.value != rate_hz for each in rates):
        listed = ", ".join(_plain(each.value) for each in rates)
        raise InputError(f"its antennas were recorded at different sample rates: {listed}")
    _log.info("the recording has %s samples a second, as %s says", _plain(rate_hz), by)
    return float(rate_hz)


def settle_types(streams: list[SampleStream], reading: IqReading) -> list[SampleType]:
    """The type of each stream. What several streams state alike is said once."""
    said = sample_type(reading.datatype) if reading.datatype else None
    types = []
    told = set()
    for stream in streams:
        if stream.datatype is None:
            types.append(said or sample_type(DEFAULT_DATATYPE))
            continue
        stated, by = stream.datatype
        if by == BY_THE_ARRAY:  # which has already allowed for --datatype
            types.append(stated)
            continue
        types.append(said or stated)
        if stated in told:
            continue
        told.add(stated)
        if said is None:
            _log.info("the recording's samples are %s, as %s says", stated.name, by)
        elif said != stated:
            message = f"the recording's type is in doubt: --datatype {said.name} is used, but {by} says {stated.name}"
            warnings.warn(message, GeoframeWarning, stacklevel=2)
    return types


def settle_antennas(streams: list[SampleStream], reading: IqReading) -> list[int]:
    """The antennas in each stream."""
    unstated = (reading.antennas or 1) if len(streams) == 1 else 1
    counts = [int(unstated if stream.antennas is None else stream.antennas) for stream in streams]
    if reading.antennas not in (None, sum(counts)):
        raise InputError(f"it has {sum(counts)} channels, and not the {reading.antennas} that --antennas says")
    if min(counts) < 1 or sum(counts) > MOST_ANTENNAS:
        raise InputError(f"IQ must have from 1 to {MOST_ANTENNAS} antennas, not {sum(counts)}")
    return counts
