"""One outcome's density, in coordinates in which its posterior is nearly standard normal.

They come from a quadratic approximation of the log likelihood about a pilot's mode, with each
area's curvature averaged over time. The density itself is exact.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envepi.components.convolution.pollutant import centred
from envepi.models.convolution_model._gibbs.spaces import Coefficients, Space
from envepi.models.convolution_model.health import Health
from envepi.numerics.dense_cholesky import inverse_root, log_determinant, root
from envepi.numerics.newton import Step, damped_newton

# The search for the mode stops at a step that gains no more than this, in nats.
_GAIN = 0.02
_MOST_STEPS = 40


class Regression:
    """The linear predictor on the grid of times × areas, at the exposures last given to `see`.

    The coefficients are those of the terms, then of each pollutant, then of the areas.
    """

    def __init__(self, health: Health) -> None:
        self.health = health
        self.family = health.data._family
        data = health.data
        blocks = [*health.mean.blocks, *health.slopes.values(), health.area]
        widths = [columns.shape[1] for columns in health.mean.columns]
        widths += [health.lag_matrix.shape[1]] * len(health.slopes) + [health.shape[1]]
        self.coefficients = own = Coefficients(blocks, widths)
        self.space = Space([health.dispersion, *health.weights, *own.weights])
        cells = np.ravel_multi_index((health.time, data.area_index), health.shape)
        self.cells = cells[data._order]
        self.offset = data.offset[data._order]
        self.design = np.zeros((sum(widths[:-1]), np.prod(health.shape)))
        for block, columns in zip(health.mean.blocks, health.mean.columns, strict=True):
            self.design[own.places[block.name], cells] = columns.T

    def place(self, pollutant: str) -> slice:
        return self.coefficients.places[self.health.slopes[pollutant].name]

    def see(self, exposures: Mapping[str, np.ndarray]) -> None:
        history = self.health.history.T
        matrix = self.health.lag_matrix
        for pollutant, values in exposures.items():
            lagged = centred(values)[history].reshape(len(matrix), -1)
            np.matmul(matrix.T, lagged, out=self.design[self.place(pollutant)])

    def times(self, c: np.ndarray) -> np.ndarray:
        dense = len(self.design)
        return (c[:dense] @ self.design).reshape(self.health.shape) + c[dense:]

    def back(self, grid: np.ndarray) -> np.ndarray:
        """The design's transpose times a grid, for the free coefficients."""
        return np.append(self.design @ grid.ravel(), grid.sum(axis=0))[self.coefficients.free]

    def rows(self, grid: np.ndarray) -> np.ndarray:
        """The predictor of the rows in the likelihood, with the offset."""
        return grid.ravel()[self.cells] + self.offset

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros(self.health.shape)
        grid.ravel()[self.cells] = values
        return grid

    def split(self, u: np.ndarray) -> tuple[float, np.ndarray | None, np.ndarray, float]:
        """The dispersion, the innovations' precision, the coefficients' weights, the log prior."""
        (values, prior) = self.space.read(u)
        matrices = self.health.matrices
        precision = np.asarray(sum(w * m for w, m in zip(values[1:], matrices, strict=False)))
        return values[0], precision if matrices else None, values[1 + len(matrices) :], prior


class Working(NamedTuple):
    """The innovations' mode at a predictor ``f`` is ``(pull − weights f) / (precision + mean)``."""

    pull: np.ndarray
    weights: np.ndarray
    mean: np.ndarray
    score: np.ndarray


class Quadratic:
    """The quadratic approximation about given coefficients and innovations."""

    def __init__(self, regression: Regression, u: np.ndarray, c: np.ndarray, v: np.ndarray) -> None:
        self.regression = regression
        self.c = c
        self.v = v
        self._f = regression.times(c)
        self._working: dict[float, Working] = {}
        self._priors: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray, float]] = {}

        # Integrate out the innovations.
        phi, precision, *_ = regression.split(u)
        pull, weights, mean, score = self.working(phi)
        kept = np.diag(mean)
        if precision is not None:
            covariance = np.linalg.inv(precision + kept)
            score = score - weights * ((pull - weights * self._f) @ covariance - v)
            kept = kept - kept @ covariance @ kept

        share = np.sqrt(np.divide(weights, mean, out=np.zeros(weights.shape), where=mean > 0))
        scaled = regression.design.reshape(-1, *share.shape) * share
        weighted = scaled @ kept
        across = (weighted * share).sum(axis=1)
        among = weighted.reshape(len(scaled), -1) @ scaled.reshape(len(scaled), -1).T
        whole = np.block([[among, across], [across.T, kept * (share.T @ share)]])

        free = regression.coefficients.free
        self._slope = regression.back(score)
        self._curvature = whole[np.ix_(free, free)]

    def working(self, phi: float) -> Working:
        if phi not in self._working:
            own = self.regression
            eta = own.rows(self._f + self.v)
            score = own.on_grid(own.family.value_and_score(eta, phi)[1])
            weights = own.on_grid(own.family.curvature(eta, phi)[0].clip(0))
            mean = weights.mean(axis=0)
            pull = score + weights * self._f + mean * self.v
            self._working = {phi: Working(pull, weights, mean, score)}
        return self._working[phi]

    def coefficients(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The free ones' centre, inverse root and prior precision, and a log determinant."""
        if (key := weights.tobytes()) not in self._priors:
            own = self.regression.coefficients
            precision, half = own.precision(weights)
            inverse = inverse_root(precision + self._curvature)
            slope = self._slope + precision @ (own.mean - self.c)[own.free]
            centre = self.c[own.free] + inverse @ slope @ inverse
            self._priors = {key: (centre, inverse, precision, half - log_determinant(inverse) / 2)}
        return self._priors[key]


@dataclass(frozen=True, eq=False)
class Point:
    """The coefficients, the predictor that they give, and the innovations."""

    c: np.ndarray
    f: np.ndarray
    v: np.ndarray


class Coordinates:
    """The coordinates ``z``, of coefficients and then innovations, at the hyperparameters ``u``."""

    def __init__(self, quadratic: Quadratic, u: np.ndarray) -> None:
        self.regression = quadratic.regression
        self.u = u
        self.phi, self._precision, weights, prior = self.regression.split(u)
        self._centre, self._inverse, self._prior, constant = quadratic.coefficients(weights)
        self._constant = prior + constant

        if self._precision is not None:
            self._pull, self._weights, mean, _ = quadratic.working(self.phi)
            self._root = inverse_root(self._precision + np.diag(mean))
            size = np.log(root(self._precision).diagonal()).sum() - log_determinant(self._root) / 2
            self._constant += len(self._pull) * size

    def point(self, z: np.ndarray) -> Point:
        own = self.regression.coefficients
        count = len(self._centre)
        c = own.start.copy()
        c[own.free] = self._centre + z[:count] @ self._inverse
        return self.shifted(c, self.regression.times(c), z)

    def shifted(self, c: np.ndarray, f: np.ndarray, z: np.ndarray) -> Point:
        """At any predictor ``f``, of whose changes the innovations take up their share."""
        if self._precision is None:
            return Point(c, f, np.zeros(f.shape))
        white = (self._pull - self._weights * f) @ self._root.T
        return Point(c, f, (white + z[len(self._centre) :].reshape(f.shape)) @ self._root)

    def position(self, c: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The inverse of `point`."""
        z = np.linalg.solve(self._inverse.T, c[self.regression.coefficients.free] - self._centre)
        if self._precision is None:
            return z
        centre = (self._pull - self._weights * self.regression.times(c)) @ self._root.T
        return np.append(z, v @ np.linalg.inv(self._root) - centre)

    def fitness(self, point: Point, slope: bool) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density of the outcome and the innovations; and, if asked for, its gradients by
        the predictor and by the innovations' coordinates.
        """
        regression = self.regression
        rest = np.empty(0)
        value, score = regression.family.value_and_score(
            regression.rows(point.f + point.v), self.phi
        )
        if self._precision is not None:
            drag = point.v @ self._precision
            value -= 0.5 * np.vdot(drag, point.v)
        if not slope:
            return value, rest, rest
        grid = regression.on_grid(score)
        if self._precision is not None:
            rest = (grid - drag) @ self._root.T
            grid -= self._weights * (rest @ self._root)
        return value, grid, rest

    def density(self, z: np.ndarray, slope: bool = True) -> tuple[float, np.ndarray, Point]:
        """The log density of ``u`` and ``z`` and, if asked for, its gradient by ``z``."""
        own = self.regression.coefficients
        point = self.point(z)
        value, grid, gradient = self.fitness(point, slope)
        apart = (point.c - own.mean)[own.free]
        pull = self._prior @ apart
        if slope:
            gradient = np.append(self._inverse @ (self.regression.back(grid) - pull), gradient)
        return value + self._constant - 0.5 * apart @ pull, gradient, point


def quadratic_at_mode(
    regression: Regression, u: np.ndarray, c: np.ndarray, v: np.ndarray
) -> Quadratic:
    """The approximation about the mode, which Newton's method finds from ``c`` and ``v``."""

    def step_from(quadratic: Quadratic) -> Step[Quadratic]:
        # The approximation's own mode is the origin of its coordinates.
        coordinates = Coordinates(quadratic, u)
        z = coordinates.position(quadratic.c, quadratic.v)

        def take(length: float) -> Quadratic:
            point = coordinates.point((1 - length) * z)
            return Quadratic(regression, u, point.c, point.v)

        return Step(lambda length: coordinates.density((1 - length) * z, False)[0], take)

    start = Quadratic(regression, u, c, v)
    return damped_newton(start, step_from, lambda _, gain: not gain > _GAIN, _MOST_STEPS)[0]
