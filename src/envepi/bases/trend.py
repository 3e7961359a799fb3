"""The first stage of Zaccardi et al.: an exposure's large-scale trend in space and time."""

import numpy as np

from envepi.bases._arguments import Floats
from envepi.bases._principal import graph_splines, principal_splines
from envepi.common.arguments import whole
from envepi.common.messages import DataWarning, warn
from envepi.data import Panel

_DAYS = {
    "year": 365.25,
    "month": 365.25 / 12,
    "week": 7.0,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86400,
}


def exposure_trend(
    panel: Panel, exposure: str, *, space_df: int = 5, time_df: int | None = None
) -> np.ndarray:
    """An exposure's smooth trend, for each row of ``panel.frame``; NaN where it is missing.

    It is the least-squares fit on all products of the :func:`principal_splines` of the areas'
    centres and of time, so the local part, exposure less trend, is orthogonal to it.

    Parameters
    ----------
    panel
        The table, with a map if the trend is to vary in space.
    exposure
        The name of the column.
    space_df
        The number of functions of space, counting the constant. With as many as there are areas,
        or more, each area has its own trend. A map without coordinates gives the smoothest
        eigenvectors of its Laplacian, and with no map all areas share one trend; both warn.
    time_df
        The number of functions of time, counting the constant. By default 4 a year, with at least
        4 in all and 3 for each separate season, but at most one for every 4 times. Time in whole
        numbers is taken to count days.

    Returns
    -------
    The trend in the exposure's units, with a value for each row.
    """
    if not isinstance(panel, Panel):
        raise TypeError(
            f"Expected an envepi.Panel, not {type(panel).__name__}. "
            "Wrap the table: envepi.Panel(frame, time=..., area=...)."
        )
    if not isinstance(exposure, str):
        raise TypeError("exposure takes a column's name. Add one with panel.assign.")
    panel._require_time("The trend of an exposure")
    values = panel.numeric(exposure)
    space_df = whole(space_df, "space_df", 1)
    known = ~np.isnan(values)
    if not known.any() or np.ptp(values[known]) == 0:
        raise ValueError(f"{exposure!r} is constant or missing on every row, so it has no trend.")
    steps = np.unique(panel.step_index[known])
    time_df = usual_df(panel, steps, 4) if time_df is None else whole(time_df, "time_df", 1)
    if time_df > len(steps):
        raise ValueError(
            f"time_df={time_df} is more than the {len(steps):,} times that have {exposure!r}. "
            "Lower it."
        )
    trend = smooth(panel, values, space_df, time_df)
    if np.abs(values - trend)[known].max() <= 1e-8 * np.ptp(values[known]):
        raise ValueError(
            f"With space_df={space_df} and time_df={time_df} the trend is all of {exposure!r}, "
            "which leaves no local part. Lower them, or use an exposure that is less smooth."
        )
    return trend


def smooth(panel: Panel, values: Floats, space_df: int, time_df: int) -> Floats:
    """The least-squares fit to a value for each row; NaN where that is."""
    panel._require_no_groups("The exposure's trend")
    known = ~np.isnan(values)
    areas, area = np.unique(panel.area_index[known], return_inverse=True)
    steps, step = np.unique(panel.step_index[known], return_inverse=True)
    space = _of_space(panel, areas, space_df)
    time = principal_splines(steps, time_df)
    level = values[known].mean()
    trend = np.full(len(panel), np.nan)
    grid = np.zeros((len(areas), len(steps)))
    seen = np.zeros((len(areas), len(steps)), bool)
    grid[area, step] = values[known] - level
    seen[area, step] = True

    coefficients = _least_squares(space, time, grid, seen)
    trend[known] = level + (space @ coefficients @ time.T)[area, step]
    return trend


def days_in_step(panel: Panel) -> float:
    """The step's length in days. Time in whole numbers is taken to count days."""
    return panel.step.count * _DAYS.get(panel.step.unit or "day", 1.0)


def usual_df(panel: Panel, steps: np.ndarray, per_year: int) -> int:
    """Degrees of freedom for a function of these distinct steps; long gaps earn none."""
    days = days_in_step(panel)
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > max(30 / days, 5)) + 1)
    total = sum(max(3, per_year * (np.ptp(run) + 1) * days / 365.25) for run in runs)
    return max(1, min(max(4, round(total)), len(steps) // 4))


def _of_space(panel: Panel, areas: np.ndarray, df: int) -> Floats:
    """Functions of space at these areas."""
    geography = panel.geography
    if df >= len(areas):
        return np.eye(len(areas))
    if df > 1 and geography is not None and geography.shapes is not None:
        centres = geography.centroids().to_numpy()[areas]
        return principal_splines(centres, min(df, len(np.unique(centres, axis=0))))
    if df > 1 and geography is not None:
        warn(
            "The map has no coordinates, so the trend's functions of space are the smoothest "
            "eigenvectors of its graph Laplacian, not principal splines. For those, give the "
            "geography as polygons.",
            DataWarning,
        )
        return graph_splines(geography.adjacency[areas][:, areas], df)
    if df > 1:
        warn(
            "The panel has no map, so all areas share one trend in time. For a trend that varies "
            "in space, give the Panel a geography=.",
            DataWarning,
        )
    return np.full((len(areas), 1), len(areas) ** -0.5)


def _least_squares(space: Floats, time: Floats, grid: Floats, seen: np.ndarray) -> Floats:
    """Coefficients, space × time, from the normal equations. ``grid`` is zero where not seen."""
    right = space.T @ grid @ time
    if seen.all():
        return np.linalg.lstsq(space.T @ space, right)[0]
    within = np.array([time[own].T @ time[own] for own in seen])
    if space.shape[0] == space.shape[1]:
        # Each area has its own trend, and so its own equations.
        inverses = np.linalg.pinv(within, rtol=1e-12, hermitian=True)
        return np.linalg.solve(space, np.einsum("akl,al->ak", inverses, grid @ time))
    gram = np.tensordot(space[:, :, None] * space[:, None, :], within, (0, 0))
    gram = gram.transpose(0, 2, 1, 3).reshape(right.size, right.size)
    return (np.linalg.pinv(gram, rtol=1e-12, hermitian=True) @ right.ravel()).reshape(right.shape)
