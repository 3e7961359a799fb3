"""Contrasts between exposures on a fitted surface, named for the model's link."""

import warnings

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from envepi._messages import ExtrapolationWarning
from envepi.components._surface import Surface
from envepi.effects import _exposures
from envepi.effects._draws import MEASURES, label, measure_for
from envepi.effects._exposures import Lags
from envepi.inference import Fit


def relative_risk(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: float | None = None,
    percentiles: ArrayLike | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    term: str | None = None,
) -> xr.DataArray:
    """Draws of the risk at each exposure relative to that at the reference, for a log link.

    By default it is the overall effect, summed over all lags, with dimensions chain, draw and
    exposure. The attributes hold the measure, the reference, and whether the fit converged.

    Parameters
    ----------
    at
        The exposures. By default, a grid over the fitted range.
    reference
        The exposure to compare with. By default, the median of those fitted.
    percentiles
        In place of ``at``: percentiles (0 to 100) of the fitted exposures, all areas together.
    lag
        A lag, a list of them, or ``"all"``: the effect at each, along a dimension ``lag``.
    cumulative
        Sum the effect from the first lag up to each of ``lag`` (by default, all).
    term
        The name of the cross-basis, if the model has several.
    """
    _require(fit, "log")
    return contrast(fit, at, reference, percentiles, lag, cumulative, term)


def odds_ratio(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: float | None = None,
    percentiles: ArrayLike | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    term: str | None = None,
) -> xr.DataArray:
    """Draws of the odds ratio, for a logit link. Otherwise as :func:`relative_risk`."""
    _require(fit, "logit")
    return contrast(fit, at, reference, percentiles, lag, cumulative, term)


def difference(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: float | None = None,
    percentiles: ArrayLike | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    term: str | None = None,
) -> xr.DataArray:
    """Draws of the change in the mean, for an identity link. Otherwise as :func:`relative_risk`."""
    _require(fit, "identity")
    return contrast(fit, at, reference, percentiles, lag, cumulative, term)


def _require(fit: Fit, link: str) -> None:
    if (right := measure_for(fit)) is not MEASURES[link]:
        data = fit.observations
        raise ValueError(
            f"A {data.family} model has the {data.link} link, so it gives no "
            f"{MEASURES[link].title.lower()}. Use effects.{right.name}."
        )


def contrast(
    fit: Fit,
    at: ArrayLike | None = None,
    reference: float | None = None,
    percentiles: ArrayLike | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    term: str | None = None,
) -> xr.DataArray:
    """The effect in whichever measure the fit's link gives."""
    measure, surface = measure_for(fit), _exposures.surface_of(fit, term)
    basis, lags = surface.crossbasis, _exposures.lags_of(surface, lag)
    coords = _exposures.exposures(fit, surface, at, percentiles)
    reference, origin = _exposures.reference_for(surface, reference)
    warned = _exposures.warn_if_outside(surface, coords["exposure"], reference)
    with warnings.catch_warnings():
        if warned:
            warnings.simplefilter("ignore", ExtrapolationWarning)
        change = _change(surface, coords["exposure"], reference)

    overall = lag is None and not cumulative
    by_lag = basis.lag_matrix.cumsum(axis=0) if overall or cumulative else basis.lag_matrix
    by_lag = by_lag[-1:] if overall else by_lag[lags - basis.lags[0]]
    coefficients = fit.idata["posterior"].to_dataset()[surface.variable]
    values = change @ (coefficients.to_numpy() @ by_lag.T)

    leading = coefficients.dims[:-2]
    coords |= {str(dim): coefficients[dim].to_numpy() for dim in leading}
    draws = xr.DataArray(measure.natural(values), coords, (*leading, "exposure", "lag"))
    return label(
        draws.isel(lag=0) if overall else draws.assign_coords(lag=lags),
        measure,
        fit,
        exposure=basis.exposure,
        term=basis.name,
        reference=reference,
        reference_is=origin,
        lags="overall" if overall else "cumulative" if cumulative else "specific",
    )


def _change(surface: Surface, at: np.ndarray, reference: float) -> np.ndarray:
    """The exposure basis at each value less that at the reference."""
    columns = surface.crossbasis.exposure_basis(np.append(at, reference))
    # Exactly zero at the reference, where rounding would otherwise decide an exceedance.
    return np.where((at == reference)[:, None], 0.0, columns[:-1] - columns[-1])
