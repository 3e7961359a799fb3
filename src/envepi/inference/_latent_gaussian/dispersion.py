"""A quasi-likelihood's dispersion: Pearson's statistic over the residual degrees of freedom."""

from dataclasses import replace

import numpy as np

from envepi.core.hyperparameters import Weight
from envepi.core.latent import LatentModel
from envepi.inference._latent_gaussian.joint import Joint
from envepi.inference._latent_gaussian.mode import Mode, find_mode
from envepi.inference._latent_gaussian.passes import Rows

# The dispersion moves the mode only through the priors, and the mode moves it very little.
_SETTLED = 0.005
_MOST_ROUNDS = 10


def with_dispersion(latent: LatentModel) -> tuple[LatentModel, float]:
    """The model with its dispersion fixed at the estimate, and that estimate."""
    dispersion = 1.0
    for _ in range(_MOST_ROUNDS):
        mode = find_mode(Rows(Joint(latent)))
        change = _pearson(latent, mode) / dispersion
        dispersion *= change
        latent = replace(latent, family_parameters=(Weight(1 / dispersion),))
        if abs(np.log(change)) * _share_of_priors(mode) < _SETTLED:
            break
    return latent, dispersion


def _effective_parameters(mode: Mode) -> float:
    joint = mode.marginal.joint
    constraints = 0 if joint.constraints is None else joint.constraints.shape[0]
    return float(joint.size - constraints - mode.conditional.weights @ mode.conditional.traces())


def _share_of_priors(mode: Mode) -> float:
    """The share of the coefficients that the priors decide."""
    return 1 - _effective_parameters(mode) / mode.marginal.joint.size


def _pearson(latent: LatentModel, mode: Mode) -> float:
    family, eta = mode.marginal.joint.family.of_outcomes(mode.conditional.at.eta)
    mean = family.moments(eta[:, None], np.ones(1))[0][:, 0]
    strata = 0 if latent.data.strata is None else len(family.edges) - 1
    freedom = len(mean) - strata - _effective_parameters(mode)
    statistic = np.sum((family.y - mean) ** 2 / mean.clip(np.finfo(float).tiny))
    if freedom < 1 or not statistic > 1e-6 * freedom:
        raise ValueError(
            f"The model fits {latent.data.formula.outcome} all but exactly, so nothing is left "
            "from which to estimate a dispersion. Use fewer terms, or family='poisson'."
        )
    return float(statistic / freedom)
