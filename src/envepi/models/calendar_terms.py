"""How builders control for the calendar by default: the usual strata, and the usual terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from envepi.common.messages import DataWarning, first_few, warn
from envepi.components import Observations
from envepi.core.time_splines import even_spline, is_identified
from envepi.data import Panel
from envepi.data.times import calendar_variables

_STRATA = ("year", "month", "dow")
# A gap of more days than this lies between two seasons.
_OFF_SEASON = 90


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
    panel._require_time("The case-crossover design")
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
    terms = _terms_for(data)
    panel = data.panel
    forward = np.diff(panel._series) == 0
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
    data.panel._require_time("Each area's own trend and season")
    if not is_daily(data.panel):
        raise ValueError(
            f"The usual area terms are for daily data, but the step is {data.panel.step}. "
            "Give area_terms=."
        )
    used = data.rows[data.observed]
    steps = data.panel.step_index[used]
    if (days := _whole_year_days(data, steps)) is not None:
        return f"C(dow) + {_spline_of_time(data, 't', round(7 * days / 365.25))}"
    years = data.panel.variables["year"].iloc[used]
    if years.nunique() == 1:
        return f"C(dow) + {_spline_of_time(data, 't', 4)}"
    if np.any((years.diff() == 1) & (np.diff(steps, prepend=-2) == 1)):
        raise ValueError(
            "The seasons run through New Year, so a spline by calendar year would cut them in two. "
            "Add columns for the season and the day within it, and give "
            "area_terms='C(dow) + ns(day, df=4):C(season)'."
        )
    return f"C(dow) + t + {_spline_of_time(data, 'doy', 4)}:C(year)"


def _whole_year_days(data: Observations, steps: np.ndarray) -> int | None:
    """The days that a spline of time must cover, or None if the data are of one season a year."""
    series, starts = np.unique(data.panel._series[data.rows[data.observed]], return_index=True)
    areas = series // len(data.panel.groups)
    each = np.split(steps, starts[1:])
    days = np.unique(steps)
    whole = np.array([_has_whole_years(own) for own in each])
    if not whole.any() and not _is_unbroken(days):
        return None

    seasonal = ~whole & [np.diff(own).max(initial=0) > _OFF_SEASON for own in each]
    if whole.any() and seasonal.any():
        warn(
            f"Some areas have whole years, but {first_few(data.panel.areas[areas[seasonal]])} only "
            "seasons. The usual area terms suit whole years, and give a season fewer df than it "
            "would get alone. Fit the two kinds apart, or give area_terms=.",
            DataWarning,
        )
    return int(np.ptp(days)) + 1 if _is_unbroken(days) else len(days)


def _is_unbroken(days: np.ndarray) -> bool:
    return len(days) > max(0.8 * (np.ptp(days) + 1), 250)


def _has_whole_years(days: np.ndarray) -> bool:
    """Whether an area's days have few holes, or run for a year without a break for a season."""
    runs = np.split(days, np.flatnonzero(np.diff(days) > 30) + 1)
    return _is_unbroken(days) or max(map(np.ptp, runs)) > 330


def _spline_of_time(data: Observations, variable: str, df: int) -> str:
    """A formula's spline, with knots at equal steps of the calendar among the outcomes' times."""
    x = data.panel.numeric(variable)
    basis = even_spline(data.panel, x, df)
    used = x[data.rows[data.observed]]
    if data._restricted or is_identified(basis.fit(x), used):
        return f"{basis.kind}({variable}, df={df})"
    # Exposures go back much further than the outcomes, and would take some of the knots.
    return f"cr({variable}, df={df}, boundary=c({used.min():.15g}, {used.max():.15g}))"
