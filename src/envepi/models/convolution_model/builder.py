"""The autoregressive convolution model (Fontanella, Ippoliti and Valentini)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from envepi import components
from envepi.bases import Basis
from envepi.common.messages import first_few
from envepi.components.monitor_arguments import by_name, likelihoods_of, names_of
from envepi.core.builders import builder, published
from envepi.core.spec import add_engine, spec_of
from envepi.data import Geography, Monitors, Panel
from envepi.models.convolution_model.effects.process import field_process
from envepi.models.convolution_model.engine import ConvolutionEngine
from envepi.models.convolution_model.health import health_stage
from envepi.priors.table import Priors

_CITATION = (
    "Fontanella L, Ippoliti L, Valentini P. A hierarchical Bayesian spatio-temporal model to "
    "estimate the short-term effects of air pollution on human health."
)


@published(_CITATION)
@builder
def convolution(
    panel: Panel,
    monitors: Monitors,
    *,
    outcomes: str | Sequence[str],
    pollutants: str | Sequence[str],
    lag: int | tuple[int, int] = 6,
    lag_basis: Basis | None = None,
    log: bool | str | Sequence[str] | Mapping[str, bool] = False,
    outcome_terms: str | Mapping[str, str] = "1",
    pollutant_terms: str | Mapping[str, str] = "1",
    spatial: str | None = "leroux",
    family: str | Mapping[str, str] = "poisson",
    expected: str | Mapping[str, str | None] | None = None,
    trials: str | Mapping[str, str | None] | None = None,
    area_terms: str | Mapping[str, str] = "1",
    site_terms: str | Mapping[str, str] = "1",
    subset: np.ndarray | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """Health in districts, regressed on latent pollution fields that monitors read at points.

    For pollutant ``j`` at point ``u``, and outcome ``k`` in district ``a``, with link ``g``::

        x[j, t](u) = z[t](u)ᵀ δ[j] + m[j](u) + φ[j, t](u) + noise
        φ[j, t](u) = ∫ κ[j](u − u') φ[j, t − 1](u') du' + v[j, t](u)
        κ(h) = ρ₁ exp(−hᵀ Σ⁻¹ h),   Cov(v(u), v(u')) = σ² exp(−|u − u'| / range)
        g(E y[k, t, a]) = log expected + w[t, a]ᵀ γ[k] + α[k, a]
                          + Σ_j Σ_l β[k, j, l] φ̄[j, t − l, a] + ν[k, t, a]

    ``φ̄`` is the mean of ``φ`` over a district. For ``pm10`` and ``deaths`` the names are:

    ============ ===========================================================================
    ``δ, m``     ``pm10.intercept``, ``pm10.beta.<term>``; ``pm10.level``
    ``φ, φ̄``     ``pm10.field`` (at the sites), ``pm10.exposure``
    ``κ``        ``pm10.persistence``, ``pm10.kernel.scale``, ``.stretch_east`` and
                 ``.stretch_northeast``; ``effects.kernel`` gives the paper's ``ρ₁, ρ₂, d, α``
    ``v``        ``pm10.innovation.sigma``, ``pm10.innovation.range``
    ``γ, α``     ``deaths.intercept``, ``deaths.beta.<term>``; ``deaths.area``
    ``β, ν``     ``deaths.pm10.coef`` (times the lag basis), ``deaths.innovation``
    ============ ===========================================================================

    ``envepi.fit`` samples the joint posterior. With ``method="cut"`` the outcomes do not inform
    the fields, whose uncertainty still reaches ``β``.

    Parameters
    ----------
    panel
        The districts, with polygons. They need hold no monitor.
    monitors
        The pollutants' readings, by site and time.
    outcomes, pollutants
        Columns of the panel and of the monitors.
    lag, lag_basis
        The last lag, or a pair (first, last); and a basis that smooths ``β`` over them, with its
        penalty if it has one. By default each lag has a free coefficient.
    log
        Whether to model the pollutants' logarithms: True or False for all, the name or names of
        those to take them of, or True or False by name.
    outcome_terms, pollutant_terms
        The right sides of formulas, for ``w`` and ``z``: for all, or by outcome or pollutant.
        They may hold ``lag(temp, 1)``, ``running_mean(temp, 2)``, and covariates of the areas or
        sites, such as altitude.
    area_terms, site_terms
        Likewise, terms whose coefficients vary between places about a shared one. The departures
        are ``deaths.by_place`` and ``pm10.by_place``.
    spatial
        The prior of ``ν`` on each day: ``"leroux"``, ``"car"``, ``"iid"``, or None for no ``ν``.
    family, subset
        As in :func:`envepi.components.observations`. ``family`` may be a mapping by outcome.
    expected
        The column of population or expected counts; or a mapping that gives every outcome its
        column, or None for no offset.
    trials
        The column of a binomial outcome's denominators, or those by outcome.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` samples with a Gibbs sampler of its own.
    """
    if isinstance(panel, Panel):
        panel._require_no_groups("models.convolution")
    if not isinstance(panel, Panel):
        raise TypeError(f"Expected an envepi.Panel, then Monitors; not {type(panel).__name__}.")
    names = names_of(outcomes, "outcomes")
    if both := [name for name in names_of(pollutants, "pollutants") if name in names]:
        raise ValueError(f"{first_few(both)} names an outcome and a pollutant: rename one.")
    options = zip(
        names,
        by_name(outcome_terms, names, "outcome_terms", "1"),
        by_name(area_terms, names, "area_terms", "1"),
        likelihoods_of(names, family, "poisson", expected, trials),
        strict=True,
    )
    shared: dict[str, Any] = {"lag": lag, "lag_basis": lag_basis, "spatial": spatial}
    shared |= {"subset": subset, "priors": priors}
    with pm.Model() as model:
        fields = components.convolution_fields(
            monitors,
            pollutants,
            areas=panel,
            log=log,
            terms=pollutant_terms,
            site_terms=site_terms,
            priors=priors,
        )
        stages = [
            health_stage(
                panel,
                name,
                fields,
                texts={"outcome_terms": terms, "area_terms": varying},
                **own,
                **shared,
            )
            for name, terms, varying, own in options
        ]
        add_engine(ConvolutionEngine(list(fields.values()), stages))
        spec_of().process = field_process(list(fields), with_outcomes=True)
    spec_of(model).priors.check()
    return model


@published(_CITATION)
@builder
def convolution_exposure(
    monitors: Monitors,
    *,
    pollutants: str | Sequence[str],
    areas: Panel | Geography | None = None,
    log: bool | str | Sequence[str] | Mapping[str, bool] = False,
    pollutant_terms: str | Mapping[str, str] = "1",
    site_terms: str | Mapping[str, str] = "1",
    priors: Priors = "default",
) -> pm.Model:
    """The exposure stage of :func:`convolution` alone.

    Parameters
    ----------
    monitors
        The pollutants' readings, by site and time.
    pollutants
        Columns of the monitors.
    areas
        A panel or a Geography, with polygons. ``effects.area_exposure`` then gives draws for them,
        which :func:`envepi.fit_pooled` carries into a DLNM.
    log, pollutant_terms, site_terms
        As in :func:`convolution`.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` samples with a Gibbs sampler of its own.
    """
    with pm.Model() as model:
        fields = components.convolution_fields(
            monitors,
            pollutants,
            areas=areas,
            log=log,
            terms=pollutant_terms,
            site_terms=site_terms,
            priors=priors,
        )
        add_engine(ConvolutionEngine(list(fields.values()), []))
        spec_of().process = field_process(list(fields))
    spec_of(model).priors.check()
    return model
