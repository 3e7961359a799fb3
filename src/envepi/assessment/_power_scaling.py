"""Sensitivity to the priors without a refit, by power-scaling (Kallioinen et al. 2024)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from envepi.assessment._declared import is_scalable, joint_log_prior, log_prior
from envepi.assessment._effect import Effect, chosen, flattened
from envepi.assessment._pointwise import over_units
from envepi.common.messages import first_few, warn
from envepi.core.linear_predictor import Draws
from envepi.core.measures import UNCONVERGED, checked, verdict
from envepi.core.posterior import THINNED
from envepi.core.spec import spec_of
from envepi.inference import Fit
from envepi.priors import Prior

_THRESHOLD = 0.05
_REFIT = "Fit with integrate=True or method='nuts', or refit with envepi.sensitivity."


def power_scaling(
    fit: Fit, effect: Effect | None = None, *, priors: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """How far an effect moves when a prior, or the likelihood, is raised to a power near 1.

    Each prior is scaled as it was declared; the densities of spatial effects and penalised
    coefficients given their hyperparameters are the model's structure, and are not scaled.

    Parameters
    ----------
    fit
        The fit whose draws are reweighted.
    effect
        A function of a fit, as in :func:`sensitivity`.
    priors
        Names from ``envepi.priors.describe(model)``. By default, all that are not fixed or flat.

    Returns
    -------
    A table with a line for each effect and prior, and one for ``all`` of those priors together.
    ``prior`` and ``likelihood`` are ArviZ's sensitivities, which matter from 0.05 up, and
    ``diagnosis`` reads the two in words.
    """
    draws = Draws(checked(fit))
    values = flattened(chosen(effect, fit.model)(_at_whole_draws(fit)))
    declared = _declared(fit, priors)
    held = [name for name in declared if name in draws and fit._held(draws[name])]
    if held:
        reason = (
            f"This fit holds {first_few(held)} at the mode, so its draws cannot show what their "
            f"priors do. {_REFIT}"
        )
        if priors is not None or len(held) == len(declared):
            raise ValueError(reason)
        warn(reason)
    varies = (values.max(("chain", "draw")) > values.min(("chain", "draw"))).to_numpy()
    if not varies.any():
        raise ValueError(
            "The effect is the same in every draw: it is fixed, or is a hyperparameter held at its "
            f"mode. {_REFIT}"
        )
    values = values.isel(effect=varies)

    densities = {n: log_prior(fit.model, n, p, draws) for n, p in declared.items() if n not in held}
    if len(densities) > 1 and not held:
        densities["all"] = joint_log_prior(fit.model, declared, draws)
    total = sum(
        sum(over_units(fit, rv.name, lambda block: block.values.sum(axis=0)))
        for rv in fit.model.observed_RVs
        if rv.name not in spec_of(fit.model).imposed
    )
    likelihood = _sensitivity(values, np.asarray(total))
    found = {name: _sensitivity(values, density) for name, density in densities.items()}
    found |= {name: np.full(len(likelihood), np.nan) for name in held}
    lines = {
        (label, name): (prior[k], likelihood[k], _diagnosis(prior[k], likelihood[k]))
        for k, label in enumerate(values.get_index("effect"))
        for name, prior in found.items()
    }
    index = pd.MultiIndex.from_tuples(lines, names=["effect", "scaled"])
    table = pd.DataFrame(list(lines.values()), index, ["prior", "likelihood", "diagnosis"])
    if not (converged := fit._converged_or_warn()):
        table["warning"] = UNCONVERGED
    table.attrs = verdict(converged)
    return table


def _at_whole_draws(fit: Fit) -> Fit:
    """The fit at the draws that hold every variable, which are those that can be weighted."""
    if THINNED not in fit.idata.children:
        return fit
    idata = fit.idata.copy()
    idata["posterior"] = xr.DataTree(fit._whole)
    return replace(fit, idata=idata)


def _declared(fit: Fit, names: str | Sequence[str] | None) -> dict[str, Prior]:
    entries = spec_of(fit.model).priors.entries
    scalable = {
        name: entry.setting
        for name, entry in entries.items()
        if isinstance(entry.setting, Prior) and is_scalable(entry.setting)
    }
    if not scalable:
        raise ValueError("The model has no prior from priors= that is neither fixed nor flat.")
    if names is None:
        return scalable
    found: dict[str, Prior] = {}
    for name in [names] if isinstance(names, str) else names:
        meant = [key for key in scalable if name == key or name in entries[key].other_names]
        if not meant:
            raise ValueError(
                f"There is no prior {name!r} to scale: it is unknown, fixed or flat. Choose among "
                f"{', '.join(scalable)}."
            )
        found |= {key: scalable[key] for key in meant}
    if not found:
        raise ValueError(f"priors is empty. Choose among {', '.join(scalable)}.")
    return found


def _sensitivity(values: xr.DataArray, log_density: np.ndarray) -> np.ndarray:
    # A power leaves a uniform density as it is, and ArviZ cannot smooth equal weights.
    if np.ptp(log_density) < 1e-10:
        return np.zeros(values.sizes["effect"])
    density = (("chain", "draw"), (log_density - log_density.mean()).reshape(values.shape[:2]))
    groups = {"posterior": values.to_dataset(name="x"), "log_prior": xr.Dataset({"x": density})}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated", FutureWarning)
        return az.psense(xr.DataTree.from_dict(groups), group="prior")["x"].to_numpy()


def _diagnosis(prior: float, likelihood: float) -> str:
    if np.isnan(prior):
        return "not assessed: held at its mode"
    if prior < _THRESHOLD:
        return "insensitive"
    if likelihood < _THRESHOLD:
        return "the prior decides: the data say little"
    return "prior and data may conflict"
