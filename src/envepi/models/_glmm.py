"""The generalised linear mixed model: covariates and structured terms, and no cross-basis."""

import numpy as np
import pymc as pm

from envepi import components
from envepi.core.builders import builder
from envepi.data import Panel
from envepi.models._checks import finish
from envepi.priors.table import Priors


@builder
def glmm(
    panel: Panel,
    formula: str,
    *,
    family: str = "poisson",
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """A regression with random levels, walks, penalised splines and maps, as in disease mapping.

    For row ``i``, with link ``g``::

        g(E y[i]) = log expected[i] + z[i]ᵀ β + Σ f[i]

    ``β`` is ``intercept`` and ``beta.<term>``. Each ``f`` is one of the formula's structured terms:

    ================================ ===========================================================
    ``iid(g)`` or ``(1 | g)``        a level for each group
    ``rw1(x)``, ``rw2(x)``           a random walk along ``x``; ``cyclic=True`` joins its ends
    ``ar1(x)``                       a stationary autoregression
    ``s(x, df=10)``                  a penalised spline
    ``spatial(kind)``                a map; with ``ar1=True``, one that persists from time to time
    ``interaction(kind)``            Knorr-Held's space-time interactions
    ================================ ===========================================================

    ``by=`` gives each level of a column its own copy of a term. A term's priors are named after
    it, as ``rw1.month.sigma``, unless it has a ``name=``. The model holds what the formula says
    and no more: without ``spatial(...)`` or ``iid(...)`` it has no area effect.

    Parameters
    ----------
    panel
        The outcome and covariates, by area and time. ``Panel(frame, time=None, area=...)`` is a
        single map.
    formula
        The outcome, covariates and structured terms, as in ``"cases ~ pm10 + spatial('bym2')"``.
    family, expected, trials, subset
        As in :func:`envepi.components.observations`.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` fits by importance sampling unless told otherwise.

    Examples
    --------
    A map of risk over simulated districts, adjusted for PM2.5:

    >>> import envepi
    >>> from envepi import models, simulation
    >>> panel = simulation.districts(seed=1, areas=9, days=30).panel
    >>> model = models.glmm(panel, "deaths ~ pm25 + spatial('leroux')", expected="expected")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> fit.idata.posterior["spatial.effect"].dims
    ('chain', 'draw', 'area')
    """
    data = components.observations(
        panel, formula, family=family, expected=expected, trials=trials, subset=subset
    )
    with pm.Model() as model:
        components.likelihood(data, components.covariates(data, priors=priors), priors=priors)
    if not model.free_RVs:
        raise ValueError(f"{formula!r} leaves nothing to estimate. Add an intercept or a term.")
    return finish(model, best_method="importance")
