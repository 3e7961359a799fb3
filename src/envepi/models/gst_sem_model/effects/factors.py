"""The factors, their loadings, and which of their coefficients matter."""

import numpy as np
import pandas as pd
import xarray as xr

from envepi.common.messages import ConvergenceWarning, warn
from envepi.core.measures import UNCONVERGED, checked, verdict
from envepi.core.posterior import Posterior
from envepi.models.gst_sem_model.effects.fitted import fitted
from envepi.numerics.mixing import mixing

# A greater Monte Carlo error in an inclusion probability earns a warning.
_NOISY = 0.05
# Beyond this angle, in degrees, a draw's own axes are not those of the shocks.
_LOOSE = 20


def factor_loadings(fit: Posterior, *, of: str = "pollutant") -> xr.DataArray:
    """Draws of what a unit of each factor adds to each series, in the common frame.

    Parameters
    ----------
    fit
        A fit of ``models.gst_sem``.
    of
        Whose factors: ``"pollutant"`` or ``"outcome"``.

    Returns
    -------
    For ``of="pollutant"``, draws by shock, pollutant and site, in the pollutant's unit or its
    logarithm's. For ``"outcome"``, log relative risks by factor, outcome and area.
    """
    draws = fitted(fit)
    side = draws.side(of)
    series = draws.system.sides[side].series
    axes = {"factor": draws.factor_names(side)} if side else draws.shocks
    axes |= {of: series.names, "area" if side else "site": series.places}
    return draws.result(draws.loadings(side), "loading", axes)


def factor_series(fit: Posterior, *, of: str = "pollutant") -> xr.DataArray:
    """Draws of the pollutants' or the outcomes' factors by time, in the common frame.

    Parameters
    ----------
    fit
        A fit of ``models.gst_sem``.
    of
        Whose factors: ``"pollutant"`` or ``"outcome"``.

    Returns
    -------
    Draws by time and factor. The pollutants' factors lie along the dimension ``shock``.
    """
    draws = fitted(fit)
    side = draws.side(of)
    timeline = draws.system.timeline
    axes = {"factor": draws.factor_names(side)} if side else draws.shocks
    values = draws.factors(side)[:, ~timeline.lead]
    return draws.result(values, "factor_series", {"time": timeline.times} | axes)


def inclusion(fit: Posterior) -> pd.DataFrame:
    """The inclusion probability of every autoregression's coefficients under SSVS.

    Parameters
    ----------
    fit
        A fit of a model that has an autoregression with ``selection="ssvs"``.

    Returns
    -------
    A table in which a row is a ``term``, such as ``outcome_factors.input``, with its ``lag``, the
    factor that it moves (``to``) and the one that moves it (``from``). The columns are the
    coefficient's posterior ``mean``, its ``probability`` with that figure's Monte Carlo error
    ``mcse``, and whether it is in the ``median_model``: those more likely included than not.
    """
    posterior = checked(fit).idata["posterior"].to_dataset()
    tables = {}
    for name in map(str, posterior):
        term = name.removesuffix(".included")
        if term == name or not term.endswith((".ar", ".input")):
            continue
        draws = posterior[name].transpose("chain", "draw", ...)
        index = pd.MultiIndex.from_product([draws.get_index(dim) for dim in draws.dims[2:]])
        levels = [index.get_level_values(k) for k in (0, 1, -1)]
        values = draws.to_numpy().reshape(*draws.shape[:2], -1)
        chance = values.mean(axis=(0, 1))
        tables[term] = pd.DataFrame(
            {
                "mean": posterior[term].mean(["chain", "draw"]).to_numpy().ravel(),
                "probability": chance,
                "mcse": values.std(axis=(0, 1)) / np.sqrt(mixing(values)[1]),
                "median_model": chance > 0.5,
            },
            pd.MultiIndex.from_arrays(levels, names=["lag", "to", "from"]),
        )
    if not tables:
        raise ValueError("The model has no autoregression with selection='ssvs'.")
    table = pd.concat(tables, names=["term"]).sort_index()
    converged = fit._converged_or_warn()
    if converged and table["mcse"].max() > _NOISY:
        converged = False
        warn(
            f"Inclusion probabilities have Monte Carlo errors of up to {table['mcse'].max():.2f}, "
            "because the chains seldom change the factors' axes. Raise draws= or thin=.",
            ConvergenceWarning,
        )
    for name in (name for name in map(str, posterior) if name.endswith("factors.rotation")):
        cosines = np.diagonal(posterior[name].to_numpy(), axis1=2, axis2=3).clip(-1, 1)
        if (angle := np.degrees(np.median(np.arccos(cosines), axis=(0, 1)).max())) > _LOOSE:
            warn(
                f"The data leave the axes of the {name.partition('_')[0]} factors loose: a draw's "
                f"are typically {angle:.0f}° from the common frame. Read the probabilities by lag, "
                "not by factor. Impulse responses are not affected."
            )
    if not converged:
        table["warning"] = UNCONVERGED
    table.attrs = verdict(converged)
    return table
