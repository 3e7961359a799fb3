"""Files whose columns have types: Parquet, Stata and R."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._files._names import holds
from envepi.data._files._request import Request, as_damage
from envepi.data._limits import check_size


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    """A Parquet file, with any named index as columns."""
    import pyarrow as pa
    from pyarrow import parquet

    with path.open("rb") as file:
        with as_damage("a Parquet file"):
            opened = parquet.ParquetFile(file)
        check_size(opened.metadata.num_rows, opened.metadata.num_columns, "It has")
        with as_damage("a Parquet file"):
            table = opened.read()
            for k, field in enumerate(table.schema):
                if pa.types.is_decimal(field.type):
                    table = table.set_column(k, field.name, table[k].cast("string").cast("double"))
            frame = table.to_pandas(date_as_object=False)
    named = [name for name in frame.index.names if name is not None]
    return frame.reset_index(named, allow_duplicates=True) if named else frame


def _labelled(name: str, codes: pd.Series, labels: Mapping[Any, str], request: Request) -> Any:
    """Codes as their labels, where each has one of its own."""
    if not any(holds([name], [part]) for part in (*request.time, *request.ids)):
        codes = codes.mask(codes.isin(pd.to_numeric(list(request.missing), errors="coerce")))
    used = np.sort(codes.dropna().unique())
    known = {code: labels[code] for code in used if code in labels}
    if not known or not request.labels or any(holds([name], [part]) for part in request.time):
        return codes
    examples = first_few((f"{code:g} = {label!r}" for code, label in known.items()), 3)
    if len({*known.values()}) == len(used):
        request.note(f"The codes in {name!r} are read as their labels ({examples}).")
        return pd.Categorical(codes.map(known), categories=[*known.values()])
    request.doubt(
        f"The column {name!r} is kept as numbers, since not each has a label of its own "
        f"({examples}). List any that stand for unknown values in missing=."
    )
    return codes


def read_stata(path: Path, request: Request) -> pd.DataFrame:
    """A Stata file, with its dates and value labels."""
    with path.open("rb") as file, pd.read_stata(file, iterator=True) as reader:
        with as_damage("a Stata file"):
            width = len(reader.variable_labels())

        # pandas has no public name for the row count, nor for each column's set of labels. Its own
        # labelling is no way round, since it refuses a set in which two codes share a label.
        rows = reader._nobs
        set_names = reader._lbllist

        check_size(rows, width, "It has")
        with as_damage("a Stata file"):
            frame = reader.read(convert_categoricals=False) if rows else pd.DataFrame()
            sets = reader.value_labels()
        for name, own in zip(frame.columns, set_names, strict=False):
            if own in sets and frame[name].dtype.kind in "iuf":
                frame[name] = _labelled(name, frame[name], sets[own], request)
    return frame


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
        return pd.Series(_labelled(name, pd.Series(_numbers(values)), pairs, request)).array
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return pd.array(values.tolist(), "boolean") if values.dtype.kind == "b" else _numbers(values)


def read_r(path: Path, request: Request) -> pd.DataFrame:
    """A data frame from a file written by save or saveRDS. Nothing in it is run."""
    import rdata

    with as_damage("an R file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # of the file's extension
        parsed = rdata.parser.parse_file(path)
    encoding = request.encoding or parsed.extra.encoding or "utf-8"
    converter = rdata.conversion.SimpleConverter({}, default_encoding=encoding)

    def convert(node: Any) -> Any:
        with as_damage("an R file"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing constructor")
            warnings.filterwarnings("ignore", "Exception while decoding")
            value = converter.convert(node)
        if node.info.type.name == "STR" and any(isinstance(x, bytes) for x in np.ravel(value)):
            raise ValueError(f"Its text is not {encoding}. Pass encoding=, such as 'cp1252'.")
        return value

    def attributes(node: Any, *wanted: str) -> dict[str, Any]:
        pairs = {convert(tag): value for tag, value in _pairs(node.attributes)}
        return {name: convert(pairs[name]) for name in wanted if name in pairs}

    objects = {convert(tag): node for tag, node in _pairs(parsed.object) if tag is not None}
    objects = objects or {path.stem: parsed.object}
    frames = {
        name: attributes(node, "names", "row.names")
        for name, node in objects.items()
        if "data.frame" in attributes(node, "class").get("class", ())
    }
    if not frames:
        raise ValueError(
            f"None of its objects ({first_few(objects)}) is a data frame. In R, make one with a "
            "row for each area and time, and save that."
        )
    chosen = request.choose(
        list(frames), lambda name: holds(frames[name].get("names", ()), request.names), "data frame"
    )
    nodes = objects[chosen].value
    names = frames[chosen].get("names", ())
    columns = []
    left_out = []
    if (rows := np.asarray(frames[chosen].get("row.names", ()))).dtype.kind == "U":
        columns.append(pd.Series(rows, name="row.names", dtype="str"))
    for name, node in zip(map(str, names), nodes, strict=True):
        attrs = attributes(node, "class", "levels", "tzone", "labels", "dim")
        flat = np.prod(attrs.get("dim", [1])[1:]) == 1
        if not flat or node.info.type.name not in ("LGL", "INT", "REAL", "STR"):
            left_out.append(name)
            continue
        check_size(len(node.value), len(nodes), "It has")
        values = convert(node) if node.info.type.name == "STR" else node.value
        with np.errstate(invalid="ignore"), as_damage("an R file"):
            columns.append(pd.Series(_r_column(name, values, attrs, request), name=name))
    if left_out:
        request.note(f"Columns that are lists or matrices are left out: {first_few(left_out)}.")
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()
