"""Counts that are zero with some probability, and otherwise Poisson or negative binomial.

These are Lambert's (1992) mixtures, with one probability of a structural zero for all rows. ``phi``
holds the count family's own parameter, and then the odds of a structural zero.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special

from envepi.core.families import Family, NegativeBinomial, Phi, Poisson


class ZeroInflated(Family):
    """A mixture of a point mass at zero and the family ``counts``."""

    counts: ClassVar[type[Family]]
    inflated = True

    def _log_zero(self, eta: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """The count family's log probability of a zero, and how fast that falls with ``eta``."""
        raise NotImplementedError

    @cached_property
    def _counts(self) -> Family:
        return self.counts(self.y)

    @cached_property
    def _zero_rows(self) -> np.ndarray:
        return np.flatnonzero(self.y == 0)

    @cached_property
    def _positive_rows(self) -> np.ndarray:
        return np.flatnonzero(self.y > 0)

    @cached_property
    def _positive(self) -> Family:
        return self._counts.take(self._positive_rows)

    def mean(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return np.exp(eta) / (1 + phi[1])

    def value_and_score(self, eta: np.ndarray, phi: Phi) -> tuple[float, np.ndarray]:
        alpha, odds = phi
        score = np.empty(len(eta))
        positive = self._positive_rows
        value, score[positive] = self._positive.value_and_score(eta[positive], alpha)

        log_zero, fall = self._log_zero(eta[self._zero_rows], alpha)
        mixed = np.logaddexp(log_zero, np.log(odds))
        score[self._zero_rows] = -fall * np.exp(log_zero - mixed)
        return value + mixed.sum() - len(eta) * np.log1p(odds), score

    def curvature(self, eta: np.ndarray, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        """A positive stand-in for minus the second derivative, and minus the third itself.

        The true curvature is negative at a zero that could be of either kind: that is the
        information lost by not knowing which (Louis 1982). It would send Newton's method uphill,
        and give the Laplace marginal poles. So every row bears the expected loss instead, in
        proportion to its own information. On average this is Fisher's information, and it is
        exact where the kind of a zero is not in doubt.
        """
        alpha, odds = phi
        second, third = self._counts.curvature(eta, alpha)
        log_zero, fall = self._log_zero(eta, alpha)
        # The probability that a zero came from the count family.
        by_chance = special.expit(log_zero - np.log(odds))
        kept = 1 - np.exp(log_zero) * (1 - by_chance) * fall

        counted = np.where(self.y > 0, 1.0, by_chance)
        doubt = counted * (1 - counted) * fall
        third = counted * third + doubt * ((1 - 2 * counted) * fall**2 - 3 * second)
        return kept * counted * second, third

    def dispersion_slope(self, eta: np.ndarray, phi: Phi) -> Phi:
        alpha, odds = phi
        log_zero, fall = self._log_zero(eta[self._zero_rows], alpha)
        by_chance = special.expit(log_zero - np.log(odds))
        by_alpha = self._positive.dispersion_slope(eta[self._positive_rows], alpha)
        by_alpha += by_chance @ (log_zero + fall)
        by_odds = np.sum(1 - by_chance) - len(eta) * odds / (1 + odds)
        return np.array([by_alpha, by_odds])

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        alpha, odds = phi
        value = self._counts.pointwise(eta, alpha)
        value[self._zero_rows] = np.logaddexp(value[self._zero_rows], np.log(odds))
        return value - np.log1p(odds)

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        alpha, odds = phi
        mu, variance = self._counts.moments(eta, alpha)
        mean = mu / (1 + odds)
        return mean, variance / (1 + odds) + odds * mean**2

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        alpha, odds = phi
        return (odds + self._counts.cdf(y, eta, alpha)) / (1 + odds)

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        alpha, odds = phi
        return self._counts.draw(eta, alpha, rng) * (rng.random(eta.shape) < 1 / (1 + odds))


class ZeroInflatedPoisson(ZeroInflated):
    name = "zero_inflated_poisson"
    counts = Poisson

    def _log_zero(self, eta: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        mu = np.exp(eta)
        return -mu, mu

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        mu = pm.math.exp(eta)
        counts = self.y.astype(int)
        return pm.ZeroInflatedPoisson(name, psi=1 / (1 + phi[1]), mu=mu, observed=counts, **kwargs)


class ZeroInflatedNegativeBinomial(ZeroInflated):
    name = "zero_inflated_negative_binomial"
    counts = NegativeBinomial
    dispersion = NegativeBinomial.dispersion

    def _log_zero(self, eta: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        mu = np.exp(eta)
        return -alpha * np.log1p(mu / alpha), mu / (1 + mu / alpha)

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        alpha, odds = phi
        mu = pm.math.exp(eta)
        counts = self.y.astype(int)
        return pm.ZeroInflatedNegativeBinomial(
            name, psi=1 / (1 + odds), mu=mu, alpha=alpha, observed=counts, **kwargs
        )


def refuse_zero_inflation(family: Family, model: str) -> None:
    """For the models whose own samplers know no structural zeros."""
    if family.inflated:
        raise ValueError(
            f"{model} has no zero-inflated families. Use family='negative_binomial', which allows "
            "for more zeros than the Poisson does."
        )
