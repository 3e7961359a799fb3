"""The options of the commands that work on files. The modelling stack is loaded only to run one."""

import argparse
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

type Commands = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_to(commands: Commands) -> None:
    def command(name: str, summary: str, module: str) -> Callable[..., Any]:
        parser = commands.add_parser(name, help=summary, description=f"To {summary}.")

        def run(arguments: argparse.Namespace) -> int:
            work = getattr(import_module(f"envepi.cli.{module}"), name)
            return work(**{k: v for k, v in vars(arguments).items() if k not in ("run", "debug")})

        parser.set_defaults(run=run)
        return parser.add_argument

    add = command("init", "write an analysis file to start from, given a table", "_init")
    add("table", type=_path, help="the health data: CSV, Excel, Parquet, Stata or R")
    add("--join", type=_path, nargs="+", default=[], metavar="FILE", help=_JOIN)
    add(
        "--map",
        dest="geography",
        type=_path,
        metavar="FILE",
        help="the areas' shapes or neighbours",
    )
    add("--monitors", type=_path, metavar="FILE", help="a table of readings at sites")
    add("--time", nargs="+", metavar="COLUMN", help="dates; year, month and day; or none")
    add("--area", metavar="COLUMN", help="the areas' ids")
    add("--group", metavar="COLUMN", help="age groups or sexes, if each has its own rows")
    add("--outcome", nargs="+", metavar="COLUMN", help="the counts; several are added up")
    add("--events", action="store_true", help="each row is one death, or other event")
    for name, what in _READING.items():
        add(f"--{name}", help=f"the table's {what}, where it cannot be inferred")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2006 is in February")
    add("--missing", nargs="+", metavar="VALUE", help="codes for unknown values, such as -999")
    add("--wide", metavar="NAME", help="what the columns hold, if each area or time has its own")
    add("--site", metavar="COLUMN", help="the monitors' ids")
    add("--coords", nargs=2, metavar="COLUMN", help="the monitors' coordinates, east first")
    add("--crs", metavar="CODE", help="that of the monitors or a grid, such as 27700")
    add("--exposure", metavar="COLUMN", help="the temperature or pollutant")
    add(
        "--builder",
        metavar="NAME",
        help="the model (default: lps_dlnm; with --monitors, convolution)",
    )
    add(
        "--output", type=_path, default="analysis.toml", metavar="FILE", help="default: %(default)s"
    )

    add = command(
        "check", "describe the data and what would be dropped, without fitting", "_results"
    )
    add("path", **_ANALYSIS)

    add = command("fit", "run an analysis file, and save the fit, tables and a report", "_results")
    add("path", **_ANALYSIS)
    add("--output", type=_path, metavar="DIR", help="default: ANALYSIS-results, beside the file")

    add = command("report", "write the tables and the report of a saved fit", "_results")
    add("path", type=_path, metavar="FIT", help=_SAVED)
    add("--options", type=_path, metavar="ANALYSIS", help="a file whose [report] table to use")
    add(
        "--output",
        type=_path,
        metavar="DIR",
        help="default: FIT-report, beside the fit or its results",
    )

    add = command("compare", "rank saved fits by how well they predict", "_results")
    add("paths", type=_path, nargs="+", metavar="FIT", help=_SAVED)
    add("--criterion", choices=("loo", "waic", "dic", "dic_variance"), default="loo")
    add("--outcome", metavar="COLUMN", help="the one to compare on, if there are several")
    add("--output", type=_path, metavar="FILE.csv", help="also save the table")


_READING = {
    "sheet": "sheet or R object",
    "encoding": "encoding",
    "decimal": "decimal mark",
    "header": "line of column names, from 1",
    "timezone": "time zone, such as Europe/Rome",
    "weeks": "numbering of weeks: iso, mmwr or 52",
    "separator": "separator",
    "date-format": "pattern of dates, as for strptime",
    "earliest-year": "earliest year, if years have two digits",
    "origin": "day 0, if dates are counts of days",
}
_JOIN = "tables or NetCDF grids with the exposure or covariates"
_SAVED = "a saved fit, or a folder of results"


def _path(text: str) -> Path:
    return Path(text).expanduser()


_ANALYSIS = {
    "type": _path,
    "nargs": "?",
    "default": "analysis.toml",
    "metavar": "ANALYSIS",
    "help": "the analysis file (default: %(default)s)",
}
