"""Finding a column, and reading it as numbers."""

import difflib
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from envepi.common.arguments import one_name
from envepi.common.messages import first_few
from envepi.data._limits import check_size
from envepi.data.labels import quoted

_BLANKS = ["", ".", "NA", "N/A", "NaN", "nan"]


def require(name: object, columns: Iterable[object]) -> None:
    """Raise an error, with near matches, unless `name` is among the columns."""
    one_name(name, "A column's name")
    columns = list(columns)
    if name in columns:
        return
    plain = {str(column).strip().lower(): column for column in columns}
    near = [plain[text] for text in difflib.get_close_matches(str(name).lower(), plain)]
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    raise ValueError(
        f"The table has no column {name!r}.{hint} It has {first_few(map(repr, columns), 15)}."
    )


def key_columns(
    time: str | None, area: str | None, step: object = None, group: str | None = None
) -> list[str]:
    """The columns that tell a panel's rows apart."""
    if time is None and area is None:
        raise ValueError(
            "Name the column of times with time=. For a single map, with time=None, name the "
            "column of area ids with area=."
        )
    if time is None and step is not None:
        raise ValueError("A single map (time=None) has no time step. Leave step= out.")
    return [name for name in (group, area, time) if name is not None]


def as_table(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A plain DataFrame with the key columns in it, even if they were in the index."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"The table must be a pandas DataFrame, not a {type(frame).__name__}.")
    check_size(*frame.shape)
    frame = pd.DataFrame(frame)
    if not frame.columns.is_unique:
        twice = quoted(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"The table has more than one column named {twice}. Rename them.")
    for key in keys:
        one_name(key, "Each of the time, area and site columns")
    if len(set(keys)) < len(keys):
        twice = max(keys, key=keys.count)
        raise ValueError(f"time, area and group must be different columns, but two are {twice!r}.")
    if indexed := [key for key in keys if key not in frame and key in frame.index.names]:
        frame = frame.reset_index(indexed)
    for key in keys:
        require(key, frame.columns)
    if not len(frame):
        raise ValueError("The table has no rows.")
    return frame


def as_numbers(column: pd.Series, describe: Callable[[np.ndarray], str]) -> np.ndarray:
    """A new float array, with NaN for missing values. `describe` names rows from a mask."""
    name = column.name
    if column.dtype.kind in "mMc":
        raise ValueError(f"The column {name!r} holds {column.dtype} values, not real numbers.")
    if column.dtype.kind in "iufb":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        codes, distinct = pd.factorize(column)
        text = pd.Index([str(int(x) if isinstance(x, bool) else x).strip() for x in distinct])
        numbers = np.array(pd.to_numeric(text, errors="coerce"), dtype=float)
        if (bad := np.isnan(numbers) & ~text.isin(_BLANKS)).any():
            raise ValueError(
                f"The column {name!r} must hold numbers, but has {quoted(text[bad])}: see "
                f"{describe(np.append(bad, False)[codes])}. Replace them with numbers (with a "
                "decimal point), or with NaN where the value is unknown."
            )
        values = np.append(numbers, np.nan)[codes]
    if (bad := np.isinf(values)).any():
        raise ValueError(
            f"The column {name!r} is infinite for {describe(bad)}. Correct those values, or set "
            "them to NaN."
        )
    return values


def require_order(values: object, name: str) -> None:
    """Refuse a Series for the rows of a panel that is indexed otherwise than they are."""
    if isinstance(values, pd.Series) and not np.array_equal(values.index, np.arange(len(values))):
        raise ValueError(f"{name} is not in the order of panel.frame. Compute it from panel.frame.")
