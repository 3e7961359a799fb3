"""The log density of each prior as it was declared, at a fit's draws, up to a constant."""

from collections import ChainMap
from collections.abc import Mapping

import numpy as np
import pymc as pm
from scipy import special

from envepi.core.linear_predictor import Draws
from envepi.core.spec import spec_of
from envepi.core.terms import SHARED, GaussianTerm
from envepi.priors import Prior
from envepi.priors.densities import Density


def log_prior(model: pm.Model, name: str, prior: Prior, draws: Draws) -> np.ndarray:
    """How the log prior density at each draw changes with the power on one declared prior."""
    return np.sum(list(_by_variable(model, name, prior, draws).values()), axis=0)


def joint_log_prior(model: pm.Model, priors: Mapping[str, Prior], draws: Draws) -> np.ndarray:
    """The same for several priors together. A variable that they share counts once."""
    parts = ChainMap(*(_by_variable(model, name, prior, draws) for name, prior in priors.items()))
    return np.sum(list(parts.values()), axis=0)


def _by_variable(model: pm.Model, name: str, prior: Prior, draws: Draws) -> dict[str, np.ndarray]:
    terms = spec_of(model).terms
    term = terms.get(name)
    if term is None and name not in draws:
        # Unpooled areas each have the surface's prior, through standard normal deviations.
        stem = name.removesuffix(".coef")
        term = terms.get(f"spatial.{stem}.deviation") or terms.get("spatial.deviation")
        if term is None:
            raise ValueError(f"The fit has no draws of {name}. Choose other priors with priors=.")
    if term is not None and term.index == SHARED:
        return {name: _coefficients(term, draws)}
    if term is not None:
        x = draws[term.name].reshape(draws.count, -1, term.width)
        squares = np.einsum("dac,dac->dc", x, x)
        return {name: -0.5 * (squares * term.weights[0].constant).sum(axis=1)}
    return _plain(name, spec_of(model).rescaled.get(name, prior), draws)


def _coefficients(term: GaussianTerm, draws: Draws) -> np.ndarray:
    """The declared prior is the last of the term's precisions; any others are penalties."""
    x = draws[term.name].reshape(draws.count, -1) - term.mean
    declared = term.matrices[-1]
    value = -0.5 * ((x @ declared) * x).sum(axis=1)
    if any(weight.powers for weight in term.weights):
        # The penalties and the prior are normalised together, so scaling it moves their weights.
        weights = np.column_stack([w.value(draws) * np.ones(draws.count) for w in term.weights])
        distinct, which = np.unique(weights, axis=0, return_inverse=True)
        matrices = np.array(term.matrices)
        traces = [np.linalg.solve(np.tensordot(w, matrices, 1), declared).trace() for w in distinct]
        value += 0.5 * np.array(traces)[which.ravel()]
    return value


def _plain(name: str, prior: Prior, draws: Draws) -> dict[str, np.ndarray]:
    """Of a hierarchy, only the top level is scaled (Kallioinen et al. 2024)."""
    if prior.distribution == "Variable":
        return {}
    if prior.name is not None:
        return _plain(prior.name, prior._unnamed(), draws)
    if above := prior._above():
        levels = [_plain(f"{name}.{key}", value, draws) for key, value in above.items()]
        return {variable: part for level in levels for variable, part in level.items()}

    x = draws[name]
    if any(np.size(value) == x[0].size for value in prior.parameters.values()):
        x = x.reshape(draws.count, -1)
    if (density := prior._density()) is not None:
        logp = _closed_form(density, x)
    else:
        logp = pm.logp(prior._dist(), x).eval(mode="FAST_COMPILE")
    return {name: logp.reshape(draws.count, -1).sum(axis=1)}


def is_scalable(prior: object) -> bool:
    """Whether a prior has a known density at its top level that a power would change."""
    if not isinstance(prior, Prior) or prior.distribution in ("Flat", "HalfFlat", "Variable"):
        return False
    return not prior._above() or any(map(is_scalable, prior._above().values()))


def _closed_form(d: Density, x: np.ndarray) -> np.ndarray:
    linked = (np.asarray, np.log, special.logit)[int(d.link)](x)
    return (
        special.xlogy(d.of_log, x)
        + special.xlog1py(d.of_log_complement, -x)
        - 0.5 * d.precision * (linked - d.centre) ** 2
        - d.rate * x**d.power
        - special.xlog1py(d.tail, (x / d.scale) ** d.order)
    )
