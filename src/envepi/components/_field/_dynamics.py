"""The matrices of the autoregressive convolution at given parameters.

Functions with an ``xp`` work on NumPy's arrays and on PyTensor's alike.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from envepi.components._field._support import Places, Support

# The share of a variance that is added to keep a covariance definite.
JITTER = 1e-8


class Parameters(NamedTuple):
    """What the readings' distribution about their mean depends on. Lengths are in km."""

    persistence: Any
    scale: Any
    stretch_east: Any
    stretch_northeast: Any
    range: Any
    sigma: Any
    noise: Any
    power: Any = 1.0


class LevelParameters(NamedTuple):
    """Those of the sites' lasting differences, of whose variance the share ``local`` is white."""

    sigma: Any
    range: Any
    local: Any
    power: Any = 1.0


def kernel(parameters: Parameters, places: Places, xp: Any = np) -> Any:
    """``exp(−hᵀ Σ⁻¹ h)`` from each point to each site.

    ``Σ = scale² exp([[a, b], [b, −a]])``, where ``a`` and ``b`` are the logs of the stretches.
    Every ellipse has exactly one such form.
    """
    a, b = xp.log(parameters.stretch_east), xp.log(parameters.stretch_northeast)
    size = xp.sqrt(a * a + b * b + 1e-16)
    even, odd = xp.cosh(size), xp.sinh(size) / size
    form = xp.stack([even - odd * a, even + odd * a, -2 * odd * b]) / -(parameters.scale**2)
    return xp.exp(form @ places.offsets.reshape(3, -1)).reshape(places.to_sites.shape)


def _decay(parameters: Parameters | LevelParameters, distances: np.ndarray, xp: Any) -> Any:
    """``exp(−(distance / range)^power)``."""
    if isinstance(parameters.power, float) and parameters.power == 1:
        return xp.exp(distances / -parameters.range)
    scaled = np.log(distances + 1e-100) - xp.log(parameters.range)
    return xp.exp(-xp.exp(parameters.power * scaled))


def correlation(parameters: Parameters | LevelParameters, support: Support, xp: Any = np) -> Any:
    """Between the sites."""
    return _decay(parameters, support.own.to_sites, xp) + JITTER * np.eye(len(support.sites))


def correlations(
    parameters: Parameters | LevelParameters, places: Places, xp: Any = np
) -> tuple[Any, Any]:
    """The same for the means of places: with the sites, and among themselves."""
    mean = places.averaging
    among = mean @ _decay(parameters, places.within, xp) @ mean.T + JITTER * np.eye(len(mean))
    return mean @ _decay(parameters, places.to_sites, xp), among


def level_covariance(parameters: LevelParameters, support: Support, xp: Any = np) -> Any:
    smooth = (1 - parameters.local) * correlation(parameters, support, xp)
    return parameters.sigma**2 * (smooth + parameters.local * np.eye(len(support.sites)))


def root(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor, without NumPy's overhead."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(lower[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def inverted(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse of a covariance or a precision, and half the log determinant of the given."""
    lower = root(matrix)
    inverse = lapack.dtrtri(lower, lower=True)[0]
    return inverse.T @ inverse, float(np.log(lower.diagonal()).sum())


class Transfer(NamedTuple):
    """Places' values are ``before @ field[t − 1] + now @ field[t] + root @ (standard normals)``."""

    before: np.ndarray
    now: np.ndarray
    root: np.ndarray

    def apply(self, field: np.ndarray, later: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """At the field's rows ``later``, each of which follows the row before it."""
        return field[later - 1] @ self.before.T + field[later] @ self.now.T + noise @ self.root.T


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``field[t] = propagator @ field[t − 1] + innovation[t]`` at the sites."""

    support: Support
    parameters: Parameters

    @cached_property
    def _kernel(self) -> np.ndarray:
        return kernel(self.parameters, self.support.own)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The propagator is similar to a symmetric matrix, so its eigenvalues are real."""
        sides = np.sqrt(self.support.sizes)
        return np.linalg.eigh(sides[:, None] * self._kernel * sides)

    @property
    def amplitude(self) -> float:
        """The kernel's height, per km², at which the spectral radius is the persistence."""
        return self.parameters.persistence / self._spectrum[0][-1]

    @cached_property
    def propagator(self) -> np.ndarray:
        return self._kernel * (self.amplitude * self.support.sizes)

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the innovations."""
        return self.parameters.sigma**2 * correlation(self.parameters, self.support)

    @cached_property
    def precision(self) -> tuple[np.ndarray, float]:
        return inverted(self.covariance)

    @cached_property
    def stationary(self) -> np.ndarray:
        """The covariance that the field keeps from one time to the next."""
        (values, vectors), sides = self._spectrum, np.sqrt(self.support.sizes)
        values, into, back = self.amplitude * values, vectors.T * sides, vectors / sides[:, None]
        return back @ (into @ self.covariance @ into.T / (1 - np.outer(values, values))) @ back.T

    def inflow(self, places: Places) -> np.ndarray:
        """The propagator's rows for the means of places."""
        mean = places.averaging @ kernel(self.parameters, places)
        return mean * (self.amplitude * self.support.sizes)

    def transfer(self, places: Places) -> Transfer:
        """The convolution of the last field, the kriged innovation, and what kriging misses."""
        between = correlation(self.parameters, self.support)
        now, rest = _kriged(between, *correlations(self.parameters, places))
        before = self.inflow(places) - now @ self.propagator
        return Transfer(before, now, self.parameters.sigma * rest)


def _kriged(between: np.ndarray, across: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sites' weights at places, and the root of the covariance that they leave."""
    lower = root(between)
    white = blas.dtrsm(1.0, lower, across.T, lower=True)
    return blas.dtrsm(1.0, lower, white, lower=True, trans_a=1).T, root(among - white.T @ white)


def levels_at(
    places: Places,
    support: Support,
    parameters: LevelParameters,
    levels: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw of the smooth part of the lasting differences, given those of the sites."""
    variance = parameters.sigma**2 * (1 - parameters.local)
    between = level_covariance(parameters, support) / variance
    weights, rest = _kriged(between, *correlations(parameters, places))
    return weights @ levels + np.sqrt(variance) * rest @ rng.standard_normal(len(rest))
