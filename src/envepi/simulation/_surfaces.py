"""Known exposure-lag-response surfaces.

``plane``, ``temp`` and ``complex`` are the scenarios of Gasparrini et al. (2017), as used by
Rutten et al., for exposures from 0 to 10 and lags 0 to 40. ``heat`` is J-shaped in °C.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class TrueSurface:
    """A function of exposure and lag that gives the log relative risk against ``reference``.

    Parameters
    ----------
    function
        Takes arrays of exposures and of lags, of the same shape, and gives the log relative risk at
        each pair.
    max_lag
        The surface acts from lag 0 to this one.
    reference
        The exposure at which the log relative risk is zero.
    limits
        The least and the greatest exposure for which it is defined.
    """

    function: Callable[[np.ndarray, np.ndarray], np.ndarray] = field(repr=False)
    max_lag: int
    reference: float
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def lags(self) -> np.ndarray:
        """Every lag at which it acts."""
        return np.arange(self.max_lag + 1)

    def __call__(self, x: ArrayLike, lag: ArrayLike) -> np.ndarray:
        """Evaluate the surface.

        Parameters
        ----------
        x, lag
            Exposures and lags, which broadcast against each other.

        Returns
        -------
        The log relative risk at each pair. It is zero at lags outside `lags`.
        """
        values, lags = np.broadcast_arrays(np.asarray(x, float), np.asarray(lag, float))
        low, high = self.limits
        if ((values < low) | (values > high)).any():
            raise ValueError(
                f"This surface is defined for exposures from {low:g} to {high:g}, but they run "
                f"from {np.nanmin(values):g} to {np.nanmax(values):g}. See simulation.standardize."
            )
        return np.where((lags >= 0) & (lags <= self.max_lag), self.function(values, lags), 0.0)

    def log_rr(
        self, at: ArrayLike, reference: float | None = None, lag: ArrayLike | str | None = None
    ) -> xr.DataArray:
        """The true log relative risk, labelled as by :func:`envepi.effects.relative_risk`.

        Parameters
        ----------
        at
            The exposures.
        reference
            The exposure to compare them with. By default the surface's own.
        lag
            A lag, a list of them or ``"all"``. By default the risk is overall, summed over lags.

        Returns
        -------
        The log relative risk by exposure, and by lag if `lag` is given.
        """
        x = np.atleast_1d(np.asarray(at, float))
        every = lag is None or (isinstance(lag, str) and lag == "all")
        lags = self.lags if every else np.atleast_1d(np.asarray(lag, float)).astype(int)
        if not every and not np.array_equal(lags, np.atleast_1d(np.asarray(lag))):
            raise ValueError(f"lag must be 'all' or whole numbers, not {lag!r}.")
        reference = self.reference if reference is None else reference
        values = self(x[:, None], lags) - self(reference, lags)
        truth = xr.DataArray(values, {"exposure": x, "lag": lags}, name="log_rr")
        return (truth.sum("lag", skipna=False) if lag is None else truth).assign_attrs(
            reference=reference
        )


def _normal(x: np.ndarray | float, mean: float, sd: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def _plane(x: np.ndarray, lag: np.ndarray) -> np.ndarray:
    return 0.002 * (x - 2)


def _temp(x: np.ndarray, lag: np.ndarray) -> np.ndarray:
    shape = np.polynomial.Polynomial([0.2118881, 0.1406585, -0.0982663, 0.0153671, -0.0006265])
    weight = np.where(x >= 5, np.exp(-lag / 2), 12 * _normal(lag, 8, 5))
    return 0.1 * (shape(x) - shape(5)) * weight


def _complex(x: np.ndarray, lag: np.ndarray) -> np.ndarray:
    def shape(x: np.ndarray | float) -> np.ndarray:
        return _normal(x, 1.5, 2) + 1.5 * _normal(x, 7.5, 1)

    high = 5 * (_normal(lag, 4, 6) + _normal(lag, 25, 4))
    return 0.1 * (shape(x) - shape(5)) * np.where(x >= 5, high, 15 * _normal(lag, 8, 10))


def _heat(x: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """Least risk at 18 °C. Heat acts at once and fades; cool days act less, and later."""
    lags = np.arange(8)
    prompt = np.exp(-lag / 1.5) / np.exp(-lags / 1.5).sum()
    delayed = _normal(lag, 2.5, 2) / _normal(lags, 2.5, 2).sum()
    return (x - 18) ** 2 * np.where(x >= 18, 0.004 * prompt, 0.0015 * delayed)


plane = TrueSurface(_plane, 40, 2.0, (0.0, 10.0))
temp = TrueSurface(_temp, 40, 5.0, (0.0, 10.0))
complex = TrueSurface(_complex, 40, 5.0, (0.0, 10.0))
heat = TrueSurface(_heat, 7, 18.0)

_NAMED = {"heat": heat, "plane": plane, "temp": temp, "complex": complex}


def surface_named(surface: str | TrueSurface) -> TrueSurface:
    if isinstance(surface, TrueSurface):
        return surface
    if not isinstance(surface, str) or surface not in _NAMED:
        raise ValueError(
            f"There is no surface {surface!r}: use one of {', '.join(_NAMED)}, or a TrueSurface."
        )
    return _NAMED[surface]
