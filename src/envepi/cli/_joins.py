"""Joining further tables and grids to a panel: by area, by time, or by both."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi.cli import _values
from envepi.cli._values import typed, within
from envepi.common.messages import DataWarning, first_few, warn
from envepi.data import Panel, area_average, read_panel, read_table, zeros
from envepi.data.grid_files import is_grid
from envepi.data.labels import match, quoted, tidy
from envepi.data.times import trusting

_TABLE: dict[str, Any] = {"file": str, "time": str | Sequence[str], "area": str, "group": str}
# What the levels of `zeros.row_keys` are called in a joined table's index.
_KEYS = ("area", "step", "group")


def file_at(name: str, folder: Path) -> Path:
    """A file on this computer. A relative path starts from the analysis file's folder."""
    path = folder / Path(name).expanduser()
    if not (path.exists() or is_grid(path)):
        raise ValueError(
            f"there is no file at {path}. Paths start from the analysis file's folder."
        )
    return path


def split(
    table: Any, hints: dict[str, Any], needed: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A table's own keys, and those that say how to read its file."""
    given = _values.arguments(read_table, table, hidden=["path"], also=hints)
    _values.require_keys(table, table, needed)
    own = {key: typed(key, given.pop(key), hints[key]) for key in hints if key in given}
    return own, given


def joined(panel: Panel, tables: Sequence[Any], folder: Path, history: int) -> Panel:
    """The panel with the columns of each ``[[data.join]]``."""
    if not tables:
        return panel
    own = zeros.row_keys(panel)
    wanted = _with_history(own, 0 if panel.time is None else history)
    frame = panel.frame.set_axis(own).reindex(wanted)
    notes = []
    labels: dict[str, str] = {}
    in_table = wanted.isin(own)
    kept = in_table.copy()
    for number, table in enumerate(tables, 1):
        with within(f"join {number}"):
            values, said = _read(panel, table, folder)
            if shared := [name for name in values if name in frame]:
                raise ValueError(
                    f"the data have {quoted(shared)} already. Choose what to join with "
                    "columns = [...], or for a grid give another name."
                )
            keys = wanted.droplevel([k for k in range(3) if _KEYS[k] not in values.index.names])
            found = keys.isin(values.index)
            if not (found & in_table).any():
                raise ValueError(f"{table['file']} has none of the data's areas and times.")
            if "step" in values.index.names:
                kept |= found
            elif not found.all():
                lacking = panel.areas[wanted[~found].unique(0)]
                warn(f"{table['file']} has no row for {quoted(lacking)}.", DataWarning)
            frame = pd.concat([frame, values.reindex(keys).set_axis(wanted)], axis=1)
            labels |= values.attrs.get("labels", {})
            notes += [f"{table['file']}: {note}" for note in said]
            notes.append(
                f"{table['file']} gives {first_few(values.columns, 8)} to "
                f"{(found & in_table).sum():,} of the {len(panel):,} rows."
            )
    if added := int(kept.sum()) - len(panel):
        notes.append(f"{added:,} rows were added from the joined files, as history for the lags.")
    # The user has heard whatever the keys give cause for.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        result = panel._like(zeros.with_keys(panel, frame[kept]))
    result._labels.update(labels)
    vars(result)["notes"] = (*panel.notes, *notes)
    return result


def _with_history(rows: pd.MultiIndex, history: int) -> pd.MultiIndex:
    """The rows, and those up to ``history`` steps before one. More would move the knots."""
    areas, steps, groups = (rows.get_level_values(level).to_numpy() for level in range(3))
    first = (np.diff(areas, prepend=-1) != 0) | (np.diff(groups, prepend=-1) != 0)
    gaps = np.where(first, history, np.diff(steps, prepend=0) - 1)
    counts = np.minimum(gaps, history)
    if counts.sum() > 10 * len(rows) + 10**6:
        raise ValueError(f"A history of {history:,} steps is far longer than the table.")
    back = np.arange(counts.sum()) - np.repeat(np.cumsum(counts), counts)
    earlier = [np.repeat(areas, counts), np.repeat(steps, counts) + back, np.repeat(groups, counts)]
    return rows.append(pd.MultiIndex.from_arrays(earlier))


def _read(panel: Panel, table: Any, folder: Path) -> tuple[pd.DataFrame, Sequence[str]]:
    """A file's values, indexed by the panel's positions of some of `_KEYS`; and notes."""
    name = table.get("file") if isinstance(table, dict) else None
    names = name if isinstance(name, list) else [name]
    paths = [file_at(each, folder) for each in names if isinstance(each, str)]
    if paths and all(map(is_grid, paths)):
        return _grid(panel, table, paths, folder)
    own, options = split(table, _TABLE, needed=["file"])
    path = file_at(own["file"], folder)
    time = own.get("time")
    area = own.get("area")
    group = own.get("group")
    for key, name in (("area", area), ("group", group)):
        if name is not None and getattr(panel, key) is None:
            raise ValueError(f"{key} is given here, but not under [data].")
    if time is None and area is None and group is None:
        raise ValueError("give time, area or both: the file's columns by which to join it.")
    if time is None and group is None:
        options["ids"] = area
        rows = read_table(path, **options)
        return _by_area(panel, rows.drop(columns=area), rows[area]), rows.attrs["notes"]
    if time is None:
        other = read_panel(path, time=None, area=area or group, group=area and group, **options)
        return _by_keys(panel, other, area, group), other.notes
    step = panel.step if panel.step.unit is None else None
    other = read_panel(path, time=time, area=area, group=group, step=step, **options)
    parts = [part for part in time if part != other.time] if isinstance(time, list) else []
    notes = [note for note in other.notes if not note.startswith("The time step is")]
    return _by_time(panel, other, parts), notes


def _grid(
    panel: Panel, table: dict[str, Any], paths: list[Path], folder: Path
) -> tuple[pd.DataFrame, list[str]]:
    hidden = ("grid", "polygons", "area")
    options = _values.arguments(area_average, table, hidden=hidden, also=("file", "population"))
    del options["file"]
    if "population" in options:
        options["population"] = file_at(typed("population", options["population"], str), folder)
    if panel.geography is None or panel.geography.shapes is None:
        raise ValueError("a grid is averaged over the areas' shapes: give geography under [data].")
    means = area_average(paths, panel.geography, **options)
    notes = ["The grid is averaged over each area.", *means.attrs["notes"]]
    area, *others, _ = means.columns
    if len(others) > 1:
        raise ValueError(f"the grid has more dimensions than time: {quoted(others)}.")
    if others:
        with trusting(options.get("timezone")):
            values = _by_time(panel, Panel(means, time=others[0], area=area), [])
    else:
        values = _by_area(panel, means.drop(columns=area), means[area])
    values.attrs = {"labels": means.attrs["labels"]}
    return values, notes


def _by_area(panel: Panel, values: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    labels = tidy(ids)
    if labels.has_duplicates:
        raise ValueError(
            f"the file has several rows for {quoted(labels[labels.duplicated()].unique())}. If "
            "they are at different times, give time too."
        )
    places = pd.Index(match(labels, panel.areas), name="area")
    return values.set_axis(places)[places >= 0]


def _by_time(panel: Panel, other: Panel, unwanted: list[str]) -> pd.DataFrame:
    if panel.time is None:
        raise ValueError("it has times, but the data are a single map. Give one value an area.")
    if other.step != panel.step and other.step_index.any():
        raise ValueError(
            f"its step is {other.step}, but that of the data is {panel.step}. Aggregate one to "
            "the other, or give the right step under [data]."
        )
    return _by_keys(panel, other, other.area, other.group).drop(columns=unwanted, errors="ignore")


def _by_keys(panel: Panel, other: Panel, area: str | None, group: str | None) -> pd.DataFrame:
    """Another table's values, where it has the panel's areas and groups in these columns."""

    def positions(column: str, known: pd.Index) -> np.ndarray:
        codes, labels = pd.factorize(other.frame[column])
        return match(pd.Index(labels), known)[codes]

    keys = {}
    if area is not None:
        keys["area"] = positions(area, panel.areas)
    if other.time is not None:
        keys["step"] = zeros._steps_of(panel, pd.Index(other.frame[other.time]), "the joined file")
    if group is not None:
        keys["group"] = positions(group, panel.groups)
    matched = (keys.get("area", 0) >= 0) & (keys.get("group", 0) >= 0) & np.full(len(other), True)
    values = other.frame.drop(columns=[other.time, area, group], errors="ignore")
    return values.set_index([pd.Index(codes, name=key) for key, codes in keys.items()])[matched]
