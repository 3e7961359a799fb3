"""Polygons: reading them, and finding their ids."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._map_files import read_shapes
from envepi.data.labels import key, quoted, tidy

if TYPE_CHECKING:
    from geopandas import GeoSeries


def read_polygons(
    source: Any, area: str | None, wanted: pd.Index | None = None, layer: str | None = None
) -> tuple[GeoSeries, list[str]]:
    """Polygons indexed by their ids, and notes. `wanted` holds the ids that a table uses."""
    import geopandas

    file_notes: list[str] = []
    if isinstance(source, str | os.PathLike):
        source, file_notes = read_shapes(source, layer)
    if isinstance(source, geopandas.GeoSeries):
        source = source.to_frame("geometry")
    if not isinstance(source, geopandas.GeoDataFrame):
        raise TypeError(
            "The map holds no shapes. Give a GeoDataFrame or a file of polygons; read an edge "
            "list or an adjacency table with pandas first."
        )
    ids, notes = _find_ids(source, area, wanted)
    labels = tidy(ids).rename(area or ids.name)
    if labels.hasnans:
        rows = first_few(np.flatnonzero(labels.isna()))
        raise ValueError(f"The map has shapes without an id, at rows {rows}. Name or drop them.")
    if not labels.is_unique:
        raise ValueError(
            f"The map has more than one shape for {quoted(labels[labels.duplicated()].unique())}. "
            "If they are parts of one area, join them with GeoDataFrame.dissolve."
        )
    shapes = source.geometry.copy().set_axis(labels)
    unfit = ~shapes.geom_type.isin(["Polygon", "MultiPolygon"]) | shapes.is_empty
    if unfit.any():
        raise ValueError(
            f"The shapes of {quoted(labels[unfit])} are empty or are not polygons. Mend them, or "
            "give the neighbours as a graph or an edge list."
        )
    return shapes, file_notes + notes


def _find_ids(frame: Any, area: str | None, wanted: pd.Index | None) -> tuple[Any, list[str]]:
    columns = [name for name in frame.columns if name != frame.geometry.name]
    if area in columns:
        return frame[area], []
    if area is None or area in frame.index.names:
        return (frame.index if area is None else frame.index.get_level_values(area)), []
    numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    keys = set() if wanted is None else {key(label) for label in wanted}
    if keys and not numbered and keys <= set(map(key, frame.index)):
        return frame.index, []

    alike = [name for name in columns if str(name).strip().lower() == str(area).lower()]
    holding = [name for name in columns if keys and keys <= set(map(key, frame[name]))]
    # A column of serial numbers can hold all of a table's numeric ids by chance; text cannot.
    chosen = alike or ([] if all(text.isdigit() for text in keys) else holding)
    if len(chosen) == 1:
        return frame[chosen[0]], [f"The map's ids are taken from its column {chosen[0]!r}."]
    if not numbered and not holding:
        return frame.index, []
    own = set(map(key, frame.index))
    rivals = [name for name in holding if list(map(key, frame[name])) != [*map(key, frame.index)]]
    if keys and keys <= own and not rivals:
        note = f"The map has no column {area!r}, so the numbers in its index are taken as its ids."
        if keys != own:
            warn(f"{note} If they are, say so with rename_axis({area!r}).", DataWarning)
        return frame.index, [note]
    likely = f" The table's ids all occur in {quoted(holding)}." if holding else ""
    raise ValueError(
        f"The map has no column {area!r}; its columns are {first_few(map(repr, columns), 12)}."
        f"{likely} Name the one with the area ids: as_geography(map, area=...)."
    )
