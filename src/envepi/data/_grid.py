"""Averaging gridded exposure over areas."""

from __future__ import annotations

import os
from collections.abc import Generator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data import _cf
from envepi.data._calendars import on_real_dates
from envepi.data._geography import Geography
from envepi.data._grid_cells import Layout, axis_of, fields_of, layout_of, people_of, weights_of
from envepi.data._grid_means import Cells, Sums, means_of, weighted_sums
from envepi.data._polygons import read_polygons
from envepi.data.column_labels import attach_label
from envepi.data.columns import require
from envepi.data.grid_files import grids_in

if TYPE_CHECKING:
    import xarray as xr
    from geopandas import GeoSeries

type Source = str | os.PathLike | xr.Dataset | xr.DataArray


class _Part(NamedTuple):
    """One file's sums. ``keys`` has a column for each further dimension, and a row for each sum."""

    name: str
    attrs: dict[Any, Any]
    keys: pd.DataFrame
    sums: Sums
    notes: list[str]


def area_average(
    grid: Source | Sequence[Source],
    polygons: Any,
    *,
    variable: str | None = None,
    area: str | None = None,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    timezone: str | None = None,
    missing: float | Sequence[float] | None = None,
    population: Source | None = None,
    name: str | None = None,
) -> pd.DataFrame:
    """Average a grid over polygons, weighting each cell by the ground that it shares with them.

    At each time, only the cells with data count: fill values, and values outside a CF valid
    range, are missing. A polygon with none gets NaN. A warning names it, as it does those with
    data for less than half of their surface at any time. Times with CF bounds are labelled by
    the start of their interval, wherever in it they are stamped. A climate model's calendar is put
    on real dates, without holes.

    The result's ``attrs["notes"]`` say how the grid was read. Its ``attrs["labels"]`` holds the
    variable's long name and units, which a `Panel` made from it keeps for plots.

    Parameters
    ----------
    grid
        A NetCDF file or an xarray object, whose x and y coordinates are the centres of cells. Or
        several, for different times: a list, a zip, a folder, or a pattern such as ``"tas_*.nc"``.
    polygons
        A GeoDataFrame, a GeoSeries, the path of a map file, or a `Geography` with shapes.
    variable
        The variable to average, if the grid has several.
    area
        The polygons' column of ids. By default they are in the index.
    crs
        The grid's coordinate system, if it does not state one and is not in degrees.
    x, y
        The names of the grid's axes, if they are not recognised.
    timezone
        The study's time zone, to which the grid's times are converted from UTC.
    missing
        Codes for unknown values that the grid does not declare, such as ``-999``.
    population
        A grid of people, at any resolution. Cells are then weighted by the people whom they share
        with a polygon. It holds counts, or densities if its units are per unit of ground.
    name
        The name of the column of averages. By default it is the variable's.

    Returns
    -------
    A long table of the area, the grid's other dimensions (usually time), and the variable.
    """
    if isinstance(polygons, Geography):
        polygons = polygons.shapes
        area = None
    shapes = read_polygons(polygons, area)[0].sort_index()
    parts = []
    last: Layout | None = None
    with closing(_fields(grid, variable, x, y, crs)) as fields:
        for whole, field, layout in fields:
            if last is None or not layout.matches(last):
                places, weights = _weights(shapes, layout, population)
                last = layout
            cells = Cells(_cf.decoded(field), layout.y, layout.x, places, _codes(missing))
            keys, said = _keys(whole, [d for d in field.dims if d not in layout[:2]], timezone)
            sums, more = weighted_sums(cells, weights)
            parts.append(_Part(str(field.name or "value"), field.attrs, keys, sums, said + more))

    keys, order, notes = _joined(parts, timezone)
    first = parts[0]
    means = means_of([part.sums for part in parts], first.name, shapes.index, keys, order)
    table = keys.iloc[np.tile(np.arange(len(keys)), len(shapes))].reset_index(drop=True)
    table.insert(0, shapes.index.name or "area", shapes.index.repeat(len(keys)))
    table[name or first.name] = means.ravel()

    notes += ["The cells are weighted by population."] * (population is not None)
    table.attrs = {"notes": notes, "labels": {}}
    if label := _cf.label_of(first.attrs, name or first.name):
        attach_label(table, name or first.name, label)
    return table


def _fields(
    source: Any, variable: str | None, x: str | None, y: str | None, crs: Any
) -> Generator[tuple[Any, xr.DataArray, Layout]]:
    """Each part of the grid that has the variable, with that field and where its cells lie."""
    names: dict[Any, None] = {}
    found = False
    for grid in grids_in(source):
        axes = axis_of(grid, "x", x), axis_of(grid, "y", y)
        fields = fields_of(grid, *axes)
        names |= dict.fromkeys(fields)
        if variable is None and len(names) != 1:
            raise ValueError(f"The grid has the variables {[*names]}. Choose one with variable=.")
        for own, field in fields.items():
            if variable in (None, own) or field is grid:
                found = True
                yield grid, field, layout_of(grid, field, *axes, crs)
    if not found:
        require(variable, [*names])


def _weights(shapes: GeoSeries, layout: Layout, population: Any) -> tuple[np.ndarray, Any]:
    if population is None:
        return weights_of(shapes, layout, None)
    found = []
    for grid in grids_in(population):
        try:
            people = people_of(grid, layout.crs)
        except ValueError as error:
            raise ValueError(f"population= cannot be used. {error}") from None
        found.append(weights_of(shapes, layout, people))
    if len(found) > 1:
        raise ValueError(f"population= takes one grid, not {len(found)}.")
    return found[0]


def _keys(grid: Any, dims: list[Any], timezone: str | None) -> tuple[pd.DataFrame, list[str]]:
    if not dims:
        return pd.DataFrame(index=[0]), []
    labels, notes = zip(*(_cf.labels_of(grid, dim, timezone) for dim in dims), strict=True)
    keys = pd.MultiIndex.from_product(labels, names=dims).to_frame(index=False)
    return keys, [note for said in notes for note in said]


def _joined(parts: list[_Part], timezone: str | None) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """The keys of all the parts, on real dates; each one's place among the sums; and notes."""
    for what, values in (
        ("dimensions", {str([*part.keys]) for part in parts}),
        ("units", {str(part.attrs.get("units")) for part in parts}),
        ("calendars", {str([*map(_cf.calendar_of, part.keys.iloc[0])]) for part in parts}),
    ):
        if len(values) > 1:
            raise ValueError(
                f"The grid's parts differ in their {what}: {first_few(sorted(values))}."
            )
    keys = pd.concat([part.keys for part in parts], ignore_index=True)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if len(parts) > 1 and (keys.empty or keys.duplicated().any()):
        twice = first_few(keys[keys.duplicated()].iloc[:, :1].astype(str).to_numpy().ravel(), 3)
        raise ValueError(
            f"The grid's parts must be for different times, but they overlap{twice and ' at '}"
            f"{twice}. Pass one version, model or scenario at a time."
        )

    reordered = len(parts) > 1
    for dim in [dim for dim in keys if _cf.calendar_of(keys[dim].iloc[0])]:
        sources, dates, said = on_real_dates(pd.Index(keys[dim]))
        keys = keys.iloc[sources].assign(**{dim: _cf.in_zone(dates, timezone)})
        notes += said
        reordered = True
    if reordered:
        keys = keys.sort_values([*keys], kind="stable")
    return keys, keys.index.to_numpy(), notes


def _codes(missing: Any) -> np.ndarray:
    try:
        return np.ravel([] if missing is None else missing).astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"missing= must be a number or several, not {missing!r}.") from None
