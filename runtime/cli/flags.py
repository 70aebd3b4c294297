"""The flags that several subcommands share."""

import argparse
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from runtime.backends.choose import BACKENDS
from runtime.backends.interface import ALL_PRECISIONS
from runtime.captures import CaptureReader, open_capture
from runtime.captures.formats import READ_FORMATS, files_of
from runtime.captures.logs.reading import CHIPS
from runtime.captures.samples import DATATYPES, RAW_IQ
from runtime.captures.sigmf_files import described, metadata_of, pair_of
from runtime.cli.command import positive_int, whole_number
from runtime.errors import InputError
from runtime.models.folder import Model
from runtime.receiver import Receiver
from runtime.scene import Scene
from runtime.scene.file import as_scene

if TYPE_CHECKING:
    from runtime.iq import Estimates
    from runtime.iq.recording import Recording

_RECEIVER = (
    "backend",
    "precision",
    "engine",
    "polish",
    "gain_db",
    "scene",
    "calibration",
    "threads",
    "max_batch",
    "suppress",
)
#: The flags that say how to read a source: those for raw IQ and channel estimates alike, and those for each alone.
_OF_ANY_SOURCE = ("variable", "conjugate", "reverse_antennas", "vector_length", "datatype", "skip", "header_bytes")
_OF_ESTIMATES = ("axes", "fft_order", "chip", "link", "stream")
_CAPTURE = (*_OF_ANY_SOURCE, *_OF_ESTIMATES)
_IQ = ("iq", "sounding", "cell", "tone_hz", "sample_rate", "antennas")


def add_scene(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--scene", type=Path, metavar="FILE", help="a scene in TOML (default: the paper's)")


def add_suppress(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--suppress",
        action="store_true",
        help="the frames still hold the direct path and the room, as a radio gives them",
    )


def add_tag_format(parser: argparse.ArgumentParser, purpose: str) -> None:
    group = parser.add_argument_group("a tag on its own clock")
    group.add_argument("--tag-format", type=Path, metavar="FILE", help=purpose)
    group.add_argument(
        "--rate-hz",
        type=float,
        metavar="HZ",
        help="estimates a second (default: by a log's timestamps, or else the scene's subcarrier_spacing_hz); with "
        "--iq, average down to so many",
    )


def add_receiver(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("receiver")
    group.add_argument("--model", help="paper (default), edge, grid (default with --tag-format), or a model folder")
    group.add_argument("--polish", action="store_true", help="refine, and add snr_db, detected, radius95 and fit")
    add_suppress(group)
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="default: auto")
    group.add_argument(
        "--precision",
        choices=ALL_PRECISIONS,
        help="fp16 needs a GPU, and int8 the CPU (default: the engine's, or fp32)",
    )
    group.add_argument("--engine", type=Path, metavar="FILE", help="a plan from export.build_engine")
    group.add_argument("--gain-db", type=float, metavar="DB", help="the capture's level above the path-loss model")
    add_scene(group)
    group.add_argument("--calibration", type=Path, metavar="FILE", help="from `geoframe calibrate`")
    group.add_argument("--threads", type=positive_int, metavar="N", help="CPU threads (default: the cores, up to 4)")
    group.add_argument("--max-batch", type=positive_int, metavar="N", help="default: the engine's, or 50")


def receiver_from(options: argparse.Namespace, estimates: "Estimates | None" = None) -> Receiver:
    """Estimates from raw IQ set the scene's pilots. A trained model has its own geometry."""
    if estimates:
        options.model = options.model or "grid"
        geometry = options.scene or (None if options.model == "grid" else Model.open(options.model).scene)
        settings = {name: getattr(options, name) for name in _RECEIVER}
        settings["scene"] = estimates.scene(geometry)
        return Receiver(options.model, **settings)
    options.model = options.model or ("grid" if getattr(options, "tag_format", None) else "paper")
    return Receiver(options.model, **{name: getattr(options, name) for name in _RECEIVER})


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="SOURCE", help="a capture file or folder, - for standard input, or tcp://HOST:PORT"
    )
    add_capture(parser)


def add_capture(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("capture")
    group.add_argument("--variable", metavar="NAME", help="the array to read, if several could be the capture")
    group.add_argument("--axes", metavar="ORDER", help="the stored axes, as in antenna,pilot,symbol,frame")
    group.add_argument("--input-format", choices=READ_FORMATS, help="default: detected")
    group.add_argument("--datatype", metavar="TYPE", help=f"of headerless samples: {', '.join(DATATYPES)}")
    group.add_argument("--header-bytes", type=whole_number, metavar="N", help="bytes before the samples, to pass over")
    group.add_argument("--skip", type=whole_number, metavar="N", help="samples, or packets of a long run, to pass over")
    group.add_argument(
        "--fft-order", action=argparse.BooleanOptionalAction, help="the upper half of the band is stored first"
    )
    group.add_argument("--chip", choices=CHIPS, help="of a Nexmon log (default: as the log says)")
    group.add_argument(
        "--link", type=whole_number, metavar="N", help="of a log that has several (default: 0, the commonest)"
    )
    group.add_argument("--stream", type=whole_number, metavar="N", help="the transmit stream to read (default: 0)")
    group.add_argument(
        "--conjugate", action="store_true", help="the phase has the opposite sign, or I and Q are swapped"
    )
    group.add_argument("--reverse-antennas", action="store_true", help="the capture numbers its antennas backwards")
    group.add_argument("--vector-length", type=positive_int, metavar="N", help="of a ZeroMQ sink (default: inferred)")
    add_iq(parser).add_argument(
        "--tone-hz", type=float, metavar="HZ", help="follow the tone nearest to this offset (default: the strongest)"
    )


def add_iq(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("raw IQ")
    group.add_argument("--iq", metavar="KIND", help="the samples are raw IQ, of a source: tone, sounding, lte or any")
    group.add_argument("--sounding", type=Path, metavar="FILE", help="one period of the waveform, as .npy or cf32")
    group.add_argument("--cell", type=whole_number, metavar="ID", help="the LTE cell (default: the strongest)")
    group.add_argument("--sample-rate", type=float, metavar="HZ", help="needed unless a header or the name states it")
    group.add_argument("--antennas", type=positive_int, metavar="N", help="interleaved in the samples (default: 1)")
    return group


def estimates_from(
    options: argparse.Namespace, source: Path | None = None, on_opening: Callable[["Recording"], None] | None = None
) -> "Estimates":
    """With --iq, which implies --suppress."""
    from runtime.captures.iq_samples import IqReading
    from runtime.iq.opening import Wish, open_estimates

    unused = _words(options, _OF_ESTIMATES)
    if unused:
        raise InputError(f"{unused[0]} is for channel estimates, and does not go with --iq")
    options.suppress = True
    reading = IqReading(
        sample_rate_hz=options.sample_rate,
        antennas=options.antennas,
        format=options.input_format,
        **{name: getattr(options, name) for name in _OF_ANY_SOURCE},
    )
    wish = Wish(options.iq, options.sounding, options.cell, options.tone_hz, getattr(options, "rate_hz", None))
    return open_estimates(source or options.source, reading, wish, on_opening)


def scene_from(options: argparse.Namespace, source: Path | None = None) -> Scene:
    """With --iq, a file's recording sets the pilots."""
    if not options.iq:
        return as_scene(options.scene)
    with estimates_from(options, source) as estimates:
        return iq_scene(options, estimates)


def iq_scene(options: argparse.Namespace, estimates: "Estimates") -> Scene:
    """For a command that needs positions."""
    if not options.scene or not estimates.has_timing:
        raise InputError("this needs the tag's position, so give --scene, and a source other than --iq any")
    return estimates.scene(options.scene)


def _is_raw_iq(source: str | Path, scene: Scene) -> bool:
    """By SigMF that states a frequency and a rate, and does not hold whole frames."""
    try:
        description = described(Path(source))
    except Exception:  # whatever is wrong with the file, reading it will say
        return False
    return bool(description and description.is_tuned and description.samples % math.prod(scene.frame_shape))


def capture_from(options: argparse.Namespace, scene: Scene, source: Path | None = None) -> "CaptureReader | Estimates":
    if getattr(options, "iq", None):
        estimates = estimates_from(options, source)
        if estimates.scene(scene) != scene:
            estimates.close()
            raise InputError(f"{source or options.source} has other pilots than the first recording")
        return estimates
    if stray := _words(options, _IQ):
        raise InputError(f"{stray[0]} goes with --iq KIND")
    if not any(_words(options, ("axes", "skip"))) and _is_raw_iq(source or options.source, scene):
        raise InputError(f"{source or options.source} is a radio's raw IQ, and not channel estimates. {RAW_IQ}")
    settings = {name: getattr(options, name) for name in _CAPTURE}
    return open_capture(source or options.source, scene=scene, format=options.input_format, **settings)


def _words(options: argparse.Namespace, names: Iterable[str]) -> list[str]:
    words = []
    for name in names:
        if (value := getattr(options, name, None)) is not None and value is not False:
            words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    return words


def capture_flags(options: argparse.Namespace) -> list[str]:
    """Those of `add_capture` that were given, as words of a command."""
    return ["--no-fft-order"] * (options.fft_order is False) + _words(options, (*_IQ, *_CAPTURE, "input_format"))


def source_files(source: str) -> list[Path]:
    """Every file that reading `source` opens."""
    path = Path("/dev/stdin" if source == "-" else source)
    if path.is_dir():
        return files_of(path)
    files = [path, path.with_name(f"{path.name}.hdr"), *([path.with_suffix("")] if path.suffix == ".hdr" else [])]
    if path.suffix.lower() == ".sigmf-collection":
        files += [each for each in path.parent.iterdir() if each.suffix.lower().startswith(".sigmf")]
    elif path.is_file() and (path.suffix.lower() == ".sigmf-meta" or metadata_of(path)):
        files += pair_of(path)
    return files


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or that is an input, by any name."""
    taken = [path for path in inputs if path]
    for output in filter(None, outputs):
        if output.is_dir() or not output.resolve().parent.is_dir():
            raise InputError(
                f"cannot write {output}: {'it is a folder' if output.is_dir() else 'its folder does not exist'}"
            )
        for other in taken:
            if output.samefile(other) if output.is_file() and other.is_file() else output.resolve() == other.resolve():
                raise InputError(f"writing {output} would overwrite {other}: choose another name")
        taken.append(output)
