"""Parsing the command line, and turning failures into one message."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import envepi
from envepi.cli import _demo

# Each has add_to(subparsers), and imports the modelling stack only when it runs.
_COMMANDS = (_demo,)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 for an error, 3 for an unconverged fit."""
    parser = argparse.ArgumentParser(prog="envepi", description=envepi.__doc__)
    parser.add_argument("--version", action="version", version=f"envepi {envepi.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_to(commands)
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show
            return arguments.run(arguments)
    except (OSError, ValueError) as error:
        print(f"envepi: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("envepi: interrupted", file=sys.stderr)
        return 130


def _show(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"envepi: warning: {message}", file=sys.stderr)
