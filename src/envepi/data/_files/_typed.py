"""Files whose columns have types: Parquet and Stata."""

from collections.abc import Mapping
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


def labelled(name: str, codes: pd.Series, labels: Mapping[Any, str], request: Request) -> Any:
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
                frame[name] = labelled(name, frame[name], sets[own], request)
    return frame
