"""Open a recording for `geoframe inspect`, and say what kind it is: raw IQ, a Wi-Fi log, or channel estimates."""

import argparse
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime.captures.blocks import Wanted
from runtime.captures.formats import detect
from runtime.captures.logs.log import Log
from runtime.captures.logs.reading import WIFI_FORMATS, open_log
from runtime.captures.sources import explained
from runtime.cli import flags
from runtime.common.arrays import Array
from runtime.common.sources import Run
from runtime.errors import InputError
from runtime.inspection.iq import highest_rate_hz, radio_findings, source_findings
from runtime.iq import Estimates
from runtime.iq.recording import Recording
from runtime.scene import Scene
from runtime.scene.file import as_scene

#: Raw IQ is first demodulated at about this many estimates a second, if it has as many samples and is clear enough.
_FIRST_RATE_HZ = 4e6
#: The radio is described from this many of the first estimates.
_OPENING_ESTIMATES = 1 << 16
#: Or from this many of their entries, if that is fewer.
_OPENING_ENTRIES = 1 << 22
#: The highest subcarrier that carries data, by bandwidth in MHz.
_HIGHEST_SUBCARRIER = {20: 26, 40: 58, 80: 122}
#: The subcarriers below this one are left out, since cards spoil them.
_LOWEST_SUBCARRIER = 2
_WIFI_SPACING_HZ = 312.5e3
#: Only this many of a log's links are listed.
_MOST_LINKS = 8


class Opened(NamedTuple):
    scene: Scene
    runs: Iterator[Run]
    #: With raw IQ, the estimates a second.
    rate_hz: float | None = None
    #: The largest value that a card can report.
    full_scale: float | None = None
    #: For a log with no scene of its own: one to start from, in TOML.
    suggestion: str | None = None
    #: Whether some frame has all of its packets.
    has_frames: bool = True


class Timed(NamedTuple):
    """A recording's estimates that are finite and not all zero."""

    #: The first of them (count, antennas, pilots), and the time of each in seconds.
    opening: Array
    times_s: Array
    #: The same for the runs that follow, which are read as they are asked for.
    later: Iterator[tuple[Array, Array]]
    #: False if the times are a guess: that there is one estimate in each OFDM symbol.
    has_times: bool


def report(topic: str, text: str) -> None:
    """Print one line of the findings."""
    print(f"{topic + ':':<14}{text}", flush=True)


def _describe_log(log: Log) -> None:
    for number, (link, count) in enumerate(log.links[:_MOST_LINKS]):
        chosen = ", read here" if link == log.link else ""
        report(f"Link {number}", f"{link}: {count} packets{chosen}")
    faults = f"{log.repeated} repeated and {log.incomplete} cut short"
    if log.shows_losses:
        report("Losses", f"of {log.sent} sent, {log.lost} lost, {faults}")
    else:
        cause = "it has no timestamps" if log.times_s is None else "its timing is uneven, so use --tag-format"
        report("Losses", f"cannot be told, as {cause}. {faults}")


def _measured_subcarriers(log: Log, estimates: Array) -> Array:
    """For each of a log's subcarriers, whether it holds a measurement in these estimates."""
    used = np.ones(len(log.subcarriers), bool)
    if 0 in log.subcarriers:  # then it has the guard bands too
        distances = np.abs(log.subcarriers)
        used = (distances >= _LOWEST_SUBCARRIER) & (distances <= _HIGHEST_SUBCARRIER[log.link.bandwidth_mhz])
    changing = used & np.any(estimates != estimates[:1], axis=(0, 1))
    return changing if changing.sum() > 1 else used


def _from_log(log: Log, scene: Scene | None) -> Opened:
    """The log's own antennas are analysed, whatever the scene says."""
    all_runs = log.runs()
    first = next(all_runs)
    is_working = first.estimates.any(axis=(0, 2))
    if not is_working.any():
        raise InputError("every estimate is zero")
    if not is_working.all():
        report("Dead", f"antennas {np.array(log.link.antennas)[~is_working].tolist()} are all zero, and are left out")
    antennas = int(is_working.sum())
    used = _measured_subcarriers(log, first.estimates)
    runs = (run._replace(estimates=run.estimates[:, is_working][..., used]) for run in chain([first], all_runs))

    settings = {
        "source": [-3, 1],
        "receiver": [0, 0],
        "region_x": [-18, 18],
        "region_y": [3, 24],
        "antennas": antennas,
        "subcarrier_spacing_hz": _WIFI_SPACING_HZ,
        "pilot_subcarriers": log.subcarriers[used].tolist(),
    }
    own_scene = Scene(**settings)  # type: ignore[arg-type]
    listed = scene.pilot_subcarriers if scene and scene.antennas == antennas else None
    suggestion = None
    if listed is None or not set(listed) <= set(log.subcarriers):
        suggestion = "# The positions, in metres, are only a guess: put in your own.\n"
        suggestion += "".join(f"{key} = {value}\n" for key, value in settings.items())
        if scene:
            report("Scene", "does not have this log's antennas and subcarriers")

    _, packets = np.unique(log.numbers // own_scene.symbols, return_counts=True)
    has_frames = bool(packets.max() == own_scene.symbols)
    return Opened(own_scene, runs, full_scale=log.format.full_scale, suggestion=suggestion, has_frames=has_frames)


def _at_rate(estimates: Estimates, options: argparse.Namespace, rate_hz: float) -> Opened:
    """A rate that the user stated wins over this one."""
    estimates.at_least(rate_hz)
    return Opened(estimates.scene(options.scene), estimates.runs(), estimates.rate_hz)


def _from_iq(options: argparse.Namespace, resources: ExitStack) -> Opened:
    """The radio is described even if no source is found, since its level is the likeliest cause."""

    def describe(recording: Recording) -> None:
        report("Format", "raw IQ")
        for finding in radio_findings(recording):
            report(*finding)

    estimates = resources.enter_context(flags.estimates_from(options, on_opening=describe))
    for finding in source_findings(estimates):
        report(*finding)
    return _at_rate(estimates, options, min(_FIRST_RATE_HZ, highest_rate_hz(estimates)))


@contextmanager
def reopened_iq(options: argparse.Namespace, rate_hz: float) -> Iterator[Opened]:
    """A file of raw IQ from its start again, at a lower rate. The demodulator does not repeat what it has said."""
    log = logging.getLogger("geoframe")
    with ExitStack() as resources:
        resources.callback(log.setLevel, log.level)
        log.setLevel(logging.ERROR)
        yield _at_rate(resources.enter_context(flags.estimates_from(options)), options, rate_hz)


def open_source(options: argparse.Namespace, resources: ExitStack) -> Opened:
    """Open the source that the command names, and report its format."""
    if options.iq:
        return _from_iq(options, resources)
    path = Path(options.source)
    scene = as_scene(options.scene) if options.scene else None
    with explained(options.source):
        file = resources.enter_context(path.open("rb")) if path.is_file() else None
        format = options.input_format
        if file and not format:
            format = detect(path, file, options.header_bytes or 0)
        format = format or ("a folder" if path.is_dir() else "a stream")
        report("Format", f"{format}, a Wi-Fi log" if format in WIFI_FORMATS else format)
        if file and format in WIFI_FORMATS:
            log = open_log(file, format, Wanted((0, 0, 0), chip=options.chip, link=options.link, stream=options.stream))
            _describe_log(log)
            return _from_log(log, scene)
    scene = as_scene(scene)
    capture = flags.capture_from(options, scene)
    resources.callback(capture.close)
    if capture.count:
        report("Frames", f"{capture.count}, of (symbols, antennas, pilots) = {scene.frame_shape}")
    return Opened(scene, capture.runs())


def _times_of(run: Run, scene: Scene, rate_hz: float | None) -> Array:
    """As `receive` takes them: by the stated rate, or else the timestamps, or else the scene's subcarrier spacing."""
    if run.times_s is not None and not rate_hz:
        return run.times_s
    numbers = run.first + np.arange(len(run.estimates)) if run.numbers is None else run.numbers
    return numbers / (rate_hz or scene.subcarrier_spacing_hz)


def _is_usable(estimates: Array) -> Array:
    return np.isfinite(estimates).all(axis=(1, 2)) & estimates.any(axis=(1, 2))


def usable_runs(opened: Opened, rate_hz: float | None = None) -> Iterator[tuple[Array, Array]]:
    """Runs of the estimates that are finite and not all zero, each with its times."""
    for run in opened.runs:
        usable = _is_usable(run.estimates)
        if usable.any():
            yield run.estimates[usable], _times_of(run, opened.scene, rate_hz)[usable]


def read_opening(opened: Opened, rate_hz: float | None) -> Timed:
    """Read the first estimates, and report those that are unusable."""
    runs = []
    count = 0
    for run in opened.runs:
        runs.append(run._replace(estimates=run.estimates.copy()))
        count += len(run.estimates)
        if count >= min(_OPENING_ESTIMATES, _OPENING_ENTRIES // math.prod(run.estimates.shape[1:])):
            break
    if not runs:
        raise InputError("it gives no channel estimate: the source is too weak, or too briefly there")
    estimates = np.concatenate([run.estimates for run in runs])
    times_s = np.concatenate([_times_of(run, opened.scene, rate_hz) for run in runs])

    never_finite = np.flatnonzero(~np.isfinite(estimates).any(axis=(0, 1)))
    if 0 < len(never_finite) < estimates.shape[2]:
        raise InputError(
            f"pilots {', '.join(map(str, never_finite))}, counted from 0, are never finite, as a guard band is once it "
            "has been divided by a training field: save only the subcarriers that are sent"
        )
    usable = _is_usable(estimates)
    if not usable.any():
        raise InputError("every estimate is zero, or not finite")
    if not usable.all():
        report("Unusable", f"{np.sum(~usable)} of the first {len(usable)} estimates are zero, or not finite")
    has_times = bool(rate_hz) or runs[0].times_s is not None
    return Timed(estimates[usable], times_s[usable], usable_runs(opened, rate_hz), has_times)
