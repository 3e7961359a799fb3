"""R's files, as written by save or saveRDS. Nothing in them is run."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._names import suits
from envepi.data._files._request import Request, as_damage
from envepi.data._files._typed import labelled
from envepi.data._limits import check_size

# How such a file starts, once it is decompressed.
R_MARK = rb"RD[XA][23]\r?\n|X\n\0|A\r?\n[23]\r?\n"


def _pairs(node: Any) -> Iterator[tuple[Any, Any]]:
    """The tags and values of one of R's pairlists, such as an object's attributes."""
    while node is not None and node.info.type.name == "LIST":
        yield node.tag, node.value[0]
        node = node.value[1]


def _numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_column(name: str, values: Any, attrs: Mapping[str, Any], request: Request) -> Any:
    classes = set(attrs.get("class", ()))
    if values.dtype.kind in "UO":
        return pd.array(values.tolist(), "str")
    if "factor" in classes:
        levels = pd.Index(attrs["levels"].tolist(), dtype="str")
        codes, distinct = levels.factorize()  # a level may itself be NA
        codes = np.append(-1, codes)[np.ma.filled(values, 0)]
        return pd.Categorical.from_codes(codes, distinct, ordered="ordered" in classes)
    if "integer64" in classes:  # the bits of an integer, kept in a double
        whole = np.asarray(values).view("int64")
        return pd.arrays.IntegerArray(whole.copy(), whole == np.iinfo("int64").min)
    if classes & {"Date", "POSIXct"}:
        seconds = np.floor(_numbers(values)) * 86400 if "Date" in classes else _numbers(values)
        times = pd.DatetimeIndex(np.round(seconds).astype("datetime64[s]"))
        zone = str(attrs.get("tzone", [""])[0]) or "UTC"
        return times.array if "Date" in classes else times.tz_localize("UTC").tz_convert(zone).array
    if "yearmon" in classes:
        return np.round((_numbers(values) - 1970) * 12).astype("datetime64[M]").astype("M8[s]")
    if "labels" in attrs and hasattr(labels := attrs["labels"], "coords"):
        names = labels.coords[labels.dims[0]].to_numpy().tolist()
        pairs = dict(zip(labels.to_numpy().tolist(), names, strict=True))
        return pd.Series(labelled(name, pd.Series(_numbers(values)), pairs, request)).array
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return pd.array(values.tolist(), "boolean") if values.dtype.kind == "b" else _numbers(values)


class RFile:
    """The objects in a file, by name, as rdata's parsed nodes, and the means to read those."""

    def __init__(self, path: Path, request: Request) -> None:
        import rdata

        from envepi.data._files._r_parser import parse

        with as_damage("an R file"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")  # of tags on objects that are no data
            parsed = parse(path)
        self._request = request
        self._encoding = request.encoding or parsed.extra.encoding or "utf-8"
        self._converter = rdata.conversion.SimpleConverter({}, default_encoding=self._encoding)
        named = {self.convert(tag): node for tag, node in _pairs(parsed.object) if tag is not None}
        self.objects = named or {path.stem: parsed.object}

    def convert(self, node: Any) -> Any:
        """A node's value in Python."""
        with as_damage("an R file"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing constructor")
            warnings.filterwarnings("ignore", "Exception while decoding")
            value = self._converter.convert(node)
        if node.info.type.name == "STR" and any(isinstance(x, bytes) for x in np.ravel(value)):
            raise ValueError(f"Its text is not {self._encoding}. Pass encoding=, such as 'cp1252'.")
        return value

    def attributes(self, node: Any, *wanted: str) -> dict[str, Any]:
        """Those of the wanted attributes that a node has."""
        pairs = {self.convert(tag): value for tag, value in _pairs(node.attributes)}
        return {name: self.convert(pairs[name]) for name in wanted if name in pairs}

    def classes(self, node: Any) -> list[str]:
        """A node's R classes."""
        return [*map(str, self.attributes(node, "class").get("class", ()))]

    def of_class(self, wanted: str) -> dict[str, Any]:
        """The objects of an R class; or, if there are none, such items of plain lists."""
        found = {name: node for name, node in self.objects.items() if wanted in self.classes(node)}
        lists = [x for x in self.objects.values() if x.info.type.name == "VEC" and self.names(x)]
        return found or {
            name: item
            for node in lists
            if not self.classes(node)
            for name, item in zip(self.names(node), node.value, strict=True)
            if wanted in self.classes(item)
        }

    def names(self, node: Any) -> list[str]:
        """The names of a list's items, such as a data frame's columns."""
        return [*map(str, self.attributes(node, "names").get("names", ()))]

    def row_names(self, frame: Any) -> np.ndarray:
        """A data frame's row names, or nothing where R numbers its rows from 1."""
        names = self.attributes(frame, "row.names").get("row.names", ())
        return np.array([]) if np.ma.is_masked(names) else np.asarray(names)

    def columns(self, frame: Any) -> tuple[list[pd.Series], list[str]]:
        """A data frame's plain columns, and the names of those that are lists or matrices."""
        columns = []
        left_out = []
        for name, node in zip(self.names(frame), frame.value, strict=True):
            attrs = self.attributes(node, "class", "levels", "tzone", "labels", "dim")
            flat = np.prod(attrs.get("dim", [1])[1:]) == 1
            if not flat or node.info.type.name not in ("LGL", "INT", "REAL", "STR"):
                left_out.append(name)
                continue
            check_size(len(node.value), len(frame.value), "It has")
            values = self.convert(node) if node.info.type.name == "STR" else node.value
            with np.errstate(invalid="ignore"), as_damage("an R file"):
                columns.append(pd.Series(_r_column(name, values, attrs, self._request), name=name))
        return columns, left_out


def read_r(path: Path, request: Request) -> pd.DataFrame:
    """A data frame, with any row names that are text as a column."""
    file = RFile(path, request)
    frames = file.of_class("data.frame")
    if not frames:
        raise ValueError(
            f"None of its objects ({first_few(file.objects)}) is a data frame. In R, make one with "
            "a row for each area and time, and save that."
        )
    chosen = request.choose(
        list(frames), lambda name: suits(file.names(frames[name]), request), "data frame"
    )

    columns, left_out = file.columns(frames[chosen])
    if (rows := file.row_names(frames[chosen])).dtype.kind == "U":
        columns.insert(0, pd.Series(rows, name="row.names", dtype="str"))
    if left_out:
        request.note(f"Columns that are lists or matrices are left out: {first_few(left_out)}.")
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()
