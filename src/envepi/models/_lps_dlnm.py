"""The DLNM with Laplacian-P-splines (Rutten et al.)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from envepi.bases import CrossBasis, Formula
from envepi.components.formula_terms import over_areas
from envepi.core.builders import builder, published
from envepi.core.observations import as_list
from envepi.data import Panel
from envepi.models._checks import for_each
from envepi.models._dlnm import dlnm
from envepi.priors.table import Priors

_CITATION = (
    "Rutten S, Sumalinab B, Gressani O, Neyens T, Duarte E, Hens N, Faes C. Distributed lag "
    "non-linear models with Laplacian-P-splines for analysis of spatially structured time series."
)


@published(_CITATION)
@builder
def lps_dlnm(
    panel: Panel,
    formula: str,
    crossbasis: CrossBasis | Sequence[CrossBasis],
    *,
    spatial: str | None = "auto",
    design: str = "time_series",
    strata: str | Sequence[str] | None = None,
    ridge: bool | Mapping[str, bool] = True,
    family: str = "poisson",
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    fine: Panel | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """A penalised DLNM with a spatially structured area effect.

    ::

        y[t, j] ~ Poisson(μ[t, j])
        log μ[t, j] = log expected[t, j] + z[t, j]ᵀ β + w[t, j]ᵀ θ + u[j]
        θ ~ N(0, P⁻¹),  P = λ_x (S_x ⊗ I) + λ_l (I ⊗ S_l) + λ_r (I ⊗ diag(0², 1², ...))
        u ~ N(0, [τ (ρ Λ + (1 − ρ) I)]⁻¹)

    ``w`` is a row of the cross-basis, ``S_x`` and ``S_l`` are its bases' roughness penalties, and
    ``Λ`` is the map's graph Laplacian. For a cross-basis of ``tmean`` the names are:

    ================= =========================================================================
    ``β``             ``intercept``, ``beta.<term>``
    ``θ``             ``tmean.coef``
    ``λ_x, λ_l, λ_r`` ``tmean.lambda_exposure``, ``tmean.lambda_lag``, ``tmean.lambda_ridge``
    ``u, τ, ρ``       ``spatial.effect``, ``spatial.tau``, ``spatial.rho``
    ================= =========================================================================

    Parameters
    ----------
    panel, formula, design, strata, family, expected, trials, subset, fine, priors
        As in :func:`dlnm`.
    crossbasis
        One cross-basis or a list. The axes with ``ps``, ``cr`` or ``cc`` bases are penalised.
    spatial
        As in :func:`dlnm`, except that for a time series ``"auto"`` is ``"leroux"`` where the panel
        has a map, and the formula no area effect.
    ridge
        Whether to shrink the effect towards none at long lags: for all cross-bases, or by their
        names.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` fits by importance sampling unless told otherwise.

    Examples
    --------
    In a simulated city, the data choose how smooth the surface is:

    >>> import envepi
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=6, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis(
    ...     "tmean", lag=7, exposure_basis=bases.ps(df=6), lag_basis=bases.ps(df=5)
    ... )
    >>> model = models.lps_dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> sorted(name for name in fit.idata.posterior if "lambda" in name)
    ['tmean.lambda_exposure', 'tmean.lambda_lag', 'tmean.lambda_ridge']
    """
    bases = as_list(crossbasis)
    if (
        spatial == "auto"
        and design == "time_series"
        and getattr(panel, "geography", None) is not None
        and not over_areas(Formula(formula), panel)
    ):
        spatial = "leroux"
    return dlnm(
        panel,
        formula,
        bases,
        spatial=spatial,
        design=design,
        strata=strata,
        ridge=for_each(bases, ridge, True),
        family=family,
        expected=expected,
        trials=trials,
        subset=subset,
        fine=fine,
        priors=priors,
    )
