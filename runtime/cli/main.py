"""An edge receiver for ambient backscatter: a tag's position and bits from one frame of channel responses."""

import argparse
import importlib
import sys
from typing import NoReturn

from runtime.cli.command import run_command
from runtime.errors import GeoframeError

#: Each is a module of this package, with `add_arguments` and `run`.
_COMMANDS = ("demo", "receive", "combine", "inspect", "simulate", "calibrate", "survey", "doctor")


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
    commands = parser.add_subparsers(dest="command", required=True, metavar="{" + ",".join(_COMMANDS) + "}")
    arguments = sys.argv[1:] if arguments is None else arguments
    # Only the command that is asked for is imported, so that it starts sooner.
    for name in [arguments[0]] if arguments and arguments[0] in _COMMANDS else _COMMANDS:
        module = importlib.import_module(f"runtime.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    options = parser.parse_args(arguments)
    return options.run(options)


def entry() -> NoReturn:
    run_command(main)
