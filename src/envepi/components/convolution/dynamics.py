"""The matrices of the autoregressive convolution at given parameters.

Functions with an ``xp`` work on NumPy's arrays and on PyTensor's alike.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import blas

from envepi.components.convolution.support import Places, Support
from envepi.numerics.dense_cholesky import inverted, root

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


def kernel(parameters: Parameters, support: Support, xp: Any = np) -> Any:
    """``exp(−hᵀ Σ⁻¹ h)`` between the sites.

    ``Σ = scale² exp([[a, b], [b, −a]])``, where ``a`` and ``b`` are the logs of the stretches.
    Every ellipse has exactly one such form.
    """
    a = xp.log(parameters.stretch_east)
    b = xp.log(parameters.stretch_northeast)
    size = xp.sqrt(a * a + b * b + 1e-16)
    even = xp.cosh(size)
    odd = xp.sinh(size) / size

    form = xp.stack([even - odd * a, even + odd * a, -2 * odd * b]) / -(parameters.scale**2)
    return xp.exp(form @ support.own.offsets.reshape(3, -1)).reshape(support.own.to_sites.shape)


def propagation(parameters: Parameters, support: Support, plain: Any) -> tuple[Any, Any]:
    """From the `kernel`: the propagator, and the persistence of the field between the sites.

    Each row is the kernel times the cells' areas, scaled to add up to the persistence. Unscaled,
    a kernel narrower than the cells would make a site's persistence depend on its cell's size.
    What varies within a cell lasts as far as the cell feeds on itself.
    """
    sizes = support.sizes
    scales = parameters.persistence / (plain @ sizes)
    return scales[:, None] * plain * sizes, (scales * sizes**2).sum() / sizes.sum()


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


class Transfer(NamedTuple):
    """Places' values are the sites' times ``weights``, plus a remainder that kriging misses.

    The remainder is a stationary autoregression with the coefficient ``memory``, whose innovations
    are ``root`` times standard normals. ``starts`` are the rows at which it begins afresh.
    """

    weights: np.ndarray
    root: np.ndarray
    memory: float

    def apply(self, field: np.ndarray, noise: np.ndarray, starts: np.ndarray) -> np.ndarray:
        shocks = noise @ self.root.T
        shocks[starts] /= np.sqrt(1 - self.memory**2)
        runs = [self.remembered(run) for run in np.split(shocks, starts[1:])]
        return field @ self.weights.T + np.concatenate(runs)

    def by_noise(self, slope: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """From a gradient by the values of `apply` to that by its noise."""
        runs = [self.remembered(run[::-1])[::-1] for run in np.split(slope, starts[1:])]
        pull = np.concatenate(runs)
        pull[starts] /= np.sqrt(1 - self.memory**2)
        return pull @ self.root

    def remembered(self, shocks: np.ndarray) -> np.ndarray:
        return signal.lfilter([1.0], [1.0, -self.memory], shocks, axis=0)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``field[t] = propagator @ field[t − 1] + innovation[t]`` at the sites."""

    support: Support
    parameters: Parameters

    @cached_property
    def _kernel(self) -> np.ndarray:
        return kernel(self.parameters, self.support)

    @cached_property
    def _propagation(self) -> tuple[np.ndarray, float]:
        return propagation(self.parameters, self.support, self._kernel)

    @property
    def propagator(self) -> np.ndarray:
        return self._propagation[0]

    @property
    def memory(self) -> float:
        return self._propagation[1]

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
        # The propagator is similar to a symmetric matrix.
        sides = np.sqrt(self.support.sizes * (self._kernel @ self.support.sizes))
        values, vectors = np.linalg.eigh(sides[:, None] * self.propagator / sides)
        into = vectors.T * sides
        back = vectors / sides[:, None]
        return back @ (into @ self.covariance @ into.T / (1 - np.outer(values, values))) @ back.T

    def transfer(self, places: Places) -> Transfer:
        between = correlation(self.parameters, self.support)
        weights, rest = _kriged(between, *correlations(self.parameters, places))
        return Transfer(weights, self.parameters.sigma * rest, self.memory)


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
