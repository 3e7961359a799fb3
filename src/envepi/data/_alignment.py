"""Placing other times on the calendar of the monitors' readings."""

from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.data._panel import Panel
from envepi.data.dates import read_times
from envepi.data.times import Step, show, tick_of, to_dates, to_ticks


def steps_of(times: Any, own: pd.Index, step: Step) -> np.ndarray:
    """The steps from the first of `own` to each of `times`, or to each time of a panel."""
    tick, size = tick_of(step)
    stated = None
    if isinstance(times, Panel):
        stated = times.step if times.step_index.any() else None
        name = times._require_time("Aligning a panel with monitors")
        times = pd.Index(times.frame[name].unique()).sort_values()
    else:
        column = pd.Series(times, name="times")
        if column.empty:
            return np.empty(0, "int64")
        times = read_times(column, tick is None)[0]

    if isinstance(times, pd.DatetimeIndex) != (tick is not None):
        kinds = ["whole numbers", "dates"][:: 1 if tick is None else -1]
        raise ValueError(
            f"The monitors' times are {kinds[0]}, but those to align them with are {kinds[1]}. "
            "Date both alike."
        )
    if stated is not None and tick_of(stated) != (tick, size):
        raise _other_step(step, f"the panel's is {stated}")
    if tick == "s":
        if len(times.unique()) > 1 and (times == times.normalize()).all():
            raise _other_step(step, "the times to align them with are whole days")
        if (times.tz is None) != (own.tz is None):
            raise ValueError(
                f"The monitors' time zone is {own.tz}, and that of the times to align them with "
                f"is {times.tz}. Give both one, with tz_localize."
            )
    elif tick is not None:
        distinct = times.unique()
        times = to_dates(times, "times")[0]
        if len(np.unique(to_ticks(times, tick))) < len(distinct):
            raise _other_step(step, "several of the times to align them with fall in one step")

    ticks = to_ticks(times, tick)
    steps, rest = np.divmod(ticks - to_ticks(own, tick).min(), size)
    if rest.any():
        raise ValueError(
            f"The times {first_few(show(times[rest != 0].unique()))} fall between the monitors' "
            f"steps of {step}. Date both alike. If readings are taken only now and then, give "
            "Monitors the shorter step, such as step='1 day'."
        )
    gaps = np.diff(np.unique(steps))
    if stated is None and len(gaps) >= 3 and gaps.min() > 1:
        monthly = tick == "D" and np.isin(gaps * size, range(28, 32)).mean() >= 0.7
        regular = monthly or (gaps == gaps.min()).mean() >= 0.7
        # Readings that are themselves this far apart are not being thinned.
        between = (own_ticks := to_ticks(own, tick)).clip(ticks.min(), ticks.max()) == own_ticks
        if regular and not np.isin(own_ticks[between], ticks).all():
            raise _other_step(step, f"the times to align them with are {gaps.min()} steps apart")
    return steps


def _other_step(step: Step, other: str) -> ValueError:
    return ValueError(
        f"The monitors' step is {step}, but {other}. Average the finer series over the steps of "
        "the other first. If readings are taken only now and then, give Monitors the shorter "
        "step, such as step='1 day'."
    )
