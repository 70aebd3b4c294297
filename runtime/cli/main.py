"""An edge receiver for ambient backscatter: a tag's position and bits from one frame of channel responses."""

import argparse
from typing import NoReturn

from runtime.cli import calibrate, combine, demo, doctor, inspect, receive, simulate, survey
from runtime.cli.command import run_command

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


def main(arguments: list[str] | None = None) -> int | None:
    parser = argparse.ArgumentParser(prog="geoframe", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.__doc__, description=module.__doc__))
    options = parser.parse_args(arguments)
    return _COMMANDS[options.command].run(options)


def entry() -> NoReturn:
    run_command(main)
