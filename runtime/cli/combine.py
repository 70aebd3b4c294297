"""Join the records of several receivers into one for each message, with one position: from files, or live."""

import argparse
import heapq
import math
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from runtime.cli import flags
from runtime.cli.command import on_interrupt, positive_int, say
from runtime.cli.records import FORMATS, RecordWriter, open_output
from runtime.errors import InputError
from runtime.messages.fields import hex_of
from runtime.sightings.broker import is_broker
from runtime.sightings.joiner import Joined, Joiner, Tally
from runtime.sightings.mqtt import Subscriber
from runtime.sightings.record import MOST_BYTES, Heard, UnusableError, heard_in, parsed

_POLL_S = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="files of JSON Lines, or mqtt://BROKER/SITE")
    parser.add_argument(
        "--window-s",
        type=float,
        default=1.0,
        metavar="S",
        help="equal payloads this close are one message (default: 1)",
    )
    parser.add_argument("--wait-s", type=float, default=5.0, metavar="S", help="live, for a slow receiver (default: 5)")
    parser.add_argument("--count", type=positive_int, metavar="N", help="stop after N messages")
    parser.add_argument("--format", choices=FORMATS, help="default: a table on a terminal, csv for a .csv, else jsonl")
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the receivers, the tags and their radii")


def _lines(file: IO[bytes]) -> Iterator[bytes]:
    """One that is too long is cut, just beyond the limit."""
    while line := file.readline(MOST_BYTES + 1):
        rest = line
        while rest and not rest.endswith(b"\n"):
            rest = file.readline(MOST_BYTES)
        yield line


def _in_file(path: str, tally: Tally) -> Iterator[tuple[Heard, str]]:
    with Path(path).open("rb") as file:
        for number, line in enumerate(_lines(file), 1):
            try:
                if line.strip() and (heard := heard_in(parsed(line))):
                    yield heard, f"line {number} of {path}"
            except UnusableError as error:
                tally.add(f"line {number} of {path}", error)


def from_files(paths: list[str], window_s: float, tally: Tally) -> Iterator[Joined]:
    """Each file is in the order of time, which is also the clock that a message waits by."""
    joiner = Joiner(window_s, 2 * window_s, tally)
    for heard, where in heapq.merge(*(_in_file(path, tally) for path in paths), key=lambda each: each[0].time):
        yield from joiner.due(heard.time)
        try:
            joiner.add(heard, heard.time)
        except UnusableError as error:
            tally.add(where, error)
    yield from joiner.due(math.inf)


def _from_broker(options: argparse.Namespace, tally: Tally, stop: threading.Event) -> Iterator[Joined]:
    joiner = Joiner(options.window_s, options.wait_s, tally)
    with closing(Subscriber(options.sources[0], say, tally)) as subscriber:
        while (arrived := subscriber.next(_POLL_S)) or not stop.is_set():
            topic, text, now = arrived or ("", b"", time.monotonic())
            try:
                if text and subscriber.count(record := parsed(text)) and (heard := heard_in(record)):
                    joiner.add(heard, now)
            except UnusableError as error:
                tally.add(f"a record on {topic!r:.200}", error)
            yield from joiner.due(now)
            if stop.is_set():
                subscriber.close()
    yield from joiner.due(math.inf)


def as_record(joined: Joined) -> dict[str, Any]:
    """The time and the bits are those of the receiver that heard it best."""
    records, fix = joined
    best, (x, y) = max(records, key=lambda heard: heard.snr_db), fix.position.tolist()
    used = [heard.name for heard, is_used in zip(records, fix.used, strict=True) if is_used]
    names = {"receivers": [heard.name for heard in records], "used": used}
    record = best.when | {"x": x, "y": y, "radius95": fix.radius95, "crc_ok": best.crc_ok, "bits": best.bits} | names
    if "frame" in record:
        return record
    fields = best.fields or next((heard.fields for heard in records if heard.fields), {})
    return record | {"hex": hex_of(np.array(list(best.bits), int)), "fields": fields}


def _writer_for(record: dict[str, Any], file: IO[str], format: str) -> RecordWriter:
    """Receivers may name different fields, so in CSV and in a table they share one column."""
    later_columns = [name for name in ("hex", "fields") if name in record]
    columns = [name for name in record if name not in later_columns]
    return RecordWriter(file, format, columns, later_columns=later_columns)


def run(options: argparse.Namespace) -> int:
    options.output = None if options.output == Path("-") else options.output
    if (live := any(map(is_broker, options.sources))) and len(options.sources) > 1:
        raise InputError("give files, or one broker")
    if not (0 <= options.window_s < math.inf and 0 <= options.wait_s < math.inf):
        raise InputError("--window-s and --wait-s must be 0 or more")
    flags.check_outputs([options.output, options.plot], [] if live else list(map(Path, options.sources)))
    tally, stop, plot, writer, given = Tally(say), threading.Event(), None, None, 0
    if options.plot:
        from runtime.cli.map_plot import MapPlot

        plot = MapPlot(options.plot)
    with ExitStack() as resources:
        file, format = open_output(options, resources)
        if live:
            resources.enter_context(on_interrupt(stop.set))
        messages = _from_broker(options, tally, stop) if live else from_files(options.sources, options.window_s, tally)
        for joined in islice(messages, options.count):
            record, given = as_record(joined), given + 1
            writer = writer or _writer_for(record, file, format)
            writer.write(record)
            if plot:
                plot.add(joined)
    say(f"combined {given} messages. Records left out: {tally}")
    if plot:
        plot.save()
    return int(not (given or live) and tally.counts.total() > 0)
