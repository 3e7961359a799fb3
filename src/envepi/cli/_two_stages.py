"""The tables ``[first_stage]`` and ``[estimates]`` of an analysis file."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from envepi.bases import Basis
from envepi.cli import _data, _joins, _values
from envepi.cli._values import within
from envepi.core.observations import as_list
from envepi.data import read_table
from envepi.inference import Estimates, first_stage

_ESTIMATES: dict[str, Any] = {
    "file": str | Sequence[str],
    "area": str,
    "basis": Basis,
    "exposures": str,
    "exposure": str,
    "geography": Any,
    "link": str,
    "covariates": str,
}


def estimates(document: dict[str, Any], folder: Path) -> Estimates:
    """What a file's ``meta`` pools: a first stage on its data, or estimates made elsewhere."""
    tables = {"data", "first_stage", "estimates"}.intersection(document)
    if tables == {"estimates"}:
        with within("[estimates]"):
            return _read(document["estimates"], folder)
    if tables != {"data", "first_stage"}:
        raise ValueError("meta needs the tables [data] and [first_stage], or else [estimates].")

    with within("[first_stage]"):
        hidden = ("panel", "client", "progressbar")
        options = _values.arguments(
            first_stage, document["first_stage"], hidden=hidden, also=("subset", "folder")
        )
    with within("[data]"):
        reach = max(int(basis.lags[-1]) for basis in as_list(options["crossbasis"]))
        panel = _data.panel(document["data"], folder, reach)
    with within("[first_stage]"):
        if "subset" in options:
            options["subset"] = _data.subset(options["subset"], panel)
        if "folder" in options:
            name = _values.typed("folder", options["folder"], str)
            options["folder"] = folder / Path(name).expanduser()
        return first_stage(panel, progressbar=sys.stdout.isatty(), **options)


def _read(table: Any, folder: Path) -> Estimates:
    own, options = _joins.split(table, _ESTIMATES, needed=["file"])
    names = own.pop("file")
    paths = [
        _joins.file_at(name, folder) for name in ([names] if isinstance(names, str) else names)
    ]
    joined = own.pop("covariates", None)
    if "exposures" in own:
        percentiles = _labelled(_joins.file_at(own["exposures"], folder))
        own["exposures"] = percentiles.iloc[:, 0] if percentiles.shape[1] == 1 else percentiles
    with within("geography"):
        own["geography"] = _data.map_of(own.get("geography"), folder, own.get("area"))

    found = Estimates.read_csv(paths, **own, **options)
    if joined is None:
        return found
    return found.assign(**{str(k): x for k, x in _labelled(_joins.file_at(joined, folder)).items()})


def _labelled(path: Path) -> pd.DataFrame:
    """A table, indexed by its first column."""
    first = read_table(path).columns[0]
    return read_table(path, ids=first).set_index(first)
