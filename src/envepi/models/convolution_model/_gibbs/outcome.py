"""Sampling one outcome's regression, and what it has to say about the exposures."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from envepi.components.convolution.pollutant import centred
from envepi.models.convolution_model._gibbs.moves import QUARTER, hamiltonian_move
from envepi.models.convolution_model._gibbs.regression import (
    Coordinates,
    Point,
    Regression,
    quadratic_at_mode,
)
from envepi.models.convolution_model.health import Health
from envepi.numerics.slice_sampling import PrincipalSlices
from envepi.numerics.step_size import StepSize

# The iterations of warm-up at which the coordinates are made afresh.
_REFRESH = (3, 10, 30, 70)
# With fewer cells the hyperparameters are skewed, and a second sweep over them is cheap.
_FEW_CELLS = 4000


class OutcomeChain:
    """One chain's values for one outcome."""

    def __init__(
        self, health: Health, exposures: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> None:
        self.health = health
        self.rng = rng
        self.regression = Regression(health)
        own = self.regression
        space = self.regression.space
        own.see(exposures)
        u = space.start + rng.uniform(-1, 0.5, space.size)
        self._quadratic = quadratic_at_mode(own, u, own.coefficients.start, np.zeros(health.shape))
        self.coordinates = Coordinates(self._quadratic, u)
        self.z = rng.standard_normal(
            len(self.coordinates.position(self._quadratic.c, self._quadratic.v))
        )
        self.point = self.coordinates.point(self.z)
        self._slices = PrincipalSlices(space.size)
        self._step_size = StepSize(1.0, 0.88, QUARTER)
        self._tuned = 0
        self.accepted: dict[str, float] = {}
        history = health.history
        times = len(next(iter(exposures.values())))
        ends = np.arange(0, history.size + 1, history.shape[1])
        self.lagging = sparse.csr_array(
            (np.ones(history.size), history.ravel(), ends), (len(history), times)
        )

    def step(self, exposures: Mapping[str, np.ndarray], joint: bool, tuning: bool) -> None:
        """Without feedback the exposures are new, so take enough steps to forget the last ones."""
        self.regression.see(exposures)
        if tuning and self._tuned in _REFRESH:
            u = self.coordinates.u
            old = self._quadratic
            self._quadratic = quadratic_at_mode(self.regression, u, old.c, old.v)
            self.coordinates = Coordinates(self._quadratic, u)
            self.z = self.coordinates.position(self.point.c, self.point.v)

        density = self.coordinates.density
        current = density(self.z)
        for _ in range(1 if joint else 4):
            size = self._step_size.value(tuning)
            self.z, current, stats = hamiltonian_move(density, self.z, current, size, self.rng)
            if tuning:
                self._step_size.adapt(stats["acceptance_rate"])
        self.accepted["regression"] = stats["acceptance_rate"]

        def logp(u: np.ndarray) -> tuple[float, tuple[Coordinates, Point]]:
            coordinates = Coordinates(self._quadratic, u)
            value, _, point = coordinates.density(self.z, False)
            return value, (coordinates, point)

        u = self.coordinates.u
        found = current[0], (self.coordinates, current[2])
        for _ in range(1 + (self.point.f.size < _FEW_CELLS)):
            u, found = self._slices.sweep(logp, u, found, self.rng)
        self.coordinates, self.point = found[1]
        if tuning:
            self._tuned += 1
            self._slices.adapt(u)

    def parameters(self) -> dict[str, np.ndarray]:
        own = self.regression
        return own.space.named(self.coordinates.u) | own.coefficients.named(self.point.c)

    def grids(self) -> dict[str, np.ndarray]:
        return {f"{self.health.name}.innovation": self.point.v} if self.health.matrices else {}


class Response:
    """The outcomes' log density as one pollutant's exposures move from ``current``.

    The innovations' coordinates are held, not their values, so they give way to the exposures.
    """

    def __init__(
        self, outcomes: Sequence[OutcomeChain], pollutant: str, current: np.ndarray
    ) -> None:
        self._parts = []
        for chain in outcomes:
            by_lag = chain.health.lag_matrix @ chain.point.c[chain.regression.place(pollutant)]
            chain.lagging.data[:] = np.tile(by_lag, chain.lagging.shape[0])
            rest = chain.point.f - chain.lagging @ centred(current)
            self._parts.append((chain, rest, chain.lagging.T))

    def _points(
        self, exposure: np.ndarray
    ) -> Iterator[tuple[OutcomeChain, Point, sparse.csc_array]]:
        exposure = centred(exposure)
        for chain, rest, back in self._parts:
            f = rest + chain.lagging @ exposure
            yield chain, chain.coordinates.shifted(chain.point.c, f, chain.z), back

    def __call__(self, exposure: np.ndarray, slope: bool) -> tuple[float, np.ndarray]:
        total = 0.0
        gradient = np.zeros(exposure.shape)
        for chain, point, back in self._points(exposure):
            value, grid, _ = chain.coordinates.fitness(point, slope)
            total += value
            if slope:
                gradient += back @ grid
        return total, centred(gradient) if slope else gradient

    def settle(self, exposure: np.ndarray) -> None:
        for chain, point, _ in self._points(exposure):
            chain.point = point
