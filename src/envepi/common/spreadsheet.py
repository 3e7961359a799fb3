"""CSV files that a spreadsheet can open without running anything in them."""

import os
import re
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi.common.writing import atomically

# Where a cell starts, or would if the file were split at semicolons or tabs, before a sign that
# starts a formula. Some spreadsheets take the full-width signs too.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")
_GUARD = re.compile(r"""(^|[;\t\r\n])'(?=[\s"]*[=+\-@＝＋－＠])""")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write a table as CSV, with its index if that has names or labels.

    Text in cells, headers or the index that a spreadsheet would run as a formula, such as ``=1+1``,
    gets an apostrophe in front. Numbers are written as numbers, to full precision.

    Parameters
    ----------
    table
        The table.
    path
        Where to write. A file already there is replaced, and only once the new one is whole.

    Returns
    -------
    The file's path.
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected a pandas DataFrame, not {type(table).__name__}.")
    flat = flattened(table)
    safe = pd.DataFrame({k: _column(flat.iloc[:, k]) for k in range(flat.shape[1])})
    text = safe.to_csv(index=False, header=[_cell(name) for name in flat], lineterminator="\r\n")
    target = Path(path).expanduser()
    with atomically(target) as partial:
        # Excel reads accents as UTF-8 only after a mark, which other programs are better without.
        partial.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    return target


def flattened(table: pd.DataFrame) -> pd.DataFrame:
    """The table with one row of headers, and its labels as columns."""
    names = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in table.columns]
    labelled = any(table.index.names) or table.index.dtype.kind not in "iu"
    return table.set_axis(names, axis=1).reset_index(drop=not labelled, allow_duplicates=True)


def unguarded(value: Any) -> Any:
    """A cell that `write_csv` wrote, as it was before."""
    return _GUARD.sub(r"\1", value) if isinstance(value, str) else value


def _column(values: pd.Series) -> pd.Series:
    kind = values.dtype.kind
    if kind in "iubM" or (kind == "f" and not np.isneginf(values).any()):
        return values
    return pd.Series([_cell(value) for value in values], dtype=object)


def _cell(value: Any) -> Any:
    if pd.isna(value) is True or (isinstance(value, Real) and value != -np.inf):
        return value
    return _FORMULA.sub(r"\1'", str(value))
