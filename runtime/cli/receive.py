"""Turn a capture file or a live stream into one record a frame, or with --tag-format one a message."""

import argparse
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from runtime.captures import CaptureReader
from runtime.cli import flags
from runtime.cli.command import on_interrupt, positive_int, say
from runtime.cli.message_summary import likeliest_reason, summary
from runtime.cli.records import FORMATS, MessageRecords, Naming, Records, asked_format, open_output
from runtime.common.arguments import DEFAULT_LATENCY_S
from runtime.errors import GeoframeError, InputError
from runtime.messages.format import TagFormat
from runtime.messages.listener import Messages
from runtime.receiver import Receiver
from runtime.scene import Scene
from runtime.sightings.mqtt import Publisher
from runtime.sightings.record import check_name
from runtime.stream import DEFAULT_QUEUE, Stream

if TYPE_CHECKING:
    from runtime.iq import Estimates

#: A file can wait, so there is no reason to read far ahead of the receiver.
_FILE_QUEUE = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser)
    flags.add_receiver(parser)
    parser.add_argument("--fuse", type=positive_int, default=1, metavar="F", help="one position for each F frames")
    parser.add_argument("--track", action="store_true", help="follow one tag from frame to frame, at the air's rate")
    parser.add_argument("--tags", type=positive_int, metavar="N", help="a record for each of up to N tags in a frame")
    parser.add_argument("--count", type=positive_int, metavar="N", help="stop after N frames")
    parser.add_argument("--format", choices=FORMATS, help="default: a table on a terminal, csv for a .csv, else jsonl")
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the site, the posterior and the estimates")
    flags.add_tag_format(parser, "read the messages of tags that send in this format, in TOML")
    several = parser.add_argument_group("one of several receivers")
    several.add_argument("--name", help="put this name and a sighting in each record, for `geoframe combine`")
    several.add_argument("--publish", metavar="mqtt://BROKER/SITE", help="send the records there too")
    live = parser.add_argument_group("live")
    live.add_argument(
        "--queue", type=positive_int, metavar="N", help=f"frames that may wait (default: {DEFAULT_QUEUE})"
    )
    live.add_argument(
        "--max-latency-ms",
        type=float,
        default=1000 * DEFAULT_LATENCY_S,
        metavar="MS",
        help="a batch's (default: %(default)g)",
    )


def _drain(
    stream: Stream, capture: "CaptureReader | Estimates", records: Records, plot: Any, bar: Any
) -> GeoframeError | None:
    """Returns the error that ended the source part-way, so that the records before it are kept."""
    try:
        for result in stream:
            if capture.live and stream.received == 1 and result.frame and not result.tag:
                say(f"joined the stream at frame {result.frame}")
            records.result(result, hold=not stream.caught_up)
            if plot:
                plot.add(result)
            if stream.caught_up:
                with suppress(OSError):  # a terminal that has hung up
                    bar.set_postfix_str(f"{stream.dropped} dropped" if capture.live else "", refresh=False)
                    bar.update(stream.received - bar.n)
    except GeoframeError as error:
        if not stream.received + stream.failed:
            raise
        return error
    return None


def _open(options: argparse.Namespace, resources: ExitStack) -> tuple[Receiver, "CaptureReader | Estimates", str]:
    """The receiver, the capture, and what a picture calls it."""
    estimates = resources.enter_context(flags.estimates_from(options)) if options.iq else None
    receiver = resources.enter_context(flags.receiver_from(options, estimates))
    capture = estimates or flags.capture_from(options, receiver.scene)
    resources.callback(capture.close)
    inputs = [
        *flags.source_files(options.source),
        options.scene,
        options.calibration,
        options.engine,
        options.tag_format,
        options.sounding,
    ]
    flags.check_outputs([options.output, options.plot], inputs)
    if receiver.scene.why_no_position:
        say(f"there are no positions, since {receiver.scene.why_no_position}")
    capture.limit = options.count
    return receiver, capture, options.source if capture.live else Path(options.source).name


def _naming(options: argparse.Namespace, resources: ExitStack, live: bool) -> Naming | None:
    if options.name is None:
        return None
    if not options.publish and asked_format(options) in ("csv", "table"):
        raise InputError("only JSON Lines can hold a sighting: with --name, use --format jsonl")
    publisher = None
    if options.publish:
        publisher = resources.enter_context(closing(Publisher(options.publish, options.name, say, waits=not live)))
    return Naming(options.name, live, publisher)


def _explain_silence(
    messages: Messages, form: TagFormat, capture: "CaptureReader | Estimates", is_interrupted: bool
) -> None:
    """There was no good message. If raw samples were in doubt, and all of them were read, that is a failure."""
    say(f"no message was read: {likeliest_reason(messages, form)}")
    if isinstance(capture, CaptureReader):
        return
    for hint in capture.hints:
        say(f"note: {hint}")
    doubts = capture.recording.samples.doubts
    if doubts and not messages.received and not is_interrupted:
        raise InputError(f"no message was read, and {'; and '.join(doubts)}")


def _rate_of(options: argparse.Namespace, capture: "CaptureReader | Estimates", scene: Scene) -> float | None:
    """The estimates in a second, or None if the capture has times of its own."""
    if options.rate_hz is not None and not options.iq:
        return options.rate_hz
    if capture.has_times:
        return None
    rate_hz = scene.subcarrier_spacing_hz
    say(f"taking one estimate in each OFDM symbol, which is {rate_hz:g} a second: pass --rate-hz if not")
    return rate_hz


def _receive_messages(options: argparse.Namespace) -> int:
    if options.track or options.tags or options.fuse > 1:
        raise InputError("--track, --tags and --fuse are for frames, and --tag-format reads every tag: leave them out")
    form = TagFormat.load(options.tag_format)
    options.polish = True
    plot = None
    error = None
    with ExitStack() as resources:
        receiver, capture, title = _open(options, resources)
        if options.plot:
            from runtime.cli.message_plot import MessagePlot

            plot = MessagePlot(options.plot, receiver.scene, title, form)
        rate_hz = _rate_of(options, capture, receiver.scene)
        records = MessageRecords(*open_output(options, resources), form, _naming(options, resources, capture.live))
        start = time.monotonic()
        messages = receiver.messages(capture, form, rate_hz=rate_hz)
        with on_interrupt(messages.finish) as caught:
            try:
                for message in messages:
                    records.message(message)
                    if plot:
                        plot.add(message)
            except GeoframeError as failure:  # the records before it are kept
                if not messages.received:
                    raise
                error = failure
    say(summary(messages, time.monotonic() - start))
    if plot:
        plot.save()
    if error:
        raise error
    if messages.received == messages.bad_crcs:
        _explain_silence(messages, form, capture, is_interrupted=bool(caught))
    return 128 + caught[0] if caught and not capture.live else 0


def run(options: argparse.Namespace) -> int:
    options.output = None if options.output == Path("-") else options.output
    if options.rate_hz is not None and not (options.tag_format or options.iq):
        raise InputError("--rate-hz goes with --tag-format, or --iq")
    if options.name is not None:
        check_name(options.name)
        options.polish = True
    elif options.publish:
        raise InputError("--publish needs --name, which tells this receiver from the others")
    return _receive_messages(options) if options.tag_format else _receive_frames(options)


def _receive_frames(options: argparse.Namespace) -> int:
    from tqdm import tqdm  # only here, since it is slow to import

    with ExitStack() as resources:
        receiver, capture, title = _open(options, resources)
        if not isinstance(capture, CaptureReader):
            say(
                "with no --tag-format, this assumes the paper's tag, which sends one bit in each estimate, in step "
                f"with the source: {capture.rate_hz:g} a second. For another, `geoframe inspect` drafts a --tag-format"
            )
        plot = None
        if options.plot:
            from runtime.cli.site_plot import SitePlot

            plot = SitePlot(options.plot, receiver.scene, title)
        file, format = open_output(options, resources)
        polished = options.polish or options.track or bool(options.tags)
        records = Records(
            file, format, options.fuse, polished, bool(options.tags), _naming(options, resources, capture.live)
        )
        stream = receiver.stream(
            capture,
            track=options.track,
            tags=options.tags,
            fuse=options.fuse,
            max_latency_s=options.max_latency_ms / 1000,
            queue=options.queue or (DEFAULT_QUEUE if capture.live else _FILE_QUEUE),
            drop=capture.live,
            on_error=records.error,
        )
        total = min(filter(None, (capture.count, options.count)), default=None)
        quiet, start = file.isatty() or not sys.stderr.isatty(), time.monotonic()
        with on_interrupt(stream.finish) as caught, tqdm(total=total, unit="frame", delay=1, disable=quiet) as bar:
            error = _drain(stream, capture, records, plot, bar)
    seconds = time.monotonic() - start
    say(f"received {stream.received}, failed {stream.failed}, dropped {stream.dropped}, in {seconds:.1f} s")
    if plot:
        plot.save()
    if error:
        raise error
    return 128 + caught[0] if caught and not capture.live else int(stream.failed > 0)
