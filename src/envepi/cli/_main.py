"""Parsing the command line, and turning failures into one message."""

import argparse
import io
import sys
from collections.abc import Sequence

import envepi
from envepi.cli import _commands, _demo, _warnings


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command of ``envepi``.

    Parameters
    ----------
    argv
        The arguments after the program's name. By default, those of the command line.

    Returns
    -------
    The exit status: 0, 1 for an error, 3 for an unconverged fit, or 130 after Ctrl-C.
    """
    parser = argparse.ArgumentParser(prog="envepi", description=envepi.__doc__)
    parser.add_argument("--version", action="version", version=f"envepi {envepi.__version__}")
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    # Each imports the modelling stack only when it runs.
    _demo.add_to(commands)
    _commands.add_to(commands)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the console's code page lacks must not stop an analysis.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _warnings.printed():
            return arguments.run(arguments)
    except KeyboardInterrupt:
        print("envepi: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        message = _warnings.reworded(str(error))
        if not isinstance(error, OSError | ValueError | TypeError):
            message = f"{type(error).__name__}: {message} (`envepi --debug ...` shows where)"
        print(f"envepi: error: {message}", file=sys.stderr)
        return 1
