"""The readings' likelihood with the field and the mean integrated out, and those given them.

The mean is linear in one vector ``b``: the sites' levels, then the free coefficients of the terms.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from envepi.components.convolution.dynamics import (
    Dynamics,
    LevelParameters,
    Parameters,
    Transfer,
    level_covariance,
)
from envepi.components.convolution.pollutant import PollutionField
from envepi.models.convolution_model._gibbs.spaces import Coefficients, Space
from envepi.numerics.banded_cholesky import BlockFactor, BlockTridiagonal
from envepi.numerics.dense_cholesky import inverted, root


class LevelPrior(NamedTuple):
    """At the levels' hyperparameters ``u``: the precision of ``b``, and their log prior with the
    constant of that normal.
    """

    u: np.ndarray
    precision: np.ndarray
    logp: float


class Readings:
    """A field's readings on its grid of times × sites, less a rough fit, which is ``b = 0``.

    ``gaps`` marks the cells that `filled` has given made-up readings, if any.
    """

    def __init__(self, field: PollutionField) -> None:
        self.field = field
        self.shape = (len(field.timeline.steps), len(field.sites))
        self.space = Space(field.parameters)
        # 0 within a run of times, 1 at its first and 2 at its last.
        self.kind = field.timeline.lead + 2 * np.roll(field.timeline.lead, -1)

        # The rough fit: least squares for the terms, and then each site's mean.
        sites = field.cells[1]
        columns = field.mean.columns
        self._coefficients = own = Coefficients(field.mean.blocks, [c.shape[1] for c in columns])
        self.level_space = Space([*field.level_parameters, *own.weights])
        design = np.hstack([np.empty((len(sites), 0)), *columns])
        rest = field.readings - design @ own.start
        design = design[:, own.free]
        lengths = np.linalg.norm(design, axis=0).clip(np.finfo(float).tiny)
        steps = np.linalg.lstsq(design / lengths, rest)[0] / lengths
        rest -= design @ steps
        levels = np.bincount(sites, rest) / np.bincount(sites)
        self._rough = np.append(levels, own.start[own.free] + steps)

        self.prior_mean = np.append(0 * levels, own.mean[own.free]) - self._rough

        # The design of the coefficients, and then the readings; zero in the gaps.
        table = np.column_stack([design, rest - levels[sites]])
        self.columns = np.zeros((*self.shape, len(steps) + 1))
        self.columns[field.cells] = table
        self.seen = np.zeros(self.shape)
        self.seen[field.cells] = 1
        self.gaps: np.ndarray | None = None
        self._multiply()

    def _multiply(self) -> None:
        table = self.columns.reshape(self.seen.size, -1)
        across = self.columns.sum(axis=0)
        self.products = np.block(
            [[np.diag(self.seen.sum(axis=0)), across], [across.T, table.T @ table]]
        )

    @property
    def missing(self) -> np.ndarray:
        """The cells without a reading, apart from the time before each run."""
        return np.asarray((self.seen == 0) & ~self.field.timeline.lead[:, None])

    def filled(self, gaps: np.ndarray) -> "Readings":
        """With these gaps' terms and readings made up, from each time's mean and each site's.

        Once the readings there are drawn from the model, they change no posterior, whatever the
        terms. But times with the same gaps left have the same precision.
        """
        seen = self.seen[..., None]
        overall = self.columns.sum(axis=(0, 1)) / seen.sum()
        departures = self.columns - seen * overall
        by_time, by_site = (
            departures.sum(axis, keepdims=True) / seen.sum(axis, keepdims=True).clip(1)
            for axis in (1, 0)
        )
        new = copy(self)
        new.gaps = gaps
        new.seen = self.seen + new.gaps
        new.columns = np.where(new.gaps[..., None], overall + by_time + by_site, self.columns)
        new._multiply()
        return new

    def with_residuals(self, b: np.ndarray, residuals: np.ndarray) -> "Readings":
        """Filled readings, with those in the gaps moved so as to leave these residuals."""
        new = copy(self)
        new.columns = self.columns.copy()
        new.columns[self.gaps, -1] += (residuals - self.residuals(b))[self.gaps]
        new._multiply()
        return new

    @property
    def work(self) -> int:
        """What the cost of a `Factor` is proportional to."""
        return self.shape[0] * self.shape[1] ** 3

    def storage(self) -> np.ndarray:
        """Memory for a `Factor`, which is worth using again."""
        return np.zeros((self.shape[0], self.shape[1] * (self.shape[1] + 1) // 2))

    def residuals(self, b: np.ndarray) -> np.ndarray:
        levels = b[: self.shape[1]]
        coefficients = b[self.shape[1] :]
        terms = self.columns.reshape(self.seen.size, -1) @ np.append(-coefficients, 1)
        return terms.reshape(self.shape) - self.seen * levels

    def level_prior(self, u: np.ndarray) -> LevelPrior:
        values, logp = self.level_space.read(u)
        count = len(LevelParameters._fields)
        covariance = level_covariance(LevelParameters(*values[:count]), self.field.support)
        of_levels, half = inverted(covariance)
        of_terms, other_half = self._coefficients.precision(values[count:])

        sites = self.shape[1]
        precision = np.zeros((len(self._rough),) * 2)
        precision[:sites, :sites] = of_levels
        precision[sites:, sites:] = of_terms
        return LevelPrior(u, precision, logp - half + other_half)

    def named(self, b: np.ndarray) -> dict[str, np.ndarray]:
        levels, free = np.split(self._rough + b, [self.shape[1]])
        values = self._coefficients.start.copy()
        values[self._coefficients.free] = free
        return self._coefficients.named(values) | {f"{self.field.name}.level": levels}


class Factor:
    """The Cholesky factor ``F`` of the field's precision given the readings, kept in ``storage``.

    Given ``b``, the field is ``colour(centre(b) + z)`` for standard normal ``z``, and the readings'
    log likelihood is ``constant − ½ xᵀ products x`` for ``x = (b, −1)``.
    """

    def __init__(self, readings: Readings, u: np.ndarray, storage: np.ndarray) -> None:
        field = readings.field
        values, self.prior = readings.space.read(u)
        self.readings = readings
        self.u = u
        self.storage = storage
        self.dynamics = Dynamics(field.support, Parameters(*values))
        self.noise = float(field.noise_variance(self.dynamics.parameters.noise))

        # Each time is tied to the one before by its own innovation, and to the next by that one's.
        step, step_size = self.dynamics.precision
        start, start_size = inverted(self.dynamics.stationary)
        coupling = -self.dynamics.propagator.T @ step
        ahead = -coupling @ self.dynamics.propagator
        precision = BlockTridiagonal(
            blocks=np.array([step + ahead, start + ahead, step]),
            kind=readings.kind,
            weights=readings.seen / self.noise,
            coupling=coupling,
            linked=~field.timeline.lead,
        )
        self._factor = BlockFactor(precision, readings.columns, storage)
        self.products = readings.products / self.noise - self._factor.products

        later = len(field.timeline.later)
        runs = readings.shape[0] - later
        self.constant = -self._factor.log_determinant / 2 - runs * start_size - later * step_size
        self.constant -= 0.5 * readings.seen.sum() * np.log(2 * np.pi * self.noise)
        self.steady_share = self._factor.steady_share

    def noisy(self, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of the readings' residuals, given the field."""
        return field + rng.normal(0, np.sqrt(self.noise), field.shape)

    def refilled(self, readings: Readings) -> "Factor":
        """The same factor, for other values in the same gaps."""
        new = copy(self)
        new.readings = readings
        smooth = self.colour(self.whiten(readings.columns[..., -1] / self.noise)) * readings.seen
        explained = np.append(smooth.sum(axis=0), np.tensordot(smooth, readings.columns))
        new.products = self.products.copy()
        new.products[-1] = new.products[:, -1] = (readings.products[-1] - explained) / self.noise
        return new

    def whiten(self, grid: np.ndarray) -> np.ndarray:
        """``F⁻¹ grid``, in place."""
        return self._factor.solve(grid)

    def colour(self, grid: np.ndarray) -> np.ndarray:
        """``F⁻ᵀ grid``, in place."""
        return self._factor.solve(grid, transposed=True)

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
    products = factor.products
    centre = factor.readings.prior_mean
    pull = prior.precision @ centre
    lower = root(prior.precision + products[:-1, :-1])
    shift = blas.dtrsv(lower, products[-1, :-1] + pull, lower=True)

    # The squares are taken at the mode. Expanded, they cancel to rounding error where the prior
    # is tight, and a chain would climb that error without end.
    mode = blas.dtrsv(lower, shift, lower=True, trans=1)
    extended = np.append(mode, -1.0)
    squares = (mode - centre) @ prior.precision @ (mode - centre) + extended @ products @ extended
    logp = -0.5 * squares - np.log(lower.diagonal()).sum()
    return logp + factor.constant + factor.prior + prior.logp, Marginal(factor, prior, lower, shift)
