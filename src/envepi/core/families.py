"""The likelihoods, each stated for PyMC and in closed form for the engines.

``eta`` is the linear predictor with its offset, and ``phi`` the family's precision-like parameter
where it has one; a family with several has them along the first axis of ``phi``. The methods that
assess a fit (``pointwise``, ``moments``, ``cdf`` and ``draw``) take many draws at once: ``eta`` is
rows × draws, and ``phi`` has the draws along its last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from scipy import special

from envepi.core import lognormal
from envepi.core.designs import chunks

# Row by row, the design times a covariance Σ times what the argument makes of the design.
type Form = Callable[[Callable[[Any], Any]], np.ndarray]
# A number, or an array with one for each of a family's parameters.
type Phi = Any


@dataclass(frozen=True, eq=False)
class Family:
    """A likelihood, bound to the observed outcomes."""

    y: np.ndarray
    trials: np.ndarray | None = None

    name: ClassVar[str]
    link: ClassVar[str] = "log"
    discrete: ClassVar[bool] = True
    # The names of phi and of its inverse square root, and what they measure.
    dispersion: ClassVar[tuple[str, str, str] | None] = None
    # Whether phi goes on to hold the odds of a structural zero.
    inflated: ClassVar[bool] = False
    # Whether it states only a mean and a variance, and so has no density.
    quasi: ClassVar[bool] = False
    # Whether the rows of one unit enter the likelihood together.
    joins_rows: ClassVar[bool] = False

    @property
    def unit(self) -> float:
        """A large change in the linear predictor: the scale of the default priors."""
        return 1.0

    def baseline(self, offset: np.ndarray) -> float:
        """The intercept of the model with nothing else in it."""
        return float(np.log(self.y.sum()) - special.logsumexp(offset))

    def mean(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """The expected outcome (per trial, for the binomial)."""
        return np.exp(eta)

    def typical_curvature(self) -> float:
        """The information in an average row, roughly."""
        return float(self.y.mean())

    def centred(self, matrix: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The design to which :meth:`curvature` applies row by row."""
        return matrix

    def of_outcomes(self, eta: np.ndarray) -> tuple["Family", np.ndarray]:
        """The family of what was observed, and its linear predictor, given that of the rows."""
        return self, eta

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        """Add the observed variable to the current PyMC model."""
        raise NotImplementedError

    def value_and_score(self, eta: np.ndarray, phi: Phi) -> tuple[float, np.ndarray]:
        """The log likelihood, less terms free of parameters, and its gradient by ``eta``."""
        raise NotImplementedError

    def curvature(self, eta: np.ndarray, phi: Phi) -> tuple[np.ndarray, np.ndarray]:
        """Minus the second derivative by ``eta``, and minus the third."""
        raise NotImplementedError

    def skew(self, eta: np.ndarray, phi: Phi, variances: np.ndarray, form: Form) -> np.ndarray:
        """The gradient by ``eta`` of ``tr(Σ H)``, given the ``form`` of the design itself."""
        return self.curvature(eta, phi)[1] * variances

    def dispersion_slope(self, eta: np.ndarray, phi: Phi) -> Phi:
        """The derivative of the log likelihood by ``log(phi)``."""
        return 0.0

    @cached_property
    def edges(self) -> np.ndarray:
        """The row at which each independent unit starts, and where the last ends."""
        return np.arange(len(self.y) + 1)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The likelihood of some whole units, given their rows in rising order."""
        trials = None if self.trials is None else self.trials[rows]
        return replace(self, y=self.y[rows], trials=trials)

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """The normalised log likelihood, units × draws."""
        raise NotImplementedError

    def total(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """The log likelihood at each draw, up to a constant. It may overwrite ``eta``."""
        return self.pointwise(eta, phi).sum(axis=0)

    @property
    def precision_of_total(self) -> type:
        """The least precise type of ``eta`` that leaves `total` good to about a hundredth."""
        return np.float64

    def blocks(self, rows: int) -> list[slice]:
        """Runs of whole units, with about so many rows in each."""
        return chunks(len(self.y), max(1, rows))

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each row's outcome."""
        raise NotImplementedError

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """The probability that each row's outcome is at most ``y``; for counts, ``y`` from 0 up."""
        raise NotImplementedError

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New outcomes, rows × draws."""
        raise NotImplementedError


class Poisson(Family):
    name = "poisson"

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        return pm.Poisson(name, pm.math.exp(eta), observed=self.y.astype(int), **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        mu = np.exp(eta)
        return self.y @ eta - mu.sum(), np.subtract(self.y, mu, out=mu)

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        mu = np.exp(eta)
        return mu, mu

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        value = self.y[:, None] * eta
        value -= np.exp(eta)
        value -= special.gammaln(self.y + 1)[:, None]
        return value

    def total(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        linear = self.y.astype(eta.dtype) @ eta
        return linear - np.ones(len(eta), eta.dtype) @ np.exp(eta, out=eta)

    @property
    def precision_of_total(self) -> type:
        # Rounding grows with the counts. Where they are small, the rows are many and it pays.
        return np.float32 if self.y.mean() < 1 else np.float64

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mu = np.exp(eta)
        return mu, mu

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return special.pdtr(y, np.exp(eta))

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(eta))


class NegativeBinomial(Family):
    """Variance ``mu + mu² / phi``."""

    name = "negative_binomial"
    dispersion = ("overdispersion.alpha", "overdispersion.sigma", "the gamma noise on each rate")

    @cached_property
    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y[self.y > 0], return_counts=True)

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        mu = pm.math.exp(eta)
        counts = self.y.astype(int)
        return pm.NegativeBinomial(name, mu=mu, alpha=phi, observed=counts, **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        mu = np.exp(eta)
        (counts, often) = self._tally
        # betaln stays accurate near the Poisson limit, where a difference of log gammas does not.
        value = self.y @ eta - (self.y + phi) @ np.log1p(mu / phi)
        value -= often @ (special.betaln(counts, phi) + counts * np.log(phi))
        return value, (self.y - mu) / (1 + mu / phi)

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        share = special.expit(eta - np.log(phi))
        second = (self.y + phi) * share * (1 - share)
        return second, second * (1 - 2 * share)

    def dispersion_slope(self, eta: np.ndarray, phi: float) -> float:
        mu = np.exp(eta)
        (counts, often) = self._tally
        rising = often @ (special.digamma(counts + phi) - special.digamma(phi))
        return phi * (rising - np.log1p(mu / phi).sum() - ((self.y - mu) / (phi + mu)).sum())

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        (counts, which) = np.unique(self.y, return_inverse=True)
        y = self.y[:, None]
        odds = eta - np.log(phi)
        return log_multisets(counts, phi)[which] + y * odds - (y + phi) * np.log1p(np.exp(odds))

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mu = np.exp(eta)
        return mu, mu + mu**2 / phi

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return 1 - special.betainc(y + 1, phi, special.expit(eta - np.log(phi)))

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(rng.gamma(phi, np.exp(eta) / phi))


class PoissonLogNormal(Family):
    """Normal noise of precision ``phi`` on each log rate, whose median is ``eta``."""

    name = "poisson_lognormal"
    dispersion = ("overdispersion.tau", "overdispersion.sigma", "the noise on each log rate")

    def _transform(self, eta: np.ndarray, phi: float, *orders: int) -> list[np.ndarray]:
        return lognormal.transform(eta + self.y / phi, 1 / phi, orders)

    def mean(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return np.exp(eta + 0.5 / phi)

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        return lognormal.variable(name, eta, phi**-0.5, observed=self.y.astype(int), **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        value, slope = self._transform(eta, phi, 0, 1)
        return self.y @ (eta + self.y / (2 * phi)) + value.sum(), self.y + slope

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        second, third = self._transform(eta, phi, 2, 3)
        return -second, -third

    def dispersion_slope(self, eta: np.ndarray, phi: float) -> float:
        # Smoothing by a normal obeys the heat equation.
        slope, second = self._transform(eta, phi, 1, 2)
        return -0.5 * float(np.sum((self.y + slope) ** 2 + second)) / phi

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return lognormal.log_probability(self.y[:, None], eta, 1 / phi)

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mu = self.mean(eta, phi)
        return mu, mu + mu**2 * np.expm1(1 / phi)

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return lognormal.cumulative(y, eta, 1 / phi)

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(rng.normal(eta, phi**-0.5)))


def log_multisets(counts: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """``log[Γ(count + shape) / (Γ(shape) count!)]``, counts × draws, accurate at any shape."""
    shape = np.broadcast_to(shape, (len(counts), shape.shape[-1]))
    value = np.zeros(shape.shape)
    some = counts > 0
    value[some] = -special.betaln(counts[some, None], shape[some]) - np.log(counts[some, None])
    return value


class Binomial(Family):
    name = "binomial"
    link = "logit"

    @property
    def _n(self) -> np.ndarray:
        assert self.trials is not None
        return self.trials

    def baseline(self, offset: np.ndarray) -> float:
        return float(special.logit((self.y.sum() + 0.5) / (self._n.sum() + 1)))

    def mean(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def typical_curvature(self) -> float:
        return float(self.y.mean() * (1 - self.y.sum() / (self._n.sum() + 1)))

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        trials = self._n.astype(int)
        counts = self.y.astype(int)
        return pm.Binomial(name, n=trials, logit_p=eta, observed=counts, **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        return self.y @ eta - self._n @ np.logaddexp(0, eta), self.y - self._n * special.expit(eta)

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        p = special.expit(eta)
        second = self._n * p * (1 - p)
        return second, second * (1 - 2 * p)

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        y = self.y[:, None]
        n = self._n[:, None]
        ways = -special.betaln(y + 1, n - y + 1) - np.log1p(n)
        return ways + y * eta - n * np.logaddexp(0, eta)

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self._n[:, None] * special.expit(eta)
        return mean, mean * special.expit(-eta)

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return special.bdtr(y, self._n[:, None].astype(int), special.expit(eta))

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self._n[:, None].astype(int), special.expit(eta))


class Gaussian(Family):
    name = "gaussian"
    link = "identity"
    discrete = False
    dispersion = ("residual.tau", "residual.sigma", "the residuals")

    @property
    def unit(self) -> float:
        return float(self.y.std())

    def baseline(self, offset: np.ndarray) -> float:
        return float(self.y.mean())

    def mean(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return eta

    def typical_curvature(self) -> float:
        return self.unit**-2

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        return pm.Normal(name, eta, phi**-0.5, observed=self.y, **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        residual = self.y - eta
        return 0.5 * (len(eta) * np.log(phi) - phi * (residual @ residual)), phi * residual

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(eta), phi), np.zeros(len(eta))

    def dispersion_slope(self, eta: np.ndarray, phi: float) -> float:
        return 0.5 * (len(eta) - phi * np.sum((self.y - eta) ** 2))

    def pointwise(self, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return 0.5 * (np.log(phi / (2 * np.pi)) - phi * (self.y[:, None] - eta) ** 2)

    def moments(self, eta: np.ndarray, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return eta, np.broadcast_to(1 / phi, eta.shape)

    def cdf(self, y: np.ndarray, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        return special.ndtr((y - eta) * np.sqrt(phi))

    def draw(self, eta: np.ndarray, phi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(eta, phi**-0.5)
