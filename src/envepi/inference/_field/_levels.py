"""The readings' mean: the coefficients of their terms, and the sites' lasting levels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from envepi.components._field._dynamics import LevelParameters, inverted, level_covariance, root
from envepi.inference._field._marginal import Factor, Readings
from envepi.inference._field._spaces import Coefficients, Space


class Levels:
    """The mean as a function of one vector ``b``: the free coefficients, then the levels."""

    def __init__(self, readings: Readings) -> None:
        field, columns = readings.field, readings.field.mean.columns
        self.readings, self.space = readings, Space(field.level_parameters)
        self.coefficients = own = Coefficients(field.mean.blocks, [c.shape[1] for c in columns])
        self.count, sites = len(own.free), len(field.sites)
        design = np.hstack([np.empty((len(field.readings), 0)), *columns])
        fixed = own.start.copy()
        fixed[own.free] = 0
        self._design, self._values = design[:, own.free], field.readings - design @ fixed
        self.mean = np.append(own.mean[own.free], np.zeros(sites))
        self._precision = np.zeros((self.count + sites,) * 2)
        constants = [weight.constant for weight in own.weights]
        self._precision[: self.count, : self.count] = own.precision(constants)[0]

    def residuals(self, b: np.ndarray) -> np.ndarray:
        """On the grid."""
        levels = b[self.count :][self.readings.field.cells[1]]
        return self.readings.on_grid(self._values - self._design @ b[: self.count] - levels)

    def rough(self) -> np.ndarray:
        """By least squares."""
        lengths, sites = np.linalg.norm(self._design, axis=0), self.readings.field.cells[1]
        coefficients = np.linalg.lstsq(self._design / lengths, self._values)[0] / lengths
        rest = self._values - self._design @ coefficients
        return np.append(coefficients, np.bincount(sites, rest) / np.bincount(sites))

    def prior(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        """The precision of ``b``, and the log prior of ``u`` with that normal's constant."""
        values, logp = self.space.read(u)
        support, precision = self.readings.field.support, self._precision.copy()
        inverse, half = inverted(level_covariance(LevelParameters(*values), support))
        precision[self.count :, self.count :] = inverse
        return precision, logp - half

    def quadratic(self, factor: Factor, anchor: np.ndarray) -> "Quadratic":
        """The log likelihood of ``b``, with the field integrated out."""
        readings, residuals = self.readings, self.residuals(anchor)
        grids = [readings.on_grid(column) for column in self._design.T]
        grids += [readings.seen * site for site in np.eye(readings.shape[1])]
        flat = np.reshape([*grids, residuals], (len(anchor) + 1, -1))
        plain = flat @ flat.T / factor.noise
        for row in flat:
            factor.whiten(row.reshape(readings.shape))
        products = plain - flat @ flat.T / factor.noise**2
        return Quadratic(self, anchor, products[-1, :-1], products[:-1, :-1])

    def named(self, u: np.ndarray, b: np.ndarray) -> dict[str, np.ndarray]:
        values = self.coefficients.start.copy()
        values[self.coefficients.free] = b[: self.count]
        levels = {f"{self.readings.field.name}.level": b[self.count :]}
        return self.space.named(u) | self.coefficients.named(values) | levels


class Normal(NamedTuple):
    """``b = anchor + root⁻ᵀ (centre + z)``."""

    anchor: np.ndarray
    root: np.ndarray
    centre: np.ndarray

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.anchor + blas.dtrsv(self.root, self.centre + z, lower=True, trans=1)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """That log likelihood at one value of the field's parameters, and a likeness of it at others."""

    levels: Levels
    anchor: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def value(self, b: np.ndarray) -> float:
        step = b - self.anchor
        return float(step @ (self.slope - 0.5 * self.curvature @ step))

    def marginal(self, u: np.ndarray) -> tuple[float, Normal]:
        """The log posterior of the levels' hyperparameters, and ``b`` given them."""
        precision, logp = self.levels.prior(u)
        apart, lower = self.levels.mean - self.anchor, root(precision + self.curvature)
        pull = precision @ apart
        centre = blas.dtrsv(lower, self.slope + pull, lower=True)
        logp += 0.5 * (centre @ centre - apart @ pull) - np.log(lower.diagonal()).sum()
        return logp, Normal(self.anchor, lower, centre)
