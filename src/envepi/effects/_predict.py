"""The expected outcome at rows of the panel."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from envepi.common.messages import DataWarning, ExtrapolationWarning, warn
from envepi.components import Observations
from envepi.components.monitor_arguments import one_column
from envepi.core.designs import chunks
from envepi.core.latent import NotLatentGaussian, latent_model
from envepi.core.linear_predictor import Predictor
from envepi.core.measures import checked, verdict
from envepi.core.spec import spec_of
from envepi.data.columns import require_order
from envepi.effects.curves import curves_of
from envepi.inference import Fit

# Numbers in an array of some rows by all draws.
_BUDGET = 2**20


def predict(
    fit: Fit, rows: ArrayLike | str | None = None, *, outcome: str | None = None
) -> xr.DataArray:
    """Draws of the expected outcome at rows of the panel.

    This is the mean, with its offset or number of trials: it leaves out the noise around it.
    Under strata it is given the observed total of the row's stratum: that total times the row's
    rate, over the sum of the rates of the stratum's rows with an outcome.

    Parameters
    ----------
    fit
        A fit of a model whose outcome comes from ``components.likelihood``.
    rows
        A mask over ``panel.frame``, positions in it, or ``"all"`` for every row that has the
        covariates and history that the model needs. By default, those of them whose outcome is
        missing. The result takes 8 bytes for each draw and row.
    outcome
        The outcome, if the model has several.

    Returns
    -------
    Draws with dimensions chain, draw and row. A row is labelled by its position in ``panel.frame``,
    and has any time, area and group as coordinates.

    Examples
    --------
    The expected deaths on three days, in one area of a simulated city:

    >>> import envepi
    >>> from envepi import bases, effects, models, simulation
    >>> city = simulation.city(seed=1, areas=4, summers=2, deaths_per_day=40)
    >>> heat = bases.CrossBasis("tmean", lag=7, exposure_basis=bases.ns(df=3))
    >>> model = models.dlnm(city.panel, "deaths ~ C(dow)", heat, expected="population")
    >>> fit = envepi.fit(model, seed=1, progressbar=False)
    >>> dict(effects.predict(fit, rows=[30, 31, 32]).sizes)
    {'chain': 1, 'draw': 2000, 'row': 3}
    """
    predictor = predictor_of(checked(fit), outcome)
    posterior = fit._whole
    data = predictor.outcome.data
    places = _places(data, rows)
    panel = data.panel
    chosen = data.rows[places]
    if (days := predictor.outcome.fine) is None:
        _warn_if_extrapolated(fit, data, chosen)
    else:
        _warn_if_extrapolated(fit, days, days.rows[days._days_of(places)[0]])

    batch = posterior.sizes["chain"], posterior.sizes["draw"]
    mean = np.empty((*batch, len(places)))
    step = max(1, _BUDGET // (batch[0] * batch[1]))
    for part in chunks(len(places), step):
        expected = data._family.mean(predictor.at(places[part]), predictor.phi)
        mean[..., part] = expected.T.reshape(*batch, -1)
    if data._stratum is not None:
        _condition(mean, data, predictor, places, step)
    if data.link == "logit" and data._size_column is not None:
        mean *= panel.numeric(data._size_column)[chosen]

    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    labels = {}
    if panel.time is not None:
        labels["time"] = ("row", pd.Index(panel.frame[panel.time])[chosen])
    if panel.area is not None:
        labels["area"] = ("row", np.asarray(panel.areas)[panel.area_index[chosen]])
    if panel.group is not None:
        labels["group"] = ("row", np.asarray(panel.groups)[panel.group_index[chosen]])
    attrs = {
        "measure": "expected",
        "outcome": data.formula.outcome,
        **verdict(fit._converged_or_warn()),
    }
    dims = ("chain", "draw", "row")
    return xr.DataArray(mean, {**coords, "row": chosen, **labels}, dims, "expected", attrs)


def predictor_of(fit: Fit, outcome: str | None = None) -> Predictor:
    """An outcome's linear predictor, if it can be had for a few rows without the graph."""
    outcomes = {own.data.formula.outcome: own for own in spec_of(fit.model).outcomes}
    if outcomes:
        outcome = one_column(outcome, list(outcomes), "outcome", "outcome")
    if outcome not in outcomes or not Predictor(fit, outcomes[outcome]).by_rows:
        try:
            # This gives the reason. A loaded fit without its graph says how to get it.
            latent_model(fit.model)
        except NotLatentGaussian as reason:
            raise ValueError(
                f"predict cannot read this model, because {reason}. Use "
                "pm.sample_posterior_predictive."
            ) from None
    return Predictor(fit, outcomes[str(outcome)])


def _places(data: Observations, rows: ArrayLike | str | None) -> np.ndarray:
    """The positions among the model's rows of those asked for."""
    if rows is None:
        if data._recorded.all() and f"have no {data.formula.outcome}" in data.dropped:
            raise ValueError(
                f"The rows that lack {data.formula.outcome!r} have a level of a factor that no "
                "other row has, so it has no coefficient. Use a smooth term in the factor's place."
            )
        if data._recorded.all():
            raise ValueError(
                f"No usable row lacks {data.formula.outcome!r}. Choose rows with rows=: a mask "
                "over panel.frame, positions in it, or 'all'."
            )
        return np.flatnonzero(~data._recorded)
    if isinstance(rows, str) and rows == "all":
        return np.arange(len(data.rows))
    wanted = np.atleast_1d(rows)
    size = len(data.panel)
    if wanted.dtype == bool and wanted.shape == (size,):
        require_order(rows, "rows")
        wanted = np.flatnonzero(wanted)
    if wanted.size == 0:
        raise ValueError("rows selects no row.")
    if wanted.dtype.kind not in "iu" or wanted.ndim > 1 or wanted.min() < 0 or wanted.max() >= size:
        raise ValueError(
            f"rows must be 'all', True or False for each of panel.frame's {size:,} rows, or "
            f"positions from 0 to {size - 1:,}."
        )
    if (unusable := ~np.isin(wanted, data.rows)).any():
        raise ValueError(
            f"The model cannot predict {data.panel.describe_rows(wanted[unusable])}. {data} "
            "Choose among fit.observations.rows."
        )
    return np.searchsorted(data.rows, wanted)


def _condition(
    rates: np.ndarray, data: Observations, predictor: Predictor, places: np.ndarray, step: int
) -> None:
    """Scale rates, in place, by the level that makes each stratum's add up to its total."""
    assert data._stratum is not None
    wanted, own = np.unique(data._stratum[places], return_inverse=True)
    members = np.flatnonzero(data._recorded & np.isin(data._stratum, wanted))
    strata = np.searchsorted(wanted, data._stratum[members])
    y = data.panel.counts(data.formula.outcome)[data.rows[members]]
    totals = np.bincount(strata, y, len(wanted))
    sums = np.zeros((len(wanted), rates[..., 0].size))
    for part in chunks(len(members), step):
        present, index = np.unique(strata[part], return_inverse=True)
        add = sparse.csc_array((np.ones(len(index)), index, np.arange(len(index) + 1)))
        sums[present] += add @ np.exp(predictor.at(members[part]))
    if (empty := ~np.isin(np.arange(len(wanted)), strata)).any():
        sums[empty] = np.nan
        warn(
            f"The predictions for {data.panel.describe_rows(data.rows[places[empty[own]]])} are "
            f"NaN: no row of their strata has {data.formula.outcome!r}, so the level is unknown.",
            DataWarning,
        )
    for part in chunks(len(places), step):
        rates[..., part] *= (totals[own[part]] / sums[own[part]].T).reshape(*rates.shape[:2], -1)


def _warn_if_extrapolated(fit: Fit, data: Observations, chosen: np.ndarray) -> None:
    for surface in fit._surfaces.values():
        limits = np.empty((len(data.panel), 2))
        for curve in curves_of(fit, surface):
            limits[data.panel._rows_of(curve.position)] = curve.limits
        history = data.panel.history(surface.exposure, surface.lags)[chosen]
        (low, high) = limits[chosen].T
        if (outside := (history.min(axis=1) < low) | (history.max(axis=1) > high)).any():
            span = f"from {low[0]:g} to {high[0]:g}"
            warn(
                f"The model was fitted on {surface.exposure} "
                f"{'within a range in each area' if surface.by_area else span}. The "
                f"predictions for {data.panel.describe_rows(chosen[outside])} rest on exposures "
                "outside that range.",
                ExtrapolationWarning,
            )

    for column in dict.fromkeys(spec_of(fit.model).smooths.values()):
        values = data.panel.numeric(column)
        fitted = values[data.rows[data._recorded]]
        if (outside := (values[chosen] < fitted.min()) | (values[chosen] > fitted.max())).any():
            warn(
                f"s({column}) was fitted from {fitted.min():g} to {fitted.max():g}. The "
                f"predictions for {data.panel.describe_rows(chosen[outside])} rest on values "
                "outside that range.",
                ExtrapolationWarning,
            )
