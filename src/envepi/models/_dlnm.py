"""The distributed lag non-linear model (Gasparrini, Armstrong and Kenward 2010)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from envepi import components
from envepi.bases import CrossBasis
from envepi.components.formula_terms import over_areas, terms_of
from envepi.components.spatial import kind_named
from envepi.core.builders import builder
from envepi.core.observations import as_list
from envepi.data import Panel
from envepi.models._checks import finish, for_each
from envepi.models.calendar_terms import strata_for
from envepi.priors.table import Priors


@builder
def dlnm(
    panel: Panel,
    formula: str,
    crossbasis: CrossBasis | Sequence[CrossBasis],
    *,
    spatial: str | None = "auto",
    design: str = "time_series",
    strata: str | Sequence[str] | None = None,
    penalize: bool | Mapping[str, bool] = True,
    ridge: bool | Mapping[str, bool] = False,
    family: str = "poisson",
    expected: str | None = None,
    trials: str | None = None,
    subset: np.ndarray | None = None,
    fine: Panel | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """A DLNM for one series or many, with a surface that all areas share.

    For area ``j`` at time ``t``, with link ``g``::

        g(E y[t, j]) = log expected[t, j] + z[t, j]ᵀ β + Σ s(x[t, j], ..., x[t − L, j]; θ) + u[j]

    ``β`` is ``intercept`` and ``beta.<term>``, each ``θ`` is ``<name>.coef`` for its cross-basis,
    and ``u`` is ``spatial.effect``. ``envepi.priors.describe(model)`` lists them with their priors.

    Parameters
    ----------
    panel
        The outcome, exposures and covariates, by area and time.
    formula
        The outcome and the covariates ``z``, as in ``"deaths ~ C(dow) + ns(t, df=98)"``. It may
        hold the structured terms of :func:`glmm`, such as ``rw1(t)``.
    crossbasis
        One cross-basis or a list.
    spatial
        The prior for ``u``: ``"iid"``, ``"icar"``, ``"bym"``, ``"bym2"``, ``"leroux"``, ``"car"``,
        or None for no area effect. ``"auto"`` is ``"iid"`` for many areas, and None for one or
        where the formula has an area effect of its own.
    design, strata
        ``"case_crossover"`` (the case time series design) gives an intercept to each combination
        of area and ``strata``, by default year, month and weekday, and conditions them away.
        They take the place of ``intercept`` and ``u``.
    penalize, ridge
        As in :func:`envepi.components.crossbasis`: for all cross-bases, or by their names.
    family, expected, trials, subset, fine
        As in :func:`envepi.components.observations`.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` fits by importance sampling unless told otherwise.

    Examples
    --------
    One curve for all the areas of a simulated city, and a level for each:

    >>> import envepi
    >>> from envepi import bases, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> fit.idata.posterior["spatial.effect"].dims
    ('chain', 'draw', 'area')
    """
    bases = as_list(crossbasis)
    data = components.observations(
        panel,
        formula,
        bases,
        family=family,
        expected=expected,
        trials=trials,
        subset=subset,
        fine=fine,
        strata=strata_for(design, strata, panel if fine is None else fine),
    )
    if spatial == "auto":
        wanted = (
            len(panel.areas) > 1 and data.strata is None and not over_areas(data.formula, panel)
        )
        spatial = "iid" if wanted else None
    if spatial is not None:
        _check_not_repeated(data, spatial)
    penalized = for_each(bases, penalize, True)
    ridged = for_each(bases, ridge, False)

    with pm.Model() as model:
        eta = components.covariates(data, priors=priors)
        for basis in bases:
            eta += components.crossbasis(
                data, basis, penalize=penalized[basis.name], ridge=ridged[basis.name], priors=priors
            )
        if spatial is not None:
            effect = components.spatial_effect(data, spatial, priors=priors)
            # PyTensor would walk through a NumPy index in Python.
            eta += effect[pt.constant(data.area_index)]
        components.likelihood(data, eta, priors=priors)
    return finish(model, best_method="importance")


def _check_not_repeated(data: components.Observations, spatial: str) -> None:
    """Refuse ``spatial=`` beside a term of the formula that has its name, or is the same effect."""
    for term in terms_of(data):
        if term.name == "spatial":
            raise ValueError(
                f"The formula has {term.label}, and spatial={spatial!r} would add a second effect "
                "of that name. Pass spatial=None or, to keep both, give the term another name=."
            )
        independent = term.function == "iid" and term.columns == [data.panel.area]
        if independent and kind_named(spatial) == "iid":
            raise ValueError(
                f"The formula's {term.label} and spatial={spatial!r} are the same effect. "
                "Remove one."
            )
