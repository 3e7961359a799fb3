"""A table's areas: their order, and their match with a map."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._geography import Geography, describe_parts, reorder
from envepi.data.labels import lookalikes, match, quoted, tidy
from envepi.data.maps import read_map


class Areas(NamedTuple):
    """All the labels in order, each row's position in them, and the column as it is kept."""

    labels: pd.Index
    rows: np.ndarray
    column: Any
    geography: Geography | None
    notes: list[str]


def read_areas(column: pd.Series, source: Any, place: str = "area") -> Areas:
    """Order the areas of a table's column and of its map, which may be None."""
    name = column.name
    codes, written = pd.factorize(column)
    tidied = tidy(written)
    if (blank := np.append(tidied.isna(), True)[codes]).any():
        raise ValueError(
            f"The {place} column {name!r} is missing at rows {first_few(column.index[blank])}. "
            "Fill in or drop those rows."
        )
    merged, used = tidied.factorize()
    geography = None
    notes = []
    if source is None:
        if twins := lookalikes(used):
            warn(
                f"The ids {quoted(twins)} in {name!r} look alike, but are taken as different "
                f"{place}s. If they are not, write each id the same way everywhere.",
                DataWarning,
            )
        labels = used.sort_values()
    else:
        geography = read_map(source, name, used)
        found = match(used, geography.labels)
        if (found < 0).any():
            spare = geography.labels.delete(found[found >= 0])
            hint = f" On the map but not in the table: {quoted(spare)}." if len(spare) else ""
            raise ValueError(
                f"These areas in {name!r} are not on the map: "
                f"{quoted(used[found < 0].sort_values())}.{hint} Correct the ids, drop those "
                "rows, or add the areas to the map (in an edge list, an island is a pair (a, a))."
            )
        used = geography.labels[found]
        labels = geography.labels.sort_values()

    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    ordered = categorical and column.cat.ordered
    if ordered:
        ranked = match(tidy(column.cat.categories).dropna().unique(), labels)
        labels = labels[ranked[ranked >= 0]].append(labels.delete(ranked[ranked >= 0]))
    labels = labels.rename(name)
    rows = labels.get_indexer(used)[merged][codes]

    changes = zip(written.tolist(), used[merged].tolist(), strict=True)
    if changed := sorted(f"{old!r} as {new!r}" for old, new in changes if old != new):
        notes.append(f"Ids in {name!r} are read as other spellings: {first_few(changed)}.")
    if geography is not None:
        geography = reorder(geography, labels)
        notes += [*geography.notes, *describe_parts(geography)]
        if len(empty := labels.difference(used)):
            notes.append(f"Areas on the map without data, kept in it: {first_few(empty, 20)}.")
    kept = labels.take(rows)
    if categorical:
        kept = pd.Categorical.from_codes(rows, labels, ordered).remove_unused_categories()
    return Areas(labels, rows, kept, geography, notes)
