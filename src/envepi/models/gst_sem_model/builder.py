"""The generalised spatio-temporal structural equation model (Gamerman et al. 2022)."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
from scipy import sparse

from envepi.common.arguments import whole
from envepi.common.messages import first_few
from envepi.components import loadings
from envepi.components.monitor_arguments import (
    by_name,
    likelihoods_of,
    logs_of,
    names_of,
    require_monitors,
)
from envepi.components.spatial_fields import Areas, Points
from envepi.components.var import autoregression
from envepi.core.builders import builder, published
from envepi.core.family_names import family_named
from envepi.core.spec import add_engine, dimension, spec_of, storable
from envepi.core.time_axis import Timeline, times_at
from envepi.data import Monitors, Panel
from envepi.models.gst_sem_model import series
from envepi.models.gst_sem_model._pilot import pilot_factors
from envepi.models.gst_sem_model.effects.process import factor_process
from envepi.models.gst_sem_model.engine import FactorEngine
from envepi.models.gst_sem_model.system import READINGS, System, measure_counts, measure_readings
from envepi.priors.table import Priors

# A break of up to this many steps is bridged by the factors' own dynamics.
_BRIDGED = 14

_CITATION = (
    "Gamerman D, Ippoliti L, Valentini P (2022). A dynamic structural equation approach to "
    "estimate the short-term effects of air pollution on human health. Journal of the Royal "
    "Statistical Society C, doi:10.1111/rssc.12584."
)


@published(_CITATION)
@builder
def gst_sem(
    panel: Panel | None,
    monitors: Monitors,
    *,
    outcomes: str | Sequence[str] = (),
    pollutants: str | Sequence[str],
    log: bool | str | Sequence[str] | Mapping[str, bool] = False,
    outcome_terms: str | Mapping[str, str] = "1",
    pollutant_terms: str = "1",
    outcome_factors: int = 1,
    pollutant_factors: int = 1,
    outcome_lags: int = 4,
    pollutant_lags: int = 4,
    effect_lags: int = 4,
    contemporaneous: bool = True,
    outcome_diagonal: bool = False,
    pollutant_diagonal: bool = False,
    selection: str = "ssvs",
    structure: str = "full",
    spatial: str = "car",
    expected: str | Mapping[str, str | None] | None = None,
    family: str | Mapping[str, str] = "poisson_lognormal",
    trials: str | Mapping[str, str | None] | None = None,
    subset: np.ndarray | None = None,
    priors: Priors = "default",
) -> pm.Model:
    """Many pollutants at monitors and many outcomes in areas, linked through a few factors.

    For outcome ``k`` in area ``s``, and pollutant ``l`` at site ``u``::

        y_k(s, t) ~ Poisson(E_k(s, t) exp(z(s, t)ᵀ β_k(s) + h_k(s)ᵀ f_y(t) + ε))
        x_l(u, t) ~ N(z(u, t)ᵀ β_l(u) + h_l(u)ᵀ f_x(t), σ_l(u)²)
        f_x(t) = Σ_{i=1..s} D_i f_x(t − i) + v_x(t)
        f_y(t) = Σ_{i=1..p} B_i f_y(t − i) + Σ_{i=0..q} C_i f_x(t − i) + v_y(t),   v ~ N(0, I)

    With one factor on each side this is the paper's common-factor model.

    ============= ==========================================================================
    ``f_x, f_y``  ``pollutant_factors``, ``outcome_factors``
    ``h_l, h_k``  ``pollutant_loadings``, ``outcome_loadings``
    ``D, B, C``   ``pollutant_factors.ar``, ``outcome_factors.ar``, ``outcome_factors.input``
    ``β``         ``<column>.intercept`` and ``<column>.beta``
    ``σ, sd(ε)``  ``<pollutant>.sigma``, ``<outcome>.overdispersion.sigma``
    ============= ==========================================================================

    Parameters
    ----------
    panel
        The counts, whose times are the model's. Readings in their short gaps, and in the steps
        before them that the lags reach, are used too. None fits the pollutants alone.
    monitors
        The pollutants' readings, by site and time.
    outcomes, pollutants
        Columns of the panel and of the monitors.
    log
        Whether to model the pollutants' logarithms: True or False for all, the name or names of
        those to take them of, or True or False by name.
    outcome_terms, pollutant_terms
        The right side of a formula for ``z``, whose coefficients are each series' own; for the
        outcomes, also those by outcome. It may hold ``lag(temp, 1)``, and ``running_mean(temp, 2)``
        for the mean over lags 0 to 2. Covariates of the places, such as altitude, explain the
        series' levels, through ``<column>.intercept.beta``.
    outcome_factors, pollutant_factors
        The paper's ``m`` and ``r``. Choose them with :func:`envepi.compare`.
    outcome_lags, pollutant_lags, effect_lags
        ``p``, ``s`` and ``q``.
    contemporaneous
        Whether to include ``C_0``.
    outcome_diagonal, pollutant_diagonal
        Whether each ``B_i``, or each ``D_i``, is diagonal.
    selection
        The prior of ``B``, ``C`` and ``D``, as in :func:`envepi.components.sparse_coefficients`.
    structure
        How the variables' loadings go together, as in :func:`envepi.components.point_loadings`.
    spatial
        ``"car"`` smooths the outcomes' loadings over the map; ``"iid"`` needs no map.
    expected
        The column of population or expected counts; or a mapping that gives every outcome its
        column, or None for no offset.
    family
        ``"poisson_lognormal"``, which is the paper's; ``"poisson"``, ``"negative_binomial"`` or
        ``"binomial"``; or those by outcome.
    trials
        The column of a binomial outcome's denominators, or those by outcome.
    subset
        A mask over ``panel.frame``: the rows whose outcomes to model.
    priors
        ``"default"``, ``"paper"``, a mapping from name to a prior or a number, or a ``PriorSet``.

    Returns
    -------
    A PyMC model, which :func:`envepi.fit` samples with a Gibbs sampler of its own.
    """
    require_monitors(monitors)
    outcomes = names_of(outcomes, "outcomes", optional=True)
    pollutants = names_of(pollutants, "pollutants")
    _check_sides(panel, outcomes, pollutants)
    if panel is None and (outcome_terms != "1" or expected or trials or subset is not None):
        raise ValueError(
            "outcome_terms=, expected=, trials= and subset= need a panel and its outcomes."
        )
    logged = logs_of(log, pollutants)
    likelihoods = likelihoods_of(outcomes, family, "poisson_lognormal", expected, trials)
    for each in likelihoods:
        _check_family(each["family"])
    texts = dict(zip(outcomes, by_name(outcome_terms, outcomes, "outcome_terms", "1"), strict=True))
    r = whole(pollutant_factors, "pollutant_factors", 1)
    m = whole(outcome_factors, "outcome_factors", 1)
    s = whole(pollutant_lags, "pollutant_lags", 0)
    p = whole(outcome_lags, "outcome_lags", 0)
    q = range(0 if contemporaneous else 1, whole(effect_lags, "effect_lags", 0) + 1)
    if not q:
        raise ValueError("With contemporaneous=False, effect_lags must be 1 or more.")

    reach = s if panel is None else max(s, p, q[-1])
    times_of = partial(times_at, monitors, panel=panel)
    timeline = Timeline.in_runs(monitors.steps(panel), times_of, _BRIDGED, reach)
    x, notes = series.readings(monitors, panel, timeline, pollutants, logged, pollutant_terms)
    rough_x = pilot_factors("pollutant_factors", x, r, timeline.lead, s)
    with pm.Model() as model:
        f_x = autoregression.declare(
            *(
                "pollutant_factors",
                timeline.labels,
                r,
                timeline.lead,
                None,
                (rough_x, None),
                priors,
            ),
            lags=s,
            span=range(0),
            diagonal=pollutant_diagonal,
            selection=selection,
        )
        dims = dimension("pollutant", pollutants), dimension("site", monitors.sites)
        sites = Points(monitors.coordinates)
        h_x = loadings.declare(
            "pollutant_loadings", sites, dims, r, structure, 0.5 * x.units, priors
        )
        readings = measure_readings(x, f_x, h_x, rough_x, priors)
        counts = None
        if panel is not None:
            areas = _areas(panel, spatial)
            y, data = series.counts(panel, timeline, texts, likelihoods, subset)
            rough_y = pilot_factors("outcome_factors", y, m, timeline.lead, p, rough_x, q)
            f_y = autoregression.declare(
                *("outcome_factors", timeline.labels, m, timeline.lead, model[f_x.name]),
                *((rough_y, rough_x), priors),
                lags=p,
                span=q,
                diagonal=outcome_diagonal,
                selection=selection,
            )
            dims = dimension("outcome", outcomes), dimension("area", panel.areas)
            h_y = loadings.declare("outcome_loadings", areas, dims, m, structure, 0.1, priors)
            counts = measure_counts(y, data, timeline, f_y, h_y, rough_y, priors)
        system = System(monitors, panel, timeline, logged, readings, counts, tuple(notes))
        add_engine(FactorEngine(system))
        spec_of().process = factor_process(pollutants)
    spec_of(model).priors.check()
    return model


def _check_sides(panel: Panel | None, outcomes: list[str], pollutants: list[str]) -> None:
    if isinstance(panel, Panel):
        panel._require_no_groups("models.gst_sem")
    if panel is not None and not isinstance(panel, Panel):
        raise TypeError(
            f"Expected an envepi.Panel, or None for pollutants alone, not {type(panel).__name__}."
        )
    if (panel is None) != (not outcomes):
        raise ValueError("Give both a panel and its outcomes=, or for pollutants alone neither.")
    names = [storable(name) for name in (*outcomes, *pollutants)]
    taken = [READINGS, "time", "site", "area", "outcome", "pollutant", "reading", "row"]
    if twice := [name for name in names if names.count(name) > 1 or name in taken]:
        raise ValueError(
            f"Each outcome and pollutant needs a name of its own, other than {first_few(taken, 9)}"
            f": see {twice[0]!r}."
        )


def _check_family(name: str) -> None:
    if family_named(name).link == "identity" or family_named(name).inflated:
        raise ValueError(
            f"The outcomes are counts: family is 'poisson_lognormal', 'poisson', "
            f"'negative_binomial' or 'binomial', not {name!r}."
        )


def _areas(panel: Panel, spatial: str) -> Areas:
    if spatial not in ("car", "iid"):
        raise ValueError(f"spatial is 'car' or 'iid' here, not {spatial!r}.")
    count = len(panel.areas)
    if spatial == "iid" or count == 1:
        return Areas(sparse.csr_array((count, count)))
    if panel.geography is None:
        raise ValueError("spatial='car' needs a map. Give the Panel geography=, or use 'iid'.")
    return Areas(panel.geography.adjacency)
