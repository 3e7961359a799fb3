"""Small Markov moves that several blocks of the sampler use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from envepi.components.parameters import Parameter
from envepi.models.gst_sem_model._gibbs.collapsed import log_priors


@dataclass
class Dice:
    """A chain's random numbers, and where it stands in its warm-up.

    While ``rough``, counts are taken for their normal approximation, as in a Newton search.
    """

    rng: np.random.Generator
    tuning: bool = False
    rough: bool = False

    def accepts(self, gain: Any) -> Any:
        """Metropolis's verdict on one log ratio or many. NaN is a refusal."""
        return gain > -self.rng.standard_exponential(np.shape(gain) or None)


@dataclass
class Tuned:
    """A step size, or many, that warm-up moves towards a rate of acceptance."""

    size: Any
    target: float = 0.4
    most: float = np.inf

    def judge(self, gain: Any, dice: Dice) -> Any:
        accepted = dice.accepts(gain)
        if dice.tuning:
            self.size = np.minimum(self.size * np.exp(0.15 * (accepted - self.target)), self.most)
        return accepted

    def share(self, dice: Dice) -> Any:
        """For `refreshed`: now and then less than usual, which gets a chain out of a tail."""
        return self.size * (0.3 if dice.rng.random() < 0.05 else 1.0)


def refreshed(to_mean: Any, noise: Any, share: Any) -> Any:
    """A move that is reversible for a normal. With a ``share`` of 1 it is a fresh draw."""
    return (1 - np.sqrt(1 - share**2)) * to_mean + share * noise


def normal_parts(
    precision: np.ndarray, linear: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a normal in canonical form, and a draw of the deviation from it."""
    root, failed = lapack.dpotrf(precision.T, lower=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("A conditional precision is not positive definite.")
    noise = lapack.dtrtrs(root, rng.standard_normal(len(linear)), lower=True, trans=1)[0]
    return lapack.dpotrs(root, linear, lower=True)[0], noise


def normal_draws(precision: np.ndarray, linear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw from each of many small normals in canonical form."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*linear.shape, 1))
    return np.linalg.solve(precision, linear[..., None] + noise)[..., 0]


def normal_prior(parameter: Parameter) -> tuple[np.ndarray, np.ndarray]:
    """The precision and mean of each element. A fixed one is never drawn, and has zeros."""
    numbers = (parameter.density.precision, parameter.density.centre) if parameter.free else (0, 0)
    precision, centre = (np.full(parameter.shape, number, float) for number in numbers)
    return precision, centre


def slice_move(density: Callable[[float], float], x: float, width: float, dice: Dice) -> float:
    """Neal's (2003) slice sampler, within a window placed at random."""
    level = density(x) - dice.rng.standard_exponential()
    low = x - width * dice.rng.random()
    high = low + width
    while high - low > 1e-12 * width:
        new = dice.rng.uniform(low, high)
        if density(new) > level:
            return new
        low, high = (new, high) if new < x else (low, new)
    return x


@dataclass(frozen=True, eq=False)
class Positive:
    """The prior of a positive parameter, on the log scale."""

    parameter: Parameter

    @cached_property
    def table(self) -> np.ndarray:
        """The numbers of its density, for each element along its last axis."""
        length = (1, *self.parameter.shape)[-1]
        if not self.parameter.free:
            return np.zeros((length, 12))
        return np.column_stack([np.full(length, x, float) for x in self.parameter.density])

    def __call__(self, values: Any, element: int | None = None) -> Any:
        table = self.table if element is None else self.table[element : element + 1]
        declared = np.power(values, self.parameter.exponent)
        return log_priors(table, declared.ravel()).reshape(declared.shape)

    def start(self, wanted: Any, rng: np.random.Generator) -> np.ndarray:
        """A dispersed value near the one wanted, where the prior allows."""
        parameter = self.parameter
        if not parameter.free:
            return np.asarray(parameter.value({}))
        value = (wanted * rng.lognormal(0, 0.5, parameter.shape)) ** parameter.exponent
        low, high = parameter.density.lower, parameter.density.upper
        room = np.minimum(high - low, np.maximum(low, value))
        inside = low + room * rng.uniform(0.2, 0.8, parameter.shape)
        value = np.where((low < value) & (value < high), value, inside)
        return np.asarray(value ** (1 / parameter.exponent))

    def given_squares(self, sigma: np.ndarray, count: Any, squares: Any, dice: Dice) -> np.ndarray:
        """Update standard deviations, given the sums of squares of ``count`` normal values."""
        if not self.parameter.free:
            return sigma
        density, exponent = self.parameter.density, self.parameter.exponent
        shape, rate = 0.5 * count, 0.5 * squares

        def target(x: np.ndarray) -> np.ndarray:
            return self(x) - count * np.log(x) - 0.5 * squares / x**2

        # A gamma prior on the precision joins the proposal, which is then exact.
        if np.all(exponent * density.power == -2) and np.all(density.rate > 0):
            shape, rate = shape + np.abs((density.of_log + 1) * exponent / 2), rate + density.rate
        new = np.sqrt(rate / dice.rng.gamma(shape, size=sigma.shape))
        proposal = 2 * shape * np.log(sigma / new) + rate * (sigma**-2 - new**-2)
        sigma = np.where(dice.accepts(target(new) - target(sigma) - proposal), new, sigma)
        step = 1.7 / np.sqrt(count) * dice.rng.uniform(0.1, 1)
        new = sigma * np.exp(step * dice.rng.standard_normal(sigma.shape))
        return np.where(dice.accepts(target(new) - target(sigma)), new, sigma)
