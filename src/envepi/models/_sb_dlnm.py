"""The spatial Bayesian DLNM (Quijal-Zamorano et al. 2024)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from envepi import components
from envepi.bases import CrossBasis
from envepi.components.formula_terms import terms_of
from envepi.components.own_covariates import WINBUGS_VAGUE, area_formula
from envepi.core.builders import builder, published
from envepi.core.observations import as_list, without_unknown_levels
from envepi.core.own_effects import warn_if_also_in
from envepi.core.spec import spec_of, storable
from envepi.data import Panel
from envepi.models._checks import finish, for_each
from envepi.models.calendar_terms import strata_for, usual_terms
from envepi.priors.table import Priors

_CITATION = (
    "Quijal-Zamorano M, Martinez-Beneito MA, Ballester J, Marí-Dell'Olmo M (2024). Spatial "
    "Bayesian distributed lag non-linear models (SB-DLNM) for small-area exposure-lag-response "
    "epidemiological modelling. International Journal of Epidemiology 53(3), dyae061."
)


@published(_CITATION)
@builder
def sb_dlnm(
    panel: Panel,
    formula: str,
    crossbasis: CrossBasis | Sequence[CrossBasis],
    *,
    spatial: str | None = "leroux",
    design: str = "case_crossover",
    strata: str | Sequence[str] | None = None,
    area_terms: str | None = None,
    knots: str | None = None,
    modifiers: str | Sequence[str] = (),
    rho_per_coefficient: bool = False,
    vary: bool | Mapping[str, bool] = True,
    penalize: bool | Mapping[str, bool] = True,
    ridge: bool | Mapping[str, bool] = True,
    shapes: int = 12,
    family: str = "poisson",
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """A DLNM with a surface for each area, which borrows strength from its neighbours'.

    For day ``d`` in area ``a``, with ``W`` the cross-basis::

        y[d, a] ~ Poisson(λ[d, a])
        case-crossover: log λ[d, a] = α[stratum(d, a)] + Σ_c β[a, c] W[d, a, c]
        time series:    log λ[d, a] = α[a] + γ[a]ᵀ (weekday, trend, season) + Σ_c β[a, c] W[d, a, c]
        β[a, c] = μ[c] + σ[c] β*[a, c],   β*[·, c] ~ N(0, (ρ Λ + (1 − ρ) I)⁻¹)

    The paper's models 1 and 2 are the two designs with ``spatial=None``, where each ``β[a, c]``
    has its own prior; models 3 and 4 have ``spatial="leroux"``. The strata's ``α`` are conditioned
    away. For a cross-basis of ``tmean`` the names are:

    ============ ===========================================================================
    ``β, μ``     ``tmean.area_coef``, ``tmean.coef``
    ``σ β*``     ``spatial.deviation`` (with several that vary: ``spatial.tmean.deviation``)
    ``σ, ρ``     ``spatial.sigma``, ``spatial.rho``
    ``α[a], γ``  ``intercept`` + ``area_terms.intercept``; ``area_terms.mean`` + ``.deviation``
    ============ ===========================================================================

    Beside a ``spatial(...)`` term in the formula, which keeps the name ``spatial``, the surface's
    names start with ``spatial.tmean``. A term that gives each area a level takes the place of
    ``area_terms.intercept``.

    Parameters
    ----------
    panel
        The outcome, exposures and covariates, by area and time.
    formula
        The outcome, and any further covariates or structured terms, which all areas share.
        ``"deaths ~ 1"`` is the paper's model in either design.
    crossbasis
        One cross-basis or a list.
    spatial, knots, modifiers, rho_per_coefficient, shapes
        As in :func:`envepi.components.varying_crossbasis`.
    design, strata
        ``"case_crossover"``, with strata of area and by default year, month and weekday; or
        ``"time_series"``.
    area_terms
        For the time series, the right side of a formula whose coefficients are each area's own.
        By default weekday, a linear trend and a 4-df spline of the season in each year; for data
        that cover the whole year, weekday and a spline of time with 7 df a year. Their knots
        are at equal steps of the calendar, also where the areas cover unequal periods.
    vary
        By name, whether each cross-basis varies over areas. One that does not is common to all.
    penalize, ridge, family, expected, trials, subset, priors
        As in :func:`dlnm`. With ``ps`` or ``cr`` bases the surface is penalised.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` samples by NUTS unless told otherwise.

    Examples
    --------
    A curve for each area of a simulated city. Laplace gives a quick first look:

    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=6, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=2))
    >>> model = models.sb_dlnm(city.panel, "deaths ~ 1", heat)
    >>> fit = envepi.fit(model, "laplace", seed=1, progressbar=False)
    >>> effects.relative_risk(fit, percentiles=99, reference_percentile=50).dims
    ('chain', 'draw', 'area', 'percentile')
    """
    bases = as_list(crossbasis)
    strata = strata_for(design, strata, panel)
    if strata is not None and area_terms is not None:
        raise ValueError("area_terms= is for design='time_series'.")
    data = components.observations(
        panel,
        formula,
        bases,
        family=family,
        expected=expected,
        trials=trials,
        subset=subset,
        strata=strata,
    )
    varies, penalized, ridged = (
        for_each(bases, option, True) for option in (vary, penalize, ridge)
    )
    if not any(varies.values()):
        raise ValueError("No cross-basis varies over the areas: use models.dlnm.")
    if strata is None:
        area_terms = area_terms or usual_terms(data)
        own = area_formula(data, area_terms)
        data = without_unknown_levels(data, own)
        for basis in bases:
            warn_if_also_in(data, own, basis.exposure, "area_terms")
    alone = sum(varies.values()) == 1 and all(term.name != "spatial" for term in terms_of(data))

    with pm.Model() as model:
        spec_of().priors.paper = {"beta": WINBUGS_VAGUE, "intercept": WINBUGS_VAGUE}
        eta = components.covariates(data, priors=priors)
        if area_terms is not None:
            eta += components.area_covariates(data, area_terms, priors=priors)
        for basis in bases:
            smoothing = {"penalize": penalized[basis.name], "ridge": ridged[basis.name]}
            if not varies[basis.name]:
                eta += components.crossbasis(data, basis, priors=priors, **smoothing)
                continue
            eta += components.varying_crossbasis(
                data,
                basis,
                spatial,
                name="spatial" if alone else storable(f"spatial.{basis.name}"),
                knots=knots,
                modifiers=modifiers,
                rho_per_coefficient=rho_per_coefficient,
                penalize=smoothing["penalize"],
                ridge=smoothing["ridge"],
                shapes=shapes,
                priors=priors,
            )
        components.likelihood(data, eta, priors=priors)
    return finish(model, best_method="nuts")
