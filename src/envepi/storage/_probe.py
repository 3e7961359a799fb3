"""Numbers that a model gives at one draw, by which it is known again."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.utils import replace_rvs_by_values

from envepi.core.latent import LatentModel, NotLatentGaussian, latent_model
from envepi.core.linear_predictor import SumOfTerms
from envepi.core.posterior import whole_draws
from envepi.core.terms import UNREACHED

_ROWS = 256


def write_probe(model: pm.Model, idata: xr.DataTree) -> dict[str, Any]:
    """The linear predictor and the terms' priors or, where only the graph knows, the density."""
    try:
        rows = len(latent_model(model).data.rows)
    except NotLatentGaussian:
        probe: dict[str, Any] = {"places": None}
    else:
        # Multiples of the golden ratio spread over the rows and fall in step with no calendar.
        spread = np.arange(_ROWS) * (np.sqrt(5) - 1) / 2 % 1
        probe = {"places": np.unique((spread * rows).astype("int64"))}
    return probe | {"values": measure(probe, model, idata)}


def measure(probe: dict[str, Any], model: pm.Model, idata: xr.DataTree) -> dict[str, np.ndarray]:
    """What a probe gives on this model, at the first draw of the first chain."""
    draw = {rv.name: whole_draws(idata)[rv.name].to_numpy()[0, 0] for rv in model.free_RVs}
    if probe["places"] is None:
        return {"log_density": _log_density(model, draw)}
    latent = latent_model(model)
    terms = SumOfTerms(latent, {name: value[None] for name, value in draw.items()})
    return {
        "linear_predictor": terms.at(probe["places"])[:, 0],
        "prior_precision": _precisions(latent, draw),
    }


def places_of(terms: Collection[str], measured: str, model: pm.Model) -> list[int]:
    """Which of the values that `measure` gives under a name depend on these terms' priors."""
    if not terms or measured == "linear_predictor":
        return []
    if measured == "prior_precision":
        names = [term.name for term in latent_model(model).terms]
    else:
        names = [variable.name for variable in (*model.basic_RVs, *model.potentials)]
    return [place for place, name in enumerate(sorted(names)) if name in terms]


def _precisions(latent: LatentModel, draw: dict[str, np.ndarray]) -> np.ndarray:
    """``log(1 + vᵀ Q v)`` for each term's prior precision, by name, with ``v = cos(0, 1, ...)``.

    The draw itself would not do for ``v``: under a heavy penalty that product is mostly rounding.
    """
    forms = {}
    for term in latent.terms:
        forms[term.name] = 0.0
        pieces = [*zip(term.matrices, term.weights, strict=True)]
        for factor in term.factors:
            pieces += zip(factor.structure.matrices, factor.weights, strict=True)
        for matrix, weight in pieces:
            # It stands for no precision at all, and files of format 1 may be without it.
            if weight is UNREACHED:
                continue
            v = np.cos(np.arange(matrix.shape[0]))
            forms[term.name] += np.mean(weight.value(draw)) * (v @ (matrix @ v))
    return np.log1p([forms[name] for name in sorted(forms)])


def _log_density(model: pm.Model, draw: dict[str, np.ndarray]) -> np.ndarray:
    """The log density of each variable and potential, in the order of their names."""
    values = {rv: pt.constant(draw[rv.name], dtype=rv.dtype) for rv in model.free_RVs}
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    terms = {rv.name: pm.logp(rv, value, warn_rvs=False) for rv, value in values.items()}
    terms |= {potential.name: potential for potential in model.potentials}
    graphs = replace_rvs_by_values([terms[k].sum() for k in sorted(terms)], rvs_to_values=values)
    # Even in this mode, PyTensor would compile the custom variables' inner graphs to C, which
    # takes half a minute for one evaluation.
    with pytensor.config.change_flags(cxx=""):
        return np.array(pytensor.function([], graphs, mode="FAST_COMPILE")(), dtype=float)
