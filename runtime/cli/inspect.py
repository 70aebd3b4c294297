"""Say what is in a recording, and why a tag may not be found in it."""

import argparse
import math
import shlex
from collections.abc import Iterator
from contextlib import ExitStack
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
from runtime.common.timing import usual_interval
from runtime.errors import InputError
from runtime.files import write_atomically
from runtime.inspection.frames import tags_in_step
from runtime.inspection.iq import radio_findings, source_findings, without_cell_pattern
from runtime.inspection.radio import Static, antennas_of, static_of, switching_in
from runtime.inspection.switching import Switching
from runtime.iq.recording import Recording
from runtime.messages.intake import HIGHEST_RATE_HZ
from runtime.scene import Scene
from runtime.scene.file import as_scene

#: Only the start of a recording is analysed: this many estimates, or this many entries.
_MOST_ESTIMATES, _MOST_ENTRIES = 1 << 16, 1 << 22
#: The highest subcarrier that carries data, by bandwidth in MHz. The two lowest are left out, since cards spoil them.
_HIGHEST_SUBCARRIER, _WIFI_SPACING_HZ = {20: 26, 40: 58, 80: 122}, 312.5e3
_SCENE_NAME = "scene.toml"


class Opened(NamedTuple):
    scene: Scene
    runs: Iterator[Run]
    full_scale: float | None = None
    #: For a log with no scene of its own: one to start from, in TOML.
    suggestion: str | None = None
    #: Whether some frame has all of its packets.
    has_frames: bool = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser)
    flags.add_scene(parser)
    parser.add_argument("--rate-hz", type=float, metavar="HZ", help="estimates a second, if there are no timestamps")
    parser.add_argument("--save-scene", type=Path, metavar="FILE", help="write the scene that is suggested for a log")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the angle-delay map and the switching's spectrum"
    )


def _say(topic: str, text: str) -> None:
    print(f"{topic + ':':<14}{text}", flush=True)


def _describe_log(log: Log) -> None:
    for number, (link, count) in enumerate(log.links[:8]):
        _say(f"Link {number}", f"{link}: {count} packets{', read here' * (link == log.link)}")
    if log.shows_losses:
        _say("Losses", f"of {log.sent} sent, {log.lost} lost, {log.repeated} repeated and {log.incomplete} cut short")
    else:
        cause = "it has no timestamps" if log.times_s is None else "its timing is uneven, so use --tag-format"
        _say("Losses", f"cannot be told, as {cause}. {log.repeated} repeated and {log.incomplete} cut short")


def _from_log(log: Log, scene: Scene | None) -> Opened:
    """The log's own antennas are analysed, whatever the scene says."""
    subcarriers, first = log.subcarriers, next(every := log.runs())
    used, live = np.ones(len(subcarriers), bool), first.estimates.any(axis=(0, 2))
    if not live.any():
        raise InputError("every estimate is zero")
    if not live.all():
        _say("Dead", f"antennas {np.array(log.link.antennas)[~live].tolist()} are all zero, and are left out")
    antennas = int(live.sum())
    if 0 in subcarriers:  # then it has the guard bands too
        used = (np.abs(subcarriers) >= 2) & (np.abs(subcarriers) <= _HIGHEST_SUBCARRIER[log.link.bandwidth_mhz])
    if (changing := used & np.any(first.estimates != first.estimates[:1], axis=(0, 1))).sum() > 1:
        used = changing  # a word that never changes is no measurement
    settings = {
        "source": [-3, 1],
        "receiver": [0, 0],
        "region_x": [-18, 18],
        "region_y": [3, 24],
        "antennas": antennas,
        "subcarrier_spacing_hz": _WIFI_SPACING_HZ,
        "pilot_subcarriers": subcarriers[used].tolist(),
    }
    text = "# The positions, in metres, are only a guess: put in your own.\n"
    text += "".join(f"{key} = {value}\n" for key, value in settings.items())
    listed = scene.pilot_subcarriers if scene and scene.antennas == antennas else None
    fits = listed is not None and set(listed) <= set(subcarriers)
    if scene and not fits:
        _say("Scene", "does not have this log's antennas and subcarriers")
    runs = (run._replace(estimates=run.estimates[:, live][..., used]) for run in chain([first], every))
    own = Scene(**settings)  # type: ignore[arg-type]
    has_frames = np.unique(log.numbers // own.symbols, return_counts=True)[1].max() == own.symbols
    return Opened(own, runs, log.format.full_scale, None if fits else text, bool(has_frames))


def _from_iq(options: argparse.Namespace, resources: ExitStack) -> Opened:
    """The radio is described even if no source is found, since its level is the likeliest cause."""

    def describe(recording: Recording) -> None:
        _say("Format", "raw IQ")
        for finding in radio_findings(recording):
            _say(*finding)

    estimates = resources.enter_context(flags.estimates_from(options, on_opening=describe))
    for finding in source_findings(estimates):
        _say(*finding)
    return Opened(estimates.scene(options.scene), estimates.runs())


def _open(options: argparse.Namespace, resources: ExitStack) -> Opened:
    if options.iq:
        return _from_iq(options, resources)
    path, scene = Path(options.source), options.scene and as_scene(options.scene)
    with explained(options.source):
        file = resources.enter_context(path.open("rb")) if path.is_file() else None
        format = options.input_format or (detect(path, file, options.header_bytes or 0) if file else None)
        format = format or ("a folder" if path.is_dir() else "a stream")
        _say("Format", format + ", a Wi-Fi log" * (format in WIFI_FORMATS))
        if file and format in WIFI_FORMATS:
            log = open_log(file, format, Wanted((0, 0, 0), chip=options.chip, link=options.link, stream=options.stream))
            _describe_log(log)
            return _from_log(log, scene)
    capture = flags.capture_from(options, scene := as_scene(scene))
    resources.callback(capture.close)
    if capture.count:
        _say("Frames", f"{capture.count}, of (symbols, antennas, pilots) = {scene.frame_shape}")
    return Opened(scene, capture.runs())


def _opening(runs: Iterator[Run], rate_hz: float | None) -> tuple[Array, Array, bool]:
    """The first estimates, their times, and whether those are in seconds rather than in estimates."""
    estimates, times, is_timed = [], [], False
    for run in runs:
        numbers = run.first + np.arange(len(run.estimates)) if run.numbers is None else run.numbers
        is_timed = bool(rate_hz) or run.times_s is not None
        estimates.append(run.estimates)
        times.append(numbers / (rate_hz or 1) if rate_hz or run.times_s is None else run.times_s)
        if sum(map(len, times)) >= min(_MOST_ESTIMATES, _MOST_ENTRIES // math.prod(run.estimates.shape[1:])):
            break
    values, stamps = np.concatenate(estimates), np.concatenate(times)
    usable = np.isfinite(values).all(axis=(1, 2)) & values.any(axis=(1, 2))
    if 0 < len(never := np.flatnonzero(~np.isfinite(values).any(axis=(0, 1)))) < values.shape[2]:
        raise InputError(
            f"pilots {', '.join(map(str, never))}, counted from 0, are never finite, as a guard band is once it has "
            "been divided by a training field: save only the subcarriers that are sent"
        )
    if not usable.any():
        raise InputError("every estimate is zero, or not finite")
    if not usable.all():
        _say("Unusable", f"{np.sum(~usable)} of the first {len(usable)} estimates are zero, or not finite")
    return values[usable], stamps[usable], is_timed


def _describe_antennas(estimates: Array, full_scale: float | None) -> None:
    antennas = antennas_of(estimates, full_scale)
    faults = {"dead": antennas.dead, "clipped": antennas.clipped}
    said = [
        f"{name}: antenna {', '.join(map(str, np.flatnonzero(which)))}" for name, which in faults.items() if which.any()
    ]
    said += [f"antenna {copy} is a copy of antenna {first}" for first, copy in antennas.copies]
    spread = f"{len(antennas.dead)}, within {np.ptp(antennas.levels_db):.0f} dB of the strongest"
    _say("Antennas", f"{spread}; {'; '.join(said) or 'none is dead or clipped'}")


def _describe_static(static: Static) -> None:
    if static.response is None:
        _say("Static part", "none to lock to, so leave --suppress off. If there should be one, check the axis order")
        return
    how = "locks" if static.needs_locking else "is steady"
    jumps = ". Some antennas' gains jump, and are followed" * static.jumps
    side = "above" if static.residue_db > 0 else "below"
    _say("Static part", f"{how}, and what is left is {abs(static.residue_db):.0f} dB {side} it{jumps}")


def _describe_switching(found: Switching, interval: float) -> None:
    (changes, fits, tones), strength = found.rates, f"{10 * math.log10(found.strength):.0f} dB over one entry's noise"
    if not fits:
        _say("Switching", f"a square wave at {changes / interval / 2:.6g} Hz, {strength}")
        return
    what = (
        f"between tones of {tones[0] / interval:.6g} and {tones[1] / interval:.6g} Hz"
        if tones
        else f"at {changes / interval:.6g} Hz"
    )
    codings = ", or ".join(f"{fit.coding} at {fit.bit_rate / interval:.6g} bit/s" for fit in fits)
    _say("Switching", f"{what}, {strength}. That fits {codings}")


def _describe_frames(estimates: Array, scene: Scene, suppress: bool, interval: float, has_symbols: bool) -> None:
    """A tag that is in step with the estimates leaves no trace of its clock, so the receiver itself looks for one."""
    detected, count = tags_in_step(estimates, scene, suppress) if has_symbols else (0, 0)
    if 2 * detected > count:
        _say("Switching", f"at {1 / interval:.5g} Hz, as the paper's tag does, in {detected} of {count} frames")
    else:
        _say("Switching", "none found. A tag may be absent, too weak, or faster than the estimates")


def _needs_suppression(static: Static) -> bool:
    return static.response is not None and static.response.size > 1


def _command(options: argparse.Namespace, opened: Opened, static: Static, found: Switching | None) -> str:
    scene = (options.save_scene or _SCENE_NAME) if opened.suggestion else options.scene
    words = [
        "geoframe",
        "receive",
        options.source,
        *["--scene", str(scene)] * bool(scene),
        *flags.capture_flags(options),
    ]
    if options.iq:
        return shlex.join([*words, "--tag-format", "tag.toml"])
    words += ["--model", "grid" if scene else "edge", "--polish"]
    words += ["--suppress"] * _needs_suppression(static)
    if found or not opened.has_frames:
        words += ["--tag-format", "tag.toml", *["--rate-hz", f"{options.rate_hz or 0:g}"] * bool(options.rate_hz)]
    return shlex.join(words)


def run(options: argparse.Namespace) -> None:
    flags.check_outputs([options.plot, options.save_scene], [*flags.source_files(options.source), options.scene])
    if options.rate_hz is not None and not 0 < options.rate_hz <= HIGHEST_RATE_HZ:
        raise InputError(f"--rate-hz must be a positive number, up to {HIGHEST_RATE_HZ:g}, not {options.rate_hz}")
    with ExitStack() as resources:
        opened = _open(options, resources)
        with explained(options.source):
            estimates, times, is_timed = _opening(opened.runs, None if options.iq else options.rate_hz)
    if options.iq == "lte":
        estimates = without_cell_pattern(estimates, times)
    interval = usual_interval(steps) if np.any((steps := np.diff(times)) > 0) else 1.0
    if not is_timed:  # as `receive` takes it
        times, interval = times / opened.scene.subcarrier_spacing_hz, interval / opened.scene.subcarrier_spacing_hz
    guessed = ", if there is one in each OFDM symbol: pass --rate-hz if not" * (not is_timed)
    if len(estimates) < 2:
        _say("Too short", "there is one estimate, and a tag shows only in how they change: record for longer")
        return
    _say("Rate", f"{1 / interval:.5g} estimates a second{guessed}. The first {len(estimates)} are analysed")
    if options.iq != "any":
        _describe_antennas(estimates, opened.full_scale)
    _describe_static(static := static_of(estimates, times, opened.scene, bool(options.iq)))
    if left_out := len(estimates) - len(static.left.estimates):
        _say("Unlocked", f"{left_out} estimates cannot be locked, and are left out")
    if found := switching_in(static, opened.scene, interval):
        _describe_switching(found, interval)
    else:
        _describe_frames(
            estimates, opened.scene, _needs_suppression(static), interval, options.iq in (None, "sounding")
        )
    if options.plot:
        from runtime.cli.inspect_plot import draw_inspection

        draw_inspection(options.plot, Path(options.source).name, opened.scene, static, found, interval)
    if opened.suggestion and options.save_scene:
        write_atomically(options.save_scene, opened.suggestion)
    elif opened.suggestion:
        print(f"\nSave this as {_SCENE_NAME}, or pass --save-scene {_SCENE_NAME}:\n\n{opened.suggestion}", end="")
    if not (opened.has_frames or found):
        print(f"\nNo frame has all of its {opened.scene.symbols} packets, so only messages can be read.")
    if opened.has_frames or len(estimates) >= opened.scene.symbols:
        print(f"\nTry:\n{_command(options, opened, static, found)}")
    else:
        print("It is too short for a message too: record for longer.")
