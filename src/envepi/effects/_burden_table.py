"""The table that a study of temperature and health prints."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.messages import without_repeats
from envepi.core.measures import UNCONVERGED, verdict
from envepi.core.surface import Surface
from envepi.effects import exposures
from envepi.effects._burden import PEOPLE, burden
from envepi.effects._days import days_of
from envepi.effects._minimum import USUAL_PERCENTILES, minima
from envepi.effects._scaling import pools_of
from envepi.effects._series import person_years, series_of
from envepi.effects.burden_parts import Request
from envepi.effects.curves import curves_of, held_at
from envepi.effects.levels import each_level
from envepi.effects.summary import check_probability, interval
from envepi.inference import Fit

TOTAL = "total"
_STATISTICS = ("median", "lower", "upper")


def burden_table(
    fit: Fit,
    *,
    population: str | float | None = None,
    extreme: tuple[float, float] = (2.5, 97.5),
    prob: float = 0.95,
    term: str | None = None,
    given: exposures.Given = None,
) -> pd.DataFrame:
    """Minimum risk, relative risks and burden, by area and in total (Gasparrini et al. 2015).

    Each area's reference is the median of its :func:`minimum_risk`, and is then held fixed. Cold is
    below it and heat above. The burden looks forward, so that the parts add up in every draw.

    Parameters
    ----------
    fit
        A fit with the log link, a cross-basis and daily data.
    population
        As in :func:`attributable`. With it the table has rates too.
    extreme
        Cold below the first of these percentiles of an area's exposures is extreme, and so is heat
        above the second.
    prob
        The probability within each interval.
    term, given
        As in :func:`attributable`.

    Returns
    -------
    A row for each area, and one for the ``total``, whose curve is the pooled one; under each level,
    if a factor changes the surface. The columns are pairs of a quantity and ``median``, ``lower``
    or ``upper``. The quantities are ``events``, ``minimum_risk``, ``minimum_percentile``, ``rr_1``
    and ``rr_99``; and ``<part>_number``, ``<part>_percent`` and ``<part>_rate`` for ``total``,
    ``cold``, ``heat``, ``extreme_cold``, ``moderate_cold``, ``moderate_heat`` and ``extreme_heat``.

    Examples
    --------
    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=500)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> table = effects.burden_table(fit, population="population")
    >>> bool(table.loc["total", ("heat_percent", "lower")] > 0)
    True
    """
    check_probability(prob)
    cuts = exposures.ranks(extreme, "extreme")
    if len(cuts) != 2 or cuts[0] >= cuts[1]:
        raise ValueError(f"extreme must be a pair of percentiles (low, high), not {extreme!r}.")
    whole = exposures.surface_of(fit, term, given)
    Request("minimum").check(fit, whole)
    tables = {}
    with without_repeats():
        for level, surface in each_level(whole):
            found = _of_surface(fit, surface, level, population, cuts, prob)
            tables[tuple(level.values())] = found
        converged = fit._converged_or_warn()

    table = tables[()] if whole.groups is None else pd.concat(tables)
    if whole.groups is not None:
        table = table.rename_axis([whole.groups.name, "area"])
    if not converged:
        table["warning"] = UNCONVERGED
    table.attrs = {"exposure": whole.exposure, "prob": prob, **verdict(converged)}
    return table


def _of_surface(
    fit: Fit,
    surface: Surface,
    level: dict[str, Any],
    population: Any,
    cuts: np.ndarray,
    prob: float,
) -> pd.DataFrame:
    """The table of one surface, on the rows of its level."""
    series = series_of(fit, surface, None, None)
    panel = series.panel
    counted = ~np.isnan(series.events)
    if series.rows is not None:
        counted &= np.isin(np.arange(len(panel)), series.rows)
    # At a chosen value of the group, only that group's rows have a burden.
    for name, value in surface.chosen.items():
        if name in level or name == panel.group:
            counted &= panel.variables[name].to_numpy() == value
    areas = panel.areas[np.unique(panel.area_index[counted])].rename("area")
    if TOTAL in areas:
        raise ValueError(f"An area is called {TOTAL!r}. If it adds up the others, leave it out.")

    rows = _risks(fit, surface, areas)
    least = np.median(rows["minimum_risk"], axis=(0, 1))[:-1]
    low, high = np.transpose([c.percentile(cuts) for c in curves_of(fit, surface, areas)])
    low = np.minimum(low, least)
    high = np.maximum(high, least)
    ranges = {
        "extreme_cold": (None, low),
        "moderate_cold": (np.minimum(np.nextafter(low, np.inf), least), least),
        "moderate_heat": (least, np.maximum(np.nextafter(high, -np.inf), least)),
        "extreme_heat": (high, None),
    }

    def with_total(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)

    def of_areas(by_row: np.ndarray) -> np.ndarray:
        sums = np.bincount(panel.area_index, np.where(counted, by_row, 0))
        return with_total(sums[np.unique(panel.area_index[counted])])

    own = replace(series, events=np.where(counted, series.events, np.nan))
    request = Request(pd.Series(least, areas), by=panel.area or "area")
    parts = {}
    for name, ends in ranges.items():
        between = tuple(None if end is None else pd.Series(end, areas) for end in ends)
        draws = burden(fit, surface, own, replace(request, between=between))
        parts[name] = with_total(draws.reindex(area=areas, fill_value=0.0).to_numpy())
    cold = parts["extreme_cold"] + parts["moderate_cold"]
    heat = parts["moderate_heat"] + parts["extreme_heat"]
    parts = {"total": cold + heat, "cold": cold, "heat": heat, **parts}

    # Events that no number covers must not dilute the fractions.
    counted &= ~pools_of(panel, days_of(own, surface, "forward", None, "fixed")).unmatched
    events = of_areas(series.events)
    scales = {"number": 1.0, "percent": 100 / np.where(events, events, np.nan)}
    if population is not None:
        scales["rate"] = PEOPLE / of_areas(person_years(panel, population, counted))
    for name, number in parts.items():
        rows |= {f"{name}_{kind}": number * scale for kind, scale in scales.items()}

    columns = {("events", "median"): events}
    for name, values in rows.items():
        found = interval(xr.DataArray(values, dims=("chain", "draw", "area")), prob)
        columns |= {(name, k): x.to_numpy() for k, x in zip(_STATISTICS, found, strict=True)}
    table = pd.DataFrame(columns, pd.Index([*areas, TOTAL], name="area"))
    return table.iloc[-1:] if panel.area is None else table


def _risks(fit: Fit, surface: Surface, areas: pd.Index) -> dict[str, np.ndarray]:
    """Draws of the least risk's place, and of the tails' risks: for the areas and then pooled."""
    curves = [*curves_of(fit, surface, areas), *curves_of(fit, surface, pooled=True)]
    tails = [curve.percentile(np.array(USUAL_PERCENTILES)) for curve in curves]
    found: dict[str, list[np.ndarray]] = defaultdict(list)
    for curve, ends, least in zip(curves, tails, minima(surface, curves, tails), strict=True):
        found["minimum_risk"].append(least)
        below = np.searchsorted(np.sort(curve.exposures), least)
        found["minimum_percentile"].append(100 * below / len(curve.exposures))
        log_risks = held_at(curve.log_risk(), np.append(ends, np.median(least)), surface.lags)
        for k, rank in enumerate(USUAL_PERCENTILES):
            found[f"rr_{rank:g}"].append(np.exp(log_risks[..., k] - log_risks[..., -1]))
    return {name: np.stack(each, axis=-1) for name, each in found.items()}
