"""Laying a panel of weeks or months over a panel of their days."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, warn
from envepi.data import zeros
from envepi.data._panel import Panel
from envepi.data.labels import match, quoted
from envepi.data.times import Step, first_days, show, tick_of, to_ticks


@dataclass(frozen=True, eq=False)
class Periods:
    """``days`` is the fine panel, with the coarse one's areas and groups in the same order.

    ``row`` is each day's row in the coarse panel, or -1. ``place`` counts the day within its
    period, and ``length`` is the number of days in each coarse row.
    """

    days: Panel
    row: np.ndarray
    place: np.ndarray
    length: np.ndarray

    def repeated(self, column: pd.Series) -> pd.Series:
        """A column of the coarse panel on each of its days."""
        return column.reindex(self.row).reset_index(drop=True)

    def spread(self, counts: np.ndarray) -> np.ndarray:
        """Each period's count, dealt to its days in whole numbers."""
        total = np.append(counts, np.nan)[self.row]
        length = self.length[self.row]
        return (total * (self.place + 1)) // length - (total * self.place) // length


def periods_of(coarse: Panel, fine: Panel) -> Periods:
    """Find each day's period. A period begins on its date, or is the month that holds its date."""
    if not isinstance(fine, Panel):
        raise TypeError(f"fine= takes an envepi.Panel of the days, not {type(fine).__name__}.")
    times = pd.Index(coarse.frame[coarse._require_time("fine=")])
    tick, size = tick_of(coarse.step)
    if fine.step != Step(1, "day") or tick not in ("D", "W", "M") or coarse.step == fine.step:
        raise ValueError(
            "fine= takes a panel of days, for outcomes by week or month. Here its step is "
            f"{fine.step}, and that of the outcomes is {coarse.step}."
        )
    days = _with_series_of(coarse, fine)
    dates = pd.Index(days.frame[days.time])
    ticks = to_ticks(times, tick)
    starts, ends = (first_days(ticks + k * size, tick).astype("int64") for k in (0, 1))

    areas = match(days.areas, coarse.areas)[days.area_index]
    steps = (to_ticks(dates, tick) - ticks.min()) // size
    keys = pd.MultiIndex.from_arrays([areas, steps, days.group_index])
    row = zeros.row_keys(coarse).get_indexer(keys)
    if row.max() < 0:
        raise ValueError("The days in fine= lie in none of the outcome's periods.")
    periods = Periods(days, row, to_ticks(dates, "D") - starts[row], ends - starts)
    if tick == "D":
        _check_dated_by_first_day(coarse, periods)
    return periods


def _with_series_of(coarse: Panel, fine: Panel) -> Panel:
    """The fine panel's rows for the coarse one's areas and groups, which may share them."""
    frame = fine.frame
    keys = {}
    for role, labels in (("area", coarse.areas), ("group", coarse.groups)):
        name = getattr(coarse, role)
        own = getattr(fine, role)
        keys[role] = name
        if name is None and own is not None:
            raise ValueError(f"fine= has {role}s ({own!r}), but the outcome's panel has none.")
        if name is None:
            continue
        if own is None:
            frame = frame.merge(pd.DataFrame({name: labels}), how="cross")
        codes, written = pd.factorize(frame.pop(own or name))
        places = match(pd.Index(written), labels)[codes]
        frame[name] = pd.Categorical.from_codes(places, labels, ordered=True)
        frame = frame[places >= 0]
        if len(absent := np.setdiff1d(getattr(coarse, f"{role}_index"), places)):
            raise ValueError(f"fine= has no days for the {role}s {quoted(labels[absent])}.")

    geography = fine.geography if coarse.geography is None else coarse.geography
    # The user has heard whatever the keys give cause for.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return Panel(
            frame, time=fine.time, step=fine.step, geography=geography, labels=fine.labels, **keys
        )


def _check_dated_by_first_day(coarse: Panel, periods: Periods) -> None:
    """Agencies, and pandas, often date a week by its last day."""
    days = periods.days
    length = int(periods.length[0])
    first = (periods.row >= 0) & (periods.place == 0)
    advice = f"Move the outcome's dates {length - 1} days back, to each period's first day."
    for name, column in coarse.frame.select_dtypes("number").items():
        if name in days.frame and days.frame[name].dtype.kind in "iuf":
            daily = days.frame[name].to_numpy(float, na_value=np.nan)
            given = column.to_numpy(float, na_value=np.nan)[periods.row[first]]
            ahead, behind = (
                days.history(daily, sign * np.arange(length))[first].mean(axis=1)
                for sign in (-1, 1)
            )
            if np.mean(np.abs(behind - given) < 0.1 * np.abs(ahead - given)) > 0.5:
                raise ValueError(
                    f"{name!r} in the outcome's panel is the mean of the days up to its date, so "
                    f"the periods are dated by their last day. {advice}"
                )

    last = days.step_index == days.step_index.max()
    is_next = periods.row[days.step_index == 0].max() < 0
    if first[last].any() and is_next:
        date = show(pd.Index(days.frame[days.time][last][:1]))[0]
        warn(
            f"A period is taken to begin on its date, but the days end on the date of one, {date}. "
            f"The periods may be dated by their last day. {advice}",
            DataWarning,
        )
