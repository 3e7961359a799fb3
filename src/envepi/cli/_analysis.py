"""An analysis file: the data, a builder's arguments, how to fit, and what to report."""

import inspect
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from types import NoneType
from typing import Any, get_args, get_type_hints

import pymc as pm

import envepi
from envepi import models
from envepi.cli import _data, _two_stages, _values
from envepi.cli._values import within
from envepi.core.observations import as_list
from envepi.core.spec import spec_of
from envepi.effects import attributable
from envepi.inference.engines import choose_engine
from envepi.report.options import PROJECTION, Options
from envepi.storage.specification import builder_named

_TABLES = (
    "data",
    "monitors",
    "fine",
    "first_stage",
    "estimates",
    "model",
    "fit",
    "report",
    "projection",
)
# The builder's argument that each table of data is for.
_INPUTS = {"data": "panel", "fine": "fine", "monitors": "monitors"}
_INPUTS |= {"first_stage": "estimates", "estimates": "estimates"}
# The options that nutpie's samplers take from a file, beside those that an engine names.
_SAMPLER = {"chains": int, "tune": int, "cores": int, "target_accept": float, "maxdepth": int}
_PASSED_BY_FIT = ("draws", "seed", "progress")


@dataclass(frozen=True, eq=False)
class Analysis:
    """A model that is ready to fit, the keywords of ``envepi.fit``, and the report's."""

    model: pm.Model
    fitting: dict[str, Any]
    report: Options
    text: str


def read(path: Path) -> Analysis:
    """Read a file and its data, and build the model. Every mistake is found here, before a fit."""
    text, document = parse(path)
    with within(str(path)):
        return of_document(text, document, path.parent)


def of_document(text: str, document: dict[str, Any], folder: Path) -> Analysis:
    """The same from a file's text and tables, whose paths start from ``folder``."""
    _values.require_keys(document, _TABLES, needed=["model"])
    with within("[model]"):
        build, keywords = _builder(document["model"])
    takes = inspect.signature(build).parameters
    two_stages = "estimates" in takes
    for table, argument in _INPUTS.items():
        if table in document and argument not in takes and not (two_stages and table == "data"):
            raise ValueError(f"{build.__name__} has no use for the table [{table}].")
        if table not in document and argument in takes and not two_stages:
            if NoneType not in get_args(get_type_hints(build)[argument]):
                raise ValueError(f"{build.__name__} needs a table [{table}].")
            keywords[argument] = None
    report = report_options(document, folder)
    if two_stages:
        keywords["estimates"] = _two_stages.estimates(document, folder)
    # The lags are in the steps of the days, if there are any.
    reach = {"fine" if "fine" in document else "data": _reach(keywords)}
    for table in ("data", "fine"):
        if table in document and not two_stages:
            with within(f"[{table}]"):
                found = _data.panel(document[table], folder, reach.get(table, 0))
            keywords[_INPUTS[table]] = found
    if "monitors" in document:
        with within("[monitors]"):
            keywords["monitors"] = _data.monitors(document["monitors"], folder)
    with within("[model]"):
        if "subset" in keywords and keywords["panel"] is not None:
            keywords["subset"] = _data.subset(keywords["subset"], keywords["panel"])
        if "areas" in keywords:
            with within("areas"):
                keywords["areas"] = _data.map_of(keywords["areas"], folder, None)
        model = build(**keywords)
    with within("[fit]"):
        fitting = _fitting(document.get("fit", {}), model)
    with within("[report]"):
        report.check(model)
    return Analysis(model, fitting, report, text)


def parse(path: Path) -> tuple[str, dict[str, Any]]:
    """A file's text and its tables."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no analysis file {path}. `envepi init` writes one.")
    if path.suffix.lower() != ".toml":
        raise ValueError(
            f"Give an analysis file, ending in .toml. `envepi init {path}` writes one for a table."
        )
    try:
        text = path.read_text(encoding="utf-8-sig")
        return text, tomllib.loads(text)
    except UnicodeDecodeError:
        raise ValueError(
            f"{path} is not text in UTF-8. Give the analysis file, saved in that encoding."
        ) from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        hint = " Write paths with / in place of \\." if "\\" in line else " Text needs quotes."
        raise ValueError(
            f"{path} is not an analysis file in TOML: {error}{line and f': {line}'}.{hint}"
        ) from None


def report_options(document: dict[str, Any], folder: Path) -> Options:
    with within("[report]"):
        options = _values.arguments(Options, document.get("report", {}), hidden=["projection"])
    if "projection" in document:
        with within("[projection]"):
            options["projection"] = _projection(document["projection"], folder)
    return Options(**options)


def _projection(table: Any, folder: Path) -> dict[str, Any]:
    """Keywords of `attributable`. ``on`` is like [data], or has one such table for each model."""
    _values.require_keys(table, PROJECTION)
    asked = _values.arguments(attributable, table, hidden=["fit"], also=("on", "given"))
    if (on := asked.get("on")) is None:
        return asked
    if not isinstance(on, dict) or "file" in on:
        with within("on"):
            return asked | {"on": _data.panel(on, folder)}
    asked["on"] = {}
    for name, own in on.items():
        with within(f"on.{name}"):
            asked["on"][name] = _data.panel(own, folder)
    return asked


def builder(name: Any) -> Any:
    if not isinstance(name, str) or (build := builder_named(name)) is None:
        names = ", ".join(name for name in models.__all__ if builder_named(name))
        raise ValueError(f"builder must be one of {names}" + f", not {name!r}" * bool(name) + ".")
    return build


def _builder(table: Any) -> tuple[Any, dict[str, Any]]:
    build = builder(table.get("builder") if isinstance(table, dict) else None)
    takes = inspect.signature(build).parameters
    own = ["builder", "priors", *{"subset", "areas"}.intersection(takes)]
    keywords = _values.arguments(build, table, hidden=_INPUTS.values(), also=own)
    del keywords["builder"]
    if "priors" in keywords:
        keywords["priors"] = _values.priors(keywords["priors"])
    return build, keywords


def _reach(keywords: dict[str, Any]) -> int:
    """The longest lag of the model's cross-bases."""
    return max(
        (int(basis.lags[-1]) for basis in as_list(keywords.get("crossbasis", []))), default=0
    )


def _fitting(table: Any, model: pm.Model) -> dict[str, Any]:
    hints: dict[str, Any] = dict(_SAMPLER)
    if (engine := spec_of(model).engine) is not None:
        hints["thin"] = int
        for name, parameter in inspect.signature(engine.sample).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY and name not in _PASSED_BY_FIT:
                hints[name] = parameter.annotation
    keywords = _values.arguments(envepi.fit, table, hidden=("model", "progressbar"), also=hints)
    sampler = {k: _values.typed(k, v, hints[k]) for k, v in keywords.items() if k in hints}
    choose_engine(model, keywords.get("method"), keywords.get("integrate"), sampler)
    return keywords | sampler
