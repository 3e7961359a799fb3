"""The log density of each prior as it was declared, at a fit's draws, up to a constant."""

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
    terms = spec_of(model).terms
    term = terms.get(name)
    if term is None and name not in draws:
        # Unpooled areas each have the surface's prior, through standard normal deviations.
        stem = name.removesuffix(".coef")
        term = terms.get(f"spatial.{stem}.deviation") or terms.get("spatial.deviation")
        if term is None:
            raise ValueError(f"The fit has no draws of {name}. Choose other priors with priors=.")
    if term is not None and term.index == SHARED:
        return _coefficients(term, draws)
    if term is not None:
        x = draws[term.name].reshape(draws.count, -1, term.width)
        return -0.5 * (np.einsum("dac,dac->dc", x, x) * term.weights[0].constant).sum(axis=1)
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


def _plain(name: str, prior: Prior, draws: Draws) -> np.ndarray:
    """Of a hierarchy, only the top level is scaled (Kallioinen et al. 2024)."""
    numbers = prior._numbers()
    if numbers is None:
        above = {key: value for key, value in prior.parameters.items() if isinstance(value, Prior)}
        return np.sum([_plain(f"{name}.{key}", value, draws) for key, value in above.items()], 0)
    x = draws[name]
    if (density := prior._density()) is not None:
        return _closed_form(density, x).reshape(draws.count, -1).sum(axis=1)
    logp = pm.logp(getattr(pm, prior.distribution).dist(**numbers), x)
    return logp.eval(mode="FAST_COMPILE").reshape(draws.count, -1).sum(axis=1)


def _closed_form(d: Density, x: np.ndarray) -> np.ndarray:
    linked = (np.asarray, np.log, special.logit)[int(d.link)](x)
    return (
        special.xlogy(d.of_log, x)
        + special.xlog1py(d.of_log_complement, -x)
        - 0.5 * d.precision * (linked - d.centre) ** 2
        - d.rate * x**d.power
        - special.xlog1py(d.tail, (x / d.scale) ** d.order)
    )
