"""The terms for weekday, season and trend that ``envepi init`` writes, at any time step."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from envepi import components
from envepi.common.messages import DataWarning
from envepi.core.time_splines import even_spline
from envepi.data import Panel
from envepi.data.times import calendar_variables, tick_of
from envepi.models.calendar_terms import is_daily, usual_terms

_YEAR = 365.25
_DAYS_IN_A_TICK = {"s": 1 / 86400, "D": 1, "W": 7, "M": _YEAR / 12}


@dataclass(frozen=True)
class Confounders:
    """Terms of a formula, and the longest lag that suits the step.

    ``cycles`` repeat each day or week, and ``season`` each year. ``trend`` is a curve of time
    with ``trend_df`` degrees of freedom; where there is no ``season``, it follows that too.
    """

    cycles: tuple[str, ...]
    season: tuple[str, ...]
    trend: str
    trend_df: int | None
    lag: int

    @property
    def terms(self) -> str:
        return " + ".join([*self.cycles, *self.season, self.trend])

    @property
    def without_trend(self) -> str:
        return " + ".join([*self.cycles, *self.season]) or "1"


def confounders(panel: Panel, outcome: str) -> Confounders:
    """The usual confounders for a panel's calendar."""
    steps = np.unique(panel.step_index)
    # The table's own column of that name may be anything, such as a temperature.
    time = f"`{panel.time}`" if "t" in panel.frame and panel.time != "t" else "t"
    if panel.step.unit is None:
        df = max(1, min(3, len(steps) // 4), len(steps) // 10)
        return Confounders((), (), _curve(panel, time, df), None, 4)
    if usual := _usual(panel, outcome):
        return usual

    tick, size = tick_of(panel.step)
    days = size * _DAYS_IN_A_TICK[str(tick)]
    span = np.ptp(steps) + 1
    years = span * days / _YEAR
    lag = 7 if is_daily(panel) else 4 if days <= 7 else 2 if days < 28 else 1
    cycles = _cycles(panel, days)

    # A week or less apart and without long holes, a spline can follow each year's own season.
    if days <= 7 and np.diff(steps).max(initial=1) * days <= 45:
        df = max(1, min(max(4, round(7 * years)), len(steps) // 4))
        return Confounders(cycles, (), _curve(panel, time, df), df, lag)

    season = () if days >= 365 else _season(panel, days, most=max(2, len(steps) // 3))
    seen = pd.Index(panel.frame[panel.time]).year.nunique()
    df = max(1, min(int(min(years, seen) // 2), len(steps) // 6))
    return Confounders(cycles, season, _curve(panel, time, df), df, lag)


def _usual(panel: Panel, outcome: str) -> Confounders | None:
    """The builders' own default terms, where they apply."""
    if not is_daily(panel) or not all(
        _follows_dates(panel, x) for x in ("dow", "doy", "year", "t")
    ):
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            terms = usual_terms(components.observations(panel, f"{outcome} ~ 1"))
    except ValueError:
        return None
    lag = 7 if "doy" in terms or np.ptp(panel.step_index) < 365 else 21
    return Confounders(("C(dow)",), (), terms.removeprefix("C(dow) + "), None, lag)


def _follows_dates(panel: Panel, name: str) -> bool:
    """Whether a calendar variable means what it says: the table may have a column of that name."""
    if name not in panel.frame:
        return True
    own = panel.frame[name]
    true = (calendar_variables(pd.Index(panel.frame[panel.time])) | {"t": panel.step_index})[name]
    if own.hasnans or own.dtype.kind == "M":
        return False
    if name in ("t", "doy"):
        return own.dtype.kind in "iuf" and np.ptp(own.to_numpy() - true) == 0
    return np.array_equal(pd.factorize(own)[0], pd.factorize(pd.Series(true))[0])


def _cycles(panel: Panel, days: float) -> tuple[str, ...]:
    times = pd.DatetimeIndex(panel.frame[panel.time])
    span = (times.max() - times.min()).days
    weekday = ["C(dow)"] * (days < 7 and span >= 14 and _follows_dates(panel, "dow"))
    hour = _waves(panel, f"`{panel.time}`", 1, harmonics=3) if days < 1 else []
    return (*weekday, *hour)


def _season(panel: Panel, days: float, most: int) -> tuple[str, ...]:
    """A factor of the month for whole months if there are enough years, or else harmonics."""
    times = pd.DatetimeIndex(panel.frame[panel.time]).unique()
    monthly = panel.step.unit == "month"
    if monthly and 1 < times.month.nunique() <= most and _follows_dates(panel, "month"):
        return ("C(month)",)
    day = "doy" if _follows_dates(panel, "doy") and not monthly else f"`{panel.time}`"
    harmonics = min(6 if monthly else 4, max(1, round(_YEAR / days / 2)))
    return tuple(_waves(panel, day, _YEAR, harmonics)[:most])


def _waves(panel: Panel, variable: str, period: float, harmonics: int) -> list[str]:
    """Sines and cosines of time, less those that add next to nothing at the panel's times."""
    times = pd.DatetimeIndex(panel.frame[panel.time]).unique().tz_localize(None)
    days = (times - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    angles = 2 * np.pi * np.asarray(times.day_of_year if variable == "doy" else days) / period

    kept = []
    design = np.ones((len(times), 1))
    for k in range(1, harmonics + 1):
        for function in (np.sin, np.cos):
            column = function(k * angles)
            residual = column - design @ np.linalg.lstsq(design, column)[0]
            if residual.std() > 0.03:
                kept.append(_wave(function.__name__, k, variable, period))
                design = np.column_stack([design, column])
    return kept


def _wave(function: str, harmonic: int, variable: str, period: float) -> str:
    return f"{function}({2 * harmonic}*pi*{variable}{f'/{period}' * (period != 1)})"


def _curve(panel: Panel, time: str, df: int) -> str:
    return f"{even_spline(panel, panel.step_index.astype(float), df).kind}({time}, df={df})"
