"""One side's measurement equations, as a chain holds and updates them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from envepi.models.gst_sem_model._gibbs.levels import LevelsBlock
from envepi.models.gst_sem_model._gibbs.likelihoods import likelihood_of
from envepi.models.gst_sem_model._gibbs.loadings import LoadingsBlock
from envepi.models.gst_sem_model._gibbs.moves import (
    REFRESH_RATE,
    Sweep,
    crank_nicolson,
    normal_prior,
)
from envepi.models.gst_sem_model._gibbs.solves import solve_each
from envepi.models.gst_sem_model.system import Side
from envepi.numerics.step_size import StepSize

# The precision of the standardised coefficients of another outcome's terms.
_HELD_AT_ZERO = 1e10


class Evidence(NamedTuple):
    """The normal likelihood of a side's factors and of a shift, in canonical form.

    A factor and the confounders can trade any curve that the design can draw. The ``shift``
    (factors × columns) takes such curves out of every series' coefficients, in proportion to its
    loadings, so that drawing it with the factors makes that trade freely. ``columns`` is steps ×
    factors × the linear term and then the cross terms with the shift.
    """

    information: np.ndarray
    columns: np.ndarray
    shift_precision: np.ndarray
    shift_linear: np.ndarray


class Measurements:
    """``factors`` is steps × factors, and ``coefficients`` series × the design's columns."""

    def __init__(self, side: Side, sweep: Sweep) -> None:
        self.side = side
        series = side.series
        rng = sweep.rng
        self.block = LoadingsBlock(side.loadings, rng)
        self.likelihood = likelihood_of(side, sweep)
        self.common = len(series.design) == 1
        self.design = series.design[0] if self.common else series.design[series.place]
        self.prior = np.tile(_HELD_AT_ZERO * series.spreads**2, (len(series.place), 1))
        self.centre = np.zeros(self.prior.shape)
        for k, (span, own) in enumerate(zip(series.spans, series.own, strict=True)):
            self.prior[span, 0], self.centre[span, 0] = normal_prior(side.intercepts[k])
            self.prior[span, own], self.centre[span, own] = normal_prior(side.slopes[k])
        self.levels = [
            (span, LevelsBlock(regression, unit, rng))
            for span, regression, unit in zip(
                series.spans, side.regressions, series.units, strict=True
            )
            if regression is not None
        ]
        self.coefficients = self.centre.copy()

        steps, size = side.pilot.shape
        rotation = stats.ortho_group.rvs(size, random_state=rng).reshape(size, size)
        self.factors = side.pilot @ rotation * rng.lognormal(0, 0.3, size)
        self.factors += 0.5 * rng.standard_normal((steps, size))
        self.pattern_share = StepSize(1.0, REFRESH_RATE, largest=1.0)
        self.own_shares = StepSize(np.ones(len(self.prior)), REFRESH_RATE, largest=1.0)
        self.plain_gram = self._products(self.likelihood.seen) if self.likelihood.exact else None

    def read(self, values: Any) -> None:
        """Take the state from the model's variables."""
        side = self.side
        self.block.read(values)
        self.factors = np.array(values[side.factors.name])
        self.coefficients = np.vstack(
            [side.coefficients(values, k) for k in range(len(side.noise))]
        )
        self.likelihood.set_sigma([np.array(noise.value(values)) for noise in side.noise])
        for _, block in self.levels:
            block.read(values)

    def variables(self) -> dict[str, np.ndarray]:
        side = self.side
        values = {side.factors.name: self.factors} | self.block.variables()
        for k, span in enumerate(side.series.spans):
            values |= side.intercepts[k].variables(self.coefficients[span, 0])
            values |= side.slopes[k].variables(self.coefficients[span, side.series.own[k]])
            values |= side.noise[k].variables(self.likelihood.sigma[k])
        for _, block in self.levels:
            values |= block.variables()
        return values

    @property
    def loadings(self) -> np.ndarray:
        """Series × factors."""
        return self.block.h[:, self.side.series.variable, self.side.series.place].T

    def _level(self, coefficients: np.ndarray) -> np.ndarray:
        if self.common:
            return coefficients @ self.design.T
        return (self.design @ coefficients[:, :, None])[:, :, 0]

    def _products(self, weight: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Each series' weighted products of its design with some columns, or with itself."""
        columns = self.design if columns is None else columns
        if not self.common:
            return self.design.transpose(0, 2, 1) @ (weight[:, :, None] * columns)
        pairs = (self.design[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
        return (weight @ pairs).reshape(len(weight), -1, columns.shape[1])

    def predictor(self, coefficients: np.ndarray, factors: np.ndarray) -> np.ndarray:
        if self.common:
            return np.hstack([coefficients, self.loadings]) @ np.hstack([self.design, factors]).T
        return self._level(coefficients) + self.loadings @ factors.T

    def update_noise(self, sweep: Sweep) -> None:
        """Also sets the coefficients' normal conditional, as if there were no factors."""
        # At first the levels are all alike, and their spread would collapse.
        for span, block in () if sweep.rough else self.levels:
            self.prior[span, 0], self.centre[span, 0] = block.update(
                self.coefficients[span, 0], sweep
            )

        likelihood = self.likelihood
        eta = self.predictor(self.coefficients, self.factors)
        likelihood.update(eta, sweep)
        self.remainder = likelihood.remainder(eta)
        if self.plain_gram is None:
            self.precision = self._products(likelihood.weight)
        else:
            self.precision = self.plain_gram * np.concatenate(likelihood.sigma)[:, None, None] ** -2
        np.einsum("jpp->jp", self.precision)[...] += self.prior
        self.linear = self._products(likelihood.pull, np.ones((len(self.factors), 1)))[:, :, 0]
        self.linear += self.prior * self.centre

    def accepts(
        self, coefficients: np.ndarray, factors: np.ndarray, share: StepSize | None, sweep: Sweep
    ) -> bool:
        """Judge a move that was exact for the normal likelihood, and take it if it passes."""
        if not self.likelihood.exact:
            remainder = self.likelihood.remainder(self.predictor(coefficients, factors))
            gain = (remainder - self.remainder).sum()
            if not (sweep.rough or sweep.accepts(gain, share)):
                return False
            self.remainder = remainder
        self.coefficients = coefficients
        self.factors = factors
        return True

    def update_loadings(self, sweep: Sweep) -> None:
        """The loadings with the coefficients integrated out, and then the coefficients."""
        likelihood = self.likelihood
        f = self.factors
        block = self.block
        roots = np.linalg.cholesky(self.precision)
        solved = np.dstack([self._products(likelihood.weight, f), self.linear])
        solve_each(roots, solved, False)
        cross = solved[:, :, :-1]
        centre = solved[:, :, -1:]
        products = cross.transpose(0, 2, 1) @ solved
        squares = likelihood.weight @ (f[:, :, None] * f[:, None, :]).reshape(len(f), -1)
        cells = (..., self.side.series.variable, self.side.series.place)
        information = np.zeros((f.shape[1], *block.h.shape))
        linear = np.zeros(block.h.shape)
        information[cells] = (squares.reshape(-1, f.shape[1], f.shape[1]) - products[:, :, :-1]).T
        linear[cells] = (likelihood.pull @ f - products[:, :, -1]).T

        def coloured(white: np.ndarray) -> np.ndarray:
            coefficients = centre - cross @ self.loadings[:, :, None] + white
            solve_each(roots, coefficients, True)
            return coefficients[:, :, 0]

        fresh = sweep.rng.standard_normal(centre.shape)
        if likelihood.exact or sweep.rough:
            block.propose(information, linear, 1.0, sweep)
            self.accepts(coloured(fresh), f, self.pattern_share, sweep)
        else:
            white = roots.transpose(0, 2, 1) @ self.coefficients[:, :, None]
            white += cross @ self.loadings[:, :, None] - centre
            before = block.moved()
            block.propose(information, linear, sweep.share(self.pattern_share), sweep)
            if not self.accepts(coloured(white), f, self.pattern_share, sweep):
                block.h, block.mean, block.sigma, block.regression = before
            shares = sweep.share(self.own_shares)[:, None, None]
            new = coloured(white + crank_nicolson(-white, fresh, shares))
            remainder = likelihood.remainder(self.predictor(new, f))
            taken = sweep.accepts(remainder - self.remainder, self.own_shares)
            self.coefficients = np.where(taken[:, None], new, self.coefficients)
            self.remainder = np.where(taken, remainder, self.remainder)
        block.update_hypers(sweep)

    def evidence(self) -> Evidence:
        h = self.loadings
        weight = self.likelihood.weight
        (steps, size) = self.factors.shape
        pairs = (h[:, :, None] * h[:, None, :]).reshape(len(h), -1)
        width = self.linear.shape[1]
        information = weight.T @ pairs
        if self.common:
            cross = information[:, :, None] * self.design[:, None, :]
            linear = weight.T @ (h[:, :, None] * self.coefficients[:, None, :]).reshape(len(h), -1)
            linear = (linear.reshape(steps, size, width) @ self.design[:, :, None])[:, :, 0]
        else:
            cross = (weight.T[:, None, :] * pairs.T) @ self.design.transpose(1, 0, 2)
            linear = (weight * self._level(self.coefficients)).T @ h
        columns = np.dstack([self.likelihood.pull.T @ h - linear, -cross.reshape(steps, size, -1)])
        precision = (pairs.T @ self.precision.reshape(len(h), -1)).reshape(size, size, width, width)
        excess = (self.precision @ self.coefficients[:, :, None])[:, :, 0] - self.linear
        return Evidence(
            information.reshape(steps, size, size),
            columns,
            precision.transpose(0, 2, 1, 3).reshape(size * width, -1),
            (h.T @ excess).ravel(),
        )

    def shifted(self, shift: np.ndarray) -> np.ndarray:
        """The coefficients after a shift."""
        return self.coefficients - self.loadings @ shift.reshape(self.factors.shape[1], -1)
