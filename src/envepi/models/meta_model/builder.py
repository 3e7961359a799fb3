"""Multivariate meta-regression (Gasparrini, Armstrong and Kenward 2012)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from envepi.components.coefficients import VAGUE, informed_coefficients
from envepi.components.declarations import positive, proportion
from envepi.components.spatial import areas_of, kind_named, layers
from envepi.components.variables import area_variable
from envepi.core.builders import builder, published
from envepi.core.designs import RowDesign
from envepi.core.estimates import Estimates
from envepi.core.hyperparameters import Parameter, Weight
from envepi.core.precisions import independent
from envepi.core.rows import show_in_words
from envepi.core.spec import add_engine, derive, dimension, spec_of
from envepi.core.terms import AREA, GaussianTerm
from envepi.data.columns import require
from envepi.data.labels import match, quoted
from envepi.models.meta_model.hierarchy import NOISE, OBSERVED, Hierarchy, Level, typical_root
from envepi.models.meta_model.marginal import MarginalEngine
from envepi.models.meta_model.predictors import Predictors
from envepi.models.meta_model.surface import PooledSurface
from envepi.priors import Prior
from envepi.priors.table import Priors

_CITATION = (
    "Gasparrini A, Armstrong B, Kenward MG (2012). Multivariate meta-analysis for non-linear and "
    "other multi-parameter associations. Statistics in Medicine 31(29), 3821–3839."
)
_COEFFICIENT = "coefficient"
_AXIS = "axis"
# The coefficients' default prior is this many times as wide as the estimates are large.
_WIDE = 10


@published(_CITATION)
@builder
def meta(
    estimates: Estimates,
    terms: str = "1",
    *,
    groups: str | None = None,
    spatial: str | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """Pool areas' first-stage estimates, and shrink each area's curve towards what is expected.

    For area ``i``, with the estimate ``y[i]``, its covariance ``S[i]`` and predictors ``x[i]``::

        y[i] ~ N(θ[i], S[i])
        θ[i] = μ + Bᵀ (x[i] − x̄) + R g[group(i)] + u[i],   u[i] ~ N(0, Ψ)

    ``R Rᵀ`` is a typical ``S``, and ``Ψ = R diag(σ) C diag(σ) Rᵀ`` for a correlation matrix ``C``.

    ========= ==================================================================================
    ``θ``     ``area_coef``
    ``μ, B``  ``intercept``, ``beta.<term>``
    ``Ψ``     ``between.covariance``, from ``between.sigma`` and ``between.dependence``
    ``g``     ``groups.deviation``, whose columns have the standard deviations ``groups.sigma``
    ========= ==================================================================================

    Parameters
    ----------
    estimates
        From :func:`envepi.first_stage`, or :class:`envepi.Estimates` of your own.
    terms
        The right side of a formula in the estimates' ``covariates``, as in ``"average + spread"``.
    groups
        The covariate that names a level above the areas, such as the country.
    spatial
        A kind of :func:`envepi.components.spatial_effect`. Then ``u[i]`` is ``R`` times
        ``spatial.deviation``, each of whose columns has that prior with its own ``spatial.sigma``.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` samples by NUTS.

    Examples
    --------
    The areas of a simulated city, fitted apart and then pooled:

    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=6, summers=2, deaths_per_day=300)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=2))
    >>> first = envepi.first_stage(city.panel, "deaths ~ C(dow)", heat, progressbar=False)
    >>> fit = envepi.fit(models.meta(first), seed=1, progressbar=False)
    >>> effects.relative_risk(fit, percentiles=99, reference_percentile=50).dims
    ('chain', 'draw', 'area', 'percentile')
    """
    if not isinstance(estimates, Estimates):
        raise TypeError(
            f"Expected the result of envepi.first_stage, or envepi.Estimates, not "
            f"{type(estimates).__name__}."
        )
    predictors = Predictors.of(estimates, terms)
    known = np.flatnonzero(estimates.known)
    size = estimates.coef.shape[1]
    dims = "area", _COEFFICIENT

    with pm.Model() as model:
        show_in_words(model)
        spec = spec_of()
        dimension("area", estimates.areas)
        for dim in (_COEFFICIENT, f"{_COEFFICIENT}.other", _AXIS):
            dimension(dim, range(1, size + 1))
        _declare_coefficients(estimates, predictors, priors)
        sigma, dependence = _between(size, priors) if spatial is None else (None, None)
        hierarchy = Hierarchy(
            estimates,
            predictors,
            typical_root(estimates),
            sigma,
            dependence,
            None if groups is None else _groups(estimates, groups, priors),
            None if spatial is None else _map(estimates, spatial, priors),
        )

        covariance = estimates.vcov[known]
        if spatial is None:
            between = dims[1], f"{_COEFFICIENT}.other"
            covariance = covariance + derive("between.covariance", hierarchy.between, between)
            pm.Normal(NOISE, dims=("area", _AXIS))
        pm.MvNormal(
            OBSERVED,
            hierarchy.means(model)[known],
            covariance,
            observed=estimates.coef[known],
            dims=(dimension("estimated_area", estimates.areas[known]), _COEFFICIENT),
        )
        derive("area_coef", hierarchy.area_coefficients, dims)

        spec.link = estimates.link
        spec.blocks.append(hierarchy)
        spec.integrated[OBSERVED] = hierarchy.pointwise
        spec.descriptions |= _in_words(estimates, terms, groups, spatial)
        if (curves := estimates._curves) is not None:
            spec.surfaces[curves[0].exposure] = PooledSurface.of(hierarchy, curves, groups)
        spec.priors.check()
        if spatial is None:
            add_engine(MarginalEngine(hierarchy))
    return model


def _declare_coefficients(estimates: Estimates, predictors: Predictors, priors: Priors) -> None:
    known = estimates.known
    variances = estimates.vcov[known].diagonal(axis1=1, axis2=2)
    squares = np.median(estimates.coef[known] ** 2 + variances, axis=0)
    white = np.linalg.inv(np.linalg.cholesky(estimates.vcov[known]))
    for name, columns in predictors.columns.items():
        x = columns[known]
        dims: tuple[str, ...] = (_COEFFICIENT,)
        meaning = "the pooled coefficients, at average predictors"
        if name in predictors.labels:
            dims = (dimension(f"{name}.column", predictors.labels[name]), *dims)
            meaning = f"how {name.removeprefix('beta.')} changes the coefficients"
        entry = spec_of().priors.choose(
            priors,
            {name: meaning},
            (name, Prior("ScaledNormal", sigma=_WIDE)),
            (name, VAGUE),
            groups=["beta"] * (name in predictors.labels),
        )
        # On these rows the estimates' errors are independent, with a variance of one.
        rows = (x[:, None, :, None] * white[:, :, None, :]).reshape(white[..., 0].size, -1)
        standardised = np.diag(np.kron((x**2).mean(axis=0), 1 / squares))
        design = RowDesign(rows, np.arange(len(rows)))
        informed_coefficients(1.0, entry, dims, design, standardised=standardised.copy)


def _sigma(priors: Priors, name: str, between: str) -> Parameter:
    meaning = f"standard deviations between {between}, in typical standard errors"
    return positive(priors, name, meaning, Prior("HalfCauchy", beta=1), (_AXIS,), lists=True)


def _between(size: int, priors: Priors) -> tuple[Parameter, Parameter | None]:
    sigma = _sigma(priors, "between.sigma", "areas")
    if size == 1:
        return sigma, None
    rows, columns = np.tril_indices(size, -1)
    pairs = dimension("pair", [f"{j + 1}, {i + 1}" for i, j in zip(rows, columns, strict=True)])
    # These make every correlation matrix equally likely (Lewandowski, Kurowicka and Joe 2009).
    shapes = (size - columns) / 2
    dependence = positive(
        priors,
        "between.dependence",
        "partial correlations between the axes, from 0 (for −1) to 1; 0.5 is independence",
        Prior("Beta", alpha=shapes, beta=shapes),
        (pairs,),
        upper=1,
        lists=True,
        start=0.5,
    )
    return sigma, dependence


def _groups(estimates: Estimates, column: str, priors: Priors) -> Level:
    require(column, estimates.covariates.columns)
    codes, levels = pd.factorize(estimates.covariates[column], sort=True)
    if (codes < 0).any():
        raise ValueError(f"{column!r} is missing for {quoted(estimates.areas[codes < 0])}.")
    count = len(np.unique(codes[estimates.known]))
    if not 1 < count < estimates.known.sum():
        raise ValueError(
            f"groups={column!r} needs two levels or more, and several areas in at least one."
        )

    dims = dimension("groups.level", np.asarray(levels)), _AXIS
    weights = (_sigma(priors, "groups.sigma", f"levels of {column}").weight(-2),)
    layer = GaussianTerm("groups.deviation", dims, AREA, independent(len(levels)), weights)
    return _level([layer], codes, estimates.known.sum() / count, estimates.coef.shape[1])


def _map(estimates: Estimates, spatial: str, priors: Priors) -> Level:
    kind = kind_named(spatial)
    if estimates.geography is None:
        raise ValueError(
            f"spatial={spatial!r} needs a map: give geography= to the Panel, or to the Estimates."
        )
    labels, adjacency = areas_of(estimates.geography, kind)

    def tau(suffix: str, what: str) -> Weight:
        return _sigma(priors, f"spatial.sigma{suffix}", f"areas' {what}effects").weight(-2)

    def share(symbol: str, meaning: str) -> tuple[Weight, Weight]:
        return proportion(priors, f"spatial.{symbol}", meaning, zero_allowed=symbol == "rho")

    dims = dimension("spatial.area", labels), _AXIS
    found = [
        GaussianTerm(f"spatial.{name.replace('effect', 'deviation')}", dims, AREA, *rest)
        for name, rest in layers(kind, adjacency, True, tau, share).items()
    ]
    spec_of().structured.update(layer.name for layer in found)
    information = estimates.known.sum() / len(labels)
    return _level(found, match(estimates.areas, labels), information, estimates.coef.shape[1])


def _level(found: list[GaussianTerm], index: np.ndarray, information: float, size: int) -> Level:
    """Add the layers' variables, given the information about each of a level's columns."""
    design = RowDesign(np.eye(size), np.arange(size))
    whole = tuple(replace(layer, design=design) for layer in found)
    for layer in whole:
        area_variable(layer, information * size)
    return Level(whole, index)


def _in_words(
    estimates: Estimates, terms: str, groups: str | None, spatial: str | None
) -> dict[str, str]:
    head, _, *rest = repr(estimates).removeprefix("Estimates: ").split("\n  ")
    between = "an unstructured covariance" if spatial is None else f"the {spatial} prior"
    above = "" if groups is None else f", within levels of {groups}"
    return {
        "Estimates": " ".join([f"{head}.", *rest]),
        "Predictors": terms,
        "Areas": f"Their true coefficients vary with {between}{above}.",
    }
