"""Small Markov moves that several blocks of the sampler use."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from envepi.core.hyperparameters import Parameter
from envepi.models.gst_sem_model._gibbs.collapsed import log_priors
from envepi.numerics.step_size import StepSize, acceptance_probability

# The rates of acceptance to aim at, for random walks and for `crank_nicolson` moves.
WALK_RATE = 0.4
REFRESH_RATE = 0.6


@dataclass
class Sweep:
    """What each update in a sweep needs: the chain's generator, and its stage of warm-up.

    While ``rough``, counts are taken for their normal approximation, as in a Newton search.
    """

    rng: np.random.Generator
    tuning: bool = False
    rough: bool = False

    def accepts(self, log_ratio: Any, step_size: StepSize | None = None) -> Any:
        """Metropolis's verdict on one log ratio or many, by which warm-up tunes the step size."""
        if self.tuning and step_size is not None:
            step_size.adapt(acceptance_probability(log_ratio))
        return log_ratio > -self.rng.standard_exponential(np.shape(log_ratio) or None)

    def share(self, step_size: StepSize) -> Any:
        """For `crank_nicolson`: now and then less than usual, which gets a chain out of a tail."""
        return step_size.value(self.tuning) * (0.3 if self.rng.random() < 0.05 else 1.0)


def crank_nicolson(to_mean: Any, noise: Any, share: Any) -> Any:
    """A move that is reversible for a normal (Cotter et al. 2013); a fresh draw at ``share`` 1."""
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
        low = parameter.density.lower
        high = parameter.density.upper
        room = np.minimum(high - low, np.maximum(low, value))
        inside = low + room * rng.uniform(0.2, 0.8, parameter.shape)
        value = np.where((low < value) & (value < high), value, inside)
        return np.asarray(value ** (1 / parameter.exponent))

    def given_squares(
        self, sigma: np.ndarray, count: Any, squares: Any, sweep: Sweep
    ) -> np.ndarray:
        """Update standard deviations, given the sums of squares of ``count`` normal values."""
        if not self.parameter.free:
            return sigma
        density = self.parameter.density
        exponent = self.parameter.exponent
        shape = 0.5 * count
        rate = 0.5 * squares

        def target(x: np.ndarray) -> np.ndarray:
            return self(x) - count * np.log(x) - 0.5 * squares / x**2

        # A gamma prior on the precision joins the proposal, which is then exact.
        if np.all(exponent * density.power == -2) and np.all(density.rate > 0):
            shape = shape + np.abs((density.of_log + 1) * exponent / 2)
            rate = rate + density.rate
        new = np.sqrt(rate / sweep.rng.gamma(shape, size=sigma.shape))
        proposal = 2 * shape * np.log(sigma / new) + rate * (sigma**-2 - new**-2)
        sigma = np.where(sweep.accepts(target(new) - target(sigma) - proposal), new, sigma)
        step = 1.7 / np.sqrt(count) * sweep.rng.uniform(0.1, 1)
        new = sigma * np.exp(step * sweep.rng.standard_normal(sigma.shape))
        return np.where(sweep.accepts(target(new) - target(sigma)), new, sigma)
