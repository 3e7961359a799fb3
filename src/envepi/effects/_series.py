"""The exposures and events on which a burden is counted: a fit's own, or another climate's."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from envepi.components import Observations
from envepi.core.designs import chunks
from envepi.core.surface import Surface
from envepi.data import Panel
from envepi.data.labels import match, quoted
from envepi.data.times import Step, tick_of
from envepi.effects.levels import each_level
from envepi.inference import Fit

_TICKS_A_YEAR = {"s": 365.25 * 86400, "D": 365.25, "W": 52, "M": 12}
_LEAP_DAY = 366
_BUDGET = 2**20


@dataclass(frozen=True, eq=False)
class Series:
    """A panel, with each row's ``events`` and the words for them. ``rows`` are any subset.

    Events that are a ``baseline`` are a smooth expectation, and need no mean over the lags.
    """

    panel: Panel
    events: np.ndarray
    name: str
    rows: np.ndarray | None = None
    baseline: bool = False


def climates(on: Any) -> dict[Any, Panel] | None:
    """Several climate models' panels by name, if ``on`` has several."""
    if on is None or isinstance(on, Panel):
        return None
    named = dict(enumerate(on)) if isinstance(on, list | tuple) else on
    if not (
        isinstance(named, Mapping) and named and all(isinstance(p, Panel) for p in named.values())
    ):
        raise TypeError(
            "on= takes an envepi.Panel, or a mapping from each climate model's name to its Panel, "
            f"not {type(on).__name__}."
        )
    return dict(named)


def series_of(fit: Fit, surface: Surface, on: Panel | None, events: str | None) -> Series:
    """The rows that were asked for."""
    data = surface.observations(fit) if surface.has_rows or on is None or not events else None
    if on is not None and data is not None and on.step != data.panel.step:
        raise ValueError(f"on= has a step of {on.step}, but the fit's is {data.panel.step}.")
    if on is not None and events is not None:
        return Series(on, _checked(on, events), events, baseline=True)

    assert data is not None
    outcome = data.formula.outcome
    if on is None:
        rows = data.rows if data._restricted else None
        if events is not None:
            return Series(data.panel, _checked(data.panel, events), events, rows, baseline=True)
        return Series(data.panel, _recorded(fit, surface, data), outcome, rows)
    if outcome in on.frame:
        return Series(on, _checked(on, outcome), outcome)
    usual = _usual(data, _recorded(fit, surface, data), on)
    return Series(on, usual, f"the mean {outcome} of each day of the year", baseline=True)


def _checked(panel: Panel, column: str) -> np.ndarray:
    values = panel.numeric(column)
    if (negative := values < 0).any():
        raise ValueError(
            f"The events in {column!r} are negative at {panel.describe_rows(negative)}."
        )
    return values


def _recorded(fit: Fit, surface: Surface, data: Observations) -> np.ndarray:
    """The outcome. A week's events are dealt to its days in proportion to their risks."""
    panel = data.panel
    events = panel.counts(data.formula.outcome)
    if data._period is None:
        return events

    exposures = panel.numeric(surface.exposure)
    history = panel._windows(surface.lags)
    sizes = fit.idata["posterior"].sizes
    log_risks = np.zeros(len(panel))
    for given, one in each_level(surface):
        log_risk = one.log_risk(fit, None)
        rows = data.rows
        for name, level in given.items():
            rows = rows[panel.variables[name].to_numpy()[rows] == level]
        for part in chunks(len(rows), max(1, _BUDGET // (sizes["chain"] * sizes["draw"]))):
            x = exposures[history.take(rows[part]).index()]
            log_risks[rows[part]] = log_risk(x, surface.lags).mean(axis=(0, 1))

    risks = np.exp(log_risks[data.rows] - log_risks[data.rows].mean())
    scales = np.bincount(data._period, events[data.rows]) / np.bincount(data._period, risks)
    events[data.rows] = risks * scales[data._period]
    return events


def _usual(data: Observations, events: np.ndarray, on: Panel) -> np.ndarray:
    """On each of another panel's rows, the fitted series's mean on that day of the year."""
    panel = data.panel
    advice = "Add a column of baseline events to on=, and name it with events=."
    if panel.step != Step(1, "day"):
        raise ValueError(f"Only daily data have a mean for each day of the year. {advice}")
    areas, groups = (
        same_labels(mine, theirs, role)
        for role, mine, theirs in (
            ("area", on.areas, panel.areas),
            ("group", on.groups, panel.groups),
        )
    )
    series = areas[on.area_index] * len(panel.groups) + groups[on.group_index]

    def days(table: Panel) -> np.ndarray:
        return np.asarray(pd.DatetimeIndex(table.frame[table.time]).day_of_year).clip(
            max=_LEAP_DAY - 1
        )

    rows = data.rows if data._restricted else slice(None)
    means = pd.Series(events[rows]).groupby([panel._series[rows], days(panel)[rows]]).mean()
    return means.reindex(pd.MultiIndex.from_arrays([series, days(on)])).to_numpy()


def same_labels(labels: pd.Index, known: pd.Index, role: str) -> np.ndarray:
    """The places of another panel's areas or groups among the fit's. One series needs no label."""
    if len(labels) == len(known) == 1:
        return np.zeros(1, np.intp)
    places = match(labels, known)
    if (places < 0).any():
        raise ValueError(
            f"The fit has no {role}s {quoted(labels[places < 0])}. Give the Panel in on= a column "
            f"of its {role}s, {quoted(known)}, as {role}=."
        )
    return places


def person_years(panel: Panel, population: Any, rows: np.ndarray) -> np.ndarray:
    """The time that each row's population lives through. It must be known on the marked rows."""
    tick, size = tick_of(panel.step)
    if tick is None:
        raise ValueError("A rate is for each year, so it needs a panel whose times are dates.")
    if isinstance(population, str):
        people = panel.numeric(population)
    elif isinstance(population, Real) and panel._series[0] == panel._series[-1]:
        people = np.full(len(panel), float(population))
    else:
        raise ValueError(
            "A rate needs population=: the column with each row's population or, for a single "
            f"series, a number. It got {population!r}."
        )
    if (bad := rows & ~(people > 0)).any():
        raise ValueError(
            f"The population is missing or not positive at {panel.describe_rows(bad)}."
        )
    return np.where(rows, people, 0) * size / _TICKS_A_YEAR[tick]
