"""The pollutants' design at sites and times that the monitors' table may lack."""

from typing import Any

import numpy as np
import pandas as pd

from envepi.common.messages import first_few
from envepi.components.new_rows import warn_if_outside
from envepi.data.labels import match, quoted
from envepi.data.times import calendar_variables, show, times_after
from envepi.models.gst_sem_model.system import System


def design_at(
    system: System,
    steps: np.ndarray,
    new_sites: pd.Index | None = None,
    covariates: pd.DataFrame | None = None,
    cells: Any = ...,
    of_sites: Any = None,
) -> np.ndarray:
    """Sites × steps × columns, with NaN where a covariate is unknown.

    The sites are the monitors' unless new ones are named. A covariate comes from ``covariates``,
    or else from the monitors' table: its own row, the value that all sites share at that time, or
    the one that the site always has. ``cells`` indexes the part that the caller will use, where
    extrapolation is worth a warning. New sites also get the columns that last, at the end, and
    those may come from the table ``of_sites``, with a row for each.
    """
    terms = system.pollutants.series.terms
    sites = system.monitors.sites
    sites = sites if new_sites is None else new_sites
    if covariates is not None:
        covariates = _checked(system, covariates, sites, steps)

    def column(name: str, lag: int = 0) -> pd.Series:
        values = _column(system, name, sites, steps - lag, new_sites is None, covariates)
        if values.isna().all() and _lasts(system, name, of_sites):
            return of_sites[name].repeat(len(steps)).reset_index(drop=True)
        return values

    table = pd.DataFrame(index=range(len(sites) * len(steps)))
    for name in terms.variables:
        if name in terms.lagged:
            source, lags = terms.lagged[name]
            table[name] = np.mean([column(source, k).astype(float) for k in lags], 0)
        else:
            table[name] = column(name)
    known = table.notna().all(axis=1).to_numpy()
    design = np.full((len(table), len(terms.order) + 1), np.nan)
    if known.any():
        design[known] = terms.at(table[known])
    used = np.arange(len(table)).reshape(len(sites), len(steps))[cells].ravel()
    warn_if_outside(table.iloc[used[known[used]]], terms.measured, "the pollutants")
    design = design if new_sites is not None else design[:, : len(terms.columns) + 1]
    return design.reshape(len(sites), len(steps), -1)


def _lasts(system: System, name: str, of_sites: Any) -> bool:
    """Whether a table of sites has a column, and it never changes at a monitor."""
    frame = system.monitors.frame
    given = isinstance(of_sites, pd.DataFrame) and name in of_sites and name in frame
    return given and frame.groupby(system.monitors.site, observed=True)[name].nunique().max() <= 1


def _needed(system: System) -> list[str]:
    """The columns of the monitors' table that the terms read."""
    terms = system.pollutants.series.terms
    read = [terms.lagged.get(name, (name,))[0] for name in terms.variables]
    return [name for name in dict.fromkeys(read) if name in system.monitors.frame]


def _checked(system: System, given: Any, sites: pd.Index, steps: np.ndarray) -> pd.DataFrame:
    """The user's covariates, with the sites labelled as in ``sites``.

    The monitors' table fills what they lack, so a slip in them would otherwise go unseen.
    """
    monitors = system.monitors
    if not isinstance(given, pd.DataFrame) or monitors.time not in given:
        raise ValueError(f"covariates must be a table with the column {monitors.time!r}.")
    needed = [name for name in _needed(system) if name not in (monitors.time, monitors.site)]
    if not needed:
        raise ValueError("The pollutants' terms read only the calendar: leave covariates= out.")
    advice = (
        f"It takes {monitors.time!r}, any of {first_few(map(repr, needed))} and, if they differ "
        f"between sites, {monitors.site!r}."
    )
    if strange := [name for name in given.columns if name not in monitors.variables]:
        raise ValueError(
            f"covariates has {first_few(map(repr, strange))}, which the monitors' table lacks: "
            f"rename or drop. {advice}"
        )
    if not any(name in given for name in needed):
        raise ValueError(f"covariates has no column that the pollutants' terms read. {advice}")
    if not np.isin(monitors.steps(given[monitors.time]), steps).any():
        first, last = show(times_after(monitors.times, steps[[0, -1]], monitors.step))
        raise ValueError(f"covariates has no row at the times asked for, {first} to {last}.")
    if monitors.site not in given:
        return given
    codes, labels = pd.factorize(given[monitors.site].astype(object), use_na_sentinel=False)
    found = match(labels, sites)
    # Beside rows of the new sites, those of the monitors do no harm.
    strays = (found < 0) & ((match(labels, monitors.sites) < 0) | (found < 0).all())
    if strays.any():
        raise ValueError(
            f"The column {monitors.site!r} of covariates has {quoted(labels[strays])}, but the "
            f"sites asked for are {quoted(sites)}. Correct those labels, or drop their rows."
        )
    rows = found[codes] >= 0
    return given[rows].assign(**{monitors.site: sites[found[codes[rows]]]})


def _column(
    system: System, name: str, sites: pd.Index, steps: np.ndarray, own: bool, given: Any
) -> pd.Series:
    monitors = system.monitors
    every = np.tile(steps, len(sites))
    frame = monitors.frame
    wanted = pd.MultiIndex.from_product([sites, steps])
    if name == monitors.time or name not in frame:
        times = times_after(monitors.times, every, monitors.step)
        return pd.Series((calendar_variables(times) | {"t": every, monitors.time: times})[name])

    def keyed(table: pd.DataFrame, numbers: np.ndarray) -> pd.Series:
        return table[name].set_axis(pd.MultiIndex.from_arrays([table[monitors.site], numbers]))

    found = []
    if given is not None and name in given:
        numbers = monitors.steps(given[monitors.time])
        by_site = monitors.site in given
        values = keyed(given, numbers) if by_site else given[name].set_axis(numbers)
        if values.index.has_duplicates:
            raise ValueError(
                f"covariates has several rows for one time{' and site' * by_site}. If they are "
                f"of different sites, name those in a column {monitors.site!r}."
            )
        found.append(values.reindex(wanted if by_site else every))
    values = keyed(frame, monitors._readings.step_index)
    found += [values.reindex(wanted)] * own
    for level in (1, 0)[: 1 + own]:
        groups = values.groupby(level=level, observed=True)
        if groups.nunique().max() <= 1:
            found.append(groups.first().reindex(wanted.get_level_values(level)))
    result = pd.Series(np.full(len(wanted), np.nan, dtype=object))
    for option in found:
        result = result.where(result.notna(), option.to_numpy(dtype=object))
    result = result.infer_objects()
    return result.astype(frame[name].dtype) if frame[name].dtype == "category" else result


def require_known(system: System, design: np.ndarray, steps: np.ndarray) -> None:
    """Refuse a design with gaps, and say how to fill them."""
    if (gaps := np.isnan(design).any(axis=(0, 2))).any():
        monitors = system.monitors
        needed = _needed(system)
        times = show(times_after(monitors.times, steps[gaps], monitors.step))
        raise ValueError(
            f"The pollutants' terms need {first_few(needed)}, unknown for some sites at "
            f"{first_few(times, 3)}. Give covariates=, a table with {monitors.time!r}, those "
            f"columns and, if they differ between sites, {monitors.site!r}."
        )
