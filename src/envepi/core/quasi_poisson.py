"""Counts whose variance is a multiple of their mean (Wedderburn 1974).

The quasi-likelihood is Poisson's, times ``phi``: one over that multiple. It is no density, so
``phi`` has no posterior. The engine estimates it from the Pearson residuals, as R's ``glm`` does.
"""

from typing import Any

import numpy as np
import pymc as pm

from envepi.core.conditional_families import ConditionalPoisson
from envepi.core.families import Family, Phi, Poisson
from envepi.priors.distribution import Distribution

# The name of the variance's multiple among a verdict's figures.
DISPERSION = "dispersion"


def require_likelihood(family: Family, purpose: str) -> None:
    """Refuse a quasi-likelihood, where only a real one will do."""
    if family.quasi:
        raise ValueError(
            f"A quasi-Poisson model has no likelihood, which {purpose} needs. Use "
            "family='negative_binomial' for that."
        )


class _Quasi(Family):
    """Scales the Poisson family that comes after it among a class's bases."""

    name = "quasi_poisson"
    quasi = True

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        def draw(eta: Any, size: Any) -> Any:
            return pm.Poisson.dist(pm.math.exp(eta), size=size)

        # With Poisson's density, PyMC's samplers would quietly give intervals that are too narrow.
        def logp(y: Any, eta: Any) -> Any:
            require_likelihood(self, "a sampler of its PyMC graph")

        distribution = Distribution("QuasiPoisson", "()->()", draw, logp)
        return distribution.create(name, eta, observed=self.y.astype(int), **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: Phi) -> tuple[float, np.ndarray]:
        value, score = super().value_and_score(eta, 1.0)
        return phi * value, phi * score

    def curvature(self, eta: np.ndarray, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        second, third = super().curvature(eta, 1.0)
        return phi * second, phi * third

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return phi * super().pointwise(eta, phi)

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = super().moments(eta, phi)
        return mean, variance / phi

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Outcomes with the right mean and variance, which are not counts."""
        mean = self.moments(eta, phi)[0]
        return mean + (super().draw(eta, phi, rng) - mean) / np.sqrt(phi)


class QuasiPoisson(_Quasi, Poisson):
    """Variance ``mu / phi``."""

    def total(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return phi * super().total(eta, phi)


class ConditionalQuasiPoisson(_Quasi, ConditionalPoisson):
    """The same, given each stratum's total."""
