"""The readings' likelihood with the field and the mean integrated out, and those given them.

The mean is linear in one vector ``b``: the sites' levels, then the free coefficients of the terms.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from envepi.components.convolution.dynamics import (
    Dynamics,
    LevelParameters,
    Parameters,
    Transfer,
    inverted,
    level_covariance,
    root,
)
from envepi.components.convolution.pollutant import PollutionField
from envepi.models.convolution_model._gibbs import banded
from envepi.models.convolution_model._gibbs.spaces import Coefficients, Space


class LevelPrior(NamedTuple):
    """At the levels' hyperparameters ``u``: the precision of ``b``, and their log prior with the
    constant of that normal.
    """

    u: np.ndarray
    precision: np.ndarray
    logp: float


class Readings:
    """A field's readings on its grid of times × sites, less a rough fit, which is ``b = 0``."""

    def __init__(self, field: PollutionField) -> None:
        self.field, self.shape = field, (len(field.timeline.steps), len(field.sites))
        self.space, self.level_space = Space(field.parameters), Space(field.level_parameters)
        first, (sites, columns) = field.timeline.first, (field.cells[1], field.mean.columns)
        self.kind = banded.FIRST * first + banded.LAST * np.roll(first, -1)
        self._coefficients = own = Coefficients(field.mean.blocks, [c.shape[1] for c in columns])
        design = np.hstack([np.empty((len(sites), 0)), *columns])
        rest, design = field.readings - design @ own.start, design[:, own.free]
        lengths = np.linalg.norm(design, axis=0)
        steps = np.linalg.lstsq(design / lengths, rest)[0] / lengths
        rest -= design @ steps
        levels = np.bincount(sites, rest) / np.bincount(sites)
        self._rough = np.append(levels, own.start[own.free] + steps)
        self.prior_mean = np.append(0 * levels, own.mean[own.free]) - self._rough
        self._precision = np.zeros((len(self._rough),) * 2)
        weights = [weight.constant for weight in own.weights]
        self._precision[len(levels) :, len(levels) :] = own.precision(weights)[0]

        # The design of the coefficients, and then the readings; zero in the gaps.
        self.seen, self.columns = np.zeros(self.shape), np.zeros((*self.shape, len(steps) + 1))
        self.seen[field.cells] = 1
        self.columns[field.cells] = table = np.column_stack([design, rest - levels[sites]])
        across = self.columns.sum(axis=0)
        self.products = np.block(
            [[np.diag(np.bincount(sites)), across], [across.T, table.T @ table]]
        )

    @property
    def work(self) -> int:
        """What the cost of a `Factor` is proportional to."""
        return self.shape[0] * self.shape[1] ** 3

    def room(self) -> np.ndarray:
        """Memory for a `Factor`, which is worth using again."""
        return np.zeros((self.shape[0], self.shape[1] * (self.shape[1] + 1) // 2))

    def residuals(self, b: np.ndarray) -> np.ndarray:
        levels, coefficients = b[: self.shape[1]], b[self.shape[1] :]
        terms = self.columns.reshape(self.seen.size, -1) @ np.append(-coefficients, 1)
        return terms.reshape(self.shape) - self.seen * levels

    def level_prior(self, u: np.ndarray) -> LevelPrior:
        (values, logp), sites = self.level_space.read(u), self.shape[1]
        precision, covariance = (
            self._precision.copy(),
            level_covariance(LevelParameters(*values), self.field.support),
        )
        precision[:sites, :sites], half = inverted(covariance)
        return LevelPrior(u, precision, logp - half)

    def named(self, b: np.ndarray) -> dict[str, np.ndarray]:
        levels, free = np.split(self._rough + b, [self.shape[1]])
        values = self._coefficients.start.copy()
        values[self._coefficients.free] = free
        return self._coefficients.named(values) | {f"{self.field.name}.level": levels}


class Factor:
    """The Cholesky factor ``F`` of the field's precision given the readings, kept in ``room``.

    Given ``b``, the field is ``colour(centre(b) + z)`` for standard normal ``z``, and the readings'
    log likelihood is ``constant − ½ xᵀ products x`` for ``x = (b, −1)``.
    """

    def __init__(self, readings: Readings, u: np.ndarray, room: np.ndarray) -> None:
        field, (times, sites), size = readings.field, readings.shape, len(readings.products)
        self.readings, self.u, self.room = readings, u, room
        values, self.prior = readings.space.read(u)
        self.dynamics = dynamics = Dynamics(field.support, Parameters(*values))
        self.noise = float(field.noise_variance(dynamics.parameters.noise))
        (step, step_size), (start, start_size) = dynamics.precision, inverted(dynamics.stationary)

        width, wide = banded.padded(sites), banded.padded(size)
        square, own = banded.aligned(8, width, width), (slice(sites), slice(sites))
        bases, coupling, which = square[:3], square[3], np.empty(times, np.int64)
        bases[:], coupling[own] = np.eye(width), -dynamics.propagator.T @ step
        ahead = -coupling[own] @ dynamics.propagator
        bases[:, *own] = step + ahead, start + ahead, step
        products = banded.aligned(wide, wide)
        given = bases, coupling, readings.kind, readings.seen / self.noise, readings.columns
        work = square[4:], banded.aligned(3, width, wide)
        half = banded.factorise(*given, room, which, *work, products)
        if not np.isfinite(half):
            raise np.linalg.LinAlgError("The field's precision is not positive definite.")
        options = np.array([sites, width, 1], np.int32), banded.LETTERS, banded.NUMBERS
        self._arguments = coupling, readings.kind, room, which, *options, np.zeros(sites)

        upper = products[:size, :size]
        self.products = np.where(np.tri(size, dtype=bool), upper.T, upper)
        self.products += readings.products / self.noise
        runs = times - len(field.timeline.later)
        self.constant = -half - runs * start_size - (times - runs) * step_size
        self.constant -= 0.5 * len(field.readings) * np.log(2 * np.pi * self.noise)

    def whiten(self, grid: np.ndarray) -> np.ndarray:
        """``F⁻¹ grid``, in place."""
        banded.solve(grid, False, *self._arguments)
        return grid

    def colour(self, grid: np.ndarray) -> np.ndarray:
        """``F⁻ᵀ grid``, in place."""
        banded.solve(grid, True, *self._arguments)
        return grid

    def centre(self, b: np.ndarray) -> np.ndarray:
        return self.whiten(self.readings.residuals(b) / self.noise)

    @cached_property
    def transfer(self) -> Transfer:
        return self.dynamics.transfer(self.readings.field.support.areas)


class Marginal(NamedTuple):
    """Given the hyperparameters and the readings, ``b = root⁻ᵀ (shift + standard normals)``."""

    factor: Factor
    level_prior: LevelPrior
    root: np.ndarray
    shift: np.ndarray

    def mean(self, z: np.ndarray) -> np.ndarray:
        return blas.dtrsv(self.root, self.shift + z, lower=True, trans=1)


def marginal(factor: Factor, prior: LevelPrior) -> tuple[float, Marginal]:
    """The log posterior of all a field's hyperparameters given its readings, up to a constant."""
    products, centre = factor.products, factor.readings.prior_mean
    lower, pull = root(prior.precision + products[:-1, :-1]), prior.precision @ centre
    shift = blas.dtrsv(lower, products[-1, :-1] + pull, lower=True)
    logp = 0.5 * (shift @ shift - centre @ pull - products[-1, -1]) - np.log(lower.diagonal()).sum()
    return logp + factor.constant + factor.prior + prior.logp, Marginal(factor, prior, lower, shift)
