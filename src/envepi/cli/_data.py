"""The tables ``[data]`` and ``[monitors]`` of an analysis file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envepi.cli import _joins, _values
from envepi.cli._values import typed, within
from envepi.common.messages import first_few
from envepi.data import Monitors, Panel, as_geography, read_monitors, read_panel, read_table, zeros
from envepi.data.dates import read_times
from envepi.data.maps import read_map
from envepi.data.times import trusting

_NAMES = str | Sequence[str]
# The keys of [data] beside the options of read_table.
_PANEL: dict[str, Any] = {
    "file": str,
    "time": _NAMES | None,
    "area": str | None,
    "group": str,
    "geography": Any,
    "step": str | int,
    "complete": _NAMES,
    "events": str,
    "periods": Sequence[tuple[Any, Any]],
    "areas": Sequence[str | int],
    "blanks": bool,
    "join": Sequence[Any] | dict[str, Any],
    "history": int,
    "computed": dict[str, str],
}
_MONITORS: dict[str, Any] = {
    "file": str,
    "time": _NAMES,
    "site": str,
    "coords": tuple[str, str],
    "crs": str | int,
    "step": str | int,
    "computed": dict[str, str],
}


def panel(table: Any, folder: Path, history: int = 0) -> Panel:
    """The panel. Joined tables add rows for up to ``history`` steps before one of its own."""
    own, options = _joins.split(table, _PANEL, needed=["file"])
    if "time" not in own:
        raise ValueError('a value is needed for time. For a single map, write time = "none".')
    timed = [key for key in ("step", "periods", "history") if key in own]
    if own["time"] is None and timed:
        raise ValueError(f'{timed[0]} has no meaning for a single map, which has time = "none".')
    path = _joins.file_at(own["file"], folder)
    area = own.get("area")
    for key in ("periods", "areas", "blanks"):
        if key in own and "complete" not in own and "events" not in own:
            raise ValueError(f"{key} goes with complete, the columns whose zeros are left out.")
    if "events" in own and "complete" in own:
        raise ValueError("give events or complete, not both.")
    keys = {"area": area, "group": own.get("group"), "step": own.get("step")}
    with within("geography"):
        keys["geography"] = map_of(own.get("geography"), folder, area)

    if "events" in own:
        options["ids"] = [name for name in (area, keys["group"]) if name is not None]
        rows = read_table(path, time=own["time"], **options)
        time = rows.attrs.get("time")
        with trusting(options.get("timezone")):
            counted, step, notes = zeros.count_events(
                rows, time, area, keys.pop("step"), own["events"], keys["group"]
            )
        result = Panel(counted, time=time, step=step, **keys)
        vars(result)["notes"] = (*rows.attrs["notes"], *result.notes, *notes)
    else:
        result = read_panel(path, time=own["time"], **keys, **options)
    if counts := own.get("complete", own.get("events")):
        times = _times(own["periods"], result) if "periods" in own else None
        result = result.complete(
            counts, times=times, areas=own.get("areas"), blanks=own.get("blanks")
        )

    joins = own.get("join", [])
    if (history := own.get("history", history)) < 0:
        raise ValueError(f"history must be a number of steps, 0 or more, not {history}.")
    result = _joins.joined(result, joins if isinstance(joins, list) else [joins], folder, history)
    return _with_computed(result, own.get("computed", {}))


def subset(conditions: Any, panel: Panel) -> Any:
    """The rows that meet a condition, or all of a list of them."""
    with within("subset"):
        chosen = panel.step_index >= 0
        for text in conditions if isinstance(conditions, list) else [conditions]:
            values = _values.computed(text, panel.variables)
            if not ((values == 0) | (values == 1) | (values != values)).all():
                raise ValueError(f'{text!r} is not a comparison, such as "year >= 2010".')
            chosen &= values == 1
        return chosen


def monitors(table: Any, folder: Path) -> Monitors:
    own, options = _joins.split(table, _MONITORS, needed=("file", "time", "site", "coords"))
    path = _joins.file_at(own.pop("file"), folder)
    computed = own.pop("computed", {})
    return _with_computed(read_monitors(path, **own, **options), computed)


def map_of(given: Any, folder: Path, area: str | None) -> Any:
    """A map's path, which the panel reads with its ids in hand; or the map, read as told."""
    if given is None:
        return None
    options = _values.arguments(
        as_geography,
        {"file": given} if isinstance(given, str) else given,
        hidden=["obj"],
        also=["file"],
    )
    path = _joins.file_at(typed("file", options.pop("file", None), str), folder)
    if path.suffix.lower() == ".csv":
        edges = read_table(path)
        edges = read_table(path, ids=list(edges.columns[:2]))
        if edges.shape[1] > 3:
            raise ValueError(f"{path.name} must list pairs of neighbours, in two columns.")
        if not set(edges.columns[:2]).isdisjoint(map(str, edges.iloc[:, :2].to_numpy().ravel())):
            raise ValueError(
                f"The first line of {path.name} is a pair of areas, and would be lost as the "
                "header. Add a line above it, such as from,to."
            )
        return as_geography(edges, **options)
    return read_map(path, options.pop("area", area), None, **options) if options else path


def _times(periods: list[tuple[Any, Any]], panel: Panel) -> pd.Index:
    """Every time of some periods, each given by its first and last."""
    with within("periods"):
        dated = panel.step.unit is not None
        ends = pd.Series([str(end) if dated else end for pair in periods for end in pair])
        steps = zeros._steps_of(panel, read_times(ends.rename("periods"), not dated)[0], "periods")
        if not periods or (steps[::2] > steps[1::2]).any():
            raise ValueError("give one or more pairs [first, last].")
        runs = [np.arange(first, last + 1) for first, last in steps.reshape(-1, 2)]
        if (outside := ~np.isin(panel.step_index, every := np.concatenate(runs))).any():
            raise ValueError(
                f"the table has rows outside them: {panel.describe_rows(outside)}. The periods are "
                "those that were recorded; to fit only some, give subset under [model]."
            )
        return zeros._times_of(panel, every)


def _with_computed[T: (Panel, Monitors)](table: T, expressions: dict[str, str]) -> T:
    for name, text in expressions.items():
        with within(f"computed column {name!r}"):
            if name in table.frame:
                raise ValueError("the table has that column already. Choose another name.")
            values = _values.computed(text, table.variables)
            if values.dtype.kind == "f" and (rows := np.flatnonzero(np.isinf(values))).size:
                key = table.area if isinstance(table, Panel) and table.time is None else table.time
                where = first_few(table.frame[key].iloc[rows].astype(str).unique())
                raise ValueError(
                    f"it is infinite at {where}. Look for a log of, or division by, 0."
                )
            table = table.assign(**{name: values})
            vars(table)["notes"] += (f"{name!r} is computed as {text}.",)
    return table
