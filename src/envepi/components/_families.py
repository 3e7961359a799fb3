"""The likelihoods, each stated for PyMC and in closed form for the engines.

``eta`` is the linear predictor with its offset, and ``phi`` the family's precision-like parameter
where it has one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special

# Row by row, the design times a covariance Σ times the argument.
type Form = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Family:
    """A likelihood, bound to the observed outcomes."""

    y: np.ndarray
    trials: np.ndarray | None = None

    name: ClassVar[str]
    link: ClassVar[str] = "log"
    # The names of phi and of its inverse square root, and what they measure.
    dispersion: ClassVar[tuple[str, str, str] | None] = None

    @property
    def unit(self) -> float:
        """A large change in the linear predictor: the scale of the default priors."""
        return 1.0

    def baseline(self, offset: np.ndarray) -> float:
        """The intercept of the model with nothing else in it."""
        return float(np.log(self.y.sum()) - special.logsumexp(offset))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The expected outcome (per trial, for the binomial)."""
        return np.exp(eta)

    def typical_curvature(self) -> float:
        """The information in an average row, roughly."""
        return float(self.y.mean())

    def centred(self, matrix: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The design to which :meth:`curvature` applies row by row."""
        return matrix

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        """Add the observed variable to the current PyMC model."""
        raise NotImplementedError

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        """The log likelihood, less terms free of parameters, and its gradient by ``eta``."""
        raise NotImplementedError

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        """Minus the second derivative by ``eta``, and minus the third."""
        raise NotImplementedError

    def skew(
        self, eta: np.ndarray, phi: float, design: np.ndarray, variances: np.ndarray, form: Form
    ) -> np.ndarray:
        """The gradient by ``eta`` of ``tr(Σ H)``, where ``variances`` is ``form(design)``."""
        return self.curvature(eta, phi)[1] * variances

    def dispersion_slope(self, eta: np.ndarray, phi: float) -> float:
        """The derivative of the log likelihood by ``log(phi)``."""
        return 0.0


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


class NegativeBinomial(Family):
    """Variance ``mu + mu² / phi``."""

    name = "negative_binomial"
    dispersion = ("overdispersion.alpha", "overdispersion.sigma", "the gamma noise on each rate")

    @cached_property
    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y[self.y > 0], return_counts=True)

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        mu, counts = pm.math.exp(eta), self.y.astype(int)
        return pm.NegativeBinomial(name, mu=mu, alpha=phi, observed=counts, **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        mu, (counts, often) = np.exp(eta), self._tally
        # betaln stays accurate near the Poisson limit, where a difference of log gammas does not.
        value = self.y @ eta - (self.y + phi) @ np.log1p(mu / phi)
        value -= often @ (special.betaln(counts, phi) + counts * np.log(phi))
        return value, (self.y - mu) / (1 + mu / phi)

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        share = special.expit(eta - np.log(phi))
        second = (self.y + phi) * share * (1 - share)
        return second, second * (1 - 2 * share)

    def dispersion_slope(self, eta: np.ndarray, phi: float) -> float:
        mu, (counts, often) = np.exp(eta), self._tally
        rising = often @ (special.digamma(counts + phi) - special.digamma(phi))
        return phi * (rising - np.log1p(mu / phi).sum() - ((self.y - mu) / (phi + mu)).sum())


class Binomial(Family):
    name = "binomial"
    link = "logit"

    @property
    def _n(self) -> np.ndarray:
        assert self.trials is not None
        return self.trials

    def baseline(self, offset: np.ndarray) -> float:
        return float(special.logit((self.y.sum() + 0.5) / (self._n.sum() + 1)))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def typical_curvature(self) -> float:
        return float(self.y.mean() * (1 - self.y.sum() / (self._n.sum() + 1)))

    def observe(self, name: str, eta: Any, phi: Any, **kwargs: Any) -> Any:
        trials, counts = self._n.astype(int), self.y.astype(int)
        return pm.Binomial(name, n=trials, logit_p=eta, observed=counts, **kwargs)

    def value_and_score(self, eta: np.ndarray, phi: float) -> tuple[float, np.ndarray]:
        return self.y @ eta - self._n @ np.logaddexp(0, eta), self.y - self._n * special.expit(eta)

    def curvature(self, eta: np.ndarray, phi: float) -> tuple[np.ndarray, np.ndarray]:
        p = special.expit(eta)
        second = self._n * p * (1 - p)
        return second, second * (1 - 2 * p)


class Gaussian(Family):
    name = "gaussian"
    link = "identity"
    dispersion = ("residual.tau", "residual.sigma", "the residuals")

    @property
    def unit(self) -> float:
        return float(self.y.std())

    def baseline(self, offset: np.ndarray) -> float:
        return float(self.y.mean())

    def mean(self, eta: np.ndarray) -> np.ndarray:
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


FAMILIES = {family.name: family for family in (Poisson, NegativeBinomial, Binomial, Gaussian)}
_ALIASES = {
    "negativebinomial": "negative_binomial",
    "negbin": "negative_binomial",
    "normal": "gaussian",
}


def family_named(name: str) -> type[Family]:
    """Look a family up, forgiving case and the usual other spellings."""
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    key = _ALIASES.get(key, key)
    if key not in FAMILIES:
        hint = " For overdispersed counts use 'negative_binomial'." if "quasi" in key else ""
        raise ValueError(f"There is no family {name!r}: use one of {', '.join(FAMILIES)}.{hint}")
    return FAMILIES[key]
