"""Hierarchical regressions with a linear effect of exposure (Zaccardi et al., appendix D)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from envepi import components
from envepi.bases import Basis, Design, Term, ns
from envepi.bases.trend import usual_df
from envepi.common.arguments import whole
from envepi.components.formula_terms import structured_terms
from envepi.components.own_covariates import own_covariates
from envepi.components.pooled_slopes import VAGUE, pooled_slopes
from envepi.components.shared_covariates import shared_covariates
from envepi.core.builders import builder, published
from envepi.core.spec import spec_of, storable
from envepi.core.time_splines import is_identified
from envepi.data import Panel
from envepi.models._checks import finish
from envepi.models._local import ZACCARDI, exposure_rows, local_part, slope_name, trends_of
from envepi.models._slope_designs import kind_named, slope_design
from envepi.priors import Prior
from envepi.priors.table import Priors

_PAPER = {
    **dict.fromkeys(["intercept", "area_terms.intercept", "area_terms.deviation"], VAGUE),
    "overdispersion.tau": Prior("Gamma", alpha=1, beta=2.1e-5),
}


@published(ZACCARDI)
@builder
def hierarchical_glm(
    panel: Panel,
    formula: str,
    *,
    exposure: str | Sequence[str],
    kind: str = "glmadj",
    trend: str | Mapping[str, str | None] | None = "auto",
    time_df: int | None = None,
    covariance: str = "diagonal",
    family: str = "poisson_lognormal",
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """A regression for each area, whose coefficients of exposure come from one distribution.

    For area ``i`` at time ``t``, with exposure ``x`` and the formula's covariates ``M``::

        y[t, i] ~ Poisson(μ[t, i])
        log μ[t, i] = log expected[t, i] + A[t, i]ᵀ a[i] + C[t, i]ᵀ c[i] + ε[t, i]
        a[i] ~ N(m, Σ),   ε ~ N(0, τ²)

    ``C`` holds an intercept, ``M`` and, except in Null, a natural spline of time.

    ================= ==========================================================================
    ``Null, GLMadj``  ``A = x``
    ``JDZ``           ``A = x − trend``; ``C`` has the trend in the place of one df of the spline
    ``Dummy``         ``A = x`` times an indicator of each season, from equinox to solstice
    ``Periodic``      ``A = x (1, cos, sin)``, with a period of a year
    ``GLMint``        ``A = x (1, M)``
    ``GLMint_smooth`` ``A = x (1, the trends of the formula's numeric columns)``
    ================= ==========================================================================

    ``m`` is ``slope.mean``, ``a − m`` is ``slope.deviation`` and ``τ`` is
    ``overdispersion.sigma``. ``c`` is ``intercept`` and ``beta.<term>``, plus each area's
    ``area_terms.intercept`` and ``area_terms.deviation``. One series has no deviations.
    :func:`envepi.effects.percent_change` gives the effect.

    Parameters
    ----------
    panel
        The outcome, exposures and covariates, by area and time.
    formula
        The outcome and the measured confounders, without the exposure; ``"deaths ~ 1"`` for none.
        Structured terms, as in :func:`glmm`, are added once for all areas, and are no part of
        ``M``. One that gives each area a level takes the place of ``area_terms.intercept``.
    exposure
        The column of the exposure ``x``, or a list of them. Then each has its own ``a``, named as
        in ``slope.pm25.mean``.
    kind
        One of the models in the table, in upper or lower case.
    trend
        Used by JDZ alone: the column of the exposure's trend. ``"auto"`` fits one trend in time
        to all areas, ``bases.exposure_trend(panel, exposure, space_df=1)``. For several exposures,
        give columns by exposure.
    time_df
        Of the spline of time: by default 8 a year, and 0 for none. Null has none in any case.
    covariance
        ``"full"`` gives ``Σ`` the paper's inverse-Wishart prior, as ``slope.covariance``.
        Laplace holds it at its mode, and NUTS needs the PyMC graph, which is slow. ``"diagonal"``
        has a ``slope.sigma`` for each column, and for Dummy also ``slope.area.effect``, a deviation
        that an area's seasons share. Where ``A`` has one column the two are the same model.
    family, expected, trials, subset, priors
        As in :func:`dlnm`.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` fits by importance sampling unless told otherwise.

    Examples
    --------
    A slope of PM2.5 for each of six simulated districts:

    >>> import envepi
    >>> from envepi import models, simulation
    >>> panel = simulation.districts(seed=1, areas=6, days=120).panel
    >>> model = models.hierarchical_glm(panel, "deaths ~ 1", exposure="pm25", expected="expected")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> fit.idata.posterior["slope.deviation"].sizes["area"]
    6
    """
    kind = kind_named(kind)
    if covariance not in ("diagonal", "full"):
        raise ValueError(f"There is no covariance {covariance!r}: use 'diagonal' or 'full'.")
    trends = trends_of(exposure, trend)
    if kind == "JDZ" and None in trends.values():
        raise ValueError("JDZ needs trend=, a column's name or 'auto'. For none, use 'GLMadj'.")
    removed = trends if kind == "JDZ" else dict.fromkeys(trends)
    options = {"family": family, "expected": expected, "trials": trials, "subset": subset}
    data = exposure_rows(panel, formula, removed, **options)
    measured = data.formula.design(panel.variables, data.rows, fixed_only=True)
    if not measured.intercept:
        raise ValueError(f"Each area has an intercept, so {formula!r} cannot drop it.")

    values = {name: local_part(data, name, own, space_df=1) for name, own in removed.items()}
    added = {}
    if spline := _time_spline(data, kind, time_df):
        added["time_spline"] = spline
    for name in values if kind == "JDZ" else ():
        level = panel.numeric(name)[data.rows] - values[name]
        label = "exposure_trend" if len(values) == 1 else storable(f"exposure_trend.{name}")
        added[label] = Term(level[:, None], (label,))
    if taken := added.keys() & measured.terms.keys():
        raise ValueError(f"The model makes its own term {min(taken)!r}. Rename that column.")
    confounders = Design(True, measured.terms | added)
    slopes = [slope_design(data, kind, name, x, measured) for name, x in values.items()]
    columns = {
        slope.exposure: Term(slope.matrix, tuple(f"{slope.exposure}[{k}]" for k in slope.labels))
        for slope in slopes
    }
    Design(True, confounders.terms | columns).check_rank(data.observed)

    with pm.Model() as model:
        several = len(panel.areas) > 1
        spec_of().priors.paper.update(_PAPER, beta=0.0 if several else VAGUE)
        eta = shared_covariates(data, confounders, priors)
        eta = sum(structured_terms(data, priors), start=eta)
        if several:
            eta += own_covariates(data, confounders, "the confounders", "area_terms", priors)
        for slope in slopes:
            name = slope_name(slope.exposure, values)
            eta += pooled_slopes(data, slope, name, full=covariance == "full", priors=priors)
        components.likelihood(data, eta, priors=priors)
    return finish(model, best_method="importance")


def _time_spline(data: components.Observations, kind: str, df: int | None) -> Term | None:
    if df is not None:
        df = whole(df, "time_df", 0)
    if kind == "Null":
        return None
    steps, places = np.unique(data.panel.step_index[data.rows], return_inverse=True)
    observed = np.unique(steps[places[data.observed]])
    basis = _time_basis(data.panel, steps, kind, df)
    if basis is not None and not is_identified(basis, observed):
        # Exposures go back much further than the outcomes, and took some of the knots.
        basis = _time_basis(data.panel, observed, kind, df)
    if basis is None:
        return None
    labels = tuple(f"time_spline[{k + 1}]" for k in range(basis.size))
    return Term(basis(steps)[places], labels)


def _time_basis(panel: Panel, steps: np.ndarray, kind: str, df: int | None) -> Basis | None:
    """A natural spline over these distinct steps, or None if it would have no column."""
    df = usual_df(panel, steps, 8) if df is None else df
    if (count := df - (kind == "JDZ")) < 1:
        return None
    if df > len(steps) - 2:
        raise ValueError(f"time_df={df} is too many for the {len(steps):,} times in use. Lower it.")
    return ns(df=count).fit(steps)
