"""Say what is in a recording, find its tag, and draft that tag's format."""

import argparse
import shlex
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from runtime.captures.sources import explained
from runtime.cli import flags
from runtime.cli.inspect_report import describe_antennas, describe_line, describe_static, describe_tag
from runtime.cli.inspect_source import Opened, Timed, open_source, read_opening, reopened_iq, report, usable_runs
from runtime.common.timing import usual_interval
from runtime.errors import InputError
from runtime.files import write_atomically
from runtime.inspection.draft import Tag, draft_text, tag_of
from runtime.inspection.frames import tags_in_step
from runtime.inspection.radio import Static, antennas_of, static_of, steadied
from runtime.inspection.search import Findings, Search
from runtime.messages.intake import HIGHEST_RATE_HZ

#: The names that are suggested for files that the user has yet to write.
_SCENE_NAME = "scene.toml"
_FORMAT_NAME = "tag.toml"
#: The first pass ends after this long on the wall clock, since a recording may be endless.
_FIRST_PASS_S = 30.0
#: Each later pass ends after this long.
_LATER_PASS_S = 15.0
#: Each pass over a file of raw IQ has this many times fewer estimates a second than the one before.
_RATE_STEP = 16
#: No pass has fewer than this.
_LOWEST_RATE_HZ = 400.0
#: A pass suits a tag if it has this many estimates in the tag's shortest state.
_ESTIMATES_A_STATE = 4
#: Above this many estimates a second, the demodulator follows the carrier's drift no faster.
_FASTEST_TRACKING_HZ = 16e3


class Outcome(NamedTuple):
    """Of the search for a tag on its own clock."""

    findings: Findings
    #: None if no burst was read.
    tag: Tag | None

    @property
    def is_switching(self) -> bool:
        return bool(self.tag or self.findings.line)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser)
    flags.add_scene(parser)
    parser.add_argument(
        "--rate-hz",
        type=float,
        metavar="HZ",
        help="estimates a second, if there are no timestamps; with --iq, the most that are made",
    )
    parser.add_argument("--save-scene", type=Path, metavar="FILE", help="write the scene that is suggested for a log")
    parser.add_argument("--save-tag-format", type=Path, metavar="FILE", help="write a draft of the tag's format")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the switching, its spectrum and its paths")


def _outcome(findings: Findings) -> Outcome:
    return Outcome(findings, tag_of(findings.bursts) if findings.bursts else None)


def _first_pass(options: argparse.Namespace, opened: Opened, timed: Timed, static: Static, step_s: float) -> Outcome:
    """Search the opening, and as much of what follows as is needed. `step_s` is from one estimate to the next."""
    runs = steadied(chain([(timed.opening, timed.times_s)], timed.later), opened.scene, static.needs_locking)
    locked_to = static.response if static.needs_locking else None
    search = Search(opened.scene, step_s, locked_to, is_lte=options.iq == "lte")
    with explained(options.source):
        return _outcome(search(runs, _FIRST_PASS_S))


def _pass_at(options: argparse.Namespace, rate_hz: float) -> Outcome:
    """Search a file of raw IQ again, at about this many estimates a second."""
    with reopened_iq(options, rate_hz) as opened:
        assert opened.rate_hz
        runs = steadied(usable_runs(opened), opened.scene, needs_locking=False)
        search = Search(opened.scene, 1 / opened.rate_hz)
        return _outcome(search(runs, _LATER_PASS_S))


def _slower_passes(options: argparse.Namespace, rate_hz: float, best: Outcome) -> Outcome:
    """Demodulate a file of raw IQ again at ever lower rates than this, for as long as that may find more.

    At a high rate the demodulator takes part of a slow tag for the carrier's drift. A lower rate also reaches
    further into the file for the same work. Once a tag is found, one last pass is made at the rate that suits it.
    """
    while not best.tag and rate_hz / _RATE_STEP >= _LOWEST_RATE_HZ:
        rate_hz /= _RATE_STEP
        best = max(best, _pass_at(options, rate_hz), key=_rank)
    if best.tag:
        suited_hz = _ESTIMATES_A_STATE * best.tag.change_rate_hz
        may_show_more = suited_hz < _FASTEST_TRACKING_HZ or not (best.findings.is_complete or best.findings.has_enough)
        if may_show_more and suited_hz < rate_hz / 2:
            best = max(best, _pass_at(options, suited_hz), key=_rank)
    return best


def _takes_slower_passes(options: argparse.Namespace, first: Outcome) -> bool:
    """A pipe cannot be read again. LTE has few estimates as it is, and averaging would blur a reader's commands."""
    path = Path(options.source)
    is_stored = options.source != "-" and (path.is_file() or path.is_dir())
    return is_stored and not (options.rate_hz or options.iq == "lte" or first.findings.has_commands)


def _rank(outcome: Outcome) -> tuple[tuple[int, ...], bool, float]:
    """More messages are better. With none, so is more of the recording."""
    if outcome.tag:
        return outcome.tag.merit, True, 0.0
    return (), outcome.is_switching, outcome.findings.duration_s


def _needs_suppression(static: Static) -> bool:
    return static.response is not None and static.response.size > 1


def _describe_switching(
    options: argparse.Namespace, opened: Opened, timed: Timed, static: Static, outcome: Outcome, step_s: float
) -> str:
    """Report what switches. Returns why that gives no tag format, for the case that it does not."""
    findings = outcome.findings
    extent = "all" if findings.is_complete else "the first"
    report("Searched", f"{extent} {findings.duration_s:.3g} s")
    if findings.has_commands:
        report("Reader", "the carrier is cut by pulses, as by a reader's commands. They are left out")
    if outcome.tag:
        describe_tag(outcome.tag)
        return ""
    if findings.line:
        describe_line(findings.line)
        if findings.line.is_square_wave:
            return "a steady square wave carries no bits"
        return "the tag is too weak for its bits to be read with no format: record it from nearer"
    if options.iq in (None, "sounding"):
        detected, count = tags_in_step(timed.opening, opened.scene, _needs_suppression(static))
        if 2 * detected > count:
            report("Switching", f"at {1 / step_s:.5g} Hz, as the paper's tag does, in {detected} of {count} frames")
            return "the paper's tag is read frame by frame, and needs none"
    report("Switching", "none found. A tag may be absent, too weak, or faster than the estimates")
    return "no tag was found"


def _command(options: argparse.Namespace, opened: Opened, static: Static, is_switching: bool) -> str:
    """The `geoframe receive` command to try."""
    words = ["geoframe", "receive", options.source]
    scene = (options.save_scene or _SCENE_NAME) if opened.suggestion else options.scene
    if scene:
        words += ["--scene", str(scene)]
    words += flags.capture_flags(options)
    tag_format = str(options.save_tag_format or _FORMAT_NAME)
    if tag_format.startswith("-"):  # or it would be taken for a flag
        tag_format = f"./{tag_format}"
    if options.iq:
        return shlex.join([*words, "--tag-format", tag_format])
    words += ["--model", "grid" if scene else "edge", "--polish"]
    if _needs_suppression(static):
        words.append("--suppress")
    if is_switching or not opened.has_frames:
        words += ["--tag-format", tag_format]
        if options.rate_hz:
            words += ["--rate-hz", f"{options.rate_hz:.10g}"]
    return shlex.join(words)


def _save_format(options: argparse.Namespace, tag: Tag | None, obstacle: str) -> None:
    """Write the draft, or fail with the reason that there is none."""
    try:
        if not tag:
            raise InputError(obstacle)
        text = draft_text(tag, Path(options.source).name)
    except InputError as error:
        raise InputError(f"no tag format is written to {options.save_tag_format}: {error}") from None
    write_atomically(options.save_tag_format, text)
    report("Saved", f"a draft of the tag's format in {options.save_tag_format}. Its comments say what is uncertain")


def _advise(options: argparse.Namespace, opened: Opened, timed: Timed, static: Static, is_switching: bool) -> None:
    if opened.suggestion and not options.save_scene:
        print(f"\nSave this as {_SCENE_NAME}, or pass --save-scene {_SCENE_NAME}:\n\n{opened.suggestion}", end="")
    if not (opened.has_frames or is_switching):
        print(f"\nNo frame has all of its {opened.scene.symbols} packets, so only messages can be read.")
    if opened.has_frames or len(timed.opening) >= opened.scene.symbols:
        print(f"\nTry:\n{_command(options, opened, static, is_switching)}")
    else:
        print("It is too short for a message too: record for longer.")


def _describe_radio(options: argparse.Namespace, opened: Opened, timed: Timed, step_s: float) -> Static:
    """Report on the opening, and return its static response."""
    count = len(timed.opening)
    guessed = "" if timed.has_times else ", if there is one in each OFDM symbol: pass --rate-hz if not"
    report("Rate", f"{1 / step_s:.7g} estimates a second{guessed}. The first {count} are analysed for the radio")
    if options.iq != "any":
        describe_antennas(antennas_of(timed.opening, opened.full_scale))
    static = static_of(timed.opening, timed.times_s, opened.scene, is_steady=bool(options.iq))
    describe_static(static)
    if len(static.residue) < count:
        report("Unlocked", f"{count - len(static.residue)} estimates cannot be locked, and are left out")
    return static


def _step_s(opened: Opened, timed: Timed) -> float:
    """The usual time from one estimate to the next."""
    if opened.rate_hz:
        return 1 / opened.rate_hz
    steps = np.diff(timed.times_s)
    return usual_interval(steps) if np.any(steps > 0) else 1.0


def run(options: argparse.Namespace) -> None:
    inputs = [*flags.source_files(options.source), options.scene, options.sounding]
    flags.check_outputs([options.plot, options.save_scene, options.save_tag_format], inputs)
    if options.rate_hz is not None and not 0 < options.rate_hz <= HIGHEST_RATE_HZ:
        raise InputError(f"--rate-hz must be a positive number, up to {HIGHEST_RATE_HZ:g}, not {options.rate_hz}")

    with ExitStack() as resources:
        opened = open_source(options, resources)
        with explained(options.source):
            timed = read_opening(opened, None if options.iq else options.rate_hz)
        if len(timed.opening) < 2:
            report("Too short", "there is one estimate, and a tag shows only in how they change: record for longer")
            if options.save_tag_format:
                _save_format(options, None, "the recording is too short")
            return
        step_s = _step_s(opened, timed)
        static = _describe_radio(options, opened, timed, step_s)
        outcome = _first_pass(options, opened, timed, static, step_s)
    if opened.rate_hz and _takes_slower_passes(options, outcome):
        outcome = _slower_passes(options, opened.rate_hz, outcome)
    obstacle = _describe_switching(options, opened, timed, static, outcome, step_s)

    if options.plot:
        from runtime.cli.inspect_plot import draw_inspection

        name = Path(options.source).name
        found = outcome.tag or outcome.findings.line
        draw_inspection(options.plot, name, opened.scene, static, found.trace if found else None, step_s)
    if opened.suggestion and options.save_scene:
        write_atomically(options.save_scene, opened.suggestion)
    if options.save_tag_format:
        _save_format(options, outcome.tag, obstacle)
    _advise(options, opened, timed, static, outcome.is_switching)
