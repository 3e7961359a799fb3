"""What follows a shock to the pollutants: in the factors, the risks and the pollutants."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from envepi.common.arguments import one_of, whole
from envepi.common.messages import DataWarning, first_few, warn
from envepi.core.measures import MEASURES, PERCENT, generator, label, verdict
from envepi.core.posterior import Posterior
from envepi.models.gst_sem_model.effects.fitted import Fitted, fitted
from envepi.models.gst_sem_model.effects.kriging import (
    FEWEST_SITES,
    grid_in,
    loadings_at,
    regressed,
    warn_if_unsettled,
)

# The last lag of the responses in a report, and of the effects that are made from them.
HORIZON = 14


def impulse_response(
    fit: Posterior,
    *,
    horizon: int = 14,
    to: str = "risk",
    cumulative: bool = False,
    percent: bool = False,
    shock: str = "factor",
    pooled: bool = False,
    outcome: str | Sequence[str] | None = None,
) -> xr.DataArray:
    """Draws of the response, at lags 0 to ``horizon``, to a shock on one day.

    The shock lingers in the pollutants as their dynamics say, and the risks respond to all of it.

    Parameters
    ----------
    to
        ``"risk"``: each outcome's relative risk in each area. ``"pollutant"``: the change in each
        pollutant's mean over each area, in its own units; for a logged one, the change from its
        geometric mean in that area, kriged from the monitors'. ``"factor"``: the change in every
        factor.
    cumulative
        Add up over the lags so far. Risks multiply.
    percent
        For risks: the percent change for a shock that at once raises a pollutant, on average over
        its monitors, by 1% if it is logged and by one of its units if not; the coordinate ``per``
        says which. For logged pollutants: their own percent change.
    shock
        ``"factor"``: a unit innovation in each pollutant factor. ``"pollutant"``: for each
        pollutant, the likeliest mix of innovations that raises it by that 1% or one unit. The
        other pollutants move with it. This does not depend on the factors' rotation.
    pooled
        Average over the areas, on the log scale and weighted by events; or over the monitors.
    outcome
        Those wanted; by default all. A binomial outcome has odds in the place of risks.
    """
    one_of(to, "to", ("risk", "pollutant", "factor"))
    one_of(shock, "shock", ("factor", "pollutant"))
    draws = fitted(fit)
    system = draws.system
    names = draws.system.pollutants.series.names
    if to == "risk" and system.outcomes is None:
        raise ValueError("This model has pollutants alone: use to='pollutant' or to='factor'.")
    if percent and to == "factor":
        raise ValueError("percent=True is for to='risk' or to='pollutant': factors have no level.")
    if percent and to == "pollutant" and not all(system.logged):
        plain = [name for name, logged in zip(names, system.logged, strict=True) if not logged]
        raise ValueError(f"percent=True needs logged pollutants, unlike {first_few(plain)}.")
    horizon = whole(horizon, "horizon", 0)
    path = draws.responses(horizon)
    warn_if_explosive(draws, horizon)

    shocks = draws.shocks
    rises = np.where(system.logged, np.log(1.01), 1.0)
    per = np.where(system.logged, "1%", "1 unit")
    impact = over_monitors(draws)
    if shock == "pollutant":
        path = path @ (impact * rises / (impact**2).sum(axis=1, keepdims=True))[:, None]
        shocks = {"shock": names}
    axes: dict[str, Any] = {"lag": np.arange(horizon + 1)}
    attrs = {"impulse": shock, "of": to, "cumulative": int(cumulative)}
    attrs |= {"step": str(system.monitors.step)}

    def summed(values: np.ndarray) -> np.ndarray:
        return values.cumsum(axis=1) if cumulative else values

    def finished(values: np.ndarray, measure: Any = None) -> xr.DataArray:
        result = draws.labelled(values, "response", axes | shocks, **attrs)
        if shock == "pollutant" or (percent and to == "risk"):
            result = result.assign_coords(
                per=("shock" if shock == "pollutant" else "pollutant", per)
            )
        if measure is None:
            return result.assign_attrs(verdict(fit._converged_or_warn()))
        return label(result, measure, fit)

    if to == "factor":
        axes |= draws.all_factors
        return finished(summed(path))
    rng = generator(fit, fit.seed)
    chosen = draws.outcomes(outcome) if to == "risk" or outcome is not None else []
    grids = _grids(draws) if to == "pollutant" and not pooled else None
    side, loadings, places = (
        (1, *_areas(draws, chosen, pooled)) if to == "risk" else (0, *_means(draws, grids, rng))
    )
    axes |= places
    flat = loadings.reshape(*loadings.shape[:2], -1).transpose(0, 2, 1)
    values = flat[:, None] @ path[:, :, system.spans[side]]
    if to == "pollutant":
        values = values.reshape(*values.shape[:2], len(names), -1, values.shape[-1])
        for k in np.flatnonzero(system.logged):
            level = 100 if percent else np.exp(_level(draws, int(k), grids, rng))
            values[:, :, k] = level * np.expm1(values[:, :, k])
        return finished(summed(values), PERCENT if percent else MEASURES["identity"])
    values = summed(values)
    if percent and shock == "factor":
        _warn_if_signs_change(impact, names)
        values = values[:, :, :, None] * (rises / impact).transpose(0, 2, 1)[:, None, None]
        axes["pollutant"] = names
    # A factor that hardly moves a pollutant needs a vast shock to raise it.
    with np.errstate(over="ignore"):
        if percent:
            return finished(100 * np.expm1(values, out=values), PERCENT)
        return finished(np.exp(values, out=values), draws.measure(chosen))


def over_monitors(draws: Fitted) -> np.ndarray:
    """Each pollutant's mean loading where it is measured: draws × factors × pollutants."""
    series = draws.system.pollutants.series
    loadings = draws.loadings(0)
    spans = enumerate(series.spans)
    return np.dstack([loadings[:, :, k, series.place[span]].mean(axis=2) for k, span in spans])


def _areas(draws: Fitted, chosen: list[int], pooled: bool) -> tuple[np.ndarray, dict[str, Any]]:
    series = draws.system.sides[1].series
    loadings = draws.loadings(1)[:, :, chosen]
    axes = {"outcome": [series.names[k] for k in chosen]}
    if not pooled:
        return loadings, axes | {"area": series.places}
    events = np.nansum(series.values, axis=1).reshape(len(series.names), -1)[chosen]
    return (loadings * events).sum(axis=3) / events.sum(axis=1), axes


def _grids(draws: Fitted) -> list[np.ndarray] | None:
    """The points that stand for each area, if there are areas."""
    system = draws.system
    if system.panel is None:
        return None
    if getattr(system.panel.geography, "shapes", None) is None:
        raise ValueError(
            "Averaging a pollutant over areas needs their shapes. Give the Panel polygons as "
            "geography=, or average over the monitors with pooled=True."
        )
    return [grid_in(shape) for shape in system.monitors.shapes(system.panel)]


def _means(
    draws: Fitted, grids: list[np.ndarray] | None, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """The pollutants' loadings averaged over each area, or over their monitors."""
    axes = {"pollutant": draws.system.pollutants.series.names}
    if grids is None:
        return over_monitors(draws), axes
    warn_if_unsettled(draws.fit)
    loadings = loadings_at(draws, np.vstack(grids), rng, [len(grid) for grid in grids])
    return loadings, axes | {"area": draws.system.sides[1].series.places}


def _level(draws: Fitted, k: int, grids: list[np.ndarray] | None, rng: np.random.Generator) -> Any:
    """One pollutant's mean as it is modelled: over its monitors, or by draw and area."""
    series = draws.system.pollutants.series
    readings = series.values[series.spans[k]]
    sites = series.place[series.spans[k]]
    if grids is None:
        return np.nanmean(readings)
    if len(sites) < FEWEST_SITES:
        warn(
            f"Fewer than {FEWEST_SITES} sites measure {series.names[k]}: too few to tell its level "
            "in each area, so every area's change is from the geometric mean over the monitors. "
            "percent=True needs no level.",
            DataWarning,
        )
        return np.nanmean(readings)
    means = np.tile(np.nanmean(readings, axis=1), (len(draws.rotations[0]), 1))
    known = draws.system.monitors.coordinates[sites]
    sizes = [len(grid) for grid in grids]
    return regressed(means, known, np.vstack(grids), rng, sizes)[:, None, :, None]


def _warn_if_signs_change(impact: np.ndarray, names: tuple[str, ...]) -> None:
    """A percent effect is divided by the factor's mean loading, which must stay clear of zero."""
    unsure = np.argwhere((impact.min(axis=0) <= 0) & (impact.max(axis=0) >= 0))
    if len(unsure):
        pairs = first_few(f"{names[k]} under shock {j + 1}" for j, k in unsure)
        warn(
            f"A pollutant rises in some draws and falls in others: {pairs}. Its percent effects "
            "are divided by a number near zero, and can be of any size or sign. Use "
            "shock='pollutant'."
        )


def warn_if_explosive(draws: Fitted, horizon: int) -> None:
    """The prior allows dynamics that grow without end. Say so if they reach the intervals."""
    dynamics = draws.dynamics[:: max(1, len(draws.dynamics) // 400)]
    count, size, lags, _ = dynamics.shape
    if lags == 1:
        return
    # The lag-0 terms point one way, and so leave the roots as they are.
    companion = np.tile(np.eye(size * (lags - 1), k=-size), (count, 1, 1))
    companion[:, :size] = dynamics[:, :, 1:].reshape(count, size, -1)
    roots = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    if (share := np.mean(horizon * np.log(roots.clip(1e-9)) > np.log(2))) > 0.025:
        warn(
            f"In {share:.0%} of the draws the factors are explosive, and more than double within "
            f"{horizon} steps. Look at fewer steps, or refit with a trend among the terms or with "
            "fewer factors or lags."
        )
