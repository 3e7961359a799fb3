"""``envepi demo``: its options."""

import argparse
import tempfile
from pathlib import Path


def add_to(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    summary = "fit heat and mortality in a city's areas, print the risks and save the plots"
    parser = commands.add_parser("demo", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument(
        "--data",
        choices=("simulated", "london"),
        default="simulated",
        help="a simulated city (the default; needs no network) or London (downloads 6 MB once)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("envepi-demo"),
        metavar="DIR",
        help="the folder for the plots and the table (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", type=_seed, default=1, metavar="N", help="repeats a run (default: %(default)s)"
    )
    parser.set_defaults(run=run)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, 0 or more, not {text!r}")
    return int(text)


def run(arguments: argparse.Namespace) -> int:
    folder = arguments.output.expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"Cannot write to the folder {folder} ({error.strerror}). Choose another with --output."
        ) from error
    print("Loading envepi; the first run takes longest.", flush=True)
    from envepi.cli._demo_analysis import analyse

    return analyse(arguments.data, folder, arguments.seed)
