"""Contrasts between exposures on a fitted surface, named for the model's link."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from envepi.common.messages import without_repeats
from envepi.core.measures import MEASURES
from envepi.core.spec import spec_of
from envepi.core.surface import Surface
from envepi.effects._reading import reading
from envepi.effects.covariates import warn_if_beyond_a_level
from envepi.effects.exposures import Given, Lags, surface_of
from envepi.effects.levels import for_each_level
from envepi.effects.references import Reference
from envepi.inference import Fit


def relative_risk(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: Reference = None,
    percentiles: ArrayLike | None = None,
    reference_percentile: float | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    areas: Any = None,
    pooled: bool | None = None,
    term: str | None = None,
    given: Given = None,
    outcome: str | None = None,
) -> xr.DataArray:
    """Draws of the risk at each exposure relative to that at the reference, for a log link.

    Parameters
    ----------
    fit
        A fit of a model with an exposure, or with the covariate that ``term`` names. A slope that
        varies in time is read at each area's mean.
    at
        The exposures. By default, a grid over the fitted range; per area, the range they share.
    reference
        The exposure to compare with: a number; a Series or mapping by area; ``"minimum"``, for
        each draw's own minimum-risk exposure; or draws such as :func:`minimum_risk` gives. By
        default, the median of the fitted exposures in all areas together.
    percentiles
        In place of ``at``: percentiles (0 to 100) of the fitted exposures. Per area they are its
        own, along a dimension ``percentile`` with the values in the coordinate ``exposure``.
    reference_percentile
        In place of ``reference``: a percentile, per area its own.
    lag
        A lag, a list of them, or ``"all"``: the effect at each, along a dimension ``lag``.
    cumulative
        Sum the effect from the first lag up to each of ``lag`` (by default, all).
    areas
        The labels of the areas to give.
    pooled
        True for one curve, whose coefficients are the areas' weighted by their events. If areas
        have their own knots, its knots and percentiles are the same weighted means of theirs.
        False for every area, even if they share one surface.
    term
        The cross-basis or exposure, if the model has several. Or a covariate's column, such as
        ``"pm10"``: all its terms are read together, be they ``pm10``, ``log(pm10)`` or ``s(pm10)``.
        With ``s(pm10, by=group)`` the result has a dimension ``group``.
    given
        The value of the cross-basis's ``by`` column, as in ``{"age": "85+"}``. Without it a
        factor's levels are a dimension, and a number is at its mean. For ``modifiers=`` or the
        predictors of ``models.meta``, it gives the pooled curve as if all areas had those values.
    outcome
        The outcome, if the model has several.

    Returns
    -------
    By default the overall effect, summed over all lags, with dimensions chain, draw, area (if the
    surface varies over areas) and exposure. The attributes hold the measure, the reference, and
    whether the fit converged.

    Examples
    --------
    The risk at 24 °C against 18 °C in a simulated city, overall and then by lag:

    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=500)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> risk = effects.relative_risk(fit, at=24, reference=18)
    >>> bool(risk.quantile(0.025) > 1)
    True
    >>> dict(effects.relative_risk(fit, at=24, reference=18, lag="all").sizes)
    {'chain': 1, 'draw': 2000, 'exposure': 1, 'lag': 8}
    """
    return _on_link("log", **locals())


def odds_ratio(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: Reference = None,
    percentiles: ArrayLike | None = None,
    reference_percentile: float | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    areas: Any = None,
    pooled: bool | None = None,
    term: str | None = None,
    given: Given = None,
    outcome: str | None = None,
) -> xr.DataArray:
    """Draws of the odds at each exposure relative to those at the reference, for a logit link.

    Parameters
    ----------
    fit
        A fit of a binomial model.
    at, reference, percentiles, reference_percentile, lag, cumulative, areas, pooled, term, given
        As in :func:`relative_risk`.
    outcome
        Likewise.

    Returns
    -------
    Odds ratios, with the dimensions and attributes that :func:`relative_risk` gives.
    """
    return _on_link("logit", **locals())


def difference(
    fit: Fit,
    *,
    at: ArrayLike | None = None,
    reference: Reference = None,
    percentiles: ArrayLike | None = None,
    reference_percentile: float | None = None,
    lag: Lags = None,
    cumulative: bool = False,
    areas: Any = None,
    pooled: bool | None = None,
    term: str | None = None,
    given: Given = None,
    outcome: str | None = None,
) -> xr.DataArray:
    """Draws of the mean at each exposure less that at the reference, for an identity link.

    Parameters
    ----------
    fit
        A fit of a Gaussian model.
    at, reference, percentiles, reference_percentile, lag, cumulative, areas, pooled, term, given
        As in :func:`relative_risk`.
    outcome
        Likewise.

    Returns
    -------
    Differences in the outcome's units, with the dimensions and attributes that
    :func:`relative_risk` gives.
    """
    return _on_link("identity", **locals())


def _on_link(link: str, fit: Fit, **options: Any) -> xr.DataArray:
    surface = _chosen(fit, options)
    if (own := surface.link(fit)) != link:
        kind = f"A {surface.observations(fit).family}" if spec_of(fit.model).data else "This"
        raise ValueError(
            f"{kind} model has the {own} link, so it gives no {MEASURES[link].title.lower()}. "
            f"Use effects.{MEASURES[own].name}."
        )
    return contrast(fit, term=surface, **options)


def _chosen(fit: Fit, options: dict[str, Any]) -> Surface:
    """The surface that some options name. Those are taken out of them."""
    return surface_of(fit, *(options.pop(key, None) for key in ("term", "given", "outcome")))


def contrast(fit: Fit, *, on_grid: bool = False, **options: Any) -> xr.DataArray:
    """The effect in the measure of the fit's link. ``on_grid`` says that no user chose ``at``."""
    surface = _chosen(fit, options)
    measure = MEASURES[surface.link(fit)]

    def of_one(one: Surface, reference: Reference) -> xr.DataArray:
        return reading(fit, term=one, reference=reference, **options).draws(measure)

    with without_repeats():
        draws = for_each_level(surface, of_one, options.pop("reference", None))
    chosen = [] if isinstance(draws.attrs["reference"], str) else [draws.attrs["reference"]]
    if not on_grid and any(options.get(key) is not None for key in ("at", "percentiles")):
        chosen.extend(draws["exposure"].to_numpy().ravel())
    warn_if_beyond_a_level(fit, surface, np.array(chosen))
    return draws
