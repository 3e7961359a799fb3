"""Tables that leave out the rows in which nothing happened."""

from typing import Any

import numpy as np
import pandas as pd

from envepi.common.arguments import one_name
from envepi.common.messages import DataWarning, first_few, warn
from envepi.data._areas import read_areas
from envepi.data._limits import check_size
from envepi.data._rows import PanelRows
from envepi.data.columns import as_table, key_columns
from envepi.data.dates import read_times
from envepi.data.labels import match, quoted, tidy
from envepi.data.times import Step, as_step, from_ticks, show, tick_of, to_dates, to_ticks

# The shortest stretch without a count anywhere that is taken for a break in recording.
_BREAK = {"s": 28 * 86400, "D": 28, "W": 4, "M": 1, None: 28}
# What a column may depend on, as levels of `row_keys`: in any panel, and in one with groups.
_CARRIED: dict[str, tuple[int, ...]] = {"area": (0,), "time": (1,)}
_CARRIED_IN_GROUPS = {"group": (2,), "area and group": (0, 2), "area and time": (0, 1)}


def _study_period(steps: np.ndarray, step: Step) -> np.ndarray:
    """All steps from the first to the last of these, less the breaks."""
    tick, size = tick_of(step)
    seen = np.unique(steps)
    empty = np.diff(seen) - 1
    breaks = np.flatnonzero((empty >= 3) & (empty * size >= _BREAK[tick]))
    runs = zip(seen[np.append(0, breaks + 1)], seen[np.append(breaks, -1)], strict=True)
    return np.concatenate([np.arange(first, last + 1) for first, last in runs])


def warn_if_omitted(panel: PanelRows, column: str) -> None:
    """See `Panel.warn_if_zeros_omitted`."""
    counts = panel.numeric(column)
    known = ~np.isnan(counts)
    if not known.any() or np.nanmin(counts) > 2 or (counts[known] % 1).any():
        return
    steps = panel.step_index[known]
    period = _study_period(steps, panel.step)
    # On a single map, an area without events leaves no row at all.
    areas = panel.areas if panel.time is None else np.unique(panel.area_index[known])
    holes = len(period) * len(areas) * len(panel.groups) - known.sum()
    gaps = np.diff(np.unique(steps))
    if not holes and not (len(gaps) and np.median(gaps) > 1):
        return
    blank = (~known & np.isin(panel.step_index, period)).sum()
    if np.nanmin(counts) > 0:
        sign = f"{column!r} has small counts but no zeros"
    elif (partner := _never_zero_with(panel, counts)) is not None:
        sign = f"{column!r} and {partner!r} are never both zero"
    else:
        return
    where = f"{blank:,} rows have no count, as after a left merge" if blank else "rows are absent"
    units = "areas" if panel.time is None else "times"
    warn(
        f"{sign}, and {where}. If {units} without events were left out, the risks will be wrong: "
        f"restore them with panel.complete({column!r}).",
        DataWarning,
    )


def _never_zero_with(panel: PanelRows, counts: np.ndarray) -> str | None:
    """Another count, such as a second age group, that is positive wherever this one is zero."""
    zero = counts == 0
    known = ~np.isnan(counts)
    for name, other in panel.frame.select_dtypes("number").items():
        values = other.to_numpy(float, na_value=np.nan)
        by_chance = zero.sum() * (values[known] == 0).mean()
        if by_chance > 10 and (values[zero] >= 1).all() and not (values[known] % 1).any():
            return name
    return None


def count_events(
    events: pd.DataFrame,
    time: str | None,
    area: str | None,
    step: Step | str | int | None,
    name: str,
    group: str | None = None,
) -> tuple[pd.DataFrame, Step | None, list[str]]:
    """The number of events in each area, group and step that has any."""
    keys = key_columns(time, area, step, group)
    events = as_table(events, keys)
    one_name(name, "name=")
    if name in events:
        raise ValueError(
            f"The events already have a column {name!r}. If it holds counts, use "
            f"Panel(..., complete={name!r}); otherwise choose another name=."
        )
    step = None if step is None else as_step(step)
    notes: list[str] = []
    if time is not None:
        events[time], step, notes = _starts_of_steps(events[time], step)
    if area is not None:
        events[area] = read_areas(events[area], None).column
    if group is not None:
        events[group] = read_areas(events[group], None, "group").column
    return events.groupby(keys, observed=True).size().rename(name).reset_index(), step, notes


def _starts_of_steps(column: pd.Series, step: Step | None) -> tuple[pd.Index, Step, list[str]]:
    """The start of the step that each event falls in; the step, by default a day; and notes."""
    time = column.name
    times, notes = read_times(column, step is not None and step.unit is None)
    dated = isinstance(times, pd.DatetimeIndex)
    if step is None:
        step = Step(1, "day" if dated else None)
        days = pd.Index(to_ticks(times, tick_of(step)[0])).unique().sort_values()
        if len(days) >= 10 and len(times) > 2 * len(days) and np.diff(days).min() >= 7:
            raise ValueError(
                f"The events in {time!r} seem to be dated by week or month, not by day. "
                "Pass step='1 week', '1 month' or '1 day'."
            )
    tick, size = tick_of(step)
    if dated and tick is not None:
        if tick != "s":
            times, more = to_dates(times, time)
            notes += more
        ticks = to_ticks(times, tick)
        monday = 4 * (tick == "D")  # days are counted from a Thursday
        times = from_ticks(ticks - (ticks - monday) % size, tick, times)
    return times, step, notes


def _steps_of(panel: PanelRows, times: pd.Index, what: str) -> np.ndarray:
    """Step numbers on the panel's calendar, which it continues in both directions."""
    own = pd.Index(panel.frame[panel.time])
    tick, size = tick_of(panel.step)
    if isinstance(times, pd.DatetimeIndex) != (tick is not None) or (
        tick == "s" and (times.tz is None) != (own.tz is None)
    ):
        raise ValueError(f"The times of {what} are {times.dtype}, but the panel's are {own.dtype}.")
    if tick in ("D", "W", "M"):
        times = to_dates(times, what)[0]
    steps, rest = np.divmod(to_ticks(times, tick) - to_ticks(own, tick).min(), size)
    if rest.any():
        raise ValueError(
            f"The times {first_few(show(times[rest != 0].unique()))} of {what} fall between the "
            f"panel's steps of {panel.step}. Date both alike, or give the panel another step=."
        )
    return steps


def _times_of(panel: PanelRows, steps: np.ndarray) -> pd.Index:
    own = pd.Index(panel.frame[panel.time])
    tick, size = tick_of(panel.step)
    times = from_ticks(to_ticks(own, tick).min() + steps * size, tick, own)
    if tick == "M" and own.is_month_end.all():
        return times + pd.offsets.MonthEnd(0)
    return times + pd.Timedelta(days=min(own.day.min(), 28) - 1) if tick == "M" else times


def _read_exposure(
    panel: PanelRows, exposure: pd.DataFrame, labels: pd.Index
) -> tuple[pd.DataFrame, pd.Index]:
    """The exposure indexed by (area position,) step; and `labels` with its new areas added."""
    key = key_columns(panel.time, panel.area)[-1]
    try:
        exposure = as_table(exposure, [key])
    except ValueError as error:
        raise ValueError(f"exposure= needs the panel's column {key!r}. {error}") from None
    named = panel.area is not None and panel.area in [*exposure.columns, *exposure.index.names]
    other = type(panel)(
        exposure,
        time=panel.time,
        area=panel.area if named else None,
        geography=panel.geography if named else None,
        step=panel.step if panel.time is not None and panel.step.unit is None else None,
    )
    table = other.frame.drop(columns=key_columns(other.time, other.area))
    if other.step != panel.step and other.step_index.any():
        raise ValueError(
            f"The exposure's step is {other.step}, but that of the counts is {panel.step}. "
            "Aggregate one to the other, or give the panel the right step=."
        )
    if shared := [name for name in table if name in panel.frame]:
        raise ValueError(f"Both the panel and the exposure have {quoted(shared)}. Drop one.")
    steps = other.step_index
    if panel.time is not None:
        steps = _steps_of(panel, pd.Index(other.frame[panel.time]), "the exposure")
    if not named:
        return table.set_axis(steps), labels
    if len(new := other.areas[match(other.areas, labels) < 0]):
        labels = tidy([*labels, *new])
    positions = match(other.areas, labels)[other.area_index]
    return table.set_axis(pd.MultiIndex.from_arrays([positions, steps])), labels


def _carry(column: pd.Series, levels: tuple[int, ...], index: pd.MultiIndex) -> pd.Series | None:
    """The column on `index`, if its rows show that it depends on those of its levels alone."""
    known = column.dropna()
    rows = known.groupby(level=list(levels))
    first = rows.first()
    varies = (rows.nunique() > 1).any()
    # A column of ones is a count that the user did not name, not a property of the area.
    if varies or len(known) - len(first) < max(2, len(first) / 10) or known.isin([1]).all():
        return None
    others = [level for level in range(index.nlevels) if level not in levels]
    return first.reindex(index.droplevel(others)).set_axis(index)


def row_keys(panel: PanelRows) -> pd.MultiIndex:
    """Each row's area, step and group, as positions."""
    return pd.MultiIndex.from_arrays([panel.area_index, panel.step_index, panel.group_index])


def with_keys(panel: PanelRows, table: pd.DataFrame, areas: pd.Index | None = None) -> pd.DataFrame:
    """A table that is indexed like `row_keys`, with those keys in the panel's columns instead."""
    places, steps, groups = (table.index.get_level_values(k).to_numpy() for k in range(3))
    table = table.reset_index(drop=True)
    if panel.time is not None:
        table[panel.time] = _times_of(panel, steps)
    areas = panel.areas if areas is None else areas
    for name, codes, labels in ((panel.area, places, areas), (panel.group, groups, panel.groups)):
        if name is not None:
            ordered = getattr(panel.frame[name].dtype, "ordered", False)
            table[name] = (
                pd.Categorical.from_codes(codes, labels, True) if ordered else labels[codes]
            )
    return table


def complete(
    panel: PanelRows, names: list[str], exposure: Any, times: Any, areas: Any, blanks: bool | None
) -> tuple[pd.DataFrame, list[str]]:
    """The completed table and notes on it; see `Panel.complete`."""
    counts = np.column_stack([panel.counts(name) for name in names])
    blank = np.isnan(counts).all(axis=1)
    if blank.all():
        raise ValueError(f"There are no counts in {quoted(names)} to complete.")
    if times is None:
        period = _study_period(panel.step_index[~blank], panel.step)
        _warn_of_breaks(panel, period)
    else:
        panel._require_time("times=")
        given = read_times(pd.Series(times, name="times"), panel.step.unit is None)[0]
        period = np.unique(_steps_of(panel, given, "times="))

    labels = panel.areas
    present = np.unique(panel.area_index)
    recorded = np.arange(len(labels))
    if exposure is not None:
        exposure, labels = _read_exposure(panel, exposure, labels)
        if exposure.index.nlevels == 2:
            recorded = np.union1d(present, exposure.index.unique(0))
    if areas is not None:
        wanted = tidy(areas).unique()
        if panel.geography is None and len(new := wanted[match(wanted, labels) < 0]):
            labels = tidy([*labels, *new])
        recorded = match(wanted, labels)
        if (recorded < 0).any():
            raise ValueError(f"areas= names {quoted(wanted[recorded < 0])}, not on the map.")
    elif panel.time is not None and len(silent := np.setdiff1d(recorded, panel.area_index[~blank])):
        warn(
            f"These areas have no count at all, and get zeros throughout: {quoted(labels[silent])}."
            " If events were not recorded there, list those where they were with areas=.",
            DataWarning,
        )

    shared = len(exposure) if exposure is not None and exposure.index.nlevels == 1 else 0
    groups = np.arange(len(panel.groups))
    rows = len(recorded) * max(len(period), shared) * len(groups)
    check_size(rows, panel.frame.shape[1], "The completed table would have")
    own = row_keys(panel)
    study = pd.MultiIndex.from_product([recorded, period, groups])
    index = own.union(study)
    if exposure is not None and exposure.index.nlevels == 2:
        each = [np.repeat(exposure.index.get_level_values(k), len(groups)) for k in (0, 1)]
        index = index.union(pd.MultiIndex.from_arrays([*each, np.tile(groups, len(exposure))]))
    elif exposure is not None:
        index = index.union(pd.MultiIndex.from_product([recorded, exposure.index, groups]))
    inside = index.isin(study)
    new = ~index.isin(own)
    blank &= own.isin(study)
    if blanks is None and blank.any() and not (counts == 0).all(axis=1).any():
        if (inside & new & index.isin(present, level=0)).any():
            raise ValueError(
                f"The table has both absent rows and missing counts ({panel.describe_rows(blank)})."
                " Say whether the missing ones are zeros too: complete(..., blanks=True or False)."
            )
        blanks = True
    fill = inside & (new | index.isin(own[blank & bool(blanks)]))

    source = panel.frame.set_axis(own)
    source[names] = counts
    table = source.reindex(index)
    table.loc[fill, names] = 0
    table = table.astype({name: "int64" for name in names if table[name].notna().all()})
    notes = [f"{fill.sum():,} rows were given zeros in {quoted(names)}."]
    if unknown := table[names].isna().all(axis=1).sum():
        notes.append(f"{unknown:,} rows have no count, and serve only as history.")
    others = [name for name in table if name not in (panel.time, panel.area, panel.group, *names)]
    sources = {} if panel.time is None else dict(_CARRIED)
    if panel.group is not None:
        sources |= _CARRIED_IN_GROUPS
    for name in others if new.any() else []:
        for source_of, levels in sources.items():
            if (carried := _carry(source[name], levels, index)) is not None:
                table[name] = table[name].where(~new, carried)
                notes.append(f"New rows take {name!r} from other rows of the same {source_of}.")
                break
    if lacking := [name for name in others if table[name][new & inside].isna().any()]:
        warn(
            f"The new rows of zeros lack {quoted(lacking)}. A model that uses these would drop "
            "the zeros again and give wrong risks: take them out of the table and pass their "
            "values for all rows as complete(..., exposure=table).",
            DataWarning,
        )

    if exposure is not None:
        joined = exposure.reindex(index.droplevel(2 if exposure.index.nlevels == 2 else [0, 2]))
        table = pd.concat([table, joined.set_axis(index)], axis=1)
    return with_keys(panel, table, labels), notes


def _warn_of_breaks(panel: PanelRows, period: np.ndarray) -> None:
    breaks = np.flatnonzero(np.diff(period) > 1)
    if len(breaks):
        starts = show(_times_of(panel, period[breaks] + 1))
        ends = show(_times_of(panel, period[breaks + 1] - 1))
        stretches = first_few(f"{a} to {b}" for a, b in zip(starts, ends, strict=True))
        warn(
            f"No area has a count from {stretches}. That is taken to be outside the study, and "
            "gets no zeros. To state the study period yourself, pass times= to Panel.complete.",
            DataWarning,
        )
