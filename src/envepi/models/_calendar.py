"""How builders control for the calendar by default: the usual strata, and the usual terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from envepi._messages import DataWarning, first_few, warn
from envepi.components import Observations
from envepi.data import Panel
from envepi.data._time import calendar_variables

_STRATA = ("year", "month", "dow")


def strata_for(
    design: str, strata: str | Sequence[str] | None, panel: Panel
) -> str | Sequence[str] | None:
    """The strata of a design: none for a time series, and by default the usual ones otherwise."""
    if design not in ("time_series", "case_crossover"):
        raise ValueError(f"There is no design {design!r}: use 'time_series' or 'case_crossover'.")
    if design == "time_series" and strata is not None:
        raise ValueError("strata= is for design='case_crossover'.")
    if design == "time_series" or strata is not None:
        return strata
    if not isinstance(panel, Panel):
        return _STRATA
    if not is_daily(panel):
        raise ValueError(
            f"The usual strata are for daily data, but the step is {panel.step}. Give strata=."
        )
    if own := [name for name in _STRATA if name in panel.frame]:
        calendar = pd.DataFrame(calendar_variables(pd.Index(panel.frame[panel.time])))
        ours, theirs = (
            table.groupby(list(_STRATA), sort=False, observed=True, dropna=False).ngroup()
            for table in (calendar, panel.variables)
        )
        if not np.array_equal(ours, theirs):
            warn(
                f"The usual strata use the table's own {first_few(own)}, which group the days "
                "otherwise than the calendar does. Rename the columns, or name them in strata=.",
                DataWarning,
            )
    return _STRATA


def is_daily(panel: Panel) -> bool:
    """Whether the panel has dates, a day apart."""
    return (panel.step.count, panel.step.unit) == (1, "day")


def usual_terms(data: Observations) -> str:
    """Each area's weekday, trend and season."""
    terms, panel = _terms_for(data), data.panel
    forward = np.diff(panel.area_index) == 0
    if "t" in panel.frame and not np.all(np.diff(panel.numeric("t"))[forward] > 0):
        warn(
            f"The usual area terms, {terms}, take the table's own column 't' for time, but it does "
            "not rise with time. If it is an exposure, they take up part of its effect. Rename it.",
            DataWarning,
        )
    axis = panel.numeric("doy" if "doy" in terms else "t")
    if data._restricted and np.ptp(axis[data.rows]) < 0.8 * (np.nanmax(axis) - np.nanmin(axis)):
        warn(
            f"The knots of the usual area terms, {terms}, are spread over all the panel's days, so "
            "the subset's season gets fewer of them. Give area_terms= with knots= and boundary=, "
            "or build the Panel from the rows you want and their history.",
            DataWarning,
        )
    return terms


def _terms_for(data: Observations) -> str:
    if not is_daily(data.panel):
        raise ValueError(
            f"The usual area terms are for daily data, but the step is {data.panel.step}. "
            "Give area_terms=."
        )
    days = np.unique(data.panel.step_index[data.rows[data.observed]])
    span, years = np.ptp(days) + 1, data.panel.variables["year"].iloc[data.rows]
    if len(days) > max(0.8 * span, 250):
        return f"C(dow) + ns(t, df={round(7 * span / 365.25)})"
    if years.nunique() == 1:
        return "C(dow) + ns(t, df=4)"
    if np.any((years.diff() == 1) & (np.diff(data.panel.step_index[data.rows], prepend=-2) == 1)):
        raise ValueError(
            "The seasons run through New Year, so a spline by calendar year would cut them in two. "
            "Add columns for the season and the day within it, and give "
            "area_terms='C(dow) + ns(day, df=4):C(season)'."
        )
    return "C(dow) + t + ns(doy, df=4):C(year)"
