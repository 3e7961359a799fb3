"""Zaccardi et al.'s simulated districts: a varying slope under an unmeasured confounder."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

from envepi.bases import exposure_trend
from envepi.common.arguments import whole
from envepi.data import Geography, Panel
from envepi.data.labels import quoted
from envepi.effects.percent import as_percent, kept_dims
from envepi.simulation._city import given_or_simulated_map
from envepi.simulation._neighbourhoods import _positions, _standard

# The paper's Table 1: dependence in (space, time) of the exposure, then of the confounder.
_SCENARIOS = {
    "S1": ((0.2, 0.2), (0.98, 0.98)),
    "S2": ((0.2, 0.98), (0.98, 0.2)),
    "S3": ((0.98, 0.2), (0.2, 0.98)),
}
# Height, day and width of each of the slope's three peaks in 600 days.
_PEAKS = ((0.00333, 22.0, 30.1), (0.003125, 360.4, 48.1), (0.002953, 599.6, 63.5))
_CUBIC = np.polynomial.Polynomial([-0.08, 0.02, -8e-5, 5e-8])


@dataclass(frozen=True, eq=False, repr=False)
class Districts:
    """Simulated districts and their truth. Made by :func:`districts`.

    Attributes
    ----------
    panel
        Columns ``area``, ``time``, ``deaths``, ``expected``, ``pm25`` and ``pm25_trend``, as in
        ``datasets.lombardy()``, with the map.
    slope
        The true change in the log rate for a unit of ``pm25``, by time and area.
    confounder
        The unmeasured confounder, by time and area.
    """

    panel: Panel
    slope: xr.DataArray
    confounder: xr.DataArray

    def percent_change(
        self, *, per: float = 10, by: str | Sequence[str] | None = ("time", "area")
    ) -> xr.DataArray:
        """The truth that :func:`envepi.effects.percent_change` estimates, labelled alike.

        Parameters
        ----------
        per
            The rise in ``pm25`` for which the change is given.
        by
            The dimensions to keep: "time", "area", both, or None. The slope is averaged over the
            others.

        Returns
        -------
        The percent change in the death rate, with the dimensions of `by`.
        """
        slope = self.slope.mean([dim for dim in ("time", "area") if dim not in kept_dims(by)])
        return slope.copy(data=as_percent(slope.to_numpy().copy(), per)).rename("percent_change")

    def __repr__(self) -> str:
        days, areas = self.slope.shape
        deaths = self.panel.frame["deaths"].sum()
        return f"{areas:,} simulated districts with {deaths:,} deaths in {days:,} days."


def districts(
    scenario: str = "S1",
    *,
    study: int = 1,
    process: str = "example",
    seed: int | None = None,
    geography: Any = None,
    areas: int | None = None,
    days: int = 600,
    expected: float | pd.Series | None = None,
    correlation: float = 0.5,
) -> Districts:
    """Simulate daily deaths and PM2.5 with a confounder ``Z`` that no model is shown.

    ::

        deaths ~ Poisson(expected × exp(1.5 + effect + Z + u)),   u ~ N(0, 0.001)
        study 1: effect = (0.005 + by_day[t] + by_area[i]) × pm25
        study 2: effect = f(pm25) = −0.08 + 0.02 pm25 − 8e-5 pm25² + 5e-8 pm25³

    In study 2 the true slope is ``f′(pm25_trend)``. The paper does not print the following, which
    are inferred from its example, ``datasets.lombardy()``: the intercept; the means of ``pm25``
    and ``Z``, a sine wave each; ``by_day``, three bell curves, which match the example's;
    ``by_area``, a bowl with the example's spread, which only resembles its pattern; and the trend,
    on a function of space for every 2 areas and of time for every 20 days, at most 60 and 30.
    The waves and bells stretch with ``days``. As in the example, ``pm25`` can be negative.

    Parameters
    ----------
    scenario
        ``Z`` is smoother than the exposure in space and time (``"S1"``), only in space (``"S2"``)
        or only in time (``"S3"``).
    study
        1 for a linear effect whose slope varies by day and area, or 2 for a cubic one.
    process
        The example was not drawn from the process in the paper's appendix, so there are two.
        ``"example"``: exposure is an AR(1) series that all areas share, plus a proper CAR field,
        plus their product process; ``Z`` is a shared series and a field of its own, plus 0.00035
        times the exposure. The scales are measured on the example, which is of S1, and serve in
        all scenarios. ``"appendix"``: both are VAR(1) processes with proper CAR innovations that
        correlate at 0.5, with the printed variances; that of exposure is read as in mg/m³.
    seed
        The same seed gives the same data.
    geography
        A map, such as ``datasets.lombardy().geography``. By default one is simulated.
    areas
        The number of areas on the simulated map; by default 117.
    days
        The number of days, from 1 January 2018.
    expected
        Expected deaths a day: a number, or a Series by area. By default they are drawn, about as
        large and as varied as Lombardy's.
    correlation
        That of the two innovations, under ``"appendix"``. At 0 the confounder shares
        only its smooth mean with the exposure.

    Returns
    -------
    `Districts`, with the data in their ``panel`` and the truth that made them.
    """
    if (dependence := _SCENARIOS.get(str(scenario).upper())) is None:
        raise ValueError(f"There is no scenario {scenario!r}: use 'S1', 'S2' or 'S3'.")
    if study not in (1, 2):
        raise ValueError(f"There is no study {study!r}: use 1 or 2.")
    if process not in ("example", "appendix"):
        raise ValueError(f"There is no process {process!r}: use 'example' or 'appendix'.")
    if not -1 <= correlation <= 1 or (process == "example" and correlation != 0.5):
        raise ValueError("correlation is from -1 to 1, and is for process='appendix' alone.")
    if geography is not None and areas is not None:
        raise ValueError("Give geography= or areas=, not both.")
    areas = whole(117 if areas is None else areas, "areas", 2)
    days = whole(days, "days", 8)
    rng = np.random.default_rng(seed)
    geography = given_or_simulated_map(geography, areas, rng)
    areas = len(geography)

    dates = pd.date_range("2018-01-01", periods=days, name="time")
    rows = pd.MultiIndex.from_product([geography.labels, dates], names=["area", "time"])
    panel = Panel(rows.to_frame(index=False), time="time", area="area", geography=geography)
    # The panel's map, whose areas are in the order of its rows.
    assert panel.geography is not None
    geography = panel.geography
    day = np.arange(1, days + 1) * 600 / days
    size = _sizes(expected, panel.areas, rng)[:, None]
    x, z = _exposure_and_confounder(geography, day, dependence, process, correlation, rng)
    panel = panel.assign(deaths=0, expected=np.repeat(size, days), pm25=x.ravel())
    space_df = min(60, (areas + 3) // 2)
    time_df = int(np.clip(days // 20, 4, 30))
    trend = exposure_trend(panel, "pm25", space_df=space_df, time_df=time_df)

    if study == 1:
        slope = _slope(geography, day)
        effect = slope * x
    else:
        slope = _CUBIC.deriv()(trend.reshape(x.shape))
        effect = _CUBIC(x)
    eta = 1.5 + effect + z + rng.normal(0, 0.001**0.5, x.shape)
    panel = panel.assign(deaths=rng.poisson(size * np.exp(eta)).ravel(), pm25_trend=trend)
    labels = [dates, panel.areas.rename("area")]
    return Districts(
        panel,
        xr.DataArray(slope.T, labels, name="slope"),
        xr.DataArray(z.T, labels, name="confounder"),
    )


def _sizes(
    expected: float | pd.Series | None, areas: pd.Index, rng: np.random.Generator
) -> np.ndarray:
    if expected is None:
        return rng.lognormal(0.86, 0.6, len(areas))
    if isinstance(expected, pd.Series) and expected.index.is_unique:
        if len(absent := areas.difference(expected.index)):
            raise ValueError(f"expected has no value for the areas {quoted(absent)}.")
        sizes = expected.reindex(areas).to_numpy(float)
    elif isinstance(expected, str) or np.ndim(expected):
        raise TypeError("expected must be a number, or a Series with one value for each area.")
    else:
        sizes = np.full(len(areas), expected, dtype=float)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError("expected must be positive: it is a count, not its logarithm.")
    return sizes


def _exposure_and_confounder(
    geography: Geography,
    day: np.ndarray,
    dependence: tuple[tuple[float, float], ...],
    process: str,
    correlation: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each as areas × days."""
    (x_space, x_time), (z_space, z_time) = dependence
    x_root = _car_root(geography, x_space)
    z_root = _car_root(geography, z_space)
    areas = len(geography)
    days = len(day)
    x_mean = 72.3 - 44 * np.sin(2 * np.pi * (day - 300) / 485)
    z_wave = 0.56 * np.sin(2 * np.pi * day / 600 + 0.75)
    shocks = rng.normal(size=(areas, days))
    if process == "appendix":
        others = correlation * shocks + np.sqrt(1 - correlation**2) * rng.normal(size=(areas, days))
        x = x_mean + 20 * _ar1(x_root @ shocks, x_time)
        return x, 0.25 + z_wave + 0.001**0.5 * _ar1(z_root @ others, z_time)

    def field(root: np.ndarray) -> np.ndarray:
        values = root @ rng.normal(size=(areas, 1))
        return values - values.mean()

    x = x_mean + 50**0.5 * _ar1(rng.normal(size=days) + x_root @ shocks, x_time)
    x += 500**0.5 * field(x_root)
    z = z_wave + 0.01 * _ar1(rng.normal(size=days), z_time) + 0.1 * field(z_root) + 0.00035 * x
    return x, z - z.mean() + 0.25


def _car_root(geography: Geography, dependence: float) -> np.ndarray:
    """The symmetric root of ``(D − φ W)⁻¹``; an island counts one neighbour in ``D``."""
    w = geography.adjacency.toarray()
    values, vectors = np.linalg.eigh(np.diag(np.maximum(w.sum(axis=1), 1)) - dependence * w)
    return vectors / np.sqrt(values) @ vectors.T


def _ar1(innovations: np.ndarray, memory: float) -> np.ndarray:
    """A stationary series along the last axis."""
    innovations = innovations.copy()
    innovations[..., 0] /= np.sqrt(1 - memory**2)
    return signal.lfilter([1.0], [1.0, -memory], innovations)


def _slope(geography: Geography, day: np.ndarray) -> np.ndarray:
    """Areas × days."""
    by_day = np.sum([h * np.exp(-0.5 * ((day - at) / width) ** 2) for h, at, width in _PEAKS], 0)
    xy = _positions(geography)
    unit = (xy - xy.min(axis=0)) / np.ptp(xy, axis=0).clip(1e-6)
    bowl = -np.exp(-0.5 * ((unit - 0.5) ** 2).sum(axis=1) / 0.22**2)
    return 0.005 + (by_day - by_day.mean()) + 0.0012 * _standard(bowl.round(12))[:, None]
