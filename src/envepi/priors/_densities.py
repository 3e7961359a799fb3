"""Closed forms of the common priors, for the engines that compile no graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

type Kernel = Callable[[Any], Any]


@dataclass(frozen=True)
class Density:
    """A log density up to a constant, and its support.

    The kernel must accept complex input: its derivative is taken by a complex step.
    """

    kernel: Kernel
    lower: float = -np.inf
    upper: float = np.inf


def _positive(**parameters: Any) -> None:
    for name, value in parameters.items():
        if not np.all(np.asarray(value) > 0):
            raise ValueError(f"{name} must be positive, not {value}")


def standard_deviation(sigma: Any = None, tau: Any = None) -> Any:
    """The scale of a normal-like prior, from either of PyMC's keywords for it."""
    if tau is None:
        sigma = 1.0 if sigma is None else sigma
        _positive(sigma=sigma)
        return sigma
    _positive(tau=tau)
    return tau**-0.5


def _normal(
    mu: Any = 0.0, sigma: Any = None, tau: Any = None, lower: Any = -np.inf, upper: Any = np.inf
) -> Density:
    scale = standard_deviation(sigma, tau)
    return Density(lambda x: -0.5 * ((x - mu) / scale) ** 2, lower, upper)


def _log_normal(**parameters: Any) -> Density:
    normal = _normal(**parameters).kernel
    return Density(lambda x: normal(np.log(x)) - np.log(x), 0.0)


def _logit_normal(**parameters: Any) -> Density:
    normal = _normal(**parameters).kernel
    return Density(lambda x: normal(np.log(x / (1 - x))) - np.log(x * (1 - x)), 0.0, 1.0)


def _half_student(nu: Any, sigma: Any = None, lam: Any = None) -> Density:
    _positive(nu=nu)
    scale = standard_deviation(sigma, lam)
    return Density(lambda x: -(nu + 1) / 2 * np.log(1 + (x / scale) ** 2 / nu), 0.0)


def _exponential(lam: Any = 1.0, scale: Any = None) -> Density:
    _positive(**({"lam": lam} if scale is None else {"scale": scale}))
    return _gamma(1.0, lam if scale is None else 1 / scale)


def _gamma(alpha: Any = None, beta: Any = None, mu: Any = None, sigma: Any = None) -> Density:
    if alpha is None:
        _positive(mu=mu, sigma=sigma)
        alpha, beta = (mu / sigma) ** 2, mu / sigma**2
    _positive(alpha=alpha, beta=beta)
    return Density(lambda x: (alpha - 1) * np.log(x) - beta * x, 0.0)


def _inverse_gamma(
    alpha: Any = None, beta: Any = 1.0, mu: Any = None, sigma: Any = None
) -> Density:
    if alpha is None:
        _positive(mu=mu, sigma=sigma)
        alpha, beta = 2 + (mu / sigma) ** 2, mu * (1 + (mu / sigma) ** 2)
    _positive(alpha=alpha, beta=beta)
    return Density(lambda x: -(alpha + 1) * np.log(x) - beta / x, 0.0)


def _weibull(alpha: Any, beta: Any) -> Density:
    _positive(alpha=alpha, beta=beta)
    return Density(lambda x: (alpha - 1) * np.log(x) - (x / beta) ** alpha, 0.0)


def _beta(
    alpha: Any = None, beta: Any = None, mu: Any = None, sigma: Any = None, nu: Any = None
) -> Density:
    if alpha is None:
        total = mu * (1 - mu) / sigma**2 - 1 if nu is None else nu
        alpha, beta = mu * total, (1 - mu) * total
    _positive(alpha=alpha, beta=beta)
    return Density(lambda x: (alpha - 1) * np.log(x) + (beta - 1) * np.log(1 - x), 0.0, 1.0)


def _uniform(lower: Any = 0.0, upper: Any = 1.0) -> Density:
    return Density(lambda x: 0 * x, lower, upper)


def _robust_gamma(nu: float, a: float, b: float) -> Density:
    _positive(nu=nu, a=a, b=b)
    return Density(lambda x: (nu / 2 - 1) * np.log(x) - (nu / 2 + a) * np.log(b + nu / 2 * x), 0.0)


# Keywords and their defaults are PyMC's.
DENSITIES: Mapping[str, Callable[..., Density]] = {
    "Beta": _beta,
    "Exponential": _exponential,
    "Gamma": _gamma,
    "HalfCauchy": lambda beta: _half_student(1.0, beta),
    "HalfNormal": lambda sigma=None, tau=None: _normal(0.0, sigma, tau, lower=0.0),
    "HalfStudentT": _half_student,
    "InverseGamma": _inverse_gamma,
    "LogNormal": _log_normal,
    "LogitNormal": _logit_normal,
    "Normal": _normal,
    "RobustGamma": _robust_gamma,
    "ScaledNormal": lambda sigma: _normal(0.0, sigma),
    "TruncatedNormal": _normal,
    "Uniform": _uniform,
    "Weibull": _weibull,
}
