"""Closed forms of the common priors, for the engines that compile no graph."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Density(NamedTuple):
    """A support, and on it a log density that is, up to a constant,

        of_log · log x + of_log_complement · log(1 − x) − ½ precision (g(x) − centre)²
        − rate · x^power − tail · log(1 + (x / scale)^order)

    where ``g`` is the identity, the log or the logit as ``link`` is 0, 1 or 2. One form for all
    lets compiled code take priors as numbers.
    """

    lower: Any = 0.0
    upper: Any = np.inf
    of_log: Any = 0.0
    of_log_complement: Any = 0.0
    precision: Any = 0.0
    centre: Any = 0.0
    link: Any = 0.0
    rate: Any = 0.0
    power: Any = 1.0
    tail: Any = 0.0
    scale: Any = 1.0
    order: Any = 1.0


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
    return Density(lower, upper, precision=standard_deviation(sigma, tau) ** -2.0, centre=mu)


def _log_normal(**parameters: Any) -> Density:
    return _normal(**parameters, lower=0.0)._replace(of_log=-1.0, link=1)


def _logit_normal(**parameters: Any) -> Density:
    return _normal(**parameters, lower=0.0, upper=1.0)._replace(
        of_log=-1.0, of_log_complement=-1.0, link=2
    )


def _half_student(nu: Any, sigma: Any = None, lam: Any = None) -> Density:
    _positive(nu=nu)
    scale = standard_deviation(sigma, lam)
    return Density(tail=(nu + 1) / 2, scale=scale * nu**0.5, order=2.0)


def _exponential(lam: Any = 1.0, scale: Any = None) -> Density:
    _positive(**({"lam": lam} if scale is None else {"scale": scale}))
    return _gamma(1.0, lam if scale is None else 1 / scale)


def _gamma(alpha: Any = None, beta: Any = None, mu: Any = None, sigma: Any = None) -> Density:
    if alpha is None:
        _positive(mu=mu, sigma=sigma)
        alpha = (mu / sigma) ** 2
        beta = mu / sigma**2
    _positive(alpha=alpha, beta=beta)
    return Density(of_log=alpha - 1, rate=beta)


def _inverse_gamma(
    alpha: Any = None, beta: Any = 1.0, mu: Any = None, sigma: Any = None
) -> Density:
    if alpha is None:
        _positive(mu=mu, sigma=sigma)
        alpha = 2 + (mu / sigma) ** 2
        beta = mu * (1 + (mu / sigma) ** 2)
    _positive(alpha=alpha, beta=beta)
    return Density(of_log=-alpha - 1, rate=beta, power=-1.0)


def _weibull(alpha: Any, beta: Any) -> Density:
    _positive(alpha=alpha, beta=beta)
    return Density(of_log=alpha - 1, rate=beta**-alpha, power=alpha)


def _beta(
    alpha: Any = None, beta: Any = None, mu: Any = None, sigma: Any = None, nu: Any = None
) -> Density:
    if alpha is None:
        total = mu * (1 - mu) / sigma**2 - 1 if nu is None else nu
        alpha = mu * total
        beta = (1 - mu) * total
    _positive(alpha=alpha, beta=beta)
    return Density(upper=1.0, of_log=alpha - 1, of_log_complement=beta - 1)


def _uniform(lower: Any = 0.0, upper: Any = 1.0) -> Density:
    return Density(lower, upper)


def _robust_gamma(nu: float, a: float, b: float) -> Density:
    _positive(nu=nu, a=a, b=b)
    return Density(of_log=nu / 2 - 1, tail=nu / 2 + a, scale=2 * b / nu)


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
    "Zellner": lambda sigma: _normal(0.0, sigma),
}
