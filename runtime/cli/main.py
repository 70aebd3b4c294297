"""An edge receiver for ambient backscatter: a tag's position and bits from one frame of channel responses."""

import argparse
from typing import NoReturn

from runtime.cli import calibrate, combine, demo, doctor, inspect, receive, simulate, survey
from runtime.cli.command import run_command
from runtime.errors import GeoframeError

_COMMANDS = {
    "demo": demo,
    "receive": receive,
    "combine": combine,
    "inspect": inspect,
    "simulate": simulate,
    "calibrate": calibrate,
    "survey": survey,
    "doctor": doctor,
}


class _PrintVersion(argparse.Action):
    """As argparse's own action, but the version is looked up only when it is asked for, since that is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib import metadata

        try:
            print(f"geoframe {metadata.version('geoframe')}")
        except metadata.PackageNotFoundError:
            raise GeoframeError(
                "this copy of geoframe is not installed, so it has no version: run `pip install .`"
            ) from None
        parser.exit()


def main(arguments: list[str] | None = None) -> int | None:
    parser = argparse.ArgumentParser(prog="geoframe", description=__doc__)
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version, and exit")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    options = parser.parse_args(arguments)
    return _COMMANDS[options.command].run(options)


def entry() -> NoReturn:
    run_command(main)
